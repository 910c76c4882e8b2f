"""The choice that each patient faced at each stage, in arrays alone, for the host or a device."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from jaxdtr._common.arrays import AnyArray
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.matrices.layout import Rules
from jaxdtr._model.matrices.spec import ArmTable, contrasts_of
from jaxdtr.core._arrays import xp
from jaxdtr.core._study import Choice

Arms = Any  # (stages, patients): the position of each patient's arm among the treatment's
UNCHANGED = -1  # in place of a position, for `AS_ASSIGNED`


class Offer(NamedTuple):
    """One stage's choice.

    Each group that has a choice has its `arms` and its `members`. Those who are `spared` agree with
    any regime. `assigned` is as in `Choice`.
    """

    table: ArmTable
    arms: tuple[AnyArray, ...]
    members: tuple[AnyArray, ...]
    given: AnyArray
    spared: AnyArray
    assigned: AnyArray

    @classmethod
    def of(cls, analysis: Analysis, index: int) -> "Offer":
        own, stage, treated = analysis.xp, analysis.spec.stages[index], analysis.treated(index)
        given, groups = analysis.sample.columns[stage.treatment], analysis.members(index)
        spared, most = ~treated, max(len(group.arms) for _, group in stage.choices)
        for earlier in analysis.sample.follow_up[:index]:
            spared = spared | earlier.lost
        assigned = own.zeros((most, len(given)))
        for k, group in stage.choices:
            had = 1.0 * own.stack([groups[k] & (given == arm) for arm in group.arms])
            # One who left before their arm was recorded has their group's shares.
            shares = had @ analysis.weights / (had @ analysis.weights).sum()
            chances = (treated & groups[k]) * own.where(own.isnan(given), shares[:, None], had)
            assigned = assigned + own.pad(chances, ((0, most - len(had)), (0, 0)))
        return cls(
            analysis.arm_table(index),
            tuple(np.array(group.arms) for _, group in stage.choices),
            tuple(treated & groups[k] for k, _ in stage.choices),
            given,
            spared,
            assigned,
        )

    def choice(self, arms: AnyArray, leaves_some: bool = False) -> Choice:
        """These arms as the core takes them. None may be `UNCHANGED` unless it `leaves_some`."""
        groups = zip(self.arms, self.members, strict=True)
        contrasts = tuple(contrasts_of(own, arms, members, xp).T for own, members in groups)
        agrees = 1.0 * (self.spared | (arms == self.given) | (arms == UNCHANGED))
        assigned = self.assigned * (arms == UNCHANGED)[None] if leaves_some else None
        return Choice(cast(Any, contrasts), agrees, assigned)

    def map_rows(self, change: Callable[..., Any]) -> "Offer":
        tailoring, mixing, available = self.table
        return self._replace(
            table=ArmTable(change(tailoring, 0), mixing, change(available, 0)),
            members=tuple(change(each, 0) for each in self.members),
            given=change(self.given, 0),
            spared=change(self.spared, 0),
            assigned=change(self.assigned, -1),
        )


def offers_of(analysis: Analysis) -> tuple[Offer, ...]:
    return tuple(Offer.of(analysis, index) for index in range(len(analysis.spec.stages)))


def best_arms(offers: Sequence[Offer], rule: Rules, direction: Any) -> Arms:
    best = [offer.table.best(own, direction, xp) for offer, own in zip(offers, rule, strict=True)]
    return xp.stack(best).astype(xp.int8)
