"""A study's rows: padded, so that like sizes share a compilation, and merged where alike."""

import math
import threading
from collections import defaultdict
from functools import lru_cache
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxdtr._fit.batch.cache import keep_size, kept_sizes
from jaxdtr._fit.batch.kernel import Tuning
from jaxdtr.core._study import Study
from jaxdtr.core._tuning.design import Design
from jaxdtr.core._tuning.slices import map_patients

_MUCH_WORK = 2e8  # rows times parameters squared, past which optimised code repays its compilation
_SMALL = 100_000
_WORTH_MERGING = 0.8
_sizes: defaultdict[Any, list[int]] = defaultdict(list)
_lock = threading.Lock()


@lru_cache(1024)
def _padded_size(rows: int, tight: bool, kind: Any) -> int:
    """A size already compiled for this `kind` of study, if one is near; else one with room to grow.

    Fixed steps would recompile whenever n crossed a step. The oldest size that suits is taken, so
    that a study gets the same one in every run. Spare rows cost little in a program that runs
    once, but cost a batch its share of the time, so there the fit is `tight`.
    """
    tight = tight or rows > _SMALL
    room, most = (1.03, 1.2) if tight else (1.2, 2.0)
    with _lock:
        for size in (*kept_sizes((tight, kind)), *_sizes[tight, kind]):
            if rows <= size <= most * rows + 64:
                return size
        # An odd multiple of 16 keeps a matrix's rows out of each other's cache sets.
        size = 16 * (math.ceil(room * rows / 16) | 1)
        keep_size((tight, kind), size)
        _sizes[tight, kind].append(size)
        return size


def pad_columns(arrays: Any, size: int) -> Any:
    """Add zeros along the last axis of each array, and of each design's columns."""

    def pad(leaf: Any) -> Any:
        if isinstance(leaf, Design):
            return leaf._replace(columns=pad(leaf.columns))
        padded = np.zeros((*leaf.shape[:-1], size), leaf.dtype)
        padded[..., : leaf.shape[-1]] = leaf
        return padded

    return jax.tree.map(pad, arrays, is_leaf=lambda node: isinstance(node, Design))


def pad_rows(tree: Any, size: int) -> Any:
    """Repeat the last patient, in arrays as `map_patients` takes them."""
    return map_patients(lambda values, axis: values.take(np.arange(size), axis, mode="clip"), tree)


def padded_rows(study: Study, tight: bool = False) -> int:
    """A user's method sees the rows, and must get the same ones in every run, so it has no more."""
    rows = len(study.counts)
    return rows if study.labels else _padded_size(rows, tight, study.starts.shape)


def pad_study(study: Study, tight: bool = False) -> Study:
    if study.labels:
        return study
    size = padded_rows(study, tight)
    padded = pad_rows(study, size)
    origin = study.origin
    if origin is not None:
        origin = pad_columns(origin, _padded_size(len(origin), tight, "origin"))
    return padded._replace(counts=pad_columns(study.counts, size), origin=origin)


def merged(study: Study) -> Study:
    """With one row for all the patients who are alike in everything, if that saves enough."""
    rows, design = len(study.counts), np.asarray(study.stages[-1].design.columns)
    counted, key = np.asarray(study.weights) > 0, np.zeros(rows, np.uint64)
    if study.clusters is not None or study.labels:
        return study
    if len(pd.unique(design[-1][counted])) > _WORTH_MERGING * rows:
        return study

    def note(values: Any, axis: int) -> Any:
        for column in np.moveaxis(values, axis, -1).reshape(-1, rows):
            key[:] = pd.util.hash_array(key ^ np.ascontiguousarray(column, float).view(np.uint64))
        return values

    study.map_rows(note)
    _, first, origin, counts = np.unique(key * counted, True, True, True)
    if len(first) > _WORTH_MERGING * rows:
        return study
    distinct = study.map_rows(lambda values, axis: np.take(values, first, axis))  # type: ignore[arg-type, return-value]
    return distinct._replace(counts=1.0 * counts, origin=origin.astype(np.int32))  # type: ignore[arg-type]


def tuning_for(study: Study) -> Tuning:
    """Nothing is known of how much work a user's method does, so it is taken to be much."""
    is_large = len(study.counts) * study.starts.shape[1] ** 2 > _MUCH_WORK
    return "run_fast" if is_large or study.labels else "start_soon"
