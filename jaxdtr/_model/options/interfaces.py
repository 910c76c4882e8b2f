"""What the rest of jaxdtr may ask of an estimator.

A fit pairs a `Correction`, chosen by ``method=``, with a `Learner`, chosen by ``learning=``. Each
built-in one is a subclass in ``_model/estimators``, and overrides only where it differs.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar

import numpy as np

from jaxdtr._common.notes import Note
from jaxdtr._model.options.estimator import Estimator
from jaxdtr.core._status import Status
from jaxdtr.core._study import CorrectedOutcome, Learning

# These three hold or follow an estimator, so importing their types would make a circle.
Settings = Any
Sample = Any
Analysis = Any


class Part:
    """What a correction and a learner have in common.

    Attributes
    ----------
    colour : int, optional
        Its place in the plots' palette. Without one, it gets a spare colour.
    refusals : mapping
        From a feature that it does not support to the message that says so. The features are
        "propensity", "pseudo_outcome", "predict", "diagnostics" and "planning".
    """

    colour: int | None = None
    refusals: ClassVar[Mapping[str, str]] = {}

    def check(self, settings: Settings) -> None:
        """Raise an `InputError` for options that it cannot honour."""

    def notes(self, analysis: Analysis) -> Iterable[Note]:
        """What a reader should know about its use on these data."""
        return ()

    def explain(self, status: Status, is_outcome_sound: bool) -> str | None:
        """Its own explanation of a failed fit, if the general one would mislead."""
        return None


class Correction(Estimator, Part):
    """A way to deal with the outcome's errors. As an `Estimator`, it is its model of the outcome.

    Attributes
    ----------
    corrected_outcome : CorrectedOutcome, optional
        What stands for the true outcome wherever a number is needed for each patient. Without one,
        the surrogate is rescaled by any rates, and a regime's value uses the best that it can.
    last_stage : callable, optional
        Equations that fit the last stage afresh; see the core's `Model`.
    forecast : callable, optional
        The variances that a design would give; see `Forecast`. Without it, `plan` is refused.
    without_surrogate : Correction, optional
        What it amounts to when no surrogate is named.
    ignores_errors : bool
        Whether it takes the surrogate as true.
    is_built_in : bool
        A user's function is tried out before a fit, and is never run in float32.
    """

    corrected_outcome: CorrectedOutcome | None = None
    last_stage: Callable[..., Any] | None = None
    forecast: Callable[..., np.ndarray] | None = None
    without_surrogate: "Correction | None" = None
    ignores_errors = False
    is_built_in = True

    @property
    def rests_on_validation(self) -> bool:
        """Whether the validation sample corrects it, so that its rates are only a working model."""
        return self.corrected_outcome is not None and self.corrected_outcome.uses_validation

    @property
    def label(self) -> str:
        """Its name in a sentence or over a column."""
        return self.name

    def title(self, settings: Settings) -> str:
        return f"{settings.learning.title} by the {self.name} estimator"

    def corrects_by(self, settings: Settings) -> str:
        """The end of the methods paragraph's "We corrected for misclassification by"."""
        return f"the {self.name} estimator"

    def takes_as_true(self, settings: Settings) -> str | None:
        """The column that it takes as true, if it corrects nothing."""
        return None if settings.surrogate else settings.outcome


class Learner(Part):
    """A way to learn each stage's blip from the corrected outcome.

    Attributes
    ----------
    name, title, in_full : str
        What ``learning=``, a heading and the methods paragraph call it.
    equations : Learning
        Its mathematics.
    scale : str, optional
        That of every stage's coefficients, if it is not that of the outcome model's link.
    adds_tailoring_terms : bool
        Whether each blip's terms must be among the treatment-free ones too.
    is_default : bool
        Whether labels and stored files leave it unsaid.
    """

    name: str
    title: str
    in_full: str
    equations: Learning
    scale: str | None = None
    adds_tailoring_terms = False
    is_default = False

    def with_defaults(self, settings: Settings, given: Mapping[str, Any]) -> Settings:
        """The settings, with its own defaults for the options that were not `given`."""
        return settings

    def adapted_to(self, settings: Settings, sample: Sample) -> Settings:
        """The settings, with what only the data can decide."""
        return settings

    def with_outcome_model(self, settings: Settings) -> Settings:
        """Like settings for what needs a logistic model of the outcome, as a value does."""
        return settings

    def describe(self, analysis: Analysis) -> str:
        """Its sentence in the methods paragraph."""
        return ""
