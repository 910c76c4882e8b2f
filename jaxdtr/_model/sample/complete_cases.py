"""Whether the patients who are left out for lacking a covariate differ in their outcomes."""

from collections.abc import Collection, Iterator

import numpy as np
from scipy.special import chdtrc, expit

from jaxdtr._common.notes import Note
from jaxdtr._common.refusals import BY_LUCK
from jaxdtr._common.regression import least_squares, logistic_regression
from jaxdtr._model.options.impute import USE_IMPUTATION
from jaxdtr._model.sample.coded import CodedTable

_HARMLESS = 0.02  # Leaving out less than this share of either outcome moves no risk by more.


def gaps_by_outcome(coded: CodedTable) -> Iterator[Note]:
    """Refuse a covariate whose gaps go with the outcome, given the arms and the other covariates.

    Complete cases are then right only if the covariate causes its own gaps, and imputation only if
    it does not. The data cannot tell which. A user who gave missing="drop" has chosen.
    """
    recorded = coded.settings.outcomes[-1 if coded.settings.is_validation_only else 0]
    outcome = coded.measures[recorded]
    needing = coded.rows_using() if coded.settings.missing == "by_stage" and coded.missing else {}
    names = sorted((coded.missing.keys() & needing.keys()) - set(coded.treatments))
    for name in names:
        rows = needing[name] & coded.weighted & ~np.isnan(outcome) & ~coded.follow_up[-1].is_settled
        lacks = coded.missing[name] & rows
        shares = [lacks[outcome == y].sum() / max((rows & (outcome == y)).sum(), 1) for y in (0, 1)]
        if max(shares) < _HARMLESS or _evidence(coded, lacks, outcome, rows) * len(names) > BY_LUCK:
            continue
        yield Note(
            "selective_gap",
            f"Column {name!r} is missing for {shares[0]:.0%} of the patients whose "
            f"{recorded!r} is 0, and for {shares[1]:.0%} of those with 1. Its "
            "gaps go with the outcome, at least on some arm, so leaving those patients out can "
            "bias the estimates.",
            f"Give {USE_IMPUTATION}, or leave the column out of the formulas.",
        )


def _evidence(coded: CodedTable, lacks: np.ndarray, outcome: np.ndarray, rows: np.ndarray) -> float:
    """The p-value of the outcome, and of its products with the arms, in a model of the gaps."""
    weights = np.ones(rows.sum())
    complete = [name for name in coded.columns if not np.isnan(coded.columns[name][rows]).any()]
    arms, lacks = _columns(coded, coded.treatments, rows), lacks[rows]
    known = np.vstack([arms, _columns(coded, set(complete) - set(coded.treatments), rows)[1:]])
    added = arms * outcome[rows]
    null, full = (
        logistic_regression(each, lacks, weights, 1e-9) @ each
        for each in (known, np.vstack([known, added]))
    )
    losses = [weights @ np.logaddexp(0, np.where(lacks, -each, each)) for each in (null, full)]
    statistic = 2 * (losses[0] - losses[1])
    if (clusters := coded.sample.clusters) is not None:  # A whole site may lack the column.
        chance = expit(null)
        added = added - least_squares(known, added, chance * (1 - chance)).T @ known
        units = np.nan_to_num(clusters[rows]).astype(int)
        scores = np.array([np.bincount(units, row) for row in added * (lacks - chance)])
        ones = np.ones(scores.shape[1])
        statistic = min(statistic, scores.sum(axis=1) @ least_squares(scores, ones, ones))
    return chdtrc(np.linalg.matrix_rank(arms @ arms.T), max(statistic, 0))


def _columns(coded: CodedTable, names: Collection[str], rows: np.ndarray) -> np.ndarray:
    """An intercept, then each number standardised and each level but the first as an indicator."""
    found = [np.ones(rows.sum())]
    for name in sorted(names):
        values = np.nan_to_num(coded.columns[name][rows], nan=-1)
        if coded.codings[name].levels is not None:
            found += [1.0 * (values == level) for level in np.unique(values)[1:]]
        elif spread := values.std():
            found.append((values - values.mean()) / spread)
    return np.array(found)
