"""Mean chances of the outcome: the value of each regime, and the risk under each arm of a stage."""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdtr.core._blocks import (
    Block,
    Roots,
    Solutions,
    as_functions_of,
    first_failure,
    parameters_of,
    solve_blocks,
)
from jaxdtr.core._estimators.corrected_outcomes import corrected_outcome
from jaxdtr.core._estimators.nuisance import (
    chance_observed,
    chances_by_part,
    inverse_chance,
    part_name,
)
from jaxdtr.core._estimators.q_learning import chances_of_success, value_blocks
from jaxdtr.core._estimators.stages import Choices, or_settled, stage_coefficients, stage_name
from jaxdtr.core._fits.refits import Replicate, replicate_study
from jaxdtr.core._fits.search import solver_from
from jaxdtr.core._sandwich import covariance_by_counts
from jaxdtr.core._study import Model, Study, propensity_name, staying_name
from jaxdtr.core._tuning.control import in_batches
from jaxdtr.core._types import Matrix, Parameters, PerPatient, Scalar, Stacked, StatusCode

ESTIMATORS = ("doubly_robust", "ipw", "plug_in")


class Valuation(NamedTuple):
    """The patients whom a regime's value is computed from.

    `entered` marks those whom the value averages over. `followed` marks, for each stage, those who
    have been recorded up to it without a gap.
    """

    entered: PerPatient
    followed: tuple[PerPatient, ...]


def inverse_chances(
    study: Study, valuation: Valuation, chosen: Choices, roots: Roots
) -> list[PerPatient]:
    """Each patient's inverse-probability weight for following the regime through each stage.

    It is 0 once they have departed from the regime or left the study.
    """
    inverse, through = valuation.entered, []
    for index, choice in enumerate(chosen):
        name, inverse = propensity_name(index), inverse * choice.agrees
        for part, nuisance in enumerate(study.nuisance.get(name, ())):
            inverse = inverse / chance_observed(nuisance, roots.get(part_name(name, part)))
        if staying_name(index) in study.nuisance:
            inverse = inverse * inverse_chance(study, roots, staying_name(index))
        through.append(inverse)
    return through


def regime_value(
    model: Model, study: Study, valuation: Valuation, chosen: Choices, roots: Roots
) -> Array:
    """The value of one regime, by each of `ESTIMATORS`."""
    outcome = or_settled(study.stages[-1], corrected_outcome(model, study, roots))
    successes = [chances_of_success(model, study, roots, j, c) for j, c in enumerate(chosen)]
    under_regime, as_given = zip(*successes, strict=True)
    inverse = inverse_chances(study, valuation, chosen, roots)
    steps = zip(inverse, valuation.followed, [*under_regime[1:], outcome], as_given, strict=True)
    augmented = under_regime[0] + sum(w * here * (after - now) for w, here, after, now in steps)
    share = study.total_weights * valuation.entered
    share = share / share.sum()
    ipw = (share * inverse[-1]) @ outcome / (share @ inverse[-1])
    return jnp.stack([share @ augmented, ipw, share @ under_regime[0]])


class ValueTask(NamedTuple):
    """The regimes to value, along the first axis of `chosen`, and where to start solving.

    `start` has the fitted parameters of the outcome model.
    """

    valuation: Valuation
    chosen: Choices
    start: Parameters


class RegimeValues(NamedTuple):
    """The regimes' values, with what is needed to judge their weights.

    `reported` is (regimes, estimators). `weights` has each regime's inverse-probability weights.
    `least_chance` is (stages, 2): the smallest probability that anyone had of an arm, and of
    staying.
    """

    reported: Array
    status: StatusCode
    weights: Stacked
    least_chance: Array


def regime_values(model: Model, study: Study, task: ValueTask) -> RegimeValues:
    return _solve(model, study, task)[0]


def values_at(model: Model, study: Study, task: ValueTask) -> RegimeValues:
    """The regimes' values with the outcome model's parameters held at `task.start`."""
    return _solve(model, study, task, is_held=True)[0]


