"""Who has what each stage needs, and so who is in each stage's fit."""

import operator
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

from jaxdtr._common.arrays import AnyArray, ArrayModule
from jaxdtr._data.formulas.interpreter import Columns
from jaxdtr._data.formulas.terms import Formula, Terms
from jaxdtr._model.matrices.eligibility import (
    Eligibility,
    Need,
    StageText,
    history_needs,
    missing_by_column,
)
from jaxdtr._model.options.settings import Settings
from jaxdtr.core._study import VALIDATION_NAME, propensity_name, staying_name


class FollowUp(NamedTuple):
    """Who has how much recorded at one stage.

    Each of these is a subset of the one before. `known` have the stage's history, and `decided` its
    treatment too. `followed` have been recorded without a gap up to here, and `stayed` have the
    next step recorded as well.

    `fitted` is not in that chain: it marks those whom the stage's equations use. Those
    who were `lost` after this decision, and not at random, count as having stayed.
    """

    eligibility: Eligibility
    known: AnyArray
    decided: AnyArray
    followed: AnyArray
    stayed: AnyArray
    fitted: AnyArray
    lost: AnyArray

    @property
    def is_settled(self) -> AnyArray:
        return self.eligibility.is_settled


class Sample(NamedTuple):
    """A study's coded columns, on the host or, in a simulation, on the device.

    `columns` feed formulas; `measures` are the outcomes and other numbers used as they stand.
    """

    columns: Columns
    measures: Columns
    clusters: AnyArray | None = None
    follow_up: tuple[FollowUp, ...] = ()


class Needs(NamedTuple):
    """The columns that are required by something other than the stages' formulas."""

    outcome: Sequence[str]  # needed in the last stage's rows
    validation: Sequence[str]  # needed in those of its rows whose reading could be wrong
    decision: Sequence[Sequence[str]]  # by stage, needed from the eligible for the propensity
    staying: Sequence[Sequence[str]]  # likewise, for the chance of staying


def follow_up_of(
    stages: Sequence[StageText],
    eligibilities: Sequence[Eligibility],
    needs: Needs,
    values: Columns,
    settings: Settings,
    xp: ArrayModule,
) -> tuple[tuple[FollowUp, ...], dict[str, AnyArray]]:
    """Each stage's follow-up; and for each column, the rows that need it and lack it."""
    everyone, absent = eligibilities[0].eligible | True, dict[str, Any]()

    def having(wanted: Iterable[Need]) -> AnyArray:
        lacking = missing_by_column(wanted, values, xp)
        absent.update({name: absent.get(name, False) | rows for name, rows in lacking.items()})
        return ~reduce(operator.or_, lacking.values(), ~everyone)

    basics = having((name, everyone) for name in (settings.weights, settings.cluster) if name)
    known, decided, modelled = [], [], []
    for j, (stage, eligibility) in enumerate(zip(stages, eligibilities, strict=True)):
        is_placed = reduce(operator.or_, eligibility.groups, eligibility.ineligible)
        has_history = having(history_needs(stages, eligibilities, j, everyone))
        # A condition can be undefined though its columns are recorded, as by taking the log of -1.
        is_lost = has_history & ~is_placed & ~eligibility.is_settled
        absent[stage.treatment] = absent.get(stage.treatment, False) | is_lost
        known.append(basics & has_history & is_placed)
        deciding = (stage.treatment, *needs.decision[j])
        decided.append(known[j] & having((name, eligibility.eligible) for name in deciding))
        has_dropout_terms = having((name, eligibility.eligible) for name in needs.staying[j])
        modelled.append(decided[j] & has_dropout_terms)
    is_settled = [eligibility.is_settled for eligibility in eligibilities]
    recorded = _has_any(settings.outcomes, values, xp)
    absent[settings.outcomes[0]] = ~recorded & ~is_settled[-1]
    is_gone = ~recorded & ("lost" in settings.gaps)
    finished = (recorded | is_gone) & having((name, ~is_settled[-1]) for name in needs.outcome)
    if needs.validation:
        is_open = ~is_settled[-1] & can_be_misread(settings, values, xp)
        finished &= having((name, is_open) for name in needs.validation)
    lost = [is_gone & decided[-1] & finished]
    for j in reversed(range(len(stages) - 1)):
        is_gone &= ~(decided[j + 1] & eligibilities[j + 1].eligible)
        has_left = is_gone & decided[j] & xp.isnan(values[stages[j + 1].treatment])
        lost.insert(0, has_left & (settings.lost_early is None or j in dict(settings.lost_early)))
    absent = {name: rows & ~reduce(operator.or_, lost) for name, rows in absent.items()}
    is_whole = ~reduce(operator.or_, absent.values())
    allowed = basics if settings.missing == "by_stage" else is_whole
    follow_up, followed = [], allowed
    for j, eligibility in enumerate(eligibilities):
        is_last, followed = j == len(stages) - 1, followed & modelled[j]
        stayed = followed & (finished if is_last else modelled[j + 1] | is_settled[j + 1] | lost[j])
        has_target = finished if is_last else known[j + 1] | is_settled[j + 1] | lost[j]
        fitted = stayed if settings.dropout else allowed & decided[j] & has_target
        is_known, is_decided = known[j] & allowed, decided[j] & allowed
        chain = is_known, is_decided, followed, stayed
        follow_up.append(FollowUp(eligibility, *chain, fitted, lost[j] & fitted))
        followed = stayed
    return tuple(follow_up), absent


def strata_after(sample: Sample, index: int) -> list[AnyArray]:
    """What may be known at the next stage of a patient who lacks its history, the narrowest first.

    That is their group of options, that they are eligible, that they are not settled, or nothing.
    """
    placed, everyone = sample.follow_up[index + 1].eligibility, sample.follow_up[0].known | True
    return [*placed.groups, placed.eligible, placed.is_open, everyone]


def lost_by_stratum(
    sample: Sample, index: int, used: Iterable[int]
) -> Iterator[tuple[AnyArray, AnyArray]]:
    """For each `used` stratum, the lost who are known only to be in it, and the rest of it."""
    strata = strata_after(sample, index)
    unseen = sample.follow_up[index].lost & ~sample.follow_up[index + 1].known
    for k in used:
        yield unseen & strata[k], strata[k] & ~unseen
        unseen = unseen & ~strata[k]


def can_be_misread(settings: Settings, values: Columns, xp: ArrayModule) -> AnyArray:
    """Who has a reading, and none that a rate fixed at 0 makes certain."""
    is_read = _has_any(settings.surrogate, values, xp)
    return reduce(operator.and_, [values[k] != sure for k, sure in settings.sure_readings], is_read)


def _has_any(names: Iterable[str], values: Columns, xp: ArrayModule) -> AnyArray:
    return reduce(operator.or_, [~xp.isnan(values[name]) for name in names])


def needs_of(
    settings: Settings, formulas: Mapping[str, Formula | Terms], readings: Collection[str]
) -> Needs:
    """The settings' `Needs`. `readings` are the surrogate's columns as formulas spell them."""

    def required(names: Iterable[str]) -> list[str]:
        return [column for name in names if name in formulas for column in formulas[name].required]

    stages = range(len(settings.stages))
    numbers = [name for name in settings.numbers if name != settings.weights]
    return Needs(
        [*numbers, *required(k for k in settings.formulas if k not in settings.shrunk_rates)],
        [name for name in required([VALIDATION_NAME]) if name not in readings],
        [required([propensity_name(j)]) for j in stages],
        [required([staying_name(j)]) for j in stages],
    )
