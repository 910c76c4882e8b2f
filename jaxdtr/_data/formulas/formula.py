"""A formula's text to its terms. formulaic expands the operators, and sees only placeholders."""

import math
import re
from dataclasses import dataclass

import formulaic
from formulaic.errors import FormulaicError

from jaxdtr._common.errors import InputError
from jaxdtr._common.limits import MOST_COLUMNS
from jaxdtr._data.columns.table import Table
from jaxdtr._data.formulas.expression import Expression
from jaxdtr._data.formulas.spelling import QUOTED, asking_for_backticks, respell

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
    found: dict[tuple[str, bool], tuple[str, Expression]] = {}
    outline, inner, depth = "", "", 0
    for piece in _PIECE.findall(source):
        if not (depth or piece == "{" or (len(piece) > 1 and piece[0] not in "'\"")):
            outline += "**" if piece == "^" else piece
            continue
        inner, depth = inner + piece, depth + piece.endswith(("(", "{")) - (piece in (")", "}"))
        if not depth:
            expression, inner = Expression(inner[1:-1] if inner[0] == "{" else inner), ""
            same = expression.name, expression.is_column
            outline += f" {found.setdefault(same, (f'factor_{len(found)}', expression))[0]} "
    if depth:
        raise InputError(f"Cannot read the formula {source!r}: a bracket is not closed.")
    return outline, dict(found.values())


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
