"""Q-learning: fit the outcome, then regress each stage on the best that the next can reach."""

from functools import partial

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
from jaxdtr.core._equations import Equations, LinearEquations, logistic_equations
from jaxdtr.core._estimators.stages import (
    best_blip,
    or_settled,
    stage_name,
    stage_weights,
    staying_blocks,
    staying_names,
    treatment_free,
)
from jaxdtr.core._likelihood import logistic
from jaxdtr.core._outcome import OUTCOME, OutcomeModel
from jaxdtr.core._study import LINEAR, Model, Study
from jaxdtr.core._tuning import split


def blocks_of(model: Model, study: Study) -> list[Block]:
    stages = len(study.stages)
    blocks = staying_blocks(model, study, stages - 1)
    blocks.append(outcome_block(model, study))
    for index in reversed(range(stages - 1)):
        needs = (blocks[-1].name, *staying_names(model, study, index))
        blocks.append(Block(stage_name(index), partial(_earlier_stage, model, index), needs))
    return blocks


def outcome_block(model: Model, study: Study) -> Block:
    last = len(study.stages) - 1

    def build(part: Study, roots: Roots) -> Equations:
        return OutcomeModel(model, part).equations(stage_weights(model, part, roots, last))

    return Block(OUTCOME, build, staying_names(model, study, last))


def weights_by_stage(model: Model, study: Study) -> Stacked:
    """Each stage's weights, with those for dropout in them."""
    blocks = staying_blocks(model, study, len(study.stages) - 1)
    roots = parameters_of(solve_blocks(blocks, study, solve_concave))
    return jnp.stack([stage_weights(model, study, roots, j) for j in range(len(study.stages))])


def stage_coefficients(study: Study, roots: Roots, index: int) -> Parameters:
    """The last stage's are the first of the outcome model's."""
    if index < len(study.stages) - 1:
        return roots[stage_name(index)]
    return roots[OUTCOME][: study.stages[index].design.width]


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
