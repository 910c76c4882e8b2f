"""Another study's validation counts, as a (truth, reading) table."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.checks import listing
from jaxdtr._common.errors import FitError, InputError, warn
from jaxdtr._data.columns.coding import Coding
from jaxdtr._data.columns.labels import plain
from jaxdtr._data.columns.values import Values
from jaxdtr._data.columns.zero_one import outcomes

_CELLS = ("true_negative", "false_positive", "false_negative", "true_positive")
_SIDES = (
    r"\b(neg|negative|absent|no|not)\b|^non|(\D0|-)$",
    r"\b(pos|positive|present|yes)\b|(\D1|\+)$",
)
_TRUTH_WORDS = r"\b(true|truth|gold|verified|disease|reference)\b"
_READING_WORDS = r"\b(surrogate|test|reading|report(ed)?|observed)\b"


def checked_table(given: Any) -> np.ndarray | pd.DataFrame:
    """A table with labels keeps them, since only the study can say which of them means 1."""
    if isinstance(given, Mapping) and set(given) == set(_CELLS):
        given = [[given[cell] for cell in _CELLS[:2]], [given[cell] for cell in _CELLS[2:]]]
    try:
        table = np.array(given, float)
    except (TypeError, ValueError):
        table = np.zeros(0)
    if table.shape != (2, 2) or not ((table >= 0) & (table % 1 == 0)).all() or not table.any():
        raise InputError(
            "external must be whole counts: [[true_negative, false_positive], [false_negative, "
            "true_positive]], or a dict with those four keys."
        )
    if isinstance(given, pd.DataFrame) and any(map(_is_labelled, given.axes)):
        return given.copy()
    if table[0, 0] * table[1, 1] < table[0, 1] * table[1, 0]:
        raise FitError(
            "In the external table the surrogate is worse than chance. Its rows should be the "
            "true outcome 0 then 1, and its columns the surrogate 0 then 1.",
            "worse_than_chance",
        )
    return table


def _is_labelled(axis: pd.Index) -> bool:
    return axis.name is not None or not axis.equals(pd.RangeIndex(2)) or type(axis) is pd.Index


def by_labels(
    table: pd.DataFrame, truth: pd.Series | None, reading: pd.Series, positive: Any
) -> np.ndarray:
    """The counts in order, with labels read as the study's own columns are."""
    if _names_truth(table.columns, truth, reading) > _names_truth(table.index, truth, reading):
        table = table.T
    own = [reading] if truth is None else [truth, reading]
    rows, columns = _order(table.index, own, positive), _order(table.columns, own[::-1], positive)
    return np.asarray(checked_table(table.to_numpy(float)[np.ix_(rows, columns)]))


def _names_truth(axis: pd.Index, truth: pd.Series | None, reading: pd.Series) -> int:
    """Positive if a side of the table says that it is the truth, and negative if the reading."""
    roles = {plain(reading.name): -1} | ({} if truth is None else {plain(truth.name): 1})
    text = plain(" ".join(map(str, [axis.name, *axis]))).replace("_", " ")
    by_words = bool(re.search(_TRUTH_WORDS, text)) - bool(re.search(_READING_WORDS, text))
    return roles.get(plain(axis.name), by_words)


def _order(axis: pd.Index, study: list[pd.Series], positive: Any) -> list[int]:
    """The positions of the labels that mean 0 and 1."""
    if not _is_labelled(axis):
        return [0, 1]
    for meanings in _meanings(axis, study, positive):
        if sorted(meanings) == [0, 1]:
            return [meanings.index(0), meanings.index(1)]
    unclear = f"Of the external table's {listing(axis.tolist())}, nothing says which means 1."
    remedy = "Label it as the study's outcomes are, or with 0 and 1."
    if axis.is_monotonic_increasing:  # as a crosstab sorts them, so their order tells nothing
        raise InputError(f"{unclear} {remedy}")
    warn(f"{unclear} {axis[1]!r} is taken to, being second. {remedy}")
    return [0, 1]


def _meanings(axis: pd.Index, study: list[pd.Series], positive: Any) -> Iterator[list[Any]]:
    """Ways to read two labels, the surest first."""
    columns = {f"study {k}": series for k, series in enumerate(study)}
    value_labels = [pair for series in study for pair in Values(series).value_labels]
    codes = [Coding(labels=tuple(value_labels)).codes_of(label) for label in axis]
    as_codes = [each[0] for each in codes] if all(codes) and axis.dtype.kind == "O" else None
    for labels in (as_codes, axis):
        if labels is not None:
            with suppress(InputError):
                yield outcomes(columns | {"table": pd.Series(labels)}, positive)["table"].tolist()
    is_zero, is_one = ([bool(re.search(side, plain(label))) for label in axis] for side in _SIDES)
    yield [int(not zero) for zero in is_zero]
    yield [int(one) for one in is_one]
