"""Limits on the size of the input, and the cores and memory that this process may use."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from jaxdtr._common.errors import InputError

# Sizes well above real use. Past them, a mistake is likelier than a study.
MOST_ROWS = 20_000_000
MOST_COLUMNS = 2_000  # in one design matrix
MOST_LEVELS = 1_000  # of one category
MOST_ARMS = 20
MOST_BASIS_COLUMNS = 50  # of one polynomial or spline
MOST_FORMULA_CHARACTERS = 50_000
_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


class NoRoomError(InputError):
    """The work would not fit in memory."""


def machine_memory() -> int:
    """Bytes of memory, or the limit of a container or a SLURM job if that is lower."""
    limits = [psutil.virtual_memory().total]
    for folder in _control_groups("memory"):
        limits += _numbers_in(folder / "memory.max") + _numbers_in(folder / "memory.limit_in_bytes")
    by_core = _slurm("MEM_PER_CPU") * _slurm_cores()
    limits += [2**20 * megabytes for megabytes in (_slurm("MEM_PER_NODE"), by_core)]
    return min(limit for limit in limits if limit > 0)


def machine_cores() -> int:
    """How many cores the process is pinned to, or its container or SLURM quota if less."""
    pinned = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [pinned or 1, _slurm_cores()]
    for folder in _control_groups("cpu"):
        files = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        with suppress(ValueError):
            quota, period = (number for name in files for number in _numbers_in(folder / name))
            limits.append(math.ceil(quota / period))
    return min(limit for limit in limits if limit > 0)


def _slurm_cores() -> int:
    return _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE")


def _slurm(name: str) -> int:
    given = os.environ.get(f"SLURM_{name}", "")
    return int(given) if given.isdigit() else 0


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of the process's cgroup (v1 or v2) and its parents, any of which may limit it."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            yield from (_CGROUPS / controllers / each for each in (group, *group.parents))


def _numbers_in(path: Path) -> list[int]:
    """The integers in a file, or an empty list if it is missing or says that there is no limit."""
    try:
        return [int(word) for word in path.read_text().split()]
    except (OSError, ValueError):
        return []


def require_memory(needed: float, work: str, remedy: str) -> None:
    limit = machine_memory()
    if needed > limit:
        raise NoRoomError(
            f"{work} would need about {needed / 1e9:,.1f} GB of memory, and this process may use "
            f"{limit / 1e9:,.1f} GB. {remedy}"
        )


def is_short_of_mappings() -> bool:
    """Whether the process has used over half of the memory mappings that Linux allows it.

    Each compiled program takes hundreds.
    """
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > limit / 2
    except (OSError, ValueError):
        return False
