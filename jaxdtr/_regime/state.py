"""All that a regime needs to be applied."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxdtr._data import Recipe
from jaxdtr._fitting import Layout


@dataclass(frozen=True)
class RegimeState:
    """No patient's row is in here. `is_logistic` is false for an estimator with its own link."""

    recipe: Recipe
    layout: Layout
    values: np.ndarray
    covariance: np.ndarray
    settings: dict[str, Any]
    n_obs: int
    loglik: float
    is_logistic: bool

    @property
    def direction(self) -> float:
        return 1.0 if self.settings["good_outcome"] else -1.0

    def blip(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """A stage's blip coefficients and their covariance."""
        positions = self.layout.where(index + 1, "blip")
        return self.values[positions], self.covariance[np.ix_(positions, positions)]
