"""The one difference in risk that a trial is sized on: of two regimes, or a main effect."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxdtr._common.checks import listing
from jaxdtr._common.errors import InputError
from jaxdtr._fit.estimates import Rows
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._inference.assignments import per_stage, regime_arms
from jaxdtr._inference.inquiry import Inquiry, pooled
from jaxdtr._inference.main_effects import MainEffects
from jaxdtr._inference.offers import UNCHANGED, Arms
from jaxdtr._inference.valuation import DOUBLY_ROBUST
from jaxdtr._inference.value import Values
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.options.as_assigned import AS_ASSIGNED

_FORM = (
    "contrast must be a treatment's name, for its main effect, or two regimes, as in "
    "(['A', 'augment'], ['B', 'switch'])"
)


@dataclass(frozen=True)
class Contrast:
    """The first regime's value less the second's. A main effect is among its `stage`'s patients."""

    name: str
    regimes: tuple[Any, ...]
    propensity: Any
    stage: int | None = None

    @classmethod
    def of(cls, given: Any, analysis: Analysis, propensity: Any) -> "Contrast":
        if isinstance(given, str):
            return cls._main_effect(given, analysis, propensity)
        if not isinstance(given, Mapping | list | tuple) or len(given) != 2:
            raise InputError(f"{_FORM}; not {given!r}.")
        listed = given.values() if isinstance(given, Mapping) else given
        regimes = tuple(per_stage(each, len(analysis.spec.stages)) for each in listed)
        if any(entry is None for each in regimes for entry in each):
            raise InputError(
                "A contrast cannot have the estimated rule, which differs from study to study. "
                "Give arms, a function, or a fitted regime that is to be kept as it is."
            )
        names = given if isinstance(given, Mapping) else map(_name, regimes)
        result = cls(" - ".join(map(str, names)), regimes, propensity)
        first, second = result.arms(analysis)
        if np.array_equal(first, second):
            raise InputError("The contrast's two regimes give every patient the same arms.")
        return result

    @classmethod
    def _main_effect(cls, treatment: str, analysis: Analysis, propensity: Any) -> "Contrast":
        names = [stage.treatment for stage in analysis.spec.stages]
        if treatment not in names:
            raise InputError(f"{_FORM}. The treatments are {listing(names)}, not {treatment!r}.")
        index = names.index(treatment)
        groups = [group.arms for _, group in analysis.spec.stages[index].choices]
        if list(map(len, groups)) != [2]:
            raise InputError(
                f"{treatment!r} has more than one main effect. Give the contrast as two regimes, "
                "with AS_ASSIGNED for the other stages."
            )
        arms = [analysis.spec.arms(index)[arm] for arm in reversed(groups[0])]
        regimes = tuple([a if k == treatment else AS_ASSIGNED for k in names] for a in arms)
        return cls(f"{treatment}: {arms[0]} - {arms[1]}", regimes, propensity, index)

    def arms(self, analysis: Analysis) -> list[Arms]:
        others = [np.full(len(analysis.weights), UNCHANGED)] * len(analysis.spec.stages)
        return [regime_arms(analysis, each, others) for each in self.regimes]

    def inquiry(self, solved: SolvedAnalysis) -> Inquiry:
        """The question, whose estimates are the second regime's value and then the first's."""
        if self.stage is not None:
            return MainEffects(solved, self.stage + 1, propensity=self.propensity)
        regimes = dict(enumerate(reversed(self.regimes)))
        return Values(solved, regimes, DOUBLY_ROBUST, self.propensity)

    def rows(self, solved: SolvedAnalysis) -> Rows:
        """The second regime's value, the first's, and the contrast."""
        answers = self.inquiry(solved).answers()
        if not all(each.followers.all() for each in answers[0]):
            raise InputError(f"No patient followed one of the regimes in {self.name!r}.")
        return pooled(answers, 0).rows([(1, 0)])


def _name(entries: list[Any]) -> str:
    def named(entry: Any) -> str:
        if isinstance(entry, list | tuple):
            return " or ".join(map(named, entry))
        return (
            "as assigned" if entry is AS_ASSIGNED else "a rule" if callable(entry) else str(entry)
        )

    return f"({', '.join(map(named, entries))})"
