"""Evaluating an expression's tree, on NumPy or on ``jax.numpy``. Nothing is passed to ``eval``.

A comparison with a category or a treatment is a small table, worked out from the codings alone.
"""

import ast
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeGuard

import numpy as np

from jaxdtr._common.arrays import AnyArray, ArrayModule
from jaxdtr._common.errors import InputError
from jaxdtr._data.columns.coding import Coding
from jaxdtr._data.columns.values import key_of, plain, truth_of
from jaxdtr._data.formulas.spelling import ELEMENTWISE
from jaxdtr._data.formulas.transforms import TRANSFORMS, apply_transform

Test = Callable[[Any, Any], Any]
_CODES = (-1.0, 1.0, 0.0)  # of two arms, and of the ineligible
Columns = Mapping[str, AnyArray]
NOT_ELIGIBLE = "(not eligible)"  # a further level of a treatment with three or more arms

_ARITHMETIC: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
# Each test, and the same test with its sides swapped.
_TESTS: dict[type, tuple[Test, Test]] = {
    ast.Eq: (operator.eq, operator.eq),
    ast.NotEq: (operator.ne, operator.ne),
    ast.Lt: (operator.lt, operator.gt),
    ast.LtE: (operator.le, operator.ge),
    ast.Gt: (operator.gt, operator.lt),
    ast.GtE: (operator.ge, operator.le),
}


def _test_levels(name: str, coding: Coding, test: Test, value: Any) -> list[bool]:
    """The result of testing each level against a constant, and last that of an ineligible row."""
    size = len(coding.levels or ())
    is_pair = coding.is_treatment and size == 2
    is_number = not isinstance(value, str)
    if test in (operator.eq, operator.ne):
        found, truths = coding.find(value), coding.truths()
        is_truth = found is None and value in (0, 1) and not coding.labels
        if truths and (isinstance(value, bool) or is_truth):
            found = truths.index(value) if value in truths else None
        if found is None and is_pair and is_number and value in _CODES:
            return [test(code, value) for code in _CODES]
        if key_of(value) is None and found is None:
            raise InputError(f"Test whether {name!r} is missing with is.na({name}).")
        if found is None and not _is_declared(coding, value):
            coding.position(value, f"The value compared with {name!r}")
        return [test(k, found) for k in range(size + 1)]
    ranks = _ranks(coding, value)
    answers = [test(rank, ranks[1]) for rank in ranks[0]] if ranks else []
    if is_pair and is_number and len(set(answers)) < 2 and -1 <= value <= 1:
        return [test(code, value) for code in _CODES]  # as in a1 > 0, for the +1 arm
    if not ranks:
        raise InputError(
            f"Column {name!r} ({coding.shown()}) has no order that places {value!r}. Make it an "
            f"ordered category, or list the levels: {name} in [...]."
        )
    return [*answers, False]


def _is_declared(coding: Coding, value: Any) -> bool:
    """Whether the value is a level that no row has."""
    return plain(value) in map(plain, coding.order or ()) or bool(coding.codes_of(value))


def _ranks(coding: Coding, value: Any) -> tuple[list[float], float] | None:
    """Where each level, and the value, stand in the column's own order."""
    order = Coding(coding.order or (), labels=coding.labels)
    numbers, is_text = coding.numbers(), isinstance(value, str)
    if (is_text or not numbers) and (place := order.find(value)) is not None:
        return [float(order.position(level, "A level")) for level in coding.levels or ()], place
    found = coding.find(value) if is_text else None
    threshold = numbers[found] if numbers and found is not None else key_of(value)
    return (numbers, threshold) if numbers and isinstance(threshold, float) else None


def _level_numbers(name: str, coding: Coding) -> list[float]:
    if numbers := coding.numbers() or coding.truths():
        return numbers
    raise InputError(
        f"Column {name!r} is {'a treatment' if coding.is_treatment else 'a category'} "
        f"({coding.shown()}), so it cannot be used as a number there. Compare it with one of its "
        f"levels, as in {name} == {(coding.levels or [''])[-1]!r}, or use it as a term."
    )


def _level_truths(name: str, coding: Coding) -> list[float]:
    numbers = coding.numbers() or []
    if truths := coding.truths() or (0 in numbers and [float(n != 0) for n in numbers]):
        return truths
    raise InputError(
        f"Column {name!r} is {coding.shown()}, which is not yes and no. Compare it with one of "
        f"them, as in {name} == {(coding.levels or [''])[-1]!r}."
    )


