"""The columns that an analysis names, checked and coded as floats."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxdtr._columns import (
    Coding,
    Table,
    Values,
    covariate_coding,
    encode,
    groups,
    numbers,
    outcomes,
    refuse_missing_code,
    treatment_coding,
)
from jaxdtr._data.recipe import eligibility, missing_by_column, stage_needs
from jaxdtr._errors import InputError
from jaxdtr._formulas import Expression, Formula
from jaxdtr._specification import Settings, Stage


@dataclass(frozen=True)
class ParsedStage:
    treatment: str
    treated: Any
    treatment_free: Formula
    blip: Formula
    eligible: Expression | None
    ineligible: Formula | None

    @property
    def expressions(self) -> list[Expression]:
        formulas = [self.treatment_free, self.blip, *([self.ineligible] if self.ineligible else [])]
        expressions = [expression for formula in formulas for expression in formula.expressions]
        return [*expressions, *([self.eligible] if self.eligible else [])]


class CodedTable:
    """`columns` feed formulas; `measures` are the outcomes and other requested numbers."""

    def __init__(self, table: Table, settings: Settings) -> None:
        self.table, self.settings = table, settings
        self.outcomes = [table.name(name) for name in settings.outcomes]
        self.treatments = [table.name(stage.treatment) for stage in settings.stages]
        self.stages = [self._parse(stage) for stage in settings.stages]
        self.formulas = {k: Formula.parse(text, table) for k, text in settings.formulas.items()}
        self._check_roles()
        self.everyone = np.ones(len(table.frame), bool)
        self.measures = outcomes({n: table[n] for n in settings.outcomes}, settings.positive)
        self.measures |= {name: numbers(table[name]) for name in settings.numbers}
        self.weighted = self.everyone
        if settings.weights is not None and (self.measures[settings.weights] != 0).any():
            self.weighted = self.measures[settings.weights] != 0
        self.codings: dict[str, Coding] = {}
        self.columns: dict[str, np.ndarray] = {}
        self._read_covariates()
        self.eligible = [self._read_treatment(stage) for stage in self.stages]
        for name, rows in self.rows_using().items():
            if name not in self.categories and self.codings[name].is_number:
                refuse_missing_code(table[name][rows])
        self.clusters = None if settings.cluster is None else groups(table[settings.cluster])

    def _parse(self, stage: Stage) -> ParsedStage:
        table, eligible = self.table, stage.eligible
        if eligible is not None and eligible in table:
            eligible = f"`{eligible}`"
        return ParsedStage(
            table.name(stage.treatment),
            stage.treated,
            Formula.parse(stage.treatment_free, table),
            Formula.parse(stage.blip, table),
            None if eligible is None else Expression.parse(eligible, table),
            None if stage.ineligible is None else Formula.parse(stage.ineligible, table),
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
            if not stage.blip.terms:
                raise InputError(f"{where} has an empty blip. Use '1' for no tailoring.")
        for name, formula in self.formulas.items():
            _refuse(f"The formula for {name}", formula.expressions, self.outcomes, "an outcome")

    def _read_covariates(self) -> None:
        parts: list[ParsedStage | Formula] = [*self.stages, *self.formulas.values()]
        expressions = self.expressions = [each for part in parts for each in part.expressions]
        self.categories = {name for e in expressions for name in e.categories}
        valued = {name for e in expressions for name in e.valued}
        flags = {s.eligible.columns[0] for s in self.stages if s.eligible and s.eligible.is_column}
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

    def _read_treatment(self, stage: ParsedStage) -> np.ndarray:
        """Code one treatment from its eligible rows, and return who those are."""
        name = stage.treatment
        eligible = eligibility(stage.eligible, self.columns, self.codings, np) * self.everyone
        if eligible.ndim > 1 or not np.isin(eligible[~np.isnan(eligible)], (0, 1)).all():
            raise InputError(f"eligible= for {name!r} must be true or false in each row.")
        if not (eligible == 1).any():
            raise InputError(f"Nobody is eligible for {name!r}. Check the condition.")
        series = self.table[name][eligible == 1]
        every_arm = treatment_coding(series, stage.treated)
        coding = self.codings[name] = every_arm
        if len(every_arm.levels or ()) > 2 and not self.weighted.all():
            weighted = series[self.weighted[eligible == 1]]
            coding = self.codings[name] = treatment_coding(weighted, stage.treated)
        # An arm that has no weight counts for nothing, so any code will do for it.
        places = [*(coding.find(arm) or 0 for arm in every_arm.levels or ()), np.nan]
        arms = np.where(eligible == 0, len(coding.levels or ()), np.nan)
        given = np.nan_to_num(encode(series, every_arm), nan=-1).astype(int)
        arms[eligible == 1] = np.array(places)[given]
        self.columns[name] = arms
        return eligible

    def _needs(self) -> Iterator[tuple[str, np.ndarray]]:
        for stage, eligible in zip(self.stages, self.eligible, strict=True):
            yield from stage_needs(stage, eligible, self.everyone, np)
        for formula in self.formulas.values():
            yield from ((name, self.everyone) for name in formula.required)

    def rows_using(self) -> dict[str, np.ndarray]:
        """For each column, the rows in which its value matters."""
        conditions = [stage.eligible for stage in self.stages if stage.eligible]
        using = {name: self.everyone for condition in conditions for name in condition.columns}
        for name, rows in self._needs():
            using[name] = using.get(name, False) | rows
        return using

    def missing(self) -> dict[str, np.ndarray]:
        """For each column, the rows that need it and lack it."""
        absent = missing_by_column(self._needs(), self.columns, np)
        for stage, eligible in zip(self.stages, self.eligible, strict=True):
            absent[stage.treatment] |= np.isnan(eligible) & ~np.any(list(absent.values()), axis=0)
        settings = self.settings
        unrecorded = [np.isnan(self.measures[name]) for name in settings.outcomes]
        absent[settings.outcomes[0]] = np.logical_and.reduce(unrecorded)
        for name in settings.numbers:
            absent[name] = absent.get(name, False) | np.isnan(self.measures[name])
        if settings.cluster is not None and self.clusters is not None:
            absent[settings.cluster] = absent.get(settings.cluster, False) | np.isnan(self.clusters)
        return {name: rows for name, rows in absent.items() if rows.any()}


def _refuse(where: str, expressions: list[Expression], names: Sequence[str], role: str) -> None:
    for name in names:
        if any(name in expression.columns for expression in expressions):
            raise InputError(
                f"{where} uses {name!r}, which is {role}. A formula may use only what is known "
                "before the decision; the blip is multiplied by the treatment for you."
            )
