"""Numbers and lists as a paper would print them."""

import re
from collections.abc import Sequence
from keyword import iskeyword

import numpy as np
import pandas as pd


def and_list(parts: Sequence[str], word: str = "and") -> str:
    return f" {word} ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def span_text(low: float, high: float, digits: int = 6) -> str:
    """``low to high``, or one number if the two print alike."""
    return " to ".join(dict.fromkeys(f"{end:.{digits}g}" for end in (low, high)))


def scale_tag(is_risk: bool) -> str:
    """The suffix for a fit's name when it is shown beside a fit on the other scale."""
    return " (risk difference)" if is_risk else " (log odds)"


def level_text(level: float) -> str:
    return f"{100 * level:g}%"


def p_text(p_value: float) -> str:
    """A p-value as text, which is never rounded across 0.05."""
    if p_value < 0.001:
        return "p < 0.001"
    if 0.0495 <= p_value < 0.05:
        return "p < 0.05"
    return f"p = {p_value:.{3 if p_value < 0.1 else 2}f}"


def with_interval(
    table: pd.DataFrame, digits: int, unit: str = "", between: str = ", "
) -> list[str]:
    """Each row as ``estimate (low, high)``, with more decimals if the interval is too narrow."""

    def cell(estimate: float, low: float, high: float) -> str:
        if np.isnan(estimate):
            return "not estimated"
        width, places = high - low, digits
        if 0 < width < 10.0**-digits * (10 if digits else 1):
            places = 1 - int(np.floor(np.log10(width)))
        first, *limits = (_number(value, places) for value in (estimate, low, high))
        return first + unit + ("" if np.isnan(width) else f" ({between.join(limits)})")

    with np.errstate(invalid="ignore"):
        return [cell(*row) for row in table[["estimate", "conf_low", "conf_high"]].to_numpy(float)]


def with_error(values: pd.Series, errors: pd.Series, digits: int) -> list[str]:
    """Each as ``value (error)``; blank if there is no value."""

    def cell(value: float, error: float) -> str:
        bracket = "" if np.isnan(error) else f" ({_number(error, digits)})"
        return "" if np.isnan(value) else _number(value, digits) + bracket

    return list(map(cell, values, errors))


def _number(value: float, places: int) -> str:
    return f"{value:z.{places}f}" if places < 9 and abs(value) < 1e6 else f"{value:.2e}"


def arm_name(treatment: str, label: object) -> str:
    """An arm's label if that is a word; ``treatment = label`` if it is a code, a yes or a no."""
    text = str(label)
    is_word = any(map(str.isalpha, text)) and text.lower() not in ("yes", "no", "true", "false")
    return text if is_word else f"{treatment} = {text}"


def as_term(column: object) -> str:
    """A column's name as a formula must have it."""
    return (
        str(column) if str(column).isidentifier() and not iskeyword(str(column)) else f"`{column}`"
    )


def as_typed(source: str) -> str:
    """A formula without the backticks that its names do not need."""
    return re.sub(r"`([^`]*)`", lambda match: as_term(match[1]), source)
