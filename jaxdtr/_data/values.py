"""The one set of rules for reading a column's values, whether from a file or a frame."""

import math
import re
import unicodedata
from dataclasses import dataclass
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._data.limits import MOST_ARMS, MOST_LEVELS
from jaxdtr._data.table import plain
from jaxdtr._errors import FitError, InputError
from jaxdtr._options import listing

MISSING_TEXT = frozenset({"", ".", "na", "n/a", "#n/a", "nan", "<na>", "null"})
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII)
DECLARE_MISSING = "declare it with read_table(missing_values=...) or --missing-value"

_TRUTH = {"yes": 1.0, "true": 1.0, "no": 0.0, "false": 0.0}
_INITIALS = {"y": 1.0, "t": 1.0, "n": 0.0, "f": 0.0}
_DRESSED_NUMBER = re.compile(r"[-+(]?[$€£]? ?[-+]?\d[\d.,' ]*[%$€£)]?")
_MISSING_CODES = {-999.0, -99.0, -9.0, 9.0, 99.0, 999.0}
_BINARY_CODINGS = ({0.0, 1.0}, {-1.0, 1.0}, {1.0, 2.0})
_MOST_NUMBERS_AS_LABELS = 10
_MOST_DIGITS = 300  # Past this, a whole number does not fit in a float.
_NAME_POSITIVE = "Say which value means 1 (yes) with positive= or --positive, or recode it as 0/1."

Key = float | str


@dataclass(frozen=True)
class Coding:
    """How a column becomes floats: as numbers, as a yes/no flag, or as positions in `levels`.

    A treatment's first level is the reference arm. The position after its last stands for a
    patient who was not eligible.
    """

    levels: tuple[Any, ...] | None = None
    is_treatment: bool = False
    is_flag: bool = False


