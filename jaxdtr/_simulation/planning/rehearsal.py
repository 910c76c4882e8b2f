"""Checking a forecast by simulation: studies of the planned design, analysed as a user would."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdtr._common.notes import Note, collected_warnings, warn
from jaxdtr._fit.batch.runner import Execution, Job, run
from jaxdtr._fit.failures import status_names
from jaxdtr._fit.intervals import t_value
from jaxdtr._inference.aims import planned
from jaxdtr._inference.contrast import Contrast
from jaxdtr._inference.forecasts import METHODS, Shares
from jaxdtr._model.estimators.registry import correction_for
from jaxdtr._model.options.priors import Penalty
from jaxdtr._model.options.settings import Settings
from jaxdtr._simulation.data_sets import DataSets
from jaxdtr._simulation.jobs import Intervals, simulation_job
from jaxdtr._simulation.planning.sources import Source
from jaxdtr._simulation.questions import Run, coefficients_job, estimand_job

COLUMNS = ["simulated_std_error", "simulated_power", "simulated_coverage", "penalised", "failed"]
_CLOSE = 0.03  # A forecast of power may be this far off without a warning.
_CONVERGED, _TOO_FEW = "converged", "too few patients of some kind"
_FEW = 300


class Design(NamedTuple):
    """`shares` is None where the source's own checks are kept."""

    n: int
    shares: Shares | None
    method: str


class Target(NamedTuple):
    """A blip or a contrast. Its estimates in the source's studies are about `centre`, if known."""

    label: str
    effect: float
    centre: float | None


@dataclass(frozen=True)
class Rehearsal:
    source: Source
    contrast: Contrast | None
    level: float

    def columns(self, design: Design, targets: Sequence[Target], count: int, seed: int) -> Any:
        """For each target, the simulated error and power. A study that fails finds nothing."""
        settings = self._settings(design)
        found, causes = self._figures(settings, design, targets, np.arange(count), seed)
        # An analyst who meets separation is told to add a weak prior, and so would.
        failed = np.flatnonzero((causes != _CONVERGED) & (causes != _TOO_FEW))
        if failed.size and not (settings.penalty or settings.model.is_mean_only):
            penalised = replace(settings, penalty=Penalty())
            found[:, failed], causes[failed] = self._figures(
                penalised, design, targets, failed, seed
            )
        is_sound = causes == _CONVERGED
        counts = {"penalised": is_sound[failed].sum(), "failed": count - is_sound.sum()}
        if counts["failed"]:
            listed = ", ".join(f"{cause}: {k:,}" for cause, k in Counter(causes[~is_sound]).items())
            warn(
                f"{counts['failed']:,} of {count:,} simulated studies of {design.n:,} failed "
                f"({listed}), and count as finding nothing."
            )
        estimates, errors, df = found[:, is_sound].transpose(0, 2, 1)
        margins = t_value(self.level, df) * errors
        return [
            _simulated(*each, count) | counts
            for each in zip(targets, estimates, margins, strict=True)
        ]

    def _settings(self, design: Design) -> Settings:
        settings = self.source.settings
        if design.shares is None:
            return settings
        method = correction_for(design.method) if design.method in METHODS else settings.method
        checks: Any = {"validation_chance": None, "models_validation": method.rests_on_validation}
        return replace(settings, method=method, **checks)

    def _figures(
        self,
        settings: Settings,
        design: Design,
        targets: Sequence[Target],
        studies: np.ndarray,
        seed: int,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The estimates, errors and df, as (3, studies, targets), and how each study ended."""
        with collected_warnings():
            source = self.source.studies(settings, design.n, design.shares)
            job, places = self._job(source, [each.label for each in targets], len(studies), seed)
        job = replace(job, arguments=lambda items: studies[items].astype(np.uint32))
        (arrays,) = run([job], Execution(), f"Studies of {design.n:,}")
        df = arrays.get("freedom", np.inf) + np.zeros(arrays["reported"].shape)
        causes = arrays.get("cause", status_names(arrays["status"])).astype(object)
        causes[np.isin(causes, ["InputError", "collinear", "one_arm"])] = _TOO_FEW
        return np.array([arrays["reported"], arrays["std_error"], df])[..., places], causes

    def _job(self, source: DataSets, labels: list[str], count: int, seed: int) -> tuple[Job, Any]:
        """The job, and the places of these targets among its estimates."""
        # A few studies are done on the host long before a program with a prior is compiled.
        is_few = source.template.settings.penalty != self.source.settings.penalty and count < _FEW
        if self.contrast:
            estimand = planned(pilot := source.pilot(), self.contrast)
            estimand = replace(estimand, is_compiled=estimand.is_compiled and not is_few)
            return estimand_job(source, pilot, estimand, Run("", count, seed), is_exact=False), [-1]
        if is_few or not source.is_compiled:
            return coefficients_job(source, labels, Run("", count, seed)), slice(None)
        job = simulation_job(source, "", count, seed, Intervals(self.level, 0, None))
        return job, list(map([entry.label for entry in source.template.layout].index, labels))


def _simulated(target: Target, estimates: Any, margins: Any, count: int) -> dict[str, float]:
    """Estimates are moved to the effect at which power is wanted, if the source has another."""
    if len(estimates) < 2:
        return {"simulated_std_error": np.nan, "simulated_power": 0.0}
    errors = estimates - (estimates.mean() if target.centre is None else target.centre)
    return {
        "simulated_std_error": estimates.std(ddof=1),
        "simulated_power": (np.abs(target.effect + errors) > margins).sum() / count,
        "simulated_coverage": (np.abs(errors) <= margins).mean(),
    }


def warn_if_off(table: pd.DataFrame, labels: Sequence[str], count: int, level: float) -> None:
    """Say by how much a forecast is off, if that is more than chance and more than a little."""
    forecast, simulated = table["power"].to_numpy(), table["simulated_power"].to_numpy()
    gaps, errors = forecast - simulated, np.sqrt(forecast * (1 - forecast) / count)
    is_off = np.abs(gaps) > np.maximum(_CLOSE, 2 * errors)
    coverage = table["simulated_coverage"].to_numpy(float)
    is_narrow = level - coverage > max(_CLOSE, 3 * np.sqrt(level * (1 - level) / count))
    if is_off.any():
        k = int(np.argmax(np.where(is_off, np.abs(gaps), 0)))
        others = f" It is the furthest off of {is_off.sum()} that are." * bool(is_off.sum() > 1)
        finding = (
            f"With {table['n'].iloc[k]:,} enrolled, the {table['method'].iloc[k]} power for "
            f"{labels[k]} is forecast as {forecast[k]:.0%}, but was {simulated[k]:.0%} in "
            f"{count:,} simulated studies. The forecast is {100 * abs(gaps[k]):.0f} points too "
            f"{'high' if gaps[k] > 0 else 'low'}, give or take {200 * errors[k]:.0f}.{others}"
        )
        advice = "Try sizes near this one, and go by simulated_power." * (not is_narrow[k])
        warn(Note("forecast_off", finding, advice))
    if is_narrow.any():
        k = int(np.nanargmin(coverage))
        finding = (
            f"With {table['n'].iloc[k]:,} enrolled, only {coverage[k]:.0%} of the simulated "
            f"{table['method'].iloc[k]} intervals for {labels[k]} held the truth. That test "
            "rejects too often, so its simulated power is too high."
        )
        warn(Note("too_narrow", finding, "Enrol more patients, or verify more outcomes."))
