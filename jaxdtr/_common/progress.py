"""Showing a person at a terminal or in a notebook that long work is still going on."""

import multiprocessing
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import wraps
from typing import Any, TypeVar, cast

from tqdm import tqdm

Function = TypeVar("Function", bound=Callable[..., Any])

_PATIENCE, _TICK = 2.0, 0.5  # seconds before a clock appears, and between its updates
_lock = threading.RLock()
# Whatever is being shown in this process, in any thread. Only the last one draws itself.
_displays: list["_Clock | tqdm"] = []


class _Clock:
    """A line with the seconds taken so far. The cursor waits at its start, as with a bar."""

    def __init__(self, label: str, is_shown: bool) -> None:
        self.disable = not is_shown
        self._label, self._start, self._line = label, time.monotonic(), ""

    def refresh(self) -> None:
        if (seconds := time.monotonic() - self._start) >= _PATIENCE:
            self._line = f"Working on {self._label}: {seconds:.0f} s"
            _write(self._line)

    def clear(self) -> None:
        if self._line:
            _write(" " * len(self._line))
        self._line = ""


def _write(line: str) -> None:
    with suppress(OSError, ValueError):  # A closed terminal must not stop the work.
        print(line, end="\r", file=sys.stderr, flush=True)


def _is_wanted(progress: bool | None) -> bool:
    """The user's choice, or else whether someone is watching. A pool's workers stay quiet."""
    if progress is not None:
        return progress
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return is_watched and multiprocessing.parent_process() is None


@contextmanager
def _ticking(display: "_Clock | tqdm") -> Iterator[None]:
    """Redraw from another thread, since this one may wait seconds for the compiler."""
    stop = threading.Event()

    def tick() -> None:
        while not stop.wait(_TICK):
            with _lock:
                if _displays and _displays[-1] is display:
                    display.refresh()

    with _lock:
        _displays.append(display)
    if not display.disable:
        threading.Thread(target=tick, daemon=True).start()
    try:
        yield
    finally:
        stop.set()
        with _lock:
            _displays[:] = [each for each in _displays if each is not display]
            if isinstance(display, _Clock):
                display.clear()


@contextmanager
def progress_bar(label: str, total: int, done: int, progress: bool | None) -> Iterator[tqdm]:
    """A bar for work that can be counted. It takes the place of any clock."""
    with _lock:
        for clock in (each for each in _displays if isinstance(each, _Clock)):
            clock.clear()
    bar = tqdm(desc=label, total=total, initial=done, unit="", disable=not _is_wanted(progress))
    with bar, _ticking(bar):
        yield bar


def no_clock() -> AbstractContextManager[None]:
    """Within this, no call shows a clock."""
    return _ticking(_Clock("", is_shown=False))


def shows_work(function: Function, label: str | None = None) -> Function:
    """Decorate a function, so that it shows a clock if it takes long, unless ``progress=False``."""

    @wraps(function)
    def timed(*arguments: Any, **keywords: Any) -> Any:
        if _displays:
            return function(*arguments, **keywords)
        with _ticking(_Clock(label or function.__name__, _is_wanted(keywords.get("progress")))):
            return function(*arguments, **keywords)

    return cast(Function, timed)
