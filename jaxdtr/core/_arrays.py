"""The core runs in one of two ways, from the same source.

*Traced*, JAX compiles a whole fit into one program, which suits thousands of replicates. *On the
host*, NumPy does the matrix products and Python the loops, and JAX compiles only the functions of
one patient that need derivatives. Those never see a design's width, so other formulas, other
questions and other data share them, and one fit is done long before its program would be ready.

Code that runs both ways uses `xp` in place of ``jax.numpy``, and the loops in this file. Where a
traced form suits only a CPU, `is_for_accelerator` chooses a plainer one.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdtr._common.platforms import is_accelerated

# ``run(function, static, *arrays, tuning=...)`` compiles a function once, and returns NumPy arrays.
Run = Callable[..., Any]
_run: ContextVar[Run | None] = ContextVar("run", default=None)


class _Namespace:
    def __getattr__(self, name: str) -> Any:
        return getattr(np if is_on_host() else jnp, name)


xp: Any = _Namespace()


@contextmanager
def running_with(run: Run | None) -> Iterator[None]:
    """Within this, the core runs on the host and compiles by `run`. With None it is traced."""
    token = _run.set(run)
    try:
        with np.errstate(all="ignore"):  # As in JAX, a NaN is a result that the solvers check for.
            yield
    finally:
        _run.reset(token)


def is_on_host() -> bool:
    return _run.get() is not None


def is_for_accelerator() -> bool:
    return not is_on_host() and is_accelerated()


def run_compiled(function: Callable[..., Any], static: Any, *arrays: Any, tuning: str) -> Any:
    """From the host, run ``function(*static, *arrays)`` as a compiled program."""
    run: Any = _run.get()
    with running_with(None):
        return run(function, static, *arrays, tuning=tuning)


def while_loop(unfinished: Callable[[Any], Any], iterate: Callable[[Any], Any], state: Any) -> Any:
    if not is_on_host():
        return lax.while_loop(unfinished, iterate, state)
    while unfinished(state):
        state = iterate(state)
    return state


def repeat(times: int, iterate: Callable[[Any, Any], Any], state: Any) -> Any:
    """``state = iterate(k, state)`` for each k below `times`."""
    if not is_on_host():
        return lax.fori_loop(0, times, iterate, state)
    for k in range(times):
        state = iterate(k, state)
    return state


def map_in_turn(function: Callable[[Any], Any], inputs: Any) -> Any:
    """Map over the first axis of a tree of arrays, one entry at a time."""
    if not is_on_host():
        return lax.map(function, inputs)
    count = len(jax.tree.leaves(inputs)[0])
    results = [function(jax.tree.map(itemgetter(k), inputs)) for k in range(count)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def sum_by_cluster(values: Array, clusters: Array) -> Any:
    """Add up the patients along the last axis, by cluster. Spare entries at the end are 0."""
    if not is_on_host():
        return jax.ops.segment_sum(values.T, clusters, len(clusters)).T
    sums = [np.bincount(clusters, row) for row in values.reshape(-1, len(clusters))]
    return np.reshape(sums, (*values.shape[:-1], -1))
