"""From each arm's risk in each subgroup to a table of risks, differences and ratios."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logit

from jaxdtr._common.checks import one_of
from jaxdtr._common.errors import InputError
from jaxdtr._fit.intervals import wald, wald_for_rate
from jaxdtr._fit.pooling import Pooled

FIGURES = ("estimate", "std_error", "conf_low", "conf_high", "p_value")
COLUMNS = ("stage", "group", "arm", "measure", *FIGURES, "p_interaction")
USUAL = ("risk", "risk_difference", "odds_ratio")
Row = dict[str, Any]


class _Scale(NamedTuple):
    """A contrast is a difference between risks on some scale. Ratios have logarithmic ones."""

    link: Callable[[Any], Any]
    slope: Callable[[Any], Any]
    is_ratio: bool


_CONTRASTS = {
    "risk_difference": _Scale(np.asarray, np.ones_like, False),
    "odds_ratio": _Scale(logit, lambda risk: 1 / (risk * (1 - risk)), True),
    "risk_ratio": _Scale(np.log, lambda risk: 1 / risk, True),
}
MEASURES = ("risk", *_CONTRASTS)


def checked_measures(measures: Any) -> list[str]:
    listed = list(measures) if isinstance(measures, list | tuple) else [measures]
    if not listed:
        raise InputError("measures is empty. Give at least one, such as 'risk_difference'.")
    return [one_of("Each of measures", each, MEASURES) for each in listed]


class Risks(NamedTuple):
    """The risks of one group of a stage's options, with every arm of one subgroup before the next.

    Effects can differ between the subgroups in so many `ways`, which is None without subgroups.
    """

    labels: list[Row]  # of each subgroup
    arms: Sequence[Any]
    pooled: Pooled
    df: float
    ways: int | None

    def rows(self, measures: Sequence[str], level: float) -> Iterator[list[Row]]:
        """Each subgroup's rows. Limits are found on the logit or log scale, to stay in range."""
        size, units = len(self.arms), np.eye(len(self.pooled.estimates))
        scaled = {name: self._on(_CONTRASTS[name]) for name in measures if name != "risk"}
        tests = {name: self._interaction(each) for name, each in scaled.items()}
        for labels, unit in zip(self.labels, units.reshape(-1, size, len(units)), strict=True):
            rows = [
                labels | {"arm": arm, "measure": "risk"} | self._risk(unit[k], level)
                for k, arm in enumerate(self.arms)
                if "risk" in measures
            ]
            for k in range(1, size):
                for name, pooled in scaled.items():
                    figures = self._contrast(name, pooled, unit[k] - unit[0], level)
                    rows.append(
                        labels | {"arm": self.arms[k], "measure": name} | figures | tests[name]
                    )
            yield rows

    def _on(self, scale: _Scale) -> Pooled:
        """The risks on another scale, where they are NaN if they have no place on it."""
        risks = self.pooled.estimates
        with np.errstate(divide="ignore", invalid="ignore"):
            values, slopes = scale.link(risks), scale.slope(risks)
        is_placed = np.isfinite(values)
        slopes = np.diag(np.where(is_placed, slopes, 0))
        return self.pooled.mapped(slopes, np.where(is_placed, values, np.nan))

    def _wald(self, pooled: Pooled, slopes: np.ndarray, level: float) -> Row:
        estimate = slopes[slopes != 0] @ pooled.estimates[slopes != 0]
        error = (
            np.nan if np.isnan(estimate) else np.sqrt(max(slopes @ pooled.covariance @ slopes, 0))
        )
        columns = wald(estimate, np.array(error), level, pooled.df(self.df, slopes))
        return {name: float(columns[name]) for name in FIGURES}

    def _risk(self, unit: np.ndarray, level: float) -> Row:
        row = self._wald(self.pooled, unit, level) | {"p_value": np.nan}
        if 0 < row["estimate"] < 1:
            df = self.pooled.df(self.df, unit)
            limits = wald_for_rate(row["estimate"], row["std_error"], level, df)
            row["conf_low"], row["conf_high"] = map(float, limits)
        return row | {name: np.clip(row[name], 0, 1) for name in ("conf_low", "conf_high")}

    def _contrast(self, name: str, pooled: Pooled, slopes: np.ndarray, level: float) -> Row:
        row = self._wald(pooled, slopes, level)
        if _CONTRASTS[name].is_ratio:
            row |= {
                k: np.exp(np.minimum(row[k], 700)) for k in ("estimate", "conf_low", "conf_high")
            }
            row["std_error"] *= row["estimate"]
        return row

    def _interaction(self, pooled: Pooled) -> Row:
        """The test that the arms differ alike in every subgroup, on this scale."""
        if self.ways is None:
            return {}
        # Centred both ways, so that neither the first arm nor the first subgroup is special.
        centring = np.kron(*(np.eye(k) - 1 / k for k in (len(self.labels), len(self.arms))))
        most = min(self.ways, len(self.labels) - 1) * (len(self.arms) - 1)
        return {"p_interaction": pooled.mapped(centring).test_on_rank(self.df, most)["p_value"]}


def as_table(rows: list[Row]) -> pd.DataFrame:
    table = pd.DataFrame(rows)
    labels = [name for name in table if name not in COLUMNS]
    return table[["stage", *labels, *(name for name in COLUMNS[1:] if name in table)]]
