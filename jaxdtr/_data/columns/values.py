"""What makes two cells the same, and a column reduced to its distinct values and levels."""

import math
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from decimal import Decimal
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.errors import InputError
from jaxdtr._common.limits import MOST_LEVELS

MISSING_TEXT = frozenset({"", ".", "na", "n/a", "#n/a", "nan", "<na>", "null"})
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII)

_TRUTH = {"yes": 1.0, "true": 1.0, "no": 0.0, "false": 0.0}
_INITIALS = {"y": 1.0, "t": 1.0, "n": 0.0, "f": 0.0}
_MOST_DIGITS = 300  # Past this, a whole number does not fit in a float.
_NO_ANSWER = re.compile(
    r"(refused|refusal|declined|prefers? not|(would )?rather not)( to)?( answer| say| respond)?"
    r"|(system |data )?missing( data| value)?|unknown|undetermined|unsure|not sure"
    r"|(i )?(don.?t|do not|doesn.?t|does not) (know|remember|apply)|dk|na|nap|niu|inapplicable"
    r"|no (answer|response|data|information)|asked but unknown|(\w+ )?skip(ped)?"
    r"|lost to follow.?up|not in universe"
    r"|not (known|applicable|answered|asked|ascertained|available|collected|done|recorded"
    r"|reported|stated|tested)"
)
# REDCap's codes for why a field is empty. The last few are also ordinary abbreviations.
_REDCAP_CODES = frozenset({"UNK", "NASK", "ASKU", "NAV", "NAVU"})
_AMBIGUOUS_REDCAP_CODES = frozenset({"NI", "INV", "NP", "MSK"})

Key = float | str
ValueLabels = tuple[tuple[Any, str], ...]  # (code, label) pairs, in the codes' order
COLUMN_LABELS = "column_labels"  # in a frame's attrs: {column: what a report calls it}
VALUE_LABELS = "value_labels"  # in a frame's attrs: {column: {code: label}}, for numeric columns
MISSING_CODES = frozenset({-999.0, -99.0, -9.0, 9.0, 99.0, 999.0})


class Label(str):
    """A level from a statistical package's file. Such levels keep the file's order.

    The level itself holds its `codes`, since renaming and merging lose a frame's ``attrs``. A
    level of an R factor has none.
    """

    codes: tuple[Any, ...] = ()

    @classmethod
    def of(cls, text: str, codes: tuple[Any, ...] = ()) -> "Label":
        label = cls(text)
        label.codes = codes
        return label


def plain(text: Any) -> str:
    """Text without the differences that people do not mean: case, spaces and Unicode forms."""
    return " ".join(unicodedata.normalize("NFKC", str(text)).split()).casefold()


def spelling(value: Any) -> str:
    """A value as it was written, less stray spaces."""
    return " ".join(unicodedata.normalize("NFC", str(value)).split())


def label_of(value: Any) -> Any:
    """A value as it should be shown: a bool, a number, trimmed text, or None if missing."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Integral):  # Long identifiers would be rounded as floats.
        return int(value)
    if not isinstance(value, Real | Decimal) or isinstance(value, np.float32):
        text = spelling(value)
        if value is None or text.casefold() in MISSING_TEXT:
            return None
        if not NUMBER.fullmatch(text.replace("\N{MINUS SIGN}", "-")):
            return text
        value = text.replace("\N{MINUS SIGN}", "-")
        if value.isdigit() and len(value) <= _MOST_DIGITS:
            return int(value)
    number = float(value)
    return None if math.isnan(number) else int(number) if number.is_integer() else number


def key_of(value: Any) -> Key | None:
    """What makes two values the same: 1, "1.0", True and "Yes" are; so are "Drug" and "drug "."""
    label = label_of(value)
    if isinstance(label, str):
        return _TRUTH.get(plain(label), plain(label))
    return None if label is None else float(label)


def is_numeral(value: Any) -> bool:
    """Whether a value is a number, or one written as text. True and "yes" are not."""
    return not isinstance(label_of(value), str | bool | None)


def truth_of(values: Any) -> list[float] | None:
    """1 or 0 for each value, if together they are yes and no in some spelling."""
    keys = [key_of(value) for value in values]
    if set(keys) <= {"y", "n"} or set(keys) <= {"t", "f"}:
        return [_INITIALS[str(key)] for key in keys]
    return keys if set(keys) <= {0.0, 1.0} else None  # type: ignore[return-value]


def means_missing(label: Any) -> bool:
    """Whether a value label says that there is no answer, as "Refused" does."""
    parts = re.split(r"[/,;()]| or ", plain(label).replace("n/a", "na"))
    return any(_NO_ANSWER.fullmatch(part.strip(" .-")) for part in parts)


def redcap_codes(cells: Sequence[Any]) -> list[int]:
    """The positions of REDCap's missing-data codes, alone or as in "Not asked (NASK)"."""
    codes = [re.sub(r".*\((\w+)\)$", r"\1", spelling(cell)).upper() for cell in cells]
    others = [
        cell for cell, code in zip(cells, codes, strict=True) if code not in _AMBIGUOUS_REDCAP_CODES
    ]
    is_evident = bool(_REDCAP_CODES & set(codes)) or bool(others and truth_of(others))
    wanted = _REDCAP_CODES | _AMBIGUOUS_REDCAP_CODES if is_evident else _REDCAP_CODES
    return [k for k, code in enumerate(codes) if code in wanted]


