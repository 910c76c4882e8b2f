"""The text of a formula or a condition to terms, and terms to matrices."""

from jaxdtr._formulas.expression import Expression
from jaxdtr._formulas.formula import Formula
from jaxdtr._formulas.interpreter import NOT_ELIGIBLE, Columns
from jaxdtr._formulas.terms import Factor, Terms, fill_inactive, learn_terms, recorded

__all__ = [
    "NOT_ELIGIBLE",
    "Columns",
    "Expression",
    "Factor",
    "Formula",
    "Terms",
    "fill_inactive",
    "learn_terms",
    "recorded",
]
