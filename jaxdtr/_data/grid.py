"""Rows of cells, from text or a sheet, to a table under its header."""

import re
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any

import pandas as pd

from jaxdtr._errors import InputError, warn

_ROWS_SEARCHED = 100
_NUMBER_LIKE = re.compile(r"[-+]?[\d.,]*\d(e[-+]?\d+)?", re.IGNORECASE)

Rows = Mapping[int, Sequence[Any]]


def _filled(row: Sequence[Any]) -> list[str]:
    return [text for cell in row if (text := str(cell).strip())]


def _find_header(rows: Rows) -> int:
    """The fullest row above the first that looks like data; titles and notes are less full."""
    top = {line: _filled(row) for line, row in islice(rows.items(), _ROWS_SEARCHED)}
    width = max(map(len, top.values()))
    above: list[int] = []
    for line, cells in top.items():
        numbers = sum(bool(_NUMBER_LIKE.fullmatch(cell)) for cell in cells)
        below_header = any(len(top[k]) >= width - 1 for k in above)
        if numbers and (below_header or (len(cells) > width / 2 and numbers > len(cells) / 2)):
            break
        above.append(line)
    if not above:
        raise InputError(
            "The file has no header: its first row holds numbers. Add a row of column names, or "
            "point to it with header_row= or --header-row."
        )
    # A header's first cell is blank above row names, so that cell does not count.
    return max(above, key=lambda line: len(_filled(rows[line][1:])))


def to_frame(rows: Rows, header_row: int | None) -> pd.DataFrame:
    """Indexed by each row's number in the file."""
    rows = {line: row for line, row in rows.items() if any(str(cell).strip() for cell in row)}
    if not rows:
        raise InputError("The file is empty.")
    if header_row is not None and header_row not in rows:
        raise InputError(f"header_row is {header_row}, but that row is empty. Rows count from 1.")
    first = header_row or _find_header(rows)
    header = [str(cell).strip() for cell in rows[first]]
    body = {line: row for line, row in rows.items() if line > first}
    if _has_row_names(header, body):
        header.insert(0, "")
    _check_lengths(header, body)
    frame = pd.DataFrame(list(body.values()), index=list(body), dtype=object)
    frame = frame.reindex(columns=range(len(header))).astype(object).fillna("")
    kept = [k for k, name in enumerate(header) if name or _filled(frame[k].tolist())]
    return frame[kept].set_axis([header[k] or f"column {k + 1}" for k in kept], axis=1)


def _has_row_names(header: list[str], body: Rows) -> bool:
    """R writes row names with no header cell above them."""
    longer = all(len(row) == len(header) + 1 for row in body.values())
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
