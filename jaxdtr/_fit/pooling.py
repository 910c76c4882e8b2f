"""Rubin's rules, with the imputations along the first axis. A single one is left as it is."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri, fdtrc

from jaxdtr._fit.intervals import DegreesOfFreedom


class Pooled(NamedTuple):
    """Pooled estimates. Their covariance is that `within` imputations plus that `between` them.

    With each unit's `influences` on them, intervals and tests allow for the sandwich's own noise.
    """

    estimates: np.ndarray
    within: np.ndarray
    between: np.ndarray
    imputations: int
    influences: np.ndarray | None = None

    @classmethod
    def of(cls, estimates: Any, covariances: Any, influences: Any = (None,)) -> "Pooled":
        """A rate of 0 has a variance of NaN, which stands only if every imputation has it."""
        count, mean = len(estimates), np.mean(estimates, axis=0)
        is_blank, deviations = np.isnan(covariances).all(axis=0), estimates - mean
        within = np.where(is_blank, np.nan, np.nan_to_num(covariances).mean(axis=0))
        between = np.nan_to_num(deviations.T @ deviations) * _inflation(count)
        return cls(mean, within, between, count, influences[0])

    @property
    def covariance(self) -> np.ndarray:
        return self.within + self.between

    def shares(self, slopes: np.ndarray | None = None) -> np.ndarray:
        """The share of the variance that is due to the gaps: of each estimate, or of a sum."""
        pair = self.between, self.covariance
        return _ratio(
            *(each.diagonal() if slopes is None else slopes @ each @ slopes for each in pair)
        )

    def df(self, complete: DegreesOfFreedom, slopes: np.ndarray | None = None) -> Any:
        own = self if slopes is None or self.influences is None else self.mapped(slopes[None])
        return _noisy_df(self.shares(slopes), self.imputations, complete, own.sandwich_df())

    def sandwich_df(self) -> float:
        """The degrees of freedom of `within`, for all the estimates together."""
        if self.influences is None or not np.isfinite(self.within).all():
            return np.inf
        variances, axes = np.linalg.eigh(self.within)
        is_kept = variances > 1e-10 * variances.max(initial=0)
        squares = (1 / variances[is_kept]) @ (axes.T[is_kept] @ self.influences) ** 2
        return float(noise_df(squares.sum(), squares @ squares, len(squares), is_kept.sum()))

    @property
    def missing_information(self) -> np.ndarray:
        shares = self.shares()
        fractions = shares + (1 - shares) * 2 / (self.df(np.inf) + 3)
        return np.where(np.isnan(self.within.diagonal()), np.nan, fractions)

    def _standardised(self, positions: Any) -> tuple[np.ndarray, np.ndarray, float]:
        """Some estimates and their `within`, scaled; and the gaps' mean rise in variance."""
        scale = np.sqrt(self.within.diagonal()[positions])
        pair = (each[np.ix_(positions, positions)] for each in (self.within, self.between))
        within, between = (each / np.outer(scale, scale) for each in pair)
        increase = np.trace(np.linalg.pinv(within, hermitian=True) @ between) / len(scale)
        return self.estimates[positions] / scale, within, max(increase, 1e-100)

    def joint_df(self, positions: Any, complete: float) -> float:
        """The degrees of freedom for any sum of some estimates, however they are coded."""
        if not (self.within.diagonal()[positions] > 0).all():
            return complete
        *_, increase = self._standardised(positions)
        return _df(increase / (1 + increase), self.imputations, complete)

    def test(self, positions: Any, complete: float) -> dict[str, Any]:
        """The joint test that some estimates are 0: D1, of Li, Raghunathan and Rubin (1991)."""
        (ratios, within, increase), count = self._standardised(positions), len(positions)
        statistic = ratios @ np.linalg.solve(within, ratios) / count / (1 + increase)
        t = count * (self.imputations - 1)
        df = t * (1 + 1 / count) * (1 + 1 / increase) ** 2 / 2
        if count > 1 and t > 4:  # A single estimate keeps the p-value that its table has.
            df = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
        if np.isfinite(complete):  # With few clusters, the statistic is Hotelling's too.
            left = complete - count + 1
            statistic *= left / complete
            df = 1 / (1 / df + 1 / _observed_df(increase / (1 + increase), left))
        return _f_test(statistic, count, df)

    def mapped(self, slopes: np.ndarray, estimates: np.ndarray | None = None) -> "Pooled":
        """Sums of the estimates or, by the delta method, other `estimates` with these slopes."""
        within, between = (slopes @ each @ slopes.T for each in (self.within, self.between))
        estimates = slopes @ self.estimates if estimates is None else estimates
        influences = None if self.influences is None else slopes @ self.influences
        return Pooled(estimates, within, between, self.imputations, influences)

    def test_on_rank(self, complete: float, most: int) -> dict[str, Any]:
        """The joint test that all the estimates are 0, if they have `most` free dimensions or less.

        It is made along their covariance's leading axes, and is NaN if there are none.
        """
        axes = np.zeros((0, len(self.estimates)))
        if np.isfinite(self.covariance).all() and np.isfinite(self.estimates).all():
            variances, vectors = np.linalg.eigh(self.within)
            axes = vectors.T[variances > max(1e-10 * variances.max(initial=0), 1e-24)][::-1][:most]
        own, count = self.mapped(axes), len(axes)
        complete = min(complete, own.sandwich_df())
        if not 0 < count < complete + 1:
            return wald_test(np.nan, count, complete) | {"p_value": np.nan}
        if self.imputations > 1:
            return own.test(np.arange(count), complete)
        return wald_test(float(own.estimates**2 @ (1 / own.within.diagonal())), count, complete)


