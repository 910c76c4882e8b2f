"""Expressions in formulas: parsed, checked against a short list, and interpreted.

Nothing is passed to ``eval``. The same interpreter runs on NumPy and on ``jax.numpy``.
"""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

from jaxdtr._data.limits import MOST_FORMULA_CHARACTERS
from jaxdtr._data.transforms import TRANSFORMS, apply_transform
from jaxdtr._data.values import Coding, key_of, position_in
from jaxdtr._errors import InputError
from jaxdtr._options import suggestion

ELEMENTWISE = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "minimum", "maximum")
FUNCTIONS = (*ELEMENTWISE, "I", "C", *TRANSFORMS)
NOT_ELIGIBLE = "(not eligible)"  # a further level of a treatment with three or more arms

_KEYWORD = r"(?:and|or|not|in|if|else|for|is|True|False)(?![\w.])"
_TOKEN = re.compile(
    rf"""(?P<other>"[^"]*"|'[^']*'|\d+\.?\d*(?:[eE][-+]?\d+)?(?![\w.])|{_KEYWORD})
    |`(?P<quoted>[^`]+)`
    |(?P<bare>\w[\w.]*(?:[ ]+(?!{_KEYWORD})\w[\w.]*)*)(?P<call>\s*(?:\(|=(?!=)))?
    |(?P<caret>\^)""",
    re.VERBOSE,
)
_ARITHMETIC: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
_COMPARISONS: dict[type, Any] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_LOGIC = (ast.BoolOp, ast.And, ast.Or, ast.BitAnd, ast.BitOr, ast.Not, ast.Invert)
_STRUCTURE = (ast.BinOp, ast.UnaryOp, ast.USub, ast.UAdd, ast.Compare, ast.In, ast.NotIn)
_LEAVES = (ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple, ast.Call, ast.keyword)
_ALLOWED = (*_ARITHMETIC, *_COMPARISONS, *_LOGIC, *_STRUCTURE, *_LEAVES)


class Placeholders:
    """Swaps column names for plain identifiers, so that any name survives any parser."""

    def __init__(self, resolve: Callable[[str], str] = str) -> None:
        self._resolve = resolve
        self.names: dict[str, str] = {}

    def hide(self, text: str) -> str:
        if not isinstance(text, str):
            raise InputError(f"A formula must be text, not {text!r}.")
        if len(text) > MOST_FORMULA_CHARACTERS:
            raise InputError(f"A formula may have {MOST_FORMULA_CHARACTERS:,} characters at most.")
        return _TOKEN.sub(self._replace, re.sub(r"[\r\n\t]", " ", text)).strip()

    def _replace(self, match: re.Match[str]) -> str:
        if match["caret"]:
            return "**"
        if match["call"]:
            function = match["bare"].removeprefix("np.")
            if match["call"].endswith("(") and function not in FUNCTIONS:
                raise InputError(
                    f"A formula cannot call {function!r}.{suggestion(function, FUNCTIONS)} The "
                    f"functions are {', '.join(FUNCTIONS)}. Put a column name that has brackets "
                    "or other symbols in backticks."
                )
            return function + match["call"]
        if match["other"]:
            return match["other"]
        name = self._resolve(match["quoted"] or match["bare"])
        known = {column: placeholder for placeholder, column in self.names.items()}
        placeholder = known.get(name, f"column_{len(known)}")
        self.names[placeholder] = name
        return placeholder

    def show(self, code: str, quote: str = "") -> str:
        def restore(match: re.Match[str]) -> str:
            return quote + self.names[match[0]] + quote if match[0] in self.names else match[0]

        return re.sub(r""""[^"]*"|'[^']*'|column_\d+""", restore, code)


