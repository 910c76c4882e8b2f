"""Learning a stage's groups, each with its own arms and the blip terms that vary in it."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import gammaln

from jaxdtr._common.checks import listing
from jaxdtr._common.errors import InputError, Note
from jaxdtr._data.columns.coding import Coding
from jaxdtr._data.formulas.interpreter import Columns
from jaxdtr._model.matrices.eligibility import Eligibility
from jaxdtr._model.matrices.rank import independent_columns
from jaxdtr._model.matrices.spec import ModelSpec

_CLEARLY = 1e-4

if TYPE_CHECKING:
    from jaxdtr._model.sample.coded import ParsedStage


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
    stage: "ParsedStage",
    coding: Coding,
    eligibility: Eligibility,
    given: np.ndarray,
    labels: pd.Index,
) -> None:
    for (condition, _), arms, members in zip(
        stage.offered, arms_of_groups(stage, coding), eligibility.groups, strict=False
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


def unoffered_arms(spec: ModelSpec, columns: Columns, rows: Sequence[np.ndarray]) -> Iterator[str]:
    """A caution for each stage where some arm clearly never follows an earlier arm, or a status."""
    for index, stage in enumerate(spec.stages):
        given, arms = columns[stage.treatment], spec.arms(index)
        for groups in () if stage.has_options else _groupings(spec, index, columns, rows[index]):
            counts = np.array(
                [
                    np.bincount(given[own].astype(int), minlength=len(arms))
                    for own in groups.values()
                ]
            )
            never = np.argwhere((counts == 0) & (_chance_of_empty_cells(counts) < _CLEARLY))
            if not never.size:
                continue
            options = {
                condition: [arm for arm, count in zip(arms, row, strict=True) if count]
                for condition, row in zip(groups, counts, strict=True)
                if row.any()
            }
            yield UnofferedArm(
                f"No patient with {list(groups)[never[0][0]]} got {stage.treatment} = "
                f"{arms[never[0][1]]!r}. If they could not, the rule advises an impossible arm and "
                f"earlier stages are biased.",
                f"Give this stage options={options!r}.",
            )
            break


class UnofferedArm(Note):
    """Some group never got some arm, which can also be why a fit fails."""


def _groupings(
    spec: ModelSpec, index: int, columns: Columns, rows: np.ndarray
) -> Iterator[dict[str, np.ndarray]]:
    """These rows by each earlier treatment, and by each two-valued column in the stage's terms."""
    stage, earlier = spec.stages[index], [stage.treatment for stage in spec.stages[:index]]
    for column in dict.fromkeys([*earlier, *stage.treatment_free.columns, *stage.blip.columns]):
        coding, values = spec.codings[column], columns[column]
        name = column if column.isidentifier() else f"`{column}`"
        if coding.is_treatment or len(coding.levels or ()) == 2:
            groups = {f"{name} == {v!r}": values == k for k, v in enumerate(coding.levels or ())}
        elif coding.is_binary or coding.is_flag:
            groups = {name: values == 1, f"not {name}": values == 0}
        else:
            continue
        groups[f"is.na({name})"] = ~np.any(list(groups.values()), axis=0)
        yield {condition: own & rows for condition, own in groups.items()}


def _chance_of_empty_cells(counts: np.ndarray) -> np.ndarray:
    """Hypergeometric: were the later arms dealt out without regard to the first."""
    total, firsts, seconds = counts.sum(), counts.sum(axis=1, keepdims=True), counts.sum(axis=0)
    others = np.maximum(total - firsts - seconds, 0)
    above = gammaln(total - firsts + 1) + gammaln(total - seconds + 1)
    return np.exp(above - gammaln(total + 1) - gammaln(others + 1))
