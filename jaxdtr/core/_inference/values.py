"""Mean chances of the outcome: the value of a regime, and the risk under each arm of a stage.

A mean is one more block of equations, so its error comes from the same sandwich as a fit's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, cast

from jax import Array

from jaxdtr.core._arrays import xp
from jaxdtr.core._blocks import Block, Solutions, first_failure, parameters_of, solve_blocks
from jaxdtr.core._equations import Given, Means
from jaxdtr.core._estimators.corrected_outcomes import corrected_outcome
from jaxdtr.core._estimators.nuisance import chances_observed, inverse_chance, staying_blocks
from jaxdtr.core._estimators.q_learning import (
    chances_of_success,
    or_lost,
    regime_blocks,
    shared_blocks,
)
from jaxdtr.core._estimators.stages import or_settled
from jaxdtr.core._fits.search import solver_from
from jaxdtr.core._predictors import Fitted, FittedAt, stage_of
from jaxdtr.core._sandwich import Stack, influence, linearise
from jaxdtr.core._study import (
    Model,
    Population,
    Study,
    propensity_name,
    stage_name,
    staying_name,
)
from jaxdtr.core._types import Parameters, PerPatient, Stacked, StatusCode

ESTIMATORS = ("doubly_robust", "ipw", "plug_in")
MEANS = "means"  # the name of their block


@dataclass(frozen=True)
class SolvedBlocks:
    """Blocks with their solutions, on which further blocks can be solved without redoing them."""

    study: Study
    blocks: Sequence[Block]
    solutions: Solutions  # of the `earlier` blocks too
    earlier: "SolvedBlocks | None" = None

    def then(self, blocks: Sequence[Block], **question: Any) -> "SolvedBlocks":
        """Solve further blocks, on the study with another regime or population."""
        study = self.study._replace(**question)
        return SolvedBlocks(study, blocks, solve_blocks(blocks, study, None, self.solutions), self)

    @property
    def status(self) -> StatusCode:
        return first_failure(self.solutions)

    @property
    def fitted(self) -> Fitted:
        return FittedAt(self.study, parameters_of(self.solutions))

    @property
    def means(self) -> Array:
        """NaN for a mean in which nobody has any weight."""
        solution = self.solutions[MEANS]
        return xp.where(solution.inverse_hessian.diagonal() > 0, solution.parameters, xp.nan)

    def influence(self, name: str = MEANS, leverages: Sequence[Any] = (0.0,)) -> list[Stacked]:
        """For each set of `leverages`, with each patient's part over the root of 1 less theirs."""
        return influence(self.study, self._stack, name, leverages)

    def linearised(self) -> None:
        """Do now what later blocks' influences share, since a traced loop could not keep it."""
        for block in self._stack.values():
            _ = block.residuals

    @cached_property
    def _stack(self) -> Stack:
        earlier = self.earlier._stack if self.earlier else {}
        return earlier | linearise(self.blocks, self.study, self.solutions)


def _solved(
    model: Model, blocks: Sequence[Block], study: Study, start: Parameters, is_held: bool
) -> SolvedBlocks:
    """The outcome model is solved from `start`, or stays there if it `is_held`."""
    solver = solver_from(model, study, start, is_held)
    return SolvedBlocks(study, blocks, solve_blocks(blocks, study, solver))


def value_models(
    model: Model, study: Study, start: Parameters, is_held: bool = False
) -> SolvedBlocks:
    """The models that the values of all regimes share."""
    return _solved(model, shared_blocks(model, study), study, start, is_held)


def regime_value(
    model: Model, shared: SolvedBlocks, estimators: tuple[str, ...], first: int, **question: Any
) -> SolvedBlocks:
    """Blocks whose means are a regime's value by each of these `ESTIMATORS`.

    The `question` has the regime. It may have a population too, which starts at the stage `first`.
    """
    blocks = _from_stage(first, regime_blocks(model, shared.study))
    means = Block(MEANS, partial(_values, model, estimators, first))
    return shared.then([*blocks, means], **question)


