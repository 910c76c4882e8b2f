"""Valuing several regimes in one study: with their sandwich, or for many replicates."""

from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxdtr.core._arrays import Matrix, Parameters, PerPatient, Scalar, Stacked, StatusCode
from jaxdtr.core._blocks import (
    AnyEquations,
    Solutions,
    as_functions_of,
    first_failure,
    parameters_of,
    solve_blocks,
    solve_concave,
)
from jaxdtr.core._equations import Equations
from jaxdtr.core._estimators import (
    Chance,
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
from jaxdtr.core._solvers import Solution
from jaxdtr.core._study import Model, Study
from jaxdtr.core._tuning import in_bundles


class Regimes(NamedTuple):
    """`chosen` has a leading axis for the regimes. `start` is the fit's solution."""

    valuation: Valuation
    chosen: Choices
    start: Parameters


class RegimeValues(NamedTuple):
    """`reported` is (regimes, estimators); `weights` are each regime's inverse probabilities."""

    reported: Array
    status: StatusCode
    weights: Stacked
    least_propensity: Array


def regime_values(model: Model, study: Study, regimes: Regimes) -> RegimeValues:
    return _solve(model, study, regimes)[0]


def values_with_covariance(
    model: Model, study: Study, regimes: Regimes
) -> tuple[RegimeValues, Matrix]:
    values, solutions = _solve(model, study, regimes)

    def one(moved: Study, chosen: Choices, own: Solutions) -> Array:
        solved = as_functions_of(moved, value_blocks(model, regimes.valuation, chosen), own)
        return regime_value(model, moved, regimes.valuation, chosen, solved)

    def every(moved: Study) -> Array:
        return jax.vmap(partial(one, moved))(regimes.chosen, solutions).ravel()

    return values, covariance_by_counts(every, study)


def values_each(
    model: Model, bundle: int, shared: tuple[Study, Regimes], lanes: Lane
) -> RegimeValues:
    def one(lane: Lane) -> RegimeValues:
        values = regime_values(model, lane_study(shared[0], lane), shared[1])
        return values._replace(weights=jnp.zeros(0))

    return in_bundles(one, lanes, bundle)


def _solve(model: Model, study: Study, regimes: Regimes) -> tuple[RegimeValues, Solutions]:
    valuation = regimes.valuation

    def solver(name: str, equations: AnyEquations) -> Solution:
        if name != OUTCOME:
            return solve_concave(name, equations)
        objective = Objective(model, study, cast(Equations, equations))
        return diagnosed(objective, climb(objective, regimes.start))

    def one(chosen: Choices) -> tuple[RegimeValues, Solutions]:
        solutions = solve_blocks(value_blocks(model, valuation, chosen), study, solver)
        solved = parameters_of(solutions)
        least = [
            _least_chance(propensity, solved.get(f"propensity{index}"), study.total_weights)
            for index, propensity in enumerate(valuation.propensities)
        ]
        value = regime_value(model, study, valuation, chosen, solved)
        weights = inverse_chances(valuation, chosen, solved)[-1]
        return RegimeValues(value, first_failure(solutions), weights, jnp.stack(least)), solutions

    values, solutions = jax.vmap(one)(regimes.chosen)
    least = values.least_propensity[0]
    return values._replace(status=values.status.max(), least_propensity=least), solutions


def _least_chance(
    propensity: Chance, coefficients: Parameters | None, weights: PerPatient
) -> Scalar:
    counted = propensity.observed.any(axis=0) & (weights > 0)
    return jnp.where(counted, propensity.of_each(coefficients).min(axis=0), 1.0).min()
