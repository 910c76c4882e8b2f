"""Reading new patients' columns as a fitted recipe read the study's."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxdtr._columns import Table, encode
from jaxdtr._data.recipe import Recipe, missing_by_column
from jaxdtr._errors import warn


def read_columns(recipe: Recipe, table: Table, required: Iterable[str]) -> dict[str, np.ndarray]:
    """Code the `required` columns, and whichever columns are there to say who was eligible."""
    wanted = dict.fromkeys(required)
    columns: dict[str, np.ndarray] = {}
    conditions = [s.eligible for s in recipe.stages if s.eligible and s.treatment in wanted]
    for condition in conditions:
        if all(name in table for name in condition.columns):
            wanted |= dict.fromkeys(condition.columns)
    for name in wanted:
        if not recipe.codings[name].is_treatment:
            columns[name] = encode(table[name], recipe.codings[name])
    for index, stage in enumerate(recipe.stages):
        if stage.treatment in wanted:
            columns[stage.treatment] = _read_treatment(recipe, index, table, columns)
    return columns


def _read_treatment(
    recipe: Recipe, index: int, table: Table, columns: dict[str, Any]
) -> np.ndarray:
    stage = recipe.stages[index]
    treated = np.ones(len(table.frame), bool)
    if stage.eligible and all(name in columns for name in stage.eligible.columns):
        treated = recipe.eligible(index, columns, np) != 0
    arms = np.full(len(treated), float(len(recipe.arms(index))))
    arms[treated] = encode(table[stage.treatment][treated], recipe.codings[stage.treatment])
    return arms


def complete_rows(
    needs: Iterable[tuple[str, np.ndarray]], columns: dict[str, np.ndarray], size: int, what: str
) -> np.ndarray:
    """The rows that have every value they need. The others are counted in a warning."""
    absent = missing_by_column(needs, columns, np)
    incomplete = np.logical_or.reduce([np.zeros(size, bool), *absent.values()])
    if incomplete.any():
        counts = ", ".join(f"{name}: {rows.sum():,}" for name, rows in absent.items() if rows.any())
        warn(f"{incomplete.sum():,} of {size:,} rows get no {what}, for missing values ({counts}).")
    return ~incomplete
