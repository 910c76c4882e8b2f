"""A user's `Method`, as a correction and a learner. ``core/_problem`` runs it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax

from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import Note, remark
from jaxdtr._common.pickling import as_it_stands, is_ours, version_of
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.estimators.likelihood import MLE
from jaxdtr._model.estimators.q_learning import Q_LEARNING, QLearner
from jaxdtr._model.estimators.validation_only import ORDINARY
from jaxdtr._model.options.estimator import Correction, Learner
from jaxdtr._model.options.method import Method
from jaxdtr._model.options.priors import USE_PRIOR
from jaxdtr._model.options.settings import Settings
from jaxdtr.core._problem.procedure import Procedure
from jaxdtr.core._tuning.slices import comparable
from jaxdtr.core._types import Status

_SOLVERS_FAULTS = (Status.SEPARATION, Status.NOT_IDENTIFIED, Status.NOT_CONVERGED, Status.COLLINEAR)


class _UsersLearner(QLearner):
    def with_outcome_model(self, settings: Settings) -> Settings:
        """A method's rule is valued by the usual models, which need no knowledge of it."""
        return replace(
            settings, method=MLE if settings.surrogate else ORDINARY, learning=Q_LEARNING
        )

    def describe(self, analysis: Analysis) -> str:
        return ""


@dataclass(frozen=True, kw_only=True)
class UsersMethod(Correction):
    """Its function as an `Estimator` is the likelihood that `Problem.solve` maximises."""

    procedure: Procedure
    shrinks: str = ""
    is_built_in = False

    @property
    def without_surrogate(self) -> Correction:  # type: ignore[override]
        function, requires = ORDINARY.log_likelihood, ORDINARY.requires
        return replace(self, log_likelihood=function, rates=False, requires=requires)

    def learner_given(self, learner: Learner) -> Learner:
        if learner is not Q_LEARNING:
            raise InputError(
                f"The method {self.name!r} fits every stage itself, on the scale of Q-learning, so "
                f"it cannot be used with learning={learner.name!r}. Leave that out."
            )
        return _UsersLearner()

    def check(self, settings: Settings) -> None:
        if settings.solver != "newton":
            raise InputError(f"The method {self.name!r} has its own solver. Leave solver= out.")

    def title(self, settings: Settings) -> str:
        return f"Q-learning by the method {self.name}"

    def describe(self, settings: Settings) -> str:
        shrinking = f", which shrinks {self.shrinks}" * bool(self.shrinks)
        return f"estimated the coefficients by the method {self.name}{shrinking}"

    def notes(self, analysis: Analysis) -> Iterator[Note]:
        if self.shrinks:
            finding = f"The method {self.name} shrinks {self.shrinks}."
            yield remark("shrunk", f"{finding} The joint tests are of the fit without that.")

    def explain(self, status: Status, is_outcome_sound: bool) -> str | None:
        if status == Status.NOT_FINITE:
            return (
                f"The method {self.name!r} gave NaN, infinity or a negative variance, in its "
                "result or in what it passed to solve. A solve that fails inside a loop gives NaN "
                "too. To see each step's numbers, call it on jaxdtr.problem(...) with "
                "jax.random.key(0)."
            )
        if status not in _SOLVERS_FAULTS:
            return None
        return (
            f"In the method {self.name!r}, a stage could not be solved "
            f"({status.name.lower().replace('_', ' ')}). Use fewer terms, or {USE_PRIOR}. "
            "If it gives solve a penalty, check that this has a minimum."
        )


def correction_by(method: Method) -> UsersMethod:
    function: Callable[..., Any] = method.function
    if isinstance(function, jax.stages.Wrapped):  # Its steps could not be seen through a jit.
        function = getattr(function, "__wrapped__", function)
    if is_ours(getattr(function, "func", function)):
        procedure = Procedure(method.name, comparable(function), "")
    else:
        procedure = Procedure(method.name, as_it_stands(function), version_of(function))
    return UsersMethod(
        method.name,
        MLE.log_likelihood,
        rates=True,
        columns=method.columns,
        procedure=procedure,
        shrinks=method.shrinks,
    )
