"""Counts of a trial's patients: by their paths through it, and by their baseline covariates."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import warn
from jaxdtr._data.columns.coding import Coding
from jaxdtr._data.columns.encoding import encode
from jaxdtr._data.columns.table import Table
from jaxdtr._data.columns.values import label_of
from jaxdtr._data.formulas.expression import column_or_expression
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.checks.columns import further_coding
from jaxdtr._model.sample.coded import CodedTable, arms_of_groups
from jaxdtr._model.sample.conditions import gap_signs
from jaxdtr._model.words import AS_TYPED, Words

INELIGIBLE, UNKNOWN = "not eligible", "unknown"
_FEW_VALUES = 2  # A number with no more values than this is counted like a category.


class Roll:
    """Every patient in the data, with those too whom the analysis could not use."""

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis
        self.coded = CodedTable(Table(analysis.frame), analysis.settings)

    def arms(self, index: int) -> pd.Categorical:
        """The arm that each patient got; missing for one who got none, or whose arm is unknown."""
        name = self.coded.treatments[index]
        levels, codes = self.coded.codings[name].levels or (), self.coded.columns[name]
        positions = np.where(codes < len(levels), codes, -1).astype(int)
        return pd.Categorical.from_codes(positions, pd.Index(list(levels)))

    def branches(self, index: int, words: Words = AS_TYPED) -> Iterator[tuple[str, np.ndarray]]:
        """Each way of meeting a stage, with its patients. The first are the groups of options."""
        coded, placed = self.coded, self.coded.eligibilities[index]
        stage, rest = coded.stages[index], ~placed.ineligible
        for (condition, _), rows in zip(stage.options, placed.groups, strict=True):
            reason = condition or stage.eligible
            yield words.condition(reason) if reason else "eligible", rows
            rest = rest & ~rows
        yield INELIGIBLE, placed.ineligible
        for condition, _ in (pair for each in coded.stages[: index + 1] for pair in each.settled):
            rows = rest & (condition.holds(coded.columns, coded.codings, np) == 1)
            yield words.condition(condition), rows
            rest = rest & ~rows
        yield UNKNOWN, rest

    def offered(self, index: int) -> list[tuple[int, ...]]:
        stage = self.coded.stages[index]
        return arms_of_groups(stage, self.coded.codings[stage.treatment])

    def reading(self, names: Any, value: float | None = None) -> np.ndarray:
        """Who has any of these outcomes recorded, or recorded as this value."""
        columns = [self.coded.measures[name] for name in names if name]
        marks = [~np.isnan(each) if value is None else each == value for each in columns]
        return np.any([~self.coded.everyone, *marks], axis=0)

    @cached_property
    def is_lost(self) -> np.ndarray:
        is_settled = self.coded.eligibilities[-1].is_settled
        return ~self.reading(self.coded.settings.outcomes) & ~is_settled

    @cached_property
    def has_refused(self) -> np.ndarray:
        """Who was asked for a sample and gave none, if the analysis says who was asked."""
        analysis, marks = self._analysis, ~self.coded.everyone
        if "refused" in analysis.settings.gaps:
            given = analysis.settings, analysis.spec, analysis.sample
            marks[analysis.exclusions.kept] = gap_signs("refused", *given, np) > 0
        return marks

    @cached_property
    def is_left_out(self) -> np.ndarray:
        """Who is missing from some stage of the fit, and has no settled or assumed outcome."""
        analysis, is_used = self._analysis, ~self.coded.everyone
        in_all, is_gone = analysis.weights > 0, analysis.weights < 0
        for index, stage in enumerate(analysis.sample.follow_up):
            in_all = in_all & (analysis.rows(index) | stage.is_settled | is_gone)
            is_gone = is_gone | stage.lost
        is_used[analysis.exclusions.kept] = in_all
        return ~is_used & ~self.coded.eligibilities[0].is_settled

    def reasons(self, words: Words) -> Iterator[tuple[str, np.ndarray]]:
        """Why patients were left out, with one reason for each: the first that applies."""
        coded, rest = self.coded, self.is_left_out
        outcome, settings = coded.settings.outcomes[0], coded.settings
        unverified = ~self.reading([settings.outcome]) & settings.is_validation_only
        lacking = {k: rows for k, rows in coded.missing.items() if k != outcome}
        causes = [
            ("with a weight of 0", ~coded.weighted),
            ("with no outcome", self.is_lost & coded.missing.get(outcome, False)),
            *((f"with no record of {words.column(k)}", rows) for k, rows in lacking.items()),
            ("not verified", unverified),
            ("with no usable outcome", coded.everyone),
        ]
        for text, rows in causes:
            yield text, rest & rows
            rest = rest & ~rows


def path_table(analysis: Analysis) -> pd.DataFrame:
    roll, settings, steps = Roll(analysis), analysis.settings, dict[str, Any]()
    for index, stage in enumerate(settings.stages):
        labels, masks = zip(*(pair for pair in roll.branches(index) if pair[1].any()), strict=True)
        if len(labels) > 1:
            branch = np.array(labels)[np.argmax(masks, axis=0)]
            steps[f"stage{index + 1}"] = pd.Categorical(branch, list(dict.fromkeys(labels)))
        steps[stage.treatment] = roll.arms(index)
    counts = {
        "patients": roll.coded.everyone,
        "lost": roll.is_lost,
        "reporting": roll.reading(settings.surrogate),
        "verified": roll.reading([settings.outcome]),
        **({"refused": roll.has_refused} if "refused" in settings.gaps else {}),
        "reported_events": roll.reading(settings.surrogate, 1),
        "verified_events": roll.reading([settings.outcome], 1),
        "left_out": roll.is_left_out,
    }
    if not settings.surrogate:
        del counts["reporting"], counts["reported_events"]
    keys = [pd.Series(each, name=f"{k}_" if k in counts else k) for k, each in steps.items()]
    return pd.DataFrame(counts).groupby(keys, observed=True, dropna=False).sum().reset_index()


def baseline_table(analysis: Analysis, columns: Any = None) -> pd.DataFrame:
    first = analysis.spec.stages[0]
    if columns is None:
        columns = list(dict.fromkeys([*first.treatment_free.columns, *first.blip.columns]))
    names = list(columns) if isinstance(columns, list | tuple) else [columns]
    if not names:
        raise InputError("The first stage has no covariates. Name the columns to describe.")
    if analysis.imputed and len(analysis.imputed.recorded):
        analysis = replace(analysis, frame=analysis.imputed.recorded)
    elif analysis.imputed:
        warn("The stack lacks the data before imputation, so this table is of its first one.")
    table = Table(analysis.frame)
    declared = {table.position(n) for each in analysis.spec.expressions for n in each.categories}
    checked = set(map(table.position, analysis.spec.codings))
    arms, rows = Roll(analysis).arms(0), []
    for name in names:
        expression = column_or_expression(name, table)
        if not expression.is_column:
            raise InputError(f"baseline describes columns, and {name!r} is not one. Add it as one.")
        (column,), position = expression.columns, table.position(expression.columns[0])
        is_category = position in declared or expression.is_declared_category
        used = ~pd.isna(arms) & (position not in checked)
        coding = further_coding(table, column, used, is_category, analysis.settings)
        for level, members, values in _levels(table[column], coding, is_category):
            for arm in arms.categories:
                own = values[members & (arms == arm)]
                row = {"variable": name, "level": level, "arm": arm, "patients": len(own)}
                row["share"] = np.nan if level is None else len(own) / (arms == arm).sum()
                rows.append(row | {"mean": own.mean(), "sd": own.std()})
    return pd.DataFrame(rows).astype({"level": "string"})


def _levels(
    series: pd.Series, coding: Coding, is_category: bool
) -> Iterator[tuple[Any, np.ndarray, pd.Series]]:
    """Each level with its patients. A measurement has the one level None, and its values."""
    codes = encode(series, coding)
    seen, blank = np.unique(codes[~np.isnan(codes)]), pd.Series(np.full(len(codes), np.nan))
    if coding.levels is None and len(seen) > _FEW_VALUES and not is_category:
        yield None, ~np.isnan(codes), pd.Series(codes)
    else:
        for code in seen:
            first = series.iloc[int(np.argmax(codes == code))]
            label = coding.levels[int(code)] if coding.levels else label_of(first)
            yield str(dict(coding.labels).get(label, label)), codes == code, blank
    if np.isnan(codes).any():
        yield "missing", np.isnan(codes), blank
