"""The precision to expect of a study, before its outcomes are recorded or verified.

Each patient's history is kept, and every record that might follow from it is weighted by its
probability under the likelihood. So nothing is simulated, and no derivative is written by hand.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxdtr.core._arrays import xp
from jaxdtr.core._blocks import parameters_of, solve_blocks
from jaxdtr.core._estimators.stack import blocks_of, reported_slopes
from jaxdtr.core._fits.search import solver_from
from jaxdtr.core._inference.values import SolvedBlocks, terms_at_outcome
from jaxdtr.core._likelihood import chance_given_readings, logistic
from jaxdtr.core._outcome import OutcomeModel, natural_parameters, rates_by_reading
from jaxdtr.core._sandwich import covariance, linearise, loadings
from jaxdtr.core._solvers.linalg import factorise
from jaxdtr.core._study import LINEAR, OUTCOME, Model, Population, Study
from jaxdtr.core._types import Matrix, Parameters, PerPatient


class Information(NamedTuple):
    """The expected information about the outcome model's parameters, summed over the patients.

    `unverified` is the information in the readings alone.
    `gains` is what verifying would add: first all whose reading is 0, then all whose reading is 1.
    `readings` is the expected number of patients with each reading.
    `slopes` is the Jacobian of the reported estimates by the parameters.
    `floor` is the variance that each estimate would still have if the parameters were known.
    """

    unverified: Any
    gains: Any
    readings: Any
    slopes: Any
    floor: Any


def expected_information(model: Model, study: Study, parameters: Parameters) -> Information:
    weights = study.weights_at(-1)
    natural = OutcomeModel(model, study).natural(parameters)

    def of_record(record: Array) -> tuple[Matrix, Array]:
        reading, truth = (jnp.full(len(weights), value) for value in record)
        patients = {"surrogate": reading, "outcome": truth}
        expected = weights * jnp.exp(jax.vmap(model.function)(natural, patients))
        equations = OutcomeModel(model, study._replace(patients=patients)).equations(weights)
        scores = jnp.where(expected > 0, jnp.concatenate(equations.patient_scores(parameters)), 0)
        return (scores * expected) @ scores.T, expected.sum()

    records = jnp.array([[s, y] for s in (0.0, 1.0) for y in (jnp.nan, 0.0, 1.0)])
    information, counts = jax.lax.map(of_record, records)
    alone, verified = information[::3], information[1::3] + information[2::3]
    return Information(
        alone.sum(axis=0),
        verified - alone,
        counts[::3],
        *_slopes_and_floor(model, study, parameters),
    )


def worth_of_verifying(
    model: Model, study: Study, parameters: Parameters, target: Array
) -> PerPatient:
    """The standard deviation that each patient's unknown outcome adds to a design-based estimate.

    `target` is 1 at that estimate's place in the reported vector. Verifying patients with
    probabilities in proportion to the result is Neyman's allocation.
    """
    design, weights = study.stages[-1].design, study.weights_at(-1)
    slopes = target @ _slopes_and_floor(model, study, parameters)[0][:, : design.width]
    natural = OutcomeModel(model, study).natural(parameters)
    prior = logistic(natural[LINEAR])
    leverage = design.predict(factorise(design.gram(weights * prior * (1 - prior))).solve(slopes))
    readings = study.readings
    gamma10, gamma01 = rates_by_reading(natural)
    posterior = chance_given_readings(prior, gamma10, gamma01, readings)
    return weights * jnp.abs(leverage) * jnp.sqrt(jnp.maximum(posterior * (1 - posterior), 0))


class ContrastVariances(NamedTuple):
    """The variance of a doubly robust contrast if every outcome were `verified`, or none were.

    Verifying only a share f of those who read 0, or 1, adds ``1 / f - 1`` times their `gains`.
    `readings` is the expected number of patients with each reading. The sum of the fourth powers
    of the patients' terms, which says how noisy its sandwich is, is `unverified_fourth`; or else
    the sum of `fourths`, with a row for each reading, times 1, 1, 1 / f, 1 / f ** 2 and 1 / f ** 3.
    """

    verified: Any
    unverified: Any
    gains: Any
    readings: Any
    fourths: Any
    unverified_fourth: Any


def contrast_variances(model: Model, pair: Sequence[SolvedBlocks], first: int) -> ContrastVariances:
    """For the first of two regimes' values less the second. It runs on the host."""
    study, fitted = pair[0].study, pair[0].fitted
    natural = natural_parameters(model, study, fitted[OUTCOME])
    risk = logistic(natural[LINEAR])
    # A patient's term in the contrast is `expected`, plus `lever` times their outcome's error.
    terms = [terms_at_outcome(model, first, solved, risk) for solved in pair]
    expected, lever = (one - other for one, other in zip(*terms, strict=True))
    weights = study.total_weights * cast(Population, study.population).members
    weights = weights / weights.sum()
    floor = weights**2 @ (expected - weights @ expected) ** 2
    squares, is_read = (weights * lever) ** 2, ~xp.isnan(study.readings[0])
    gamma10, gamma01 = (rates[0] for rates in rates_by_reading(natural))
    # Each patient's chance of each (reading, truth).
    if_0, if_1 = xp.stack([1 - gamma10, gamma10]), xp.stack([gamma01, 1 - gamma01])
    if_0, if_1 = if_0.reshape(2, -1) * (1 - risk), if_1.reshape(2, -1) * risk
    reads = if_0 + if_1
    rescaled = reads.prod(axis=0) / (1 - gamma10 - gamma01) ** 2
    own, lever = weights * (expected - weights @ expected), weights * lever
    given = if_1 / xp.maximum(reads, 1e-300)  # the chance of the outcome after each reading
    base, errors = own + lever * (given - risk), (-lever * given, lever * (1 - given))
    fourths = [
        math.comb(4, k) * (base ** (4 - k) * (if_0 * errors[0] ** k + if_1 * errors[1] ** k))
        for k in range(5)
    ]
    scaled = (xp.arange(2.0)[:, None] - gamma10) / (1 - gamma10 - gamma01)
    return ContrastVariances(
        floor + squares @ (risk * (1 - risk)),
        floor + squares @ xp.where(is_read, rescaled, risk * (1 - risk)),
        (if_0 * if_1 / xp.maximum(reads, 1e-300)) @ (squares * is_read),
        reads @ (study.weights_at(-1) * is_read),
        xp.stack(fourths, axis=1).sum(axis=-1),
        (reads * (own + lever * (scaled - risk)) ** 4).sum(),
    )


def _slopes_and_floor(model: Model, study: Study, parameters: Parameters) -> tuple[Matrix, Array]:
    """The estimates' Jacobian by the outcome model's parameters, and variances given those."""
    blocks = blocks_of(model, study)
    solutions = solve_blocks(blocks, study, solver_from(model, study, parameters, is_held=True))
    stack = linearise(blocks, study, solutions)
    # With this bread, a shift in the outcome's equations is the same shift in its parameters.
    stack[OUTCOME] = replace(stack[OUTCOME], bread=jnp.eye(len(parameters)), dependence={})
    moves = loadings(stack, reported_slopes(model, study, parameters_of(solutions)))
    slopes = moves.pop(OUTCOME)
    if not moves:
        return slopes, jnp.zeros(len(slopes))
    return slopes, jnp.diagonal(covariance(blocks, study, stack, moves))
