"""Where a command's results go, and in which format."""

import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click

from jaxdtr._errors import InputError
from jaxdtr._files import write_atomically

_NOT_WRITTEN = (".xlsx", ".xls", ".ods", ".pdf", ".docx", ".parquet", ".dta", ".sav")


def check_targets(targets: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse, before any work is done, to write over an input or where nothing can be written."""
    taken = {path: "an input" for path in inputs if path}
    for target in filter(None, targets):
        if target.suffix.lower() in _NOT_WRITTEN:
            raise InputError(f"jaxdtr writes text, CSV, JSON and HTML, not {target.suffix} files.")
        for other, role in taken.items():
            both_exist = target.exists() and other.exists()
            if target.resolve() == other.resolve() or (
                both_exist and os.path.samefile(target, other)
            ):
                raise InputError(f"Will not write to {target}, which is {role}. Give another name.")
        if not target.resolve().parent.is_dir():
            raise InputError(f"Cannot write {target}: the folder {target.parent} does not exist.")
        taken[target] = "another output"


def _inert(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets the apostrophe that marks it as text."""
    risky = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if risky else value


def _as_csv(table: Any) -> str:
    safe = (
        table.astype(object).apply(lambda column: [_inert(value) for value in column])
        if len(table)
        else table
    )
    return safe.rename(columns=_inert).to_csv(index=False, lineterminator="\n")


def _as_json(table: Any) -> str:
    plain = table.replace([float("inf"), -float("inf")], None).astype(object)
    records = plain.where(plain.notna(), None).to_dict("records")
    return json.dumps(records, indent=1, ensure_ascii=False, default=str) + "\n"


def emit(table: Any, text: Any, options: dict[str, Any]) -> None:
    """Print or write `table`; as text, `text` stands in for it if given."""
    from jaxdtr._display import table_text

    target = options["output"]
    by_ending = {".csv": "csv", ".json": "json"}.get(target.suffix.lower()) if target else None
    match options["format"] or by_ending:
        case "csv":
            content = _as_csv(table)
        case "json":
            content = _as_json(table)
        case _:
            content = ("\n".join(table_text(table)) if text is None else str(text)) + "\n"
    if target:
        write_atomically(target, content)
    else:
        click.echo(content, nl=False)