def _pairwise(names: tuple[str, str], left: Coding, right: Coding, test: Test) -> list[list[bool]]:
    """The test's result for each pair of levels: by label if they share any, or else by code."""
    ours, theirs = left.levels or (), right.levels or ()
    if test in (operator.eq, operator.ne):
        same = [Coding(theirs).find(level) for level in ours]
        if any(found is not None for found in same):
            return [[test(found, k) for k in range(len(theirs))] for found in same]
    if left.order is not None and left.order == right.order:
        return [[test(left.order.index(a), left.order.index(b)) for b in theirs] for a in ours]
    first, second = (coding.numbers() or truth_of(coding.levels) for coding in (left, right))
    if not (first and second):
        raise InputError(
            f"{names[0]!r} ({left.shown()}) and {names[1]!r} ({right.shown()}) share no label or "
            "order, so they cannot be compared. Compare each with one of its own levels."
        )
    return [[test(a, b) for b in second] for a in first]


def is_call(node: ast.AST, function: str) -> TypeGuard[ast.Call]:
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) == function


def names_in(tree: ast.expr) -> list[ast.Name]:
    nodes = list(ast.walk(tree))
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    return [node for node in nodes if isinstance(node, ast.Name) and id(node) not in called]


def literal(node: ast.expr) -> Any:
    try:
        return ast.literal_eval(node)
    except ValueError as error:
        raise InputError(f"{ast.unparse(node)} must be a constant in this formula.") from error


def levels_of(coding: Coding) -> tuple[Any, ...] | None:
    """A column's levels as a term. Two arms have none, being -1 and +1."""
    if coding.levels is None or not coding.is_treatment:
        return coding.levels
    return None if len(coding.levels) == 2 else (*coding.levels, NOT_ELIGIBLE)


def _is_constant(node: ast.expr) -> bool:
    is_signed = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd)
    value = getattr(node.operand if is_signed else node, "value", None)  # type: ignore[attr-defined]
    return isinstance(value, int | float) or (isinstance(value, str) and not is_signed)


def _bare(node: ast.expr) -> ast.expr:
    """The node without a ``C()`` around it, so that ``C(x) == 'a'`` compares x."""
    return node.args[0] if is_call(node, "C") and len(node.args) == 1 else node


