"""The errors and the warning that jaxdtr raises on purpose."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from pathlib import Path
from types import FrameType, ModuleType
from typing import Self


class Error(Exception):
    """The base of every error that jaxdtr raises on purpose."""


class InputError(Error, ValueError):
    """Data, a formula, an option or a file that cannot be used as given."""


class FitError(Error):
    """The data do not support an estimate.

    Attributes
    ----------
    diagnosis : str
        The cause, such as ``"separation"`` or ``"collinear"``.
    """

    def __init__(self, message: str, diagnosis: str = "") -> None:
        super().__init__(message)
        self.diagnosis = diagnosis


class AnalysisWarning(UserWarning):
    """Something to know before trusting a result, such as dropped rows or failed replicates."""


class Note(str):
    """A finding, and what to do about it in code. A report's reader is shown only the finding."""

    finding: str

    def __new__(cls, finding: str, advice: str = "") -> Self:
        note = super().__new__(cls, f"{finding} {advice}".strip())
        note.finding = finding
        return note


def finding_of(message: str) -> str:
    return getattr(message, "finding", message)


_collector: ContextVar[list[str] | None] = ContextVar("collector", default=None)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather what `warn` is told, in this thread, for a page that will show it instead."""
    token = _collector.set(gathered := list[str]())
    try:
        yield gathered
    finally:
        _collector.reset(token)


def warn(message: str) -> None:
    """Issue an `AnalysisWarning` that points at the caller's own line."""
    if (gathered := _collector.get()) is not None:
        gathered.append(message)
        return
    package, level = str(Path(__file__).parents[1]), 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AnalysisWarning, stacklevel=level)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise Error(
            f"{purpose} needs the '{extra}' extra. In your copy of jaxdtr, run: "
            f'pip install ".[{extra}]"'
        ) from error
