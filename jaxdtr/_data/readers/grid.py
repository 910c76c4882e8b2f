"""Rows of cells, from text or a sheet, to a table under its header."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import islice, pairwise
from statistics import median_low
from typing import Any

import pandas as pd

from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import warn
from jaxdtr._data.columns.labels import MISSING_TEXT, plain

_ROWS_SEARCHED = 100
_NUMBER_LIKE = re.compile(r"[-+]?[\d.,]*\d(e[-+]?\d+)?", re.IGNORECASE)
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average):?")

Rows = Mapping[int, Sequence[Any]]


def _filled(row: Sequence[Any]) -> list[str]:
    return [text for cell in row if (text := str(cell).strip())]


def _is_number(cell: Any) -> bool:
    return bool(_NUMBER_LIKE.fullmatch(str(cell).strip()))


def _words(row: Sequence[Any]) -> set[str]:
    return {plain(cell) for cell in row if not _is_number(cell)} - MISSING_TEXT


def _numeric_columns(rows: list[Sequence[Any]]) -> set[int]:
    balance: Counter[int] = Counter()
    for row in rows:
        for k, cell in enumerate(row):
            balance[k] += 1 if _is_number(cell) else -len(_words([cell]))
    return set(+balance)


def _find_header(rows: Rows) -> int:
    """The row with most names above the first of data. Titles, groups and units have fewer."""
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
    """Indexed by each row's number in the file."""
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
    """A sheet holds the header 2020 as 2020.0."""
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell).strip()


def _drop_footer(header: list[str], body: dict[int, Sequence[Any]]) -> None:
    """Totals and notes below the table are not patients."""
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
    """It starts with a word such as Total, in a column of numbers or of IDs: not of levels."""
    k, label = next((k, plain(cell)) for k, cell in enumerate(body[line]) if plain(cell))
    if not _SUMMARY.fullmatch(label):
        return False
    column = [row[k] for row in islice(body.values(), _ROWS_SEARCHED) if k < len(row)]
    words = [cell for cell in column if _words([cell])]
    return len(words) == len(_words(words))


def _has_row_names(header: list[str], body: Rows) -> bool:
    """R writes row names with no header cell above them."""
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