def _values(
    model: Model, estimators: tuple[str, ...], first: int, study: Study, fitted: Fitted
) -> Means:
    population, inverse = cast(Population, study.population), inverse_chances(study, fitted, first)
    stages = range(first, len(study.stages))
    outcome = or_settled(study.stages[-1], corrected_outcome(model, study, fitted))
    successes = [chances_of_success(model, study, fitted, j) for j in stages]
    under_regime, as_given = zip(*successes, strict=True)
    onward = [or_lost(study, fitted, j, p) for j, p in enumerate(under_regime[1:], first)]
    for stage, chance in zip(study.stages[first:], onward, strict=False):
        outcome = xp.where(stage.lost.rows > 0, chance, outcome) if stage.lost else outcome
    steps = zip(inverse, population.followed[first:], [*onward, outcome], as_given, strict=True)
    augmented = under_regime[0] + sum(w * here * (after - now) for w, here, after, now in steps)
    weights = study.total_weights * population.members
    each = (augmented, weights), (outcome, weights * inverse[-1]), (under_regime[0], weights)
    return Means(*zip(*(each[ESTIMATORS.index(name)] for name in estimators), strict=True))


def terms_at_outcome(
    model: Model, first: int, solved: SolvedBlocks, outcome: PerPatient
) -> tuple[PerPatient, PerPatient]:
    """Each patient's doubly robust term if their last `outcome` were this, and its slope in it."""
    study, fitted = solved.study, solved.fitted
    augmented, own, _ = _values(model, ESTIMATORS, first, study, fitted).targets
    slope = inverse_chances(study, fitted, first)[-1] * (study.weights_at(-1) > 0)
    return augmented + slope * (outcome - own), slope


def inverse_chances(study: Study, fitted: Fitted, first: int = 0) -> list[PerPatient]:
    """Each patient's inverse-probability weight for following the regime through each stage.

    It is 0 once they have departed from the regime or left the study.
    """
    inverse, through = cast(Population, study.population).members, []
    for index, choice in enumerate(study.regime[first:], first):
        inverse = inverse * choice.agrees
        for chance in chances_observed(study, fitted, propensity_name(index)):
            if choice.assigned is not None:
                chance = xp.where(choice.assigned.any(axis=0), 1.0, chance)
            inverse = inverse / chance
        if staying_name(index) in study.nuisance:
            inverse = inverse * inverse_chance(study, fitted, staying_name(index))
        through.append(inverse)
    return through


def risk_models(
    model: Model, index: int, study: Study, start: Parameters, is_held: bool = False
) -> SolvedBlocks:
    """The models behind the risks at stage `index`, if the study's regime is followed after it."""
    blocks = _from_stage(index, model.learning.risk_blocks(model, study))
    return _solved(model, blocks, study, start, is_held)


def _from_stage(index: int, blocks: Sequence[Block]) -> list[Block]:
    earlier = [stage_name(j) for j in range(index)]
    return [block for block in blocks if stage_of(block.name) not in earlier]


def given_risk_models(model: Model, index: int, study: Study, last: Given) -> SolvedBlocks:
    """As `risk_models`, on a last stage that a user's method has fitted."""
    final = len(study.stages) - 1
    blocks = [*staying_blocks(study, range(final + 1)), Block(stage_name(final), lambda *_: last)]
    blocks += _from_stage(index, regime_blocks(model, study))
    return SolvedBlocks(study._replace(prior=None), blocks, solve_blocks(blocks, study))


def arm_risks(model: Model, index: int, models: SolvedBlocks, members: PerPatient) -> SolvedBlocks:
    """A block whose means are the risk of these patients under each arm."""
    means = Block(MEANS, partial(_risks, model, index))
    return models.then([means], population=Population(members))


def _risks(model: Model, index: int, study: Study, fitted: Fitted) -> Means:
    risks = model.learning.arm_risks(model, study, fitted, index)
    weights = study.total_weights * cast(Population, study.population).members
    return Means(risks, [weights] * len(risks))
