"""Small symmetric systems.

Batched LAPACK calls can deadlock on a CPU, and Cholesky of an indefinite matrix is silently NaN.
This elimination has neither fault, and lowers for any device.
"""

from contextlib import suppress
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdtr.core._arrays import is_for_accelerator, is_on_host, repeat, xp

_SMALLEST_PIVOT = 1e-13  # relative to the largest diagonal entry
_TINY_PRODUCT = 8000
_MOST_UNROLLED = 64


class Elimination(NamedTuple):
    """``transform @ matrix @ transform.T == diag(pivots)`` for a positive definite matrix.

    Otherwise it holds for the matrix plus a non-negative diagonal, and `unmodified` has the
    pivots as they were met.
    """

    transform: Array
    pivots: Array
    unmodified: Array

    def inverse(self) -> Array:
        return small_product(self.transform.T, self.transform / self.pivots[:, None])

    def solve(self, vector: Array) -> Array:
        return (self.transform @ vector / self.pivots) @ self.transform


def factorise(matrix: Array) -> Elimination:
    """Gaussian elimination with the pivot modification of Gill and Murray."""
    size = len(matrix)
    scale = xp.max(xp.abs(matrix)) + xp.finfo(matrix.dtype).tiny ** 0.5
    if is_on_host():
        # Cholesky's factor gives the same where no pivot needs modifying, and in one call.
        with suppress(np.linalg.LinAlgError):
            lower: Any = np.linalg.cholesky(matrix)
            if (pivots := lower.diagonal() ** 2).min() > _SMALLEST_PIVOT * scale:
                return Elimination(xp.linalg.inv(lower / lower.diagonal()), pivots, pivots)
    position = xp.arange(size)
    start = xp.concatenate([matrix, xp.eye(size, dtype=matrix.dtype)], axis=1)
    if is_for_accelerator() and size <= _MOST_UNROLLED:
        return _unrolled(start, scale)

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, pivots = state
        row = _entry(table, k)
        below = xp.where(position > k, row[:size], 0.0)
        floor = xp.maximum(below * below / scale, _SMALLEST_PIVOT * scale)
        pivot = xp.max(xp.maximum(floor, xp.abs(_entry(row, k))))
        return table - xp.outer(below / pivot, row), xp.where(position == k, pivot, pivots)

    table, pivots = repeat(size, eliminate, (start, xp.zeros_like(matrix[0])))
    return Elimination(table[:, size:], pivots, xp.diagonal(table[:, :size]))


def _unrolled(table: Array, scale: Array) -> Elimination:
    """The same steps with no loop and no reduction, which cost a GPU two kernels each, not six."""
    size, shrink, least = len(table), 1 / scale, _SMALLEST_PIVOT * scale
    for k in range(size - 1):
        row, below = table[k], jnp.where(np.arange(size) > k, table[k, :size], 0.0)
        largest = reduce(jnp.maximum, [jnp.abs(row[j]) for j in range(k + 1, size)])
        pivot = jnp.maximum(jnp.maximum(largest * largest * shrink, least), jnp.abs(row[k]))
        table = lax.optimization_barrier(table - jnp.outer(below, row) / pivot)
    diagonal, floors = jnp.diagonal(table), jnp.triu(table[:, :size], 1) ** 2 * shrink
    pivots = jnp.maximum(jnp.maximum(floors.max(axis=1), least), jnp.abs(diagonal))
    return Elimination(table[:, size:], pivots, diagonal)


def square_root(covariance: Array) -> Array:
    """A matrix R with ``R @ R.T == covariance``, which may be singular."""
    factor = factorise(covariance)
    return small_product(covariance, factor.transform.T) / xp.sqrt(factor.pivots)[None, :]


def _entry(values: Array, k: Array) -> Array:
    return values[k] if is_on_host() else lax.dynamic_index_in_dim(values, k, keepdims=False)


def small_product(left: Array, right: Array) -> Array:
    """``left @ right``. For tiny matrices, a CPU's call to its library costs more than the sums."""
    if is_on_host() or left.size * right.shape[1] > _TINY_PRODUCT:
        return left @ right
    return (left[:, None, :] * right.T[None, :, :]).sum(axis=-1)


def choose(condition: Array, if_true: Any, if_false: Any) -> Any:
    """``where`` over two pytrees of the same shape."""
    if is_on_host():
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
