"""The earlier stages, from a last stage that a user's method has fitted in its own way."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdtr.core._blocks import Block, Solutions, first_failure, parameters_of, solve_blocks
from jaxdtr.core._equations import Given, LinearEquations
from jaxdtr.core._estimators.stack import reported_slopes, reported_vector
from jaxdtr.core._predictors import stage_of
from jaxdtr.core._problem.last_stage import as_posterior, dropout_blocks, last_stage_blocks
from jaxdtr.core._problem.stages import blip_spans, to_standard
from jaxdtr.core._sandwich import covariance, linearise, loadings
from jaxdtr.core._solvers.newton_method import Solution
from jaxdtr.core._solvers.traced import Traced
from jaxdtr.core._study import OUTCOME, Blip, Model, StageData, Study, stage_name
from jaxdtr.core._tuning.design import combine, standardise
from jaxdtr.core._types import Matrix, Parameters, PerPatient, Scalar, Stacked, StatusCode


class Values(NamedTuple):
    """Each patient's treatment-free value, and a row of blips for each contrast."""

    treatment_free: PerPatient
    blips: Stacked


class Last(NamedTuple):
    """The last stage in the user's units, with any `solution` or `values` that it came from."""

    coefficients: Parameters
    covariance: Matrix
    solution: Solution | None = None
    values: Values | None = None


class Stages(NamedTuple):
    """Every stage's coefficients, and a covariance of all that `reported_vector` has."""

    coefficients: Parameters
    covariance: Matrix
    status: StatusCode


@partial(jax.jit, static_argnums=0)
def solve_backwards(
    model: Model, study: Study, dropout: Solutions, last: Last, gain: Traced | None
) -> Stages:
    blocks, solution, trusted = _last_blocks(model, study, last)
    solutions, later = dropout | {OUTCOME: solution}, last
    stack = linearise(blocks, study, solutions)
    stack = as_posterior(stack) if trusted and last.solution is not None else stack
    for index in reversed(range(len(study.stages) - 1)):
        owner = stage_name(index)
        own = [b for b in model.learning.blocks(model, study) if stage_of(b.name) == owner]
        if gain or later.values:
            stages = list(study.stages)
            stages[index + 1] = _with_gain(stages[index + 1], later, gain, study.direction)
            study = study._replace(stages=tuple(stages))
        solutions = solve_blocks(own, study, None, solutions)
        blocks += own
        stack |= linearise(own, study, solutions)
        if gain and index:  # The next gain needs this stage's variances.
            to_original = study.stages[index].design.to_original
            spread = covariance(
                blocks, study, stack, loadings(stack, {owner: to_original}), trusted
            )
            later = Last(to_original @ solutions[owner].parameters, spread)
        else:
            later = later._replace(values=None)
    roots, status = parameters_of(solutions), first_failure(solutions)
    moves = loadings(stack, reported_slopes(model, study, roots))
    earlier = sum(stage.design.width for stage in study.stages[:-1])
    coefficients = jnp.append(reported_vector(model, study, roots)[:earlier], last.coefficients)
    blank = jnp.where(status == 0, 0.0, jnp.nan)
    spread = covariance(blocks, study, stack, moves, trusted)
    return Stages(coefficients + blank, spread + blank, status.astype(jnp.int32))


def _last_blocks(
    model: Model, study: Study, last: Last
) -> tuple[list[Block], Solution, str | None]:
    """The blocks up to the last stage's, its solution, and its name if it needs no sandwich."""
    matrix = to_standard(study)
    if last.solution is not None:
        trusted = OUTCOME if model.model_based else None
        return last_stage_blocks(model, study), last.solution, trusted
    given = Given(matrix @ last.coefficients, matrix @ last.covariance @ matrix.T)
    return [*dropout_blocks(model, study), Block(OUTCOME, lambda *_: given)], given.solve(), OUTCOME


def _with_gain(stage: StageData, later: Last, gain: Traced | None, direction: Scalar) -> StageData:
    """The stage, with the line that touches each patient's gain at their best blip.

    A sandwich needs only that line, and so the user's function is called once, on everyone.
    """
    blip, variance = _leading_blips(stage, later, direction)
    value, slope = jnp.abs(blip), jnp.ones_like(blip)
    if gain:
        # A patient with no choice has a blip and a variance of 0, which would give 0 / 0.
        has_blip = (blip != 0) | (variance != 0)
        safe = jnp.where(has_blip, blip, 1.0), jnp.where(has_blip, variance, 1.0)
        value, slope = jax.jvp(lambda b: 1.0 * gain(b, safe[1]), safe[:1], (jnp.sign(blip),))
        value, slope = jnp.where(has_blip, value, 0.0), jnp.where(blip == 0, 0.0, slope)
    if later.values is None:
        return stage._replace(gain=(slope, direction * (value - slope * jnp.abs(blip))))
    free = cast(Stacked, stage.treatment_free)
    misfit = later.values.treatment_free - later.coefficients[: len(free)] @ free
    return stage._replace(gain=(jnp.zeros_like(value), misfit + direction * value))


def _leading_blips(
    stage: StageData, later: Last, direction: Scalar
) -> tuple[PerPatient, PerPatient]:
    """Each patient's blip and its variance: of the +1 arm, or of the best of several arms."""
    blip = variance = jnp.zeros(())
    given = later.values and _by_group(stage, later.values.blips)
    for k, (group, span) in enumerate(zip(stage.blips, blip_spans(stage), strict=True)):
        tailoring, count = group.tailoring, len(group.contrasts)
        codes = np.eye(1) if count == 1 else np.vstack([-np.ones(count), np.eye(count)])
        mixes = [jnp.asarray(np.kron(code, np.eye(len(tailoring)))) for code in codes]
        own = later.coefficients[span], later.covariance[span, span]
        blips = jnp.stack([combine(mix @ own[0], tailoring) for mix in mixes])
        variances = jnp.stack([_variances(mix @ own[1] @ mix.T, tailoring) for mix in mixes])
        if given:
            blips = jnp.where(_members(group), codes @ given[k], 0.0)
        is_best = np.arange(len(codes))[:, None] == jnp.argmax(direction * blips, axis=0)[None]
        blip += blips[0] if count == 1 else (blips * is_best).sum(axis=0)
        variance += variances[0] if count == 1 else (variances * is_best).sum(axis=0)
    return blip, variance


def _variances(covariance: Matrix, tailoring: Stacked) -> PerPatient:
    rows = jnp.stack([combine(row, tailoring) for row in covariance])
    return jnp.maximum((rows * tailoring).sum(axis=0), 0.0)


def _by_group(stage: StageData, blips: Stacked) -> Sequence[Stacked]:
    return jnp.split(blips, np.cumsum([len(group.contrasts) for group in stage.blips])[:-1])


def _members(group: Blip) -> PerPatient:
    return (group.tailoring != 0).any(axis=0) | (group.contrasts != 0).any(axis=0)


@jax.jit
def nearest_coefficients(stage: StageData, values: Values, weights: PerPatient) -> Parameters:
    """The stage's coefficients that come closest to these values, by least squares on each part."""

    def regress(columns: Array, target: PerPatient) -> Parameters:
        design = standardise(columns.T, weights)
        target = jnp.where(weights > 0, target, 0.0)
        return design.to_original @ LinearEquations(design, target, weights).solve().parameters

    groups = zip(stage.blips, _by_group(stage, values.blips), strict=True)
    blips = [regress(group.tailoring, row) for group, rows in groups for row in rows]
    free = regress(cast(Stacked, stage.treatment_free), values.treatment_free)
    return jnp.concatenate([free, *blips])
