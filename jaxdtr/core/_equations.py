"""The estimating equations of one fitted model.

Every kind is a sum over patients of a few `terms`, each of them columns times a weighted residual.
The residuals depend on the parameters only through the block's `own` predictors.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxdtr.core._arrays import is_on_host, xp
from jaxdtr.core._predictors import Predictor, design_predictors
from jaxdtr.core._solvers.linalg import factorise, small_product, square_root
from jaxdtr.core._solvers.newton_method import Solution
from jaxdtr.core._tuning.control import computed_once
from jaxdtr.core._tuning.design import Design, cross, is_singular
from jaxdtr.core._tuning.logarithms import softplus
from jaxdtr.core._tuning.patient_sums import Expansion, PatientSum, Predictors, predictors, widths
from jaxdtr.core._types import Matrix, Parameters, PerPatient, Scalar, Stacked, Status

_SINGULAR_PIVOT = 1e-12  # of the squared system that `InstrumentedEquations` solves


@dataclass(frozen=True)
class Outside:
    """Evidence that is not a sum over the study's patients. A prior counts as the equivalent data.

    `precision` is that of a normal prior with a mean of 0. `table` has the cells of tables of
    counts as its patients, and `places` picks its parameters from the block's.
    """

    precision: Matrix | None
    table: PatientSum | None = None
    places: Any = None

    def total(self, parameters: Parameters) -> Scalar:
        total = -parameters @ self._precision(parameters) @ parameters / 2
        return total + self.table.total(self.places @ parameters) if self.table else total

    def score(self, parameters: Parameters) -> Parameters:
        score = -self._precision(parameters) @ parameters
        if self.table is None:
            return score
        return score + self.table.score(self.places @ parameters) @ self.places

    def expansion(self, parameters: Parameters) -> Expansion:
        precision = self._precision(parameters)
        value, slope, curvature = (
            -parameters @ precision @ parameters / 2,
            -precision @ parameters,
            -precision,
        )
        if self.table is None:
            return Expansion(value, slope, curvature)
        cells, places = self.table.expansion(self.places @ parameters), self.places
        curvature = curvature + places.T @ cells.curvature @ places
        return Expansion(value + cells.value, slope + cells.slope @ places, curvature)

    def cell_scores(self, parameters: Parameters) -> Matrix:
        """A column for each cell of the tables: its score, times the square root of its count."""
        if self.table is None:
            return xp.zeros((len(parameters), 0))
        scores = xp.concatenate(self.table.patient_scores(self.places @ parameters))
        return self.places.T @ (scores * xp.sqrt(self.table.weights)[None, :])

    def meat(self, parameters: Parameters) -> Matrix:
        """The variance of its score."""
        scores = self.cell_scores(parameters)
        return self._precision(parameters) + scores @ scores.T

    def _precision(self, parameters: Parameters) -> Matrix:
        shape = (len(parameters),) * 2
        return xp.zeros(shape, parameters.dtype) if self.precision is None else self.precision


@dataclass(frozen=True)
class Equations:
    """Nonlinear estimating equations: a sum over patients, plus any outside evidence.

    Equations that are not the score of a likelihood are solved by minimising their sum of squares,
    each scaled by its variance at `start`.
    """

    patients: PatientSum
    outside: Outside | None = None
    start: Parameters | None = None

    @property
    def size(self) -> int:
        return sum(widths(self.patients.designs))

    @property
    def weights(self) -> PerPatient:
        return self.patients.weights

    @property
    def terms(self) -> Sequence[Predictor]:
        return design_predictors(self.patients.designs)

    def own(self, parameters: Parameters) -> Predictors:
        return predictors(self.patients.designs, parameters)

    def residuals(self, own: Predictors) -> list[PerPatient]:
        return [self.weights * residual for residual in self.patients.residuals(own)]

    def patient_scores(self, parameters: Parameters) -> list[Stacked]:
        return self.patients.patient_scores(parameters)

    def score(self, parameters: Parameters) -> Parameters:
        total = self.patients.score(parameters)
        return total + self.outside.score(parameters) if self.outside else total

    def information(self, parameters: Parameters) -> Matrix:
        return -self._expansion(parameters).curvature

    def loss(self, parameters: Parameters) -> Scalar:
        """What the solvers minimise: minus the log-likelihood, or else a sum of squares."""
        if not self.patients.is_likelihood:
            score = self.score(parameters)
            return score @ (self._scales() * score) / 2
        loss = -self.patients.total(parameters)
        return loss - (self.outside.total(parameters) if self.outside else 0)

    def derivatives(self, parameters: Parameters) -> tuple[Scalar, Parameters, Matrix]:
        """The loss with its gradient and Hessian; Gauss-Newton's for a sum of squares."""
        total, score, jacobian = self._expansion(parameters)
        if self.patients.is_likelihood:
            return -total, -score, -jacobian
        scales = self._scales()
        scaled = jacobian.T * scales[None, :]
        return score @ (scales * score) / 2, scaled @ score, scaled @ jacobian

    def bread(self, solution: Solution) -> Matrix:
        """The inverse of minus the equations' Jacobian."""
        if self.patients.is_likelihood:
            return solution.inverse_hessian
        information = self.information(solution.parameters)
        return solution.inverse_hessian @ (information.T * self._scales()[None, :])

    def _expansion(self, parameters: Parameters) -> Expansion:
        patients = self.patients.expansion(parameters)
        if self.outside is None:
            return patients
        return jax.tree.map(xp.add, patients, self.outside.expansion(parameters))

    def _scales(self) -> Parameters:
        """One over each equation's variance at the start, so that its units do not matter."""
        # What is traced inside a loop cannot be kept, and the compiler hoists it anyway.
        return self._kept_scales if is_on_host() else self._find_scales()

    def _find_scales(self) -> Parameters:
        start = xp.zeros(self.size) if self.start is None else self.start
        variances = xp.concatenate(self.patient_scores(start)) ** 2 @ self.weights
        return 1 / xp.where(variances > 0, variances, self.weights.sum())

    _kept_scales = cached_property(_find_scales)


