"""The two questions that a study's models answer: regimes' values, and the risks under each arm.

All of this runs on the host for one fit, and traced for a grid, a bootstrap or a simulation.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array

from jaxdtr._common.errors import FitError
from jaxdtr._fit.estimates import Estimates
from jaxdtr._fit.failures import status_names
from jaxdtr._fit.intervals import critical_value
from jaxdtr._fit.solving import boundary_covariance
from jaxdtr._inference.folds import Folds
from jaxdtr._inference.offers import UNCHANGED, Arms, Offer
from jaxdtr.core._arrays import is_on_host, map_in_turn, sum_by_cluster, xp
from jaxdtr.core._equations import Given
from jaxdtr.core._estimators.corrected_outcomes import resting_on_rates
from jaxdtr.core._inference.leverage import leverage
from jaxdtr.core._inference.values import (
    ESTIMATORS,
    SolvedBlocks,
    arm_risks,
    given_risk_models,
    inverse_chances,
    regime_value,
    risk_models,
    value_models,
)
from jaxdtr.core._study import OUTCOME, VALIDATION_NAME, Model, Population, Study, stage_name
from jaxdtr.core._types import Status

DOUBLY_ROBUST, PLUG_IN = ESTIMATORS[0], ESTIMATORS[-1]
LEAST_EFFECTIVE_SIZE = 10
_NO_EVENTS = 0.25  # Fewer events than this are none, but for the adjustment.
_Z = critical_value(0.95)
_BLOCKS = {
    "propensity": ("the propensity", "Give known chances, or fewer terms, as propensity=."),
    "staying": ("staying", "Fit again with fewer terms in dropout=."),
    VALIDATION_NAME: ("validation", "Fit again with a known or simpler validation_chance."),
    OUTCOME: ("the outcome under each regime", "Fit again with fewer terms."),
}


class Answer(NamedTuple):
    """A question's estimates, with the estimators along the first axis.

    `plain` has the covariances before any widening, and `raw` the values before they were kept in
    range. For each regime, `followers` has their number and what they count as after weighting.

    Only the weighted estimators have `influences`, and a correction for small trials. The others
    are functions of a fit's coefficients, and have the same sandwich as those.
    """

    values: Array
    covariances: Array
    influences: Array | None
    plain: Array
    raw: Array
    followers: Array
    is_eventless: Array
    units: Any
    df: Any

    def estimates(self, estimator: int = 0) -> Estimates:
        own: Any = [None if each is None else each[estimator] for each in self[:3]]
        return Estimates(own[0], own[1], own[2], self.units, self.df)


@dataclass(frozen=True, eq=False)
class Valuation:
    """A study with what is known of its fit, and the models that all its regimes share.

    `start` is the outcome model's solution, which stays as it is if it `is_held`. `rule` has the
    estimated regime's arms. For each stage, few clusters widen variances by `widening` and leave
    `df`. `own_model` is that of the fit itself, whose corrected outcome may not be the `model`'s.
    On the host, the last stage may be `given` by a user's method, and there may be a `weak_prior`.
    """

    model: Model
    own_model: Model
    study: Study
    offers: tuple[Offer, ...]
    start: Array
    rule: Arms = None
    widening: Any = None
    df: Any = None
    is_held: bool = False
    given: Given | None = None
    weak_prior: Callable[[], Any] | None = None

    @cached_property
    def models(self) -> SolvedBlocks:
        return _converged(value_models(self.model, self.study, self.start, self.is_held))

    @cached_property
    def leverage(self) -> Array:
        return leverage(self.model, self.models)


@dataclass(frozen=True)
class Question:
    """What is asked, less the arrays that are its *subject*. A compiled program is known by it.

    With a `stage`, it is about those who reached that one.
    """

    stage: int | None

    @property
    def is_learnt(self) -> bool:
        """Whether it judges the estimated rule, and so is to be cross-fitted."""
        return False

    def values(self, valuation: Valuation, subject: Any) -> Array:
        """The estimates alone, with a row for each estimator. Traced, a failure gives NaN."""
        raise NotImplementedError

    def answer(
        self, valuation: Valuation, subject: Any, shifts: Any = None, folds: Folds | None = None
    ) -> Answer:
        raise NotImplementedError

    def shifts(self, valuation: Valuation, subject: Any, limits: Array) -> Array:
        """How far the `values` move with each rate of 0 at its limit; see `at_upper_limits`."""
        held = replace(valuation, model=resting_on_rates(valuation.model), is_held=True)
        points = xp.concatenate([valuation.start[None], limits])
        found = map_in_turn(lambda at: self.values(replace(held, start=at), subject), points)
        return xp.nan_to_num(found[1:] - found[:1])

    def _answer(
        self, valuation: Valuation, values: Any, plain: Any, shifts: Any, influences: Any = None
    ) -> Answer:
        """Widen the covariances as a fit's are: for few clusters, and for a rate of 0."""
        study, first = valuation.study, self.stage or 0
        widening, size = valuation.widening[first:].max(), values.shape[1]
        covariances = widening * plain
        if shifts is not None:
            covariances += boundary_covariance(xp.moveaxis(shifts, 0, -2))
        own = None
        if influences is not None:
            units = study.counts if study.clusters is None else _by_cluster(study)
            own = xp.sqrt(widening) * xp.nan_to_num(influences[..., : len(units)])
        blank = xp.zeros((size, 2)), xp.zeros(values.shape, bool)
        df = valuation.df[first:].min()
        return Answer(values, covariances, own, plain, values, *blank, study.units, df)


