"""A trial's usual aims, in a form that can be asked of any data set of its design.

An `Aim` names its regimes by the design's arms and groups, and not by patients. So a compiled
program can apply it to each simulated data set, and find the figures that a `Fit` would.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from jaxdtr._common.phrases import arm_name
from jaxdtr._common.pickling import PicklesFunctions
from jaxdtr._fit.estimates import Estimates
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._inference.assignments import ByGroup
from jaxdtr._inference.contrast import Contrast
from jaxdtr._inference.fixed_regimes import free_contrasts
from jaxdtr._inference.inquiry import Inquiry, pooled
from jaxdtr._inference.main_effects import MainEffects
from jaxdtr._inference.offers import UNCHANGED, Arms
from jaxdtr._inference.valuation import DOUBLY_ROBUST, RegimeValues
from jaxdtr._inference.value import Values, embedded_regimes
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.matrices.layout import Entry

RISK, DIFFERENCE = "risk", "difference"
VALUE = Entry(0, "value", "")
Regime = tuple[ByGroup | None, ...]  # None at a stage that follows the estimated rule


class Test(NamedTuple):
    """The hypothesis that these sums of an aim's estimates are all 0."""

    stage: int
    name: str
    contrasts: tuple[tuple[float, ...], ...] = ()

    @classmethod
    def of(cls, stage: int, name: str, contrasts: np.ndarray) -> "Test":
        return cls(stage, name, tuple(map(tuple, contrasts.tolist())))


@dataclass(frozen=True)
class Aim:
    """Some regimes' values and the differences of `pairs` of them, with an entry to name each."""

    question: RegimeValues
    regimes: tuple[Regime, ...]
    pairs: tuple[tuple[int, int], ...]
    entries: tuple[Entry, ...]
    tests: tuple[Test, ...] = ()

    def subject(self, analysis: Analysis) -> Arms:
        return _arms(self.regimes, analysis)

    def tested(self, estimates: Estimates) -> list[Estimates]:
        return [estimates.mapped(np.array(test.contrasts)) for test in self.tests]


@dataclass(frozen=True)
class Estimand(PicklesFunctions):
    """An aim for each call of the inquiry that `ask` makes of a fit.

    A user's function among its regimes keeps it on the host. Main effects have `stand_ins` for a
    covariate's gaps, which only the host can fill.
    """

    aims: tuple[Aim, ...]
    ask: Callable[[SolvedAnalysis], Inquiry]
    propensity: Any
    is_compiled: bool = True
    stand_ins: bool = False

    @property
    def entries(self) -> list[Entry]:
        return [entry for aim in self.aims for entry in aim.entries]

    @property
    def tests(self) -> list[Test]:
        return [test for aim in self.aims for test in aim.tests]

    def figures(self, solved: SolvedAnalysis) -> tuple[np.ndarray, list[float]]:
        """On the host: the entries' estimates, errors and df as three rows, and the p-values."""
        answers, rows, p_values = self.ask(solved).checked_answers(), [], []
        for k, aim in enumerate(self.aims):
            estimates = pooled(answers, k)
            rows.append(estimates.rows(aim.pairs)[:3])
            tested = aim.tested(estimates)
            p_values += [each.on_rank(len(each.values)).test()["p_value"] for each in tested]
        return np.hstack(rows), p_values


def value(analysis: Analysis, propensity: Any) -> Estimand:
    """The value of the estimated rule."""
    regimes = ((None,) * len(analysis.spec.stages),)
    return _of_regimes(Aim(_question(regimes), regimes, (), (VALUE,)), propensity)


def regimes(analysis: Analysis, propensity: Any) -> Estimand:
    """The fixed regimes' values, the differences of every two, and the test that all are equal."""
    named = sorted(embedded_regimes(analysis).items(), key=lambda pair: [e.arms for e in pair[1]])
    names, own = [name for name, _ in named], tuple(tuple(each) for _, each in named)
    pairs = tuple(combinations(range(len(own)), 2))
    entries = [Entry(0, RISK, name) for name in names]
    entries += [Entry(0, DIFFERENCE, f"{names[a]} minus {names[b]}") for a, b in pairs]
    test = Test.of(0, "equal regimes", free_contrasts(analysis, _arms(own, analysis)))
    return _of_regimes(Aim(_question(own), own, pairs, tuple(entries), (test,)), propensity)


