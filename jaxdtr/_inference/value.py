"""The value of regimes, and the differences between them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxdtr._common.checks import one_of, whole_number
from jaxdtr._common.errors import FitError, InputError
from jaxdtr._common.notes import warn
from jaxdtr._fit.batch.kernel import Resident, call
from jaxdtr._fit.batch.runner import Execution, Job
from jaxdtr._fit.failures import status_names, warn_of_failures
from jaxdtr._fit.intervals import (
    TidyColumns,
    standard_errors,
    usual_intervals,
    variance_ratio,
    wald,
)
from jaxdtr._fit.padding import pad_columns, tuning_for
from jaxdtr._fit.refits import FitTask, Runner, bootstrap_inputs, estimate_cost
from jaxdtr._fit.solving import SolvedAnalysis, boundary_covariance
from jaxdtr._inference.assignments import (
    Arms,
    Fold,
    choices_of,
    cross_fit,
    estimated_arms,
    held_out_arms,
    per_stage,
    regime_arms,
)
from jaxdtr._inference.value_study import ValueStudy, value_study
from jaxdtr.core._estimators.corrected_outcomes import resting_on_rates
from jaxdtr.core._inference.values import (
    ESTIMATORS,
    RegimeValues,
    Valuation,
    ValueTask,
    regime_values,
    values_at,
    values_each,
    values_with_covariance,
)
from jaxdtr.core._types import Status

_LEAST_PROPENSITY = 0.01
_LEAST_EFFECTIVE_SIZE = 30


def value_table(
    solved: SolvedAnalysis,
    named: dict[str, Any],
    estimator: str | None,
    propensity: Any,
    folds: int,
    bootstrap: int,
    seed: int,
    level: float,
) -> pd.DataFrame:
    wanted = ESTIMATORS if estimator is None else [one_of("estimator", estimator, ESTIMATORS)]
    whole_number("bootstrap", bootstrap)
    seed = whole_number("seed", seed)
    basis = value_study(solved, propensity, wanted)
    solved, analysis = basis.rules, basis.rules.analysis
    whole_number("folds", folds, least=1, most=int(analysis.study.units))
    in_sample = estimated_arms(analysis, solved.values)
    entries = [entry for each in named.values() for entry in per_stage(each, len(in_sample))]
    is_learnt = any(entry is None for entry in entries)
    splits = cross_fit(solved, folds, seed) if is_learnt and folds > 1 else []
    evaluate = _Evaluator(basis, named, _task(basis))
    task = evaluate.choosing(held_out_arms(splits) if splits else in_sample, in_sample)
    values, covariance = evaluate.run(values_with_covariance, task)
    estimates = _reported(values).ravel()
    weights = np.asarray(values.weights)[::2, : len(analysis.weights)] * analysis.weights
    _check_overlap(values, dict(zip(named, weights, strict=True)), wanted)
    table, contrasts = _rows(list(named), wanted, weights)
    table["rests_on"] = table["estimator"].map(basis.rests_on)
    centres, extra_covariance = estimates, evaluate.boundary_covariance(task, len(estimates))
    if splits:
        held_out, instability = evaluate.out_of_fold(splits, in_sample)
        is_plug_in = np.resize([name == "plug_in" for name in ESTIMATORS], len(estimates))
        centres = np.where(is_plug_in, held_out, estimates)
        extra_covariance = extra_covariance + instability
    estimate = _combine(contrasts, _within_range(centres, contrasts))
    blips = analysis.layout.where(component="blip")
    inflation, df = np.max(solved.cluster_correction.inflation[blips]), solved.df[blips].min()
    plain = _variances(contrasts, covariance)
    variances = inflation * plain + _variances(contrasts, extra_covariance)
    if not bootstrap:
        return _with_columns(table, wald(estimate, np.sqrt(variances), level, df))
    draws = _combine(contrasts, _bootstrap(basis, task, bootstrap, seed) - estimates)
    spread = variance_ratio(variances, plain)
    columns = usual_intervals(estimate, estimate + draws, level, np.array(False), spread, df)
    return _with_columns(table, columns)


def _within_range(values: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
    """Clip values to [0, 1], with a warning. The mean of a corrected outcome can lie outside."""
    shown = values[contrasts.any(axis=0)]
    if (outside := shown[(shown < 0) | (shown > 1)]).size:
        warn(
            f"A weighted estimate of a value is {outside[0]:.3f}, and is shown at the nearer of 0 "
            "and 1. There are too few events for the correction."
        )
    return np.clip(values, 0, 1)


def _variances(contrasts: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return standard_errors(contrasts @ np.nan_to_num(covariance) @ contrasts.T) ** 2


def _with_columns(table: pd.DataFrame, columns: TidyColumns) -> pd.DataFrame:
    is_value = table["followed"].notna().to_numpy()
    least = np.where(is_value, 0, -1)  # The other rows are differences between values.
    columns["conf_low"] = np.clip(columns["conf_low"], least, columns["estimate"])
    columns["conf_high"] = np.clip(columns["conf_high"], columns["estimate"], 1)
    columns["p_value"] = np.where(is_value, np.nan, columns["p_value"])
    return table.assign(**columns)[["regime", "estimator", *columns, *table.columns[2:]]]


@dataclass(frozen=True)
class _Evaluator:
    """Values each regime twice: for the weighted estimators, and for the plug-in one."""

    basis: ValueStudy
    named: dict[str, Any]
    base: ValueTask

    def choosing(self, weighted: Arms, plug_in: Arms) -> ValueTask:
        """The task that values the regimes, taking these arms to be the estimated rule's."""
        analysis, rules = self.basis.rules.analysis, (weighted, plug_in)
        arms = [regime_arms(analysis, each, rule) for each in self.named.values() for rule in rules]
        each = [choices_of(analysis, codes) for codes in arms]
        chosen = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
        return self.base._replace(chosen=pad_columns(chosen, len(self.basis.study.counts)))

    def run(self, kernel: Any, regimes: ValueTask, rows: np.ndarray | None = None) -> Any:
        study, model = self.basis.study, self.basis.model
        if rows is not None:
            study = study._replace(counts=pad_columns(1.0 * rows, len(study.counts)))
        return call(kernel, (model,), study, regimes, tuning=tuning_for(study))

    def boundary_covariance(self, task: ValueTask, size: int) -> np.ndarray:
        """The extra covariance for a rate of 0 that may well be larger; see `at_upper_limits`."""
        if (limits := self.basis.outcomes.upper_limits) is None:
            return np.zeros((size, size))
        model = resting_on_rates(self.basis.model)
        by_rates = replace(self, basis=self.basis._replace(model=model))
        start, *moved = (
            _reported(by_rates.run(values_at, task._replace(start=at))).ravel()
            for at in (task.start, *limits.parameters)
        )
        return boundary_covariance(np.array(moved) - start)

    def out_of_fold(self, folds: list[Fold], full: Arms) -> tuple[np.ndarray, np.ndarray]:
        """The mean value of each fold's rule in its held-out patients, and an extra covariance.

        The held-out patients are too few to fit the model to. But to first order, the value from
        everyone is the weighted mean of the values from them and from the rest, which gives theirs.

        Folds share the data that their rules came from, so an unstable rule adds variance. That is
        allowed for by the covariance of the difference in value between a fold's rule and the full
        data's rule.
        """
        values, covariances = [], []
        within_regime = np.kron([[1, -1], [-1, 1]], np.eye(len(ESTIMATORS)))
        difference = np.kron(np.eye(len(self.named)), within_regime)
        for fold in folds:
            regimes = self.choosing(full, fold.arms)
            everyone, covariance = self.run(values_with_covariance, regimes)
            rest = self.run(regime_values, regimes, ~fold.held_out)
            values.append(len(folds) * _reported(everyone) - (len(folds) - 1) * _reported(rest))
            covariances.append(difference @ np.nan_to_num(covariance) @ difference.T)
        return np.mean(values, axis=0).ravel(), np.mean(covariances, axis=0)


