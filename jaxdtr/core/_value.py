"""The probability of the true outcome under a regime, by three estimators.

Each is a smooth function of the patients' counts once every fitted model is made differentiable
through its own equations. Its derivative by the counts is then the influence function, and the
sum of squares of that is the stacked sandwich.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdtr.core._design import Design
from jaxdtr.core._equations import Equations, Predictors, over_patients, predictors
from jaxdtr.core._estimate import diagnose
from jaxdtr.core._model import Model, StageData, Study
from jaxdtr.core._objective import Objective
from jaxdtr.core._recursion import arm_blips, fractional_equations, maximise, treatment_free
from jaxdtr.core._replicates import Lane, in_blocks, lane_study
from jaxdtr.core._sandwich import last_stage_bread
from jaxdtr.core._search import solve
from jaxdtr.core._shortcut import saturated

ESTIMATORS = ("doubly_robust", "ipw", "plug_in")


class Regimes(NamedTuple):
    """What to evaluate. Each of the first three has an entry for each stage.

    `given` is (arms, n) and `chosen` (regimes, arms, n): indicators, all 0 for the ineligible.
    A propensity is a design to fit, or the known chance of the arm given. `recorded` is the
    outcome where it needs no correction, and NaN elsewhere. `start` is the fit's solution.
    """

    given: tuple[Array, ...]
    chosen: tuple[Array, ...]
    propensities: tuple[Design | Array, ...]
    recorded: Array
    start: Array


class Values(NamedTuple):
    """`reported` is (regimes, estimators); `weights` are each regime's inverse probabilities."""

    reported: Array
    status: Array
    weights: Array
    least_propensity: Array


def values_with_covariance(model: Model, study: Study, regimes: Regimes) -> tuple[Values, Array]:
    def flat(counts: Array, external: Array | None) -> tuple[Array, Values]:
        values = regime_values(model, study._replace(counts=counts, external=external), regimes)
        return values.reported.ravel(), values

    (influence, by_cell), values = jax.jacrev(flat, (0, 1), True)(study.counts, study.external)
    influence = influence * study.counts[None, :]
    if study.clusters is not None:
        influence = jax.ops.segment_sum(influence.T, study.clusters, len(study.clusters)).T
    covariance = influence @ influence.T
    if study.external is not None:
        by_cell = (by_cell * jnp.sqrt(study.external)[None]).reshape(len(covariance), -1)
        covariance += by_cell @ by_cell.T
    return values, covariance


def values_each(model: Model, block: int, shared: tuple[Study, Regimes], lanes: Lane) -> Values:
    def one(lane: Lane) -> Values:
        values = regime_values(model, lane_study(shared[0], lane), shared[1])
        return values._replace(weights=jnp.zeros(0))

    return in_blocks(one, lanes, block)


