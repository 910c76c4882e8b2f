"""Bootstraps that are harder than the paper's, each with a SciPy loop that does the same work.

Every loop is BFGS from a cold start with an analytic gradient, as `baselines.fit_bfgs` is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import baselines
import numpy as np
import pandas as pd
from baselines import Arrays
from scipy.optimize import minimize
from scipy.special import expit

import jaxdtr as dtr

Refit = Callable[[np.ndarray], np.ndarray]  # from weights to every stage's coefficients


class Workload(NamedTuple):
    data: pd.DataFrame
    options: dict[str, Any]
    refit: Refit

    def fit(self) -> dtr.Fit:
        return dtr.fit(self.data, **{"method": "mle"} | self.options)  # as the loops beside it


def _with_rates(data: Arrays, weights: np.ndarray, terms: np.ndarray | None, fixed: Any) -> Any:
    """The last stage's coefficients, with rates that are `fixed` or that depend on `terms`."""
    width = data.design.shape[1]

    def loss(at: np.ndarray) -> tuple[float, np.ndarray]:
        p, gamma = expit(data.design @ at[:width]), fixed
        if terms is not None:
            odds = np.exp(at[width:].reshape(2, -1) @ terms)
            gamma = odds / (1 + odds.sum(axis=0))
        if_zero, if_one = data.offset + data.slope * gamma
        likelihood = if_zero + (if_one - if_zero) * p
        ratio = weights / likelihood
        parts = [(ratio * (if_one - if_zero) * p * (1 - p)) @ data.design]
        if terms is not None:
            by_log = data.slope * np.array([1 - p, p]) * ratio * gamma
            parts.append(((by_log - gamma * by_log.sum(axis=0)) @ terms.T).ravel())
        return -weights @ np.log(likelihood), -np.concatenate(parts)

    start = np.concatenate([np.zeros(width), [] if terms is None else [-2.0, 0, -2, 0]])
    return minimize(loss, start, method="BFGS", jac=True).x


def _two_stages(data: pd.DataFrame, **options: Any) -> Workload:
    arrays = baselines.arrays({name: data[name].to_numpy(float) for name in data})
    terms = np.array([np.ones(len(data)), data["x1"]])

    def refit(weights: np.ndarray) -> np.ndarray:
        if options.get("learning"):
            return _g_estimation(data, arrays, weights)
        if "rates" in options:
            last = _with_rates(arrays, weights, terms, None)
        else:
            last = baselines.fit_bfgs(arrays, weights)
        if options.get("method"):
            last = _design_based(data, arrays, weights, last)
        return baselines.both_stages(arrays, weights, last)

    roles = {"stages": dtr.scenarios.two_stage().stages, "surrogate": "y_star", "outcome": "y"}
    return Workload(data, roles | options, refit)