def _exact(parameters: Parameters, bread: Matrix, status: Any) -> Solution:
    return Solution(parameters, xp.zeros(()), bread, xp.int32(0), status)


@dataclass(frozen=True)
class LinearEquations:
    """Least squares: ``sum(weights * x * (target - x' coefficients)) = 0``."""

    design: Design
    target: PerPatient
    weights: PerPatient
    outside: None = None

    @property
    def terms(self) -> Sequence[Predictor]:
        return design_predictors([self.design])

    def own(self, parameters: Parameters) -> Predictors:
        return (self.design.predict(parameters),)

    def residuals(self, own: Predictors) -> list[PerPatient]:
        return [self.weights * (self.target - own[0])]

    def patient_scores(self, parameters: Parameters) -> list[Stacked]:
        residuals = self.target - self.design.predict(parameters)
        return [self._instruments() * computed_once(residuals)[None, :]]

    def score(self, parameters: Parameters) -> Parameters:
        return self._project(self.weights * (self.target - self.design.predict(parameters)))

    def information(self, parameters: Parameters | None = None) -> Matrix:
        return self.design.gram(self.weights)

    def bread(self, solution: Solution) -> Matrix:
        return solution.inverse_hessian

    def solve(self) -> Solution:
        """The exact solution, whose `inverse_hessian` is the bread of the sandwich."""
        gram = factorise(self.information())
        status = xp.where(is_singular(gram, self.weights), int(Status.COLLINEAR), 0)
        return _exact(gram.solve(self._project(self.weights * self.target)), gram.inverse(), status)

    def _instruments(self) -> Stacked:
        return self.design.columns

    def _project(self, values: PerPatient) -> Parameters:
        return self.design.project(values)


