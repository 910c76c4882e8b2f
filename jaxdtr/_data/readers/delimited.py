"""Delimited text to rows of cells: finding the encoding and the delimiter."""

import codecs
import csv
import io
import re
from collections import Counter
from contextlib import suppress
from itertools import islice
from typing import Any

from jaxdtr._common.errors import InputError
from jaxdtr._common.limits import MOST_ROWS

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = ("\t", ";", ",", "|", " ")
_ROWS_SNIFFED = 200

_NUL_PADDING = re.compile(r'(?<!\0)\0++(?=[\t;,|"\r\n])')  # left by fixed-width exports
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
# Western text has an accent here and there; other scripts fill whole words.
_ANOTHER_SCRIPT = re.compile("[\udc80-\udcff]{3}|[\udc81\udc8d\udc8f\udc90\udc9d]")
_NOT_TEXT = (
    "The file is not text in a known encoding. Name one with encoding= or --encoding, or give "
    "the file the ending of its format, such as .xlsx."
)

Rows = dict[int, tuple[str, ...]]  # by line number, from 1


def decode(raw: bytes, encoding: str | None) -> str:
    name = encoding or _wide_encoding(raw[:2000])
    try:
        text = raw.decode(name) if name else raw.decode("utf-8", "surrogateescape")
    except UnicodeError as error:
        raise InputError(
            f"The file is not {name} text. Name its encoding with encoding= or --encoding."
        ) from error
    except LookupError as error:
        raise InputError(f"There is no encoding {name!r}. Try 'utf-8' or 'cp1252'.") from error
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text and "\0" in (text := _NUL_PADDING.sub("", text)):
        raise InputError(_NOT_TEXT)
    return text if text.isascii() else _with_windows_letters(text)


def _wide_encoding(start: bytes) -> str | None:
    for mark, name in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return name
    if start.count(0) > len(start) / 4:
        return "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    return None


def _with_windows_letters(text: str) -> str:
    """Read bytes that were not UTF-8 as Windows-1252. A file edited on two systems has both."""
    if foreign := _ANOTHER_SCRIPT.search(text):
        line = len(text[: foreign.end()].splitlines())
        raise InputError(
            f"Line {line} is not UTF-8, and does not look like Windows-1252. Name the encoding "
            "with encoding= or --encoding, such as cp1252, cp1251, gbk, shift_jis or mac_roman."
        )
    return _NOT_UTF8.sub(lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252"), text)


def _reader(text: str, delimiter: str, strict: bool, escape: str | None = None) -> Any:
    lines = io.StringIO(text, newline="")
    source = (line.strip() for line in lines) if delimiter == " " else lines
    return csv.reader(
        source, delimiter=delimiter, skipinitialspace=True, strict=strict, escapechar=escape
    )


def _sniff(text: str) -> str:
    """The delimiter that makes the rows most even. A comma scores less, as it may be decimal."""

    def consistency(delimiter: str) -> float:
        try:
            rows = list(islice(_reader(text[:1_000_000], delimiter, False), _ROWS_SNIFFED))
        except csv.Error:
            return 0
        lengths = Counter(len(row) for row in rows if len(row) > 1)
        if not lengths:
            return 0
        score = (lengths.total() + lengths.most_common(1)[0][1]) / (2 * sum(map(bool, rows)))
        return 0 if score < 0.4 else score * {" ": 0.6, ",": 0.95}.get(delimiter, 1)

    best = max(_DELIMITERS, key=consistency)
    return best if consistency(best) else ","


def split(text: str, delimiter: str | None) -> tuple[Rows, str]:
    if declared := re.match(r'"?sep=(.)"?[,;]*(?=[\r\n])', text):  # Excel's own hint.
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = {"tab": "\t", "\\t": "\t"}.get(delimiter or "", delimiter) or _sniff(text)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"The delimiter must be one character, or 'tab', not {delimiter!r}.")
    if text.count("\n") > MOST_ROWS + _ROWS_SNIFFED:
        raise InputError(f"The file has more than {MOST_ROWS:,} rows, the limit.")
    # Spaces after a closing quote are harmless, but an unclosed quote would swallow rows.
    if delimiter != " ":
        text = re.sub(f'" +(?={re.escape(delimiter)}|\r|\n|$)', '"', text)
    # R's write.table escapes quotes with a backslash. One at a cell's end may be a folder's path.
    if '\\"' in text and (delimiter == " " or re.search(r'\\"[^\t;,|\r\n]', text)):
        with suppress(InputError):
            return _rows(text, delimiter, "\\"), delimiter
    return _rows(text, delimiter, None), delimiter


def _rows(text: str, delimiter: str, escape: str | None) -> Rows:
    reader, rows, line = _reader(text, delimiter, True, escape), {}, 1
    try:
        for row in reader:
            # Tuples, because the garbage collector would go over a million lists again and again.
            rows[line], line = tuple(row), reader.line_num + 1
    except csv.Error as error:
        message = f"Line {line} cannot be read ({error}). Check its quotation marks."
        raise InputError(message) from error
    return rows
