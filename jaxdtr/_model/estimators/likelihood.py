"""The correction of Liu and He: maximum likelihood, with a model of the errors."""

from typing import Any

import numpy as np

from jaxdtr._model.estimators.validation_only import ORDINARY
from jaxdtr._model.options.estimator import Correction
from jaxdtr._model.options.settings import Settings
from jaxdtr.core._inference.planning import Information
from jaxdtr.core._likelihood import corrected

_LEAST_INFORMATION = 1e-10  # A smaller ratio of eigenvalues means a parameter is not identified.


class Likelihood(Correction):
    colour = 0
    suits_any_learner = True
    label = "corrected"
    without_surrogate = ORDINARY

    def title(self, settings: Settings) -> str:
        how = "by the rates" if settings.model.is_mean_only else "maximum likelihood"
        return f"{settings.learning.title} corrected for outcome misclassification ({how})"

    def corrects_by(self, settings: Settings) -> str:
        if settings.model.is_mean_only:
            return "rescaling the recorded outcome"
        return "maximum likelihood (Liu and He)"

    @staticmethod
    def forecast(known: Information, shares: np.ndarray, *_: Any) -> np.ndarray:
        """The inverse of the expected information, which is linear in the shares verified."""
        information = known.unverified + np.tensordot(shares, known.gains, 1)
        sizes = np.linalg.eigvalsh(information)
        if sizes[0] < _LEAST_INFORMATION * sizes[-1]:
            return np.full(len(known.slopes), np.inf)
        return (known.slopes * np.linalg.solve(information, known.slopes.T).T).sum(axis=1)


MLE = Likelihood("mle", corrected, rates=True)
