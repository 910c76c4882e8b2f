"""What was learnt from the data about each stage, and the matrices that follow from it.

A recipe holds no patient's data. It works on NumPy or, in a simulation, on ``jax.numpy`` (`xp`).
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxdtr._arrays import AnyArray, ArrayModule
from jaxdtr._columns import Coding
from jaxdtr._formulas import Columns, Expression, Terms

if TYPE_CHECKING:
    from jaxdtr._data.coded import ParsedStage


@dataclass(frozen=True)
class StageRecipe:
    """`inherited` lists the previous stage's columns that model the ineligible by default."""

    treatment: str
    treatment_free: Terms
    blip: Terms
    eligible: Expression | None = None
    ineligible: Terms | None = None
    inherited: tuple[int, ...] = ()


class StageMatrices(NamedTuple):
    """Rows are patients. An ineligible patient has zero `tailoring` and `contrasts`."""

    treatment_free: AnyArray
    tailoring: AnyArray
    contrasts: AnyArray

    def design(self, xp: ArrayModule) -> AnyArray:
        blips = [self.tailoring * contrast[:, None] for contrast in self.contrasts.T]
        return _beside([self.treatment_free, *blips], xp)


def _beside(matrices: list[AnyArray], xp: ArrayModule) -> AnyArray:
    """Join matrices so that each column is contiguous, which is how every consumer reads them."""
    return xp.concatenate([matrix.T for matrix in matrices]).T


def contrast_table(arms: int) -> np.ndarray:
    """Sum-to-zero contrasts, a row for each arm. Two arms give -1 and +1."""
    return np.vstack([-np.ones(arms - 1), np.eye(arms - 1)])


def eligibility(
    condition: Expression | None, columns: Columns, codings: Mapping[str, Coding], xp: ArrayModule
) -> AnyArray:
    """1, 0, or NaN where unknown; a scalar 1 if the stage has no condition."""
    return xp.asarray(1.0) if condition is None else condition.holds(columns, codings, xp)


def stage_needs(
    stage: "StageRecipe | ParsedStage", eligible: AnyArray, rows: AnyArray, xp: ArrayModule
) -> Iterator[tuple[str, AnyArray]]:
    """Each column that a parsed or learnt stage names, with those of `rows` that need it."""
    for name in stage.eligible.columns if stage.eligible else ():
        yield name, rows & xp.isnan(eligible)
    for name in (stage.treatment, *stage.treatment_free.required, *stage.blip.required):
        yield name, rows & (eligible == 1)
    for name in stage.ineligible.required if stage.ineligible else ():
        yield name, rows & (eligible == 0)


def missing_by_column(
    needs: Iterable[tuple[str, AnyArray]], columns: Columns, xp: ArrayModule
) -> dict[str, AnyArray]:
    """For each column, the rows that need it and lack it."""
    absent: dict[str, Any] = {}
    for name, rows in needs:
        absent[name] = absent.get(name, False) | (rows & xp.isnan(columns[name]))
    return absent


@dataclass(frozen=True)
class Recipe:
    codings: dict[str, Coding]
    stages: tuple[StageRecipe, ...]
    others: dict[str, Terms] = field(default_factory=dict)  # of formulas beside the stages'

    @property
    def expressions(self) -> list[Expression]:
        parts = [t for s in self.stages for t in (s.treatment_free, s.blip, s.ineligible) if t]
        conditions = [stage.eligible for stage in self.stages if stage.eligible]
        return [*(factor.expression for terms in parts for factor in terms.factors), *conditions]

    def arm(self, index: int, label: Any, what: str) -> int:
        """The position of the arm that a user names."""
        return self.codings[self.stages[index].treatment].position(label, what)

    def arms(self, index: int) -> tuple[Any, ...]:
        return self.codings[self.stages[index].treatment].levels or ()

    def eligible(self, index: int, columns: Columns, xp: ArrayModule) -> AnyArray:
        return eligibility(self.stages[index].eligible, columns, self.codings, xp)

    def term_names(self, index: int) -> tuple[list[str], list[str]]:
        """The names of a stage's treatment-free columns, and of its blip columns."""
        stage, arms = self.stages[index], self.arms(index)
        others: Sequence[str] = stage.ineligible.names if stage.ineligible else ()
        if stage.inherited:
            previous = self.design_names(index - 1)
            others = [previous[k] for k in stage.inherited]
        free = [*stage.treatment_free.names, *(f"ineligible: {name}" for name in others)]
        if len(arms) == 2:
            return free, list(stage.blip.names)
        return free, [f"{arm}: {name}" for arm in arms[1:] for name in stage.blip.names]

    def design_names(self, index: int) -> list[str]:
        """Every column of a stage, with the blip's written as products with the treatment."""
        stage, arms = self.stages[index], self.arms(index)
        sides = [""] if len(arms) == 2 else [f"[{arm}]" for arm in arms[1:]]
        blips = [
            stage.treatment + side + ("" if name == "Intercept" else f":{name}")
            for side in sides
            for name in stage.blip.names
        ]
        return [*self.term_names(index)[0], *blips]

    def needs(
        self, index: int, columns: Columns, rows: AnyArray, xp: ArrayModule
    ) -> Iterator[tuple[str, AnyArray]]:
        """Each column that a stage's design uses, with those of `rows` that need it."""
        stage, eligible = self.stages[index], self.eligible(index, columns, xp)
        yield from stage_needs(stage, eligible, rows, xp)
        if stage.inherited:
            yield from self.needs(index - 1, columns, rows & (eligible == 0), xp)

    def columns_used(self, index: int) -> list[str]:
        stage = self.stages[index]
        parts = (stage.eligible, stage.treatment_free, stage.blip, stage.ineligible)
        own = [stage.treatment, *(name for part in parts if part for name in part.columns)]
        return [*own, *(self.columns_used(index - 1) if stage.inherited else ())]

    def matrices(
        self, index: int, columns: Columns, rows: AnyArray, xp: ArrayModule
    ) -> StageMatrices:
        """A stage's matrices; zero outside `rows`."""
        stage, eligible = self.stages[index], self.eligible(index, columns, xp)
        treated, others = rows & (eligible == 1), rows & (eligible == 0)
        free = [stage.treatment_free.matrix(columns, self.codings, treated, xp)]
        if stage.ineligible:
            free.append(stage.ineligible.matrix(columns, self.codings, others, xp))
        if stage.inherited:
            previous = self.matrices(index - 1, columns, others, xp).design(xp)
            free.append(previous[:, np.array(stage.inherited)])
        arm = xp.where(treated, columns[stage.treatment], -1.0)
        contrasts = [1.0 * (arm == k) - 1.0 * (arm == 0) for k in range(1, len(self.arms(index)))]
        return StageMatrices(
            _beside(free, xp) if len(free) > 1 else free[0],
            stage.blip.matrix(columns, self.codings, treated, xp),
            xp.stack(contrasts).T,
        )

    def mark_ineligible(self, columns: Columns, xp: ArrayModule) -> dict[str, AnyArray]:
        """Give the ineligible their own treatment code, whatever was recorded for them."""
        marked = dict(columns)
        for index, stage in enumerate(self.stages):
            needed = [stage.treatment, *(stage.eligible.columns if stage.eligible else ())]
            if stage.eligible and all(name in marked for name in needed):
                none = float(len(self.arms(index)))
                ineligible = self.eligible(index, marked, xp) == 0
                marked[stage.treatment] = xp.where(ineligible, none, marked[stage.treatment])
        return marked
