"""A plan's source, which is a scenario or a pilot. Each gives a fit, effects and studies."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import collected_warnings
from jaxdtr._data.columns.table import MissingValues, Table
from jaxdtr._fit.intervals import standard_errors
from jaxdtr._fit.solving import SolvedAnalysis, solve
from jaxdtr._inference.contrast import Contrast
from jaxdtr._inference.counts import Roll
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.options.settings import Settings
from jaxdtr._model.preparation import prepare
from jaxdtr._simulation.scenario.scenario import (
    Scenario,
    census_of,
    draw_frame,
    draw_pilot,
    settings_for,
)
from jaxdtr._simulation.scenario.truth import TRUTH_ROWS, Truths, with_true_outcomes
from jaxdtr.core._rates import RATE_NAMES
from jaxdtr.core._study import LINEAR

_HISTORIES, _HISTORIES_IF_IMPUTED = 100_000, 20_000
_CHECKED = "verified outcome"  # a column for a pilot that had none


class Effect(NamedTuple):
    """A number at which power is computed. Its `error` is 0 if it was stated, or is exact."""

    size: float
    error: float
    base: float | None = None  # the risk from which a contrast is a difference


class FromScenario:
    """A source whose studies have the scenario's own checks or, if `is_verified`, every check."""

    is_pilot = False

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self.n, self.propensity = (
            scenario,
            scenario.n,
            scenario.options.get("propensity"),
        )
        self.settings = settings_for(scenario, {}, draw_pilot(scenario, blind=True))

    def fit(self, is_verified: bool) -> SolvedAnalysis:
        """A fit to so many patients that it is nearly exact."""
        rows = _HISTORIES_IF_IMPUTED if self.settings.impute else _HISTORIES
        frame = self._frame(partial(draw_pilot, self._scenario, rows), is_verified)
        settings = replace(self.settings, validation_chance=None) if is_verified else self.settings
        return solve(prepare(frame, settings))

    def blips(self, solved: SolvedAnalysis) -> list[Effect]:
        analysis = solved.analysis
        sizes, errors = Truths(self._scenario, self.settings).of(analysis.settings, analysis.layout)
        return list(map(Effect, sizes, errors * (not census_of(self._scenario))))

    def contrast(self, _: SolvedAnalysis, contrast: Contrast) -> Effect:
        is_exact = bool(census_of(self._scenario))
        frame = draw_pilot(self._scenario, _HISTORIES if is_exact else TRUTH_ROWS, blind=False)
        settings = with_true_outcomes(self._scenario, self.settings)
        settings = replace(settings, is_drawn=True)
        with collected_warnings():  # They were given of the large sample.
            size, error, _df, base = contrast.estimate(solve(prepare(frame, settings)))
        return Effect(round(size, 4), 0.0, base) if is_exact else Effect(size, error, base)

    def study(self, n: int, stream: Any, is_verified: bool) -> tuple[pd.DataFrame, Settings]:
        draw = partial(draw_frame, self._scenario, n, *stream)
        return self._frame(draw, is_verified), self.settings

    def _frame(self, draw: Callable[..., pd.DataFrame], is_verified: bool) -> pd.DataFrame:
        seen, outcome = draw(blind=True), self._scenario.outcome
        if is_verified and {outcome, *self.settings.surrogate} <= set(seen):
            is_read = seen[self.settings.surrogate[0]].notna()
            seen[outcome] = draw(blind=False)[outcome].where(is_read, seen[outcome])
        return seen


class FromPilot:
    """Likewise. A study is of the pilot's patients, drawn with replacement."""

    is_pilot, propensity = True, None

    def __init__(self, solved: SolvedAnalysis) -> None:
        self._solved, self.settings = solved, solved.analysis.settings
        self.n = len(solved.analysis.frame)

    def fit(self, is_verified: bool) -> SolvedAnalysis:
        return self._solved

    def blips(self, solved: SolvedAnalysis) -> list[Effect]:
        return list(map(Effect, solved.values, standard_errors(solved.covariance)))

    def contrast(self, solved: SolvedAnalysis, contrast: Contrast) -> Effect:
        with collected_warnings():  # They were given with the forecast.
            size, error, _, base = contrast.estimate(solved)
        return Effect(size, error, base)

    def study(self, n: int, stream: Any, is_verified: bool) -> tuple[pd.DataFrame, Settings]:
        analysis, rng = self._solved.analysis, np.random.default_rng(stream)
        if self.settings.impute and self.settings.impute.column:
            raise InputError("Imputations that were made elsewhere cannot be simulated again.")
        frame = analysis.imputed.original if analysis.imputed else analysis.frame
        rows = rng.integers(len(frame), size=n)
        frame = frame.iloc[rows].reset_index(drop=True)
        settings = replace(self.settings, patient=None, learnt=None, missing_values=MissingValues())
        settings = replace(settings, is_drawn=True)
        if not is_verified:
            return frame, settings
        outcome = settings.outcome or _CHECKED
        for name, values in zip(
            (settings.surrogate[0], outcome), self._records(analysis, rows, rng), strict=True
        ):
            frame = frame.drop(columns=Table(frame)[name].name) if name in Table(frame) else frame
            frame[name] = values
        return frame, replace(settings, outcome=outcome, positive=None)

    def _records(self, analysis: Analysis, rows: np.ndarray, rng: np.random.Generator) -> Any:
        """Readings and true outcomes from the fitted model, for the patients who had a record."""
        settings, fitted = analysis.settings, self._solved.patient_parameters
        chances = np.full((3, self.n), np.nan)
        kept = np.flatnonzero(analysis.exclusions.kept)
        each = [expit(fitted[LINEAR]), *(np.ravel(fitted[name]) for name in RATE_NAMES)]
        chances[:, kept[analysis.used]] = np.array(each)[:, analysis.used]
        risk, gamma10, gamma01 = chances[:, rows]
        truth = rng.random(len(rows)) < risk
        reading = rng.random(len(rows)) < np.where(truth, 1 - gamma01, gamma10)
        # Someone outside the last stage keeps their record, so that they are placed as they were.
        measures, blank = self._measures, np.full(self.n, np.nan)
        read, known = (
            measures.get(k, blank)[rows] for k in (settings.surrogate[0], settings.outcome)
        )
        reading = np.where(np.isnan(risk) | np.isnan(read), read, reading)
        return reading, np.where(np.isnan(risk), known, truth)

    @cached_property
    def _measures(self) -> Any:
        return Roll(self._solved.analysis).coded.measures


Source = FromScenario | FromPilot
