"""One cell's replicates as tidy rows, and their performance with its Monte Carlo errors.

The formulas are those of R's rsimsum; the RMSE's error follows from the MSE's by the delta method.
"""

from collections.abc import Iterator
from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxdtr._common.notes import warn
from jaxdtr._fit.batch.checkpoint import Arrays
from jaxdtr._fit.estimates import Rows
from jaxdtr._fit.failures import status_names, warn_of_failures
from jaxdtr._fit.intervals import TidyColumns, wald, wald_for_rate
from jaxdtr._fit.refits import converged_values
from jaxdtr._inference.aims import RISK, VALUE, Test
from jaxdtr._model.matrices.layout import Entry
from jaxdtr._simulation.cell import Cell
from jaxdtr._simulation.scenario.truth import Key, key_of

KINDS = ("blips", "rates", "parameters", "value")
_BOOTSTRAP = ("bootstrap_std_error", "bootstrap_conf_low", "bootstrap_conf_high")
Measure = tuple[float, float]


class CellResults:
    """One cell's results. `arrays` have a row for each replicate, and `truth` if that varies."""

    def __init__(self, cell: Cell, arrays: Arrays, level: float) -> None:
        self.cell, self.arrays, self.level = cell, arrays, level
        self.converged, self.estimates = arrays["status"] == 0, converged_values(arrays)

    def with_arrays(self, more: Arrays) -> Self:
        wider = copy(self)
        wider.arrays = self.arrays | more
        return wider

    @property
    def causes(self) -> np.ndarray:
        if "cause" in self.arrays:
            return self.arrays["cause"].astype(object)
        return status_names(self.arrays["status"])

    @property
    def bootstrap_failed(self) -> int:
        return int(self.arrays.get("bootstrap_failed", 0 * self.converged)[self.converged].sum())

    @cached_property
    def estimated(self) -> np.ndarray:
        """The positions that the method reports, or the blips' if a function always failed."""
        reported = np.flatnonzero(np.isfinite(self.estimates).any(axis=0))
        if not self.cell.is_function:  # A `Method` may report no rates.
            usual = self.cell.layout.estimated
            return np.intersect1d(usual, reported) if len(reported) else usual
        blips = self.cell.layout.where(component="blip")
        return reported if len(reported) else self.cell.layout.estimated[: len(blips) or 1]

    def positions(self, kind: str) -> np.ndarray:
        def kind_of(entry: Any) -> str | None:
            named = {"blip": "blips", "rate": "rates", "treatment_free": None}
            return "value" if entry == VALUE else named.get(entry.component, "parameters")

        return np.array([k for k in self.estimated if kind_of(self.cell.layout[k]) == kind], int)

    def failures(self, among: np.ndarray | bool = True) -> Iterator[dict[str, Any]]:
        counted = np.where(among, self.causes, "converged")
        causes, first, counts = np.unique(counted, return_index=True, return_counts=True)
        for cause, replicate, count in zip(causes, first.tolist(), counts.tolist(), strict=True):
            if cause != "converged":
                message = str(self.arrays["message"][replicate]) if "message" in self.arrays else ""
                failure = {"cause": str(cause), "count": count}
                yield failure | {"first_replicate": replicate, "message": message}

    def by_term(self, kind: str) -> Iterator[tuple[Key, int, pd.DataFrame]]:
        """Each term's key and position, and the replicates that estimate it, by their numbers."""
        columns = self._columns()
        for k in self.positions(kind):
            rows = pd.DataFrame({name: values[:, k] for name, values in columns.items()})
            yield key_of(self.cell.layout[k]), k, rows[rows["estimate"].notna()]

    def tidy(self, kind: str | None = None) -> pd.DataFrame:
        positions, count = self.positions(kind) if kind else self.estimated, len(self.converged)
        entries = [self.cell.layout[k][:3] for k in positions]
        names = pd.DataFrame(entries, columns=["stage", "component", "term"])
        table = names.iloc[np.tile(np.arange(len(positions)), count)].reset_index(drop=True)
        table = table.assign(**{k: v[:, positions].ravel() for k, v in self._columns().items()})
        table.insert(0, "replicate", np.repeat(np.arange(count), len(positions)))
        dropped = self.arrays.get("dropped", np.full(count, np.nan))
        table["status"] = np.repeat(self.causes, len(positions))
        return table.assign(dropped_rows=np.repeat(dropped, len(positions)))

    def _columns(self) -> TidyColumns:
        arrays, blank = self.arrays, np.nan * self.estimates
        errors = np.where(self.converged[:, None], arrays["std_error"], np.nan)
        df = np.broadcast_to(arrays.get("freedom", np.inf), errors.shape)
        truth = {"truth": np.broadcast_to(arrays.get("truth", self.cell.truth), errors.shape)}
        further = {name: arrays.get(name, blank) for name in _BOOTSTRAP}
        further |= {"regret": arrays["regret"] + 0 * self.estimates} if "regret" in arrays else {}
        return truth | self._intervals(errors, df) | further

    def _intervals(self, errors: np.ndarray, df: np.ndarray) -> TidyColumns:
        arrays, rates, blank = self.arrays, self.cell.layout.rates, np.nan * self.estimates
        columns = wald(self.estimates, errors, self.level, df)
        columns["p_value"][:, rates] = np.nan
        # As in `Fit.rates`, except that near 0 clipped Wald limits replace profile limits.
        rate, error = self.estimates[:, rates], errors[:, rates]
        with np.errstate(all="ignore"):
            on_logit_scale = wald_for_rate(rate, error, self.level, df[:, rates])
        for name, limits in zip(("conf_low", "conf_high"), on_logit_scale, strict=True):
            clipped = columns[name][:, rates].clip(0, 1)
            columns[name][:, rates] = np.where(rate > error, limits, clipped)
            given = arrays.get(name, blank)  # A function may report its own limits.
            columns[name] = np.where(np.isnan(given), columns[name], given)
        return columns


