"""The columns that an analysis names, checked and coded as floats."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.checks import listing
from jaxdtr._common.errors import InputError
from jaxdtr._data.columns.accidents import refuse_missing_code
from jaxdtr._data.columns.coding import Coding
from jaxdtr._data.columns.encoding import covariate_coding, encode, groups, treatment_coding
from jaxdtr._data.columns.numeric import numbers, outcomes
from jaxdtr._data.columns.table import Table
from jaxdtr._data.columns.values import Values, label_of
from jaxdtr._data.formulas.expression import Expression, column_or_expression
from jaxdtr._data.formulas.terms import Formula
from jaxdtr._model.matrices.eligibility import (
    Eligibility,
    check_groups,
    eligibility_at,
    history_needs,
)
from jaxdtr._model.options.settings import Settings
from jaxdtr._model.options.stage import Stage
from jaxdtr._model.sample.follow_up import Sample, follow_up_of, needs_of
from jaxdtr.core._study import VALIDATION_NAME, propensity_name, staying_name

_FEW_SLIPS = 4


@dataclass(frozen=True)
class ParsedStage:
    treatment: str
    treated: Any
    treatment_free: Formula
    blip: Formula
    eligible: Expression | None
    ineligible: Formula | None
    offered: tuple[tuple[Expression, Sequence[Any]], ...]
    settled: tuple[tuple[Expression, float], ...]

    @property
    def options(self) -> tuple[tuple[Expression | None, int], ...]:
        return tuple((condition, len(arms)) for condition, arms in self.offered) or ((None, 2),)

    @property
    def conditions(self) -> list[Expression]:
        given = [self.eligible, *(condition for condition, _ in (*self.offered, *self.settled))]
        return [condition for condition in given if condition]

    @property
    def expressions(self) -> list[Expression]:
        formulas = [self.treatment_free, self.blip, *([self.ineligible] if self.ineligible else [])]
        return [*(each for formula in formulas for each in formula.expressions), *self.conditions]


class CodedTable:
    """The user's columns as floats, with each stage's eligibility and follow-up.

    `columns` feed formulas; `measures` are the outcomes and other requested numbers. `weighted`
    marks the rows whose weight is not 0, and `missing` those that need a column and lack it.
    `unseen` has the levels that only patients with no outcome have, which count as missing.
    """

    def __init__(self, table: Table, settings: Settings) -> None:
        self.table, self.settings = table, settings
        self.outcomes = [table.name(name) for name in settings.outcomes]
        self.treatments = [table.name(stage.treatment) for stage in settings.stages]
        self.stages = [self._parse(stage) for stage in settings.stages]
        self.formulas = {
            k: Formula.parse(text, table)
            for k, text in (settings.formulas | settings.nuisance).items()
            if isinstance(text, str)
        }
        texts = [text for each in settings.conditions.values() for text in each]
        self.conditions = {text: column_or_expression(text, table) for text in texts}
        self._check_roles()
        self.everyone = np.ones(len(table.frame), bool)
        self.measures = outcomes({n: table[n] for n in settings.outcomes}, settings.positive)
        for name in (*settings.numbers, *settings.chance_columns):
            self.measures[name] = numbers(table[name])
        self.weighted = self.everyone
        if settings.weights is not None and (self.measures[settings.weights] != 0).any():
            self.weighted = self.measures[settings.weights] != 0
        self.codings: dict[str, Coding] = {}
        self.columns: dict[str, np.ndarray] = {}
        self._read_covariates()
        self.eligibilities = [self._read_treatment(index) for index in range(len(self.stages))]
        self.clusters = None if settings.cluster is None else groups(table[settings.cluster])
        self._follow_patients()
        for name, rows in self.rows_using().items():
            if name not in self.categories and self.codings[name].is_number:
                refuse_missing_code(table[name][rows])

    @property
    def sample(self) -> Sample:
        return Sample(self.columns, self.measures, self.clusters, self.follow_up)

    def _parse(self, stage: Stage) -> ParsedStage:
        table, condition = self.table, partial(column_or_expression, table=self.table)
        return ParsedStage(
            table.name(stage.treatment),
            stage.treated,
            Formula.parse(stage.treatment_free, table),
            Formula.parse(stage.blip, table),
            None if stage.eligible is None else condition(stage.eligible),
            None if stage.ineligible is None else Formula.parse(stage.ineligible, table),
            tuple((condition(text), arms) for text, arms in (stage.options or {}).items()),
            tuple((condition(text), float(y)) for text, y in (stage.settled or {}).items()),
        )

    def _check_roles(self) -> None:
        roles = [*self.outcomes, *self.treatments]
        if twice := [name for name in roles if roles.count(name) > 1]:
            raise InputError(
                f"Column {twice[0]!r} is given twice among the treatments, surrogate and outcome. "
                "Each needs a column of its own."
            )
        for index, stage in enumerate(self.stages):
            where = f"Stage {index + 1}"
            if stage.eligible and stage.treatment in stage.eligible.columns:
                raise InputError(
                    f"{where} uses {stage.treatment!r}, which is its own treatment, in eligible=. "
                    "Say why patients faced the decision, as in 'not responded', so that new "
                    "patients can be advised and a dropout is not taken for one who did not."
                )
            _refuse(where, stage.expressions, self.outcomes, "an outcome")
            _refuse(where, stage.expressions, [stage.treatment], "its own treatment")
            later = self.treatments[index + 1 :]
            _refuse(where, stage.expressions, later, "a later stage's treatment")
            for name, first in ((propensity_name(index), index), (staying_name(index), index + 1)):
                if formula := self.formulas.get(name):
                    future = self.treatments[first:]
                    _refuse(f"The formula for {name}", formula.expressions, future, "not yet given")
            if not stage.blip.terms:
                raise InputError(f"{where} has an empty blip. Use '1' for no tailoring.")
        for name, texts in self.settings.conditions.items():
            # Who was asked may depend on the readings, but nothing may on the verified outcome.
            barred = self.outcomes[-1:] if name == "asked" else self.outcomes
            _refuse(name, [self.conditions[text] for text in texts], barred, "an outcome")
        for name, formula in self.formulas.items():
            if name != VALIDATION_NAME:
                _refuse(f"The formula for {name}", formula.expressions, self.outcomes, "an outcome")
            elif self.outcomes[-1] in formula.columns:
                raise InputError(
                    f"validation_chance uses {self.outcomes[-1]!r}, which is an outcome that only "
                    "the validated have. It may use the surrogate, treatments and covariates."
                )

    def _read_covariates(self) -> None:
        parts: list[ParsedStage | Formula] = [*self.stages, *self.formulas.values()]
        expressions = self.expressions = [each for part in parts for each in part.expressions]
        expressions += self.conditions.values()
        self.categories = {name for e in expressions for name in e.categories}
        valued = {name for e in expressions for name in e.valued}
        conditions = [*(c for s in self.stages for c in s.conditions), *self.conditions.values()]
        flags = {c.columns[0] for c in conditions if c.is_column}
        for name in dict.fromkeys(name for e in expressions for name in e.columns):
            if name in self.treatments:
                continue
            series = self.table[name]
            if name in flags:
                coding = Coding(is_flag=True, labels=Values(series).value_labels)
            elif name in valued:
                coding = covariate_coding(series, name in self.categories)
            else:
                coding = Coding(is_presence=True)
            self.codings[name], self.columns[name] = coding, encode(series, coding)

    def _read_treatment(self, index: int) -> Eligibility:
        """Code one treatment from its eligible rows, and return each patient's eligibility."""
        stage, labels = self.stages[index], self.table.frame.index
        name = stage.treatment
        for condition in stage.conditions:
            truth = condition.holds(self.columns, self.codings, np) * self.everyone
            if truth.ndim > 1 or not np.isin(truth[~np.isnan(truth)], (0, 1)).all():
                raise InputError(
                    f"For {name!r}, {condition.name} must be true or false in each row."
                )
        eligibility = eligibility_at(
            self.stages, index, self.columns, self.codings, self.everyone, np
        )
        if not (eligible := eligibility.eligible).any():
            blank = listing({column: 0 for column, rows in eligibility.unknown if rows.any()})
            hint = f" A blank in {blank} means unknown: fill in 0 for no." if blank else ""
            raise InputError(f"Nobody is eligible for {name!r}. Check the condition.{hint}")
        check_groups(stage, eligibility, labels)
        self._check_settled(stage, eligibility)
        series = self.table[name][eligible]
        coding = every_arm = treatment_coding(series, stage.treated)
        if len(every_arm.levels or ()) > 2 and not self.weighted.all():
            coding = treatment_coding(series[self.weighted[eligible]], stage.treated)
        # An arm that has no weight counts for nothing, so any code will do for it.
        places = [*(coding.find(arm) or 0 for arm in every_arm.levels or ()), np.nan]
        has_none = eligibility.ineligible | eligibility.is_settled
        arms = np.where(has_none, len(coding.levels or ()), np.nan)
        given = np.nan_to_num(encode(series, every_arm), nan=-1).astype(int)
        arms[eligible] = np.array(places)[given]
        _check_arms_given(stage, coding, eligibility, np.where(self.weighted, arms, np.nan), labels)
        self.codings[name], self.columns[name] = coding, arms
        return eligibility

    def _check_settled(self, stage: ParsedStage, eligibility: Eligibility) -> None:
        outcome, labels = self.settings.outcome, self.table.frame.index
        positive = self.settings.positive
        recoded = "" if positive is None else f" In both, 1 stands for positive={positive!r}."
        for condition, value in stage.settled:
            meets = condition.holds(self.columns, self.codings, np) == 1
            rivals = {"another condition": eligibility.settled == 1 - value}
            if outcome is not None and not self.settings.reference:
                rivals[f"column {outcome!r}"] = self.measures[outcome] == 1 - value
            for name, sure in self.settings.sure_readings:
                read = self.measures[name][meets & ~np.isnan(self.measures[name])]
                # If a few or all deny it, those may be slips or a filler, and draw only a warning.
                if sure != value and max(_FEW_SLIPS, len(read) / 10) < (read == sure).sum() < len(
                    read
                ):
                    rival = f"column {name!r}, which a rate of 0 makes certain,"
                    rivals[rival] = self.measures[name] == sure
            for rival, rows in rivals.items():
                if (clash := meets & rows).any():
                    raise InputError(
                        f"In row {labels[int(np.argmax(clash))]}, {condition.name} settles the "
                        f"outcome at {value:g}, but {rival} has it as {1 - value:g} "
                        f"({clash.sum():,} such row(s)). Correct the data or settled=.{recoded}"
                    )

    def _follow_patients(self) -> None:
        """Set `follow_up` and `missing`.

        A level that only dropouts have gets no coefficient, so it is blanked and follow-up is
        worked out again.
        """
        clusters = {} if self.clusters is None else {str(self.settings.cluster): self.clusters}
        needs = needs_of(self.settings, self.formulas, self.outcomes)
        self.unseen: dict[str, list[Any]] = {}
        while True:
            values = clusters | self.columns | self.measures
            self.follow_up, absent = follow_up_of(
                self.stages, self.eligibilities, needs, values, self.settings, np
            )
            self.missing = {name: rows for name, rows in absent.items() if rows.any()}
            if not (unseen := next(self._unseen_levels(), None)):
                return
            column, lost = unseen
            levels, codes = self.codings[column].levels, np.unique(self.columns[column][lost])
            labels = [levels[int(code)] if levels else label_of(code) for code in codes]
            self.unseen.setdefault(column, []).extend(labels)
            self.columns[column] = np.where(lost, np.nan, self.columns[column])

    def _unseen_levels(self) -> Iterator[tuple[str, np.ndarray]]:
        for stage, follow_up in zip(self.stages, self.follow_up, strict=True):
            rows = follow_up.known & follow_up.eligibility.eligible & self.weighted
            informative = rows & follow_up.fitted & ~follow_up.lost
            for each in (*stage.treatment_free.expressions, *stage.blip.expressions):
                name = each.columns[0]
                is_category = each.levels(self.codings) is not None or each.is_declared_category
                if is_category and each.is_column and informative.any():
                    values = self.columns[name]
                    seen = np.unique(values[informative])
                    if (lost := rows & ~np.isin(values, seen) & ~np.isnan(values)).any():
                        yield name, lost

    def rows_using(self) -> dict[str, np.ndarray]:
        """For each column, the rows in which its value matters."""
        conditions = [condition for stage in self.stages for condition in stage.conditions]
        using = {name: self.everyone for condition in conditions for name in condition.columns}
        for index, stage in enumerate(self.stages):
            needs = history_needs(self.stages, self.eligibilities, index, self.everyone)
            for name, rows in (*needs, (stage.treatment, self.eligibilities[index].eligible)):
                using[name] = using.get(name, False) | rows
        given = [f for name, f in self.formulas.items() if name not in self.settings.shrunk_rates]
        others = {name for formula in given for name in formula.required}
        return dict.fromkeys(sorted(others), self.everyone) | using


