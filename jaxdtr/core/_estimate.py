"""A whole fit: solve the last stage, judge the solution, go backwards, and report."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdtr.core._equations import split, widths
from jaxdtr.core._linalg import choose
from jaxdtr.core._model import Model, Study
from jaxdtr.core._newton import Solution
from jaxdtr.core._objective import Objective
from jaxdtr.core._recursion import Regression, earlier_stages
from jaxdtr.core._sandwich import stacked_covariance
from jaxdtr.core._search import is_flat, search
from jaxdtr.core._shortcut import Anchor, has_shortcut, saturated, shortcut
from jaxdtr.core._status import Status

_LEAST_SLACK = 1e-3


class Estimate(NamedTuple):
    """A fit. `reported` is laid out by `report`; `optima` has the loss from each start."""

    reported: Array
    covariance: Array
    status: Array
    iterations: Array
    loss: Array
    log_likelihood: Array
    anchor: Anchor
    optima: Array


def estimate(model: Model, study: Study, hint: Anchor | None = None) -> Estimate:
    """Fit a study with every safeguard, from the study's own starting values.

    A `hint` from a like study saves time: if the shortcut arrives, Newton has only to confirm it.
    """
    objective, first = Objective(model, study), study.starts[0]
    if hint is not None and has_shortcut(model):
        quick = shortcut(objective, hint)
        first = jnp.where(quick.certain, quick.parameters, first)
    solution, optima = search(objective, first)
    earlier = earlier_stages(model, study, solution.parameters[: study.stages[-1].design.width])
    stacked = jnp.concatenate([*(fit.coefficients for fit in earlier), solution.parameters])
    jacobian = jax.jacfwd(lambda point: report(objective, point))(stacked)
    covariance = stacked_covariance(objective, solution, earlier)
    return Estimate(
        report(objective, stacked),
        jacobian @ covariance @ jacobian.T,
        diagnose(objective, solution, earlier, saturated(objective, solution.parameters)),
        solution.iterations,
        solution.value,
        -solution.value - objective.log_prior(solution.parameters),
        Anchor(solution.parameters, solution.inverse_hessian),
        optima,
    )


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
    model = objective.model
    cause = jnp.where(extreme, int(Status.SEPARATION), int(Status.NOT_IDENTIFIED))
    status = jnp.where(is_flat(objective, solution), cause, solution.status)
    rates = objective.mean_rates(solution.parameters)
    for pair, gamma10, gamma01 in zip(model.pairs, rates[::2], rates[1::2], strict=True):
        if pair.named("constant", "regression"):
            useless = gamma10 + gamma01 > 1 - _LEAST_SLACK
            status = jnp.where(useless, int(Status.WORSE_THAN_CHANCE), status)
    for fit in earlier:
        status = choose(status == 0, fit.status, status)
    return status
