"""A formula fitted to data, and its matrices.

formulaic decides which categories lose their reference level. It never sees the data, so it
cannot drop a row, evaluate a factor or recode an unseen level.
"""

import math
import operator
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from typing import Any

import formulaic
import numpy as np
import pandas as pd

from jaxdtr._common.arrays import AnyArray, ArrayModule
from jaxdtr._common.errors import FitError, InputError
from jaxdtr._common.limits import MOST_COLUMNS
from jaxdtr._data.columns.coding import Coding, position_in
from jaxdtr._data.columns.labels import label_of
from jaxdtr._data.columns.values import check_level_count
from jaxdtr._data.formulas.expression import Expression
from jaxdtr._data.formulas.formula import Formula
from jaxdtr._data.formulas.interpreter import Columns


@dataclass(frozen=True)
class Factor:
    """An expression with what it learnt: its transforms' state, and a category's values."""

    expression: Expression
    state: dict[str, Any]
    values: tuple[float, ...] | None


@dataclass(frozen=True)
class Terms:
    """A formula fitted to data. Each column multiplies (factor, component of it) pairs."""

    text: str
    factors: tuple[Factor, ...]
    products: tuple[tuple[tuple[int, int], ...], ...]
    names: tuple[str, ...]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for f in self.factors for name in f.expression.columns))

    @property
    def required(self) -> list[str]:
        return list(dict.fromkeys(name for f in self.factors for name in f.expression.required))

    def without(self, positions: Collection[int]) -> "Terms":
        kept = [k for k in range(len(self.names)) if k not in positions]
        products, names = (tuple(each[k] for k in kept) for each in (self.products, self.names))
        return replace(self, products=products, names=names)  # type: ignore[arg-type]

    def matrix(
        self,
        columns: Columns,
        codings: Mapping[str, Coding],
        active: AnyArray,
        xp: ArrayModule,
        gaps: bool = False,
    ) -> AnyArray:
        """The design, with zeros in rows that are not `active`, which may hold anything.

        A category's unseen value gives NaN, never the reference level. With `gaps`, a factor is 0
        where its columns are missing.
        """
        if xp is np and not active.any():
            return np.zeros((len(active), len(self.names)))

        def components(factor: Factor) -> list[AnyArray]:
            rows = recorded(factor.expression, columns, active, xp) if gaps else active
            safe = {n: fill_inactive(columns[n], rows, xp) for n in factor.expression.columns}
            return [
                part * rows if gaps else part for part in _components(factor, safe, codings, xp)
            ]

        with np.errstate(all="ignore"):
            parts = [components(factor) for factor in self.factors]
            built = [
                math.prod((parts[factor][k] for factor, k in pairs), start=1.0 * active)
                for pairs in self.products
            ]
        return xp.stack(built).T if built else xp.zeros((len(active), 0))


def recorded(expression: Expression, columns: Columns, rows: AnyArray, xp: ArrayModule) -> AnyArray:
    """Those of the rows that have what the expression requires."""
    return reduce(operator.and_, [~xp.isnan(columns[name]) for name in expression.required], rows)


def fill_inactive(values: AnyArray, active: AnyArray, xp: ArrayModule) -> AnyArray:
    """Copy an active row over the others, since multiplying by 0 would not cancel a NaN."""
    source = xp.max(xp.where(active, xp.arange(len(active)), 0))
    return xp.where(active.reshape(-1, *[1] * (values.ndim - 1)), values, values[source])


def _components(
    factor: Factor, columns: Columns, codings: Mapping[str, Coding], xp: ArrayModule
) -> list[AnyArray]:
    result = factor.expression.evaluate(columns, codings, factor.state, xp)
    if factor.values is None:
        return [result] if result.ndim == 1 else list(result.T)
    seen = xp.where(xp.isin(result, xp.asarray(factor.values)), 1.0, xp.nan)
    return [seen * (result == value) for value in factor.values]


