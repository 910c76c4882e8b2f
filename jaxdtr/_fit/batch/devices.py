"""Running a kernel over many replicates, in calls of one shape that suit the device."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdtr._common.limits import machine_cores, machine_memory
from jaxdtr._fit.batch.checkpoint import Arrays
from jaxdtr._fit.batch.kernel import Resident, call, chosen_devices

_CPU_BATCH_MEMORY = 300_000_000
_CPU_WORK_PER_CALL = 600_000_000  # bytes touched: up to a tenth of a second
_ASSUMED_DEVICE_MEMORY = 8 * 2**30
_THREADS_PER_ACCELERATOR = 2  # While one waits for the device, the other does the host's part.
_MOST_FITS = 4096  # side by side on an accelerator
_FEW = 256  # replicates in one vmap on an accelerator, when only some are run again
_in_use: list[Any] = []  # a device for each chunk that this process is running
_released = threading.Condition()


class Cost(NamedTuple):
    """The bytes that one replicate works in, and how many times it passes over them.

    A CPU runs one replicate at a time, unless they share so much data that a `batch` is faster.
    On an accelerator, each replicate runs this many `fits` side by side.
    """

    memory: float
    passes: float = 1.0
    batch: int = 1
    fits: int = 1


def slots(costs: list[Cost]) -> list[Any]:
    """A device for each thread: every accelerator, or every core that memory allows."""
    devices = chosen_devices()
    if devices[0].platform != "cpu":
        return list(devices) * _THREADS_PER_ACCELERATOR
    each = max(batch_size(devices[0], cost) * cost.memory for cost in costs)
    count = min(max(machine_cores(), len(devices)), max(1, int(machine_memory() / 2 / each)))
    return [devices[k % len(devices)] for k in range(count)]


@contextmanager
def least_busy(devices: list[Any]) -> Iterator[Any]:
    """Take one of these for a chunk. An accelerator has memory for only two, so others wait."""

    def has_room() -> bool:
        fewest = min(map(_in_use.count, devices))
        return devices[0].platform == "cpu" or fewest < _THREADS_PER_ACCELERATOR

    with _released:
        _released.wait_for(has_room)
        _in_use.append(device := min(devices, key=_in_use.count))
    try:
        yield device
    finally:
        with _released:
            _in_use.remove(device)
            _released.notify_all()


def batch_size(device: Any, cost: Cost) -> int:
    """The most replicates in one ``vmap``. On an accelerator they take a quarter of its memory."""
    if device.platform == "cpu":
        return _power_of_two(_CPU_BATCH_MEMORY / cost.memory, most=cost.batch)
    memory = (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_DEVICE_MEMORY)
    return _power_of_two(memory / 4 / cost.memory, most=_MOST_FITS // cost.fits)


def call_size(device: Any, cost: Cost) -> int:
    """The most replicates in one call."""
    batch = batch_size(device, cost)
    if device.platform != "cpu":
        return batch
    return max(batch, _power_of_two(_CPU_WORK_PER_CALL / (cost.memory * cost.passes), most=512))


def chunk_size(count: int, per_call: int, workers: int, most_calls: int = 1) -> int:
    """A size that shares `count` items evenly among the workers, in a whole number of rounds.

    Then no worker waits for the others, and little of a call is padding.
    """
    rounds = -(-count // (workers * per_call * most_calls))
    return -(-count // (workers * rounds))


def _power_of_two(limit: float, most: int) -> int:
    return min(most, 1 << (max(1, int(limit)).bit_length() - 1))


class KernelTask:
    """The base of a task whose kernels are ``kernel(*static, batch, shared, inputs, count)``."""

    def __init__(self, shared: Resident, cost: Cost) -> None:
        self.shared, self.cost = shared, cost
        self._most_at_once = _MOST_FITS
        self.chunk_size: int | None = None  # the user's, past which a batch would be padding

    def run(
        self,
        kernel: Callable[..., Any],
        static: tuple[Any, ...],
        inputs: Any,
        device: Any,
        only: np.ndarray | None = None,
    ) -> Arrays:
        """The kernel's output for every replicate, or `only` for some, as arrays named by path.

        If the device runs out of memory, the batch is halved and the call is repeated.
        """
        items = np.arange(len(jax.tree.leaves(inputs)[0])) if only is None else only
        parts = []
        while len(items):
            batch, size = self.shape(device, _MOST_FITS if only is None else _FEW)
            now = items[:size]
            padded = now[np.minimum(np.arange(size), len(now) - 1)]
            chosen = jax.tree.map(itemgetter(padded), inputs)
            arrays = self.shared.on(device), chosen, np.int32(len(now))
            try:
                output = call(
                    kernel, (*static, batch), *arrays, tuning="many_threads", device=device
                )
            except jax.errors.JaxRuntimeError as error:
                if batch == 1 or "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                self._most_at_once = batch // 2
                continue
            parts.append(_flat(output, len(now)))
            items = items[size:]
        return joined(parts)

    def shape(self, device: Any, most: int = _MOST_FITS) -> tuple[int, int]:
        """The replicates in one vmap, and in one call.

        Neither depends on how many there are, so every count shares one program. Padding costs an
        accelerator a fraction of a second, and compiling again would cost it several.
        """
        batch = min(batch_size(device, self.cost), self._most_at_once, most)
        if device.platform == "cpu":
            return batch, call_size(device, self.cost) // batch * batch
        return (min(batch, self.chunk_size or batch),) * 2


def joined(parts: list[Arrays]) -> Arrays:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _flat(output: Any, count: int) -> Arrays:
    return {
        jax.tree_util.keystr(path, simple=True, separator="/"): values[:count]
        for path, values in jax.tree.leaves_with_path(output)
    }
