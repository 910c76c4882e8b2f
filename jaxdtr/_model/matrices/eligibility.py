"""Each patient's eligibility at one decision: settled, ineligible, or in a group with its arms."""

import operator
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from jaxdtr._common.arrays import AnyArray, ArrayModule
from jaxdtr._common.errors import InputError
from jaxdtr._data.columns.coding import Coding
from jaxdtr._data.formulas.expression import Expression
from jaxdtr._data.formulas.interpreter import Columns
from jaxdtr._data.formulas.terms import Formula, Terms

Need = tuple[str, AnyArray]  # a column, and the rows that need it


class StageText(Protocol):
    """What a `ParsedStage` and a `StageSpec` share: formulas, and who faces the decision."""

    @property
    def treatment(self) -> str: ...
    @property
    def treatment_free(self) -> Formula | Terms: ...
    @property
    def blip(self) -> Formula | Terms: ...
    @property
    def eligible(self) -> Expression | None: ...
    @property
    def ineligible(self) -> Formula | Terms | None: ...
    @property
    def settled(self) -> tuple[tuple[Expression, float], ...]: ...
    @property
    def options(self) -> tuple[tuple[Expression | None, int], ...]:
        """Each group's condition and number of arms. Without options=, all are one group."""


class Eligibility(NamedTuple):
    """Who is settled, eligible or ineligible at one stage, and in which group of options.

    `settled` is the certain outcome, or NaN. A patient who is none of the three cannot be placed.
    `unknown` has, for each column of a condition, the rows that cannot be placed for lack of it.
    """

    settled: AnyArray
    eligible: AnyArray
    ineligible: AnyArray
    groups: tuple[AnyArray, ...]
    unknown: tuple[Need, ...]
    is_open: AnyArray  # known not to be settled

    @property
    def is_settled(self) -> AnyArray:
        return self.settled >= 0


def eligibility_at(
    stages: Sequence[StageText],
    index: int,
    columns: Columns,
    codings: Mapping[str, Coding],
    everyone: AnyArray,
    xp: ArrayModule,
) -> Eligibility:
    """Each patient's eligibility at a stage.

    A condition is ignored if `columns` lacks one of its columns, as new patients' data may.
    """

    def truth(condition: Expression | None, otherwise: float) -> AnyArray:
        if condition is None or not all(name in columns for name in condition.columns):
            return otherwise * everyone
        return condition.holds(columns, codings, xp) * everyone

    stage = stages[index]
    settling = [(c, truth(c, 0.0), value) for s in stages[: index + 1] for c, value in s.settled]
    settled, is_open = np.nan * everyone, everyone
    for _, holds, value in reversed(settling):
        settled, is_open = xp.where(holds == 1, value, settled), is_open & (holds == 0)
    faced = truth(stage.eligible, 1.0)
    eligible = is_open & (faced == 1)
    members = [truth(condition, 1.0) for condition, _ in stage.options]
    groups = tuple(eligible & (member == 1) for member in members)
    unplaced = eligible & ~reduce(operator.or_, groups)
    unknowns = [
        *((condition, xp.isnan(settled) & xp.isnan(holds)) for condition, holds, _ in settling),
        (stage.eligible, is_open & xp.isnan(faced)),
        *((c, unplaced & xp.isnan(m)) for (c, _), m in zip(stage.options, members, strict=True)),
    ]
    unknown = [(n, rows) for c, rows in unknowns if c for n in c.columns if n in columns]
    return Eligibility(settled, eligible, is_open & (faced == 0), groups, tuple(unknown), is_open)


def choosing(stage: StageText, eligibility: Eligibility) -> AnyArray:
    """Who has two or more arms to choose from, and so a blip."""
    pairs = zip(eligibility.groups, stage.options, strict=True)
    return reduce(operator.or_, [group for group, (_, arms) in pairs if arms > 1])


def history_needs(
    stages: Sequence[StageText], eligibilities: Sequence[Eligibility], index: int, rows: AnyArray
) -> Iterator[Need]:
    """The columns that predict a stage's best outcome, each with the rows that need it.

    The treatment that was given at this stage is not among them.
    """
    stage, eligibility = stages[index], eligibilities[index]
    yield from ((name, rows & unknown) for name, unknown in eligibility.unknown)
    yield from ((name, rows & eligibility.eligible) for name in stage.treatment_free.required)
    yield from ((name, rows & choosing(stage, eligibility)) for name in stage.blip.required)
    if stage.ineligible:
        yield from ((name, rows & eligibility.ineligible) for name in stage.ineligible.required)
    elif stage.eligible and index:  # They are modelled by the previous stage's whole design.
        others = rows & eligibility.ineligible
        yield from history_needs(stages, eligibilities, index - 1, others)
        yield stages[index - 1].treatment, others & eligibilities[index - 1].eligible


def missing_by_column(
    needs: Iterable[Need], columns: Columns, xp: ArrayModule
) -> dict[str, AnyArray]:
    """For each column, the rows that need it and lack it."""
    absent: dict[str, Any] = {}
    for name, rows in needs:
        absent[name] = absent.get(name, False) | (rows & xp.isnan(columns[name]))
    return absent


def check_groups(stage: StageText, eligibility: Eligibility, labels: pd.Index) -> None:
    """Each eligible patient must meet exactly one condition of options=."""
    count = np.sum(eligibility.groups, axis=0)
    wrong = eligibility.eligible & (count != 1)
    for _, is_unknown in eligibility.unknown:
        wrong &= ~is_unknown
    if wrong.any():
        row = int(np.argmax(wrong))
        pairs = zip(stage.options, eligibility.groups, strict=True)
        met = [condition.name for (condition, _), members in pairs if condition and members[row]]
        raise InputError(
            f"In options= for {stage.treatment!r}, row {labels[row]} meets "
            f"{' and '.join(met) or 'no condition'} ({wrong.sum():,} such row(s)). Each eligible "
            "patient must meet exactly one."
        )
