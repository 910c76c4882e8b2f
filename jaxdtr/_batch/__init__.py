"""Replicates in chunks over threads, devices or executors, with progress and checkpoints."""
