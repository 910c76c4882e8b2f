"""How firmly the data support a stage's rule, and who gets what under it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.notes import collected_warnings
from jaxdtr._common.phrases import and_list, arm_name, p_text, with_interval
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._inference.model_checks import tailoring_tests
from jaxdtr._results.rules.clauses import conditions_by_verdict
from jaxdtr._results.rules.group_rule import GroupRule, group_rules

_STRENGTHS = ((0.001, "very strong"), (0.01, "strong"), (0.05, "moderate"), (0.1, "weak"))
_MOST_ROWS = 16
_MOST_CLAUSES = 3


def _strength(p_value: float) -> str:
    return next((word for limit, word in _STRENGTHS if p_value < limit), "little or no")


@dataclass(frozen=True)
class Evidence:
    """For one stage's rule."""

    solved: SolvedAnalysis
    index: int

    def sentence(self) -> str:
        claims = {
            "no treatment effect": "the choice matters",
            "no tailoring": f"its effect depends on {self._columns}",
        }
        if np.isnan(list(self._p_values.values())).any():
            return "The data are too few to test whether the choice matters."
        parts = [
            f"{_strength(p)} evidence that {claims[name]} ({p_text(p)})"
            for name, p in self._p_values.items()
        ]
        return f"There is {', and '.join(parts)}."

    def verdict(self) -> str:
        """What can be concluded. An arm is named only where it is clearly the best."""
        if not self._p_values["no treatment effect"] < 0.05:
            return "The data do not show which treatment is best."
        found = list(map(self._group_verdict, self._rules))
        if len(set(found)) > 1:
            pairs = zip((rule.group.condition for rule in self._rules), found, strict=True)
            return " ".join(f"Where {who.name}, the {text}." for who, text in pairs if who and text)
        return (
            f"The {found[0]}." if found[0] else "No one treatment is clearly the best for anyone."
        )

    def _group_verdict(self, rule: GroupRule) -> str:
        is_clear = ~rule.is_toss_up(rule.own_table)
        winners = np.unique(rule.best(rule.own_table)[is_clear])
        if len(winners) > 1:
            is_one = len(rule.values) == 1  # Of several, some may play no part.
            why = f"depends on {next(iter(rule.values))}" if is_one else "differs between patients"
            return f"best treatment {why}"
        whom = "everyone" if is_clear.all() else f"{_share(is_clear.mean())} of patients"
        rest = "" if is_clear.all() else "; for the others it is unclear"
        return "".join(
            f"best for {whom} is {rule.treatment} = {rule.arms[arm]}{rest}" for arm in winners
        )

    @cached_property
    def _rules(self) -> list[GroupRule]:
        return group_rules(self.solved, self.index)

    @property
    def _columns(self) -> str:
        names = self.solved.analysis.spec.stages[self.index].blip.columns
        return "at least one of " * (len(names) > 1) + and_list(names)

    @cached_property
    def _p_values(self) -> dict[str, float]:
        with collected_warnings():  # The sentence says so if a test is impossible.
            tests = tailoring_tests(self.solved)
        own = tests[tests["stage"] == self.index + 1]
        return dict(zip(own["hypothesis"], own["p_value"], strict=True))


def _share(share: float) -> str:
    """Never 0% of some, nor 100% of not quite all."""
    if 0 < share < 0.005 or 0.995 <= share < 1:
        return "under 1%" if share < 0.5 else "over 99%"
    return f"{share:.0%}"


def toss_up_sentence(solved: SolvedAnalysis, index: int) -> str:
    rules = group_rules(solved, index)
    flags = [rule.is_toss_up(rule.own_table) for rule in rules]
    share = np.concatenate(flags).mean()
    if share == 0:
        return "The choice is a toss-up for no patient."
    choice = f"The choice{_between(rules, flags)} is a toss-up"
    if share == 1:
        return f"{choice} for every patient."
    described = [_toss_ups(r, own.all()) for r, own in zip(rules, flags, strict=True) if own.any()]
    who = [clause for each in described for clause in each or ()]
    is_told = all(described) and len(who) <= _MOST_CLAUSES
    those = f": where {', or where '.join(who)}" if is_told else ""
    return f"{choice} for {_share(share)} of patients{those}."


def _between(rules: list[GroupRule], flags: list[np.ndarray]) -> str:
    """Of three or more arms, the others may be clearly worse."""
    if all(len(rule.group.arms) == 2 for rule in rules):
        return ""
    pairs = [r.leading_pair(r.own_table)[:, own] for r, own in zip(rules, flags, strict=True)]
    if len(arms := np.unique(np.hstack(pairs))) > 2:
        return " between the best two arms"
    return f" between {and_list([arm_name(rules[0].treatment, rules[0].arms[k]) for k in arms])}"


def _toss_ups(rule: GroupRule, is_everyone: Any) -> list[str] | None:
    if is_everyone:
        return rule.conditions
    who = (conditions_by_verdict(rule, rule.is_toss_up) or {}).get(True)
    return who and [" and ".join(filter(None, [*rule.conditions, clause])) for clause in who]


def uptake(solved: SolvedAnalysis, index: int) -> Iterator[Any]:
    """Who gets what: a table where the rule rests on a few categories, or else the shares."""
    rules, analysis = group_rules(solved, index), solved.analysis
    if not any(rule.measurements for rule in rules) and any(rule.values for rule in rules):
        table = pd.concat(map(_by_category, rules), ignore_index=True)
        if len(table) <= _MOST_ROWS:
            yield table
            return
    best = np.concatenate([rule.best(rule.own_table) for rule in rules])
    counts = zip(analysis.spec.arms(index), np.bincount(best), strict=False)
    shares = [
        f"{n:,} ({_share(n / len(best))}) get {arm_name(rules[0].treatment, arm)}"
        for arm, n in counts
        if n
    ]
    eligible = " eligible" if analysis.spec.stages[index].eligible else ""
    yield f"Under it, of the {len(best):,}{eligible} patients here, {and_list(shares)}."


def _by_category(rule: GroupRule) -> pd.DataFrame:
    names, layout = rule.categories, rule.solved.analysis.layout
    keys = pd.DataFrame({name: rule.patients[name] for name in names} or {"": np.zeros(1)})
    counts = keys.value_counts(dropna=False).sort_index()
    points = {name: counts.index.get_level_values(name).to_numpy() for name in names}
    table = rule.at(points)
    pair = rule.leading_pair(table)
    who = [
        ", ".join([*rule.conditions, *(f"{n} = {rule.label(n, points[n][k])}" for n in names)])
        for k in range(len(counts))
    ]
    scale = f"{layout.contrast_name} (95% interval)"
    return pd.DataFrame(
        {
            "patients with": who,
            "number": counts.to_numpy() if names else len(rule.own_table.available),
            "give": [str(rule.arms[arm]) for arm in pair[0]],
            "rather than": [str(rule.arms[arm]) for arm in pair[1]],
            scale: with_interval(rule.effect(table, pair), 2),
            "choice": np.where(rule.is_toss_up(table), "toss-up", "clear"),
        }
    )
