"""Performance measures and their Monte Carlo standard errors.

The formulas are those of R's rsimsum; the RMSE's error follows from the MSE's by the delta method.
"""

import numpy as np
import pandas as pd

Measure = tuple[float, float]


def mean(values: pd.Series) -> Measure:
    return values.mean(), values.sem()


def _share(hits: pd.Series) -> Measure:
    share = hits.mean()
    return share, np.sqrt(share * (1 - share) / len(hits)) if len(hits) else np.nan


def _root_mean(squares: pd.Series) -> Measure:
    root = np.sqrt(squares.mean())
    return root, squares.sem() / (2 * root) if root else np.nan


def _interval_measures(rows: pd.DataFrame, prefix: str) -> dict[str, Measure]:
    rows = rows.dropna(subset=f"{prefix}conf_low")
    low, high = rows[f"{prefix}conf_low"], rows[f"{prefix}conf_high"]
    return {
        f"{prefix}coverage": _share((low <= rows["truth"]) & (rows["truth"] <= high)),
        f"{prefix}width": mean(high - low),
        f"{prefix}power": _share((low > 0) | (high < 0)),
    }


def measures(rows: pd.DataFrame, truth_error: float) -> dict[str, float]:
    """For one term's converged replicates. A simulated truth adds its own error to the bias's."""
    error, spread = rows["estimate"] - rows["truth"], rows["estimate"].std()
    bias, bias_error = mean(error)
    found = {
        "bias": (bias, np.hypot(bias_error, truth_error)),
        "empirical_se": (spread, spread / np.sqrt(2 * max(len(rows) - 1, 1))),
        "mean_se": _root_mean(rows["std_error"] ** 2),
        "rmse": _root_mean(error**2),
    }
    found |= _interval_measures(rows, "") | _interval_measures(rows, "bootstrap_")
    values = {name: value for name, (value, _) in found.items()}
    return values | {f"{name}_mcse": mcse for name, (_, mcse) in found.items()}
