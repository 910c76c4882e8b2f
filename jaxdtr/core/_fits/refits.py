"""Refitting a study for many replicates: from a warm start where that is safe, or else in full."""

from functools import reduce
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax

from jaxdtr.core._blocks import (
    Block,
    Solutions,
    first_failure,
    parameters_of,
    solve_blocks,
)
from jaxdtr.core._equations import Equations
from jaxdtr.core._estimators.stack import blocks_of, reported_vector
from jaxdtr.core._fits.full import Estimate, estimate
from jaxdtr.core._fits.resampling import fold_in, replicate_key, resample
from jaxdtr.core._fits.search import Objective, Search, diagnosed, diverged, is_weak, search
from jaxdtr.core._fits.warm_start import (
    WarmStart,
    WarmStarts,
    has_arrived,
    in_float32,
    is_on_plateau,
    is_peak,
    quasi_newton,
    suits_quasi_newton,
)
from jaxdtr.core._screen import screened
from jaxdtr.core._solvers.newton_method import Solution
from jaxdtr.core._solvers.quasi_newton import Descent
from jaxdtr.core._study import OUTCOME, Model, Study, belongs_to
from jaxdtr.core._tuning.control import computed_once, in_batches
from jaxdtr.core._tuning.design import lacks_rank
from jaxdtr.core._types import Flag, Status, StatusCode

UNSURE = -1  # in place of a `Status`, where the quasi-Newton result cannot be trusted
_WEAKER = 1.5  # A replicate's variances can well exceed its study's by this factor.
_FEWEST_FLOAT32_ROWS = 512  # With fewer rows, a step's cost is overhead that float32 cannot save.


class Refit(NamedTuple):
    """One replicate's estimates, without standard errors.

    `ran_off` says that a rate formula's coefficients diverged. In a fit that converged, that means
    that it gives some group a rate of 0.
    """

    reported: Array
    status: StatusCode
    iterations: Array
    ran_off: Flag  # a key of the checkpoint format
    extras: dict[str, Array] | None = None


def needs_full_fit(model: Model, study: Study, warm_start: WarmStart) -> Any:
    """Whether quasi-Newton steps are unsafe for every replicate. It works on NumPy arrays too."""
    return _is_poor_start(model, study, warm_start).any() | (not suits_quasi_newton(model))


def _is_poor_start(model: Model, study: Study, warm_start: WarmStart) -> Any:
    """For each parameter, whether replicates should avoid starting from its fitted value.

    If the study is weakly identified, a replicate's highest peak may not be the one nearest to the
    study's. If a coefficient has diverged, the likelihood is too flat there for a solver to bring
    it back.
    """
    variances = warm_start.inverse_hessian
    return diverged(model, study, variances) | is_weak(model, study, _WEAKER * variances)


def with_scores(model: Model, study: Study, warm_starts: WarmStarts) -> WarmStarts:
    """The warm starts, with each patient's score added for blocks that depend on no other.

    A replicate that differs only in its counts then gets its first gradient from one product. That
    saves about 4% of a simulation in which each data set is bootstrapped.
    """
    if study.outcome_design.pairs is None:  # Too large for `pairs`, so too large for scores.
        return warm_starts
    roots, shared = {name: warm_start.parameters for name, warm_start in warm_starts.items()}, {}
    for block in blocks_of(model, study):
        equations, needs = block.equations_and_needs(study, roots)
        if isinstance(equations, Equations) and not needs:
            scores = jnp.concatenate(equations.patient_scores(roots[block.name]))
            scores = in_float32(scores) if has_float32_steps(model, study) else scores
            shared[block.name] = warm_starts[block.name]._replace(scores=computed_once(scores))
    return warm_starts | shared


def refit_quickly(model: Model, study: Study, warm_starts: WarmStarts) -> Refit:
    """Refit by quasi-Newton steps from the warm starts, to the tolerance of a full fit.

    The status is `UNSURE` if the result cannot be trusted, and `refit_in_full` must then decide.
    """
    solutions: Solutions = {}
    for block in blocks_of(model, study):
        roots = parameters_of(solutions)
        equations, rough = block.equations(study, roots), None
        if not isinstance(equations, Equations):
            solutions[block.name] = equations.solve()
            continue
        if has_float32_steps(model, study):
            rough = cast(Equations, block.equations(*in_float32((study, roots))))
        objective = Objective(model, study, equations)
        solutions[block.name] = solve_quickly(objective, block, warm_starts[block.name], rough)
    is_sure = (first_failure(solutions) == 0) & ~needs_full_fit(model, study, warm_starts[OUTCOME])
    return Refit(
        reported_vector(model, study, parameters_of(solutions)),
        jnp.where(is_sure, 0, UNSURE).astype(jnp.int32),
        solutions[OUTCOME].iterations,
        jnp.asarray(False),
    )


def has_float32_steps(model: Model, study: Study) -> bool:
    return model.takes_float32 and len(study.counts) >= _FEWEST_FLOAT32_ROWS


def solve_quickly(
    objective: Objective, block: Block, warm_start: WarmStart, rough: Equations | None
) -> Solution:
    """One block's solution by `quasi_newton`, with a status of 0 or `UNSURE`."""
    descent = quasi_newton(objective.equations, warm_start, rough)
    status = jnp.where(_is_sound(objective, block, warm_start, descent), 0, UNSURE)
    figures = descent.decrement, descent.inverse_hessian, descent.iterations
    return Solution(descent.end, *figures, status.astype(jnp.int32))


