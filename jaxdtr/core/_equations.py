"""The estimating equations of one fitted model."""

from dataclasses import dataclass
from typing import Protocol

import jax
import jax.numpy as jnp

from jaxdtr.core._solvers.linalg import factorise, small_product
from jaxdtr.core._solvers.newton_method import Solution
from jaxdtr.core._tuning.control import computed_once, sum_over_slices
from jaxdtr.core._tuning.design import Design, is_singular, map_thin
from jaxdtr.core._tuning.logarithms import softplus
from jaxdtr.core._tuning.patient_sums import PatientSum, Predictors, widths
from jaxdtr.core._types import Matrix, Parameters, PerPatient, Scalar, Stacked, Status

_SINGULAR_PIVOT = 1e-12  # of the squared system that `InstrumentedEquations` solves


class Outside(Protocol):
    """Evidence that is not a sum over the study's patients: an external table, or a prior."""

    def total(self, parameters: Parameters) -> Scalar:
        """Its log-likelihood."""

    def meat(self, parameters: Parameters) -> Matrix:
        """The variance of its score."""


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

    def patient_scores(self, parameters: Parameters) -> list[Stacked]:
        return self.patients.patient_scores(parameters)

    def patients_score(self, parameters: Parameters) -> Parameters:
        return sum_over_slices(lambda part: part.score(parameters), self.patients, is_light=True)

    def score(self, parameters: Parameters) -> Parameters:
        total = self.patients_score(parameters)
        return total + self.outside_score(parameters) if self.outside else total

    def outside_score(self, parameters: Parameters) -> Parameters:
        return jax.grad(self.outside.total)(parameters) if self.outside else 0 * parameters

    def score_and_information(self, parameters: Parameters) -> tuple[Parameters, Matrix]:
        score, jacobian = sum_over_slices(
            lambda part: part.score_and_jacobian(parameters), self.patients
        )
        if self.outside:
            score += self.outside_score(parameters)
            jacobian += jax.hessian(self.outside.total)(parameters)
        return score, -jacobian

    def loss(self, parameters: Parameters) -> Scalar:
        """What the solvers minimise: minus the log-likelihood, or else a sum of squares."""
        if not self.patients.is_likelihood:
            score = self.score(parameters)
            return score @ (self._scales * score) / 2
        loss = -self.patients.total(parameters)
        return loss - (self.outside.total(parameters) if self.outside else 0)

    def derivatives(self, parameters: Parameters) -> tuple[Scalar, Parameters, Matrix]:
        """The loss with its gradient and Hessian; Gauss-Newton's for a sum of squares."""
        score, information = self.score_and_information(parameters)
        if self.patients.is_likelihood:
            return self.loss(parameters), -score, information
        scales = self._scales
        scaled = information.T * scales[None, :]
        return score @ (scales * score) / 2, -scaled @ score, scaled @ information

    def bread(self, solution: Solution) -> Matrix:
        """The inverse of minus the equations' Jacobian."""
        if self.patients.is_likelihood:
            return solution.inverse_hessian
        _, information = self.score_and_information(solution.parameters)
        return solution.inverse_hessian @ (information.T * self._scales[None, :])

    @property
    def _scales(self) -> Parameters:
        """One over each equation's variance at the start, so that its units do not matter."""
        start = jnp.zeros(self.size) if self.start is None else self.start
        variances = jnp.concatenate(self.patient_scores(start)) ** 2 @ self.weights
        return 1 / jnp.where(variances > 0, variances, self.weights.sum())


@dataclass(frozen=True)
class LinearEquations:
    """Least squares: ``sum(weights * x * (target - x' coefficients)) = 0``."""

    design: Design
    target: PerPatient
    weights: PerPatient
    outside: None = None

    def patient_scores(self, parameters: Parameters) -> list[Stacked]:
        return [self.design.columns * computed_once(self._residuals(parameters))[None, :]]

    def score(self, parameters: Parameters) -> Parameters:
        return self._project(self.weights * self._residuals(parameters))

    patients_score = score

    def score_and_information(self, parameters: Parameters) -> tuple[Parameters, Matrix]:
        return self.score(parameters), self._information()

    def bread(self, solution: Solution) -> Matrix:
        return solution.inverse_hessian

    def solve(self) -> Solution:
        """The exact solution, whose `inverse_hessian` is the bread of the sandwich."""
        gram = factorise(self._information())
        status = jnp.where(is_singular(gram, self.weights), int(Status.COLLINEAR), 0)
        coefficients = gram.solve(self._project(self.weights * self.target))
        return Solution(coefficients, jnp.zeros(()), gram.inverse(), jnp.int32(0), status)

    def _residuals(self, parameters: Parameters) -> PerPatient:
        return self.target - self.design.predict(parameters)

    def _project(self, values: PerPatient) -> Parameters:
        return self.design.project(values)

    def _information(self) -> Matrix:
        return self.design.gram(self.weights)


@dataclass(frozen=True, kw_only=True)
class InstrumentedEquations(LinearEquations):
    """``sum(weights * (x - loadings @ offsets) * (target - x' coefficients)) = 0``.

    `offsets` has a row for each of the few columns that are centred; `loadings` standardises them.
    """

    offsets: Stacked
    loadings: Matrix

    def patient_scores(self, parameters: Parameters) -> list[Stacked]:
        instruments = self.design.columns - self.loadings @ self.offsets
        return [instruments * computed_once(self._residuals(parameters))[None, :]]

    def solve(self) -> Solution:
        """Solve by the normal equations, as the system is not symmetric but near the identity."""
        total = self.weights.sum()
        information = self._information() / total
        square = factorise(small_product(information.T, information))
        status = jnp.where((square.unmodified > _SINGULAR_PIVOT).all(), 0, int(Status.COLLINEAR))
        bread = small_product(square.inverse(), information.T) / total
        first = bread @ self._project(self.weights * self.target)
        # The normal equations lose twice as many digits, which one refinement recovers.
        refined = first + bread @ self.score(first)
        return Solution(refined, jnp.zeros(()), bread, jnp.int32(0), status)

    def _project(self, values: PerPatient) -> Parameters:
        return self.design.project(values) - self.loadings @ (self.offsets @ computed_once(values))

    def _information(self) -> Matrix:
        crossed = map_thin(lambda offset: self.design.project(offset * self.weights), self.offsets)
        return self.design.gram(self.weights) - small_product(self.loadings, crossed)


def logistic_equations(
    design: Design, target: PerPatient, weights: PerPatient, outside: Outside | None = None
) -> Equations:
    """``sum(weights * x * (target - expit(x' coefficients))) = 0``, for any real target."""

    def quasi_likelihood(at: Predictors, fraction: Scalar) -> Scalar:
        return fraction * at[0] - softplus(at[0])

    return Equations(PatientSum(quasi_likelihood, (design,), target, weights), outside)
