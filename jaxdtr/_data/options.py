"""Learning a stage's groups, each with its own arms and the blip terms that vary in it."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import gammaln

from jaxdtr._columns import Coding
from jaxdtr._errors import InputError
from jaxdtr._formulas import Columns
from jaxdtr._options import listing
from jaxdtr._recipes import Recipe, Standing, independent_columns

_CLEARLY = 1e-4

if TYPE_CHECKING:
    from jaxdtr._data.coded import ParsedStage


def arms_of_groups(stage: "ParsedStage", coding: Coding) -> list[tuple[int, ...]]:
    """As listed, the first being the reference; but the arm named by treated= comes last."""
    if not stage.offered:
        return [tuple(range(len(coding.levels or ())))]
    treated = None if stage.treated is None else coding.find(stage.treated)
    groups = []
    for condition, labels in stage.offered:
        what = f"In options= for {stage.treatment!r}, an arm where {condition.name}"
        arms = [coding.position(label, what) for label in labels]
        if len(set(arms)) < len(arms):
            raise InputError(f"{what} is listed twice.")
        groups.append(tuple(sorted(arms, key=lambda arm: arm == treated)))
    return groups


def check_arms_given(
    stage: "ParsedStage", coding: Coding, standing: Standing, given: np.ndarray, labels: pd.Index
) -> None:
    for (condition, _), arms, members in zip(
        stage.offered, arms_of_groups(stage, coding), standing.groups, strict=False
    ):
        if (wrong := members & ~np.isnan(given) & ~np.isin(given, arms)).any():
            row, names = int(np.argmax(wrong)), coding.levels or ()
            raise InputError(
                f"Row {labels[row]} got {stage.treatment} = {names[int(given[row])]!r}, but where "
                f"{condition.name} the options are {listing([names[arm] for arm in arms])} "
                f"({wrong.sum():,} such row(s)). Correct the data or options=."
            )


def redundant_columns(matrix: np.ndarray, beside: np.ndarray, rows: np.ndarray) -> list[int]:
    """The columns of `matrix` that add nothing to those `beside` it, in these rows."""
    kept = independent_columns(np.hstack([beside, matrix]), 1.0 * rows)
    return [k for k in range(matrix.shape[1]) if k + beside.shape[1] not in kept]


def unoffered_arms(recipe: Recipe, columns: Columns, rows: Sequence[np.ndarray]) -> Iterator[str]:
    """A caution for each stage where some arm clearly never follows some earlier arm."""
    for index, stage in enumerate(recipe.stages):
        for earlier in range(0 if stage.has_options else index):
            before, arms = recipe.stages[earlier].treatment, recipe.arms(index)
            firsts = recipe.arms(earlier)
            pairs = np.array([columns[name][rows[index]] for name in (before, stage.treatment)])
            edges = [np.arange(len(each) + 2) for each in (firsts, arms)]
            first, second = pairs[:, ~np.isnan(pairs).any(axis=0)]
            counts = np.histogram2d(first, second, edges)[0][:, :-1]
            never = np.argwhere((counts == 0) & (_chance_of_empty_cells(counts) < _CLEARLY))
            if not never.size:
                continue
            name = before if before.isidentifier() else f"`{before}`"
            conditions = [*(f"{name} == {arm!r}" for arm in firsts), f"is.na({name})"]
            options = {
                condition: [arm for arm, count in zip(arms, row, strict=True) if count]
                for condition, row in zip(conditions, counts, strict=True)
                if row.any()
            }
            yield (
                f"No patient with {conditions[never[0][0]]} got {stage.treatment} = "
                f"{arms[never[0][1]]!r}. If they could not, the rule advises an impossible arm and "
                f"earlier stages are biased: give this stage options={options!r}."
            )
            break


def _chance_of_empty_cells(counts: np.ndarray) -> np.ndarray:
    """Hypergeometric: were the later arms dealt out without regard to the first."""
    total, firsts, seconds = counts.sum(), counts.sum(axis=1, keepdims=True), counts.sum(axis=0)
    others = np.maximum(total - firsts - seconds, 0)
    above = gammaln(total - firsts + 1) + gammaln(total - seconds + 1)
    return np.exp(above - gammaln(total + 1) - gammaln(others + 1))
