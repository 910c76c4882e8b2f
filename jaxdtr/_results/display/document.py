"""One description of a result, shown as plain text or as HTML that loads nothing."""

import base64
import inspect
import io
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.notes import Note
from jaxdtr._common.progress import shows_work

WIDTH = 98
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_LONG = 16  # characters, past which a cell may break anywhere so that its table fits
_SHORT = 15  # rows, up to which a table stays on one page
_TABLE_STYLE = """
.jaxdtr table { border-collapse: collapse; margin: .6em 0; font-variant-numeric: tabular-nums; }
.jaxdtr th, .jaxdtr td { padding: .25em .7em; text-align: right; }
.jaxdtr th { border-bottom: 1.5px solid #888; vertical-align: bottom; }
.jaxdtr td { border-bottom: 1px solid #8883; white-space: nowrap; }
.jaxdtr .text { text-align: left; white-space: normal; }
.jaxdtr .text.long { min-width: 7em; overflow-wrap: anywhere; }
.jaxdtr .wide { overflow-x: auto; }
.jaxdtr .caution { border-left: 4px solid #d55e00; padding-left: .7em; }
.jaxdtr img { max-width: 100%; }
"""


@dataclass(frozen=True)
class Lead:
    """A sentence that a page sets in bold, followed by the `rest` in plain type."""

    text: str
    rest: str = ""


@dataclass(frozen=True)
class Picture:
    figure: Any
    description: str


@dataclass(frozen=True)
class Step:
    """A box in a patient flow chart, with its subgroups (`parts`) and who leaves (`aside`)."""

    text: str
    parts: Sequence[str] = ()
    aside: str = ""


@dataclass(frozen=True)
class Flow:
    """Steps one below another, which then split into any `branches`, side by side."""

    steps: Sequence[Step]
    branches: Sequence["Flow"] = ()


@dataclass(frozen=True)
class Section:
    """Items are text, notes, DataFrames (shown without their index), or this module's classes."""

    heading: str
    items: Sequence[Any]


@dataclass(frozen=True)
class SideBySide:
    """Sections that share a row where the page is wide enough."""

    sections: Sequence[Section]


@dataclass(frozen=True)
class Document:
    title: str
    sections: Sequence[Section]

    def text(self) -> str:
        lines = [self.title, "=" * min(len(self.title), WIDTH)] if self.title else []
        for section in self.sections:
            if section.items:
                lines += ["", section.heading] if section.heading else []
                lines += section_text(section)
        return "\n".join(lines)

    def html(self) -> str:
        return f"<style>{_TABLE_STYLE}</style>\n{self._div('jaxdtr', 3)}"

    def page(self, detail: "Document") -> str:
        """A whole HTML file, in which this document is the first printed page."""
        style = _TABLE_STYLE + (files(__package__) / "page.css").read_text("utf-8")
        body = f"{self._div('jaxdtr front', 1)}\n{detail._div('jaxdtr detail', 1)}"
        return (
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f"<title>{escape(self.title)}</title>\n<style>{style}</style>\n</head>\n"
            f"<body>\n{body}\n</body>\n</html>\n"
        )

    def _div(self, kind: str, level: int) -> str:
        body = "\n".join(_item(section, level + 1) for section in self.sections)
        return f'<div class="{kind}">\n<h{level}>{escape(self.title)}</h{level}>\n{body}\n</div>'


class Printable:
    """A result that shows its document when printed, and in a notebook.

    Any of its public methods shows that it is working if it takes long.
    """

    def __init_subclass__(cls) -> None:
        is_ours = cls.__module__.startswith("jaxdtr.")
        for name, member in [pair for pair in vars(cls).items() if is_ours and pair[0][0] != "_"]:
            if inspect.isfunction(member):
                setattr(cls, name, shows_work(member))
            elif isinstance(member, property) and member.fget:
                setattr(cls, name, member.getter(shows_work(member.fget)))

    def _document(self) -> Document:
        raise NotImplementedError

    def __repr__(self) -> str:
        return shows_work(self._document, "the summary")().text()

    def _repr_html_(self) -> str:
        return shows_work(self._document, "the summary")().html()


def cells_of(column: pd.Series) -> list[str]:
    """A column as text: four decimals, but never so few digits that a small number reads as 0."""
    if column.dtype.kind != "f":
        return ["" if pd.isna(value) else str(value) for value in column]
    numbers = column.dropna().to_numpy(float)
    is_round = np.array_equal(numbers, numbers.round(3))  # Settings, such as a grid of rates.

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


def _item(item: Any, level: int) -> str:
    match item:
        case Section(heading, items):
            title = f"<h{level}>{escape(heading)}</h{level}>" * bool(heading)
            body = "\n".join(_item(each, level + bool(heading)) for each in items)
            return f"<section>{title}\n{body}</section>" if items else ""
        case SideBySide(sections):
            return f'<div class="row">{"".join(_item(each, level) for each in sections)}</div>'
        case pd.DataFrame():
            return _table(item)
        case Picture():
            return _picture(item)
        case Flow(steps, branches):
            below = "".join(_item(each, level) for each in branches)
            below = below and f'<li class="branches">{below}</li>'
            return f'<ol class="flow">{"".join(map(_step, steps))}{below}</ol>'
        case Note() if item.severity:
            return f'<p class="caution">{escape(str(item))}</p>'
        case Lead(text, rest):
            return f"<p><strong>{escape(text)}</strong> {escape(rest)}</p>"
    return f"<p>{escape(str(item))}</p>"


def _step(step: Step) -> str:
    parts = "".join(f"<span>{escape(part)}</span>" for part in step.parts)
    box = f'<div class="box">{escape(step.text)}<div class="parts">{parts}</div></div>'
    return f'<li>{box}<div class="aside">{escape(step.aside)}</div></li>'


def _picture(picture: Picture) -> str:
    image = io.BytesIO()
    picture.figure.savefig(image, format="png", dpi=200, metadata={"Software": None})
    source = base64.b64encode(image.getvalue()).decode()
    size = f'alt="{escape(picture.description)}" width="{picture.figure.get_figwidth() * 90:.0f}"'
    return f'<p><img {size} src="data:image/png;base64,{source}"></p>'


def _table(table: pd.DataFrame) -> str:
    def cell(tag: str, text: str, column: pd.Series) -> str:
        kinds = ["text"] * is_text(column) + ["long"] * (tag == "td" and len(text) > _LONG)
        return f"<{tag}" + f' class="{" ".join(kinds)}"' * bool(kinds) + f">{escape(text)}</{tag}>"

    head = "".join(cell("th", str(name), column) for name, column in table.items())
    columns = [[cell("td", text, col) for text in cells_of(col)] for _, col in table.items()]
    rows = "\n".join(f"<tr>{''.join(cells)}</tr>" for cells in zip(*columns, strict=True))
    kind = "wide" + " short" * (len(table) <= _SHORT)
    return f'<div class="{kind}"><table><thead><tr>{head}</tr></thead>\n{rows}\n</table></div>'
