"""Solving a problem's last stage, with any penalty or with outcomes that the user supplies."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logit

from jaxdtr.core._blocks import Block, Solutions, first_failure, parameters_of
from jaxdtr.core._equations import Equations, Given, quasi_likelihood
from jaxdtr.core._estimators.nuisance import staying_blocks
from jaxdtr.core._estimators.stack import outcome_blocks
from jaxdtr.core._estimators.stages import or_settled
from jaxdtr.core._fits.refits import (
    has_float32_steps,
    needs_full_fit,
    solve_in_full,
    solve_quickly,
)
from jaxdtr.core._fits.search import Objective, Search
from jaxdtr.core._fits.warm_start import WarmStart, in_float32
from jaxdtr.core._likelihood import logistic
from jaxdtr.core._outcome import OutcomeModel
from jaxdtr.core._problem.penalties import Penalised
from jaxdtr.core._problem.precision import in_float64
from jaxdtr.core._rates import RATE_NAMES
from jaxdtr.core._sandwich import Stack, covariance, linearise, loadings
from jaxdtr.core._solvers.kinks import Kinks
from jaxdtr.core._solvers.linalg import factorise, square_root
from jaxdtr.core._solvers.traced import Traced
from jaxdtr.core._study import LINEAR, OUTCOME, Model, Study, belongs_to
from jaxdtr.core._tuning.control import unless
from jaxdtr.core._tuning.patient_sums import predictors
from jaxdtr.core._types import Matrix, Parameters, PerPatient, Scalar


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LastStage:
    """The last stage, as `Problem.solve` gives it. If that failed, every number is NaN.

    Attributes
    ----------
    coefficients : (p,) array
        Those of ``problem.stages[-1].design``.
    rates : array
        ``gamma10, gamma01 = rates``. Each is a number or, where it differs between patients or
        readings, an array that broadcasts against ``problem.surrogate``.
    covariance : (p, p) array
        The sandwich of the coefficients. It allows for the rates' being estimated and for a smooth
        penalty's curvature. It takes no credit for the lasso's shrinkage. Where the fit's errors
        are model-based, it is the posterior's, with a smooth penalty as part of the prior.
    chance_true : (n,) array
        P(Y = 1) given each patient's covariates and readings, or the true outcome if it is known.
    """

    coefficients: Array
    rates: Array
    covariance: Matrix
    chance_true: PerPatient
    _model: Model = field(repr=False, metadata={"static": True})
    _study: Study = field(repr=False)
    _search: Search = field(repr=False)  # Its best solution is NaN after a failure.
    _spread: Matrix = field(repr=False)  # the covariance of that solution's parameters

    @property
    @in_float64
    def log_evidence(self) -> Scalar:
        """Laplace's approximation of the log marginal likelihood, with rates on the logit scale.

        It is the penalised log-likelihood less half the log determinant of its curvature. It lacks
        constants, so it compares penalties on one problem once their own constants are added.
        """
        model, study, best = self._model, self._study, self._search.best
        names = [name for pair in model.pairs for name in pair.names]
        places = np.flatnonzero(belongs_to(model, study, constant := model.rates_named("constant")))

        def on_logit_scale(parameters: Parameters) -> Parameters:
            rates = OutcomeModel(model, study).mean_rates(parameters)
            for place, name in zip(places, constant, strict=True):
                parameters = parameters.at[place].set(logit(rates[names.index(name)]))
            return parameters

        slopes = jax.jacfwd(on_logit_scale)(best.parameters)
        spread = factorise(slopes @ best.inverse_hessian @ slopes.T)
        return jnp.log(spread.pivots).sum() / 2 - best.value

    @in_float64
    def draw(self, key: Array) -> "LastStage":
        """The same, at coefficients and rates drawn from their normal sampling distribution.

        The rates are drawn on a scale that keeps them valid, and fixed ones stay fixed.
        """
        best = self._search.best
        noise = jax.random.normal(key, best.parameters.shape)
        drawn = best._replace(parameters=best.parameters + square_root(self._spread) @ noise)
        return _at(self._model, self._study, self._search._replace(best=drawn), self._spread)


def _at(model: Model, study: Study, search: Search, spread: Matrix) -> LastStage:
    design, parameters = study.outcome_design, search.best.parameters
    own, at = slice(design.width), predictors(study.designs, parameters)
    given, truth = OutcomeModel(model, study).chance_given_record(at), study.patients["outcome"]
    given = jnp.where(jnp.isnan(truth), given.clip(0, 1), truth)
    given = jnp.where(is_recorded(study), given, logistic(at[0]))
    blank = 0 * parameters.sum()
    return LastStage(
        design.to_original @ parameters[own],
        rates_at(model, study, parameters) + blank,
        design.to_original @ spread[own, own] @ design.to_original.T + blank,
        or_settled(study.stages[-1], given) + blank,
        model,
        study,
        search,
        spread,
    )


def is_recorded(study: Study) -> PerPatient:
    """Who is in the full sample's last stage. The others' outcomes are only fillers."""
    return study._replace(counts=1.0).weights_at(-1) > 0  # type: ignore[arg-type]


def rates_at(model: Model, study: Study, parameters: Parameters) -> Array:
    """The rates, as `LastStage.rates` has them."""
    outcome_model, is_shared = OutcomeModel(model, study), len(model.pairs) == 1
    if not model.pairs:
        return jnp.zeros(2)
    if not model.has_varying_rates:
        rates = jnp.stack(outcome_model.mean_rates(parameters))
        return rates if is_shared else rates.reshape(-1, 2).T
    natural = outcome_model.natural(parameters)
    rates = jnp.stack([natural[name] for name in RATE_NAMES])
    return rates[..., None] if is_shared and study.patients["surrogate"].ndim > 1 else rates


def taking_as_true(model: Model, study: Study, outcome: PerPatient) -> tuple[Model, Study]:
    """The model and study of a logistic regression of `outcome`, with no rates."""
    own, prior = slice(study.outcome_design.width), study.prior
    study = study._replace(
        extra_designs=(),
        patients=study.patients | {"outcome": outcome},
        starts=study.starts[:1, own],
        external=None,
        leeway=None,
        prior=prior and prior._replace(precision=prior.precision[own, own]),
    )
    plain: Any = {"names": (LINEAR,), "pairs": (), "every_start": False, "has_reference": False}
    return replace(model, function=_as_true, **plain), study


def _as_true(parameters: dict[str, Array], patient: dict[str, Array]) -> Scalar:
    is_missing = jnp.isnan(patient["outcome"])
    value = quasi_likelihood((parameters[LINEAR],), jnp.where(is_missing, 0.0, patient["outcome"]))
    return jnp.where(is_missing, 0.0, value)


def last_stage_blocks(model: Model, study: Study) -> list[Block]:
    return [*dropout_blocks(model, study), outcome_blocks(model, study)[-1]]


def dropout_blocks(model: Model, study: Study) -> list[Block]:
    return staying_blocks(study, range(len(study.stages))) if model.weighs_dropout else []


@partial(jax.jit, static_argnums=0)
def solve_last_stage(
    model: Model,
    study: Study,
    dropout: Solutions,
    penalty: Traced | None,
    l1: dict[int, Scalar],
    warm_start: WarmStart | None,
) -> LastStage:
    """`dropout` has the solved models of staying, and `l1` the lasso's strength by position."""
    blocks, kinks = last_stage_blocks(model, study), _kinks(study, l1)

    def of_parameters(parameters: Parameters) -> Scalar:
        if penalty is None:
            return jnp.zeros(())
        at, design = parameters.astype(float), study.outcome_design
        return 1.0 * penalty(design.to_original @ at[: design.width], rates_at(model, study, at))

    def equations_of(study: Study, roots: Any) -> Equations:
        plain = cast(Equations, blocks[-1].equations(study, roots))
        if penalty is None and kinks is None:
            return plain
        return Penalised(
            plain.patients, plain.outside, plain.start, penalty=of_parameters, kinks=kinks
        )

    roots = parameters_of(dropout)
    objective = Objective(model, study, equations_of(study, roots))
    if warm_start is None or kinks is not None:
        search = solve_in_full(objective, study.starts[0], only_best=False)
    else:
        is_rough = has_float32_steps(model, study)
        rough = equations_of(*in_float32((study, roots))) if is_rough else None
        search = _from_warm_start(objective, blocks[-1], warm_start, rough)
    status = first_failure(dropout | {OUTCOME: search.best}).astype(jnp.int32)
    parameters = jnp.where(status == 0, search.best.parameters, jnp.nan)
    # Quasi-Newton steps leave only a rough Hessian. If nobody reads this one, it is never computed.
    bread = factorise(objective.equations.information(parameters)).inverse()
    best = search.best._replace(parameters=parameters, inverse_hessian=bread, status=status)
    best = best._replace(value=objective.equations.loss(parameters))
    stack = linearise(blocks, study, dropout | {OUTCOME: best})
    stack = as_posterior(stack) if model.model_based else stack
    moves = loadings(stack, {OUTCOME: jnp.eye(len(parameters))})
    spread = covariance(blocks, study, stack, moves, OUTCOME if model.model_based else None)
    last = _at(model, study, search._replace(best=best), spread)
    if kinks is None:
        return last
    # The solver leaves a term that the lasso removes within rounding of 0.
    positions, is_zero = jnp.array(list(l1)), jnp.abs(kinks.rows @ parameters) < _ROUNDING
    kept = jnp.where(is_zero, 0.0, last.coefficients[positions])
    return replace(last, coefficients=last.coefficients.at[positions].set(kept))


