"""What the picture of a rule shows: each contrast along one tailoring variable."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.checks import confidence_level, listing
from jaxdtr._common.errors import InputError
from jaxdtr._data.columns.table import Table
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._model.words import AS_TYPED, Words
from jaxdtr._results.display.rule_plot import RulePicture
from jaxdtr._results.rules.group_rule import GroupRule, group_rules

_MOST_CURVES = 4


def rule_picture(
    solved: SolvedAnalysis, index: int, by: str | None, level: float, words: Words = AS_TYPED
) -> RulePicture:
    rules, analysis = group_rules(solved, index, words), solved.analysis
    name, level = _variable(solved, rules, by), confidence_level(level)
    is_measured = any(name in rule.measurements for rule in rules)
    room = _MOST_CURVES // sum(len(rule.group.arms) - 1 for rule in rules)
    is_one_pair = len(rules) == 1 and len(rules[0].group.arms) == 2
    curves, turns, held = [], [], list[str]()
    for rule in rules:
        apart = _drawn_apart(rule, name, room)
        held.append(rule.held_in_words([n for n in rule.values if n not in (name, *apart)]))
        for values in product(*(rule.values[each] for each in apart)):
            point = dict(zip(apart, values, strict=True))
            drawn = list(_curves(rule, name, point, is_measured, level, is_one_pair))
            curves += drawn
            if name in rule.measurements:
                owner = drawn[0]["curve"].iloc[0] if len(drawn) == 1 else None
                turns += [(t.value, t.text, owner) for t in rule.turns(name, point, rule.best)[0]]
    first, second = (str(rules[0].arms[arm]) for arm in rules[0].group.arms[:2])
    stage, layout = analysis.spec.stages[index], analysis.layout
    sides = list(map(rules[0].giving, rules[0].group.arms[:2]))
    sides = sides if is_one_pair else ["the second arm named", "the first arm named"]
    return RulePicture(
        title=f"Stage {index + 1}: {stage.treatment}",
        variable=words.column(name or ""),
        held=", ".join(dict.fromkeys(filter(None, held))),
        measure=layout.contrast_name + f", {second} against {first}" * is_one_pair,
        is_ratio=layout.as_contrast(0.0) == 1,
        level=level,
        favoured=tuple(f"favours {side}" for side in sides[:: int(analysis.settings.direction)]),
        curves=pd.concat(curves, ignore_index=True),
        thresholds=turns,
        patients=_patients(rules, name, is_measured),
    )


def _variable(solved: SolvedAnalysis, rules: list[GroupRule], by: Any) -> str | None:
    """The column for the x axis: `by`, or else the one that moves the effect most.

    Any measurement is preferred to a category.
    """
    names = list(dict.fromkeys(name for rule in rules for name in rule.values))
    if by is None:
        measured = [name for rule in rules for name in rule.measurements]
        return max(measured or names, key=lambda name: _effect_spread(rules, name), default=None)
    table = Table(solved.analysis.frame)
    for name in names if isinstance(by, str) and by in table else ():
        if table.position(name) == table.position(by):
            return name
    known = f"Choose from {listing(names)}" if names else "It has none, so leave by= out"
    raise InputError(f"{by!r} is not a tailoring variable of stage {rules[0].index + 1}. {known}.")


def _effect_spread(rules: list[GroupRule], name: str) -> float:
    def of(rule: GroupRule) -> float:
        values = rule.patients[name][:: len(rule.patients[name]) // 500 + 1]
        return rule.at({name: values}).effects(rule.solved.blip(rule.index)).std(axis=0).max()

    return max(of(rule) for rule in rules if name in rule.values)


def _drawn_apart(rule: GroupRule, name: str | None, room: int) -> list[str]:
    """The other categories whose values each get a curve, within `room` curves in all."""
    apart = list[str]()
    for other in rule.categories:
        if other != name and math.prod(len(rule.values[n]) for n in (*apart, other)) <= room:
            apart.append(other)
    return apart


def _curves(
    rule: GroupRule,
    name: str | None,
    point: dict[str, float],
    is_measured: bool,
    level: float,
    is_one_pair: bool,
) -> Iterator[pd.DataFrame]:
    places: Any = ["everyone"]
    along = {}
    if name is not None:
        values = rule.grid(name) if name in rule.measurements else np.unique(rule.patients[name])
        places = values if is_measured else [rule.label(name, v) for v in values]
        along = {name: values}
    table, (first, *others) = rule.at(point | along), rule.group.arms
    held = [f"{rule.words.column(k)} = {rule.label(k, value)}" for k, value in point.items()]
    who = rule.conditions + held
    for arm in others:
        effect = rule.effect(table, (arm, first), level)
        pair = [] if is_one_pair else [f"{rule.arms[arm]} against {rule.arms[first]}"]
        yield effect.assign(curve=", ".join([*pair, *who]), place=places)


def _patients(rules: list[GroupRule], name: str | None, is_measured: bool) -> pd.Series:
    """Each patient's measurement or, for a category, the count at each label."""
    if name is None:
        return pd.Series({"everyone": sum(len(rule.observed.available) for rule in rules)})
    values = pd.Series(np.concatenate([rule.patients[name] for rule in rules]))
    if is_measured:
        return values.dropna()
    counts = values.value_counts(dropna=False).sort_index()
    return counts.groupby([rules[0].label(name, value) for value in counts.index], sort=False).sum()
