"""Padding a study with rows of count 0, so that similar sizes share one compilation."""

import math
import threading
from collections import defaultdict
from typing import Any

import jax
import numpy as np

from jaxdtr._batch import Tuning
from jaxdtr.core._engine import Design, Model, Study

_MUCH_WORK = 2e8  # rows times parameters squared, past which optimised code repays its compilation
_SMALL = 100_000
_sizes: defaultdict[Any, list[int]] = defaultdict(list)
_lock = threading.Lock()


def padded_size(rows: int, tight: bool, kind: Any) -> int:
    """A size already compiled for this `kind` of study, if one is near; else one with room to grow.

    Fixed steps would recompile whenever n crossed a step. Spare rows cost a small single fit
    nothing, but cost a batch its share of the time, so there the fit is `tight`.
    """
    tight = tight or rows > _SMALL
    room, most = (1.02, 1.15) if tight else (1.2, 2.0)
    with _lock:
        for size in _sizes[tight, kind]:
            if rows <= size <= most * rows + 64:
                return size
        # An odd multiple of 8 keeps a matrix's rows out of each other's cache sets.
        _sizes[tight, kind].append(8 * (math.ceil(room * rows / 8) | 1))
        return _sizes[tight, kind][-1]


def pad_columns(arrays: Any, size: int) -> Any:
    """Add zeros along the last axis of each array, and of each design's columns."""

    def pad(leaf: Any) -> Any:
        if isinstance(leaf, Design):
            return leaf._replace(columns=pad(leaf.columns))
        padded = np.zeros((*leaf.shape[:-1], size), leaf.dtype)
        padded[..., : leaf.shape[-1]] = leaf
        return padded

    return jax.tree.map(pad, arrays, is_leaf=lambda node: isinstance(node, Design))


def pad_study(study: Study, tight: bool = False, model: Model | None = None) -> Study:
    rows = len(study.counts)
    size = padded_size(rows, tight, (model, study.starts.shape))
    source = np.minimum(np.arange(size), rows - 1)
    padded = study.map_rows(lambda values, axis: np.take(values, source, axis))  # type: ignore[arg-type, return-value]
    return padded._replace(counts=pad_columns(study.counts, size))


def tuning_for(study: Study) -> Tuning:
    return (
        "run_fast" if len(study.counts) * study.starts.shape[1] ** 2 > _MUCH_WORK else "start_soon"
    )
