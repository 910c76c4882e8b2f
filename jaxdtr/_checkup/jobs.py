"""The jobs that a card is given, all on the paper's two-stage design."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxdtr import methods, scenarios
from jaxdtr._results.bootstrap import Bootstrap
from jaxdtr._results.fit import fit
from jaxdtr._results.sensitivity import Sensitivity, sensitivity
from jaxdtr._simulation.results import Simulation
from jaxdtr._simulation.running import simulate


class Outcome(NamedTuple):
    """Each replicate's `numbers` and `status`. `errors` is the unit for each column of numbers."""

    numbers: np.ndarray
    status: np.ndarray
    errors: np.ndarray


class Work(NamedTuple):
    """`run` is the public call for a count of replicates. Only it is timed, and not `read`."""

    run: Callable[..., Any]
    read: Callable[[Any], Outcome]


class Job(NamedTuple):
    """`prepare` does the part that is not timed. It runs a `share` of the replicates asked for."""

    prepare: Callable[[], Work]
    share: float = 1.0


def bootstrap(n: int, **options: Any) -> Work:
    """The bootstrap of one study of `n` patients, fitted with these options."""
    scenario = scenarios.two_stage(n)
    data = scenario.sample(1).assign(site=np.arange(n) % 50)
    fitted = fit(data, scenario.stages, surrogate="y_star", outcome="y", **options)

    def read(result: Bootstrap) -> Outcome:
        draws = result.draws
        return Outcome(draws.to_numpy(), result.status["status"].to_numpy(), draws.std().to_numpy())

    return Work(partial(fitted.bootstrap, progress=False), read)


def simulation(resamples: int = 0) -> Work:
    """Data sets of 2,000 with the sandwich, and with a bootstrap of each if it has `resamples`."""
    limits = ["bootstrap_conf_low", "bootstrap_conf_high"] if resamples else []
    columns = ["estimate", "std_error", *limits]

    def read(result: Simulation) -> Outcome:
        tidy = result.tidy()
        by_term = tidy.groupby(["stage", "component", "term"], sort=False)["std_error"].median()
        errors = by_term.to_numpy().repeat(len(columns))
        numbers = tidy[columns].to_numpy().reshape(-1, len(errors))
        return Outcome(numbers, tidy["status"].to_numpy(), errors)

    options: Any = {"methods": ["mle"], "bootstrap": resamples, "progress": False}
    return Work(partial(simulate, scenarios.two_stage(2000), **options), read)


def grid() -> Work:
    """Four known rates, which share the count of resamples between them."""
    scenario, rates = scenarios.two_stage(2000), [0.0, 0.05, 0.1, 0.15]
    scan = partial(sensitivity, scenario.sample(1), scenario.stages, surrogate="y_star")

    def read(result: Sensitivity) -> Outcome:
        tidy = result.tidy()
        numbers = tidy[["estimate", "std_error", "conf_low", "conf_high"]].to_numpy().T
        return Outcome(numbers, tidy["status"].to_numpy(), tidy["std_error"].to_numpy())

    return Work(lambda n: scan(gamma10=rates, bootstrap=n // len(rates), progress=False), read)


USUAL = "Bootstrap"
JOBS = {
    USUAL: Job(partial(bootstrap, 2000)),
    "Simulation": Job(simulation, 1 / 5),
    "Simulation, 100 resamples": Job(partial(simulation, 100), 1 / 100),
    "A million patients": Job(partial(bootstrap, 1_000_000), 1 / 1000),
    "Small study, n = 500": Job(partial(bootstrap, 500), 1 / 2),
    "Weak data, n = 200": Job(partial(bootstrap, 200), 1 / 10),
    "50 clusters": Job(partial(bootstrap, 2000, cluster="site"), 1 / 2),
    "Grid of rates": Job(grid, 1 / 2),
    "A Method": Job(lambda: bootstrap(2000, method=methods.soft_threshold()), 1 / 5),
}
