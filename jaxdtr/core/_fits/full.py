"""A whole fit, with every safeguard and the sandwich."""

from typing import Any, NamedTuple

from jax import Array, lax

from jaxdtr.core._arrays import xp
from jaxdtr.core._blocks import (
    Block,
    Solutions,
    as_functions_of,
    first_failure,
    parameters_of,
    solve_blocks,
)
from jaxdtr.core._equations import Equations
from jaxdtr.core._estimators.stack import blocks_of, reported_slopes, reported_vector
from jaxdtr.core._fits.search import Objective, diagnosed, search
from jaxdtr.core._fits.warm_start import (
    WarmStart,
    WarmStarts,
    in_float32,
    is_peak,
    quasi_newton,
    suits_quasi_newton,
)
from jaxdtr.core._outcome import OutcomeModel
from jaxdtr.core._sandwich import covariance, linearise, loadings
from jaxdtr.core._solvers.linalg import factorise
from jaxdtr.core._solvers.newton_method import Solution
from jaxdtr.core._study import OUTCOME, Model, Study
from jaxdtr.core._types import Matrix, Scalar, StatusCode


class Estimate(NamedTuple):
    """The result of a full fit.

    `reported` is laid out by `reported_vector`. `optima` has the loss reached from each start.

    The rest is for a user's method: its own numbers, and any `Rule` for each stage. Where it gave
    `backwards` a model of its own and returned no rule, `is_projected` is set.
    """

    reported: Array
    covariance: Matrix
    status: StatusCode
    iterations: Array
    loss: Scalar
    log_likelihood: Scalar
    warm_starts: WarmStarts
    optima: Array
    extras: dict[str, Array] | None = None
    rules: tuple[Any, ...] = ()
    is_projected: Array | None = None

    @property
    def outcome_fit(self) -> WarmStart:
        return self.warm_starts[OUTCOME]


def estimate(
    model: Model,
    study: Study,
    warm_start: WarmStart | None = None,
    is_differentiable: bool = False,
    needs_errors: bool = True,
) -> Estimate:
    """Fit a study from its own starting values, with the sandwich covariance if it `needs_errors`.

    A `warm_start` from a similar study saves time: cheap quasi-Newton steps go first, and Newton's
    method has only to confirm their result. Derivatives by the study's arrays are slow to trace, so
    the result has them only if `is_differentiable`.
    """
    if model.procedure:
        return model.procedure.estimate(model, study, {OUTCOME: warm_start}, needs_errors)
    blocks, optima = blocks_of(model, study), []
    frozen = lax.stop_gradient(study) if is_differentiable else study

    def solver(equations: Equations) -> Solution:
        objective, first = Objective(model, frozen, equations), frozen.starts[0]
        if warm_start is not None and suits_quasi_newton(model):
            rough = None
            if model.takes_float32:
                outcome_model = OutcomeModel(model, in_float32(frozen))
                rough = outcome_model.equations(in_float32(equations.weights))
            descent = quasi_newton(equations, warm_start, rough)
            first = xp.where(is_peak(objective, warm_start, descent), descent.end, first)
        searched = search(objective, first)
        optima.append(searched.optima)
        return diagnosed(objective, searched.best)

    solutions = solve_blocks(blocks, frozen, solver)
    if is_differentiable:
        solutions = _with_derivatives(blocks, study, solutions)
    roots, outcome = parameters_of(solutions), solutions[OUTCOME]
    spread = xp.full((1, 1), xp.nan)
    if needs_errors:
        stack = linearise(blocks, study, solutions)
        moves = loadings(stack, reported_slopes(model, study, roots))
        spread = covariance(blocks, study, stack, moves, OUTCOME if model.model_based else None)
    return Estimate(
        reported_vector(model, study, roots),
        spread,
        first_failure(solutions),
        outcome.iterations,
        outcome.value,
        -outcome.value - OutcomeModel(model, study).log_prior(outcome.parameters),
        {k: WarmStart(s.parameters, s.inverse_hessian) for k, s in solutions.items()},
        optima[0],
    )


def _with_derivatives(blocks: list[Block], study: Study, solutions: Solutions) -> Solutions:
    """The solutions, with parameters and inverse Hessians that are differentiable by the study.

    The covariance needs the inverse Hessians' derivatives for its own. Every block's information
    matrix must be symmetric.
    """
    roots, differentiable = as_functions_of(study, blocks, solutions), {}
    for block in blocks:
        at = roots[block.name]
        information = block.equations(study, roots).information(at)
        differentiable[block.name] = solutions[block.name]._replace(
            parameters=at, inverse_hessian=factorise(information).inverse()
        )
    return differentiable
