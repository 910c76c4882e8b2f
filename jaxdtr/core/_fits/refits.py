"""Refitting a study for many replicates: from a warm start where that is safe, or else in full."""

from functools import reduce
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax

from jaxdtr.core._arrays import Flag, StatusCode
from jaxdtr.core._blocks import (
    AnyEquations,
    Block,
    Solutions,
    first_failure,
    parameters_of,
    solve_blocks,
    solve_concave,
)
from jaxdtr.core._equations import Equations, LinearEquations
from jaxdtr.core._estimators.q_learning import blocks_of, reported_vector
from jaxdtr.core._fits.full import Estimate, estimate
from jaxdtr.core._fits.resampling import replicate_key, resample
from jaxdtr.core._fits.search import Objective, diagnosed, is_weak, ran_off, search
from jaxdtr.core._fits.warm_start import (
    Anchor,
    Anchors,
    has_arrived,
    has_shortcut,
    in_float32,
    is_on_plateau,
    is_peak,
    shortcut,
)
from jaxdtr.core._outcome import OUTCOME
from jaxdtr.core._screen import screened
from jaxdtr.core._solvers.newton_method import Solution
from jaxdtr.core._solvers.quasi_newton import Descent
from jaxdtr.core._status import Status
from jaxdtr.core._study import Model, Study
from jaxdtr.core._tuning.control import computed_once, in_bundles
from jaxdtr.core._tuning.design import lacks_rank
from jaxdtr.core._tuning.threefry import fold_in

UNSURE = -1  # in place of a `Status`, where the shortcut cannot tell
_WEAKER = 1.5  # A replicate's variances can well exceed its study's by this factor.
_FEWEST_ROUGH_ROWS = 512  # Below this a step's cost is not in its arithmetic.


class Refit(NamedTuple):
    """In a fit that converged, `ran_off` means that a rate formula gives some group a rate of 0."""

    reported: Array
    status: StatusCode
    iterations: Array
    ran_off: Flag


def needs_care(model: Model, study: Study, anchor: Anchor) -> Any:
    """Whether every replicate must be searched for in full. It works on NumPy arrays too."""
    return _is_no_start(model, study, anchor).any() | (not has_shortcut(model))


def _is_no_start(model: Model, study: Study, anchor: Anchor) -> Any:
    """By parameter. A weak study's replicates may be on other peaks; none leaves infinity."""
    variances = anchor.inverse_hessian
    return ran_off(model, study, variances) | is_weak(model, study, _WEAKER * variances)


def with_scores(model: Model, study: Study, anchors: Anchors) -> Anchors:
    """For replicates that differ only in their counts: a first gradient is then one product."""
    if study.outcome_design.pairs is None:  # Nor would the scores fit.
        return anchors
    roots, shared = {name: anchor.parameters for name, anchor in anchors.items()}, {}
    for block in blocks_of(model, study):
        if block.name in anchors and not block.needs:
            scores = jnp.concatenate(block.equations(study, {}).patient_scores(roots[block.name]))
            scores = in_float32(scores) if _has_rough_steps(model, study) else scores
            shared[block.name] = anchors[block.name]._replace(scores=computed_once(scores))
    return anchors | shared


def refit_quickly(model: Model, study: Study, anchors: Anchors) -> Refit:
    """Estimates without errors, to the tolerance of a full fit, or else `UNSURE`."""
    solutions: Solutions = {}
    for block in blocks_of(model, study):
        roots = parameters_of(solutions)
        equations, rough = block.equations(study, roots), None
        if isinstance(equations, LinearEquations):
            solutions[block.name] = equations.solve()
            continue
        if _has_rough_steps(model, study):
            rough = cast(Equations, block.equations(*in_float32((study, roots))))
        descent = shortcut(equations, anchors[block.name], rough)
        status = jnp.where(
            _is_certain(Objective(model, study, equations), block, anchors, descent), 0, UNSURE
        )
        solutions[block.name] = Solution(
            descent.end, descent.decrement, descent.inverse_hessian, descent.iterations, status
        )
    is_sure = (first_failure(solutions) == 0) & ~needs_care(model, study, anchors[OUTCOME])
    return Refit(
        reported_vector(model, study, parameters_of(solutions)),
        jnp.where(is_sure, 0, UNSURE).astype(jnp.int32),
        solutions[OUTCOME].iterations,
        jnp.asarray(False),
    )


def _has_rough_steps(model: Model, study: Study) -> bool:
    return model.takes_float32 and len(study.counts) >= _FEWEST_ROUGH_ROWS


