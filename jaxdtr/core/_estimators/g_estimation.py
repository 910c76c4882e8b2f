"""G-estimation of blips on the risk-difference scale.

It is consistent if either the propensity model or the treatment-free model is right.
"""

from functools import partial

from jaxdtr.core._blocks import Block
from jaxdtr.core._equations import InstrumentedEquations
from jaxdtr.core._estimators.corrected_outcomes import corrected_outcome
from jaxdtr.core._estimators.nuisance import chances_by_part, nuisance_blocks
from jaxdtr.core._estimators.stack import blocks_of
from jaxdtr.core._estimators.stages import (
    arm_blips,
    best_blip,
    or_settled,
    stage_factor,
    stage_weights,
    treatment_free,
)
from jaxdtr.core._predictors import Fitted, stage_predictors
from jaxdtr.core._study import Learning, Model, Study, propensity_name, stage_name
from jaxdtr.core._types import PerPatient, Stacked


def _blocks(model: Model, study: Study) -> list[Block]:
    """Each stage's propensity and then its linear system, last stage first.

    Patients who could have only one arm say nothing of the blip, and do no harm.
    """
    blocks = []
    for index in reversed(range(len(study.stages))):
        blocks += nuisance_blocks(study, propensity_name(index))
        blocks.append(Block(stage_name(index), partial(_stage, model, index)))
    return blocks


def _stage(model: Model, index: int, study: Study, fitted: Fitted) -> InstrumentedEquations:
    stage, chances = study.stages[index], chances_by_part(study, fitted, propensity_name(index))
    return InstrumentedEquations(
        stage.design,
        _target(model, study, fitted, index),
        stage_weights(model, study, fitted, index),
        blips=[blip for group in stage_predictors(stage).blips for blip in group],
        # Each contrast's mean over the arms that the patient might have had.
        expected=[arm - arms[0] for arms in chances for arm in arms[1:]],
    )


def _target(model: Model, study: Study, fitted: Fitted, index: int) -> PerPatient:
    """The response at a stage: the corrected outcome plus each later stage's estimated regret."""
    target = corrected_outcome(model, study, fitted)
    for later in reversed(range(index + 1, len(study.stages))):
        stage, best = study.stages[later], best_blip(fitted[stage_name(later)], study.direction)
        target = or_settled(stage, _without_blip(model, study, fitted, later, target) + best)
    return target


def _without_blip(
    model: Model, study: Study, fitted: Fitted, index: int, target: PerPatient
) -> PerPatient:
    """`target` with this stage's blip removed: the treatment-free fit plus the weighted residual.

    A patient who was lost at this stage has only the fit, and the residuals of similar patients who
    stayed are weighted up to make up for them.
    """
    stage, fit = study.stages[index], fitted[stage_name(index)]
    weighted = stage_factor(model, study, fitted, index) * (target - fit.given)
    return treatment_free(stage, fit) + weighted


def _arm_risks(model: Model, study: Study, fitted: Fitted, index: int) -> Stacked:
    """A row for each arm, whose mean is the risk under that arm. No entry is itself a risk."""
    untreated = _without_blip(model, study, fitted, index, _target(model, study, fitted, index))
    return untreated[None, :] + arm_blips(fitted[stage_name(index)])


# The fit's usual blocks give the risks too: they are on that scale, and follow the fitted rule.
G_EQUATIONS = Learning(_blocks, blocks_of, _arm_risks, models_outcome=False, carries_lost=True)
