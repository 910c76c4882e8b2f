"""Sensitivity analysis over a grid of known rates."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdtr._common.checks import is_number, listing, whole_number
from jaxdtr._common.errors import FitError, InputError
from jaxdtr._common.files import PathLike
from jaxdtr._common.notes import Note
from jaxdtr._common.phrases import span_text
from jaxdtr._common.progress import shows_work
from jaxdtr._fit.batch.checkpoint import Identity
from jaxdtr._fit.batch.runner import Execution
from jaxdtr._fit.failures import describe_failures, warn_of_failures
from jaxdtr._fit.intervals import (
    TidyColumns,
    chosen_terms,
    coefficient_table,
    from_draws,
    standard_errors,
    usual_intervals,
    variance_ratio,
    wald,
)
from jaxdtr._fit.known_rates import (
    at_rates,
    fit_at,
    rate_inputs,
    rates_or_accuracies,
    warn_if_rates_unused,
    with_known_rates,
)
from jaxdtr._fit.refits import Refits, Runner, bootstrap_inputs, warm_starts_of
from jaxdtr._fit.solving import cluster_correction_of, naive_fit, solve
from jaxdtr._inference.assignments import estimated_arms
from jaxdtr._inference.tipping import tipping_points
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.estimators.registry import look_of
from jaxdtr._model.options.priors import Distribution, complement
from jaxdtr._model.options.stage import Stage
from jaxdtr._results.bootstrap import default_interval_name
from jaxdtr._results.display import plots
from jaxdtr._results.display.canvas import OFF_SCREEN
from jaxdtr._results.display.document import Document, Picture, Printable, Section
from jaxdtr._results.reports.detail import naive_failure
from jaxdtr.core._fits.refits import Replicate
from jaxdtr.core._rates import RATE_NAMES

if TYPE_CHECKING:
    from matplotlib.figure import Figure
_MOST_LINES = 10


class Sensitivity(Printable):
    """The fits of `sensitivity`, one for each pair of rates.

    Attributes
    ----------
    status : DataFrame
        A row for each grid point: gamma10, gamma01, status (``"converged"`` or why the data
        cannot support it) and, after a bootstrap, failed_replicates.
    """

    def __init__(
        self, analysis: Analysis, grid: np.ndarray, fits: Refits, draws: dict[int, np.ndarray]
    ) -> None:
        self._analysis, self._grid, self._fits, self._draws = analysis, grid, fits, draws
        self._correction = cluster_correction_of(analysis)
        self.status = pd.DataFrame(grid, columns=list(RATE_NAMES))
        self.status["status"] = fits.causes
        if draws:
            failed = {point: np.isnan(values[:, 0]).sum() for point, values in draws.items()}
            self.status["failed_replicates"] = pd.Series(failed, dtype="Int64")

    def tidy(self, level: float = 0.95, *, interval: str | None = None) -> pd.DataFrame:
        """The columns of ``fit.tidy()`` at each grid point, with gamma10, gamma01 and status.

        Parameters
        ----------
        level : float, default 0.95
        interval : {"percentile", "basic", "normal"}, optional
            As in `Bootstrap.tidy`. Without a bootstrap, intervals are from the sandwich.

        Returns
        -------
        DataFrame
            The estimates of a point that the data cannot support are NaN.
        """
        tables = []
        for point, (gamma10, gamma01) in enumerate(self._grid):
            table = coefficient_table(self._analysis.layout, self._columns(point, level, interval))
            table.insert(0, "gamma10", gamma10)
            table.insert(1, "gamma01", gamma01)
            tables.append(table.assign(status=self.status["status"][point]))
        return pd.concat(tables, ignore_index=True)

    def changes(self) -> pd.DataFrame:
        """By point and stage, the share of patients advised otherwise than by the naive rule."""
        analysis, rows = self._analysis, []
        naive = estimated_arms(analysis, naive_fit(analysis).values)
        for rates, values in zip(self._grid, self._fits.values, strict=True):
            for index, arms in enumerate(estimated_arms(analysis, values)):
                weights = analysis.weights * analysis.treated(index)
                share = np.average(arms != naive[index], weights=weights)
                rows.append((*rates, index + 1, np.nan if np.isnan(values[0]) else share))
        return pd.DataFrame(rows, columns=["gamma10", "gamma01", "stage", "share_changed"])

    def tipping_points(self, level: float = 0.95) -> pd.DataFrame:
        """The rates, between neighbouring grid points, at which a blip's conclusion changes.

        Parameters
        ----------
        level : float, default 0.95
            A blip is significant where its interval at this level leaves out 0.

        Returns
        -------
        DataFrame
            stage, term, change (such as ``"becomes negative"`` or ``"loses significance"``), along
            (the rate that is rising), gamma10, gamma01. Each is found by refitting, except that
            a bootstrap interval's crossing is interpolated.
        """
        columns = [self._columns(point, level, None) for point in range(len(self._grid))]
        return tipping_points(
            self._analysis, self._grid, columns, level, bool(self._draws), self._correction
        )

    def plot(self, *, terms: Sequence[str] | str | None = None, ax: Any = None) -> "Figure":
        """Each blip and its interval against the rate that varies most.

        `terms` and `ax` are as in `Fit.plot`. A point with no fit is marked above the frame.
        """
        method = look_of(self._analysis.settings.describe())
        return plots.sensitivity_curves(chosen_terms(self.tidy(), terms), method, ax)

    def plot_contour(
        self, term: str = "Intercept", stage: int | None = None, *, ax: Any = None
    ) -> "Figure":
        """One blip term over both rates; the default stage is the last."""
        blips, last = chosen_terms(self.tidy(), None), len(self._analysis.study.stages)
        stage = last if stage is None else whole_number("stage", stage, least=1, most=last)
        blips = blips[blips["stage"] == stage]
        if term not in set(blips["term"]):
            raise InputError(f"That stage's blip terms are {listing(blips['term'].unique())}.")
        if min(blips["gamma10"].nunique(), blips["gamma01"].nunique()) < 2:
            raise InputError("A contour needs at least two values of each rate. Use plot().")
        return plots.sensitivity_contour(blips[blips["term"] == term], ax)

    def _columns(self, point: int, level: float, interval: str | None) -> TidyColumns:
        values, plain = self._fits.values[point], self._fits.arrays["covariance"][point]
        errors, df = standard_errors(self._correction.apply(plain)), self._correction.df
        if point not in self._draws:
            return wald(values, np.where(np.isnan(values), np.nan, errors), level, df)
        if interval is not None:
            return from_draws(values, self._draws[point], level, interval)
        is_earlier = self._analysis.layout.is_earlier
        inflation = variance_ratio(errors**2, plain.diagonal())
        return usual_intervals(values, self._draws[point], level, is_earlier, inflation, df)

    def _document(self) -> Document:
        spans = [
            f"{name} {span_text(rates.min(), rates.max())}"
            for name, rates in zip(RATE_NAMES, self._grid.T, strict=True)
        ]
        grid = f"{len(self._grid):,} pairs of rates: {', and '.join(spans)}."
        heading = f"Blips over the grid, {self._analysis.layout.on_scale}"
        blips = chosen_terms(self.tidy(), None)
        has_intervals, ranges = blips["conf_low"].notna().any(), blip_ranges(blips)
        tipping = list(tipping_sentences(self.tipping_points(), has_intervals))
        if has_intervals:
            kind = default_interval_name(self._analysis.layout) if self._draws else "sandwich"
            heading += f", by 95% {kind} intervals"
        else:
            ranges = ranges.iloc[:, :-1]
        sections = [
            Section("Tipping points", tipping),
            Section(heading, [grid, ranges, *self._failures()]),
            Section("Recommendations that differ from the naive rule", list(self._changes())),
        ]
        title = f"Sensitivity to misclassification, {self._analysis.used.sum():,} patients"
        return Document(title, sections)

    def _failures(self) -> Iterator[Any]:
        if failures := describe_failures(self.status["status"], "grid points"):
            failed = self.status[self.status["status"] != "converged"]
            lowest = failed.loc[(failed["gamma10"] + failed["gamma01"]).idxmin()]
            finding = f"{failures} The lowest of them is {rates_in_words(lowest)}."
            yield Note("failed_points", finding)
        if lost := self.status.get("failed_replicates", pd.Series([0])).sum():
            finding = f"{lost:,} bootstrap replicates over the grid failed and are left out."
            yield Note("failed_replicates", finding)

    def _changes(self) -> Iterator[Any]:
        try:
            changes = self.changes().dropna()
        except FitError as error:
            yield naive_failure(error)
            return
        for stage, rows in changes.groupby("stage"):
            most = rows.loc[rows["share_changed"].idxmax()]
            amount = f"at most {most['share_changed']:.1%} of patients, at {rates_in_words(most)}"
            yield f"Stage {stage}: {amount if most['share_changed'] else 'none'}."

    def _report_sections(self) -> list[Section]:
        picture = Picture(self.plot(ax=OFF_SCREEN), "The blips against the assumed rates")
        return [Section("Sensitivity to misclassification", [*self._document().sections, picture])]


@shows_work
def sensitivity(
    data: Any,
    stages: Sequence[Stage] | Stage,
    *,
    surrogate: str | Sequence[str],
    gamma10: Sequence[float] | float = 0.0,
    gamma01: Sequence[float] | float = 0.0,
    specificity: Sequence[float] | float | None = None,
    sensitivity: Sequence[float] | float | None = None,
    bootstrap: int = 0,
    seed: int = 0,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Sensitivity:
    """Fit the regime at every pair of known rates on a grid.

    Parameters
    ----------
    data, stages, surrogate
        As in `fit`.
    gamma10, gamma01 : float or sequence of float, default 0
        The grid is every pair of them.
    specificity, sensitivity : float or sequence of float, optional
        In their place: ``1 - gamma10`` and ``1 - gamma01``. Results show the error rates.
    bootstrap : int, default 0
        Replicates at each point, for bootstrap intervals. All points share the same resamples.
    seed, executor, checkpoint, chunk_size, progress
        As in `Fit.bootstrap`.
    **options
        Other options of `fit`, such as ``outcome``, ``weights`` or ``penalty``.

    Returns
    -------
    Sensitivity
        A point that the data cannot support is marked and warned of, and stops no other.
    """
    given = rates_or_accuracies(gamma10, gamma01, specificity, sensitivity)
    grid = np.array(list(product(*(_rate_values(*pair) for pair in given.items()))))
    count, seed = whole_number("bootstrap", bootstrap), whole_number("seed", seed)
    analysis = with_known_rates(data, stages, surrogate, options, "bootstrap")
    execution = Execution(executor, checkpoint, chunk_size, progress)
    fits = fit_at(analysis, grid, execution)
    if not fits.converged.any():
        _explain_failure(analysis, grid[0])
    warn_of_failures(fits.causes, "grid points")
    warn_if_rates_unused(analysis, fits)
    draws = _bootstrap(analysis, grid, fits, count, seed, execution) if count else {}
    return Sensitivity(analysis, grid, fits, draws)


def _explain_failure(analysis: Analysis, rates: np.ndarray) -> None:
    """Raise the error of the fit at `rates`, which is more use than a table of NaN."""
    try:
        solve(at_rates(analysis, rates))
    except FitError as error:
        where = f"No grid point can be fitted. At gamma10 = {rates[0]:g}, gamma01 = {rates[1]:g}"
        raise FitError(f"{where}: {error}", error.diagnosis) from error


def _rate_values(name: str, given: Any) -> list[float]:
    rates = [given] if np.ndim(given) == 0 else list(given)
    if not rates or not all(is_number(rate) and 0 <= rate <= 1 for rate in rates):
        drawn = isinstance(given, Distribution)
        hint = " For a distribution of rates, use jaxdtr.bias_analysis." if drawn else ""
        raise InputError(f"{name} must be proportions between 0 and 1, not {given!r}.{hint}")
    return sorted({float(rate if name in RATE_NAMES else complement(rate)) for rate in rates})


def _bootstrap(
    analysis: Analysis, grid: np.ndarray, fits: Refits, count: int, seed: int, execution: Execution
) -> dict[int, np.ndarray]:
    """The replicates' estimates at each grid point that could be fitted, by its position."""
    fitted = np.flatnonzero(fits.converged)

    def inputs(items: np.ndarray) -> Replicate:
        # The grid point varies fastest, so that a run with more replicates extends a checkpoint.
        replicates, points = items // len(fitted), fitted[items % len(fitted)]
        resamples = bootstrap_inputs(seed, replicates, analysis.study.units)
        return resamples._replace(
            known=rate_inputs(grid[points]).known, warm_starts=warm_starts_of(fits.arrays, points)
        )

    described = {"analysis": "sensitivity", "seed": seed, "grid": grid.tolist()}
    runner = Runner(analysis, execution, Identity(described, fits.values[fitted].ravel().tolist()))
    refits = runner.refit("Bootstrap", count * len(fitted), inputs)
    warn_of_failures(refits.causes, "bootstrap replicates")
    draws = refits.values.reshape(count, len(fitted), -1)
    return {int(point): draws[:, k] for k, point in enumerate(fitted)}


