"""The patients' own labels for a column's values, and subgroups made of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.checks import listing
from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import warn
from jaxdtr._common.phrases import span_text
from jaxdtr._data.columns.labels import label_of
from jaxdtr._data.columns.table import Table
from jaxdtr._data.formulas.expression import Expression
from jaxdtr._data.formulas.interpreter import NOT_ELIGIBLE
from jaxdtr._model.analysis import Analysis

_MOST_VALUES = 10  # of a number, before it is cut at its quartiles


def value_label(analysis: Analysis, name: str, code: float) -> Any:
    """What the user calls one value of a coded column."""
    coding = analysis.spec.codings[name]
    if np.isnan(code):
        return "missing"
    if coding.is_presence:
        return "recorded"
    if coding.levels is not None:
        return (*coding.levels, NOT_ELIGIBLE)[int(code)]
    column = Table(analysis.frame)[name]
    is_worded = coding.is_binary and not coding.labels and column.dtype.kind not in "iuf"
    if coding.is_flag or is_worded:
        return column[analysis.exclusions.kept].iloc[
            np.argmax(analysis.sample.columns[name] == code)
        ]
    return next((label for own, label in coding.labels if own == code), label_of(code))


def subgroups(analysis: Analysis, index: int, by: str | Sequence[str] | None) -> pd.DataFrame:
    """An ordered category for each entry of `by`, for the patients who had this stage's choice."""
    texts: list[Any] = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    if not all(isinstance(text, str) for text in texts):
        raise InputError(f"by must be a column, a condition, or a list of those; not {by!r}.")
    rows = analysis.treated(index)
    table = pd.DataFrame(
        {text: _category(analysis, index, text, rows) for text in texts}, np.flatnonzero(rows)
    )
    if lacking := [text for text in texts if table[text].isna().any()]:
        count = f"{table.isna().any(axis=1).sum():,} of stage {index + 1}'s {len(table):,} patients"
        if table.dropna().empty:
            raise InputError(f"{count} lack {listing(lacking)}. Choose another by=.")
        warn(f"{count} lack {listing(lacking)}, and are in no subgroup.")
    return table.dropna()


def _category(analysis: Analysis, index: int, text: str, rows: np.ndarray) -> pd.Categorical:
    table, codings = Table(analysis.patients), analysis.spec.codings
    quoted = f"`{text}`" if text in table else text
    expression = Expression.parse(quoted, table)
    columns = [table[name] for name in expression.columns]  # A wrong name is refused here.
    unread = [name for name in expression.columns if name not in codings]
    if unread and not expression.is_column:
        raise InputError(
            f"A condition in by= can use only the model's columns, not {listing(unread)}. Add it "
            "to the blip, or put the condition's result in a column of the data."
        )
    _check(analysis, index, expression.columns)
    if unread:
        series = columns[0][rows]
        is_number = series.dtype.kind in "fiu" and series.nunique() > _MOST_VALUES
        return _quartiles(series.to_numpy(float)) if is_number else pd.Categorical(series)
    if not expression.is_column:
        codes = expression.holds(analysis.sample.columns, codings, np)[rows]
        if np.isin(codes[~np.isnan(codes)], (0, 1)).all():
            return pd.Categorical.from_codes(
                np.nan_to_num(codes, nan=-1).astype(int), [False, True]
            )
        return _quartiles(codes)
    name = expression.columns[0]
    positions, values = pd.factorize(analysis.sample.columns[name][rows], sort=True)
    if codings[name].is_number and len(values) > _MOST_VALUES:
        return _quartiles(analysis.sample.columns[name][rows])
    labels = pd.Index([value_label(analysis, name, value) for value in values])
    return (
        pd.Categorical.from_codes(positions, labels)
        if labels.is_unique
        else (pd.Categorical(labels.take(positions, fill_value=np.nan)))
    )


def _check(analysis: Analysis, index: int, names: list[str]) -> None:
    table, spec, settings = Table(analysis.patients), analysis.spec, analysis.settings
    later = [*(stage.treatment for stage in settings.stages[index:]), *settings.outcomes]
    for name in names:
        if table.position(name) in map(table.position, later):
            raise InputError(
                f"{name!r} is not known before the decision at stage {index + 1}, so it makes no "
                "subgroup there. Use a covariate or an earlier treatment, or a later stage=."
            )
        if name not in spec.columns_used(index):
            warn(
                f"Stage {index + 1}'s model does not have {name!r}, so it assumes that the effect "
                "does not depend on it. Add it to that stage's blip to find out."
            )


def _quartiles(values: np.ndarray) -> pd.Categorical:
    """Each is named by the values that it spans."""
    edges = np.unique(np.nanquantile(values, [0.25, 0.5, 0.75], method="lower"))
    codes, _ = pd.factorize(
        np.where(np.isnan(values), np.nan, np.searchsorted(edges, values)), True
    )
    ends = [(values[codes == k].min(), values[codes == k].max()) for k in range(codes.max() + 1)]
    for digits in range(4, 18):
        names = [span_text(low, high, digits) for low, high in ends]
        if len(set(names)) == len(names) and "e+" not in "".join(names):
            break
    return pd.Categorical.from_codes(codes, names)
