"""A column as numbers, or as the 0 and 1 of an outcome or a flag."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.checks import listing
from jaxdtr._common.errors import InputError
from jaxdtr._data.columns.coding import Coding
from jaxdtr._data.columns.values import (
    MISSING_CODES,
    Label,
    ValueLabels,
    Values,
    is_numeral,
    key_of,
    labels_of,
    means_missing,
    plain,
    truth_of,
)

DRESSED_NUMBER = re.compile(r"[-+(]?[$€£]? ?[-+]?\d[\d.,' ]*[%$€£)]?")
_LARGEST_EXACT_POWER = 22  # of ten, in float64
_NAME_POSITIVE = "Say which value means 1 (yes) with positive= or --positive, or recode it as 0/1."
_MOST_STRAYS = 3  # kinds of value beyond two, which could all be codes for missing


def as_floats(series: pd.Series) -> np.ndarray:
    """The column in float64. A float32 becomes the decimal it stands for: 5.7, not 5.6999998."""
    widened = series.to_numpy(float, na_value=np.nan)
    if "float32" not in str(series.dtype).lower() and str(series.dtype) != "float[pyarrow]":
        return widened
    result = widened.copy()
    left = np.flatnonzero(np.isfinite(widened) & (widened != 0))
    # Take the fewest digits that give the float32 back. Rounding to 6 also finds shorter decimals.
    for digits in range(6, 10):
        values = widened[left]
        places = digits - 1 - np.floor(np.log10(np.abs(values)))
        up, down = (10 ** np.clip(p, 0, _LARGEST_EXACT_POWER) for p in (places, -places))
        rounded = np.round(values * up / down) * down / up
        same = rounded.astype(np.float32) == values
        result[left[same]], left = rounded[same], left[~same]
    return result


def numbers(series: pd.Series, labels: ValueLabels = ()) -> np.ndarray:
    """The column as floats. A label becomes its code in `labels`, or else the code it carries."""
    if series.dtype.kind in "biuf":
        result = as_floats(series)
    else:
        values = Values(series)
        codes = {plain(label): code for code, label in labels if not means_missing(label)}
        coded = {k: _code(cell, codes) for k, cell in enumerate(values.cells)}
        if words := [k for k in values.words() if coded[k] is None]:
            raise InputError(_explain_word(values, words[0]))
        keys = [key if coded[k] is None else coded[k] for k, key in enumerate(values.keys)]
        result = values.spread(keys)
    if np.isinf(result).any():
        row = series.index[int(np.argmax(np.isinf(result)))]
        raise InputError(f"Column {series.name!r} is infinite in row {row}. Correct or blank it.")
    return result


def _code(cell: Any, codes: dict[str, Any]) -> Any:
    if not isinstance(cell, str) or is_numeral(cell) or means_missing(cell):
        return None
    carried = cell.codes[0] if isinstance(cell, Label) and len(cell.codes) == 1 else None
    code = codes.get(plain(cell), carried)
    return key_of(code) if is_numeral(code) else None


def _explain_word(values: Values, position: int) -> str:
    remedy = (
        f"Correct it; or if it means missing, {values.declare_missing(position)}; or if the "
        f"column is a category, write C({values.name})."
    )
    if DRESSED_NUMBER.fullmatch(values.labels[position]):
        remedy = (
            "Remove units and symbols. For a comma, say which mark is the decimal one with "
            "read_table(decimal=...) or --decimal."
        )
    return f"Column {values.name!r} should hold numbers, but has {values.where(position)}. {remedy}"


def outcomes(columns: Mapping[str, pd.Series], positive: Any) -> dict[str, np.ndarray]:
    """Each column as `binary` reads it. A label in one column names its code in the others."""
    beside = list(columns.values())
    if positive is None:
        return {name: binary(series, beside=beside) for name, series in columns.items()}
    labels = [pair for series in columns.values() for pair in labels_of(series)]
    names = [
        positive,
        *(code for code, label in labels if key_of(label) == key_of(positive)),
        *(label for code, label in labels if key_of(code) == key_of(positive)),
    ]
    if all(_coding(Values(series)).find(positive) is None for series in beside):
        raise InputError(f"positive={positive!r} is not a value of {' or '.join(columns)}.")
    return {name: binary(series, names, beside=beside) for name, series in columns.items()}


def binary(
    series: pd.Series,
    positive: Sequence[Any] = (),
    remedy: str | None = _NAME_POSITIVE,
    beside: Sequence[pd.Series] = (),
) -> np.ndarray:
    """0, 1 or NaN. The first of `positive` that the column has is the value that means 1.

    If it has too many values, those of the binary outcomes `beside` it are not blamed.
    """
    values = Values(series)
    coding = _coding(values)
    levels, codes = coding.levels or (), coding.numbers() or []
    has_missing = bool(MISSING_CODES & {*codes, *map(key_of, levels)})
    is_answered = set(codes) == {0, 1} or not (coding.labels and any(map(means_missing, levels)))
    wanted = next((k for k in map(coding.find, positive) if k is not None), None)
    truths = coding.truths() if levels else []
    if wanted is not None and len(levels) <= 2:
        if not (has_missing and (codes[wanted] if codes else key_of(levels[wanted])) == 1):
            truths = [float(k == wanted) for k in range(len(levels))]
    elif truths is None and positive and len(levels) == 1:
        truths = [0.0]
    is_answered |= wanted is not None and means_missing(levels[wanted])
    if truths is None or not is_answered:
        others = [_coding(Values(each)).levels or () for each in beside]
        usual = [value for own in others if len(own) == 2 for value in own]
        is_gapped, stray = has_missing or not is_answered, _stray(values, [*positive, *usual])
        raise InputError(_explain(values, coding, is_gapped, positive, remedy, stray))
    by_key = dict(zip(map(key_of, levels), truths, strict=True))
    return values.spread([by_key.get(key) for key in values.keys])


def _coding(values: Values) -> Coding:
    """An outcome's coding. Even in a category, spellings are merged and "NA" is missing."""
    levels = {key_of(level): level for level in values.levels() if key_of(level) is not None}
    return Coding(tuple(levels.values()), labels=values.value_labels)