def _reported(values: RegimeValues) -> np.ndarray:
    if values.status != Status.CONVERGED:
        raise FitError(
            "A model behind the value could not be fitted. Usually some patients could get only "
            "one arm (no overlap): give known propensities or a simpler formula for them.",
            str(status_names(np.asarray(values.status))),
        )
    return np.asarray(values.reported)


def _combine(contrasts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Apply the contrasts without letting a NaN in an unused value spread."""
    return np.where(contrasts != 0, contrasts * values[..., None, :], 0).sum(axis=-1)


def named_regimes(regime: Any) -> dict[str, Any]:
    if isinstance(regime, Mapping):
        if not regime:
            raise InputError("regime is an empty dict. Name each regime: {'always 1': [1, 1]}.")
        return {str(name): each for name, each in regime.items()}
    return {"estimated" if regime is None else "given": regime}


def _task(basis: ValueStudy) -> ValueTask:
    """The parts of a `ValueTask` that all regimes share."""
    stages = basis.outcomes.analysis.sample.follow_up
    followed = tuple(1.0 * follow_up.followed for follow_up in stages)
    arrays = pad_columns((followed[0] + stages[0].is_settled, followed), len(basis.study.counts))
    return ValueTask(Valuation(*arrays), (), basis.outcomes.estimate.outcome_fit.parameters)


def _effective_size(weights: np.ndarray) -> float:
    return weights.sum() ** 2 / (weights @ weights) if weights.any() else 0.0


def _check_overlap(values: RegimeValues, weights: dict[str, np.ndarray], wanted: Any) -> None:
    if list(wanted) == ["plug_in"]:
        return
    for name, each in weights.items():
        if not each.any():
            raise InputError(f"No patient followed the regime {name!r}. Use estimator='plug_in'.")
        if (size := _effective_size(each)) < _LEAST_EFFECTIVE_SIZE:
            warn(f"Poor overlap: those who followed {name!r} count as only {size:.0f} patients.")
    for (index, kind), least in np.ndenumerate(values.least_chance):
        if least < _LEAST_PROPENSITY:
            warn(
                f"Poor overlap at stage {index + 1}: some patient's chance of "
                f"{('an arm', 'staying')[kind]} is {least:.2g}, so weighted estimates may be "
                "unstable."
            )


def _rows(names: list[str], wanted: Any, weights: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    """The table's rows, and the contrast of the core's values that gives each."""
    basis = np.eye(2 * len(names) * len(ESTIMATORS)).reshape(len(names), 2, len(ESTIMATORS), -1)

    def pick(regime: int, estimator: str) -> np.ndarray:
        return basis[regime, int(estimator == "plug_in"), ESTIMATORS.index(estimator)]

    rows, contrasts = [], []
    for k, name in enumerate(names):
        rows += [(name, e, (weights[k] > 0).sum(), _effective_size(weights[k])) for e in wanted]
        contrasts += [pick(k, e) for e in wanted]
    for first, second in combinations(range(len(names)), 2):
        rows += [(f"{names[first]} - {names[second]}", e, np.nan, np.nan) for e in wanted]
        contrasts += [pick(first, e) - pick(second, e) for e in wanted]
    table = pd.DataFrame(rows, columns=["regime", "estimator", "followed", "effective_n"])
    return table.astype({"followed": "Int64"}), np.array(contrasts)


def _bootstrap(basis: ValueStudy, regimes: ValueTask, count: int, seed: int) -> np.ndarray:
    analysis, study = basis.outcomes.analysis, basis.study
    evaluations = len(regimes.chosen[0].agrees)
    cost = estimate_cost(len(study.counts), len(analysis.layout) * evaluations)
    task = FitTask(values_each, basis.model, Resident((study, regimes)), cost)
    inputs = partial(bootstrap_inputs, seed, size=study.units)
    job = Job("values", count, task, inputs, cost, 8 * len(ESTIMATORS) * evaluations + 64)
    refits = Runner(analysis, Execution()).run("Bootstrap", job)
    nobody = np.isnan(refits.values).any(axis=(1, 2)) & refits.converged
    warn_of_failures(refits.causes.mask(nobody, "nobody_followed"), "bootstrap replicates")
    return refits.values.reshape(count, -1)
