"""For each patient, a number whose mean is that of the true outcome, verified or not.

These numbers are not bounded by 0 and 1, and clipping them would bias their mean.
"""

from dataclasses import replace

import numpy as np

from jaxdtr.core._arrays import xp
from jaxdtr.core._estimators.nuisance import inverse_chance
from jaxdtr.core._likelihood import chance_given_readings
from jaxdtr.core._outcome import link, natural_parameters, rates_by_reading
from jaxdtr.core._predictors import Fitted
from jaxdtr.core._study import (
    LINEAR,
    OUTCOME,
    VALIDATION_NAME,
    CorrectedOutcome,
    Model,
    Study,
)
from jaxdtr.core._types import PerPatient


def _true(model: Model, study: Study, fitted: Fitted) -> PerPatient:
    return xp.nan_to_num(study.patients["outcome"])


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
    expected = link(model, natural[LINEAR])
    if model.pairs:
        gamma10, gamma01 = rates_by_reading(natural)
        expected = chance_given_readings(expected, gamma10, gamma01, study.readings, xp)
    error = xp.where(xp.isnan(truth), 0.0, xp.nan_to_num(truth) - expected)
    return expected + inverse_chance(study, fitted, VALIDATION_NAME) * error


TRUE = CorrectedOutcome(_true)
RECORDED = CorrectedOutcome(_recorded, "no misclassification")
RESCALED = CorrectedOutcome(_rescaled, "known rates")
AUGMENTED = CorrectedOutcome(_augmented, "chances of validation", uses_validation=True)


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