@dataclass
class Interpreter:
    """Evaluates nodes to arrays of floats, in which true is 1, false is 0 and unknown is NaN."""

    columns: Columns
    codings: Mapping[str, Coding]
    state: dict[str, Any]
    xp: ArrayModule
    is_legacy: bool
    arms_by_label: bool = False  # whether arithmetic uses the arms' values, not -1 and +1

    def number(self, node: ast.expr) -> AnyArray:
        match node:
            case ast.Name(id=name):
                return self._column(name)
            case ast.Constant(value=int() | float() as value) if abs(value) < 1e300:
                return self.xp.asarray(float(value))
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=operand):
                return self._test(operator.eq, self.truth(operand), 0.0)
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

    def truth(self, node: ast.expr) -> AnyArray:
        """A value that is 0 where false. A yes/no category or treatment goes by its labels."""
        if name := self._labelled(_bare(node)):
            return self._by_level(name, [*_level_truths(name, self.codings[name]), 0.0])
        return self._flat(node)

    def _flat(self, node: ast.expr) -> AnyArray:
        value = self.number(node)
        if value.ndim > 1:
            raise InputError(f"{ast.unparse(node)} has several columns; use it as a term alone.")
        return value

    def _column(self, name: str) -> AnyArray:
        coding, values = self.codings[name], self.columns[name]
        if self.arms_by_label and coding.is_treatment and coding.numbers():
            return self._as_numbers(name)
        if levels_of(coding) is None:
            return self.xp.where(values == 2, 0.0, 2 * values - 1) if coding.levels else values
        if not (coding.labels and coding.numbers()):
            raise InputError(
                f"Column {name!r} is a category, so it cannot be used in arithmetic. Use it as a "
                "term, or compare it with one of its levels."
            )
        return self._as_numbers(name)

    def _labelled(self, node: ast.expr, beside_text: bool = False) -> str | None:
        """The name of a column that is to be read by its levels."""
        if not isinstance(node, ast.Name) or (coding := self.codings[node.id]).levels is None:
            return None
        is_coded = self.is_legacy and levels_of(coding) is None and not beside_text
        return None if is_coded else node.id

    def _by_level(self, name: str, table: Any, *others: str) -> AnyArray:
        """Look each row up, in a table that has a last entry for a treatment's ineligible."""
        codes = [self.columns[each] for each in (name, *others)]
        places = tuple(self.xp.nan_to_num(each).astype(int) for each in codes)
        return self.xp.asarray(np.array(table, float))[places] + 0 * sum(codes)

    def _as_numbers(self, name: str) -> AnyArray:
        return self._by_level(name, [*_level_numbers(name, self.codings[name]), 0.0])

    def _test(self, test: Test, left: AnyArray, right: AnyArray | float) -> AnyArray:
        return self.xp.where(self.xp.isnan(left + right), self.xp.nan, 1.0 * test(left, right))

    def _logic(self, is_and: bool, nodes: list[ast.expr]) -> AnyArray:
        """One false part settles ``and``, and one true part ``or``, even if another is missing."""
        xp, deciding = self.xp, 0.0 if is_and else 1.0
        for node in filter(_is_constant, nodes if not self.is_legacy else ()):
            if not isinstance(literal(node), bool):
                raise InputError(
                    f"{ast.unparse(node)} alone is no condition. Repeat the comparison, or list "
                    "the values, as in x %in% c(1, 2)."
                )
        parts = [self._test(operator.ne, self.truth(node), 0.0) for node in nodes]
        settled = reduce(operator.or_, [part == deciding for part in parts])
        return xp.where(settled, deciding, 0 * sum(parts) + 1 - deciding)

    def _compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> AnyArray:
        left, right = _bare(left), _bare(right)
        if isinstance(op, ast.In | ast.NotIn):
            values = [right] if _is_constant(right) else getattr(right, "elts", [])
            if not values:
                raise InputError(f"'in' needs a list of values, not {ast.unparse(right)}.")
            found = reduce(self.xp.maximum, [self._compare(left, ast.Eq(), v) for v in values])
            return found if isinstance(op, ast.In) else 1 - found
        test, swapped = _TESTS[type(op)]
        if _is_constant(left) or (self._labelled(right) and not self._labelled(left)):
            left, right, test = right, left, swapped
        if isinstance(left, ast.Name) and _is_constant(right):
            return self._compare_with_constant(left, test, literal(right))
        if not (name := self._labelled(left)):
            return self._test(test, self._compared(left), self._compared(right))
        unequal = float(test is operator.ne)  # The ineligible have no arm, which equals nothing.
        if other := self._labelled(right):
            pairs = _pairwise((name, other), self.codings[name], self.codings[other], test)
            table = np.pad(1.0 * np.array(pairs), (0, 1), constant_values=unequal)
            return self._by_level(name, table, other)
        answer = self._test(test, self._as_numbers(name), self._compared(right))
        is_ineligible = self.columns[name] == len(self.codings[name].levels or ())
        return self.xp.where(is_ineligible, unequal, answer)

    def _compared(self, side: ast.expr) -> AnyArray:
        """One side of a comparison.

        A treatment that is combined with another column, as in ``a1 + b == 0``, takes its arms'
        values and not -1 and +1.
        """
        is_combined = len({node.id for node in names_in(side)}) > 1 and not self.is_legacy
        return (replace(self, arms_by_label=True) if is_combined else self)._flat(side)

    def _compare_with_constant(self, column: ast.Name, test: Test, value: Any) -> AnyArray:
        name, coding = column.id, self.codings[column.id]
        if self._labelled(column, isinstance(value, str)):
            if value == NOT_ELIGIBLE:
                coding = replace(coding, levels=(*(coding.levels or ()), NOT_ELIGIBLE))
            return self._by_level(name, _test_levels(name, coding, test, value))
        if coding.is_flag and coding.labels:  # Its values are 0 and 1, whatever its codes.
            words = coding.of_labels()
            if truths := words.truths():
                value = truths[words.position(value, f"The value compared with {name!r}")]
        if isinstance(value, str):
            is_yes_no = coding.is_flag or coding.is_binary
            meanings = coding.codes_of(value) or (is_yes_no and truth_of([value])) or [value]
            if len(meanings) > 1 or not isinstance(key_of(meanings[0]), float):
                raise InputError(f"Column {name!r} holds numbers, so it cannot be {value!r}.")
            value = key_of(meanings[0])
        return self._test(test, self._column(name), self.number(ast.Constant(value)))

    def _is_missing(self, node: ast.expr) -> AnyArray:
        if not isinstance(node, ast.Name):
            return self.xp.isnan(self._flat(node))
        values, coding = self.columns[node.id], self.codings[node.id]
        no_arm = len(coding.levels or ()) if coding.is_treatment else np.nan
        return self.xp.isnan(values) | (values == no_arm)

    def _call(self, function: str, node: ast.Call) -> AnyArray:
        text = ast.unparse(node)
        if function in TRANSFORMS and node.args:
            settings = [literal(argument) for argument in node.args[1:]]
            words = {str(word.arg): literal(word.value) for word in node.keywords}
            values, state = self._flat(node.args[0]), self.state.setdefault(text, {})
            return apply_transform(function, text, values, settings, words, state)
        if function == "is.na" and node.args and not node.keywords:
            return 1.0 * reduce(operator.or_, map(self._is_missing, node.args))
        expected = 2 if function in ("minimum", "maximum") else 1
        if function not in (*ELEMENTWISE, "I") or node.keywords or len(node.args) != expected:
            raise InputError(f"{text} has the wrong arguments, or cannot be used there.")
        arguments = [self._flat(argument) for argument in node.args]
        return arguments[0] if function == "I" else getattr(self.xp, function)(*arguments)
