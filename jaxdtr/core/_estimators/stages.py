"""What one stage's coefficients say about each patient, and how much each patient counts there."""

from collections.abc import Sequence
from functools import reduce

import jax.numpy as jnp
import numpy as np

from jaxdtr._names import staying_name
from jaxdtr.core._arrays import Parameters, PerPatient, Scalar, Stacked
from jaxdtr.core._blocks import Block, Roots
from jaxdtr.core._estimators.chances import chance_blocks, chance_observed, part_name
from jaxdtr.core._study import Model, StageData, Study
from jaxdtr.core._tuning import combine


def stage_name(index: int) -> str:
    """The name of a stage's own block."""
    return f"stage{index + 1}"


def blip_parts(stage: StageData, coefficients: Parameters) -> list[list[PerPatient]]:
    """For each group and each of its arms but the first: the linear predictor minus their mean."""
    sizes = [len(blip.contrasts) * len(blip.tailoring) for blip in stage.blips]
    original = stage.design.to_original[-sum(sizes) :] @ coefficients
    return [
        [combine(row, blip.tailoring) for row in own.reshape(len(blip.contrasts), -1)]
        for blip, own in zip(stage.blips, jnp.split(original, np.cumsum(sizes)[:-1]), strict=True)
    ]


def blip_under(
    stage: StageData, coefficients: Parameters, contrasts: Sequence[Stacked]
) -> PerPatient:
    """The blip of the arms that have these contrasts, one set for each group."""
    pairs = zip(blip_parts(stage, coefficients), contrasts, strict=True)
    return reduce(jnp.add, [b * c for own, codes in pairs for b, c in zip(own, codes, strict=True)])


def given_blip(stage: StageData, coefficients: Parameters) -> PerPatient:
    return blip_under(stage, coefficients, [blip.contrasts for blip in stage.blips])


def treatment_free(stage: StageData, coefficients: Parameters) -> PerPatient:
    return stage.design.predict(coefficients) - given_blip(stage, coefficients)


def best_blip(stage: StageData, coefficients: Parameters, direction: Scalar) -> PerPatient:
    """Over the patient's own arms. A group's blips are 0 outside it, so the groups' bests add."""
    bests = [
        reduce(jnp.maximum, [direction * blip for blip in (-reduce(jnp.add, own), *own)])
        for own in blip_parts(stage, coefficients)
    ]
    return direction * reduce(jnp.add, bests)


def or_settled(stage: StageData, chance: PerPatient) -> PerPatient:
    """A chance of the outcome, which is 0 or 1 for those whose outcome is settled."""
    return chance if stage.settled is None else jnp.where(stage.settled >= 0, stage.settled, chance)


def staying_blocks(model: Model, study: Study, index: int) -> list[Block]:
    """Those that a stage's weights need."""
    stages = range(index + 1) if model.weighs_dropout else ()
    return [block for j in stages for block in chance_blocks(study, staying_name(j))]


def staying_names(model: Model, study: Study, index: int) -> tuple[str, ...]:
    return tuple(block.name for block in staying_blocks(model, study, index))


def inverse_chance(study: Study, roots: Roots, name: str) -> PerPatient:
    """One over the chance of passing all its parts: 0 for those who failed, 1 if not at risk."""
    parts = [
        (1 - chance.observed[0]) / chance_observed(chance, roots.get(part_name(name, k)))
        for k, chance in enumerate(study.chances[name])
    ]
    return reduce(jnp.multiply, parts)


def stage_weights(model: Model, study: Study, roots: Roots, index: int) -> PerPatient:
    weights = study.weights_at(index)
    for earlier in range(index + 1) if model.weighs_dropout else ():
        weights = weights * inverse_chance(study, roots, staying_name(earlier))
    return weights
