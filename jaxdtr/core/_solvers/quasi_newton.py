"""Cheap steps for a problem that is close to one already solved, as a bootstrap replicate is."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdtr.core._solvers.newton_method import TOLERANCE

_MAX_ITERATIONS = 24


class _State(NamedTuple):
    parameters: Array
    gradient: Array
    inverse_hessian: Array
    step: Array
    iterations: Array


def bfgs(
    gradient: Callable[[Array], Array], start: Array, first_gradient: Array, inverse_hessian: Array
) -> tuple[Array, Array, Array]:
    """Full BFGS steps from a neighbour's exact inverse Hessian, with no line search.

    Returns the point, whether it met Newton's tolerance, and the iterations. The caller gives
    anything else to Newton, so this needs no safeguard but to know when it has failed.
    """

    def decrement(state: _State) -> Array:
        return -state.gradient @ state.step

    def unfinished(state: _State) -> Array:
        return (decrement(state) >= TOLERANCE) & (state.iterations < _MAX_ITERATIONS)

    def iterate(state: _State) -> _State:
        point = state.parameters + state.step
        slope = gradient(point)
        inverse = _update(state.inverse_hessian, state.step, slope - state.gradient)
        return _State(point, slope, inverse, -_times(inverse, slope), state.iterations + 1)

    first_step = -_times(inverse_hessian, first_gradient)
    first = _State(start, first_gradient, inverse_hessian, first_step, jnp.int32(0))
    last = lax.while_loop(unfinished, iterate, first)
    return last.parameters + last.step, jnp.abs(decrement(last)) < TOLERANCE, last.iterations


def _update(inverse: Array, step: Array, change: Array) -> Array:
    """The BFGS update; NaN, which ends the loop, where the function curved the wrong way."""
    curvature = step @ change
    scaled = step / jnp.where(curvature > 0, curvature, jnp.nan)
    mapped = _times(inverse, change)
    half = (step + (change @ mapped) * scaled) / 2 - mapped
    return inverse + jnp.outer(half, scaled) + jnp.outer(scaled, half)


def _times(matrix: Array, vector: Array) -> Array:
    # A batch of tiny products is faster fused than as a batched matrix product.
    return (matrix * vector[None, :]).sum(axis=1)
