"""The probability of the true outcome under a regime, by three estimators."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdtr._common.names import propensity_name, staying_name
from jaxdtr.core._arrays import PerPatient, Stacked
from jaxdtr.core._blocks import Block, Roots
from jaxdtr.core._equations import Equations, logistic_equations
from jaxdtr.core._estimators.corrected_outcomes import stand_in
from jaxdtr.core._estimators.last_stage import last_stage_blocks
from jaxdtr.core._estimators.nuisance import (
    chance_blocks,
    chance_observed,
    inverse_chance,
    part_name,
)
from jaxdtr.core._estimators.stages import (
    blip_under,
    or_settled,
    stage_coefficients,
    stage_name,
    stage_weights,
    staying_blocks,
    staying_names,
    treatment_free,
)
from jaxdtr.core._likelihood import logistic
from jaxdtr.core._study import Model, Study

ESTIMATORS = ("doubly_robust", "ipw", "plug_in")


class Choice(NamedTuple):
    """What a regime does at one stage: its arms' contrasts in each group, and who got those arms.

    `agrees` is 1 for those who had no choice.
    """

    contrasts: tuple[Stacked, ...]
    agrees: PerPatient


Choices = tuple[Choice, ...]


class Valuation(NamedTuple):
    """What valuing any regime needs beyond the study.

    `entered` marks those whom the value is about, and `followed` each stage's patients who have
    been recorded without a gap.
    """

    entered: PerPatient
    followed: tuple[PerPatient, ...]


def value_blocks(model: Model, study: Study, chosen: Choices) -> list[Block]:
    """Every chance, the outcome, and each earlier stage's chance of success under the regime."""
    stages = range(len(chosen))
    blocks = [
        *staying_blocks(study, stages),
        *(b for j in stages for b in chance_blocks(study, propensity_name(j), may_run_off=False)),
        *last_stage_blocks(model, study),
    ]
    for index in reversed(stages[:-1]):
        needs = (blocks[-1].name, *staying_names(model, study, index))
        blocks.append(
            Block(stage_name(index), partial(_earlier_stage, model, chosen, index), needs)
        )
    return blocks


def _earlier_stage(
    model: Model, chosen: Choices, index: int, study: Study, roots: Roots
) -> Equations:
    target, _ = _success(model, study, roots, index + 1, chosen[index + 1])
    weights = stage_weights(model, study, roots, index)
    return logistic_equations(study.stages[index].design, target, weights)


def _success(
    model: Model, study: Study, roots: Roots, index: int, choice: Choice
) -> tuple[PerPatient, PerPatient]:
    """The chance of the outcome if the regime is followed from this stage on, or only after it."""
    stage, coefficients = study.stages[index], stage_coefficients(study, roots, index)
    link = model.probability if index == len(study.stages) - 1 else logistic
    under_regime = treatment_free(stage, coefficients) + blip_under(
        stage, coefficients, choice.contrasts
    )
    return or_settled(stage, link(under_regime)), link(stage.design.predict(coefficients))


def inverse_chances(
    study: Study, valuation: Valuation, chosen: Choices, roots: Roots
) -> list[PerPatient]:
    """Through each stage, one over the chance of following the regime and staying; else 0."""
    inverse, through = valuation.entered, []
    for index, choice in enumerate(chosen):
        name, inverse = propensity_name(index), inverse * choice.agrees
        for part, chance in enumerate(study.chances.get(name, ())):
            inverse = inverse / chance_observed(chance, roots.get(part_name(name, part)))
        if staying_name(index) in study.chances:
            inverse = inverse * inverse_chance(study, roots, staying_name(index))
        through.append(inverse)
    return through


def regime_value(
    model: Model, study: Study, valuation: Valuation, chosen: Choices, roots: Roots
) -> Array:
    """By each of `ESTIMATORS`."""
    outcome = or_settled(study.stages[-1], stand_in(model, study, roots))
    successes = [_success(model, study, roots, j, choice) for j, choice in enumerate(chosen)]
    under_regime, as_given = zip(*successes, strict=True)
    inverse = inverse_chances(study, valuation, chosen, roots)
    steps = zip(inverse, valuation.followed, [*under_regime[1:], outcome], as_given, strict=True)
    augmented = under_regime[0] + sum(w * here * (after - now) for w, here, after, now in steps)
    share = study.total_weights * valuation.entered
    share = share / share.sum()
    ipw = (share * inverse[-1]) @ outcome / (share @ inverse[-1])
    return jnp.stack([share @ augmented, ipw, share @ under_regime[0]])