def main_effects(analysis: Analysis, propensity: Any) -> Estimand:
    aims = tuple(_main_effect(analysis, index) for index in range(len(analysis.spec.stages)))
    return Estimand(aims, partial(MainEffects, propensity=propensity), propensity, stand_ins=True)


def planned(analysis: Analysis, contrast: Contrast) -> Estimand:
    """The rows of a plan's contrast, of which the last is the contrast itself."""
    if contrast.stage is not None:
        aim = _main_effect(analysis, contrast.stage)
        return Estimand((aim,), contrast.inquiry, contrast.propensity, stand_ins=True)
    own = tuple(tuple(_by_group(analysis, arms)) for arms in reversed(contrast.arms(analysis)))
    entries = Entry(0, RISK, "second"), Entry(0, RISK, "first"), Entry(0, DIFFERENCE, contrast.name)
    is_fixed = not any(callable(entry) for regime in contrast.regimes for entry in regime)
    aim = Aim(_question(own), own, ((1, 0),), entries)
    return Estimand((aim,), contrast.inquiry, contrast.propensity, is_fixed)


def _by_group(analysis: Analysis, arms: Arms) -> Iterator[ByGroup]:
    """A regime that gives all the patients of a group one arm, from each patient's."""
    for index, own in enumerate(arms):
        each = [own[analysis.treated(index) & members] for members in analysis.members(index)]
        yield ByGroup(tuple(int(given[0]) if len(given) else 0 for given in each))


def _of_regimes(aim: Aim, propensity: Any) -> Estimand:
    how: dict[str, Any] = {"estimator": DOUBLY_ROBUST, "propensity": propensity}
    named = {
        entry.term or "estimated": own for entry, own in zip(aim.entries, aim.regimes, strict=False)
    }
    return Estimand((aim,), partial(Values, regime=named, **how), propensity)


def _question(regimes: Sequence[Regime]) -> RegimeValues:
    learnt = tuple(tuple(entry is None for entry in regime) for regime in regimes)
    by_stage = zip(*regimes, strict=True)
    leaves = tuple(any(entry and UNCHANGED in entry.arms for entry in own) for own in by_stage)
    return RegimeValues(None, (DOUBLY_ROBUST,), learnt, leaves)


def _main_effect(analysis: Analysis, index: int) -> Aim:
    stages, labels, number = analysis.spec.stages, analysis.spec.arms(index), index + 1
    stage, unchanged = stages[index], [ByGroup((UNCHANGED,) * len(s.groups)) for s in stages]
    size = sum(len(group.arms) for _, group in stage.choices)
    own, pairs, risks, differences, tests = list[Regime](), [], [], [], []
    for k, group in stage.choices:
        where, first = f", {group.condition.name}" if group.condition else "", len(own)
        names = [arm_name(stage.treatment, labels[arm]) for arm in group.arms]
        for arm in group.arms:
            given = ByGroup(tuple(arm if j == k else UNCHANGED for j in range(len(stage.groups))))
            own.append((*unchanged[:index], given, *unchanged[number:]))
        risks += [Entry(number, RISK, name + where) for name in names]
        pairs += [(other, first) for other in range(first + 1, len(own))]
        differences += [
            Entry(number, DIFFERENCE, f"{n} minus {names[0]}{where}") for n in names[1:]
        ]
        contrasts = np.eye(size)[first + 1 : len(own)] - np.eye(size)[first]
        tests.append(Test.of(number, f"no main effect{where}", contrasts))
    question = RegimeValues.at_stage(index, DOUBLY_ROBUST, size, len(stages))
    return Aim(question, tuple(own), tuple(pairs), (*risks, *differences), tuple(tests))


def _arms(regimes: Sequence[Regime], analysis: Analysis) -> Arms:
    xp, blank = analysis.xp, np.zeros(len(analysis.weights), int)
    each = [[e.given_to(analysis, j) if e else blank for j, e in enumerate(r)] for r in regimes]
    return xp.stack(list(map(xp.stack, each))).astype(xp.int8)
