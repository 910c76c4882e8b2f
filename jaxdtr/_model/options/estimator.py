"""The types of an estimator: the public `Estimator`, and what the rest of jaxdtr may ask of one.

A fit pairs a `Correction`, chosen by ``method=``, with a `Learner`, chosen by ``learning=``. Each
built-in one is a subclass in ``_model/estimators``, and overrides only where it differs.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import jax
import numpy as np

from jaxdtr._common.checks import is_number, one_of
from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import Note
from jaxdtr._common.pickling import PicklesFunctions
from jaxdtr.core._likelihood import logistic
from jaxdtr.core._study import LINEAR, CorrectedOutcome, Learning
from jaxdtr.core._types import Status

PatientFunction = Callable[[dict[str, jax.Array], dict[str, jax.Array]], Any]
# These three hold or follow an estimator, so importing their types would make a circle.
Settings = Any
Sample = Any
Analysis = Any


@dataclass(frozen=True)
class Parameter:
    """An estimator's own unconstrained parameter.

    Parameters
    ----------
    start : float
        Its starting value.
    formula : str, optional
        Makes it a linear function of these terms, with a value for each patient.
    """

    start: float = 0.0
    formula: str | None = None


@dataclass(frozen=True)
class Estimator(PicklesFunctions):
    """A model for the last stage, to pass as ``method=`` to `fit` or in ``methods=`` to `simulate`.

    Write one patient's contribution in JAX. Fitting, earlier stages, the sandwich and the
    bootstrap follow by automatic differentiation.

    Parameters
    ----------
    name : str
        The label in results.
    log_likelihood : callable, optional
        ``f(parameters, patient)`` returns a scalar. ``parameters["linear"]`` is the patient's
        linear predictor, treatment-free part plus blip. ``patient`` has ``"surrogate"`` and
        ``"outcome"``, NaN where not recorded, and any `columns`.
    estimating_function : callable, optional
        In place of a likelihood: ``f(parameters, patient)`` returns a dict with a residual for
        ``"linear"`` and for each of `parameters`, signed like a score. The equations solved are
        the sums over patients of each residual times its terms.
    parameters : mapping of str to float or Parameter, optional
        Further parameters, with their starting values.
    start : float, default 0
        The starting value of the linear predictor.
    rates : bool, default False
        Whether `parameters` is also to hold ``"gamma10"`` and ``"gamma01"``, from the ``rates=``
        of the fit. Every error model is then available to the estimator.
    columns : sequence of str, optional
        Further numeric columns for ``patient``.
    requires : sequence of {"surrogate", "outcome"}, optional
        Leave out patients who lack these.
    probability : callable, default the logistic function
        Turns the linear predictor into the probability of the true outcome. It must increase.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> def least_squares(parameters, patient):
    ...     return {"linear": patient["outcome"] - 1 / (1 + jnp.exp(-parameters["linear"]))}
    >>> estimator = Estimator("moments", estimating_function=least_squares, requires=["outcome"])
    """

    name: str
    log_likelihood: PatientFunction | None = None
    _: KW_ONLY
    estimating_function: PatientFunction | None = None
    parameters: Mapping[str, float | Parameter] = field(default_factory=dict)
    start: float = 0.0
    rates: bool = False
    columns: Sequence[str] = ()
    requires: Sequence[str] = ()
    probability: Callable[[jax.Array], jax.Array] = logistic

    def __post_init__(self) -> None:
        functions = [f for f in (self.log_likelihood, self.estimating_function) if f is not None]
        if len(functions) != 1 or not callable(functions[0]):
            raise InputError(
                "An Estimator needs one function: log_likelihood or estimating_function."
            )
        if self.probability is jax.nn.sigmoid:
            object.__setattr__(self, "probability", logistic)
        for option in ("columns", "requires"):
            names = getattr(self, option)
            object.__setattr__(self, option, (names,) if isinstance(names, str) else tuple(names))
        for required in self.requires:
            one_of("requires", required, ("surrogate", "outcome"))
        reserved = {LINEAR, "gamma10", "gamma01"} if self.rates else {LINEAR}
        taken = reserved & set(self.parameters) | {"surrogate", "outcome"} & set(self.columns)
        if taken:
            raise InputError(f"An Estimator supplies {taken.pop()!r} itself. Choose another name.")
        starts = [self.start, *(parameter.start for parameter in extra_parameters(self).values())]
        if not all(is_number(start) and math.isfinite(start) for start in starts):
            raise InputError("Each starting value of an Estimator must be one finite number.")


def extra_parameters(estimator: Estimator) -> dict[str, Parameter]:
    return {
        name: value if isinstance(value, Parameter) else Parameter(value)
        for name, value in estimator.parameters.items()
    }


class Part:
    """What a correction and a learner have in common."""

    colour: int | None = None  # its place in the plots' palette; without one it gets a spare colour

    def check(self, settings: Settings) -> None:
        """Raise an `InputError` for any option that its equations would ignore or get wrong."""

    def notes(self, analysis: Analysis) -> Iterable[Note]:
        """What a reader should know about its use on these data."""
        return ()

    def explain(self, status: Status, is_outcome_sound: bool) -> str | None:
        """Its own explanation of a failed fit, if the general one would mislead.

        `is_outcome_sound` says that the outcome model is identified, so another block is at fault.
        """
        return None


class Correction(Estimator, Part):
    """A way to deal with the outcome's errors. As an `Estimator`, it is its model of the outcome.

    Give the fields of `Estimator`, such as `rates`, to the constructor. Set those below in the
    subclass, with each function inside ``staticmethod``.

    Attributes
    ----------
    corrected_outcome : CorrectedOutcome, optional
        The number that is used for each patient in place of the true outcome. The default is the
        surrogate rescaled by the rates or, with no rates, the true outcome, which it must then
        require. If none is stated, a regime's value picks the one that assumes least.
    last_stage : callable, optional
        ``last_stage(model, study, roots)`` gives equations that refit Q-learning's last stage.
    forecast : callable, optional
        ``forecast(information, shares, can_be_misread, width)`` gives the variances of a planned
        design; see `OfBlips`. Without it, `plan` is refused.
    without_surrogate : Correction, optional
        What it amounts to when no surrogate is named.
    ignores_errors : bool
        Whether it takes the surrogate as true.
    suits_any_learner : bool
        Whether its corrected outcome alone is the whole correction. If not, it is refused with a
        learner that would discard its model of the outcome.
    is_built_in : bool
        Whether its function is known to work, in float32 too, so that it needs no trial run.
    procedure : Procedure, optional
        A user's `Method`, which is run in place of every stage's equations.
    shrinks : str
        As in `Method`.
    """

    corrected_outcome: CorrectedOutcome | None = None
    last_stage: Callable[..., Any] | None = None
    forecast: Callable[..., np.ndarray] | None = None
    without_surrogate: "Correction | None" = None
    ignores_errors = False
    suits_any_learner = False
    is_built_in = True
    procedure: Any = None
    shrinks = ""

    @property
    def rests_on_validation(self) -> bool:
        """Whether the validation sample corrects it, so that its rates are only a working model."""
        return self.corrected_outcome is not None and self.corrected_outcome.uses_validation

    @property
    def label(self) -> str:
        """Its name in a sentence or over a column."""
        return self.name

    def learner_given(self, learner: "Learner") -> "Learner":
        """The learner that it is paired with, if ``learning=`` names this one."""
        return learner

    def require_equations(self, question: str) -> None:
        """Refuse a question about the estimating equations, which a user's method does not show."""
        if self.procedure:
            raise InputError(
                f"{question} needs to know how the estimates were made, which the method "
                f"{self.name!r} does not say. Ask it of a fit without method=."
            )

    def title(self, settings: Settings) -> str:
        return f"{settings.learning.title} by the {self.name} estimator"

    def corrects_by(self, settings: Settings) -> str:
        """The end of the methods paragraph's "We corrected for misclassification by"."""
        return f"the {self.name} estimator"

    def describe(self, settings: Settings) -> str:
        """What the methods paragraph says after "We"."""
        return f"corrected for misclassification by {self.corrects_by(settings)}"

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
        Its mathematics. Predictions, diagnostics and plans need it to model the outcome.
    scale : str, optional
        That of every stage's coefficients, if it is not that of the outcome model's link.
    is_doubly_robust : bool
        Whether it takes a propensity, so that its blips do not depend on the treatment-free terms.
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
    is_doubly_robust = False
    adds_tailoring_terms = False
    is_default = False

    def with_defaults(self, settings: Settings, given: Mapping[str, Any]) -> Settings:
        """The settings, with its own defaults for the options that were not `given`."""
        return settings

    def adapted_to(self, settings: Settings, sample: Sample) -> Settings:
        """The settings, with what only the data can decide."""
        return settings

    def with_outcome_model(self, settings: Settings) -> Settings:
        """The settings for a logistic model of the outcome, which valuing a regime needs."""
        return settings

    def describe(self, analysis: Analysis) -> str:
        """Its sentence in the methods paragraph."""
        return ""


class UsersEstimator(Correction):
    """A user's own `Estimator`, as a correction."""

    is_built_in = False

    def describe(self, settings: Settings) -> str:
        """Nothing is known of what it does, so nothing is claimed."""
        return f"fitted the last stage by our own estimator, {self.name}"
