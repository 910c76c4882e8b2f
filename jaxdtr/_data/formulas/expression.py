"""One factor of a formula, or a condition."""

import ast
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from jaxdtr._common.arrays import AnyArray, ArrayModule
from jaxdtr._common.errors import InputError
from jaxdtr._data.columns.coding import Coding
from jaxdtr._data.columns.table import Table
from jaxdtr._data.formulas import syntax
from jaxdtr._data.formulas.interpreter import (
    Columns,
    Interpreter,
    is_call,
    levels_of,
    literal,
    names_in,
)
from jaxdtr._data.formulas.spelling import asking_for_backticks, respell


@dataclass(frozen=True)
class Expression:
    """An expression over columns. In `source`, every column's name is in backticks.

    `is_legacy` is for a regime saved in format 1, whose coefficients were fitted with ``&``, ``|``
    and ``~`` above the comparisons, and with a two-arm treatment as -1/+1 beside any number.
    """

    source: str
    is_legacy: bool = False

    @classmethod
    def parse(cls, text: str, table: Table | None = None, is_legacy: bool = False) -> "Expression":
        with asking_for_backticks(text, table):
            expression = cls(respell(text, table), is_legacy)
            _ = expression.tree
        return expression

    @cached_property
    def tree(self) -> ast.expr:
        with _within_the_stack((RecursionError, MemoryError)):  # Python's parser may raise either.
            return syntax.parse(self.source, self.is_legacy)

    @cached_property
    def name(self) -> str:
        with _within_the_stack():
            return ast.unparse(self.tree)

    @cached_property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(node.id for node in names_in(self.tree)))

    @cached_property
    def required(self) -> list[str]:
        """The columns that a row must have: not those whose absence it asks about."""
        tested = {node.id for node in self._tested}
        return [name for name in self.columns if name not in tested]

    @cached_property
    def valued(self) -> list[str]:
        """The columns whose values matter, and not only whether they have one."""
        return [node.id for node in names_in(self.tree) if node not in self._tested]

    @cached_property
    def _tested(self) -> list[ast.Name]:
        arguments = [a for n in ast.walk(self.tree) if is_call(n, "is.na") for a in n.args]
        return [node for node in arguments if isinstance(node, ast.Name)]

    @cached_property
    def categories(self) -> list[str]:
        """The columns that ``C()`` declares to be categories."""
        arguments = [n.args[0] for n in ast.walk(self.tree) if is_call(n, "C") and n.args]
        return [node.id for node in arguments if isinstance(node, ast.Name)]

    @property
    def equated(self) -> list[tuple[str, str]]:
        """The pairs of columns that it tests for equality."""
        pairs = []
        for node in ast.walk(self.tree):
            match node:
                case ast.Compare(ast.Name(a), [ast.Eq() | ast.NotEq(), *_], [ast.Name(b), *_]):
                    pairs.append((a, b))
        return pairs

    @property
    def is_column(self) -> bool:
        return isinstance(self.subject, ast.Name)

    @property
    def is_declared_category(self) -> bool:
        return is_call(self.tree, "C")

    @property
    def is_logical(self) -> bool:
        node = self.tree.args[0] if is_call(self.tree, "I") and self.tree.args else self.tree
        is_logic = isinstance(getattr(node, "op", None), syntax.LOGIC)
        return is_logic or isinstance(node, ast.Compare) or is_call(node, "is.na")

    @property
    def subject(self) -> ast.expr:
        """The expression without any ``C(...)`` around it."""
        tree = self.tree
        if not is_call(tree, "C"):
            return tree
        if len(tree.args) != 1 or {word.arg for word in tree.keywords} - {"reference"}:
            raise InputError(f"Write {self.name} as C(column) or C(column, reference=level).")
        return tree.args[0]

    @property
    def reference(self) -> Any:
        words = self.tree.keywords if is_call(self.tree, "C") else []
        return literal(words[0].value) if words else None

    def was_misread(self, codings: Mapping[str, Coding]) -> bool:
        """Whether this is a legacy expression that would mean something else in a new formula."""
        if not self.is_legacy:
            return False
        nodes = list(ast.walk(self.tree))
        logic = [n for n in nodes if isinstance(getattr(n, "op", None), syntax.LOGIC)]
        compared = [[n.left, *n.comparators] for n in nodes if isinstance(n, ast.Compare)]
        is_tight = any(side in logic for sides in compared for side in sides)
        # The places where format 1 reads a treatment as -1/+1 and later formats by its labels.
        mixed: list[ast.AST] = [s for sides in compared if all(map(names_in, sides)) for s in sides]
        mixed += [n for sides in compared for s in sides if names_in(s)[1:] for n in names_in(s)]
        mixed += [child for node in logic for child in ast.iter_child_nodes(node)]
        is_coded = any(isinstance(n, ast.Name) and codings[n.id].is_treatment for n in mixed)
        return is_coded or (is_tight and Expression(self.source).name != self.name)

    def levels(self, codings: Mapping[str, Coding]) -> tuple[Any, ...] | None:
        """The labels that the values index, if this is a categorical column."""
        return levels_of(codings[self.subject.id]) if isinstance(self.subject, ast.Name) else None

    def evaluate(
        self, columns: Columns, codings: Mapping[str, Coding], state: Any, xp: ArrayModule
    ) -> AnyArray:
        """A float for each row, or a matrix. A transform learns into `state` on its first use."""
        if self.levels(codings) is not None:
            return columns[self.columns[0]]
        with _within_the_stack():
            return Interpreter(columns, codings, state, xp, self.is_legacy).number(self.subject)

    def holds(self, columns: Columns, codings: Mapping[str, Coding], xp: ArrayModule) -> AnyArray:
        """Each row's value as a condition: 1, 0, or NaN where unknown."""
        interpreter = Interpreter(columns, codings, {}, xp, self.is_legacy)
        with _within_the_stack():
            return (interpreter.truth if self.is_column else interpreter.number)(self.subject)


def column_or_expression(text: str, table: Table) -> Expression:
    """Where the whole text is a header, it is that column, whatever signs it has."""
    return Expression.parse(f"`{text}`" if text in table else text, table)


@contextmanager
def _within_the_stack(signs: tuple[type[Exception], ...] = (RecursionError,)) -> Iterator[None]:
    try:
        yield
    except signs as error:
        raise InputError(
            "An expression is nested too deeply. Keep it to 100 operations, one within another, "
            "or put its result in a column of the data."
        ) from error
