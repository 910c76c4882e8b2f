"""A file's cells to typed columns: missing values, and numbers in either decimal convention."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._data.values import MISSING_TEXT, NUMBER, key_of, label_of
from jaxdtr._errors import InputError

_SIGN, _EXPONENT = "[-+\N{MINUS SIGN}]?", r"(?:[eE][-+]?\d+)?"
_SPACERS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_OTHER = {".": ",", ",": "."}
_EITHER = re.compile(rf"{_SIGN}[1-9]\d{{0,2}}([.,])\d{{3}}")  # such as 1,234
_PADDED = re.compile(r"0\d+")  # such as the ID 007, which must stay as it is written
_SHAPE = str.maketrans("23456789", "11111111")
_EXACT = 2**53  # Floats hold every whole number below this.


def _number_pattern(mark: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{_OTHER[mark]}{_SPACERS}]\d{{3}})+)"
    return re.compile(rf"{_SIGN}(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}")


_NUMBER = {mark: _number_pattern(mark) for mark in _OTHER}


def _shapes(column: pd.Series) -> set[str]:
    """The column's texts with 1 for every digit but 0. A million numbers have few shapes."""
    if column.dtype.kind != "O":
        return set()
    joined = "\0".join([cell for cell in column.tolist() if isinstance(cell, str)])
    return {shape.strip() for shape in set(joined.translate(_SHAPE).split("\0"))}


def _evident_marks(shapes: set[str]) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    fits = {mark: set(filter(number.fullmatch, shapes)) for mark, number in _NUMBER.items()}
    return {mark for mark, other in _OTHER.items() if fits[mark] - fits[other]}


def typed(
    frame: pd.DataFrame, decimal: str | None, delimiter: str | None, missing: Collection[Any]
) -> pd.DataFrame:
    """A column becomes numeric only if every value is a number, so that none is lost."""
    columns = [frame.iloc[:, k] for k in range(frame.shape[1])]
    shapes = [_shapes(column) for column in columns]
    in_file = set().union(*map(_evident_marks, shapes))
    absent = {key_of(value) for value in missing}
    converted = []
    for column, own in zip(columns, shapes, strict=True):
        mark = decimal or _choose_mark(column, own, in_file, delimiter)
        converted.append(_convert(column, own, mark, absent))
    result = pd.DataFrame(dict(enumerate(converted)), index=frame.index)
    return result.set_axis([" ".join(str(name).split()) for name in frame.columns], axis=1)


def _choose_mark(
    column: pd.Series, shapes: set[str], in_file: set[str], delimiter: str | None
) -> str | None:
    """None leaves commas alone, to be reported if the column is used."""
    own, usual = _evident_marks(shapes), "," if delimiter == ";" else "."
    unclear = {found[1] for found in map(_EITHER.fullmatch, shapes) if found}
    evident = own or in_file
    if len(own) == 2 or (own == {","} and usual == "." and in_file != own):
        return None
    mark = next(iter(evident)) if len(evident) == 1 else usual
    # A wrong guess is out by a thousand, so the cells and the delimiter must both point to it.
    if _OTHER[mark] not in unclear or evident == {usual} or own == {"."}:
        return mark
    if _OTHER[mark] == ",":
        return None
    example = next(cell for cell in map(str, column) if _EITHER.fullmatch(cell.strip()))
    raise InputError(
        f"In column {column.name!r}, {example.strip()} could have a decimal point or a thousands "
        "separator. Name the decimal mark with decimal= or --decimal: '.' or ','."
    )


def _convert(column: pd.Series, shapes: set[str], mark: str | None, absent: set[Any]) -> Any:
    if column.dtype.kind in "mMc":
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):  # Its order decides the reference level.
        gone = [level for level in column.cat.categories if key_of(level) in absent | {None}]
        return column.cat.remove_categories(gone)
    numbers = _plain_numbers(column, shapes, mark)
    if numbers is None:
        try:
            codes, distinct = pd.factorize(column.astype(object))
        except TypeError:  # Parquet's lists and records, refused only if they are used.
            return column
        labels = [_label(value, mark, absent) for value in distinct]
        values = np.array([*labels, None], object)[codes]
        if any(isinstance(label, str) or abs(label or 0) >= _EXACT for label in labels):
            return pd.Series(values, column.index, dtype=object)
        numbers = values.astype(float)
    declared = [key for key in absent if isinstance(key, float)]
    numbers = np.where(np.isin(numbers, declared), np.nan, numbers)
    is_whole = np.isfinite(numbers).all() and not (numbers % 1).any()
    return numbers.astype(np.int64) if is_whole else numbers


def _plain_numbers(column: pd.Series, shapes: set[str], mark: str | None) -> np.ndarray | None:
    """The quick way, for a column of nothing but numbers and missing values."""
    filled = {shape for shape in shapes if shape.casefold() not in MISSING_TEXT}
    is_plain = all(NUMBER.fullmatch(shape.replace(mark or ".", ".")) for shape in filled)
    if not is_plain or any(_PADDED.fullmatch(s) or (mark == "," and "." in s) for s in filled):
        return None
    try:
        if column.dtype.kind == "O":
            numbers = np.array([_float(cell) for cell in column.tolist()], float)
        else:
            numbers = column.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        return None
    return None if (np.abs(numbers) >= _EXACT).any() else numbers


def _float(cell: Any) -> float:
    if not isinstance(cell, str):
        return np.nan if cell is None else float(cell)
    try:
        return float(cell.replace(",", "."))
    except ValueError:  # The shapes showed that it is a spelling of missing.
        return np.nan


def _label(value: Any, mark: str | None, absent: set[Any]) -> Any:
    if isinstance(value, bytes):
        value = value.decode("cp1252", "replace")
    if isinstance(value, str):
        value = value.strip()
        if _PADDED.fullmatch(value) and key_of(value) not in absent:
            return value
        if mark and _NUMBER[mark].fullmatch(value):
            value = re.sub(f"[{_OTHER[mark]}{_SPACERS}]", "", value).replace(",", ".")
    return None if absent and key_of(value) in absent else label_of(value)
