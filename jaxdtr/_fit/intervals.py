"""Intervals and p-values, from standard errors or from bootstrap draws, as tidy columns."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr, ndtri, stdtr, stdtrit

from jaxdtr._common.checks import confidence_level, listing, one_of, suggestion
from jaxdtr._common.errors import InputError
from jaxdtr._model.matrices.layout import Layout
from jaxdtr.core._inference.draws import Spread, are_sound, spread_of

TidyColumns = dict[str, np.ndarray]
DegreesOfFreedom = np.ndarray | float  # of a t distribution; infinite for the normal
INTERVALS = ("percentile", "basic", "normal")


def critical_value(level: float) -> float:
    return float(ndtri((1 + confidence_level(level)) / 2))


def t_value(level: float, df: DegreesOfFreedom) -> np.ndarray:
    is_finite = np.isfinite(df)
    t = stdtrit(np.where(is_finite, df, 1), (1 + confidence_level(level)) / 2)
    return np.where(is_finite, t, critical_value(level))


def _two_sided(ratio: np.ndarray, df: DegreesOfFreedom) -> np.ndarray:
    is_finite, below = np.isfinite(df), -np.abs(ratio)
    return 2 * np.where(is_finite, stdtr(np.where(is_finite, df, 1), below), ndtr(below))


def wald(
    estimate: np.ndarray, std_error: np.ndarray, level: float, df: DegreesOfFreedom = np.inf
) -> TidyColumns:
    margin = t_value(level, df) * std_error
    with np.errstate(divide="ignore", invalid="ignore"):
        p_value = _two_sided(estimate / std_error, df)
    return {
        "estimate": estimate,
        "std_error": std_error,
        "conf_low": estimate - margin,
        "conf_high": estimate + margin,
        "p_value": p_value,
    }


def stretched(
    estimate: np.ndarray, std_error: np.ndarray, level: float, df: DegreesOfFreedom, stretch: Any
) -> TidyColumns:
    """`wald`, with the lower and upper limits further out by the two rows of any `stretch`."""
    if stretch is None:
        return wald(estimate, std_error, level, df)
    low, high = (wald(estimate, std_error * side, level, df) for side in stretch)
    p_value = np.where(estimate > 0, low["p_value"], high["p_value"])  # on the side that faces 0
    return low | {"std_error": std_error, "conf_high": high["conf_high"], "p_value": p_value}


def standard_errors(covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0))


def wald_for_rate(rate: Any, std_error: Any, level: float, df: DegreesOfFreedom) -> tuple[Any, Any]:
    """A rate's Wald limits, found on the logit scale so that they stay inside (0, 1)."""
    margin = t_value(level, df) * std_error / (rate * (1 - rate))
    return expit(logit(rate) - margin), expit(logit(rate) + margin)


class Resampling(NamedTuple):
    """How a bootstrap was drawn, and which of its intervals is wanted.

    `share` is each resample's share of the units, and `is_adaptive` says whether m was chosen. A
    `kind` is the textbook's interval. The default is percentile, but basic where `is_earlier`:
    taking a maximum over noisy blips biases the earlier stages, and a percentile interval would
    double that bias. For small samples, the default multiplies the draws' variance by the
    sandwich's `inflation`, and stretches the limits by the t quantile on `df` over the normal one.
    """

    kind: str | None = None
    is_earlier: np.ndarray | bool = False
    inflation: np.ndarray | float = 1.0
    df: DegreesOfFreedom = np.inf
    share: np.ndarray | float = 1.0
    is_adaptive: bool = False

    def limits(self, estimate: np.ndarray, spread: Spread, level: float) -> TidyColumns:
        """Standard errors and limits. Arrays may have a row for each of many bootstraps."""
        stretch, inflation = t_value(level, self.df) / critical_value(level), self.inflation
        if self.kind is not None:
            one_of("interval", self.kind, INTERVALS)
            stretch, inflation = np.ones(()), 1.0
        ends = np.array([spread.low, spread.high]) - estimate
        if self.kind == "normal":
            ends = np.array([-spread.deviation, spread.deviation]) * critical_value(level)
        ends = estimate + stretch * self._scale * ends
        return {
            "std_error": spread.deviation * np.sqrt(self.share * inflation),
            "conf_low": ends.min(axis=0),
            "conf_high": ends.max(axis=0),
        }

    def intervals(self, estimate: np.ndarray, draws: np.ndarray, level: float) -> TidyColumns:
        """Intervals, and the p-values that invert them. A failed replicate's row is NaN."""
        spread = spread_of(estimate, draws, confidence_level(level), np)
        columns = {"estimate": estimate} | self.limits(estimate, spread, level)
        if self.kind == "normal":
            p_value = wald(estimate, spread.deviation * self._scale, level)["p_value"]
            return columns | {"p_value": p_value}
        moved = estimate + self._scale * (draws[are_sound(estimate, draws, np)] - estimate)
        beyond = np.minimum((moved <= 0).sum(axis=0), (moved >= 0).sum(axis=0))
        p_value = np.minimum(1, 2 * (beyond + 1) / (len(moved) + 1))
        if self.kind is None:
            widened = _two_sided(ndtri(p_value / 2), self.df)
            p_value = np.where(np.isfinite(self.df), widened, p_value)
        return columns | {"p_value": np.where(np.isnan(spread.deviation), np.nan, p_value)}

    @property
    def _scale(self) -> np.ndarray:
        """What each draw's distance from the estimate is multiplied by; negative if basic."""
        # Resamples of m patients vary more than the study of n does, so they are shrunk to match.
        # Earlier stages' intervals keep the wider spread, which protects against non-regularity.
        shrink = np.where(self.is_earlier, 1.0, np.sqrt(self.share))
        if self.kind is not None:
            return -shrink if self.kind == "basic" else shrink
        is_basic = self.is_earlier | np.not_equal(self.share, 1) | self.is_adaptive
        return np.where(is_basic, -shrink, shrink) * np.sqrt(self.inflation)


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
