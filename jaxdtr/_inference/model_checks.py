"""Tests and tables that check a fit."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxdtr._common.checks import whole_number
from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import warn
from jaxdtr._fit.intervals import critical_value, wald
from jaxdtr._fit.pooling import wald_test
from jaxdtr._fit.solving import PooledAnalysis, SolvedAnalysis
from jaxdtr._inference.nonregular import nonregular_shares
from jaxdtr._inference.scales import apply_link, pseudo_outcome
from jaxdtr._model.matrices.layout import Layout
from jaxdtr._model.matrices.spec import ModelSpec
from jaxdtr._model.options.settings import Settings
from jaxdtr.core._rates import RATE_NAMES


def joint_wald(solved: SolvedAnalysis, positions: Any) -> dict[str, Any]:
    errors = np.sqrt(np.diagonal(solved.covariance)[positions])
    correlation = solved.covariance[np.ix_(positions, positions)] / np.outer(errors, errors)
    ratios = solved.values[positions] / errors
    count, df = len(positions), solved.joint_df(positions)
    statistic, is_finite = np.nan, np.isfinite(correlation).all()
    if df > count - 1 and is_finite and np.linalg.matrix_rank(correlation) == count:
        if isinstance(solved, PooledAnalysis) and solved.parts[1:]:
            return solved.pooled.take(positions)._replace(df=df).test()
        statistic = float(ratios @ np.linalg.solve(correlation, ratios))
    else:
        warn("A joint test is NaN: its estimates have a singular covariance, or too few clusters.")
    return wald_test(statistic, count, df)


def _require_errors(solved: SolvedAnalysis, question: str) -> None:
    if not solved.has_errors:
        name = solved.analysis.settings.method.name
        raise InputError(f"{question} needs a covariance, which the method {name!r} does not give.")


def tailoring_tests(solved: SolvedAnalysis) -> pd.DataFrame:
    _require_errors(solved, "A test of tailoring")
    solved = solved.unshrunk or solved
    tested = hypotheses(solved.analysis.spec, solved.analysis.layout)
    return pd.DataFrame(
        {"stage": number, "hypothesis": hypothesis} | joint_wald(solved, positions)
        for number, hypothesis, positions in tested
    )


def hypotheses(spec: ModelSpec, layout: Layout) -> Iterator[tuple[int, str, np.ndarray]]:
    """Each test of tailoring: its stage, its name, and the estimates that it takes to be 0."""
    for number in range(1, len(spec.stages) + 1):
        yield number, "no treatment effect", (blip := layout.where(number, "blip"))
        is_main = np.array(spec.blip_terms(number - 1)) == "Intercept"
        if is_main.any() and not is_main.all():
            yield number, "no tailoring", blip[~is_main]


def patient_rates(solved: SolvedAnalysis) -> pd.DataFrame:
    analysis = solved.analysis
    if not solved.has_rates:
        raise InputError(f"The {analysis.settings.method.name} method has no rates.")
    rates = np.stack([solved.patient_parameters[name] for name in RATE_NAMES], axis=-1)
    names = analysis.layout.labels(analysis.layout.rates)
    table = pd.DataFrame(rates.reshape(len(rates), -1), columns=names)
    return analysis.by_patient(table, analysis.used)


def _require_outcome_model(settings: Settings) -> None:
    if not settings.model.learning.models_outcome:
        raise InputError(
            f"{settings.learning.title} models only the blips. Its treatment-free part need not be "
            "right, so it has no calibration or residuals to check."
        )


def calibration(solved: SolvedAnalysis, groups: int) -> pd.DataFrame:
    """Each reading against its implied probability, or the true outcome if no reading is used."""
    analysis, settings = solved.analysis, solved.analysis.settings
    groups = whole_number("groups", groups, least=1)
    _require_outcome_model(settings)
    if settings.model.last_stage or (settings.gaps and solved.is_maximum):
        return _calibration_by_corrected_outcome(solved, groups)
    if settings.gaps or (settings.pairs and not solved.has_rates):
        raise InputError(f"The method {settings.method.name!r} gives no rates to calibrate by.")
    chance = apply_link(analysis, _last_linear(solved))[:, None]
    names, observed = list(settings.surrogate), analysis.readings
    if settings.pairs:
        by_patient = solved.patient_parameters
        gamma10, gamma01 = (by_patient[name].reshape(len(chance), -1) for name in RATE_NAMES)
        chance = np.broadcast_to(gamma10 + (1 - gamma10 - gamma01) * chance, observed.shape)
    elif not settings.method.ignores_errors:
        if np.isnan(analysis.truth[analysis.used]).any():
            raise InputError(
                f"The {settings.method.name} method has no rates, so it implies no probability "
                "for the surrogate. Calibration needs rates=True, or every true outcome."
            )
        names, observed = [str(settings.outcome)], analysis.truth[:, None]
    tables = []
    for name, implied, seen in zip(names, chance.T, observed.T, strict=False):
        rows = analysis.used & ~np.isnan(seen)
        columns = implied[rows], seen[rows], solved.stage_weights[-1][rows]
        tables.append(_grouped(name, *columns, groups, _wilson))
    return pd.concat(tables, ignore_index=True)


def _calibration_by_corrected_outcome(solved: SolvedAnalysis, groups: int) -> pd.DataFrame:
    """The corrected outcome's mean in each group. It can leave the range 0 to 1."""
    analysis, linear = solved.analysis, _last_linear(solved)
    columns = expit(linear), solved.contributions.corrected_outcome, solved.stage_weights[-1]
    implied, seen, weights = (each[analysis.used] for each in columns)
    return _grouped(analysis.settings.outcomes[-1], implied, seen, weights, groups, _by_spread)


