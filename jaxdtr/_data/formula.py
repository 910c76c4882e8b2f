"""Formulas to matrices.

formulaic parses the terms and decides which categories lose their reference level. It never sees
the data, so it cannot drop a row, evaluate a factor or recode an unseen level.
"""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError

from jaxdtr._data.expression import Expression, Placeholders
from jaxdtr._data.limits import MOST_COLUMNS
from jaxdtr._data.values import Coding, check_level_count, label_of, position_in
from jaxdtr._errors import FitError, InputError

Columns = Mapping[str, Any]
_MOST_CROSSED = 10  # factors in one product, which has 2**10 terms


@dataclass(frozen=True)
class Formula:
    """A parsed formula: each term is a product of expressions, and the intercept is empty."""

    text: str
    terms: tuple[tuple[Expression, ...], ...]

    @classmethod
    def parse(cls, text: str, resolve: Callable[[str], str]) -> "Formula":
        names = Placeholders(resolve)
        code = names.hide(text) or "1"
        _check_operators(text, code)
        try:
            parsed = formulaic.Formula(code)
        except (FormulaicError, SyntaxError, RecursionError) as error:
            reason = names.show(str(error).splitlines()[0])
            raise InputError(f"Cannot read the formula {text!r}: {reason}") from error
        terms = [
            tuple(Expression.parse(names.show(f.expr, "`")) for f in term.factors if f.expr != "1")
            for term in parsed
        ]
        formula = cls(text, tuple(terms))
        for expression in formula.expressions:
            if not expression.columns:
                raise InputError(f"In the formula {text!r}, {expression.name} uses no column.")
        return formula

    @property
    def expressions(self) -> list[Expression]:
        return list(dict.fromkeys(expression for term in self.terms for expression in term))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for e in self.expressions for name in e.columns))


def _check_operators(text: str, code: str) -> None:
    """Refuse what a formula would read quite differently from how it looks."""
    outline = re.sub(r""""[^"]*"|'[^']*'""", "", code)
    while (inner := re.sub(r"\w+\s*\([^()]*\)|\{[^{}]*\}", "f", outline)) != outline:
        outline = inner
    if re.search(r"\w\s*\([^()]*\(", outline):  # A call that holds plain brackets.
        return _check_operators(text, re.sub(r"(\w\s*\([^()]*)\([^()]*\)", r"\1 1", outline))
    if re.search(r"[~|,]|(?<!\d)\.", outline):
        raise InputError(
            f"Write the formula {text!r} as terms joined by '+', with no ~ | , or dot."
        )
    if re.search(r"[<>=]|\w\s*\*\*|\b(and|or|not)\b", outline):
        raise InputError(
            f"In the formula {text!r}, put a power or a comparison inside I(): I(x**2), I(x > 0)."
        )
    powers = [int(power) for power in re.findall(r"\*\*\s*(\d{1,9})", outline)]
    crossed = max(part.count("*") for part in re.sub(r"\([^()]*\)", "", outline).split("+"))
    expanded = max(2, outline.count("+") + 1) ** min(math.prod(powers), 64)
    if crossed > _MOST_CROSSED or expanded > 100 * MOST_COLUMNS:
        raise InputError(f"The formula {text!r} expands to too many terms. List those you need.")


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

    def matrix(self, columns: Columns, codings: Mapping[str, Coding], active: Any, xp: Any) -> Any:
        """The design, with zeros in rows that are not `active`, which may hold anything.

        A category's unseen value gives NaN, never the reference level.
        """
        if xp is np and not active.any():
            return np.zeros((len(active), len(self.names)))
        safe = {name: fill_inactive(columns[name], active, xp) for name in self.columns}
        with np.errstate(all="ignore"):
            parts = [_components(factor, safe, codings, xp) for factor in self.factors]
            built = [
                math.prod((parts[factor][k] for factor, k in pairs), start=1.0 * active)
                for pairs in self.products
            ]
        return xp.stack(built).T if built else xp.zeros((len(active), 0))


def fill_inactive(values: Any, active: Any, xp: Any) -> Any:
    """Copy an active row over the others, since multiplying by 0 would not cancel a NaN."""
    stand_in = xp.max(xp.where(active, xp.arange(len(active)), 0))
    return xp.where(active.reshape(-1, *[1] * (values.ndim - 1)), values, values[stand_in])


def _components(factor: Factor, columns: Columns, codings: Any, xp: Any) -> list[Any]:
    result = factor.expression.evaluate(columns, codings, factor.state, xp)
    if factor.values is None:
        return [result] if result.ndim == 1 else list(result.T)
    seen = xp.where(xp.isin(result, xp.asarray(factor.values)), 1.0, xp.nan)
    return [seen * (result == value) for value in factor.values]


def learn_terms(
    formula: Formula, columns: Columns, codings: Mapping[str, Coding], active: np.ndarray
) -> Terms:
    """Learn transforms and levels from the active rows, which must be complete."""
    subset = {name: columns[name][active] for name in formula.columns}
    expressions = formula.expressions
    learnt = [_learn_factor(expression, subset, codings) for expression in expressions]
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
    expression: Expression, columns: Columns, codings: Any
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
    labels = [label_of(value) if levels is None else levels[int(value)] for value in values]
    if len(values) < 2:
        message = f"The category {expression.name} has only one level in the rows used. Remove it."
        raise FitError(message, "collinear")
    if expression.reference is not None:
        first = position_in(labels, expression.reference, f"The reference of {expression.name}")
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
