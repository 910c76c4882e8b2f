"""The chance of the outcome under each arm of one stage, with the best care afterwards."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdtr.core._arrays import Matrix, Parameters, Stacked, StatusCode
from jaxdtr.core._blocks import (
    Block,
    Roots,
    as_functions_of,
    first_failure,
    parameters_of,
    solve_blocks,
)
from jaxdtr.core._estimators.stages import (
    Choices,
    stage_coefficients,
    stage_name,
)
from jaxdtr.core._fits.search import solver_from
from jaxdtr.core._sandwich import covariance_by_counts
from jaxdtr.core._study import Model, Study


def risk_blocks(model: Model, study: Study, chosen: Choices, index: int) -> list[Block]:
    """The stages from this one on, each on the scale of the outcome's chance."""
    blocks = model.learning.risk_blocks(model, study, chosen)
    return [block for block in blocks if block.name not in map(stage_name, range(index))]


class RiskTask(NamedTuple):
    """`chosen` is the fit's rule, and `start` its solution.

    With no `cells`, what is wanted is the coefficients of the stage's model of the risk.
    """

    chosen: Choices
    start: Parameters
    cells: Stacked | None


def risks_with_covariance(
    model: Model, index: int, study: Study, task: RiskTask
) -> tuple[Array, Matrix, StatusCode]:
    blocks = risk_blocks(model, study, task.chosen, index)
    solutions = solve_blocks(blocks, study, solver_from(model, study, task.start))

    def wanted(moved: Study) -> Array:
        return _wanted(model, index, moved, task, as_functions_of(moved, blocks, solutions))

    found = _wanted(model, index, study, task, parameters_of(solutions))
    return found, covariance_by_counts(wanted, study), first_failure(solutions)


def risks_at(model: Model, index: int, study: Study, task: RiskTask) -> Array:
    """With the outcome's parameters held at `start`."""
    blocks = risk_blocks(model, study, task.chosen, index)
    solutions = solve_blocks(blocks, study, solver_from(model, study, task.start, is_held=True))
    return _wanted(model, index, study, task, parameters_of(solutions))


def _wanted(model: Model, index: int, study: Study, task: RiskTask, roots: Roots) -> Array:
    if task.cells is None:
        return study.stages[index].design.to_original @ stage_coefficients(study, roots, index)
    weights = task.cells * study.total_weights[None, :]
    totals = weights.sum(axis=1, keepdims=True)  # A cell that marks nobody gets a risk of 0.
    risks = model.learning.arm_risks(model, study, roots, index)
    return (weights @ risks.T / jnp.where(totals > 0, totals, 1.0)).ravel()
