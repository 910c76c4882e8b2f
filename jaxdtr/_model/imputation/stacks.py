"""The completed tables in a stack from mice, Stata or SAS, and whether tables can be pooled."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxdtr._common.checks import listing
from jaxdtr._common.errors import InputError
from jaxdtr._data.columns.numeric import numbers
from jaxdtr._data.columns.table import Table
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.imputation.completing import Completed


def stacked_frames(frame: pd.DataFrame, column: str) -> Completed:
    """The tables numbered in `column`, each with its patients in the order of the first."""
    number = numbers(Table(frame)[column])
    if np.isnan(number).any():
        raise InputError(
            f"Column {column!r} is blank in {np.isnan(number).sum():,} row(s). It must give every "
            "row the number of its imputation."
        )
    sizes = dict(
        zip(*(each.tolist() for each in np.unique(number, return_counts=True)), strict=True)
    )
    if len(set(sizes.values())) > 1:
        counts = listing([f"{k:g} has {size:,}" for k, size in sizes.items()]).replace("'", "")
        raise InputError(
            f"The imputations in {column!r} differ in size ({counts} rows). Each must hold every "
            "patient once: in R, use complete(imp, 'long'), and in Stata, mi convert flong."
        )
    frames = [frame[number == k] for k in sizes if k != 0]
    if len(frames) < 2 or len(frames) > len(frames[0]) * 10:
        raise InputError(
            f"Column {column!r} numbers {len(frames):,} imputation(s) of {max(sizes.values()):,} "
            "row(s). It must tell at least 2 completed tables apart, as .imp does for mice."
        )
    shared = _unimputed(frames)
    return Completed([_aligned(each, frames[0], shared) for each in frames], {}, [])


def _unimputed(frames: list[pd.DataFrame]) -> list[int]:
    """The positions of the columns that have the same values in every table, in any order."""

    def digests(frame: pd.DataFrame) -> list[int]:
        return [int(_hashes(frame, [k]).sum()) for k in range(frame.shape[1])]

    each = np.array(list(map(digests, frames)), object)
    return np.flatnonzero((each == each[0]).all(axis=0)).tolist()


def _hashes(frame: pd.DataFrame, positions: list[int]) -> np.ndarray:
    return pd.util.hash_pandas_object(frame.iloc[:, positions], index=False).to_numpy()


def _aligned(frame: pd.DataFrame, first: pd.DataFrame, shared: list[int]) -> pd.DataFrame:
    """A table with its patients in the first's order, by the `shared` columns, such as an ID."""
    if shared:
        own, wanted = (np.argsort(_hashes(each, shared), kind="stable") for each in (frame, first))
        frame = frame.iloc[own[np.argsort(wanted)]]
    return frame.set_axis(first.index)


def check_alike(first: Analysis, other: Analysis) -> None:
    """Refuse imputations that differ in anything but their covariates' values."""
    names = [stage.treatment for stage in first.spec.stages] + list(first.settings.outcomes)
    ours, theirs = ({**each.sample.columns, **each.sample.measures} for each in (first, other))
    if not np.array_equal(first.exclusions.kept, other.exclusions.kept):
        raise InputError(
            "The imputations differ in which patients can be used. Each must hold the same "
            "patients, with the same treatments, outcomes and eligibility."
        )
    for name in names:
        if not np.array_equal(ours[name], theirs[name], equal_nan=True):
            raise InputError(
                f"Column {name!r}, or who is eligible for it, differs between the imputations. "
                "Only covariates may be imputed: an imputed outcome would count as a recorded one. "
                "Put back the original treatments, outcomes and columns of eligible=."
            )
    if first.layout != other.layout:
        terms = listing(sorted(entry.label for entry in {*first.layout} ^ {*other.layout}))
        raise InputError(
            f"Only some imputations have the term(s) {terms}, so they cannot be pooled. Merge the "
            "rare level with a like one, or leave that interaction out."
        )


def differing_values(analyses: Sequence[Analysis]) -> dict[str, int]:
    """For each covariate, the number of patients whose value is not the same in every table."""
    counts = {}
    for name in analyses[0].sample.columns:
        values = np.array([each.sample.columns[name] for each in analyses])
        counts[name] = int((np.ptp(values, axis=0) > 0).sum())
    return {name: count for name, count in counts.items() if count}
