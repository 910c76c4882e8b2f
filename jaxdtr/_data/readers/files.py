"""Reading a table from a file, through the established reader for its format."""

import gzip
import os
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from jaxdtr._common.checks import listing, names_wrong_keywords, one_of, whole_number
from jaxdtr._common.errors import Error, InputError, import_extra
from jaxdtr._common.files import PathLike, remember_table
from jaxdtr._common.limits import require_memory
from jaxdtr._common.notes import warn
from jaxdtr._common.progress import shows_work
from jaxdtr._data.columns.table import MissingValues, Table, as_frame
from jaxdtr._data.columns.values import COLUMN_LABELS, VALUE_LABELS, label_of, plain
from jaxdtr._data.readers import cells, delimited, packages, r_files
from jaxdtr._data.readers.packages import FileTable, with_labels

_SPREADSHEETS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_SPREADSHEET_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
SOURCE = "source"  # in a frame's attrs: the name of its file, for a report
_UNREAD = (".zip", ".json", ".feather", ".numbers")
_ROWS_PER_CODE = 5  # A codebook may give a column's values a row each.
_TOP_ROWS = 500  # of each sheet, which show its header and whether it lists another's columns
_BYTES_PER_CHARACTER = 15  # as Python strings


@names_wrong_keywords
@shows_work
def read_table(
    path: PathLike,
    *,
    sheet: str | int | None = None,
    header_row: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    missing_values: Collection[Any] | Mapping[str, Any] = (),
    categories: Collection[str] = (),
) -> pd.DataFrame:
    """Read a table as people save it: CSV or TSV, Excel, Stata, SAS, SPSS, R or Parquet.

    Titles above the header, totals and notes below the table, empty rows and stray spaces are
    passed over. Blanks, ``NA`` and ``.`` are missing. Each option is detected if left out, and is
    needed only if a message asks for it.

    Parameters
    ----------
    path : str or path
        Its ending gives the format. Excel, R and Parquet need the extra of that name.
    sheet : str or int, optional
        A workbook's sheet, by name or by number from 1. The default is the first visible one
        with data, and several with like columns are refused. Likewise a data set of a SAS
        transport file, or a data frame in an R file.
    header_row : int, optional
        The row of column names, from 1.
    encoding : str, optional
        The default is what a byte-order mark says, else UTF-8, else Windows-1252.
    delimiter : str, optional
        One character, or ``"tab"``.
    decimal : {".", ","}, optional
    missing_values : list or dict, optional
        Further values that mean missing: in any column, as ``[-99, "unknown"]``, or by column, as
        ``{"y": [9]}``. A labelled value may be given by its code or its label.
    categories : list of str, optional
        Columns to read as categories in which each spelling is a level: "AA" and "Aa", "1.1" and
        "1.10", and "NA".

    Returns
    -------
    DataFrame
        A column is numeric only if all its values are. A column with value labels is a category
        of them in the codes' order, and answers to its codes too; one with labels on only a few
        values stays numeric. Zero-padded IDs such as 007 stay text. The columns' own labels,
        which a report uses, are in ``attrs["column_labels"]``.
    """
    how = (sheet, header_row, encoding, delimiter, decimal, missing_values, categories)
    return read_numbered(path, *how).reset_index(drop=True)


def frame_of(data: Any, categories: Collection[str] = ()) -> pd.DataFrame:
    """The user's data: a frame, or a file in which any of these columns are categories."""
    if not isinstance(data, str | os.PathLike):
        return as_frame(data)
    table = Table(read_table(data))
    in_file = [name for name in categories if name in table]
    return read_table(data, categories=in_file) if in_file else table.frame


