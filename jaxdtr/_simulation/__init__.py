"""Simulation studies: scenarios, their kernels, and performance measures."""