def values_with_covariance(
    model: Model, study: Study, task: ValueTask
) -> tuple[RegimeValues, Matrix]:
    values, solutions = _solve(model, study, task)

    def one(moved: Study, chosen: Choices, solved: Solutions) -> Array:
        roots = as_functions_of(moved, value_blocks(model, study, chosen), solved)
        return regime_value(model, moved, task.valuation, chosen, roots)

    def every(moved: Study) -> Array:
        return jax.vmap(partial(one, moved))(task.chosen, solutions).ravel()

    return values, covariance_by_counts(every, study)


def values_each(
    model: Model, batch: int, shared: tuple[Study, ValueTask], inputs: Replicate, count: Array
) -> RegimeValues:
    study, task = shared

    def one(replicate: Replicate) -> RegimeValues:
        values = regime_values(model, replicate_study(study, replicate), task)
        return values._replace(weights=jnp.zeros(0), least_chance=jnp.zeros(0))

    return in_batches(one, inputs, batch, count)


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
    values = values._replace(status=values.status.max(), least_chance=values.least_chance[0])
    return values, solutions


def _least_chances(study: Study, roots: Roots, index: int) -> Array:
    def least(name: str, alternatives: slice) -> Scalar:
        parts = zip(study.nuisance.get(name, ()), chances_by_part(study, roots, name), strict=True)
        chances = [
            jnp.where(part.observed.any(axis=0) & (study.total_weights > 0), each[alternatives], 1)
            for part, each in parts
        ]
        return reduce(jnp.minimum, map(jnp.min, chances), jnp.ones(()))

    of_arms = least(propensity_name(index), slice(None))
    return jnp.stack([of_arms, least(staying_name(index), slice(1, None))])


def risk_blocks(model: Model, study: Study, chosen: Choices, index: int) -> list[Block]:
    """The blocks behind the risks at stage `index`, which leave out the earlier stages."""
    blocks = model.learning.risk_blocks(model, study, chosen)
    return [block for block in blocks if block.name not in map(stage_name, range(index))]


class RiskTask(NamedTuple):
    """The risks to compute: under each arm, averaged within each row of `cells`.

    A row of `cells` marks a subgroup of patients. With no `cells`, the result is instead the
    coefficients of the stage's model of the risk. `chosen` is the fitted rule, and `start` has the
    fitted parameters of the outcome model.
    """

    chosen: Choices
    start: Parameters
    cells: Stacked | None


def risks_with_covariance(
    model: Model, index: int, study: Study, task: RiskTask
) -> tuple[Array, Matrix, StatusCode]:
    blocks = risk_blocks(model, study, task.chosen, index)
    solutions = solve_blocks(blocks, study, solver_from(model, study, task.start))

    def risks_of(moved: Study) -> Array:
        return _risks(model, index, moved, task, as_functions_of(moved, blocks, solutions))

    risks = _risks(model, index, study, task, parameters_of(solutions))
    return risks, covariance_by_counts(risks_of, study), first_failure(solutions)


def risks_at(model: Model, index: int, study: Study, task: RiskTask) -> Array:
    """The risks with the outcome model's parameters held at `task.start`."""
    blocks = risk_blocks(model, study, task.chosen, index)
    solutions = solve_blocks(blocks, study, solver_from(model, study, task.start, is_held=True))
    return _risks(model, index, study, task, parameters_of(solutions))


def _risks(model: Model, index: int, study: Study, task: RiskTask, roots: Roots) -> Array:
    if task.cells is None:
        return study.stages[index].design.to_original @ stage_coefficients(study, roots, index)
    weights = task.cells * study.total_weights[None, :]
    totals = weights.sum(axis=1, keepdims=True)  # A cell that marks nobody gets a risk of 0.
    risks = model.learning.arm_risks(model, study, roots, index)
    return (weights @ risks.T / jnp.where(totals > 0, totals, 1.0)).ravel()
