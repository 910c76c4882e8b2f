"""The probability of the true outcome under a regime, by three estimators."""

import operator
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdtr.core._arrays import Parameters, PerPatient, Stacked
from jaxdtr.core._blocks import Block, Solved
from jaxdtr.core._equations import Equations, logistic_equations
from jaxdtr.core._estimators.backwards import outcome_block, stage_coefficients
from jaxdtr.core._estimators.chances import Chance
from jaxdtr.core._estimators.stages import arm_blips, stage_name, treatment_free
from jaxdtr.core._likelihood import logistic
from jaxdtr.core._outcome import OUTCOME, patient_parameters
from jaxdtr.core._rates import RATE_NAMES
from jaxdtr.core._study import Model, Study

ESTIMATORS = ("doubly_robust", "ipw", "plug_in")


class Valuation(NamedTuple):
    """What valuing any regime needs beyond the study.

    `recorded` is the outcome where it needs no correction, and NaN elsewhere.
    """

    propensities: tuple[Chance, ...]
    recorded: PerPatient


Choices = tuple[Stacked, ...]  # For each stage, an indicator of each arm; all 0 if ineligible.


def value_blocks(model: Model, valuation: Valuation, chosen: Choices) -> list[Block]:
    """The outcome, the propensities, and each earlier stage's chance of success under a regime."""
    blocks, later = [outcome_block(model)], OUTCOME
    for index in reversed(range(len(chosen) - 1)):
        build = partial(_earlier_stage, model, chosen, index)
        blocks.append(Block(stage_name(index), build, (later,)))
        later = stage_name(index)
    for index, propensity in enumerate(valuation.propensities):
        blocks += propensity.blocks(f"propensity{index}", lambda _, own=propensity: own)  # type: ignore[misc]
    return blocks


def _earlier_stage(
    model: Model, chosen: Choices, index: int, study: Study, solved: Solved
) -> Equations:
    target, _ = _success(model, study, solved, index + 1, chosen[index + 1])
    return logistic_equations(study.stages[index].design, target, study.total_weights)


def _success(
    model: Model, study: Study, solved: Solved, index: int, choice: Stacked
) -> tuple[PerPatient, PerPatient]:
    """The chance of the outcome if the regime is followed from this stage on, or only after it."""
    stage, coefficients = study.stages[index], stage_coefficients(study, solved, index)
    link = model.probability if index == len(study.stages) - 1 else logistic
    blip = (jnp.stack(arm_blips(stage, coefficients)) * choice).sum(axis=0)
    return link(treatment_free(stage, coefficients) + blip), link(
        stage.design.predict(coefficients)
    )


def inverse_chances(valuation: Valuation, chosen: Choices, solved: Solved) -> list[PerPatient]:
    """Through each stage, one over the chance of having followed the regime; 0 if not followed."""
    factors = []
    for index, (propensity, choice) in enumerate(zip(valuation.propensities, chosen, strict=True)):
        given = propensity.observed
        agrees = jnp.where(given.any(axis=0), (given * choice).sum(axis=0), 1.0)
        factors.append(agrees / propensity.of_observed(solved.get(f"propensity{index}")))
    return list(accumulate(factors, operator.mul))


def regime_value(
    model: Model, study: Study, valuation: Valuation, chosen: Choices, solved: Solved
) -> Array:
    """By each of `ESTIMATORS`."""
    outcome = _corrected_outcome(model, study, solved[OUTCOME], valuation.recorded)
    successes = [_success(model, study, solved, j, choice) for j, choice in enumerate(chosen)]
    under_regime, as_given = zip(*successes, strict=True)
    inverse = inverse_chances(valuation, chosen, solved)
    steps = zip(inverse, [*under_regime[1:], outcome], as_given, strict=True)
    augmented = under_regime[0] + sum(w * (after - before) for w, after, before in steps)
    share = study.total_weights / study.total_weights.sum()
    ipw = (share * inverse[-1]) @ outcome / (share @ inverse[-1])
    return jnp.stack([share @ augmented, ipw, share @ under_regime[0]])


def _corrected_outcome(
    model: Model, study: Study, parameters: Parameters, recorded: PerPatient
) -> PerPatient:
    """``(Y* - gamma10) / (1 - gamma10 - gamma01)`` has the mean of Y, whoever was validated."""
    if not model.pairs:
        return jnp.nan_to_num(recorded)
    natural, rows = patient_parameters(model, study, parameters), len(recorded)
    readings = study.patients["surrogate"].reshape(rows, -1)
    gamma10, gamma01 = (natural[name].reshape(rows, -1) for name in RATE_NAMES)
    present = ~jnp.isnan(readings)
    excess = jnp.where(present, jnp.nan_to_num(readings) - gamma10, 0.0).sum(axis=1)
    slack = jnp.where(present, 1 - gamma10 - gamma01, 0.0).sum(axis=1)
    corrected = excess / jnp.where(present.any(axis=1), slack, 1.0)
    return jnp.where(jnp.isnan(recorded), corrected, jnp.nan_to_num(recorded))
