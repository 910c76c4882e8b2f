"""A file's cells to typed columns: missing values, and numbers in either decimal convention."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.errors import InputError
from jaxdtr._data.columns.labels import MISSING_TEXT, NUMBER, key_of, label_of, plain, spelling
from jaxdtr._data.columns.missing import MissingValues, blank_column, without_levels
from jaxdtr._data.columns.numeric import as_floats
from jaxdtr._data.columns.values import Values

_SIGN, _EXPONENT = "[-+\N{MINUS SIGN}]?", r"(?:[eE][-+]?\d+)?"
_SPACERS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_OTHER = {".": ",", ",": "."}
_EITHER = re.compile(rf"{_SIGN}[1-9]\d{{0,2}}([.,])\d{{3}}")  # such as 1,234
_PADDED = re.compile(r"0\d+")  # such as the ID 007, which must stay as it is written
_DOTTED = re.compile(r"\d+\.[1-9]\d*")  # such as the site 1.10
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
    frame: pd.DataFrame,
    decimal: str | None,
    delimiter: str | None,
    missing: MissingValues,
    categories: Collection[int],
) -> pd.DataFrame:
    """A column becomes numeric only if every value is a number, so that none is lost.

    The columns at the positions `categories` keep their cells as written.
    """
    columns = [frame.iloc[:, k] for k in range(frame.shape[1])]
    shapes = [_shapes(column) for column in columns]
    in_file = set().union(*map(_evident_marks, shapes))
    converted = []
    for position, (column, own) in enumerate(zip(columns, shapes, strict=True)):
        declared = missing.of(column.name)
        if position in categories or isinstance(column.dtype, pd.CategoricalDtype):
            converted.append(blank_column(_as_category(column), declared))
        elif _are_dotted_names(column, own):
            converted.append(blank_column(_as_category(column), ["NA", *declared]).astype(object))
        else:
            mark = decimal or _choose_mark(column, own, in_file, delimiter)
            converted.append(_convert(column, own, mark, {key_of(value) for value in declared}))
    result = pd.DataFrame(dict(enumerate(converted)), index=frame.index)
    return result.set_axis([" ".join(str(name).split()) for name in frame.columns], axis=1)


def _as_category(column: pd.Series) -> pd.Series:
    """Every spelling of missing but NA is taken out."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        cells = [spelling(c) if isinstance(c, str) else label_of(c) for c in column.tolist()]
        column = pd.Series(cells, column.index, object, column.name).astype("category")
    gone = [c for c in column.cat.categories if key_of(c) is None and plain(c) != "na"]
    return without_levels(column, gone)


def _are_dotted_names(column: pd.Series, shapes: set[str]) -> bool:
    """Whether rows are named 1.1 and others 1.10, where a measurement would have one of them."""
    filled = {shape for shape in shapes if shape.casefold() not in MISSING_TEXT}
    if not (all(map(_DOTTED.fullmatch, filled)) and any(s.endswith("0") for s in filled)):
        return False
    values = Values(column)
    return bool(values.twins) and values.counts[values.twins].min() > 1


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
            numbers = as_floats(column)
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
