"""Solvers that need only gradients: BFGS from a warm start, and any optax optimiser."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

_MAX_ITERATIONS = 30
_MAX_OPTAX_ITERATIONS = 5000
_SMALL_GRADIENT = 1e-7


class Descent(NamedTuple):
    """The last point evaluated, and the step from it. A NaN `gradient` is not yet known."""

    parameters: Array
    gradient: Array
    inverse_hessian: Array
    step: Array
    iterations: Array

    @property
    def decrement(self) -> Array:
        return -self.gradient @ self.step

    @property
    def end(self) -> Array:
        return self.parameters + self.step


def start_descent(start: Array, inverse_hessian: Array, gradient: Array | None = None) -> Descent:
    if gradient is None:
        return Descent(start, start * jnp.nan, inverse_hessian, 0 * start, jnp.int32(0))
    step = -_times(inverse_hessian, gradient)
    return Descent(start, gradient, inverse_hessian, step, jnp.int32(0))


def bfgs(gradient: Callable[[Array], Array], descent: Descent, tolerance: Array | float) -> Descent:
    """Take full BFGS steps, at least one, with no line search.

    The inverse Hessian starts as that of a similar problem. The caller falls back on Newton's
    method if this fails, so it needs no safeguards beyond detecting failure.
    """

    def unfinished(descent: Descent) -> Array:
        is_far = (descent.decrement >= tolerance) & (descent.iterations < _MAX_ITERATIONS)
        return is_far | (descent.iterations == 0)

    def iterate(descent: Descent) -> Descent:
        slope = gradient(descent.end)
        updated = _update(descent.inverse_hessian, descent.step, slope - descent.gradient)
        inverse = jnp.where(jnp.isnan(descent.gradient[0]), descent.inverse_hessian, updated)
        return Descent(descent.end, slope, inverse, -_times(inverse, slope), descent.iterations + 1)

    return lax.while_loop(unfinished, iterate, descent)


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


def descend(
    optimiser: Any, function: Callable[[Array], Array], start: Array
) -> tuple[Array, Array]:
    """Run the optimiser on a per-patient mean loss; return its last point and the iterations."""
    import optax  # Half a second that a Newton fit should not pay.

    solver = optax.with_extra_args_support(optax.lbfgs() if optimiser == "lbfgs" else optimiser)

    def unfinished(carry: tuple[Array, Any, Array, Array]) -> Array:
        return (carry[2] > _SMALL_GRADIENT) & (carry[3] < _MAX_OPTAX_ITERATIONS)

    def iterate(carry: tuple[Array, Any, Array, Array]) -> tuple[Array, Any, Array, Array]:
        point, state, _, count = carry
        value, gradient = jax.value_and_grad(function)(point)
        step, state = solver.update(
            gradient, state, point, value=value, grad=gradient, value_fn=function
        )
        usable = jnp.isfinite(step).all()
        size = jnp.where(usable, jnp.abs(gradient).max(), 0.0)
        return jnp.where(usable, point + step, point), state, size, count + 1

    first = (start, solver.init(start), jnp.full((), jnp.inf, start.dtype), jnp.int32(0))
    point, _, _, count = lax.while_loop(unfinished, iterate, first)
    return point, count
