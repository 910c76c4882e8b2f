"""Running a simulation study."""

import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial
from typing import Any

import numpy as np

from jaxdtr._common.checks import (
    confidence_level,
    listed_choices,
    listing,
    names_wrong_keywords,
    one_of,
    whole_number,
)
from jaxdtr._common.errors import InputError
from jaxdtr._common.files import PathLike
from jaxdtr._common.notes import warn
from jaxdtr._common.progress import shows_work
from jaxdtr._fit.batch.checkpoint import Identity
from jaxdtr._fit.batch.runner import Execution, run
from jaxdtr._fit.failures import warn_if_unmoved
from jaxdtr._fit.intervals import INTERVALS
from jaxdtr._model.estimators.registry import AUTO
from jaxdtr._model.options.estimator import Estimator
from jaxdtr._model.options.method import Method
from jaxdtr._model.options.settings import propensities
from jaxdtr._simulation.cell import Cell, make_cells, named_methods
from jaxdtr._simulation.estimands import ESTIMANDS, Questioning
from jaxdtr._simulation.functions import function_job, function_probe
from jaxdtr._simulation.jobs import Intervals, simulation_job
from jaxdtr._simulation.replicates import CellResults, warn_of_failed, warn_of_lacking_intervals
from jaxdtr._simulation.results import Simulation
from jaxdtr._simulation.scenario.scenario import Scenario, parameters_of


