"""Valuing regimes one after another, on models that are fitted once for all of them."""

import re
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from jaxdtr._common.errors import FitError
from jaxdtr._common.notes import Note, warn
from jaxdtr._fit.batch.kernel import Resident
from jaxdtr._fit.batch.runner import Execution, Job
from jaxdtr._fit.failures import status_names, warn_of_failures
from jaxdtr._fit.host import on_host
from jaxdtr._fit.padding import pad_columns, pad_study
from jaxdtr._fit.refits import FitTask, Runner, bootstrap_inputs, estimate_cost
from jaxdtr._fit.solving import boundary_covariance
from jaxdtr._inference.assignments import UNCHANGED, Arms, choices_of
from jaxdtr._inference.leverage import leverage
from jaxdtr._inference.value_study import ValueStudy
from jaxdtr._model.checks.chances import weight_notes
from jaxdtr.core._estimators.corrected_outcomes import resting_on_rates
from jaxdtr.core._estimators.nuisance import chances_by_model
from jaxdtr.core._inference.values import (
    ESTIMATORS,
    SolvedBlocks,
    inverse_chances,
    regime_value,
    value_models,
    values_each,
)
from jaxdtr.core._study import OUTCOME, VALIDATION_NAME, Population
from jaxdtr.core._types import Status

Cases = Sequence[Sequence[Arms]]  # for each estimator, the arms of each regime
LEAST_EFFECTIVE_SIZE = 10
_PLUG_IN = ESTIMATORS.index("plug_in")
_BLOCKS = {
    "propensity": ("the propensity", "Give known chances, or fewer terms, as propensity=."),
    "staying": ("staying", "Fit again with fewer terms in dropout=."),
    VALIDATION_NAME: ("validation", "Fit again with a known or simpler validation_chance."),
    OUTCOME: ("the outcome under each regime", "Fit again with fewer terms."),
}


class Followers(NamedTuple):
    """How many patients followed a regime, and how many they count as after weighting."""

    patients: int
    effective: float


