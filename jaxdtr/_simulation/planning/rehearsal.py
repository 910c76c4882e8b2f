"""Checking a forecast by simulation: studies of the planned design, analysed as a user would."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdtr._common.errors import FitError, InputError
from jaxdtr._common.notes import Note, collected_warnings, warn
from jaxdtr._common.progress import progress_bar
from jaxdtr._fit.intervals import wald
from jaxdtr._fit.solving import SolvedAnalysis, solve
from jaxdtr._inference.contrast import Contrast
from jaxdtr._inference.forecasts import METHODS, Shares
from jaxdtr._model.estimators.registry import correction_for
from jaxdtr._model.options.priors import Penalty
from jaxdtr._model.options.settings import Settings
from jaxdtr._model.preparation import prepare
from jaxdtr._simulation.planning.sources import Source

COLUMNS = ["simulated_std_error", "simulated_power", "simulated_coverage", "penalised", "failed"]
_CLOSE = 0.03  # A forecast of power may be this far off without a warning.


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
        labels, found, causes = [each.label for each in targets], [], Counter[str]()
        with progress_bar(f"Studies of {design.n:,}", count, 0, None) as bar, collected_warnings():
            for replicate in range(count):
                frame, settings = self._study(design, (seed, replicate))
                figures, cause = self._analysed(frame, settings, labels)
                found += [] if figures is None else [figures]
                causes[cause] += 1
                bar.update()
        counts = {"penalised": causes.pop("penalised", 0), "failed": count - len(found)}
        if counts["failed"]:
            listed = ", ".join(f"{cause}: {k:,}" for cause, k in causes.items() if cause)
            warn(
                f"{counts['failed']:,} of {count:,} simulated studies of {design.n:,} failed "
                f"({listed}), and count as finding nothing."
            )
        estimates, margins = np.reshape(found, (-1, 2, len(targets))).transpose(1, 2, 0)
        return [
            _simulated(*each, count) | counts
            for each in zip(targets, estimates, margins, strict=True)
        ]

    def _study(self, design: Design, stream: tuple[int, int]) -> tuple[pd.DataFrame, Settings]:
        frame, settings = self.source.study(design.n, stream, design.shares is not None)
        if design.shares is None:
            return frame, settings
        reading = frame[settings.surrogate[0]]
        chance = np.where(reading.isna(), 1, np.where(reading == 1, *design.shares[::-1]))
        is_checked = np.random.default_rng([*stream, 1]).random(len(frame)) < chance
        frame[settings.outcome] = frame[settings.outcome].where(is_checked)
        method = correction_for(design.method) if design.method in METHODS else settings.method
        checks: Any = {"validation_chance": None, "models_validation": method.rests_on_validation}
        return frame, replace(settings, method=method, **checks)

    def _analysed(self, frame: pd.DataFrame, settings: Settings, labels: list[str]) -> Any:
        """The estimates and their intervals' half-widths, and anything that is to be counted."""
        # An analyst who meets separation is told to add a weak prior, and so would.
        attempts = {"": settings}
        if not (settings.penalty or settings.model.is_mean_only):
            attempts["penalised"] = replace(settings, penalty=Penalty())
        for remedy, each in attempts.items():
            try:
                return self._figures(solve(prepare(frame, each)), labels), remedy
            except FitError as error:
                cause = error.diagnosis
            except InputError:
                return None, "too few patients of some kind"
        return None, cause

    def _figures(self, solved: SolvedAnalysis, labels: list[str]) -> np.ndarray:
        if self.contrast:
            size, error, df, _ = self.contrast.estimate(solved)
            columns, places = wald(np.array([size]), np.array([error]), self.level, df), [0]
        else:
            layout, columns = solved.analysis.layout, solved.wald(self.level)
            present = [entry.label for entry in layout]
            if not set(labels) <= set(present):
                raise InputError("A level is absent.")
            places = list(map(present.index, labels))
        estimate = columns["estimate"]
        return np.array([estimate, columns["conf_high"] - estimate])[:, places]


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
