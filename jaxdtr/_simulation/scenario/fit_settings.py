"""The settings of `fit` for a scenario's data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from jaxdtr._common.errors import InputError
from jaxdtr._model.arguments import make_settings
from jaxdtr._model.options.rates import Rates
from jaxdtr._model.options.settings import Settings, read_external
from jaxdtr._simulation.scenario.columns import EXTERNAL
from jaxdtr._simulation.scenario.scenario import Scenario


def settings_for(scenario: Scenario, options: Mapping[str, Any], frame: pd.DataFrame) -> Settings:
    """The settings of `fit` for one of the scenario's data sets."""
    roles = {
        "stages": scenario.stages,
        "surrogate": scenario.surrogate,
        "outcome": scenario.outcome,
    }
    merged = {**roles, **scenario.options, **options}
    # What a scenario says of its chances is for those of the methods that use them.
    if "propensity" not in options and merged.get("learning", "q_learning") == "q_learning":
        merged.pop("propensity", None)
    is_uncorrected = merged.get("method") in ("naive", "validation") or not merged["surrogate"]
    if "validation_chance" not in options and is_uncorrected:
        merged.pop("validation_chance", None)
    if EXTERNAL in frame.attrs and merged["surrogate"] is not None:
        rates = merged.get("rates") or Rates()
        if not isinstance(rates, Rates):
            raise InputError("A scenario's external table needs one Rates, shared by all readings.")
        if None in (rates.gamma10, rates.gamma01):
            merged["rates"] = replace(rates, external=frame.attrs[EXTERNAL])
    return read_external(make_settings(**merged), frame)
