"""Checks of plain options, with one wording for their errors."""

import inspect
from collections.abc import Callable, Collection
from difflib import get_close_matches
from functools import wraps
from itertools import product
from numbers import Integral, Real
from typing import Any, TypeVar, cast

from jaxdtr._common.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])

_RATES = ("gamma10", "gamma01", "sensitivity", "specificity", "external", "shared",
          "from_surrogate")  # fmt: skip
_STAGE = ("treatment", "treatment_free", "blip", "treated", "eligible", "ineligible", "options",
          "settled")  # fmt: skip
_READING = ("sheet", "header_row", "encoding", "delimiter", "decimal", "categories")
# What R, pandas and scikit-learn call our options.
_USUAL_NAMES = {
    alias: name
    for name, aliases in {
        "blip": ("blip_mod", "mocont", "tailoring"),
        "treatment_free": ("tf_mod", "momain", "covariates"),
        "treatment": ("txname", "treat_mod"),
        "propensity": ("mopropen", "g_models", "pscore"),
        "eligible": ("subset", "fset"),
        "outcome": ("y", "response", "truth"),
        "surrogate": ("y_star",),
        "patient": ("id", "subject"),
        "cluster": ("groups", "vce"),
        "missing": ("na_action",),
        "missing_values": ("na_values", "na_strings", "na"),
        "replicates": ("b", "r", "n", "reps", "n_boot", "nboot", "nsim", "bootstrap"),
        "bootstrap": ("replicates",),
        "seed": ("random_state", "rng"),
        "level": ("conf_level", "alpha", "confidence"),
        "delimiter": ("sep",),
        "sheet": ("sheet_name", "member", "name"),
    }.items()
    for alias in aliases
}
_LARGEST_ALPHA = 0.25


class OptionError(InputError, TypeError):
    """A keyword that does not exist. Python itself would raise a TypeError."""


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def suggestion(word: Any, known: Collection[Any]) -> str:
    by_lower = {str(name).lower(): name for name in known}
    close = get_close_matches(str(word).lower(), by_lower, n=1, cutoff=0.65)
    return f" Did you mean {by_lower[close[0]]!r}?" if close else ""


def listing(values: Collection[Any], most: int = 8) -> str:
    shown = ", ".join(repr(value) for value in list(values)[:most])
    return shown + (f" and {len(values) - most:,} more" if len(values) > most else "")


def _as_int(value: Any) -> Any:
    """A whole number as an int, since every plain number from R is a double."""
    is_whole = is_number(value) and (isinstance(value, Integral) or float(value).is_integer())
    return int(value) if is_whole else value


def one_of(name: str, value: Any, choices: Collection[Any]) -> Any:
    for choice, given in product(choices, (value, _as_int(value))):
        if type(given) is type(choice) and given == choice:
            return choice
    hint = suggestion(value, choices) if isinstance(value, str) else ""
    raise InputError(f"{name} must be one of {listing(choices)}, not {value!r}.{hint}")


def whole_number(name: str, value: Any, least: int = 0, most: int = 2**63 - 1) -> int:
    if type(number := _as_int(value)) is not int or number < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if number > most:
        raise InputError(f"{name} must be at most {most:,}, not {number:,}.")
    return number


def positive_number(name: str, value: Any) -> float:
    if not is_number(value) or not 0 < value < float("inf"):
        raise InputError(f"{name} must be a number above 0, not {value!r}.")
    return float(value)


def refuse_quoted_number(name: str, given: Any) -> None:
    """Refuse a number in quotes where an option takes a number or a formula. "1" is a formula."""
    text = given.strip() if isinstance(given, str) else ""
    if text != "1" and text.replace(".", "", 1).isdigit():
        raise InputError(f"{name}={given!r} is text, so it would be a formula. Drop the quotes.")


def confidence_level(level: Any) -> float:
    if not is_number(level) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    if level <= _LARGEST_ALPHA:
        raise InputError(
            f"level={level:g} asks for {100 * level:g}% confidence, and looks like a test's alpha. "
            f"For an alpha of {level:g}, give level={1 - level:g}."
        )
    return float(level)


def no_such_option(name: str, known: Collection[str]) -> OptionError:
    """The error for an unknown keyword, with a hint at the right name or the right place for it."""
    usual = _USUAL_NAMES.get(name.lower().replace(".", "_"))
    hint = suggestion(usual if usual in known else name, known)
    if "stages" in known:
        if name in _RATES and "rates" in known:
            hint = f" Write rates=Rates({name}=...)."
        elif name in _STAGE:
            hint = f" Write stages=[Stage(..., {name}=...)]."
        elif name in _READING:
            hint = f" Read the file first, with read_table(path, {name}=...)."
    return OptionError(f"There is no option {name!r}.{hint or f' There are {listing(known, 30)}.'}")


def listed_choices(name: str, given: Any, choices: Collection[str]) -> list[str]:
    """One or several of the `choices`, each once."""
    listed = given if isinstance(given, list | tuple) else [given]
    return list(dict.fromkeys(one_of(f"Each of {name}", each, choices) for each in listed))


def names_wrong_keywords(function: Function) -> Function:
    """Decorate a function or a class, so that a wrong keyword names the right one."""
    if isinstance(function, type):
        function.__init__ = names_wrong_keywords(function.__init__)  # type: ignore[misc]
        return function
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        for name in keywords:
            if name not in known:
                raise no_such_option(name, known)
        return function(*arguments, **keywords)

    return cast(Function, checked)
