"""What a document is made of."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Lead:
    """A sentence that a page sets in bold, and any that go on from it."""

    text: str
    rest: str = ""


@dataclass(frozen=True)
class Picture:
    figure: Any
    description: str


@dataclass(frozen=True)
class Step:
    """Patients at one point of a study, how they divide, and who goes no further."""

    text: str
    parts: Sequence[str] = ()
    aside: str = ""


@dataclass(frozen=True)
class Flow:
    steps: Sequence[Step]


@dataclass(frozen=True)
class Section:
    """Items are text, notes, DataFrames (shown without their index), or this module's classes."""

    heading: str
    items: Sequence[Any]


@dataclass(frozen=True)
class SideBySide:
    """Sections that share a row where the page is wide enough."""

    sections: Sequence[Section]
