"""Sensitivity analysis over a grid of assumptions: known rates, and gaps that are not at random."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from jaxdtr._common.checks import listing, names_wrong_keywords, one_of, whole_number
from jaxdtr._common.errors import FitError, InputError
from jaxdtr._common.files import PathLike
from jaxdtr._common.notes import collected_warnings, warn, warning_once
from jaxdtr._common.progress import shows_work
from jaxdtr._common.refusals import assumptions
from jaxdtr._fit.batch.checkpoint import Identity
from jaxdtr._fit.batch.runner import Execution
from jaxdtr._fit.failures import warn_of_failures
from jaxdtr._fit.grids import Grid, gap_grid, rate_grid
from jaxdtr._fit.intervals import (
    Resampling,
    TidyColumns,
    chosen_terms,
    coefficient_table,
    variance_ratio,
)
from jaxdtr._fit.known_rates import (
    rate_inputs,
    rates_or_accuracies,
    with_known_rates,
)
from jaxdtr._fit.refits import Refits, Runner, bootstrap_inputs, refuse_bootstrap, warm_starts_of
from jaxdtr._fit.scans import Figures, Scan, scan_of
from jaxdtr._fit.solving import SolvedAnalysis, naive_fit
from jaxdtr._inference.assignments import estimated_arms
from jaxdtr._inference.automatic import held_choices
from jaxdtr._inference.effects import effect_table, effect_terms
from jaxdtr._inference.main_effects import main_effect_table, main_effect_terms
from jaxdtr._inference.measures import USUAL
from jaxdtr._inference.tipping import tipping_points
from jaxdtr._inference.value import value_table, value_terms
from jaxdtr._model.estimators.registry import look_of
from jaxdtr._model.options.not_at_random import NotAtRandom
from jaxdtr._model.options.stage import Stage
from jaxdtr._model.preparation import private_copy
from jaxdtr._results.bootstrap import default_interval_name, run_bootstrap
from jaxdtr._results.display import plots
from jaxdtr._results.display.canvas import OFF_SCREEN
from jaxdtr._results.display.document import Document, Picture, Printable, Section
from jaxdtr._results.regime.regime import choices_section
from jaxdtr._results.reports.scans import curves_of, sensitivity_document, subject_of
from jaxdtr.core._fits.refits import Replicate

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Unstated(float):
    """The default of a rate, which can be told from a 0 that the user gave."""


_ZERO = _Unstated(0.0)
Values = Sequence[Any] | Mapping[str, Any] | float
Question = Callable[[SolvedAnalysis], pd.DataFrame]
_QUESTIONS: dict[str, Callable[..., pd.DataFrame]] = {
    "effects": effect_terms,
    "main_effects": main_effect_terms,
    "value": value_terms,
}
_FIGURES = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]


class Sensitivity(Printable):
    """The fits of `sensitivity`, one for each point of its grid.

    Its tables start with the point: gamma10 and gamma01, or whichever rates and odds ratios were
    given, in columns such as ``"lost"`` and ``"lost where a2 == 'B'"``.

    Attributes
    ----------
    status : DataFrame
        A row for each grid point, with its status (``"converged"`` or why the data cannot support
        it) and, after a bootstrap, failed_replicates.
    """

    def __init__(self, scan: Scan, fits: list[Figures], draws: dict[int, np.ndarray]) -> None:
        self._scan, self._analysis, self._fits, self._draws = scan, scan.analysis, fits, draws
        self._grid = scan.grid
        self.status = scan.grid.table.assign(status=[fit.status for fit in fits])
        if draws:
            failed = {point: np.isnan(values[:, 0]).sum() for point, values in draws.items()}
            self.status["failed_replicates"] = pd.Series(failed, dtype="Int64")

    def tidy(self, level: float = 0.95, *, interval: str | None = None) -> pd.DataFrame:
        """The columns of ``fit.tidy()`` at each grid point, with the point and its status.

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
        columns = [self._columns(point, level, interval) for point in range(len(self._fits))]
        return self._stacked([coefficient_table(self._analysis.layout, each) for each in columns])

    @names_wrong_keywords
    def effects(
        self,
        stage: int | None = None,
        by: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        measures: Sequence[str] | str = USUAL,
    ) -> pd.DataFrame:
        """`Fit.effects` at each grid point, with the point and its status. It uses no bootstrap."""
        ask = partial(effect_table, stage=stage, by=by, level=level, measures=measures)
        return self._stacked(self._answers(ask))

    def main_effects(
        self, stage: int | None = None, by: Any = None, **options: Any
    ) -> pd.DataFrame:
        """`Fit.main_effects` at each grid point, with the point and its status."""
        return self._stacked(
            self._answers(partial(main_effect_table, stage=stage, by=by, **options))
        )

    def value(self, regime: Any = None, **options: Any) -> pd.DataFrame:
        """`Fit.value` at each grid point, with the point and its status.

        Parameters
        ----------
        regime, **options
            As in `Fit.value`. Name several regimes, or give ``fixed=True``, for their contrasts.

        Returns
        -------
        DataFrame
        """
        return self._stacked(self._answers(partial(value_table, regime=regime, **options)))

    def changes(self) -> pd.DataFrame:
        """By point and stage, the share of patients advised otherwise than by the naive rule."""
        analysis, rows = self._analysis, []
        at_random = analysis.each(
            lambda a: replace(a, settings=replace(a.settings, not_at_random=None))
        )
        naive = estimated_arms(analysis, naive_fit(at_random).values)
        for point, (_, values, *_) in zip(self._grid.points, self._fits, strict=True):
            for index, arms in enumerate(estimated_arms(analysis, values)):
                weights = analysis.weights * analysis.treated(index)
                share = np.average(arms != naive[index], weights=weights)
                rows.append((*point, index + 1, np.nan if np.isnan(values[0]) else share))
        return pd.DataFrame(rows, columns=[*self._grid.table, "stage", "share_changed"])

    def tipping_points(
        self, level: float = 0.95, *, of: str = "blips", **question: Any
    ) -> pd.DataFrame:
        """The assumptions, between neighbouring grid points, at which a conclusion changes.

        Parameters
        ----------
        level : float, default 0.95
            A contrast is significant where its interval at this level leaves out 0.
        of : {"blips", "effects", "main_effects", "value"}, default "blips"
            The blips, either method's risk differences, or the differences between regimes.
        **question
            Options for that method. The value is doubly robust by default, and with no
            ``regime=`` is that of every fixed regime.

        Returns
        -------
        DataFrame
            stage, term, change (such as ``"becomes negative"`` or ``"loses significance"``), along
            (the rate that is rising, or the odds ratio that is leaving 1), and the point. Each is
            found by refitting, except that a bootstrap interval's crossing is interpolated.
        """
        if (ask := self._question(of, level, question)) is None:
            layout, points = self._analysis.layout, range(len(self._fits))
            terms = {k: (layout[k].stage, layout[k].term) for k in layout.where(component="blip")}
            columns = [self._columns(point, level, None) for point in points]

            def refit(point: np.ndarray) -> Any:
                return self._scan.figures_at(point).wald(level)

            return tipping_points(self._grid, terms, columns, refit, bool(self._draws))
        tables = self._answers(ask)
        contrasts = tables[0][tables[0]["is_contrast"]]
        terms = dict(
            zip(
                contrasts.index,
                zip(contrasts["stage"], contrasts["term"], strict=True),
                strict=True,
            )
        )
        with collected_warnings():  # The grid's own points have given them.
            return tipping_points(self._grid, terms, tables, partial(self._answer, ask), False)

    def plot(
        self,
        *,
        terms: Sequence[str] | str | None = None,
        ax: Any = None,
        of: str = "blips",
        **question: Any,
    ) -> "Figure":
        """Each blip and its interval against the rate or odds ratio that varies most.

        `terms` and `ax` are as in `Fit.plot`. With `of` and `question`, as in `tipping_points`, it
        shows risks or values and their differences. A point with no fit is marked above the frame.
        """
        return self._plot(terms, ax, of, 0.95, question)

    def _plot(self, terms: Any, ax: Any, of: str, level: float, question: Any) -> "Figure":
        if self._question(of, level, question) is None:
            table, measure = chosen_terms(self.tidy(level), terms), None
        elif terms is None:
            table, measure = (
                self._terms(of, level, question),
                "chance of the outcome, or difference",
            )
        else:
            raise InputError("terms= picks among the blips. Choose with stage=, by= or regime=.")
        along, curves = curves_of(self._grid, table)
        method = look_of(self._analysis.settings.describe())
        return plots.sensitivity_curves(curves, method, along, measure, ax, level)

    def plot_contour(
        self, term: str = "Intercept", stage: int | None = None, *, ax: Any = None
    ) -> "Figure":
        """One blip term over both rates; the default stage is the last."""
        blips, last = chosen_terms(self.tidy(), None), len(self._analysis.study.stages)
        stage = last if stage is None else whole_number("stage", stage, least=1, most=last)
        blips = blips[blips["stage"] == stage]
        if term not in set(blips["term"]):
            raise InputError(f"That stage's blip terms are {listing(blips['term'].unique())}.")
        if not self._grid.is_plain or self._grid.table.nunique().min() < 2:
            raise InputError(
                "A contour needs at least two values of each rate, and nothing else on the grid. "
                "Use plot()."
            )
        return plots.sensitivity_contour(blips[blips["term"] == term], ax)

    def _columns(self, point: int, level: float, interval: str | None) -> TidyColumns:
        fit = self._fits[point]
        if point not in self._draws:
            return fit.wald(level)
        widening = variance_ratio(fit.errors**2, fit.plain), fit.df
        resampling = Resampling(interval, self._analysis.layout.is_earlier, *widening)
        return resampling.intervals(fit.values, self._draws[point], level)

    def _stacked(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        points = self.status.loc[np.repeat(range(len(tables)), len(tables[0]))].reset_index()
        parts = (
            points[list(self._grid.table)],
            pd.concat(tables, ignore_index=True),
            points["status"],
        )
        return pd.concat(parts, axis=1)

    def _question(self, of: str, level: float, options: dict[str, Any]) -> Question | None:
        """What gives a fit's risks or values, as terms. The blips need no question."""
        if one_of("of", of, ("blips", *_QUESTIONS)) == "blips":
            if options:
                raise InputError(f"{next(iter(options))}= is no option for the blips. Give of=.")
            return None
        return partial(_QUESTIONS[of], level=level, **options)

    def _terms(self, of: str, level: float, options: dict[str, Any]) -> pd.DataFrame:
        return self._stacked(self._answers(cast(Question, self._question(of, level, options))))

    def _answer(self, ask: Question, point: np.ndarray) -> pd.DataFrame | None:
        try:
            return ask(self._scan.solve_at(point))
        except FitError as error:
            warn(f"At {self._grid.in_words(point)}: {error}")
            return None

    def _answers(self, ask: Question) -> list[pd.DataFrame]:
        """A question's table at each point, with NaN where it has no answer."""
        with warning_once():
            pairs = zip(self._grid.points, self._fits, strict=True)
            found = [
                self._answer(ask, p) if fit.status == "converged" else None for p, fit in pairs
            ]
        if (first := next((table for table in found if table is not None), None)) is None:
            raise FitError("That could be estimated at no point of the grid.", "not_identified")
        blank = first.assign(**{name: np.nan for name in _FIGURES if name in first})
        return [blank if table is None else table for table in found]

    def _document(self, level: float = 0.95) -> Document:
        kind = default_interval_name(self._analysis.layout) if self._draws else "sandwich"
        is_wald = self._analysis.settings.covariance == "model" and not self._draws
        document = sensitivity_document(self, self._scan, "Wald" if is_wald else kind, level)
        settings = self._analysis.settings
        chosen = [choices_section(settings.describe())] if settings.chosen else []
        notes = Section("Notes", assumptions(settings.accept))
        return Document(document.title, [*document.sections, *chosen, notes])

    def _report_sections(self, level: float) -> list[Section]:
        picture = Picture(
            self._plot(None, OFF_SCREEN, "blips", level, {}), "The blips against the assumptions"
        )
        return [Section(subject_of(self._grid), [*self._document(level).sections, picture])]


@shows_work
def sensitivity(
    data: Any,
    stages: Sequence[Stage] | Stage,
    *,
    surrogate: str | Sequence[str] | None,
    gamma10: Values = _ZERO,
    gamma01: Values = _ZERO,
    specificity: Values | None = None,
    sensitivity: Values | None = None,
    not_at_random: Sequence[NotAtRandom] | NotAtRandom | None = None,
    bootstrap: int = 0,
    seed: int = 0,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Sensitivity:
    """Fit the regime at every point of a grid of known rates, of gaps' odds ratios, or of both.

    Parameters
    ----------
    data, stages, surrogate
        As in `fit`.
    gamma10, gamma01 : float or sequence of float, default 0
        The grid is every pair of them. For a rate that differs by arm, give its values by
        condition, as ``{"a == 'A'": 0.05, "a == 'B'": [0.05, 0.1, 0.2]}``, or a list of dicts.
    specificity, sensitivity : float or sequence of float, optional
        In their place: ``1 - gamma10`` and ``1 - gamma01``. Results show the error rates.
    not_at_random : NotAtRandom or a list of them, optional
        The assumptions on loss and refusal to try. With these, a rate that is not given is
        estimated, or is as the option ``rates=`` has it.
    bootstrap : int, default 0
        Replicates at each point, for bootstrap intervals. All points share the same resamples.
    seed, executor, checkpoint, chunk_size, progress
        As in `Fit.bootstrap`.
    **options
        Other options of `fit`, such as ``outcome``, ``weights`` or ``penalty``. The default method
        makes its choices once, at the lowest rates and with gaps at random.

    Returns
    -------
    Sensitivity
        A point that the data cannot support is marked and warned of, and stops no other.
    """
    given = rates_or_accuracies(gamma10, gamma01, specificity, sensitivity)
    grids = [
        rate_grid(*pair) for pair in given.items() if pair[1] is not _ZERO or not_at_random is None
    ]
    varied = [grid.coordinates[0].option for grid in grids]
    if not_at_random is not None:
        is_list = isinstance(not_at_random, list | tuple)
        grid, options["not_at_random"] = gap_grid(not_at_random if is_list else [not_at_random])  # type: ignore[arg-type, list-item]
        grids.append(grid)
    count, seed = whole_number("bootstrap", bootstrap), whole_number("seed", seed)
    settings = with_known_rates(stages, surrogate, options, "bootstrap", varied)
    if (
        not (settings.outcome or settings.surrogate[1:] or "rates" in options)
        and settings.model.estimated_rates
    ):
        raise InputError(
            f"With not_at_random, a rate that is left out is estimated, which needs outcome=. Give "
            f"{' and '.join(settings.model.estimated_rates)} too, as 0 if that error never happens."
        )
    whole, frame = reduce(Grid.times, grids), private_copy(data)
    mildest = np.where(whole.is_gap, 1.0, whole.points[whole.departures(whole.points).argmin()])
    settings = held_choices(frame, settings, partial(whole.settings_at, point=mildest))
    scan = scan_of(frame, settings, whole)
    if count:
        refuse_bootstrap(scan.analysis)
    execution = Execution(executor, checkpoint, chunk_size, progress)
    batch, fits = (
        scan.batch(execution)
        if scan.is_batched
        else (None, list(map(scan.figures_at, scan.grid.points)))
    )
    causes = pd.Series([fit.status for fit in fits])
    if not (fitted := np.flatnonzero(causes == "converged")).size:
        _explain_failure(scan)
    warn_of_failures(causes, "grid points")
    if not count:
        return Sensitivity(scan, fits, {})
    if batch:
        return Sensitivity(scan, fits, _bootstrap(scan, batch, count, seed, execution))
    with warning_once():
        draws = {k: _bootstrap_point(scan, k, count, seed, execution) for k in fitted.tolist()}
    return Sensitivity(scan, fits, draws)


def _explain_failure(scan: Scan) -> None:
    """Raise the error of the first point's fit, which is more use than a table of NaN."""
    try:
        scan.solve_at(point := scan.grid.points[0])
    except FitError as error:
        where = f"No grid point can be fitted. At {scan.grid.in_words(point)}"
        raise FitError(f"{where}: {error}", error.diagnosis) from error


def _bootstrap(
    scan: Scan, fits: Refits, count: int, seed: int, execution: Execution
) -> dict[int, np.ndarray]:
    """The replicates' estimates at each grid point that could be fitted, by its position."""
    analysis, grid, fitted = scan.analysis, scan.grid.points, np.flatnonzero(fits.converged)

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


def _bootstrap_point(scan: Scan, k: int, count: int, seed: int, execution: Execution) -> np.ndarray:
    """The replicates' estimates at a point whose study is its own, as is its checkpoint."""
    folder = execution.checkpoint and Path(execution.checkpoint) / f"point{k}"
    solved, own = scan.solve_at(scan.grid.points[k]), replace(execution, checkpoint=folder)
    return run_bootstrap(solved, count, seed, None, None, own)._values
