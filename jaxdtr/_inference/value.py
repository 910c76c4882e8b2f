"""The value of regimes, and the differences between them."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.checks import confidence_level, names_wrong_keywords, one_of, whole_number
from jaxdtr._common.errors import InputError
from jaxdtr._common.limits import machine_memory, require_memory
from jaxdtr._common.notes import warn, warning_once
from jaxdtr._fit.batch.runner import Execution
from jaxdtr._fit.estimates import Estimates
from jaxdtr._fit.intervals import Resampling, TidyColumns
from jaxdtr._fit.refits import Runner, estimate_cost, refuse_bootstrap
from jaxdtr._fit.simultaneous import LargestZ
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._inference.assignments import estimated_arms, per_stage, regime_arms
from jaxdtr._inference.fixed_regimes import fixed_regimes, free_contrasts
from jaxdtr._inference.folds import FOLDS, mean_rule
from jaxdtr._inference.inquiry import (
    Answers,
    Call,
    Inquiry,
    Resampled,
    call_of,
    pooled,
    warn_if_clipped,
    warn_if_eventless,
)
from jaxdtr._inference.offers import UNCHANGED
from jaxdtr._inference.resampling import deviations_of
from jaxdtr._inference.valuation import LEAST_EFFECTIVE_SIZE, PLUG_IN, RegimeValues
from jaxdtr._inference.value_study import ValueStudy, value_study
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.matrices.layout import Rules
from jaxdtr._model.matrices.memory import QUESTION
from jaxdtr.core._inference.values import ESTIMATORS

_BYTES_IN_A_ROW = 500  # of the table, while it is being made
_FEWER = "Name only the regimes that you want to compare."


def embedded_regimes(analysis: Analysis) -> dict[str, Any]:
    """Every fixed regime that someone followed, unless comparing them would not fit in memory."""
    most = math.isqrt(2 * machine_memory() // _BYTES_IN_A_ROW) + 1
    fixed = fixed_regimes(analysis, most)
    if not fixed.is_complete:
        work = f"There are more than {most:,} fixed regimes, and comparing even those"
        require_memory(_BYTES_IN_A_ROW * len(ESTIMATORS) * most**2 / 2, work, _FEWER)
    return fixed.named


def _named_regimes(analysis: Analysis, regime: Any, with_fixed: bool) -> dict[str, Any]:
    if not isinstance(regime, Mapping):
        regime = {"estimated" if regime is None else "given": regime}
    if not regime:
        raise InputError("regime is an empty dict. Name each regime: {'always 1': [1, 1]}.")
    named = {str(name): each for name, each in regime.items()}
    fixed = embedded_regimes(analysis) if with_fixed else {}
    return named | {name: each for name, each in fixed.items() if name not in named}


@names_wrong_keywords
class Values(Inquiry):
    """Regimes' values by each estimator, and then the differences of every two."""

    def __init__(
        self,
        solved: SolvedAnalysis,
        regime: Any = None,
        estimator: str | None = None,
        propensity: Any = None,
        folds: int = FOLDS,
        bootstrap: int = 0,
        seed: int = 0,
        level: float = 0.95,
        fixed: bool = False,
        simultaneous: bool = False,
    ) -> None:
        if simultaneous and fixed and regime is None:
            # The estimated rule is not one of the trial's own, and would widen all their intervals.
            named = embedded_regimes(solved.analysis)
        else:
            named = _named_regimes(solved.analysis, regime, fixed)
        if simultaneous and (bootstrap or len(named) < 2):
            raise InputError(
                "simultaneous=True compares two or more regimes by their sandwich covariance. "
                + ("Leave bootstrap= out." if bootstrap else "Name several, or give fixed=True.")
            )
        self.level, self.seed = confidence_level(level), whole_number("seed", seed)
        wanted = ESTIMATORS if estimator is None else (one_of("estimator", estimator, ESTIMATORS),)
        self._bootstrap, self.is_plain = whole_number("bootstrap", bootstrap), not bootstrap
        _check_memory(solved.analysis, len(named), len(wanted), bootstrap)
        if bootstrap:
            refuse_bootstrap(solved.analysis)
        with warning_once():
            bases = [value_study(part, propensity, wanted) for part in solved.parts]
        self._analysis, study = bases[0].rules.analysis, bases[0].study
        # Only now is the size of the propensity models known.
        _check_memory(replace(self._analysis, study=study), len(named), len(wanted), bootstrap)
        self.folds = whole_number("folds", folds, least=1, most=int(study.units))
        rule = mean_rule([basis.rules.rule for basis in bases])
        self.calls = [[_call(basis, rule, list(named.values()), wanted) for basis in bases]]
        self._names, self._shown = list(named), np.arange(len(named))
        self._estimators, self._is_simultaneous = wanted, simultaneous

    def simultaneous_without_first(self) -> "Values":
        """An inquiry that makes another table of the same answers."""
        others = copy(self)
        others._shown, others._is_simultaneous = self._shown[1:], True
        return others

    @property
    def labels(self) -> pd.DataFrame:  # type: ignore[override]
        names = self._row_names(" - ")
        rests_on = list(map(self.calls[0][0].basis.rests_on, self._estimators))
        return pd.DataFrame(
            {
                "regime": [name for name in names for _ in rests_on],
                "estimator": list(self._estimators) * len(names),
                "rests_on": rests_on * len(names),
            }
        )

    @cached_property
    def terms(self) -> pd.DataFrame:
        kinds = [f", {name}" for name in self._estimators] if self._estimators[1:] else [""]
        names = [name + kind for name in self._row_names(" minus ") for kind in kinds]
        is_contrast = np.arange(len(names)) >= len(self._shown) * len(kinds)
        return pd.DataFrame({"stage": 0, "term": names, "is_contrast": is_contrast})

    def of_terms(self, values: list[np.ndarray]) -> np.ndarray:
        own, (first, second) = values[0][:, self._shown], np.triu_indices(len(self._shown), 1)
        return np.hstack([own, own[:, first] - own[:, second]])

    def _row_names(self, minus: str) -> list[str]:
        names = [self._names[k] for k in self._shown]
        return [*names, *map(minus.join, combinations(names, 2))]

    def answers(self) -> Answers:
        (found,), question = super().answers(), self.calls[0][0].question
        if self.is_cross_fitted and self.fitted_folds[0] is None:
            is_learnt = np.any(getattr(question, "learnt", ()), axis=1)
            blank: Any = [np.where(is_learnt, np.nan, each.values) for each in found]
            found = [a._replace(values=v, raw=v) for a, v in zip(found, blank, strict=True)]
        return [found]

    def check(self, answers: Answers) -> None:
        if self._estimators != (PLUG_IN,):
            _check_followers(self._names, _followers(answers))
        if any(np.isnan(each.values).any() for each in answers[0]):
            warn(
                "Without some of the patients the models cannot be fitted, so the estimated rule "
                "cannot be judged on others, and has no value. Give its stages fewer terms."
            )
        warn_if_clipped(answers[0])
        warn_if_eventless(answers[0], [f"The value of {name!r}" for name in self._names])

    def own_figures(self) -> TidyColumns:
        if not self._bootstrap:
            return super().own_figures()
        answers = self.checked_answers()
        runner = Runner(self.calls[0][0].basis.outcomes.analysis, Execution())
        deviations = deviations_of(self, runner, self._bootstrap, self.seed)
        return self.figures(answers, self.level, Resampled(deviations, Resampling()))

    def figures(
        self, answers: Answers, level: float, resampled: Resampled | None = None
    ) -> TidyColumns:
        size, parts = len(self._shown), []
        pairs = np.transpose(np.triu_indices(size, 1)).tolist()
        is_value = np.arange(size + len(pairs)) < size
        followers = np.pad(_followers(answers)[self._shown], ((0, len(pairs)), (0, 0)))
        followed, effective = np.where(is_value, followers.T, np.nan)
        for estimator in range(len(self._estimators)):
            values = pooled(answers, 0, estimator, resampled).take(self._shown)
            columns = values.rows(pairs).of_risks(is_value, level)
            if self._is_simultaneous:
                columns |= self._simultaneous(values, pairs, columns, level)
            parts.append(columns | {"followed": followed.round(), "effective_n": effective})
        return {name: np.column_stack([each[name] for each in parts]).ravel() for name in parts[0]}

    def frame(self, figures: TidyColumns) -> pd.DataFrame:
        kinds = {"followed": "Int64"} | (
            {"may_be_best": "boolean"} if self._is_simultaneous else {}
        )
        return super().frame(figures).astype(kinds)

    def is_thin(self, answers: Answers) -> bool:
        """Whether a weighted value rests on so few patients that its error is itself a guess."""
        least = _followers(answers)[self._shown, 1].min()
        return self._estimators != (PLUG_IN,) and least < LEAST_EFFECTIVE_SIZE

    def test(self, answers: Answers) -> dict[str, Any]:
        """Wald's test that fixed regimes all have one value, by the first of the estimators."""
        contrasts = free_contrasts(self._analysis, self.calls[0][0].subject[self._shown])
        values = pooled(answers, 0).take(self._shown)
        result = values.mapped(contrasts).on_rank(len(contrasts)).test()
        if np.isnan(result["p_value"]):
            warn("The regimes cannot be tested: the patients or clusters are too few for so many.")
        elif result["df"] < len(contrasts):
            warn(
                "Some regimes' patients all had the same outcome, so the test leaves out a "
                "difference."
            )
        return result

    def _simultaneous(
        self, values: Estimates, pairs: Any, columns: TidyColumns, level: float
    ) -> TidyColumns:
        """The differences' limits and p-values for all at once, and which regimes may be best."""
        size = len(values.values)
        noise = values.mapped(np.eye(size) - 1 / size).on_rank(size).noise()
        largest = LargestZ(values.covariance, values.rows(pairs, noise).df[size:].min())
        estimate, error, low, _, p_value = (each[size:] for each in columns.values())
        # One pair may rest on fewer patients than the pairs do on average.
        margin = np.fmax(largest.critical_value(level) * error, estimate - low)
        ratios = np.divide(estimate, error, np.full(len(error), np.nan), where=error > 0)
        is_clear, (first, second) = (np.abs(estimate) > margin) & (error > 0), np.transpose(pairs)
        worse = np.where(self._analysis.settings.direction * estimate > 0, second, first)
        wider = {
            "conf_low": np.maximum(estimate - margin, -1),
            "conf_high": np.minimum(estimate + margin, 1),
            "p_value": np.maximum([largest.p_value(z) for z in ratios], p_value),
        }
        is_best = np.append(~np.isin(range(size), worse[is_clear]), np.full(len(pairs), np.nan))
        return {k: np.append(columns[k][:size], v) for k, v in wider.items()} | {
            "may_be_best": is_best
        }


