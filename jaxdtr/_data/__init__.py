"""A table to the arrays that an analysis needs."""

from jaxdtr._data.attendance import attend, needs_of
from jaxdtr._data.chance_designs import chance_designs, hurdles, open_to_validation, reading_columns
from jaxdtr._data.sample import Intake, Sample, read_sample, without_idle_models

__all__ = [
    "Intake",
    "Sample",
    "attend",
    "chance_designs",
    "hurdles",
    "needs_of",
    "open_to_validation",
    "read_sample",
    "reading_columns",
    "without_idle_models",
]
