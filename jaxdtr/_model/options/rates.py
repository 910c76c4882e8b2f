"""The user's description of the misclassification, with any other study's validation table."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, InitVar, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.checks import is_number, listing, names_wrong_keywords, refuse_quoted_number
from jaxdtr._common.errors import FitError, InputError
from jaxdtr._data.columns.coding import Coding
from jaxdtr._data.columns.numeric import outcomes
from jaxdtr._data.columns.values import Values, plain
from jaxdtr._model.options.not_at_random import by_condition
from jaxdtr.core._rates import RATE_NAMES, RateKind, RatePair

_CELLS = ("true_negative", "false_positive", "false_negative", "true_positive")
_SIDES = (  # labels that mean 0, and labels that mean 1
    r"\b(neg|negative|absent|no|not)\b|^non|(\D0|-)$",
    r"\b(pos|positive|present|yes)\b|(\D1|\+)$",
)
_TRUTH_WORDS = r"\b(true|truth|gold|verified|disease|reference)\b"
_READING_WORDS = r"\b(surrogate|test|reading|report(ed)?|observed)\b"


@dataclass(frozen=True)
class Known:
    """A rate or a chance that is known for each patient, and held in this column."""

    column: str


@names_wrong_keywords
@dataclass(frozen=True, eq=False)
class Rates:
    """How the surrogate errs. A rate that is left out is estimated.

    It is then one constant, unless ``method="auto"`` finds that it varies. The formula ``"1"``
    keeps it constant.

    Parameters
    ----------
    gamma10, gamma01 : float, str, Known, array or dict, optional
        ``P(Y* = 1 | Y = 0)`` and ``P(Y* = 0 | Y = 1)``. A number is fixed, and may be 0. A formula
        makes the rate depend on covariates or treatments. ``Known("column")``, or an array with a
        value for each row, gives each patient a known rate. So does a dict by condition, such as
        ``{"a == 'A'": 0.05, "a == 'B'": 0.15}``.
    specificity, sensitivity : float, str or array, optional
        The same as ``1 - gamma10`` and ``1 - gamma01``.
    external : 2 x 2 counts, optional
        Another study's validation table, which enters the likelihood. Rows are the true outcome
        0 and 1, columns the surrogate 0 and 1, as ``pandas.crosstab(y, y_star)`` gives. A
        DataFrame is read by its labels, as the study's own outcomes are. Or a dict of
        ``true_negative``, ``false_positive``, ``false_negative`` and ``true_positive``.
    shared : bool, default True
        Whether repeated readings share their rates. For full control, pass `fit` a list with one
        `Rates` for each reading.
    from_surrogate : bool, default False
        Allow rates to be estimated with nothing to check the surrogate against. They then rest
        wholly on the logistic shape, and are often weakly identified.

    Examples
    --------
    >>> Rates(specificity=0.925, sensitivity=1).gamma10
    0.075
    """

    gamma10: Any = None
    gamma01: Any = None
    _: KW_ONLY
    specificity: InitVar[Any] = None
    sensitivity: InitVar[Any] = None
    external: Any = None
    shared: bool = True
    from_surrogate: bool = False

    def __post_init__(self, specificity: Any, sensitivity: Any) -> None:
        others = {"specificity": specificity, "sensitivity": sensitivity}
        for name, (other_name, other) in zip(RATE_NAMES, others.items(), strict=True):
            rate = getattr(self, name)
            if other is not None and rate is not None:
                raise InputError(f"Give {name} or {other_name}, not both.")
            if other is not None:
                rate = _complement(other_name, other)
            object.__setattr__(self, name, _checked(name, rate))
            object.__setattr__(self, f"_has_{name}", rate is not None)  # "1" has become None.
        if is_number(self.gamma10) and is_number(self.gamma01) and self.gamma10 + self.gamma01 >= 1:
            raise FitError(
                f"gamma10 + gamma01 is {self.gamma10 + self.gamma01:g}, but must sum to less than "
                "1, or the surrogate is no better than chance. These are error rates: give "
                "sensitivity= and specificity= if that is what you have.",
                "rates_sum_to_one",
            )
        if self.external is not None:
            object.__setattr__(self, "external", checked_table(self.external))
            if "constant" not in kinds(self) or {"regression", "per_patient"} & set(kinds(self)):
                raise InputError(
                    "An external table informs constant, estimated rates. Leave a rate out so "
                    "that it is estimated, and give no formula or per-patient rate."
                )


def _complement(name: str, value: Any) -> Any:
    if isinstance(value, str):
        return value
    if isinstance(value, Mapping):
        return {condition: _complement(name, each) for condition, each in value.items()}
    if isinstance(value, Known) or (is_number(value) and not 0 < value <= 1):
        raise InputError(f"{name} must be a proportion above 0, a formula or an array: {value!r}.")
    return round(1 - value, 15) if is_number(value) else np.subtract(1, value)


def _checked(name: str, rate: Any) -> Any:
    if isinstance(rate, str):
        refuse_quoted_number(name, rate)
        return None if rate.strip() == "1" else rate
    if isinstance(rate, Mapping):
        return {text: _proportion(name, each) for text, each in by_condition(name, rate).items()}
    if rate is None or isinstance(rate, Known) or np.ndim(rate) == 1:
        return rate
    return _proportion(name, rate)


def _proportion(name: str, rate: Any) -> float:
    if not is_number(rate) or not 0 <= rate < 1:
        raise InputError(f"{name} must be a proportion, at least 0 and below 1, not {rate!r}.")
    return float(rate)


def _kind(rate: Any) -> RateKind:
    if rate is None:
        return "constant"
    if is_number(rate):
        return "fixed"
    return "regression" if isinstance(rate, str) else "per_patient"


def is_left_out(rates: Rates, name: str) -> bool:
    """Whether the user said nothing of a rate, not even that it is a constant."""
    return not getattr(rates, f"_has_{name}") and rates.external is None


def kinds(rates: Rates) -> tuple[RateKind, RateKind]:
    return _kind(rates.gamma10), _kind(rates.gamma01)


def for_readings(rates: Any, readings: Sequence[str]) -> tuple[Rates, ...]:
    """One `Rates` that all readings share, or one for each."""
    rates = Rates() if rates is None else rates
    if isinstance(rates, Rates):
        if rates.shared or len(readings) == 1:
            return (rates,)
        if rates.external is not None:
            raise InputError("With separate rates, give each reading its own Rates and table.")
        return (rates,) * len(readings)
    listed = isinstance(rates, list | tuple) and all(isinstance(r, Rates) for r in rates)
    if not listed or len(rates) != len(readings):
        raise InputError(
            f"rates must be a jaxdtr.Rates, or a list of {len(readings)}, one a reading."
        )
    return tuple(rates)


def pair_of(rates: Rates, reading: str | None) -> RatePair:
    """The rates as the core takes them, named after any `reading` that has them to itself."""
    suffix = "" if reading is None else f"[{reading}]"
    return RatePair((f"gamma10{suffix}", f"gamma01{suffix}"), kinds(rates))


def attach_arrays(frame: pd.DataFrame, rates: tuple[Rates, ...]) -> tuple[Rates, ...]:
    """Move per-patient arrays into columns of `frame`, which must be a private copy."""
    attached = []
    for number, each in enumerate(rates, 1):
        for name in RATE_NAMES:
            given = getattr(each, name)
            if np.ndim(given) != 1:
                continue
            misaligned = isinstance(given, pd.Series) and not given.index.equals(frame.index)
            if len(given) != len(frame) or misaligned:
                raise InputError(
                    f"{name} must have one value for each of the {len(frame):,} rows, in their "
                    "order. For a grid of rates, use jaxdtr.sensitivity."
                )
            column = f"known {name}" + (f" {number}" if len(rates) > 1 else "")
            frame[column] = np.asarray(given)
            each = replace(each, **{name: Known(column)})  # type: ignore[arg-type]
        attached.append(each)
    return tuple(attached)


def checked_table(given: Any) -> np.ndarray | pd.DataFrame:
    """An external table as counts, or as a DataFrame if it has labels.

    Labels are kept because only the study's data can say which of them means 1.
    """
    if isinstance(given, Mapping) and set(given) == set(_CELLS):
        given = [[given[cell] for cell in _CELLS[:2]], [given[cell] for cell in _CELLS[2:]]]
    try:
        table = np.array(given, float)
    except (TypeError, ValueError):
        table = np.zeros(0)
    if table.shape != (2, 2) or not ((table >= 0) & (table % 1 == 0)).all() or not table.any():
        raise InputError(
            "external must be whole counts: [[true_negative, false_positive], [false_negative, "
            "true_positive]], or a dict with those four keys."
        )
    if isinstance(given, pd.DataFrame) and any(map(_is_labelled, given.axes)):
        return given.copy()
    if table[0, 0] * table[1, 1] < table[0, 1] * table[1, 0]:
        raise FitError(
            "In the external table the surrogate is worse than chance. Its rows should be the "
            "true outcome 0 then 1, and its columns the surrogate 0 then 1.",
            "worse_than_chance",
        )
    return table


def _is_labelled(axis: pd.Index) -> bool:
    return axis.name is not None or not axis.equals(pd.RangeIndex(2)) or type(axis) is pd.Index


def by_labels(
    table: pd.DataFrame, truth: pd.Series | None, reading: pd.Series, positive: Any
) -> np.ndarray:
    """A table's (truth, reading) counts, with its labels read as the study's outcomes are."""
    if _truth_score(table.columns, truth, reading) > _truth_score(table.index, truth, reading):
        table = table.T
    study = [reading] if truth is None else [truth, reading]
    rows = _order(table.index, study, positive)
    columns = _order(table.columns, study[::-1], positive)
    return np.asarray(checked_table(table.to_numpy(float)[np.ix_(rows, columns)]))


def _truth_score(axis: pd.Index, truth: pd.Series | None, reading: pd.Series) -> int:
    """1 if an axis of the table seems to be the true outcome, -1 if the reading, and else 0."""
    roles = {plain(reading.name): -1} | ({} if truth is None else {plain(truth.name): 1})
    text = plain(" ".join(map(str, [axis.name, *axis]))).replace("_", " ")
    by_words = bool(re.search(_TRUTH_WORDS, text)) - bool(re.search(_READING_WORDS, text))
    return roles.get(plain(axis.name), by_words)


def _order(axis: pd.Index, study: list[pd.Series], positive: Any) -> list[int]:
    """The positions of the labels that mean 0 and 1."""
    if not _is_labelled(axis):
        return [0, 1]
    for meanings in _meanings(axis, study, positive):
        if sorted(meanings) == [0, 1]:
            return [meanings.index(0), meanings.index(1)]
    raise InputError(
        f"Of the external table's {listing(axis.tolist())}, nothing says which means 1. Label it "
        "as the study's outcomes are, or with 0 and 1."
    )


def _meanings(axis: pd.Index, study: list[pd.Series], positive: Any) -> Iterator[list[Any]]:
    """Candidate 0/1 codings of an axis's two labels, the most reliable first."""
    columns = {f"study {k}": series for k, series in enumerate(study)}
    value_labels = [pair for series in study for pair in Values(series).value_labels]
    codes = [Coding(labels=tuple(value_labels)).codes_of(label) for label in axis]
    as_codes = [each[0] for each in codes] if all(codes) and axis.dtype.kind == "O" else None
    for labels in (as_codes, axis):
        if labels is not None:
            with suppress(InputError):
                yield outcomes(columns | {"table": pd.Series(labels)}, positive)["table"].tolist()
    is_zero, is_one = ([bool(re.search(side, plain(label))) for label in axis] for side in _SIDES)
    yield [int(not zero) for zero in is_zero]
    yield [int(one) for one in is_one]
