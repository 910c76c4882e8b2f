"""The probability of the true outcome under a regime, by three estimators."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdtr._names import propensity_name, staying_name
from jaxdtr.core._arrays import Parameters, PerPatient, Stacked
from jaxdtr.core._blocks import Block, Roots
from jaxdtr.core._equations import Equations, logistic_equations
from jaxdtr.core._estimators.backwards import outcome_block, stage_coefficients
from jaxdtr.core._estimators.chances import chance_blocks, chance_observed, part_name
from jaxdtr.core._estimators.stages import (
    blip_under,
    inverse_chance,
    or_settled,
    stage_name,
    stage_weights,
    staying_names,
    treatment_free,
)
from jaxdtr.core._likelihood import logistic
from jaxdtr.core._outcome import OUTCOME, natural_parameters
from jaxdtr.core._rates import RATE_NAMES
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
    been recorded without a gap. `recorded` is the outcome where it needs no correction, else NaN.
    """

    entered: PerPatient
    followed: tuple[PerPatient, ...]
    recorded: PerPatient


def value_blocks(model: Model, study: Study, chosen: Choices) -> list[Block]:
    """Every chance, the outcome, and each earlier stage's chance of success under the regime."""
    blocks = [block for name in study.chances for block in chance_blocks(study, name)]
    blocks.append(outcome_block(model, study))
    for index in reversed(range(len(chosen) - 1)):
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
    outcome = _corrected_outcome(model, study, roots[OUTCOME], valuation.recorded)
    outcome = or_settled(study.stages[-1], outcome)
    successes = [_success(model, study, roots, j, choice) for j, choice in enumerate(chosen)]
    under_regime, as_given = zip(*successes, strict=True)
    inverse = inverse_chances(study, valuation, chosen, roots)
    steps = zip(inverse, valuation.followed, [*under_regime[1:], outcome], as_given, strict=True)
    augmented = under_regime[0] + sum(w * here * (after - now) for w, here, after, now in steps)
    share = study.total_weights * valuation.entered
    share = share / share.sum()
    ipw = (share * inverse[-1]) @ outcome / (share @ inverse[-1])
    return jnp.stack([share @ augmented, ipw, share @ under_regime[0]])


def _corrected_outcome(
    model: Model, study: Study, parameters: Parameters, recorded: PerPatient
) -> PerPatient:
    """``(Y* - gamma10) / (1 - gamma10 - gamma01)`` has the mean of Y, whoever was validated."""
    if not model.pairs:
        return jnp.nan_to_num(recorded)
    natural, rows = natural_parameters(model, study, parameters), len(recorded)
    readings = study.patients["surrogate"].reshape(rows, -1)
    gamma10, gamma01 = (natural[name].reshape(rows, -1) for name in RATE_NAMES)
    present = ~jnp.isnan(readings)
    excess = jnp.where(present, jnp.nan_to_num(readings) - gamma10, 0.0).sum(axis=1)
    slack = jnp.where(present, 1 - gamma10 - gamma01, 0.0).sum(axis=1)
    corrected = excess / jnp.where(present.any(axis=1), slack, 1.0)
    return jnp.where(jnp.isnan(recorded), corrected, jnp.nan_to_num(recorded))
