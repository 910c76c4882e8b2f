"""A design to simulate from, and drawing its data sets on the device or on the host."""

from jaxdtr._scenario.columns import EXTERNAL, PROBABILITY, Drawn, accepts_forced, hide_outcome
from jaxdtr._scenario.fit_settings import settings_for
from jaxdtr._scenario.on_device import draw
from jaxdtr._scenario.on_host import OnHost, is_numeric
from jaxdtr._scenario.scenario import (
    PILOT_REPLICATE,
    Scenario,
    Truth,
    draw_columns,
    draw_pilot,
    parameters_of,
    stated_truth,
)
from jaxdtr._scenario.truth import Key, Truths, key_of, with_true_outcomes

__all__ = [
    "EXTERNAL",
    "PILOT_REPLICATE",
    "PROBABILITY",
    "Drawn",
    "Key",
    "OnHost",
    "Scenario",
    "Truth",
    "Truths",
    "accepts_forced",
    "draw",
    "draw_columns",
    "draw_pilot",
    "hide_outcome",
    "is_numeric",
    "key_of",
    "parameters_of",
    "settings_for",
    "stated_truth",
    "with_true_outcomes",
]