def _refuse(where: str, expressions: list[Expression], names: Sequence[str], role: str) -> None:
    for name in names:
        if any(name in expression.columns for expression in expressions):
            raise InputError(
                f"{where} uses {name!r}, which is {role}. A formula may use only what is known "
                "before the decision; the blip is multiplied by the treatment for you."
            )


def arms_of_groups(stage: ParsedStage, coding: Coding) -> list[tuple[int, ...]]:
    """Each group's arms as listed, with the reference first, but with any treated= arm last."""
    if not stage.offered:
        return [tuple(range(len(coding.levels or ())))]
    treated = None if stage.treated is None else coding.find(stage.treated)
    groups = []
    for condition, labels in stage.offered:
        what = f"In options= for {stage.treatment!r}, an arm where {condition.name}"
        arms = [coding.position(label, what) for label in labels]
        if len(set(arms)) < len(arms):
            raise InputError(f"{what} is listed twice.")
        groups.append(tuple(sorted(arms, key=lambda arm: arm == treated)))
    return groups


def _check_arms_given(
    stage: ParsedStage,
    coding: Coding,
    eligibility: Eligibility,
    given: np.ndarray,
    labels: pd.Index,
) -> None:
    for (condition, _), arms, members in zip(
        stage.offered, arms_of_groups(stage, coding), eligibility.groups, strict=False
    ):
        if (wrong := members & ~np.isnan(given) & ~np.isin(given, arms)).any():
            row, names = int(np.argmax(wrong)), coding.levels or ()
            raise InputError(
                f"Row {labels[row]} got {stage.treatment} = {names[int(given[row])]!r}, but where "
                f"{condition.name} the options are {listing([names[arm] for arm in arms])} "
                f"({wrong.sum():,} such row(s)). Correct the data or options=."
            )
