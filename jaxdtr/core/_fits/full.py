"""A whole fit, with every safeguard and the sandwich."""

from functools import partial
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax

from jaxdtr.core._arrays import Matrix, Scalar, StatusCode
from jaxdtr.core._blocks import (
    AnyEquations,
    Block,
    Solutions,
    as_functions_of,
    first_failure,
    parameters_of,
    solve_blocks,
    solve_concave,
)
from jaxdtr.core._equations import Equations, LinearEquations
from jaxdtr.core._estimators.q_learning import blocks_of, reported_vector
from jaxdtr.core._fits.search import Objective, diagnosed, search
from jaxdtr.core._fits.warm_start import (
    WarmStart,
    WarmStarts,
    in_float32,
    is_peak,
    quasi_newton,
    suits_quasi_newton,
)
from jaxdtr.core._outcome import OUTCOME, OutcomeModel, TablesAndPrior
from jaxdtr.core._sandwich import covariance_by_blocks
from jaxdtr.core._solvers.linalg import factorise
from jaxdtr.core._solvers.newton_method import Solution
from jaxdtr.core._study import Model, Study


class Estimate(NamedTuple):
    """A fit. `reported` is laid out by `reported_vector`; `optima` has the loss from each start."""

    reported: Array
    covariance: Matrix
    status: StatusCode
    iterations: Array
    loss: Scalar
    log_likelihood: Scalar
    warm_starts: WarmStarts
    optima: Array

    @property
    def outcome_fit(self) -> WarmStart:
        return self.warm_starts[OUTCOME]


def estimate(
    model: Model, study: Study, warm_start: WarmStart | None = None, is_differentiable: bool = False
) -> Estimate:
    """Fit a study from its own starting values.

    A `warm_start` from a like study saves time: if the shortcut arrives, Newton has only to confirm it.
    Derivatives by the study's arrays cost time to trace, so they are there only if asked for.
    """
    blocks, optima, linear = blocks_of(model, study), [], []
    still = lax.stop_gradient(study) if is_differentiable else study

    def solver(block: Block, equations: AnyEquations) -> Solution:
        if isinstance(equations, LinearEquations):
            linear.append(block.name)
        if block.name != OUTCOME:
            return solve_concave(block, equations)
        objective, first = Objective(model, still, cast(Equations, equations)), still.starts[0]
        if warm_start is not None and suits_quasi_newton(model):
            rough = None
            if model.takes_float32 and not block.needs:
                rough = cast(Equations, block.equations(in_float32(still), {}))
            descent = quasi_newton(objective.equations, warm_start, rough)
            first = jnp.where(is_peak(objective, warm_start, descent), descent.end, first)
        found = search(objective, first)
        optima.append(found.optima)
        return diagnosed(objective, found.best)

    solutions = solve_blocks(blocks, still, solver)
    if is_differentiable:
        solutions = _with_derivatives(blocks, study, solutions)
    reported, outcome = partial(reported_vector, model, study), solutions[OUTCOME]
    trusted = OUTCOME if model.model_based else None
    return Estimate(
        reported(parameters_of(solutions)),
        covariance_by_blocks(reported, blocks, study, solutions, trusted),
        first_failure(solutions),
        outcome.iterations,
        outcome.value,
        -outcome.value - TablesAndPrior(OutcomeModel(model, study)).log_prior(outcome.parameters),
        {
            k: WarmStart(s.parameters, s.inverse_hessian)
            for k, s in solutions.items()
            if k not in linear
        },
        optima[0],
    )


def _with_derivatives(blocks: list[Block], study: Study, solutions: Solutions) -> Solutions:
    """The curvature moves too, so that the covariance has derivatives. It must be symmetric."""
    roots, moving = as_functions_of(study, blocks, solutions), {}
    for block in blocks:
        at = roots[block.name]
        _, information = block.equations(study, roots).score_and_information(at)
        moving[block.name] = solutions[block.name]._replace(
            parameters=at, inverse_hessian=factorise(information).inverse()
        )
    return moving
