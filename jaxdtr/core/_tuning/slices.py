"""Taking the patients a slice at a time, to keep work in a CPU's cache and programs few."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdtr.core._arrays import is_for_accelerator, is_on_host, run_compiled
from jaxdtr.core._tuning.control import computed_once
from jaxdtr.core._types import PerPatient

_SLICE_ROWS = 2000
_MOST_SLICES = 128
_MOST_LIGHT_ROWS = 40_000
# From the host, a program takes one of these two numbers of rows, whatever the size of the study.
_FEW_ROWS, _MANY_ROWS = 1024, 16_384

RowMap = Callable[[Array, int], Array]  # given an array, and the axis along which patients run


class Rows(Protocol):
    """Arrays with a row for each patient."""

    @property
    def weights(self) -> PerPatient: ...

    def map_rows(self, change: RowMap) -> Self:
        """A copy with `change` applied to each of these arrays."""

    def among(self, patients: PerPatient) -> Self:
        """A copy in which all but these patients have a weight of 0."""


AnyRows = TypeVar("AnyRows", bound=Rows)


def map_patients(change: RowMap, tree: Any) -> Any:
    """Change each array in a tree, with patients along its first axis unless it has `map_rows`.

    A scalar is the same for every patient, and is left alone.
    """

    def changed(node: Any) -> Any:
        if hasattr(node, "map_rows"):
            return node.map_rows(change)
        return change(node, 0) if np.ndim(node) else node

    return jax.tree.map(changed, tree, is_leaf=lambda node: hasattr(node, "map_rows"))


def sum_over_slices(
    function: Callable[[AnyRows], Any], whole: AnyRows, is_light: bool = False
) -> Any:
    """``function(whole)``, for a function that adds up over patients.

    A long study is taken a slice of rows at a time, so that nothing as large as the design is made.
    A function that `is_light` makes only a few vectors, so copying slices pays only for far more
    rows. An accelerator takes every row at once.
    """
    rows, on_host = len(whole.weights), is_on_host()
    most = _MANY_ROWS if on_host else _MOST_LIGHT_ROWS if is_light else 2 * _SLICE_ROWS
    if rows <= most or is_for_accelerator():
        return function(whole)
    size = _MANY_ROWS if on_host else -(-rows // min(round(rows / _SLICE_ROWS), _MOST_SLICES))

    def part(start: Any) -> Any:
        # The last slice is moved back to fit, and its overlap is not counted again.
        first = min(start, rows - size) if on_host else jnp.minimum(start, rows - size)
        sliced = whole.map_rows(partial(_slice, first, size))
        return function(sliced.among(first + np.arange(size) >= start))

    def add(sums: Any, terms: Any) -> Any:
        return jax.tree.map(lambda total, term: total + term, sums, terms)

    starts = np.arange(0, rows, size)
    if on_host:
        return reduce(add, map(part, starts))
    traced_once = jax.jit(part)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(traced_once, starts[0]))
    return lax.scan(lambda sums, k: (add(sums, traced_once(k)), None), zeros, starts)[0]


def _slice(first: Any, size: int, values: Array, axis: int) -> Array:
    """`size` rows from `first`. On the host, the last row is repeated if there are too few."""
    if not is_on_host():
        return computed_once(lax.dynamic_slice_in_dim(values, first, size, axis % values.ndim))
    if first + size > values.shape[axis]:
        return values.take(np.arange(first, first + size), axis, mode="clip")
    return values[first : first + size] if axis == 0 else values[..., first : first + size]


def by_patient(function: Callable[..., Any], rows: int, *arrays: Any) -> Any:
    """``function(*arrays)``, for a JAX function that treats each of the `rows` patients alone.

    This is how code on the host reaches autodiff. The arrays are as `map_patients` takes them, and
    the results have patients along their last axis. The function is compiled, so it must close over
    no data: use a module's own function, with `partial` for any settings.
    """
    if not is_on_host():
        return function(*arrays)
    size, tuning = (_FEW_ROWS, "start_soon") if rows < _MANY_ROWS else (_MANY_ROWS, "run_fast")
    slices = (map_patients(partial(_slice, k, size), arrays) for k in range(0, rows, size))
    parts = [run_compiled(_apply, (comparable(function),), *each, tuning=tuning) for each in slices]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1)[..., :rows], *parts)


def _apply(function: Callable[..., Any], *arrays: Any) -> Any:
    return function(*arrays)


@dataclass(frozen=True)
class _Partial:
    """A `partial` that equals another with the same parts, so that the two share a program."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*self.arguments, *arguments)


def comparable(thing: Any) -> Any:
    if isinstance(thing, partial) and not thing.keywords:
        return _Partial(thing.func, tuple(map(comparable, thing.args)))
    return thing
