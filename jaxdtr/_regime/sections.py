"""The part of a summary that needs no patient: each stage's blips and rule."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import pandas as pd

from jaxdtr._display import Section
from jaxdtr._recipes import Recipe
from jaxdtr._tidy import blips_only


def stage_sections(
    tidy: pd.DataFrame,
    rules: Sequence[str],
    recipe: Recipe,
    details: Callable[[int], Iterable[str]],
) -> list[Section]:
    blips, sections = blips_only(tidy), []
    for index, stage in enumerate(recipe.stages):
        arms = recipe.arms(index)
        table = (
            blips[blips["stage"] == index + 1]
            .drop(columns="stage")
            .rename(columns={"term": "blip term"})
        )
        items = [table, f"Rule: {rules[index]}", *details(index)]
        sections.append(
            Section(
                f"Stage {index + 1}: {stage.treatment} ({_coding(arms, stage.has_options)})", items
            )
        )
    return sections


def _coding(arms: tuple[Any, ...], has_options: bool) -> str:
    if has_options:
        return "each arm against the mean of its group's"
    if len(arms) > 2:
        return "each arm against the mean of all"
    return "coded -1 and +1" if arms == (-1, 1) else f"+1 is {arms[1]}, -1 is {arms[0]}"