class EstimandResults(CellResults):
    """One cell's results for an estimand, with a p_value among its arrays for each of `tests`."""

    def __init__(self, cell: Cell, arrays: Arrays, level: float, tests: list[Test]) -> None:
        super().__init__(cell, arrays, level)
        self.tests = tests

    def positions(self, kind: str) -> np.ndarray:
        return np.arange(len(self.cell.layout))

    def p_values(self) -> Iterator[tuple[Test, pd.Series]]:
        """Each test's p-value in every replicate, which is NaN where there is none."""
        found = np.where(self.converged[:, None], self.arrays["p_value"], np.nan)
        return zip(self.tests, map(pd.Series, found.T), strict=True)

    def _intervals(self, errors: np.ndarray, df: np.ndarray) -> TidyColumns:
        rows, is_risk = Rows(self.estimates, errors, df), list(map(is_a_risk, self.cell.layout))
        return rows.of_risks(np.array(is_risk, bool), self.level)


def is_a_risk(entry: Entry) -> bool:
    return entry == VALUE or entry.component == RISK


def warn_of_failed(results: list[CellResults], what: str) -> None:
    said = [f for each in results for f in each.failures() if f["message"]]
    first = f"The first {said[0]['cause']} said: {said[0]['message']}" if said else ""
    warn_of_failures(pd.Series(np.concatenate([each.causes for each in results])), what, first)


def mean_with_error(values: pd.Series) -> Measure:
    return values.mean(), values.sem()


def share_with_error(hits: pd.Series) -> Measure:
    share = hits.mean()
    return share, np.sqrt(share * (1 - share) / len(hits)) if len(hits) else np.nan


def _root_mean(squares: pd.Series) -> Measure:
    root = np.sqrt(squares.mean())
    return root, squares.sem() / (2 * root) if root else np.nan


def _has_interval(rows: pd.DataFrame, prefix: str) -> pd.Series:
    return rows[f"{prefix}conf_low"] <= rows[f"{prefix}conf_high"]


def without_interval(rows: pd.DataFrame) -> int:
    """How many of a term's estimates lack a kind of interval that others have."""
    kinds = [_has_interval(rows, prefix) for prefix in ("", "bootstrap_")]
    return max((int((~has).sum()) for has in kinds if has.any()), default=0)


def warn_of_lacking_intervals(results: list[CellResults]) -> None:
    for each in results:
        terms = [term for kind in KINDS for term in each.by_term(kind)]
        most, term = max([(0, ""), *((without_interval(rows), key[1]) for key, _, rows in terms)])
        if most:
            warn(
                f"The method {each.cell.label!r} gave an estimate but no interval in {most:,} of "
                f"{len(each.converged):,} replicates, for {term or 'the value'}. "
                "Its coverage, width and power are those of the others, and can mislead."
            )


def _interval_measures(rows: pd.DataFrame, prefix: str) -> dict[str, Measure]:
    rows = rows[_has_interval(rows, prefix)]
    low, high, truth = rows[f"{prefix}conf_low"], rows[f"{prefix}conf_high"], rows["truth"]
    return {
        f"{prefix}coverage": share_with_error(((low <= truth) & (truth <= high))[truth.notna()]),
        f"{prefix}width": mean_with_error(high - low),
        f"{prefix}power": share_with_error((low > 0) | (high < 0)),
    }


def _deviations(rows: pd.DataFrame) -> pd.Series:
    """The estimates less any known truth, since a regime's true value varies by replicate."""
    return rows["estimate"] - rows["truth"].fillna(0)


def _relative_precision(rows: pd.DataFrame, reference: pd.DataFrame) -> Measure:
    """The per cent by which precision exceeds the reference's, in the replicates that both have."""
    pairs = pd.concat([_deviations(reference), _deviations(rows)], axis=1, join="inner")
    if len(pairs) < 3 or not (pairs.std() > 0).all():
        return np.nan, np.nan
    (theirs, both), (_, ours) = np.cov(pairs.to_numpy().T)
    unshared = max(1 - both**2 / (theirs * ours), 0)
    return 100 * (theirs / ours - 1), 200 * theirs / ours * np.sqrt(unshared / (len(pairs) - 1))


def measures_of(
    rows: pd.DataFrame, entry: Entry, truth_error: float, reference: pd.DataFrame | None
) -> dict[str, float]:
    """The performance measures of one term's converged replicates, with Monte Carlo errors.

    A simulated truth adds `truth_error` to the error of the bias.
    """
    error, spread = rows["estimate"] - rows["truth"], _deviations(rows).std()
    bias, bias_error = mean_with_error(error)
    measures = {
        "bias": (bias, np.hypot(bias_error, truth_error)),
        "empirical_se": (spread, spread / np.sqrt(2 * max(len(rows) - 1, 1))),
        "mean_se": _root_mean(rows["std_error"] ** 2),
        "rmse": _root_mean(error**2),
    }
    measures |= _interval_measures(rows, "") | _interval_measures(rows, "bootstrap_")
    if is_a_risk(entry):  # Nobody tests that a chance is 0.
        measures["power"] = np.nan, np.nan
    if "regret" in rows:
        measures["regret"] = mean_with_error(rows["regret"])
    if reference is not None:
        measures["relative_precision"] = _relative_precision(rows, reference)
    values = {name: value for name, (value, _) in measures.items()}
    return values | {f"{name}_mcse": mcse for name, (_, mcse) in measures.items()}
