"""A stage's matrices in the user's own units."""

from collections.abc import Iterator
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jaxdtr.core._arrays import xp
from jaxdtr.core._study import StageData, Study
from jaxdtr.core._types import Matrix, PerPatient, Stacked


class StageArrays(NamedTuple):
    """One stage of a `Problem`. Each array has a row for each patient, which is 0 if unknown.

    Attributes
    ----------
    treatment_free, blip : matrices
        The formulas' columns. With ``options=``, `blip` has each group's columns side by side. It
        is 0 for a patient who had no choice.
    design : matrix
        The treatment-free columns, then the blip's times the treatment: one for each coefficient.
    treatment : (n,) array
        -1 or +1, and 0 for a patient who had no choice. With more arms or with ``options=`` it is a
        matrix, with a column for each arm but the first of each group: 1 for that arm, and -1 for
        the first.
    weights : (n,) array
        Each patient's weight at this stage, as `Problem.weights` is at the last.
    """

    treatment_free: Array
    blip: Array
    design: Array
    treatment: Array
    weights: PerPatient


def stage_arrays(stage: StageData, weights: PerPatient) -> StageArrays:
    tailoring, contrasts = (jnp.concatenate(part).T for part in zip(*stage.blips, strict=True))
    treatment = contrasts[:, 0] if contrasts.shape[1] == 1 else contrasts
    free = jnp.asarray(stage.treatment_free).T
    return StageArrays(free, tailoring, _columns(stage).T, treatment, weights)


def _columns(stage: StageData) -> Stacked:
    products = [terms * code[None] for terms, codes in stage.blips for code in codes]
    return xp.concatenate([cast(Stacked, stage.treatment_free), *products])


def to_standard(study: Study) -> Matrix:
    """The matrix that takes the last stage's coefficients from the user's units to the solver's."""
    stage, weights = study.stages[-1], study._replace(counts=1.0).weights_at(-1)  # type: ignore[arg-type]
    return stage.design.from_original(_columns(stage), weights)


def blip_spans(stage: StageData) -> Iterator[slice]:
    """Where each group's blip is among the stage's coefficients."""
    start = len(cast(Stacked, stage.treatment_free))
    for tailoring, contrasts in stage.blips:
        yield slice(start, start := start + len(tailoring) * len(contrasts))
