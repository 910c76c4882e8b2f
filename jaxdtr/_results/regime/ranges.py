"""Roughly where a study's patients lay, and whether new ones lie far from there."""

from collections.abc import Iterable, Mapping

import numpy as np

from jaxdtr._common.errors import warn
from jaxdtr._data.formulas.interpreter import Columns
from jaxdtr._model.matrices.spec import Recipe

Ranges = dict[str, tuple[float, float]]
_MARGIN = 0.15  # of a range's width


def coarse_ranges(recipe: Recipe, index: int, columns: Columns, rows: np.ndarray) -> Ranges:
    """For a stage's numeric columns. Round numbers outside the extremes give no patient away."""
    ranges, stage = {}, recipe.stages[index]
    for name in {*stage.blip.columns, *stage.treatment_free.columns}:
        values = np.asarray(columns[name])[rows]
        values = values[np.isfinite(values)]
        if recipe.codings[name].is_number and values.size and (width := np.ptp(values)):
            power = int(np.floor(np.log10(width / 10)))
            step = max(s for s in 10.0**power * np.array([1, 2, 5]) if s <= 1.001 * width / 10)
            ends = np.floor(values.min() / step + 1e-9), np.ceil(values.max() / step - 1e-9)
            low, high = (round(float(end * step), -power) + 0.0 for end in ends)
            ranges[name] = low, high
    return dict(sorted(ranges.items()))


def warn_if_far(
    ranges: Mapping[str, tuple[float, float]],
    columns: Columns,
    names: Iterable[str],
    rows: np.ndarray,
    labels: Iterable[object],
    what: str,
) -> None:
    found, is_far = [], np.zeros_like(rows)
    for name in (name for name in dict.fromkeys(names) if name in ranges):
        (low, high), values = ranges[name], np.asarray(columns[name])
        own = rows & (np.abs(values - (low + high) / 2) > (0.5 + _MARGIN) * (high - low))
        if own.any():
            row, is_far = int(np.argmax(own)), is_far | own
            found.append(
                f"{name} is {values[row]:g} in row {list(labels)[row]}, where the study had about "
                f"{low:g} to {high:g}"
            )
    if found:
        warn(
            f"{is_far.sum():,} of {len(rows):,} rows lie far outside the study, so their {what} is "
            f"an extrapolation: {'; '.join(found)}. Check the units."
        )
