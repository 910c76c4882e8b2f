"""The variances that a design would give, which are simple functions of the shares verified."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from jaxdtr._common.errors import InputError
from jaxdtr._fit.intervals import critical_value
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._inference.scope import at_the_likelihood
from jaxdtr.core._inference.planning import expected_information
from jaxdtr.core._study import belongs_to

METHODS = ("mle", "design_based")
_LEAST_INFORMATION = 1e-10  # of the most, below which a parameter is not identified


class Shares(NamedTuple):
    """Those verified, of the patients whose surrogate is 0 and of those whose surrogate is 1."""

    if_0: float
    if_1: float


class Forecast:
    """For one patient enrolled. It keeps none of the patients that it was made from."""

    def __init__(self, solved: SolvedAnalysis) -> None:
        analysis, layout = solved.analysis, solved.analysis.layout
        if solved.run_off:
            raise InputError(
                f"The pilot's formula for {solved.run_off[0]} gives some patients a rate of 0, "
                "about which nothing can be forecast. Simplify it, or use penalty=True."
            )
        found, enrolled = at_the_likelihood(expected_information, solved), len(analysis.frame)
        self.rates_at_0 = layout.labels(np.array(solved.at_boundary, int))
        free = ~belongs_to(analysis.settings.model, analysis.study, self.rates_at_0)
        self._unverified = found.unverified[np.ix_(free, free)] / enrolled
        self._gains = found.gains[:, free][:, :, free] / enrolled
        self._slopes, self._floor = found.slopes[:, free], found.floor * enrolled
        self._width = analysis.study.stages[-1].design.width
        self.readings = found.readings / enrolled
        # Where a rate is known to be 0, one reading is as good as verified.
        sure = [value for _, value in analysis.settings.sure_readings]
        self.is_in_doubt = ~np.isin([0, 1], sure)
        self.estimates_rates = len(free) > self._width

    def checks(self, shares: Shares) -> float:
        return self.readings @ shares

    def variances(self, method: str, shares: Shares) -> np.ndarray:
        """Of each reported number; infinite where the design cannot estimate them."""
        if method == "mle":
            slopes, information = (
                self._slopes,
                self._unverified + np.tensordot(shares, self._gains, 1),
            )
            sizes = np.linalg.eigvalsh(information)
            if sizes[0] < _LEAST_INFORMATION * sizes[-1]:
                return np.full(len(slopes), np.inf)
            return self._floor + (slopes * np.linalg.solve(information, slopes.T).T).sum(axis=1)
        chances, own = np.array(shares)[self.is_in_doubt], slice(self._width)
        if not chances.all():
            return np.full(len(self._slopes), np.inf)
        gains = self._gains[self.is_in_doubt][:, own, own]
        complete = self._unverified[own, own] + gains.sum(axis=0)
        moves = np.linalg.solve(complete, self._slopes[:, own].T).T
        meat = complete + np.tensordot(1 / chances - 1, gains, 1)
        return self._floor + (moves @ meat * moves).sum(axis=1)


def power_of(effect: Any, std_error: Any, level: float) -> Any:
    """Of the two-sided Wald test; NaN where there is no estimate to test."""
    ratio, critical = np.abs(effect) / std_error, critical_value(level)
    return np.where(np.isinf(std_error), np.nan, ndtr(ratio - critical) + ndtr(-ratio - critical))
