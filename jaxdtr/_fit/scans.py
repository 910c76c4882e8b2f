"""Fitting one study at every point of a grid of assumptions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxdtr._common.errors import FitError, InputError
from jaxdtr._fit.batch.checkpoint import Arrays
from jaxdtr._fit.batch.runner import Execution
from jaxdtr._fit.grids import Grid
from jaxdtr._fit.known_rates import checked_analysis
from jaxdtr._fit.padding import pad_rows, padded_rows
from jaxdtr._fit.refits import Runner, extras_of, warm_starts_of
from jaxdtr._fit.solving import SolvedAnalysis, solve
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.options.settings import Settings
from jaxdtr._model.preparation import prepare
from jaxdtr.core._fits.full import Estimate
from jaxdtr.core._fits.refits import Replicate

WORTH_A_BATCH = 10  # So many points are done on the host long before a program is compiled.
Found = SolvedAnalysis | str  # a point's fit, or why it has none


@dataclass(frozen=True)
class Scan:
    """A study's table and settings, with a grid to vary them over.

    `analysis` is that of the grid's furthest reach, and names the estimates of every point. Points
    of one `kind` differ only in numbers, so the study is prepared once for them all.
    """

    frame: pd.DataFrame
    settings: Settings
    grid: Grid
    analysis: Analysis
    _prepared: dict[Any, Analysis] = field(default_factory=dict)

    @property
    def is_plain(self) -> bool:
        """Whether every point is `analysis` with two other rates."""
        return self.grid.is_plain and not self.settings.impute

    def kind(self, point: np.ndarray) -> Any:
        """All about a point that bears on who is fitted, by which model, and from which starts."""
        zeros = (point == 0) & (self.grid.is_gap | bool(self.settings.outcome))
        if not self.grid.is_gap.any():
            return zeros.tobytes()
        settings = self.grid.settings_at(self.settings, point)
        return zeros.tobytes(), repr(settings.conditions), *settings.second_starts

    def by_kind(self, points: np.ndarray) -> dict[Any, list[int]]:
        groups: dict[Any, list[int]] = {}
        for position, point in enumerate(points):
            groups.setdefault(self.kind(point), []).append(position)
        return groups

    def moved(self, analysis: Analysis, point: np.ndarray) -> Analysis:
        """An analysis at another point of its own kind."""
        return analysis.assuming(self.grid.settings_at(analysis.settings, point))

    def analysis_at(self, point: np.ndarray) -> Analysis:
        # Imputations depend on the assumptions, so they are made again.
        if (kind := self.kind(point)) in self._prepared and not self.settings.impute:
            return self.moved(self._prepared[kind], point)
        analysis = prepare(self.frame, self.grid.settings_at(self.settings, point))
        if analysis.layout != self.analysis.layout:
            raise InputError(
                f"At {self.grid.in_words(point)} the model has other terms "
                "than elsewhere on the grid, as a level is so rare. Merge it with a like one."
            )
        self._prepared[kind] = analysis
        return analysis

    def solve_at(self, point: np.ndarray) -> SolvedAnalysis:
        """The fit that `fit` would make with these assumptions."""
        return solve(self.analysis_at(point))

    def fits(self, points: np.ndarray, execution: Execution) -> list[Found]:
        found: dict[int, Found] = {}
        groups = [range(len(points))] if self.is_plain else self.by_kind(points).values()
        for own in groups:
            found |= dict(zip(own, self._fits_of_a_kind(points[own], execution), strict=True))
        return [found[position] for position in range(len(points))]

    def _fits_of_a_kind(self, points: np.ndarray, execution: Execution) -> Iterator[Found]:
        analysis_at = partial(self.moved, self.analysis) if self.is_plain else self.analysis_at

        def on_host(point: np.ndarray) -> Found:
            try:
                return solve(analysis_at(point))
            except FitError as error:
                return error.diagnosis

        if len(points) <= WORTH_A_BATCH or self.settings.impute:
            return map(on_host, points)
        try:
            found = _in_a_batch(list(map(analysis_at, points)), execution)
        except FitError:
            found = None
        return iter(found or map(on_host, points))


def scan_of(frame: pd.DataFrame, settings: Settings, grid: Grid) -> Scan:
    """`settings` have every gap that some point has, and 0 for each rate that the grid gives."""
    analysis = checked_analysis(frame, settings)
    # Every point has the scale that the patients who were lost early call for.
    scale = analysis.settings.pseudo_outcome
    # At odds ratios of 1, the ordinary fit would have other patients and another estimator.
    settings = replace(settings, kept_gaps=tuple(settings.gaps))
    settings = replace(settings, impute=analysis.settings.impute)  # The data may be a stack.
    return Scan(frame, replace(settings, pseudo_outcome=scale, varies_rates=False), grid, analysis)


def assumed_in(analyses: Sequence[Analysis], rows: int) -> Replicate:
    """What differs between the analyses of like points, as inputs to a batch of so many rows."""
    each = [(a.study.known, pad_rows(a.study.known_by_patient, rows)) for a in analyses]
    known, by_patient = jax.tree.map(lambda *values: np.stack(values), *each)
    return Replicate(known, known_by_patient=by_patient)


def _in_a_batch(analyses: list[Analysis], execution: Execution) -> list[Found] | None:
    """None if a user's method returns a rule, which a batch cannot hand back."""

    def inputs(items: np.ndarray) -> Replicate:
        return assumed_in([analyses[k] for k in items], padded_rows(analyses[0].study, tight=True))

    refits = Runner(analyses[0], execution).fit("Grid", len(analyses), inputs)
    if any(name.startswith("rules/") for name in refits.arrays):
        return None
    found, like = list[Found](refits.causes), None
    for k in np.flatnonzero(refits.converged).tolist():
        found[k] = solved = SolvedAnalysis(
            analyses[k], _estimate(refits.arrays, k), False, like=like
        )
        like = like or solved
    return found


def _estimate(arrays: Arrays, item: int) -> Estimate:
    own = {name: arrays[name][item] for name in Estimate._fields if name in arrays}
    extras = {name: values[item] for name, values in extras_of(arrays).items()}
    return Estimate(**own, warm_starts=warm_starts_of(arrays, item), extras=extras)
