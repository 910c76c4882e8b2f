"""Reading a table from a file, through the established reader for its format."""

import gzip
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd

from jaxdtr._data import cells, delimited, grid
from jaxdtr._data.table import as_frame, plain
from jaxdtr._errors import Error, InputError, import_extra, warn
from jaxdtr._files import PathLike
from jaxdtr._memory import require_memory
from jaxdtr._options import listing, one_of

_SPREADSHEETS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_SPREADSHEET_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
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

    Titles above the header, empty rows and stray spaces are passed over. Blanks, ``NA`` and ``.``
    are missing. Each option is detected if left out, and is needed only if a message asks for it.

    Parameters
    ----------
    path : str or path
        Its ending gives the format. Excel, SPSS and Parquet need the extra of that name.
    sheet : str or int, optional
        A workbook's sheet, by name or by number from 1. The default is the first with data.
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
        their codes.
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
    file = Path(path).expanduser()
    one_of("decimal", decimal, (None, ".", ","))
    if isinstance(missing_values, str | int | float):
        missing_values = [missing_values]
    try:
        with file.open("rb") as opened:
            signature = opened.read(4)
            if signature in _SPREADSHEET_SIGNATURES:
                frame = grid.to_frame(_sheet_rows(file, sheet), header_row)
            elif (typed := _read_typed(file, encoding)) is not None:
                frame = as_frame(typed).set_axis(range(1, len(typed) + 1))
            else:
                rows, delimiter = delimited.split(
                    _text(file, signature + opened.read(), encoding), delimiter
                )
                frame = grid.to_frame(rows, header_row)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except Error:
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


def _read_typed(file: Path, encoding: str | None) -> pd.DataFrame | None:
    """Formats that carry their own header and types."""
    match file.suffix.lower():
        case ".dta":
            return pd.read_stata(file)
        case ".sas7bdat":
            return pd.read_sas(file, encoding=encoding or "infer")
        case ".xpt":
            # pandas reads the transport format's zero as 5.4e-79.
            return pd.read_sas(file, encoding=encoding or "cp1252").replace(2.0**-260, 0.0)
        case ".sav" | ".zsav":
            reader = import_extra("pyreadstat", "spss", "Reading SPSS files")
            return reader.read_sav(file, apply_value_formats=True, encoding=encoding)[0]
        case ".parquet" | ".pq":
            import_extra("pyarrow", "parquet", "Reading Parquet files")
            frame = pd.read_parquet(file)
            return frame.reset_index(drop=not any(frame.index.names))
    return None


def _sheet_rows(file: Path, sheet: str | int | None) -> grid.Rows:
    calamine = import_extra("python_calamine", "excel", "Reading spreadsheets")
    with file.open("rb") as opened:
        workbook = calamine.CalamineWorkbook.from_filelike(opened)
    names = workbook.sheet_names
    if sheet is None:
        filled = [name for name in names if workbook.get_sheet_by_name(name).height] or names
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
