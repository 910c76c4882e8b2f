"""The design-based correction: the validated patients' errors, weighted by their chances.

The likelihood is fitted too, but only as a working model that makes the estimates more precise.
"""

import numpy as np

from jaxdtr._model.options.estimator import Correction
from jaxdtr._model.options.priors import USE_PRIOR
from jaxdtr._model.options.settings import Settings
from jaxdtr.core._equations import Equations, Outside, logistic_equations
from jaxdtr.core._estimators.corrected_outcomes import AUGMENTED, corrected_outcome
from jaxdtr.core._estimators.stages import stage_weights
from jaxdtr.core._inference.planning import Information
from jaxdtr.core._likelihood import corrected
from jaxdtr.core._predictors import Fitted
from jaxdtr.core._study import Model, Study
from jaxdtr.core._types import Status


def regress_corrected_outcome(model: Model, study: Study, fitted: Fitted) -> Equations:
    design, last = study.stages[-1].design, len(study.stages) - 1
    target = corrected_outcome(model, study, fitted)
    weights = stage_weights(model, study, fitted, last)
    # The outcome model's prior starts with the last stage's coefficients.
    own = slice(design.width)
    prior = None if study.prior is None else Outside(study.prior.precision[own, own])
    return logistic_equations(design, target, weights, prior)


class DesignBased(Correction):
    colour = 3
    suits_any_learner = True
    label = "design-based"
    corrected_outcome = AUGMENTED
    last_stage = staticmethod(regress_corrected_outcome)

    def title(self, settings: Settings) -> str:
        return f"{settings.learning.title} corrected for outcome misclassification (design-based)"

    def corrects_by(self, settings: Settings) -> str:
        return "augmented inverse-probability weighting"

    def explain(self, status: Status, is_outcome_sound: bool) -> str | None:
        if status != Status.SEPARATION or not is_outcome_sound:
            return None
        return (
            "Separation: the design-based equations have no finite solution, because in some group "
            "of patients the corrected share of outcomes is not between 0 and 1. Use fewer terms, "
            f"validate more outcomes, or use {USE_PRIOR}."
        )

    @staticmethod
    def forecast(
        known: Information, shares: np.ndarray, can_be_misread: np.ndarray, width: int
    ) -> np.ndarray:
        """The variances if everyone were verified, plus what the weighting adds to them."""
        chances = shares[can_be_misread]
        if not chances.all():
            return np.full(len(known.slopes), np.inf)
        gains = known.gains[can_be_misread, :width, :width]
        complete = known.unverified[:width, :width] + gains.sum(axis=0)
        moves = np.linalg.solve(complete, known.slopes[:, :width].T).T
        meat = complete + np.tensordot(1 / chances - 1, gains, 1)
        return (moves @ meat * moves).sum(axis=1)


DESIGN_BASED = DesignBased("design_based", corrected, rates=True)