def _is_certain(objective: Objective, block: Block, anchors: Anchors, descent: Descent) -> Flag:
    if block.if_infinite is None:  # Only its fitted chances matter, and any root gives them.
        return has_arrived(descent)
    designs, weights = objective.equations.patients.designs, objective.equations.weights
    distinct = {id(design): design for design in designs if design is not None}
    is_collinear = reduce(jnp.logical_or, [lacks_rank(d, weights) for d in distinct.values()])
    if block.name == OUTCOME:
        return is_peak(objective, anchors[OUTCOME], descent) & ~is_collinear
    return has_arrived(descent) & ~is_on_plateau(designs, weights, descent.end) & ~is_collinear


def refit_in_full(
    model: Model, study: Study, anchors: Anchors, is_done: Flag | bool = False
) -> Refit:
    """Estimates without errors, with the diagnoses of a full fit."""

    def solver(block: Block, equations: AnyEquations) -> Solution:
        if block.name != OUTCOME:
            return solve_concave(block, equations)
        objective = Objective(model, study, cast(Equations, equations))
        return _from_anchor(objective, anchors[OUTCOME], is_done)

    solutions = solve_blocks(blocks_of(model, study), study, solver)
    outcome = solutions[OUTCOME]
    return Refit(
        reported_vector(model, study, parameters_of(solutions)),
        first_failure(solutions).astype(jnp.int32),
        outcome.iterations,
        jnp.any(ran_off(model, study, outcome.inverse_hessian)),
    )


def refit(model: Model, study: Study, anchors: Anchors) -> Refit:
    """Both ways in one program, where the host cannot gather the few that need the second."""
    if not has_shortcut(model):
        return refit_in_full(model, study, anchors)
    quick = refit_quickly(model, study, anchors)
    is_done = quick.status == 0
    return lax.cond(is_done, lambda: quick, lambda: refit_in_full(model, study, anchors, is_done))


def _from_anchor(objective: Objective, anchor: Anchor, is_done: Flag | bool) -> Solution:
    """What the shortcut left, or would have, starts afresh as a full fit does."""
    model, study, equations = objective
    collinear = lacks_rank(study.outcome_design, equations.weights)
    is_fresh = _is_no_start(model, study, anchor) | has_shortcut(model)
    start = jnp.where(is_fresh, study.starts[0], anchor.parameters)
    solution = diagnosed(
        objective, search(objective, start, collinear | is_done, only_best=True).best
    )
    return solution._replace(status=jnp.where(collinear, int(Status.COLLINEAR), solution.status))


class Lane(NamedTuple):
    """One fit of a batch. With no `replicate`, the study is fitted as it stands.

    `size` is the number of units drawn. `outer` names the replicate to draw them from.
    """

    known: dict[str, Any] | None = None
    seed: Any = None
    replicate: Any = None
    size: Any = None
    outer: Any = None
    anchors: Anchors | None = None


def lane_study(study: Study, lane: Lane) -> Study:
    if lane.known is not None:
        study = study._replace(known=lane.known)
    if lane.replicate is None:
        return study
    if lane.outer is None:
        return resample(study, replicate_key(lane.seed, lane.replicate), lane.size)
    outer = replicate_key(lane.seed, lane.outer)
    inner = fold_in(fold_in(outer, 0), lane.replicate)
    return resample(study, inner, lane.size, outer)


def lane_counts(study: Study, lane: Lane) -> Array:
    return lane_study(study, lane).counts


def estimate_each(model: Model, bundle: int, study: Study, lanes: Lane, count: Array) -> Estimate:
    return in_bundles(lambda lane: estimate(model, lane_study(study, lane)), lanes, bundle, count)


def screen_each(model: Model, study: Study, lanes: Lane) -> Array:
    sound = jnp.int32(Status.CONVERGED)
    return lax.map(lambda lane: screened(model, lane_study(study, lane), sound), lanes)


def refit_each_quickly(
    model: Model, bundle: int, shared: tuple[Study, Any], lanes: Lane, count: Array
) -> Refit:
    """Each lane starts from its own anchors, or from the shared ones."""
    study, anchors = shared
    if lanes.anchors is None and lanes.known is None:
        anchors = with_scores(model, study, anchors)

    def one(lane: Lane) -> Refit:
        return refit_quickly(model, lane_study(study, lane), lane.anchors or anchors)

    return in_bundles(one, lanes, bundle, count)


def refit_each_in_full(
    model: Model, bundle: int, shared: tuple[Study, Any], lanes: Lane, count: Array
) -> Refit:
    def one(lane: Lane) -> Refit:
        return refit_in_full(model, lane_study(shared[0], lane), lane.anchors or shared[1])

    return in_bundles(one, lanes, bundle, count)
