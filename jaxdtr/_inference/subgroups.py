"""The subgroups of ``by=``, within each group of a stage's options."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdtr._common.checks import listing
from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import Note, warn
from jaxdtr._common.phrases import span_text
from jaxdtr._data.columns.coding import Coding
from jaxdtr._data.columns.encoding import encode
from jaxdtr._data.columns.table import Table
from jaxdtr._data.columns.values import label_of
from jaxdtr._data.formulas.expression import column_or_expression
from jaxdtr._data.formulas.interpreter import NOT_ELIGIBLE
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.checks.columns import further_coding

# A table of effects has these, and one more for each entry of by=.
COLUMNS = ["stage", "group", "arm", "measure", "estimate", "std_error", "conf_low", "conf_high"]
COLUMNS += ["p_value", "p_interaction", "rests_on"]
_MOST_CELLS = 200
_MOST_VALUES = 10  # of a number, before it is cut at its quartiles


class Cell(NamedTuple):
    """One subgroup's patients in one group of options, with that group's arms.

    Effects can differ between the group's subgroups in so many `ways`; None without subgroups.
    """

    labels: dict[str, Any]
    arms: list[Any]
    positions: tuple[int, ...]
    rows: np.ndarray
    ways: int | None

    @property
    def conditions(self) -> list[str]:
        return conditions_of(self.labels)


def conditions_of(labels: dict[str, Any]) -> list[str]:
    """In words, who has these labels in a table of effects."""
    own = {k: v for k, v in labels.items() if (k == "group" or k not in COLUMNS) and pd.notna(v)}
    return [value if name == "group" else f"{name} = {value}" for name, value in own.items()]


def cells_of(analysis: Analysis, index: int, by: Any, is_modelled: bool = True) -> list[Cell]:
    """A stage's cells. Where an effect `is_modelled`, it can differ only as the blip does."""
    table, stage = _subgroups(analysis, index, by).dropna(), analysis.spec.stages[index]
    names = [f"{name}_" if name in COLUMNS else name for name in table]
    parts = table.groupby(list(table), observed=True) if names else [((), table)]
    if len(parts) > _MOST_CELLS:
        raise InputError(f"by= makes {len(parts):,} subgroups, and the limit is {_MOST_CELLS}.")
    columns = columns_of(analysis, by)
    is_involved = [bool(term & columns) for term in _blip_terms(analysis, index)]
    cells = []
    for values, part in parts:
        for k, group in stage.choices:
            rows = part.index.to_numpy()[analysis.members(index)[k][part.index]]
            labels = {"stage": index + 1, **dict(zip(names, values, strict=True))}
            labels |= {"group": group.condition.name} if group.condition else {}
            ways = sum(is_involved[term] for term in group.terms) if is_modelled else len(parts)
            arms = [analysis.spec.arms(index)[arm] for arm in group.arms]
            if rows.size:
                cells.append(Cell(labels, arms, group.arms, rows, ways if names else None))
    return cells


def _blip_terms(analysis: Analysis, index: int) -> list[set[str]]:
    """The columns in each of a blip's terms."""
    blip = analysis.spec.stages[index].blip
    return [{c for k, _ in p for c in blip.factors[k].expression.columns} for p in blip.products]


def value_label(analysis: Analysis, name: str, code: float) -> Any:
    """What the user calls one value of a coded column."""
    column = Table(analysis.frame)[name][analysis.exclusions.kept]
    return _label(column, analysis.spec.codings[name], analysis.sample.columns[name], code)


def _label(column: pd.Series, coding: Coding, codes: np.ndarray, code: float) -> Any:
    if np.isnan(code):
        return "missing"
    if coding.is_presence:
        return "recorded"
    if coding.levels is not None:
        return (*coding.levels, NOT_ELIGIBLE)[int(code)]
    is_worded = coding.is_binary and not coding.labels and column.dtype.kind not in "iuf"
    if coding.is_flag or is_worded:
        return column.iloc[int(np.argmax(codes == code))]
    return next((label for value, label in coding.labels if value == code), label_of(code))


def _texts(by: Any) -> list[str]:
    texts: list[Any] = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    if not all(isinstance(text, str) for text in texts):
        raise InputError(f"by must be a column, a condition, or a list of those; not {by!r}.")
    return texts


def columns_of(analysis: Analysis, by: Any) -> set[str]:
    return {
        name
        for text in _texts(by)
        for name in column_or_expression(text, Table(analysis.frame)).columns
    }


def outside_the_blip(analysis: Analysis, index: int, by: Any) -> pd.DataFrame:
    """The subgroups between which a stage's blip cannot differ."""
    table, terms = _subgroups(analysis, index, by), _blip_terms(analysis, index)

    def is_tailoring(text: str) -> bool:
        # A term that also needs another column, such as x:sex, may average to 0 in every subgroup.
        names = columns_of(analysis, text)
        return all(any(name in term and term <= names for term in terms) for name in names)

    return table[[text for text in _varying(analysis, index, table) if not is_tailoring(text)]]


