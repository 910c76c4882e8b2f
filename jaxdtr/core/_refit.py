"""Refit every stage of a replicate, starting from the full study's solution."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdtr.core._design import lacks_rank
from jaxdtr.core._estimate import diagnose, report
from jaxdtr.core._linalg import only_if
from jaxdtr.core._model import Model, Study
from jaxdtr.core._newton import Solution
from jaxdtr.core._objective import Objective
from jaxdtr.core._recursion import earlier_stages
from jaxdtr.core._search import is_weak, ran_off, search
from jaxdtr.core._shortcut import Anchor, has_shortcut, saturated, shortcut
from jaxdtr.core._status import Status

_WEAKER = 1.5  # A replicate's variances can well exceed its study's by this factor.


class Refit(NamedTuple):
    """In a fit that converged, `ran_off` means that a rate formula gives some group a rate of 0."""

    reported: Array
    status: Array
    iterations: Array
    ran_off: Array


def refit(model: Model, study: Study, anchor: Anchor, only_weights_vary: bool) -> Refit:
    """Estimates without errors, to the tolerance and with the diagnoses of a full fit."""
    objective = Objective(model, study)
    collinear = lacks_rank(study.stages[-1].design, study.total_weights)
    solution, extreme = _from_anchor(objective, anchor, collinear, only_weights_vary)
    earlier = earlier_stages(model, study, solution.parameters[: study.stages[-1].design.width])
    stacked = jnp.concatenate([*(fit.coefficients for fit in earlier), solution.parameters])
    status = diagnose(objective, solution, earlier, extreme)
    status = jnp.where(collinear, int(Status.COLLINEAR), status)
    at_infinity = jnp.any(ran_off(model, study, solution.inverse_hessian))
    return Refit(report(objective, stacked), status, solution.iterations, at_infinity)


def _from_anchor(
    objective: Objective, anchor: Anchor, hopeless: Array, only_weights_vary: bool
) -> tuple[Solution, Array]:
    """Try the shortcut, and give the solver whatever it cannot vouch for.

    A weak study's replicates may lie on other peaks, so they start afresh, as a full fit would.
    """
    weak = is_weak(objective, _WEAKER * anchor.inverse_hessian)
    fresh = objective.study.starts[0]
    # From infinity, a coefficient could never come back.
    lost = ran_off(objective.model, objective.study, anchor.inverse_hessian)
    start, solved, count = jnp.where(lost, fresh, anchor.parameters), hopeless, jnp.int32(0)
    if has_shortcut(objective.model):
        quick = shortcut(objective, anchor, only_weights_vary)
        start = jnp.where(quick.stationary, quick.parameters, start)
        solved, count = (quick.certain & ~weak) | hopeless, quick.iterations
    solution = search(objective, jnp.where(weak, fresh, start), solved).best
    extreme = only_if(~solved, lambda at: saturated(objective, at), solution.parameters)
    return solution._replace(iterations=count + solution.iterations), extreme
