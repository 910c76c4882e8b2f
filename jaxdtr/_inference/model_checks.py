"""Tests and tables that check a fit."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, expit

from jaxdtr._batch import float64
from jaxdtr._errors import InputError, warn
from jaxdtr._fitting import Analysis, SolvedAnalysis, critical_value, prepare, solve
from jaxdtr._inference.nonregular import nonregular_shares
from jaxdtr._options import whole_number
from jaxdtr._regime import arm_effects
from jaxdtr._specification import NAIVE, Rates
from jaxdtr.core._engine import RATE_NAMES


def _chi_squared(statistic: float, df: int) -> dict[str, Any]:
    return {"statistic": statistic, "df": df, "p_value": chdtrc(df, statistic)}


def _joint_wald(solved: SolvedAnalysis, positions: Any) -> dict[str, Any]:
    errors = np.sqrt(np.diagonal(solved.covariance)[positions])
    correlation = solved.covariance[np.ix_(positions, positions)] / np.outer(errors, errors)
    ratios = solved.values[positions] / errors
    if not np.isfinite(correlation).all() or np.linalg.matrix_rank(correlation) < len(ratios):
        warn("A joint test is NaN, as its estimates have a singular covariance.")
        return _chi_squared(np.nan, len(positions))
    return _chi_squared(float(ratios @ np.linalg.solve(correlation, ratios)), len(positions))


def tailoring_tests(solved: SolvedAnalysis) -> pd.DataFrame:
    layout, rows = solved.analysis.layout, []
    for number, stage in enumerate(solved.analysis.recipe.stages, 1):
        blip = layout.where(number, "blip")
        rows.append(
            {"stage": number, "hypothesis": "no treatment effect"} | _joint_wald(solved, blip)
        )
        is_main = np.resize([name == "Intercept" for name in stage.blip.names], len(blip))
        if is_main.any() and not is_main.all():
            rows.append(
                {"stage": number, "hypothesis": "no tailoring"}
                | _joint_wald(solved, blip[~is_main])
            )
    return pd.DataFrame(rows)


def constant_rates_test(solved: SolvedAnalysis, formula: str | None) -> pd.Series:
    settings = solved.analysis.settings
    varying = solved
    if formula is not None:
        varying = _with_estimated_rates(solved.analysis, solved.analysis.frame, formula)
        for message in set(varying.analysis.intake.cautions) - set(solved.analysis.intake.cautions):
            warn(message)
    names, layout = (
        varying.analysis.settings.model.rates_named("regression"),
        varying.analysis.layout,
    )
    if not names:
        raise InputError(
            "Say what the estimated rates might depend on, as in test_constant_rates('age + a1'), "
            "or fit with Rates(gamma10='...') first."
        )
    slopes = [k for name in names for k in layout.where(0, name) if layout[k].term != "Intercept"]
    if any(layout[layout.where(0, name)[0]].term != "Intercept" for name in names):
        raise InputError("To test constant rates, each rate's formula needs its intercept.")
    if settings.weights or settings.cluster or settings.penalty:
        return pd.Series({"test": "wald"} | _joint_wald(varying, slopes))
    constant = _with_estimated_rates(varying.analysis, varying.analysis.patients, None)
    statistic = max(0.0, 2 * (varying.log_likelihood - constant.log_likelihood))
    return pd.Series({"test": "likelihood_ratio"} | _chi_squared(statistic, len(slopes)))


def _with_estimated_rates(
    analysis: Analysis, frame: pd.DataFrame, formula: str | None
) -> SolvedAnalysis:
    def changed(rates: Rates) -> Rates:
        given = [getattr(rates, name) for name in RATE_NAMES]
        new = [formula if isinstance(rate, str | None) else rate for rate in given]
        return Rates(*new, external=rates.external, from_surrogate=rates.from_surrogate)

    rates = [changed(each) for each in analysis.settings.rates]
    if not rates:
        raise InputError(f"The {analysis.settings.method.name} method has no rates to test.")
    return solve(prepare(frame, analysis.settings.changed(rates=rates if rates[1:] else rates[0])))


def apply_link(analysis: Analysis, linear: np.ndarray) -> np.ndarray:
    with float64():
        return np.asarray(analysis.settings.method.probability(linear))  # type: ignore[arg-type]


def patient_rates(solved: SolvedAnalysis) -> pd.DataFrame:
    analysis = solved.analysis
    if not analysis.settings.pairs:
        raise InputError(f"The {analysis.settings.method.name} method has no rates.")
    rates = np.stack([solved.by_patient[name] for name in RATE_NAMES], axis=-1)
    names = analysis.layout.labels(analysis.layout.rates)
    return pd.DataFrame(rates.reshape(len(rates), -1), analysis.index, names)[analysis.used]


def calibration(solved: SolvedAnalysis, groups: int) -> pd.DataFrame:
    """Each reading against its implied probability; the true outcome if the fit used no reading."""
    analysis, settings = solved.analysis, solved.analysis.settings
    whole_number("groups", groups, least=1)
    chance = apply_link(analysis, solved.by_patient["linear"])[:, None]
    names, observed = list(settings.surrogate), analysis.readings
    if settings.pairs:
        gamma10, gamma01 = (solved.by_patient[name].reshape(len(chance), -1) for name in RATE_NAMES)
        chance = np.broadcast_to(gamma10 + (1 - gamma10 - gamma01) * chance, observed.shape)
    elif settings.method is not NAIVE:
        if np.isnan(analysis.truth).any():
            raise InputError(
                f"The {settings.method.name} method has no rates, so it implies no probability "
                "for the surrogate. Calibration needs rates=True, or every true outcome."
            )
        names, observed = [str(settings.outcome)], analysis.truth[:, None]
    tables = []
    for name, implied, seen in zip(names, chance.T, observed.T, strict=False):
        rows = analysis.used & ~np.isnan(seen)
        table = _grouped(implied[rows], seen[rows], analysis.weights[rows], groups)
        tables.append(table.assign(column=name)[["column", *table.columns]])
    return pd.concat(tables, ignore_index=True)


def _grouped(
    implied: np.ndarray, seen: np.ndarray, weights: np.ndarray, groups: int
) -> pd.DataFrame:
    edges = np.quantile(implied.round(12), np.linspace(0, 1, groups + 1)[1:-1]) if len(seen) else []
    group = np.unique(np.searchsorted(edges, implied.round(12)), return_inverse=True)[1]
    total = np.bincount(group, weights)
    share, size = (
        np.bincount(group, weights * seen) / total,
        total**2 / np.bincount(group, weights**2),
    )
    z = critical_value(0.95)  # Wilson's interval
    centre = (share * size + z**2 / 2) / (size + z**2)
    margin = z * np.sqrt(size * share * (1 - share) + z**2 / 4) / (size + z**2)
    return pd.DataFrame(
        {
            "patients": np.bincount(group),
            "implied": np.bincount(group, weights * implied) / total,
            "observed": share,
            "conf_low": centre - margin,
            "conf_high": centre + margin,
        }
    )


def residuals(solved: SolvedAnalysis, index: int) -> pd.DataFrame:
    analysis, last = solved.analysis, len(solved.analysis.study.stages) - 1
    if index == last:
        raise InputError("The last stage has no pseudo-outcome. Check it with calibration().")
    sample, layout, sign = analysis.sample, analysis.layout, analysis.settings.direction
    here, later = (
        analysis.recipe.matrices(j, sample.columns, analysis.used, np) for j in (index, index + 1)
    )
    effects = arm_effects(later.tailoring, solved.values[layout.where(index + 2, "blip")])
    free = later.treatment_free @ solved.values[layout.where(index + 2, "treatment_free")]
    target = free + sign * (sign * effects).max(axis=1)
    prediction = here.design(np) @ solved.values[layout.where(index + 1)]
    if analysis.settings.pseudo_outcome == "probability":
        target = apply_link(analysis, target) if index + 1 == last else expit(target)
        prediction = expit(prediction)
    columns = {"pseudo_outcome": target, "fitted": prediction, "residual": target - prediction}
    return pd.DataFrame(columns, analysis.index)[analysis.used]


def nonregularity(solved: SolvedAnalysis) -> pd.Series:
    shares = nonregular_shares(solved.analysis, solved.values, solved.covariance)
    return pd.Series(shares, pd.RangeIndex(1, len(shares) + 1, name="stage"), name="share")
