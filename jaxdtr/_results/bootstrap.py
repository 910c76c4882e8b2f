"""The bootstrap of a fit, and what it shares with any other set of replicates."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxdtr._common.checks import confidence_level, is_number, listed_choices, one_of, whole_number
from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import Note
from jaxdtr._common.phrases import level_text
from jaxdtr._fit.batch.checkpoint import Identity
from jaxdtr._fit.batch.kernel import call
from jaxdtr._fit.batch.runner import Execution
from jaxdtr._fit.failures import (
    describe_failures,
    failure_counts,
    warn_if_unmoved,
    warn_of_failures,
)
from jaxdtr._fit.intervals import (
    Resampling,
    TidyColumns,
    blips_to_show,
    chosen_terms,
    coefficient_table,
    rate_table,
    variance_ratio,
)
from jaxdtr._fit.padding import pad_study
from jaxdtr._fit.refits import Refits, Runner, bootstrap_inputs, extras_of, refuse_bootstrap
from jaxdtr._fit.solving import SolvedAnalysis, snap_rates
from jaxdtr._inference.inquiry import Answers, Inquiry, Resampled
from jaxdtr._inference.main_effects import MainEffects
from jaxdtr._inference.nonregular import (
    USUAL_ALPHA,
    choose_alpha,
    later_share,
    require_errors,
    resample_size,
)
from jaxdtr._inference.profile import rates_with_intervals
from jaxdtr._inference.resampling import deviations_of
from jaxdtr._inference.valuation import DOUBLY_ROBUST
from jaxdtr._inference.value import Values, embedded_regimes
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.estimators.registry import look_of
from jaxdtr._model.matrices.layout import Layout
from jaxdtr._model.options.priors import USE_PRIOR
from jaxdtr._results.display import plots
from jaxdtr._results.display.canvas import OFF_SCREEN, Look
from jaxdtr._results.display.document import Document, Picture, Printable, Section
from jaxdtr.core._fits.refits import replicate_counts

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Replicates(Printable):
    """The base of `Bootstrap` and `BiasAnalysis`.

    `_values` has a row for each replicate, and a column for each entry of `_layout`.
    """

    status: pd.DataFrame
    _analysis: Analysis
    _layout: Layout
    _values: np.ndarray

    @cached_property
    def failures(self) -> pd.Series:
        """The number of failed replicates, by cause."""
        return failure_counts(self.status["status"])

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The columns of ``fit.tidy()``, from the replicates."""
        raise NotImplementedError

    def plot(self, *, terms: Sequence[str] | str | None = None, ax: Any = None) -> "Figure":
        """A histogram of each blip's replicates, with its estimate and interval.

        `terms` and `ax` are as in `Fit.plot`.
        """
        return self._plot(terms, ax, 0.95)

    def _plot(self, terms: Any, ax: Any, level: float) -> "Figure":
        table = chosen_terms(self.tidy(level), terms)
        draws = self._values[:, self._layout.where()[table.index]]
        return plots.distributions(table, draws, self._look, ax, level)

    @property
    def _look(self) -> Look:
        return look_of(self._analysis.settings.describe())

    def _document(self, level: float = 0.95) -> Document:
        raise NotImplementedError

    def _report_sections(self, level: float) -> list[Section]:
        document = self._document(level)
        overview, blips, *asked = document.sections
        picture = Picture(self._plot(None, OFF_SCREEN, level), "The distribution of the replicates")
        items = [*overview.items, f"{blips.heading}.", *blips.items, picture, *asked]
        return [Section(document.title, items)]

    def _failure_note(self) -> Note | str:
        failures = describe_failures(self.status["status"], "replicates")
        return Note("failed_replicates", failures) if failures else "No replicate failed."


def default_interval_name(layout: Layout) -> str:
    return "percentile (earlier stages: basic)" if layout.is_earlier.any() else "percentile"


