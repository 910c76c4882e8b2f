"""What each block's solution says about each patient: a few linear predictors.

Later blocks read these and never the coefficients, so their derivatives are those of a function of
a few numbers, however wide the designs are.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxdtr.core._arrays import xp
from jaxdtr.core._solvers.linalg import small_product
from jaxdtr.core._study import OUTCOME, REFERENCE, StageData, Study, part_name, stage_name
from jaxdtr.core._tuning.design import combine
from jaxdtr.core._tuning.patient_sums import Designs, spans
from jaxdtr.core._types import Matrix, Parameters, Stacked

Roots = dict[str, Parameters]  # by the name of each block


@dataclass(frozen=True)
class Predictor:
    """``(mix @ parameters[span]) @ columns``. With no `columns`, it is the same for everyone."""

    columns: Stacked | None
    span: slice
    mix: Matrix | None = None

    def at(self, parameters: Array) -> Array:
        """Its values. A matrix of parameters gives a row of values for each of its rows."""
        own = parameters[..., self.span]
        if self.columns is None:
            return own[0] if own.ndim == 1 else own
        if self.mix is None:
            return own @ self.columns
        return (
            combine(self.mix @ own, self.columns)
            if own.ndim == 1
            else own @ self.mix.T @ self.columns
        )

    def times(self, values: Array) -> Stacked:
        """Its columns, each times a value for each patient."""
        return values[None, :] if self.columns is None else self.columns * values[None, :]

    def loadings(self, size: int) -> Matrix:
        """The matrix that takes a block's `size` parameters to the coefficients of `columns`."""
        chosen = xp.eye(self.span.stop - self.span.start, size, self.span.start)
        return chosen if self.mix is None else small_product(self.mix, chosen)


class StageFit(NamedTuple):
    """A stage's linear predictor under the arm given, and each group's blips.

    An arm's blip is its linear predictor minus the mean over the group's arms. The first arm is
    left out, since its blip is minus the sum of the others. Blips are 0 outside their group.
    """

    given: Any
    blips: Any

    def at(self, parameters: Parameters) -> "StageFit":
        return jax.tree.map(lambda predictor: predictor.at(parameters), self)


def design_predictors(designs: Designs) -> tuple[Predictor, ...]:
    parts = zip(designs, spans(designs), strict=True)
    return tuple(Predictor(design and design.columns, span) for design, span in parts)


def stage_predictors(stage: StageData) -> StageFit:
    span, groups = slice(0, stage.design.width), []
    start = span.stop - sum(len(blip.contrasts) * len(blip.tailoring) for blip in stage.blips)
    for tailoring, contrasts in stage.blips:
        firsts = [start + arm * len(tailoring) for arm in range(len(contrasts))]
        mixes = [stage.design.to_original[k : k + len(tailoring)] for k in firsts]
        groups.append([Predictor(tailoring, span, mix) for mix in mixes])
        start += len(contrasts) * len(tailoring)
    return StageFit(Predictor(stage.design.columns, span), groups)


def predictors_of(study: Study, name: str) -> Any:
    """The predictors of a stage, of the outcome model or of a part of a nuisance model."""
    if name == OUTCOME:
        return design_predictors(study.designs)
    if name == REFERENCE:
        return design_predictors([None, None])
    for model, parts in study.nuisance.items():
        for k, part in enumerate(parts):
            if name == part_name(model, k):
                return design_predictors(part.designs)
    stages = {stage_name(index): stage for index, stage in enumerate(study.stages)}
    stage = stages[stage_of(name)]
    return stage_predictors(stage) if name in stages else design_predictors([stage.design])


def stage_of(name: str) -> str:
    """The name of the stage that a block serves, such as that of its stayers."""
    return name.partition(".")[0]


def owner_of(study: Study, roots: Mapping[str, Any], name: str) -> str:
    """The block that has these coefficients. A last stage with no block has the outcome model's."""
    return OUTCOME if name not in roots and name == stage_name(len(study.stages) - 1) else name


Fitted = Mapping[str, Any]  # by name, the values of `predictors_of`


class FittedAt(Fitted):
    """The predictors at these solutions. Each is computed when it is first read, and kept."""

    def __init__(self, study: Study, roots: Roots) -> None:
        self.study, self.roots, self.read = study, roots, dict[str, Any]()

    def __getitem__(self, name: str) -> Any:
        if name not in self.read:
            root = self.roots[owner_of(self.study, self.roots, name)]
            self.read[name] = jax.tree.map(lambda p: p.at(root), predictors_of(self.study, name))
        return self.read[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.roots)

    def __len__(self) -> int:
        return len(self.roots)
