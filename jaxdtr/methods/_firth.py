"""Firth's penalty (1993), for an outcome that is recorded with error."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdtr as dtr


def firth() -> dtr.Method:
    """The likelihood plus half the log determinant of the coefficients' information.

    It removes most of the last stage's small-sample bias, and keeps the estimates finite under
    separation. Of several readings, the information counts the first alone.

    Returns
    -------
    Method
        A sandwich is far too small under separation, so its covariance is raised wherever it falls
        below the inverse of that information.
    """
    return dtr.Method(_firth, "firth")


def _firth(p: dtr.Problem, key: Array) -> Any:
    design, weights, is_verified = p.stages[-1].design.T, p.weights, ~jnp.isnan(p.outcome)
    # In nearly orthonormal columns the determinant is accurate, whatever the covariates' units.
    gram = design @ design.T * (1 + 1e-12 * jnp.eye(len(design)))
    back = jnp.linalg.inv(jnp.linalg.cholesky(gram)).T
    weighted_gram = _gram_of(back.T @ design)

    def information(coefficients: Array, rates: Array) -> Array:
        gamma10, gamma01 = rates[..., 0] if p.surrogate.ndim > 1 and rates.ndim > 1 else rates
        true, slack = jax.nn.sigmoid(coefficients @ design), 1 - gamma10 - gamma01
        variance, read = true * (1 - true), gamma10 + slack * true
        kept = slack**2 * variance / jnp.maximum(read * (1 - read), 1e-100)
        return weighted_gram(weights * variance * jnp.where(is_verified, 1.0, kept))

    def penalty(coefficients: Array, rates: Array) -> Array:
        return -jnp.linalg.slogdet(information(coefficients, rates))[1] / 2

    last = p.solve(penalty=penalty)
    # Each direction's sandwich variance, as a share of the model's, is raised to at least 1.
    root = back @ jnp.linalg.inv(jnp.linalg.cholesky(information(last.coefficients, last.rates))).T
    shares, axes = jnp.linalg.eigh(
        jnp.linalg.solve(root, jnp.linalg.solve(root, last.covariance).T)
    )
    lacking = root @ axes * jnp.sqrt(jnp.maximum(1 - shares, 0))
    return p.backwards((last.coefficients, last.covariance + lacking @ lacking.T))


def _gram_of(columns: Array) -> Callable[[Array], Array]:
    """X'WX as a function of the weights. Storing each product of two columns doubles its speed."""
    first, second = np.triu_indices(len(columns))
    if len(first) * columns.shape[1] > 4_000_000:  # too many to store
        return lambda weights: (columns * weights) @ columns.T
    pairs, place = columns[first] * columns[second], np.empty((len(columns),) * 2, int)
    place[first, second] = place[second, first] = np.arange(len(first))
    return lambda weights: (pairs @ weights)[place]
