"""The variances that a design would give, scaled to one patient enrolled."""

from typing import Any, NamedTuple, cast

import numpy as np

from jaxdtr._common.errors import InputError
from jaxdtr._fit.batch.kernel import call
from jaxdtr._fit.estimates import noise_df
from jaxdtr._fit.host import on_host
from jaxdtr._fit.padding import pad_study, tuning_for
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._inference.contrast import Contrast
from jaxdtr._inference.valuation import DOUBLY_ROBUST, RegimeValues
from jaxdtr._model.estimators.registry import CORRECTIONS, correction_for
from jaxdtr.core._estimators.corrected_outcomes import resting_on_rates
from jaxdtr.core._inference.planning import Information, contrast_variances, expected_information
from jaxdtr.core._study import belongs_to

METHODS = tuple(name for name in CORRECTIONS if correction_for(name).forecast)


class Shares(NamedTuple):
    """The shares verified among patients with a surrogate of 0, and with a surrogate of 1."""

    if_0: float
    if_1: float


def at_the_likelihood(kernel: Any, solved: SolvedAnalysis, *arrays: Any) -> Any:
    """Run a planning kernel at the fit. A design-based fit uses its working likelihood."""
    study = pad_study(solved.analysis.study._replace(prior=None))
    model = resting_on_rates(solved.analysis.settings.model)
    parameters = solved.estimate.outcome_fit.parameters
    return call(kernel, (model,), study, parameters, *arrays, tuning=tuning_for(study))


class AsAnalysed:
    """The variances of one analysis, which only the number enrolled can change."""

    def __init__(self, method: str, variances: np.ndarray, df: float = np.inf) -> None:
        self.methods, self._variances, self._df = (method,), variances, df

    def df(self, shares: Shares | None) -> float:
        return self._df

    def variances(self, method: str, shares: Shares | None) -> np.ndarray:
        return self._variances


class ByShares:
    """Variances at any shares verified. `readings` has the share enrolled who read 0, and 1."""

    methods: tuple[str, ...]
    readings: np.ndarray
    needs_no_checks = False  # A design with none is worth comparing with the best that has some.

    def __init__(self, solved: SolvedAnalysis) -> None:
        if solved.diverged_rates:
            raise InputError(
                f"The pilot's formula for {solved.diverged_rates[0]} gives some patients a rate of "
                "0, about which nothing can be forecast. Simplify it, or use penalty=True."
            )
        analysis = solved.analysis
        self.rates_at_0 = analysis.layout.labels(np.array(solved.at_boundary, int))
        self._is_free = ~belongs_to(analysis.settings.model, analysis.study, self.rates_at_0)
        self._width = analysis.study.stages[-1].design.width
        self.estimates_rates = len(self._is_free) > self._width
        # Where a rate is known to be 0, one reading is as good as verified.
        sure = [value for _, value in analysis.settings.sure_readings]
        self.can_be_misread = ~np.isin([0, 1], sure)

    def checks(self, shares: Shares) -> float:
        return self.readings @ shares

    def variances(self, method: str, shares: Any) -> np.ndarray:
        """The variance of each number that is forecast; infinite if it cannot be estimated."""
        raise NotImplementedError

    def df(self, shares: Any) -> float:
        """The degrees of freedom of its test, for each patient enrolled."""
        return np.inf


class OfBlips(ByShares):
    """Every reported number, from the expected information."""

    methods = METHODS

    def __init__(self, solved: SolvedAnalysis) -> None:
        super().__init__(solved)
        total = at_the_likelihood(expected_information, solved)
        enrolled, free = len(solved.analysis.frame), self._is_free
        self._information = Information(
            total.unverified[np.ix_(free, free)] / enrolled,
            total.gains[:, free][:, :, free] / enrolled,
            total.readings / enrolled,
            total.slopes[:, free],
            total.floor * enrolled,
        )
        self.readings = self._information.readings

    def variances(self, method: str, shares: Any) -> np.ndarray:
        forecast: Any = correction_for(method).forecast
        added = forecast(self._information, np.array(shares), self.can_be_misread, self._width)
        return self._information.floor + added


class OfContrast(ByShares):
    """The doubly robust estimate of one difference in risk."""

    methods = (DOUBLY_ROBUST,)

    def __init__(self, solved: SolvedAnalysis, contrast: Contrast) -> None:
        super().__init__(solved)
        call, enrolled = contrast.inquiry(solved).calls[0][0], len(solved.analysis.frame)
        question = cast(RegimeValues, call.question)
        with on_host():
            pair = [question.solved(call.valuation, arms) for arms in call.subject]
            found = contrast_variances(call.basis.model, pair, contrast.stage or 0)
        self._verified, self._gains = found.verified * enrolled, found.gains * enrolled
        self._unverified, self.readings = found.unverified * enrolled, found.readings / enrolled
        self.needs_no_checks, self._found, self._enrolled = (
            not self.estimates_rates,
            found,
            enrolled,
        )

    def df(self, shares: Any) -> float:
        chances, fourth = np.where(self.can_be_misread, shares, 1.0), self._found.unverified_fourth
        if chances.all():
            fourth = (self._found.fourths / chances[:, None] ** [0, 0, 1, 2, 3]).sum()
        variance = self.variances(DOUBLY_ROBUST, shares).item() / self._enrolled
        return float(noise_df(1.0, fourth / variance**2, self._enrolled)) / self._enrolled

    def variances(self, method: str, shares: Any) -> np.ndarray:
        chances = np.array(shares)[self.can_be_misread]
        if chances.all():
            return np.array([self._verified + (1 / chances - 1) @ self._gains[self.can_be_misread]])
        return np.array([self._unverified if self.needs_no_checks else np.inf])


Forecast = AsAnalysed | ByShares


def forecast_of(solved: SolvedAnalysis, contrast: Contrast | None, is_by_shares: bool) -> Forecast:
    if is_by_shares:
        return OfContrast(solved, contrast) if contrast else OfBlips(solved)
    enrolled = len(solved.analysis.frame)
    if contrast:
        _, errors, df, _ = contrast.rows(solved)
        return AsAnalysed(DOUBLY_ROBUST, enrolled * errors[-1:] ** 2, df[-1] / enrolled)
    return AsAnalysed(solved.analysis.settings.method.name, enrolled * solved.covariance.diagonal())
