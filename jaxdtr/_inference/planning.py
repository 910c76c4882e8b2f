"""The precision that a design would give, the cheapest design, and whom to verify next."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxdtr._common.checks import listing, suggestion, whole_number
from jaxdtr._common.errors import InputError
from jaxdtr._common.phrases import and_list
from jaxdtr._data.columns.table import Table
from jaxdtr._fit.batch.kernel import call
from jaxdtr._fit.intervals import critical_value
from jaxdtr._fit.padding import pad_study, tuning_for
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.estimators.design_based import DESIGN_BASED
from jaxdtr._model.estimators.registry import CORRECTIONS, correction_for
from jaxdtr._model.matrices.layout import Layout
from jaxdtr._model.options.settings import Settings
from jaxdtr.core._estimators.corrected_outcomes import resting_on_rates
from jaxdtr.core._inference.planning import Information, expected_information, worth_of_verifying
from jaxdtr.core._study import belongs_to

METHODS = tuple(name for name in CORRECTIONS if correction_for(name).forecast)
# With fewer verified, the rates would be identified by little but the logistic shape.
_LEAST_SHARE = 0.05
_FEW_CHECKS = 100
_LEAST_CHANCE = 0.02


def check_corrected(settings: Settings, what: str) -> None:
    if not settings.surrogate:
        raise InputError(f"{what} needs a surrogate. With none, no outcome is in doubt.")
    if not settings.model.learning.models_outcome:
        raise InputError(
            f"{what} does not cover {settings.learning.title}. Use a fit by Q-learning."
        )
    messy = {"reference=": settings.reference, "not_at_random=": settings.gaps}
    for option, given in (messy | {"imputed covariates": settings.impute}).items():
        if given:
            raise InputError(f"{what} does not cover {option}. Use a plainer fit, or simulate.")
    if settings.method.forecast is None:
        raise InputError(
            f"{what} does not cover the method {settings.method.name!r}. Use a fit by "
            f"{and_list(list(map(repr, METHODS)), 'or')}."
        )


def check_plannable(settings: Settings) -> None:
    """Refuse a design unless its patients are independent, equally weighted and read once."""
    check_corrected(settings, "Planning")
    uncovered = {
        "clusters": settings.cluster,
        "weights": settings.weights,
        "weights for dropout": settings.dropout,
        "repeated readings": len(settings.surrogate) > 1,
        "an external validation table": any(r.external is not None for r in settings.rates),
    }
    for feature, is_there in uncovered.items():
        if is_there:
            raise InputError(
                f"Planning does not cover {feature}. Simulate the design instead, with "
                "jaxdtr.simulate over a grid of sizes and shares."
            )


def blip_position(layout: Layout, target: Any) -> int:
    """The position of the blip named by its label, or by its term if no other stage has that."""
    blips = layout.where(component="blip")
    names = {k: (layout[k].label, layout[k].term) for k in blips}
    matches = [k for k in blips if isinstance(target, str) and target in names[k]]
    if len(matches) != 1:
        labels = layout.labels(matches or blips)  # type: ignore[arg-type]
        hint = "" if matches else suggestion(target, labels)
        raise InputError(f"{target!r} must name one blip term: {listing(labels, 20)}.{hint}")
    return int(matches[0])


def at_the_likelihood(kernel: Any, solved: SolvedAnalysis, *arrays: Any) -> Any:
    """Run a planning kernel at the fit. A design-based fit uses its working likelihood."""
    study = pad_study(solved.analysis.study._replace(prior=None))
    model = resting_on_rates(solved.analysis.settings.model)
    parameters = solved.estimate.outcome_fit.parameters
    return call(kernel, (model,), study, parameters, *arrays, tuning=tuning_for(study))


class Shares(NamedTuple):
    """The shares verified among patients with a surrogate of 0, and with a surrogate of 1."""

    if_0: float
    if_1: float


class Forecast:
    """The variances that a design would give, scaled to one patient enrolled.

    It keeps no data of the patients that it was made from.
    """

    def __init__(self, solved: SolvedAnalysis) -> None:
        analysis, layout = solved.analysis, solved.analysis.layout
        if solved.diverged_rates:
            raise InputError(
                f"The pilot's formula for {solved.diverged_rates[0]} gives some patients a rate of "
                "0, about which nothing can be forecast. Simplify it, or use penalty=True."
            )
        total, enrolled = at_the_likelihood(expected_information, solved), len(analysis.frame)
        self.rates_at_0 = layout.labels(np.array(solved.at_boundary, int))
        free = ~belongs_to(analysis.settings.model, analysis.study, self.rates_at_0)
        self._information = Information(
            total.unverified[np.ix_(free, free)] / enrolled,
            total.gains[:, free][:, :, free] / enrolled,
            total.readings / enrolled,
            total.slopes[:, free],
            total.floor * enrolled,
        )
        self._width = analysis.study.stages[-1].design.width
        self.readings = self._information.readings
        # Where a rate is known to be 0, one reading is as good as verified.
        sure = [value for _, value in analysis.settings.sure_readings]
        self.can_be_misread = ~np.isin([0, 1], sure)
        self.estimates_rates = len(free) > self._width

    def checks(self, shares: Shares) -> float:
        return self.readings @ shares

    def variances(self, method: str, shares: Shares) -> np.ndarray:
        """The variance of each reported number; infinite if the design cannot estimate it."""
        forecast: Any = correction_for(method).forecast
        added = forecast(self._information, np.array(shares), self.can_be_misread, self._width)
        return self._information.floor + added


def power_of(effect: Any, std_error: Any, level: float) -> Any:
    """The power of the two-sided Wald test; NaN where there is no estimate to test."""
    ratio, critical = np.abs(effect) / std_error, critical_value(level)
    return np.where(np.isinf(std_error), np.nan, ndtr(ratio - critical) + ndtr(-ratio - critical))


def cheapest_designs(
    forecast: Forecast, position: int, std_error: float, patient_cost: float, check_cost: float
) -> Iterator[dict[str, Any]]:
    """The cheapest design for each method.

    The problem is convex in the numbers enrolled and verified, so a local search solves it.
    """
    from scipy.optimize import minimize  # Slow to import, and rarely needed.

    def cost_of_each(shares: Shares) -> float:
        return patient_cost + check_cost * forecast.checks(shares)

    def log_cost(values: np.ndarray, method: str) -> float:
        shares = Shares(*values)
        return math.log(forecast.variances(method, shares)[position] * cost_of_each(shares))

    bounds = [(_LEAST_SHARE, 1.0) if is_open else (0.0, 0.0) for is_open in forecast.can_be_misread]
    for method in METHODS:
        best = minimize(log_cost, np.mean(bounds, axis=1), (method,), bounds=bounds, tol=1e-12)
        shares = Shares(*np.round(best.x, 2).tolist())
        variances = {name: forecast.variances(name, shares)[position] for name in METHODS}
        n = math.ceil(variances[method] / std_error**2)
        checks = round(n * forecast.checks(shares))
        yield {
            "method": method,
            "n": n,
            "verified_if_0": shares.if_0,
            "verified_if_1": shares.if_1,
            "checks": checks,
            "cost": n * patient_cost + checks * check_cost,
            "std_error": math.sqrt(variances[method] / n),
            "design_based_std_error": math.sqrt(variances[DESIGN_BASED.name] / n),
            "note": " ".join(_notes(forecast, method, shares, checks)),
        }


def _notes(forecast: Forecast, method: str, shares: Shares, checks: int) -> Iterator[str]:
    by_validation = correction_for(method).rests_on_validation
    if not by_validation and forecast.estimates_rates and _LEAST_SHARE in shares:
        yield f"A share is at its floor of {_LEAST_SHARE}, so this design leans on the model."
    if checks < _FEW_CHECKS and (forecast.estimates_rates or by_validation):
        yield "With so few checks the forecast is too hopeful: simulate it."


def next_wave(solved: SolvedAnalysis, count: int, target: str, seed: int) -> pd.DataFrame:
    analysis = solved.analysis
    check_corrected(analysis.settings, "verify_next")
    analysis.require_room("Choosing whom to verify in a study")
    marked = 1.0 * (np.arange(len(analysis.layout)) == blip_position(analysis.layout, target))
    rng = np.random.default_rng(whole_number("seed", seed))
    is_open, first = _first_wave(analysis)
    is_left = is_open & np.isnan(analysis.truth)
    if whole_number("count", count, least=1) > is_left.sum():
        raise InputError(f"count is {count:,}, but only {is_left.sum():,} outcomes are in doubt.")
    worth = at_the_likelihood(worth_of_verifying, solved, marked)[: len(is_open)]
    second = _chances(worth, is_left, count)
    rows = np.flatnonzero(analysis.exclusions.kept)
    verify, chance = np.zeros(len(analysis.frame), bool), np.full(len(analysis.frame), np.nan)
    verify[rows[is_left][_draw(second[is_left], count, rng)]] = True
    chance[rows] = np.where(is_open, first + (1 - first) * second, 1.0)
    table = pd.DataFrame({"verify": verify, "validation_chance": chance}, analysis.frame.index)
    if (patient := analysis.settings.patient) is not None:
        table.insert(0, patient, Table(analysis.frame)[patient].array, allow_duplicates=True)
    return table


def _first_wave(analysis: Analysis) -> tuple[np.ndarray, np.ndarray]:
    """Whose outcome is known only if verified, and each one's chance of that so far."""
    is_open = analysis.validation.rows
    if np.isnan(analysis.truth[is_open]).all():
        return is_open, np.zeros(len(is_open))
    return is_open, analysis.validation.flexible_model.chance


def _chances(worth: np.ndarray, is_left: np.ndarray, count: int) -> np.ndarray:
    """Chances of verification in proportion to `worth`, within bounds, that sum to `count`.

    The sum is over `is_left`. Those already verified get the chance that they would have had.
    """
    from scipy.optimize import brentq  # Slow to import, and rarely needed.

    even = count / is_left.sum()
    floor = _LEAST_CHANCE if even > _LEAST_CHANCE else even / 2
    worth = np.maximum(worth / max(worth[is_left].max(), 1e-300), 1e-9)

    def at(log_scale: float) -> np.ndarray:
        return np.clip(np.exp(log_scale) * worth, floor, 1)

    return at(brentq(lambda log_scale: at(log_scale)[is_left].sum() - count, -40, 40, xtol=1e-13))


def _draw(chances: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw exactly `count` with these chances, by systematic sampling in a random order."""
    order = rng.permutation(len(chances))
    ends = np.cumsum(chances[order])
    return order[np.searchsorted(ends * count / ends[-1], rng.random() + np.arange(count))]
