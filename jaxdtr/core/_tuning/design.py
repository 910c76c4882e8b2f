"""Design matrices in standardised coordinates, and the products that solvers need of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdtr.core._arrays import Flag, Matrix, Parameters, PerPatient, Stacked
from jaxdtr.core._solvers import Elimination, factorise
from jaxdtr.core._tuning.control import computed_once, only_if
from jaxdtr.core._tuning.slabs import RowMap

_MOST_PAIR_VALUES = 4_000_000
_MOST_FUSED_COLUMNS = 12
_ROWS_PER_COLUMN = 16
_SINGULAR_PIVOT = 1e-9  # relative to the total weight, which is every pivot of the full sample


class Design(NamedTuple):
    """Columns that are orthonormal in the full sample, so that no solver meets the user's units.

    `columns` is (p, n). `to_original` turns their coefficients into those of the user's columns.
    For many fits to one study, `pairs` holds the product of every two columns.
    """

    columns: Stacked
    to_original: Matrix
    pairs: Array | None = None

    @property
    def width(self) -> int:
        return self.columns.shape[0]

    def predict(self, coefficients: Parameters) -> PerPatient:
        if self.pairs is None:
            return coefficients @ self.columns
        return combine(coefficients, self.columns)

    def project(self, values: PerPatient) -> Parameters:
        """``X' values``."""
        if self.pairs is None:
            return self.columns @ values
        if self.width > _MOST_FUSED_COLUMNS:
            return values @ self.columns.T
        values = computed_once(values)
        return jnp.stack([values @ column for column in self.columns])

    def gram(self, weights: PerPatient) -> Matrix:
        """``X' diag(weights) X``."""
        if self.pairs is None:
            return (self.columns * weights[None, :]) @ self.columns.T
        return _symmetric(weights @ self.pairs, self.width)

    def map_rows(self, change: RowMap) -> "Design":
        pairs = None if self.pairs is None else change(self.pairs, 0)
        return self._replace(columns=change(self.columns, -1), pairs=pairs)

    def for_many_fits(self) -> "Design":
        """Store the column pairs, where they fit: a batch's Gram matrices are then one product."""
        first, second = np.triu_indices(self.width)
        if len(first) * self.columns.shape[1] > _MOST_PAIR_VALUES:
            return self
        return self._replace(pairs=(self.columns[first] * self.columns[second]).T.copy())


class ThinDesign(Design):
    """A few columns that are one replicate's own, as in a simulation."""

    def gram(self, weights: PerPatient) -> Matrix:
        if self.pairs is not None:
            return super().gram(weights)
        # One pass with a sum for each pair is three times as fast as so thin a matrix product.
        first, second = np.triu_indices(self.width)
        weights, rows = computed_once(weights), list(self.columns)
        products = [rows[j] * weights * rows[k] for j, k in zip(first, second, strict=True)]
        sums = lax.reduce(products, [0.0] * len(products), _add_each, (0,))
        return _symmetric(jnp.stack(sums), self.width)


def _add_each(left: list[Array], right: list[Array]) -> list[Array]:
    return [a + b for a, b in zip(left, right, strict=True)]


def _symmetric(upper_triangle: Array, width: int) -> Array:
    first, second = np.triu_indices(width)
    place = np.empty((width, width), int)
    place[first, second] = place[second, first] = np.arange(len(first))
    return upper_triangle[place]


def combine(coefficients: Array, columns: Array) -> Array:
    """``coefficients @ columns``; a CPU does a few columns twice as fast in one fused loop."""
    if len(columns) > _MOST_FUSED_COLUMNS:
        return coefficients @ columns
    terms = [coefficients[k] * columns[k] for k in range(len(columns))]
    return sum(terms[1:], terms[0])


def is_singular(gram: Elimination, weights: PerPatient) -> Flag:
    """Whether the weights leave a standardised design without full rank."""
    return ~(gram.unmodified > _SINGULAR_PIVOT * weights.sum()).all()


def lacks_rank(design: Design, weights: PerPatient) -> Flag:
    """Whether the weights leave the columns collinear. The first rows usually show they do not."""

    def test(part: Design, part_weights: PerPatient) -> Flag:
        return is_singular(factorise(part.gram(part_weights)), part_weights)

    if design.pairs is None:
        return test(design, weights)
    few = _ROWS_PER_COLUMN * design.width
    head = design._replace(pairs=design.pairs[:few])
    return only_if(test(head, weights[:few]), lambda every: test(design, every), weights)


def standardise(matrix: Array, weights: Array) -> Design:
    """Orthonormalise an (n, p) matrix on the device. The result is NaN if it lacks full rank."""
    columns = computed_once(matrix.T)
    kind = ThinDesign if len(columns) <= _MOST_FUSED_COLUMNS else Design
    gram = kind(columns, columns).gram(weights) / weights.sum()
    norms = jnp.sqrt(jnp.diagonal(gram))
    factor = factorise(gram / jnp.outer(norms, norms))
    pivots = jnp.where(factor.unmodified > 1e-12, factor.pivots, jnp.nan)
    transform = factor.transform / jnp.outer(jnp.sqrt(pivots), norms)
    return kind(computed_once(transform @ columns), transform.T)


def own_products(rows: Stacked) -> Matrix:
    """``rows @ rows.T``."""
    if len(rows) > 2 * _MOST_FUSED_COLUMNS:
        return rows @ rows.T
    # A CPU runs matrix-vector products in line, and hands a matrix product to a pool of threads.
    return lax.map(lambda k: rows @ rows[k], jnp.arange(len(rows)))


def map_columns(change: RowMap, tree: Any) -> Any:
    """Change every design in a tree, and every array with patients along its last axis."""
    return jax.tree.map(
        lambda leaf: leaf.map_rows(change) if isinstance(leaf, Design) else change(leaf, -1),
        tree,
        is_leaf=lambda node: isinstance(node, Design),
    )
