"""The design that reaches a given standard error at least cost."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxdtr._inference.planning import METHODS, Forecast, Shares

# With fewer verified, the rates would be identified by little but the logistic shape.
_LEAST_SHARE = 0.05
_FEW_CHECKS = 100


def cheapest_designs(
    forecast: Forecast, position: int, std_error: float, patient_cost: float, check_cost: float
) -> Iterator[dict[str, Any]]:
    """For each method. In the numbers enrolled and verified the problem is convex."""
    from scipy.optimize import minimize  # Slow to import, and rarely needed.

    def cost_of_each(shares: Shares) -> float:
        return patient_cost + check_cost * forecast.checks(shares)

    def log_cost(values: np.ndarray, method: str) -> float:
        shares = Shares(*values)
        return math.log(forecast.variances(method, shares)[position] * cost_of_each(shares))

    bounds = [(_LEAST_SHARE, 1.0) if doubt else (0.0, 0.0) for doubt in forecast.is_in_doubt]
    for method in METHODS:
        found = minimize(log_cost, np.mean(bounds, axis=1), (method,), bounds=bounds, tol=1e-12)
        shares = Shares(*np.round(found.x, 2).tolist())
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
            "design_based_std_error": math.sqrt(variances["design_based"] / n),
            "note": " ".join(_notes(forecast, method, shares, checks)),
        }


def _notes(forecast: Forecast, method: str, shares: Shares, checks: int) -> Iterator[str]:
    if method == "mle" and forecast.estimates_rates and _LEAST_SHARE in shares:
        yield f"A share is at its floor of {_LEAST_SHARE}, so this design leans on the model."
    if checks < _FEW_CHECKS and (forecast.estimates_rates or method == "design_based"):
        yield "With so few checks the forecast is too hopeful: simulate it."
