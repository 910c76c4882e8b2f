"""Simulation studies: scenarios, their kernels, and performance measures."""

from jaxdtr._simulation.results import Simulation
from jaxdtr._simulation.running import simulate
from jaxdtr._simulation.scenario import Scenario, Truth

__all__ = ["Scenario", "Simulation", "Truth", "simulate"]
