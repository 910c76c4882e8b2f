"""Derivatives of a sum over patients whose terms depend on a few linear predictors.

Autodiff works on one patient's predictors, a handful of scalars, and matrix products carry the
result to the coefficients. That is far cheaper than differentiating by each coefficient.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdtr.core._arrays import Parameters, PerPatient, Scalar, Stacked
from jaxdtr.core._tuning.control import computed_once
from jaxdtr.core._tuning.design import Design
from jaxdtr.core._tuning.slabs import RowMap

Predictors = tuple[Array, ...]
Designs = Sequence[Design | None]


def widths(designs: Designs) -> list[int]:
    return [1 if design is None else design.width for design in designs]


def split(designs: Designs, parameters: Parameters) -> list[Array]:
    return jnp.split(parameters, np.cumsum(widths(designs))[:-1])


def predictors(designs: Designs, parameters: Parameters) -> Predictors:
    """A value for each patient from each design; a scalar where the design is None."""
    parts = zip(designs, split(designs, parameters), strict=True)
    return tuple(part[0] if design is None else design.predict(part) for design, part in parts)


def over_patients(function: Callable[..., Any], designs: Designs) -> Callable[..., Any]:
    """Map ``function(predictors, row)`` over patients."""
    return jax.vmap(function, (tuple(None if design is None else 0 for design in designs), 0))


@dataclass(frozen=True)
class PatientSum:
    """The weighted sum of one regression's terms.

    ``function(predictors, row)`` is a log-likelihood or, if `is_likelihood` is false, a tuple
    with one residual for each predictor.
    """

    function: Callable[[Predictors, Any], Any]
    designs: Designs
    rows: Any  # a tree of arrays, with patients along the first axis
    weights: PerPatient
    is_likelihood: bool = True

    def map_rows(self, change: RowMap) -> "PatientSum":
        designs = [design and design.map_rows(change) for design in self.designs]
        rows = jax.tree.map(lambda leaf: change(leaf, 0), self.rows)
        return replace(self, designs=designs, rows=rows, weights=change(self.weights, 0))

    def among(self, patients: PerPatient) -> "PatientSum":
        return replace(self, weights=jnp.where(patients, self.weights, 0.0))

    def total(self, parameters: Parameters) -> Scalar:
        """The log-likelihood."""
        return self._each(self.function, parameters) @ self.weights

    def score(self, parameters: Parameters) -> Array:
        if not self.is_likelihood:
            return self._sum(self._each(self.function, parameters))
        # Reverse mode sums over patients before it passes through the map of a constant rate.
        each = over_patients(self.function, self.designs)
        _, pull_back = jax.vjp(lambda at: each(at, self.rows), predictors(self.designs, parameters))
        parts = zip(self.designs, pull_back(self.weights)[0], strict=True)
        return jnp.concatenate([g[None] if d is None else d.project(g) for d, g in parts])

    def patient_scores(self, parameters: Parameters) -> list[Stacked]:
        """Unweighted scores: a row for each parameter, grouped by predictor."""
        residuals = computed_once(self._each(self._residuals, parameters))
        parts = zip(self.designs, residuals, strict=True)
        return [r[None] if d is None else d.columns * r[None] for d, r in parts]

    def score_and_jacobian(self, parameters: Parameters) -> tuple[Array, Array]:
        residuals, slopes = self._each(self._residuals_and_slopes, parameters)
        order = range(len(self.designs))
        parts: dict[tuple[int, int], Array] = {}
        for column in order:
            for row in order:
                if self.is_likelihood and row < column:
                    parts[row, column] = parts[column, row].T
                else:
                    parts[row, column] = self._curvature(row, column, slopes[column][row])
        return self._sum(residuals), jnp.block([[parts[r, c] for c in order] for r in order])

    def _each(self, function: Callable[..., Any], parameters: Parameters) -> Any:
        at = predictors(self.designs, parameters)
        return over_patients(function, self.designs)(at, self.rows)

    def _residuals(self, at: Predictors, row: Any) -> Predictors:
        return (jax.grad(self.function) if self.is_likelihood else self.function)(at, row)

    def _residuals_and_slopes(self, at: Predictors, row: Any) -> tuple[Predictors, list[Any]]:
        residuals = jax.jit(self._residuals)  # Traced once for all the directions.

        def along(k: int) -> tuple[Predictors, Predictors]:
            def moved(value: Array) -> Predictors:
                return residuals((*at[:k], value, *at[k + 1 :]), row)

            return jax.jvp(moved, (at[k],), (jnp.ones_like(at[k]),))

        results = [along(k) for k in range(len(at))]
        return results[0][0], [slopes for _, slopes in results]

    def _sum(self, residuals: Predictors) -> Array:
        parts = zip(self.designs, residuals, strict=True)
        return jnp.concatenate([self._project(design, residual) for design, residual in parts])

    def _project(self, design: Design | None, values: Array) -> Array:
        if design is None:
            return (values @ self.weights)[None]
        return design.project(values * self.weights)

    def _curvature(self, row: int, column: int, slope: Array) -> Array:
        left, right = self.designs[row], self.designs[column]
        if right is None:
            return self._project(left, slope)[:, None]
        if left is None:
            return self._project(right, slope)[None, :]
        if row == column:
            return left.gram(slope * self.weights)
        return (left.columns * (slope * self.weights)[None, :]) @ right.columns.T
