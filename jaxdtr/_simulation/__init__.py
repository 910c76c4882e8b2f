"""Simulation studies: scenarios, their kernels, performance measures and the paper's tables."""
