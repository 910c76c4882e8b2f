"""Sums over a long study's patients, a slab of rows at a time.

The work on a slab stays in a CPU's cache, and nothing as large as the design is ever made.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdtr.core._design import Design
from jaxdtr.core._linalg import computed_once
from jaxdtr.core._model import StageData, Study

_SLAB = 2000
_MOST_SLABS = 128


def sum_over_slabs(function: Callable[[Study], Any], study: Study) -> Any:
    """``function(study)``, for a function that adds up over patients."""
    rows = len(study.counts)
    if rows <= 2 * _SLAB:
        return function(study)
    size = -(-rows // min(round(rows / _SLAB), _MOST_SLABS))
    starts = np.arange(0, rows, size)
    part = jax.jit(lambda start: function(_slab(study, start, size)))
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(part, starts[0]))
    return lax.scan(lambda total, k: (jax.tree.map(jnp.add, total, part(k)), None), zeros, starts)[
        0
    ]


def _slab(study: Study, start: Array, size: int) -> Study:
    # The last slab is moved back to fit, and its overlap is not counted again.
    first = jnp.minimum(start, len(study.counts) - size)

    def cut(values: Array, axis: int = 0) -> Array:
        return computed_once(lax.dynamic_slice_in_dim(values, first, size, axis))

    def cut_design(design: Design) -> Design:
        pairs = None if design.pairs is None else cut(design.pairs)
        return design._replace(columns=cut(design.columns, 1), pairs=pairs)

    stages = [
        StageData(cut_design(s.design), cut(s.tailoring, 1), cut(s.contrasts, 1))
        for s in study.stages
    ]
    return study._replace(
        stages=tuple(stages),
        extra_designs=tuple(design and cut_design(design) for design in study.extra_designs),
        patients=jax.tree.map(cut, study.patients),
        known_by_patient=jax.tree.map(cut, study.known_by_patient),
        counts=jnp.where(first + jnp.arange(size) >= start, cut(study.counts), 0.0),
        weights=cut(study.weights),
        clusters=None,
    )
