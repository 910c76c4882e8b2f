"""Sections and tables as plain text."""

import textwrap

import numpy as np
import pandas as pd

from jaxdtr._common.notes import Note
from jaxdtr._results.display.items import Picture, Section

WIDTH = 98


def cells_of(column: pd.Series) -> list[str]:
    """Four decimals, but never so few digits that a small coefficient reads as 0."""
    if column.dtype.kind != "f":
        return ["" if pd.isna(value) else str(value) for value in column]
    present = column.dropna().to_numpy(float)
    is_round = np.array_equal(present, present.round(3))  # Settings, such as a grid of rates.

    def cell(value: float) -> str:
        if column.name == "p_value":
            return "<0.001" if value < 0.001 else f"{value:.3f}"
        if is_round:
            return f"{value:.10g}"
        return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.2g}"

    return ["" if pd.isna(value) else cell(value) for value in column]


def is_text(column: pd.Series) -> bool:
    return column.dtype.kind not in "fiu"


def table_text(table: pd.DataFrame) -> list[str]:
    columns = []
    for name, column in table.items():
        cells = [str(name), *cells_of(column)]
        width = max(map(len, cells))
        columns.append([c.ljust(width) if is_text(column) else c.rjust(width) for c in cells])
    return ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]


def section_text(section: Section) -> list[str]:
    lines: list[str] = []
    for number, item in enumerate(section.items):
        if isinstance(item, pd.DataFrame):
            lines += ["", *table_text(item)] if number else table_text(item)
        elif not isinstance(item, Picture):
            text = f"Warning: {item}" if isinstance(item, Note) and item.severity else str(item)
            lines += textwrap.wrap(text, WIDTH, subsequent_indent="  ", break_on_hyphens=False)
    return [f"  {line}" if line and section.heading else line for line in lines]
