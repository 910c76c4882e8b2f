"""The designs of the models of a chance: of each arm, of staying, and of being validated."""

import operator
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

from jaxdtr._arrays import AnyArray, ArrayModule
from jaxdtr._data.attendance import Attendance
from jaxdtr._formulas import Columns
from jaxdtr._names import VALIDATION_NAME, propensity_name, staying_name
from jaxdtr._recipes import Recipe, StageText, choosing
from jaxdtr._specification import Settings


class ChanceDesign(NamedTuple):
    """One model's matrix, with every column that its formula gives, and the rows that it is for."""

    matrix: AnyArray
    rows: AnyArray


def has_two_hurdles(stages: Sequence[StageText], settings: Settings, index: int) -> bool:
    """Whether staying is modelled apart for those who go on to face the next decision.

    The settled and the ineligible need no further record, so they cannot be lost as the others can.
    """
    if index == len(stages) - 1:
        return False
    has_own_terms = settings.chance_formulas.get(staying_name(index), "") is None
    return bool(stages[index + 1].settled or (stages[index + 1].eligible and has_own_terms))


def hurdles(
    recipe: Recipe, settings: Settings, attendance: Sequence[Attendance], index: int
) -> list[tuple[AnyArray, AnyArray]]:
    """The steps of staying through a stage: who was at risk at each, and who passed it."""
    present = attendance[index]
    if not has_two_hurdles(recipe.stages, settings, index):
        return [(present.followed, present.stayed)]
    facing = present.followed & attendance[index + 1].standing.eligible
    return [(present.followed, present.stayed | facing), (facing, present.stayed & facing)]


def open_to_validation(
    settings: Settings, measures: Columns, last: Attendance, xp: ArrayModule
) -> AnyArray:
    """Those whose outcome is known only if they were chosen: they have a reading that can err."""
    is_read = reduce(operator.or_, [~xp.isnan(measures[name]) for name in settings.surrogate])
    can_err = [measures[name] != value for name, value in settings.sure_readings]
    return reduce(operator.and_, can_err, last.fitted & is_read)


def reading_columns(settings: Settings, measures: Columns, xp: ArrayModule) -> AnyArray:
    """Each reading, 0 where it is missing; and if there are several, which are missing."""
    readings = [measures[name] for name in settings.surrogate]
    gaps = [1.0 * xp.isnan(reading) for reading in readings if len(readings) > 1]
    return xp.stack([*map(xp.nan_to_num, readings), *gaps]).T


def chance_designs(
    recipe: Recipe,
    settings: Settings,
    columns: Columns,
    measures: Columns,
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
            yield (
                name,
                [
                    ChanceDesign(matrix, rows)
                    for rows, _ in hurdles(recipe, settings, attendance, index)
                ],
            )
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
    if VALIDATION_NAME in settings.chance_formulas:
        rows = open_to_validation(settings, measures, attendance[-1], xp)
        if terms := recipe.others.get(VALIDATION_NAME):
            matrix = terms.matrix(columns, recipe.codings, rows, xp, gaps=True)
        else:
            design = recipe.matrices(len(attendance) - 1, columns, rows, xp).design(xp)
            parts = [1.0 * rows[:, None], reading_columns(settings, measures, xp), design]
            matrix = xp.concatenate(parts, axis=1)
        yield VALIDATION_NAME, [ChanceDesign(matrix, rows)]
