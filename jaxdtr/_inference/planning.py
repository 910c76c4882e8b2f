"""What can be planned, the cheapest design, and whom to verify next."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jaxdtr._common.checks import listing, suggestion, whole_number
from jaxdtr._common.errors import InputError
from jaxdtr._common.phrases import and_list
from jaxdtr._data.columns.table import Table
from jaxdtr._fit.intervals import t_value
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._inference.forecasts import METHODS, ByShares, Forecast, Shares, at_the_likelihood
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.estimators.design_based import DESIGN_BASED
from jaxdtr._model.estimators.registry import correction_for
from jaxdtr._model.matrices.layout import Layout
from jaxdtr._model.options.settings import Settings
from jaxdtr.core._inference.planning import worth_of_verifying

# With fewer verified, the rates would be identified by little but the logistic shape.
_LEAST_SHARE = 0.05
_FEW_CHECKS = 100
_LEAST_CHANCE = 0.02


def uncovered_correction(settings: Settings) -> str | None:
    """What keeps the worth of a verified outcome from being forecast, with the remedy."""
    if not settings.model.learning.models_outcome:
        return f"{settings.learning.title}. Use a fit by Q-learning."
    messy = {"reference=": settings.reference, "not_at_random=": settings.gaps}
    for option, given in (messy | {"imputed covariates": settings.impute}).items():
        if given:
            return f"{option}. Use a plainer fit, or simulate."
    if settings.method.forecast is None:
        methods = and_list(list(map(repr, METHODS)), "or")
        return f"the method {settings.method.name!r}. Use a fit by {methods}."
    return None


def uncovered_design(settings: Settings, is_scaled: bool = False) -> str | None:
    """Likewise for a plan. One that `is_scaled` needs only a variance that falls as 1 / n."""
    features: dict[str, Any] = {
        "clusters": settings.cluster,
        "an external validation table": any(r.external is not None for r in settings.all_rates),
    }
    if not is_scaled:
        features |= {"weights": settings.weights, "weights for dropout": settings.dropout}
        features |= {"repeated readings": len(settings.surrogate) > 1}
    remedy = "Simulate the design instead, with jaxdtr.simulate over a grid of sizes and shares."
    found = next((f"{name}. {remedy}" for name, is_there in features.items() if is_there), None)
    return found if is_scaled else uncovered_correction(settings) or found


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


def power_of(effect: float, std_error: float, level: float, df: float = np.inf) -> float:
    """The power of the two-sided test, by z or by t; NaN where there is no estimate to test."""
    if np.isinf(std_error):
        return np.nan
    ratio, critical = abs(effect) / std_error, t_value(level, df := max(df, 2))
    if np.isfinite(df):  # This normal form of the noncentral t is within 0.003 from 10 degrees.
        spread = np.sqrt(1 + critical**2 / (2 * df))
        ratio, critical = ratio / spread, critical * (1 - 1 / (4 * df)) / spread
    return float(ndtr(ratio - critical) + ndtr(-ratio - critical))


def cheapest_designs(
    forecast: Forecast,
    position: int,
    std_error: float,
    costs: tuple[float, float],
    is_enough: Callable[[float, float], bool],
) -> Iterator[tuple[Shares | None, dict[str, Any]]]:
    """The cheapest design for each method: its shares, and its row in the table.

    It reaches `std_error`, and then grows until its error and degrees of freedom are enough.
    """
    patient_cost, check_cost = costs
    for method in forecast.methods:
        shares = _best_shares(forecast, method, position, check_cost / patient_cost)
        variances = {name: forecast.variances(name, shares)[position] for name in forecast.methods}
        n = max(math.ceil(variances[method] / std_error**2), 2)
        while not is_enough(math.sqrt(variances[method] / n), n * forecast.df(shares)):
            n += 1
        row: dict[str, Any] = {"method": method, "n": n}
        checks, notes = 0, []
        if isinstance(forecast, ByShares) and shares:
            checks = round(n * forecast.checks(shares))
            row |= {"verified_if_0": shares.if_0, "verified_if_1": shares.if_1, "checks": checks}
            notes = list(_notes(forecast, method, shares, checks))
        row["cost"] = n * patient_cost + checks * check_cost
        row["std_error"] = math.sqrt(variances[method] / n)
        if forecast.methods == METHODS:
            row["design_based_std_error"] = math.sqrt(variances[DESIGN_BASED.name] / n)
        yield shares, row | {"note": " ".join(notes)}


def _best_shares(forecast: Forecast, method: str, position: int, ratio: float) -> Shares | None:
    """The problem is convex in the numbers enrolled and verified, so a local search solves it."""
    if not isinstance(forecast, ByShares):
        return None
    from scipy.optimize import minimize  # Slow to import, and rarely needed.

    def log_cost(values: Any) -> float:
        cost_of_each = 1 + ratio * forecast.checks(Shares(*values))
        return math.log(forecast.variances(method, values)[position] * cost_of_each)

    bounds = [(_LEAST_SHARE, 1.0) if is_open else (0.0, 0.0) for is_open in forecast.can_be_misread]
    best = minimize(log_cost, np.mean(bounds, axis=1), bounds=bounds, tol=1e-12)
    shares = Shares(*np.round(best.x, 2).tolist())
    return min(shares, Shares(0.0, 0.0), key=log_cost) if forecast.needs_no_checks else shares


def _notes(forecast: ByShares, method: str, shares: Shares, checks: int) -> Iterator[str]:
    by_validation = method not in METHODS or correction_for(method).rests_on_validation
    if not by_validation and forecast.estimates_rates and _LEAST_SHARE in shares:
        yield f"A share is at its floor of {_LEAST_SHARE}, so this design leans on the model."
    if checks < _FEW_CHECKS and (forecast.estimates_rates or (by_validation and checks)):
        yield "With so few checks the forecast is too hopeful: simulate it."


def next_wave(solved: SolvedAnalysis, count: int, target: str, seed: int) -> pd.DataFrame:
    analysis = solved.analysis
    if not analysis.settings.surrogate:
        raise InputError("verify_next needs a surrogate. With none, no outcome is in doubt.")
    if uncovered := uncovered_correction(analysis.settings):
        raise InputError(f"verify_next does not cover {uncovered}")
    analysis.require_room("Choosing whom to verify in a study")
    marked = 1.0 * (np.arange(len(analysis.layout)) == blip_position(analysis.layout, target))
    rng = np.random.default_rng(whole_number("seed", seed))
    is_open, first = _first_wave(analysis)
    is_left = is_open & np.isnan(analysis.truth)
    if (count := whole_number("count", count, least=1)) > is_left.sum():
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
