"""Sums over a long study's patients, a slab of rows at a time.

The work on a slab stays in a CPU's cache, and nothing as large as the design is ever made.
"""

from collections.abc import Callable
from typing import Any, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdtr.core._arrays import PerPatient
from jaxdtr.core._tuning.control import computed_once

_SLICE_ROWS = 2000
_MOST_SLICES = 128
_MOST_LIGHT_ROWS = 40_000

RowMap = Callable[[Array, int], Array]  # given an array, and the axis along which patients run


class Rows(Protocol):
    """Arrays with a row for each patient."""

    @property
    def weights(self) -> PerPatient: ...

    def map_rows(self, change: RowMap) -> Self:
        """With each such array changed."""

    def among(self, patients: PerPatient) -> Self:
        """With no weight on the others."""


AnyRows = TypeVar("AnyRows", bound=Rows)


def sum_over_slices(
    function: Callable[[AnyRows], Any], whole: AnyRows, is_light: bool = False
) -> Any:
    """``function(whole)``, for a function that adds up over patients.

    One that `is_light` makes only a few vectors, so copying slabs pays only for far more rows.
    """
    rows = len(whole.weights)
    if rows <= (_MOST_LIGHT_ROWS if is_light else 2 * _SLICE_ROWS):
        return function(whole)
    size = -(-rows // min(round(rows / _SLICE_ROWS), _MOST_SLICES))

    @jax.jit
    def part(start: Array) -> Any:
        # The last slab is moved back to fit, and its overlap is not counted again.
        first = jnp.minimum(start, rows - size)

        def cut(values: Array, axis: int) -> Array:
            return computed_once(lax.dynamic_slice_in_dim(values, first, size, axis % values.ndim))

        return function(whole.map_rows(cut).among(first + jnp.arange(size) >= start))

    starts = np.arange(0, rows, size)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(part, starts[0]))
    total, _ = lax.scan(lambda sums, k: (jax.tree.map(jnp.add, sums, part(k)), None), zeros, starts)
    return total
