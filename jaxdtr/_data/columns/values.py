"""A column reduced to its distinct values, and those to a category's levels."""

from collections import Counter, defaultdict
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.errors import InputError
from jaxdtr._common.limits import MOST_LEVELS
from jaxdtr._data.columns.labels import (
    Label,
    ValueLabels,
    is_numeral,
    key_of,
    label_of,
    plain,
    spelling,
)

VALUE_LABELS = "value_labels"  # in a frame's attrs: {column: {code: label}}, for numeric columns
MISSING_CODES = frozenset({-999.0, -99.0, -9.0, 9.0, 99.0, 999.0})


def labels_of(series: pd.Series) -> ValueLabels:
    """The value labels of a column taken from a `Table`."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        own = [level for level in series.cat.categories if isinstance(level, Label)]
        return tuple((code, str(level)) for level in own for code in level.codes)
    given = series.attrs.get(VALUE_LABELS, {}).get(series.name, {})
    return tuple((label_of(code), label) for code, label in given.items())


class Values:
    """`labels`, `keys` and `counts` have an entry for each of the distinct `cells`.

    In a category that is declared, by its type or by ``C()``, each spelling is a level.
    """

    def __init__(self, series: pd.Series, is_declared: bool = False) -> None:
        self.name, self._series = series.name, series
        self.has_category_type = isinstance(series.dtype, pd.CategoricalDtype)
        self.is_declared = is_declared or self.has_category_type
        if series.dtype.kind in "mMc":
            raise InputError(
                f"Column {self.name!r} holds {series.dtype} values. Convert it to a number, such "
                "as days since a start date."
            )
        try:
            self._rows, distinct = pd.factorize(series, sort=self.has_category_type)
        except TypeError as error:
            raise InputError(f"Column {self.name!r} must hold one value in each cell.") from error
        self.cells = list(np.asarray(distinct))
        self.labels = [label_of(cell) for cell in self.cells]
        self.keys = [key_of(label) for label in self.labels]
        self.counts = np.bincount(self._rows + 1, minlength=len(self.cells) + 1)[1:]
        self.value_labels = labels_of(series)

    def spread(self, numbers: list[Any]) -> np.ndarray:
        """One number for each distinct value, laid out over the rows."""
        return np.array([*numbers, np.nan], float)[self._rows]

    def where(self, position: int) -> str:
        rows, cell = np.flatnonzero(self._rows == position), self.cells[position]
        more = f" and {len(rows) - 1:,} more" if len(rows) > 1 else ""
        shown = spelling(cell) if self.labels[position] is None else self.labels[position]
        return f"{shown!r} in row {self._series.index[int(rows[0])]}{more}"

    def declare_missing(self, position: int) -> str:
        """The advice for one value, which leaves the same value alone in other columns."""
        return declare_missing(self.name, self.labels[position])

    def words(self) -> list[int]:
        """The positions of values that are not numbers. Yes and no are, in a 0/1 column."""
        if {key for key in self.keys if key is not None} <= {0.0, 1.0}:
            return []
        return [k for k, label in enumerate(self.labels) if isinstance(label, str)]

    @cached_property
    def twins(self) -> list[int]:
        """The positions of texts that are one number but may be two names: "1.1" and "1.10"."""
        written = {
            k: (key, spelling(cell))
            for k, (cell, key) in enumerate(zip(self.cells, self.keys, strict=True))
            if isinstance(cell, str)
            and isinstance(key, float)
            and (key % 1 or (self.is_declared and is_numeral(cell)))
        }
        ways = Counter(key for key, _ in set(written.values()))
        return [k for k, (key, _) in written.items() if ways[key] > 1]

    @cached_property
    def level_of(self) -> list[Any]:
        """Each value's level, or None if it is missing. Merged values take their commonest form."""
        levels = list(self.labels)
        if not self.is_declared:
            # A whole number is its own key, since long identifiers would collide as floats.
            keys = [v if isinstance(v, int) else k for v, k in zip(levels, self.keys, strict=True)]
            commonest = {keys[k]: levels[k] for k in np.argsort(self.counts, kind="stable")}
            levels = [commonest[key] for key in keys]
        for k in self.twins:
            levels[k] = spelling(self.cells[k])
        for k, cell in enumerate(self.cells if self.has_category_type else ()):
            if plain(cell) == "na":  # North America, or sodium
                levels[k] = spelling(cell)
        return levels

    @property
    def order(self) -> tuple[Any, ...] | None:
        """Every level of an ordered category, from the lowest, whether or not a row has it."""
        if not (self.has_category_type and self._series.cat.ordered):
            return None
        categories = self._series.cat.categories
        return Values(pd.Series(categories, dtype=self._series.dtype)).levels_as_stored()

    def levels_as_stored(self) -> tuple[Any, ...]:
        return tuple(dict.fromkeys(level for level in self.level_of if level is not None))

    def levels(self) -> tuple[Any, ...]:
        """Sorted, unless they have an order of their own: declared, or that of a file's codes."""
        stored, from_file = self.levels_as_stored(), any(isinstance(c, Label) for c in self.cells)
        if self.has_category_type and (self._series.cat.ordered or from_file):
            return stored
        return tuple(sorted(stored, key=_place))

    def merged(self) -> list[list[str]]:
        """The spellings of each level that has several."""
        by_level = defaultdict(set)
        for cell, level in zip(self.cells, self.level_of, strict=True):
            if level is not None and isinstance(cell, str):
                by_level[level].add(spelling(cell))
        return sorted(sorted(ways) for ways in by_level.values() if len(ways) > 1)


def _place(level: Any) -> tuple[bool, Any, str]:
    key = key_of(level)
    return not isinstance(key, float), plain(level) if key is None else key, str(level)


def declare_missing(column: Any, value: Any) -> str:
    flag = f'--missing-value "{column}: {value}"'
    return f"declare it with missing_values={{{column!r}: [{value!r}]}} or {flag}"


def check_level_count(name: str, levels: int, rows: int) -> None:
    if levels > MOST_LEVELS or levels > max(20, rows // 2):
        raise InputError(
            f"{name} is used as a category but has {levels:,} levels in {rows:,} rows (the limit "
            f"is {MOST_LEVELS:,}, or half the rows). Is it a patient ID or a date? Leave it out, "
            "group its values, or name it as the cluster."
        )
