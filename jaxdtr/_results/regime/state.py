"""All that a regime needs to be applied."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxdtr._model.matrices.layout import Layout
from jaxdtr._model.matrices.spec import Recipe
from jaxdtr._results.regime.ranges import Ranges


@dataclass(frozen=True)
class RegimeState:
    """No patient's row is in here. `is_logistic` is false for an estimator with its own link.

    `freedom` has each estimate's degrees of freedom. `probability_models` has coefficients for the
    chance of the outcome at each earlier stage; format 1 did not keep them, nor anything after
    them. `ranges` and `wording` are by stage too.
    """

    recipe: Recipe
    layout: Layout
    values: np.ndarray
    covariance: np.ndarray
    settings: dict[str, Any]
    n_obs: int
    loglik: float
    is_logistic: bool
    freedom: np.ndarray
    probability_models: tuple[np.ndarray, ...] | None
    ranges: tuple[Ranges, ...] = ()
    wording: tuple[tuple[str | None, ...], ...] = ()
    probability_covariances: tuple[np.ndarray, ...] = ()

    @property
    def direction(self) -> float:
        return 1.0 if self.settings["good_outcome"] else -1.0

    def blip(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """A stage's blip coefficients and their covariance."""
        positions = self.layout.where(index + 1, "blip")
        return self.values[positions], self.covariance[np.ix_(positions, positions)]
