"""A drawn data set as the floats that a recipe reads. It stands in for reading a frame."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdtr._common.arrays import ArrayModule
from jaxdtr._common.errors import InputError
from jaxdtr._data.columns.coding import Coding
from jaxdtr._data.columns.encoding import encode, groups
from jaxdtr._model.matrices.spec import Recipe
from jaxdtr._simulation.scenario.columns import EXTERNAL, Drawn, hide_outcome
from jaxdtr._simulation.scenario.on_host import is_numeric
from jaxdtr._simulation.template import Template


class Coded(NamedTuple):
    """As in `Sample`: `columns` feed formulas, and `measures` are used as they stand."""

    columns: Drawn
    measures: Drawn


def coded_columns(recipe: Recipe, drawn: Drawn, xp: ArrayModule) -> Drawn:
    """Arms and levels become positions."""
    return {name: _coded(drawn[name], coding, xp) for name, coding in recipe.codings.items()}


def _coded(values: Any, coding: Coding, xp: ArrayModule) -> Any:
    if isinstance(values, pd.Series):
        return encode(values, coding)
    matches = [values == level for level in coding.levels or ()]
    return xp.select(matches, list(map(float, range(len(matches)))), xp.nan) if matches else values


def decided_columns(recipe: Recipe, coded: Drawn, xp: ArrayModule) -> Drawn:
    return recipe.mark_undecided(coded, np.ones(len(next(iter(coded.values()))), bool), xp)


def drawn_on_host(template: Template, parameters: Any, seed: int, replicate: int) -> Coded:
    """Only what the method reads is sent to the device."""
    settings = template.settings
    drawn = template.generate.draw(template.n, (seed, replicate), parameters)
    seen = hide_outcome(drawn, template.hidden_outcome, np)
    names = [*settings.outcomes, *settings.numbers, *settings.chance_columns]
    names += [name for name in (EXTERNAL, settings.cluster) if name in seen]
    try:
        measures = {
            k: np.asarray(seen[k]) if is_numeric(seen[k]) else groups(seen[k]) for k in names
        }
        return Coded(coded_columns(template.recipe, seen, np), measures)
    except (InputError, KeyError) as error:
        raise InputError(
            f"Replicate {replicate} is unlike the pilot sample that fixed the scenario's columns "
            f"and levels: {error} Give every data set the same columns, and no very rare level."
        ) from error
