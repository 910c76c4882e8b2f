"""Fitting one study at every point of a grid of assumptions."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdtr._common.errors import FitError, InputError
from jaxdtr._fit.batch.runner import Execution
from jaxdtr._fit.failures import status_names
from jaxdtr._fit.grids import Grid
from jaxdtr._fit.intervals import TidyColumns, standard_errors, wald
from jaxdtr._fit.known_rates import attempt_at, checked_analysis, fit_at, warn_if_rates_unused
from jaxdtr._fit.refits import Refits
from jaxdtr._fit.solving import SolvedAnalysis, cluster_correction_of, solve
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.options.settings import Settings
from jaxdtr._model.preparation import prepare
from jaxdtr.core._inference.clusters import ClusterCorrection


class Figures(NamedTuple):
    """One point's estimates, which are NaN unless its `status` is "converged".

    `plain` has the variances before any widening for small samples.
    """

    status: str
    values: np.ndarray
    errors: np.ndarray
    plain: np.ndarray
    df: Any

    def wald(self, level: float) -> TidyColumns:
        return wald(
            self.values, np.where(np.isnan(self.values), np.nan, self.errors), level, self.df
        )


@dataclass(frozen=True)
class Scan:
    """A study's table and settings, with a grid to vary them over.

    `analysis` is that of the grid's furthest reach, and names the estimates of every point.
    """

    frame: pd.DataFrame
    settings: Settings
    grid: Grid
    analysis: Analysis

    @property
    def is_batched(self) -> bool:
        """Whether the points differ only in two numbers, and so can be fitted as one batch."""
        return self.grid.is_plain and not self.settings.impute

    def solve_at(self, point: np.ndarray) -> SolvedAnalysis:
        """The fit that `fit` would make with these assumptions."""
        analysis = prepare(self.frame, self.grid.settings_at(self.settings, point))
        if analysis.layout != self.analysis.layout:
            raise InputError(
                f"At {self.grid.in_words(point)} the model has other terms "
                "than elsewhere on the grid, as a level is so rare. Merge it with a like one."
            )
        return solve(analysis)

    def figures_at(self, point: np.ndarray) -> Figures:
        if self.is_batched:
            fit = attempt_at(self.analysis, point)
            return self._of_batch(
                str(status_names(np.asarray(fit.status))), fit.reported, fit.covariance
            )
        try:
            solved = self.solve_at(point)
        except FitError as error:
            blank = np.full(len(self.analysis.layout), np.nan)
            return Figures(error.diagnosis, blank, blank, blank, np.inf)
        errors, plain = standard_errors(solved.covariance), solved.plain_covariance.diagonal()
        return Figures("converged", solved.values, errors, plain, solved.df)

    def batch(self, execution: Execution) -> tuple[Refits, list[Figures]]:
        fits = fit_at(self.analysis, self.grid.points, execution)
        warn_if_rates_unused(self.analysis, fits)
        return fits, list(map(self._of_batch, fits.causes, fits.values, fits.arrays["covariance"]))

    def _of_batch(self, status: str, values: Any, covariance: Any) -> Figures:
        values = np.where(status == "converged", values, np.nan)
        errors = standard_errors(self._correction.apply(covariance))
        return Figures(status, values, errors, covariance.diagonal(), self._correction.df)

    @cached_property
    def _correction(self) -> ClusterCorrection:
        return cluster_correction_of(self.analysis)


def scan_of(frame: pd.DataFrame, settings: Settings, grid: Grid) -> Scan:
    """`settings` have every gap that some point has, and 0 for each rate that the grid gives."""
    analysis = checked_analysis(frame, settings)
    # Every point has the scale that the patients who were lost early call for.
    scale = analysis.settings.pseudo_outcome
    # At odds ratios of 1, the ordinary fit would have other patients and another estimator.
    settings = replace(settings, kept_gaps=tuple(settings.gaps))
    settings = replace(settings, impute=analysis.settings.impute)  # The data may be a stack.
    return Scan(frame, replace(settings, pseudo_outcome=scale, varies_rates=False), grid, analysis)
