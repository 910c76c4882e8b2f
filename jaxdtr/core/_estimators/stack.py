"""The stack of blocks that makes a whole fit, and the numbers that are reported from it."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from jax import Array

from jaxdtr.core._arrays import xp
from jaxdtr.core._blocks import Block, parameters_of, solve_blocks
from jaxdtr.core._equations import Equations
from jaxdtr.core._estimators.corrected_outcomes import corrected_outcome, reference_blocks
from jaxdtr.core._estimators.nuisance import inverse_chance, staying_blocks, validation_blocks
from jaxdtr.core._estimators.stages import stage_weights
from jaxdtr.core._outcome import OutcomeModel
from jaxdtr.core._predictors import Fitted, FittedAt, Predictor, Roots, owner_of
from jaxdtr.core._study import (
    OUTCOME,
    VALIDATED_SHARE,
    VALIDATION_NAME,
    Model,
    Study,
    stage_name,
)
from jaxdtr.core._tuning.patient_sums import spans
from jaxdtr.core._types import Matrix, Parameters, PerPatient, Stacked


def blocks_of(model: Model, study: Study) -> list[Block]:
    """A fit's blocks: the dropout models, the outcome model, then the stages from last to first."""
    staying = staying_blocks(study, range(len(study.stages))) if model.weighs_dropout else []
    return [*staying, *outcome_blocks(model, study), *model.learning.blocks(model, study)]


def outcome_blocks(model: Model, study: Study) -> list[Block]:
    """The outcome model's block, preceded by the validation model's if anything needs that."""
    is_needed = model.weighs_validated or model.corrected_outcome.uses_validation
    validation = validation_blocks(study) if is_needed else []
    return [
        *validation,
        *reference_blocks(model, study),
        Block(OUTCOME, partial(_outcome_equations, model)),
    ]


def _outcome_equations(model: Model, study: Study, fitted: Fitted) -> Equations:
    return OutcomeModel(model, study).equations(outcome_weights(model, study, fitted))


def outcome_weights(model: Model, study: Study, fitted: Fitted) -> PerPatient:
    """Each patient's weight in the outcome model, which is usually that of the last stage.

    If the model has only a mean, the rates come from the 2 x 2 table of the validated patients,
    weighted by their inverse probability of validation. Those weights are scaled to a mean near 1,
    so that a patient counts for as much as one in another study's table.
    """
    weights = stage_weights(model, study, fitted, len(study.stages) - 1)
    if not model.weighs_validated or VALIDATION_NAME not in study.nuisance:
        return weights
    return weights * inverse_chance(study, fitted, VALIDATION_NAME) * study.known[VALIDATED_SHARE]


class Contributions(NamedTuple):
    """Each patient's weight at each stage, weight in the outcome model, and corrected outcome."""

    stage_weights: Stacked
    outcome_weights: PerPatient
    corrected_outcome: PerPatient


def contributions(model: Model, study: Study, parameters: Parameters) -> Contributions:
    """Each patient's weights and corrected outcome, at these parameters of the outcome model."""
    stages = range(len(study.stages))
    blocks = [*staying_blocks(study, stages), *validation_blocks(study)]
    blocks += reference_blocks(model, study)
    fitted = FittedAt(study, parameters_of(solve_blocks(blocks, study)) | {OUTCOME: parameters})
    return Contributions(
        xp.stack([stage_weights(model, study, fitted, index) for index in stages]),
        outcome_weights(model, study, fitted),
        corrected_outcome(model, study, fitted),
    )


def reported_vector(model: Model, study: Study, roots: Roots) -> Array:
    """The estimates as one vector, converted from standardised units to the user's.

    In order: each stage's coefficients; the estimator's own parameters and the coefficients of
    rate formulas; then every pair of rates, fixed ones included.
    """
    coefficients = [
        roots[name][span] if to_original is None else to_original @ roots[name][span]
        for name, span, to_original in _coefficients(model, study, roots)
    ]
    rates = OutcomeModel(model, study).mean_rates(roots[OUTCOME])
    return xp.concatenate([*coefficients, *(xp.reshape(rate, 1) for rate in rates)])


def reported_slopes(model: Model, study: Study, roots: Roots) -> dict[str, Matrix]:
    """The Jacobian of `reported_vector` by each of the solutions that it reads."""
    parts = [
        (name, Predictor(None, span, to_original).loadings(len(roots[name])))
        for name, span, to_original in _coefficients(model, study, roots)
    ]
    weights = study.weights_at(-1)
    for position in range(2 * len(model.pairs)):
        mean = OutcomeModel(model, study).rate_sum(position, weights / weights.sum())
        parts.append((OUTCOME, mean.score(roots[OUTCOME])[None]))
    return {
        name: xp.concatenate(
            [rows if of == name else xp.zeros((len(rows), len(roots[name]))) for of, rows in parts]
        )
        for name in dict(parts)
    }


def _coefficients(
    model: Model, study: Study, roots: Roots
) -> Iterator[tuple[str, slice, Matrix | None]]:
    """For each set of reported coefficients: its block, its place there and its change of units."""
    for index, stage in enumerate(study.stages):
        name = owner_of(study, roots, stage_name(index))
        yield name, slice(0, stage.design.width), stage.design.to_original
    for name, design, span in zip(model.names, study.designs, spans(study.designs), strict=True):
        if name in model.reported_names:
            yield OUTCOME, span, design and design.to_original
