"""Design matrices in standardised coordinates, and the products that solvers need of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxdtr.core._arrays import is_for_accelerator, is_on_host, xp
from jaxdtr.core._solvers.linalg import Elimination, factorise
from jaxdtr.core._tuning.control import computed_once, only_if
from jaxdtr.core._tuning.slices import RowMap
from jaxdtr.core._types import Flag, Matrix, Parameters, PerPatient, Scalar, Stacked

_MOST_PAIR_VALUES = 4_000_000
_MOST_FUSED_COLUMNS = 12
_TILE = 8  # XLA multiplies this many rows at a time, and is three times as slow with fewer.
# If the total weight is this many times `heaviest`, a resample loses rank with a probability below
# exp(-35) for each column, by the matrix Chernoff bound.
_STURDY = 35.0
_SINGULAR_PIVOT = 1e-9  # relative to the total weight, which is every pivot of the full sample


class Design(NamedTuple):
    """Columns that are orthonormal in the full sample, so that no solver meets the user's units.

    `columns` is (p, n). `to_original` turns their coefficients into those of the user's columns.
    For many fits to one study, `pairs` holds the product of every two columns, and `heaviest` the
    most that one patient adds to the Gram matrix's trace.
    """

    columns: Stacked
    to_original: Matrix
    pairs: Array | None = None
    heaviest: Scalar | None = None

    @property
    def width(self) -> int:
        return self.columns.shape[0]

    def predict(self, coefficients: Parameters) -> PerPatient:
        if is_for_accelerator():
            return coefficients @ self.columns
        return computed_once(combine(coefficients, self.columns))

    def project(self, values: PerPatient) -> Parameters:
        """``X' values``."""
        return self.columns @ computed_once(values)

    def from_original(self, matrix: Stacked, weights: PerPatient) -> Matrix:
        """The inverse of `to_original`, from the user's columns and the full sample's weights."""
        return cross(self.columns, matrix, weights / weights.sum())

    def exceeds(self, limit: float, coefficients: Parameters, weights: PerPatient) -> Flag:
        """Whether `furthest` is above `limit`, which is quicker to find than `furthest` itself."""
        return (weights * ~(xp.abs(self.predict(coefficients)) <= limit)).sum() > 0

    def furthest(self, coefficients: Parameters, weights: PerPatient) -> Scalar:
        """The largest absolute linear predictor among the patients whose weight is above 0."""
        return xp.max(xp.where(weights > 0, xp.abs(self.predict(coefficients)), 0.0))

    def squared_lengths(self) -> PerPatient:
        """Each patient's leverage, times the number of patients."""
        first, *others = self.columns
        return sum((column * column for column in others), first * first)

    def gram(self, weights: PerPatient) -> Matrix:
        """``X' diag(weights) X``."""
        if self.pairs is None:
            return cross(self.columns, self.columns, weights)
        return _symmetric(self.pairs @ computed_once(weights), self.width)

    def map_rows(self, change: RowMap) -> "Design":
        pairs = None if self.pairs is None else change(self.pairs, -1)
        return self._replace(columns=change(self.columns, -1), pairs=pairs)

    def without_columns(self) -> "Design":
        return Design(self.columns[:0], self.to_original[:0, :0])

    def for_many_fits(self, weights: PerPatient | None) -> "Design":
        """The design with `pairs`, if they are small enough to store, and `heaviest`.

        `heaviest` needs `weights`, which are given only if patients are resampled one by one.
        """
        (first, second), columns = np.triu_indices(self.width), self.columns
        first, second = (np.pad(each, (0, -len(each) % _TILE)) for each in (first, second))
        fits = len(first) * columns.shape[1] <= _MOST_PAIR_VALUES
        return self._replace(
            pairs=columns[first] * columns[second] if fits else None,
            heaviest=None if weights is None else (self.squared_lengths() * weights).max(),
        )


def _symmetric(upper_triangle: Array, width: int) -> Array:
    first, second = np.triu_indices(width)
    place = np.empty((width, width), int)
    place[first, second] = place[second, first] = np.arange(len(first))
    return upper_triangle[place]


def cross(left: Stacked, right: Stacked, weights: PerPatient | None = None) -> Matrix:
    """``left diag(weights) right'``."""
    if is_on_host() or is_for_accelerator():
        return (left if weights is None else left * weights) @ right.T
    if weights is None:
        return _map_thin(lambda row: right @ row, left)
    return _map_thin(lambda row: right @ computed_once(row * weights), left)


def combine(coefficients: Array, columns: Array) -> Array:
    """``coefficients @ columns``; a CPU does a few columns twice as fast in one fused loop."""
    if is_on_host() or len(columns) > _MOST_FUSED_COLUMNS:
        return coefficients @ columns
    terms = [coefficients[k] * columns[k] for k in range(len(columns))]
    return sum(terms[1:], terms[0])


def is_singular(gram: Elimination, weights: PerPatient) -> Flag:
    """Whether the weights leave a standardised design without full rank."""
    return ~(gram.unmodified > _SINGULAR_PIVOT * weights.sum()).all()


def lacks_rank(design: Design, weights: PerPatient) -> Flag:
    """Whether the weights leave the columns collinear.

    The test is skipped if no patient has much leverage, since a resample then keeps full rank.
    """

    def test(values: PerPatient) -> Flag:
        return is_singular(factorise(design.gram(values)), values)

    if design.heaviest is None:
        return test(weights)
    return only_if(~(weights.sum() > _STURDY * design.heaviest), test, weights)


def standardise(matrix: Array, weights: Array) -> Design:
    """Orthonormalise an (n, p) matrix on the device. The result is NaN if it lacks full rank."""
    columns = computed_once(matrix.T)
    gram = Design(columns, columns).gram(weights) / weights.sum()
    norms = xp.sqrt(xp.diagonal(gram))
    factor = factorise(gram / xp.outer(norms, norms))
    pivots = xp.where(factor.unmodified > 1e-12, factor.pivots, xp.nan)
    transform = factor.transform / xp.outer(xp.sqrt(pivots), norms)
    if is_for_accelerator() or len(columns) > _MOST_FUSED_COLUMNS:
        return Design(_map_thin(lambda row: row @ columns, transform), transform.T)
    # The transform is triangular, and written out it needs half the products and no loop.
    rows = [combine(transform[k], columns[: k + 1]) for k in range(len(columns))]
    return Design(computed_once(xp.stack(rows)), transform.T)


def _map_thin(function: Callable[[Any], Any], rows: Array) -> Any:
    """``vmap``, for a function of one row that multiplies it by a matrix.

    A CPU runs a matrix-vector product in line, and hands a matrix product to a library that is
    three times slower when there are few rows.
    """
    is_thin = len(rows) <= 2 * _MOST_FUSED_COLUMNS and not is_for_accelerator()
    return lax.map(function, rows) if is_thin else jax.vmap(function)(rows)


def map_columns(change: RowMap, tree: Any) -> Any:
    """Change every design in a tree, and every array with patients along its last axis."""
    return jax.tree.map(
        lambda leaf: leaf.map_rows(change) if isinstance(leaf, Design) else change(leaf, -1),
        tree,
        is_leaf=lambda node: isinstance(node, Design),
    )
