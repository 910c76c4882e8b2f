"""A table that is asked of a fit: the calls that answer it, and the figures made of their answers.

A fit answers the calls on the host. A grid or a bootstrap answers the same ones in batches.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdtr._common.notes import raise_warnings, warn, warning_once
from jaxdtr._fit.estimates import Draws, Estimates
from jaxdtr._fit.host import on_host
from jaxdtr._fit.intervals import Resampling, TidyColumns
from jaxdtr._inference.folds import Folds, cross_fit
from jaxdtr._inference.valuation import Answer, Question, RegimeValues, Valuation
from jaxdtr._inference.value_study import ValueStudy
from jaxdtr._model.checks.chances import weight_notes
from jaxdtr.core._estimators.nuisance import chances_by_model

Answers = list[list[Answer]]  # for each of an inquiry's calls, from each imputation


@dataclass(frozen=True)
class Call:
    """One question put to one table's fit. `valuation` is that of `basis`, or a change of it."""

    question: Question
    subject: Any
    basis: ValueStudy
    valuation: Valuation

    def answer(self, folds: Folds | None = None) -> Answer:
        # A covariance that a user's method gave already allows for a rate of 0.
        limits = None if self.valuation.given else self.basis.outcomes.upper_limits
        asked = self.valuation, self.subject
        with on_host():
            shifts = None if limits is None else self.question.shifts(*asked, limits.parameters)
            return self.question.answer(*asked, shifts, folds)


class Resampled(NamedTuple):
    """For each call, how far each replicate's values are from the study's, and how they were drawn.

    Each has a row for each replicate, and is then laid out as the `values` of an `Answer` are.
    """

    deviations: list[np.ndarray]
    resampling: Resampling


class Inquiry(ABC):
    """`calls` has each call for each imputation, and `labels` the columns that name the rows.

    It `is_plain` if it is answered by the fit as it stands, with no refit of other terms or rows.
    """

    calls: list[list[Call]]
    labels: pd.DataFrame
    level: float
    is_plain = True
    folds, seed = 1, 0

    @abstractmethod
    def figures(
        self, answers: Answers, level: float, resampled: Resampled | None = None
    ) -> TidyColumns:
        """The table's numbers."""

    @abstractmethod
    def check(self, answers: Answers) -> None:
        """Warn of what the answers show, or refuse them."""

    @property
    @abstractmethod
    def terms(self) -> pd.DataFrame:
        """The stage, term and is_contrast of the risks and differences, by their rows."""

    def draws(self, answers: Answers, deviations: list[np.ndarray]) -> np.ndarray:
        """A row for each bootstrap replicate, with a column for each of the `terms`."""
        each = [pooled(answers, k).values + own[:, 0] for k, own in enumerate(deviations)]
        return self.of_terms(each)

    @abstractmethod
    def of_terms(self, values: list[np.ndarray]) -> np.ndarray:
        """The `terms` of one estimator, from rows of each call's values."""

    def frame(self, figures: TidyColumns) -> pd.DataFrame:
        """The table, or several tables one below another, with these figures."""
        rows = np.resize(np.arange(len(self.labels)), len(figures["estimate"]))
        labels = self.labels.iloc[rows].reset_index(drop=True)
        return pd.concat([labels.iloc[:, :-1], pd.DataFrame(figures), labels.iloc[:, -1:]], axis=1)

    @property
    def is_cross_fitted(self) -> bool:
        return self.folds > 1 and self.calls[0][0].question.is_learnt

    @cached_property
    def fitted_folds(self) -> Sequence[Folds | None]:
        """The folds for each imputation, which are None if there are none or they failed."""
        fits = [call.basis.rules for call in self.calls[0]]
        found = self.is_cross_fitted and cross_fit(fits, self.folds, self.seed)
        return found if found else [None for _ in fits]

    def answers(self) -> Answers:
        return [list(map(Call.answer, each, self.fitted_folds)) for each in self.calls]

    def checked_answers(self) -> Answers:
        with warning_once():
            self.check(answers := self.answers())
            self.warn_of_weights()
        return answers

    def own_figures(self) -> TidyColumns:
        """The figures of the fit itself, after any warnings."""
        return self.figures(self.checked_answers(), self.level)

    def table(self) -> pd.DataFrame:
        return self.frame(self.own_figures())

    @on_host()
    def warn_of_weights(self) -> None:
        for call, *_ in self.calls:
            if isinstance(call.question, RegimeValues) and call.question.is_weighted:
                study, fitted = call.basis.study, call.valuation.models.fitted
                settings = call.basis.outcomes.analysis.settings
                raise_warnings(weight_notes(settings, study, chances_by_model(study, fitted)))


def pooled(
    answers: Answers, call: int, estimator: int = 0, resampled: Resampled | None = None
) -> Estimates:
    """One call's estimates by one estimator, over all the imputations."""
    found = Estimates.pooled([each.estimates(estimator) for each in answers[call]])
    if resampled is None:
        return found
    values = found.values + resampled.deviations[call][:, estimator]
    plain = np.asarray(answers[call][0].plain[estimator])
    return found._replace(draws=Draws(values, plain, resampled.resampling))


def warn_if_clipped(answers: Sequence[Answer]) -> None:
    for raw in (each.raw.T[~each.is_eventless.T] for each in answers):
        if (outside := raw[(raw < 0) | (raw > 1)]).size:
            warn(
                f"A weighted estimate of a value is {outside[0]:.3f}, and is shown at the nearer "
                "of 0 and 1. There are too few events for the correction."
            )


def warn_if_eventless(answers: Sequence[Answer], whose: Sequence[str]) -> None:
    """`whose` has the start of a sentence about each risk."""
    for answer in answers:
        for estimator, k in zip(*np.nonzero(answer.is_eventless), strict=True):
            risk = abs(answer.values[estimator, k])
            warn(f"{whose[k]} is estimated at {risk:.0%}, so the intervals that use it are rough.")


def call_of(question: Question, subject: Any, basis: ValueStudy, **changes: Any) -> Call:
    valuation = replace(basis.valuation, **changes) if changes else basis.valuation
    return Call(question, subject, basis, valuation)