def as_posterior(stack: Stack) -> Stack:
    """The stack with a user's penalty counted as a prior, for errors that trust the model.

    Away from its own peak, the likelihood's curvature alone can give a negative variance.
    """
    last = stack[OUTCOME]
    curvature = Given(last.parameters, factorise(last.bread).inverse())
    return stack | {OUTCOME: replace(last, equations=curvature)}


_ROUNDING = 1e-9


def _kinks(study: Study, l1: dict[int, Scalar]) -> Kinks | None:
    if not l1:
        return None
    rows = study.outcome_design.to_original[jnp.array(list(l1))]
    rows = jnp.pad(rows, ((0, 0), (0, study.starts.shape[1] - rows.shape[1])))
    lengths, strengths = jnp.sqrt((rows**2).sum(axis=1)), jnp.stack(list(l1.values()))
    return Kinks(rows / lengths[:, None], jnp.where(strengths >= 0, strengths, jnp.nan) * lengths)


def _from_warm_start(
    objective: Objective, block: Block, warm_start: WarmStart, rough: Equations | None
) -> Search:
    """By quasi-Newton steps, or by the full search where those cannot vouch for their result."""
    model, study, _ = objective
    quick = solve_quickly(objective, block, warm_start, rough)
    is_done = (quick.status == 0) & ~needs_full_fit(model, study, warm_start)
    best = unless(is_done, quick, lambda done: solve_in_full(objective, study.starts[0], done).best)
    return Search(best, jnp.full(1, jnp.nan))


def start_for_true_outcomes(last: LastStage) -> WarmStart:
    """Where to begin a logistic regression of outcomes like those that `last` predicts."""
    design = last._study.outcome_design
    coefficients = last._search.best.parameters[: design.width]
    chance = logistic(design.predict(coefficients))
    information = design.gram(last._study.weights_at(-1) * chance * (1 - chance))
    return WarmStart(coefficients, factorise(information).inverse())
