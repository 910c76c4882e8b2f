"""How many patients to enrol, how many outcomes to verify, and whose."""

from jaxdtr._planning.cheapest import cheapest_designs
from jaxdtr._planning.forecast import METHODS, Forecast, Shares, power_of
from jaxdtr._planning.next_wave import next_wave
from jaxdtr._planning.scope import blip_position, check_plannable

__all__ = [
    "METHODS",
    "Forecast",
    "Shares",
    "blip_position",
    "cheapest_designs",
    "check_plannable",
    "next_wave",
    "power_of",
]
