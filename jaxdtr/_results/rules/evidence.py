"""How firmly the data support a stage's rule, and who gets what under it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.notes import collected_warnings
from jaxdtr._common.phrases import and_list, arm_name, level_text, p_text, with_interval
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._inference.model_checks import tailoring_tests
from jaxdtr._model.words import AS_TYPED, Words
from jaxdtr._results.rules.clauses import conditions_by_verdict
from jaxdtr._results.rules.group_rule import GroupRule, group_rules

_STRENGTHS = ((0.001, "very strong"), (0.01, "strong"), (0.05, "moderate"), (0.1, "weak"))
_MOST_ROWS = 16
FOR_EVERYONE = "for every patient."
_MOST_CLAUSES = 3


def _strength(p_value: float) -> str:
    return next((word for limit, word in _STRENGTHS if p_value < limit), "little or no")


@dataclass(frozen=True)
class Evidence:
    """What the joint tests of one stage's blip allow a report to say."""

    solved: SolvedAnalysis
    index: int
    words: Words = AS_TYPED

    def sentence(self) -> str:
        if not self.solved.has_errors:
            return ""
        names = list(
            map(self.words.column, self.solved.analysis.spec.stages[self.index].blip.columns)
        )
        columns = f"at least one of {and_list(names)}" if len(names) > 1 else and_list(names)
        claims = {
            "no treatment effect": "the choice matters",
            "no tailoring": f"its effect depends on {columns}",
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
        if not self.solved.has_errors:
            return "The method does not say how sure its rule is."
        if not self._p_values["no treatment effect"] < 1 - self.solved.level:
            return "The data do not show which treatment is best."
        rules = group_rules(self.solved, self.index, self.words)
        texts = list(map(self._group_verdict, rules))
        if len(set(texts)) > 1:
            pairs = zip((rule.conditions for rule in rules), texts, strict=True)
            return " ".join(f"Where {who[0]}, the {text}." for who, text in pairs if who and text)
        if not texts[0]:
            return "No one treatment is clearly the best for anyone."
        return f"The {texts[0]}."

    def _group_verdict(self, rule: GroupRule) -> str:
        is_clear = ~rule.is_toss_up(rule.observed)
        winners = np.unique(rule.best(rule.observed)[is_clear])
        if len(winners) > 1:
            is_one = len(rule.values) == 1  # Of several, some may play no part.
            why = f"depends on {self.words.column(next(iter(rule.values)))}"
            return f"best treatment {why if is_one else 'differs between patients'}"
        whom = "everyone" if is_clear.all() else f"{_share(is_clear.mean())} of patients"
        rest = "" if is_clear.all() else "; for the others it is unclear"
        return "".join(f"best for {whom} is {rule.giving(arm)}{rest}" for arm in winners)

    @cached_property
    def _p_values(self) -> dict[str, float]:
        with collected_warnings():  # The sentence says so if a test is impossible.
            tests = tailoring_tests(self.solved)
        rows = tests[tests["stage"] == self.index + 1]
        return dict(zip(rows["hypothesis"], rows["p_value"], strict=True))


def _share(share: float) -> str:
    """A percentage that rounds to 0% or 100% only if it is exactly that."""
    if 0 < share < 0.005 or 0.995 <= share < 1:
        return "under 1%" if share < 0.5 else "over 99%"
    return f"{share:.0%}"


def toss_up_sentence(solved: SolvedAnalysis, index: int, words: Words = AS_TYPED) -> str:
    if not solved.has_errors:
        return ""
    rules = group_rules(solved, index, words)
    flags = [rule.is_toss_up(rule.observed) for rule in rules]
    share = np.concatenate(flags).mean()
    if share == 0:
        return "The choice is a toss-up for no patient."
    choice = f"The choice{_between(rules, flags)} is a toss-up"
    if share == 1:
        return f"{choice} {FOR_EVERYONE}"
    pairs = zip(rules, flags, strict=True)
    described = [_toss_ups(rule, flag.all()) for rule, flag in pairs if flag.any()]
    who = [clause for each in described for clause in each or ()]
    is_told = all(described) and len(who) <= _MOST_CLAUSES
    those = f": where {', or where '.join(who)}" if is_told else ""
    return f"{choice} for {_share(share)} of patients{those}."


def _between(rules: list[GroupRule], flags: list[np.ndarray]) -> str:
    """Words for which arms are in a toss-up, since of three or more the rest may be worse."""
    if all(len(rule.group.arms) == 2 for rule in rules):
        return ""
    pairs = [r.leading_pair(r.observed)[:, flag] for r, flag in zip(rules, flags, strict=True)]
    if len(arms := np.unique(np.hstack(pairs))) > 2:
        return " between the best two arms"
    treatment = rules[0].words.column(rules[0].stage.treatment)
    names = [arm_name(treatment, rules[0].arms[k]) for k in arms]
    return f" between {and_list(names)}"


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
            yield table if solved.has_errors else table.drop(columns="choice")
            return
    best = np.concatenate([rule.best(rule.observed) for rule in rules])
    counts = zip(analysis.spec.arms(index), np.bincount(best), strict=False)
    shares = [
        f"{n:,} ({_share(n / len(best))}) get {arm_name(rules[0].stage.treatment, arm)}"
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
    scale = f"{layout.contrast_name} ({level_text(rule.solved.level)} interval)"
    return pd.DataFrame(
        {
            "patients with": who,
            "number": counts.to_numpy() if names else len(rule.observed.available),
            "give": [str(rule.arms[arm]) for arm in pair[0]],
            "rather than": [str(rule.arms[arm]) for arm in pair[1]],
            scale: with_interval(rule.effect(table, pair, rule.solved.level), 2),
            "choice": np.where(rule.is_toss_up(table), "toss-up", "clear"),
        }
    )
