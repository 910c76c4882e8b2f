"""The main entry point, `fit`, and its result."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdtr._common.checks import confidence_level, names_wrong_keywords, one_of
from jaxdtr._common.errors import FitError, InputError
from jaxdtr._common.files import PathLike, check_report_name, write_atomically
from jaxdtr._common.notes import Severity, raise_warnings
from jaxdtr._common.phrases import and_list
from jaxdtr._common.progress import shows_work
from jaxdtr._data.columns.table import Table
from jaxdtr._data.readers.files import SOURCE
from jaxdtr._fit.batch.runner import Execution
from jaxdtr._fit.solving import PooledAnalysis, SolvedAnalysis
from jaxdtr._inference.assignments import estimated_arms, followed
from jaxdtr._inference.automatic import automatic_fit
from jaxdtr._inference.constant_rates import constant_rates_test
from jaxdtr._inference.counts import baseline_table, path_table
from jaxdtr._inference.effects import Effects, risk_model_covariance
from jaxdtr._inference.main_effects import MainEffects
from jaxdtr._inference.measures import USUAL
from jaxdtr._inference.model_checks import (
    calibration,
    nonregularity,
    patient_rates,
    residuals,
    tailoring_tests,
)
from jaxdtr._inference.notes import notes_on
from jaxdtr._inference.planning import next_wave
from jaxdtr._inference.profile import profile_table, rates_with_intervals
from jaxdtr._inference.scales import apply_link
from jaxdtr._inference.value import Values, regimes_test
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.arguments import make_settings
from jaxdtr._model.options.estimator import Estimator
from jaxdtr._model.options.impute import Impute
from jaxdtr._model.options.method import Method
from jaxdtr._model.options.not_at_random import NotAtRandom
from jaxdtr._model.options.priors import Penalty
from jaxdtr._model.options.rates import Rates
from jaxdtr._model.options.stage import Stage
from jaxdtr._model.preparation import prepare
from jaxdtr._model.words import PlainWords
from jaxdtr._results.bias_analysis import BiasAnalysis
from jaxdtr._results.bootstrap import Bootstrap, run_bootstrap
from jaxdtr._results.comparing import stacked
from jaxdtr._results.display import plots
from jaxdtr._results.display.document import Document, Section
from jaxdtr._results.display.rule_plot import rule_plot
from jaxdtr._results.regime.incomplete import history_of
from jaxdtr._results.regime.new_patients import coarse_ranges
from jaxdtr._results.regime.regime import Regime, choices_section, stage_sections
from jaxdtr._results.regime.storage import RegimeState
from jaxdtr._results.reports.detail import diagnostic_plot
from jaxdtr._results.reports.report import Contents, report_page
from jaxdtr._results.reports.summary import (
    method_label,
    patients_section,
    rates_section,
    rule_details,
)
from jaxdtr._results.rules.clauses import stage_wording
from jaxdtr._results.rules.picture import rule_picture
from jaxdtr._results.sensitivity import Sensitivity
from jaxdtr.core._inference.values import ESTIMATORS
from jaxdtr.core._likelihood import logistic

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(Regime):
    """A fitted regime with its study, as `fit` returns it. Print it for a summary.

    Attributes
    ----------
    converged : bool
        Always true, since a fit that fails raises `FitError` and returns no numbers.
    dropped : Series
        For each column, the rows left out of some stage for lacking it. A row may count
        under several.
    notes : list of str
        What the summary remarks on or warns of, such as a rate on the boundary.
    """

    def __init__(self, analysis: Analysis) -> None:
        found, notes = automatic_fit(analysis)
        solved, analysis = found.solved, found.solved.analysis
        if solved.estimate.rules:  # A rule of the wrong shape is refused now, before it is used.
            estimated_arms(analysis, solved.rule)
        state = RegimeState(
            spec=analysis.spec,
            layout=analysis.layout,
            values=solved.values,
            covariance=solved.covariance,
            settings=analysis.settings.describe(),
            n_obs=int(analysis.used.sum()),
            loglik=np.nan if analysis.settings.model.is_auxiliary else solved.log_likelihood,
            is_logistic=analysis.settings.method.probability is logistic,
            df=solved.df,
            stage_df=solved.stage_df,
            probability_models=found.probability_models,
            ranges=tuple(
                coarse_ranges(analysis.spec, index, analysis.sample.columns, analysis.known(index))
                for index in range(len(analysis.spec.stages))
            ),
        )
        if isinstance(solved, PooledAnalysis):
            imputations = [part.analysis for part in solved.parts]
            histories = tuple(history_of(imputations, j) for j in range(len(state.spec.stages)))
            fractions = solved.pooled.missing_information
            state = replace(state, histories=histories, missing_information=fractions)
        super().__init__(state)
        self._solved, self._diagnosis = solved, found
        notes += notes_on(found)
        self._notes = sorted(notes, key=lambda note: note.severity == Severity.REMARK)
        self.converged = True
        self.dropped = pd.Series(analysis.exclusions.missing, dtype=int, name="missing")
        self.notes = list(map(str, self._notes))

    @property
    def rates(self) -> pd.DataFrame:
        """The misclassification rates, with estimate, std_error, conf_low and conf_high (95%).

        Limits are Wald's on the logit scale, or the profile likelihood's for a rate within a
        standard error of 0. A rate that differs between patients is given as their mean.
        """
        if self._rates is None:
            self._rates = rates_with_intervals(self._solved, 0.95)
        return self._rates.copy()

    @property
    def extras(self) -> pd.Series:
        """The numbers of its own that a `Method` returned, by name; their means if imputing."""
        each = pd.DataFrame(
            [part.estimate.extras or {} for part in self._solved.parts], dtype=float
        )
        return each.mean(skipna=False)

    def predict(
        self,
        data: Any = None,
        stage: int | None = None,
        *,
        treatment: Any = None,
        level: float | None = None,
        accept: Collection[str] | str = (),
    ) -> Any:
        """As `Regime.predict`; `data` defaults to that stage's patients, by any ID."""
        if data is not None:
            return super().predict(data, stage, treatment=treatment, level=level, accept=accept)
        analysis = self._solved.analysis
        rows = analysis.used if stage is None else analysis.rows(self._stage_index(stage))
        # One imputation's guess at a patient's gap is not to pass for a measurement.
        frame = analysis.imputed.original if analysis.imputed else analysis.frame
        patients = frame[analysis.exclusions.kept][rows]
        predicted = super().predict(patients, stage, treatment=treatment, level=level)
        return predicted.set_axis(analysis.names[rows])

    @names_wrong_keywords
    def effects(
        self,
        stage: int | None = None,
        by: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        measures: Sequence[str] | str = USUAL,
    ) -> pd.DataFrame:
        """The risk under each arm, with risk differences and odds ratios.

        Each risk is the chance that the true outcome is 1, averaged over the patients who had that
        stage's choice, if they got that arm and then followed the estimated rule. For the
        effect of an arm whatever followed it in the trial, see `main_effects`.

        Parameters
        ----------
        stage : int, optional
            From 1. The default is every stage.
        by : str or list of str, optional
            Subgroups: a column that is known before the decision, or a condition such as
            ``"age > 60"``. A number with more than ten values is cut at its quartiles. If the
            blip lacks that column, the model is fitted again with the subgroups in it.
        level : float, default 0.95
            The intervals carry every later stage's uncertainty, and that of the patients' mix.
        measures : list of str, optional
            Any of ``"risk"``, ``"risk_difference"``, ``"odds_ratio"`` and ``"risk_ratio"``. The
            default is the first three.

        Returns
        -------
        DataFrame
            stage, any subgroups, arm, measure, estimate, std_error, conf_low, conf_high, p_value
            and rests_on, as in `value`. Contrasts are against the -1 or first arm. With
            ``options=``, they are within each, named in the column group. With `by`, p_interaction
            tests whether that measure is the same in all the subgroups.
        """
        return Effects(self._solved, stage, by, level, measures).table()

    @names_wrong_keywords
    def main_effects(
        self,
        stage: int | None = None,
        by: str | Sequence[str] | None = None,
        *,
        estimator: str = "doubly_robust",
        propensity: Any = None,
        measures: Sequence[str] | str = USUAL,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Each stage's arms compared as randomised, with every other treatment as it was assigned.

        This is the usual primary aim of a SMART. Each risk is the chance that the true outcome is
        1, among the patients who had that stage's choice. No rule is assumed. Every recorded
        outcome is used and, if the chances of treatment are known, everyone who was randomised.

        Parameters
        ----------
        stage, by, measures, level
            As in `effects`. A subgroup's column need not be in any formula.
        estimator, propensity
            As in `value`.

        Returns
        -------
        DataFrame
            The columns of `effects`.
        """
        return MainEffects(self._solved, stage, by, estimator, propensity, measures, level).table()

    def paths(self) -> pd.DataFrame:
        """Count the patients on each path through the trial, whether or not the fit could use them.

        Returns
        -------
        DataFrame
            A column for each treatment. Before one that not everyone faces alike is a column such
            as stage2, with the condition that they met. Then come patients; lost, who have no
            outcome; reporting, who have a surrogate; verified, who have a true outcome; the
            reported_events and verified_events, which are those of 1; and left_out, whom some stage
            of the fit could not use. Those whose outcome is settled are not lost. With no
            surrogate, its two columns are left out. Under `NotAtRandom`, the lost count by
            assumption and are not left out, and refused counts those who gave no sample.
        """
        return path_table(self._solved.analysis)

    def baseline(self, columns: Sequence[str] | str | None = None) -> pd.DataFrame:
        """Describe the baseline covariates by first arm, as they were recorded.

        Parameters
        ----------
        columns : list of str, optional
            Any columns of the data. The default is those in the first stage's formulas.

        Returns
        -------
        DataFrame
            variable, level, arm, patients, share, mean, sd. A measurement has one row for each
            arm, and a category has one for each level too. Gaps have the level "missing".
        """
        return baseline_table(self._solved.analysis, columns)

    @names_wrong_keywords
    def bootstrap(
        self,
        replicates: int = 2000,
        *,
        seed: int = 0,
        m: int | str | None = None,
        alpha: float | str | None = None,
        estimands: Sequence[str] | str = (),
        propensity: Any = None,
        executor: Any = None,
        checkpoint: PathLike | None = None,
        chunk_size: int | None = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Resample patients, or clusters, from the whole study and refit every stage.

        Parameters
        ----------
        replicates : int, default 2000
        seed : int, default 0
            Replicate i depends only on the seed and i.
        m : int or "adaptive", optional
            Draw fewer than n. ``"adaptive"`` draws ``n ** ((1 + alpha (1 - p)) / (1 + alpha))``,
            where p is the largest later-stage share in `nonregularity`.
        alpha : float or "auto", optional
            For ``m="adaptive"``: 0.1 by default, or chosen by a double bootstrap.
        estimands : list of str, optional
            Also resample the ``"value"`` of the estimated rule, the ``"main_effects"``, or the
            fixed ``"regimes"`` with their differences, for `Bootstrap.tidy`. Every model behind
            them is refitted, and the estimated rule is held, as in `value`.
        propensity : optional
            For those, as in `value`.
        executor : Dask Client or concurrent.futures.Executor, optional
            Where to run. The default is every core or device of this machine.
        checkpoint : str or path, optional
            A folder for finished chunks. The same call resumes from it, or extends it.
        chunk_size : int, optional
            Replicates in one piece of work, and so in one file of a checkpoint. The default suits
            the workers.
        progress : bool, optional
            Show a progress bar. The default is to show one in a terminal or notebook.

        Returns
        -------
        Bootstrap
        """
        execution = Execution(executor, checkpoint, chunk_size, progress)
        return run_bootstrap(
            self._solved, replicates, seed, m, alpha, execution, estimands, propensity
        )

    def profile(
        self, parameters: Sequence[str] | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Profile-likelihood intervals, which are valid at a rate of 0.

        Parameters
        ----------
        parameters : list of str, optional
            Labels as in `covariance`, of last-stage parameters or rates. The default is the last
            blip and the estimated rates.
        level : float, default 0.95

        Returns
        -------
        DataFrame
            Indexed by label: stage, component, term, estimate, conf_low, conf_high. A limit that
            the likelihood never reaches is infinite.
        """
        return profile_table(self._solved, parameters, level)

    @names_wrong_keywords
    def value(
        self,
        regime: Any = None,
        *,
        estimator: str | None = None,
        propensity: Any = None,
        folds: int = 5,
        bootstrap: int = 0,
        seed: int = 0,
        level: float = 0.95,
        fixed: bool = False,
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """The probability that the true outcome is 1 if everyone follows a regime.

        Parameters
        ----------
        regime : optional
            The estimated regime by default. Otherwise a list with an entry for each stage: an
            arm, a list of arms of which each patient gets the first available, a function from
            the patients' DataFrame to their arms, or None for the estimated rule. In place of an
            arm, `AS_ASSIGNED` leaves a patient the one that they got. Or another `Regime`. A dict
            of named regimes adds their differences. A function is not shown the outcomes, its own
            treatment or later ones.
        estimator : {"doubly_robust", "ipw", "plug_in"}, optional
            The default is all three.
        propensity : optional
            For all stages, or a list by stage: a formula, the known chance of the +1 arm (a
            number, a value for each row, or ``Known("column")``), or a dict of each arm's chance.
            The default is that of G-estimation, or else a logistic model on the stage's own terms.
        folds : int, default 5
            The estimated rule is judged by patients who had no part in estimating it, against
            optimism. Three splits are averaged. 1 turns that off.
        bootstrap : int, default 0
            Replicates for percentile intervals, in place of the sandwich. The rules are held
            fixed and every model is refitted.
        seed : int, default 0
            For the folds and the bootstrap.
        level : float, default 0.95
        fixed : bool, default False
            Add every regime that gives everyone the same arms, and that someone followed. In a
            SMART these are the embedded regimes.
        simultaneous : bool, default False
            Make the differences' intervals and p-values hold for all of them at once, and add the
            column may_be_best, which is false for a regime that some other clearly beats. With
            `fixed`, the estimated rule is then compared only if `regime` names it.

        Returns
        -------
        DataFrame
            regime, estimator, estimate, std_error, conf_low, conf_high, p_value (of differences),
            followed (how many patients did), effective_n (their number after weighting) and
            rests_on (what must be right for the estimate to be).
        """
        how = estimator, propensity, folds, bootstrap, seed, level, fixed, simultaneous
        return Values(self._solved, regime, *how).table()

    @names_wrong_keywords
    def test_regimes(
        self, *, estimator: str = "doubly_robust", propensity: Any = None
    ) -> pd.DataFrame:
        """One F test that all the embedded regimes have the same value.

        Parameters
        ----------
        estimator, propensity
            As in `value`, whose ``fixed=True`` gives the regimes.

        Returns
        -------
        DataFrame
            One row: statistic, df, df_denominator, p_value.
        """
        return regimes_test(self._solved, estimator, propensity)

    def followed(self, regime: Any = None) -> pd.DataFrame:
        """Who got what a regime gives, at each stage (NA if ineligible) and at all_stages.

        `regime` is one regime as in `value`; the default is the estimated one. For a patient who
        was lost while still following it, all_stages is NA.
        """
        return followed(self._solved, regime)

    @names_wrong_keywords
    def verify_next(self, count: int, target: str, *, seed: int = 0) -> pd.DataFrame:
        """Draw whose outcomes to verify next, favouring those who would tell most about a blip.

        Parameters
        ----------
        count : int
            Exactly so many are drawn, from those whose outcome is still in doubt.
        target : str
            A blip's label, such as ``"stage2.blip.z2"``.
        seed : int, default 0

        Returns
        -------
        DataFrame
            A row for each row of the data, with any ID: verify, and validation_chance, the chance
            of being verified so far or now. Give that column to the next fit as its
            ``validation_chance``. The chance so far is this fit's, whether known or fitted.
        """
        return next_wave(self._solved, count, target, seed)

    def test_tailoring(self) -> pd.DataFrame:
        """Joint Wald tests at each stage, of no treatment effect and of no tailoring."""
        return tailoring_tests(self._solved)

    def test_constant_rates(self, formula: str | None = None) -> pd.Series:
        """Test constant rates against rates that depend on covariates.

        Parameters
        ----------
        formula : str, optional
            What each estimated rate might depend on. The default is the fit's own rate formulas
            or, if it has none, the treatments and tailoring terms, as in its summary.

        Returns
        -------
        Series
            test, statistic, df, p_value. The test is the likelihood ratio; with weights, clusters
            or a penalty, where that does not hold, it is Wald's, or the score test if a rate is 0.
            The summary's test, and that of a design-based fit or G-estimation, is the score test.
        """
        return constant_rates_test(self._solved, formula)

    def patient_rates(self) -> pd.DataFrame:
        """Each patient's misclassification rates."""
        return patient_rates(self._solved)

    def calibration(self, groups: int = 10) -> pd.DataFrame:
        """The surrogate's observed mean against the one the fit implies, in groups of patients."""
        return calibration(self._solved, groups)

    def residuals(self, stage: int = 1) -> pd.DataFrame:
        """An earlier stage's pseudo_outcome, fitted value and residual for each patient."""
        return residuals(self._solved, self._stage_index(stage))

    def nonregularity(self) -> pd.Series:
        """By stage, the share of patients whose blip is not clearly away from 0 (p > 0.001)."""
        return nonregularity(self._solved)

    def plot(
        self,
        others: Mapping[str, Regime | Bootstrap] | None = None,
        *,
        terms: Sequence[str] | str | None = None,
        ax: Any = None,
    ) -> "Figure":
        """A forest plot of the blips. Terms of unlike sizes or scales get axes of their own.

        Parameters
        ----------
        others : dict, optional
            Named fits or bootstraps to draw beside this one.
        terms : list of str, optional
            Blip terms, or labels as in `covariance`. The default is every blip.
        ax : matplotlib Axes or a list of them, optional
            Where to draw. A single subplot is divided if the plot needs several.

        Returns
        -------
        matplotlib Figure
        """
        label = method_label(self._solved.analysis)
        results = {label + " (this fit)" * (label in (others or {})): self, **(others or {})}
        table = stacked(results, terms)
        return plots.forest(table, {str(k): each._look for k, each in results.items()}, ax)

    @names_wrong_keywords
    def plot_rule(
        self,
        stage: int | None = None,
        by: str | None = None,
        *,
        level: float = 0.95,
        ax: Any = None,
    ) -> "Figure":
        """The effect of treatment along a tailoring variable, with the threshold and the patients.

        Parameters
        ----------
        stage : int, optional
            From 1. It may be left out when there is only one.
        by : str, optional
            A column of that stage's blip. The default is the measurement that matters most.
            Other categories get a curve each if they are few; the rest are held at typical values.
        level : float, default 0.95
            Of the pointwise band.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure
            It shows a patient's odds ratio or, after G-estimation, risk difference.
        """
        self._require_linear_rule("A plot of the rule")
        picture = rule_picture(self._solved, self._stage_index(stage), by, level)
        return rule_plot(picture, self._look, ax)

    @names_wrong_keywords
    def plot_regimes(
        self,
        regime: Mapping[str, Any] | None = None,
        *,
        estimator: str = "doubly_robust",
        propensity: Any = None,
        level: float = 0.95,
        ax: Any = None,
    ) -> "Figure":
        """A forest plot of the embedded regimes' values, which marks those that may be best.

        Parameters
        ----------
        regime : dict, optional
            Named regimes to draw in their place.
        estimator, propensity, level
            As in `value`.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Figure
        """
        estimator = one_of("estimator", estimator, ESTIMATORS)
        how = {"estimator": estimator, "propensity": propensity, "level": level}
        table = self.value(regime, fixed=regime is None, simultaneous=True, **how)
        direction = self._state.direction
        return plots.regime_forest(table, direction, level, self._look, ax)

    def plot_diagnostics(self, *, ax: Any = None) -> "Figure":
        """Calibration, and each earlier stage's residuals against its fitted values."""
        return diagnostic_plot(self._solved, ax)

    @names_wrong_keywords
    def report(
        self,
        path: PathLike,
        *,
        bootstrap: Bootstrap | None = None,
        sensitivity: Any = None,
        title: str | None = None,
        data_name: str | None = None,
        propensity: Any = None,
        labels: Mapping[str, str] | None = None,
        level: float = 0.95,
    ) -> None:
        """Write a self-contained HTML report: a page for a clinician, then the detail.

        Parameters
        ----------
        path : str or path
            For a PDF, print the page from a browser.
        bootstrap : Bootstrap, optional
            This fit's, for a section of the detail.
        sensitivity : Sensitivity, BiasAnalysis or a list of them, optional
            Of the same data, likewise.
        title, data_name : str, optional
            The default name is that of the file which the data were read from.
        propensity : optional
            For the values of the regimes, as in `value`. In a trial, give the known chances.
        labels : dict, optional
            What the first page calls each column. The default is any label that it had in a file
            from Stata, SPSS, SAS or R.
        level : float, default 0.95
            Of every interval. A finding is claimed if its p-value is below one minus this.
        """
        check_report_name(path)
        self._require_linear_rule("A report")
        analysis, state = self._solved.analysis, self._state
        solved = replace(self._solved, level=confidence_level(level))
        words = PlainWords(Table(analysis.frame), labels)
        treatments = and_list([words.column(stage.treatment) for stage in state.spec.stages])
        table = self.tidy(level).drop(columns="scale", errors="ignore")
        contents = Contents(
            title=str(title or f"Choosing {treatments}"),
            data_name=str(data_name or analysis.frame.attrs.get(SOURCE, "not named")),
            summary=self._summary(solved),
            rules=self._rules(partial(stage_wording, self._solved, words=words), words),
            rates=self._rates_at(level),
            cautions=[note for note in self._notes if note.severity],
            coefficients=Section(f"All coefficients, {state.layout.on_scale}", [table]),
            further=list(self._further_sections(bootstrap, sensitivity, level)),
            bootstrap_seed=None if bootstrap is None else bootstrap.seed,
            propensity=propensity,
            words=words,
        )
        write_atomically(path, report_page(solved, contents))

    def _further_sections(
        self, bootstrap: Any, sensitivity: Any, level: float
    ) -> Iterator[Section]:
        """The report's sections for other analyses, each checked to be of this study."""
        if bootstrap is not None:
            if not isinstance(bootstrap, Bootstrap) or bootstrap._solved is not self._solved:
                raise InputError("bootstrap must be the result of this fit's bootstrap().")
            yield from bootstrap._report_sections(level)
        is_list = isinstance(sensitivity, list | tuple)
        for each in sensitivity if is_list else filter(None, [sensitivity]):
            is_result = isinstance(each, Sensitivity | BiasAnalysis)
            if not is_result or not self._solved.analysis.shares_data(each._analysis):
                raise InputError(
                    "sensitivity must come from jaxdtr.sensitivity or jaxdtr.bias_analysis, on "
                    "this fit's data and surrogate."
                )
            yield from each._report_sections(level)

    def _state_to_save(self) -> RegimeState:
        """The state, with the parts that a fit computes on demand and a saved regime cannot."""
        self._require_linear_rule("A saved regime")
        stages, covariances = range(len(self._state.spec.stages)), []
        for index in stages:
            if self._needs_risk_model(index):
                try:
                    covariances.append(self._risk_model_covariance(index))
                except FitError:  # The rule is still worth keeping.
                    covariances.append(np.full((1, 1), np.nan))
        wording = tuple(map(self._wording, stages))
        state = replace(self._state, wording=wording, stretch=self._stretch(0.95))
        return replace(state, probability_covariances=tuple(covariances))

    def _stretch(self, level: float) -> np.ndarray | None:
        return self._diagnosis.stretch(confidence_level(level))

    def _rule(self, index: int) -> Any:
        return self._solved.rule[index]

    def _require_linear_rule(self, what: str) -> None:
        if self._solved.estimate.rules:
            raise InputError(
                f"{what} needs a rule that is linear in the blip's terms, and this method returns "
                "a function. Use recommend, followed and value, which apply it as it is."
            )

    def _wording(self, index: int) -> tuple[str | None, ...]:
        return stage_wording(self._solved, index)

    def _risk_model_covariance(self, index: int) -> np.ndarray:
        return risk_model_covariance(self._solved, index)

    def _custom_link(self, linear: np.ndarray) -> np.ndarray:
        return apply_link(self._solved.analysis, linear)

    def _rates_at(self, level: float) -> pd.DataFrame:
        return self.rates if level == 0.95 else rates_with_intervals(self._solved, level)

    def _document(self) -> Document:
        return self._summary(self._solved)

    def _summary(self, solved: SolvedAnalysis) -> Document:
        analysis, tidy = solved.analysis, self.tidy(solved.level)
        rates, extras = self._rates_at(solved.level), self._extras(solved.level)

        def details(index: int) -> Any:
            return () if callable(self._rule(index)) else rule_details(solved, index)

        # The section on patients already reports the missing values.
        noted = [note for note in self._notes if note.code != "missing_values"]
        sections = [
            patients_section(solved),
            choices_section(self._state.settings),
            rates_section(solved, rates, extras, self._diagnosis.rates_check),
            *stage_sections(tidy, self.rules(), self._state, details),
            Section("Notes", noted),
        ]
        return Document(analysis.settings.method.title(analysis.settings), sections)


@names_wrong_keywords
@shows_work
def fit(
    data: Any,
    stages: Sequence[Stage] | Stage,
    *,
    surrogate: str | Sequence[str] | None = None,
    outcome: str | None = None,
    method: str | Estimator | Method = "auto",
    rates: Rates | Sequence[Rates] | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    penalty: Penalty | bool | str | None = None,
    pseudo_outcome: str | None = None,
    good_outcome: int = 1,
    positive: Any = None,
    covariance: str | None = None,
    solver: Any = "newton",
    missing: str | Impute = "by_stage",
    missing_values: Collection[Any] | Mapping[str, Any] = (),
    patient: str | None = None,
    dropout: Sequence[str | None] | str | bool | None = None,
    validation_chance: Any = None,
    learning: str = "q_learning",
    propensity: Any = None,
    reference: Rates | None = None,
    not_at_random: NotAtRandom | None = None,
    accept: Collection[str] | str = (),
) -> Fit:
    """Estimate a dynamic treatment regime, correcting for outcome misclassification.

    Parameters
    ----------
    data : pandas or Polars DataFrame, or path
        A row for each patient. It is never changed. A file is read by `read_table`.
    stages : list of Stage
        The decisions, first to last.
    surrogate : str or list of str, optional
        The error-prone binary outcome, or several readings that are independent given the truth.
        With none, this is ordinary Q-learning on `outcome`.
    outcome : str, optional
        The true binary outcome, missing outside the validation sample.
    method : {"auto", "mle", "design_based", "naive", "validation"}, Estimator or Method
        ``"mle"`` is the paper's estimator, which corrects by a model of the errors. The default,
        ``"auto"``, is the same unless the study shows a need for the prior, rates by arm, further
        terms, the probability scale or weights for dropout. It obeys any option that you give, and
        the summary says what it chose. The others are corrected by the validation sample, whatever
        the errors depend on; the surrogate taken as true; the validation rows alone; or your own.
    rates : Rates, or a list with one for each reading, optional
        The error model. The default estimates both rates. For the design-based method it
        is a working model, which decides only the precision. A method that has no rates ignores it.
    weights : str, optional
        A column of sampling or dropout weights. Errors treat them as known, and only their
        relative sizes matter.
    cluster : str, optional
        A column of groups, which the sandwich and the bootstrap take as the independent units.
    penalty : "small_trial", bool or Penalty, optional
        A weakly informative prior, which keeps estimates finite under separation.
        ``"small_trial"`` keeps the estimated rates off 0 too, and suits a few hundred patients.
        ``False`` keeps the default method from choosing it.
    pseudo_outcome : {"logit", "probability"}, optional
        Earlier stages regress the best attainable logit by least squares, or the best attainable
        probability by a fractional logistic model. The default is the logit, unless a stage has
        ``settled=``.
    good_outcome : {1, 0}, default 1
        The value that the regime should make likely.
    positive : optional
        The value that means 1, for outcomes coded otherwise than 0/1, yes/no or true/false.
        In a labelled column, its code or its label.
    covariance : {"sandwich", "model"}, optional
        The stacked sandwich by default. ``"model"`` takes the inverse information for the last
        stage, and is the default under a penalty.
    solver : {"newton", "lbfgs"} or optax optimiser, default "newton"
        Newton falls back on L-BFGS. Every solver is held to the same tolerance.
    missing : {"by_stage", "drop", "raise"} or Impute, default "by_stage"
        Each stage uses every patient who has what it needs; or a row that lacks anything is
        dropped from all stages; or it is refused; or missing covariates are imputed.
    missing_values : list or dict, optional
        Values that mean missing: in any column, as ``[-99]``, or by column, as ``{"y": [9]}``.
        They hold for new patients too.
    patient : str, optional
        A column of IDs. A repeated ID is refused, and results by patient carry the ID.
    dropout : list of str, optional
        For each stage, a formula for the chance of staying through it, such as
        ``["a1", "a1 + x2"]``. Those who stayed are weighted by its inverse, and errors allow for
        its estimation. ``True``, or None for one stage, takes the stage's own terms.
        G-estimation does that by default if anyone left; ``False`` stops it.
    validation_chance : float, Known, array or str, optional
        Each patient's chance of having the true outcome recorded: known, or a formula, which may
        use the surrogate. The default is a logistic model on the surrogate and the last stage's
        terms. The design-based method, G-estimation's rates and `Fit.value` rest on it.
    learning : {"q_learning", "g_estimation"}, default "q_learning"
        Q-learning gives blips on the logit scale, and needs each stage's whole model to be right.
        G-estimation gives them on the risk-difference scale, and they are right if either the
        propensity or the treatment-free model is.
    propensity : optional
        For G-estimation, as in `Fit.value`: a formula, or the known chance, for all stages or in a
        list by stage. The default is a logistic model on the stage's own terms.
    reference : Rates, optional
        How the test behind `outcome` errs, if it does: two known rates, or another study's table.
        The likelihood takes its errors to be independent of the surrogate's, given the truth. The
        design-based method does not.
    not_at_random : NotAtRandom, optional
        How being lost, and refusing a sample, depend on the true outcome. By default they do not.
    accept : str or list of str, optional
        Codes of refusals to go on from, such as ``"repeated_patient"``. Data that could mean two
        things are refused, and the error has the code. The result then states what it assumes.

    Returns
    -------
    Fit

    Raises
    ------
    InputError
        If the data, a formula or an option cannot be used.
    FitError
        If the data support no estimate. Its ``diagnosis`` names the cause.

    Examples
    --------
    >>> import jaxdtr as dtr
    >>> scenario = dtr.scenarios.two_stage()
    >>> result = dtr.fit(scenario.sample(1), scenario.stages, surrogate="y_star", outcome="y")
    >>> list(result.rates.index)
    ['gamma10', 'gamma01']
    """
    options = {name: value for name, value in locals().items() if name != "data"}
    result = Fit(prepare(data, make_settings(**options)))
    raise_warnings(result._notes)
    return result
