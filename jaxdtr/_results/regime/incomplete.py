"""Advice for a new patient who lacks a tailoring variable, from the rest of their history.

The blip is linear in its terms, so its mean given what is known needs only the regression of the
unknown terms on that. Means and covariances give this for any pattern of gaps, with no rows kept.
Exact moments of two sets that differ by one patient would give that patient's row by subtraction,
so each set has random weights of its own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxdtr._data.formulas.interpreter import Columns
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.matrices.spec import ModelSpec

_FEWEST = 10
_PATIENTS_A_COLUMN = 4  # A sequence of arms with fewer takes the moments of everyone.
_BLUR, _MOST_BLUR = 3.0, 0.9  # A weight strays from 1 by so many roots of its leverage, at most.


class Moments(NamedTuple):
    """The means and covariance of a stage's features, after the earlier `arms` or else in all."""

    arms: Sequence[float] | None
    means: np.ndarray
    covariance: np.ndarray


class History(NamedTuple):
    """What the study showed of the `columns` that are known before a decision.

    The features are the blip's terms, and then those columns, with an indicator for each level.
    """

    columns: Sequence[str]
    moments: Sequence[Moments]


def _features(
    spec: ModelSpec, index: int, names: Sequence[str], columns: Columns, rows: np.ndarray
) -> np.ndarray:
    """A row for each of `rows`, with NaN for whatever cannot be found from what the patient has."""
    blip, count = spec.stages[index].blip, int(rows.sum())
    own = {name: np.asarray(values)[rows] for name, values in columns.items()}
    terms = np.array(blip.matrix(own, spec.codings, np.ones(count, bool), np, gaps=True))
    for k, product in enumerate(blip.products):
        for name in (c for f, _ in product for c in blip.factors[f].expression.required):
            terms[np.isnan(own[name]), k] = np.nan
    parts = [terms]
    for name in names:
        values, levels = own.get(name, np.full(count, np.nan))[:, None], spec.codings[name].levels
        parts.append(values if levels is None else (values == range(len(levels))) + 0 * values)
    return np.hstack(parts)


def _earlier_arms(spec: ModelSpec, index: int, columns: Columns, rows: np.ndarray) -> np.ndarray:
    given = [columns.get(stage.treatment, np.nan * rows) for stage in spec.stages[:index]]
    return np.reshape(given, (index, len(rows))).T[rows]


def history_of(imputations: Sequence[Analysis], index: int) -> History:
    """From the patients who had a stage's choice, in all the imputations together."""
    spec, rows, columns = (
        imputations[0].spec,
        imputations[0].treated(index),
        imputations[0].sample.columns,
    )
    known = dict.fromkeys(name for j in range(index + 1) for name in spec.columns_used(j))
    del known[spec.stages[index].treatment]
    names = [name for name in known if not np.isnan(columns[name][rows]).any()]
    features = np.array(
        [_features(a.spec, index, names, a.sample.columns, rows) for a in imputations]
    )
    arms, groups = _earlier_arms(spec, index, columns, rows), [(None, np.ones(rows.sum(), bool))]
    for sequence in np.unique(arms, axis=0) if index else ():
        if (members := (arms == sequence).all(axis=1)).sum() >= _PATIENTS_A_COLUMN * features.shape[
            2
        ]:
            groups.append((sequence.tolist(), members))
    kept = groups[0][1].copy()
    while (
        alone := np.any([_stands_alone(features[0], m & kept) for _, m in groups], axis=0)
    ).any():
        kept &= ~alone
    moments = []
    for sequence, members in groups:
        if (members & kept).sum() >= _FEWEST:
            stack = features[:, members & kept].reshape(-1, features.shape[2])
            blurred = _blurred(_leverages(features.mean(axis=0), members & kept)[members & kept])
            weights = np.tile(imputations[0].weights[rows][members & kept] * blurred, len(features))
            covariance = np.atleast_2d(np.cov(stack.T, aweights=weights))
            covariance *= np.outer(*[np.ptp(stack, axis=0) > 0] * 2)  # A constant has none at all.
            moments.append(Moments(sequence, np.average(stack, 0, weights), covariance))
    return History(names, moments)


def _stands_alone(features: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Whom a rare level singles out. The moments would give away that patient's other values."""
    return rows & (_leverages(features, rows) > 1 - 1e-6) if rows.any() else rows


def _leverages(features: np.ndarray, rows: np.ndarray) -> np.ndarray:
    centred = (features - features[rows].mean(axis=0)) * rows[:, None]
    columns = centred / np.where(
        np.ptp(features[rows], axis=0) > 0, np.linalg.norm(centred, axis=0), np.inf
    )
    inverse = np.linalg.pinv(columns.T @ columns, 1e-10, hermitian=True)
    return (columns @ inverse * columns).sum(axis=1) + 1 / rows.sum()


def _blurred(leverages: np.ndarray) -> np.ndarray:
    """Weights near 1, whose noise in a sum is several patients' worth however many there are.

    They are seeded and dealt out by the leverages, which the file does not hold, and which units,
    labels and the rows' order do not change.
    """
    distinct, ranks, ties = np.unique(leverages.round(9), return_inverse=True, return_counts=True)
    rng = np.random.default_rng([len(leverages), round(1e6 * np.log(leverages).mean() ** 2)])
    draws = rng.uniform(-1, 1, len(distinct)) / np.sqrt(ties)
    return 1 + draws[ranks] * np.minimum(_BLUR * np.sqrt(leverages), _MOST_BLUR)


def expected_terms(
    history: History, spec: ModelSpec, index: int, columns: Columns, rows: np.ndarray
) -> np.ndarray:
    """The blip's terms for these rows, each unknown one replaced by its mean given the rest."""
    features = _features(spec, index, history.columns, columns, rows)
    arms, chosen = _earlier_arms(spec, index, columns, rows), np.zeros(len(features))
    for k, each in enumerate(history.moments[1:], 1):
        chosen[(arms == each.arms).all(axis=1)] = k
    cases, which = np.unique(
        np.column_stack([chosen, np.isnan(features)]), return_inverse=True, axis=0
    )
    for case, (k, *is_blank) in enumerate(cases):
        (_, means, covariance), unknown = history.moments[int(k)], np.array(is_blank, bool)
        spread, alike = np.sqrt(covariance.diagonal()), which.ravel() == case
        known = ~unknown & (spread > 0)
        scaled = covariance[known] / spread[known, None]
        slopes = np.linalg.lstsq(scaled[:, known] / spread[known], scaled[:, unknown], 1e-10)[0]
        deviations = (features[np.ix_(alike, known)] - means[known]) / spread[known]
        features[np.ix_(alike, unknown)] = means[unknown] + deviations @ slopes
    return features[:, : len(spec.stages[index].blip.names)]
