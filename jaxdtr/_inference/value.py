"""The value of regimes, and the differences between them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxdtr._batch import Execution, Job, Resident, call, run
from jaxdtr._errors import FitError, InputError, warn
from jaxdtr._fitting import (
    Analysis,
    Batch,
    SolvedAnalysis,
    check_known_propensities,
    converged_values,
    doubt_from,
    estimate_cost,
    pad_columns,
    pad_study,
    prepare,
    replicate_lanes,
    solve,
    status_names,
    tuning_for,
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
from jaxdtr._options import listing, one_of, whole_number
from jaxdtr._recipes import contrasts_of
from jaxdtr._specification import NAIVE, by_stage
from jaxdtr._tidy import TidyColumns, standard_errors, usual_intervals, variance_ratio, wald
from jaxdtr.core import Status
from jaxdtr.core._engine import (
    ESTIMATORS,
    Choice,
    RegimeValues,
    Study,
    Valuation,
    ValueTask,
    regime_values,
    values_at,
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
    wanted = ESTIMATORS if estimator is None else [one_of("estimator", estimator, ESTIMATORS)]
    whole_number("bootstrap", bootstrap)
    named, seed = _named(regime), whole_number("seed", seed)
    solved, study = _with_everyone(solved, None if list(wanted) == ["plug_in"] else [propensity])
    analysis = solved.analysis
    whole_number("folds", folds, least=1, most=int(analysis.study.units))
    in_sample = estimated_arms(analysis, solved.values)
    entries = [entry for each in named.values() for entry in per_stage(each, len(in_sample))]
    is_learnt = any(entry is None for entry in entries)
    splits = cross_fit(solved, folds, seed) if is_learnt and folds > 1 else []
    evaluate = _Evaluator(solved, named, study, _task(solved, study, wanted))
    task = evaluate.choosing(held_out_arms(splits) if splits else in_sample, in_sample)
    values, covariance = evaluate.run(values_with_covariance, task)
    estimates = _reported(values).ravel()
    weights = np.asarray(values.weights)[::2, : len(analysis.weights)] * analysis.weights
    _check_overlap(values, dict(zip(named, weights, strict=True)), wanted)
    table, contrasts = _rows(list(named), wanted, weights)
    centres, doubt = estimates, evaluate.doubt_of_rates(task, estimates)
    if splits:
        honest, instability = evaluate.out_of_fold(splits, in_sample)
        is_plug_in = np.resize([name == "plug_in" for name in ESTIMATORS], len(estimates))
        centres, doubt = np.where(is_plug_in, honest, estimates), doubt + instability
    estimate = _combine(contrasts, _within_range(centres, contrasts))
    blips = analysis.layout.where(component="blip")
    inflation, freedom = (
        np.max(analysis.cluster_correction.inflation[blips]),
        solved.freedom[blips].min(),
    )
    plain = _variances(contrasts, covariance)
    variances = inflation * plain + _variances(contrasts, doubt)
    if not bootstrap:
        return _with_columns(table, wald(estimate, np.sqrt(variances), level, freedom))
    draws = _combine(contrasts, _bootstrap(analysis, study, task, bootstrap, seed) - estimates)
    spread = variance_ratio(variances, plain)
    return _with_columns(
        table, usual_intervals(estimate, estimate + draws, level, np.array(False), spread, freedom)
    )


def _with_everyone(
    solved: SolvedAnalysis, propensity: list[Any] | None
) -> tuple[SolvedAnalysis, Study]:
    """The same fit with all who entered the study, and that study with the chances it needs."""
    before, settings = solved.analysis, solved.analysis.settings
    entries = by_stage("propensity", propensity[0], len(settings.stages)) if propensity else ()
    analysis = prepare(before.frame, replace(settings, propensity=entries, is_for_value=True))
    for index in range(len(settings.stages)):
        if lost := before.rows(index).sum() - analysis.rows(index).sum():
            lacking = listing(analysis.intake.missing.keys() - before.intake.missing.keys())
            raise InputError(
                f"The propensity needs {lacking or 'columns'}, which {lost:,} fitted row(s) lack."
            )
    for caution in check_known_propensities(analysis.recipe, analysis.study):
        warn(caution)
    # Without dropout=, a chance of staying is fitted only for the value, and only where some left.
    chances = {
        name: parts
        for name, parts in analysis.study.chances.items()
        if not name.startswith("staying")
        or settings.dropout
        or (propensity and any(part.observed[0].any() for part in parts))
    }
    own = {name: chances[name] for name in before.study.chances}
    bare = replace(analysis, study=analysis.study._replace(chances=own))
    is_same = np.array_equal(analysis.intake.kept, before.intake.kept)
    solved = replace(solved, analysis=bare) if is_same else solve(bare)
    return solved, pad_study(analysis.study._replace(chances=chances))


def _within_range(values: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
    """The corrected outcome is not bounded, so its mean can leave the range of a probability."""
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
    columns["conf_low"] = np.clip(
        columns["conf_low"], np.where(is_value, 0, -1), columns["estimate"]
    )
    columns["conf_high"] = np.clip(columns["conf_high"], columns["estimate"], 1)
    columns["p_value"] = np.where(is_value, np.nan, columns["p_value"])
    return table.assign(**columns)[["regime", "estimator", *columns, "followed", "effective_n"]]


@dataclass(frozen=True)
class _Evaluator:
    """Each regime is evaluated twice: for the weighted estimators, and for the plug-in one."""

    solved: SolvedAnalysis
    named: dict[str, Any]
    study: Study
    base: ValueTask

    def choosing(self, weighted: Arms, plug_in: Arms) -> ValueTask:
        """The regimes, where the estimated rule gives these arms."""
        analysis, rules = self.solved.analysis, (weighted, plug_in)
        arms = [regime_arms(analysis, each, rule) for each in self.named.values() for rule in rules]
        each = [tuple(_choice(analysis, *pair) for pair in enumerate(codes)) for codes in arms]
        chosen = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
        return self.base._replace(chosen=pad_columns(chosen, len(self.study.counts)))

    def run(self, kernel: Any, regimes: ValueTask, rows: np.ndarray | None = None) -> Any:
        study, model = self.study, self.solved.analysis.settings.model
        if rows is not None:
            study = study._replace(counts=pad_columns(1.0 * rows, len(study.counts)))
        return call(kernel, (model,), study, regimes, tuning=tuning_for(study))

    def doubt_of_rates(self, task: ValueTask, estimates: np.ndarray) -> np.ndarray:
        """The covariance that comes of a rate that only seems to be 0."""
        points = () if self.solved.upper_limits is None else self.solved.upper_limits.parameters
        moved = [_reported(self.run(values_at, task._replace(start=at))).ravel() for at in points]
        return doubt_from(np.reshape(moved, (-1, len(estimates))) - estimates)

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


def _choice(analysis: Analysis, index: int, arms: np.ndarray) -> Choice:
    stage, treated = analysis.recipe.stages[index], analysis.treated(index)
    members = analysis.sample.attendance[index].standing.groups
    contrasts = [
        contrasts_of(group, arms, treated & members[k], np).T for k, group in stage.choices
    ]
    agrees: Any = 1.0 * (~treated | (arms == given_arms(analysis, index)))
    return Choice(tuple(contrasts), agrees)  # type: ignore[arg-type]


def _task(solved: SolvedAnalysis, study: Study, wanted: Any) -> ValueTask:
    """All but what the regimes choose."""
    analysis, stages = solved.analysis, solved.analysis.sample.attendance
    is_plug_in = list(wanted) == ["plug_in"]
    recorded = np.zeros(len(analysis.weights)) if is_plug_in else _recorded_outcome(analysis)
    followed = tuple(1.0 * present.followed for present in stages)
    arrays = pad_columns(
        (followed[0] + stages[0].is_settled, followed, recorded), len(study.counts)
    )
    return ValueTask(Valuation(*arrays), (), solved.estimate.anchor.parameters)


def _recorded_outcome(analysis: Analysis) -> np.ndarray:
    """The outcome where it is to be taken as it stands; NaN where it is to be corrected."""
    settings, truth = analysis.settings, analysis.truth
    if settings.method is NAIVE:
        return analysis.readings[:, 0]
    if not np.isnan(truth[analysis.used]).any():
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
    for name, least in values.least_chance.items():
        kind, stage = re.split(r"(?=\d)", name, maxsplit=1)
        if least < _LEAST_PROPENSITY:
            what = "an arm" if kind == "propensity" else "staying"
            warn(
                f"Poor overlap at stage {stage}: some patient's chance of {what} is {least:.2g}, "
                "so weighted estimates may be unstable."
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
    analysis: Analysis, study: Study, regimes: ValueTask, count: int, seed: int
) -> np.ndarray:
    cost = estimate_cost(len(study.counts), len(analysis.layout) * len(regimes.chosen[0].agrees))
    task = Batch(values_each, analysis.settings.model, Resident((study, regimes)), cost)
    size = 8 * len(ESTIMATORS) * len(regimes.chosen[0].agrees) + 64
    job = Job(
        "values", count, task, lambda items: replicate_lanes(seed, items, study.units), cost, size
    )
    (results,) = run([job], Execution(), "Bootstrap")
    nobody = np.isnan(results["reported"]).any(axis=(1, 2)) & (results["status"] == 0)
    names = pd.Series(np.where(nobody, "nobody_followed", status_names(results["status"])))
    warn_of_failures(names, "bootstrap replicates")
    return converged_values(results).reshape(count, -1)
