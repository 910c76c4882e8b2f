"""Reading a table from a file, through the established reader for its format."""

import gzip
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._data import cells, delimited, grid
from jaxdtr._data.table import as_frame, plain
from jaxdtr._data.values import key_of
from jaxdtr._errors import Error, InputError, import_extra, warn
from jaxdtr._files import PathLike
from jaxdtr._memory import require_memory
from jaxdtr._options import listing, one_of, whole_number

_SPREADSHEETS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_SPREADSHEET_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_UNREAD = (".zip", ".rds", ".rda", ".rdata", ".json", ".feather", ".numbers")
_BYTES_PER_CHARACTER = 15  # as Python strings


def read_table(
    path: PathLike,
    *,
    sheet: str | int | None = None,
    header_row: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    missing_values: Collection[Any] = (),
) -> pd.DataFrame:
    """Read a table as people save it: CSV or TSV, Excel, Stata, SAS, SPSS or Parquet.

    Titles above the header, totals and notes below the table, empty rows and stray spaces are
    passed over. Blanks, ``NA`` and ``.`` are missing. Each option is detected if left out, and is
    needed only if a message asks for it.

    Parameters
    ----------
    path : str or path
        Its ending gives the format. Excel, SPSS and Parquet need the extra of that name, and
        SAS transport files the SPSS one.
    sheet : str or int, optional
        A workbook's sheet, by name or by number from 1. The default is the first visible one with
        data.
    header_row : int, optional
        The row of column names, from 1.
    encoding : str, optional
        The default is what a byte-order mark says, else UTF-8, else Windows-1252.
    delimiter : str, optional
        One character, or ``"tab"``.
    decimal : {".", ","}, optional
    missing_values : list, optional
        Further values that mean missing, in any column, such as ``[-99, "unknown"]``.

    Returns
    -------
    DataFrame
        A column is numeric only if all its values are. Stata's and SPSS's value labels replace
        their codes, as a category in the codes' order. Zero-padded IDs such as 007 stay text.
    """
    frame = read_numbered(path, sheet, header_row, encoding, delimiter, decimal, missing_values)
    return frame.reset_index(drop=True)


def read_numbered(
    path: PathLike,
    sheet: str | int | None,
    header_row: int | None,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    missing_values: Collection[Any],
) -> pd.DataFrame:
    """The table, indexed by the row numbers that the user sees in the file."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a file, not a {type(path).__name__}.")
    one_of("decimal", decimal, (None, ".", ","))
    if header_row is not None:
        whole_number("header_row", header_row, 1)
    if isinstance(missing_values, str) or not isinstance(missing_values, Collection):
        missing_values = [missing_values]
    file = Path(path).expanduser()
    if file.suffix.lower() in _UNREAD:
        raise InputError(f"Cannot read {path}: save the table itself as CSV, Excel or Parquet.")
    try:
        with file.open("rb") as opened:
            signature = opened.read(4)
            if signature in _SPREADSHEET_SIGNATURES:
                frame = grid.to_frame(_sheet_rows(file, sheet), header_row)
            elif (typed := _read_typed(file, encoding, missing_values)) is not None:
                frame = as_frame(typed).set_axis(range(1, len(typed) + 1))
            else:
                rows, delimiter = delimited.split(
                    _text(file, signature + opened.read(), encoding), delimiter
                )
                frame = grid.to_frame(rows, header_row)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (Error, Warning):  # A warning is raised if the caller has asked for that.
        raise
    except Exception as error:  # Each format's reader has its own kinds of error.
        reason = getattr(error, "strerror", None) or f"it is damaged or of another format ({error})"
        raise InputError(f"Cannot read {path}: {reason}.") from error
    frame = cells.typed(frame, decimal, delimiter, missing_values)
    if twice := set(frame.columns[frame.columns.duplicated()]):
        warn(f"{path} has duplicate headers: {listing(sorted(twice))}. To use one, rename it.")
    return frame


def _text(file: Path, raw: bytes, encoding: str | None) -> str:
    if file.suffix.lower() in _SPREADSHEETS and raw.lstrip()[:1] == b"<":
        raise InputError("It is a web page with a spreadsheet's ending. Save it as .xlsx or .csv.")
    raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    require_memory(_BYTES_PER_CHARACTER * len(raw), "Reading it as text", "Save it as Parquet.")
    return delimited.decode(raw, encoding)


def _read_typed(file: Path, encoding: str | None, missing: Collection[Any]) -> pd.DataFrame | None:
    """Formats that carry their own header and types."""
    match file.suffix.lower():
        case ".dta":
            return _labelled(*_read_stata(file), missing)
        case ".sas7bdat":
            return pd.read_sas(file, encoding=encoding or "infer")
        case ".xpt":
            return _read_transport(file, encoding)
        case ".sav" | ".zsav":
            reader = import_extra("pyreadstat", "spss", "Reading SPSS files")
            frame, about = reader.read_sav(file, encoding=encoding)
            return _labelled(frame, about.variable_value_labels, missing)
        case ".parquet" | ".pq":
            import_extra("pyarrow", "parquet", "Reading Parquet files")
            frame = pd.read_parquet(file)
            return frame.reset_index(drop=not any(frame.index.names))
    return None


def _read_stata(file: Path) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The codes and each column's labels. pandas's own labelling fails on a repeated label."""
    reader: Any  # The stubs of pandas lack its read method.
    with pd.read_stata(file, iterator=True, convert_categoricals=False) as reader:
        frame, sets = reader.read(), reader.value_labels()
        names = getattr(reader, "_lbllist", frame.columns)  # Nothing public names a column's set.
    return frame, {column: sets.get(name) for column, name in zip(frame, names, strict=True)}