@dataclass(frozen=True)
class RegimeValues(Question):
    """The values of regimes. Its subject has each regime's arms, as (regimes, stages, patients).

    A value is about everyone who entered the study or, with a `stage`, about those whose treatment
    there the regime sets. `learnt` marks each regime's stages that follow the estimated rule, and
    `leaves` the stages where some regime leaves some patients' treatment as it was assigned.
    """

    estimators: tuple[str, ...]
    learnt: tuple[tuple[bool, ...], ...]
    leaves: tuple[bool, ...]

    @classmethod
    def at_stage(cls, index: int, estimator: str, count: int, stages: int) -> "RegimeValues":
        """For `count` regimes that set one stage's treatment, and leave the later ones."""
        fixed = ((False,) * stages,) * count
        return cls(index, (estimator,), fixed, tuple(j > index for j in range(stages)))

    @property
    def is_learnt(self) -> bool:
        return bool(np.any(self.learnt))

    @property
    def is_weighted(self) -> bool:
        return self.estimators != (PLUG_IN,)

    def under(self, rule: Arms, regimes: Arms) -> Arms:
        """Each regime's arms, if the estimated rule gave these."""
        return xp.where(np.array(self.learnt)[:, :, None], rule[None], regimes)

    def solved(self, valuation: Valuation, arms: Arms) -> SolvedBlocks:
        """One regime's models. The host has all the estimators, so that they share a program."""
        offers = zip(valuation.offers, arms, self.leaves, strict=True)
        asked: dict[str, Any] = {"regime": tuple(o.choice(own, k) for o, own, k in offers)}
        if self.stage is not None:
            followed = cast(Population, valuation.study.population).followed
            members = followed[self.stage] * (arms[self.stage] != UNCHANGED)
            asked["population"] = Population(members, followed)
        model, first = valuation.model, self.stage or 0
        return _converged(regime_value(model, valuation.models, self._solved_for, first, **asked))

    def values(self, valuation: Valuation, subject: Arms) -> Array:
        return self.values_of(valuation, self.under(valuation.rule, subject))

    def values_of(self, valuation: Valuation, regimes: Arms) -> Array:
        _ = valuation.models  # They are fitted outside the loop.
        return _each_regime(lambda arms: self._means(self.solved(valuation, arms)), regimes).T

    def answer(
        self, valuation: Valuation, subject: Arms, shifts: Any = None, folds: Folds | None = None
    ) -> Answer:
        regimes, size = self.under(valuation.rule, subject), len(subject)
        learnt, splits = np.flatnonzero(np.any(self.learnt, axis=1)), np.arange(size)[None]
        if folds:
            # After the regimes come the learnt ones under each split's rules, then each fold's.
            rules = xp.concatenate([folds.held_out_arms(), folds.arms])
            is_learnt = np.array(self.learnt)[None, learnt, :, None]
            further = xp.where(is_learnt, rules[:, None], regimes[learnt][None])
            regimes = xp.concatenate([regimes, further.reshape(-1, *regimes.shape[1:])])
            places = size + np.arange(len(rules) * len(learnt)).reshape(len(rules), -1)
            splits = np.repeat(splits, len(folds.counts), axis=0)
            splits[:, learnt], of_folds = np.split(places, [len(splits)])
        values, influences, followers = self._measured(valuation, regimes)
        # The weighted estimators give each patient the rule that was learnt without their fold.
        kinds = [name != PLUG_IN for name in self.estimators]
        cases = [splits if is_weighted else np.arange(size)[None] for is_weighted in kinds]
        found = self._answer(
            valuation,
            xp.stack([values[own, e].mean(axis=0) for e, own in enumerate(cases)]),
            xp.stack([_products(influences[own, e]).mean(axis=0) for e, own in enumerate(cases)]),
            shifts,
            xp.stack([influences[own[-1], e] * kinds[e] for e, own in enumerate(cases)]),
        )
        if folds:
            # The folds' rules share their data, so a rule that is unstable adds to the variance.
            moved = xp.moveaxis(influences[of_folds] - influences[learnt][None], 2, 0)
            spread = (_products(moved) * folds.shares[None, :, None, None]).sum(axis=1)
            placing = np.eye(size)[learnt]
            found = found._replace(covariances=found.covariances + placing.T @ spread @ placing)
        if folds and PLUG_IN in self.estimators:
            held = self._held_out(valuation, further[len(splits) :], values[of_folds, -1], folds)
            is_held = xp.outer(np.equal(self.estimators, PLUG_IN), placing.any(axis=0))
            found = found._replace(values=xp.where(is_held, held[placing.argmax(0)], found.values))
        return self._in_range(found._replace(followers=followers[splits].mean(axis=0)))

    @property
    def _solved_for(self) -> tuple[str, ...]:
        return ESTIMATORS if is_on_host() else self.estimators

    def _means(self, solved: SolvedBlocks) -> Array:
        return _if_sound(solved, solved.means)[np.array(self._places)]

    @property
    def _places(self) -> list[int]:
        return list(map(self._solved_for.index, self.estimators))

    def _measured(self, valuation: Valuation, regimes: Arms) -> Any:
        """Each regime's values, their influences, and its followers."""
        kinds = [name != PLUG_IN for name in self.estimators]
        leverages = {kind: valuation.leverage if kind else 0.0 for kind in kinds}
        valuation.models.linearised()

        def one(arms: Arms) -> Any:
            solved = self.solved(valuation, arms)
            rows = solved.influence(leverages=list(leverages.values()))
            by_kind = dict(zip(leverages, rows, strict=True))
            own = [by_kind[kind][k] for kind, k in zip(kinds, self._places, strict=True)]
            weights = inverse_chances(solved.study, solved.fitted, self.stage or 0)[-1]
            weights = weights * solved.study.total_weights
            effective = weights.sum() ** 2 / xp.maximum(weights @ weights, 1e-300)
            return self._means(solved), xp.stack(own), xp.stack([(weights > 0).sum(), effective])

        return _each_regime(one, regimes)

    def _held_out(self, valuation: Valuation, regimes: Arms, whole: Any, folds: Folds) -> Array:
        """The mean plug-in value of each fold's regimes in its held-out patients.

        They are too few to fit the model to. But to first order, the value from everyone is the
        weighted mean of the values from them and from the rest, which gives theirs.
        """
        # The plug-in value has no use for the weighted estimators' models, which are slow to fit.
        model, study, alone = (
            valuation.own_model,
            valuation.study,
            replace(self, estimators=(PLUG_IN,)),
        )
        needed = (VALIDATION_NAME, *["staying"] * model.weighs_dropout)
        study = study._replace(
            nuisance={k: v for k, v in study.nuisance.items() if k.startswith(needed)}
        )

        def plug_in(own: Arms, **changes: Any) -> Array:
            with suppress(FitError):
                changed = replace(valuation, model=model, study=study._replace(**changes))
                return alone.values_of(changed, own)[0]
            return xp.full(len(own), np.nan)

        def change(fold: Any) -> Array:
            own, is_held_out, of_everyone = fold
            rest = study.counts * ~is_held_out
            found = of_everyone - plug_in(own, counts=rest)
            if valuation.weak_prior and np.isnan(found).any() and (prior := valuation.weak_prior()):
                # The prior moves the value too, so only the change that the fold makes is taken.
                return plug_in(own, prior=prior) - plug_in(own, prior=prior, counts=rest)
            return found

        changes = map_in_turn(change, (regimes, folds.held_out, whole))
        others = np.repeat(folds.counts, folds.counts) - 1
        return folds.shares @ (whole + others[:, None] * changes)

    def _in_range(self, found: Answer) -> Answer:
        """Keep the values within 0 and 1, outside which a corrected outcome's mean can lie."""
        raw, size = found.values, found.followers[:, 1]
        is_weighted = np.not_equal(self.estimators, PLUG_IN)[:, None]
        events = xp.minimum(abs(raw), abs(1 - raw)) * size[None]
        is_eventless = is_weighted & (events < _NO_EVENTS)
        # The sandwich would call such a risk certain. Its error is set by the exact limit.
        least = ((1 - 0.025 ** (1 / xp.maximum(size, 1e-9))) / _Z) ** 2
        lacking = xp.maximum(least[None] - xp.diagonal(found.covariances, axis1=1, axis2=2), 0)
        added = (is_eventless * lacking)[:, :, None] * np.eye(len(size))[None]
        return found._replace(
            values=xp.where(is_eventless, raw.round(), raw.clip(0, 1)),
            covariances=found.covariances + added,
            raw=raw,
            is_eventless=is_eventless,
        )


