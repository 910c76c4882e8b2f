"""Q-learning: fit the outcome, then regress each stage on the best that the next can reach."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxdtr.core._arrays import Parameters, PerPatient
from jaxdtr.core._blocks import AnyEquations, Block, Solved
from jaxdtr.core._equations import LinearEquations, logistic_equations
from jaxdtr.core._estimators.stages import best_blip, stage_name, treatment_free
from jaxdtr.core._likelihood import logistic
from jaxdtr.core._outcome import OUTCOME, OutcomeModel
from jaxdtr.core._study import LINEAR, Model, Study
from jaxdtr.core._tuning import split


def blocks_of(model: Model, study: Study) -> list[Block]:
    blocks = [outcome_block(model)]
    for index in reversed(range(len(study.stages) - 1)):
        later = blocks[-1].name
        blocks.append(Block(stage_name(index), partial(_earlier_stage, model, index), (later,)))
    return blocks


def outcome_block(model: Model) -> Block:
    return Block(
        OUTCOME, lambda study, _: OutcomeModel(model, study).equations(study.total_weights)
    )


def stage_coefficients(study: Study, solved: Solved, index: int) -> Parameters:
    """The last stage's are the first of the outcome model's."""
    if stage_name(index) in solved:
        return solved[stage_name(index)]
    return solved[OUTCOME][: study.stages[index].design.width]


def _earlier_stage(model: Model, index: int, study: Study, solved: Solved) -> AnyEquations:
    target = pseudo_outcome(model, study, index + 1, stage_coefficients(study, solved, index + 1))
    regression = logistic_equations if model.fractional else LinearEquations
    return regression(study.stages[index].design, target, study.total_weights)


def pseudo_outcome(model: Model, study: Study, index: int, coefficients: Parameters) -> PerPatient:
    """The best value that stage `index` can reach, as the stage before it is to be fitted."""
    stage = study.stages[index]
    linear = treatment_free(stage, coefficients) + best_blip(stage, coefficients, study.direction)
    if not model.fractional:
        return linear
    return (model.probability if index == len(study.stages) - 1 else logistic)(linear)


def report(model: Model, study: Study, solved: Solved) -> Array:
    """Standardised parameters as the user reads them.

    In order: each stage's coefficients; the estimator's own parameters and the coefficients of
    rate formulas; then every pair of rates, fixed ones included.
    """
    stages = [
        stage.design.to_original @ stage_coefficients(study, solved, index)
        for index, stage in enumerate(study.stages)
    ]
    parts = zip(model.names, study.designs, split(study.designs, solved[OUTCOME]), strict=True)
    extras = [
        part if design is None else design.to_original @ part
        for name, design, part in parts
        if name not in (LINEAR, *model.rates_named("constant"))
    ]
    rates = OutcomeModel(model, study).mean_rates(solved[OUTCOME])
    return jnp.concatenate([*stages, *extras, *(rate[None] for rate in rates)])
