"""Backward recursion: each earlier stage regresses on the best that the next can reach."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdtr.core._design import Design, combine, is_singular
from jaxdtr.core._equations import Equations, Predictors
from jaxdtr.core._linalg import factorise
from jaxdtr.core._model import Model, StageData, Study
from jaxdtr.core._newton import FLAT_VARIANCE, minimise
from jaxdtr.core._status import Status


class Regression(NamedTuple):
    coefficients: Array
    inverse_information: Array
    status: Array


def arm_blips(stage: StageData, coefficients: Array) -> list[Array]:
    """Each arm's linear predictor minus the mean over arms; the reference arm comes first."""
    contrasts, terms = len(stage.contrasts), len(stage.tailoring)
    original = stage.design.to_original[-contrasts * terms :] @ coefficients
    blips = [combine(row, stage.tailoring) for row in original.reshape(contrasts, terms)]
    return [-sum(blips[1:], blips[0]), *blips]


def treatment_free(stage: StageData, coefficients: Array) -> Array:
    blips = arm_blips(stage, coefficients)[1:]
    given = sum(blip * contrast for blip, contrast in zip(blips, stage.contrasts, strict=True))
    return stage.design.predict(coefficients) - given


def pseudo_outcome(model: Model, study: Study, index: int, coefficients: Array) -> Array:
    """The best value that stage `index` can reach, as the stage before it is to be fitted."""
    stage, sign = study.stages[index], study.direction
    best, *others = (sign * blip for blip in arm_blips(stage, coefficients))
    for blip in others:
        best = jnp.maximum(best, blip)
    linear = treatment_free(stage, coefficients) + sign * best
    if not model.fractional:
        return linear
    return (model.probability if index == len(study.stages) - 1 else jax.nn.sigmoid)(linear)


def earlier_stages(model: Model, study: Study, last: Array) -> list[Regression]:
    """Fit every stage but the last, given its coefficients. The first stage comes first."""
    regress = fractional_logistic if model.fractional else least_squares
    fits: list[Regression] = []
    for index in range(len(study.stages) - 1, 0, -1):
        target = pseudo_outcome(model, study, index, fits[0].coefficients if fits else last)
        fits.insert(0, regress(study.stages[index - 1].design, target, study.total_weights))
    return fits


def fitted_mean(model: Model, design: Design, coefficients: Array) -> Array:
    """An earlier stage's fit, on the scale of its pseudo-outcome."""
    linear = design.predict(coefficients)
    return jax.nn.sigmoid(linear) if model.fractional else linear


def least_squares(design: Design, target: Array, weights: Array) -> Regression:
    gram = factorise(design.gram(weights))
    status = jnp.where(is_singular(gram, weights), int(Status.COLLINEAR), int(Status.CONVERGED))
    return Regression(gram.solve(design.project(weights * target)), gram.inverse(), status)


def fractional_equations(design: Design, target: Array, weights: Array) -> Equations:
    def quasi_likelihood(at: Predictors, fraction: Array) -> Array:
        return fraction * at[0] - jax.nn.softplus(at[0])

    return Equations(quasi_likelihood, (design,), target, weights)


def fractional_logistic(design: Design, target: Array, weights: Array) -> Regression:
    return maximise(fractional_equations(design, target, weights), design.width)


def maximise(equations: Equations, size: int) -> Regression:
    """Fit a concave likelihood from 0. It is flat only if collinear or separated."""

    def derivatives(coefficients: Array) -> tuple[Array, Array, Array]:
        score, jacobian = equations.score_and_jacobian(coefficients)
        return -equations.total(coefficients), -score, -jacobian

    solution = minimise(derivatives, jnp.zeros(size))
    flat = jnp.diagonal(solution.inverse_hessian).max() > FLAT_VARIANCE
    status = jnp.where(flat, int(Status.NOT_IDENTIFIED), solution.status)
    return Regression(solution.parameters, solution.inverse_hessian, status)
