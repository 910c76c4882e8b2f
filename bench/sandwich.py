"""The general sandwich, by counts, beside the one by blocks that a fit uses.

Usage: python bench/sandwich.py
"""

import time
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxdtr as dtr
from jaxdtr._fit.batch.kernel import float64
from jaxdtr.core._blocks import as_functions_of, solve_blocks
from jaxdtr.core._estimators.stack import blocks_of, reported_vector
from jaxdtr.core._sandwich import covariance_by_blocks, covariance_by_counts
from jaxdtr.core._solvers.newton_method import minimise


def solutions_of(model: Any, study: Any, start: Any) -> Any:
    return solve_blocks(blocks_of(model, study), study, lambda e: minimise(e.derivatives, start))


def by_counts(model: Any, study: Any, solutions: Any) -> Any:
    blocks = blocks_of(model, study)
    return covariance_by_counts(
        lambda s: reported_vector(model, s, as_functions_of(s, blocks, solutions)), study
    )


def by_blocks(model: Any, study: Any, solutions: Any) -> Any:
    return covariance_by_blocks(
        partial(reported_vector, model, study), blocks_of(model, study), study, solutions
    )


def compare(rows: int) -> None:
    scenario = dtr.scenarios.two_stage(rows)
    solved = dtr.fit(scenario.sample(), scenario.stages, surrogate="y_star", outcome="y")._solved
    model, study = solved.analysis.settings.model, jax.device_put(solved.analysis.study)
    solutions = jax.jit(partial(solutions_of, model))(study, solved.estimate.outcome_fit.parameters)
    for form in (by_counts, by_blocks):
        compiled, seconds = jax.jit(partial(form, model)).lower(study, solutions).compile(), []
        for _ in range(10):
            start = time.perf_counter()
            np.testing.assert_allclose(compiled(study, solutions), solved.covariance, atol=1e-9)
            seconds.append(time.perf_counter() - start)
        memory = compiled.memory_analysis().temp_size_in_bytes / 1e6
        print(f"n = {rows:,}, {form.__name__}: {1e3 * min(seconds):.1f} ms, {memory:.1f} MB")


if __name__ == "__main__":
    with float64():
        for size in (2000, 200_000):
            compare(size)