@dataclass(frozen=True)
class Expression:
    """An expression over columns. In `source`, every column's name is in backticks."""

    source: str

    @classmethod
    def parse(cls, text: str, resolve: Callable[[str], str] = str) -> "Expression":
        names = Placeholders(resolve)
        expression = cls(names.show(names.hide(text), quote="`"))
        _ = expression.tree
        return expression

    @cached_property
    def tree(self) -> ast.expr:
        names = Placeholders()
        try:
            tree = ast.parse(names.hide(self.source), mode="eval").body
        except (SyntaxError, RecursionError, MemoryError) as error:
            raise InputError(f"Cannot read {self.source!r} as an expression.") from error
        called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
        for node in ast.walk(tree):
            is_function = isinstance(node, ast.Name) and node.id in FUNCTIONS
            if isinstance(node, ast.Name) and node.id in names.names and id(node) not in called:
                node.id = names.names[node.id]
            elif not isinstance(node, _ALLOWED) or (id(node) in called) != is_function:
                raise InputError(
                    f"{self.source!r} is not allowed in a formula. Use columns, arithmetic, "
                    f"comparisons and the functions {', '.join(FUNCTIONS)}."
                )
        return tree

    @property
    def name(self) -> str:
        return ast.unparse(self.tree)

    @property
    def columns(self) -> list[str]:
        nodes = list(ast.walk(self.tree))
        called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        names = (node.id for node in nodes if isinstance(node, ast.Name) and id(node) not in called)
        return list(dict.fromkeys(names))

    @property
    def is_column(self) -> bool:
        return isinstance(self.subject, ast.Name)

    @property
    def is_declared_category(self) -> bool:
        return isinstance(self.tree, ast.Call) and ast.unparse(self.tree.func) == "C"

    @property
    def subject(self) -> ast.expr:
        """The expression without any ``C(...)`` around it."""
        tree = self.tree
        if not (isinstance(tree, ast.Call) and self.is_declared_category):
            return tree
        if len(tree.args) != 1 or {word.arg for word in tree.keywords} - {"reference"}:
            raise InputError(f"Write {self.name} as C(column) or C(column, reference=level).")
        return tree.args[0]

    @property
    def reference(self) -> Any:
        words = self.tree.keywords if isinstance(self.tree, ast.Call) else []
        return _literal(words[0].value) if words and self.is_declared_category else None

    def levels(self, codings: Mapping[str, Coding]) -> tuple[Any, ...] | None:
        """The labels that the values index, if this is a categorical column."""
        return _levels(self.subject, codings)

    def evaluate(
        self, columns: Mapping[str, Any], codings: Mapping[str, Coding], state: Any, xp: Any
    ) -> Any:
        """A float for each row, or a matrix. A transform learns into `state` on its first use."""
        if self.levels(codings) is not None:
            return columns[self.columns[0]]
        try:
            return _Interpreter(columns, codings, state, xp).number(self.subject)
        except RecursionError as error:
            raise InputError("An expression in the formula is nested too deeply.") from error


def _levels(node: ast.expr, codings: Mapping[str, Coding]) -> tuple[Any, ...] | None:
    coding = codings[node.id] if isinstance(node, ast.Name) else Coding()
    if coding.levels is None or not coding.is_treatment:
        return coding.levels
    return None if len(coding.levels) == 2 else (*coding.levels, NOT_ELIGIBLE)


def _literal(node: ast.expr) -> Any:
    try:
        return ast.literal_eval(node)
    except ValueError as error:
        raise InputError(f"{ast.unparse(node)} must be a constant in this formula.") from error


