"""A column as numbers."""

import re
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.errors import InputError
from jaxdtr._data.columns.labels import Label, ValueLabels, is_numeral, key_of, means_missing, plain
from jaxdtr._data.columns.values import Values

DRESSED_NUMBER = re.compile(r"[-+(]?[$€£]? ?[-+]?\d[\d.,' ]*[%$€£)]?")
_LARGEST_EXACT_POWER = 22  # of ten, in float64


def as_floats(series: pd.Series) -> np.ndarray:
    """In float64. A float32 is the decimal that it stands for: 5.7, and not 5.6999998."""
    widened = series.to_numpy(float, na_value=np.nan)
    if "float32" not in str(series.dtype).lower() and str(series.dtype) != "float[pyarrow]":
        return widened
    result = widened.copy()
    left = np.flatnonzero(np.isfinite(widened) & (widened != 0))
    for digits in range(6, 10):  # The fewest that give the float32 back; 6 cover all shorter ones.
        values = widened[left]
        places = digits - 1 - np.floor(np.log10(np.abs(values)))
        up, down = (10 ** np.clip(p, 0, _LARGEST_EXACT_POWER) for p in (places, -places))
        rounded = np.round(values * up / down) * down / up
        same = rounded.astype(np.float32) == values
        result[left[same]], left = rounded[same], left[~same]
    return result


def numbers(series: pd.Series, labels: ValueLabels = ()) -> np.ndarray:
    """A labelled value is its code: its own, or the one that `labels` gives it."""
    if series.dtype.kind in "biuf":
        result = as_floats(series)
    else:
        values = Values(series)
        codes = {plain(label): code for code, label in labels if not means_missing(label)}
        coded = {k: _code(cell, codes) for k, cell in enumerate(values.cells)}
        if words := [k for k in values.words() if coded[k] is None]:
            raise InputError(_explain_word(values, words[0]))
        result = values.spread(
            [key if coded[k] is None else coded[k] for k, key in enumerate(values.keys)]
        )
    if np.isinf(result).any():
        row = series.index[int(np.argmax(np.isinf(result)))]
        raise InputError(f"Column {series.name!r} is infinite in row {row}. Correct or blank it.")
    return result


def _code(cell: Any, codes: dict[str, Any]) -> Any:
    if not isinstance(cell, str) or is_numeral(cell) or means_missing(cell):
        return None
    own = cell.codes[0] if isinstance(cell, Label) and len(cell.codes) == 1 else None
    code = codes.get(plain(cell), own)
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
