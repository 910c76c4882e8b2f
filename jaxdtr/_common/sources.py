"""jaxdtr's version, and its own source files as they were when it was first imported."""

import os
from contextlib import suppress
from pathlib import Path

__version__ = "1.2.0"
_SOURCES = sorted(Path(__file__).parents[1].rglob("*.py"))


def _stamps() -> list[tuple[int, int]]:
    with suppress(OSError):
        return [(status.st_mtime_ns, status.st_size) for status in map(os.stat, _SOURCES)]
    return []


_AS_IMPORTED = _stamps()


def are_as_imported() -> bool:
    """Whether the source files are unchanged since import, and so are what this process runs."""
    return bool(_AS_IMPORTED) and _stamps() == _AS_IMPORTED
