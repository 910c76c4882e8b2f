"""A table to the arrays that an analysis needs."""

from jaxdtr._data.attendance import attend, needs_of
from jaxdtr._data.chance_designs import chance_designs, hurdles
from jaxdtr._data.sample import Intake, Sample, read_sample

__all__ = ["Intake", "Sample", "attend", "chance_designs", "hurdles", "needs_of", "read_sample"]
