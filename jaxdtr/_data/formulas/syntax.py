"""Respelt text to a syntax tree, in which ``&``, ``|``, ``~`` and ``!`` bind as they do in R.

Python's parser does the work, and what it returns is checked against a short list.
"""

import ast
import re
from functools import reduce
from typing import Any

from jaxdtr._common.errors import InputError
from jaxdtr._common.limits import MOST_LEVELS
from jaxdtr._data.formulas.spelling import FUNCTIONS, QUOTED

# The tabs mark an operator that was written as R's symbol. The user's text has none.
_SYMBOLS = {"&": "\tand ", "&&": "\tand ", "|": "\tor ", "||": "\tor ", "!": "~"}
_SYMBOLS |= {"%/%": "\t//", "%%": "\t%"}
_OTHERS = {"^": "**", "%in%": " in ", "~=": "!=", "<>": "!=", "!=": "!=", "is.na(": "is_na("}
_TOKEN = re.compile(
    rf"{QUOTED}|(?P<span>(?<![\w.])(-?\d{{1,9}}) *: *(-?\d{{1,9}}))"
    r"|is\.na\(|%in%|%/?%|[~!]=|<>|&&?|\|\|?|[!^]"
)
_LONGEST_CHAIN = 100  # of & or |. A longer one stays flat, where nesting would exhaust the stack.
LOGIC = (ast.And, ast.Or, ast.Not, ast.BitAnd, ast.BitOr, ast.Invert)
_ALLOWED = (
    *(ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
    *(ast.Compare, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.In, ast.NotIn),
    *(ast.BoolOp, ast.UnaryOp, ast.USub, ast.UAdd, *LOGIC),
    *(ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple, ast.Call, ast.keyword),
)


def parse(source: str, tight_logic: bool = False) -> ast.expr:
    """The syntax tree. With `tight_logic`, ``&``, ``|`` and ``~`` bind as they do in Python."""
    columns: dict[str, str] = {}

    def in_python(match: re.Match[str]) -> str:
        if match[0].startswith("`"):  # Any name survives as a plain identifier.
            columns[placeholder := f"column_{len(columns)}"] = match[0][1:-1]
            return placeholder
        if match["span"]:
            return str(_span(int(match[2]), int(match[3])))
        return (_OTHERS if tight_logic else _OTHERS | _SYMBOLS).get(match[0], match[0])

    code = _TOKEN.sub(in_python, source).strip()
    try:
        tree = ast.parse(code, mode="eval").body
        _check(tree, source, columns)
        if not tight_logic:
            tree = _with_symbols(_Loosen(code.encode()).visit(tree), code.encode(), True)
    except SyntaxError as error:
        is_stata = re.search(r"[=<>] *\.(?!\d)", re.sub(QUOTED, "", source))
        hint = " Test for a missing value with is.na(column)." if is_stata else ""
        raise InputError(f"Cannot read {source!r} as an expression.{hint}") from error
    return tree


def _span(first: int, last: int) -> list[int]:
    if not 0 <= last - first < MOST_LEVELS:
        raise InputError(f"{first}:{last} must rise, over {MOST_LEVELS:,} numbers at most.")
    return list(range(first, last + 1))


def _check(tree: ast.expr, source: str, columns: dict[str, str]) -> None:
    """Refuse any node that is not in `_ALLOWED`, and put the columns' names back."""
    called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and id(node) in called:
            node.id = node.id.replace("is_na", "is.na")
            is_allowed = node.id in FUNCTIONS
        elif isinstance(node, ast.Name):
            is_allowed, node.id = node.id in columns, columns.get(node.id, "")
        else:
            is_allowed = isinstance(node, _ALLOWED) and id(node) not in called
        if not is_allowed:
            raise InputError(
                f"{source!r} is not allowed in a formula. Use columns, arithmetic, "
                f"comparisons and the functions {', '.join(FUNCTIONS)}."
            )


class _Loosen(ast.NodeTransformer):
    """Makes ``~x == 1`` negate the whole comparison, and rewrites c, inlist and inrange."""

    def __init__(self, code: bytes) -> None:
        self._code = code

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        """In R, ``a * b %/% c`` divides b alone."""
        is_from_r = b"\t" in self._code[node.left.end_col_offset : node.right.col_offset]
        self.generic_visit(node)
        match node.left:
            case ast.BinOp(op=ast.Mult() | ast.Div()) as left if is_from_r:
                if left.col_offset == node.col_offset:  # No bracket opens before it.
                    inner = ast.BinOp(left.right, node.op, node.right)
                    return ast.copy_location(ast.BinOp(left.left, left.op, inner), node)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        holder: ast.Compare | ast.BinOp = node
        first = node.left
        while isinstance(first, ast.BinOp):
            holder = first
            first = holder.left
        if isinstance(first, ast.UnaryOp) and isinstance(first.op, ast.Invert):
            if first.col_offset == node.col_offset:  # No bracket opens before it.
                holder.left, negation = first.operand, ast.copy_location(first, node)
                node.col_offset += 1
                negation.operand = self.visit(node)
                return negation
            first.op = ast.Not()  # Its name then keeps the brackets.
        self.generic_visit(node)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        match node:
            case ast.Call(ast.Name("c"), values, []):
                rewritten: ast.expr = _flat_list(values)
            case ast.Call(ast.Name("inlist"), [subject, *values], []):
                rewritten = ast.Compare(subject, [ast.In()], [_flat_list(values)])
            case ast.Call(ast.Name("inrange"), [subject, low, high], []):
                rewritten = ast.Compare(low, [ast.LtE(), ast.LtE()], [subject, high])
            case _:
                return node
        return ast.copy_location(rewritten, node)


def _flat_list(values: list[ast.expr]) -> ast.List:
    parts = [value.elts if isinstance(value, ast.List) else [value] for value in values]
    return ast.List([value for part in parts for value in part], ast.Load())


def _with_symbols(node: Any, code: bytes, is_safe: bool) -> Any:
    """Put back the symbols that were written, so that a term's name is the user's.

    Inside a comparison, or an ``and``, ``or`` or ``not`` written as a word, they stay words.
    Otherwise the name would lose its brackets.
    """
    is_symbol = False
    if isinstance(node, ast.BoolOp) and is_safe and len(node.values) <= _LONGEST_CHAIN:
        is_symbol = b"\t" in code[node.values[0].end_col_offset : node.values[1].col_offset]
    is_word = isinstance(node, ast.BoolOp) or isinstance(getattr(node, "op", None), ast.Not)
    is_safe = is_symbol or not (is_word or isinstance(node, ast.Compare))
    for name, child in ast.iter_fields(node):
        if isinstance(child, list):
            child[:] = [_with_symbols(each, code, is_safe) for each in child]
        elif isinstance(child, ast.AST):
            setattr(node, name, _with_symbols(child, code, is_safe))
    if not is_symbol:
        return node
    symbol = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
    return reduce(lambda left, right: ast.BinOp(left, symbol, right), node.values)
