"""Who gets which verdict, as conditions on the columns that a clinician records."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby, product
from typing import Any

import numpy as np

from jaxdtr._common.errors import InputError
from jaxdtr._common.phrases import and_list
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._model.words import AS_TYPED, Words
from jaxdtr._results.rules.group_rule import GroupRule, Point, Turn, Verdict, group_rules

Clauses = tuple[tuple[tuple[str, ...], Any], ...]  # conditions that all hold, and their verdict
_MOST_CLAUSES = 6
_MOST_COMBINATIONS = 256
_MOST_THRESHOLDS = 12
_PROBES = 200
_MIXES = 5000


class _TooIntricateError(Exception):
    pass


def stage_wording(
    solved: SolvedAnalysis, index: int, words: Words = AS_TYPED
) -> tuple[str | None, ...]:
    """The rule in words for each group with a choice, or None where the formula is simpler."""
    return tuple(map(_in_words, group_rules(solved, index, words)))


def _in_words(rule: GroupRule) -> str | None:
    give = {arm: rule.giving(arm) for arm in rule.group.arms}
    if len(advised := np.unique(rule.best(rule.observed))) == 1:
        names = and_list(list(map(rule.words.column, rule.values)))
        span = f", whatever their {names}" + " within the study's range" * bool(rule.measurements)
        if rule.values and not _holds_throughout(rule, advised[0]):
            span = f" like the study's patients, though at other values of {names} that can change"
        return f"give {give[advised[0]]} to everyone" + (span if rule.values else "")
    if (who := conditions_by_verdict(rule, rule.best)) is None:
        return None
    rest = max((arm for arm in give if arm in who), key=lambda arm: len(who[arm]))
    named = [arm for arm in give if arm in who and arm != rest]
    if not 0 < sum(len(who[arm]) for arm in named) <= _MOST_CLAUSES:
        return None
    parts = [f"{give[arm]} if {', or if '.join(who[arm])}" for arm in named]
    return f"give {'; '.join(parts)}; otherwise {give[rest]}"


def _holds_throughout(rule: GroupRule, arm: int) -> bool:
    """Whether `arm` is also best at random combinations of values, which favour the extremes."""
    rng, point = np.random.default_rng(0), {}
    for name, values in rule.values.items():
        if name in rule.measurements:
            grid = rule.grid(name)
            values = np.concatenate([grid, np.repeat(grid[[0, -1]], len(grid))])
        point[name] = rng.choice(values, _MIXES)
    try:
        return bool((rule.best(rule.at(point)) == arm).all())
    except InputError:
        return False


def conditions_by_verdict(rule: GroupRule, verdict: Verdict) -> dict[Any, list[str]] | None:
    """For each verdict, the alternative conditions that lead to it; None if too intricate."""
    cases = _cases(rule)
    combinations = math.prod(map(len, cases.values()))
    if combinations > (_MOST_THRESHOLDS if _smooth(rule) else _MOST_COMBINATIONS):
        return None
    try:
        clauses = _by_case(rule, _leaves(rule, cases, verdict), list(cases.items()))
    except (_TooIntricateError, InputError):  # A transform may refuse values that no patient has.
        return None
    who = defaultdict(list)
    for conditions, answer in clauses:
        is_mixed = len(conditions) > 1
        parts = [f"({c})" if is_mixed and " or " in c else c for c in conditions]
        who[answer].append(" and ".join(parts))
    return dict(who)


def _cases(rule: GroupRule) -> dict[str, Any]:
    """The values to try: all of a category's, and one within each step of a stepped measurement."""
    cases = {name: rule.values[name] for name in rule.categories}
    for name, turns in rule.steps.items():
        edges = np.array([rule.grid(name)[0], *(turn.value for turn in turns), rule.grid(name)[-1]])
        cases[name] = (edges[1:] + edges[:-1]) / 2
    return cases


def _smooth(rule: GroupRule) -> list[str]:
    """The measurements that enter the formula as numbers, and not only through comparisons."""
    return [name for name in rule.measurements if name not in rule.steps]


def _leaves(rule: GroupRule, cases: dict[str, Any], verdict: Verdict) -> Iterator[Clauses]:
    """The clauses for each combination of the cases, the last varying fastest."""
    points = list(product(*cases.values()))
    if any(np.isnan(rule.values[name]).any() for name in rule.measurements):
        raise _TooIntricateError
    if not _smooth(rule):
        answers = verdict(rule.at(dict(zip(cases, np.transpose(points), strict=True))))
        return ((((), each),) for each in answers)
    solve = _along_one if len(_smooth(rule)) == 1 else _along_several
    return (solve(rule, dict(zip(cases, point, strict=True)), verdict) for point in points)