def labels_of(series: pd.Series) -> ValueLabels:
    """The value labels of a column taken from a `Table`."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        labels = [level for level in series.cat.categories if isinstance(level, Label)]
        return tuple((code, str(label)) for label in labels for code in label.codes)
    given = series.attrs.get(VALUE_LABELS, {}).get(series.name, {})
    return tuple((label_of(code), label) for code, label in given.items())


class Values:
    """A column's distinct `cells`, with an entry for each in `labels`, `keys` and `counts`.

    In a category that is declared, by its type or by ``C()``, each spelling is a level.
    """

    def __init__(self, series: pd.Series, is_declared: bool = False) -> None:
        self.name, self._series = series.name, series
        self.has_category_type = isinstance(series.dtype, pd.CategoricalDtype)
        self.is_declared = is_declared or self.has_category_type
        if series.dtype.kind in "mMc":
            raise InputError(
                f"Column {self.name!r} holds {series.dtype} values. Convert it to a number, such "
                "as days since a start date."
            )
        try:
            self._rows, distinct = pd.factorize(series, sort=self.has_category_type)
        except TypeError as error:
            raise InputError(f"Column {self.name!r} must hold one value in each cell.") from error
        self.cells = list(np.asarray(distinct))
        self.labels = [label_of(cell) for cell in self.cells]
        self.keys = [key_of(label) for label in self.labels]
        self.counts = np.bincount(self._rows + 1, minlength=len(self.cells) + 1)[1:]
        self.value_labels = labels_of(series)

    def spread(self, numbers: list[Any]) -> np.ndarray:
        """One number for each distinct value, laid out over the rows."""
        return np.array([*numbers, np.nan], float)[self._rows]

    def where(self, position: int) -> str:
        rows, cell = np.flatnonzero(self._rows == position), self.cells[position]
        more = f" and {len(rows) - 1:,} more" if len(rows) > 1 else ""
        shown = spelling(cell) if self.labels[position] is None else self.labels[position]
        return f"{shown!r} in row {self._series.index[int(rows[0])]}{more}"

    def declare_missing(self, position: int) -> str:
        """Advice on how to declare one value missing, in this column only."""
        return declare_missing(self.name, self.labels[position])

    def words(self) -> list[int]:
        """The positions of values that are not numbers. In a 0/1 column, yes and no are numbers."""
        if {key for key in self.keys if key is not None} <= {0.0, 1.0}:
            return []
        return [k for k, label in enumerate(self.labels) if isinstance(label, str)]

    @cached_property
    def twins(self) -> list[int]:
        """The positions of texts that are one number but may be two names: "1.1" and "1.10"."""
        written = {
            k: (key, spelling(cell))
            for k, (cell, key) in enumerate(zip(self.cells, self.keys, strict=True))
            if isinstance(cell, str)
            and isinstance(key, float)
            and (key % 1 or (self.is_declared and is_numeral(cell)))
        }
        ways = Counter(key for key, _ in set(written.values()))
        return [k for k, (key, _) in written.items() if ways[key] > 1]

    @cached_property
    def level_of(self) -> list[Any]:
        """Each value's level, or None if it is missing. Merged values take their commonest form."""
        levels = list(self.labels)
        if not self.is_declared:
            # A whole number is its own key, since long identifiers would collide as floats.
            keys = [v if isinstance(v, int) else k for v, k in zip(levels, self.keys, strict=True)]
            commonest = {keys[k]: levels[k] for k in np.argsort(self.counts, kind="stable")}
            levels = [commonest[key] for key in keys]
        for k in self.twins:
            levels[k] = spelling(self.cells[k])
        for k, cell in enumerate(self.cells if self.has_category_type else ()):
            if plain(cell) == "na":  # North America, or sodium
                levels[k] = spelling(cell)
        return levels

    @property
    def order(self) -> tuple[Any, ...] | None:
        """Every level of an ordered category, from the lowest, whether or not a row has it."""
        if not (self.has_category_type and self._series.cat.ordered):
            return None
        categories = self._series.cat.categories
        return Values(pd.Series(categories, dtype=self._series.dtype)).levels_as_stored()

    def levels_as_stored(self) -> tuple[Any, ...]:
        return tuple(dict.fromkeys(level for level in self.level_of if level is not None))

    def levels(self) -> tuple[Any, ...]:
        """The levels, sorted unless the category is ordered or has its order from a file."""
        stored, from_file = self.levels_as_stored(), any(isinstance(c, Label) for c in self.cells)
        if self.has_category_type and (self._series.cat.ordered or from_file):
            return stored
        return tuple(sorted(stored, key=_place))

    def merged(self) -> list[list[str]]:
        """The spellings of each level that has several."""
        by_level = defaultdict(set)
        for cell, level in zip(self.cells, self.level_of, strict=True):
            if level is not None and isinstance(cell, str):
                by_level[level].add(spelling(cell))
        return sorted(sorted(ways) for ways in by_level.values() if len(ways) > 1)


def _place(level: Any) -> tuple[bool, Any, str]:
    key = key_of(level)
    return not isinstance(key, float), plain(level) if key is None else key, str(level)


def declare_missing(column: Any, value: Any) -> str:
    flag = f'--missing-value "{column}: {value}"'
    return f"declare it with missing_values={{{column!r}: [{value!r}]}} or {flag}"


def check_level_count(name: str, levels: int, rows: int) -> None:
    if levels > MOST_LEVELS or levels > max(20, rows // 2):
        raise InputError(
            f"{name} is used as a category but has {levels:,} levels in {rows:,} rows (the limit "
            f"is {MOST_LEVELS:,}, or half the rows). Is it a patient ID or a date? Leave it out, "
            "group its values, or name it as the cluster."
        )
