"""The regimes that give everyone the same arms, tailored on nothing but a stage's options.

There can be as many as the arms to the power of the groups. So they are built up one group at a
time, and only the most promising are carried forward.
"""

from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxdtr._inference.assignments import ByGroup, agrees_at, given_arms
from jaxdtr._inference.offers import Arms
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.words import AS_TYPED, Words

_NO_CHOICE = -1
_MOST_LISTED = 8  # groups in a name. With more, those that get the commonest arm go unnamed.


class FixedRegimes(NamedTuple):
    """Regimes that someone followed, by name, the most followed first."""

    named: dict[str, list[ByGroup]]
    is_complete: bool


@dataclass(frozen=True)
class _Paths:
    """The distinct paths that patients took, in order of their groups.

    `groups` and `arms` are (stages, paths). `counts` has the patients who reached the outcome.
    """

    groups: np.ndarray
    arms: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, analysis: Analysis) -> "_Paths":
        stages = range(len(analysis.spec.stages))
        groups = [
            np.where(analysis.treated(j), np.argmax(analysis.members(j), axis=0), _NO_CHOICE)
            for j in stages
        ]
        arms = [np.nan_to_num(given_arms(analysis, j), nan=_NO_CHOICE) for j in stages]
        arms = np.where(np.equal(groups, _NO_CHOICE), _NO_CHOICE, arms).tolist()
        rows = analysis.weights > 0
        taken = np.array([*groups, *arms], np.int16)[:, rows]
        paths, path = np.unique(taken, axis=1, return_inverse=True)
        counts = np.bincount(path.ravel(), analysis.used[rows])
        return cls(paths[: len(stages)], paths[len(stages) :], counts.astype(np.int32))

    def most_followers(self, is_open: np.ndarray) -> np.ndarray:
        """The most patients who could follow each partial regime, given the paths that it allows.

        Patients in the same groups at every stage follow a regime by one path only. So for a whole
        regime, this is the number who followed it.
        """
        firsts = np.flatnonzero(np.diff(self.groups, prepend=-2).any(axis=0))
        return np.array([np.maximum.reduceat(row * self.counts, firsts).sum() for row in is_open])


def fixed_regimes(analysis: Analysis, most: int, words: Words = AS_TYPED) -> FixedRegimes:
    """Every fixed regime that someone followed, or else up to `most` that were much followed."""
    paths, is_complete = _Paths.of(analysis), True
    # A row for each partial regime: the paths that agree with it, and its arm for each group.
    is_open, chosen = np.ones((1, len(paths.counts)), bool), np.zeros((1, 0), int)
    for index, stage in enumerate(analysis.spec.stages):
        first = chosen.shape[1]
        for k, group in enumerate(stage.groups):
            members, arms = paths.groups[index] == k, np.array([_NO_CHOICE, *group.arms])
            # A group that no follower reaches needs no arm.
            is_reached = (is_open & members).any(axis=1)
            parent, arm = np.nonzero(is_reached[:, None] == (arms != _NO_CHOICE))
            allowed = ~members | (paths.arms[index] == arms[:, None])
            chosen = np.column_stack([chosen[parent], arms[arm]])
            is_kept, promise = np.ones(len(chosen), bool), np.zeros(len(chosen), int)
            for each in np.unique(arm):  # An arm at a time, so that few rows are held at once.
                extended = is_open[parent[arm == each]] & allowed[each]
                if k == len(stage.groups) - 1:  # Someone must have had one of this stage's arms.
                    is_kept[arm == each] = extended @ (paths.groups[index] != _NO_CHOICE)
                if len(chosen) > most:
                    promise[arm == each] = paths.most_followers(extended)
            is_kept |= (chosen[:, first:] == _NO_CHOICE).all(axis=1)
            if is_kept.sum() > most:
                ranked = np.argsort(-np.where(is_kept, promise, -1), kind="stable")
                is_kept[ranked[most:]] = is_complete = False
            is_open, chosen = is_open[parent[is_kept]] & allowed[arm[is_kept]], chosen[is_kept]
    order = np.argsort(-paths.most_followers(is_open), kind="stable")
    return FixedRegimes(
        dict(_named(analysis, arms, words) for arms in chosen[order].tolist()), is_complete
    )


def _named(analysis: Analysis, chosen: list[int], words: Words) -> tuple[str, list[ByGroup]]:
    texts, entries, remaining = [], [], iter(chosen)
    for index, stage in enumerate(analysis.spec.stages):
        labels, pairs = analysis.spec.arms(index), [(g, next(remaining)) for g in stage.groups]
        reached = [(group.condition, labels[arm]) for group, arm in pairs if arm != _NO_CHOICE]
        if reached:
            # The treatment is named once, with the first arm.
            first, rest = _arms_text(reached, words)
            texts.append(words.arm(stage.treatment, first) + rest)
        entries.append(ByGroup(tuple(g.arms[0] if arm == _NO_CHOICE else arm for g, arm in pairs)))
    return ", then ".join(texts), entries


def _arms_text(reached: list[tuple[Any, Any]], words: Words) -> tuple[Any, str]:
    """In words, the arm for each group's condition: the first arm, and all that follows it."""
    usual, otherwise = Counter(arm for _, arm in reached).most_common(1)[0][0], ""
    if len(reached) > _MOST_LISTED or len(reached) == 1:
        reached, otherwise = [p for p in reached if p[1] != usual], f" and otherwise {usual}"
    if not reached:
        return usual, ""
    text = " and ".join(f"{arm} if {words.condition(condition)}" for condition, arm in reached)
    return reached[0][1], text.removeprefix(str(reached[0][1])) + otherwise


def free_contrasts(analysis: Analysis, regimes: Arms) -> np.ndarray:
    """Orthonormal contrasts that span the ways in which the regimes' true values can differ.

    A value is a sum over the paths that the regime allows. If responders and non-responders are
    both randomised again, a first arm's four regimes thus have only three free values. Adjustment
    for covariates blurs that in the estimates, so their covariance's own rank cannot be used.
    """
    stages = range(len(analysis.spec.stages))
    # Someone who left early is on several paths at once, and adds none.
    is_whole = analysis.used | analysis.sample.follow_up[-1].is_settled
    free = [~analysis.treated(j) | np.isnan(given_arms(analysis, j)) for j in stages]
    allows = [
        np.all([free[j] | agrees_at(analysis, j, arms[j]) for j in stages], axis=0)[is_whole]
        for arms in regimes
    ]
    paths = 1.0 * np.unique(allows, axis=1)
    axes, sizes, _ = np.linalg.svd(paths - paths.mean(axis=0), full_matrices=False)
    return axes.T[sizes > 1e-8]
