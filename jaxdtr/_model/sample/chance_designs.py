"""The designs of the models of a chance: of each arm, of staying, and of being validated."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxdtr._common.arrays import AnyArray, ArrayModule
from jaxdtr._data.formulas.interpreter import Columns
from jaxdtr._model.matrices.eligibility import StageText, choosing
from jaxdtr._model.matrices.spec import ModelSpec, contrasts_of
from jaxdtr._model.options.settings import Settings
from jaxdtr._model.sample.follow_up import FollowUp, can_be_misread
from jaxdtr.core._study import VALIDATION_NAME, propensity_name, staying_name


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
    spec: ModelSpec, settings: Settings, follow_up: Sequence[FollowUp], index: int
) -> list[tuple[AnyArray, AnyArray]]:
    """The steps of staying through a stage: who was at risk at each, and who passed it."""
    present = follow_up[index]
    if not has_two_hurdles(spec.stages, settings, index):
        return [(present.followed, present.stayed)]
    facing = present.followed & follow_up[index + 1].eligibility.eligible
    return [(present.followed, present.stayed | facing), (facing, present.stayed & facing)]


def open_to_validation(
    settings: Settings, measures: Columns, last: FollowUp, xp: ArrayModule
) -> AnyArray:
    """Those whose outcome is known only if they were chosen."""
    return last.fitted & can_be_misread(settings, measures, xp)


def reading_columns(settings: Settings, measures: Columns, xp: ArrayModule) -> AnyArray:
    """Each reading, 0 where it is missing; and if there are several, which are missing."""
    readings = [measures[name] for name in settings.surrogate]
    gaps = [1.0 * xp.isnan(reading) for reading in readings if len(readings) > 1]
    return xp.stack([*map(xp.nan_to_num, readings), *gaps]).T


def arm_columns(
    spec: ModelSpec, columns: Columns, follow_up: Sequence[FollowUp], xp: ArrayModule
) -> AnyArray:
    """The contrasts of every stage's treatment."""
    parts = [
        contrasts_of(group, columns[stage.treatment], present.eligibility.groups[k], xp)
        for stage, present in zip(spec.stages, follow_up, strict=True)
        for k, group in stage.choices
    ]
    return xp.concatenate(parts, axis=1)


def chance_designs(
    spec: ModelSpec,
    settings: Settings,
    columns: Columns,
    measures: Columns,
    follow_up: Sequence[FollowUp],
    xp: ArrayModule,
) -> Iterator[tuple[str, list[ChanceDesign]]]:
    """Each fitted chance's name and designs. With no formula, it takes the stage's own terms."""
    for index, (stage, present) in enumerate(zip(spec.stages, follow_up, strict=True)):
        if (name := staying_name(index)) in settings.chance_formulas:
            if name in spec.others:
                matrix = spec.others[name].matrix(
                    columns, spec.codings, present.followed, xp, gaps=True
                )
            else:
                matrix = spec.matrices(index, columns, present.followed, xp).design(xp)
            yield (
                name,
                [
                    ChanceDesign(matrix, rows)
                    for rows, _ in hurdles(spec, settings, follow_up, index)
                ],
            )
        if (name := propensity_name(index)) in settings.chance_formulas:
            rows = present.decided & choosing(stage, present.eligibility)
            own = [spec.others[name]] if name in spec.others else [stage.treatment_free, stage.blip]
            parts = [terms.matrix(columns, spec.codings, rows, xp) for terms in own]
            if stage.has_options and name not in spec.others:
                parts.insert(0, 1.0 * rows[:, None])
            matrix, groups = xp.concatenate(parts, axis=1), present.eligibility.groups
            yield name, [ChanceDesign(matrix, rows & groups[k]) for k, _ in stage.choices]
    if VALIDATION_NAME in settings.chance_formulas:
        rows = open_to_validation(settings, measures, follow_up[-1], xp)
        if terms := spec.others.get(VALIDATION_NAME):
            matrix = terms.matrix(columns, spec.codings, rows, xp, gaps=True)
        else:
            design = spec.matrices(len(follow_up) - 1, columns, rows, xp).design(xp)
            parts = [1.0 * rows[:, None], reading_columns(settings, measures, xp), design]
            if settings.model.weighs_validated:  # Its rates have no second model to fall back on.
                names = settings.model.rates_named("regression")
                terms_of_rates = [
                    spec.others[k].matrix(columns, spec.codings, rows, xp) for k in names
                ]
                by = xp.concatenate(
                    [arm_columns(spec, columns, follow_up, xp), *terms_of_rates], axis=1
                )
                parts += [by, by * parts[1][:, :1]]
            matrix = xp.concatenate(parts, axis=1)
        yield VALIDATION_NAME, [ChanceDesign(matrix, rows)]
