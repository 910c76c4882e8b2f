"""What one stage's coefficients say about each patient, and how much each patient counts there."""

import math
from collections.abc import Iterable, Sequence
from functools import reduce

import jax.numpy as jnp
import numpy as np

from jaxdtr.core._arrays import Parameters, PerPatient, Scalar, Stacked
from jaxdtr.core._blocks import Block, Roots
from jaxdtr.core._estimators.nuisance import inverse_chance, nuisance_blocks
from jaxdtr.core._outcome import OUTCOME
from jaxdtr.core._study import Model, StageData, Study, staying_name
from jaxdtr.core._tuning.design import combine


def stage_name(index: int) -> str:
    """The name of a stage's own block."""
    return f"stage{index + 1}"


def blip_parts(stage: StageData, coefficients: Parameters) -> list[list[PerPatient]]:
    """For each group and each of its arms but the first: the linear predictor minus their mean."""
    sizes = [len(blip.contrasts) * len(blip.tailoring) for blip in stage.blips]
    original = stage.design.to_original[-sum(sizes) :] @ coefficients
    return [
        [combine(row, blip.tailoring) for row in own.reshape(len(blip.contrasts), -1)]
        for blip, own in zip(stage.blips, jnp.split(original, np.cumsum(sizes)[:-1]), strict=True)
    ]


def blip_under(
    stage: StageData, coefficients: Parameters, contrasts: Sequence[Stacked]
) -> PerPatient:
    """The blip of the arms that have these contrasts, one set for each group."""
    pairs = zip(blip_parts(stage, coefficients), contrasts, strict=True)
    return reduce(jnp.add, [b * c for own, codes in pairs for b, c in zip(own, codes, strict=True)])


def _given_blip(stage: StageData, coefficients: Parameters) -> PerPatient:
    return blip_under(stage, coefficients, [blip.contrasts for blip in stage.blips])


def treatment_free(stage: StageData, coefficients: Parameters) -> PerPatient:
    return stage.design.predict(coefficients) - _given_blip(stage, coefficients)


def best_blip(stage: StageData, coefficients: Parameters, direction: Scalar) -> PerPatient:
    """Over the patient's own arms. A group's blips are 0 outside it, so the groups' bests add."""
    bests = [
        reduce(jnp.maximum, [direction * blip for blip in (-reduce(jnp.add, own), *own)])
        for own in blip_parts(stage, coefficients)
    ]
    return direction * reduce(jnp.add, bests)


def or_settled(stage: StageData, chance: PerPatient) -> PerPatient:
    """A chance of the outcome, which is 0 or 1 for those whose outcome is settled."""
    return chance if stage.settled is None else jnp.where(stage.settled >= 0, stage.settled, chance)


def stage_coefficients(study: Study, roots: Roots, index: int) -> Parameters:
    """With no block of its own, the last stage's are the first of the outcome model's."""
    if stage_name(index) in roots:
        return roots[stage_name(index)]
    return roots[OUTCOME][: study.stages[index].design.width]


def staying_blocks(study: Study, stages: Iterable[int]) -> list[Block]:
    """Some patients may stay for certain, so their coefficients may be infinite."""
    return [b for j in stages for b in nuisance_blocks(study, staying_name(j), may_diverge=True)]


def _weighed_stages(model: Model, index: int) -> range:
    """Those whose chances of staying are in a stage's weights.

    G-estimation passes something back from everyone who reached a stage, so it needs only that one.
    """
    return range(index * model.g_estimation, index + 1) if model.weighs_dropout else range(0)


def staying_names(model: Model, study: Study, index: int) -> tuple[str, ...]:
    return tuple(block.name for block in staying_blocks(study, _weighed_stages(model, index)))


def stage_factor(model: Model, study: Study, roots: Roots, index: int) -> PerPatient | float:
    """How many patients each stands for in a stage's equations: 0 for those who are not in them."""
    fitted = study.stages[index].fitted
    inverses = [
        inverse_chance(study, roots, staying_name(j)) for j in _weighed_stages(model, index)
    ]
    return math.prod(inverses, start=1.0 if fitted is None else fitted)


def stage_weights(model: Model, study: Study, roots: Roots, index: int) -> PerPatient:
    return study.total_weights * stage_factor(model, study, roots, index)
