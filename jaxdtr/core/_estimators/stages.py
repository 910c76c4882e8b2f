"""What one stage's coefficients say about each patient, and how much each patient counts there."""

import math
from collections.abc import Sequence
from functools import reduce
from operator import add
from types import ModuleType
from typing import Any

from jaxdtr.core._arrays import xp
from jaxdtr.core._estimators.nuisance import inverse_chance
from jaxdtr.core._predictors import Fitted, StageFit
from jaxdtr.core._study import Choice, Model, StageData, Study, staying_name
from jaxdtr.core._types import PerPatient, Scalar, Stacked


def _blip_under(fit: StageFit, contrasts: Sequence[Stacked]) -> PerPatient:
    groups = zip(fit.blips, contrasts, strict=True)
    terms = [b * c for blips, codes in groups for b, c in zip(blips, codes, strict=True)]
    return reduce(add, terms)


def treatment_free(stage: StageData, fit: StageFit) -> PerPatient:
    return fit.given - _blip_under(fit, [blip.contrasts for blip in stage.blips])


def predictor_under(stage: StageData, fit: StageFit, choice: Choice) -> PerPatient:
    """The linear predictor had each patient been given the chosen arm."""
    return treatment_free(stage, fit) + _blip_under(fit, choice.contrasts)


def arm_blips(fit: StageFit) -> Stacked:
    """Row k is the blip of the k-th arm of each patient's own group."""
    groups = [[-reduce(add, blips), *blips] for blips in fit.blips]
    arms = range(max(map(len, groups)))
    return xp.stack([reduce(add, [each[k] for each in groups if k < len(each)]) for k in arms])


def or_settled(stage: StageData, chance: Any, xp: ModuleType = xp) -> Any:
    """`chance`, replaced by the outcome itself for those whose outcome is already certain."""
    return chance if stage.settled is None else xp.where(stage.settled >= 0, stage.settled, chance)


def best_blip(fit: StageFit, direction: Scalar) -> PerPatient:
    """The blip of each patient's best arm. Blips are 0 outside their group, so the groups add."""
    bests = [
        reduce(xp.maximum, [direction * blip for blip in (-reduce(xp.add, blips), *blips)])
        for blips in fit.blips
    ]
    return direction * reduce(xp.add, bests)


def stage_factor(model: Model, study: Study, fitted: Fitted, index: int) -> PerPatient | float:
    """Each patient's dropout weight in a stage's equations; 0 for those who are not in them."""
    rows = study.stages[index].fitted
    first = index if model.learning.carries_lost else 0
    passed = range(first, index + 1) if model.weighs_dropout else ()
    inverses = [inverse_chance(study, fitted, staying_name(j)) for j in passed]
    return math.prod(inverses, start=1.0 if rows is None else rows)


def stage_weights(model: Model, study: Study, fitted: Fitted, index: int) -> PerPatient:
    return study.total_weights * stage_factor(model, study, fitted, index)