def regimes_test(solved: SolvedAnalysis, estimator: str, propensity: Any) -> pd.DataFrame:
    estimator = one_of("estimator", estimator, ESTIMATORS)
    values = Values(solved, embedded_regimes(solved.analysis), estimator, propensity, folds=1)
    return pd.DataFrame([values.test(values.checked_answers())])


def _call(basis: ValueStudy, learnt_rule: Rules, regimes: list[Any], wanted: Sequence[str]) -> Call:
    analysis = basis.rules.analysis
    rule, stages = estimated_arms(analysis, learnt_rule), range(len(analysis.spec.stages))
    arms = np.array([regime_arms(analysis, each, rule) for each in regimes], np.int8)
    learnt = tuple(tuple(e is None for e in per_stage(each, len(rule))) for each in regimes)
    leaves = tuple(bool((arms[:, j] == UNCHANGED).any()) for j in stages)
    question = RegimeValues(None, tuple(wanted), learnt, leaves)
    return call_of(question, arms, basis, rule=np.array(rule, np.int8))


def _followers(answers: Answers) -> np.ndarray:
    return np.mean([each.followers for each in answers[0]], axis=0)


def _check_memory(analysis: Analysis, regimes: int, estimators: int, bootstrap: int) -> None:
    """Each regime has an influence for every patient, and each pair has rows in the table."""
    patients, rows = len(analysis.weights), estimators * regimes * (regimes + 1) // 2
    contrasts = sum(len(blip.contrasts) + 1 for s in analysis.study.stages for blip in s.blips)
    arrays = 3 * estimators + 4 + 3 * contrasts * bool(bootstrap)
    needed = 8.0 * patients * regimes * arrays + rows * (_BYTES_IN_A_ROW + 40 * bootstrap)
    of_matrices = 8 * QUESTION * patients * analysis.study.parameter_count
    if bootstrap:
        needed += estimate_cost(patients, analysis.study.parameter_count).memory
    work = f"Comparing {regimes:,} regimes" if regimes > 1 else "Finding a value"
    work += f" with {bootstrap:,} replicates" * bool(bootstrap)
    hints = [_FEWER] * (regimes > 1) + ["Ask for fewer replicates."] * bool(bootstrap)
    hint = " ".join(hints) if needed > of_matrices else ""
    analysis.require_room(f"{work} in a study", needed, hint)


def _check_followers(names: list[str], followers: np.ndarray) -> None:
    patients, effective = followers.T
    if not patients.all():
        name = names[patients.argmin()]
        raise InputError(f"No patient followed the regime {name!r}. Use estimator='plug_in'.")
    if few := (effective < LEAST_EFFECTIVE_SIZE).sum():
        others = f" In all, {few} regimes rest on fewer than {LEAST_EFFECTIVE_SIZE}."
        warn(
            f"Poor overlap: those who followed {names[effective.argmin()]!r} count as only "
            f"{effective.min():.0f} patients.{others if few > 1 else ''}"
        )
