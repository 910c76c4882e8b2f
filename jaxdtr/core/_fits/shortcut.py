"""The quick way to a solution that lies near a known one, and when it can be trusted.

Quasi-Newton steps see no curvature, so they cannot tell an optimum from a plateau or a saddle.
Here a plateau needs a saturated probability, and a saddle a rate of 0; both are looked for.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdtr.core._arrays import Parameters
from jaxdtr.core._equations import Equations
from jaxdtr.core._fits.search import Objective, saturated
from jaxdtr.core._solvers import bfgs
from jaxdtr.core._study import Model, belongs_to
from jaxdtr.core._tuning import computed_once

_INTERIOR = (1e-3, 10.0)  # the square root of a rate's odds


class Anchor(NamedTuple):
    """The last stage's standardised solution, from which neighbouring problems start."""

    parameters: Array
    inverse_hessian: Array


class Shortcut(NamedTuple):
    parameters: Array
    stationary: Array
    certain: Array
    iterations: Array


def has_shortcut(model: Model) -> bool:
    """Any parameter but coefficients and constant rates could have plateaus of its own."""
    usual = len(model.names) == 1 + len(model.rates_named("constant"))
    return usual and model.is_likelihood and model.solver == "newton" and not model.every_start


def shortcut(objective: Objective, anchor: Anchor, only_weights_vary: bool = False) -> Shortcut:
    """If `only_weights_vary` across a batch, its first scores are computed once, if they fit."""
    (model, _, equations), start = objective, anchor.parameters
    share = only_weights_vary and objective.study.outcome_design.pairs is not None
    first = _weights_last(equations, start) if share else equations.score(start)
    point, arrived, count = bfgs(
        lambda at: -equations.score(at), start, -first, anchor.inverse_hessian
    )
    is_root = belongs_to(model, objective.study, model.rates_named("constant"))
    size = jnp.where(is_root, jnp.abs(point), 1.0)
    interior = ((size > _INTERIOR[0]) & (size < _INTERIOR[1])).all()
    stationary = arrived & ~saturated(objective, point)
    return Shortcut(point, stationary, stationary & interior, count)


def _weights_last(equations: Equations, parameters: Parameters) -> Parameters:
    """The score, in an order that lets a batch share all but its last product."""
    scores = computed_once(jnp.concatenate(equations.patient_scores(parameters)).T)
    return equations.weights @ scores + equations.outside_score(parameters)
