"""Refit every stage of a replicate, starting from the full study's solution."""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxdtr.core._arrays import Flag, StatusCode
from jaxdtr.core._blocks import (
    AnyEquations,
    Block,
    first_failure,
    parameters_of,
    solve_blocks,
    solve_concave,
)
from jaxdtr.core._equations import Equations
from jaxdtr.core._estimators import blocks_of, reported_vector
from jaxdtr.core._fits.search import Objective, diagnosed, is_weak, ran_off, saturated, search
from jaxdtr.core._fits.shortcut import Anchor, has_shortcut, shortcut
from jaxdtr.core._outcome import OUTCOME
from jaxdtr.core._solvers import Solution
from jaxdtr.core._status import Status
from jaxdtr.core._study import Model, Study
from jaxdtr.core._tuning import lacks_rank, only_if

_WEAKER = 1.5  # A replicate's variances can well exceed its study's by this factor.


class Refit(NamedTuple):
    """In a fit that converged, `ran_off` means that a rate formula gives some group a rate of 0."""

    reported: Array
    status: StatusCode
    iterations: Array
    ran_off: Flag


def refit(model: Model, study: Study, anchor: Anchor, only_weights_vary: bool) -> Refit:
    """Estimates without errors, to the tolerance and with the diagnoses of a full fit."""

    def solver(block: Block, equations: AnyEquations) -> Solution:
        if block.name != OUTCOME:
            return solve_concave(block, equations)
        objective = Objective(model, study, cast(Equations, equations))
        return _from_anchor(objective, anchor, only_weights_vary)

    solutions = solve_blocks(blocks_of(model, study), study, solver)
    outcome = solutions[OUTCOME]
    return Refit(
        reported_vector(model, study, parameters_of(solutions)),
        first_failure(solutions),
        outcome.iterations,
        jnp.any(ran_off(model, study, outcome.inverse_hessian)),
    )


def _from_anchor(objective: Objective, anchor: Anchor, only_weights_vary: bool) -> Solution:
    """Try the shortcut, and give the solver whatever it cannot vouch for.

    A weak study's replicates may lie on other peaks, so they start afresh, as a full fit would.
    """
    model, study, equations = objective
    collinear = lacks_rank(study.outcome_design, equations.weights)
    weak, fresh = is_weak(objective, _WEAKER * anchor.inverse_hessian), study.starts[0]
    # From infinity, a coefficient could never come back.
    lost = ran_off(model, study, anchor.inverse_hessian)
    start, is_done, count = jnp.where(lost, fresh, anchor.parameters), collinear, jnp.int32(0)
    if has_shortcut(model):
        quick = shortcut(objective, anchor, only_weights_vary)
        start = jnp.where(quick.stationary, quick.parameters, start)
        is_done, count = (quick.certain & ~weak) | collinear, quick.iterations
    solution = search(objective, jnp.where(weak, fresh, start), is_done).best
    extreme = only_if(~is_done, lambda at: saturated(objective, at), solution.parameters)
    status = jnp.where(
        collinear, int(Status.COLLINEAR), diagnosed(objective, solution, extreme).status
    )
    return solution._replace(iterations=count + solution.iterations, status=status)
