"""Intervals and p-values, from standard errors or from bootstrap draws, as tidy columns."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr, ndtri, stdtr, stdtrit

from jaxdtr._common.checks import confidence_level, listing, one_of, suggestion
from jaxdtr._common.errors import InputError
from jaxdtr._model.matrices.layout import Layout

TidyColumns = dict[str, np.ndarray]
DegreesOfFreedom = np.ndarray | float  # of a t distribution; infinite for the normal
INTERVALS = ("percentile", "basic", "normal")


def critical_value(level: float) -> float:
    return float(ndtri((1 + confidence_level(level)) / 2))


def _t_value(level: float, df: DegreesOfFreedom) -> np.ndarray:
    is_finite = np.isfinite(df)
    t = stdtrit(np.where(is_finite, df, 1), (1 + confidence_level(level)) / 2)
    return np.where(is_finite, t, critical_value(level))


def _two_sided(ratio: np.ndarray, df: DegreesOfFreedom) -> np.ndarray:
    is_finite, below = np.isfinite(df), -np.abs(ratio)
    return 2 * np.where(is_finite, stdtr(np.where(is_finite, df, 1), below), ndtr(below))


def wald(
    estimate: np.ndarray, std_error: np.ndarray, level: float, df: DegreesOfFreedom = np.inf
) -> TidyColumns:
    margin = _t_value(level, df) * std_error
    with np.errstate(divide="ignore", invalid="ignore"):
        p_value = _two_sided(estimate / std_error, df)
    return {
        "estimate": estimate,
        "std_error": std_error,
        "conf_low": estimate - margin,
        "conf_high": estimate + margin,
        "p_value": p_value,
    }


def standard_errors(covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0))


def wald_for_rate(rate: Any, std_error: Any, level: float, df: DegreesOfFreedom) -> tuple[Any, Any]:
    """A rate's Wald limits, found on the logit scale so that they stay inside (0, 1)."""
    margin = _t_value(level, df) * std_error / (rate * (1 - rate))
    return expit(logit(rate) - margin), expit(logit(rate) + margin)


def from_draws(
    estimate: np.ndarray, draws: np.ndarray, level: float, interval: str = "percentile"
) -> TidyColumns:
    """Bootstrap intervals, and the p-values that invert them.

    `draws` has a row for each replicate, which is NaN if that replicate failed.
    """
    one_of("interval", interval, INTERVALS)
    tail = (1 - confidence_level(level)) / 2
    draws = draws[(np.isfinite(draws) | np.isnan(estimate)).all(axis=1)]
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


def usual_intervals(
    estimate: np.ndarray,
    draws: np.ndarray,
    level: float,
    is_earlier: np.ndarray,
    inflation: np.ndarray,
    df: DegreesOfFreedom,
) -> TidyColumns:
    """A bootstrap's default: percentile intervals, but basic ones for the earlier stages.

    Taking a maximum over noisy blips biases the earlier stages, and a percentile interval would
    double that bias. For small samples, the draws' variance is multiplied by the sandwich's
    `inflation`, and the limits are stretched by the ratio of the t quantile to the normal one.
    """
    deviations = (draws - estimate) * np.where(is_earlier, -1, 1) * np.sqrt(inflation)
    columns = from_draws(estimate, estimate + deviations, level)
    stretch = _t_value(level, df) / critical_value(level)
    limits = {k: estimate + (columns[k] - estimate) * stretch for k in ("conf_low", "conf_high")}
    p_value = _two_sided(ndtri(columns["p_value"] / 2), df)
    return columns | limits | {"p_value": np.where(np.isfinite(df), p_value, columns["p_value"])}


class Resampling(NamedTuple):
    """How a bootstrap was drawn: each resample's `share` of the units, and whether m was chosen."""

    share: float = 1.0
    is_adaptive: bool = False

    @property
    def is_full_size(self) -> bool:
        return self.share == 1 and not self.is_adaptive

    def intervals(
        self,
        estimate: np.ndarray,
        draws: np.ndarray,
        level: float,
        kind: str | None,
        is_earlier: np.ndarray,
        *widening: Any,
    ) -> TidyColumns:
        """Intervals of this `kind`, or else the `usual_intervals` with their inflation and df."""

        def of(draws: np.ndarray) -> TidyColumns:
            if kind is not None:
                return from_draws(estimate, draws, level, kind)
            is_basic = is_earlier | (not self.is_full_size)
            return usual_intervals(estimate, draws, level, is_basic, *widening)

        if self.share == 1:
            return of(draws)
        # Resamples of m patients vary more than the study of n does, so they are shrunk to match.
        # Earlier stages' intervals keep the wider spread, which protects against non-regularity.
        shrunk = estimate + (draws - estimate) * np.sqrt(self.share)
        return of(np.where(is_earlier, draws, shrunk)) | {"std_error": of(shrunk)["std_error"]}


def variance_ratio(variances: np.ndarray, plain: np.ndarray) -> np.ndarray:
    """`variances` over `plain`, or 1 where a number is fixed or has no standard error."""
    is_defined = (plain > 0) & (variances > 0)
    return np.divide(variances, plain, out=np.ones_like(variances), where=is_defined)


def coefficient_table(layout: Layout, columns: TidyColumns, positions: Any = None) -> pd.DataFrame:
    """A table of the stages' coefficients, or of `positions`, from columns for the whole layout."""
    positions = layout.where() if positions is None else positions
    names = pd.DataFrame([layout[k][:3] for k in positions], columns=["stage", "component", "term"])
    table = names.assign(**{name: values[positions] for name, values in columns.items()})
    return with_scale(table, layout) if names["stage"].any() else table


def with_scale(table: pd.DataFrame, layout: Layout) -> pd.DataFrame:
    """Add the column scale for risk differences. Tables on other scales do not have it."""
    return table.assign(scale="risk_difference") if layout.is_risk_difference else table


def rate_table(layout: Layout, columns: TidyColumns) -> pd.DataFrame:
    kept = {name: values[layout.rates] for name, values in columns.items() if name != "p_value"}
    return pd.DataFrame(kept, index=layout.labels(layout.rates)).clip(0, 1)


def blips_to_show(tidy: pd.DataFrame) -> pd.DataFrame:
    """The blips without the column scale, to print under a heading that names the scale."""
    return blips_only(tidy).drop(columns="scale", errors="ignore")


def chosen_terms(tidy: pd.DataFrame, terms: Any) -> pd.DataFrame:
    """The rows named by a blip's term or by any coefficient's label; by default, the blips."""
    is_blip = tidy["component"] == "blip"
    if terms is None:
        return tidy[is_blip]
    labels = "stage" + tidy["stage"].astype(str) + "." + tidy["component"] + "." + tidy["term"]
    wanted, known = [terms] if isinstance(terms, str) else list(terms), [*tidy["term"][is_blip]]
    for term in wanted or [None]:
        if term not in (*known, *labels):
            raise InputError(
                f"There is no term {term!r}.{suggestion(term, [*known, *labels])} Give a blip's "
                f"term ({listing(dict.fromkeys(known))}) or a label such as {labels.iloc[-1]!r}."
            )
    chosen = tidy[labels.isin(wanted) | (is_blip & tidy["term"].isin(wanted))]
    return chosen.assign(term=chosen["term"].where(is_blip, chosen["term"] + " (treatment-free)"))


def blips_only(tidy: pd.DataFrame) -> pd.DataFrame:
    return tidy[tidy["component"] == "blip"].drop(columns="component").reset_index(drop=True)