def noise_df(total: Any, squares: Any, units: int, count: int = 1) -> Any:
    """The degrees of freedom of the Wishart variable that is as noisy as a sandwich.

    `total` and `squares` sum each unit's squared standardised influence on `count` estimates, and
    the square of that. The two thirds were tuned by simulation; see the manual's method.
    """
    spread = np.maximum(squares - total**2 / max(count * units, 1), 1e-9)
    return np.maximum(2 / 3 * count * (count + 1) / spread, count + 1)


def wald_test(statistic: float, count: int, df: float = np.inf) -> dict[str, Any]:
    """A chi-squared test of `count` estimates or, if their `df` are finite, Hotelling's."""
    if np.isinf(df):
        p_value = chdtrc(count, statistic) if count else 1.0
        return {"statistic": statistic, "df": count, "p_value": p_value}
    left = df - count + 1 if df > count - 1 else np.nan
    return _f_test(statistic * left / (df * max(count, 1)), count, left)


def _inflation(count: int) -> float:
    """From a sum of squares about the mean of so many imputations, to their part of a variance."""
    return (1 + 1 / count) / max(count - 1, 1)


def _ratio(part: Any, whole: Any) -> np.ndarray:
    # Estimates that are the same in every imputation differ by rounding.
    return np.divide(part, whole, out=np.zeros(np.shape(part)), where=whole > 1e-28)


def _observed_df(share: Any, complete: Any) -> Any:
    return complete * (1 - share) * (1 - 2 / (complete + 3))


def _df(share: Any, count: int, complete: DegreesOfFreedom) -> Any:
    """Rubin's degrees of freedom, or Barnard and Rubin's if those without gaps would be finite."""
    if count == 1:
        return complete
    with np.errstate(divide="ignore"):
        observed = _observed_df(np.minimum(share, 1 - 1e-9), complete)
        return 1 / (share**2 / (count - 1) + 1 / observed)


def _noisy_df(share: Any, count: int, complete: DegreesOfFreedom, noise: Any) -> Any:
    """Also allowing for a sandwich's `noise_df`, whose floor of 2 still holds after pooling."""
    floor = np.minimum(_df(share, count, complete), 2)
    return np.maximum(_df(share, count, np.minimum(complete, noise)), floor)


def rubin_df(between: Any, total: Any, count: int, complete: DegreesOfFreedom, noise: Any) -> Any:
    """The degrees of freedom of each estimate by itself, from the parts of its variance."""
    return _noisy_df(_ratio(between, total), count, complete, noise)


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


def _f_test(statistic: float, count: int, df: float) -> dict[str, Any]:
    df = min(df, 1e9)  # Beyond this F is chi-squared, and is computed less well.
    p_value = fdtrc(count, df, statistic)
    return {"statistic": float(statistic), "df": count, "df_denominator": df, "p_value": p_value}
