"""Solving the last stage, from further starts where one may not find the highest peak."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdtr.core._linalg import choose
from jaxdtr.core._model import Model, Study, belongs_to
from jaxdtr.core._newton import FLAT_VARIANCE, Solution, minimise
from jaxdtr.core._objective import Objective
from jaxdtr.core._optax import descend
from jaxdtr.core._status import Status

# Other peaks appear when the data say little: in standardised units, a variance above this.
WEAK_VARIANCE = 0.15
_SAME_PEAK = 1e-6


class Search(NamedTuple):
    """The best solution, and the loss reached from each start; NaN if it was not tried."""

    best: Solution
    optima: Array


def solve(objective: Objective, start: Array, solved: Array | bool = False) -> Solution:
    """Run the model's solver. An optax optimiser must come within a standard error.

    Exact Newton steps then finish, so that every solver meets one tolerance and one diagnosis.
    """
    if objective.model.solver == "newton":
        return minimise(objective.derivatives, start, solved)
    total = objective.study.total_weights.sum()
    point, count = descend(objective.model.solver, lambda at: objective.loss(at) / total, start)
    solution = minimise(objective.derivatives, point)
    arrived = ~(objective.loss(point) - solution.value > 0.5)
    status = jnp.where(arrived, solution.status, int(Status.NOT_CONVERGED))
    return solution._replace(iterations=count + solution.iterations, status=status)


def ran_off(model: Model, study: Study, inverse_hessian: Any) -> Any:
    """The parameters of each rate formula that has run to infinity. It works on NumPy arrays too.

    That happens where a group has no errors. It is a rate of 0, and leaves the rest sound.
    """
    flat, mask = inverse_hessian.diagonal() > FLAT_VARIANCE, belongs_to(model, study, [])
    for name in model.rates_named("regression"):
        own = belongs_to(model, study, [name])
        mask = mask | (flat[own].any() & own)
    return mask


def is_weak(objective: Objective, inverse_hessian: Array) -> Array:
    """Whether a solution calls for the study's other starts, if it has any."""
    if len(objective.study.starts) == 1:
        return jnp.asarray(False)
    settled = ran_off(objective.model, objective.study, inverse_hessian)
    variances = jnp.where(settled, 0.0, jnp.diagonal(inverse_hessian))
    return (variances.max() > WEAK_VARIANCE) | objective.model.every_start


def is_flat(objective: Objective, solution: Solution) -> Array:
    settled = ran_off(objective.model, objective.study, solution.inverse_hessian)
    return jnp.where(settled, 0.0, jnp.diagonal(solution.inverse_hessian)).max() > FLAT_VARIANCE


def search(objective: Objective, first: Array, solved: Array | bool = False) -> Search:
    """Solve from `first`, unless it is `solved`, and then if need be from the other starts."""
    starts = objective.study.starts
    if len(starts) == 1:
        solution = solve(objective, first, solved)
        return Search(solution, solution.value[None])

    def sound(solution: Solution) -> Array:
        return (solution.status == 0) & ~is_flat(objective, solution)

    def attempt(carry: tuple[Array, Array, Search]) -> tuple[Array, Array, Search]:
        k, more, (best, optima) = carry
        found = solve(objective, jnp.where(k == 0, first, starts[k]))
        margin = jnp.where(sound(best), -_SAME_PEAK, _SAME_PEAK)
        better = (k == 0) | (sound(found) & (found.value < best.value + margin))
        more = jnp.where(k == 0, is_weak(objective, found.inverse_hessian), more)
        optima = optima.at[k].set(jnp.where(found.status == 0, found.value, jnp.nan))
        return k + 1, more & (k + 1 < len(starts)), Search(choose(better, found, best), optima)

    zero, size = jnp.int32(0), len(first)
    nothing = Solution(first, jnp.zeros(()), jnp.zeros((size, size)), zero, zero)
    carry = zero, ~jnp.asarray(solved), Search(nothing, jnp.full(len(starts), jnp.nan))
    return lax.while_loop(lambda carry: carry[1], attempt, carry)[2]
