"""The part of a summary that needs no patient: each stage's blips and rule."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import pandas as pd

from jaxdtr._fit.intervals import blips_to_show
from jaxdtr._results.display.items import Section
from jaxdtr._results.regime.state import RegimeState


def stage_sections(
    tidy: pd.DataFrame,
    rules: Sequence[str],
    state: RegimeState,
    details: Callable[[int], Iterable[Any]],
) -> list[Section]:
    blips, recipe, sections = blips_to_show(tidy), state.recipe, []
    for index, stage in enumerate(recipe.stages):
        arms = recipe.arms(index)
        table = (
            blips[blips["stage"] == index + 1]
            .drop(columns="stage")
            .rename(columns={"term": "blip term"})
        )
        items = [table, f"Rule: {rules[index]}", *details(index)]
        heading = f"Stage {index + 1}: {stage.treatment} ({_coding(arms, stage.has_options)})"
        sections.append(Section(f"{heading}, {state.layout.on_scale}", items))
    return sections


def _coding(arms: tuple[Any, ...], has_options: bool) -> str:
    if has_options:
        return "each arm against the mean of its group's"
    if len(arms) > 2:
        return "each arm against the mean of all"
    return "coded -1 and +1" if arms == (-1, 1) else f"+1 is {arms[1]}, -1 is {arms[0]}"
