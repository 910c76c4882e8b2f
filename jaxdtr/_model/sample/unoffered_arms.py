"""Noticing an arm that some patients could not have had, where options= does not say so."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import gammaln

from jaxdtr._common.notes import Note
from jaxdtr._data.formulas.interpreter import Columns
from jaxdtr._model.matrices.spec import ModelSpec

_CLEARLY = 1e-4


def unoffered_arms(spec: ModelSpec, columns: Columns, rows: Sequence[np.ndarray]) -> Iterator[Note]:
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
            yield Note(
                "unoffered_arm",
                f"No patient with {list(groups)[never[0][0]]} got {stage.treatment} = "
                f"{arms[never[0][1]]!r}. If they could not, the rule advises an impossible arm and "
                f"earlier stages are biased.",
                f"Give this stage options={options!r}.",
            )
            break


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
