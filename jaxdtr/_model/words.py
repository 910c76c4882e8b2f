"""How a text names columns, conditions and arms: as they were typed, or plainly for a clinician."""

import ast
import re
from collections.abc import Mapping
from copy import deepcopy
from typing import Any

from jaxdtr._common.errors import InputError
from jaxdtr._common.phrases import arm_name
from jaxdtr._data.columns.table import Table
from jaxdtr._data.columns.values import COLUMN_LABELS, Values, label_of, plain
from jaxdtr._data.formulas.expression import Expression

_SIGNS = {ast.Eq: "=", ast.NotEq: "is not", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
_LISTS = {ast.In: "is", ast.NotIn: "is not"}


class Words:
    """Names as they were typed, so that they can be typed again."""

    def column(self, name: str) -> str:
        return name

    def condition(self, condition: Expression) -> str:
        return condition.name

    def arm(self, treatment: str, label: Any) -> str:
        return f"{treatment} = {label}"


AS_TYPED = Words()


class PlainWords(Words):
    """Columns and codes by their labels, and conditions without Python's signs."""

    def __init__(self, table: Table, labels: Mapping[str, str] | None = None) -> None:
        if not isinstance(labels, Mapping | None):
            raise InputError("labels must be a dict from a column's name to its label.")
        for name in labels or {}:
            table.position(name)  # A wrong name is refused here.
        given = {**table.frame.attrs.get(COLUMN_LABELS, {}), **(labels or {})}
        tidied = {plain(name): " ".join(str(text).split()) for name, text in given.items()}
        # A label that several columns share, as one cut short may be, would not tell them apart.
        texts = list(tidied.values())
        self._labels = {k: text for k, text in tidied.items() if text and texts.count(text) == 1}
        self._table = table

    def column(self, name: str) -> str:
        return self._labels.get(plain(name), name)

    def arm(self, treatment: str, label: Any) -> str:
        return arm_name(self.column(treatment), self.value(treatment, label, label))

    def value(self, name: str, code: Any, otherwise: Any = None) -> Any:
        """The value label of a column's code, if it has one."""
        labels = Values(self._table[name]).value_labels if name in self._table else ()
        return dict(labels).get(label_of(code), otherwise)

    def condition(self, condition: Expression) -> str:
        return self._in_words(condition.tree)

    def prose(self, text: str) -> str:
        """A finding, with a label for each column that it quotes or that is no ordinary word."""

        def labelled(match: re.Match[str]) -> str:
            return self._labels.get(plain(match[1] or match[2]), match[0])

        return re.sub(r"'([^']+)'|(?<![\w.])([A-Za-z]+[\d_]\w*)", labelled, text)

    def _in_words(self, node: ast.expr, is_nested: bool = False) -> str:
        match node:
            case ast.Name(name):
                return self.column(name)
            case ast.BoolOp(operator, parts):
                word = " and " if isinstance(operator, ast.And) else " or "
                text = word.join(self._in_words(part, True) for part in parts)
                return f"({text})" if is_nested else text
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as operator, right):
                joined = ast.And() if isinstance(operator, ast.BitAnd) else ast.Or()
                return self._in_words(ast.BoolOp(joined, [left, right]), is_nested)
            case ast.Call(ast.Name("is.na"), [ast.Name(name)]):
                return f"{self.column(name)} is missing"
            case ast.UnaryOp(ast.Not() | ast.Invert(), part):
                return f"not {self._in_words(part, True)}"
            case ast.Compare(ast.Name(name), [sign], [right]) if type(sign) in _SIGNS | _LISTS:
                parts = right.elts if isinstance(right, ast.List | ast.Tuple) else [right]
                values = " or ".join(self._compared(name, part) for part in parts)
                return f"{self.column(name)} {(_SIGNS | _LISTS)[type(sign)]} {values}"
        labelled = deepcopy(node)
        for each in (each for each in ast.walk(labelled) if isinstance(each, ast.Name)):
            each.id = self.column(each.id)
        return ast.unparse(labelled).replace("==", "=")

    def _compared(self, name: str, node: ast.expr) -> str:
        try:
            code = ast.literal_eval(node)
        except ValueError:
            return self._in_words(node, True)
        return str(self.value(name, code, code))