@dataclass
class _Interpreter:
    columns: Mapping[str, Any]
    codings: Mapping[str, Coding]
    state: dict[str, Any]
    xp: Any

    def number(self, node: ast.expr) -> Any:
        match node:
            case ast.Name(id=name):
                return self._column(name, node)
            case ast.Constant(value=int() | float() as value) if abs(value) < 1e300:
                return self.xp.asarray(float(value))
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=operand):
                return self._truth(operator.eq, self.number(operand), 0.0)
            case ast.UnaryOp(op=op, operand=operand):
                return self.number(operand) * (-1 if isinstance(op, ast.USub) else 1)
            case ast.BinOp(left=left, op=ast.BitAnd() | ast.BitOr() as op, right=right):
                return self._logic(isinstance(op, ast.BitAnd), [left, right])
            case ast.BinOp(left=left, op=op, right=right):
                return _ARITHMETIC[type(op)](self._flat(left), self._flat(right))
            case ast.BoolOp(op=op, values=values):
                return self._logic(isinstance(op, ast.And), values)
            case ast.Compare(left=left, ops=ops, comparators=others):
                links = zip([left, *others], ops, others, strict=False)
                return reduce(operator.mul, [self._compare(*link) for link in links])
            case ast.Call(func=ast.Name(id=function)):
                return self._call(function, node)
        raise InputError(f"{ast.unparse(node)} cannot be used as a number in a formula.")

    def _flat(self, node: ast.expr) -> Any:
        value = self.number(node)
        if value.ndim > 1:
            raise InputError(f"{ast.unparse(node)} has several columns; use it as a term alone.")
        return value

    def _column(self, name: str, node: ast.expr) -> Any:
        if _levels(node, self.codings) is not None:
            raise InputError(
                f"Column {name!r} is a category, so it cannot be used in arithmetic. Use it as a "
                "term, or compare it with one of its levels."
            )
        values = self.columns[name]
        if self.codings[name].is_treatment:
            return self.xp.where(values == 2, 0.0, 2 * values - 1)
        return values

    def _truth(self, test: Any, left: Any, right: Any) -> Any:
        return self.xp.where(self.xp.isnan(left + right), self.xp.nan, 1.0 * test(left, right))

    def _logic(self, is_and: bool, nodes: list[ast.expr]) -> Any:
        """One false part settles ``and``, and one true part ``or``, even if another is missing."""
        xp, deciding = self.xp, 0.0 if is_and else 1.0
        parts = [self._truth(operator.ne, self._flat(node), 0.0) for node in nodes]
        settled = reduce(operator.or_, [part == deciding for part in parts])
        return xp.where(settled, deciding, 0 * sum(parts) + 1 - deciding)

    def _compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> Any:
        if isinstance(op, ast.In | ast.NotIn):
            if not isinstance(right, ast.List | ast.Tuple) or not right.elts:
                raise InputError(f"'in' needs a list of values, not {ast.unparse(right)}.")
            found = reduce(self.xp.maximum, [self._compare(left, ast.Eq(), e) for e in right.elts])
            return found if isinstance(op, ast.In) else 1 - found
        test = _COMPARISONS[type(op)]
        if isinstance(right, ast.Name) and not isinstance(left, ast.Name) and test is operator.eq:
            left, right = right, left
        is_text = isinstance(right, ast.Constant) and isinstance(right.value, str)
        if isinstance(left, ast.Name) and (is_text or _levels(left, self.codings) is not None):
            return self._compare_with_label(left.id, test, _literal(right))
        if isinstance(left, ast.Name) and self.codings[left.id].is_treatment:
            self._check_coded_comparison(left.id, right)
        return self._truth(test, self._flat(left), self._flat(right))

    def _compare_with_label(self, name: str, test: Any, label: Any) -> Any:
        levels = self.codings[name].levels
        if levels is None and isinstance(key_of(label), float):
            return self._truth(test, self.columns[name], key_of(label))
        if levels is None or test not in (operator.eq, operator.ne):
            raise InputError(f"Column {name!r} cannot be compared with {label!r} in that way.")
        position = position_in(levels, label, f"The value compared with {name!r}")
        return self._truth(test, self.columns[name], float(position))

    def _check_coded_comparison(self, name: str, other: ast.expr) -> None:
        """``a == 1`` must not quietly mean another arm than the one that the user calls 1."""
        if not isinstance(other, ast.Constant | ast.UnaryOp):
            return
        arms = [key_of(arm) for arm in self.codings[name].levels or ()]
        value = key_of(_literal(other))
        if value in arms and value != 2 * arms.index(value) - 1:
            raise InputError(
                f"Treatment {name!r} is coded -1/+1 in formulas, so comparing it with "
                f"{ast.unparse(other)} is ambiguous. Quote the arm: {name} == '{_literal(other)}'."
            )

    def _call(self, function: str, node: ast.Call) -> Any:
        text = ast.unparse(node)
        if function in TRANSFORMS and node.args:
            settings = [_literal(argument) for argument in node.args[1:]]
            words = {str(word.arg): _literal(word.value) for word in node.keywords}
            values, state = self._flat(node.args[0]), self.state.setdefault(text, {})
            return apply_transform(function, text, values, settings, words, state)
        expected = 2 if function in ("minimum", "maximum") else 1
        if function == "C" or node.keywords or len(node.args) != expected:
            raise InputError(f"{text} has the wrong arguments, or cannot be used there.")
        arguments = [self._flat(argument) for argument in node.args]
        return arguments[0] if function == "I" else getattr(self.xp, function)(*arguments)
