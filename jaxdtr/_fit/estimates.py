"""One record of estimates, with its contrasts, intervals and tests.

Risks, values and pooled coefficients are all kept in it, so one quantity has one interval wherever
it appears. `rows` and `joint` also run traced, which is how a simulation gets the same figures.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdtr._common.arrays import AnyArray, ArrayModule
from jaxdtr._fit.host import on_host
from jaxdtr._fit.intervals import (
    DegreesOfFreedom,
    Resampling,
    TidyColumns,
    variance_ratio,
    wald,
    wald_for_rate,
)
from jaxdtr._fit.pooling import (
    between_imputations,
    gaps_share,
    joint_df,
    joint_test,
    rubin_df,
    wald_test,
)
from jaxdtr.core._solvers.linalg import factorise

Pairs = Sequence[tuple[int, int]]  # the positions of two estimates, for the first less the second
_SINGULAR = 1e-10


class Draws(NamedTuple):
    """A bootstrap's `values`, with a row for each replicate, and how to make intervals of them.

    They are widened as the `plain` sandwich was.
    """

    values: np.ndarray
    plain: np.ndarray
    resampling: Resampling


class Rows(NamedTuple):
    """All that the intervals of a table's rows need. They are Wald's unless there are `draws`."""

    estimate: AnyArray
    std_error: AnyArray
    df: Any
    draws: Draws | None = None

    def columns(self, level: float) -> TidyColumns:
        if self.draws is None:
            return wald(self.estimate, self.std_error, level, self.df)
        inflation = variance_ratio(self.std_error**2, self.draws.plain)
        resampling = self.draws.resampling._replace(inflation=inflation, df=self.df)
        return resampling.intervals(self.estimate, self.draws.values, level)

    def of_risks(self, is_risk: np.ndarray, level: float) -> TidyColumns:
        """The `columns` of risks and of their differences, with limits that stay in range."""
        columns, (estimate, error, df, draws) = self.columns(level), self
        ends = columns["conf_low"], columns["conf_high"]
        if draws is None:
            with np.errstate(all="ignore"):
                on_logits = wald_for_rate(estimate, error, level, df)
            ends = tuple(np.where(is_risk & (estimate > 0) & (estimate < 1), on_logits, ends))
        else:
            ends = np.minimum(ends[0], estimate), np.maximum(ends[1], estimate)
        low, high = np.clip(ends, np.where(is_risk, 0, -1), 1)
        p_value = np.where(is_risk, np.nan, columns["p_value"])
        return columns | {"conf_low": low, "conf_high": high, "p_value": p_value}


class Estimates(NamedTuple):
    """Estimates whose covariance is that `within` imputations, plus any `between` them.

    `df` is what the design allows, as with few clusters. With the `influences` on them of so many
    `units`, intervals and tests also allow for the sandwich's own noise.
    """

    values: AnyArray
    within: AnyArray
    influences: AnyArray | None = None
    units: Any = 0
    df: DegreesOfFreedom = np.inf
    between: Any = 0.0
    imputations: int = 1
    draws: Draws | None = None

    @classmethod
    def pooled(cls, each: Sequence["Estimates"]) -> "Estimates":
        """By Rubin's rules. A rate of 0 has a variance of NaN, which stands only if all have it."""
        if len(each) == 1:
            return each[0]
        values, within = np.array([e.values for e in each]), np.array([e.within for e in each])
        within = np.where(np.isnan(within).all(axis=0), np.nan, np.nan_to_num(within).mean(axis=0))
        between = between_imputations(values)
        return each[0]._replace(
            values=values.mean(axis=0), within=within, between=between, imputations=len(each)
        )

    @property
    def covariance(self) -> AnyArray:
        return self.within + self.between

    @property
    def shares(self) -> np.ndarray:
        """The share of each estimate's variance that is due to the gaps."""
        return gaps_share(self._between.diagonal(), self.covariance.diagonal())

    @property
    def missing_information(self) -> np.ndarray:
        fractions = self.shares + (1 - self.shares) * 2 / (self.rows().df + 3)
        return np.where(np.isnan(self.within.diagonal()), np.nan, fractions)

    def take(self, positions: Any) -> "Estimates":
        def square(matrix: Any) -> Any:
            return matrix[np.ix_(positions, positions)]

        draws = self.draws
        return self._replace(
            values=self.values[positions],
            within=square(self.within),
            between=square(self._between),
            influences=None if self.influences is None else self.influences[positions],
            draws=draws
            and Draws(draws.values[:, positions], square(draws.plain), draws.resampling),
        )

    def mapped(self, slopes: Any) -> "Estimates":
        """Sums of the estimates, with a row of `slopes` for each."""
        return self._replace(
            values=slopes @ self.values,
            within=slopes @ self.within @ slopes.T,
            between=slopes @ self._between @ slopes.T,
            influences=None if self.influences is None else slopes @ self.influences,
            draws=None,
        )

    def on_scale(self, link: Callable[[Any], Any], slope: Callable[[Any], Any]) -> "Estimates":
        """Risks on another scale, by the delta method. One that has no place on it is NaN."""
        with np.errstate(divide="ignore", invalid="ignore"):
            values, slopes = link(self.values), slope(self.values)
        is_placed = np.isfinite(values)
        slopes = np.where(is_placed, slopes, 0)
        both, draws = np.outer(slopes, slopes), self.draws
        if draws:
            draws = Draws(link(draws.values.clip(1e-9, 1 - 1e-9)), both * draws.plain, draws[2])
        return self._replace(
            values=np.where(is_placed, values, np.nan),
            within=both * self.within,
            between=both * self.between,
            influences=None if self.influences is None else slopes[:, None] * self.influences,
            draws=draws,
        )

    def rows(self, pairs: Pairs = (), noise: float | None = None) -> Rows:
        """Each estimate, and then each pair's difference. `noise` replaces each row's own df."""
        xp, (first, second) = self._xp, np.reshape(pairs, (-1, 2)).astype(int).T

        def with_differences(values: Any) -> Any:
            return xp.concatenate([values, values[..., first] - values[..., second]], axis=-1)

        def variances(covariance: Any) -> Any:
            own = xp.diagonal(covariance)
            both = own[first] + own[second]
            apart = both - 2 * covariance[first, second]
            # Regimes that give the same arms differ by exactly 0, whatever the rounding.
            return xp.concatenate([own, xp.where(apart <= 1e-13 * both, 0, apart)])

        estimate, own, of_gaps = (
            with_differences(self.values),
            variances(self.within),
            variances(self._between),
        )
        error = xp.where(xp.isnan(estimate), np.nan, xp.sqrt(xp.maximum(own + of_gaps, 0)))
        if self.draws:
            values, plain, resampling = self.draws
            draws = Draws(with_differences(values), variances(plain), resampling)
            return Rows(estimate, error, self.df, draws)
        if noise is None and self.influences is not None:
            scale = xp.where(own > 0, own, np.inf)
            squares = variances(self.influences @ self.influences.T) / scale
            fourths = _fourth_powers(self.influences, first, second, xp) / scale**2
            noise = noise_df(squares, fourths, self.units, 1, xp)
        noise = xp.full(len(own), np.inf) if noise is None else noise + xp.zeros(len(own))
        if self.imputations == 1:
            return Rows(estimate, error, xp.minimum(self.df, noise))
        share = gaps_share(of_gaps, own + of_gaps)
        return Rows(estimate, error, rubin_df(share, self.imputations, self.df, noise))

    def joint(self) -> tuple[Any, Any]:
        """Wald's statistic for all being 0, and the df of its sandwich's noise; NaN if singular.

        It runs traced, or else within `on_host`.
        """
        xp, scale = self._xp, self._xp.sqrt(self._xp.diagonal(self.within))
        factor = factorise(self.within / xp.outer(scale, scale))
        pivots = xp.where(factor.unmodified > _SINGULAR, factor.pivots, np.nan)
        whitening = factor.transform / xp.outer(xp.sqrt(pivots), scale)
        statistic = ((whitening @ self.values) ** 2).sum()
        if self.influences is None:
            return statistic, np.inf
        squares = ((whitening @ self.influences) ** 2).sum(axis=0)
        return statistic, noise_df(squares.sum(), squares @ squares, self.units, len(scale), xp)

    def on_rank(self, most: int) -> "Estimates":
        """The estimates along their covariance's leading axes, of which there may be none."""
        axes = np.zeros((0, len(self.values)))
        if np.isfinite(self.covariance).all() and np.isfinite(self.values).all():
            variances, vectors = np.linalg.eigh(self.within)
            least = max(_SINGULAR * variances.max(initial=0), 1e-24)
            axes = vectors.T[variances > least][::-1][:most]
        return self.mapped(axes)

    @on_host()
    def noise(self) -> float:
        """The degrees of freedom of the sandwich, for all the estimates together."""
        return float(self.joint()[1]) if len(self.values) else np.inf

    @on_host()
    def test(self) -> dict[str, Any]:
        """The joint test that all the estimates are 0. It is NaN if there are none."""
        statistic, noise = self.joint() if (count := len(self.values)) else (np.nan, np.inf)
        if not 0 < count < (df := float(min(self.df, noise))) + 1:
            return wald_test(np.nan, count, df) | {"p_value": np.nan}
        if self.imputations > 1:
            return joint_test(self.values, self.within, self.between, self.imputations, df)
        return wald_test(float(statistic), count, df)

    def joint_df(self) -> float:
        """The degrees of freedom for any sum of the estimates, however they are coded."""
        return joint_df(self.within, self._between, self.imputations, float(self.df))

    @property
    def _between(self) -> AnyArray:
        return self.between + self._xp.zeros(self.within.shape)

    @property
    def _xp(self) -> ArrayModule:
        return self.values.__array_namespace__()


