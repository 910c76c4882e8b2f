"""Any optax optimiser as a solver; L-BFGS by name."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_MAX_ITERATIONS = 5000
_SMALL_GRADIENT = 1e-7


def descend(
    optimiser: Any, function: Callable[[Array], Array], start: Array
) -> tuple[Array, Array]:
    """Run the optimiser on a per-patient mean loss; return its last point and the iterations."""
    import optax  # Half a second that a Newton fit should not pay.

    solver = optax.with_extra_args_support(optax.lbfgs() if optimiser == "lbfgs" else optimiser)

    def unfinished(carry: tuple[Array, Any, Array, Array]) -> Array:
        return (carry[2] > _SMALL_GRADIENT) & (carry[3] < _MAX_ITERATIONS)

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
