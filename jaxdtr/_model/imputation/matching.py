"""Predictive mean matching by chained equations, for all the imputations at once.

The random numbers are dealt out in an order that the data decide, so the same seed gives the same
donors whatever the units, the labels and the order of the rows.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import pandas as pd

_SWEEPS = 4
_DONORS = 5
_FEWEST_SPARE = 10  # A sequence needs this many more recorded values than it has coefficients.
_MOST_NUMBERS = 2e7  # in the predictors of one batch of imputations
_ROUNDING = 1e-9


class Variable(NamedTuple):
    """A covariate as numbers or as codes of levels. A NaN outside `gaps` is meant to be."""

    values: np.ndarray
    is_category: bool
    gaps: np.ndarray


class Matches(NamedTuple):
    """Each variable's donors, as rows in (imputations, gaps); and how many gaps borrowed theirs.

    A gap borrows from every sequence if its own has too few recorded values.
    """

    donors: list[np.ndarray]
    borrowed: int


class _Step(NamedTuple):
    """One regression of a sweep: a variable, in one sequence or else `is_pooled` over them all."""

    variable: int
    recorded: np.ndarray
    gaps: np.ndarray
    is_pooled: bool


def match(
    variables: Sequence[Variable], outcome: np.ndarray, sequences: np.ndarray, count: int, seed: int
) -> Matches:
    """Find a donor for each gap. Each patient has a row of `outcome`, and a sequence's code."""
    order = _own_order([*variables, Variable(sequences, True, sequences < 0)], outcome)
    variables = [_recoded(each, order) for each in variables]
    outcome = np.hstack([_columns(_recoded(Variable(c, False, c < c), order)) for c in outcome.T])
    chain = _Chain(variables, outcome, pd.factorize(sequences[order])[0])
    rng, batch = np.random.default_rng(seed), max(1, int(_MOST_NUMBERS // chain.size))
    drawn = [chain.run(min(batch, count - done), rng) for done in range(0, count, batch)]
    donors = [
        order[np.vstack(each)][:, np.argsort(order[variable.gaps])]
        for variable, each in zip(variables, zip(*drawn, strict=True), strict=True)
    ]
    return Matches(donors, sum(len(step.gaps) for step in chain.steps if step.is_pooled))


def _columns(variable: Variable) -> np.ndarray:
    """A standardised number, or an indicator of each level, with the mean where it is missing."""
    is_recorded, columns = ~np.isnan(variable.values), variable.values[:, None]
    if variable.is_category:
        columns = 1.0 * (columns == np.unique(columns[is_recorded]))
    if not is_recorded.any():
        return columns[:, :0]
    centred = np.where(is_recorded[:, None], columns - columns[is_recorded].mean(axis=0), 0.0)
    spread = centred[is_recorded].std(axis=0)
    return centred / np.where(np.ptp(columns[is_recorded], axis=0) > 0, spread, np.inf)


def _own_order(variables: Sequence[Variable], outcome: np.ndarray) -> np.ndarray:
    """The patients by their leverage, which no recoding of a column changes."""
    parts = [part for v in variables for part in (_columns(v), np.isnan(v.values)[:, None])]
    design = np.hstack([np.ones((len(outcome), 1)), outcome, *parts])
    leverage = (design @ _inverse(design.T @ design) * design).sum(axis=1)
    return np.argsort((leverage / leverage.mean()).round(7), kind="stable")


def _recoded(variable: Variable, order: np.ndarray) -> Variable:
    """A variable in this order, with its levels or its sign decided by the first patients."""
    values = variable.values[order]
    if variable.is_category:
        values = np.where(np.isnan(values), np.nan, pd.factorize(values)[0])
    elif (recorded := values[~np.isnan(values)]).size:
        values = values if recorded[np.argmax(recorded != recorded[0])] > recorded[0] else -values
    return Variable(values, variable.is_category, variable.gaps[order])


def _inverse(gram: np.ndarray) -> np.ndarray:
    return np.linalg.pinv(gram, _ROUNDING, hermitian=True)


class _Chain:
    """The regressions of a sweep, with the predictors that they share."""

    def __init__(
        self, variables: list[Variable], outcome: np.ndarray, sequences: np.ndarray
    ) -> None:
        self._variables, self._parts = variables, list(map(_columns, variables))
        edges = [0, *accumulate(part.shape[1] for part in self._parts)]
        self._spans = list(map(slice, edges, edges[1:]))
        unmeant = [(np.isnan(each.values) & ~each.gaps)[:, None] for each in variables]
        others = [np.ones((len(outcome), 1)), outcome, *filter(np.any, unmeant)]
        self._start = np.hstack([*self._parts, *others])
        # Across sequences, each keeps its own mean and its own tie to the outcome. Without the
        # second, imputation would shrink the tailoring terms.
        members = 1.0 * (sequences[:, None] == np.unique(sequences))
        self._by_sequence = np.hstack([members, members * outcome[:, :1]])
        self.size = self._start.size + self._by_sequence.size
        incomplete = [k for k, each in enumerate(variables) if each.gaps.any()]
        incomplete.sort(key=lambda k: (variables[k].gaps.sum(), variables[k].gaps.argmax()))
        self.steps = [step for k in incomplete for step in self._steps_of(k, members.T > 0)]

    def _steps_of(self, k: int, sequences: np.ndarray) -> list[_Step]:
        variable, steps = self._variables[k], []
        is_recorded, left = ~np.isnan(variable.values), variable.gaps.copy()
        for members in sequences[(sequences & left).any(axis=1)]:
            design = np.delete(self._start[members & is_recorded], self._spans[k], axis=1)
            if len(design) >= _FEWEST_SPARE + np.linalg.matrix_rank(design.T @ design, _ROUNDING):
                recorded, gaps = map(np.flatnonzero, (members & is_recorded, members & left))
                steps.append(_Step(k, recorded, gaps, False))
                left &= ~members
        return steps + [_Step(k, np.flatnonzero(is_recorded), np.flatnonzero(left), True)] * int(
            left.any()
        )

    def run(self, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        """For each variable, its gaps' donors in so many imputations."""
        design = np.repeat(self._start[None], count, axis=0)
        donors = [np.zeros((count, each.gaps.sum()), int) for each in self._variables]
        for step in self.steps * _SWEEPS:
            variable, span = self._variables[step.variable], self._spans[step.variable]
            recorded, wanting = (self._predictors(design, step, rows) for rows in step[1:3])
            choose = _by_level if variable.is_category else _nearest
            values = variable.values if variable.is_category else self._parts[step.variable][:, 0]
            chosen = step.recorded[choose(values[step.recorded], recorded, wanting, rng)]
            design[:, step.gaps, span] = self._parts[step.variable][chosen]
            donors[step.variable][:, np.cumsum(variable.gaps)[step.gaps] - 1] = chosen
        return donors

    def _predictors(self, design: np.ndarray, step: _Step, rows: np.ndarray) -> np.ndarray:
        others = np.delete(design[:, rows], self._spans[step.variable], axis=2)
        if not step.is_pooled:
            return others
        added = self._by_sequence[rows]
        return np.concatenate([others, np.broadcast_to(added, (len(design), *added.shape))], axis=2)


def _by_level(
    codes: np.ndarray, recorded: np.ndarray, wanting: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Donors of a category: matched on its commonest level or not, then on the next, and so on."""
    chosen, left = np.full(wanting.shape[:2], -1), np.arange(len(codes))
    while (chosen < 0).any():
        counts = np.bincount(codes[left].astype(int))
        is_level = codes[left] == counts.argmax()
        found = _nearest(1.0 * is_level, recorded[:, left], wanting, rng)
        is_final = is_level[found] | (np.count_nonzero(counts) <= 2)
        chosen, left = np.where((chosen < 0) & is_final, left[found], chosen), left[~is_level]
    return chosen


def _nearest(
    values: np.ndarray, recorded: np.ndarray, wanting: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For each imputation and gap, one of the donors whose prediction is nearest to the gap's.

    The predictors are (imputations, patients, columns). A gap's prediction is by coefficients that
    are drawn from their posterior, so that the imputations carry the regression's uncertainty.
    """
    (count, size, _), transposed = recorded.shape, recorded.swapaxes(1, 2)
    gram = transposed @ recorded
    inverse = _inverse(gram)
    estimate = inverse @ (transposed @ values[:, None])
    fitted = (recorded @ estimate)[..., 0]
    df = np.maximum(size - (inverse * gram).sum(axis=(1, 2)).round(), 1)
    spread = np.sqrt(((values - fitted) ** 2).sum(axis=1) / rng.chisquare(df))
    noise = spread[:, None, None] * rng.normal(size=(count, size, 1))
    wanted = (wanting @ (estimate + inverse @ (transposed @ noise)))[..., 0]
    pairs = zip(fitted.round(8), wanted.round(8), strict=True)
    return np.array([_one_of_nearest(*pair, rng) for pair in pairs])


def _one_of_nearest(fitted: np.ndarray, wanted: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    order, width = np.argsort(fitted, kind="stable"), min(2 * _DONORS, len(fitted))
    ranked = fitted[order]
    first = (ranked.searchsorted(wanted) - _DONORS).clip(0, len(ranked) - width)
    window = ranked[first[:, None] + np.arange(width)]
    nearest = np.abs(window - wanted[:, None]).argsort(axis=1, kind="stable")
    draws = rng.random((2, len(wanted)))
    chosen = ranked[
        first + nearest[np.arange(len(wanted)), (draws[0] * min(_DONORS, width)).astype(int)]
    ]
    # With few distinct predictors, many donors tie. They are drawn from by a Bayesian bootstrap.
    edges = np.append(0, rng.exponential(size=len(ranked)).cumsum())
    low, high = (edges[ranked.searchsorted(chosen, side)] for side in ("left", "right"))
    return order[edges[1:-1].searchsorted(low + draws[1] * (high - low))]
