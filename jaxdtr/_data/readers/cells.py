"""From rows of cells, out of text or a sheet, to typed columns under their header."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from itertools import islice, pairwise
from statistics import median_low
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import warn
from jaxdtr._data.columns.numeric import as_floats
from jaxdtr._data.columns.table import MissingValues, blank_column, without_levels
from jaxdtr._data.columns.values import (
    MISSING_TEXT,
    NUMBER,
    Values,
    key_of,
    label_of,
    plain,
    spelling,
)

_ROWS_SEARCHED = 100
_NUMBER_LIKE = re.compile(r"[-+]?[\d.,]*\d(e[-+]?\d+)?", re.IGNORECASE)
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average):?")

Rows = Mapping[int, Sequence[Any]]
_SIGN = "[-+\N{MINUS SIGN}]?"
_SPACERS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_OTHER_MARK = {".": ",", ",": "."}
_AMBIGUOUS = re.compile(rf"{_SIGN}[1-9]\d{{0,2}}([.,])\d{{3}}")  # such as 1,234
_PADDED = re.compile(r"0\d+")  # such as the ID 007, which must stay as it is written
_DOTTED = re.compile(r"\d+\.[1-9]\d*")  # such as the site 1.10
_SHAPE = str.maketrans("23456789", "11111111")
_EXACT = 2**53  # Floats hold every whole number below this.


def _filled(row: Sequence[Any]) -> list[str]:
    return [text for cell in row if (text := str(cell).strip())]


def _is_number(cell: Any) -> bool:
    return bool(_NUMBER_LIKE.fullmatch(str(cell).strip()))


def _words(row: Sequence[Any]) -> set[str]:
    return {plain(cell) for cell in row if not _is_number(cell)} - MISSING_TEXT


def _numeric_columns(rows: list[Sequence[Any]]) -> set[int]:
    """The positions of the columns that hold more numbers than words."""
    balance: Counter[int] = Counter()
    for row in rows:
        for k, cell in enumerate(row):
            balance[k] += 1 if _is_number(cell) else -len(_words([cell]))
    return set(+balance)


def _find_header(rows: Rows) -> int:
    """The header's line: of the rows above the data, the one with the most distinct words.

    Rows of titles, column groups or units have fewer.
    """
    top = dict(islice(rows.items(), _ROWS_SEARCHED))
    sample = list(top.values())[len(top) // 2 :]
    # A header's first cell is blank above row names, so that cell does not count.
    usual = median_low(len(_filled(row[1:])) for row in sample)
    numeric = _numeric_columns(sample)
    if not numeric:
        return next(line for line, row in top.items() if len(_filled(row[1:])) >= usual)
    above: list[int] = []
    for line, row in top.items():
        numbers = sum(_is_number(row[k]) for k in numeric if k < len(row))
        if numbers > len(numeric) / 2 and len(_filled(row[1:])) >= usual / 2:
            break
        above.append(line)
    if not above:
        raise InputError(
            "The file has no header: its first row holds numbers. Add a row of column names, or "
            "point to it with header_row= or --header-row."
        )
    # An empty row more often follows a title than a header.
    return max(above, key=lambda line: (len(_words(top[line])), line + 1 in rows))


def to_frame(rows: Rows, header_row: int | None) -> pd.DataFrame:
    """The cells below the header, not yet typed, indexed by each row's number in the file."""
    rows = {line: row for line, row in rows.items() if row and (_filled(row[:1]) or _filled(row))}
    if not rows:
        raise InputError("The file is empty.")
    if header_row is not None and header_row not in rows:
        raise InputError(f"header_row is {header_row}, but that row is empty. Rows count from 1.")
    first = header_row or _find_header(rows)
    header = [_name(cell) for cell in rows[first]]
    body = {line: row for line, row in rows.items() if line > first}
    _drop_footer(header, body)
    if _has_row_names(header, body):
        header.insert(0, "")
    _check_lengths(header, body)
    width = len(header)
    even = [row if len(row) == width else [*row, *[""] * width][:width] for row in body.values()]
    frame = pd.DataFrame(even, index=list(body), columns=range(width), dtype=object)
    kept = [k for k, name in enumerate(header) if name or _filled(frame[k].tolist())]
    return frame[kept].set_axis([header[k] or f"column {k + 1}" for k in kept], axis=1)


def _name(cell: Any) -> str:
    """A header cell as text. A spreadsheet holds the header 2020 as 2020.0."""
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell).strip()


def _drop_footer(header: list[str], body: dict[int, Sequence[Any]]) -> None:
    """Delete from `body` the totals and notes below the table, which are not patients."""
    last, footer = list(islice(reversed(body), _ROWS_SEARCHED)), []
    for line, previous in pairwise(last):
        row = body[line]
        is_apart = len(row) < len(header) or line > previous + 1
        is_note = is_apart and len(header) > 1 and not _filled(row[1:]) and _words(row)
        if not (is_note or _is_summary(line, body)):
            break
        footer.append(line)
    if footer:
        warn(
            f"Left out {len(footer)} row(s) of totals or notes below the table, from row "
            f"{footer[-1]} ({_filled(body[footer[-1]])[0]!r})."
        )
    for line in footer:
        del body[line]


def _is_summary(line: int, body: Rows) -> bool:
    """Whether a row starts with a word such as Total, in a column of numbers or IDs.

    In a column whose words repeat, that word could be a category's level.
    """
    k, label = next((k, plain(cell)) for k, cell in enumerate(body[line]) if plain(cell))
    if not _SUMMARY.fullmatch(label):
        return False
    column = [row[k] for row in islice(body.values(), _ROWS_SEARCHED) if k < len(row)]
    words = [cell for cell in column if _words([cell])]
    return len(words) == len(_words(words))


