"""A rule without its patients: applying it, wording it and storing it."""

from jaxdtr._regime.regime import Regime, load
from jaxdtr._regime.sections import stage_sections
from jaxdtr._regime.state import RegimeState
from jaxdtr._regime.words import cut_off

__all__ = ["Regime", "RegimeState", "cut_off", "load", "stage_sections"]
