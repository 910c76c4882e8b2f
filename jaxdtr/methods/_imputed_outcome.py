"""Multiple imputation of the true outcome, pooled by Rubin's rules."""

from functools import partial
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import jaxdtr as dtr


def imputed_outcome(draws: int = 20) -> dtr.Method:
    """Draw each unverified outcome from the fitted likelihood, fit as if it were true, and pool.

    Each imputation first draws the coefficients and rates, so that it carries their uncertainty.

    Parameters
    ----------
    draws : int, default 20
        The number of imputations.

    Returns
    -------
    Method
        Its covariance is by Rubin's rules.
    """
    if not isinstance(draws, Real) or draws % 1 or draws < 2:
        raise dtr.InputError(f"draws must be a whole number of at least 2, not {draws!r}.")
    return dtr.Method(partial(_imputed_outcome, int(draws)), "imputed_outcome")


def _imputed_outcome(draws: int, p: dtr.Problem, key: Array) -> Any:
    last = p.solve()

    def one(keys: Array) -> Any:
        chance = last.draw(keys[0]).chance_true
        outcome = jax.random.uniform(keys[1], chance.shape, jnp.float32) < chance
        return p.backwards(p.solve(outcome=outcome))

    each, within = jax.lax.map(one, jax.random.split(key, (draws, 2)))
    return each.mean(axis=0), within.mean(axis=0) + (1 + 1 / draws) * jnp.cov(each.T)
