"""What one stage's coefficients say about each patient."""

from functools import reduce

import jax.numpy as jnp

from jaxdtr.core._arrays import Parameters, PerPatient, Scalar
from jaxdtr.core._study import StageData
from jaxdtr.core._tuning import combine


def stage_name(index: int) -> str:
    """The name of a stage's own block."""
    return f"stage{index + 1}"


def arm_blips(stage: StageData, coefficients: Parameters) -> list[PerPatient]:
    """Each arm's linear predictor minus the mean over arms; the reference arm comes first."""
    contrasts, terms = len(stage.contrasts), len(stage.tailoring)
    original = stage.design.to_original[-contrasts * terms :] @ coefficients
    blips = [combine(row, stage.tailoring) for row in original.reshape(contrasts, terms)]
    return [-sum(blips[1:], blips[0]), *blips]


def treatment_free(stage: StageData, coefficients: Parameters) -> PerPatient:
    blips = arm_blips(stage, coefficients)[1:]
    given = sum(blip * contrast for blip, contrast in zip(blips, stage.contrasts, strict=True))
    return stage.design.predict(coefficients) - given


def best_blip(stage: StageData, coefficients: Parameters, direction: Scalar) -> PerPatient:
    signed = [direction * blip for blip in arm_blips(stage, coefficients)]
    return direction * reduce(jnp.maximum, signed)