def noise_df(total: Any, squares: Any, units: Any, count: int = 1, xp: ArrayModule = np) -> Any:
    """The degrees of freedom of the Wishart variable that is as noisy as a sandwich.

    `total` and `squares` sum each unit's squared standardised influence on `count` estimates, and
    the square of that. The two thirds were tuned by simulation; see the manual's method.
    """
    spread = xp.maximum(squares - total**2 / xp.maximum(count * units, 1), 1e-9)
    return xp.maximum(2 / 3 * count * (count + 1) / spread, count + 1)


def _fourth_powers(influences: Any, first: np.ndarray, second: np.ndarray, xp: ArrayModule) -> Any:
    """The sum of the fourth powers of the units' influences on each estimate, and on each pair."""
    own = ((influences * influences) ** 2).sum(axis=1)
    if len(first) <= 2 * len(influences):
        return xp.append(own, (((influences[first] - influences[second]) ** 2) ** 2).sum(axis=1))
    # Many pairs' own influences would not fit in memory, so the binomial is expanded.
    centred = influences - influences.mean(axis=0)  # What they share would only cancel.
    squares = centred**2
    even, odd = squares @ squares.T, (squares * centred) @ centred.T
    one_way = xp.diagonal(even)[:, None] + 3 * even - 4 * odd
    return xp.append(own, (one_way + one_way.T)[first, second])
