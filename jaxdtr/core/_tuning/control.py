"""Steering XLA: what to store, what to skip, and how many replicates to vectorise."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax


def computed_once(arrays: Any) -> Any:
    """Store these arrays. XLA would otherwise recompute them in each consumer's fused loop."""
    return lax.optimization_barrier(arrays)


def only_if(condition: Array, test: Callable[[Array], Array], values: Array) -> Array:
    """``condition & test(values)``. Unlike a batched ``cond``, it is free if no lane needs it."""

    def once(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # The values change, or XLA would hoist the test out of the loop.
        return ~carry[0], test(carry[2]), -carry[2]

    return lax.while_loop(lambda carry: carry[0], once, (condition, condition, values))[1]


def in_bundles(function: Callable[[Any], Any], lanes: Any, bundle: int) -> Any:
    """Map over the first axis, vectorising `bundle` lanes at a time; `bundle` must divide it.

    A vectorised loop runs until its slowest lane ends, and a CPU wants a bundle to fit its cache.
    """
    if bundle == 1:
        return lax.map(function, lanes)
    bundles = jax.tree.map(lambda leaf: leaf.reshape(-1, bundle, *leaf.shape[1:]), lanes)
    results = lax.map(jax.vmap(function), bundles)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), results)
