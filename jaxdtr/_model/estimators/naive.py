"""No correction: the surrogate is taken as true."""

from collections.abc import Iterator

import numpy as np
from jax import Array

from jaxdtr._common.notes import Note, remark
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.options.estimator import Correction
from jaxdtr._model.options.settings import Settings
from jaxdtr.core._estimators.corrected_outcomes import RECORDED
from jaxdtr.core._likelihood import log_chance_of_record
from jaxdtr.core._study import LINEAR


def _surrogate_as_truth(parameters: dict[str, Array], patient: dict[str, Array]) -> Array:
    first_reading = patient["surrogate"].ravel()[0]
    return log_chance_of_record(parameters[LINEAR], 0.0, 0.0, np.nan, first_reading)


class Naive(Correction):
    colour = 1
    suits_any_learner = True
    corrected_outcome = RECORDED
    ignores_errors = True

    def title(self, settings: Settings) -> str:
        return f"Naive {settings.learning.title} (the surrogate taken as true)"

    def takes_as_true(self, settings: Settings) -> str | None:
        return settings.surrogate[0]

    def notes(self, analysis: Analysis) -> Iterator[Note]:
        first, *others = analysis.settings.surrogate
        if others:
            finding = f"The naive method uses only the first reading, {first!r}."
            yield remark("first_reading", finding)


NAIVE = Naive("naive", _surrogate_as_truth, requires=["surrogate"])
