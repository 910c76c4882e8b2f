"""Refit every stage of a replicate, starting from the full study's solution."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdtr.core._design import lacks_rank
from jaxdtr.core._estimate import diagnose, report, solve
from jaxdtr.core._linalg import only_if
from jaxdtr.core._model import Model, Study
from jaxdtr.core._newton import Solution, minimise
from jaxdtr.core._objective import Objective
from jaxdtr.core._recursion import earlier_stages
from jaxdtr.core._shortcut import Anchor, has_shortcut, saturated, shortcut
from jaxdtr.core._status import Status


class Refit(NamedTuple):
    reported: Array
    status: Array
    iterations: Array


def refit(model: Model, study: Study, anchor: Anchor, only_weights_vary: bool) -> Refit:
    """Estimates without errors, to the tolerance and with the diagnoses of a full fit."""
    objective = Objective(model, study)
    collinear = lacks_rank(study.stages[-1].design, study.total_weights)
    if model.solver != "newton":
        solution = solve(objective, anchor.parameters)
        extreme = saturated(objective, solution.parameters)
    else:
        solution, extreme = _from_anchor(objective, anchor, collinear, only_weights_vary)
    earlier = earlier_stages(model, study, solution.parameters[: study.stages[-1].design.width])
    stacked = jnp.concatenate([*(fit.coefficients for fit in earlier), solution.parameters])
    status = diagnose(objective, solution, earlier, extreme)
    status = jnp.where(collinear, int(Status.COLLINEAR), status)
    return Refit(report(objective, stacked), status, solution.iterations)


def _from_anchor(
    objective: Objective, anchor: Anchor, hopeless: Array, only_weights_vary: bool
) -> tuple[Solution, Array]:
    """Try the shortcut, and give Newton whatever it cannot vouch for."""
    if not has_shortcut(objective.model):
        solution = minimise(objective.derivatives, anchor.parameters, hopeless)
        return solution, saturated(objective, solution.parameters)
    quick = shortcut(objective, anchor, only_weights_vary)
    solved = quick.certain | hopeless
    start = jnp.where(quick.stationary, quick.parameters, anchor.parameters)
    solution = minimise(objective.derivatives, start, solved)
    extreme = only_if(~solved, lambda at: saturated(objective, at), solution.parameters)
    return solution._replace(iterations=quick.iterations + solution.iterations), extreme
