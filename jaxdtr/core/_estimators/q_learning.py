"""Q-learning: each stage is regressed on the best that the next one can reach."""

from collections.abc import Callable
from functools import partial

from jaxdtr.core._arrays import xp
from jaxdtr.core._blocks import AnyEquations, Block
from jaxdtr.core._equations import Equations, LinearEquations, logistic_equations
from jaxdtr.core._estimators.nuisance import nuisance_blocks, staying_blocks
from jaxdtr.core._estimators.stack import outcome_blocks
from jaxdtr.core._estimators.stages import (
    arm_blips,
    best_blip,
    or_settled,
    predictor_under,
    stage_weights,
    treatment_free,
)
from jaxdtr.core._gaps import log_odds_ratio, tilted
from jaxdtr.core._likelihood import logistic
from jaxdtr.core._outcome import link
from jaxdtr.core._predictors import Fitted
from jaxdtr.core._study import (
    Learning,
    Model,
    Study,
    propensity_name,
    stage_name,
    stayers_name,
)
from jaxdtr.core._types import PerPatient, Stacked, Status

Regression = Callable[[Model, int, int | None, Study, Fitted], AnyEquations]


def _blocks(model: Model, study: Study) -> list[Block]:
    return [*_last_stage_blocks(model, study), *_earlier_blocks(model, study, _best_regression)]


def _last_stage_blocks(model: Model, study: Study) -> list[Block]:
    """The last stage has no block if the outcome model fits it."""
    if model.last_stage is None:
        return []
    name = stage_name(len(study.stages) - 1)
    return [Block(name, partial(model.last_stage, model), Status.SEPARATION)]


def _earlier_blocks(model: Model, study: Study, regress: Regression) -> list[Block]:
    """Each earlier stage's block, after those for the stayers if some were lost for a reason."""
    blocks = []
    for index in reversed(range(len(study.stages) - 1)):
        lost = study.stages[index].lost
        for k in range(len(lost.strata) if lost else 0):
            blocks.append(Block(stayers_name(index, k), partial(regress, model, index, k), None))
        blocks.append(Block(stage_name(index), partial(regress, model, index, None)))
    return blocks


def _best_regression(
    model: Model, index: int, stratum: int | None, study: Study, fitted: Fitted
) -> AnyEquations:
    """The regression of the next stage's prediction under its best arm."""
    later, fit = study.stages[index + 1], fitted[stage_name(index + 1)]
    blip = best_blip(fit, study.direction)
    best = treatment_free(later, fit) + (
        later.gain[0] * blip + later.gain[1] if later.gain else blip
    )
    if not model.fractional:
        weights = stage_weights(model, study, fitted, index)
        return LinearEquations(study.stages[index].design, best, weights)
    target = or_settled(later, _chance(model, study, index + 1, best))
    return _chance_regression(model, index, stratum, study, fitted, target)


def _chance_regression(
    model: Model, index: int, stratum: int | None, study: Study, fitted: Fitted, target: PerPatient
) -> Equations:
    """The regression of `target` in a stage's patients, or in the stayers of one `stratum`."""
    stage, weights = study.stages[index], stage_weights(model, study, fitted, index)
    if stage.lost and stratum is not None:
        weights = weights * stage.lost.strata[stratum][1]
    return logistic_equations(stage.design, or_lost(study, fitted, index, target, stratum), weights)


def or_lost(
    study: Study, fitted: Fitted, index: int, chance: PerPatient, strata: int | None = None
) -> PerPatient:
    """The next stage's `chance`, with that of each patient who was lost on the way to it.

    Their odds are those of like patients who stayed, times the assumed odds ratio. The like are
    those with the same history at the next stage or, where that is not known, those of their
    stratum with the same history at this one. Only so many `strata` may have been fitted so far.
    """
    if (lost := study.stages[index].lost) is None:
        return chance
    for k, (unseen, _) in enumerate(lost.strata[:strata]):
        chance = xp.where(unseen > 0, logistic(fitted[stayers_name(index, k)][0]), chance)
    return tilted(chance, lost.rows * log_odds_ratio("lost", study.known_by_patient))


def _chance(model: Model, study: Study, index: int, linear: PerPatient) -> PerPatient:
    return link(model, linear) if index == len(study.stages) - 1 else logistic(linear)


def shared_blocks(model: Model, study: Study) -> list[Block]:
    """The blocks behind a value that are the same for every regime."""
    stages = range(len(study.stages))
    return [
        *staying_blocks(study, stages),
        *(b for j in stages for b in nuisance_blocks(study, propensity_name(j))),
        *outcome_blocks(model, study),
        *_last_stage_blocks(model, study),
    ]


def regime_blocks(model: Model, study: Study) -> list[Block]:
    """Each earlier stage's chance of success, if the study's regime is followed after it."""
    return _earlier_blocks(model, study, _regime_regression)


def _regime_regression(
    model: Model, index: int, stratum: int | None, study: Study, fitted: Fitted
) -> Equations:
    target, _ = chances_of_success(model, study, fitted, index + 1)
    return _chance_regression(model, index, stratum, study, fitted, target)


def chances_of_success(
    model: Model, study: Study, fitted: Fitted, index: int
) -> tuple[PerPatient, PerPatient]:
    """The probability of the outcome under the arm that the regime chooses, and the arm given.

    Both assume that the regime is followed at the later stages.
    """
    stage, fit, choice = study.stages[index], fitted[stage_name(index)], study.regime[index]
    chosen = _chance(model, study, index, predictor_under(stage, fit, choice))
    if choice.assigned is not None:
        risks = _arm_risks(model, study, fitted, index)
        chosen = chosen + (choice.assigned * (risks - chosen[None])).sum(axis=0)
    return or_settled(stage, chosen), _chance(model, study, index, fit.given)


def _risk_blocks(model: Model, study: Study) -> list[Block]:
    return [*shared_blocks(model, study), *regime_blocks(model, study)]


def _arm_risks(model: Model, study: Study, fitted: Fitted, index: int) -> Stacked:
    fit = fitted[stage_name(index)]
    base = treatment_free(study.stages[index], fit)
    return xp.stack([_chance(model, study, index, base + blip) for blip in arm_blips(fit)])


Q_FUNCTIONS = Learning(_blocks, _risk_blocks, _arm_risks)