def _read_transport(file: Path, encoding: str | None) -> pd.DataFrame:
    """Not with pandas, which can lose the last rows and reads zero as 5.4e-79."""
    reader = import_extra("pyreadstat", "spss", "Reading SAS transport files")
    try:
        return reader.read_xport(file, encoding=encoding)[0]
    except UnicodeError:  # The format does not record its encoding.
        return reader.read_xport(file, encoding="cp1252")[0]


def _labelled(
    frame: pd.DataFrame, labels: Mapping[str, Any], missing: Collection[Any]
) -> pd.DataFrame:
    absent = {key_of(value) for value in missing}
    for name in frame:
        if names := labels.get(str(name)):
            gone = [code for code in names if {key_of(code), key_of(names[code])} & absent]
            frame[name] = _with_labels(frame[name].mask(frame[name].isin(gone)), names)
    return frame


def _with_labels(column: pd.Series, names: Mapping[Any, str]) -> pd.Series:
    codes = sorted(column.dropna().unique())
    shown = {code: names.get(code, code) for code in codes}
    if all(code in names for code in codes):
        return column.map(shown).astype(pd.CategoricalDtype(list(dict.fromkeys(shown.values()))))
    # A scale labelled at both ends is a number. A lone label, as 99 "refused", must be reported.
    is_scale = column.dtype.kind in "iuf" and set(np.diff(codes)) == {1}
    return column if is_scale and {codes[0], codes[-1]} <= set(names) else column.map(shown)


def _sheet_rows(file: Path, sheet: str | int | None) -> grid.Rows:
    calamine = import_extra("python_calamine", "excel", "Reading spreadsheets")
    with file.open("rb") as opened:
        workbook = calamine.CalamineWorkbook.from_filelike(opened)
    names = workbook.sheet_names
    if sheet is None:
        visible = calamine.SheetVisibleEnum.Visible
        shown = [about.name for about in workbook.sheets_metadata if about.visible == visible]
        filled = [name for name in shown if workbook.get_sheet_by_name(name).height > 1] or names[
            :1
        ]
        sheet = filled[0]
        if len(filled) > 1:
            warn(
                f"Reading the first of the sheets {listing(filled)}. Choose with sheet= or --sheet."
            )
    choices = {str(k): name for k, name in enumerate(names, 1)} | {
        plain(name): name for name in names
    }
    if plain(sheet) not in choices:
        raise InputError(f"It has no sheet {sheet!r}, only {listing(names)}.")
    rows = workbook.get_sheet_by_name(choices[plain(sheet)]).to_python(skip_empty_area=False)
    return dict(enumerate(rows, 1))
