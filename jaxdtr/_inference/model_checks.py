"""Tests and tables that check a fit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, expit, fdtrc

from jaxdtr._columns import Table
from jaxdtr._errors import InputError, warn
from jaxdtr._fitting import Analysis, SolvedAnalysis, prepare, solve
from jaxdtr._inference.nonregular import nonregular_shares
from jaxdtr._inference.scales import apply_link, pseudo_outcome
from jaxdtr._options import whole_number
from jaxdtr._specification import NAIVE, Rates
from jaxdtr._tidy import critical_value
from jaxdtr.core._engine import RATE_NAMES


def _chi_squared(statistic: float, df: int) -> dict[str, Any]:
    return {"statistic": statistic, "df": df, "p_value": chdtrc(df, statistic)}


def _joint_wald(solved: SolvedAnalysis, positions: Any) -> dict[str, Any]:
    errors = np.sqrt(np.diagonal(solved.covariance)[positions])
    correlation = solved.covariance[np.ix_(positions, positions)] / np.outer(errors, errors)
    ratios = solved.values[positions] / errors
    count, freedom = len(positions), solved.freedom[positions].min()
    statistic = np.nan
    if (
        freedom > count - 1
        and np.isfinite(correlation).all()
        and np.linalg.matrix_rank(correlation) == count
    ):
        statistic = float(ratios @ np.linalg.solve(correlation, ratios))
    else:
        warn("A joint test is NaN: its estimates have a singular covariance, or too few clusters.")
    if np.isinf(freedom):
        return _chi_squared(statistic, count)
    left = freedom - count + 1  # Hotelling's T squared
    f = statistic * left / (freedom * count)
    return {"statistic": f, "df": count, "df_denominator": left, "p_value": fdtrc(count, left, f)}


def tailoring_tests(solved: SolvedAnalysis) -> pd.DataFrame:
    layout, rows = solved.analysis.layout, []
    for number in range(1, len(solved.analysis.recipe.stages) + 1):
        blip = layout.where(number, "blip")
        rows.append(
            {"stage": number, "hypothesis": "no treatment effect"} | _joint_wald(solved, blip)
        )
        is_main = np.array(solved.analysis.recipe.blip_terms(number - 1)) == "Intercept"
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
    if settings.is_weighted or settings.penalty:
        return pd.Series({"test": "wald"} | _joint_wald(varying, slopes))
    # The same patients at the last stage: those who lack a rate's covariate lose their outcome.
    frame, table = varying.analysis.patients.copy(), Table(varying.analysis.patients)
    is_left_out = ~varying.analysis.used & ~varying.analysis.sample.attendance[-1].is_settled
    for position in map(table.position, settings.outcomes if is_left_out.any() else ()):
        frame.isetitem(position, table.at(position).mask(is_left_out))
    constant = _with_estimated_rates(varying.analysis, frame, None)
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
    return solve(prepare(frame, replace(analysis.settings, rates=tuple(rates))))


def patient_rates(solved: SolvedAnalysis) -> pd.DataFrame:
    analysis = solved.analysis
    if not analysis.settings.pairs:
        raise InputError(f"The {analysis.settings.method.name} method has no rates.")
    rates = np.stack([solved.patient_parameters[name] for name in RATE_NAMES], axis=-1)
    names = analysis.layout.labels(analysis.layout.rates)
    return analysis.by_patient(
        pd.DataFrame(rates.reshape(len(rates), -1), columns=names), analysis.used
    )


def calibration(solved: SolvedAnalysis, groups: int) -> pd.DataFrame:
    """Each reading against its implied probability; the true outcome if the fit used no reading."""
    analysis, settings = solved.analysis, solved.analysis.settings
    whole_number("groups", groups, least=1)
    chance = apply_link(analysis, solved.patient_parameters["linear"])[:, None]
    names, observed = list(settings.surrogate), analysis.readings
    if settings.pairs:
        gamma10, gamma01 = (
            solved.patient_parameters[name].reshape(len(chance), -1) for name in RATE_NAMES
        )
        chance = np.broadcast_to(gamma10 + (1 - gamma10 - gamma01) * chance, observed.shape)
    elif settings.method is not NAIVE:
        if np.isnan(analysis.truth[analysis.used]).any():
            raise InputError(
                f"The {settings.method.name} method has no rates, so it implies no probability "
                "for the surrogate. Calibration needs rates=True, or every true outcome."
            )
        names, observed = [str(settings.outcome)], analysis.truth[:, None]
    tables = []
    for name, implied, seen in zip(names, chance.T, observed.T, strict=False):
        rows = analysis.used & ~np.isnan(seen)
        table = _grouped(implied[rows], seen[rows], solved.stage_weights[-1][rows], groups)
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
    is_probability = analysis.settings.pseudo_outcome == "probability"
    own, later = (solved.values[analysis.layout.where(j + 1)] for j in (index, index + 1))
    target = pseudo_outcome(solved, index + 1, later, is_probability)
    prediction = analysis.matrices(index).design(np) @ own
    prediction = expit(prediction) if is_probability else prediction
    columns = {"pseudo_outcome": target, "fitted": prediction, "residual": target - prediction}
    return analysis.by_patient(pd.DataFrame(columns), analysis.rows(index))


def nonregularity(solved: SolvedAnalysis) -> pd.Series:
    shares = nonregular_shares(solved.analysis, solved.values, solved.covariance)
    return pd.Series(shares, pd.RangeIndex(1, len(shares) + 1, name="stage"), name="share")
