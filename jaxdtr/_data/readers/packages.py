"""The files of Stata, SPSS and SAS, which carry their own header, types and labels."""

import io
import re
from collections.abc import Callable, Collection, Mapping
from copy import copy
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdtr._common.checks import listing
from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import warn
from jaxdtr._data.columns.numeric import as_floats
from jaxdtr._data.columns.table import is_declared
from jaxdtr._data.columns.values import Label, label_of, means_missing, plain

_RECORD = 80  # bytes, in a SAS transport file
_MEMBER = re.compile(rb"HEADER RECORD\*{7}(MEMBER  |MEMBV8  )HEADER RECORD!{7}")
Labels = Mapping[Any, str]


class FileTable(NamedTuple):
    """A table of codes, with the value labels and the own label of each column that has any."""

    frame: pd.DataFrame
    labels: Mapping[str, Labels]
    column_labels: Mapping[str, str | None]


def _from_readstat(read: Callable[..., Any], source: Any, encoding: str | None) -> FileTable:
    try:
        frame, about = read(copy(source), encoding=encoding)
    except OverflowError:
        frame, about = read(source, encoding=encoding, disable_datetime_conversion=True)
        warn("A date is outside the years 1 to 9999, so all dates are read as the stored numbers.")
    return FileTable(frame, about.variable_value_labels, about.column_names_to_labels)


def choose(names: Collection[str], wanted: str | int | None, kind: str) -> str:
    """One of a file's tables, by name or by number from 1."""
    if wanted is None and len(names) != 1:
        held = f"the {kind}s {listing(names, 30)}. Choose one with sheet= or --sheet"
        raise InputError(f"It holds {held if names else f'no {kind}'}.")
    wanted = label_of(wanted) if isinstance(wanted, float) else wanted
    choices = {str(k): name for k, name in enumerate(names, 1)} | {plain(n): n for n in names}
    if wanted in names or wanted is None:
        return next(name for name in names if wanted in (None, name))
    if plain(wanted) not in choices:
        raise InputError(f"It has no {kind} {wanted!r}, only {listing(names)}.")
    return choices[plain(wanted)]


def read_stata(file: Path) -> FileTable:
    """The codes and each column's labels. pandas's own labelling fails on a repeated label."""
    reader: Any  # The stubs of pandas lack its read method.
    with pd.read_stata(file, iterator=True, convert_categoricals=False) as reader:
        frame, sets, own = reader.read(), reader.value_labels(), reader.variable_labels()
        names = getattr(reader, "_lbllist", frame.columns)  # Nothing public names a column's set.
    labels = {column: sets[name] for column, name in zip(frame, names, strict=True) if name in sets}
    return FileTable(frame, labels, own)


def read_spss(file: Path, encoding: str | None) -> FileTable:
    import pyreadstat

    return _from_readstat(pyreadstat.read_sav, file, encoding)


def read_sas(file: Path, encoding: str | None) -> FileTable:
    import pyreadstat  # pandas's reader would bring deleted rows back.

    return _from_readstat(pyreadstat.read_sas7bdat, file, encoding)


def read_transport(file: Path, encoding: str | None, member: str | int | None) -> FileTable:
    import pyreadstat  # pandas's reader can lose the last rows, and reads zero as 5.4e-79.

    members = _members(file.read_bytes())
    alone = members[choose(members, member, "data set")]
    try:
        return _from_readstat(pyreadstat.read_xport, io.BytesIO(alone), encoding)
    except UnicodeError:  # The format does not record its encoding.
        return _from_readstat(pyreadstat.read_xport, io.BytesIO(alone), "cp1252")


def _members(raw: bytes) -> dict[str, bytes]:
    """Each data set of a transport file, as a file by itself.

    Given the whole file, ReadStat would read the later data sets as rows of the first.
    """
    headers = [match for match in _MEMBER.finditer(raw) if match.start() % _RECORD == 0]
    if not headers:
        raise ValueError("it has no member header")
    edges, members = [*(match.start() for match in headers), len(raw)], {}
    for match, start, stop in zip(headers, edges, edges[1:], strict=False):
        name = raw[start + 2 * _RECORD + 8 :][: 8 if match[1] == b"MEMBER  " else 32]
        members[name.decode("cp1252").strip()] = raw[: edges[0]] + raw[start:stop]
    return members


def with_labels(column: pd.Series, labels: Labels, missing: Collection[Any]) -> pd.Series:
    """A category of labels, ordered by their codes, or numbers if the labels only annotate them.

    Among numbers, a label such as "Refused" replaces its code, so that using the column reports it.
    """
    if column.dtype.kind in "iuf":
        column = pd.Series(as_floats(column), column.index)
    names = {label_of(code): " ".join(str(label).split()) for code, label in labels.items()}
    names = {code: label for code, label in names.items() if label}
    shown = {cell: label_of(cell) for cell in sorted(column.dropna().unique())}
    shown = {
        cell: code
        for cell, code in shown.items()
        if code is not None and not is_declared(Label.of(names.get(code, ""), (code,)), missing)
    }
    unanswered = {code for code, label in names.items() if means_missing(label)}
    answers = [code for code in shown.values() if code not in unanswered]
    if _is_number(answers, names):
        return column.map({c: names[v] if v in unanswered else v for c, v in shown.items()})
    levels = {cell: names.get(code, code) for cell, code in shown.items()}
    distinct = list(dict.fromkeys(levels.values()))
    categories = [
        Label.of(level, tuple(shown[cell] for cell in levels if levels[cell] == level))
        if isinstance(level, str)
        else level
        for level in distinct
    ]
    places = column.map({cell: distinct.index(level) for cell, level in levels.items()})
    return as_category(places.fillna(-1).to_numpy(int), categories, True).set_axis(column.index)


def as_category(places: np.ndarray, levels: list[Any], ordered: bool) -> pd.Series:
    """A category whose levels are held as objects, so that a `Label` keeps its codes."""
    return pd.Series(pd.Categorical.from_codes(places, pd.Index(levels, dtype=object), ordered))


def _is_number(codes: list[Any], names: Labels) -> bool:
    """Whether a column stays numeric: its labels are few, or mark the ends of a scale.

    A column with a label on every value is always a category.
    """
    named = [code in names for code in codes]
    if any(isinstance(code, str) for code in codes) or (codes and all(named)):
        return False
    is_scale = set(np.diff(codes)) == {1} and named[0] and named[-1]
    return is_scale or 2 * sum(named) <= len(codes)
