"""One cell: how it is shown, and what makes two cells the same."""

import math
import re
import unicodedata
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np

MISSING_TEXT = frozenset({"", ".", "na", "n/a", "#n/a", "nan", "<na>", "null"})
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII)

_TRUTH = {"yes": 1.0, "true": 1.0, "no": 0.0, "false": 0.0}
_INITIALS = {"y": 1.0, "t": 1.0, "n": 0.0, "f": 0.0}
_MOST_DIGITS = 300  # Past this, a whole number does not fit in a float.
_NO_ANSWER = re.compile(
    r"(refused|refusal|declined|prefers? not|(would )?rather not)( to)?( answer| say| respond)?"
    r"|(system |data )?missing( data| value)?|unknown|undetermined|unsure|not sure"
    r"|(i )?(don.?t|do not|doesn.?t|does not) (know|remember|apply)|dk|na|nap|niu|inapplicable"
    r"|no (answer|response|data)|(\w+ )?skip(ped)?|lost to follow.?up|not in universe"
    r"|not (known|applicable|answered|asked|ascertained|available|collected|done|recorded"
    r"|reported|stated|tested)"
)

Key = float | str
ValueLabels = tuple[tuple[Any, str], ...]  # (code, label) pairs, in the codes' order


class Label(str):
    """A level from a statistical package's file, whose place among the levels is meant.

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
