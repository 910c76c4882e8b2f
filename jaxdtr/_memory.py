"""Refusing, before it starts, work that cannot fit in memory."""

from pathlib import Path

import psutil

from jaxdtr._errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def machine_memory() -> int:
    """Bytes of memory, or the container's limit if that is lower."""
    limits = [psutil.virtual_memory().total]
    for name in _CONTAINER_LIMITS:
        try:
            limits.append(int(Path(name).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def require_memory(needed: float, work: str, remedy: str) -> None:
    limit = machine_memory()
    if needed > limit:
        raise InputError(
            f"{work} would need about {needed / 1e9:,.1f} GB of memory, and this machine has "
            f"{limit / 1e9:,.1f} GB. {remedy}"
        )


def is_short_of_mappings() -> bool:
    """Linux limits a process's memory mappings, and each compiled program takes hundreds."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > limit / 2
    except (OSError, ValueError):
        return False
