"""From the user's table to a study's complete rows, its plan and its columns as floats."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._data import values
from jaxdtr._data.dropping import check_ineligible_stay, check_later_treatments
from jaxdtr._data.expression import NOT_ELIGIBLE, Expression
from jaxdtr._data.formula import Formula, Terms, learn_terms
from jaxdtr._data.plan import Plan, StagePlan, eligibility, missing_by_column, stage_needs
from jaxdtr._data.rank import check_finite, independent_columns
from jaxdtr._data.stage import Stage
from jaxdtr._data.table import Table
from jaxdtr._data.values import Coding
from jaxdtr._errors import InputError


@dataclass(frozen=True)
class Request:
    """The columns that an analysis needs. A row needs only one of `outcomes`."""

    stages: tuple[Stage, ...]
    outcomes: tuple[str, ...]
    formulas: Mapping[str, str] = field(default_factory=dict)
    numbers: tuple[str, ...] = ()
    cluster: str | None = None
    positive: Any = None
    drop_missing: bool = True


@dataclass(frozen=True)
class Sample:
    """`columns` feed formulas; `measures` are the outcomes and other requested numbers."""

    plan: Plan
    terms: dict[str, Terms]
    columns: dict[str, np.ndarray]
    measures: dict[str, np.ndarray]
    clusters: np.ndarray | None
    index: pd.Index
    kept: np.ndarray
    missing: dict[str, int]
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class _ParsedStage:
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


def read_sample(data: Any, request: Request) -> Sample:
    """Check, code and complete the data. Rows are dropped alike at every stage."""
    table = Table(data)
    if table.frame.empty:
        raise InputError("The data have no rows.")
    reader = _Reader(table, request)
    missing = reader.missing()
    dropped = np.logical_or.reduce([np.zeros(len(table.frame), bool), *missing.values()])
    counts = {name: int(rows.sum()) for name, rows in missing.items()}
    warnings = list(check_later_treatments(reader.stages, reader.columns))
    check_ineligible_stay(dict(zip(reader.treatments, reader.eligible, strict=True)), missing)
    if dropped.any():
        by_column = ", ".join(f"{name}: {count:,}" for name, count in counts.items())
        summary = f"{dropped.sum():,} of {len(dropped):,} rows have missing values ({by_column})"
        if dropped.all() or not request.drop_missing:
            raise InputError(f"{summary}. Fill them in, or leave those columns or rows out.")
        warnings.append(f"{summary}, and were dropped at every stage.")
        # Read again, so that no level or arm is learnt from a dropped row.
        reader = _Reader(Table(table.frame[~dropped]), request)
    plan, terms = reader.learn()
    columns, measures, index = reader.columns, reader.measures, reader.table.frame.index
    return Sample(
        plan, terms, columns, measures, reader.clusters, index, ~dropped, counts, tuple(warnings)
    )


class _Reader:
    def __init__(self, table: Table, request: Request) -> None:
        self.table, self.request = table, request
        self.outcomes = [table.name(name) for name in request.outcomes]
        self.treatments = [table.name(stage.treatment) for stage in request.stages]
        self.stages = [self._parse(stage) for stage in request.stages]
        self.formulas = {k: Formula.parse(text, table.name) for k, text in request.formulas.items()}
        self._check_roles()
        self.everyone = np.ones(len(table.frame), bool)
        self.codings: dict[str, Coding] = {}
        self.columns: dict[str, np.ndarray] = {}
        self._read_covariates()
        self.eligible = [self._read_treatment(stage) for stage in self.stages]
        self._check_values()
        self.measures = {n: values.binary(table[n], request.positive) for n in request.outcomes}
        self.measures |= {name: values.numbers(table[name]) for name in request.numbers}
        self.clusters = None if request.cluster is None else values.groups(table[request.cluster])

    def _parse(self, stage: Stage) -> _ParsedStage:
        name, eligible = self.table.name, stage.eligible
        if eligible is not None and eligible in self.table:
            eligible = f"`{eligible}`"
        return _ParsedStage(
            name(stage.treatment),
            stage.treated,
            Formula.parse(stage.treatment_free, name),
            Formula.parse(stage.blip, name),
            None if eligible is None else Expression.parse(eligible, name),
            None if stage.ineligible is None else Formula.parse(stage.ineligible, name),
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
            self._refuse(where, stage.expressions, self.outcomes, "an outcome")
            self._refuse(where, stage.expressions, [stage.treatment], "its own treatment")
            later = self.treatments[index + 1 :]
            self._refuse(where, stage.expressions, later, "a later stage's treatment")
            if not stage.blip.terms:
                raise InputError(f"{where} has an empty blip. Use '1' for no tailoring.")
        for name, formula in self.formulas.items():
            self._refuse(
                f"The formula for {name}", formula.expressions, self.outcomes, "an outcome"
            )

    @staticmethod
    def _refuse(where: str, expressions: list[Expression], names: Sequence[str], role: str) -> None:
        for name in names:
            if any(name in expression.columns for expression in expressions):
                raise InputError(
                    f"{where} uses {name!r}, which is {role}. A formula may use only what is known "
                    "before the decision; the blip is multiplied by the treatment for you."
                )

    def _read_covariates(self) -> None:
        parts: list[_ParsedStage | Formula] = [*self.stages, *self.formulas.values()]
        expressions = [expression for part in parts for expression in part.expressions]
        categories = {e.columns[0] for e in expressions if e.is_declared_category and e.is_column}
        self.categories = categories
        flags = {s.eligible.columns[0] for s in self.stages if s.eligible and s.eligible.is_column}
        for name in dict.fromkeys(name for e in expressions for name in e.columns):
            if name in self.treatments:
                continue
            series = self.table[name]
            if name in flags:
                self.codings[name] = Coding(is_flag=True)
            else:
                self.codings[name] = values.covariate_coding(series, name in categories)
            self.columns[name] = values.encode(series, self.codings[name])

    def _read_treatment(self, stage: _ParsedStage) -> np.ndarray:
        """Code one treatment from its eligible rows, and return who those are."""
        eligible = eligibility(stage.eligible, self.columns, self.codings, np) * self.everyone
        if eligible.ndim > 1 or not np.isin(eligible[~np.isnan(eligible)], (0, 1)).all():
            raise InputError(
                f"eligible= for {stage.treatment!r} must be true or false in each row."
            )
        if not (eligible == 1).any():
            raise InputError(f"Nobody is eligible for {stage.treatment!r}. Check the condition.")
        series = self.table[stage.treatment][eligible == 1]
        coding = self.codings[stage.treatment] = values.treatment_coding(series, stage.treated)
        arms = np.where(eligible == 0, len(coding.levels or ()), np.nan)
        arms[eligible == 1] = values.encode(series, coding)
        self.columns[stage.treatment] = arms
        return eligible

    def _check_values(self) -> None:
        for name, rows in self._needs():
            if name not in self.categories and self.codings[name] == Coding():
                values.refuse_missing_code(self.table[name][rows])
        positive, outcomes = self.request.positive, self.request.outcomes
        recorded = (key for name in outcomes for key in values.Values(self.table[name]).keys)
        if positive is not None and values.key_of(positive) not in recorded:
            raise InputError(f"positive={positive!r} is not a value of {' or '.join(outcomes)}.")

    def _needs(self) -> Iterator[tuple[str, np.ndarray]]:
        for stage, eligible in zip(self.stages, self.eligible, strict=True):
            yield from stage_needs(stage, eligible, self.everyone, np)
        for formula in self.formulas.values():
            yield from ((name, self.everyone) for name in formula.columns)

    def missing(self) -> dict[str, np.ndarray]:
        """For each column, the rows that need it and lack it."""
        absent = missing_by_column(self._needs(), self.columns, np)
        for stage, eligible in zip(self.stages, self.eligible, strict=True):
            absent[stage.treatment] |= np.isnan(eligible) & ~np.any(list(absent.values()), axis=0)
        request = self.request
        unrecorded = [np.isnan(self.measures[name]) for name in request.outcomes]
        absent[request.outcomes[0]] = np.logical_and.reduce(unrecorded)
        for name in request.numbers:
            absent[name] = absent.get(name, False) | np.isnan(self.measures[name])
        if request.cluster is not None and self.clusters is not None:
            absent[request.cluster] = absent.get(request.cluster, False) | np.isnan(self.clusters)
        return {name: rows for name, rows in absent.items() if rows.any()}

    def _terms(self, formula: Formula, rows: np.ndarray) -> Terms:
        terms = learn_terms(formula, self.columns, self.codings, rows)
        matrix = terms.matrix(self.columns, self.codings, rows, np)
        check_finite(matrix, terms.names, self.table.frame.index)
        # The level for the ineligible is ours, so its redundant columns are ours to remove.
        order = sorted(range(len(terms.names)), key=lambda k: NOT_ELIGIBLE in terms.names[k])
        if not order or NOT_ELIGIBLE not in terms.names[order[-1]]:
            return terms
        independent = {order[k] for k in independent_columns(matrix[:, order], 1.0 * rows)}
        kept = [
            k for k, name in enumerate(terms.names) if k in independent or NOT_ELIGIBLE not in name
        ]
        products, names = (
            tuple(terms.products[k] for k in kept),
            tuple(terms.names[k] for k in kept),
        )
        return replace(terms, products=products, names=names)

    def learn(self) -> tuple[Plan, dict[str, Terms]]:
        plan = Plan(self.codings, ())
        for stage, eligible in zip(self.stages, self.eligible, strict=True):
            free, blip = (self._terms(f, eligible == 1) for f in (stage.treatment_free, stage.blip))
            learnt = StagePlan(stage.treatment, free, blip, stage.eligible)
            if (others := eligible == 0).any():
                learnt = self._model_ineligible(plan, learnt, stage.ineligible, others)
            plan = Plan(self.codings, (*plan.stages, learnt))
        return plan, {
            k: self._terms(formula, self.everyone) for k, formula in self.formulas.items()
        }

    def _model_ineligible(
        self, plan: Plan, stage: StagePlan, formula: Formula | None, rows: np.ndarray
    ) -> StagePlan:
        if formula is not None or not plan.stages:
            return replace(stage, ineligible=self._terms(formula or Formula("1", ((),)), rows))
        # Some inherited terms may be constant among the ineligible. They are no part of any rule.
        previous = plan.matrices(len(plan.stages) - 1, self.columns, rows, np).design(np)
        return replace(stage, inherited=tuple(independent_columns(previous, 1.0 * rows)))
