"""The value of regimes, and the differences between them."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._batch import Execution, Job, Resident, call, run
from jaxdtr._errors import FitError, InputError, warn
from jaxdtr._fitting import (
    Analysis,
    Batch,
    SolvedAnalysis,
    TidyColumns,
    converged_values,
    estimate_cost,
    from_draws,
    pad_columns,
    pad_study,
    replicate_lanes,
    standard_errors,
    status_names,
    tuning_for,
    wald,
    warn_of_failures,
)
from jaxdtr._inference.assignments import (
    Arms,
    Fold,
    cross_fit,
    estimated_arms,
    given_arms,
    held_out_arms,
    per_stage,
    regime_arms,
)
from jaxdtr._inference.propensity import propensities
from jaxdtr._options import one_of, whole_number
from jaxdtr._specification import NAIVE
from jaxdtr.core import Status
from jaxdtr.core._engine import (
    ESTIMATORS,
    Chance,
    Regimes,
    RegimeValues,
    Study,
    Valuation,
    regime_values,
    values_each,
    values_with_covariance,
)

_LEAST_PROPENSITY = 0.01
_LEAST_EFFECTIVE_SIZE = 30


def value_table(
    solved: SolvedAnalysis,
    regime: Any,
    estimator: str | None,
    propensity: Any,
    folds: int,
    bootstrap: int,
    seed: int,
    level: float,
) -> pd.DataFrame:
    analysis = solved.analysis
    wanted = ESTIMATORS if estimator is None else [one_of("estimator", estimator, ESTIMATORS)]
    whole_number("folds", folds, least=1, most=int(analysis.study.units))
    whole_number("bootstrap", bootstrap)
    named, seed = _named(regime), whole_number("seed", seed)
    in_sample = estimated_arms(analysis, solved.values)
    entries = [entry for each in named.values() for entry in per_stage(each, len(in_sample))]
    is_learnt = any(entry is None for entry in entries)
    splits = cross_fit(solved, folds, seed) if is_learnt and folds > 1 else []
    study = pad_study(analysis.study)
    evaluate = _Evaluator(solved, named, study, _regimes(solved, propensity, study, wanted))
    regimes = evaluate.choosing(held_out_arms(splits) if splits else in_sample, in_sample)
    values, covariance = evaluate.run(values_with_covariance, regimes)
    estimates = _reported(values)
    weights = np.asarray(values.weights)[::2, : len(analysis.weights)] * analysis.weights
    _check_overlap(values, dict(zip(named, weights, strict=True)), wanted)
    table, contrasts = _rows(list(named), wanted, weights)
    estimate = _combine(contrasts, estimates.ravel())
    optimism, doubt = np.zeros(len(table)), np.zeros(len(table))
    if splits:
        honest, instability = evaluate.out_of_fold(splits, in_sample)
        is_plug_in = table["estimator"] == "plug_in"
        optimism = np.where(is_plug_in, estimate - _combine(contrasts, honest), 0.0)
        doubt = _variances(contrasts, instability)
    variances = _variances(contrasts, covariance)
    if not bootstrap:
        return _with_columns(table, wald(estimate - optimism, np.sqrt(variances + doubt), level))
    draws = _combine(contrasts, _bootstrap(analysis, study, regimes, bootstrap, seed))
    spread = (draws - estimate) * np.sqrt(1 + doubt / np.maximum(variances, 1e-300))
    return _with_columns(
        table, from_draws(estimate - optimism, estimate - optimism + spread, level)
    )


def _variances(contrasts: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return standard_errors(contrasts @ np.nan_to_num(covariance) @ contrasts.T) ** 2


def _with_columns(table: pd.DataFrame, columns: TidyColumns) -> pd.DataFrame:
    is_value = table["followed"].notna().to_numpy()
    for limit in ("conf_low", "conf_high"):
        columns[limit] = np.clip(columns[limit], np.where(is_value, 0, -1), 1)
    columns["p_value"] = np.where(is_value, np.nan, columns["p_value"])
    return table.assign(**columns)[["regime", "estimator", *columns, "followed", "effective_n"]]


@dataclass(frozen=True)
class _Evaluator:
    """Each regime is evaluated twice: for the weighted estimators, and for the plug-in one."""

    solved: SolvedAnalysis
    named: dict[str, Any]
    study: Study
    base: Regimes

    def choosing(self, weighted: Arms, plug_in: Arms) -> Regimes:
        """The regimes, where the estimated rule gives these arms."""
        analysis, rules = self.solved.analysis, (weighted, plug_in)
        arms = [regime_arms(analysis, each, rule) for each in self.named.values() for rule in rules]
        chosen = tuple(
            np.stack([_indicators(analysis, index, codes) for codes in stage])
            for index, stage in enumerate(zip(*arms, strict=True))
        )
        return self.base._replace(chosen=pad_columns(chosen, len(self.study.counts)))

    def run(self, kernel: Any, regimes: Regimes, rows: np.ndarray | None = None) -> Any:
        study, model = self.study, self.solved.analysis.settings.model
        if rows is not None:
            study = study._replace(counts=pad_columns(1.0 * rows, len(study.counts)))
        return call(kernel, (model,), study, regimes, tuning=tuning_for(study))

    def out_of_fold(self, folds: list[Fold], full: Arms) -> tuple[np.ndarray, np.ndarray]:
        """Each fold's rule as the held-out patients alone would value it, and its instability.

        They are too few to fit the model to. But to first order, the value from everyone is the
        weighted mean of the values from them and from the rest, which gives theirs.

        Folds share the data that their rules came from, so an unstable rule adds variance. It is
        allowed for by the covariance of a fold's rule's value minus the full rule's.
        """
        values, covariances = [], []
        swap = np.kron(
            np.eye(len(self.named)), np.kron([[1, -1], [-1, 1]], np.eye(len(ESTIMATORS)))
        )
        for fold in folds:
            regimes = self.choosing(full, fold.arms)
            everyone, covariance = self.run(values_with_covariance, regimes)
            rest = self.run(regime_values, regimes, ~fold.held_out)
            values.append(len(folds) * _reported(everyone) - (len(folds) - 1) * _reported(rest))
            covariances.append(swap @ np.nan_to_num(covariance) @ swap.T)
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


def _named(regime: Any) -> dict[str, Any]:
    if isinstance(regime, Mapping):
        if not regime:
            raise InputError("regime is an empty dict. Name each regime: {'always 1': [1, 1]}.")
        return {str(name): each for name, each in regime.items()}
    return {"estimated" if regime is None else "given": regime}


def _indicators(analysis: Analysis, index: int, codes: np.ndarray) -> np.ndarray:
    options = np.arange(len(analysis.recipe.arms(index)))[:, None]
    return 1.0 * ((codes == options) & analysis.treated(index))


def _regimes(solved: SolvedAnalysis, propensity: Any, study: Study, wanted: Any) -> Regimes:
    """All but what the regimes choose."""
    analysis = solved.analysis
    stages = range(len(analysis.study.stages))
    if list(wanted) == ["plug_in"]:
        sources: Any = tuple(
            np.ones((len(analysis.recipe.arms(j)), len(analysis.weights))) for j in stages
        )
        recorded = np.zeros(len(analysis.weights))
    else:
        sources, recorded = propensities(analysis, propensity), _recorded_outcome(analysis)
    given = tuple(_indicators(analysis, j, given_arms(analysis, j)) for j in stages)
    given, sources, recorded = pad_columns((given, sources, recorded), len(study.counts))
    valuation = Valuation(tuple(map(Chance, given, sources)), recorded)
    return Regimes(valuation, (), solved.estimate.anchor.parameters)


def _recorded_outcome(analysis: Analysis) -> np.ndarray:
    """The outcome where it is to be taken as it stands; NaN where it is to be corrected."""
    settings, truth = analysis.settings, analysis.truth
    if settings.method is NAIVE:
        return analysis.readings[:, 0]
    if not np.isnan(truth).any():
        return truth
    if not settings.pairs:
        raise InputError(
            f"The {settings.method.name} method has no rates to correct the surrogate with. "
            "Use estimator='plug_in'."
        )
    # Mixing in the validated outcomes would be biased if the surrogate decided who was validated.
    return np.where(np.isnan(analysis.readings).all(axis=1), truth, np.nan)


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
    for stage in np.flatnonzero(values.least_propensity < _LEAST_PROPENSITY):
        warn(
            f"Poor overlap at stage {stage + 1}: some patient's chance of an arm is "
            f"{values.least_propensity[stage]:.2g}, so weighted estimates may be unstable."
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


def _bootstrap(
    analysis: Analysis, study: Study, regimes: Regimes, count: int, seed: int
) -> np.ndarray:
    cost = estimate_cost(len(study.counts), len(analysis.layout) * len(regimes.chosen[0]))
    task = Batch(values_each, analysis.settings.model, Resident((study, regimes)), cost)
    size = 8 * len(ESTIMATORS) * len(regimes.chosen[0]) + 64
    job = Job(
        "values", count, task, lambda items: replicate_lanes(seed, items, study.units), cost, size
    )
    (results,) = run([job], Execution(), "Bootstrap")
    nobody = np.isnan(results["reported"]).any(axis=(1, 2)) & (results["status"] == 0)
    names = pd.Series(np.where(nobody, "nobody_followed", status_names(results["status"])))
    warn_of_failures(names, "bootstrap replicates")
    return converged_values(results).reshape(count, -1)
