"""Derivatives of a sum over patients whose terms depend on a few linear predictors.

Autodiff works on one patient's predictors, a handful of scalars, and matrix products carry the
result to the coefficients. That is far cheaper than differentiating by each coefficient.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdtr.core._tuning.control import RowMap, computed_once
from jaxdtr.core._tuning.design import Design, map_thin
from jaxdtr.core._types import Matrix, Parameters, PerPatient, Scalar, Stacked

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
        residuals = self._each(self._residuals, parameters)
        return jnp.concatenate(self._project(list(zip(self.designs, residuals, strict=True))))

    def patient_scores(self, parameters: Parameters) -> list[Stacked]:
        """Unweighted scores: a row for each parameter, grouped by predictor."""
        residuals = computed_once(self._each(self._residuals, parameters))
        parts = zip(self.designs, residuals, strict=True)
        return [r[None] if d is None else d.columns * r[None] for d, r in parts]

    def score_and_jacobian(self, parameters: Parameters) -> tuple[Array, Array]:
        residuals, slopes = self._each(self._residuals_and_slopes, parameters)
        designs, order = self.designs, range(len(self.designs))
        cells = [(r, c) for r in order for c in order if r >= c or not self.is_likelihood]
        # A cell is thin if either predictor is a constant, so that one projection gives it.
        thin = [(r, c) for r, c in cells if designs[r] is None or designs[c] is None]
        thin_slopes = [(designs[r] or designs[c], slopes[c][r]) for r, c in thin]
        sums = self._project([*zip(designs, residuals, strict=True), *thin_slopes])
        sizes = widths(designs)
        parts = {
            (r, c): total.reshape(sizes[r], sizes[c])
            for (r, c), total in zip(thin, sums[len(designs) :], strict=True)
        }
        parts |= {(r, c): self._cross(r, c, slopes[c][r]) for r, c in cells if (r, c) not in thin}
        jacobian = [
            [parts[r, c] if (r, c) in parts else parts[c, r].T for c in order] for r in order
        ]
        return jnp.concatenate(sums[: len(designs)]), jnp.block(jacobian)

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

    def _project(self, pairs: list[tuple[Design | None, PerPatient]]) -> list[Array]:
        """Each vector's weighted sums against its design. Plain sums are quicker as one product."""
        plain = [values for design, values in pairs if design is None]
        totals = iter(jnp.stack(plain) @ self.weights if plain else ())
        return [next(totals)[None] if d is None else d.project(v * self.weights) for d, v in pairs]

    def _cross(self, row: int, column: int, slope: PerPatient) -> Matrix:
        left, right = cast(Design, self.designs[row]), cast(Design, self.designs[column])
        if left is right:
            return left.gram(slope * self.weights)
        weights = computed_once(slope * self.weights)
        return map_thin(lambda column: left.project(column * weights), right.columns).T
