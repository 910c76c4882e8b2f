"""The jobs that a card is given, all on the paper's two-stage design."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxdtr import methods, scenarios
from jaxdtr._results.fit import fit
from jaxdtr._results.sensitivity import sensitivity
from jaxdtr._simulation.running import simulate


class Outcome(NamedTuple):
    """Each replicate's `numbers` and `status`. `errors` is the unit for each column of numbers."""

    numbers: np.ndarray
    status: np.ndarray
    errors: np.ndarray


Run = Callable[..., Outcome]  # of a count of replicates, and options such as a checkpoint


class Job(NamedTuple):
    """`prepare` does the part that is not timed. It runs a `share` of the replicates asked for."""

    prepare: Callable[[], Run]
    share: float = 1.0


def bootstrap(n: int, **options: Any) -> Run:
    """The bootstrap of one study of `n` patients, fitted with these options."""
    scenario = scenarios.two_stage(n)
    data = scenario.sample(1).assign(site=np.arange(n) % 50)
    fitted = fit(data, scenario.stages, surrogate="y_star", outcome="y", **options)

    def run(count: int, **execution: Any) -> Outcome:
        result = fitted.bootstrap(count, progress=False, **execution)
        numbers = result.draws.to_numpy()
        return Outcome(numbers, result.status["status"].to_numpy(), result.draws.std().to_numpy())

    return run


def simulation(resamples: int = 0) -> Run:
    """Data sets of 2,000 with the sandwich, and with a bootstrap of each if it has `resamples`."""
    scenario = scenarios.two_stage(2000)
    limits = ["bootstrap_conf_low", "bootstrap_conf_high"] if resamples else []
    columns = ["estimate", "std_error", *limits]

    def run(count: int) -> Outcome:
        study = simulate(scenario, count, methods=["mle"], bootstrap=resamples, progress=False)
        tidy = study.tidy()
        errors = tidy.groupby(["stage", "component", "term"], sort=False)["std_error"].median()
        numbers = tidy[columns].to_numpy().reshape(count, -1)
        return Outcome(numbers, tidy["status"].to_numpy(), errors.to_numpy().repeat(len(columns)))

    return run


def grid() -> Run:
    """Four known rates, which share the count of resamples between them."""
    scenario, rates = scenarios.two_stage(2000), [0.0, 0.05, 0.1, 0.15]
    scan = partial(sensitivity, scenario.sample(1), scenario.stages, surrogate="y_star")

    def run(count: int) -> Outcome:
        tidy = scan(gamma10=rates, bootstrap=count // len(rates), progress=False).tidy()
        numbers = tidy[["estimate", "std_error", "conf_low", "conf_high"]].to_numpy().T
        return Outcome(numbers, np.isnan(numbers), tidy["std_error"].to_numpy())

    return run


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
