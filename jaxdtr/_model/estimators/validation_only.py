"""The true outcomes alone: those of the validation sample, or all where there is no surrogate."""

from collections.abc import Iterator

import numpy as np
from jax import Array

from jaxdtr._common.notes import Note
from jaxdtr._common.refusals import BY_LUCK
from jaxdtr._common.regression import evidence_of_more
from jaxdtr._data.columns.numeric import outcomes
from jaxdtr._data.columns.table import Table
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.options.estimator import Correction
from jaxdtr._model.options.settings import Settings
from jaxdtr.core._likelihood import log_chance_of_record
from jaxdtr.core._study import LINEAR


def _truth_alone(parameters: dict[str, Array], patient: dict[str, Array]) -> Array:
    return log_chance_of_record(parameters[LINEAR], 0.0, 0.0, np.nan, patient["outcome"])


class Ordinary(Correction):
    colour = 5
    suits_any_learner = True

    def title(self, settings: Settings) -> str:
        return settings.learning.title


ORDINARY = Ordinary("ordinary", _truth_alone, requires=["outcome"])


class ValidationOnly(Correction):
    colour = 2
    suits_any_learner = True
    without_surrogate = ORDINARY

    def title(self, settings: Settings) -> str:
        return f"{settings.learning.title} on the validation sample alone"

    def takes_as_true(self, settings: Settings) -> str | None:
        return settings.outcome

    def notes(self, analysis: Analysis) -> Iterator[Note]:
        if cause := _selection(analysis):
            yield Note(
                "selective_validation",
                f"Who was validated depends on {cause}, so the validation-only estimator can be "
                "biased.",
                "Leave method= out, since the likelihood is not.",
            )


VALIDATION = ValidationOnly("validation", _truth_alone, requires=["outcome"])


def _selection(analysis: Analysis) -> str | None:
    """What validation depends on, if score tests say that it is not a simple random sample."""
    settings, sample, last = analysis.settings, analysis.sample, len(analysis.spec.stages) - 1
    rows, table = sample.follow_up[last].fitted, Table(analysis.frame)
    design = analysis.spec.matrices(last, sample.columns, rows, np).design(np)[rows]
    # The surrogate is taken from every row, since the unvalidated may lack a covariate too.
    recorded = outcomes({name: table[name] for name in settings.outcomes}, settings.positive)
    reading, truth = recorded[settings.surrogate[0]], recorded[settings.outcomes[-1]]
    is_read = ~np.isnan(reading)
    causes = {
        "the surrogate": (reading[is_read, None], ~np.isnan(truth[is_read])),
        "covariates or treatment": (np.nan_to_num(design), analysis.used[rows]),
    }
    for cause, (columns, validated) in causes.items():
        if evidence_of_more(np.ones((len(columns), 1)), columns, validated, None) < BY_LUCK:
            return cause
    return None
