"""Small regressions in NumPy, for checks that would take longer to compile than to run."""

import numpy as np
from scipy.special import expit

_MOST_STEPS = 50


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


def information(columns: np.ndarray, mean: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The information matrix of a logistic regression whose fitted probabilities are `mean`."""
    return (columns * (weights * mean * (1 - mean))) @ columns.T
