"""Compiled functions that take and return NumPy arrays, in float64 whatever the user's settings."""

import gc
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Literal

import jax
import numpy as np

from jaxdtr._memory import is_short_of_mappings

Tuning = Literal["start_soon", "run_fast", "many_threads", "many_studies"]

# Hints for XLA's CPU backend. None changes a result beyond rounding, and a release of JAX that
# does not know one runs without it.
_CPU_OPTIONS: dict[Tuning, dict[str, Any]] = {
    # One small fit runs for milliseconds, so compiling is nearly all of its cost.
    "start_soon": {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False},
    "run_fast": {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"},
    # Every core already has a chunk, so splitting operations between cores only adds waiting.
    # The barriers are those of core's computed_once, which the CPU backend would discard.
    "many_threads": {
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_experimental_ynn_fusion_type": "",
    },
}
# A kernel that also builds each study is large. The older code generator compiles it a third
# sooner, and it runs no slower.
_CPU_OPTIONS["many_studies"] = _CPU_OPTIONS["many_threads"] | {"xla_cpu_use_fusion_emitters": False}
_unknown_options: set[str] = set()
_programs: dict[Any, Any] = {}  # the one last used is last
_lock = threading.Lock()


@contextmanager
def float64() -> Iterator[None]:
    """The settings that jaxdtr computes under. They hold for this thread only."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.threefry_partitionable(True),
        jax.debug_nans(False),
    ):
        yield


def call(
    function: Callable[..., Any],
    static: tuple[Any, ...],
    *arrays: Any,
    tuning: Tuning = "start_soon",
    device: Any = None,
) -> Any:
    """Run ``function(*static, *arrays)``, compiling once for each `static` and set of shapes."""
    on_cpu = (jax.default_backend() if device is None else device.platform) == "cpu"
    wanted = _CPU_OPTIONS[tuning] if on_cpu else {}
    while True:
        options = tuple(item for item in wanted.items() if item[0] not in _unknown_options)
        with _lock:
            compiled = _program(function, static, arrays, options)
        try:
            with float64():
                return jax.device_get(compiled(*arrays))
        except jax.errors.JaxRuntimeError as error:
            refused = {name for name, _ in options if name in str(error)}
            if not refused:
                raise
            _unknown_options.update(refused)


def _program(
    function: Callable[..., Any], static: tuple[Any, ...], arrays: Any, options: tuple[Any, ...]
) -> Any:
    """Each is compiled apart from the others, so that the least used can be let go."""
    leaves, structure = jax.tree.flatten(arrays)
    key = function, static, options, structure, tuple(np.shape(leaf) for leaf in leaves)
    if (program := _programs.pop(key, None)) is None:
        if is_short_of_mappings():
            for stale in list(_programs)[: len(_programs) // 2]:
                del _programs[stale]
            gc.collect()
        program = jax.jit(partial(function, *static), compiler_options=dict(options))
    _programs[key] = program
    return program


class Resident:
    """Arrays that are prepared once in each process, and copied once to each device."""

    def __init__(self, arrays: Any, prepare: Callable[[Any], Any] | None = None) -> None:
        self._arrays, self._prepare = arrays, prepare
        self._copies: dict[Any, Any] = {}
        self._lock = threading.Lock()

    def on(self, device: Any) -> Any:
        with self._lock, float64():
            if device not in self._copies:
                arrays = self._prepare(self._arrays) if self._prepare else self._arrays
                self._copies[device] = jax.device_put(arrays, device)
            return self._copies[device]

    def __reduce__(self) -> tuple[Any, ...]:
        return Resident, (self._arrays, self._prepare)
