"""Points on the profile likelihood of any reported quantity."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from jaxdtr.core._arrays import xp
from jaxdtr.core._estimators.stack import reported_slopes
from jaxdtr.core._fits.search import Objective, is_flat
from jaxdtr.core._outcome import OutcomeModel
from jaxdtr.core._predictors import Roots
from jaxdtr.core._solvers.newton_method import minimise
from jaxdtr.core._study import OUTCOME, Model, Study
from jaxdtr.core._tuning.patient_sums import Expansion
from jaxdtr.core._types import Matrix, Parameters, Scalar

Quantity = Callable[[Parameters], Expansion]  # a function of the outcome model's parameters


class ProfilePoint(NamedTuple):
    quantity: Array
    loss: Array
    status: Array
    parameters: Array


def reported_quantity(model: Model, study: Study, roots: Roots, position: int) -> Quantity:
    """One of the reported numbers: a coefficient of the outcome model, or a mean rate."""
    slopes, weights = reported_slopes(model, study, roots)[OUTCOME], study.weights_at(-1)
    if (rate := position - len(slopes) + 2 * len(model.pairs)) >= 0:
        return OutcomeModel(model, study).rate_sum(rate, weights / weights.sum()).expansion
    return lambda at: Expansion(slopes[position] @ at, slopes[position], 0.0)


def profile_point(
    objective: Objective, quantity: Quantity, start: Parameters, target: float, stiffness: float
) -> ProfilePoint:
    """Refit with a quadratic penalty that pulls the quantity towards `target`.

    Wherever this spring leaves the quantity, the other parameters are the best for that value, so
    the point is exactly on the profile. No reparameterisation is needed, and a rate may be 0.
    """

    def derivatives(parameters: Parameters) -> tuple[Scalar, Parameters, Matrix]:
        loss, gradient, hessian = objective.equations.derivatives(parameters)
        value, slope, curvature = quantity(parameters)
        pull = stiffness * (value - target)
        bend = stiffness * xp.outer(slope, slope) + pull * curvature
        return loss + pull * (value - target) / 2, gradient + pull * slope, hessian + bend

    solution = minimise(derivatives, start)
    point = solution.parameters
    # If coefficients diverge, the loss has still reached its limit, so the point is valid.
    status = xp.where(is_flat(objective, solution), 0, solution.status)
    return ProfilePoint(quantity(point).value, objective.equations.loss(point), status, point)
