"""Running a simulation study."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._batch import Arrays, Execution, Identity, run
from jaxdtr._errors import InputError, warn
from jaxdtr._files import PathLike
from jaxdtr._fitting import status_names, warn_of_failures
from jaxdtr._options import confidence_level, names_wrong_keywords, one_of, whole_number
from jaxdtr._simulation.cell import Cell, make_cells, named_methods
from jaxdtr._simulation.jobs import Intervals, simulation_job
from jaxdtr._simulation.results import Simulation
from jaxdtr._simulation.scenario import Scenario, numeric_parameters
from jaxdtr._specification import Estimator
from jaxdtr._tidy import INTERVALS


@names_wrong_keywords
def simulate(
    scenario: Scenario | Sequence[Scenario],
    replicates: int = 500,
    *,
    methods: Sequence[str | Estimator] | Mapping[str, Any] | None = None,
    bootstrap: int = 0,
    interval: str | None = None,
    seed: int = 0,
    level: float = 0.95,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Simulation:
    """Draw many data sets, and fit each with every method, all on the device.

    Parameters
    ----------
    scenario : Scenario, or a list of them
        A list is a grid; see `Scenario.grid`.
    replicates : int, default 500
        Data sets for each scenario. All methods see the same ones.
    methods : list or dict, optional
        Names and `Estimator` objects, or a dict from a label to one of those or to a dict of
        options for `fit`: ``{"penalised": {"penalty": True}}``. The default is mle, naive and
        validation, less any that the scenario has no data for.
    bootstrap : int, default 0
        Resamples of each data set, for bootstrap intervals beside the sandwich's.
    interval : {"percentile", "basic", "normal"}, optional
        As in `Bootstrap.tidy`.
    seed : int, default 0
        Replicate i is ``scenario.sample(seed, i)``.
    level : float, default 0.95
        The confidence level of the intervals.
    executor, checkpoint, chunk_size, progress
        As in `Fit.bootstrap`.

    Returns
    -------
    Simulation
    """
    scenarios: list[Any] = list(scenario) if isinstance(scenario, list | tuple) else [scenario]
    if not scenarios or not all(isinstance(each, Scenario) for each in scenarios):
        raise InputError("scenario must be a jaxdtr.Scenario or a list of them.")
    count, seed = whole_number("replicates", replicates, least=1), whole_number("seed", seed)
    resamples, level = whole_number("bootstrap", bootstrap), confidence_level(level)
    intervals = Intervals(level, resamples, one_of("interval", interval, (None, *INTERVALS)))
    cells = make_cells(scenarios, None if methods is None else named_methods(methods))
    jobs = [simulation_job(c, f"cell{k}", count, seed, intervals) for k, c in enumerate(cells)]
    settings: dict[str, Any] = {
        "analysis": "simulation",
        "seed": seed,
        "bootstrap": resamples,
        "level": level,
    }
    is_usual = any(cell.template.layout.is_earlier.any() for cell in cells) and interval is None
    if resamples and (is_usual or interval not in (None, "percentile")):
        settings["interval"] = interval or "the default"
    execution = Execution(executor, checkpoint, chunk_size, progress)
    results = run(jobs, execution, "Simulation", lambda: _identity(settings, cells))
    _warn(results, resamples)
    return Simulation(cells, results, seed, level)


def _identity(settings: dict[str, Any], cells: list[Cell]) -> Identity:
    settings = settings | {"methods": [cell.method for cell in cells]}
    for cell in cells:
        numbers = {
            name: value.tolist() for name, value in numeric_parameters(cell.scenario).items()
        }
        own = (
            {"n": cell.scenario.n}
            | numbers
            | cell.template.settings.identity(cell.template.is_uniform)
        )
        settings |= {f"{k} (scenario {cell.number}, {cell.method})": v for k, v in own.items()}
    return Identity(settings, [float(number) for cell in cells for number in cell.probe])


def _warn(results: list[Arrays], resamples: int) -> None:
    status = np.concatenate([arrays["status"] for arrays in results])
    warn_of_failures(pd.Series(status_names(status)), "fits")
    if dropped := sum(arrays["dropped"].sum() for arrays in results):
        mean = dropped / len(status)
        warn(f"On average {mean:,.1f} rows were dropped from some stage, for missing values.")
    if resamples:
        failed = np.concatenate([arrays["bootstrap_failed"] for arrays in results])[status == 0]
        if failed.any():
            total = resamples * len(failed)
            warn(f"{failed.sum():,} of {total:,} bootstrap resamples failed and are left out.")
