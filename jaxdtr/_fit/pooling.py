"""Rubin's rules for the variances, degrees of freedom and tests of several imputations."""

from typing import Any

import numpy as np
from scipy.special import chdtrc, chdtri, fdtrc

from jaxdtr._fit.intervals import DegreesOfFreedom


def between_imputations(estimates: np.ndarray) -> np.ndarray:
    """What the gaps add to the covariance, from a row of estimates for each imputation."""
    count, deviations = len(estimates), estimates - estimates.mean(axis=0)
    return np.nan_to_num(deviations.T @ deviations) * (1 + 1 / count) / (count - 1)


def gaps_share(between: Any, total: Any) -> np.ndarray:
    # Estimates that are the same in every imputation differ by rounding.
    return np.divide(between, total, out=np.zeros(np.shape(between)), where=total > 1e-28)


def rubin_df(share: Any, count: int, complete: DegreesOfFreedom, noise: Any) -> Any:
    """Each estimate's degrees of freedom. Those of a sandwich's `noise` keep their floor of 2."""
    floor = np.minimum(_df(share, count, complete), 2)
    return np.maximum(_df(share, count, np.minimum(complete, noise)), floor)


def joint_df(within: np.ndarray, between: np.ndarray, count: int, complete: float) -> float:
    if not (within.diagonal() > 0).all():
        return complete
    increase = _mean_increase(within, between)
    return _df(increase / (1 + increase), count, complete)


def joint_test(
    estimates: np.ndarray, within: np.ndarray, between: np.ndarray, count: int, complete: float
) -> dict[str, Any]:
    """The test that all the estimates are 0: D1, of Li, Raghunathan and Rubin (1991)."""
    increase, size = _mean_increase(within, between), len(estimates)
    scale = np.sqrt(within.diagonal())
    ratios, correlation = estimates / scale, within / np.outer(scale, scale)
    statistic = ratios @ np.linalg.solve(correlation, ratios) / size / (1 + increase)
    t = size * (count - 1)
    df = t * (1 + 1 / size) * (1 + 1 / increase) ** 2 / 2
    if size > 1 and t > 4:  # A single estimate keeps the p-value that its table has.
        df = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
    if np.isfinite(complete):  # With few clusters, the statistic is Hotelling's too.
        left = complete - size + 1
        statistic *= left / complete
        df = 1 / (1 / df + 1 / _observed_df(increase / (1 + increase), left))
    return _f_test(statistic, size, df)


def pooled_tests(results: list[dict[str, Any]]) -> dict[str, Any]:
    """One test from each imputation's: D2, of Li, Meng, Raghunathan and Rubin (1991)."""
    count, size = len(results), max(each["df"] for each in results)
    if count == 1 or not size:
        return results[0]
    squares = chdtri(size, np.maximum([each["p_value"] for each in results], 1e-300))
    increase = max((1 + 1 / count) * np.sqrt(squares).var(ddof=1), 1e-100)
    statistic = (squares.mean() / size - (count + 1) / (count - 1) * increase) / (1 + increase)
    df = size ** (-3 / count) * (count - 1) * (1 + 1 / increase) ** 2
    return results[0] | _f_test(np.maximum(statistic, 0), size, df)


def wald_test(statistic: float, count: int, df: float = np.inf) -> dict[str, Any]:
    """A chi-squared test of `count` estimates or, if their `df` are finite, Hotelling's."""
    if np.isinf(df):
        p_value = chdtrc(count, statistic) if count else 1.0
        return {"statistic": statistic, "df": count, "p_value": p_value}
    left = df - count + 1 if df > count - 1 else np.nan
    return _f_test(statistic * left / (df * max(count, 1)), count, left)


def wald_p_values(statistics: Any, count: Any, df: DegreesOfFreedom) -> np.ndarray:
    """The p-value of `wald_test`, for many statistics at once."""
    df = np.minimum(df, 1e9)
    left = np.where(df > count - 1, df - count + 1, np.nan)
    return fdtrc(count, left, statistics * left / (df * count))


def _mean_increase(within: np.ndarray, between: np.ndarray) -> float:
    """The gaps' mean relative rise in variance."""
    scale = np.sqrt(np.outer(within.diagonal(), within.diagonal()))
    ratio = np.linalg.pinv(within / scale, hermitian=True) @ (between / scale)
    return max(np.trace(ratio) / len(ratio), 1e-100)


def _observed_df(share: Any, complete: Any) -> Any:
    return complete * (1 - share) * (1 - 2 / (complete + 3))


def _df(share: Any, count: int, complete: DegreesOfFreedom) -> Any:
    """Rubin's degrees of freedom, or Barnard and Rubin's if those without gaps would be finite."""
    if count == 1:
        return complete
    with np.errstate(divide="ignore"):
        observed = _observed_df(np.minimum(share, 1 - 1e-9), complete)
        return 1 / (share**2 / (count - 1) + 1 / observed)


def _f_test(statistic: float, count: int, df: float) -> dict[str, Any]:
    df = min(df, 1e9)  # Beyond this F is chi-squared, and is computed less well.
    p_value = fdtrc(count, df, statistic)
    return {"statistic": float(statistic), "df": count, "df_denominator": df, "p_value": p_value}
