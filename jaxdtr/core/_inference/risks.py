"""The chance of the outcome under each arm of one stage, with the best care afterwards."""

from functools import reduce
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
from jaxdtr.core._estimators.g_estimation import blipped_down
from jaxdtr.core._estimators.q_learning import blocks_of
from jaxdtr.core._estimators.stages import (
    blip_parts,
    stage_coefficients,
    stage_name,
    treatment_free,
)
from jaxdtr.core._inference.values import Choices, solver_from, value_blocks
from jaxdtr.core._likelihood import logistic
from jaxdtr.core._sandwich import covariance_by_counts
from jaxdtr.core._study import Model, StageData, Study


def risk_blocks(model: Model, study: Study, chosen: Choices, index: int) -> list[Block]:
    """The stages from this one on, each on the scale of the outcome's chance."""
    blocks = blocks_of(model, study) if model.g_estimation else value_blocks(model, study, chosen)
    return [block for block in blocks if block.name not in map(stage_name, range(index))]


def mean_risks(model: Model, study: Study, roots: Roots, index: int, cells: Stacked) -> Array:
    """(cells, arms), over the patients whom each row of `cells` marks; 0 if it marks none."""
    stage, coefficients = study.stages[index], stage_coefficients(study, roots, index)
    blips = _arm_blips(stage, coefficients)
    if model.g_estimation:
        risks = blipped_down(model, study, roots, index)[None, :] + blips
    else:
        link = model.probability if index == len(study.stages) - 1 else logistic
        risks = jnp.stack([link(treatment_free(stage, coefficients) + blip) for blip in blips])
    weights = cells * study.total_weights[None, :]
    totals = weights.sum(axis=1, keepdims=True)
    return weights @ risks.T / jnp.where(totals > 0, totals, 1.0)


def _arm_blips(stage: StageData, coefficients: Parameters) -> Stacked:
    """Row k is the blip of the k-th arm of each patient's own group."""
    groups = [[-reduce(jnp.add, own), *own] for own in blip_parts(stage, coefficients)]
    arms = range(max(map(len, groups)))
    return jnp.stack([reduce(jnp.add, [own[k] for own in groups if k < len(own)]) for k in arms])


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
    return mean_risks(model, study, roots, index, task.cells).ravel()
