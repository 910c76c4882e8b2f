"""What was learnt from the data about each stage, and the matrices that follow from it.

A model spec holds no patient's data. Its `xp` is NumPy or, in a simulation, ``jax.numpy``.
"""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from jaxdtr._common.arrays import AnyArray, ArrayModule
from jaxdtr._common.errors import InputError
from jaxdtr._data.columns.coding import Coding
from jaxdtr._data.formulas.expression import Expression
from jaxdtr._data.formulas.interpreter import Columns
from jaxdtr._data.formulas.terms import Terms
from jaxdtr._model.matrices.eligibility import Eligibility, choosing, eligibility_at


def contrast_table(arms: int) -> np.ndarray:
    """Sum-to-zero contrasts, a row for each arm. Two arms give -1 and +1."""
    return np.vstack([-np.ones(arms - 1), np.eye(arms - 1)])


class ArmTable(NamedTuple):
    """What a blip needs in order to rank the arms that each patient could have.

    `tailoring` is (patients, terms), with each group's terms side by side and 0 outside it.
    `mixing` is (arms, terms, coefficients), and `available` is (patients, arms).
    """

    tailoring: AnyArray
    mixing: np.ndarray
    available: AnyArray

    def effects(self, blip: Any) -> AnyArray:
        """(patients, arms): each arm's linear predictor minus the mean over the patient's arms.

        In place of its coefficients, `blip` may be a user's `Rule`.
        """
        if not callable(blip):
            return self.tailoring @ (self.mixing @ blip).T
        found, arms = blip(self.tailoring), len(self.mixing)
        if found.shape[1:] not in [(arms,), *[()] * (arms == 2)]:
            raise InputError(
                f"With {arms} arms, a method's rule must give {'a blip, or ' * (arms == 2)}a row "
                f"of {arms} effects for each patient. It gave the shape {found.shape[1:]} for each."
            )
        if isinstance(found, np.ndarray) and np.isnan(found[self.available.sum(axis=1) > 1]).any():
            raise InputError("The method's rule gives NaN for some patients. Define it for them.")
        return found if found.ndim == 2 else found[:, None] * np.array([[-1.0, 1.0]])

    def scores(self, blip: AnyArray, direction: float, xp: ArrayModule = np) -> AnyArray:
        return xp.where(self.available, direction * self.effects(blip), -np.inf)

    def best(self, blip: AnyArray, direction: float, xp: ArrayModule = np) -> AnyArray:
        """Each patient's best arm. A tie goes to the earlier arm."""
        return xp.argmax(self.scores(blip, direction, xp), axis=1)

    def leading_pair(self, blip: AnyArray, direction: float, xp: ArrayModule = np) -> AnyArray:
        """(2, patients): the best arm and the runner-up."""
        return xp.argsort(-self.scores(blip, direction, xp), axis=1, stable=True)[:, :2].T

    def loadings(self, arms: np.ndarray) -> np.ndarray:
        """(patients, coefficients): the blip's multipliers in the effect of each patient's arm."""
        parts = ((self.tailoring * (arms == k)[:, None]) @ m for k, m in enumerate(self.mixing))
        return reduce(operator.add, parts)

    def half_difference(
        self, blip: AnyArray, covariance: AnyArray, pair: AnyArray, xp: ArrayModule = np
    ) -> tuple[AnyArray, AnyArray]:
        """Half of one arm's linear predictor minus another's, with its standard error."""
        loadings = (self.loadings(pair[0]) - self.loadings(pair[1])) / 2
        variance = ((loadings @ covariance) * loadings).sum(axis=1)
        return loadings @ blip, xp.sqrt(xp.maximum(variance, 0))

    def of(self, rows: np.ndarray | slice) -> "ArmTable":
        return self._replace(tailoring=self.tailoring[rows], available=self.available[rows])


@dataclass(frozen=True)
class Group:
    """Patients with the same arms to choose from. With no `condition`, all the eligible.

    `arms` are positions among the treatment's, the reference first. `terms` are the columns of
    the stage's blip that vary in this group.
    """

    condition: Expression | None
    arms: tuple[int, ...]
    terms: tuple[int, ...]


@dataclass(frozen=True)
class StageSpec:
    """One stage's terms and groups, as learnt from the data.

    `inherited` lists the previous stage's columns that model the ineligible by default. `added`
    lists the groups' tailoring columns that G-estimation adds to the treatment-free ones.
    """

    treatment: str
    treatment_free: Terms
    blip: Terms
    groups: tuple[Group, ...]
    eligible: Expression | None = None
    ineligible: Terms | None = None
    inherited: tuple[int, ...] = ()
    settled: tuple[tuple[Expression, float], ...] = ()
    added: tuple[int, ...] = ()

    @property
    def options(self) -> tuple[tuple[Expression | None, int], ...]:
        return tuple((group.condition, len(group.arms)) for group in self.groups)

    @property
    def has_options(self) -> bool:
        return self.groups[0].condition is not None

    @property
    def choices(self) -> list[tuple[int, Group]]:
        """The groups that have a blip, with their positions."""
        return [(k, group) for k, group in enumerate(self.groups) if len(group.arms) > 1]

    @property
    def conditions(self) -> list[Expression]:
        given = [*(c for c, _ in self.settled), self.eligible, *(g.condition for g in self.groups)]
        return [condition for condition in given if condition]


