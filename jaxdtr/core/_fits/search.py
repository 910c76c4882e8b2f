"""Solving the outcome's block, from further starts if need be, and judging the solution."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxdtr.core._arrays import is_on_host, while_loop, xp
from jaxdtr.core._equations import Equations
from jaxdtr.core._likelihood import logistic
from jaxdtr.core._outcome import OutcomeModel, link
from jaxdtr.core._solvers.linalg import choose
from jaxdtr.core._solvers.newton_method import FLAT_VARIANCE, Solution, minimise
from jaxdtr.core._solvers.quasi_newton import descend
from jaxdtr.core._study import Model, Study, belongs_to
from jaxdtr.core._types import Matrix, Status

# A fit with a standardised variance above this is weakly identified, and may have other peaks.
WEAK_VARIANCE = 0.15
# So may one in which a single patient's log odds have about this variance. Errors bound each
# patient's loss, so the fit can then either follow such a patient or take them for an error.
_LOOSE_PATIENT = 4.0
_EXTREME = 8.0  # times the mean leverage, which normal covariates do not reach
_OUTLIER_ATTEMPTS = 3
_STEEPER = 3.0
_SAME_PEAK = 1e-6  # Two losses this close count as equal.
_LEAST_SLACK = 1e-3  # If 1 - gamma10 - gamma01 is below this, a reading is no better than chance.
# A fitted probability this near 0 or 1 no longer pulls on the coefficients.
_SATURATED = 1e-5
FURTHEST_LOGIT = math.log(1 / _SATURATED)


class Objective(NamedTuple):
    """The outcome's block, which alone can have several peaks, plateaus and boundaries."""

    model: Model
    study: Study
    equations: Equations


class Search(NamedTuple):
    """The best solution, and the loss reached from each start; NaN if it was not tried."""

    best: Solution
    optima: Array


class _Searching(NamedTuple):
    """A search under way. `own_start` is the first start, and then the steeper one."""

    attempts: Array
    wanted: Array
    own_start: Array
    previous: Array  # where the last attempt ended
    found: Search


def climb(
    objective: Objective, start: Array, is_done: Array | bool = False, to_beat: Array | None = None
) -> Solution:
    """Run the model's solver from one start.

    An optax optimiser must come within a standard error of the optimum to count as converged.
    Newton's method then finishes, so that every solver meets the same tolerance and diagnoses. An
    optimiser can only be traced, so the questions that the host asks of its fit use Newton's alone.
    """
    model, _, equations = objective
    if model.solver == "newton" or is_on_host():
        return minimise(equations.derivatives, start, is_done, to_beat)
    total = equations.weights.sum()
    point, count = descend(model.solver, lambda at: equations.loss(at) / total, start)
    solution = minimise(equations.derivatives, point)
    arrived = ~(equations.loss(point) - solution.value > 0.5)
    status = xp.where(arrived, solution.status, int(Status.NOT_CONVERGED))
    return solution._replace(iterations=count + solution.iterations, status=status)


def diverged(model: Model, study: Study, inverse_hessian: Matrix) -> Any:
    """A mask of the parameters of each rate formula or gap that has diverged. It takes NumPy too.

    One diverges where a group has no errors, or no gaps. That means a chance of 0 for the group,
    and the other estimates are still sound.
    """
    flat, mask = inverse_hessian.diagonal() > FLAT_VARIANCE, belongs_to(model, study, [])
    for name in (*model.rates_named("regression"), *model.gaps):
        of_rate = belongs_to(model, study, [name])
        mask = mask | (flat[of_rate].any() & of_rate)
    return mask


def _can_have_peaks(model: Model) -> bool:
    """Whether the coefficients can have several peaks even at given rates."""
    return bool(model.pairs) and model.is_likelihood and not model.is_mean_only


def has_outliers(model: Model, study: Study, inverse_hessian: Matrix) -> Any:
    """Whether some patient's covariates are so extreme that the others say little about them."""
    design, heaviest = study.outcome_design, study.outcome_design.heaviest
    if not _can_have_peaks(model):
        return False
    if heaviest is None:
        heaviest = (design.squared_lengths() * study.weights).max()
    variance = heaviest * inverse_hessian.diagonal()[: design.width].mean()
    return (variance > _LOOSE_PATIENT) & (heaviest > _EXTREME * design.width)


def is_weak(model: Model, study: Study, inverse_hessian: Matrix) -> Any:
    """Whether there are other starts and the solution calls for them. It works on NumPy too."""
    variances = inverse_hessian.diagonal() * ~diverged(model, study, inverse_hessian)
    variances = variances if study.leeway is None else variances / study.leeway
    is_vague = (variances.max() > WEAK_VARIANCE) | model.every_start
    has_starts = len(study.starts) > 1 or _can_have_peaks(model)
    return (is_vague | has_outliers(model, study, inverse_hessian)) & has_starts


def is_flat(objective: Objective, solution: Solution) -> Array:
    """Whether the data say nothing of some parameter, apart from diverged rate formulas."""
    excused = diverged(objective.model, objective.study, solution.inverse_hessian)
    return xp.where(excused, 0.0, xp.diagonal(solution.inverse_hessian)).max() > FLAT_VARIANCE


