"""A rule without its patients: applying it, wording it and storing it."""

from jaxdtr._regime.ranges import coarse_ranges
from jaxdtr._regime.regime import Regime, load
from jaxdtr._regime.sections import stage_sections
from jaxdtr._regime.state import RegimeState

__all__ = ["Regime", "RegimeState", "coarse_ranges", "load", "stage_sections"]
