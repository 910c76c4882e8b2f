"""Delimited text to rows of cells: finding the encoding and the delimiter."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import islice

from jaxdtr._data.limits import MOST_ROWS
from jaxdtr._errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = ("\t", ";", ",", "|", " ")
_ROWS_SNIFFED = 200

Rows = dict[int, list[str]]  # by line number, from 1


def decode(raw: bytes, encoding: str | None) -> str:
    candidates = [name for mark, name in _MARKS if raw.startswith(mark)][:1]
    if not candidates and raw[:2000].count(0) > len(raw[:2000]) / 4:
        candidates = [
            "utf-16-be" if raw[:2000:2].count(0) > raw[1:2000:2].count(0) else "utf-16-le"
        ]
    for name in [encoding] if encoding else candidates or ["utf-8", "cp1252"]:
        try:
            text = raw.decode(name).replace("\ufeff", "").rstrip("\x1a\0")
        except UnicodeError:
            continue
        except LookupError as error:
            raise InputError(f"There is no encoding {name!r}. Try 'utf-8' or 'cp1252'.") from error
        if "\0" not in text:
            return text
    raise InputError(
        "The file is not text in a known encoding. Name one with encoding= or --encoding, or give "
        "the file the ending of its format, such as .xlsx."
    )


def _reader(text: str, delimiter: str, strict: bool) -> "csv._reader":
    lines = io.StringIO(text, newline="")
    source = (line.strip() for line in lines) if delimiter == " " else lines
    return csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _sniff(text: str) -> str:
    """The delimiter that most often gives rows one length. A comma comes late: it may be decimal."""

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
    text = re.sub(f'" +(?={re.escape(delimiter)}|\r|\n|$)', '"', text) if delimiter != " " else text
    reader, rows, line = _reader(text, delimiter, True), {}, 1
    try:
        for row in reader:
            rows[line], line = row, reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"Line {line} cannot be read ({error}). Check its quotation marks."
        ) from error
    return rows, delimiter
