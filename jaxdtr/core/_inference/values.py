"""Valuing several regimes in one study: with their sandwich, or for many replicates."""

from functools import partial, reduce
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxdtr._common.names import propensity_name, staying_name
from jaxdtr.core._arrays import Matrix, Parameters, Scalar, Stacked, StatusCode
from jaxdtr.core._blocks import (
    AnyEquations,
    Block,
    Roots,
    Solutions,
    Solver,
    as_functions_of,
    first_failure,
    parameters_of,
    solve_blocks,
    solve_concave,
)
from jaxdtr.core._equations import Equations
from jaxdtr.core._estimators.nuisance import chances_by_part
from jaxdtr.core._estimators.value import (
    Choices,
    Valuation,
    inverse_chances,
    regime_value,
    value_blocks,
)
from jaxdtr.core._fits.replicates import Lane, lane_study
from jaxdtr.core._fits.search import Objective, climb, diagnosed
from jaxdtr.core._outcome import OUTCOME
from jaxdtr.core._sandwich import covariance_by_counts
from jaxdtr.core._solvers.newton_method import Solution, minimise
from jaxdtr.core._study import Model, Study
from jaxdtr.core._tuning.control import in_bundles


class ValueTask(NamedTuple):
    """`chosen` has a leading axis for the regimes. `start` is the fit's solution."""

    valuation: Valuation
    chosen: Choices
    start: Parameters


class RegimeValues(NamedTuple):
    """`reported` is (regimes, estimators); `weights` are each regime's inverse probabilities.

    `least_chance` is (stages, 2): the least chance that anyone had of an arm, and of staying.
    """

    reported: Array
    status: StatusCode
    weights: Stacked
    least_chance: Array


def regime_values(model: Model, study: Study, task: ValueTask) -> RegimeValues:
    return _solve(model, study, task)[0]


def values_at(model: Model, study: Study, task: ValueTask) -> RegimeValues:
    """With the outcome's parameters held at `start`."""
    return _solve(model, study, task, is_held=True)[0]


def values_with_covariance(
    model: Model, study: Study, task: ValueTask
) -> tuple[RegimeValues, Matrix]:
    values, solutions = _solve(model, study, task)

    def one(moved: Study, chosen: Choices, own: Solutions) -> Array:
        roots = as_functions_of(moved, value_blocks(model, study, chosen), own)
        return regime_value(model, moved, task.valuation, chosen, roots)

    def every(moved: Study) -> Array:
        return jax.vmap(partial(one, moved))(task.chosen, solutions).ravel()

    return values, covariance_by_counts(every, study)


def values_each(
    model: Model, bundle: int, shared: tuple[Study, ValueTask], lanes: Lane, count: Array
) -> RegimeValues:
    def one(lane: Lane) -> RegimeValues:
        values = regime_values(model, lane_study(shared[0], lane), shared[1])
        return values._replace(weights=jnp.zeros(0), least_chance=jnp.zeros(0))

    return in_bundles(one, lanes, bundle, count)


def solver_from(model: Model, study: Study, start: Parameters, is_held: bool = False) -> Solver:
    """The outcome's block starts from a fit's solution, or `is_held` there."""

    def solver(block: Block, equations: AnyEquations) -> Solution:
        if block.name != OUTCOME:
            return solve_concave(block, equations)
        if is_held:
            return minimise(cast(Equations, equations).derivatives, start, is_done=True)
        objective = Objective(model, study, cast(Equations, equations))
        return diagnosed(objective, climb(objective, start))

    return solver


def _solve(
    model: Model, study: Study, task: ValueTask, is_held: bool = False
) -> tuple[RegimeValues, Solutions]:
    valuation, solver = task.valuation, solver_from(model, study, task.start, is_held)

    def one(chosen: Choices) -> tuple[RegimeValues, Solutions]:
        solutions = solve_blocks(value_blocks(model, study, chosen), study, solver)
        roots = parameters_of(solutions)
        least = jnp.stack([_least_chances(study, roots, j) for j in range(len(chosen))])
        value = regime_value(model, study, valuation, chosen, roots)
        weights = inverse_chances(study, valuation, chosen, roots)[-1]
        return RegimeValues(value, first_failure(solutions), weights, least), solutions

    values, solutions = jax.vmap(one)(task.chosen)
    return values._replace(
        status=values.status.max(), least_chance=values.least_chance[0]
    ), solutions


def _least_chances(study: Study, roots: Roots, index: int) -> Array:
    def least(name: str, alternatives: slice) -> Scalar:
        parts = zip(study.chances.get(name, ()), chances_by_part(study, roots, name), strict=True)
        found = [
            jnp.where(part.observed.any(axis=0) & (study.total_weights > 0), each[alternatives], 1)
            for part, each in parts
        ]
        return reduce(jnp.minimum, map(jnp.min, found), jnp.ones(()))

    return jnp.stack(
        [least(propensity_name(index), slice(None)), least(staying_name(index), slice(1, None))]
    )
