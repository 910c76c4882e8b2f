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
from jaxdtr._results.rules.group_rule import GroupRule, Point, Turn, Verdict, group_rules

Clauses = tuple[tuple[tuple[str, ...], Any], ...]  # conditions that all hold, and their verdict
_MOST_CLAUSES = 6
_MOST_COMBINATIONS = 256
_MOST_THRESHOLDS = 12
_PROBES = 200
_MIXES = 5000


class _TooIntricateError(Exception):
    pass


def stage_wording(solved: SolvedAnalysis, index: int) -> tuple[str | None, ...]:
    """For each group with a choice: its rule, or None where the formula says it best."""
    return tuple(map(_in_words, group_rules(solved, index)))


def _in_words(rule: GroupRule) -> str | None:
    give = {arm: f"{rule.treatment} = {rule.arms[arm]}" for arm in rule.group.arms}
    if len(advised := np.unique(rule.best(rule.own_table))) == 1:
        names = and_list(list(rule.values))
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
    """Also in gaps, and at mixes of the columns that nobody has; above all at their extremes."""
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
    """For each verdict, conditions of which a patient who gets it meets one."""
    combinations = math.prod(map(len, _cases(rule).values()))
    if combinations > (_MOST_THRESHOLDS if _smooth(rule) else _MOST_COMBINATIONS):
        return None
    try:
        clauses = _by_case(rule, _leaves(rule, verdict), list(_cases(rule).items()))
    except (_TooIntricateError, InputError):  # A transform may refuse a point that nobody is at.
        return None
    who = defaultdict(list)
    for conditions, found in clauses:
        is_mixed = len(conditions) > 1
        who[found].append(
            " and ".join(f"({c})" if is_mixed and " or " in c else c for c in conditions)
        )
    return dict(who)


def _cases(rule: GroupRule) -> dict[str, Any]:
    """A category's values; and for a measurement that is cut in steps, one within each."""
    cases = {name: rule.values[name] for name in rule.categories}
    for name, turns in rule.steps.items():
        edges = np.array([rule.grid(name)[0], *(turn.value for turn in turns), rule.grid(name)[-1]])
        cases[name] = (edges[1:] + edges[:-1]) / 2
    return cases


def _smooth(rule: GroupRule) -> list[str]:
    return [name for name in rule.measurements if name not in rule.steps]


def _leaves(rule: GroupRule, verdict: Verdict) -> Iterator[Clauses]:
    """The clauses for each combination of the cases, the last varying fastest."""
    cases = _cases(rule)
    points = list(product(*cases.values()))
    if any(np.isnan(rule.values[name]).any() for name in rule.measurements):
        raise _TooIntricateError
    if not _smooth(rule):
        found = verdict(rule.at(dict(zip(cases, np.transpose(points), strict=True))))
        return ((((), each),) for each in found)
    solve = _along_one if len(_smooth(rule)) == 1 else _along_several
    return (solve(rule, dict(zip(cases, point, strict=True)), verdict) for point in points)


def _by_case(rule: GroupRule, leaves: Iterator[Clauses], cases: list[tuple[str, Any]]) -> Clauses:
    """Values that lead to the same clauses share them, so a column that never matters drops out."""
    if not cases:
        return next(leaves)
    (name, values), *later = cases
    found = [_by_case(rule, leaves, later) for _ in values]
    parts = []
    if name in rule.steps:
        ends: list[Turn | None] = [None, *rule.steps[name], None]
        for clauses, run in groupby(range(len(found)), found.__getitem__):
            places = list(run)
            parts.append((_between(name, ends[places[0]], ends[places[-1] + 1]), clauses))
    for clauses in () if name in rule.steps else dict.fromkeys(found):
        own = [
            rule.label(name, v) for v, each in zip(values, found, strict=True) if each == clauses
        ]
        text = f"{name} = {own[0]}" if len(own) == 1 else f"{name} is {and_list(own, 'or')}"
        parts.append(((text,) * (len(own) < len(values)), clauses))
    return tuple(((*first, *rest), verdict) for first, own in parts for rest, verdict in own)


def _along_one(rule: GroupRule, held: Point, verdict: Verdict) -> Clauses:
    (name,) = _smooth(rule)
    turns, found = rule.turns(name, held, verdict, is_exact=verdict == rule.best)
    ends: list[Turn | None] = [None, *turns, None]
    return tuple((_between(name, *ends[k : k + 2]), each) for k, each in enumerate(found))


def _between(name: str, low: Turn | None, high: Turn | None) -> tuple[str, ...]:
    upper = f" {'<' if high.is_closed else '<='} {high.text}" if high else ""
    if low and high:
        return (f"{low.text} {'<=' if low.is_closed else '<'} {name}{upper}",)
    if low:
        return (f"{name} {'>=' if low.is_closed else '>'} {low.text}",)
    return (name + upper,) if high else ()


def _along_several(rule: GroupRule, held: Point, verdict: Verdict) -> Clauses:
    """Two arms whose difference is linear in the measurements: solve it for the weightiest."""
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
            bound += f" {'-' if slope < 0 else '+'} {abs(slope):.{digits}g} * {name}"
    signs = ("<=", ">") if slopes[lead] > 0 else (">=", "<")
    return tuple(((f"{names[lead]} {s} {bound}",), a) for s, a in zip(signs, arms, strict=True))
