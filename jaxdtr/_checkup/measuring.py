"""What is measured of a machine and of each job. Each function here runs in a new process."""

import hashlib
import os
import platform
import tempfile
import time
import warnings
from collections.abc import Callable
from importlib import metadata
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np

from jaxdtr._checkup.isolation import Findings
from jaxdtr._checkup.jobs import JOBS, USUAL, Outcome
from jaxdtr._common.errors import AnalysisWarning
from jaxdtr._common.limits import machine_cores
from jaxdtr._common.sources import __version__
from jaxdtr._fit.batch.kernel import chosen_devices, on_cpu

# Solvers stop within a millionth of a standard error, so a difference above this is a fault.
TOLERANCE = 1e-4
_FEWEST, _MOST = 8, 2_000_000  # replicates
_MOST_RUNS = 8
_LONGEST = 1.5  # seconds of one run, past which no more replicates are tried


def machine() -> Findings:
    """The versions, the cores and the cards."""
    cards = [device for device in chosen_devices() if device.platform != "cpu"]
    versions = {"jaxdtr": __version__, "Python": platform.python_version()}
    versions |= {module.__name__: module.__version__ for module in (jax, jaxlib, np)}
    versions |= {
        each.name: each.version
        for each in metadata.distributions()
        if (each.name or "").replace("_", "-").startswith("jax-cuda")
    }
    if cards:
        versions["runtime"] = " ".join(cards[0].client.platform_version.split())
    kinds = [card.device_kind for card in cards]
    return {"versions": versions, "cores": machine_cores(), "cards": kinds}


def start(cache: str) -> None:
    """Make this process keep its programs in `cache` alone, so that compiling is timed."""
    os.environ["JAXDTR_CACHE"] = cache
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore", AnalysisWarning)  # Weak data are meant to have failures.


def compare(name: str, replicates: int, cache: str) -> Findings:
    """One job on the card and on the CPU."""
    start(cache)
    (run, read), count = JOBS[name].prepare(), max(round(replicates * JOBS[name].share), _FEWEST)
    first, again = timed(run, count), timed(run, count)
    found: Findings = {"replicates": count, "device": chosen_devices()[0].device_kind}
    found["compile_seconds"] = max(first.seconds - again.seconds, 0)
    found |= {"gpu_per_second": warm_speed(run, count), "peak_bytes": peak_bytes()}
    with on_cpu():
        expected = read(run(count))
        found["cpu_per_second"] = warm_speed(run, count)
    outcome = read(first.result)
    found |= {"difference": _difference(outcome, expected), "digest": _digest(outcome)}
    faults = {
        "Its numbers differ from the CPU's.": not found["difference"] < TOLERANCE,
        "Its diagnoses differ from the CPU's.": _fails_otherwise(outcome, expected),
        "A second run gave other numbers.": _digest(read(again.result)) != found["digest"],
    }
    return found | {"faults": [fault for fault, is_so in faults.items() if is_so]}


def reload(before: Findings, cache: str) -> Findings:
    """The usual job from the programs that were kept `before`, and a checkpoint from the CPU."""
    start(cache)
    (run, read), count = JOBS[USUAL].prepare(), before["replicates"]
    first, again = timed(run, count), timed(run, count)
    with tempfile.TemporaryDirectory() as folder:
        with on_cpu():
            run(count // 2, checkpoint=folder)
        resumed, outcome = read(run(count, checkpoint=folder)), read(first.result)
    difference = _difference(resumed, outcome)
    is_same = difference < TOLERANCE and not _fails_otherwise(resumed, outcome)
    faults = {
        "It compiled again, and did not load its programs.": first.has_compiled,
        "A new process gave other numbers.": _digest(outcome) != before["digest"],
        "A checkpoint from the CPU gave other numbers.": not is_same,
    }
    return {
        "replicates": count,
        "device": chosen_devices()[0].device_kind,
        "compile_seconds": max(first.seconds - again.seconds, 0),
        "difference": difference,
        "faults": [fault for fault, is_so in faults.items() if is_so],
    }


class Timed(NamedTuple):
    """One run's result and duration, and whether XLA compiled anything during it."""

    result: Any
    seconds: float
    has_compiled: bool


def timed(run: Callable[[int], Any], count: int) -> Timed:
    """Run `count` replicates."""
    events: list[str] = []

    def listen(event: str, duration_secs: float, **_: Any) -> None:
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        began = time.perf_counter()
        result = run(count)
        seconds = time.perf_counter() - began
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    return Timed(result, seconds, any(each.endswith("backend_compile_duration") for each in events))


def warm_speed(run: Callable[[int], Any], count: int) -> float:
    """Replicates a second, with so many that a call's fixed cost no longer shows."""
    before = 0.0
    for _ in range(_MOST_RUNS):
        _, seconds, has_compiled = timed(run, count)
        speed = count / seconds
        if has_compiled:  # A rare replicate needed a further program.
            continue
        is_steady = seconds > _LONGEST / 8 and speed < 1.2 * before
        if is_steady or seconds > _LONGEST or count >= _MOST:
            break
        before, count = speed, min(max(4 * count, round(speed * _LONGEST / 8)), _MOST)
    return speed


def peak_bytes() -> int | None:
    """The most memory that this process has used on any card. A CPU keeps no such count."""
    counts = [device.memory_stats() or {} for device in chosen_devices()]
    return max(each.get("peak_bytes_in_use", 0) for each in counts) or None


def _difference(found: Outcome, expected: Outcome) -> float:
    """The largest, in standard errors, among the numbers that both have."""
    gaps = np.nan_to_num(np.abs(found.numbers - expected.numbers))
    return float((gaps / np.where(expected.errors > 0, expected.errors, 1.0)).max())


def _fails_otherwise(found: Outcome, expected: Outcome) -> bool:
    """Whether a replicate has another status, or a number that only one of the two has."""
    lacks = np.isnan(found.numbers) != np.isnan(expected.numbers)
    return bool(lacks.any() or (found.status != expected.status).any())


def _digest(outcome: Outcome) -> str:
    return hashlib.sha256(np.nan_to_num(outcome.numbers).tobytes()).hexdigest()