def _varying(analysis: Analysis, index: int, table: pd.DataFrame) -> list[str]:
    groups = np.argmax(analysis.members(index), axis=0)[table.index]
    return [text for text in table if table[text].groupby(groups).nunique().max() > 1]


def _subgroups(analysis: Analysis, index: int, by: Any) -> pd.DataFrame:
    """An ordered category for each entry of `by`, for the patients who had this stage's choice."""
    texts, rows = _texts(by), analysis.treated(index)
    categories = {text: _category(analysis, index, text, rows) for text in texts}
    table = pd.DataFrame(categories, np.flatnonzero(rows))
    names = sorted(columns_of(analysis, _varying(analysis, index, table)))
    late = [_late(index, name) for name in names if _is_later(analysis, index, name)]
    analysis.settings.judged(late, taker="the fit ")
    if lacking := [text for text in texts if table[text].isna().any()]:
        count = f"{table.isna().any(axis=1).sum():,} of stage {index + 1}'s {len(table):,} patients"
        if table.dropna().empty:
            raise InputError(f"{count} lack {listing(lacking)}. Choose another by=.")
        warn(f"{count} lack {listing(lacking)}, and are in no subgroup.")
    return table


def _category(analysis: Analysis, index: int, text: str, rows: np.ndarray) -> pd.Categorical:
    table = Table(analysis.patients)
    codings, columns = dict(analysis.spec.codings), dict(analysis.sample.columns)
    for name in codings:  # However it is spelt in by=, a column then has the model's name for it.
        table.name(name)
    expression = column_or_expression(text, table)
    _check_subgroup_columns(analysis, index, expression.columns)
    declared = {n for each in (*analysis.spec.expressions, expression) for n in each.categories}
    for name in expression.columns:
        if name not in codings or codings[name].is_presence:
            codings[name] = Coding(is_presence=True)
            if name in expression.valued:
                codings[name] = further_coding(
                    table, name, rows, name in declared, analysis.settings
                )
            columns[name] = encode(table[name], codings[name])
    name = expression.columns[0] if expression.is_column else ""
    codes = columns[name] if name else expression.holds(columns, codings, np) * np.ones(len(rows))
    positions, values = pd.factorize(codes[rows], sort=True)
    if name:
        is_measured = codings[name].is_number and name not in declared
        if is_measured and len(values) > _MOST_VALUES:
            return _quartiles(codes[rows])
        labels = pd.Index([_label(table[name], codings[name], codes, value) for value in values])
    elif expression.is_declared_category:
        labels = pd.Index(list(map(label_of, values)))
    elif np.isin(values, (0, 1)).all():
        labels = pd.Index(values.astype(bool))
    else:
        return _quartiles(codes[rows])
    if labels.is_unique:
        return pd.Categorical.from_codes(positions, labels)
    return pd.Categorical(labels.take(positions, fill_value=np.nan))


def _check_subgroup_columns(analysis: Analysis, index: int, names: list[str]) -> None:
    table, settings = Table(analysis.patients), analysis.settings
    later = [*(stage.treatment for stage in settings.stages[index:]), *settings.outcomes]
    for name in names:
        if table.position(name) in map(table.position, later):
            raise InputError(
                f"{name!r} is not known before the decision at stage {index + 1}, so it makes no "
                "subgroup there. Use a covariate or an earlier treatment, or a later stage=."
            )


def _is_later(analysis: Analysis, index: int, name: str) -> bool:
    stages = range(len(analysis.spec.stages))
    return next((k for k in stages if name in analysis.spec.columns_used(k)), index) > index


def _late(index: int, name: str) -> Note:
    return Note(
        "late_subgroup",
        f"Only stages after stage {index + 1} use {name!r}. If it is measured after that decision, "
        "it makes no subgroup there.",
        "Then ask for a later stage=. If before, add it to this stage's treatment_free.",
    )


def _quartiles(values: np.ndarray) -> pd.Categorical:
    """The quartile group of each value, named by the range of values in the group."""
    edges = np.unique(np.nanquantile(values, [0.25, 0.5, 0.75], method="lower"))
    quartile = np.where(np.isnan(values), np.nan, np.searchsorted(edges, values))
    codes, _ = pd.factorize(quartile, sort=True)
    ends = [(values[codes == k].min(), values[codes == k].max()) for k in range(codes.max() + 1)]
    for digits in range(4, 18):
        names = [span_text(low, high, digits) for low, high in ends]
        if len(set(names)) == len(names) and "e+" not in "".join(names):
            break
    return pd.Categorical.from_codes(codes, names)