class StageMatrices(NamedTuple):
    """A stage's matrices, with a row for each patient.

    `blips` has a (tailoring, contrasts) pair for each group that has a choice of arms.
    """

    treatment_free: AnyArray
    blips: tuple[tuple[AnyArray, AnyArray], ...]

    def design(self, xp: ArrayModule) -> AnyArray:
        products = [terms * code[:, None] for terms, codes in self.blips for code in codes.T]
        return _beside([self.treatment_free, *products], xp)


def _group_prefix(group: Group) -> str:
    return f"[{group.condition.name}] " if group.condition else ""


def _beside(matrices: list[AnyArray], xp: ArrayModule) -> AnyArray:
    """Join matrices so that each column is contiguous, which is how every consumer reads them."""
    return matrices[0] if len(matrices) == 1 else xp.concatenate([m.T for m in matrices]).T


def contrasts_of(offered: Any, arms: AnyArray, members: AnyArray, xp: ArrayModule) -> AnyArray:
    """(patients, contrasts): the codes of each member's arm; 0 for others and for unknown arms."""
    first, *others = (1.0 * (members & (arms == arm)) for arm in offered)
    return xp.stack([other - first for other in others]).T


@dataclass(frozen=True)
class ModelSpec:
    """The codings and terms of a whole analysis.

    `others` has the terms of rates, of an estimator's parameters and of nuisance models, by name.
    `kept` has, for each nuisance model, the independent columns of each of its designs.
    `conditions` are those of the options that are given by condition, by their text.
    """

    codings: dict[str, Coding]
    stages: tuple[StageSpec, ...]
    others: dict[str, Terms] = field(default_factory=dict)
    kept: dict[str, tuple[tuple[int, ...], ...]] = field(default_factory=dict)
    conditions: dict[str, Expression] = field(default_factory=dict)

    @property
    def expressions(self) -> list[Expression]:
        parts = [t for s in self.stages for t in (s.treatment_free, s.blip, s.ineligible) if t]
        conditions = [condition for stage in self.stages for condition in stage.conditions]
        return [*(factor.expression for terms in parts for factor in terms.factors), *conditions]

    def arm(self, index: int, label: Any, what: str) -> int:
        """The position of the arm that a user names."""
        return self.codings[self.stages[index].treatment].position(label, what)

    def arms(self, index: int) -> tuple[Any, ...]:
        return self.codings[self.stages[index].treatment].levels or ()

    def eligibility(
        self, index: int, columns: Columns, everyone: AnyArray, xp: ArrayModule
    ) -> Eligibility:
        return eligibility_at(self.stages, index, columns, self.codings, everyone, xp)

    def term_names(self, index: int) -> tuple[list[str], list[str]]:
        """The names of a stage's treatment-free columns, and of its blip columns."""
        stage = self.stages[index]
        others: Sequence[str] = stage.ineligible.names if stage.ineligible else ()
        if stage.inherited:
            previous = self.design_names(index - 1)
            others = [previous[k] for k in stage.inherited]
        intercepts = [f"{_group_prefix(g)}Intercept" for g in stage.groups if g.condition]
        free = [*intercepts, *stage.treatment_free.names, *self.added_names(index)]
        free += [f"ineligible: {name}" for name in others]
        blips = self._blip_columns(index)
        return free, [f"{who}{'' if arm is None else f'{arm}: '}{term}" for who, arm, term in blips]

    def added_names(self, index: int) -> list[str]:
        stage = self.stages[index]
        names = [_group_prefix(g) + stage.blip.names[k] for _, g in stage.choices for k in g.terms]
        return [names[k] for k in stage.added]

    def design_names(self, index: int) -> list[str]:
        """Every column of a stage, with the blip's written as products with the treatment."""
        blips = [
            who
            + self.stages[index].treatment
            + ("" if arm is None else f"[{arm}]")
            + ("" if term == "Intercept" else f":{term}")
            for who, arm, term in self._blip_columns(index)
        ]
        return [*self.term_names(index)[0], *blips]

    def _blip_columns(self, index: int) -> list[tuple[str, Any, str]]:
        """Each blip column's group, arm and term. The arm is None if it can only be the +1 arm."""
        stage, arms = self.stages[index], self.arms(index)
        is_plain = len(arms) == 2 and not stage.has_options
        return [
            (_group_prefix(g), None if is_plain else arms[arm], stage.blip.names[k])
            for _, g in stage.choices
            for arm in g.arms[1:]
            for k in g.terms
        ]

    def without_added(self) -> "ModelSpec":
        """A copy with the last stage's treatment-free terms as the user wrote them."""
        return replace(self, stages=(*self.stages[:-1], replace(self.stages[-1], added=())))

    def blip_terms(self, index: int) -> list[str]:
        """The tailoring term of each blip column."""
        return [term for *_, term in self._blip_columns(index)]

    def columns_used(self, index: int) -> list[str]:
        """The columns that a stage's design reads, except in earlier stages' conditions."""
        stage = self.stages[index]
        parts = (*stage.conditions, stage.treatment_free, stage.blip, stage.ineligible)
        names = [stage.treatment, *(name for part in parts if part for name in part.columns)]
        return [*names, *(self.columns_used(index - 1) if stage.inherited else ())]

    def matrices(
        self, index: int, columns: Columns, rows: AnyArray, xp: ArrayModule
    ) -> StageMatrices:
        """A stage's matrices; zero outside `rows`, and for the settled."""
        stage, eligibility = self.stages[index], self.eligibility(index, columns, rows | True, xp)
        free = [stage.treatment_free.matrix(columns, self.codings, rows & eligibility.eligible, xp)]
        if stage.has_options:
            free.insert(0, xp.stack([1.0 * (rows & group) for group in eligibility.groups]).T)
        tailoring = self._tailoring(index, columns, eligibility, rows, xp)
        if stage.added:
            free.append(_beside(tailoring, xp)[:, np.array(stage.added)])
        others = rows & eligibility.ineligible
        if stage.ineligible:
            free.append(stage.ineligible.matrix(columns, self.codings, others, xp))
        if stage.inherited:
            previous = self.matrices(index - 1, columns, others, xp).design(xp)
            free.append(previous[:, np.array(stage.inherited)])
        contrasts = [
            contrasts_of(group.arms, columns[stage.treatment], rows & eligibility.groups[k], xp)
            for k, group in stage.choices
        ]
        return StageMatrices(_beside(free, xp), tuple(zip(tailoring, contrasts, strict=True)))

    def _tailoring(
        self,
        index: int,
        columns: Columns,
        eligibility: Eligibility,
        rows: AnyArray,
        xp: ArrayModule,
        terms: AnyArray | None = None,
    ) -> list[AnyArray]:
        stage = self.stages[index]
        if terms is None:
            terms = stage.blip.matrix(
                columns, self.codings, rows & choosing(stage, eligibility), xp
            )
        if not stage.has_options:
            return [terms]
        return [
            terms[:, np.array(g.terms)] * eligibility.groups[k][:, None] for k, g in stage.choices
        ]

    def arm_table(
        self,
        index: int,
        columns: Columns,
        rows: AnyArray,
        xp: ArrayModule,
        terms: AnyArray | None = None,
    ) -> ArmTable:
        """A stage's `ArmTable`, from the conditions' columns, and the blip's or its `terms`."""
        stage, eligibility = self.stages[index], self.eligibility(index, columns, rows | True, xp)
        offered = np.array([np.isin(range(len(self.arms(index))), g.arms) for g in stage.groups])
        members = xp.stack([1.0 * (rows & group) for group in eligibility.groups]).T
        available = members @ offered > 0
        tailoring = _beside(self._tailoring(index, columns, eligibility, rows, xp, terms), xp)
        return ArmTable(tailoring, self.mixing(index), available)

    def group_table(self, index: int, position: int, columns: Columns, count: int) -> ArmTable:
        """The `ArmTable` of `count` patients taken to be in one group, from the blip's columns."""
        stage = self.stages[index]
        terms = stage.blip.matrix(columns, self.codings, np.ones(count, bool), np)
        tailoring = [terms[:, np.array(g.terms)] * (k == position) for k, g in stage.choices]
        offered = np.isin(range(len(self.arms(index))), stage.groups[position].arms)
        return ArmTable(np.hstack(tailoring), self.mixing(index), np.tile(offered, (count, 1)))

    def mixing(self, index: int) -> np.ndarray:
        """(arms, tailoring terms, blip coefficients): each arm's own coefficients from the blip."""
        groups = [group for _, group in self.stages[index].choices]
        terms = np.cumsum([0, *(len(group.terms) for group in groups)])
        widths = np.cumsum([0, *(len(group.terms) * len(group.arms[1:]) for group in groups)])
        mixing = np.zeros((len(self.arms(index)), terms[-1], widths[-1]))
        for k, group in enumerate(groups):
            for arm, codes in zip(group.arms, contrast_table(len(group.arms)), strict=True):
                block = np.kron(codes, np.eye(len(group.terms)))
                mixing[arm, terms[k] : terms[k + 1], widths[k] : widths[k + 1]] = block
        return mixing

    def mark_undecided(
        self, columns: Columns, everyone: AnyArray, xp: ArrayModule
    ) -> dict[str, AnyArray]:
        """Give the ineligible and the settled a treatment code of their own, whatever they got."""
        marked = dict(columns)
        for index, stage in enumerate(self.stages):
            if stage.eligible or any(earlier.settled for earlier in self.stages[: index + 1]):
                eligibility = self.eligibility(index, marked, everyone, xp)
                has_none = eligibility.ineligible | eligibility.is_settled
                no_arm = float(len(self.arms(index)))
                marked[stage.treatment] = xp.where(has_none, no_arm, marked[stage.treatment])
        return marked
