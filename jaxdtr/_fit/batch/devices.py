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
_FEW = 256  # replicates in one vmap on an accelerator, when only some are run again
_in_use: list[Any] = []  # a device for each chunk that this process is running
_released = threading.Condition()


class Cost(NamedTuple):
    """The bytes that one replicate works in, and how many times it passes over them.

    A CPU runs one replicate at a time, unless they share so much data that a `batch` is faster.
    """

    memory: float
    passes: float = 1.0
    batch: int = 1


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
    return _power_of_two(memory / 4 / cost.memory, most=4096)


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
    return min(rounded_up(-(-count // (workers * rounds))), per_call * most_calls)


def rounded_up(count: int) -> int:
    """`count` rounded up by an eighth at most, so that similar counts share a compilation."""
    step = 1 << max(count.bit_length() - 4, 0)
    return -(-count // step) * step


def _power_of_two(limit: float, most: int) -> int:
    return min(most, 1 << (max(1, int(limit)).bit_length() - 1))


class KernelTask:
    """The base of a task whose kernels are ``kernel(*static, batch, shared, inputs, count)``."""

    def __init__(self, shared: Resident, cost: Cost) -> None:
        self.shared, self.cost = shared, cost
        self._most_at_once, self._longest = np.inf, 1

    def expect(self, count: int) -> None:
        """Prepare for chunks of this size. Shorter ones are then padded, and share the program."""
        self._longest = max(self._longest, count)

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
        self.expect(len(items))
        while len(items):
            batch, size = self._shape(device, self._longest if only is None else _FEW)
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

    def _shape(self, device: Any, wanted: int) -> tuple[int, int]:
        """The replicates in one vmap, and in one call. On a CPU neither depends on `wanted`."""
        batch = int(min(batch_size(device, self.cost), self._most_at_once))
        if device.platform == "cpu":
            return batch, call_size(device, self.cost) // batch * batch
        return (min(batch, rounded_up(wanted)),) * 2


def joined(parts: list[Arrays]) -> Arrays:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _flat(output: Any, count: int) -> Arrays:
    return {
        jax.tree_util.keystr(path, simple=True, separator="/"): values[:count]
        for path, values in jax.tree.leaves_with_path(output)
    }