def _explain(
    values: Values,
    coding: Coding,
    has_missing: bool,
    positive: Sequence[Any],
    remedy: str | None,
    stray: int,
) -> str:
    name, levels = values.name, coding.levels or ()
    if len(levels) <= 2 and not has_missing:
        given = f", and positive={positive[0]!r} is not among them" if positive else ""
        remedy = remedy or f"Recode it as 0/1, or give a condition: {name} == {levels[-1]!r}."
        return f"Column {name!r} is coded {coding.shown()}{given}. {remedy}"
    measured = [level for level in levels if is_numeral(level) and level not in MISSING_CODES]
    if len(measured) > 2 + _MOST_STRAYS:
        return (
            f"Column {name!r} is continuous or a count, with {len(measured):,} values from "
            f"{min(measured):g} to {max(measured):g}, but must be binary. Make a 0/1 column that "
            "says who passed a threshold, and name that."
        )
    return (
        f"Column {name!r} should be binary, but has {values.where(stray)} (its values are "
        f"{listing(levels)}). Correct it; or if it means missing, {values.declare_missing(stray)}."
    )


def _stray(values: Values, usual: Sequence[Any]) -> int:
    """The value least likely to be one of the two outcomes."""
    present = [k for k, key in enumerate(values.keys) if key is not None]
    for k in present:
        if values.keys[k] in MISSING_CODES or means_missing(values.labels[k]):
            return k
    known = set(map(key_of, usual))

    def doubt(k: int) -> tuple[bool, bool, int]:
        key = values.keys[k]
        is_mark = not re.search(r"\w", str(key))
        return not (key in known or truth_of([key])), is_mark, -values.counts[k]

    ranked = sorted(present, key=doubt)
    likeliest = list(dict.fromkeys(values.keys[k] for k in ranked))[:2]
    return next((k for k in present if values.keys[k] not in likeliest), ranked[-1])
