"""Whole fits: solving an estimator's blocks carefully once, or quickly for many replicates."""

from jaxdtr.core._fits.from_arrays import QLearning, q_learning

__all__ = ["QLearning", "q_learning"]
