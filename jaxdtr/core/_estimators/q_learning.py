"""Q-learning: each stage is regressed on the best that the next one can reach."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxdtr.core._blocks import AnyEquations, Block, Roots
from jaxdtr.core._equations import Equations, LinearEquations, logistic_equations
from jaxdtr.core._estimators.nuisance import nuisance_blocks, staying_blocks
from jaxdtr.core._estimators.stack import outcome_blocks
from jaxdtr.core._estimators.stages import (
    Choice,
    Choices,
    arm_blips,
    best_blip,
    or_settled,
    predictor_under,
    stage_coefficients,
    stage_name,
    stage_weights,
    treatment_free,
)
from jaxdtr.core._likelihood import logistic
from jaxdtr.core._study import Learning, Model, Study, propensity_name
from jaxdtr.core._types import PerPatient, Stacked, Status


def _blocks(model: Model, study: Study) -> list[Block]:
    def build(index: int, study: Study, roots: Roots) -> AnyEquations:
        regression = logistic_equations if model.fractional else LinearEquations
        target = _pseudo_outcome(model, study, roots, index + 1)
        weights = stage_weights(model, study, roots, index)
        return regression(study.stages[index].design, target, weights)

    return _backwards(model, study, build)


def _backwards(model: Model, study: Study, build: Callable[..., AnyEquations]) -> list[Block]:
    """The stages' blocks, last first. The last stage has none if the outcome model fits it."""
    *earlier, last = range(len(study.stages))
    blocks = [Block(stage_name(index), partial(build, index)) for index in reversed(earlier)]
    if model.last_stage is None:
        return blocks
    return [Block(stage_name(last), partial(model.last_stage, model), Status.SEPARATION), *blocks]


def _pseudo_outcome(model: Model, study: Study, roots: Roots, index: int) -> PerPatient:
    """The response for the stage before `index`: this stage's prediction under its best arm."""
    stage, coefficients = study.stages[index], stage_coefficients(study, roots, index)
    linear = treatment_free(stage, coefficients) + best_blip(stage, coefficients, study.direction)
    return or_settled(stage, _link(model, study, index)(linear)) if model.fractional else linear


def _link(model: Model, study: Study, index: int) -> Callable[[Array], Array]:
    return model.probability if index == len(study.stages) - 1 else logistic


def value_blocks(model: Model, study: Study, chosen: Choices) -> list[Block]:
    """Every nuisance model, the outcome, and each stage's chance of success under a regime."""

    def build(index: int, study: Study, roots: Roots) -> Equations:
        target, _ = chances_of_success(model, study, roots, index + 1, chosen[index + 1])
        weights = stage_weights(model, study, roots, index)
        return logistic_equations(study.stages[index].design, target, weights)

    stages = range(len(chosen))
    return [
        *staying_blocks(study, stages),
        *(b for j in stages for b in nuisance_blocks(study, propensity_name(j), may_diverge=False)),
        *outcome_blocks(model, study),
        *_backwards(model, study, build),
    ]


def chances_of_success(
    model: Model, study: Study, roots: Roots, index: int, choice: Choice
) -> tuple[PerPatient, PerPatient]:
    """The probability of the outcome under the arm that the regime chooses, and the arm given.

    Both assume that the regime is followed at the later stages.
    """
    stage, coefficients = study.stages[index], stage_coefficients(study, roots, index)
    link = _link(model, study, index)
    under_regime = or_settled(stage, link(predictor_under(stage, coefficients, choice)))
    return under_regime, link(stage.design.predict(coefficients))


def _arm_risks(model: Model, study: Study, roots: Roots, index: int) -> Stacked:
    stage, coefficients = study.stages[index], stage_coefficients(study, roots, index)
    link, base = _link(model, study, index), treatment_free(stage, coefficients)
    return jnp.stack([link(base + blip) for blip in arm_blips(stage, coefficients)])


Q_FUNCTIONS = Learning(_blocks, value_blocks, _arm_risks)