def _by_case(rule: GroupRule, leaves: Iterator[Clauses], cases: list[tuple[str, Any]]) -> Clauses:
    """Join the leaves into clauses.

    Values that lead to the same clauses share a condition, so a column that never matters drops
    out.
    """
    if not cases:
        return next(leaves)
    (name, values), *later = cases
    branches = [_by_case(rule, leaves, later) for _ in values]
    parts, called = [], rule.words.column(name)
    if name in rule.steps:
        ends: list[Turn | None] = [None, *rule.steps[name], None]
        for clauses, run in groupby(range(len(branches)), branches.__getitem__):
            places = list(run)
            parts.append((_between(called, ends[places[0]], ends[places[-1] + 1]), clauses))
    else:
        for clauses in dict.fromkeys(branches):
            pairs = zip(values, branches, strict=True)
            labels = [rule.label(name, value) for value, each in pairs if each == clauses]
            text = f"{called} {'=' if len(labels) == 1 else 'is'} {and_list(labels, 'or')}"
            parts.append(((text,) if len(labels) < len(values) else (), clauses))
    return tuple(((*first, *rest), verdict) for first, branch in parts for rest, verdict in branch)


def _along_one(rule: GroupRule, held: Point, verdict: Verdict) -> Clauses:
    (name,) = _smooth(rule)
    turns, answers = rule.turns(name, held, verdict, is_exact=verdict == rule.best)
    ends: list[Turn | None] = [None, *turns, None]
    called = rule.words.column(name)
    return tuple((_between(called, *ends[k : k + 2]), each) for k, each in enumerate(answers))


def _between(name: str, low: Turn | None, high: Turn | None) -> tuple[str, ...]:
    upper = f" {'<' if high.is_closed else '<='} {high.text}" if high else ""
    if low and high:
        return (f"{low.text} {'<=' if low.is_closed else '<'} {name}{upper}",)
    if low:
        return (f"{name} {'>=' if low.is_closed else '>'} {low.text}",)
    return (name + upper,) if high else ()


def _along_several(rule: GroupRule, held: Point, verdict: Verdict) -> Clauses:
    """Clauses for two arms whose difference is linear in several measurements.

    The inequality is solved for the measurement that moves the difference most.
    """
    names, arms = _smooth(rule), rule.group.arms
    if len(arms) > 2 or verdict != rule.best:
        raise _TooIntricateError
    ends = [f(rule.patients[name]) for name in names for f in (np.argmin, np.argmax)]
    rows = np.union1d(ends, np.linspace(0, len(rule.patients[names[0]]) - 1, _PROBES).astype(int))
    seen = np.array([rule.patients[name][rows] for name in names])
    table = rule.at({**held, **dict(zip(names, seen, strict=True))})
    gap = rule.contrast(table, arms[::-1])["estimate"] * rule.solved.analysis.settings.direction
    centre, spread = seen.mean(axis=1), seen.std(axis=1)
    design = np.column_stack([np.ones(len(rows)), (seen.T - centre) / spread])
    fitted, _, rank, _ = np.linalg.lstsq(design, gap)
    if rank <= len(names) or not np.abs(design @ fitted - gap).max() < 1e-9 * np.abs(gap).max():
        raise _TooIntricateError
    lead, slopes = int(np.argmax(np.abs(fitted[1:]))), fitted[1:] / spread
    # Four digits, and more where large terms cancel, as they do with a calendar year.
    digits = 4 + int(np.log10(max(1, np.abs(slopes * centre).max() / abs(fitted[1 + lead]))))
    bound = f"{(slopes @ centre - fitted[0]) / slopes[lead]:.{digits}g}"
    for name, slope in zip(names, -slopes / slopes[lead], strict=True):
        if name != names[lead]:
            bound += (
                f" {'-' if slope < 0 else '+'} {abs(slope):.{digits}g} * {rule.words.column(name)}"
            )
    signs = ("<=", ">") if slopes[lead] > 0 else (">=", "<")
    called = rule.words.column(names[lead])
    return tuple(((f"{called} {s} {bound}",), a) for s, a in zip(signs, arms, strict=True))