def search(
    objective: Objective, first: Array, is_done: Array | bool = False, only_best: bool = False
) -> Search:
    """Solve from `first`, and from other starts if that solution is weakly identified.

    The study's own starts vary the rates. Three more attempts vary the coefficients: a fit that
    gives outliers little weight, the true fit from there, and a steeper copy of the first solution.

    Nothing is solved if `is_done`. With `only_best`, a later start is abandoned once it plainly
    leads to no higher peak, so `optima` is incomplete.
    """
    model, study, _ = objective
    starts, design = study.starts, study.outcome_design
    usual = len(starts)
    total = usual + _OUTLIER_ATTEMPTS * _can_have_peaks(model)
    if total == 1:
        solution = climb(objective, first, is_done)
        return Search(solution, solution.value[None])
    steeper = np.where(np.arange(len(first)) < design.width, _STEEPER, 1.0)

    def sound(solution: Solution) -> Array:
        return (solution.status == 0) & ~is_flat(objective, solution)

    def attempt(state: _Searching) -> _Searching:
        k, (best, optima) = state.attempts, state.found
        is_first, is_robust = k == 0, k == usual
        start = xp.where(k > usual, state.previous, starts[k % usual])
        start = xp.where(is_first | (k == usual + 2), state.own_start, start)
        to_beat = xp.where(is_first | is_robust, xp.inf, best.value) if only_best else None
        latest = climb(_discounting(objective, is_robust), start, to_beat=to_beat)
        # A sound solution must be clearly beaten, but an unsound one loses a tie.
        margin = xp.where(sound(best), -_SAME_PEAK, _SAME_PEAK)
        is_higher = (latest.value < best.value + margin) & ~is_robust
        # A steep start often runs off to a low plateau, which is no second peak.
        is_peak = (latest.status == 0) & ((k < usual) | is_higher | sound(latest)) & ~is_robust
        optima = xp.where((xp.arange(total) == k) & is_peak, latest.value, optima)
        found = Search(choose(is_first | (sound(latest) & is_higher), latest, best), optima)
        wanted = xp.where(is_first, _attempts(objective, latest, total), state.wanted)
        own_start = xp.where(is_first, steeper * latest.parameters, state.own_start)
        return _Searching(k + 1, wanted, own_start, latest.parameters, found)

    zero, size = xp.int32(0), len(first)
    nothing = Solution(first, xp.zeros(()), xp.zeros((size, size)), zero, zero)
    wanted = xp.where(is_done, 0, 1).astype(xp.int32)
    state = _Searching(zero, wanted, first, first, Search(nothing, xp.full(total, xp.nan)))
    return while_loop(lambda state: state.attempts < state.wanted, attempt, state).found


def _attempts(objective: Objective, first: Solution, total: int) -> Array:
    """How many attempts the first solution calls for, itself included."""
    model, study, _ = objective
    usual = len(study.starts)
    varies_coefficients = has_outliers(model, study, first.inverse_hessian) | (usual == 1)
    count = xp.where(varies_coefficients, total, usual)
    return xp.where(is_weak(model, study, first.inverse_hessian), count, 1).astype(xp.int32)


def _discounting(objective: Objective, is_wanted: Array) -> Objective:
    """If wanted, the objective with little weight on the patients whose covariates are extreme."""
    model, study, equations = objective
    if not _can_have_peaks(model) or (is_on_host() and not is_wanted):
        return objective
    leverage = study.outcome_design.squared_lengths() / study.outcome_design.width
    weights = xp.where(is_wanted, equations.weights / (1 + leverage**2), equations.weights)
    patients = replace(equations.patients, weights=weights)
    return objective._replace(equations=replace(equations, patients=patients))


def saturated(objective: Objective, parameters: Array) -> Array:
    """Whether any patient's fitted probability is all but 0 or 1."""
    design = objective.study.outcome_design
    coefficients, weights = parameters[: design.width], objective.equations.weights
    if objective.model.probability is logistic:
        return design.exceeds(FURTHEST_LOGIT, coefficients, weights)
    furthest = design.furthest(coefficients, weights)
    ends = link(objective.model, furthest * np.array([-1.0, 1.0]))
    return ~(ends * (1 - ends) > _SATURATED).all()


def diagnosed(objective: Objective, solution: Solution) -> Solution:
    """The solution, with a status that names the most specific fault, if there is any."""
    model, study, _ = objective
    extreme = saturated(objective, solution.parameters)
    cause = xp.where(extreme, int(Status.SEPARATION), int(Status.NOT_IDENTIFIED))
    status = xp.where(is_flat(objective, solution), cause, solution.status)
    rates = OutcomeModel(model, study).mean_rates(solution.parameters)
    for pair, gamma10, gamma01 in zip(model.pairs, rates[::2], rates[1::2], strict=True):
        if pair.named("constant", "regression"):
            useless = gamma10 + gamma01 > 1 - _LEAST_SLACK
            status = xp.where(useless, int(Status.WORSE_THAN_CHANCE), status)
    return solution._replace(status=status)


def solver_from(
    model: Model, study: Study, start: Array, is_held: bool = False
) -> Callable[[Equations], Solution]:
    """An outcome solver for `solve_blocks` that begins at `start`, or stays there if `is_held`."""

    def solve(equations: Equations) -> Solution:
        if is_held:
            return minimise(equations.derivatives, start, is_done=True)
        objective = Objective(model, study, equations)
        return diagnosed(objective, climb(objective, start))

    return solve