class Bootstrap(Replicates):
    """The replicates of ``fit.bootstrap``.

    Attributes
    ----------
    draws : DataFrame
        A row for each replicate, NaN if it failed, and a column for each parameter.
    status : DataFrame
        A row for each replicate: status (``"converged"`` or the cause of failure), converged,
        at_boundary (a rate is 0, which is no failure) and iterations.
    extras : DataFrame
        A row for each replicate, and a column for each number of its own that a `Method` returned.
    failures : Series
        The number of failed replicates, by cause.
    seed, m : int
        The seed, and the number of patients or clusters in each resample.
    alpha : float or None
        The tuning constant of the adaptive m-out-of-n bootstrap, if that was used.
    """

    def __init__(
        self,
        solved: SolvedAnalysis,
        refits: Refits,
        seed: int,
        m: int,
        alpha: float | None,
        estimands: dict[str, "_Resampled"],
    ) -> None:
        self._estimands = estimands
        self._analysis = solved.analysis
        self._layout = layout = solved.analysis.layout
        self._solved, self.seed, self.m, self.alpha = solved, seed, m, alpha
        self._values = snap_rates(refits.values, layout.rates)
        rows = pd.RangeIndex(len(self._values), name="replicate")
        self.draws = pd.DataFrame(
            self._values[:, layout.estimated], rows, layout.labels(layout.estimated), copy=False
        )
        rates = self._values[:, np.intersect1d(layout.rates, layout.estimated)]
        status = {
            "status": refits.causes.to_numpy(),
            "converged": refits.converged,
            "at_boundary": ((rates == 0).any(axis=1) | refits.arrays["ran_off"]) & refits.converged,
            "iterations": refits.arrays["iterations"],
        }
        self.status = pd.DataFrame(status, rows)
        self.extras = pd.DataFrame(extras_of(refits.arrays), rows).where(
            self.status["converged"], axis=0
        )

    def tidy(
        self, level: float = 0.95, *, interval: str | None = None, of: str | None = None
    ) -> pd.DataFrame:
        """The columns of ``fit.tidy()``, with bootstrap errors, intervals and p-values.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.
        interval : {"percentile", "basic", "normal"}, optional
            One given by name is the textbook interval. The default is percentile for the last
            stage and basic for earlier ones, or for all after an m-out-of-n bootstrap, and is
            widened as the sandwich's is for few clusters or a rate that only seems to be 0.
        of : {"value", "main_effects", "regimes"}, optional
            One of the bootstrap's ``estimands``, in place of the coefficients. The table is that of
            `Fit.value` or `Fit.main_effects`, by the doubly robust estimator.

        Returns
        -------
        DataFrame
        """
        if of is None:
            return coefficient_table(self._layout, self._columns(level, interval))
        inquiry, answers, deviations = self._resampled(of)
        resampled = Resampled(deviations, Resampling(interval, False, 1.0, np.inf, *self._size))
        return inquiry.frame(inquiry.figures(answers, confidence_level(level), resampled))

    def draws_of(self, estimand: str) -> pd.DataFrame:
        """An estimand in each replicate, with a column for each of its risks and differences."""
        inquiry, answers, deviations = self._resampled(estimand)
        return pd.DataFrame(
            inquiry.draws(answers, deviations), self.draws.index, inquiry.terms["term"]
        )

    def _resampled(self, estimand: str) -> "_Resampled":
        if one_of("of", estimand, _ESTIMANDS) not in self._estimands:
            raise InputError(
                f"This bootstrap was not asked for that. Give it estimands=[{estimand!r}]."
            )
        return self._estimands[estimand]

    @property
    def _size(self) -> tuple[float, bool]:
        return self.m / int(self._analysis.study.units), self.alpha is not None

    @property
    def rates(self) -> pd.DataFrame:
        """The misclassification rates, with bootstrap errors and 95% percentile intervals.

        No resample shows an error that the study did not, so the interval of a rate estimated at 0
        reaches at least as far as the fit's.
        """
        columns = self._columns(0.95, None if self._is_full_size else "percentile")
        table = rate_table(self._layout, columns)
        if zero := self._layout.labels(np.array(self._solved.at_boundary)):
            profiled = rates_with_intervals(self._solved, 0.95).loc[zero, "conf_high"]
            table.loc[zero, "conf_high"] = np.maximum(table.loc[zero, "conf_high"], profiled)
        return table

    def counts(self, replicate: int) -> pd.Series:
        """How many times each patient appears in one replicate, to refit or inspect it alone."""
        analysis = self._analysis
        number = np.array([whole_number("replicate", replicate, most=len(self.draws) - 1)])
        inputs = bootstrap_inputs(self.seed, number, self.m)
        first = jax.tree.map(lambda leaf: leaf[0], inputs)
        counts = call(replicate_counts, (), pad_study(analysis.study), first)[: len(analysis.index)]
        return pd.Series(counts.astype(int), analysis.names, name="count")

    @property
    def _is_full_size(self) -> bool:
        return self.m == self._analysis.study.units and self.alpha is None

    def _columns(self, level: float, interval: str | None) -> TidyColumns:
        solved, earlier = self._solved, self._layout.is_earlier
        inflation = variance_ratio(np.diag(solved.covariance), np.diag(solved.plain_covariance))
        if not solved.has_errors:  # The draws' own covariance shows what few clusters call for.
            inflation = solved.cluster_correction.inflation(self._values)
        resampling = Resampling(interval, earlier, inflation, solved.df, *self._size)
        return resampling.intervals(solved.values, self._values, level)

    def _document(self, level: float = 0.95) -> Document:
        units = "clusters" if self._analysis.settings.cluster else "patients"
        alpha = "" if self.alpha is None else f" (m-out-of-n, alpha = {self.alpha:g})"
        items: list[Any] = [
            f"{len(self.draws):,} replicates of {self.m:,} {units}{alpha}, seed {self.seed}.",
            self._failure_note(),
        ]
        if reached := int(self.status["at_boundary"].sum()):
            items.append(f"{reached:,} replicates have a rate of 0, on the boundary.")
        kind = default_interval_name(self._layout) if self._is_full_size else "basic"
        heading = f"Blips {self._layout.on_scale}, with {level_text(level)} {kind} intervals"
        blips = Section(heading, [blips_to_show(self.tidy(level))])
        tables = {k: self.tidy(level, of=k).drop(columns="rests_on") for k in self._estimands}
        asked = [Section(k.replace("_", " ").capitalize(), [table]) for k, table in tables.items()]
        return Document("Bootstrap", [Section("", items), blips, *asked])