@dataclass(frozen=True)
class ArmRisks(Question):
    """The risk under each arm of a stage, if the estimated rule is followed after it.

    Its subject marks the patients of each subgroup. Every one has as many risks as the most arms.
    """

    stage: int

    def values(self, valuation: Valuation, subject: Array) -> Array:
        risks = partial(self._risks, valuation, self._models(valuation))
        return map_in_turn(lambda members: _risks_in(risks(members)), subject).reshape(1, -1)

    def answer(
        self, valuation: Valuation, subject: Any, shifts: Any = None, folds: Folds | None = None
    ) -> Answer:
        models = self._models(valuation)
        models.linearised()

        def one(members: Array) -> Any:
            solved = self._risks(valuation, models, members)
            return _risks_in(solved), solved.influence()[0]

        values, influences = map_in_turn(one, subject)
        influences = influences.reshape(1, values.size, -1)
        return self._answer(valuation, values.reshape(1, -1), _products(influences), shifts)

    def _risks(self, valuation: Valuation, models: SolvedBlocks, members: Any) -> SolvedBlocks:
        return arm_risks(valuation.model, self.stage, models, 1.0 * members)

    def _models(self, valuation: Valuation) -> SolvedBlocks:
        regime = tuple(map(Offer.choice, valuation.offers, valuation.rule))
        asked = valuation.model, self.stage, valuation.study._replace(regime=regime)
        if valuation.given:
            models = given_risk_models(*asked, valuation.given)
        else:
            models = risk_models(*asked, valuation.start, valuation.is_held)
        if is_on_host() and models.status and not valuation.is_held:
            cause = str(status_names(np.asarray(models.status)))
            raise FitError(
                f"The model of the risk at stage {self.stage + 1} could not be fitted ({cause}). "
                "Give that stage fewer terms.",
                cause,
            )
        return models


