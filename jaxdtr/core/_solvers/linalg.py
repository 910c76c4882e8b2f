"""Small symmetric systems in plain JAX.

Batched LAPACK calls can deadlock on a CPU, and Cholesky of an indefinite matrix is silently NaN.
This elimination has neither fault, and lowers for any device.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

_SMALLEST_PIVOT = 1e-13  # relative to the largest diagonal entry
_TINY_PRODUCT = 3000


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
    scale = jnp.max(jnp.abs(matrix)) + jnp.finfo(matrix.dtype).tiny ** 0.5
    position = jnp.arange(size)

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, pivots = state
        row = lax.dynamic_index_in_dim(table, k, keepdims=False)
        below = jnp.where(position > k, row[:size], 0.0)
        met = jnp.abs(lax.dynamic_index_in_dim(row, k, keepdims=False))
        floor = jnp.maximum(below * below / scale, _SMALLEST_PIVOT * scale)
        pivot = jnp.max(jnp.maximum(floor, met))
        return table - jnp.outer(below / pivot, row), jnp.where(position == k, pivot, pivots)

    start = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    table, pivots = lax.fori_loop(0, size, eliminate, (start, jnp.zeros_like(matrix[0])))
    return Elimination(table[:, size:], pivots, jnp.diagonal(table[:, :size]))


def small_product(left: Array, right: Array) -> Array:
    """``left @ right``. For tiny matrices, a CPU's call to its library costs more than the sums."""
    if left.size * right.shape[1] > _TINY_PRODUCT:
        return left @ right
    return (left[:, None, :] * right.T[None, :, :]).sum(axis=-1)


def choose(condition: Array, if_true: Any, if_false: Any) -> Any:
    """``where`` over two pytrees of the same shape."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
