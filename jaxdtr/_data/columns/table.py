"""The user's table, which is never changed: finding its columns, and blanking missing values."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.checks import listing, suggestion
from jaxdtr._common.errors import InputError
from jaxdtr._common.limits import MOST_ROWS
from jaxdtr._common.notes import warn
from jaxdtr._data.columns.numeric import as_floats
from jaxdtr._data.columns.values import (
    VALUE_LABELS,
    Label,
    Values,
    is_numeral,
    key_of,
    label_of,
    labels_of,
    plain,
    spelling,
)

# What mice, Stata, SAS and SPSS call an imputation's number. R puts an X before _, and a SAS
# transport file keeps 8 letters.
STACK_COLUMN = re.compile(r"x?(\.imp|_mi_m|_mj|_?imputation_|_imputat)", re.IGNORECASE)
_R_NA = -(2**31)
_ROWS_SEARCHED = 50
# Another language's habits, which look like the name of a column.
_HABITS = {
    r"(^| )(AND|OR|NOT|IN)( |$)": "Write and, or, not and in with small letters.",
    r"(?i) (eq|ne|gt|ge|lt|le) ": "Compare with == != < <= > or >=.",
    r"^(NA|NaN|NULL|None)$": "Test for a missing value with is.na(column).",
    r"^i\.": "Write a category as C(column).",
    r"^c\.": "A number needs no prefix.",
}


def as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        frame = data
    elif type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        columns = data.lazy().collect()
        frame = pd.DataFrame({series.name: _from_polars(series) for series in columns})
    elif isinstance(data, Mapping):
        try:
            frame = pd.DataFrame(data)
        except ValueError as error:
            raise InputError(f"The data must be columns of equal length: {error}.") from error
    else:
        raise InputError(
            "The data must be a pandas or Polars DataFrame, or the path of a file, not "
            f"{type(data).__name__}."
        )
    if len(frame) > MOST_ROWS:
        raise InputError(f"The data have {len(frame):,} rows; the limit is {MOST_ROWS:,}.")
    return _without_r_codes(frame)


def _without_r_codes(frame: pd.DataFrame) -> pd.DataFrame:
    """R keeps a whole number's NA as the least 32-bit integer, and reticulate passes that on."""
    narrow = (k for k, dtype in enumerate(frame.dtypes) if dtype == np.int32)
    if not (coded := [k for k in narrow if (frame.iloc[:, k] == _R_NA).any()]):
        return frame
    frame = frame.copy()
    for k in coded:
        frame.isetitem(k, frame.iloc[:, k].mask(frame.iloc[:, k] == _R_NA))
    warn(
        f"In {listing(list(frame.columns[coded]))}, {_R_NA} is R's NA, and is taken as missing. "
        "Any NA in a logical column has been lost on the way from R. To keep them all, first run "
        "options(reticulate.pandas_use_nullable_dtypes = TRUE)."
    )
    return frame


def _from_polars(series: Any) -> Any:
    if type(series.dtype).__name__ == "Enum":
        return pd.Categorical(series.to_list(), series.dtype.categories.to_list(), ordered=True)
    return series.to_numpy()


class Table:
    """A frame whose columns are found whatever their case and spacing."""

    def __init__(self, data: Any) -> None:
        self.frame = as_frame(data)
        self.headers = [str(header) for header in self.frame.columns]
        self._plain = [plain(header) for header in self.headers]
        self._names: dict[int, str] = {}

    def __contains__(self, name: str) -> bool:
        return plain(name) in self._plain

    def __getitem__(self, name: str) -> pd.Series:
        return self.at(self.position(name), name)

    def at(self, position: int, name: str | None = None) -> pd.Series:
        """A column under this name, with its value labels."""
        name = self.headers[position] if name is None else name
        series = self.frame.iloc[:, position].rename(name)
        labels = self.frame.attrs.get(VALUE_LABELS, {}).get(self.headers[position])
        series.attrs = {VALUE_LABELS: {name: labels}} if labels else {}
        return series

    def name(self, name: str) -> str:
        """One name for a column, however it is spelt: the first spelling asked for."""
        return self._names.setdefault(self.position(name), name)

    def position(self, name: str) -> int:
        if not isinstance(name, str):
            raise InputError(f"A column is given by its name, not by {type(name).__name__}.")
        matches = [k for k, header in enumerate(self.headers) if header == name]
        matches = matches or [k for k, header in enumerate(self._plain) if header == plain(name)]
        if not matches:
            raise InputError(f"The data have no column {name!r}.{self._hint(name)}")
        if len(matches) > 1:
            places = " and ".join(str(k + 1) for k in matches)
            raise InputError(
                f"The header {name!r} is duplicated, in columns {places}. Rename all but one."
            )
        return matches[0]

    def _hint(self, name: str) -> str:
        """Advice on an unknown name, which may be a header read as data, or an unquoted level."""
        for pattern, advice in _HABITS.items():
            if re.search(pattern, name):
                return f" {advice}"
        cells = self.frame.head(_ROWS_SEARCHED).to_numpy(object)
        matches = [at for at, cell in np.ndenumerate(cells) if plain(cell) == plain(name)]
        if [row for row, _ in matches] == [0]:
            return (
                f" That name is in row {self.frame.index[0]}. If the header is there, give its row "
                "in the file with read_table(header_row=...) or --header-row."
            )
        if matches:
            return f" It is a value of {self.headers[matches[0][1]]!r}; a value needs quotes."
        return suggestion(name, self.headers) or f" The columns: {listing(self.headers, 20)}."


@dataclass(frozen=True)
class MissingValues:
    everywhere: tuple[Any, ...] = ()
    by_column: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)
    spared: tuple[str, ...] = ()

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

    def sparing(self, *names: str | None) -> "MissingValues":
        """Columns that number rows hold no answers, so they lose only the values named for them."""
        return replace(self, spared=tuple(plain(name) for name in names if name))

    def of(self, header: Any) -> tuple[Any, ...]:
        """The values that mean missing in this column."""
        lists = (values for name, values in self.by_column.items() if plain(name) == plain(header))
        is_spared = plain(header) in self.spared or STACK_COLUMN.fullmatch(str(header))
        return sum(lists, () if is_spared else self.everywhere)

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
    """Whether a value is declared missing. A `Label` matches by text or code; 1 is not "Yes"."""
    if isinstance(value, Label) and value.codes:
        by_text = any(plain(value) == plain(each) for each in declared if isinstance(each, str))
        return by_text or all(is_declared(code, declared) for code in value.codes)
    if key_of(value) is None:
        return plain(value) in map(plain, declared)
    return key_of(value) in map(key_of, declared)


def blank(frame: pd.DataFrame, missing: MissingValues) -> pd.DataFrame:
    """The frame with declared values blanked."""
    if not missing:
        return frame
    result, table = frame.copy(deep=False), Table(frame)
    for position, header in enumerate(table.headers):
        if declared := missing.of(header):
            result.isetitem(position, blank_column(table.at(position), declared))
    return result


def blank_column(series: pd.Series, declared: Collection[Any]) -> pd.Series:
    labels = labels_of(series)
    labelled = [code for code, label in labels if is_declared(Label.of(label, (code,)), declared)]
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
    """The category less these levels. pandas's ``remove_categories`` would sort the rest."""
    levels = series.cat.categories
    return series.cat.set_categories(levels[~levels.isin(list(gone))]) if len(gone) else series
