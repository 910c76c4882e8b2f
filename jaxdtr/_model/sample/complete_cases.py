"""Whether the patients who are left out for lacking a column differ in their outcomes."""

from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxdtr._common.notes import Note
from jaxdtr._common.refusals import BY_LUCK
from jaxdtr._common.regression import logistic_regression
from jaxdtr._model.options.impute import USE_IMPUTATION
from jaxdtr._model.sample.coded import CodedTable

_HARMLESS = 0.02  # Leaving out less than this share of either outcome moves no risk by more.
_SUSPICIOUS = 0.01  # a p-value given the arms alone, above which the costlier test is spared
_MOST_TERMS, _PATIENTS_PER_TERM = 120, 20
_IMPUTE = (
    f"Give {USE_IMPUTATION}, or leave the column out of the formulas. Imputing is wrong only if "
    "the value itself is why it is missing, as below a limit of detection."
)


def gaps_by_outcome(coded: CodedTable) -> Iterator[Note]:
    """Refuse a column whose gaps go with the outcome, given the arms and the other covariates.

    Complete cases are then right only if the column causes its own gaps, and imputation only if it
    does not. The data cannot tell which. A user who gave missing="drop" has chosen.
    """
    settings = coded.settings
    if settings.missing != "by_stage" or not coded.missing:
        return
    recorded = settings.outcomes[-1 if settings.is_validation_only else 0]
    outcome, roles = (
        coded.measures[recorded],
        (coded.treatments[0], settings.weights, settings.cluster),
    )
    needing = coded.rows_using() | dict.fromkeys(filter(None, roles[1:]), coded.everyone)
    names = sorted((coded.missing.keys() & needing.keys()) - set(coded.treatments[1:]))
    for name in names:
        rows = needing[name] & ~np.isnan(outcome) & ~coded.follow_up[-1].is_settled
        lacks = coded.missing[name] & rows
        shares = [lacks[outcome == y].sum() / max((rows & (outcome == y)).sum(), 1) for y in (0, 1)]
        if max(shares) < _HARMLESS or _evidence(coded, name, outcome, rows) * len(names) > BY_LUCK:
            continue
        yield Note(
            "selective_gap",
            f"Column {name!r} is missing for {shares[0]:.0%} of the patients whose {recorded!r} is "
            f"0, and for {shares[1]:.0%} of those with 1. Its gaps go with the outcome, at least "
            "on some arm, so leaving those patients out can bias the estimates.",
            "Fill it in." if name in roles else _IMPUTE,
        )


def _evidence(coded: CodedTable, name: str, outcome: np.ndarray, rows: np.ndarray) -> float:
    """The p-value of a column's gaps, and of their products with the arms, for the outcome.

    The outcome is modelled and the gaps are not, so they may depend on the others in any way.
    """
    lacks, outcome = pd.Series(1.0 * coded.missing[name][rows]), outcome[rows]
    if coded.sample.clusters is not None and name != coded.settings.cluster:
        # A whole site may lack the column, so patients are compared within their own.
        lacks -= lacks.groupby(coded.sample.clusters[rows], dropna=False).transform("mean")
    arms = _terms(coded, set(coded.treatments) - {name}, rows)
    added = arms * lacks.to_numpy()

    def given(known: np.ndarray) -> float:
        fall = _deviance(known, outcome) - _deviance(np.vstack([known, added]), outcome)
        return chdtrc(len(added), max(fall, 0))

    if (p_value := given(arms)) > _SUSPICIOUS:
        return p_value
    others = _terms(coded, coded.columns.keys() - {name, *coded.treatments}, rows)
    if len(arms) * len(others) > min(_MOST_TERMS, len(outcome) / _PATIENTS_PER_TERM):
        return given(np.vstack([arms, others[1:]]))
    return given((arms[:, None] * others).reshape(-1, len(outcome)))


def _deviance(columns: np.ndarray, outcome: np.ndarray) -> float:
    logits = logistic_regression(columns, outcome, np.ones(len(outcome)), 1e-9) @ columns
    return 2 * np.logaddexp(0, np.where(outcome == 1, -logits, logits)).sum()


def _terms(coded: CodedTable, names: Collection[str], rows: np.ndarray) -> np.ndarray:
    """An intercept, a curve for each number, and an indicator for each further level or gap."""
    found = [np.ones(rows.sum())]
    for name in sorted(names):
        values = coded.columns[name][rows]
        is_blank, distinct = np.isnan(values), np.unique(values[~np.isnan(values)])
        found += [1.0 * is_blank] if is_blank.any() else []
        if coded.codings[name].levels is not None or len(distinct) < 3:
            found += [1.0 * (values == level) for level in distinct[1:]]
        else:
            standard = np.nan_to_num((values - np.nanmean(values)) / np.nanstd(values))
            found += [standard, standard**2]
    return np.array(found)
