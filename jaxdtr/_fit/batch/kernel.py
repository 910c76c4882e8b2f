"""Compiled functions that take and return NumPy arrays, in float64 whatever the user's settings."""

import gc
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from typing import Any, Literal

import jax
import jaxlib
import numpy as np

from jaxdtr._common.errors import Error
from jaxdtr._common.limits import is_short_of_mappings
from jaxdtr._common.platforms import tracing_for, unrounded_products
from jaxdtr._fit.batch import cache

Tuning = Literal["start_soon", "run_fast", "many_threads"]

# Every core already has a chunk, so splitting operations between cores only adds waiting.
# The barriers are those of core's computed_once, which the CPU backend would discard.
_SKIPPED_PASSES = ["cpu-parallel-task-assigner", "cse_barrier_expander"]
if jaxlib.__version__.startswith("0.12.0"):  # It crashes on a barrier in a loop that it hoists.
    _SKIPPED_PASSES.append("small-while-loop-hoisting")
# Hints for XLA's CPU backend. None changes a result beyond rounding, and a release of JAX that
# does not know one runs without it.
_CPU_OPTIONS: dict[Tuning, dict[str, Any]] = {
    # One small fit runs for milliseconds, so compiling is nearly all of its cost.
    "start_soon": {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False},
    "run_fast": {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"},
    "many_threads": {
        "xla_disable_hlo_passes": ",".join(_SKIPPED_PASSES),
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
        "xla_cpu_prefer_vector_width": 512,
        "xla_backend_optimization_level": 2,
        "xla_cpu_experimental_ynn_fusion_type": "",
    },
}
# XLA's own matrix kernels are for low precisions. They are slow to tune, and fail on some shapes.
_GPU_OPTIONS = {"xla_gpu_enable_triton_gemm": False}
_unknown_options: set[str] = set()
_programs: dict[Any, Any] = {}  # the one last used is last
_lock = threading.Lock()


class _Program:
    """It comes from an earlier process, or else is compiled when it is first run."""

    def __init__(self, function: Callable[..., Any], options: Any, device: Any, key: Any) -> None:
        self._function, self._options, self._device, self._key = function, options, device, key
        self._lock = threading.Lock()  # Unlike programs compile side by side, and each only once.
        self.compiled: Any = None

    def run(self, arrays: Any) -> Any:
        with self._lock:
            if name := self.compiled is None and cache.name_of(self._key, self._device):
                # A kept program can be sound as a file and still fail, so it must first run.
                with suppress(jax.errors.JaxRuntimeError):
                    if (kept := cache.load(name, self._device)) is not None:
                        result, self.compiled = jax.device_get(kept(*arrays)), kept
                        return result
            if name:
                # JAX's own cache keys on the function's name. With our key in that name, it can
                # hand back only a program that was first compiled for this entry of ours.
                self._function.__name__ = f"{self._key[0].__name__}_{name}"
                self.compiled = cache.compile_and_save(name, partial(self._compile, arrays))
            elif self.compiled is None:
                self.compiled = self._compile(arrays)
        return jax.device_get(self.compiled(*arrays))

    def _compile(self, arrays: Any) -> Any:
        with jax.default_device(self._device), jax.disable_jit(False):
            return _compile_with_known(jax.jit(self._function).lower(*arrays), self._options)


def _compile_with_known(lowered: Any, options: Any) -> Any:
    """Leave out any option that this JAX refuses. The program's name still has them all."""
    while True:
        known = {name: value for name, value in options if name not in _unknown_options}
        try:
            return lowered.compile(known)
        except jax.errors.JaxRuntimeError as error:
            if not (refused := {name for name in known if name in str(error)}):
                raise
            _unknown_options.update(refused)


@contextmanager
def float64() -> Iterator[None]:
    """The settings that jaxdtr computes under. They hold for this thread only."""
    chosen_devices()  # If there are none, this says why before JAX fails less clearly.
    with (
        jax.enable_x64(True),
        unrounded_products(),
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
    """Run ``function(*static, *arrays)``, compiling once for each `static` and set of shapes.

    With no `device` it is a single call, which a CPU finishes before a GPU's program is compiled.
    """
    device = device or chosen_devices("cpu")[0]
    options = tuple((_CPU_OPTIONS[tuning] if device.platform == "cpu" else _GPU_OPTIONS).items())
    with tracing_for(device.platform), float64():
        return _program(function, static, arrays, options, device).run(arrays)


def chosen_devices(preferred: str | None = None) -> list[Any]:
    """The user's default device, or else those of the `preferred` platform, or else JAX's best."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if not isinstance(chosen, str | None):
        return [chosen]
    if chosen is None and preferred:
        with suppress(RuntimeError, AssertionError):  # JAX_PLATFORMS may leave it out.
            return jax.local_devices(backend=preferred)
    try:
        return jax.local_devices(backend=chosen)
    except (RuntimeError, AssertionError) as error:
        asked = chosen or jax.config.jax_platforms  # type: ignore[attr-defined]
        raise Error(
            f"JAX finds no device for {asked!r}. Unset JAX_PLATFORMS and any jax.default_device to "
            "use the CPU. For a GPU, install jaxdtr with the extra cuda13, or cuda for a CUDA 12 "
            "driver, and check that nvidia-smi shows the card."
        ) from error


def chosen_platform() -> str | None:
    """The kind of the user's default device, which is all that another process can follow."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return getattr(chosen, "platform", chosen)


def on_cpu() -> AbstractContextManager[None]:
    """Within this, batches too run on the CPU."""
    return jax.default_device("cpu")


def _program(
    function: Callable[..., Any], static: tuple[Any, ...], arrays: Any, options: Any, device: Any
) -> _Program:
    leaves, structure = jax.tree.flatten(arrays)
    kinds = tuple((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
    key = function, static, options, structure, kinds, device
    with _lock:
        if (program := _programs.pop(key, None)) is None:
            if is_short_of_mappings():
                for stale in list(_programs)[: len(_programs) // 2]:
                    del _programs[stale]
                gc.collect()
            program = _Program(partial(function, *static), options, device, key[:-1])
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
