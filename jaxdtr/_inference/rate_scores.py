"""A score test of constant rates, which needs no second fit and holds at a rate of 0.

Each rate's errors, less those expected, are summed against the terms. An unverified outcome is
filled in as the design-based method fills it, so the outcome model need not be right. Where some
had no chance of validation it is filled in by the likelihood. Whatever was estimated is projected
out, as in Neyman's C(alpha) test, so weights and a penalty do no harm.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import fdtrc

from jaxdtr._common.regression import least_squares
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._inference.model_checks import chi_squared
from jaxdtr._inference.scales import apply_link
from jaxdtr.core._likelihood import chance_given_readings
from jaxdtr.core._rates import RATE_NAMES

_ROUNDING = 1e-10


class ScoreTest(NamedTuple):
    """`strongest` is the position of the term that alone gives the most evidence."""

    result: dict[str, Any]
    strongest: int


class _Errors(NamedTuple):
    """One rate's errors less those expected, and the readings that could have made them."""

    residuals: np.ndarray
    exposure: np.ndarray


def score_test(solved: SolvedAnalysis, terms: Mapping[str, np.ndarray]) -> ScoreTest:
    """`terms` has (terms, patients used) for each constant rate that is to be tested."""
    analysis = solved.analysis
    weights = np.asarray(analysis.study.weights)[analysis.used]
    errors, estimated = _errors_and_nuisance(solved, weights)
    tested = {name: errors[name] for name in terms if name in errors}
    if not tested:
        return ScoreTest(chi_squared(0.0, 0), 0)
    centred = [_centred(terms[name], weights * own.exposure) for name, own in tested.items()]
    pairs = list(zip(centred, tested.values(), strict=True))
    scores = np.vstack([columns * own.residuals for columns, own in pairs])
    scores = weights * (scores - least_squares(estimated, scores, weights).T @ estimated)
    # With few errors the scores' own spread is far too small in a group that has none, and the
    # expected spread is too small in one that has two. Their mean holds the test's size.
    variance = (scores @ scores.T + _expected_variance(pairs, weights)) / 2
    statistic, df = _quadratic(scores.sum(axis=1), variance)
    result = chi_squared(statistic, df)
    if analysis.sample.clusters is not None and df:
        clusters = np.unique(analysis.sample.clusters[analysis.used], return_inverse=True)[1]
        result = _by_cluster(scores, clusters, statistic, df)
    alone = scores.sum(axis=1) ** 2 / np.maximum(np.diagonal(variance), _ROUNDING)
    positions = np.concatenate([np.arange(len(columns)) for columns in centred])
    return ScoreTest(result, int(positions[np.argmax(alone)]))


def _errors_and_nuisance(
    solved: SolvedAnalysis, weights: np.ndarray
) -> tuple[dict[str, _Errors], np.ndarray]:
    """The errors of each estimated rate that has any, and the scores of all that was estimated."""
    analysis, rows = solved.analysis, solved.analysis.used
    model, validation, truth = analysis.settings.model, analysis.validation, analysis.truth[rows]
    design, rates = analysis.study.outcome_design, _rates_by_patient(solved)
    columns, readings = np.asarray(design.columns)[:, rows], analysis.readings[rows]
    coefficients = np.asarray(solved.estimate.outcome_fit.parameters)[: design.width]
    before = apply_link(analysis, coefficients @ columns)
    after = chance_given_readings(before, rates[0].T, rates[1].T, readings.T, np)
    is_by_design = analysis.settings.outcome is not None and not validation.obstacle
    if is_by_design:
        terms, chance = validation.generous_model
        filled = after + np.nan_to_num(truth - after) / np.maximum(chance[rows], _ROUNDING)
        nuisance = [(terms * validation.rows * (validation.is_validated - chance))[:, rows]]
    else:
        filled = after + np.nan_to_num(truth - after)
        nuisance = [columns * (filled - before)]
    designs, errors = dict(zip(model.names, analysis.study.designs, strict=True)), {}
    for name, y, own in _estimated_rates(solved):
        share, wrong = filled if y else 1 - filled, readings[:, own] == 1 - y
        is_read = ~np.isnan(readings[:, own])
        exposure, rate = share * is_read.sum(axis=1), rates[y][:, own]
        if is_by_design:
            if not (wrong.any(axis=1) & (truth == y)).any():
                continue
            rate = (weights * share) @ wrong.sum(axis=1) / (weights @ exposure)
        errors[name] = _Errors(share * (is_read * (wrong - rate)).sum(axis=1), exposure)
        if not is_by_design:
            basis = np.ones((1, 1)) if (d := designs[name]) is None else d.columns[:, rows]
            nuisance.append(basis * errors[name].residuals)
    return errors, np.vstack([np.zeros(len(weights)), *nuisance])


def _estimated_rates(solved: SolvedAnalysis) -> Iterator[tuple[str, int, slice]]:
    """Those that are not 0, each with the truth that it is about and its readings."""
    pairs, values = solved.analysis.settings.pairs, solved.values[solved.analysis.layout.rates]
    for k, pair in enumerate(pairs):
        for y, name in enumerate(pair.names):
            if name in pair.named("constant", "regression") and values[2 * k + y] > 0:
                yield name, y, slice(None) if len(pairs) == 1 else slice(k, k + 1)


def _rates_by_patient(solved: SolvedAnalysis) -> np.ndarray:
    """(2, patients used, readings). Nothing is compiled unless some rate varies."""
    analysis, shape = solved.analysis, solved.analysis.readings.shape
    rates = solved.values[analysis.layout.rates].reshape(-1, 1, 2).T
    if analysis.settings.model.rates_named("regression", "per_patient"):
        rates = np.array([solved.patient_parameters[k].reshape(shape[0], -1) for k in RATE_NAMES])
    return np.broadcast_to(rates, (2, *shape))[:, analysis.used]


def _centred(terms: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """With a spread of 1, or 0 for a constant."""
    centred = terms - (terms @ weights / weights.sum())[:, None]
    spread, size = (np.sqrt(np.mean(each**2, axis=1, keepdims=True)) for each in (centred, terms))
    return centred / np.where(spread > _ROUNDING * size, spread, np.inf)


def _expected_variance(pairs: list[tuple[np.ndarray, _Errors]], weights: np.ndarray) -> np.ndarray:
    """Were each rate's squared residuals spread evenly over the readings that could err."""
    rows = []
    for columns, own in pairs:
        exposure = weights**2 * own.exposure.clip(0)
        square = (columns * exposure) @ columns.T * (weights**2 @ own.residuals**2) / exposure.sum()
        rows.append([square if o is own else np.zeros((len(columns), len(c))) for c, o in pairs])
    return np.block(rows)


def _quadratic(total: np.ndarray, variance: np.ndarray) -> tuple[float, int]:
    solution, _, rank, _ = np.linalg.lstsq(variance, total, rcond=_ROUNDING)
    return float(total @ solution), int(rank)


def _by_cluster(scores: np.ndarray, clusters: np.ndarray, plain: float, df: int) -> dict[str, Any]:
    """Hotelling's F from the clusters' sums, claiming no more than independent patients would."""
    sums, left = np.array([np.bincount(clusters, row) for row in scores]), clusters.max() + 1 - df
    if left < 1:
        return {"statistic": np.nan, "df": df, "p_value": np.nan}
    statistic = min(plain, _quadratic(sums.sum(axis=1), sums @ sums.T)[0])
    f = left / df * statistic / max(left + df - statistic, _ROUNDING)
    return {"statistic": f, "df": df, "df_denominator": left, "p_value": fdtrc(df, left, f)}