@dataclass(frozen=True, kw_only=True)
class InstrumentedEquations(LinearEquations):
    """``sum(weights * (x - E x) * (target - x' coefficients)) = 0``, where only blips are centred.

    The part of x that is in each of the `blips` has a mean of its columns times one of `expected`.
    """

    blips: Sequence[Predictor]
    expected: Sequence[PerPatient]

    @property
    def terms(self) -> Sequence[Predictor]:
        return [*super().terms, *self.blips]

    def residuals(self, own: Predictors) -> list[PerPatient]:
        (residual,) = super().residuals(own)
        return [residual, *(-mean * residual for mean in self.expected)]

    def information(self, parameters: Parameters | None = None) -> Matrix:
        loadings, means = self._centres()
        crossed = cross(means, self.design.columns, self.weights)
        return self.design.gram(self.weights) - small_product(loadings, crossed)

    def solve(self) -> Solution:
        """Solve by the normal equations, as the system is not symmetric but near the identity."""
        total = self.weights.sum()
        information = self.information() / total
        square = factorise(small_product(information.T, information))
        status = xp.where((square.unmodified > _SINGULAR_PIVOT).all(), 0, int(Status.COLLINEAR))
        bread = small_product(square.inverse(), information.T) / total
        first = bread @ self._project(self.weights * self.target)
        # The normal equations lose twice as many digits, which one refinement recovers.
        return _exact(first + bread @ self.score(first), bread, status)

    def _centres(self) -> tuple[Matrix, Stacked]:
        """Two factors whose product is ``E x``. The second has only a row for each blip column."""
        means = [blip.times(mean) for blip, mean in zip(self.blips, self.expected, strict=True)]
        return xp.concatenate([blip.mix for blip in self.blips]).T, xp.concatenate(means)

    def _instruments(self) -> Stacked:
        loadings, means = self._centres()
        return self.design.columns - loadings @ means

    def _project(self, values: PerPatient) -> Parameters:
        loadings, means = self._centres()
        return self.design.project(values) - loadings @ (means @ computed_once(values))


@dataclass(frozen=True)
class Means:
    """Weighted means: ``sum(weights[k] * (targets[k] - mean[k])) = 0`` for each k.

    A mean in which nobody has any weight is given as 0, with a bread of 0.
    """

    targets: Sequence[PerPatient] | Stacked
    weights: Sequence[PerPatient]
    outside: None = None

    @property
    def terms(self) -> Sequence[Predictor]:
        return design_predictors([None] * len(self.weights))

    def own(self, parameters: Parameters) -> Predictors:
        return tuple(parameters)

    def residuals(self, own: Predictors) -> list[PerPatient]:
        return [w * (t - mean) for w, t, mean in zip(self.weights, self.targets, own, strict=True)]

    def bread(self, solution: Solution) -> Matrix:
        return solution.inverse_hessian

    def solve(self) -> Solution:
        sums = xp.stack([w @ t for w, t in zip(self.weights, self.targets, strict=True)])
        totals = xp.stack([weights.sum() for weights in self.weights])
        inverses = xp.where(totals > 0, 1 / totals, 0.0)
        return _exact(sums * inverses, xp.diag(inverses), np.int32(0))


@dataclass(frozen=True)
class Given:
    """Estimates that were made elsewhere, with errors that are unrelated to any other block's."""

    estimates: Parameters
    covariance: Matrix
    terms = ()

    @property
    def outside(self) -> "Given":
        return self

    def own(self, parameters: Parameters) -> Predictors:
        return ()

    def residuals(self, own: Predictors) -> list[PerPatient]:
        return []

    def cell_scores(self, parameters: Parameters) -> Matrix:
        return square_root(self.covariance)

    def information(self, parameters: Parameters) -> Matrix:
        return self.covariance

    meat = information

    def bread(self, solution: Solution) -> Matrix:
        return solution.inverse_hessian

    def solve(self) -> Solution:
        return _exact(self.estimates, xp.eye(len(self.estimates)), np.int32(0))


def logistic_equations(
    design: Design, target: PerPatient, weights: PerPatient, outside: Outside | None = None
) -> Equations:
    """``sum(weights * x * (target - expit(x' coefficients))) = 0``, for any real target."""
    return Equations(PatientSum(quasi_likelihood, (design,), target, weights), outside)


def quasi_likelihood(at: Predictors, fraction: Scalar) -> Scalar:
    return fraction * at[0] - softplus(at[0])
