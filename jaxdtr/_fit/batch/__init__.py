"""Compiling, and running replicates over threads, devices or executors. It knows no statistics."""
