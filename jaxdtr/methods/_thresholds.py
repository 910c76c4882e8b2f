"""The thresholded pseudo-outcomes of Chakraborty, Murphy and Strecher (2010)."""

from functools import partial
from numbers import Real
from statistics import NormalDist
from typing import Any

import jax.numpy as jnp
from jax import Array

import jaxdtr as dtr


def soft_threshold() -> dtr.Method:
    """Q-learning in which a later blip is shrunk by its noise before it is passed back.

    A patient with a blip b of variance v gains ``abs(b) * max(0, 1 - 3 v / b**2)``. That lessens
    the earlier stages' bias when later blips are near 0, and adds some when they are not.

    Returns
    -------
    Method
        Its last stage is that of maximum likelihood. Its errors hold v fixed.
    """
    return dtr.Method(_soft, "soft_threshold")


def hard_threshold(alpha: float = 0.08) -> dtr.Method:
    """Q-learning in which a later blip is passed back only if it is significant.

    Parameters
    ----------
    alpha : float, default 0.08
        The level of each patient's two-sided test.

    Returns
    -------
    Method
        Its last stage is that of maximum likelihood. Its errors take the tests' results as given.
    """
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise dtr.InputError(f"alpha must lie between 0 and 1, not {alpha!r}.")
    return dtr.Method(partial(_hard, NormalDist().inv_cdf(alpha / 2) ** 2), "hard_threshold")


def _soft(p: dtr.Problem, key: Array) -> Any:
    return p.backwards(p.solve(), gain=lambda b, v: abs(b) * jnp.maximum(0, 1 - 3 * v / b**2))


def _hard(cutoff: float, p: dtr.Problem, key: Array) -> Any:
    return p.backwards(p.solve(), gain=lambda b, v: jnp.where(b**2 > cutoff * v, abs(b), 0.0))
