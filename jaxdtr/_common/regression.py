"""Small regressions and tests in NumPy, which would take longer to compile than to run."""

from typing import Any

import numpy as np
from scipy.special import chdtrc, expit, gammaln

_MOST_STEPS = 50


def chance_of_so_few(both: int, first: int, second: int, total: int) -> float:
    """Fisher's exact chance that groups of `first` and `second` patients share `both` or fewer."""

    def log_ways(n: int, k: Any) -> Any:
        return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)

    shared = np.arange(max(first + second - total, 0), both + 1)
    ways = log_ways(first, shared) + log_ways(total - first, second - shared)
    return float(np.exp(ways - log_ways(total, second)).sum())


def least_squares(columns: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Coefficients of `columns`, (terms, n), which must be of like sizes and may be collinear."""
    weighted = columns * weights
    return np.linalg.lstsq(weighted @ columns.T, weighted @ targets.T, rcond=1e-13)[0]


def logistic_regression(
    columns: np.ndarray, target: np.ndarray, weights: np.ndarray, tolerance: float = 1e-16
) -> np.ndarray:
    """The coefficients of `columns`, (terms, n), by Newton's method from 0.

    Under separation it stops with the separated probabilities very near 0 or 1.
    """
    coefficients, target = np.zeros(len(columns)), np.where(weights > 0, target, 0)
    for _ in range(_MOST_STEPS):
        mean = expit(coefficients @ columns)
        score = columns @ (weights * (target - mean))
        step = np.linalg.lstsq(information(columns, mean, weights), score)[0]
        coefficients += step
        if score @ step < tolerance * weights.sum():
            break
    return coefficients


def evidence_of_more(
    usual: np.ndarray, added: np.ndarray, passed: Any, clusters: Any, known: Any = None
) -> float:
    """The p-value of a score test for what some columns add to a logistic regression of `passed`.

    Both matrices have a row for each patient. With no `usual` columns, the chances are `known`.
    """
    if passed.all() or not passed.any():
        return 1.0
    ones, columns = np.ones(len(passed)), np.linalg.qr(usual)[0].T
    scale = np.maximum(np.linalg.norm(added, axis=0), 1e-300)
    if (chance := known) is None:
        chance = expit(logistic_regression(columns, passed, ones, 1e-10) @ columns)
        added = added - columns.T @ least_squares(columns, added.T, chance * (1 - chance))
    axes, sizes, _ = np.linalg.svd(added / scale, full_matrices=False)
    added = axes.T[sizes > 1e-6]
    added = added / np.abs(added).max(axis=1, keepdims=True)
    scores, variance = added * (passed - chance), information(added, chance, ones)
    if clusters is not None:
        sums = np.array([np.bincount(clusters.astype(int), row) for row in scores])
        variance = variance + sums @ sums.T - scores @ scores.T if len(sums) else variance
    sizes, axes = np.linalg.eigh(variance)
    kept = sizes > 0.1  # A direction with less variance has too few patients to judge by.
    statistic = (scores.sum(axis=1) @ axes[:, kept]) ** 2 @ (1 / sizes[kept])
    return chdtrc(kept.sum(), statistic) if kept.any() else 1.0


def information(columns: np.ndarray, mean: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The information matrix of a logistic regression whose fitted probabilities are `mean`."""
    return (columns * (weights * mean * (1 - mean))) @ columns.T
