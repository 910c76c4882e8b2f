"""Points on the profile likelihood of any reported quantity."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdtr.core._estimate import report
from jaxdtr.core._model import Model, Study
from jaxdtr.core._newton import minimise
from jaxdtr.core._objective import Objective
from jaxdtr.core._search import is_flat


class ProfilePoint(NamedTuple):
    quantity: Array
    loss: Array
    status: Array


def profile_point(
    model: Model, study: Study, start: Array, position: Array, target: Array, stiffness: Array
) -> ProfilePoint:
    """Pull one reported quantity towards `target` with a spring, and refit.

    Wherever the spring leaves the quantity, the other parameters are the best for that value, so
    the point is exactly on the profile. No reparameterisation is needed, and a rate may be 0.
    """
    objective = Objective(model, study)
    earlier = jnp.zeros(sum(stage.design.width for stage in study.stages[:-1]))

    def quantity(parameters: Array) -> Array:
        return report(objective, jnp.concatenate([earlier, parameters]))[position]

    def spring(parameters: Array) -> Array:
        return stiffness * (quantity(parameters) - target) ** 2 / 2

    def derivatives(parameters: Array) -> tuple[Array, Array, Array]:
        value, gradient, hessian = objective.derivatives(parameters)
        energy, pull = jax.value_and_grad(spring)(parameters)
        return value + energy, gradient + pull, hessian + jax.hessian(spring)(parameters)

    solution = minimise(derivatives, start)
    point = solution.parameters
    # Coefficients that run off to infinity have reached the profile's value all the same.
    status = jnp.where(is_flat(objective, solution), 0, solution.status)
    return ProfilePoint(quantity(point), objective.loss(point), status)
