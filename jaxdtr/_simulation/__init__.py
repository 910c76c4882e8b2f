"""Simulation studies: their cells, kernels and performance measures."""

from jaxdtr._simulation.results import Simulation
from jaxdtr._simulation.running import simulate

__all__ = ["Simulation", "simulate"]
