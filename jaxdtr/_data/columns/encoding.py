"""Learning a column's coding from a study, and applying a coding to a column."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.checks import listing
from jaxdtr._common.errors import FitError, InputError
from jaxdtr._common.limits import MOST_ARMS
from jaxdtr._data.columns.accidents import refuse_dates, refuse_stray_arm
from jaxdtr._data.columns.coding import Coding
from jaxdtr._data.columns.numeric import DRESSED_NUMBER, binary, numbers
from jaxdtr._data.columns.values import Values, check_level_count, labels_of, truth_of

_MOST_NUMBERS_AS_LABELS = 10


def covariate_coding(series: pd.Series, is_category: bool) -> Coding:
    if series.dtype.kind not in "biuf":
        values = Values(series, is_category)
        if not values.is_declared:
            refuse_dates(values)
        if values.is_declared or not _is_mostly_numbers(values):
            levels = values.levels()
            check_level_count(str(series.name), len(levels), len(series))
            return Coding(levels, labels=values.value_labels, order=values.order)
    labels = labels_of(series)
    floats = numbers(series, labels)
    is_binary = bool(((floats == 0) | (floats == 1) | np.isnan(floats)).all())
    return Coding(is_binary=is_binary, labels=labels)


def _is_mostly_numbers(values: Values) -> bool:
    """Whether to read a column as numbers, so that a stray word is an error and not a level."""
    words = set(values.words())
    numeric = [
        k
        for k, label in enumerate(values.labels)
        if label is not None and (k not in words or DRESSED_NUMBER.fullmatch(label))
    ]
    present = sum(values.counts[k] for k, key in enumerate(values.keys) if key is not None)
    return 2 * values.counts[numeric].sum() >= present or len(numeric) > _MOST_NUMBERS_AS_LABELS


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
    if len(arms) > 2 and not values.is_declared:
        refuse_stray_arm(values, arms)
    coding = Coding(tuple(arms), True, labels=values.value_labels, order=values.order)
    if treated is not None:
        arms.append(arms.pop(coding.position(treated, f"treated= for {name!r}")))
    return replace(coding, levels=tuple(arms))


def encode(series: pd.Series, coding: Coding) -> np.ndarray:
    if coding.is_presence:
        return _presence(series)
    if coding.is_flag:
        return _flag(series, coding)
    if coding.levels is None:
        # New patients may say yes and no by other codes than the study's 0 and 1.
        labels = [label for _, label in labels_of(series)]
        is_yes_no = coding.is_binary and series.dtype == "category" and labels and truth_of(labels)
        return binary(series) if is_yes_no else numbers(series, coding.labels)
    values, places = Values(series), []
    for k, cell in enumerate(values.cells):
        try:
            places.append(coding.find(cell))
        except InputError as error:
            raise InputError(f"In column {series.name!r}: {error}") from error
        if places[-1] is None and values.level_of[k] is not None:
            raise InputError(
                f"Column {series.name!r} has {values.where(k)}, a level that the fit did not see. "
                f"It knows {coding.shown()}."
            )
    return values.spread(places)


def _presence(series: pd.Series) -> np.ndarray:
    if series.dtype.kind != "O":
        return np.where(series.isna(), np.nan, 0.0)
    values = Values(series)
    return values.spread([None if level is None else 0 for level in values.level_of])


def _flag(series: pd.Series, coding: Coding) -> np.ndarray:
    """A yes/no column as 1 and 0, by the study's value labels if they cover all its values."""
    labelled = coding.of_labels()
    values, truths = Values(series), labelled.truths()
    places = [labelled.find(cell) for cell in values.cells]
    known = all(p is not None or key is None for p, key in zip(places, values.keys, strict=True))
    if truths and known:
        return values.spread([None if place is None else truths[place] for place in places])
    return binary(series, remedy=None)


def groups(series: pd.Series) -> np.ndarray:
    """A number for each distinct label, in order of first appearance."""
    if series.dtype.kind in "iumM":  # Long identifiers would collide as floats.
        codes = pd.factorize(series)[0]
    else:
        values = Values(series)
        places = {level: k for k, level in enumerate(values.levels_as_stored())}
        codes = pd.factorize(values.spread([places.get(level) for level in values.level_of]))[0]
    return np.where(codes < 0, np.nan, codes)
