"""A whole fit: solve the last stage, judge the solution, go backwards, and report."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdtr.core._equations import split, widths
from jaxdtr.core._linalg import choose
from jaxdtr.core._model import Model, Study, belongs_to
from jaxdtr.core._newton import FLAT_VARIANCE, Solution, minimise
from jaxdtr.core._objective import Objective
from jaxdtr.core._optax import descend
from jaxdtr.core._recursion import Regression, earlier_stages
from jaxdtr.core._sandwich import stacked_covariance
from jaxdtr.core._shortcut import Anchor, has_shortcut, saturated, shortcut
from jaxdtr.core._status import Status

_LEAST_SLACK = 1e-3


class Estimate(NamedTuple):
    """A fit. `reported` is laid out by `report`; `optima` has the loss from each start."""

    reported: Array
    covariance: Array
    status: Array
    iterations: Array
    log_likelihood: Array
    anchor: Anchor
    optima: Array


def estimate(model: Model, study: Study, hint: Anchor | None = None) -> Estimate:
    """Fit a study with every safeguard, from the study's own starting values.

    A `hint` from a like study saves time: if the shortcut arrives, Newton has only to confirm it.
    """
    if hint is not None and has_shortcut(model) and len(study.starts) == 1:
        quick = shortcut(Objective(model, study), hint)
        study = study._replace(starts=jnp.where(quick.certain, quick.parameters, study.starts))
    objective = Objective(model, study)
    solution, optima = _best_of_starts(objective)
    earlier = earlier_stages(model, study, solution.parameters[: study.stages[-1].design.width])
    stacked = jnp.concatenate([*(fit.coefficients for fit in earlier), solution.parameters])
    jacobian = jax.jacfwd(lambda point: report(objective, point))(stacked)
    covariance = stacked_covariance(objective, solution, earlier)
    return Estimate(
        report(objective, stacked),
        jacobian @ covariance @ jacobian.T,
        diagnose(objective, solution, earlier, saturated(objective, solution.parameters)),
        solution.iterations,
        -solution.value - objective.log_prior(solution.parameters),
        Anchor(solution.parameters, solution.inverse_hessian),
        optima,
    )


def solve(objective: Objective, start: Array) -> Solution:
    """Run the model's solver. An optax optimiser must come within a standard error.

    Exact Newton steps then finish, so that every solver meets one tolerance and one diagnosis.
    """
    if objective.model.solver == "newton":
        return minimise(objective.derivatives, start)
    total = objective.study.total_weights.sum()
    point, count = descend(objective.model.solver, lambda at: objective.loss(at) / total, start)
    solution = minimise(objective.derivatives, point)
    arrived = ~(objective.loss(point) - solution.value > 0.5)
    status = jnp.where(arrived, solution.status, int(Status.NOT_CONVERGED))
    return solution._replace(iterations=count + solution.iterations, status=status)


def _best_of_starts(objective: Objective) -> tuple[Solution, Array]:
    starts = objective.study.starts
    if len(starts) == 1:
        solution = solve(objective, starts[0])
        return solution, solution.value[None]
    solutions = lax.map(lambda start: solve(objective, start), starts)
    best = jnp.argmin(solutions.value + jnp.where(solutions.status == 0, 0.0, 1e-6))
    optima = jnp.where(solutions.status == 0, solutions.value, jnp.nan)
    return jax.tree.map(lambda leaf: leaf[best], solutions), optima


def report(objective: Objective, stacked: Array) -> Array:
    """Standardised parameters as the user reads them.

    In order: each stage's coefficients; the estimator's own parameters and the coefficients of
    rate formulas; then every pair of rates, fixed ones included.
    """
    model, study = objective.model, objective.study
    designs = [*(stage.design for stage in study.stages), *study.extra_designs]
    names = [*[""] * len(study.stages), *model.names[1:]]
    parts = [
        block if design is None else design.to_original @ block
        for name, design, block in zip(names, designs, split(designs, stacked), strict=True)
        if name not in model.rates_named("constant")
    ]
    rates = objective.mean_rates(stacked[-sum(widths(study.designs)) :])
    return jnp.concatenate([*parts, *(rate[None] for rate in rates)])


def diagnose(
    objective: Objective, solution: Solution, earlier: list[Regression], extreme: Array
) -> Array:
    """Name what is wrong, if anything; the most specific cause wins."""
    model, study = objective.model, objective.study
    # A rate formula's coefficients run off where a group has no errors. That is a rate of 0,
    # and leaves every other estimate sound.
    may_run_off = belongs_to(model, study, model.rates_named("regression"))
    variances = jnp.where(may_run_off, 0.0, jnp.diagonal(solution.inverse_hessian))
    cause = jnp.where(extreme, int(Status.SEPARATION), int(Status.NOT_IDENTIFIED))
    status = jnp.where(variances.max() > FLAT_VARIANCE, cause, solution.status)
    rates = objective.mean_rates(solution.parameters)
    for pair, gamma10, gamma01 in zip(model.pairs, rates[::2], rates[1::2], strict=True):
        if pair.named("constant", "regression"):
            useless = gamma10 + gamma01 > 1 - _LEAST_SLACK
            status = jnp.where(useless, int(Status.WORSE_THAN_CHANCE), status)
    for fit in earlier:
        status = choose(status == 0, fit.status, status)
    return status
