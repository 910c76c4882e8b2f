"""From a stage's blip coefficients to the arm that each patient should get."""

from typing import Any

import numpy as np

from jaxdtr._arrays import AnyArray, ArrayModule
from jaxdtr._data import contrast_table


def arm_effects(tailoring: AnyArray, blip: AnyArray, xp: ArrayModule = np) -> AnyArray:
    """(patients, arms): each arm's linear predictor minus the mean over arms."""
    by_contrast = blip.reshape(-1, tailoring.shape[1])
    return tailoring @ (by_contrast.T @ xp.asarray(contrast_table(len(by_contrast) + 1)).T)


def best_arms(
    tailoring: AnyArray, blip: AnyArray, direction: Any, xp: ArrayModule = np
) -> AnyArray:
    """A tie goes to the reference arm."""
    return xp.argmax(direction * arm_effects(tailoring, blip, xp), axis=1)


def leading_pair(tailoring: np.ndarray, blip: np.ndarray, direction: float) -> np.ndarray:
    """(2, patients): the best arm and the runner-up."""
    return np.argsort(-direction * arm_effects(tailoring, blip), axis=1, kind="stable")[:, :2].T


def half_difference(
    tailoring: np.ndarray, blip: np.ndarray, covariance: np.ndarray, pair: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Half of one arm's linear predictor minus another's, with its standard error."""
    table = contrast_table(len(blip) // tailoring.shape[1] + 1)
    contrast = (table[pair[0]] - table[pair[1]]) / 2
    loadings = (contrast[:, :, None] * tailoring[:, None, :]).reshape(len(tailoring), len(blip))
    variance = ((loadings @ covariance) * loadings).sum(axis=1)
    return loadings @ blip, np.sqrt(np.maximum(variance, 0))
