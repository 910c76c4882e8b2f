"""A table to the arrays that an analysis needs."""

from jaxdtr._data.attendance import attend, needs_of
from jaxdtr._data.chance_designs import (
    arm_columns,
    chance_designs,
    hurdles,
    open_to_validation,
    reading_columns,
)
from jaxdtr._data.options import UnofferedArm
from jaxdtr._data.sample import Intake, Sample, adapted_to, read_sample

__all__ = [
    "Intake",
    "Sample",
    "UnofferedArm",
    "adapted_to",
    "arm_columns",
    "attend",
    "chance_designs",
    "hurdles",
    "needs_of",
    "open_to_validation",
    "read_sample",
    "reading_columns",
]
