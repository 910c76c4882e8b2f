"""For each patient, a number whose mean is that of the true outcome, verified or not.

These numbers are not bounded by 0 and 1, and clipping them would bias their mean.
"""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
from jax import Array

from jaxdtr.core._arrays import xp
from jaxdtr.core._blocks import Block
from jaxdtr.core._equations import Given
from jaxdtr.core._estimators.nuisance import inverse_chance
from jaxdtr.core._likelihood import chance_given_readings
from jaxdtr.core._outcome import OutcomeModel, link, natural_parameters, rates_by_reading
from jaxdtr.core._predictors import Fitted
from jaxdtr.core._study import (
    LINEAR,
    OUTCOME,
    REFERENCE,
    VALIDATION_NAME,
    CorrectedOutcome,
    Model,
    Study,
)
from jaxdtr.core._types import PerPatient


def reference_blocks(model: Model, study: Study) -> list[Block]:
    """A block for the reference test's rates, if they are to come from another study's table alone.

    The outcome model has them too, but there they also rest on that model's being right.
    """
    is_estimated = model.has_reference and model.pairs[-1].named("constant")
    is_needed = is_estimated and model.corrected_outcome.uses_validation
    return [Block(REFERENCE, partial(_tabled_rates, model))] if is_needed else []


def _tabled_rates(model: Model, study: Study, _: Fitted) -> Given:
    table = cast(Array, study.external)[-1] + (0 if study.prior is None else study.prior.counts[-1])
    sizes, names = xp.maximum(table.sum(axis=1), 1), model.pairs[-1].names
    rates = xp.stack([study.known.get(names[y], table[y, 1 - y] / sizes[y]) for y in (0, 1)])
    is_estimated = np.array([name not in study.known for name in names])
    return Given(rates, xp.diag(is_estimated * rates * (1 - rates) / sizes))


def _true(model: Model, study: Study, fitted: Fitted) -> PerPatient:
    """The verified outcome, rescaled by the reference test's rates if that errs too."""
    if not model.has_reference:
        return xp.nan_to_num(study.patients["outcome"])
    if reference_blocks(model, study):
        passes, fails = fitted[REFERENCE]
    else:
        natural = natural_parameters(model, study, fitted[OUTCOME])
        passes, fails = (rates[-1] for rates in rates_by_reading(natural))
    return (xp.nan_to_num(study.readings[-1]) - passes) / (1 - passes - fails)


def _recorded(model: Model, study: Study, fitted: Fitted) -> PerPatient:
    return xp.nan_to_num(study.readings[0])


def _rescaled(model: Model, study: Study, fitted: Fitted) -> PerPatient:
    """``(Y* - gamma10) / (1 - gamma10 - gamma01)``, or the true outcome if there is no reading.

    Using the true outcome of the other validated patients too would be biased if the reading
    decided who was validated.
    """
    readings = study.readings
    gamma10, gamma01 = rates_by_reading(natural_parameters(model, study, fitted[OUTCOME]))
    is_complete = ~np.isin(range(len(readings)), model.patchy_readings)
    is_used = ~xp.isnan(readings) & is_complete[:, None]
    excess = xp.where(is_used, xp.nan_to_num(readings) - gamma10, 0.0).sum(axis=0)
    slack = xp.where(is_used, 1 - gamma10 - gamma01, 0.0).sum(axis=0)
    is_read = is_used.any(axis=0)
    return xp.where(is_read, excess / xp.where(is_read, slack, 1.0), _true(model, study, fitted))


def _augmented(model: Model, study: Study, fitted: Fitted) -> PerPatient:
    """The outcome model's prediction, plus its inverse-probability-weighted error if validated."""
    natural, truth = natural_parameters(model, study, fitted[OUTCOME]), study.patients["outcome"]
    expected, own = link(model, natural[LINEAR]), slice(-1 if model.has_reference else None)
    if model.pairs:
        gamma10, gamma01 = (rates[own] for rates in rates_by_reading(natural))
        expected = chance_given_readings(expected, gamma10, gamma01, study.readings[own], xp)
    if model.has_reference:  # Where the outcome is certain, a test that errs adds only noise.
        truth = xp.where((expected == 0) | (expected == 1), xp.nan, study.readings[-1])
    error = xp.where(xp.isnan(truth), 0.0, _true(model, study, fitted) - expected)
    return expected + inverse_chance(study, fitted, VALIDATION_NAME) * error


def _expected(model: Model, study: Study, fitted: Fitted) -> PerPatient:
    return OutcomeModel(model, study).chance_given_record(fitted[OUTCOME])


TRUE = CorrectedOutcome(_true)
RECORDED = CorrectedOutcome(_recorded, "no misclassification")
RESCALED = CorrectedOutcome(_rescaled, "known rates")
AUGMENTED = CorrectedOutcome(_augmented, "chances of validation", uses_validation=True)
EXPECTED = CorrectedOutcome(_expected, "last outcome model; odds ratios of the gaps")


def corrected_outcome(model: Model, study: Study, fitted: Fitted) -> PerPatient:
    return model.corrected_outcome.function(model, study, fitted)


def resting_on_rates(model: Model) -> Model:
    """The model to refit to see how far this one's estimates could be off if a rate were larger.

    Estimates that rest on the validated patients do not move with the rates. But if those patients
    happened to show no error of some kind, the estimates miss that error just as much as ones that
    rest on the rates. So the rescaled outcome is used in their place.
    """
    if not model.corrected_outcome.uses_validation:
        return model
    return replace(model, corrected_outcome=RESCALED, last_stage=None)
