"""Newton's method for a smooth function plus absolute values, such as the lasso's.

At a kink, an absolute value has every slope between two bounds. Given the slopes that are best for
the function's quadratic expansion, Newton's step is the proximal one of Lee, Sun and Saunders
(2014). It lands exactly on the kinks, so the usual solver serves unchanged.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdtr.core._solvers.linalg import factorise
from jaxdtr.core._types import Matrix, Parameters, Scalar


class Kinks(NamedTuple):
    """``sum(strengths * abs(rows @ parameters))``, where each row has a length of 1."""

    rows: Matrix
    strengths: Array

    def total(self, parameters: Parameters) -> Scalar:
        return self.strengths @ jnp.abs(self.rows @ parameters)

    def slope(self, parameters: Parameters, gradient: Parameters, hessian: Matrix) -> Parameters:
        """The subgradient at the end of the proximal step, given the smooth part's derivatives."""
        moves = self.rows @ factorise(hessian).inverse()
        pull = self.rows @ parameters - moves @ gradient
        return _least_in_box(moves @ self.rows.T, pull, self.strengths) @ self.rows


def _least_in_box(curvature: Matrix, pull: Array, bounds: Array) -> Array:
    """The minimum of ``u' curvature u / 2 - pull' u`` within ``abs(u) <= bounds``; NaN if unfound.

    A sweep over the coordinates finds which are at a bound. Alone it would crawl between correlated
    terms, so an exact step on the others follows it.
    """
    size, diagonal = len(pull), jnp.diagonal(curvature)
    tolerance = float(jnp.finfo(pull.dtype).eps) ** 1.2

    def along(k: Array, point: Array) -> Array:
        best = point[k] + (pull[k] - curvature[k] @ point) / diagonal[k]
        return point.at[k].set(jnp.clip(best, -bounds[k], bounds[k]))

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        before, _, rounds = state
        point = lax.fori_loop(0, size, along, before)
        is_free = jnp.abs(point) < bounds
        system = jnp.where(jnp.outer(is_free, is_free), curvature, jnp.diag(diagonal))
        step = factorise(system).solve(jnp.where(is_free, pull - curvature @ point, 0.0))
        room = jnp.where(step != 0, (jnp.sign(step) * bounds - point) / step, jnp.inf)
        point = jnp.clip(point + jnp.minimum(1.0, room.min()) * step, -bounds, bounds)
        change = point - before
        is_moving = change @ curvature @ change > tolerance * (1 + point**2 @ diagonal)
        return point, is_moving, rounds + 1

    point, is_moving, _ = lax.while_loop(
        lambda state: state[1] & (state[2] < 20 + 10 * size),
        improve,
        (jnp.zeros_like(pull), jnp.asarray(True), jnp.int32(0)),
    )
    return jnp.where(is_moving, jnp.nan, point)
