"""Each way of doing the two jobs that are compared: a bootstrap, and a simulation study.

A contender takes the study's columns and returns a `Contender`.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import baselines
import numpy as np
from baselines import Columns

N, RATIO, RATE = 2000, 0.3, 0.2


class Contender(NamedTuple):
    """`run` does that many replicates. `answer` gives numbers that all of a kind must share."""

    run: Callable[[int], Any]
    answer: Callable[[], np.ndarray]


def read(path: str | Path) -> Columns:
    table = np.genfromtxt(path, delimiter=",", names=True)
    return {column: table[column].copy() for column in table.dtype.names}


def _loop(columns: Columns, refit: Callable[[np.ndarray], np.ndarray]) -> Contender:
    data, rng = baselines.arrays(columns), np.random.default_rng(0)

    def one(weights: np.ndarray) -> np.ndarray:
        return baselines.both_stages(data, weights, refit(weights))

    return Contender(
        lambda count: [one(baselines.resample(rng, N)) for _ in range(count)],
        lambda: one(columns["count"]),
    )


def scipy_bfgs(columns: Columns) -> Contender:
    data = baselines.arrays(columns)
    return _loop(columns, lambda weights: baselines.fit_bfgs(data, weights))


def numpy_newton(columns: Columns) -> Contender:
    data = baselines.arrays(columns)
    start = baselines.fit_bfgs(data, np.ones(N))
    return _loop(columns, lambda weights: baselines.fit_newton(data, weights, start))


def statsmodels_naive(columns: Columns) -> Contender:
    import statsmodels.api as sm

    design, family = baselines.arrays(columns).design, sm.families.Binomial()
    return _loop(
        columns, lambda w: sm.GLM(columns["y_star"], design, family, freq_weights=w).fit().params
    )


def plain_vmap(columns: Columns) -> Contender:
    """Five undamped Newton steps on ``jax.hessian`` from the full fit, 256 replicates at once."""
    import jax

    from jaxdtr.core import log_likelihood

    jax.config.update("jax_enable_x64", True)
    data, rng = baselines.arrays(columns), np.random.default_rng(0)
    start = baselines.fit_bfgs(data, np.ones(N))
    start[-2:] = np.exp(start[-2:] / 2)

    def refit(weights: jax.Array) -> jax.Array:
        def step(_: int, point: jax.Array) -> jax.Array:
            arguments = point, data.design, columns["y_star"], columns["y"], weights
            hessian = jax.hessian(log_likelihood)(*arguments)
            return point - jax.numpy.linalg.solve(hessian, jax.grad(log_likelihood)(*arguments))

        return jax.lax.fori_loop(0, 5, step, start)

    compiled = jax.jit(jax.vmap(refit))

    def batch(weights: np.ndarray) -> list[np.ndarray]:
        fits = zip(weights, np.asarray(compiled(weights)), strict=True)
        return [baselines.both_stages(data, w, last) for w, last in fits]

    def run(count: int) -> None:
        for _ in range(0, count, 256):
            batch(np.array([baselines.resample(rng, N) for _ in range(256)]))

    return Contender(run, lambda: batch(np.tile(columns["count"], (256, 1)))[0])


def jaxdtr_fit(columns: Columns, method: str = "mle") -> Any:
    import jaxdtr as dtr

    return dtr.fit(
        columns, dtr.scenarios.two_stage().stages, surrogate="y_star", outcome="y", method=method
    )


def jaxdtr_mle(columns: Columns, method: str = "mle") -> Contender:
    fit = jaxdtr_fit(columns, method)
    return Contender(
        lambda count: fit.bootstrap(count, progress=False),
        lambda: fit.bootstrap(1, progress=False).draws.to_numpy()[0, :14],
    )


def jaxdtr_naive(columns: Columns) -> Contender:
    return jaxdtr_mle(columns, "naive")


def scipy_simulation(columns: Columns) -> Contender:
    rng, weights = np.random.default_rng(0), np.ones(N)

    def one(drawn: Columns) -> np.ndarray:
        data = baselines.arrays(drawn)
        parameters = baselines.fit_bfgs(data, weights)
        coefficients = baselines.both_stages(data, weights, parameters)
        return np.concatenate(
            [coefficients, baselines.sandwich_errors(data, parameters, coefficients)[:14]]
        )

    return Contender(
        lambda count: [one(baselines.draw(2, rng, N, RATIO, RATE)) for _ in range(count)],
        lambda: one(columns),
    )


def jaxdtr_simulation(_: Columns) -> Contender:
    import jaxdtr as dtr

    scenario = dtr.scenarios.two_stage(N, validation_ratio=RATIO, gamma10=RATE, gamma01=RATE)

    def run(count: int) -> Any:
        return dtr.simulate(scenario, count, methods=["mle"], progress=False)

    return Contender(
        run, lambda: run(1).tidy()[["estimate", "std_error"]][:14].to_numpy().T.ravel()
    )
