"""One group's rule, as a function of its tailoring columns in their own units.

Thresholds are found by evaluating the rule and bisecting, so any transform in a formula works.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdtr._data.formulas.expression import Expression
from jaxdtr._fit.intervals import TidyColumns, wald
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._inference.subgroups import value_label
from jaxdtr._model.matrices.spec import ArmTable, Group, StageSpec
from jaxdtr._model.words import AS_TYPED, Words

Point = Mapping[str, Any]  # a value, or an array of them, for some of the columns
Verdict = Callable[[ArmTable], np.ndarray]  # an answer for each row, such as its best arm
_FEW_VALUES = 5  # A numeric column with no more values than this is treated as a category.
_GRID = 200
_HALVINGS = 36
_MISPLACED = 0.004  # The share of values that rounding may move across an inexact threshold.


class Turn(NamedTuple):
    """A value at which a verdict changes. If `is_closed`, it belongs to the upper side itself."""

    value: float
    text: str
    is_closed: bool


@dataclass(frozen=True)
class GroupRule:
    """The rule for group `position` of stage `index`. A stage without options has one group."""

    solved: SolvedAnalysis
    index: int
    position: int
    words: Words = AS_TYPED

    @property
    def stage(self) -> StageSpec:
        return self.solved.analysis.spec.stages[self.index]

    @property
    def group(self) -> Group:
        return self.stage.groups[self.position]

    @property
    def conditions(self) -> list[str]:
        """What puts a patient in this group, if anything does."""
        return [self.words.condition(self.group.condition)] if self.group.condition else []

    @property
    def arms(self) -> tuple[Any, ...]:
        """The labels of all the stage's arms."""
        return self.solved.analysis.spec.arms(self.index)

    def giving(self, arm: int) -> str:
        return self.words.arm(self.stage.treatment, self.arms[arm])

    @cached_property
    def patients(self) -> dict[str, np.ndarray]:
        """The blip's columns, for those in this group."""
        columns = self.solved.analysis.sample.columns
        return {name: np.asarray(columns[name])[self._rows] for name in self.stage.blip.columns}

    @cached_property
    def values(self) -> dict[str, np.ndarray]:
        """The distinct values of each column that the rule can depend on."""
        blip = self.stage.blip
        factors = [blip.factors[f] for k in self.group.terms for f, _ in blip.products[k]]
        names = dict.fromkeys(name for factor in factors for name in factor.expression.columns)
        distinct = {name: np.unique(self.patients[name]) for name in names}
        return {name: values for name, values in distinct.items() if len(values) > 1}

    @cached_property
    def measurements(self) -> list[str]:
        """The columns that are treated as continuous. The others are `categories`."""
        spec = self.solved.analysis.spec
        declared = {name for f in self.stage.blip.factors for name in f.expression.categories}
        return [
            name
            for name, values in self.values.items()
            if spec.codings[name].is_number and len(values) > _FEW_VALUES and name not in declared
        ]

    @property
    def categories(self) -> list[str]:
        return [name for name in self.values if name not in self.measurements]

    def label(self, name: str, code: float) -> str:
        return str(value_label(self.solved.analysis, name, code))

    @cached_property
    def observed(self) -> ArmTable:
        """The arm table of this group's patients."""
        return self.solved.analysis.arm_table(self.index).of(self._rows)

    def at(self, point: Point) -> ArmTable:
        """The arm table at a point. A column that it leaves out is held at a typical value."""
        spec, full = self.solved.analysis.spec, self._typical | dict(point)
        count = max((np.size(values) for values in full.values()), default=1)
        columns = {name: np.broadcast_to(values, count) for name, values in full.items()}
        return spec.group_table(self.index, self.position, columns, count)

    def best(self, table: ArmTable) -> np.ndarray:
        return table.best(self.solved.blip(self.index), self.solved.analysis.settings.direction)

    def contrast(self, table: ArmTable, pair: Any, level: float = 0.95) -> TidyColumns:
        """One arm's linear predictor minus another's: a log odds ratio or a risk difference."""
        solved, index = self.solved, self.index
        pair = np.broadcast_to(np.reshape(pair, (2, -1)), (2, len(table.available)))
        half, error = table.half_difference(solved.blip(index), solved.blip_covariance(index), pair)
        return wald(2 * half, 2 * error, level, solved.stage_df[index])

    def effect(self, table: ArmTable, pair: Any, level: float = 0.95) -> pd.DataFrame:
        """The contrast and its limits as they are shown: an odds ratio, and not its logarithm."""
        figures = pd.DataFrame(self.contrast(table, pair, level))
        layout = self.solved.analysis.layout
        return layout.as_contrast(figures[["estimate", "conf_low", "conf_high"]])

    def leading_pair(self, table: ArmTable) -> np.ndarray:
        direction = self.solved.analysis.settings.direction
        return table.leading_pair(self.solved.blip(self.index), direction)

    def is_toss_up(self, table: ArmTable) -> np.ndarray:
        """Whether the interval of the best arm against the runner-up includes no effect."""
        return ~(self.contrast(table, self.leading_pair(table))["p_value"] < 1 - self.solved.level)

    def grid(self, name: str) -> np.ndarray:
        values = self.values[name][np.isfinite(self.values[name])]
        even = np.linspace(values[0], values[-1], _GRID)
        return np.union1d(even, values[:: len(values) // _GRID + 1])

    def turns(
        self, name: str, held: Point, verdict: Verdict, is_exact: bool = True
    ) -> tuple[list[Turn], list[Any]]:
        """Where the verdict changes along a measurement, and what it is between those places."""
        return self._turns(name, lambda values: verdict(self.at({**held, name: values})), is_exact)

    @cached_property
    def steps(self) -> dict[str, list[Turn]]:
        """The cut points of measurements that the formula only compares with numbers.

        It is empty for a lone measurement, whose thresholds are found from the rule itself.
        """
        steps = {}
        expressions = [factor.expression for factor in self.stage.blip.factors]
        for name in self.measurements if len(self.measurements) > 1 else ():
            tests = [each for each in expressions if name in each.columns]
            if all(test.is_logical and len(test.columns) == 1 for test in tests):
                steps[name] = self._turns(name, partial(self._pattern, name, tests), True)[0]
        return steps

    def _pattern(self, name: str, tests: list[Expression], values: Any) -> np.ndarray:
        """For each value, a number whose bits say which of the tests it passes."""
        codings = self.solved.analysis.spec.codings
        met = [test.holds({name: np.ravel(values)}, codings, np) for test in tests]
        return 2.0 ** np.arange(len(tests)) @ met

    def _turns(
        self, name: str, of: Callable[[Any], np.ndarray], is_exact: bool
    ) -> tuple[list[Turn], list[Any]]:
        grid = self.grid(name)
        grid = np.unique(grid.round()) if _is_whole(self.values[name]) else grid
        verdicts = of(grid)
        if not (places := np.flatnonzero(verdicts[1:] != verdicts[:-1])).size:
            return [], [verdicts[0]]
        low, high = grid[places], grid[places + 1]
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            is_below = of(middle) == verdicts[places]
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        turns = [
            _rounded(cut, self.values[name], lambda at, k=k: of(at)[0] == verdicts[k + 1], is_exact)  # type: ignore[misc]
            for cut, k in zip(high, places, strict=True)
        ]
        return turns, [verdicts[0], *verdicts[places + 1]]

    @cached_property
    def _rows(self) -> np.ndarray:
        analysis = self.solved.analysis
        return analysis.treated(self.index) & analysis.members(self.index)[self.position]

    @cached_property
    def _typical(self) -> dict[str, float]:
        def typical(name: str) -> float:
            if name in self.measurements:
                return np.nanquantile(self.patients[name], 0.5, method="lower")
            values, counts = np.unique(self.patients[name], return_counts=True)
            return values[np.argmax(counts)]

        return {name: typical(name) for name in self.patients}

    def held_in_words(self, names: list[str]) -> str:
        return ", ".join(
            f"{self.words.column(name)} = {self._typical[name]:.4g}"
            if name in self.measurements
            else f"{self.words.column(name)} = {self.label(name, self._typical[name])}"
            for name in names
        )


def _is_whole(values: np.ndarray) -> bool:
    return not (values[np.isfinite(values)] % 1).any()


def _rounded(
    cut: float, seen: np.ndarray, is_above: Callable[[float], bool], is_exact: bool
) -> Turn:
    """A threshold rounded to few digits.

    If `is_exact`, it keeps enough to put every patient on the same side as the rule does. Otherwise
    a few in a thousand may fall on the other side. On a whole-number score it is a whole number.
    """
    low, high = np.nanmin(seen), np.nanmax(seen)
    fewest = int(np.ceil(-np.log10((high - low) / 200)))
    for places in range(fewest, fewest + 9):
        value = round(cut, places) + 0.0
        is_step = abs(value - cut) < 1e-9 * (high - low)
        is_closed = bool(is_step and is_above(np.clip(value, low, high)))
        moved = (seen >= value if is_closed else seen > value) != (seen >= cut)
        if moved.mean() <= (0 if is_exact else _MISPLACED):
            break
    if value % 1 and _is_whole(seen):
        return Turn(value, str(math.floor(cut)), False)
    return Turn(value, np.format_float_positional(value, max(places, 0), trim="-"), is_closed)


def group_rules(solved: SolvedAnalysis, index: int, words: Words = AS_TYPED) -> list[GroupRule]:
    """The rule of each of a stage's groups that has a choice."""
    return [
        GroupRule(solved, index, k, words) for k, _ in solved.analysis.spec.stages[index].choices
    ]
