"""What one stage's coefficients say about each patient, and how much each patient counts there."""

import math
from collections.abc import Sequence
from functools import reduce
from operator import add
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxdtr.core._blocks import OUTCOME, Roots
from jaxdtr.core._estimators.nuisance import inverse_chance
from jaxdtr.core._study import Model, StageData, Study, staying_name
from jaxdtr.core._tuning.design import combine
from jaxdtr.core._types import Parameters, PerPatient, Scalar, Stacked


class Choice(NamedTuple):
    """What a regime does at one stage.

    `contrasts` codes the arm that it chooses for each patient, with an entry for each group.
    `agrees` is 1 for those who were given that arm, and for those who had no choice.
    """

    contrasts: tuple[Stacked, ...]
    agrees: PerPatient


Choices = tuple[Choice, ...]


def stage_name(index: int) -> str:
    return f"stage{index + 1}"


def blip_parts(stage: StageData, coefficients: Parameters) -> list[list[PerPatient]]:
    """Each group's blips, for every arm but the first, whose blip is minus their sum.

    An arm's blip is its linear predictor minus the mean over the group's arms.
    """
    sizes = [len(blip.contrasts) * len(blip.tailoring) for blip in stage.blips]
    original, parts = stage.design.to_original[-sum(sizes) :] @ coefficients, []
    for blip, size in zip(stage.blips, sizes, strict=True):
        by_arm, original = original[:size].reshape(len(blip.contrasts), -1), original[size:]
        parts.append([combine(row, blip.tailoring) for row in by_arm])
    return parts


def _blip_under(
    stage: StageData, coefficients: Parameters, contrasts: Sequence[Stacked]
) -> PerPatient:
    groups = zip(blip_parts(stage, coefficients), contrasts, strict=True)
    terms = [b * c for blips, codes in groups for b, c in zip(blips, codes, strict=True)]
    return reduce(add, terms)


def treatment_free(stage: StageData, coefficients: Parameters) -> PerPatient:
    given = [blip.contrasts for blip in stage.blips]
    return stage.design.predict(coefficients) - _blip_under(stage, coefficients, given)


def predictor_under(stage: StageData, coefficients: Parameters, choice: Choice) -> PerPatient:
    """The linear predictor had each patient been given the chosen arm. It works on NumPy too."""
    return treatment_free(stage, coefficients) + _blip_under(stage, coefficients, choice.contrasts)


def arm_blips(stage: StageData, coefficients: Parameters) -> Stacked:
    """Row k is the blip of the k-th arm of each patient's own group."""
    groups = [[-reduce(add, blips), *blips] for blips in blip_parts(stage, coefficients)]
    arms = range(max(map(len, groups)))
    return jnp.stack([reduce(add, [each[k] for each in groups if k < len(each)]) for k in arms])


def or_settled(stage: StageData, chance: Any, xp: ModuleType = jnp) -> Any:
    """`chance`, replaced by the outcome itself for those whose outcome is already certain."""
    return chance if stage.settled is None else xp.where(stage.settled >= 0, stage.settled, chance)


def best_blip(stage: StageData, coefficients: Parameters, direction: Scalar) -> PerPatient:
    """The blip of each patient's best arm. Blips are 0 outside their group, so the groups add."""
    bests = [
        reduce(jnp.maximum, [direction * blip for blip in (-reduce(jnp.add, blips), *blips)])
        for blips in blip_parts(stage, coefficients)
    ]
    return direction * reduce(jnp.add, bests)


def stage_coefficients(study: Study, roots: Roots, index: int) -> Parameters:
    """A stage's coefficients. A last stage with no block has the first of the outcome model's."""
    if stage_name(index) in roots or index < len(study.stages) - 1:
        return roots[stage_name(index)]
    return roots[OUTCOME][: study.stages[index].design.width]


def stage_factor(model: Model, study: Study, roots: Roots, index: int) -> PerPatient | float:
    """Each patient's dropout weight in a stage's equations; 0 for those who are not in them."""
    fitted = study.stages[index].fitted
    first = index if model.learning.carries_lost else 0
    passed = range(first, index + 1) if model.weighs_dropout else ()
    inverses = [inverse_chance(study, roots, staying_name(j)) for j in passed]
    return math.prod(inverses, start=1.0 if fitted is None else fitted)


def stage_weights(model: Model, study: Study, roots: Roots, index: int) -> PerPatient:
    return study.total_weights * stage_factor(model, study, roots, index)
