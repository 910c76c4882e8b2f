"""Where a command's results go, and in which format."""

import io
import json
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click

from jaxdtr._common.errors import InputError, import_extra
from jaxdtr._common.files import (
    check_ending,
    check_regime_name,
    check_report_name,
    write_atomically,
    writing,
)

_FORMATS = {
    ".csv": "csv",
    ".json": "json",
    ".tex": "latex",
    ".md": "markdown",
    ".html": "html",
    ".htm": "html",
    ".xlsx": "excel",
}
_PICTURES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff")


def check_files(options: dict[str, Any]) -> None:
    """Refuse, before any work is done, an output with the wrong ending or in the wrong place."""
    pictures = [path for name, path in options.items() if name.startswith("plot") and path]
    targets = [*(options.get(name) for name in ("output", "report", "save")), *pictures]
    inputs = [options.get(name) for name in ("data", "config", "regime")]
    _check_targets(targets, [path for path in inputs if isinstance(path, Path)])
    for path in (path for path in pictures if path.suffix.lower() not in _PICTURES):
        raise InputError(f"Cannot draw {path}. Give a name that ends in .png, .pdf or .svg.")
    if options.get("report"):
        check_report_name(options["report"])
    if options.get("save"):
        check_regime_name(options["save"])
    if output := options.get("output"):
        check_ending(output, "The result is a table", ".txt", *_FORMATS)


def _check_targets(targets: Iterable[Path | None], inputs: Iterable[Path]) -> None:
    """Refuse to write over an input or another output, or into a folder that does not exist."""
    taken = dict.fromkeys(inputs, "an input")
    for target in filter(None, targets):
        for other, role in taken.items():
            both_exist = target.exists() and other.exists()
            if target.resolve() == other.resolve() or (both_exist and target.samefile(other)):
                raise InputError(f"Will not write to {target}, which is {role}. Give another name.")
        if not target.resolve().parent.is_dir():
            raise InputError(f"Cannot write {target}: the folder {target.parent} does not exist.")
        taken[target] = "another output"


def _inert(value: Any) -> Any:
    """The value, with an apostrophe in front if a spreadsheet would run it as a formula."""
    risky = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if risky else value


def _as_csv(table: Any) -> str:
    if len(table):
        table = table.astype(object).apply(lambda column: [_inert(value) for value in column])
    return table.rename(columns=_inert).to_csv(index=False, lineterminator="\n")


def _as_json(table: Any) -> str:
    plain = table.replace([float("inf"), -float("inf")], None).astype(object)
    records = plain.where(plain.notna(), None).to_dict("records")
    return json.dumps(records, indent=1, ensure_ascii=False, default=str) + "\n"


def _for_excel(value: Any) -> Any:
    """Text with each control character in Excel's own notation, since its XML cannot hold them.

    Text that looks like that notation has its underscore written in it.
    """
    if not isinstance(value, str):
        return value
    special = r"[\0-\x08\x0b\x0c\x0e-\x1f]|_(?=x[\dA-Fa-f]{4}_)"
    return re.sub(special, lambda match: f"_x{ord(match[0]):04X}_", value)


def _as_workbook(table: Any) -> bytes:
    import_extra("openpyxl", "tables", "An Excel file")
    import pandas as pd

    with pd.ExcelWriter(file := io.BytesIO(), engine="openpyxl") as workbook:
        table.astype(object).map(_for_excel).rename(columns=_for_excel).to_excel(
            workbook, index=False
        )
        for cell in (cell for row in workbook.book.active for cell in row):
            if cell.data_type in ("f", "e"):  # A label is no formula or error, whatever it says.
                cell.data_type = "s"
    return file.getvalue()


def _as_cells(table: Any) -> Any:
    """The table's cells as text, rounded as for printing."""
    from jaxdtr._results.display.document import cells_of

    return table.apply(cells_of) if len(table) else table


def _as_latex(table: Any) -> str:
    """Pandas leaves three signs bare that LaTeX's default fonts would print as others."""
    import_extra("jinja2", "tables", "LaTeX")
    signs = {ord("<"): r"\textless{}", ord(">"): r"\textgreater{}", ord("|"): r"\textbar{}"}
    return _as_cells(table).to_latex(index=False, escape=True).translate(signs)


def _plain_markdown(text: Any) -> str:
    return re.sub(r"([\\`*_|<>\[\]$~&^])", r"\\\1", str(text))


def draw(path: Path | None, plot: Callable[..., Any], *arguments: Any, **keywords: Any) -> None:
    """Write a plot, if it was asked for. No window is opened."""
    from jaxdtr._results.display.canvas import OFF_SCREEN

    if path is not None:
        image, figure = io.BytesIO(), plot(*arguments, **keywords, ax=OFF_SCREEN)
        figure.savefig(image, format=path.suffix.lower()[1:], dpi=300)
        write_atomically(path, image.getvalue())


def emit(table: Any, text: Any, options: dict[str, Any]) -> None:
    """Print or write `table`. In the text format, `text` replaces it unless that is None."""
    from jaxdtr._results.display.document import table_text

    target = options["output"]
    by_ending = _FORMATS.get(target.suffix.lower()) if target else None
    content: str | bytes
    match by_ending if by_ending == "excel" else options["format"] or by_ending:
        case "excel":
            with writing(target):  # openpyxl goes through a temporary file.
                content = _as_workbook(table)
        case "csv":
            content = _as_csv(table)
        case "json":
            content = _as_json(table)
        case "latex":
            content = _as_latex(table)
        case "markdown":
            import_extra("tabulate", "tables", "Markdown")
            cells = _as_cells(table).map(_plain_markdown).rename(columns=_plain_markdown)
            content = cells.to_markdown(index=False, disable_numparse=True) + "\n"
        case "html":
            content = _as_cells(table).to_html(index=False) + "\n"
        case _:
            content = ("\n".join(table_text(table)) if text is None else str(text)) + "\n"
    if target:
        write_atomically(target, content)
    else:
        click.echo(content, nl=False)
