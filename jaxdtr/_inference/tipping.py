"""The assumptions at which a contrast changes sign or significance."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import pairwise

import numpy as np
import pandas as pd

from jaxdtr._fit.grids import Grid
from jaxdtr._fit.intervals import TidyColumns

# For each quantity that can cross 0: what it means to go above 0, and to go below.
_CROSSINGS = {
    "estimate": ("becomes positive", "becomes negative"),
    "conf_low": ("gains significance", "loses significance"),
    "conf_high": ("loses significance", "gains significance"),
}
_LEAST_RATIO = 1e-3


def tipping_points(
    grid: Grid,
    terms: dict[int, tuple[int, str]],
    columns: TidyColumns,
    refit: Callable[[np.ndarray], TidyColumns | None],
    bootstrapped: bool,
) -> pd.DataFrame:
    """Each crossing between neighbouring points, going away from no errors and gaps at random.

    `terms` has the stage and name of each contrast, by its position in the `columns`, which have a
    row for each point. `refit` gives the columns anywhere, or None if that fit fails.
    """

    @cache
    def between(first: int, second: int, share: float) -> TidyColumns | None:
        if share in (0, 1):
            return {name: each[second if share else first] for name, each in columns.items()}
        return refit(grid.points[first] + share * (grid.points[second] - grid.points[first]))

    def quantity(ends: Sequence[int], name: str, position: int, share: float) -> float:
        figures = between(*ends, share)
        return np.nan if figures is None else figures[name][position]

    rows, departures = [], grid.departures(grid.points)
    steps = [(grid.name(line.along), ends) for line in grid.lines for ends in pairwise(line.points)]
    for k, term in terms.items():
        for along, ends in steps:
            first, second = sorted(ends, key=departures.__getitem__)
            for name, meanings in _CROSSINGS.items():
                before, after = columns[name][first, k], columns[name][second, k]
                if np.isnan(before + after) or (before > 0) == (after > 0):
                    continue
                share = before / (before - after)
                if name == "estimate" or not bootstrapped:
                    reach = _reach(grid, first, second)
                    share = _root(partial(quantity, (first, second), name, k), reach, share)
                step = grid.points[second] - grid.points[first]
                point = grid.points[first] + share * step
                # Between odds ratios on both sides of 1, the first part of the way leads inwards.
                is_inward = grid.departures(point) < grid.departures(point - 1e-6 * step) - 1e-12
                rows.append((*term, meanings[int((before > 0) != is_inward)], along, *point))
    return pd.DataFrame(rows, columns=["stage", "term", "change", "along", *grid.table])


def _reach(grid: Grid, first: int, second: int) -> float:
    """How far to search from one point towards the next, as a share of the way.

    Just short of an odds ratio of 0 the fit can jump between peaks, so the search stops there.
    """
    is_ending = grid.is_gap & (grid.points[second] == 0)
    highest = grid.points[first][is_ending].max(initial=0)
    return max(1 - _LEAST_RATIO / highest, 0) if highest else 1.0


def _root(function: Callable[[float], float], reach: float, fallback: float) -> float:
    """Where the function is 0: before `reach`, or else at 1. It is `fallback` if a fit fails."""
    from scipy.optimize import brentq  # Slow to import, and rarely needed.

    if function(0) * function(reach) > 0:
        return 1.0
    try:
        return brentq(function, 0, reach, xtol=1e-6)
    except ValueError:
        return fallback
