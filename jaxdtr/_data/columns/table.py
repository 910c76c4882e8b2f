"""Finding columns in the user's table, which is never changed."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.checks import listing, suggestion
from jaxdtr._common.errors import InputError
from jaxdtr._common.limits import MOST_ROWS
from jaxdtr._data.columns.labels import plain
from jaxdtr._data.columns.values import VALUE_LABELS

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
        frame = pd.DataFrame(
            {series.name: _from_polars(series) for series in data.lazy().collect()}
        )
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
        found = [k for k, header in enumerate(self.headers) if header == name]
        found = found or [k for k, header in enumerate(self._plain) if header == plain(name)]
        if not found:
            raise InputError(f"The data have no column {name!r}.{self._hint(name)}")
        if len(found) > 1:
            places = " and ".join(str(k + 1) for k in found)
            raise InputError(
                f"The header {name!r} is duplicated, in columns {places}. Rename all but one."
            )
        return found[0]

    def _hint(self, name: str) -> str:
        """The name may be in a cell: of a header taken for data, or a level left unquoted."""
        for pattern, advice in _HABITS.items():
            if re.search(pattern, name):
                return f" {advice}"
        cells = self.frame.head(_ROWS_SEARCHED).to_numpy(object)
        found = [at for at, cell in np.ndenumerate(cells) if plain(cell) == plain(name)]
        if [row for row, _ in found] == [0]:
            return (
                f" That name is in row {self.frame.index[0]}. If the header is there, give its row "
                "in the file with read_table(header_row=...) or --header-row."
            )
        if found:
            return f" It is a value of {self.headers[found[0][1]]!r}; a value needs quotes."
        return suggestion(name, self.headers) or f" The columns: {listing(self.headers, 20)}."