class Valuation:
    """The values of regimes by the `wanted` estimators.

    The outcome model is held at the parameters `held_at`, if these are given. Results have a row
    for each estimator and a column for each regime. Regimes with the same arms are valued once.

    A value is about everyone who entered the study. With a `stage`, it is about those who reached
    that stage, and whose treatment there the regime sets.
    """

    def __init__(
        self,
        basis: ValueStudy,
        wanted: Sequence[str],
        held_at: Any = None,
        stage: int | None = None,
    ) -> None:
        self._basis, self._wanted = basis, [ESTIMATORS.index(name) for name in wanted]
        self._stage = stage
        self._start = basis.outcomes.estimate.outcome_fit.parameters if held_at is None else held_at
        self._is_held = held_at is not None
        self._values: dict[bytes, np.ndarray] = {}
        self._influences: dict[bytes, np.ndarray] = {}

    @cached_property
    def _models(self) -> SolvedBlocks:
        basis = self._basis
        return _converged(value_models(basis.model, basis.study, self._start, self._is_held))

    @cached_property
    def _leverages(self) -> dict[bool, np.ndarray]:
        """The patients' leverage, by whether an estimator is a weighted one."""
        kinds = {k != _PLUG_IN for k in self._wanted}
        return {k: leverage(self._basis.model, self._models, k) for k in kinds}

    def values(self, cases: Cases) -> np.ndarray:
        return self._gather(cases, self._values)

    def influences(self, cases: Cases) -> np.ndarray:
        """Along a last axis, numbers whose products add up to the values' covariances."""
        return self._gather(cases, self._influences)

    def unit_influences(self, cases: Cases) -> np.ndarray:
        """The part of the `influences` that is each patient's or cluster's, widened alike."""
        units, basis = slice(int(self._basis.study.units)), self._basis
        widening = np.sqrt(basis.rules.stage_inflation.max())
        return widening * np.nan_to_num(self.influences(cases)[..., units])

    def covariances(self, cases: Cases) -> tuple[np.ndarray, np.ndarray]:
        """The plain covariances, and those widened for small samples as the fit's are."""
        basis, plain = self._basis, products(self.influences(cases))
        widened = basis.rules.stage_inflation.max() * plain
        if (limits := basis.outcomes.upper_limits) is None:
            return plain, widened
        # A rate of 0 may well be larger; see `at_upper_limits`.
        by_rates = basis._replace(model=resting_on_rates(basis.model))
        wanted = [ESTIMATORS[k] for k in self._wanted]
        start, *moved = (
            Valuation(by_rates, wanted, at, self._stage).values(cases)
            for at in (self._start, *limits.parameters)
        )
        return plain, widened + boundary_covariance(np.stack(moved, axis=1) - start[:, None])

    def _question(self, arms: Arms) -> dict[str, Any]:
        question: dict[str, Any] = {"regime": choices_of(self._basis.rules.analysis, arms)}
        if self._stage is not None:
            followed = cast(Population, self._basis.study.population).followed
            members = followed[self._stage] * (arms[self._stage] != UNCHANGED)
            question["population"] = Population(members, followed)
        return question

    @on_host()
    def solved(self, arms: Arms) -> SolvedBlocks:
        model, first = self._basis.model, self._stage or 0
        return _converged(regime_value(model, self._models, first, **self._question(arms)))

    @on_host()
    def _gather(self, cases: Cases, known: dict[bytes, np.ndarray]) -> np.ndarray:
        for key, arms in _distinct(cases).items():
            if key not in known:
                solved = self.solved(arms)
                self._values[key] = np.asarray(solved.means)[self._wanted]
                if known is self._influences:
                    rows = {k: solved.influence(leverage=h) for k, h in self._leverages.items()}
                    known[key] = np.array([rows[k != _PLUG_IN][k] for k in self._wanted])
        return np.array([[known[_key(arms)][e] for arms in row] for e, row in enumerate(cases)])

    @on_host()
    def followers(self, arms: Arms) -> Followers:
        study = self._basis.study._replace(**self._question(arms))
        weights = inverse_chances(study, self._models.fitted, self._stage or 0)[-1]
        weights = weights * self._basis.rules.analysis.weights
        effective = weights.sum() ** 2 / (weights @ weights) if weights.any() else 0.0
        return Followers(int((weights > 0).sum()), float(effective))

    @on_host()
    def weight_notes(self) -> list[Note]:
        settings, study = self._basis.outcomes.analysis.settings, self._basis.study
        return list(weight_notes(settings, study, chances_by_model(study, self._models.fitted)))

    def bootstrap(self, cases: Cases, count: int, seed: int) -> np.ndarray:
        """The values in each replicate, along a first axis; NaN where it failed."""
        basis, distinct = self._basis, _distinct(cases)
        analysis, study = basis.outcomes.analysis, pad_study(basis.study)
        listed = list(distinct.values())
        each = [choices_of(basis.rules.analysis, arms, listed) for arms in listed]
        regimes = pad_columns(jax.tree.map(lambda *a: np.stack(a), *each), len(study.counts))
        cost = estimate_cost(len(study.counts), study.parameter_count)
        cost = cost._replace(passes=cost.passes * len(distinct))
        task = FitTask(values_each, basis.model, Resident((study, self._start, regimes)), cost)
        inputs = partial(bootstrap_inputs, seed, size=study.units)
        job = Job("values", count, task, inputs, cost, 8 * len(ESTIMATORS) * len(distinct) + 64)
        refits = Runner(analysis, Execution()).run("Bootstrap", job)
        places = {key: place for place, key in enumerate(distinct)}
        columns = [[places[_key(arms)] for arms in row] for row in cases]
        draws = refits.values[:, columns, np.array(self._wanted)[:, None]]
        nobody = np.isnan(draws).any(axis=(1, 2)) & refits.converged
        warn_of_failures(refits.causes.mask(nobody, "nobody_followed"), "bootstrap replicates")
        return draws


def products(influences: np.ndarray) -> np.ndarray:
    return np.nan_to_num([each @ each.T for each in influences])


def within_range(values: np.ndarray) -> np.ndarray:
    """Clip values to [0, 1], with a warning. The mean of a corrected outcome can lie outside."""
    if (outside := values.T[((values < 0) | (values > 1)).T]).size:
        warn(
            f"A weighted estimate of a value is {outside[0]:.3f}, and is shown at the nearer of 0 "
            "and 1. There are too few events for the correction."
        )
    return np.clip(values, 0, 1)


def _key(arms: Arms) -> bytes:
    return np.array(arms, np.int8).tobytes()


def _distinct(cases: Cases) -> dict[bytes, Arms]:
    return {_key(arms): arms for row in cases for arms in row}


def _converged(solved: SolvedBlocks) -> SolvedBlocks:
    for name, solution in solved.solutions.items():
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
