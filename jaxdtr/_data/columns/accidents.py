"""Likely accidents in one column: errors where certain, and findings to accept where not."""

import re
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.checks import listing
from jaxdtr._common.errors import InputError
from jaxdtr._data.columns.coding import Coding
from jaxdtr._data.columns.numeric import numbers
from jaxdtr._data.columns.values import (
    MISSING_CODES,
    Values,
    declare_missing,
    means_missing,
    plain,
    redcap_codes,
    spelling,
)

_BINARY_CODINGS = ({0.0, 1.0}, {-1.0, 1.0}, {1.0, 2.0})
_FEW = 10  # distinct values, which could be a category's levels whatever they look like
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"(\d{{4}}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d\d){{1,2}}|\d{{4}}-\d\d"
    rf"|\d\d?[-/. ]*{_MONTH}[-/., ]*(\d\d){{1,2}}|{_MONTH}[-/. ]*(\d\d?,? )?(\d\d){{1,2}})"
    r"([ t:]\d\d?:\d\d.*)?"
)
# What codebooks use for "no answer": 9, 98, 777, -99, 999.9 and their kin.
_SENTINEL = re.compile(r"-?(9+[6-9]|7{2,}|8{2,}|9+(\.9+)?)|-[178]")
_MOST_CODES = 6  # at each end of a column's values
_LEAST_GAP = 0.5  # from a code to the other values, as a share of their range
_GAP_OVER_STEP = 3.0  # and as a multiple of the widest gap among them
_LONE_GAP = 2.0  # for a code that is in one row only


def refuse_dates(values: Values) -> None:
    words = values.words()
    dates = [k for k in words[: 100 * _FEW] if _DATE.fullmatch(plain(values.labels[k]))]
    if len(dates) > max(_FEW, min(len(words), 100 * _FEW) / 2):
        raise InputError(
            f"Column {values.name!r} holds dates as text, such as {values.labels[dates[0]]!r}. "
            "Convert it to a number, such as days since a start date; or to make each date a "
            f"level, write C({values.name})."
        )


def refuse_missing_code(series: pd.Series) -> None:
    """Refuse a code such as 9 or -99 in a covariate that is otherwise binary.

    Pass only the rows that use the covariate: such a code does no harm in ineligible patients.
    """
    if series.nunique() > _FEW:
        return
    values = Values(series)
    codes = [k for k, key in enumerate(values.keys) if key in MISSING_CODES]
    if codes and set(values.keys) - MISSING_CODES - {None} in _BINARY_CODINGS:
        raise InputError(
            f"Column {values.name!r} is binary but for {values.where(codes[0])}. If that means "
            f"missing, {values.declare_missing(codes[0])}; or if it is a level, write "
            f"C({values.name})."
        )


def refuse_stray_arm(values: Values, arms: list[Any]) -> None:
    keys = {key for key in values.keys if key is not None}
    mostly_numbers = sum(not isinstance(key, str) for key in keys) >= 2
    for k, key in enumerate(values.keys):
        is_code = isinstance(key, float) and key in MISSING_CODES and key - 1 not in keys
        is_rare = sum(values.counts[j] for j, other in enumerate(values.keys) if other == key) < 3
        if key is not None and (is_code or is_rare or (isinstance(key, str) and mostly_numbers)):
            raise InputError(
                f"Treatment {values.name!r} has the values {listing(arms)}, with "
                f"{values.where(k)}. Correct it; or if it means missing, "
                f"{values.declare_missing(k)}; or if it is an arm, give the column a categorical "
                "type or name the arms in words."
            )


def words_for_missing(series: pd.Series, role: str, is_declared: bool = False) -> Iterator[str]:
    """Findings about levels that say that there is no answer.

    In a category that `is_declared`, a word such as "Unknown" is taken to be meant as a level.
    """
    values = Values(series)
    found, kind = redcap_codes(values.cells), "label" if values.value_labels else "value"
    for k, cell in enumerate(values.cells):
        # Outside a codebook, "No response" is most often a patient's response to treatment.
        is_word = means_missing(cell) and (kind == "label" or plain(cell) != "no response")
        is_doubted = is_word and (kind == "label" or not (is_declared or values.is_declared))
        if values.level_of[k] is not None and (k in found or is_doubted):
            keep = " If it is meant so, give the column a categorical type (--category)."
            yield (
                f"Column {series.name!r} has the {kind} {values.where(k)}, which is used as "
                f"{role}. If it means missing, {declare_missing(series.name, spelling(cell))}."
                + keep
                * (kind == "value" and k not in found)
            )


def likely_accidents(series: pd.Series, coding: Coding, is_declared: bool) -> Iterator[str]:
    """Findings about values that are used as they stand, and probably should not be."""
    if coding.levels is not None:
        role = "an arm" if coding.is_treatment else "a level"
        yield from words_for_missing(series, role, is_declared)
    if not coding.is_number or coding.is_binary:
        return
    yield from codes_for_missing(series.name, numbers(series, coding.labels))
    if series.dtype.kind == "O" and (twins := (values := Values(series)).twins):
        key = values.keys[twins[0]]
        same = sorted(spelling(values.cells[k]) for k in twins if values.keys[k] == key)
        yield (
            f"Column {series.name!r} is used as a number, so {' and '.join(same)} are one value. "
            f"If they are names, write C({series.name}), or give the column a categorical type."
        )


def codes_for_missing(name: Any, column: np.ndarray) -> Iterator[str]:
    for code, count, (low, high) in _sentinels(column):
        yield (
            f"Column {name!r} is {code:g} in {count:,} row(s), far from its other values "
            f"({low:.4g} to {high:.4g}). If that means missing, "
            f"{declare_missing(name, int(code) if code % 1 == 0 else code)}."
        )


def _sentinels(column: np.ndarray) -> Iterator[tuple[float, int, tuple[float, float]]]:
    """Each code for missing that lies apart from the rest, its count, and the rest's range."""
    distinct, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    size = len(distinct)
    ends = {*range(min(_MOST_CODES, size)), *range(max(size - _MOST_CODES, 0), size)}
    codes = [k for k in sorted(ends) if _SENTINEL.fullmatch(f"{distinct[k]:.15g}")]

    def codes_apart(outside: range, rest: np.ndarray) -> list[int]:
        if not (inside := [k for k in codes if k in outside]):
            return []
        spread, nearest = rest[-1] - rest[0], distinct[outside][-1 if outside[0] == 0 else 0]
        gap = max(rest[0] - nearest, nearest - rest[-1])
        is_far = gap > _LEAST_GAP * spread and gap > _GAP_OVER_STEP * np.diff(rest).max()
        is_impossible = nearest < 0 <= rest[0] and len(rest) > 4 * _FEW
        return [
            k
            for k in inside
            if (counts[k] > 1 and (is_far or (is_impossible and distinct[k] < -1)))
            or (abs(distinct[k]) > 90 and gap > _LONE_GAP * spread and len(rest) > 2 * len(outside))
        ]

    # Codes come in families, such as -99 and -66, so several values at each end are tried.
    for below, above in sorted(product(range(_MOST_CODES + 1), repeat=2), key=sum, reverse=True):
        rest = distinct[below : max(size - above, 0)]
        sides = [side for side in (range(below), range(size - above, size)) if side]
        is_minority = bool(sides) and len(rest) >= max(2, below + above)
        if is_minority and all(by_side := [codes_apart(side, rest) for side in sides]):
            for k in (k for side in by_side for k in side):
                yield float(distinct[k]), int(counts[k]), (rest[0], rest[-1])
            return