def _has_row_names(header: list[str], body: Rows) -> bool:
    """Whether each row starts with a name that has no header cell above it, as R writes them."""
    longer = len(header) > 1 and all(len(row) == len(header) + 1 for row in body.values())
    if not longer or not any(_filled(row[-1:]) for row in body.values()):
        return False
    return len({row[0] for row in body.values()}) == len(body)


def _check_lengths(header: list[str], body: Rows) -> None:
    for line, row in body.items():
        if len(row) > len(header) and _filled(row[len(header) :]):
            raise InputError(
                f"Row {line} has {len(row)} values but the header has {len(header)}. Look for an "
                "unquoted comma, or set delimiter= or header_row= (--delimiter, --header-row)."
            )
    named = max((k + 1 for k, name in enumerate(header) if name), default=0)
    if short := [line for line, row in body.items() if len(row) < named]:
        warn(
            f"{len(short):,} row(s) have fewer values than the header, first row {short[0]}. "
            "Their last columns are read as missing."
        )


def _number_pattern(mark: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{_OTHER_MARK[mark]}{_SPACERS}]\d{{3}})+)"
    return re.compile(rf"{_SIGN}(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?")


_NUMBER = {mark: _number_pattern(mark) for mark in _OTHER_MARK}


def _shapes(column: pd.Series) -> set[str]:
    """The column's distinct texts, once every digit but 0 is replaced by 1.

    A million numbers have only a few such shapes, so patterns are tested on these for speed.
    """
    if column.dtype.kind != "O":
        return set()
    joined = "\0".join([cell for cell in column.tolist() if isinstance(cell, str)])
    return {shape.strip() for shape in set(joined.translate(_SHAPE).split("\0"))}


def _evident_marks(shapes: set[str]) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    fits = {mark: set(filter(number.fullmatch, shapes)) for mark, number in _NUMBER.items()}
    return {mark for mark, other in _OTHER_MARK.items() if fits[mark] - fits[other]}


def typed(
    frame: pd.DataFrame,
    decimal: str | None,
    delimiter: str | None,
    missing: MissingValues,
    categories: Collection[int],
) -> pd.DataFrame:
    """The frame with each column converted to numbers, text or a category.

    A column becomes numeric only if every value is a number, so that none is lost. The columns at
    the positions `categories` keep their cells as written.
    """
    columns = [frame.iloc[:, k] for k in range(frame.shape[1])]
    all_shapes = [_shapes(column) for column in columns]
    in_file = set().union(*map(_evident_marks, all_shapes))
    converted = []
    for position, (column, shapes) in enumerate(zip(columns, all_shapes, strict=True)):
        declared = missing.of(column.name)
        if position in categories or isinstance(column.dtype, pd.CategoricalDtype):
            converted.append(blank_column(_as_category(column), declared))
        elif _are_dotted_names(column, shapes):
            converted.append(blank_column(_as_category(column), ["NA", *declared]).astype(object))
        else:
            mark = decimal or _choose_mark(column, shapes, in_file, delimiter)
            converted.append(_convert(column, shapes, mark, set(map(key_of, declared))))
    result = pd.DataFrame(dict(enumerate(converted)), index=frame.index)
    return result.set_axis([" ".join(str(name).split()) for name in frame.columns], axis=1)


def _as_category(column: pd.Series) -> pd.Series:
    """The column as a category, in which "NA" is a level but other spellings of missing are not."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        cells = [spelling(c) if isinstance(c, str) else label_of(c) for c in column.tolist()]
        column = pd.Series(cells, column.index, object, column.name).astype("category")
    gone = [c for c in column.cat.categories if key_of(c) is None and plain(c) != "na"]
    return without_levels(column, gone)


def _are_dotted_names(column: pd.Series, shapes: set[str]) -> bool:
    """Whether both 1.1 and 1.10 recur, as names would. A measurement is written only one way."""
    filled = {shape for shape in shapes if shape.casefold() not in MISSING_TEXT}
    if not (all(map(_DOTTED.fullmatch, filled)) and any(s.endswith("0") for s in filled)):
        return False
    values = Values(column)
    return bool(values.twins) and values.counts[values.twins].min() > 1


def _choose_mark(
    column: pd.Series, shapes: set[str], in_file: set[str], delimiter: str | None
) -> str | None:
    """The column's decimal mark. With None, commas stay text and are reported if it is used."""
    in_column, usual = _evident_marks(shapes), "," if delimiter == ";" else "."
    unclear = {match[1] for match in map(_AMBIGUOUS.fullmatch, shapes) if match}
    evident = in_column or in_file
    if len(in_column) == 2 or (in_column == {","} and usual == "." and in_file != in_column):
        return None
    mark = next(iter(evident)) if len(evident) == 1 else usual
    # A wrong guess is out by a thousand, so the cells and the delimiter must both point to it.
    if _OTHER_MARK[mark] not in unclear or evident == {usual} or in_column == {"."}:
        return mark
    if _OTHER_MARK[mark] == ",":
        return None
    example = next(cell for cell in map(str, column) if _AMBIGUOUS.fullmatch(cell.strip()))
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
    """The column as floats, by a fast path; or None unless each cell is a number or missing."""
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
            value = re.sub(f"[{_OTHER_MARK[mark]}{_SPACERS}]", "", value).replace(",", ".")
    return None if absent and key_of(value) in absent else label_of(value)
