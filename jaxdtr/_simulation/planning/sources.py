"""A plan's source, which is a scenario or a pilot. Each gives a fit, effects and studies."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import pandas as pd

from jaxdtr._common.notes import collected_warnings
from jaxdtr._fit.intervals import standard_errors
from jaxdtr._fit.solving import SolvedAnalysis, solve
from jaxdtr._inference.contrast import Contrast
from jaxdtr._inference.forecasts import Shares
from jaxdtr._model.options.settings import Settings
from jaxdtr._model.preparation import prepare
from jaxdtr._simulation.data_sets import DataSets
from jaxdtr._simulation.planning.studies import Resamples, drawn_studies
from jaxdtr._simulation.scenario.scenario import (
    Scenario,
    census_of,
    draw_pilot,
    settings_for,
)
from jaxdtr._simulation.scenario.truth import TRUTH_ROWS, Truths, large_fit

_HISTORIES, _HISTORIES_IF_IMPUTED = 100_000, 20_000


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
        rows = _HISTORIES if is_exact else TRUTH_ROWS
        with collected_warnings():  # They were given of the large sample.
            effect = _effect(contrast, large_fit(self._scenario, self.settings, rows))
        return effect._replace(size=round(effect.size, 4), error=0.0) if is_exact else effect

    def studies(self, settings: Settings, n: int, shares: Shares | None) -> DataSets:
        return drawn_studies(self._scenario, settings, n, shares)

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
            return _effect(contrast, solved)

    def studies(self, settings: Settings, n: int, shares: Shares | None) -> DataSets:
        return Resamples.of(self._solved, settings, n, shares)


def _effect(contrast: Contrast, solved: SolvedAnalysis) -> Effect:
    (base, _, size), errors, *_ = contrast.rows(solved)
    return Effect(size, errors[-1], base)


Source = FromScenario | FromPilot
