"""The designs of the models of a chance: of each arm, and of staying in the study."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxdtr._arrays import AnyArray, ArrayModule
from jaxdtr._data.attendance import Attendance
from jaxdtr._formulas import Columns
from jaxdtr._names import propensity_name, staying_name
from jaxdtr._recipes import Recipe, choosing
from jaxdtr._specification import Settings


class ChanceDesign(NamedTuple):
    """One model's matrix, with every column that its formula gives, and the rows that it is for."""

    matrix: AnyArray
    rows: AnyArray


def chance_designs(
    recipe: Recipe,
    settings: Settings,
    columns: Columns,
    attendance: Sequence[Attendance],
    xp: ArrayModule,
) -> Iterator[tuple[str, list[ChanceDesign]]]:
    """Each fitted chance's name and designs. With no formula, it takes the stage's own terms."""
    for index, (stage, present) in enumerate(zip(recipe.stages, attendance, strict=True)):
        if (name := staying_name(index)) in settings.chance_formulas:
            if name in recipe.others:
                matrix = recipe.others[name].matrix(
                    columns, recipe.codings, present.followed, xp, gaps=True
                )
            else:
                matrix = recipe.matrices(index, columns, present.followed, xp).design(xp)
            yield name, [ChanceDesign(matrix, present.followed)]
        if (name := propensity_name(index)) in settings.chance_formulas:
            rows = present.decided & choosing(stage, present.standing)
            own = (
                [recipe.others[name]]
                if name in recipe.others
                else [stage.treatment_free, stage.blip]
            )
            parts = [terms.matrix(columns, recipe.codings, rows, xp) for terms in own]
            if stage.has_options and name not in recipe.others:
                parts.insert(0, 1.0 * rows[:, None])
            matrix, groups = xp.concatenate(parts, axis=1), present.standing.groups
            yield name, [ChanceDesign(matrix, rows & groups[k]) for k, _ in stage.choices]
