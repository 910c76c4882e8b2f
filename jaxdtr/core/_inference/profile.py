"""Points on the profile likelihood of any reported quantity."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdtr.core._estimators.stack import reported_vector
from jaxdtr.core._fits.search import Objective, is_flat
from jaxdtr.core._outcome import OutcomeModel
from jaxdtr.core._solvers.newton_method import minimise
from jaxdtr.core._study import OUTCOME, Model, Study, stage_name


class ProfilePoint(NamedTuple):
    quantity: Array
    loss: Array
    status: Array
    parameters: Array


def profile_point(
    model: Model, study: Study, start: Array, position: Array, target: Array, stiffness: Array
) -> ProfilePoint:
    """Refit with a quadratic penalty that pulls one reported quantity towards `target`.

    Wherever this spring leaves the quantity, the other parameters are the best for that value, so
    the point is exactly on the profile. No reparameterisation is needed, and a rate may be 0.
    """
    equations = OutcomeModel(model, study).equations(study.weights_at(-1))
    others = study.stages if model.is_auxiliary else study.stages[:-1]
    blank = {stage_name(j): jnp.zeros(stage.design.width) for j, stage in enumerate(others)}

    def quantity(parameters: Array) -> Array:
        return reported_vector(model, study, blank | {OUTCOME: parameters})[position]

    def spring(parameters: Array) -> Array:
        return stiffness * (quantity(parameters) - target) ** 2 / 2

    def derivatives(parameters: Array) -> tuple[Array, Array, Array]:
        value, gradient, hessian = equations.derivatives(parameters)
        energy, pull = jax.value_and_grad(spring)(parameters)
        return value + energy, gradient + pull, hessian + jax.hessian(spring)(parameters)

    solution = minimise(derivatives, start)
    point = solution.parameters
    # If coefficients diverge, the loss has still reached its limit, so the point is valid.
    status = jnp.where(is_flat(Objective(model, study, equations), solution), 0, solution.status)
    return ProfilePoint(quantity(point), equations.loss(point), status, point)
