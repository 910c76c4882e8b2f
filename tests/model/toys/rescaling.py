"""A toy correction: a logistic regression of the surrogate, rescaled by the rates.

A real one would also honour a penalty, as the design-based method does, or refuse it in `check`.
"""

from jaxdtr._model.options.estimator import Correction
from jaxdtr.core._equations import logistic_equations
from jaxdtr.core._estimators.corrected_outcomes import RESCALED, corrected_outcome
from jaxdtr.core._estimators.stages import stage_weights
from jaxdtr.core._likelihood import corrected


def _regression(model, study, fitted):
    weights = stage_weights(model, study, fitted, len(study.stages) - 1)
    target = corrected_outcome(model, study, fitted)
    return logistic_equations(study.stages[-1].design, target, weights)


class Rescaling(Correction):
    corrected_outcome = RESCALED
    last_stage = staticmethod(_regression)


TOY = Rescaling("toy", corrected, rates=True)
