"""The stack of blocks that makes a whole fit, and the numbers that are reported from it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdtr.core._blocks import OUTCOME, Block, Roots, parameters_of, solve_blocks
from jaxdtr.core._equations import Equations
from jaxdtr.core._estimators.corrected_outcomes import corrected_outcome
from jaxdtr.core._estimators.nuisance import inverse_chance, staying_blocks, validation_blocks
from jaxdtr.core._estimators.stages import stage_coefficients, stage_weights
from jaxdtr.core._outcome import OutcomeModel
from jaxdtr.core._study import LINEAR, VALIDATED_SHARE, VALIDATION_NAME, Model, Study
from jaxdtr.core._tuning.patient_sums import split
from jaxdtr.core._types import Parameters, PerPatient, Stacked


def blocks_of(model: Model, study: Study) -> list[Block]:
    """A fit's blocks: the dropout models, the outcome model, then the stages from last to first."""
    staying = staying_blocks(study, range(len(study.stages))) if model.weighs_dropout else []
    return [*staying, *outcome_blocks(model, study), *model.learning.blocks(model, study)]


def outcome_blocks(model: Model, study: Study) -> list[Block]:
    """The outcome model's block, preceded by the validation model's if anything needs that."""

    def build(study: Study, roots: Roots) -> Equations:
        return OutcomeModel(model, study).equations(outcome_weights(model, study, roots))

    is_needed = model.weighs_validated or model.corrected_outcome.uses_validation
    return [*(validation_blocks(study) if is_needed else ()), Block(OUTCOME, build)]


def outcome_weights(model: Model, study: Study, roots: Roots) -> PerPatient:
    """Each patient's weight in the outcome model, which is usually that of the last stage.

    If the model has only a mean, the rates come from the 2 x 2 table of the validated patients,
    weighted by their inverse probability of validation. Those weights are scaled to a mean near 1,
    so that a patient counts for as much as one in another study's table.
    """
    weights = stage_weights(model, study, roots, len(study.stages) - 1)
    if not model.weighs_validated or VALIDATION_NAME not in study.nuisance:
        return weights
    return weights * inverse_chance(study, roots, VALIDATION_NAME) * study.known[VALIDATED_SHARE]


class Contributions(NamedTuple):
    """Each patient's weight at each stage, weight in the outcome model, and corrected outcome."""

    stage_weights: Stacked
    outcome_weights: PerPatient
    corrected_outcome: PerPatient


def contributions(model: Model, study: Study, parameters: Parameters) -> Contributions:
    """Each patient's weights and corrected outcome, at these parameters of the outcome model."""
    stages = range(len(study.stages))
    blocks = [*staying_blocks(study, stages), *validation_blocks(study)]
    roots = parameters_of(solve_blocks(blocks, study)) | {OUTCOME: parameters}
    return Contributions(
        jnp.stack([stage_weights(model, study, roots, index) for index in stages]),
        outcome_weights(model, study, roots),
        corrected_outcome(model, study, roots),
    )


def reported_vector(model: Model, study: Study, roots: Roots) -> Array:
    """The estimates as one vector, converted from standardised units to the user's.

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
