"""A whole estimator. In Q-learning each stage is regressed on the best that the next can reach."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdtr.core._arrays import Parameters, PerPatient, Stacked
from jaxdtr.core._blocks import (
    AnyEquations,
    Block,
    Roots,
    parameters_of,
    solve_blocks,
    solve_concave,
)
from jaxdtr.core._equations import LinearEquations, logistic_equations
from jaxdtr.core._estimators.corrected_outcomes import corrected_outcome, validation_blocks
from jaxdtr.core._estimators.g_estimation import g_blocks
from jaxdtr.core._estimators.last_stage import last_stage_blocks, outcome_weights
from jaxdtr.core._estimators.stages import (
    best_blip,
    or_settled,
    stage_coefficients,
    stage_name,
    stage_weights,
    staying_blocks,
    staying_names,
    treatment_free,
)
from jaxdtr.core._likelihood import logistic
from jaxdtr.core._outcome import OUTCOME, OutcomeModel
from jaxdtr.core._study import LINEAR, Model, Study
from jaxdtr.core._tuning.patient_sums import split


def blocks_of(model: Model, study: Study) -> list[Block]:
    stages = range(len(study.stages))
    blocks = staying_blocks(study, stages) if model.weighs_dropout else []
    blocks += last_stage_blocks(model, study)
    if model.g_estimation:
        return blocks + g_blocks(model, study)
    for index in reversed(stages[:-1]):
        needs = (blocks[-1].name, *staying_names(model, study, index))
        blocks.append(Block(stage_name(index), partial(_earlier_stage, model, index), needs))
    return blocks


class Contributions(NamedTuple):
    """Each patient's weight at each stage and in the outcome model, and stand-in outcome."""

    stage_weights: Stacked
    outcome_weights: PerPatient
    corrected_outcome: PerPatient


def contributions(model: Model, study: Study, parameters: Parameters) -> Contributions:
    """At these parameters of the outcome model."""
    stages = range(len(study.stages))
    blocks = [*staying_blocks(study, stages), *validation_blocks(study)]
    roots = parameters_of(solve_blocks(blocks, study, solve_concave)) | {OUTCOME: parameters}
    return Contributions(
        jnp.stack([stage_weights(model, study, roots, index) for index in stages]),
        outcome_weights(model, study, roots),
        corrected_outcome(model, study, roots),
    )


def _earlier_stage(model: Model, index: int, study: Study, roots: Roots) -> AnyEquations:
    target = pseudo_outcome(model, study, index + 1, stage_coefficients(study, roots, index + 1))
    regression = logistic_equations if model.fractional else LinearEquations
    return regression(study.stages[index].design, target, stage_weights(model, study, roots, index))


def pseudo_outcome(model: Model, study: Study, index: int, coefficients: Parameters) -> PerPatient:
    """The best value that stage `index` can reach, as the stage before it is to be fitted."""
    stage = study.stages[index]
    linear = treatment_free(stage, coefficients) + best_blip(stage, coefficients, study.direction)
    if not model.fractional:
        return linear
    link = model.probability if index == len(study.stages) - 1 else logistic
    return or_settled(stage, link(linear))


def reported_vector(model: Model, study: Study, roots: Roots) -> Array:
    """Standardised parameters as the user reads them.

    In order: each stage's coefficients; the estimator's own parameters and the coefficients of
    rate formulas; then every pair of rates, fixed ones included.
    """
    stages = [
        stage.design.to_original @ stage_coefficients(study, roots, index)
        for index, stage in enumerate(study.stages)
    ]
    parts = zip(model.names, study.designs, split(study.designs, roots[OUTCOME]), strict=True)
    extras = [
        part if design is None else design.to_original @ part
        for name, design, part in parts
        if name not in (LINEAR, *model.rates_named("constant"))
    ]
    rates = OutcomeModel(model, study).mean_rates(roots[OUTCOME])
    return jnp.concatenate([*stages, *extras, *(rate[None] for rate in rates)])
