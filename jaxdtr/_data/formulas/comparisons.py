"""What a comparison means for each level of a category or arm of a treatment.

Each answer is a small table, worked out from the codings alone.
"""

import operator
from collections.abc import Callable
from typing import Any

from jaxdtr._common.errors import InputError
from jaxdtr._data.columns.coding import Coding
from jaxdtr._data.columns.labels import key_of, plain, truth_of

Test = Callable[[Any, Any], Any]
_CODES = (-1.0, 1.0, 0.0)  # of two arms, and of the ineligible


def with_constant(name: str, coding: Coding, test: Test, value: Any) -> list[bool]:
    """For each level, and then for a treatment's ineligible."""
    size, is_pair = len(coding.levels or ()), coding.is_treatment and len(coding.levels or ()) == 2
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
    if (isinstance(value, str) or not coding.numbers()) and (
        place := order.find(value)
    ) is not None:
        return [float(order.position(level, "A level")) for level in coding.levels or ()], place
    numbers, found = coding.numbers(), coding.find(value) if isinstance(value, str) else None
    threshold = numbers[found] if numbers and found is not None else key_of(value)
    return (numbers, threshold) if numbers and isinstance(threshold, float) else None


def as_numbers(name: str, coding: Coding) -> list[float]:
    if numbers := coding.numbers() or coding.truths():
        return numbers
    raise InputError(
        f"Column {name!r} is {'a treatment' if coding.is_treatment else 'a category'} "
        f"({coding.shown()}), so it cannot be used as a number there. Compare it with one of its "
        f"levels, as in {name} == {(coding.levels or [''])[-1]!r}, or use it as a term."
    )


def as_truths(name: str, coding: Coding) -> list[float]:
    numbers = coding.numbers() or []
    if truths := coding.truths() or (0 in numbers and [float(n != 0) for n in numbers]):
        return truths
    raise InputError(
        f"Column {name!r} is {coding.shown()}, which is not yes and no. Compare it with one of "
        f"them, as in {name} == {(coding.levels or [''])[-1]!r}."
    )


def between(names: tuple[str, str], left: Coding, right: Coding, test: Test) -> list[list[bool]]:
    """For each pair of levels: by their labels if they share any, and else by their codes."""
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