def _fitted(design: np.ndarray, target: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return expit(design @ baselines.fit_logistic(design, target, weights))


def _design_based(data: pd.DataFrame, arrays: Arrays, weights: np.ndarray, working: Any) -> Any:
    y, p = data["y"].to_numpy(), expit(arrays.design @ working[:-2])
    reading, (gamma10, gamma01) = data["y_star"].to_numpy(float), baselines.rates(working)
    if_one = p * np.where(reading, 1 - gamma01, gamma01)
    m = if_one / (if_one + (1 - p) * np.where(reading, gamma10, 1 - gamma10))
    chance = _fitted(np.column_stack([arrays.design, reading]), 1.0 * ~np.isnan(y), weights)
    return baselines.fit_logistic(arrays.design, m + np.nan_to_num(y - m) / chance, weights)


def _g_estimation(data: pd.DataFrame, arrays: Arrays, weights: np.ndarray) -> np.ndarray:
    """With the rates of the validation table, and each propensity on that stage's x."""
    x1, a1, x2, z2, a2, reading, y = data[["x1", "a1", "x2", "z2", "a2", "y_star", "y"]].T.to_numpy(
        float
    )
    gamma10, sensitivity = (np.average(reading, weights=weights * (y == k)) for k in (0, 1))
    target, found = (reading - gamma10) / (sensitivity - gamma10), []
    for free, tailoring, x, a in (
        (np.column_stack([arrays.design[:, :6], z2]), arrays.tailoring, x2, a2),
        (arrays.first[:, :3], arrays.first[:, [0, 2]], x1, a1),
    ):
        expected = 2 * _fitted(np.column_stack([free[:, 0], x]), (a + 1) / 2, weights) - 1
        instruments = np.column_stack([free, tailoring * (a - expected)[:, None]]).T * weights
        design = np.column_stack([free, tailoring * a[:, None]])
        found.insert(0, np.linalg.solve(instruments @ design, instruments @ target))
        blip = tailoring @ found[0][free.shape[1] :]
        target = target + np.abs(blip) - blip * a
    return np.concatenate(found)


def _one_stage(data: pd.DataFrame, stage: dtr.Stage, terms: Any, fixed: Any, **options: Any) -> Any:
    one, a = np.ones(len(data)), 2.0 * data[stage.treatment].to_numpy() - 1
    free, blip = (
        np.column_stack([one, data[[name for name in text.split(" + ") if name != "1"]]])
        for text in (stage.treatment_free, stage.blip)
    )
    truth = data[options["outcome"]] if "outcome" in options else one * np.nan
    record = {"y": np.asarray(truth), "y_star": data[options["surrogate"]].to_numpy(float)}
    arrays = baselines.arrays(record | dict.fromkeys("xza", one))
    arrays = arrays._replace(design=np.column_stack([free, blip * a[:, None]]))
    width = arrays.design.shape[1]
    return Workload(
        data, options | {"stages": stage}, lambda w: _with_rates(arrays, w, terms, fixed)[:width]
    )


def _paper(n: int = 2000, seed: int = 0, gamma10: float = 0.2, gamma01: float = 0.2) -> Any:
    return dtr.scenarios.two_stage(n, gamma10=gamma10, gamma01=gamma01).sample(seed)


def _categorical() -> list[Workload]:
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        rng.choice([-1, 1], (20_000, 6)), columns=["x1", "z1", "a1", "x2", "z2", "a2"]
    )
    y = rng.logistic(size=len(data)) < data.eval("x1 - a1/2 + x2 + (0.25 + z2/2 + a1/2) * a2")
    data["y_star"], data["y"] = 1 * (y ^ (rng.random(len(y)) < 0.2)), (1.0 * y)[:6000]
    return [_two_stages(data)]


def _nwtco() -> list[Workload]:
    data = dtr.datasets.nwtco().assign(years=lambda d: d["age_months"] / 12)
    terms = np.array([np.ones(len(data)), 2.0 * data["late"] - 1])
    options = {"surrogate": "local", "outcome": "central", "rates": dtr.Rates("late", "late")}
    return [_one_stage(data, dtr.Stage("late", "years"), terms, None, **options)]


def _nhefs() -> list[Workload]:
    names = [
        "age",
        "sex",
        "race",
        "bmi",
        "wt71",
        "ht",
        "smokeyrs",
        "smokeintensity",
        "diabetes",
        "active",
    ]
    data = dtr.datasets.nhefs()
    data[names] = (data[names] - data[names].mean()) / data[names].std()  # as BFGS would want
    stage, rates = dtr.Stage("exercises", " + ".join(names), "smokeintensity"), dtr.Rates(0.075, 0)
    return [_one_stage(data, stage, None, np.array([[0.075], [0]]), surrogate="qsmk", rates=rates)]


_G = {"learning": "g_estimation", "propensity": ["x1", "x2"], "validation_chance": 0.3}
# Small studies differ a great deal in how hard they are, so that row pools several.
WORKLOADS: dict[str, Callable[[], list[Workload]]] = {
    "The paper's two stages, n = 2,000": lambda: [_two_stages(_paper())],
    "The same, rates 0.1 and 0": lambda: [_two_stages(_paper(gamma10=0.1, gamma01=0))],
    "n = 300, rates 0.1, five samples": lambda: [
        _two_stages(_paper(300, seed, 0.1, 0.1)) for seed in range(5)
    ],
    "n = 2,000, rates that depend on x1": lambda: [
        _two_stages(_paper(), rates=dtr.Rates("x1", "x1"))
    ],
    "n = 20,000, every covariate -1 or +1": _categorical,
    "nwtco, rates that depend on stage": _nwtco,
    "NHEFS, fixed rates, 13 columns": _nhefs,
    "Design-based, n = 2,000": lambda: [_two_stages(_paper(), method="design_based")],
    "G-estimation, n = 2,000": lambda: [_two_stages(_paper(), **_G)],
}