@dataclass(frozen=True)
class RiskCoefficients(ArmRisks):
    """The coefficients of the model behind an earlier stage's risks. It has no subject."""

    def values(self, valuation: Valuation, subject: Any) -> Array:
        solution = self._models(valuation).solutions[stage_name(self.stage)]
        return (valuation.study.stages[self.stage].design.to_original @ solution.parameters)[None]

    def answer(
        self, valuation: Valuation, subject: Any, shifts: Any = None, folds: Folds | None = None
    ) -> Answer:
        models, name = self._models(valuation), stage_name(self.stage)
        to_original = valuation.study.stages[self.stage].design.to_original
        values, rows = models.solutions[name].parameters, models.influence(name)[0]
        values, rows = (to_original @ values)[None], (to_original @ rows)[None]
        return self._answer(valuation, values, _products(rows), shifts)


def _risks_in(solved: SolvedBlocks) -> Array:
    return _if_sound(solved, xp.nan_to_num(solved.means))


def _if_sound(solved: SolvedBlocks, values: Array) -> Array:
    return values if is_on_host() else xp.where(solved.status == 0, values, np.nan)


def _by_cluster(study: Study) -> Array:
    return sum_by_cluster(study.counts, cast(Any, study.clusters))


def _products(influences: Array) -> Array:
    return xp.nan_to_num(influences @ xp.swapaxes(influences, -1, -2))


def _each_regime(function: Callable[[Arms], Any], regimes: Arms) -> Any:
    """`map_in_turn`. The host values only once those that give the same arms, as folds often do."""
    if not is_on_host():
        return map_in_turn(function, regimes)
    distinct = {arms.tobytes(): arms for arms in regimes}
    found = {key: function(arms) for key, arms in distinct.items()}
    return jax.tree.map(lambda *each: np.stack(each), *(found[a.tobytes()] for a in regimes))


def _converged(solved: SolvedBlocks) -> SolvedBlocks:
    """On the host, raise an error that names the model which failed."""
    for name, solution in solved.solutions.items() if is_on_host() else ():
        if solution.status != Status.CONVERGED:
            cause = str(status_names(np.asarray(solution.status)))
            kind, stage = re.findall(r"([a-z]+)(\d*)", name)[0]
            what, remedy = _BLOCKS.get(kind, _BLOCKS[OUTCOME])
            raise FitError(
                f"The value needs a model of {what}{f' at stage {stage}' * bool(stage)}, which "
                f"could not be fitted ({cause.replace('_', ' ')}). {remedy}",
                cause,
            )
    return solved
