"""Refit every stage of a replicate, starting from the full study's solution."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdtr.core._estimate import (
    Anchor,
    belongs_to,
    diagnose,
    lacks_rank,
    report,
    saturated,
    solve,
)
from jaxdtr.core._linalg import only_if
from jaxdtr.core._model import Model, Study
from jaxdtr.core._newton import Solution, minimise
from jaxdtr.core._objective import Objective
from jaxdtr.core._quasi_newton import bfgs
from jaxdtr.core._recursion import earlier_stages
from jaxdtr.core._status import Status

_NEAR_BOUNDARY = 1e-3  # the square root of a rate's odds
_FAR_FROM_BOUNDARY = 10.0


class Refit(NamedTuple):
    reported: Array
    status: Array
    iterations: Array


def refit(model: Model, study: Study, anchor: Anchor) -> Refit:
    """Estimates without errors, to the tolerance and with the diagnoses of a full fit."""
    objective = Objective(model, study)
    collinear = lacks_rank(study)
    if model.solver != "newton":
        solution = solve(objective, anchor.parameters)
        extreme = saturated(objective, solution.parameters)
    else:
        solution, extreme = _from_anchor(objective, anchor, collinear)
    earlier = earlier_stages(model, study, solution.parameters[: study.stages[-1].design.width])
    stacked = jnp.concatenate([*(fit.coefficients for fit in earlier), solution.parameters])
    status = diagnose(objective, solution, earlier, extreme)
    status = jnp.where(collinear, int(Status.COLLINEAR), status)
    return Refit(report(objective, stacked), status, solution.iterations)


def _from_anchor(objective: Objective, anchor: Anchor, hopeless: Array) -> tuple[Solution, Array]:
    """Try quasi-Newton steps, and give Newton whatever they cannot vouch for.

    They see no curvature, so they cannot tell an optimum from a plateau or a saddle. Plateaus
    need a saturated probability and saddles a rate of 0; Newton checks both. Models with other
    parameters have no such guarantee, and go straight to Newton.
    """
    model, start = objective.model, anchor.parameters
    roots = model.rates_named("constant")
    if not model.is_likelihood or len(model.names) > 1 + len(roots):
        solution = minimise(objective.derivatives, start, hopeless)
        return solution, saturated(objective, solution.parameters)

    def gradient(parameters: Array) -> Array:
        return -objective.score(parameters)

    point, stationary, count = bfgs(gradient, start, gradient(start), anchor.inverse_hessian)
    size = jnp.where(belongs_to(model, objective.study, roots), jnp.abs(point), 1.0)
    interior = ((size > _NEAR_BOUNDARY) & (size < _FAR_FROM_BOUNDARY)).all()
    near = stationary & ~saturated(objective, point)
    solved = (near & interior) | hopeless
    solution = minimise(objective.derivatives, jnp.where(near, point, start), solved)
    solution = solution._replace(iterations=count + solution.iterations)
    return solution, only_if(~solved, lambda: saturated(objective, solution.parameters), ~near)
