"""Intervals and p-values, from standard errors or from bootstrap draws, as tidy columns."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr, ndtri

from jaxdtr._fitting.layout import Layout
from jaxdtr._options import confidence_level, one_of

TidyColumns = dict[str, np.ndarray]


def critical_value(level: float) -> float:
    return float(ndtri((1 + confidence_level(level)) / 2))


def wald(estimate: np.ndarray, std_error: np.ndarray, level: float) -> TidyColumns:
    margin = critical_value(level) * std_error
    with np.errstate(divide="ignore", invalid="ignore"):
        p_value = 2 * ndtr(-np.abs(estimate / std_error))
    return {
        "estimate": estimate,
        "std_error": std_error,
        "conf_low": estimate - margin,
        "conf_high": estimate + margin,
        "p_value": p_value,
    }


def standard_errors(covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0))


def wald_for_rate(rate: float, std_error: float, level: float) -> tuple[float, float]:
    """On the logit scale, so that the limits stay inside (0, 1)."""
    margin = critical_value(level) * std_error / (rate * (1 - rate))
    return expit(logit(rate) - margin), expit(logit(rate) + margin)


def from_draws(
    estimate: np.ndarray, draws: np.ndarray, level: float, interval: str = "percentile"
) -> TidyColumns:
    """`draws` has a row for each replicate, NaN if it failed. P-values invert the interval."""
    one_of("interval", interval, ("percentile", "basic", "normal"))
    tail = (1 - confidence_level(level)) / 2
    draws = draws[np.isfinite(draws).all(axis=1)]
    if len(draws) < 2:
        return wald(estimate, np.full_like(estimate, np.nan), level)
    columns = wald(estimate, draws.std(axis=0, ddof=1), level)
    if interval == "normal":
        return columns
    if interval == "basic":
        draws = 2 * estimate - draws
    # The (B + 1) p-th draw, as in R's boot. NumPy's default would cover 94% with 200 draws.
    low, high = np.quantile(draws, [tail, 1 - tail], axis=0, method="weibull")
    beyond = np.minimum((draws <= 0).sum(axis=0), (draws >= 0).sum(axis=0))
    p_value = np.minimum(1, 2 * (beyond + 1) / (len(draws) + 1))
    return columns | {"conf_low": low, "conf_high": high, "p_value": p_value}


def coefficient_table(layout: Layout, columns: TidyColumns, positions: Any = None) -> pd.DataFrame:
    """The stages' rows of columns that cover the whole layout."""
    positions = layout.where() if positions is None else positions
    names = pd.DataFrame([layout[k][:3] for k in positions], columns=["stage", "component", "term"])
    return names.assign(**{name: values[positions] for name, values in columns.items()})


def rate_table(layout: Layout, columns: TidyColumns) -> pd.DataFrame:
    kept = {name: values[layout.rates] for name, values in columns.items() if name != "p_value"}
    table = pd.DataFrame(kept, index=layout.labels(layout.rates))
    return table.clip(0, 1)


def blips_only(tidy: pd.DataFrame) -> pd.DataFrame:
    return tidy[tidy["component"] == "blip"].drop(columns="component").reset_index(drop=True)
