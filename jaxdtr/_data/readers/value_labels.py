"""Codes and their value labels, as a column that answers to both."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._data.columns.labels import Label, label_of, means_missing
from jaxdtr._data.columns.missing import is_declared
from jaxdtr._data.columns.numeric import as_floats

Labels = Mapping[Any, str]


def with_labels(column: pd.Series, labels: Labels, missing: Collection[Any]) -> pd.Series:
    """A category of labels, ordered by their codes, or numbers if the labels only annotate them.

    Among numbers, a label that means missing stands in for its code, to be reported if it is used.
    """
    if column.dtype.kind in "iuf":
        column = pd.Series(as_floats(column), column.index)
    names = {label_of(code): " ".join(str(label).split()) for code, label in labels.items()}
    names = {code: label for code, label in names.items() if label}
    shown = {cell: label_of(cell) for cell in sorted(column.dropna().unique())}
    shown = {
        cell: code
        for cell, code in shown.items()
        if code is not None and not is_declared(Label.of(names.get(code, ""), (code,)), missing)
    }
    unanswered = {code for code, label in names.items() if means_missing(label)}
    answers = [code for code in shown.values() if code not in unanswered]
    if _is_number(answers, names):
        return column.map({c: names[v] if v in unanswered else v for c, v in shown.items()})
    levels = {cell: names.get(code, code) for cell, code in shown.items()}
    distinct = list(dict.fromkeys(levels.values()))
    categories = [
        Label.of(level, tuple(shown[cell] for cell in levels if levels[cell] == level))
        if isinstance(level, str)
        else level
        for level in distinct
    ]
    places = column.map({cell: distinct.index(level) for cell, level in levels.items()})
    return as_category(places.fillna(-1).to_numpy(int), categories, True).set_axis(column.index)


def as_category(places: np.ndarray, levels: list[Any], ordered: bool) -> pd.Series:
    """An index of objects keeps each `Label` what it is."""
    return pd.Series(pd.Categorical.from_codes(places, pd.Index(levels, dtype=object), ordered))


def _is_number(codes: list[Any], names: Labels) -> bool:
    """Labels on a few values, or on a scale's ends and not all between, leave a number a number."""
    named = [code in names for code in codes]
    if any(isinstance(code, str) for code in codes) or (codes and all(named)):
        return False
    is_scale = set(np.diff(codes)) == {1} and named[0] and named[-1]
    return is_scale or 2 * sum(named) <= len(codes)
