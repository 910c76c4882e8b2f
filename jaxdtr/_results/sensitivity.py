"""Sensitivity analysis over a grid of assumptions: known rates, and gaps that are not at random."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import itemgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import jax
import numpy as np
import pandas as pd

from jaxdtr._common.checks import listing, names_wrong_keywords, one_of, whole_number
from jaxdtr._common.errors import FitError, InputError
from jaxdtr._common.files import PathLike
from jaxdtr._common.notes import collected_warnings, warning_once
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
    warn_if_rates_unused,
    with_known_rates,
)
from jaxdtr._fit.refits import Runner, bootstrap_inputs, refuse_bootstrap
from jaxdtr._fit.scans import Found, Scan, scan_of
from jaxdtr._fit.solving import SolvedAnalysis, naive_fit
from jaxdtr._inference.assignments import estimated_arms
from jaxdtr._inference.automatic import held_choices
from jaxdtr._inference.effects import Effects
from jaxdtr._inference.fixed_regimes import fixed_regimes
from jaxdtr._inference.inquiry import Inquiry
from jaxdtr._inference.main_effects import MainEffects
from jaxdtr._inference.measures import USUAL
from jaxdtr._inference.sweeps import Ask, Sweep
from jaxdtr._inference.tipping import tipping_points
from jaxdtr._inference.valuation import DOUBLY_ROBUST
from jaxdtr._inference.value import Values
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
Listed = Sequence[Any] | Mapping[str, Any] | float
_MOST_COMPARED = 30


def _values(solved: SolvedAnalysis, **options: Any) -> Values:
    """By one estimator. The estimated rule changes in steps, so by default it is not followed."""
    if "regime" not in options:
        options["regime"] = fixed_regimes(solved.analysis, _MOST_COMPARED).named
    options.setdefault("estimator", DOUBLY_ROBUST)
    return Values(solved, **options)


_QUESTIONS: dict[str, Callable[..., Inquiry]] = {
    "effects": Effects,
    "main_effects": MainEffects,
    "value": _values,
}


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

    def __init__(self, scan: Scan, found: list[Found], draws: dict[int, np.ndarray]) -> None:
        self._scan, self._analysis, self._grid, self._draws = scan, scan.analysis, scan.grid, draws
        self._fits = {k: each for k, each in enumerate(found) if not isinstance(each, str)}
        self.status = scan.grid.table.assign(status=_causes(found))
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
        layout, columns = self._analysis.layout, self._columns(level, interval)
        own = {name: values[:, layout.where()].ravel() for name, values in columns.items()}
        labels = coefficient_table(layout, {name: values[0] for name, values in columns.items()})
        return self._with_points(self._for_each_point(labels).assign(**own))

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
        return self._table(partial(Effects, stage=stage, by=by, level=level, measures=measures))

    def main_effects(
        self, stage: int | None = None, by: Any = None, **options: Any
    ) -> pd.DataFrame:
        """`Fit.main_effects` at each grid point, with the point and its status."""
        return self._table(partial(MainEffects, stage=stage, by=by, **options))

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
        return self._table(partial(Values, regime=regime, **options))

    def changes(self) -> pd.DataFrame:
        """By point and stage, the share of patients advised otherwise than by the naive rule.

        For a `Method` with no verified outcomes, that is its own rule with no errors.
        """
        analysis, rows = self._analysis, []
        at_random = analysis.each(
            lambda a: replace(a, settings=replace(a.settings, not_at_random=None))
        )
        is_own = analysis.settings.model.procedure and analysis.settings.outcome is None
        unaware = self._scan.solve_at(1.0 * self._grid.is_gap) if is_own else naive_fit(at_random)
        naive = estimated_arms(analysis, unaware.rule)
        offers = [
            (analysis.arm_table(j), analysis.weights * analysis.treated(j))
            for j in range(len(naive))
        ]
        for k, point in enumerate(self._grid.points):
            for index, (offer, weights) in enumerate(offers):
                share = np.nan
                if fit := self._fits.get(k):
                    arms = offer.best(fit.rule[index], analysis.settings.direction)
                    share = np.average(arms != naive[index], weights=weights)
                rows.append((*point, index + 1, share))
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
            layout = self._analysis.layout
            terms = {k: (layout[k].stage, layout[k].term) for k in layout.where(component="blip")}

            def refit(point: np.ndarray) -> TidyColumns | None:
                (found,) = self._scan.fits(point[None], Execution())
                return None if isinstance(found, str) else found.wald(level)

            columns = self._columns(level, None)
            return tipping_points(self._grid, terms, columns, refit, bool(self._draws))
        sweep, columns = self._swept(ask)
        contrasts = sweep.inquiry.terms.query("is_contrast")
        terms = {k: (stage, term) for k, stage, term, _ in contrasts.itertuples()}
        with collected_warnings():  # The grid's own points have given them.
            return tipping_points(self._grid, terms, columns, sweep.at, False)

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

    def _columns(self, level: float, interval: str | None) -> TidyColumns:
        """The coefficients' figures, with a row for each point."""

        def at(point: int) -> TidyColumns:
            fit = self._fits[point]
            if point not in self._draws:
                return fit.wald(level)
            widening = variance_ratio(fit.covariance.diagonal(), fit.plain_covariance.diagonal())
            resampling = Resampling(interval, self._analysis.layout.is_earlier, widening, fit.df)
            return resampling.intervals(fit.values, self._draws[point], level)

        return self._by_point(list(map(at, self._fits)))

    def _by_point(self, found: Sequence[TidyColumns | None]) -> TidyColumns:
        """The figures of each fitted point as a row for every point, with NaN where it has none."""
        own = {k: each for k, each in zip(self._fits, found, strict=True) if each}
        first = next(iter(own.values()))
        columns = {k: np.full((len(self.status), len(v)), np.nan) for k, v in first.items()}
        for name, values in columns.items():
            values[list(own)] = [each[name] for each in own.values()]
        return columns

    def _swept(self, ask: Ask) -> tuple[Sweep, TidyColumns]:
        with warning_once():
            sweep = Sweep(self._scan, ask, self._grid.points[list(self._fits)])
        return sweep, self._by_point(sweep.figures)

    def _table(self, ask: Ask) -> pd.DataFrame:
        sweep, columns = self._swept(ask)
        return self._with_points(sweep.inquiry.frame({k: v.ravel() for k, v in columns.items()}))

    def _terms(self, of: str, level: float, options: dict[str, Any]) -> pd.DataFrame:
        """The risks or values and their differences, named as terms."""
        sweep, columns = self._swept(cast(Ask, self._question(of, level, options)))
        terms = sweep.inquiry.terms
        own = {name: values[:, terms.index].ravel() for name, values in columns.items()}
        return self._with_points(self._for_each_point(terms).assign(**own))

    def _for_each_point(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.iloc[np.tile(np.arange(len(table)), len(self.status))].reset_index(drop=True)

    def _with_points(self, table: pd.DataFrame) -> pd.DataFrame:
        count = len(self.status)
        points = self.status.iloc[np.repeat(range(count), len(table) // count)].reset_index()
        return pd.concat([points[list(self._grid.table)], table, points["status"]], axis=1)

    def _question(self, of: str, level: float, options: dict[str, Any]) -> Ask | None:
        """What asks a fit for its risks or values. The blips need no question."""
        if one_of("of", of, ("blips", *_QUESTIONS)) == "blips":
            if options:
                raise InputError(f"{next(iter(options))}= is no option for the blips. Give of=.")
            return None
        return partial(_QUESTIONS[of], level=level, **options)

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
    gamma10: Listed = _ZERO,
    gamma01: Listed = _ZERO,
    specificity: Listed | None = None,
    sensitivity: Listed | None = None,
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
    found = scan.fits(scan.grid.points, execution)
    fits = {k: each for k, each in enumerate(found) if not isinstance(each, str)}
    if not fits:
        _explain_failure(scan)
    warn_if_rates_unused(scan.analysis, np.array([fit.values for fit in fits.values()]))
    warn_of_failures(pd.Series(_causes(found)), "grid points")
    if not count:
        return Sensitivity(scan, found, {})
    if scan.is_plain:
        return Sensitivity(scan, found, _bootstrap(scan, fits, count, seed, execution))
    with warning_once():
        draws = {k: _bootstrap_point(fit, k, count, seed, execution) for k, fit in fits.items()}
    return Sensitivity(scan, found, draws)


def _causes(found: list[Found]) -> list[str]:
    return [each if isinstance(each, str) else "converged" for each in found]


def _explain_failure(scan: Scan) -> None:
    """Raise the error of the first point's fit, which is more use than a table of NaN."""
    try:
        scan.solve_at(point := scan.grid.points[0])
    except FitError as error:
        where = f"No grid point can be fitted. At {scan.grid.in_words(point)}"
        raise FitError(f"{where}: {error}", error.diagnosis) from error


def _bootstrap(
    scan: Scan, fits: dict[int, SolvedAnalysis], count: int, seed: int, execution: Execution
) -> dict[int, np.ndarray]:
    """The replicates' estimates at each grid point that could be fitted, by its position."""
    analysis, grid, fitted = scan.analysis, scan.grid.points, np.array(list(fits))
    each = [(fit.estimate.reported, fit.estimate.warm_starts) for fit in fits.values()]
    values, warm_starts = jax.tree.map(lambda *leaves: np.stack(leaves), *each)

    def inputs(items: np.ndarray) -> Replicate:
        # The grid point varies fastest, so that a run with more replicates extends a checkpoint.
        replicates, places = np.divmod(items, len(fitted))
        resamples = bootstrap_inputs(seed, replicates, analysis.study.units)
        return resamples._replace(
            known=rate_inputs(grid[fitted[places]]).known,
            warm_starts=jax.tree.map(itemgetter(places), warm_starts),
        )

    described = {"analysis": "sensitivity", "seed": seed, "grid": grid.tolist()}
    runner = Runner(analysis, execution, Identity(described, values.ravel().tolist()))
    refits = runner.refit("Bootstrap", count * len(fitted), inputs)
    warn_of_failures(refits.causes, "bootstrap replicates")
    draws = refits.values.reshape(count, len(fitted), -1)
    return {int(point): draws[:, k] for k, point in enumerate(fitted)}


def _bootstrap_point(
    solved: SolvedAnalysis, k: int, count: int, seed: int, execution: Execution
) -> np.ndarray:
    """The replicates' estimates at a point whose study is its own, as is its checkpoint."""
    folder = execution.checkpoint and Path(execution.checkpoint) / f"point{k}"
    own = replace(execution, checkpoint=folder)
    return run_bootstrap(solved, count, seed, None, None, own)._values
