"""The pure JAX layer: a whole fit, the likelihood, the map onto valid rates, and a Newton solver.

Everything here can be passed to ``jax.jit``, ``jax.grad``, ``jax.hessian`` and ``jax.vmap``.
Precision is left to the caller: call these inside ``with jax.enable_x64():`` to get the float64
that the rest of jaxdtr uses.
"""

from jaxdtr.core._fits.from_arrays import QLearning, q_learning
from jaxdtr.core._likelihood import log_likelihood, patient_log_likelihood
from jaxdtr.core._rates import constrain_rates
from jaxdtr.core._solvers.newton_method import Solution, newton
from jaxdtr.core._types import Status

__all__ = [
    "QLearning",
    "Solution",
    "Status",
    "constrain_rates",
    "log_likelihood",
    "newton",
    "patient_log_likelihood",
    "q_learning",
]
