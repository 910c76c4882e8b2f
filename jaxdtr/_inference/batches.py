"""Answering questions inside a compiled program, for a batch of grid points or of data sets.

The host has remedies for a fit that fails, such as a prior or more folds. Here an answer is only
marked as unsure, and its caller then asks the host.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdtr._fit.batch.checkpoint import Arrays
from jaxdtr._fit.batch.devices import Cost, KernelTask
from jaxdtr._fit.batch.kernel import Resident
from jaxdtr._fit.refits import estimate_cost
from jaxdtr._fit.solving import LIKELIHOOD_DROP, is_uncertain_zero, rate_parameters
from jaxdtr._inference.folds import SPLITS, Folds, held_out
from jaxdtr._inference.offers import Arms, Offer, best_arms
from jaxdtr._inference.valuation import Answer, Question, RegimeValues, Valuation
from jaxdtr._model.matrices.layout import Layout
from jaxdtr.core._fits.full import estimate
from jaxdtr.core._fits.refits import needs_full_fit
from jaxdtr.core._fits.warm_start import WarmStart
from jaxdtr.core._inference.clusters import stage_allowances
from jaxdtr.core._inference.upper_limits import at_upper_limits
from jaxdtr.core._screen import screened
from jaxdtr.core._study import Model, Study

_WORTH_COMPILING = 100  # items, which the host would take about as long to answer


@dataclass(frozen=True)
class Asked:
    """What a program is compiled for.

    `model` is that of the `Valuation`, and `outcomes` that of its outcomes' fit. `rules` is the
    model that learns the rule, if that is another, and `layout` has its estimates.
    """

    questions: tuple[Question, ...]
    model: Model
    outcomes: Model
    rules: Model | None
    layout: Layout
    folds: int = 1

    @property
    def is_cross_fitted(self) -> bool:
        return self.folds > 1 and self.questions[0].is_learnt

    def cost(self, study: Study, rows: int, regimes: int) -> Cost:
        fits = 1 + SPLITS * self.folds * self.is_cross_fitted
        memory = estimate_cost(rows, study.parameter_count).memory + 100 * rows * fits * regimes
        return Cost(memory, 4.0 * (fits + regimes))


class Answered(NamedTuple):
    """`status` is that of the fit that learns the rule, and `outcome` is the outcomes' fit."""

    answers: list[Answer]
    status: Array
    is_sure: Array
    outcome: WarmStart


def answered(
    asked: Asked,
    with_limits: bool,
    study: Study,
    learning: Study,
    offers: tuple[Offer, ...],
    subjects: Sequence[Any],
    shuffled: Array | None,
) -> Answered:
    """Fit the rule to the `learning` study, and answer each question about its subject."""
    learner = asked.rules or asked.outcomes
    masks = held_out(shuffled, asked.folds) if shuffled is not None else None
    arms, statuses, outcome = _learnt(learner, asked.layout, learning, offers, masks)
    status = screened(learner, learning, statuses[0])
    is_sure = (status == 0) & (statuses == 0).all()
    if asked.rules:
        fit = estimate(asked.outcomes, study, needs_errors=False)
        outcome, is_sure = fit.outcome_fit, is_sure & (fit.status == 0)
    (widening, df), models = stage_allowances(learner, learning), (asked.model, asked.outcomes)
    valuation = Valuation(*models, study, offers, outcome.parameters, arms[0], widening, df)
    folds = None if masks is None else Folds(masks, arms[1:], (asked.folds,) * SPLITS)
    limits = with_limits and at_upper_limits(asked.outcomes, study, outcome, LIKELIHOOD_DROP)
    answers = []
    for question, subject in zip(asked.questions, subjects, strict=True):
        shifts = question.shifts(valuation, subject, limits.parameters) if limits else None
        answers.append(answer := question.answer(valuation, subject, shifts, folds))
        is_sure &= jnp.isfinite(answer.raw).all() & jnp.isfinite(answer.covariances).all()
        if isinstance(question, RegimeValues) and question.is_weighted:
            is_sure &= (answer.followers > 0).all()
    return Answered(answers, status, is_sure, outcome)


def _learnt(
    model: Model, layout: Layout, study: Study, offers: tuple[Offer, ...], masks: Array | None
) -> tuple[Arms, Array, WarmStart]:
    """The arms and status of the study's rule and then of each fold's, and its own solution."""

    def fitted(counts: Array, start: WarmStart | None) -> tuple[Arms, Array, WarmStart]:
        fit = estimate(model, study._replace(counts=counts), start, needs_errors=False)
        rule = layout.rule(fit.reported, fit.rules)
        return best_arms(offers, rule, study.direction), fit.status, fit.outcome_fit

    if masks is None:
        arms, status, solution = fitted(study.counts, None)
        return arms[None], jnp.asarray(status)[None], solution

    def step(start: WarmStart, given: tuple[Array, Array]) -> tuple[WarmStart, Any]:
        is_out, is_whole = given
        *_, solution = found = fitted(study.counts * ~is_out, start)
        is_near = is_whole & ~needs_full_fit(replace(model, procedure=None), study, solution)
        return jax.tree.map(lambda new, old: jnp.where(is_near, new, old), solution, start), found

    # One loop serves the study and its folds, so that the fit is compiled once.
    size, everyone = study.starts.shape[1], jnp.zeros((1, masks.shape[1]), bool)
    cold = WarmStart(jnp.full(size, jnp.nan), jnp.full((size, size), jnp.nan))
    steps = jnp.concatenate([everyone, masks]), jnp.arange(len(masks) + 1) == 0
    arms, statuses, solutions = lax.scan(step, cold, steps)[1]
    return arms, statuses, jax.tree.map(lambda leaf: leaf[0], solutions)


class AnswerTask(KernelTask):
    """Runs ``kernel(*static, with_limits, ...)``, which gives `is_sure` and the `outcome`'s fit.

    What a rate of 0 calls for is slow to compile, so it is added only for the items that need it.
    If few of the job's `count` do, they are left to the host. Where their number is known as
    `zeros`, that choice does not depend on how the job is cut into chunks.
    """

    def __init__(
        self,
        kernel: Callable[..., Any],
        static: tuple[Any, ...],
        shared: Resident,
        cost: Cost,
        fitted: tuple[Model, Study],
        count: int,
        zeros: int | None = None,
    ) -> None:
        super().__init__(shared, cost)
        self.kernel, self.static, self.rates = kernel, static, rate_parameters(*fitted)
        self.count, self.zeros = count, zeros

    def __call__(self, inputs: Any, device: Any) -> Arrays:
        results = self.run(self.kernel, (*self.static, False), inputs, device)
        solution: Any = [results.pop(f"outcome/{name}") for name in WarmStart._fields[:2]]
        outcome = WarmStart(*solution)
        rows = np.flatnonzero(is_uncertain_zero(self.rates, outcome) & results["is_sure"])
        expected = rows.size / len(outcome.parameters) * self.count
        if not rows.size or (expected if self.zeros is None else self.zeros) < _WORTH_COMPILING:
            results["is_sure"][rows] = False
        else:
            again = self.run(self.kernel, (*self.static, True), inputs, device, only=rows)
            for name, values in results.items():
                values[rows] = again[name]
        return results
