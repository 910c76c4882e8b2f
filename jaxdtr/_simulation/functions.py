"""A method that is run on each data set in turn: a function of a DataFrame, or one that imputes."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxdtr._common.checks import listing, suggestion
from jaxdtr._common.errors import FitError, InputError
from jaxdtr._common.notes import collected_warnings
from jaxdtr._common.pickling import is_ours
from jaxdtr._fit.batch.checkpoint import Arrays
from jaxdtr._fit.batch.devices import Cost
from jaxdtr._fit.batch.runner import Job
from jaxdtr._fit.intervals import critical_value
from jaxdtr._results.fit import Fit
from jaxdtr._results.regime.regime import Regime
from jaxdtr._simulation.cell import Cell
from jaxdtr._simulation.scenario.truth import key_of
from jaxdtr.core._types import Status

FIGURES = ("estimate", "std_error", "conf_low", "conf_high")
_ARRAYS = ("reported", *FIGURES[1:])
CAUSE, MESSAGE = "U40", "U200"
_SHORT_CHUNKS = 100  # Nothing is known of its speed, so progress is shown and saved often.
_FORM = "a DataFrame with the columns stage, term and estimate, and if it can std_error"
Guard = AbstractContextManager[Any]
Analyses = Callable[[int], Callable[[], Any]]  # from a replicate to its analysis, ready to call


class _Calls:
    """The task that runs a cell's analysis of each replicate, holding `guard` meanwhile."""

    def __init__(self, cell: Cell, analyses: Analyses, level: float, guard: Guard) -> None:
        self.cell, self.analyses, self.level, self.guard = cell, analyses, level, guard

    def __call__(self, replicates: np.ndarray, device: Any = None) -> Arrays:
        figures, causes, messages = zip(*map(self._one, replicates.tolist()), strict=True)
        named = dict(zip(_ARRAYS, np.moveaxis(figures, -1, 0), strict=True))
        return named | {
            "status": np.where(np.array(causes) == "converged", 0, int(Status.NOT_CONVERGED)),
            "cause": np.array(causes, CAUSE),
            "message": np.array(messages, MESSAGE),
        }

    def _one(self, replicate: int) -> tuple[np.ndarray, str, str]:
        cell, analysis = self.cell, self.analyses(replicate)
        figures = np.full((len(cell.layout), len(FIGURES)), np.nan)
        try:
            with self.guard, collected_warnings():  # `Simulation.refit` shows the warnings.
                result = analysis()
        except Exception as error:
            return figures, *cause_of(error)
        if isinstance(result, Fit) and not cell.is_function:
            return _of_fit(cell, result, self.level), "converged", ""
        table = result.tidy(self.level) if is_ours(result) else result
        if isinstance(result, Regime):  # Its table does not name the scale of a custom link.
            table["scale"] = result._state.layout[0].scale
        positions, reported = _read(cell, table)
        if not np.isfinite(reported[:, 0]).all():
            return figures, "not_finite", "An estimate is missing or infinite."
        figures[positions] = reported
        return figures, "converged", ""


def cause_of(error: Exception) -> tuple[str, str]:
    """A failed replicate's cause and message."""
    diagnosis = error.diagnosis if isinstance(error, FitError) else ""
    return diagnosis or type(error).__name__, " ".join(str(error).split())


def host_cost(patients: int) -> Cost:
    return Cost(2e5 + 8 * 50 * patients, _SHORT_CHUNKS)


def _of_fit(cell: Cell, fit: Fit, level: float) -> np.ndarray:
    """The figures of every parameter. A rate's limits are left to be made as a simulation does."""
    layout, columns = fit._state.layout, fit._wald(level)
    figures = np.column_stack([columns[name] for name in FIGURES])
    figures[layout.rates, 2:] = np.nan
    return (
        pd.DataFrame(figures, layout.labels(np.arange(len(layout))))
        .reindex([entry.label for entry in cell.layout])
        .to_numpy()
    )


def _read(cell: Cell, table: Any) -> tuple[list[int], np.ndarray]:
    """The layout positions and the figures in a function's result.

    A mistake in the result's form would be in every replicate, so it stops the run.
    """
    who, stages = f"The method {cell.label!r}", len(cell.scenario.stages)
    needed = {"term", "estimate", *["stage"] * (stages > 1)}
    if not isinstance(table, pd.DataFrame) or not needed <= set(table) or table.empty:
        has = f"has {listing(list(table))}" if isinstance(table, pd.DataFrame) else None
        raise InputError(f"{who} must return {_FORM}. Its result {has or f'is {table!r:.60}'}.")
    if "component" in table:
        table = table[table["component"] != "treatment_free"]
    scale = cell.template.layout[0].scale
    if "scale" in table and set(table["scale"].dropna()) - {scale}:
        raise InputError(
            f"{who} has blips on another scale than the scenario's, which is {scale}. To compare "
            "G-estimators, give the scenario options={'learning': 'g_estimation'}. Give an "
            "Estimator with its own link in methods= itself, and not inside a function."
        )
    keys = list(zip(table.get("stage", [1] * len(table)), map(str, table["term"]), strict=True))
    places = {key_of(entry): k for k, entry in enumerate(cell.layout)}
    for key in keys:
        if key not in places:
            hint = suggestion(key[1], [term for stage, term in places if stage == key[0]])
            raise InputError(
                f"{who} reports {key}, whose truth is not known.{hint} Leave it out, add it to the "
                f"scenario's truth, or name it as one of {listing(places, 20)}."
            )
        if keys.count(key) > 1:
            raise InputError(f"{who} reports {key} twice. Return only the blip's terms.")
    try:
        figures = table.reindex(columns=FIGURES).to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{who} must give numbers for {listing(FIGURES)}: {error}.") from error
    usual = figures[:, :1] + np.outer(figures[:, 1], [-1, 1]) * critical_value(0.95)
    # Limits that are just 95% Wald limits are dropped, and made again at the simulation's level.
    if np.allclose(figures[:, 2:], usual, 1e-9, 0):
        figures = np.where([True, True, False, False], figures, np.nan)
    return [places[key] for key in keys], figures


def function_job(
    cell: Cell, name: str, count: int, analyses: Analyses, level: float, guard: Guard
) -> Job:
    cost = host_cost(cell.scenario.n)
    task, result_bytes = _Calls(cell, analyses, level, guard), 160 * len(cell.layout) + 960

    def is_still_right(version: int, chunk: Arrays) -> bool:
        """Before format 3 a function was given no seed."""
        return not cell.random_arguments

    return Job(name, count, task, np.asarray, cost, result_bytes, is_still_right, _figures)


def _figures(results: Arrays) -> np.ndarray:
    return np.hstack([results[name] for name in _ARRAYS])


def function_probe(cell: Cell, seed: int, level: float, guard: Guard) -> list[float]:
    """The function's figures in the first replicate; none if two calls give different ones.

    It is given no seed, so that the probe is the one in older checkpoints.
    """
    if any(cell.random_arguments.values()):
        return []

    def unseeded(replicate: int) -> Callable[[], Any]:
        return partial(cast(Callable[..., Any], cell.method), cell.sample(seed, replicate))

    results = _Calls(cell, unseeded, level, guard)(np.zeros(2, int))
    first, again = _figures(results)
    return first.tolist() if np.allclose(first, again, 1e-9, 1e-9, equal_nan=True) else []
