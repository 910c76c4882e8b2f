"""Steering XLA: what to store, what to skip, and how many rows or replicates to take at once."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdtr.core._types import PerPatient

_SLICE_ROWS = 2000
_MOST_SLICES = 128
_MOST_LIGHT_ROWS = 40_000

RowMap = Callable[[Array, int], Array]  # given an array, and the axis along which patients run


def computed_once(arrays: Any) -> Any:
    """Store these arrays. XLA would otherwise recompute them in each consumer's fused loop."""
    return lax.optimization_barrier(arrays)


def only_if(condition: Array, test: Callable[[Array], Array], values: Array) -> Array:
    """``condition & test(values)``, where the test is skipped if no replicate of a batch needs it.

    A ``cond`` under ``vmap`` would always run both branches.
    """

    def once(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # The values change, or XLA would hoist the test out of the loop.
        return ~carry[0], test(carry[2]), -carry[2]

    return lax.while_loop(lambda carry: carry[0], once, (condition, condition, values))[1]


def in_batches(function: Callable[[Any], Any], inputs: Any, batch: int, count: Any) -> Any:
    """Map over the first `count` inputs, vectorising `batch` at a time; the rest are left as 0.

    `count` is not compiled in, so one program serves a chunk of any size and wastes nothing. A
    vectorised loop runs until its slowest replicate ends, whereas a replicate that runs alone skips
    the branches that it does not need.
    """
    if batch > 1:
        batches = jax.tree.map(lambda leaf: leaf.reshape(-1, batch, *leaf.shape[1:]), inputs)
        results = in_batches(jax.vmap(function), batches, 1, -(-count // batch))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), results)

    @jax.jit  # Traced once, for the shapes and for the loop.
    def one(k: Array) -> Any:
        return function(jax.tree.map(lambda leaf: _at(leaf, k), inputs))

    def fill(k: Array, results: Any) -> Any:
        return jax.tree.map(partial(_put, k), results, one(k))

    size, first = len(jax.tree.leaves(inputs)[0]), jnp.int32(0)
    empty = jax.tree.map(lambda s: jnp.zeros((size, *s.shape), s.dtype), jax.eval_shape(one, first))
    return lax.fori_loop(first, jnp.int32(count), fill, empty)


def _at(values: Array, k: Array) -> Array:
    return lax.dynamic_index_in_dim(values, k, keepdims=False, allow_negative_indices=False)


def _put(k: Array, values: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(values, value, k, 0, allow_negative_indices=False)


class Rows(Protocol):
    """Arrays with a row for each patient."""

    @property
    def weights(self) -> PerPatient: ...

    def map_rows(self, change: RowMap) -> Self:
        """A copy with `change` applied to each of these arrays."""

    def among(self, patients: PerPatient) -> Self:
        """A copy in which all but these patients have a weight of 0."""


AnyRows = TypeVar("AnyRows", bound=Rows)


def sum_over_slices(
    function: Callable[[AnyRows], Any], whole: AnyRows, is_light: bool = False
) -> Any:
    """``function(whole)``, for a function that adds up over patients.

    A long study is taken a slice of rows at a time, so that the work stays in a CPU's cache and
    nothing as large as the design is made. A function that `is_light` makes only a few vectors, so
    copying slices pays only for far more rows.
    """
    rows = len(whole.weights)
    if rows <= (_MOST_LIGHT_ROWS if is_light else 2 * _SLICE_ROWS):
        return function(whole)
    size = -(-rows // min(round(rows / _SLICE_ROWS), _MOST_SLICES))

    @jax.jit
    def part(start: Array) -> Any:
        # The last slice is moved back to fit, and its overlap is not counted again.
        first = jnp.minimum(start, rows - size)

        def cut(values: Array, axis: int) -> Array:
            return computed_once(lax.dynamic_slice_in_dim(values, first, size, axis % values.ndim))

        return function(whole.map_rows(cut).among(first + jnp.arange(size) >= start))

    starts = np.arange(0, rows, size)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(part, starts[0]))
    total, _ = lax.scan(lambda sums, k: (jax.tree.map(jnp.add, sums, part(k)), None), zeros, starts)
    return total
