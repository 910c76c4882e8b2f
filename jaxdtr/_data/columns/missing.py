"""Values that the user declares to mean missing, in every column or by column."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.errors import InputError
from jaxdtr._data.columns.labels import Label, is_numeral, key_of, label_of, plain, spelling
from jaxdtr._data.columns.numeric import as_floats
from jaxdtr._data.columns.table import Table
from jaxdtr._data.columns.values import Values, labels_of


@dataclass(frozen=True)
class MissingValues:
    everywhere: tuple[Any, ...] = ()
    by_column: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)

    @classmethod
    def parse(cls, given: Any) -> "MissingValues":
        """From a value, a list of them, or a dict of those by column."""
        if isinstance(given, MissingValues):
            return given
        if isinstance(given, Mapping):
            return cls((), {str(name): _listed(values) for name, values in given.items()})
        return cls(_listed(given))

    def __bool__(self) -> bool:
        return bool(self.everywhere or self.by_column)

    def of(self, header: Any) -> tuple[Any, ...]:
        own = (values for name, values in self.by_column.items() if plain(name) == plain(header))
        return sum(own, self.everywhere)

    def check_columns(self, table: Table) -> None:
        for name in self.by_column:
            try:
                table.position(name)
            except InputError as error:
                raise InputError(f"In missing_values: {error}") from error

    def described(self) -> Any:
        """As JSON values that `parse` reads."""
        return {k: list(v) for k, v in self.by_column.items()} or list(self.everywhere)


def _listed(given: Any) -> tuple[Any, ...]:
    several = isinstance(given, Collection) and not isinstance(given, str)
    values = [value for value in (given if several else [given]) if value is not None]
    if any(isinstance(value, Collection) and not isinstance(value, str) for value in values):
        raise InputError("missing_values must be a list of values, or a dict of lists by column.")
    return tuple(spelling(v) if label_of(v) is None else label_of(v) for v in values)


def is_declared(value: Any, declared: Collection[Any]) -> bool:
    """By its text or number, or a labelled value by its code. 1 is not the label "Yes"."""
    if isinstance(value, Label) and value.codes:
        by_text = any(plain(value) == plain(each) for each in declared if isinstance(each, str))
        return by_text or all(is_declared(code, declared) for code in value.codes)
    if key_of(value) is None:
        return plain(value) in map(plain, declared)
    return key_of(value) in map(key_of, declared)


def blank(frame: pd.DataFrame, missing: MissingValues, spare: str | None = None) -> pd.DataFrame:
    """A copy without the declared values. A list for every column passes over `spare`."""
    if not missing:
        return frame
    result, table = frame.copy(deep=False), Table(frame)
    for position, header in enumerate(table.headers):
        own = MissingValues((), missing.by_column) if plain(header) == plain(spare) else missing
        if declared := own.of(header):
            result.isetitem(position, blank_column(table.at(position), declared))
    return result


def blank_column(series: pd.Series, declared: Collection[Any]) -> pd.Series:
    labelled = [
        code for code, label in labels_of(series) if is_declared(Label.of(label, (code,)), declared)
    ]
    if series.dtype.kind in "iuf":
        codes = [float(value) for value in (*declared, *labelled) if is_numeral(value)]
        gone = np.isin(as_floats(series), codes)
    else:
        try:
            values = Values(series)
        except InputError:  # Dates and lists, which are refused only if they are used.
            return series
        names = [label for code, label in values.value_labels if code in labelled]
        hit = [is_declared(cell, [*declared, *names]) for cell in values.cells]
        gone = values.spread(hit) == 1
        if values.has_category_type:
            levels = [cell for cell, is_hit in zip(values.cells, hit, strict=True) if is_hit]
            return without_levels(series, levels)
    return series.mask(gone) if gone.any() else series


def without_levels(series: pd.Series, gone: Collection[Any]) -> pd.Series:
    """Pandas's own remove_categories would sort those that are left."""
    levels = series.cat.categories
    return series.cat.set_categories(levels[~levels.isin(list(gone))]) if len(gone) else series
