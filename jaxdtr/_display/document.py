"""One description of a result, shown as text, in a notebook, or as a page."""

import base64
import io
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd

_WIDTH = 98
_STYLE = """
.jaxdtr table { border-collapse: collapse; margin: .6em 0; font-variant-numeric: tabular-nums; }
.jaxdtr th, .jaxdtr td { padding: .25em .7em; text-align: right; white-space: nowrap; }
.jaxdtr th { border-bottom: 1.5px solid #888; }
.jaxdtr td { border-bottom: 1px solid #8883; }
.jaxdtr .text { text-align: left; }
.jaxdtr .wide { overflow-x: auto; }
.jaxdtr .caution { border-left: 4px solid #d55e00; padding-left: .7em; }
.jaxdtr img { max-width: 100%; }
"""
_PAGE_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; max-width: 58em; margin: 2em auto;
  padding: 0 1em; overflow-wrap: anywhere; }
table { font-size: .93em; }
h1 { font-size: 1.5em; line-height: 1.25; }
h2 { font-size: 1.15em; margin: 1.7em 0 .4em; border-bottom: 1px solid #ddd; }
p { margin: .4em 0; }
"""


@dataclass(frozen=True)
class Caution:
    text: str


@dataclass(frozen=True)
class Picture:
    figure: Any
    description: str


@dataclass(frozen=True)
class Section:
    """Items are text, cautions, DataFrames (shown without their index) and pictures."""

    heading: str
    items: Sequence[Any]


@dataclass(frozen=True)
class Document:
    title: str
    sections: Sequence[Section]

    def text(self) -> str:
        lines = [self.title, "=" * min(len(self.title), _WIDTH)] if self.title else []
        for section in self.sections:
            if section.items:
                lines += ["", section.heading] if section.heading else []
                lines += _section_text(section)
        return "\n".join(lines)

    def html(self, top_level: int = 3) -> str:
        parts = [f"<h{top_level}>{escape(self.title)}</h{top_level}>"]
        for section in self.sections:
            if section.items and section.heading:
                parts.append(f"<h{top_level + 1}>{escape(section.heading)}</h{top_level + 1}>")
            parts += map(_item_html, section.items)
        body = "\n".join(parts)
        return f'<style>{_STYLE}</style>\n<div class="jaxdtr">\n{body}\n</div>'

    def page(self) -> str:
        policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
        return (
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f"<title>{escape(self.title)}</title>\n<style>{_PAGE_STYLE}</style>\n</head>\n"
            f"<body>\n{self.html(top_level=1)}\n</body>\n</html>\n"
        )


class Printable:
    """A result that shows its document when printed, and in a notebook."""

    def _document(self) -> Document:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._document().text()

    def _repr_html_(self) -> str:
        return self._document().html()


def _cells(column: pd.Series) -> list[str]:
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


def _is_text(column: pd.Series) -> bool:
    return column.dtype.kind not in "fiu"


def table_text(table: pd.DataFrame) -> list[str]:
    columns = []
    for name, column in table.items():
        cells = [str(name), *_cells(column)]
        width = max(map(len, cells))
        columns.append([c.ljust(width) if _is_text(column) else c.rjust(width) for c in cells])
    return ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]


def _section_text(section: Section) -> list[str]:
    lines: list[str] = []
    for number, item in enumerate(section.items):
        if isinstance(item, pd.DataFrame):
            lines += ["", *table_text(item)] if number else table_text(item)
        elif not isinstance(item, Picture):
            text = f"Warning: {item.text}" if isinstance(item, Caution) else item
            lines += textwrap.wrap(text, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
    return [f"  {line}" if line and section.heading else line for line in lines]


def _item_html(item: Any) -> str:
    if isinstance(item, pd.DataFrame):
        return _table_html(item)
    if isinstance(item, Picture):
        image = io.BytesIO()
        item.figure.savefig(image, format="png", dpi=160, metadata={"Software": None})
        source = base64.b64encode(image.getvalue()).decode()
        size = f'alt="{escape(item.description)}" width="{item.figure.get_figwidth() * 90:.0f}"'
        return f'<p><img {size} src="data:image/png;base64,{source}"></p>'
    if isinstance(item, Caution):
        return f'<p class="caution">{escape(item.text)}</p>'
    return f"<p>{escape(item)}</p>"


def _table_html(table: pd.DataFrame) -> str:
    classes = [' class="text"' if _is_text(column) else "" for _, column in table.items()]

    def row(tag: str, cells: Sequence[str]) -> str:
        pairs = zip(classes, cells, strict=True)
        return "<tr>" + "".join(f"<{tag}{c}>{escape(text)}</{tag}>" for c, text in pairs) + "</tr>"

    body = zip(*(_cells(column) for _, column in table.items()), strict=True)
    rows = "\n".join(
        [row("th", [str(name) for name in table]), *(row("td", cells) for cells in body)]
    )
    return f'<div class="wide"><table>\n{rows}\n</table></div>'
