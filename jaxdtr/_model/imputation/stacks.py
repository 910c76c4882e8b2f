"""The completed tables in a stack from mice, Stata or SAS, and whether tables can be pooled."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdtr._common.checks import listing
from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import Note
from jaxdtr._common.refusals import BY_LUCK
from jaxdtr._data.columns.table import Table
from jaxdtr._data.columns.values import Values, label_of, plain
from jaxdtr._model.analysis import Analysis

_ORIGINAL = re.compile(r"\b(original|observed|unimputed|incomplete|raw)")
_ALIKE = "Errors from such tables are too small, since they take what was filled in as known."


class Stack(NamedTuple):
    """The completed `frames`, with their patients in one order, and the data before imputation.

    Those may have no rows.
    """

    frames: list[pd.DataFrame]
    original: pd.DataFrame
    notes: list[Note]


def read_stack(frame: pd.DataFrame, column: str, unimputed: Sequence[str]) -> Stack:
    """The tables that `column` tells apart. The `unimputed` columns must be the same in each."""
    table = Table(frame)
    tables = _tables(frame, table[column])
    has_start = any(label == 0 or _ORIGINAL.search(plain(label)) for label in tables)
    original = tables.pop(_original(tables), frame[:0])
    frames = list(tables.values())
    if len(frames) < 2 or len(frames) > len(frames[0]) * 10:
        raise InputError(
            f"Column {column!r} numbers {len(frames):,} imputation(s) of "
            f"{max(map(len, [original, *frames])):,} row(s). It must tell at least 2 completed "
            "tables apart, as .imp does for mice."
        )
    cells = np.array([_hashes(each) for each in frames])
    cells[:, table.position(column)] = 0
    orders = _orders(cells, fixed := [table.position(name) for name in unimputed])
    if len(original):
        original = original.iloc[_orders(np.array([cells[0], _hashes(original)]), fixed)[1]]
    frames = [each.iloc[order] for each, order in zip(frames, orders, strict=True)]
    alike = Note(
        "alike_imputations",
        f"The {len(frames):,} tables in {column!r} are all the same. {_ALIKE}",
        "Impute with random draws. If nothing was missing, fit one table.",
    )
    is_copied = not has_start and _differences(cells, orders) == 0
    return Stack([each.set_axis(frames[0].index) for each in frames], original, [alike] * is_copied)


def _tables(frame: pd.DataFrame, labels: pd.Series) -> dict[Any, pd.DataFrame]:
    """Each label's rows, with imp2 before imp10."""
    values = Values(labels)
    levels = sorted(values.levels(), key=lambda v: len(v) if isinstance(v, str) else 0)
    places = values.spread([None if v is None else levels.index(v) for v in values.level_of])
    if np.isnan(places).any():
        raise InputError(
            f"Column {labels.name!r} is blank, or declared missing, in {np.isnan(places).sum():,} "
            "row(s). It must give every row the number of its imputation."
        )
    tables = {level: frame[places == k] for k, level in enumerate(levels)}
    if len(set(map(len, tables.values()))) > 1:
        counts = listing([f"{k} has {len(each):,}" for k, each in tables.items()]).replace("'", "")
        raise InputError(
            f"The imputations in {labels.name!r} differ in size ({counts} rows). Each must hold "
            "every patient once: in R, use complete(imp, 'long'), and in Stata, mi convert flong."
        )
    return tables


def _original(tables: dict[Any, pd.DataFrame]) -> Any:
    """The label of the data before imputation: one that says so, or a first table with gaps."""
    first, *others = tables
    if named := [label for label in tables if _ORIGINAL.search(plain(label))]:
        return named[0]
    own, rest = _blanks(tables[first]), np.array([_blanks(tables[k]) for k in others])
    return first if others and ((rest == rest[0]).all(axis=0) & (own > rest[0])).any() else None


def _blanks(frame: pd.DataFrame) -> np.ndarray:
    return np.array([_is_blank(frame.iloc[:, k]).sum() for k in range(frame.shape[1])])


def _is_blank(column: pd.Series) -> np.ndarray:
    if column.dtype.kind != "O":
        return column.isna().to_numpy()
    codes, cells = pd.factorize(column.astype(str).where(column.notna()))
    return np.array([*(label_of(cell) is None for cell in cells), True])[codes]


def _hashes(frame: pd.DataFrame) -> list[np.ndarray]:
    columns = (frame.iloc[:, k] for k in range(frame.shape[1]))
    return [pd.util.hash_pandas_object(each, index=False).to_numpy() for each in columns]


def _orders(cells: np.ndarray, unimputed: list[int]) -> np.ndarray:
    """The order that lines each table up with the first, from hashes in (tables, columns, rows).

    A column helps to tell the patients apart if every table has the same rows with it as well. An
    imputed one can pass that test by luck, so those with the most values, as an ID has, go first.
    """
    by_variety = sorted(range(cells.shape[1]), key=lambda k: -len(np.unique(cells[0, k])))
    keys = np.zeros_like(cells[:, 0])
    for k in dict.fromkeys([*unimputed, *by_variety]):
        wider = pd.util.hash_array((keys + cells[:, k]).ravel()).reshape(keys.shape)
        keys = keys if np.ptp(wider.sum(axis=1)) else wider
    ranked = np.argsort(keys, axis=1, kind="stable")
    as_given = np.broadcast_to(np.arange(keys.shape[1]), keys.shape)
    return min(as_given, ranked[:, np.argsort(ranked[0])], key=lambda o: _differences(cells, o))


def _differences(cells: np.ndarray, orders: np.ndarray) -> int:
    pairs = zip(cells, orders, strict=True)
    return sum(int((each[:, order] != cells[0]).sum()) for each, order in pairs)


def unvaried_fills(stack: Stack, analyses: Sequence[Analysis]) -> Iterator[Note]:
    """A refusal for each covariate whose gaps have the same values in every table, beyond luck."""
    before, after = Table(stack.original), Table(stack.frames[0])
    differing, first = differing_values(analyses), analyses[0]
    for name in (k for k in first.sample.columns if k not in differing and len(stack.original)):
        gaps = (_is_blank(before[name]) & ~_is_blank(after[name]) & first.exclusions.kept).sum()
        shares = after[name].value_counts(normalize=True).to_numpy()
        if (shares ** len(analyses)).sum() ** gaps < BY_LUCK:
            yield Note(
                "alike_imputations",
                f"Every imputation fills the gaps in {name!r} with the same values. {_ALIKE}",
                "Impute with random draws, and not with predictions.",
            )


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
