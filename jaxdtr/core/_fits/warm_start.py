"""The quick way to a solution that lies near a known one, and when it can be trusted.

Quasi-Newton steps see no curvature, so they cannot tell an optimum from a plateau or a saddle.
Here a plateau needs an extreme probability or rate, and a saddle a rate of 0; both are looked for.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdtr.core._equations import Equations
from jaxdtr.core._fits.search import FURTHEST_LOGIT, WEAK_VARIANCE, Objective, is_weak, saturated
from jaxdtr.core._solvers.linalg import choose
from jaxdtr.core._solvers.newton_method import FLAT_VARIANCE, TOLERANCE
from jaxdtr.core._solvers.quasi_newton import Descent, bfgs, start_descent
from jaxdtr.core._study import Model, belongs_to
from jaxdtr.core._tuning.design import Design
from jaxdtr.core._tuning.patient_sums import split
from jaxdtr.core._types import Flag, Matrix, Parameters, Stacked

_INTERIOR = (1e-3, 10.0)  # the square root of a rate's odds
_OFF_ZERO = 1e-6  # from which a rate's gradient still has the sign that tells a peak from a saddle
# Far above float32's noise, and about two steps short of the tolerance, which float64 must meet.
_ROUGH_TOLERANCE = 4e-9


class WarmStart(NamedTuple):
    """A block's standardised solution, from which neighbouring problems start.

    `scores` are each patient's there, for neighbours that differ only in their weights.
    """

    parameters: Parameters
    inverse_hessian: Matrix
    scores: Stacked | None = None


WarmStarts = dict[str, WarmStart]  # by the name of each block that is not linear


def suits_quasi_newton(model: Model) -> bool:
    """An estimator's own parameters could have plateaus of which nothing is known."""
    usual = len(model.names) == 1 + len(model.estimated_rates)
    return usual and model.is_likelihood and model.solver == "newton" and not model.every_start


def in_float32(arrays: Any) -> Any:
    return jax.tree.map(lambda a: a.astype(jnp.float32) if a.dtype == jnp.float64 else a, arrays)


def quasi_newton(
    equations: Equations, warm_start: WarmStart, rough: Equations | None = None
) -> Descent:
    """The same equations in float32, if given as `rough`, take the first steps at twice the speed.

    They only find a start. The tolerance is met, as always, by the equations themselves.
    """
    start, inverse, scores = warm_start
    start = jnp.where(jnp.abs(start) < _OFF_ZERO, _OFF_ZERO, start)
    first_gradient = None
    if scores is not None:
        score = scores @ (rough or equations).weights + equations.outside_score(start)
        first_gradient = -score.astype(start.dtype)
    descent, count = start_descent(start, inverse, first_gradient), jnp.int32(0)
    if rough is not None:

        def gradient(at: Parameters) -> Parameters:
            return -rough.score(in_float32(at)).astype(at.dtype)

        # Along a flat direction, float32's noise would be taken for a slope.
        is_flat = jnp.diagonal(inverse).max() > FLAT_VARIANCE
        descent = bfgs(gradient, descent, jnp.where(is_flat, jnp.inf, _ROUGH_TOLERANCE))
        is_lost, count = is_flat | jnp.isnan(descent.decrement), descent.iterations
        restart = choose(is_lost, (start, inverse), (descent.end, descent.inverse_hessian))
        descent = start_descent(*restart)
    descent = bfgs(lambda at: -equations.score(at), descent, TOLERANCE)
    return descent._replace(iterations=count + descent.iterations)


def has_arrived(descent: Descent) -> Flag:
    return jnp.abs(descent.decrement) < TOLERANCE


def is_on_plateau(designs: Sequence[Design | None], weights: Array, parameters: Parameters) -> Flag:
    """Whether any patient's log odds, by any of these designs, are all but infinite."""
    parts = zip(designs, split(designs, parameters), strict=True)
    extreme = [d.exceeds(FURTHEST_LOGIT, part, weights) for d, part in parts if d is not None]
    return reduce(jnp.logical_or, extreme, jnp.asarray(False))


def is_peak(objective: Objective, warm_start: WarmStart, descent: Descent) -> Flag:
    """Whether the shortcut has found what Newton's method would call a sound solution."""
    (model, study, equations), point = objective, descent.end
    is_rate = belongs_to(model, study, model.rates_named("constant"))
    # Near 0 the gradient over the parameter is the curvature, and a slight one may hide a peak.
    is_pushed_to_zero = descent.gradient / descent.parameters > 1 / WEAK_VARIANCE
    # So may a rate that has only now fallen to 0, or any rate of 0 in a small study.
    is_pushed_to_zero &= jnp.diagonal(warm_start.inverse_hessian).max() < WEAK_VARIANCE / 3
    is_pushed_to_zero &= jnp.abs(warm_start.parameters) < _INTERIOR[0]
    size = jnp.abs(point)
    is_inside = (size < _INTERIOR[1]) & ((size > _INTERIOR[0]) | is_pushed_to_zero)
    is_sound = has_arrived(descent) & (is_inside | ~is_rate).all() & ~saturated(objective, point)
    if not model.rates_named("regression"):
        return is_sound
    rates = point[study.outcome_design.width :]
    is_plateau = is_on_plateau(study.extra_designs, equations.weights, rates)
    return is_sound & ~is_plateau & ~is_weak(model, study, descent.inverse_hessian)
