"""The rates at which a blip changes sign or significance."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

from jaxdtr._fit.intervals import TidyColumns, standard_errors, wald
from jaxdtr._fit.known_rates import attempt_at
from jaxdtr._model.analysis import Analysis
from jaxdtr.core._inference.clusters import ClusterCorrection
from jaxdtr.core._rates import RATE_NAMES

# For each quantity that can cross 0: what it means to go above 0, and to go below.
_CROSSINGS = {
    "estimate": ("becomes positive", "becomes negative"),
    "conf_low": ("gains significance", "loses significance"),
    "conf_high": ("loses significance", "gains significance"),
}


def tipping_points(
    analysis: Analysis,
    grid: np.ndarray,
    columns: list[TidyColumns],
    level: float,
    bootstrapped: bool,
    correction: ClusterCorrection,
) -> pd.DataFrame:
    def quantity(ends: np.ndarray, name: str, position: int, share: float) -> float:
        """One tidy figure, refitted this share of the way between two points of the grid."""
        fit = attempt_at(analysis, ends[0] + share * (ends[1] - ends[0]))
        errors = standard_errors(correction.apply(fit.covariance))
        figures = wald(np.asarray(fit.reported), errors, level, correction.df)
        return np.nan if fit.status else figures[name][position]

    rows = []
    for k in analysis.layout.where(component="blip"):
        for along, first, second in _neighbours(grid):
            for name, meanings in _CROSSINGS.items():
                before, after = columns[first][name][k], columns[second][name][k]
                if np.isnan(before + after) or (before > 0) == (after > 0):
                    continue
                share = before / (before - after)
                if name == "estimate" or not bootstrapped:
                    share = _root(partial(quantity, grid[[first, second]], name, k), share)
                rates = grid[first] + share * (grid[second] - grid[first])
                entry = analysis.layout[k]
                rows.append((entry.stage, entry.term, meanings[int(before > 0)], along, *rates))
    return pd.DataFrame(rows, columns=["stage", "term", "change", "along", *RATE_NAMES])


def _neighbours(grid: np.ndarray) -> Iterator[tuple[str, int, int]]:
    points = np.arange(len(grid)).reshape(len(np.unique(grid[:, 0])), -1)
    for along, lines in zip(RATE_NAMES, (points.T, points), strict=True):
        for line in lines:
            yield from ((along, a, b) for a, b in pairwise(line))


def _root(function: Callable[[float], float], fallback: float) -> float:
    """Where between 0 and 1 the function is 0; `fallback` if a fit on the way fails."""
    from scipy.optimize import brentq  # Slow to import, and rarely needed.

    try:
        return brentq(function, 0, 1, xtol=1e-6)
    except ValueError:
        return fallback
