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
    low, high, truth = rows[f"{prefix}conf_low"], rows[f"{prefix}conf_high"], rows["truth"]
    return {
        f"{prefix}coverage": _share(((low <= truth) & (truth <= high))[truth.notna()]),
        f"{prefix}width": mean(high - low),
        f"{prefix}power": _share((low > 0) | (high < 0)),
    }


def _deviations(rows: pd.DataFrame) -> pd.Series:
    """What spreads: the error, as a regime's true value differs between replicates."""
    return rows["estimate"] - rows["truth"].fillna(0)


def _relative_precision(rows: pd.DataFrame, reference: pd.DataFrame) -> Measure:
    """The per cent by which precision exceeds the reference's, in the replicates that both have."""
    pairs = pd.concat([_deviations(reference), _deviations(rows)], axis=1, join="inner")
    if len(pairs) < 3 or not (pairs.std() > 0).all():
        return np.nan, np.nan
    (theirs, both), (_, own) = np.cov(pairs.to_numpy().T)
    unshared = max(1 - both**2 / (theirs * own), 0)
    return 100 * (theirs / own - 1), 200 * theirs / own * np.sqrt(unshared / (len(pairs) - 1))


def measures(
    rows: pd.DataFrame, truth_error: float, reference: pd.DataFrame | None
) -> dict[str, float]:
    """For one term's converged replicates. A simulated truth adds its own error to the bias's."""
    error, spread = rows["estimate"] - rows["truth"], _deviations(rows).std()
    bias, bias_error = mean(error)
    found = {
        "bias": (bias, np.hypot(bias_error, truth_error)),
        "empirical_se": (spread, spread / np.sqrt(2 * max(len(rows) - 1, 1))),
        "mean_se": _root_mean(rows["std_error"] ** 2),
        "rmse": _root_mean(error**2),
    }
    found |= _interval_measures(rows, "") | _interval_measures(rows, "bootstrap_")
    if reference is not None:
        found["relative_precision"] = _relative_precision(rows, reference)
    values = {name: value for name, (value, _) in found.items()}
    return values | {f"{name}_mcse": mcse for name, (_, mcse) in found.items()}
