"""A study's chances, as the core takes them: known, or to fit."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxdtr._common.arrays import AnyArray, ArrayModule
from jaxdtr._common.errors import InputError, Note
from jaxdtr._model.matrices.spec import ModelSpec
from jaxdtr._model.options.rates import Known
from jaxdtr._model.options.settings import Settings
from jaxdtr._model.sample.chance_designs import chance_designs, hurdles, open_to_validation
from jaxdtr._model.sample.sample import Sample
from jaxdtr.core._study import VALIDATION_NAME, Nuisance, Study, propensity_name, staying_name
from jaxdtr.core._tuning.design import Design

_CONTRADICTION = 3.9  # standard errors, which chance alone passes once in 10,000 times
Standardiser = Callable[[AnyArray, AnyArray, Sequence[str], str], Design]


def chances_of(
    settings: Settings,
    spec: ModelSpec,
    sample: Sample,
    weights: AnyArray,
    standardise: Standardiser,
    xp: ArrayModule,
) -> dict[str, tuple[Nuisance, ...]]:
    """By name; a propensity has a `Nuisance` for each group with a choice."""
    sources: dict[str, list[Any]] = {}  # designs, or known chances
    arrays = sample.columns, sample.measures, sample.follow_up
    for name, designs in chance_designs(spec, settings, *arrays, xp):
        sources[name] = [
            standardise(
                _columns(matrix, kept, rows & (weights > 0), xp),
                weights * rows,
                list(map(str, kept)),
                f"The model of {name}",
            )
            for (matrix, rows), kept in zip(designs, spec.kept[name], strict=True)
        ]
    chances: dict[str, tuple[Nuisance, ...]] = {}
    for index, (stage, present) in enumerate(zip(spec.stages, sample.follow_up, strict=True)):
        if (name := staying_name(index)) in sources:
            steps = zip(
                hurdles(spec, settings, sample.follow_up, index), sources[name], strict=True
            )
            chances[name] = tuple(
                _passing(rows & (weights > 0), passed, design, xp)
                for (rows, passed), design in steps
            )
        if settings.propensity:
            name, given = propensity_name(index), sample.columns[stage.treatment]
            members = [
                present.decided & present.eligibility.groups[k] & (weights > 0)
                for k, _ in stage.choices
            ]
            observed = [
                xp.stack([1.0 * (rows & (given == arm)) for arm in group.arms])
                for rows, (_, group) in zip(members, stage.choices, strict=True)
            ]
            known = None if name in sources else _known(settings, spec, sample, index, members, xp)
            chances[name] = tuple(map(Nuisance, observed, known or sources[name]))
    if settings.models_validation:
        (design,) = sources.get(VALIDATION_NAME, [None])
        chances[VALIDATION_NAME] = (_validation(settings, sample, weights, design, xp),)
    return chances


def _validation(
    settings: Settings, sample: Sample, weights: AnyArray, design: Design | None, xp: ArrayModule
) -> Nuisance:
    rows = open_to_validation(settings, sample.measures, sample.follow_up[-1], xp) & (weights > 0)
    is_validated = ~xp.isnan(sample.measures[settings.outcomes[-1]])
    if design is not None:
        return _passing(rows, is_validated, design, xp)
    stated = xp.where(rows, _by_row(sample, settings.validation_chance), 1.0)
    observed = 1.0 * xp.stack([rows & ~is_validated, rows & is_validated])
    return Nuisance(observed, xp.stack([1 - stated, stated]))


def _by_row(sample: Sample, chance: Any) -> Any:
    return sample.measures[chance.column] if isinstance(chance, Known) else chance


def _passing(rows: AnyArray, passed: AnyArray, design: Any, xp: ArrayModule) -> Nuisance:
    """Where everyone is seen to pass, there is nothing to fit."""
    observed = 1.0 * xp.stack([rows & ~passed, rows & passed])
    is_certain = xp is np and not observed[0].any()
    return Nuisance(
        observed, xp.stack([0 * observed[0], 1 + 0 * observed[0]]) if is_certain else design
    )


def _columns(matrix: AnyArray, kept: tuple[int, ...], rows: AnyArray, xp: ArrayModule) -> AnyArray:
    return xp.where(rows[:, None], matrix[:, np.array(kept)], 0.0)


def _known(
    settings: Settings,
    spec: ModelSpec,
    sample: Sample,
    index: int,
    members: list[AnyArray],
    xp: ArrayModule,
) -> list[Any]:
    """For each group, the stated chance of each of its arms; an even share outside the group."""
    entry, where = settings.propensity[index], f"The propensity of stage {index + 1}"
    by_row, tables = partial(_by_row, sample), []
    for rows, (_, group) in zip(members, spec.stages[index].choices, strict=True):
        if isinstance(entry, Mapping):
            what = f"An arm in propensity for stage {index + 1}"
            stated = {spec.arm(index, arm, what): by_row(p) for arm, p in entry.items()}
        elif len(group.arms) == 2:
            stated = dict(zip(group.arms, (1 - by_row(entry), by_row(entry)), strict=True))
        else:
            raise InputError(f"{where} must be a formula, or a dict with a chance for each arm.")
        even = 1 / len(group.arms)
        tables.append(xp.stack([xp.where(rows, stated.get(arm, 0.0), even) for arm in group.arms]))
    return tables


def check_known_propensities(spec: ModelSpec, study: Study) -> Iterator[str]:
    """Refuse what are no chances, and caution where the shares that were observed belie them."""
    for index, stage in enumerate(spec.stages):
        pairs = zip(study.nuisance.get(propensity_name(index), ()), stage.choices, strict=False)
        for chance, (_, group) in pairs:
            if isinstance(chance.source, Design):
                continue
            stated, where = np.asarray(chance.source), f"The propensity of stage {index + 1}"
            if not ((stated > 0).all() and np.allclose(stated.sum(axis=0), 1, atol=0.011)):
                raise InputError(
                    f"{where} must be above 0 for every arm, and sum to 1 over each patient's arms."
                )
            arms = [spec.arms(index)[arm] for arm in group.arms]
            for k in reversed(range(len(arms))):
                got, faced = np.asarray(chance.observed[k]), np.any(chance.observed, axis=0)
                if belied := contradiction(study, got, stated[k], {"": faced}):
                    yield Note(
                        f"{where} gives {belied[0]} a chance of {belied[1]:.2f} of {arms[k]!r}, "
                        f"but {belied[2]:.0%} of them got it.",
                        "A single chance is that of "
                        f"{arms[-1]!r}; to be plain, give a dict with a chance for each arm.",
                    )
                    break


def contradiction(
    study: Study, got: np.ndarray, stated: np.ndarray, groups: Mapping[str, np.ndarray]
) -> tuple[str, float, float] | None:
    """Who belies a stated chance, with it and their share: a group, or its upper or lower part."""
    weights = np.asarray(study.weights)
    units = np.arange(len(got)) if study.clusters is None else np.asarray(study.clusters)
    for who, group in groups.items():
        high = stated > stated[group].mean() + 1e-9
        for rows in (group, group & high, group & ~high):
            scores = np.bincount(units, weights * rows * (got - stated))
            # In a small group with no events, the scores' own spread would be far too small.
            binomial = np.sqrt((weights * rows) ** 2 @ (stated * (1 - stated)))
            if abs(scores.sum()) > _CONTRADICTION * max(np.linalg.norm(scores), binomial, 1e-3):
                count = "" if rows.sum() == group.sum() else f"{rows.sum():,} "
                said, seen = (float(np.average(v, weights=weights * rows)) for v in (stated, got))
                return f"{count}patients{who}", said, seen
    return None