def read_numbered(
    path: PathLike,
    sheet: str | int | None,
    header_row: int | None,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    missing_values: Any,
    categories: Collection[str],
) -> pd.DataFrame:
    """The table, indexed by the row numbers that the user sees in the file."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a file, not a {type(path).__name__}.")
    one_of("decimal", decimal, (None, ".", ","))
    if header_row is not None:
        header_row = whole_number("header_row", header_row, 1)
    missing = MissingValues.parse(missing_values)
    labels: Mapping[str, Any] = {}
    described: dict[str, str] = {}
    file = Path(path).expanduser()
    if file.suffix.lower() in _UNREAD:
        raise InputError(f"Cannot read {path}: save the table itself as CSV, Excel or Parquet.")
    try:
        with file.open("rb") as opened:
            signature = opened.read(4)
            if signature in _SPREADSHEET_SIGNATURES:
                frame = cells.to_frame(_sheet_rows(file, sheet), header_row)
            elif (coded := _read_coded(file, encoding, sheet)) is not None:
                frame = as_frame(coded.frame).set_axis(range(1, len(coded.frame) + 1))
                labels = coded.labels
                described = {name: text for name, text in coded.column_labels.items() if text}
            else:
                rows, delimiter = delimited.split(
                    _text(file, signature + opened.read(), encoding), delimiter
                )
                frame = cells.to_frame(rows, header_row)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (Error, Warning):  # A warning is raised if the caller has asked for that.
        raise
    except Exception as error:  # Each format's reader has its own kinds of error.
        reason = getattr(error, "strerror", None) or f"it is damaged or of another format ({error})"
        raise InputError(f"Cannot read {path}: {reason}.") from error
    remember_table(file)
    table = Table(frame)
    missing.check_columns(table)
    declared = map(table.position, [categories] if isinstance(categories, str) else categories)
    kept = dict(frame.attrs.get(VALUE_LABELS, {}))
    for name, by_code in labels.items():
        frame[name] = with_labels(frame[name], by_code, missing.of(name))
        if frame[name].dtype != "category":  # A category's levels carry their codes themselves.
            pairs = [(label_of(code), str(label)) for code, label in by_code.items()]
            kept[name] = {code: label for code, label in pairs if code is not None}
    frame = cells.typed(frame, decimal, delimiter, missing, set(declared))
    attributes = {SOURCE: file.name, VALUE_LABELS: kept, COLUMN_LABELS: described}
    frame.attrs = {key: each for key, each in attributes.items() if each}
    if twice := set(frame.columns[frame.columns.duplicated()]):
        warn(f"{path} has duplicate headers: {listing(sorted(twice))}. To use one, rename it.")
    return frame


def _text(file: Path, raw: bytes, encoding: str | None) -> str:
    if file.suffix.lower() in _SPREADSHEETS and raw.lstrip()[:1] == b"<":
        raise InputError("It is a web page with a spreadsheet's ending. Save it as .xlsx or .csv.")
    raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    require_memory(_BYTES_PER_CHARACTER * len(raw), "Reading it as text", "Save it as Parquet.")
    return delimited.decode(raw, encoding)


def _read_coded(file: Path, encoding: str | None, sheet: str | int | None) -> FileTable | None:
    """The table, if the file's format carries its own header and types; otherwise None."""
    match file.suffix.lower():
        case ".dta":
            return packages.read_stata(file)
        case ".sas7bdat":
            return packages.read_sas(file, encoding)
        case ".xpt":
            return packages.read_transport(file, encoding, sheet)
        case ".sav" | ".zsav":
            return packages.read_spss(file, encoding)
        case ".rds" | ".rda" | ".rdata":
            return r_files.read_r(file, encoding, sheet)
        case ".parquet" | ".pq":
            import_extra("pyarrow", "parquet", "Reading Parquet files")
            frame = pd.read_parquet(file)
            own = frame.attrs.get(COLUMN_LABELS, {})
            return FileTable(frame.reset_index(drop=not any(frame.index.names)), {}, own)
    return None


def _sheet_rows(file: Path, sheet: str | int | None) -> cells.Rows:
    calamine = import_extra("python_calamine", "excel", "Reading spreadsheets")
    with file.open("rb") as opened:
        workbook = calamine.CalamineWorkbook.from_filelike(opened)
    names = workbook.sheet_names

    def rows_of(name: str, most: int | None = None) -> list[list[Any]]:
        return workbook.get_sheet_by_name(name).to_python(skip_empty_area=False, nrows=most)

    if sheet is None:
        visible = calamine.SheetVisibleEnum.Visible
        shown = [about.name for about in workbook.sheets_metadata if about.visible == visible]
        filled = [name for name in shown if workbook.get_sheet_by_name(name).height > 1]
        if filled[1:]:
            filled = [_sheet_of_study({name: rows_of(name, _TOP_ROWS) for name in filled})]
        sheet = (filled or names)[0]
    return dict(enumerate(rows_of(packages.choose(names, sheet, "sheet")), 1))


def _sheet_of_study(sheets: dict[str, list[list[Any]]]) -> str:
    """The one sheet that holds patients, beside any of notes or codes. Several are refused."""

    def texts(cells: Iterable[Any]) -> set[str]:
        return {plain(cell) for cell in cells if isinstance(cell, str) and cell.strip()}

    headers = {name: max(map(texts, rows), key=len) for name, rows in sheets.items()}

    def is_codebook(name: str) -> bool:
        listed = [texts(column[1:]) for column in zip(*sheets[name], strict=True)]
        # A column of arms may name another sheet's columns too, but it repeats a few words.
        listed = [each for each in listed if _ROWS_PER_CODE * len(each) >= len(sheets[name])]
        others = [header for other, header in headers.items() if other != name]
        return any(len(each & header) > len(header) / 2 for each in listed for header in others)

    tables = [name for name in sheets if len(headers[name]) > 1 and not is_codebook(name)]
    first, *others = tables or sheets
    own = headers[first]
    if alike := [name for name in others if len(own & headers[name]) > len(own) / 2]:
        raise InputError(
            f"The sheets {listing([first, *alike])} have like columns, so the study may run over "
            f"several of them. Choose one, as with sheet={first!r} (--sheet), or read each and "
            "join them with pandas.concat."
        )
    if others:
        warn(f"Reading the first of the sheets {listing(tables)}. Choose with sheet= or --sheet.")
    return first