def learn_terms(
    formula: Formula,
    columns: Columns,
    codings: Mapping[str, Coding],
    active: np.ndarray,
    weighted: np.ndarray,
) -> Terms:
    """Learn from the active rows that have a factor's columns. A level needs a `weighted` row."""
    expressions, learnt = formula.expressions, []
    for expression in expressions:
        rows = recorded(expression, columns, active, np)
        subset = {name: columns[name][rows] for name in expression.columns}
        learnt.append(_learn_factor(expression, subset, codings, weighted[rows]))
    factors, labels = [factor for factor, _ in learnt], [label for _, label in learnt]
    terms = [[expressions.index(expression) for expression in term] for term in formula.terms]
    products: list[tuple[tuple[int, int], ...]] = []
    names: list[str] = []
    for term in _full_rank_terms(terms, [factor.values is not None for factor in factors]):
        choices = [[(f, k) for k in range(int(reduced), len(labels[f]))] for f, reduced in term]
        if len(products) + math.prod(map(len, choices)) > MOST_COLUMNS:
            raise InputError(
                f"The formula {formula.text!r} has more than {MOST_COLUMNS:,} columns, the limit. "
                "Look for a category with many levels, such as an ID, or an interaction of two."
            )
        for backwards in product(*choices[::-1]):  # The first factor varies fastest, as in R.
            pairs = backwards[::-1]
            parts = [
                expressions[f].name + labels[f][k].replace("[", "[T." if reduced else "[", 1)
                for (f, k), (_, reduced) in zip(pairs, term, strict=True)
            ]
            products.append(pairs)
            names.append(":".join(parts) or "Intercept")
    return Terms(formula.text, tuple(factors), tuple(products), tuple(names))


def _learn_factor(
    expression: Expression, columns: Columns, codings: Mapping[str, Coding], weighted: np.ndarray
) -> tuple[Factor, list[str]]:
    state: dict[str, Any] = {}
    with np.errstate(all="ignore"):
        result = expression.evaluate(columns, codings, state, np)
    levels = expression.levels(codings)
    if levels is None and not expression.is_declared_category:
        suffixes = [""] if result.ndim == 1 else [f"[{k + 1}]" for k in range(result.shape[1])]
        return Factor(expression, state, None), suffixes
    values = np.unique(result[np.isfinite(result)]).tolist()
    check_level_count(expression.name, len(values), len(result))
    if len(values) < 2:
        message = f"The category {expression.name} has only one level in the rows used. Remove it."
        raise FitError(message, "collinear")
    values = np.unique(result[np.isfinite(result) & weighted]).tolist()
    labels = [label_of(value) if levels is None else levels[int(value)] for value in values]
    if expression.reference is not None:
        codes = codings[expression.columns[0]].labels if expression.is_column else ()
        what = f"The reference of {expression.name}"
        first = position_in(labels, expression.reference, what, codes)
        values.insert(0, values.pop(first))
        labels.insert(0, labels.pop(first))
    return Factor(expression, state, tuple(values)), [f"[{label}]" for label in labels]


def _full_rank_terms(
    terms: list[list[int]], is_category: list[bool]
) -> list[list[tuple[int, bool]]]:
    """Each term's factors, and whether each drops its reference level, from a stand-in frame."""
    if not any(is_category):
        return [[(factor, False) for factor in term] for term in terms]
    frame = pd.DataFrame(
        {
            f"f{k}": pd.Categorical(["a", "b"]) if category else [0.0, 1.0]
            for k, category in enumerate(is_category)
        }
    )
    text = " + ".join(["0", *(":".join(f"f{k}" for k in term) or "1" for term in terms)])
    structure = formulaic.model_matrix(text, frame, context={}).model_spec.structure
    return [
        [(int(scoped.factor.expr[1:]), scoped.reduced) for scoped in term.factors]
        for row in structure
        for term in row.scoped_terms
    ]
