"""The user's description of a chance for each stage: a formula, or what it is known to be."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.checks import is_number, refuse_quoted_number
from jaxdtr._common.errors import InputError
from jaxdtr._common.phrases import and_list
from jaxdtr._model.options.rates import Known


def by_stage(name: str, given: Any, stages: int) -> tuple[Any, ...]:
    """One entry serves every stage."""
    entries = tuple(given) if isinstance(given, list | tuple) else (given,) * stages
    if len(entries) != stages:
        raise InputError(f"{name} needs one entry for each of the {stages} stage(s).")
    return entries


def dropout_formulas(given: Any, stages: int) -> tuple[str | None, ...]:
    """None stands for a stage's own terms."""
    if given is None or given is False or (isinstance(given, tuple) and not given):
        return ()
    entries = by_stage("dropout", None if given is True else given, stages)
    if not all(isinstance(entry, str | None) for entry in entries):
        raise InputError("dropout must be True, or a formula for staying through each stage.")
    return entries


def checked_validation_chance(given: Any) -> Any:
    if is_number(given) and not 0 < given <= 1:
        raise InputError(f"validation_chance must be above 0 and at most 1, not {given!r}.")
    refuse_quoted_number("validation_chance", given)
    return given


def propensities(given: Any, stages: int) -> tuple[Any, ...]:
    """None stands for a stage's own terms."""
    entries = by_stage("propensity", given, stages)
    for entry in entries:
        refuse_quoted_number("propensity", entry)
    return entries


def _as_known(frame: pd.DataFrame, column: str, given: Any, what: str) -> Any:
    """A number or `Known` as it is. An array moves into `frame`, which must be a private copy."""
    if is_number(given) or isinstance(given, Known):
        return given
    if np.shape(given) != (len(frame),):
        size = f" ({len(frame):,}, not {len(given):,})" if np.ndim(given) == 1 else ""
        raise InputError(
            f"{what} must be a number, Known('column'), or a value for each row{size}."
        )
    if isinstance(given, pd.Series) and not given.index.equals(frame.index):
        raise InputError(f"{what} must have the index of the data, in the same order.")
    frame[column] = np.asarray(given, float)
    return Known(column)


def attach_propensities(frame: pd.DataFrame, entries: tuple[Any, ...]) -> tuple[Any, ...]:
    def attached(number: int, entry: Any) -> Any:
        column, what = f"known propensity {number}", f"The propensity of stage {number}"
        if isinstance(entry, Mapping):
            return {arm: _as_known(frame, f"{column} {arm}", p, what) for arm, p in entry.items()}
        return entry if isinstance(entry, str | None) else _as_known(frame, column, entry, what)

    return tuple(attached(number, entry) for number, entry in enumerate(entries, 1))


def attach_validation_chance(frame: pd.DataFrame, given: Any) -> Any:
    if isinstance(given, str | None):
        return given
    return _as_known(frame, "known validation chance", given, "validation_chance, if no formula,")


def describe_chance(entry: Any) -> Any:
    """As JSON values."""
    if isinstance(entry, Mapping):
        return {str(arm): describe_chance(chance) for arm, chance in entry.items()}
    if isinstance(entry, Known):
        return asdict(entry)
    return entry if isinstance(entry, str | None) else float(entry)


def chance_in_words(entry: Any, usual: str) -> str:
    if isinstance(entry, str | None):
        return f"fitted on {entry or usual}"
    return f"known to be {entry:.3g}" if is_number(entry) else "known"


def propensities_in_words(entries: Any) -> str:
    words = [chance_in_words(entry, "the stage's own terms") for entry in entries]
    if len(set(words)) == 1:
        return words[0]
    return and_list([f"{text} at stage {number}" for number, text in enumerate(words, 1)])