def rates_in_words(row: pd.Series) -> str:
    return f"gamma10 = {row['gamma10']:.3g}, gamma01 = {row['gamma01']:.3g}"


def tipping_sentences(points: pd.DataFrame, has_intervals: bool) -> Iterator[str]:
    """For each term and change, the least misclassification that brings it about."""
    ordered = points.iloc[(points["gamma10"] + points["gamma01"]).argsort()]
    first = ordered.drop_duplicates(["stage", "term", "change"])
    for _, row in first[:_MOST_LINES].iterrows():
        yield f"Stage {row['stage']}, {row['term']}: {row['change']} at {rates_in_words(row)}."
    if len(first) > _MOST_LINES:
        yield f"There are {len(first) - _MOST_LINES} more, at higher rates."
    if points.empty:
        what = "its sign or its significance" if has_intervals else "its sign"
        yield f"None: no blip changes {what} within the grid."
    if not has_intervals:
        yield "The method gives no standard errors, so significance needs a bootstrap."


def blip_ranges(blips: pd.DataFrame) -> pd.DataFrame:
    """Each blip's lowest and highest estimate over the grid, and how often it is significant."""
    fitted = blips.dropna(subset="estimate")
    fitted = fitted.assign(is_clear=(fitted["conf_low"] > 0) | (fitted["conf_high"] < 0))
    groups = fitted.groupby(["stage", "term"], sort=False)
    table = groups["estimate"].agg(lowest="min", highest="max")
    table["significant at"] = groups["is_clear"].agg(lambda clear: f"{clear.sum()} of {len(clear)}")
    return table.reset_index()