@names_wrong_keywords
@shows_work
def simulate(
    scenario: Scenario | Sequence[Scenario],
    replicates: int = 500,
    *,
    methods: Sequence[str | Estimator | Method | Callable[..., Any]]
    | Mapping[str, Any]
    | None = None,
    estimands: Sequence[str] | str = (),
    propensity: Any = None,
    bootstrap: int = 0,
    m: int | str | None = None,
    interval: str | None = None,
    seed: int = 0,
    level: float = 0.95,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Simulation:
    """Draw many data sets, and fit each with every method.

    Parameters
    ----------
    scenario : Scenario, or a list of them
        A list is a grid; see `Scenario.grid`.
    replicates : int, default 500
        Data sets for each scenario. All methods see the same ones.
    methods : list or dict, optional
        Names, `Estimator` and `Method` objects and functions, or a dict from a label to one of
        those or to a dict of options for `fit`: ``{"penalised": {"penalty": True}}``. The default
        is mle, naive and validation, less any that the scenario has no data for. The name
        ``"true_outcome"`` is a benchmark, which is fitted to every patient's true outcome.
        A dict of options is for ``"mle"`` unless it names a method. ``"auto"`` chooses the prior
        and the rates in each data set, which is slower, or with `bootstrap` once from a pilot.

        ``function(data)`` returns a DataFrame of stage, term and estimate, and if it can
        std_error, or conf_low and conf_high at `level`. Its exceptions are counted as failures.
        Unless there is an `executor`, it is called for one data set at a time. If it has a
        parameter ``seed`` or ``rng``, with no default but None, that is given an integer or a
        NumPy generator which depends only on `seed` and the replicate.
    estimands : list of str, optional
        What to ask of each fit beside its coefficients, on the same executor and checkpoint:
        ``"value"`` of the estimated rule, ``"main_effects"``, the fixed ``"regimes"`` with their
        differences and their test, and the tests of ``"tailoring"``. The estimates are the doubly
        robust ones of `Fit.value` and `Fit.main_effects`. See `Simulation.summary`.
    propensity : optional
        For those estimates, as in `Fit.value`. A method's own option of that name comes before it,
        and the scenario's after it.
    bootstrap : int, default 0
        Resamples of each data set, for bootstrap intervals of the coefficients beside the
        sandwich's. A function gets none, and a warning says so.
    m : int or "adaptive", optional
        The size of each resample, as in `Fit.bootstrap`. An adaptive one is chosen for each data
        set, with an alpha of 0.1.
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
    if m is not None and not resamples:
        raise InputError("m is the size of each bootstrap resample, so it needs bootstrap=.")
    if m is not None and m != "adaptive":
        m = whole_number("m, if not 'adaptive',", m, least=2, most=min(s.n for s in scenarios))
    intervals = Intervals(level, resamples, one_of("interval", interval, (None, *INTERVALS)), m)
    wanted = listed_choices("estimands", estimands, ESTIMANDS)
    propensities(propensity, len(scenarios[0].stages))  # It may not be used until much later.
    named = {} if methods is None else named_methods(methods)
    cells = [
        cell for each in enumerate(scenarios) for cell in make_cells(*each, named, resamples > 0)
    ]
    if resamples and (functions := dict.fromkeys(c.label for c in cells if c.is_function)):
        warn(
            f"No bootstrap is run for {listing(functions)}, since a function of a DataFrame is too "
            "slow to resample. Write it as a jaxdtr.Method, or have it return its own limits."
        )
    for cell in cells if resamples else ():
        if not cell.is_function and cell.template.settings.impute:
            raise InputError(
                f"{cell.label!r} imputes covariates, which a bootstrap would have to do again in "
                "every resample. Leave bootstrap= out, or simulate that method by itself."
            )
    # A user's function may not be safe in threads.
    guard = threading.Lock() if executor is None else nullcontext()
    jobs = [
        simulation_job(cell, f"cell{k}", count, seed, intervals)
        if cell.is_compiled
        else function_job(cell, f"cell{k}", count, partial(cell.analysis, seed), level, guard)
        for k, cell in enumerate(cells)
    ]
    settings = {"analysis": "simulation", "seed": seed, "bootstrap": resamples, "level": level}
    settings |= {"m": m} if m else {}
    # Checkpoints of format 1 name no interval and hold percentile intervals, so those go unnamed.
    # With one stage they are the default.
    unnamed = "percentile" if any(c.layout.is_earlier.any() for c in cells) else None
    if resamples and interval != unnamed:
        settings["interval"] = interval or "the default"
    execution = Execution(executor, checkpoint, chunk_size, progress)
    identity = cache(partial(_identity, settings, cells, guard))
    arrays = run(jobs, execution, "Simulation", identity)
    results = [CellResults(*pair, level) for pair in zip(cells, arrays, strict=True)]
    warn_of_failed(results, "fits")
    warn_of_lacking_intervals(results)
    _warn_of_losses([each for each in results if each.cell.is_compiled], resamples)
    answers = Questioning(results, seed, propensity, execution, identity).answers(wanted)
    return Simulation(Questioning(results, seed, propensity), answers)


def _identity(
    settings: dict[str, Any], cells: list[Cell], guard: AbstractContextManager[Any]
) -> Identity:
    settings, probe = settings | {"methods": [cell.label for cell in cells]}, []
    for cell in cells:
        described: dict[str, Any] = {"n": cell.scenario.n}
        described |= {k: np.asarray(v).tolist() for k, v in parameters_of(cell.scenario).items()}
        described |= cell.template.settings.identity(cell.template.is_uniform)
        described |= {"method": "a function"} if cell.is_function else {}
        described |= {"method": AUTO} if cell.template.settings.undecided else {}
        settings |= {f"{k} (scenario {cell.number}, {cell.label})": v for k, v in described.items()}
        probe += cell.probe
        if cell.is_function:
            probe += function_probe(cell, settings["seed"], settings["level"], guard)
    return Identity(settings, list(map(float, probe)))


def _warn_of_losses(results: list[CellResults], resamples: int) -> None:
    if dropped := sum(each.arrays["dropped"].sum() for each in results):
        mean = dropped / sum(len(each.converged) for each in results)
        warn(f"On average {mean:,.1f} rows were dropped from some stage, for missing values.")
    for each in results if resamples > 1 else ():
        blips = np.ix_(each.converged, each.positions("blips"))
        limits = [each.arrays[f"bootstrap_conf_{end}"][blips].ravel() for end in ("low", "high")]
        warn_if_unmoved(np.array(limits), each.cell.template.settings)
    if failed := sum(each.bootstrap_failed for each in results):
        total = resamples * sum(each.converged.sum() for each in results)
        warn(f"{failed:,} of {total:,} bootstrap resamples failed and are left out.")
