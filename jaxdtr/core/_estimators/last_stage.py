"""The model of the recorded outcomes, and the design-based last stage that may stand on it."""

from dataclasses import dataclass
from functools import partial

from jaxdtr.core._arrays import Matrix, Parameters, PerPatient, Scalar
from jaxdtr.core._blocks import Block, Roots
from jaxdtr.core._equations import Equations, logistic_equations
from jaxdtr.core._estimators.corrected_outcomes import (
    corrected_outcome,
    stand_in_needs,
    validation_blocks,
)
from jaxdtr.core._estimators.nuisance import inverse_chance
from jaxdtr.core._estimators.stages import stage_name, stage_weights, staying_names
from jaxdtr.core._outcome import OUTCOME, OutcomeModel
from jaxdtr.core._status import Status
from jaxdtr.core._study import VALIDATED_SHARE, VALIDATION_NAME, Model, Prior, Study


def last_stage_blocks(model: Model, study: Study) -> list[Block]:
    """In Q-learning, the last of them holds that stage's coefficients."""
    last = len(study.stages) - 1
    is_weighted, staying = _weighs_validated(model, study), staying_names(model, study, last)
    blocks = (
        validation_blocks(study) if is_weighted or model.corrected_outcome == "augmented" else []
    )
    needs = (*staying, *(block.name for block in blocks if is_weighted))
    blocks.append(Block(OUTCOME, partial(_outcome, model), needs))
    if model.design_based and not model.g_estimation:
        needs = (*staying, *stand_in_needs(model, study))
        blocks.append(
            Block(stage_name(last), partial(_design_based, model), needs, Status.SEPARATION)
        )
    return blocks


def outcome_weights(model: Model, study: Study, roots: Roots) -> PerPatient:
    """With only a mean for the outcome, the validated give the weighted 2 x 2 table's rates.

    Their weights keep a mean near 1, so that they count for as much as another study's table does.
    """
    weights = stage_weights(model, study, roots, len(study.stages) - 1)
    if not _weighs_validated(model, study):
        return weights
    return weights * inverse_chance(study, roots, VALIDATION_NAME) * study.known[VALIDATED_SHARE]


def _weighs_validated(model: Model, study: Study) -> bool:
    return model.weighs_validated and VALIDATION_NAME in study.nuisance


def _outcome(model: Model, study: Study, roots: Roots) -> Equations:
    return OutcomeModel(model, study).equations(outcome_weights(model, study, roots))


def _design_based(model: Model, study: Study, roots: Roots) -> Equations:
    design, weights = (
        study.stages[-1].design,
        stage_weights(model, study, roots, len(study.stages) - 1),
    )
    prior = None if study.prior is None else _CoefficientPrior(study.prior, design.width)
    return logistic_equations(design, corrected_outcome(model, study, roots), weights, prior)


@dataclass(frozen=True)
class _CoefficientPrior:
    """The part of the outcome model's prior that is about the last stage's coefficients."""

    prior: Prior
    width: int

    def total(self, parameters: Parameters) -> Scalar:
        return parameters @ (self.prior.pull[: self.width] - self.meat(parameters) @ parameters / 2)

    def meat(self, parameters: Parameters) -> Matrix:
        return self.prior.precision[: self.width, : self.width]
