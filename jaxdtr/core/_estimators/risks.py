"""The chance of the outcome under each arm of one stage, with the best care afterwards."""

from functools import reduce

import jax.numpy as jnp
from jax import Array

from jaxdtr.core._arrays import Parameters, Stacked
from jaxdtr.core._blocks import Block, Roots
from jaxdtr.core._estimators.g_estimation import blipped_down
from jaxdtr.core._estimators.q_learning import blocks_of
from jaxdtr.core._estimators.stages import (
    blip_parts,
    stage_coefficients,
    stage_name,
    treatment_free,
)
from jaxdtr.core._estimators.value import Choices, value_blocks
from jaxdtr.core._likelihood import logistic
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
