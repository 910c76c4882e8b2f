"""A formula's text to its terms, and those terms, once fitted to data, to matrices.

formulaic expands the operators and decides which categories lose their reference level. It sees
only placeholders, so it cannot drop a row, evaluate a factor or recode an unseen level.
"""

import math
import operator
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError

from jaxdtr._common.arrays import AnyArray, ArrayModule
from jaxdtr._common.errors import FitError, InputError
from jaxdtr._common.limits import MOST_COLUMNS
from jaxdtr._data.columns.coding import Coding
from jaxdtr._data.columns.table import Table
from jaxdtr._data.columns.values import check_level_count, label_of
from jaxdtr._data.formulas.expression import Expression
from jaxdtr._data.formulas.interpreter import Columns
from jaxdtr._data.formulas.spelling import QUOTED, asking_for_backticks, respell
from jaxdtr._data.formulas.transforms import EXTENDS

_FEWEST_APART = 10
_MOST_CROSSED = 10  # factors in one product, which has 2**10 terms
_PIECE = re.compile(rf"{QUOTED}|[A-Za-z][\w.]*\(|.")


@dataclass(frozen=True)
class Formula:
    """A parsed formula: each term is a product of expressions, and the intercept is empty."""

    text: str
    terms: tuple[tuple[Expression, ...], ...]

    @classmethod
    def parse(cls, text: str, table: Table | None = None) -> "Formula":
        with asking_for_backticks(text, table):
            outline, factors = _outline(respell(text, table).removeprefix("~"))
            _check_operators(text, outline)
            try:
                parsed = formulaic.Formula(outline.strip() or "1")
                terms = [tuple(factors[f.expr] for f in t.factors if f.expr != "1") for t in parsed]
            except (FormulaicError, SyntaxError, RecursionError, KeyError) as error:
                reason = str(error).splitlines()[0]
                reason = re.sub(r"factor_\d+", lambda match: factors[match[0]].name, reason)
                raise InputError(f"Cannot read the formula {text!r}: {reason}") from error
        for expression in factors.values():
            if not expression.columns:
                raise InputError(f"In the formula {text!r}, {expression.name} uses no column.")
        return cls(text, tuple(terms))

    @property
    def expressions(self) -> list[Expression]:
        return list(dict.fromkeys(expression for term in self.terms for expression in term))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for e in self.expressions for name in e.columns))

    @property
    def required(self) -> list[str]:
        return list(dict.fromkeys(name for e in self.expressions for name in e.required))


def _outline(source: str) -> tuple[str, dict[str, Expression]]:
    """The formula with a placeholder for each column, call and ``{...}``; and what each is."""
    placeholders: dict[tuple[str, bool], tuple[str, Expression]] = {}
    outline, inner, depth = "", "", 0
    for piece in _PIECE.findall(source):
        if not (depth or piece == "{" or (len(piece) > 1 and piece[0] not in "'\"")):
            outline += "**" if piece == "^" else piece
            continue
        inner, depth = inner + piece, depth + piece.endswith(("(", "{")) - (piece in (")", "}"))
        if not depth:
            expression, inner = Expression(inner[1:-1] if inner[0] == "{" else inner), ""
            same = expression.name, expression.is_column
            new = f"factor_{len(placeholders)}", expression
            outline += f" {placeholders.setdefault(same, new)[0]} "
    if depth:
        raise InputError(f"Cannot read the formula {source!r}: a bracket is not closed.")
    return outline, dict(placeholders.values())


def _check_operators(text: str, outline: str) -> None:
    """Refuse what a formula would read quite differently from how it looks."""
    if re.search(r"[~|,]|(?<!\d)\.", outline):
        raise InputError(
            f"Write the formula {text!r} as terms joined by '+', with no outcome, bar, comma or "
            "dot. A condition goes inside I()."
        )
    if re.search(r"[<>=!&]|\w\s*\*\*|\b(and|or|not|in)\b", outline):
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

    @property
    def required(self) -> list[str]:
        return list(dict.fromkeys(name for f in self.factors for name in f.expression.required))

    def extended(self) -> "Terms":
        """These terms for another imputation, whose values may lie a little further out."""
        states = [{k: v | {EXTENDS: True} for k, v in f.state.items()} for f in self.factors]
        pairs = zip(self.factors, states, strict=True)
        return replace(self, factors=tuple(replace(f, state=state) for f, state in pairs))

    def without(self, positions: Collection[int]) -> "Terms":
        kept = [k for k in range(len(self.names)) if k not in positions]
        products = tuple(self.products[k] for k in kept)
        return replace(self, products=products, names=tuple(self.names[k] for k in kept))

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
            parts = _components(factor, safe, codings, xp)
            return [part * rows for part in parts] if gaps else parts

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
    taught: list[tuple[list[str], np.ndarray]],
) -> Terms:
    """Fit a formula to the active rows, each factor to those of them that have its columns.

    A category keeps only the levels that some `weighted` row has. `taught` gathers the columns and
    the rows from which each transform has learnt.
    """
    expressions, learnt = formula.expressions, []
    for expression in expressions:
        rows = recorded(expression, columns, active, np)
        subset = {name: columns[name][rows] for name in expression.columns}
        state = _state_from_like_rows(expression, columns, codings, rows, taught)
        is_new = not state
        learnt.append(_learn_factor(expression, subset, codings, weighted[rows], state))
        taught += [(expression.columns, rows)] * bool(is_new and state)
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


def _state_from_like_rows(
    expression: Expression,
    columns: Columns,
    codings: Mapping[str, Coding],
    rows: np.ndarray,
    taught: list[tuple[list[str], np.ndarray]],
) -> dict[str, Any]:
    """What a transform learns from an earlier one's rows, if those have only a few more patients.

    A saved regime holds both means, and their difference would be those patients' values.
    """
    for names, wider in taught:
        is_like = not (rows & ~wider).any() and (wider & ~rows).sum() < _FEWEST_APART
        if is_like and names == expression.columns:
            with suppress(InputError), np.errstate(all="ignore"):
                subset, state = {name: columns[name][wider] for name in names}, dict[str, Any]()
                expression.evaluate(subset, codings, state, np)
                return state
    return {}


def _learn_factor(
    expression: Expression,
    columns: Columns,
    codings: Mapping[str, Coding],
    weighted: np.ndarray,
    state: dict[str, Any],
) -> tuple[Factor, list[str]]:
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
        first = Coding(tuple(labels), labels=codes).position(expression.reference, what)
        values.insert(0, values.pop(first))
        labels.insert(0, labels.pop(first))
    return Factor(expression, state, tuple(values)), [f"[{label}]" for label in labels]


def _full_rank_terms(
    terms: list[list[int]], is_category: list[bool]
) -> list[list[tuple[int, bool]]]:
    """Each term's factors, and whether each drops its reference level.

    formulaic decides this on a dummy frame of two rows.
    """
    if not any(is_category):
        return [[(factor, False) for factor in term] for term in terms]
    dummies = [pd.Categorical(["a", "b"]) if category else [0.0, 1.0] for category in is_category]
    frame = pd.DataFrame({f"f{k}": dummy for k, dummy in enumerate(dummies)})
    text = " + ".join(["0", *(":".join(f"f{k}" for k in term) or "1" for term in terms)])
    structure = formulaic.model_matrix(text, frame, context={}).model_spec.structure
    return [
        [(int(scoped.factor.expr[1:]), scoped.reduced) for scoped in term.factors]
        for row in structure
        for term in row.scoped_terms
    ]
