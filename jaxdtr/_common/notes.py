"""What jaxdtr tells the reader of a result, and how a warning reaches them."""

import os
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from types import FrameType

from jaxdtr._common.errors import AnalysisWarning


class Severity(IntEnum):
    REMARK = 0  # a fact that is no cause for alarm
    CAUTION = 1  # marked as a warning in summaries and reports
    WARNING = 2  # marked likewise, and also raised as an `AnalysisWarning`


@dataclass(frozen=True)
class Note:
    """A finding, and what to do about it in code. A report's reader is shown only the finding.

    Code that needs a particular kind of note looks for its `code`, and never at its text.
    """

    code: str
    finding: str
    advice: str = ""
    severity: Severity = Severity.WARNING

    def __str__(self) -> str:
        return f"{self.finding} {self.advice}".strip()


def remark(code: str, finding: str, advice: str = "") -> Note:
    return Note(code, finding, advice, Severity.REMARK)


_collector: ContextVar[list[Note] | None] = ContextVar("collector", default=None)


@contextmanager
def collected_warnings() -> Iterator[list[Note]]:
    """Collect this thread's calls of `warn` in a list, for a page that will show them instead."""
    token = _collector.set(gathered := list[Note]())
    try:
        yield gathered
    finally:
        _collector.reset(token)


@contextmanager
def warning_once() -> Iterator[None]:
    """For work that is repeated: of warnings that differ only in their figures, give the first."""
    with collected_warnings() as gathered:
        yield
    kinds: dict[str, Note] = {}
    for note in gathered:
        kinds.setdefault(re.sub(r"\d+\.\d+|(?<= )\d+(?=%| of| patients)", "", str(note)), note)
    for note in kinds.values():
        warn(note)


def warn(message: Note | str) -> None:
    """Issue an `AnalysisWarning` that points at the caller's own line."""
    if (gathered := _collector.get()) is not None:
        gathered.append(message if isinstance(message, Note) else Note("warning", message))
        return
    own, level = (f"{Path(__file__).parents[1]}{os.sep}", contextmanager.__code__.co_filename), 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(own):
        frame, level = frame.f_back, level + 1
    warnings.warn(str(message), AnalysisWarning, stacklevel=level)


def raise_warnings(notes: Iterable[Note]) -> None:
    for note in notes:
        if note.severity == Severity.WARNING:
            warn(note)