def _last_linear(solved: SolvedAnalysis) -> np.ndarray:
    last = len(solved.analysis.spec.stages) - 1
    return solved.analysis.matrices(last).design(np) @ solved.coefficients(last)


def _quantile_groups(values: np.ndarray, groups: int) -> np.ndarray:
    rounded = values.round(12)
    edges = np.quantile(rounded, np.linspace(0, 1, groups + 1)[1:-1]) if len(values) else []
    return np.unique(np.searchsorted(edges, rounded), return_inverse=True)[1]


def _grouped(
    name: str,
    implied: np.ndarray,
    seen: np.ndarray,
    weights: np.ndarray,
    groups: int,
    limits: Callable[..., tuple[np.ndarray, np.ndarray]],
) -> pd.DataFrame:
    """The implied and observed means in quantile groups of `implied`, with 95% limits."""
    group = _quantile_groups(implied, groups)
    shares = weights / np.bincount(group, weights)[group]
    mean = np.bincount(group, shares * seen)
    low, high = limits(mean, group, shares, seen)
    fitted = np.bincount(group, shares * implied)
    table = pd.DataFrame({"column": name, "patients": np.bincount(group), "implied": fitted})
    return table.assign(observed=mean, conf_low=low, conf_high=high)


def _wilson(
    mean: np.ndarray, group: np.ndarray, shares: np.ndarray, _: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    size, z = 1 / np.bincount(group, shares**2), critical_value(0.95)
    centre = (mean * size + z**2 / 2) / (size + z**2)
    margin = z * np.sqrt(size * mean * (1 - mean) + z**2 / 4) / (size + z**2)
    return centre - margin, centre + margin


def _by_spread(
    mean: np.ndarray, group: np.ndarray, shares: np.ndarray, seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    limits = wald(mean, np.sqrt(np.bincount(group, (shares * (seen - mean[group])) ** 2)), 0.95)
    return limits["conf_low"], limits["conf_high"]


def residuals(solved: SolvedAnalysis, index: int) -> pd.DataFrame:
    analysis, last = solved.analysis, len(solved.analysis.study.stages) - 1
    _require_outcome_model(analysis.settings)
    analysis.settings.method.require_equations("A residual")
    if index == last:
        raise InputError("The last stage has no pseudo-outcome. Check it with calibration().")
    is_probability = analysis.settings.pseudo_outcome == "probability"
    target = pseudo_outcome(solved, index + 1, solved.coefficients(index + 1), is_probability)
    prediction = analysis.matrices(index).design(np) @ solved.coefficients(index)
    prediction = expit(prediction) if is_probability else prediction
    columns = {"pseudo_outcome": target, "fitted": prediction, "residual": target - prediction}
    return analysis.by_patient(pd.DataFrame(columns), analysis.rows(index))


def nonregularity(solved: SolvedAnalysis) -> pd.Series:
    _require_errors(solved, "The share of blips near 0")
    shares = nonregular_shares(solved.analysis, solved.values, solved.covariance)
    return pd.Series(shares, pd.RangeIndex(1, len(shares) + 1, name="stage"), name="share")
