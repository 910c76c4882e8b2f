"""Derivatives of a sum over patients whose terms depend on a few linear predictors.

Autodiff works on one patient's predictors, a handful of scalars, and matrix products carry the
result to the coefficients. That is far cheaper than differentiating by each coefficient.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdtr.core._arrays import is_on_host, xp
from jaxdtr.core._tuning.control import computed_once
from jaxdtr.core._tuning.design import Design, cross
from jaxdtr.core._tuning.slices import RowMap, by_patient, map_patients, sum_over_slices
from jaxdtr.core._types import Matrix, Parameters, PerPatient, Scalar, Stacked

Predictors = tuple[Array, ...]
Designs = Sequence[Design | None]
Function = Callable[[Predictors, Any], Any]

_MOST_UNROLLED = 6  # predictors, whose second derivatives are each written out for speed


def widths(designs: Designs) -> list[int]:
    return [1 if design is None else design.width for design in designs]


def spans(designs: Designs) -> list[slice]:
    """Where each design's coefficients are among the parameters."""
    sizes = widths(designs)
    return [slice(end - size, end) for size, end in zip(sizes, accumulate(sizes), strict=True)]


def split(designs: Designs, parameters: Parameters) -> list[Array]:
    return [parameters[span] for span in spans(designs)]


def predictors(designs: Designs, parameters: Parameters) -> Predictors:
    """A value for each patient from each design; a scalar where the design is None."""
    parts = zip(designs, split(designs, parameters), strict=True)
    return tuple(part[0] if design is None else design.predict(part) for design, part in parts)


class Expansion(NamedTuple):
    """A function at one point, with its first and second derivatives."""

    value: Any
    slope: Any
    curvature: Any = None


@dataclass(frozen=True)
class PatientSum:
    """The weighted sum of one regression's terms.

    ``function(predictors, row)`` is a log-likelihood or, if `is_likelihood` is false, a tuple
    with one residual for each predictor. It is compiled, as `by_patient` describes.
    """

    function: Function
    designs: Designs
    rows: Any  # a tree of arrays with patients along the first axis, and of scalars for everyone
    weights: PerPatient
    is_likelihood: bool = True

    def map_rows(self, change: RowMap) -> "PatientSum":
        designs, rows, weights = map_patients(change, (self.designs, self.rows, self.weights))
        return replace(self, designs=designs, rows=rows, weights=weights)

    def among(self, patients: PerPatient) -> "PatientSum":
        return replace(self, weights=xp.where(patients, self.weights, 0.0))

    def total(self, parameters: Parameters) -> Scalar:
        """The log-likelihood."""
        return self._each(_value, predictors(self.designs, parameters)).value @ self.weights

    def residuals(self, at: Predictors) -> Sequence[PerPatient]:
        """Each patient's unweighted score for each predictor."""
        return self._each(_slope, at).slope

    def score(self, parameters: Parameters) -> Array:
        def of(part: PatientSum) -> Array:
            residuals = part.residuals(predictors(part.designs, parameters))
            return xp.concatenate(part._project(list(zip(part.designs, residuals, strict=True))))

        return sum_over_slices(of, self, is_light=True)

    def patient_scores(self, parameters: Parameters) -> list[Stacked]:
        """Unweighted scores: a row for each parameter, grouped by predictor."""
        residuals = computed_once(self.residuals(predictors(self.designs, parameters)))
        parts = zip(self.designs, residuals, strict=True)
        return [r[None] if d is None else d.columns * r[None] for d, r in parts]

    def expansion(self, parameters: Parameters) -> Expansion:
        """The log-likelihood (0 if there is none), the score and the score's Jacobian."""
        return sum_over_slices(lambda part: part._expansion(parameters), self)

    def _expansion(self, parameters: Parameters) -> Expansion:
        values, residuals, slopes = self._each(_curvature, predictors(self.designs, parameters))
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
        parts |= {(r, c): self._cross(r, c, slopes[c][r]) for r, c in cells if (r, c) not in parts}
        jacobian = [
            [parts[r, c] if (r, c) in parts else parts[c, r].T for c in order] for r in order
        ]
        score = xp.concatenate(sums[: len(designs)])
        return Expansion(values @ self.weights, score, xp.block(jacobian))

    def _each(self, expand: Callable[..., Expansion], at: Predictors) -> Expansion:
        # The host takes all the derivatives every time, as one more program would cost far more.
        if is_on_host() or (expand is _curvature and len(at) > _MOST_UNROLLED):
            expand = _curvature_at_once
        each = partial(_over_patients, partial(expand, self.function, self.is_likelihood))
        return by_patient(each, len(self.weights), at, self.rows)

    def _project(self, pairs: list[tuple[Design | None, PerPatient]]) -> list[Array]:
        """Each vector's weighted sums against its design. Plain sums are quicker as one product."""
        plain = [values for design, values in pairs if design is None]
        totals = iter(xp.stack(plain) @ self.weights if plain else ())
        return [next(totals)[None] if d is None else d.project(v * self.weights) for d, v in pairs]

    def _cross(self, row: int, column: int, slope: PerPatient) -> Matrix:
        left, right = cast(Design, self.designs[row]), cast(Design, self.designs[column])
        if left is right:
            return left.gram(slope * self.weights)
        return cross(right.columns, left.columns, computed_once(slope * self.weights)).T


def _over_patients(function: Function, at: Predictors, rows: Any) -> Any:
    axes = jax.tree.map(lambda leaf: 0 if np.ndim(leaf) else None, (at, rows))
    return jax.vmap(function, axes, out_axes=-1)(at, rows)


def _value(function: Function, _: bool, at: Predictors, row: Any) -> Expansion:
    return Expansion(function(at, row), None)


def _slope(function: Function, is_likelihood: bool, at: Predictors, row: Any) -> Expansion:
    if is_likelihood:
        return Expansion(*jax.value_and_grad(function)(at, row))
    return Expansion(jnp.zeros_like(at[0]), function(at, row))


def _curvature(function: Function, is_likelihood: bool, at: Predictors, row: Any) -> Expansion:
    """Entry [c][r] of the curvature is the derivative of residual r by predictor c."""
    first = jax.jit(partial(_slope, function, is_likelihood))  # Traced once for all directions.

    def along(k: int) -> tuple[Expansion, Expansion]:
        def moved(value: Array) -> Expansion:
            return first((*at[:k], value, *at[k + 1 :]), row)

        return jax.jvp(moved, (at[k],), (jnp.ones_like(at[k]),))

    results = [along(k) for k in range(len(at))]
    return results[0][0]._replace(curvature=[change.slope for _, change in results])


def _curvature_at_once(
    function: Function, is_likelihood: bool, at: Predictors, row: Any
) -> Expansion:
    """`_curvature` by one vectorised pass, which runs more slowly but compiles far sooner."""

    def first(point: Array) -> tuple[Array, Expansion]:
        value, residuals, _ = _slope(function, is_likelihood, tuple(point), row)
        return jnp.stack(residuals), Expansion(value, jnp.stack(residuals))

    jacobian, expansion = jax.jacfwd(first, has_aux=True)(jnp.stack(at))
    return expansion._replace(curvature=jacobian.T)