def solve_in_full(
    objective: Objective, start: Array, is_done: Flag | bool = False, only_best: bool = True
) -> Search:
    """The outcome's block by `search`, with the diagnosis of its best solution."""
    collinear = lacks_rank(objective.study.outcome_design, objective.equations.weights)
    best, optima = search(objective, start, collinear | is_done, only_best)
    status = jnp.where(collinear, int(Status.COLLINEAR), diagnosed(objective, best).status)
    return Search(best._replace(status=status.astype(jnp.int32)), optima)


def _is_sound(objective: Objective, block: Block, warm_start: WarmStart, descent: Descent) -> Flag:
    """Whether the quasi-Newton steps on this block ended at a solution that can be trusted."""
    if block.if_infinite is None:  # Only its fitted chances matter, and any root gives them.
        return has_arrived(descent)
    designs, weights = objective.equations.patients.designs, objective.equations.weights
    distinct = {id(design): design for design in designs if design is not None}
    is_collinear = reduce(jnp.logical_or, [lacks_rank(d, weights) for d in distinct.values()])
    if block.name == OUTCOME:
        return is_peak(objective, warm_start, descent) & ~is_collinear
    return has_arrived(descent) & ~is_on_plateau(designs, weights, descent.end) & ~is_collinear


def refit_in_full(model: Model, study: Study, warm_starts: WarmStarts) -> Refit:
    """Refit with the search and the diagnoses of a full fit, but without standard errors."""
    if model.procedure:
        fit = model.procedure.estimate(model, study, warm_starts, needs_errors=False)
        return Refit(fit.reported, fit.status, fit.iterations, jnp.asarray(False), fit.extras)

    def solver(equations: Equations) -> Solution:
        # Where the quasi-Newton steps gave up, the warm start is no help: start as a full fit does.
        warm = warm_starts[OUTCOME]
        is_fresh = _is_poor_start(model, study, warm) | suits_quasi_newton(model)
        start = jnp.where(is_fresh, study.starts[0], warm.parameters)
        return solve_in_full(Objective(model, study, equations), start).best

    solutions = solve_blocks(blocks_of(model, study), study, solver)
    outcome, is_rate = solutions[OUTCOME], belongs_to(model, study, model.estimated_rates)
    return Refit(
        reported_vector(model, study, parameters_of(solutions)),
        first_failure(solutions).astype(jnp.int32),
        outcome.iterations,
        jnp.any(diverged(model, study, outcome.inverse_hessian) & is_rate),
    )


class Replicate(NamedTuple):
    """How one fit of a batch differs from the study.

    `known` and `known_by_patient` replace some of the study's, such as fixed rates. `seed` and
    `number` select a bootstrap resample of `size` patients or clusters; with no `number`, nothing
    is resampled. In a double bootstrap, `outer` is the number of the resample to draw from.
    """

    known: dict[str, Any] | None = None
    seed: Any = None
    number: Any = None
    size: Any = None
    outer: Any = None
    warm_starts: WarmStarts | None = None
    known_by_patient: dict[str, Any] | None = None


def replicate_study(study: Study, replicate: Replicate) -> Study:
    if replicate.known is not None:
        study = study._replace(known=study.known | replicate.known)
    if replicate.known_by_patient:
        study = study._replace(known_by_patient=replicate.known_by_patient)
    if replicate.number is None:
        return study
    if replicate.outer is None:
        return resample(study, replicate_key(replicate.seed, replicate.number), replicate.size)
    outer = replicate_key(replicate.seed, replicate.outer)
    inner = fold_in(fold_in(outer, 0), replicate.number)
    return resample(study, inner, replicate.size, outer)


def replicate_counts(study: Study, replicate: Replicate) -> Array:
    return replicate_study(study, replicate).counts


def estimate_each(
    model: Model, batch: int, study: Study, inputs: Replicate, count: Array
) -> Estimate:
    def one(replicate: Replicate) -> Estimate:
        fit = estimate(model, own := replicate_study(study, replicate))
        return fit._replace(status=screened(model, own, fit.status)) if replicate.known else fit

    return in_batches(one, inputs, batch, count)


def screen_each(model: Model, study: Study, inputs: Replicate) -> Array:
    """Each replicate's status by the checks of `screen` alone, with no fit."""
    sound = jnp.int32(Status.CONVERGED)
    return lax.map(lambda each: screened(model, replicate_study(study, each), sound), inputs)


def refit_each_quickly(
    model: Model, batch: int, shared: tuple[Study, Any], inputs: Replicate, count: Array
) -> Refit:
    """`refit_quickly` for each replicate, from its warm starts or else from the shared ones."""
    study, warm_starts = shared
    if inputs.warm_starts is None and inputs.known is None:
        warm_starts = with_scores(model, study, warm_starts)

    def one(replicate: Replicate) -> Refit:
        starts = replicate.warm_starts or warm_starts
        return refit_quickly(model, replicate_study(study, replicate), starts)

    return in_batches(one, inputs, batch, count)


def refit_each_in_full(
    model: Model, batch: int, shared: tuple[Study, Any], inputs: Replicate, count: Array
) -> Refit:
    study, warm_starts = shared

    def one(replicate: Replicate) -> Refit:
        starts = replicate.warm_starts or warm_starts
        return refit_in_full(model, replicate_study(study, replicate), starts)

    return in_batches(one, inputs, batch, count)
