"""Cross-fitting: the folds, and the rule that is learnt without each of them."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import Any, NamedTuple, cast

import numpy as np
from jax import Array

from jaxdtr._common.errors import FitError
from jaxdtr._fit.host import on_host
from jaxdtr._fit.solving import SolvedAnalysis, attempt
from jaxdtr._inference.assignments import estimated_arms
from jaxdtr._inference.offers import Arms
from jaxdtr._model.matrices.layout import Rules
from jaxdtr._model.preparation import weak_prior
from jaxdtr.core._arrays import sum_by_cluster, xp
from jaxdtr.core._study import Study
from jaxdtr.core._types import Status

SPLITS, FOLDS = 3, 5
_MORE_FOLDS = (1, 2, 4)


class Folds(NamedTuple):
    """Every split's folds in turn: who is `held_out`, and the `arms` of the rule without them.

    `counts` has the number of folds in each split.
    """

    held_out: Array
    arms: Arms
    counts: tuple[int, ...]

    @property
    def shares(self) -> np.ndarray:
        """Each fold's weight in a mean over the splits."""
        return np.repeat(1 / np.array(self.counts), self.counts) / len(self.counts)

    def held_out_arms(self) -> Arms:
        """For each split, each patient's arms under the rule learnt without their own fold."""
        own, ends = self.arms * self.held_out[:, None], np.cumsum(self.counts)
        spans = zip(ends - self.counts, ends, strict=True)
        return xp.stack([own[start:end].sum(axis=0) for start, end in spans]).astype(xp.int8)


def shuffles(seed: int, units: int) -> np.ndarray:
    """For each split, the units in a random order."""
    rng = np.random.default_rng(seed)
    return np.array([rng.permutation(units) for _ in range(SPLITS)], np.int32)


def held_out(shuffled: Array, count: int) -> Array:
    """Who is in each fold of each split, from each patient's place in the splits' `shuffles`."""
    is_in = shuffled[:, None, :] % count == np.arange(count)[None, :, None]
    return is_in.reshape(-1, shuffled.shape[-1])


def own_order(study: Study, is_kept: Array) -> Array:
    """The place of each patient's unit, in an order that rows, units and labels do not change."""
    weights, truth = study.weights_at(-1), study.patients["outcome"]
    records = [xp.where(weights > 0, each, np.nan) for each in (truth, *study.readings)]
    signal = xp.nan_to_num(xp.where(xp.isnan(records[1]), records[0], records[1]) - 0.5)
    keys = [1.0 * ~is_kept]
    for design in (stage.design for stage in study.stages):
        smoothed = design.predict(design.project(signal * weights / weights.sum()))
        keys += [design.squared_lengths(), smoothed**2]
    table = xp.nan_to_num(xp.stack([*keys, study.weights, *records]), nan=-1).round(6)
    order = xp.lexsort(table[::-1])
    places = xp.argsort(order)
    if study.clusters is None:
        return places
    is_new = (xp.diff(table[:, order], axis=1) != 0).any(axis=0)
    ranks = xp.append(0.0, xp.cumsum(is_new))[places]
    sums = sum_by_cluster(xp.stack([ranks**2, ranks, 1 + 0 * ranks]) * is_kept, study.clusters)
    return xp.argsort(xp.lexsort((sums[0], sums[1], 1.0 * (sums[2] == 0))))[study.clusters]


@on_host()
def shuffled_patients(study: Study, seed: int) -> np.ndarray:
    """Each patient's place in each split, for a study that is on the host."""
    places = own_order(study, xp.ones(len(study.counts), bool))
    return shuffles(seed, int(study.units))[:, places]


def cross_fit(fits: Sequence[SolvedAnalysis], folds: int, seed: int) -> list[Folds] | None:
    """The folds for each imputation's fit, or None if the rule cannot be refitted.

    A fold's rule is pooled over the imputations. More are used if one leaves too few patients.
    """
    study, priors = fits[0].analysis.study, [cache(partial(weak_prior, s.analysis)) for s in fits]
    masks, rules, counts = list[Array](), list[Rules](), list[int]()
    for shuffled in shuffled_patients(study, seed):
        for count in dict.fromkeys(min(folds * more, int(study.units)) for more in _MORE_FOLDS):
            own = held_out(shuffled[None], count)
            with suppress(FitError):
                rules += [mean_rule(list(map(partial(_without, m), fits, priors))) for m in own]
                masks, counts = [*masks, *own], [*counts, count]
                break
        else:
            return None
    return [
        Folds(
            cast(Array, np.array(masks)),
            np.array([estimated_arms(each.analysis, rule) for rule in rules], np.int8),
            tuple(counts),
        )
        for each in fits
    ]


def mean_rule(rules: Sequence[Rules]) -> Rules:
    """The rule of several imputations' pooled estimates."""
    return tuple(np.mean(each, 0) for each in zip(*rules, strict=True)) if rules[1:] else rules[0]


def _without(fold: np.ndarray, solved: SolvedAnalysis, prior: Callable[[], Any]) -> Rules:
    """The rule without a fold, under a weak prior if the rest have no finite estimates."""
    model, rest = solved.analysis.settings.model, solved.analysis.study._replace(counts=1.0 * ~fold)
    result, _ = attempt(model, rest, needs_errors=False)
    if result.status != Status.CONVERGED and prior() is not None:
        result, _ = attempt(model, rest._replace(prior=prior()), needs_errors=False)
    if result.status != Status.CONVERGED:
        raise FitError("A fold leaves too few patients.", "not_identified")
    return solved.analysis.layout.rule(result.reported, result.rules)
