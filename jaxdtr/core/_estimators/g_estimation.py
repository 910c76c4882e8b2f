"""G-estimation of blips on the risk-difference scale.

It is consistent if either the propensity model or the treatment-free model is right.
"""

from functools import partial

import jax.numpy as jnp

from jaxdtr.core._blocks import Block, Roots
from jaxdtr.core._equations import InstrumentedEquations
from jaxdtr.core._estimators.corrected_outcomes import corrected_outcome
from jaxdtr.core._estimators.nuisance import chances_by_part, nuisance_blocks
from jaxdtr.core._estimators.stack import blocks_of
from jaxdtr.core._estimators.stages import (
    Choices,
    arm_blips,
    best_blip,
    or_settled,
    stage_factor,
    stage_name,
    stage_weights,
    treatment_free,
)
from jaxdtr.core._study import Learning, Model, Study, propensity_name
from jaxdtr.core._types import PerPatient, Stacked


def _blocks(model: Model, study: Study) -> list[Block]:
    """Each stage's propensity and then its linear system, last stage first.

    Patients who could have only one arm say nothing of the blip, and do no harm.
    """
    blocks = []
    for index in reversed(range(len(study.stages))):
        blocks += nuisance_blocks(study, propensity_name(index), may_diverge=True)
        blocks.append(Block(stage_name(index), partial(_stage, model, index)))
    return blocks


def _stage(model: Model, index: int, study: Study, roots: Roots) -> InstrumentedEquations:
    design, offsets = study.stages[index].design, _expected_blip_columns(study, roots, index)
    target, weights = _target(model, study, roots, index), stage_weights(model, study, roots, index)
    loadings = design.to_original[-len(offsets) :].T
    return InstrumentedEquations(design, target, weights, offsets=offsets, loadings=loadings)


def _expected_blip_columns(study: Study, roots: Roots, index: int) -> Stacked:
    """The design's blip columns, averaged over the arms that each patient might have had."""
    chances = chances_by_part(study, roots, propensity_name(index))
    groups = zip(study.stages[index].blips, chances, strict=True)
    return jnp.concatenate(
        [(arm - arms[0])[None, :] * blip.tailoring for blip, arms in groups for arm in arms[1:]]
    )


def _target(model: Model, study: Study, roots: Roots, index: int) -> PerPatient:
    """The response at a stage: the corrected outcome plus each later stage's estimated regret."""
    target = corrected_outcome(model, study, roots)
    for later in reversed(range(index + 1, len(study.stages))):
        stage, coefficients = study.stages[later], roots[stage_name(later)]
        best = best_blip(stage, coefficients, study.direction)
        target = or_settled(stage, _without_blip(model, study, roots, later, target) + best)
    return target


def _without_blip(
    model: Model, study: Study, roots: Roots, index: int, target: PerPatient
) -> PerPatient:
    """`target` with this stage's blip removed: the treatment-free fit plus the weighted residual.

    A patient who was lost at this stage has only the fit, and the residuals of similar patients who
    stayed are weighted up to make up for them.
    """
    stage, coefficients = study.stages[index], roots[stage_name(index)]
    residual = target - stage.design.predict(coefficients)
    return treatment_free(stage, coefficients) + stage_factor(model, study, roots, index) * residual


def _risk_blocks(model: Model, study: Study, chosen: Choices) -> list[Block]:
    """The fit's usual blocks, which are on the risk scale and already follow the fitted rule."""
    return blocks_of(model, study)


def _arm_risks(model: Model, study: Study, roots: Roots, index: int) -> Stacked:
    """A row for each arm, whose mean is the risk under that arm. No entry is itself a risk."""
    untreated = _without_blip(model, study, roots, index, _target(model, study, roots, index))
    return untreated[None, :] + arm_blips(study.stages[index], roots[stage_name(index)])


G_EQUATIONS = Learning(_blocks, _risk_blocks, _arm_risks, models_outcome=False, carries_lost=True)
