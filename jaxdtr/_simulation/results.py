"""The result of `simulate`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdtr._common.checks import listing, names_wrong_keywords, one_of, whole_number
from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import collected_warnings, warn
from jaxdtr._fit.batch.runner import Execution
from jaxdtr._fit.intervals import chosen_terms
from jaxdtr._model.estimators.registry import look_of
from jaxdtr._results.display import simulation_plots
from jaxdtr._results.display.canvas import Look
from jaxdtr._results.display.document import Document, Printable, Section
from jaxdtr._results.reports.comparison import methods_side_by_side
from jaxdtr._simulation.cell import Cell
from jaxdtr._simulation.estimands import ESTIMANDS, TAILORING, Questioning, extras
from jaxdtr._simulation.replicates import (
    KINDS,
    CellResults,
    mean_with_error,
    measures_of,
    share_with_error,
    without_interval,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Names = Sequence[str] | str
_KINDS, _TESTS = (*KINDS, "main_effects", "regimes", "extras"), "tests"


class Simulation(Printable):
    """The replicates of `simulate`.

    For a grid, every table starts with the scenario's number, its n and its scalar parameters,
    and any other parameter that varies. If any method's blips are not log odds, the column scale
    follows the method's name.
    """

    def __init__(self, questioning: Questioning, answers: dict[str, list[CellResults]]) -> None:
        self._questioning, self._answers, self._asked = questioning, answers, list(answers)
        self._results, self._seed = questioning.results, questioning.seed
        self._cells, self._level = [each.cell for each in self._results], self._results[0].level

    @names_wrong_keywords
    def summary(self, of: Names = "blips", *, reference: str | None = None) -> pd.DataFrame:
        """How well each method estimates each blip, or anything else.

        Parameters
        ----------
        of : str or a list of them, default "blips"
            ``"blips"``, ``"rates"``, ``"parameters"``, a `Method`'s ``"extras"``, or the estimands
            ``"value"``, ``"main_effects"`` and ``"regimes"``. An estimand that `simulate` was not
            given is found now, on this machine. The truth is the scenario's for that stage and
            term, as in ``(0, "gamma10")``. Failing that, a rate's is the scenario's parameter of
            its name, and the value's is the true value of each replicate's own regime.

            ``"tests"`` stands alone. It has the tests of tailoring, and those of the main effects
            and of the regimes if `simulate` was given them.
        reference : str, optional
            A method's label. It adds relative_precision: the per cent by which a method's
            precision, one over its variance, exceeds that one's.

        Returns
        -------
        DataFrame
            method, stage, term, truth; bias, empirical_se, mean_se (the root mean square of the
            standard errors), rmse; coverage (0 to 1), width and power of the Wald interval, and
            the same with the prefix ``bootstrap_``; a ``_mcse`` column for each of those; and the
            counts replicates, failed, bootstrap_failed and no_interval. Measures leave failed
            replicates out, and those of intervals leave out the ones with no_interval.
            The value adds the mean regret. A risk or a value has no power.

            For the tests: method, stage, test, the share of replicates with a rejection at one
            less the level, rejection_mcse, replicates, and those that failed to give a p-value.
        """
        one_of("reference", reference, dict.fromkeys([None, *(c.label for c in self._cells)]))
        if of == _TESTS:
            return self._rejections()
        terms, table = list(self._terms(of)), []
        standards = {
            (each.cell.number, each.cell.layout[k].scale, key): rows
            for each, key, k, rows in terms
            if each.cell.label == reference
        }
        for each, key, k, rows in terms:
            cell, count = each.cell, len(each.converged)
            standard = standards.get((cell.number, cell.layout[k].scale, key), rows[:0])
            truth = rows["truth"].mean() if "truth" in each.arrays else cell.truth[k]
            table.append(
                self._labels(cell, key[0])
                | {"stage": key[0], "term": key[1], "truth": truth}
                | measures_of(
                    rows, cell.layout[k], cell.truth_error[k], standard if reference else None
                )
                | {"replicates": count, "failed": count - len(rows)}
                | {"bootstrap_failed": each.bootstrap_failed, "no_interval": without_interval(rows)}
            )
        return pd.DataFrame(table)

    @names_wrong_keywords
    def table(
        self,
        measure: str | None = None,
        *,
        of: Names = "blips",
        terms: Names | None = None,
        reference: str | None = None,
        digits: int = 3,
    ) -> pd.DataFrame:
        """One measure as "bias (Monte Carlo error)", with a column for each method, for a paper.

        Parameters
        ----------
        measure : str, optional
            Any that `summary` gives with a Monte Carlo error. The default is the bias, or for the
            tests the rejection.
        of, reference
            As in `summary`.
        terms : list of str, optional
            Terms, or labels such as ``"stage2.blip.z2"``. The default is all.
        digits : int, default 3
            Decimal places.

        Returns
        -------
        DataFrame
            The grid's factors, stage, term, any truth that the methods share, and text for each
            method. If any replicate failed, a last column counts them. Write it as `compare`'s.
        """
        summary = self._chosen_summary(of, reference, terms)
        (measure,) = _check_measures(
            summary, [measure or ("rejection" if of == _TESTS else "bias")]
        )
        keys = [*self._varying, "stage", "term"]
        return methods_side_by_side(summary, measure, keys, whole_number("digits", digits, most=8))

    def tidy(self, of: str | None = None) -> pd.DataFrame:
        """A row for each replicate, method and parameter, with its estimate, intervals and status.

        Parameters
        ----------
        of : str, optional
            One kind, as in `summary`. The default is every coefficient and rate.

        Returns
        -------
        DataFrame
            Rates have stage 0 and the component ``"rate"``. Treatment-free terms have no truth. The
            value's truth is that of the replicate's own regime, beside its regret. The tests have
            a p_value alone.
        """
        if of == _TESTS:
            tables = [
                pd.DataFrame(labels | {"replicate": p.index, "p_value": p})
                for labels, p in self._tests()
            ]
            return pd.concat(tables, ignore_index=True)
        tables = []
        for each in self._results if of is None else self._of_kind(of):
            table = each.tidy(of)
            labels = pd.DataFrame([self._labels(each.cell)]).iloc[np.zeros(len(table), int)]
            tables.append(pd.concat([labels.reset_index(drop=True), table], axis=1))
        return pd.concat(tables, ignore_index=True).dropna(axis=1, how="all")

    def failures(self) -> pd.DataFrame:
        """The number of failed replicates of each method, by cause.

        A function's cause is its exception's type. If any method is a function, the table also has
        the first_replicate with each cause, and that exception's message. Where a data set was
        fitted and an estimand failed, the cause starts with that estimand's name.
        """
        rows = [self._labels(each.cell) | f for each in self._results for f in each.failures()]
        fitted = {(r.cell.number, r.cell.label): r.converged for r in self._results}
        for name in self._asked:
            for each in self._answers[name]:
                for own in each.failures(fitted[each.cell.number, each.cell.label]):
                    cause = f"{name}: {own['cause']}"
                    rows.append(self._labels(each.cell) | own | {"cause": cause})
        more = ["first_replicate", "message"] * any(cell.is_function for cell in self._cells)
        return pd.DataFrame(rows, columns=[*self._labels(self._cells[0]), "cause", "count", *more])

    def prediction(self, test_size: int = 5000, *, progress: bool | None = None) -> pd.DataFrame:
        """Score each replicate's regime on a fresh test sample, which the methods share.

        Parameters
        ----------
        test_size : int, default 5000
        progress : bool, optional
            As in `simulate`.

        Returns
        -------
        DataFrame
            A row for each method and measure, with its mean (estimate) and mcse. The measures:

            - ``accuracy_stage1``, ..., ``accuracy_joint``: agreement with the true rule.
            - ``error_rate``, ``sensitivity``, ``specificity``: whether the outcome is likelier
              than not under the best last treatment, by the fit and by the true model.
            - The same with the prefix ``outcome_``: against outcomes drawn under that rule.
              G-estimation and functions have neither set, as they predict no outcomes.
            - ``value``: the true chance of the outcome under the estimated regime.
            - ``regret``: how far that falls short of the true rule, which all methods share.
        """
        size, rows = whole_number("test_size", test_size, least=2), []
        questioning = replace(self._questioning, execution=Execution(progress=progress))
        for place, scores in questioning.predictions(size).items():
            each = self._results[place]
            is_whole = np.isfinite(each.estimates[:, each.positions("blips")]).all(axis=1)
            for measure, values in scores.items():
                estimate, mcse = mean_with_error(pd.Series(values[is_whole]))
                figures = {"measure": measure, "estimate": estimate, "mcse": mcse}
                rows.append(self._labels(each.cell) | figures)
        return pd.DataFrame(rows)

    def refit(self, replicate: int, method: str | None = None, scenario: int = 0) -> Any:
        """Regenerate one replicate and fit it as `fit` does, to look at it or see why it failed.

        Parameters
        ----------
        replicate : int
        method : str, optional
            Its label; the default is the first.
        scenario : int, default 0
            Its number in the grid.

        Returns
        -------
        Fit
            Or, for a function, whatever it returns. Its exception is raised.
        """
        scenario = whole_number("scenario", scenario, most=self._cells[-1].number)
        cells = {cell.label: cell for cell in self._cells if cell.number == scenario}
        cell = cells[one_of("method", method or next(iter(cells)), cells)]
        return cell.analysis(self._seed, replicate)()

    @names_wrong_keywords
    def plot(
        self,
        measures: Names | None = None,
        *,
        of: Names = "blips",
        terms: Names | None = None,
        reference: str | None = None,
        ax: Any = None,
    ) -> "Figure":
        """Each method's performance, with 95% Monte Carlo intervals.

        A grid has a column of panels for each term. Its factor with the most levels runs along
        them, and each measure has a row for each combination of the other factors.

        Parameters
        ----------
        measures : list of str, optional
            Any that `summary` gives with a Monte Carlo error. The default is bias and coverage, or
            for the tests the rejection.
        of, terms, reference
            As in `table`.
        ax : matplotlib Axes or a list of them, optional
            As in `Fit.plot`.

        Returns
        -------
        matplotlib Figure
        """
        summary = self._chosen_summary(of, reference, terms)
        if measures is None:
            measures = "rejection" if of == _TESTS else ("bias", "coverage")
        wanted = _check_measures(summary, [measures] if isinstance(measures, str) else measures)
        ideals = {"bias": 0, "relative_precision": 0, "regret": 0, "rejection": 1 - self._level}
        ideals |= dict.fromkeys(["coverage", "bootstrap_coverage"], self._level)
        guides = {measure: ideals.get(measure) for measure in wanted}
        return simulation_plots.performance(summary, self._varying, guides, self._methods, ax)

    @names_wrong_keywords
    def plot_zip(
        self, *, of: Names = "blips", terms: Names | None = None, ax: Any = None
    ) -> "Figure":
        """Every replicate's interval, ranked by how nearly it misses the truth: a zip plot.

        Parameters
        ----------
        of, ax
            As in `plot`.
        terms : list of str, optional
            There is a column for each method, and a row for each term and scenario. For a grid,
            the default is the last term alone.

        Returns
        -------
        matplotlib Figure
        """
        tables = [
            rows.assign(**self._labels(each.cell, stage), stage=stage, term=term)
            for each, (stage, term), _, rows in self._terms(of)
        ]
        table = _chosen(pd.concat(tables, ignore_index=True), terms)
        table = table.dropna(subset=["truth", "conf_low", "conf_high"])
        if table.empty:
            raise InputError("No method gives both an interval and a known truth for these terms.")
        if terms is None and self._varying:
            table = table.merge(table[["stage", "term"]].drop_duplicates()[-1:])
        return simulation_plots.zip_plot(table, self._varying, self._methods, self._level, ax)

    def _terms(self, of: Names) -> Iterator[tuple[CellResults, Any, int, pd.DataFrame]]:
        """Each method's terms of these kinds, as `CellResults.by_term` gives them."""
        for kind in [of] if isinstance(of, str) else of or [""]:
            terms = [(each, *term) for each in self._of_kind(kind) for term in each.by_term(kind)]
            unknown = {t[1]: ... for t in terms if len(t[3]) and t[3]["truth"].isna().all()}
            if unknown and kind != "extras":  # Many of those estimate nothing.
                warn(
                    f"The scenario has no truth for {listing(unknown)}, so bias and coverage are "
                    "blank there. Add it to the scenario's truth, under that key."
                )
            yield from terms

    def _of_kind(self, kind: str) -> list[CellResults]:
        results = self._results
        if one_of("of", kind, (*_KINDS, _TESTS)) == _TESTS:
            raise InputError("The tests have no intervals or truth. Ask for them by themselves.")
        if kind == "extras":
            results = list(map(extras, results))
        elif kind in ESTIMANDS:
            results = self._answers_to(kind)
        if not (results := [each for each in results if len(each.positions(kind))]):
            raise InputError(f"No method of this simulation estimates any {kind}.")
        return results

    def _answers_to(self, estimand: str) -> list[Any]:
        if estimand not in self._answers:
            self._answers |= self._questioning.answers([estimand])
        return self._answers[estimand]

    def _tests(self) -> list[tuple[dict[str, Any], pd.Series]]:
        """Each method's tests, as their labels and their p-values."""
        names = [name for name in ("main_effects", "regimes") if name in self._asked]
        results = [each for name in (*names, TAILORING) for each in self._answers_to(name)]
        if not results:
            raise InputError("No method of this simulation has tests, as a function gives none.")
        order = [(cell.number, cell.label) for cell in self._cells]
        return [
            (self._labels(each.cell, 0) | {"stage": test.stage, "test": test.name}, p_values)
            for each in sorted(results, key=lambda r: order.index((r.cell.number, r.cell.label)))
            for test, p_values in each.p_values()
        ]

    def _rejections(self) -> pd.DataFrame:
        rows = []
        for labels, p_values in self._tests():
            share, error = share_with_error(p_values.dropna() < 1 - self._level)
            counts = {"replicates": len(p_values), "failed": p_values.isna().sum()}
            rows.append(labels | {"rejection": share, "rejection_mcse": error} | counts)
        return pd.DataFrame(rows)

    def _chosen_summary(
        self, of: Names, reference: str | None, terms: Names | None
    ) -> pd.DataFrame:
        summary = self.summary(of, reference=reference)
        if of == _TESTS:
            summary = summary.rename(columns={"test": "term"}).assign(truth=np.nan)
        return _chosen(summary, terms)

    @property
    def _methods(self) -> dict[str, Look]:
        """The look in plots of each method, by its label."""
        return {
            c.label: look_of(
                {"method": c.label}
                if c.is_function or c.template.settings.chosen is not None
                else c.template.settings.describe()
            )
            for c in self._cells
        }

    @cached_property
    def _scenarios(self) -> pd.DataFrame:
        """The columns that describe each scenario of a grid; none for a single scenario."""

        def printable(value: Any) -> Any:
            return value if np.ndim(value) == 0 else str(np.asarray(value).tolist())

        scenarios = {cell.number: cell.scenario for cell in self._cells}
        table = pd.DataFrame(
            {"scenario": number, "n": s.n} | {k: printable(v) for k, v in s.parameters.items()}
            for number, s in scenarios.items()
        )
        shown = [
            k for k in table if table[k].dtype.kind in "fiub" or table[k].nunique(dropna=False) > 1
        ]
        taken = {"method", "stage", "term", "truth", "bias", "power", "width", "status", "count"}
        taken |= {
            "estimate",
            "coverage",
            "failed",
            "no_interval",
            "cell",
            "regret",
            "test",
            "rejection",
        }
        taken |= {"scale"} if self._names_scales else set()
        return table[shown if len(table) > 1 else []].rename(columns={k: f"{k}_" for k in taken})

    @property
    def _varying(self) -> list[str]:
        """The fewest columns that tell the scenarios apart."""
        table = self._scenarios.drop(columns="scenario", errors="ignore")
        varying = [name for name in table if table[name].nunique(dropna=False) > 1]
        distinct = bool(varying) and not table[varying].duplicated().any()
        return varying if distinct or len(table) == 1 else ["scenario"]

    def _labels(self, cell: Cell, stage: int = 1) -> dict[str, Any]:
        labels = {k: v[cell.number] for k, v in self._scenarios.items()} | {"method": cell.label}
        scale = cell.template.layout[0].scale if stage else ""
        return labels | ({"scale": scale} if self._names_scales else {})

    @cached_property
    def _names_scales(self) -> bool:
        return any(cell.template.layout[0].scale != "logit" for cell in self._cells)

    def _document(self) -> Document:
        columns = [*self._varying, "method", *["scale"] * self._names_scales, "stage", "term"]
        columns += ["truth", "bias", "bias_mcse", "empirical_se", "mean_se", "rmse", "coverage"]
        columns += ["bootstrap_coverage", "failed"]
        has_blips = any(len(each.positions("blips")) for each in self._results)
        blips = []
        if has_blips:
            columns += ["no_interval"] * bool((summary := self.summary())["no_interval"].any())
            blips.append(summary[columns].dropna(axis=1, how="all").round(4))
        failures = self.failures()
        wanted = *self._varying, "method", "cause", "count", "message"
        shown = [k for k in wanted if k in failures]
        sections = [
            Section(f"Blips, with the coverage of {100 * self._level:g}% intervals", blips),
            *self._estimand_sections(),
            Section("Failures", [failures[shown] if len(failures) else "None."]),
            Section("Choices", list(dict.fromkeys(filter(None, map(_choices, self._cells))))),
        ]
        count = len(self._results[0].converged)
        return Document(f"Simulation: {count:,} replicates, seed {self._seed}", sections)

    def _estimand_sections(self) -> Iterator[Section]:
        columns = [*self._varying, "method", "stage", "term", "test", "truth", "bias", "bias_mcse"]
        columns += ["empirical_se", "mean_se", "coverage", "power", "regret", "rejection", "failed"]
        kinds = [name for name in self._asked if name != TAILORING and self._answers[name]]
        has_tests = any(self._answers[name] for name in self._asked if name != "value")
        for kind in (*kinds, *[_TESTS] * has_tests):
            with collected_warnings():  # The blanks show what truth is not known.
                table = self.summary(kind).reindex(columns=columns).dropna(axis=1, how="all")
            yield Section(kind.replace("_", " ").capitalize(), [table.round(4)])


def _choices(cell: Cell) -> str:
    """Where an automatic method made its choices, and those that it made from the pilot."""
    settings = cell.template.settings
    if cell.is_function or settings.chosen is None:
        return ""
    how = "made every choice once, from a pilot of the same size"
    if settings.undecided:
        how = "chose the prior and the rates in each data set, and the rest once from a pilot"
    return f"{cell.label} {how}. The pilot called for: {' '.join(settings.chosen) or 'nothing.'}"


def _chosen(table: pd.DataFrame, terms: Names | None) -> pd.DataFrame:
    return chosen_terms(table.assign(component="blip"), terms).drop(columns="component")


def _check_measures(summary: pd.DataFrame, wanted: Sequence[str]) -> Sequence[str]:
    known = [name for name in summary if f"{name}_mcse" in summary]
    for measure in wanted or [""]:
        if measure == "relative_precision" and measure not in known:
            raise InputError("relative_precision needs reference=, the label of a method.")
        if measure in ("value", "regret") and measure not in known:
            raise InputError(f"The true {measure} of the estimated rules is in prediction().")
        one_of("A measure", measure, known)
    return wanted