def regime_values(model: Model, study: Study, regimes: Regimes) -> Values:
    parameters, status = _last_stage(model, study, regimes.start)
    outcome = _corrected_outcome(Objective(model, study), parameters, regimes.recorded)
    weights = study.total_weights
    fitted = [
        _propensity(*pair, weights)
        for pair in zip(regimes.propensities, regimes.given, strict=True)
    ]

    def one(chosen: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        under_regime, as_given, worst = _regressions(model, study, parameters, chosen)
        inverse, augmented = jnp.ones_like(weights), under_regime[0]
        for j, following in enumerate([*under_regime[1:], outcome]):
            given = regimes.given[j]
            agrees = jnp.where(given.any(axis=0), (given * chosen[j]).sum(axis=0), 1.0)
            inverse = inverse * agrees / fitted[j][0]
            augmented += inverse * (following - as_given[j])
        share = weights / weights.sum()
        ipw = (share * inverse) @ outcome / (share @ inverse)
        return jnp.stack([share @ augmented, ipw, share @ under_regime[0]]), worst, inverse

    reported, worst, inverse = jax.vmap(one)(regimes.chosen)
    status = jnp.stack([status, worst.max(), *(fit[2] for fit in fitted)]).max()
    return Values(reported, status, inverse, jnp.stack([fit[1] for fit in fitted]))


def _attach(solution: Array, bread: Array, score: Array) -> Array:
    """The solution's value, with the derivative that the implicit function theorem gives it."""
    return solution + bread @ (score - lax.stop_gradient(score))


def _last_stage(model: Model, study: Study, start: Array) -> tuple[Array, Array]:
    frozen = Objective(model, lax.stop_gradient(study))
    solution = solve(frozen, start)
    status = diagnose(frozen, solution, [], saturated(frozen, solution.parameters))
    score = Objective(model, study).score(solution.parameters)
    return _attach(solution.parameters, last_stage_bread(frozen, solution), score), status


def _fit(build: Callable[..., Equations], size: int, *data: Array) -> tuple[Array, Array]:
    fit = maximise(build(*lax.stop_gradient(data)), size)
    score = build(*data).score(fit.coefficients)
    return _attach(fit.coefficients, fit.inverse_information, score), fit.status


def _corrected_outcome(objective: Objective, parameters: Array, recorded: Array) -> Array:
    """``(Y* - gamma10) / (1 - gamma10 - gamma01)`` has the mean of Y, whoever was validated."""
    if not objective.model.pairs:
        return jnp.nan_to_num(recorded)
    natural, rows = objective.natural(parameters), len(recorded)
    readings = objective.study.patients["surrogate"].reshape(rows, -1)
    gamma10, gamma01 = (natural[name].reshape(rows, -1) for name in ("gamma10", "gamma01"))
    present = ~jnp.isnan(readings)
    excess = jnp.where(present, jnp.nan_to_num(readings) - gamma10, 0.0).sum(axis=1)
    slack = jnp.where(present, 1 - gamma10 - gamma01, 0.0).sum(axis=1)
    corrected = excess / jnp.where(present.any(axis=1), slack, 1.0)
    return jnp.where(jnp.isnan(recorded), corrected, jnp.nan_to_num(recorded))


def _log_chances(logits: Predictors, _: None = None) -> Array:
    return jax.nn.log_softmax(jnp.stack([jnp.zeros(()), *logits]))


def _propensity(source: Design | Array, given: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The chance of the arm given, the least chance of any arm, and the status of their model."""
    eligible = given.any(axis=0)
    counted = eligible & (weights > 0)
    if not isinstance(source, Design):
        chance = jnp.where(counted, source, 1.0)
        return chance, chance.min(), jnp.int32(0)
    designs = (source,) * (len(given) - 1)

    def multinomial(row_weights: Array) -> Equations:
        return Equations(lambda at, arm: _log_chances(at) @ arm, designs, given.T, row_weights)

    coefficients, status = _fit(multinomial, source.width * len(designs), weights * eligible)
    chances = jnp.exp(over_patients(_log_chances, designs)(predictors(designs, coefficients), None))
    least = jnp.where(counted, chances.min(axis=1), 1.0).min()
    return jnp.where(counted, (chances * given.T).sum(axis=1), 1.0), least, status


def _regressions(
    model: Model, study: Study, parameters: Array, chosen: tuple[Array, ...]
) -> tuple[list[Array], list[Array], Array]:
    """Each stage's chance of the outcome if the regime is followed from then on, or afterwards."""
    link, coefficients = model.probability, parameters[: study.stages[-1].design.width]
    under_regime: list[Array] = []
    as_given: list[Array] = []
    worst = jnp.int32(0)
    for stage, choice in zip(reversed(study.stages), reversed(chosen), strict=True):
        if under_regime:
            link = jax.nn.sigmoid
            coefficients, status = _fractional(stage, under_regime[0], study.total_weights)
            worst = jnp.maximum(worst, status)
        blip = (jnp.stack(arm_blips(stage, coefficients)) * choice).sum(axis=0)
        under_regime.insert(0, link(treatment_free(stage, coefficients) + blip))
        as_given.insert(0, link(stage.design.predict(coefficients)))
    return under_regime, as_given, worst


def _fractional(stage: StageData, target: Array, weights: Array) -> tuple[Array, Array]:
    design = stage.design
    return _fit(lambda *data: fractional_equations(design, *data), design.width, target, weights)
