"""How many replicates to run at once, and where."""

import os
from typing import Any, NamedTuple

import jax

from jaxdtr._memory import machine_memory

_CPU_CACHE = 3_000_000
_CPU_BUNDLE_MEMORY = 300_000_000
_CPU_WORK_PER_CHUNK = 200_000_000  # bytes touched: some tens of milliseconds
_ASSUMED_DEVICE_MEMORY = 8 * 2**30


class Cost(NamedTuple):
    """The bytes that one replicate works in, and how many times it passes over them.

    Replicates that read the same data gain from a `least_bundle` even when it outgrows the cache.
    """

    memory: float
    passes: float = 1.0
    least_bundle: int = 1


def slots(cost: Cost) -> list[Any]:
    """A device for each thread: every accelerator, or every core that memory allows."""
    devices = jax.local_devices()
    if devices[0].platform != "cpu":
        return list(devices)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    fitting = max(1, int(machine_memory() / 2 / cost.memory))
    count = min(max(cores or 1, len(devices)), fitting)
    return [devices[k % len(devices)] for k in range(count)]


def bundle_size(device: Any, cost: Cost) -> int:
    """Replicates in one ``vmap``: what fits a CPU's cache, or a quarter of an accelerator."""
    if device.platform == "cpu":
        least = _power_of_two(_CPU_BUNDLE_MEMORY / cost.memory, most=cost.least_bundle)
        return max(least, _power_of_two(_CPU_CACHE / cost.memory, most=16))
    memory = (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_DEVICE_MEMORY)
    return _power_of_two(memory / 4 / cost.memory, most=4096)


def chunk_size(device: Any, cost: Cost) -> int:
    """Replicates in one call. It does not depend on their total, so nothing is compiled twice."""
    bundle = bundle_size(device, cost)
    if device.platform != "cpu":
        return bundle
    return max(bundle, _power_of_two(_CPU_WORK_PER_CHUNK / (cost.memory * cost.passes), most=512))


def _power_of_two(limit: float, most: int) -> int:
    return min(most, 1 << (max(1, int(limit)).bit_length() - 1))