def label_of(value: Any) -> Any:
    """A value as it should be shown: a bool, a number, trimmed text, or None if missing."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Integral):  # Long identifiers would be rounded as floats.
        return int(value)
    if not isinstance(value, Real | Decimal):
        text = " ".join(unicodedata.normalize("NFC", str(value)).split())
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


class Values:
    """A column reduced to its distinct values."""

    def __init__(self, series: pd.Series) -> None:
        self.name, self._index = series.name, series.index
        self.is_declared_category = isinstance(series.dtype, pd.CategoricalDtype)
        if series.dtype.kind in "mMc":
            raise InputError(
                f"Column {self.name!r} holds {series.dtype} values. Convert it to a number, such "
                "as days since a start date."
            )
        try:
            self._codes, distinct = pd.factorize(series, sort=self.is_declared_category)
        except TypeError as error:
            raise InputError(f"Column {self.name!r} must hold one value in each cell.") from error
        self.labels = [label_of(value) for value in distinct]
        self.keys = [key_of(label) for label in self.labels]
        self.counts = np.bincount(self._codes + 1, minlength=len(self.labels) + 1)[1:]

    def spread(self, numbers: list[Any]) -> np.ndarray:
        """One number for each distinct value, laid out over the rows."""
        return np.array([*numbers, np.nan], float)[self._codes]

    def where(self, position: int) -> str:
        rows = np.flatnonzero(self._codes == position)
        more = f" and {len(rows) - 1:,} more" if len(rows) > 1 else ""
        return f"{self.labels[position]!r} in row {self._index[int(rows[0])]}{more}"

    def levels(self) -> tuple[Any, ...]:
        """The distinct labels in order, each in its commonest spelling."""
        spelling: dict[Any, Any] = {key: None for key in self.keys if key is not None}
        for k in np.argsort(self.counts, kind="stable"):
            if self.keys[k] is not None:
                spelling[self.keys[k]] = self.labels[k]
        keys = list(spelling)
        if not self.is_declared_category:
            keys.sort(key=lambda key: (isinstance(key, str), key))
        return tuple(spelling[key] for key in keys)

    def words(self) -> list[int]:
        """The positions of values that are not numbers. Yes and no are, in a 0/1 column."""
        if {key for key in self.keys if key is not None} <= {0.0, 1.0}:
            return []
        return [k for k, label in enumerate(self.labels) if isinstance(label, str)]


def numbers(series: pd.Series) -> np.ndarray:
    if series.dtype.kind in "biuf":
        result = series.to_numpy(float, na_value=np.nan)
    else:
        values = Values(series)
        if words := values.words():
            remedy = (
                f"Correct it; or if it means missing, {DECLARE_MISSING}; or if the column is a "
                f"category, write C({series.name})."
            )
            if _DRESSED_NUMBER.fullmatch(values.labels[words[0]]):
                remedy = (
                    "Remove units and symbols. For a comma, say which mark is the decimal one with "
                    "read_table(decimal=...) or --decimal."
                )
            raise InputError(
                f"Column {series.name!r} should hold numbers, but has {values.where(words[0])}. "
                + remedy
            )
        result = values.spread(values.keys)
    if np.isinf(result).any():
        row = series.index[int(np.argmax(np.isinf(result)))]
        raise InputError(f"Column {series.name!r} is infinite in row {row}. Correct or blank it.")
    return result


def covariate_coding(series: pd.Series, is_category: bool) -> Coding:
    """A column of mostly numbers is numeric, so that a stray word is an error and not a level."""
    if series.dtype.kind in "biuf":
        return Coding()
    values = Values(series)
    words = set(values.words())
    if not (values.is_declared_category or is_category):
        numeric = [
            k
            for k, label in enumerate(values.labels)
            if label is not None and (k not in words or _DRESSED_NUMBER.fullmatch(label))
        ]
        present = sum(values.counts[k] for k, key in enumerate(values.keys) if key is not None)
        if 2 * values.counts[numeric].sum() >= present or len(numeric) > _MOST_NUMBERS_AS_LABELS:
            return Coding()
    levels = values.levels()
    check_level_count(str(series.name), len(levels), len(series))
    return Coding(levels)


def refuse_missing_code(series: pd.Series) -> None:
    """In a covariate that is otherwise binary, a 9 or a -99 is no measurement.

    Give only the rows that use it: such a code for the ineligible does no harm.
    """
    if series.nunique() > _MOST_NUMBERS_AS_LABELS:
        return
    values = Values(series)
    codes = [k for k, key in enumerate(values.keys) if key in _MISSING_CODES]
    if codes and set(values.keys) - _MISSING_CODES - {None} in _BINARY_CODINGS:
        raise InputError(
            f"Column {values.name!r} is binary but for {values.where(codes[0])}. If that means "
            f"missing, {DECLARE_MISSING}; or if it is a level, write C({values.name})."
        )


def check_level_count(name: str, levels: int, rows: int) -> None:
    if levels > MOST_LEVELS or levels > max(20, rows // 2):
        raise InputError(
            f"{name} is used as a category but has {levels:,} levels in {rows:,} rows (the limit "
            f"is {MOST_LEVELS:,}, or half the rows). Is it a patient ID or a date? Leave it out, "
            "group its values, or name it as the cluster."
        )


def treatment_coding(series: pd.Series, treated: Any) -> Coding:
    values, name = Values(series), series.name
    arms = list(values.levels())
    if len(arms) < 2:
        raise FitError(
            f"Treatment {name!r} has only one arm ({listing(arms) or 'none recorded'}) in the rows "
            "used, so its effect cannot be estimated. Check the column, or leave the stage out.",
            "one_arm",
        )
    if len(arms) > MOST_ARMS:
        raise InputError(
            f"Treatment {name!r} has {len(arms):,} values; the limit is {MOST_ARMS} arms. "
            "Group a dose into a few arms."
        )
    if len(arms) > 2 and not values.is_declared_category:
        _refuse_stray_arm(values, arms)
    if treated is not None:
        arms.append(arms.pop(position_in(arms, treated, f"treated= for {name!r}")))
    return Coding(tuple(arms), is_treatment=True)


def _refuse_stray_arm(values: Values, arms: list[Any]) -> None:
    keys = {key for key in values.keys if key is not None}
    mostly_numbers = sum(not isinstance(key, str) for key in keys) >= 2
    for k, key in enumerate(values.keys):
        is_code = isinstance(key, float) and key in _MISSING_CODES and key - 1 not in keys
        is_rare = sum(values.counts[j] for j, other in enumerate(values.keys) if other == key) < 3
        if key is not None and (is_code or is_rare or (isinstance(key, str) and mostly_numbers)):
            raise InputError(
                f"Treatment {values.name!r} has the values {listing(arms)}, with "
                f"{values.where(k)}. Correct it; or if it means missing, {DECLARE_MISSING}; or "
                "if it is an arm, give the column a categorical type or name the arms in words."
            )


def position_in(levels: Any, value: Any, what: str) -> int:
    keys = [key_of(level) for level in levels]
    if key_of(value) not in keys:
        raise InputError(f"{what} is {value!r}, which is not one of {listing(levels)}.")
    return keys.index(key_of(value))


def encode(series: pd.Series, coding: Coding) -> np.ndarray:
    if coding.is_flag:
        return binary(series, option="")
    if coding.levels is None:
        return numbers(series)
    values = Values(series)
    place = {key_of(level): position for position, level in enumerate(coding.levels)}
    for k, key in enumerate(values.keys):
        if key is not None and key not in place:
            raise InputError(
                f"Column {series.name!r} has {values.where(k)}, a level that the fit did not see. "
                f"It knows {listing(coding.levels)}."
            )
    return values.spread([place.get(key) for key in values.keys])


def binary(series: pd.Series, positive: Any = None, option: str = _NAME_POSITIVE) -> np.ndarray:
    """0, 1 or NaN. `positive` names the value that means 1 in a column coded otherwise."""
    values, name = Values(series), series.name
    keys, wanted = values.keys, key_of(positive)
    present = {key for key in keys if key is not None}
    if wanted in present and len(present) <= 2 and not (wanted == 1 and present & _MISSING_CODES):
        return values.spread([None if key is None else key == wanted for key in keys])
    if present <= {"y", "n"} or present <= {"t", "f"}:
        return values.spread([_INITIALS.get(str(key)) for key in keys])
    if present <= {0.0, 1.0}:
        return values.spread(keys)
    if positive is not None and len(present) == 1:
        return values.spread([None if key is None else 0.0 for key in keys])
    levels = values.levels()
    if len(present) <= 2 and not present & _MISSING_CODES:
        given = "" if positive is None else f", and positive={positive!r} is not among them"
        remedy = option or f"Recode it as 0/1, or give a condition: {name} == {levels[-1]!r}."
        raise InputError(f"Column {name!r} is coded {listing(levels)}{given}. {remedy}")
    usual = {0.0, 1.0} if present >= {0.0, 1.0} or len(present) == 2 else _commonest_two(values)
    stray = next(k for k, key in enumerate(keys) if key is not None and key not in usual)
    raise InputError(
        f"Column {name!r} should be binary, but has {values.where(stray)} (its values are "
        f"{listing(levels)}). Correct it; or if it means missing, {DECLARE_MISSING}."
    )


def _commonest_two(values: Values) -> set[Any]:
    ranked = [values.keys[k] for k in np.argsort(-values.counts)]
    return set(list(dict.fromkeys(key for key in ranked if key is not None))[:2])


def groups(series: pd.Series) -> np.ndarray:
    """A number for each distinct label, in order of first appearance."""
    if series.dtype.kind in "iu":  # Long identifiers would collide as floats.
        codes = pd.factorize(series)[0]
        return np.where(codes < 0, np.nan, codes)
    values = Values(series.astype(object))
    keys = [plain(label) if isinstance(label, str) else label for label in values.labels]
    order = {key: k for k, key in enumerate(dict.fromkeys(k for k in keys if k is not None))}
    return values.spread([order.get(key) for key in keys])
