"""Intervals that hold for every pair of some estimates at once, from the largest |z| of them."""

import numpy as np
from scipy.special import chdtrc, fdtrc

_DIRECTIONS, _KEPT = 40_000, 400
_LADDER, _FURTHEST_SHARE = np.arange(0, 40, 0.1), 0.2


class LargestZ:
    """The distribution of the largest standardised difference between normal estimates.

    A standard normal vector is a length times a direction. Only directions are drawn, and the
    length is integrated exactly. So tails are smooth, and a single pair gives the usual z or t.
    """

    def __init__(self, covariance: np.ndarray, df: float) -> None:
        centring = np.eye(len(covariance)) - 1 / len(covariance)
        variances, axes = np.linalg.eigh(centring @ covariance @ centring)
        is_kept = variances > 1e-12 * covariance.diagonal().max()
        # An axis has two signs. This one does not depend on the order of the estimates.
        factor = (axes * np.where((axes**3).sum(axis=0) < 0, -1, 1))[:, is_kept]
        factor = factor * np.sqrt(variances[is_kept])
        self._rank, self._df = int(is_kept.sum()), df
        normals = np.random.default_rng(0).standard_normal((self._rank, _DIRECTIONS))
        draws = factor @ (normals / np.linalg.norm(normals, axis=0))
        largest = np.zeros(_DIRECTIONS)
        for k in range(len(factor) - 1):
            errors = np.linalg.norm(factor[k + 1 :] - factor[k], axis=1)
            scales = np.divide(1, errors, np.zeros(len(errors)), where=errors > 1e-9)
            ratios = np.abs(draws[k + 1 :] - draws[k]) * scales[:, None]
            largest = np.maximum(largest, ratios.max(axis=0))
        self._reaches = np.sort(largest).reshape(_KEPT, -1).mean(axis=1)
        self._pairs = len(factor) * (len(factor) - 1) / 2
        # Far out, the chance rests on the few directions that reach furthest, and on none beyond.
        tails = self._tails(_LADDER)
        is_sound = tails[:, -1] <= _FURTHEST_SHARE * tails.sum(axis=1)
        self._furthest = _LADDER[np.logical_and.accumulate(is_sound)].max(initial=0)

    def p_value(self, z: np.ndarray | float) -> np.ndarray:
        """The chance that some pair's |z| is as large, if all the estimates have one mean."""
        single = self._chance(1, np.square(z))
        drawn = self._tails(np.minimum(np.abs(z), self._furthest)).mean(axis=-1)
        return np.clip(drawn, single, self._pairs * single)  # Bonferroni's bound is tight there.

    def _tails(self, z: np.ndarray) -> np.ndarray:
        """The chance of so large a z, along each direction."""
        return self._chance(self._rank, (z[..., None] / np.maximum(self._reaches, 1e-100)) ** 2)

    def _chance(self, rank: int, squares: np.ndarray) -> np.ndarray:
        if np.isinf(self._df):
            return chdtrc(rank, squares)
        # The whole covariance is estimated, and not only its scale, so the length is Hotelling's.
        df = min(self._df, 1e9)
        left = max(df - rank + 1, 1)
        return fdtrc(rank, left, squares * left / (df * max(rank, 1)))

    def critical_value(self, level: float) -> float:
        from scipy.optimize import brentq  # Slow to import, and rarely needed.

        if not self._rank:
            return 0.0
        return brentq(lambda z: self.p_value(z) - (1 - level), 1e-9, 1e6, xtol=1e-12)
