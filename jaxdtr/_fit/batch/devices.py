"""How many replicates to run at once, and where."""

from typing import Any, NamedTuple

import jax

from jaxdtr._common.machine import machine_cores, machine_memory

_CPU_BATCH_MEMORY = 300_000_000
_CPU_WORK_PER_CALL = 200_000_000  # bytes touched: some tens of milliseconds
_ASSUMED_DEVICE_MEMORY = 8 * 2**30
_THREADS_PER_ACCELERATOR = 2  # While one waits for the device, the other does the host's part.


class Cost(NamedTuple):
    """The bytes that one replicate works in, and how many times it passes over them.

    A CPU runs a replicate alone, unless they all read so much that it pays to `batch` them.
    """

    memory: float
    passes: float = 1.0
    batch: int = 1


def slots(costs: list[Cost]) -> list[Any]:
    """A device for each thread: every accelerator, or every core that memory allows."""
    devices = jax.local_devices()
    if devices[0].platform != "cpu":
        return list(devices) * _THREADS_PER_ACCELERATOR
    each = max(batch_size(devices[0], cost) * cost.memory for cost in costs)
    count = min(max(machine_cores(), len(devices)), max(1, int(machine_memory() / 2 / each)))
    return [devices[k % len(devices)] for k in range(count)]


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
    """An even share, in a whole number of rounds, so that no worker waits and little is padding."""
    rounds = -(-count // (workers * per_call * most_calls))
    return min(rounded_up(-(-count // (workers * rounds))), per_call * most_calls)


def rounded_up(count: int) -> int:
    """By an eighth at most, so that like counts share a compilation."""
    step = 1 << max(count.bit_length() - 4, 0)
    return -(-count // step) * step


def _power_of_two(limit: float, most: int) -> int:
    return min(most, 1 << (max(1, int(limit)).bit_length() - 1))
