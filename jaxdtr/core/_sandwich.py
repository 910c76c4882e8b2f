"""One sandwich over the estimating equations of every stage."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdtr.core._linalg import computed_once
from jaxdtr.core._newton import Solution
from jaxdtr.core._objective import Objective
from jaxdtr.core._recursion import Regression, fitted_mean, pseudo_outcome

_FEW_PARAMETERS = 24


def last_stage_bread(objective: Objective, solution: Solution) -> Array:
    """The inverse of minus the Jacobian of the last stage's equations."""
    if objective.model.is_likelihood:
        return solution.inverse_hessian
    _, information = objective.score_and_information(solution.parameters)
    return solution.inverse_hessian @ (information.T * objective.equation_weights[None, :])


def stacked_covariance(
    objective: Objective, solution: Solution, earlier: list[Regression]
) -> Array:
    """The covariance of the standardised parameters, the first stage's first.

    If model-based, the last stage's block is the inverse information, and earlier stages add
    their own sandwich to what they inherit from it.
    """
    width = objective.study.stages[-1].design.width
    coefficients = [*(fit.coefficients for fit in earlier), solution.parameters[:width]]
    last_bread = last_stage_bread(objective, solution)
    bread = _bread(objective, coefficients, earlier, last_bread)
    size = len(last_bread)
    from_last = bread[:, -size:]
    if objective.model.model_based:
        # from_last is (how each stage moves with the last) @ last_bread.
        _, information = objective.score_and_information(solution.parameters)
        covariance = from_last @ information @ from_last.T
        if not earlier:
            return covariance
        meat = _meat(objective, lambda part: _earlier_scores(part, coefficients))
        return covariance + bread[:, :-size] @ meat @ bread[:, :-size].T

    def scores(part: Objective) -> list[Array]:
        return _earlier_scores(part, coefficients) + part.equations.patient_scores(
            solution.parameters
        )

    covariance = bread @ _meat(objective, scores) @ bread.T
    outside = objective.outside_meat(solution.parameters)
    return covariance + from_last @ outside @ from_last.T if jnp.ndim(outside) else covariance


def _earlier_scores(objective: Objective, coefficients: list[Array]) -> list[Array]:
    model, study, scores = objective.model, objective.study, []
    for index, stage in enumerate(study.stages[:-1]):
        target = pseudo_outcome(model, study, index + 1, coefficients[index + 1])
        residual = target - fitted_mean(model, stage.design, coefficients[index])
        scores.append(stage.design.columns * computed_once(residual)[None, :])
    return scores


def _meat(objective: Objective, scores: Callable[[Objective], list[Array]]) -> Array:
    if objective.study.clusters is not None:  # A cluster may span slabs.
        return _outer_products(objective, scores(objective))
    return objective.summed(lambda part: _outer_products(part, scores(part)))


def _outer_products(objective: Objective, scores: list[Array]) -> Array:
    """Weights are sampling weights, so they enter squared; counts are copies, so they do not."""
    study = objective.study
    scale = computed_once(jnp.sqrt(study.counts) * study.weights)
    stacked = jnp.concatenate(computed_once([rows * scale[None, :] for rows in scores]))
    if study.clusters is not None:
        stacked = jax.ops.segment_sum(stacked.T, study.clusters, len(study.clusters)).T
    if len(stacked) > _FEW_PARAMETERS:
        return stacked @ stacked.T
    # A CPU runs matrix-vector products in line, and hands a matrix product to a pool of threads.
    return lax.map(lambda k: stacked @ stacked[k], jnp.arange(len(stacked)))


def _bread(
    objective: Objective, coefficients: list[Array], earlier: list[Regression], last: Array
) -> Array:
    """Invert the stack's Jacobian by back-substitution: each stage depends only on the next."""
    edges = np.cumsum([0, *(len(fit.coefficients) for fit in earlier), len(last)])
    identity = np.eye(edges[-1])
    rows = [last @ identity[edges[-2] :]]
    for index in reversed(range(len(earlier))):
        later = coefficients[index + 1]
        inherited = objective.summed(partial(_dependence, index, later)) @ rows[0][: len(later)]
        own = identity[edges[index] : edges[index + 1]]
        rows.insert(0, earlier[index].inverse_information @ (own + inherited))
    return jnp.concatenate(rows)


def _dependence(index: int, later: Array, objective: Objective) -> Array:
    """The derivative of a stage's normal equations by the next stage's coefficients."""
    model, study = objective.model, objective.study

    _, pull_back = jax.vjp(lambda at: pseudo_outcome(model, study, index + 1, at), later)
    return jax.vmap(pull_back)(study.stages[index].design.columns * study.total_weights[None, :])[0]
