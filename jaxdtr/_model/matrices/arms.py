"""From a stage's blip coefficients to each patient's arms, best first."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from jaxdtr._common.arrays import AnyArray, ArrayModule


def contrast_table(arms: int) -> np.ndarray:
    """Sum-to-zero contrasts, a row for each arm. Two arms give -1 and +1."""
    return np.vstack([-np.ones(arms - 1), np.eye(arms - 1)])


class ArmTable(NamedTuple):
    """What a blip needs in order to rank the arms that each patient could have.

    `tailoring` is (patients, terms), with each group's terms side by side and 0 outside it.
    `mixing` is (arms, terms, coefficients), and `available` is (patients, arms).
    """

    tailoring: AnyArray
    mixing: np.ndarray
    available: AnyArray

    def effects(self, blip: AnyArray) -> AnyArray:
        """(patients, arms): each arm's linear predictor minus the mean over the patient's arms."""
        return self.tailoring @ (self.mixing @ blip).T

    def scores(self, blip: AnyArray, direction: float, xp: ArrayModule = np) -> AnyArray:
        return xp.where(self.available, direction * self.effects(blip), -np.inf)

    def best(self, blip: AnyArray, direction: float, xp: ArrayModule = np) -> AnyArray:
        """A tie goes to the earlier arm."""
        return xp.argmax(self.scores(blip, direction, xp), axis=1)

    def leading_pair(self, blip: np.ndarray, direction: float) -> np.ndarray:
        """(2, patients): the best arm and the runner-up."""
        return np.argsort(-self.scores(blip, direction), axis=1, kind="stable")[:, :2].T

    def loadings(self, arms: np.ndarray) -> np.ndarray:
        """(patients, coefficients): what multiplies the blip in the effect of each one's arm."""
        parts = ((self.tailoring * (arms == k)[:, None]) @ m for k, m in enumerate(self.mixing))
        return reduce(np.add, parts)

    def half_difference(
        self, blip: np.ndarray, covariance: np.ndarray, pair: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Half of one arm's linear predictor minus another's, with its standard error."""
        loadings = (self.loadings(pair[0]) - self.loadings(pair[1])) / 2
        variance = ((loadings @ covariance) * loadings).sum(axis=1)
        return loadings @ blip, np.sqrt(np.maximum(variance, 0))

    def of(self, rows: np.ndarray | slice) -> "ArmTable":
        return self._replace(tailoring=self.tailoring[rows], available=self.available[rows])
