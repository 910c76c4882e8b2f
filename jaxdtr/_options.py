"""Checks of plain options, with one wording for their errors."""

from collections.abc import Collection
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

from jaxdtr._errors import InputError


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def suggestion(word: Any, known: Collection[Any]) -> str:
    by_lower = {str(name).lower(): name for name in known}
    close = get_close_matches(str(word).lower(), by_lower, n=1, cutoff=0.65)
    return f" Did you mean {by_lower[close[0]]!r}?" if close else ""


def listing(values: Collection[Any], most: int = 8) -> str:
    shown = ", ".join(repr(value) for value in list(values)[:most])
    return shown + (f" and {len(values) - most:,} more" if len(values) > most else "")


def one_of(name: str, value: Any, choices: Collection[Any]) -> Any:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        hint = suggestion(value, choices) if isinstance(value, str) else ""
        raise InputError(f"{name} must be one of {listing(choices)}, not {value!r}.{hint}")
    return value


def whole_number(name: str, value: Any, least: int = 0, most: int = 2**63 - 1) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > most:
        raise InputError(f"{name} must be at most {most:,}, not {int(value):,}.")
    return int(value)


def confidence_level(level: Any) -> float:
    if not is_number(level) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)