class _Resampled(NamedTuple):
    inquiry: Inquiry
    answers: Answers
    deviations: list[np.ndarray]


def _regimes(solved: SolvedAnalysis, propensity: Any) -> Values:
    return Values(solved, embedded_regimes(solved.analysis), DOUBLY_ROBUST, propensity)


_ESTIMANDS: dict[str, Callable[..., Inquiry]] = {
    "value": partial(Values, estimator=DOUBLY_ROBUST),
    "main_effects": MainEffects,
    "regimes": _regimes,
}


def run_bootstrap(
    solved: SolvedAnalysis,
    replicates: int,
    seed: int,
    m: Any,
    alpha: Any,
    execution: Execution,
    estimands: Any = (),
    propensity: Any = None,
) -> Bootstrap:
    analysis, seed = solved.analysis, whole_number("seed", seed)
    refuse_bootstrap(analysis)
    count, units = whole_number("replicates", replicates, least=1), int(analysis.study.units)
    names, chosen_alpha = listed_choices("estimands", estimands, _ESTIMANDS), None
    if propensity is not None and not names:
        raise InputError("propensity= is for the estimands. Leave it out, or give estimands=.")
    # What cannot be asked is refused before any resampling.
    inquiries = {name: _ESTIMANDS[name](solved, propensity=propensity) for name in names}
    answers = {name: inquiry.checked_answers() for name, inquiry in inquiries.items()}
    if m is not None and m != "adaptive":
        m = whole_number("m, if not 'adaptive',", m, least=2, most=units)
    described = {"analysis": "bootstrap", "seed": seed, "m": m, "alpha": alpha}
    probe = solved.values[analysis.layout.where()].tolist()
    runner = Runner(analysis, execution, Identity(described, probe))
    if m == "adaptive":
        if alpha not in (None, "auto") and not (is_number(alpha) and 0 < alpha < np.inf):
            raise InputError(f"alpha must be a positive number or 'auto', not {alpha!r}.")
        require_errors(solved.has_errors, analysis.settings.method.name)
        chosen_alpha = (
            choose_alpha(solved, seed, runner) if alpha == "auto" else alpha or USUAL_ALPHA
        )
        share = later_share(analysis, solved.values, solved.covariance)
        size = int(resample_size(units, share, chosen_alpha))
    elif alpha is not None:
        raise InputError("alpha tunes the adaptive bootstrap: pass m='adaptive' with it.")
    else:
        size = m or units
    inputs = partial(bootstrap_inputs, seed, size=size)
    refits = runner.refit("Bootstrap", count, inputs, solved.estimate.warm_starts)
    remedy = f"; {USE_PRIOR} prevents separation" * analysis.settings.model.learning.models_outcome
    advice = f"Intervals can be too narrow when many fail{remedy}."
    warn_of_failures(refits.causes, "bootstrap replicates", advice)
    last_stage = analysis.layout.where(len(analysis.spec.stages))
    warn_if_unmoved(refits.values[refits.converged][:, last_stage], analysis.settings)
    resampled = {}
    for name, inquiry in inquiries.items():
        deviations = deviations_of(inquiry, runner, count, seed, size / units, name)
        resampled[name] = _Resampled(inquiry, answers[name], deviations)
    return Bootstrap(solved, refits, seed, size, chosen_alpha, resampled)
