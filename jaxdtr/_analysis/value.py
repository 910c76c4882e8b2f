"""The value of regimes, and the differences between them."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._analysis.diagnosis import status_names, warn_of_failures
from jaxdtr._analysis.fitted import Fitted, tuning_for
from jaxdtr._analysis.intervals import from_draws, standard_errors, wald
from jaxdtr._analysis.padding import pad_columns, pad_study
from jaxdtr._analysis.problem import Problem
from jaxdtr._analysis.propensity import propensities
from jaxdtr._analysis.regimes import (
    Arms,
    cross_fitted_arms,
    estimated_arms,
    given_arms,
    per_stage,
    regime_arms,
)
from jaxdtr._analysis.tasks import Batch, converged_values, estimate_cost, replicate_lanes
from jaxdtr._batch.kernel import Resident, call
from jaxdtr._batch.runner import Execution, Job, run
from jaxdtr._errors import FitError, InputError, warn
from jaxdtr._options import one_of, whole_number
from jaxdtr.core import Status
from jaxdtr.core._model import Study
from jaxdtr.core._value import ESTIMATORS, Regimes, Values, values_each, values_with_covariance

_LEAST_PROPENSITY = 0.01
_LEAST_EFFECTIVE_SIZE = 30


def value_table(
    fitted: Fitted,
    regime: Any,
    estimator: str | None,
    propensity: Any,
    folds: int,
    bootstrap: int,
    seed: int,
    level: float,
) -> pd.DataFrame:
    problem = fitted.problem
    wanted = ESTIMATORS if estimator is None else [one_of("estimator", estimator, ESTIMATORS)]
    whole_number("folds", folds, least=1, most=int(problem.study.units))
    whole_number("bootstrap", bootstrap)
    named = _named(regime)
    in_sample = estimated_arms(problem, fitted.values)
    entries = [entry for each in named.values() for entry in per_stage(each, len(in_sample))]
    held_out = in_sample
    if any(entry is None for entry in entries):
        held_out = cross_fitted_arms(fitted, folds, whole_number("seed", seed))
    # The plug-in estimator reads the fitted model, so it is given that model's own rule.
    arms = [
        regime_arms(problem, each, rule)
        for each in named.values()
        for rule in (held_out, in_sample)
    ]
    study = pad_study(problem.study)
    regimes = _regimes(fitted, arms, propensity, len(study.counts), wanted)
    model = problem.settings.model
    values, covariance = call(
        values_with_covariance, (model,), study, regimes, tuning=tuning_for(study)
    )
    weights = values.weights[::2, : len(problem.weights)] * problem.weights
    _check(values, dict(zip(named, weights, strict=True)), wanted)
    table, contrasts = _rows(list(named), wanted, weights)
    estimate = _combine(contrasts, values.reported.ravel())
    if bootstrap:
        draws = _bootstrap(problem, study, regimes, bootstrap, seed)
        columns = from_draws(estimate, _combine(contrasts, draws), level)
    else:
        columns = wald(
            estimate, standard_errors(contrasts @ np.nan_to_num(covariance) @ contrasts.T), level
        )
    is_value = table["followed"].notna().to_numpy()
    for limit in ("conf_low", "conf_high"):
        columns[limit] = np.clip(columns[limit], np.where(is_value, 0, -1), 1)
    columns["p_value"] = np.where(is_value, np.nan, columns["p_value"])
    return table.assign(**columns)[["regime", "estimator", *columns, "followed", "effective_n"]]


def _combine(contrasts: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Apply the contrasts without letting a NaN in an unused value spread."""
    return np.where(contrasts != 0, contrasts * values[..., None, :], 0).sum(axis=-1)


def _named(regime: Any) -> dict[str, Any]:
    if isinstance(regime, Mapping):
        if not regime:
            raise InputError("regime is an empty dict. Name each regime: {'always 1': [1, 1]}.")
        return {str(name): each for name, each in regime.items()}
    return {"estimated" if regime is None else "given": regime}


def _regimes(fitted: Fitted, arms: list[Arms], propensity: Any, size: int, wanted: Any) -> Regimes:
    problem = fitted.problem

    def indicators(index: int, codes: np.ndarray) -> np.ndarray:
        options = np.arange(len(problem.sample.plan.arms(index)))[:, None]
        return 1.0 * ((codes == options) & problem.treated(index))

    stages = range(len(problem.study.stages))
    if list(wanted) == ["plug_in"]:
        sources: Any = tuple(np.ones(len(problem.weights)) for _ in stages)
        recorded = np.zeros(len(problem.weights))
    else:
        sources, recorded = propensities(problem, propensity), _recorded_outcome(problem)
    given = tuple(indicators(j, given_arms(problem, j)) for j in stages)
    chosen = tuple(np.stack([indicators(j, each[j]) for each in arms]) for j in stages)
    return Regimes(*pad_columns((given, chosen, sources, recorded), size), fitted.anchor.parameters)  # type: ignore[call-arg]


def _recorded_outcome(problem: Problem) -> np.ndarray:
    """The outcome where it is to be taken as it stands; NaN where it is to be corrected."""
    settings, truth = problem.settings, problem.truth
    if "surrogate" in settings.method.requires and not settings.pairs:
        return problem.readings[:, 0]
    if not np.isnan(truth).any():
        return truth
    if not settings.pairs:
        raise InputError(
            f"The {settings.method.name} method has no rates to correct the surrogate with. "
            "Use estimator='plug_in'."
        )
    # Mixing in the validated outcomes would be biased if the surrogate decided who was validated.
    return np.where(np.isnan(problem.readings).all(axis=1), truth, np.nan)


def _effective_size(weights: np.ndarray) -> float:
    return weights.sum() ** 2 / (weights @ weights) if weights.any() else 0.0


def _check(values: Values, weights: dict[str, np.ndarray], wanted: Any) -> None:
    if values.status != Status.CONVERGED:
        raise FitError(
            "A model behind the value could not be fitted. Usually some patients could get only "
            "one arm (no overlap): give known propensities or a simpler propensity formula.",
            str(status_names(np.asarray(values.status))),
        )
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
    problem: Problem, study: Study, regimes: Regimes, count: int, seed: int
) -> np.ndarray:
    cost = estimate_cost(len(study.counts), len(problem.layout) * len(regimes.chosen[0]))
    task = Batch(values_each, problem.settings.model, Resident((study, regimes)), cost)
    size = 8 * len(ESTIMATORS) * len(regimes.chosen[0]) + 64
    job = Job(
        "values", count, task, lambda items: replicate_lanes(seed, items, study.units), cost, size
    )
    (results,) = run([job], Execution(), "Bootstrap")
    nobody = np.isnan(results["reported"]).any(axis=(1, 2)) & (results["status"] == 0)
    names = pd.Series(np.where(nobody, "nobody_followed", status_names(results["status"])))
    warn_of_failures(names, "bootstrap replicates")
    return converged_values(results).reshape(count, -1)
