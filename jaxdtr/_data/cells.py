"""A file's cells to typed columns: missing values, and numbers in either decimal convention."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._data.values import MISSING_TEXT, key_of, label_of
from jaxdtr._errors import InputError

_SIGN, _EXPONENT = "[-+\N{MINUS SIGN}]?", r"(?:[eE][-+]?\d+)?"
_SPACERS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_OTHER = {".": ",", ",": "."}
_EITHER = re.compile(rf"^{_SIGN}[1-9]\d{{0,2}}([.,])\d{{3}}$", re.MULTILINE)  # such as 1,234


def _number_pattern(mark: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{_OTHER[mark]}{_SPACERS}]\d{{3}})+)"
    return re.compile(rf"{_SIGN}(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}")


_NUMBER = {mark: _number_pattern(mark) for mark in _OTHER}


def _evident_marks(cells: list[str]) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    found = set()
    for mark, other in _OTHER.items():
        marked = (cell for cell in cells if "." in cell or "," in cell)
        if any(_NUMBER[mark].fullmatch(c) and not _NUMBER[other].fullmatch(c) for c in marked):
            found.add(mark)
    return found


def typed(
    frame: pd.DataFrame, decimal: str | None, delimiter: str | None, missing: Collection[Any]
) -> pd.DataFrame:
    """A column becomes numeric only if every value is a number, so that none is lost."""
    columns = [frame.iloc[:, k] for k in range(frame.shape[1])]
    texts = [[c.strip() for c in column.tolist() if isinstance(c, str)] for column in columns]
    evident = [set() if decimal else _evident_marks(cells) for cells in texts]
    in_file, absent = set().union(*evident), {key_of(value) for value in missing}
    converted = []
    for column, cells, own in zip(columns, texts, evident, strict=True):
        mark = decimal or _choose_mark(column, cells, own, in_file, delimiter)
        converted.append(_convert(column, mark, absent))
    result = pd.DataFrame(dict(enumerate(converted)), index=frame.index)
    return result.set_axis([" ".join(str(name).split()) for name in frame.columns], axis=1)


def _choose_mark(
    column: pd.Series, cells: list[str], own: set[str], in_file: set[str], delimiter: str | None
) -> str | None:
    """None leaves commas alone, to be reported if the column is used."""
    if own == {","} and (delimiter == ";" or in_file == own):
        return ","
    if own:
        return "." if own == {"."} else None
    if len(in_file) == 1:
        return next(iter(in_file))
    unclear = _EITHER.search("\n".join(cells))
    if unclear and delimiter == ";" and unclear[1] == ".":
        raise InputError(
            f"In column {column.name!r}, {unclear[0]} could have a decimal point or a thousands "
            "separator. Name the decimal mark with decimal= or --decimal: '.' or ','."
        )
    return "," if delimiter == ";" else None if unclear and unclear[1] == "," else "."


def _convert(column: pd.Series, mark: str | None, absent: set[Any]) -> Any:
    if column.dtype.kind in "mM":
        return column
    numbers = _plain_numbers(column) if mark == "." or column.dtype.kind in "fiu" else None
    if numbers is None:
        codes, distinct = pd.factorize(column.astype(object))
        labels = [label_of(_standard(value, mark)) for value in distinct]
        labels = [None if key_of(label) in absent else label for label in labels]
        values = np.array([*labels, None], object)[codes]
        if any(isinstance(label, str) or abs(label or 0) > 2**53 for label in labels):
            return pd.Series(values, column.index, dtype=object)
        numbers = values.astype(float)
    numbers = np.where(
        np.isin(numbers, [k for k in absent if isinstance(k, float)]), np.nan, numbers
    )
    return (
        numbers.astype(np.int64)
        if np.isfinite(numbers).all() and not (numbers % 1).any()
        else numbers
    )


def _plain_numbers(column: pd.Series) -> np.ndarray | None:
    """The quick way, for a column with nothing unusual in it."""
    try:
        if column.dtype.kind not in "fiu":
            if "_" in "".join(map(str, column.tolist())):  # Python reads 1_2 as 12.
                return None
            column = column.mask(column.isin(MISSING_TEXT | {"NA"}))
        numbers = column.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        return None
    return None if (np.abs(numbers) > 2**53).any() else numbers


def _standard(value: Any, mark: str | None) -> Any:
    if isinstance(value, bytes):
        value = value.decode("cp1252", "replace")
    if mark is None or not isinstance(value, str) or not _NUMBER[mark].fullmatch(value.strip()):
        return value
    return re.sub(f"[{_OTHER[mark]}{_SPACERS}]", "", value).replace(",", ".")
