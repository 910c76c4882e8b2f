"""Quasi-Newton steps from the solution of a similar problem, and when to trust their result.

These steps never compute the Hessian, so they cannot tell an optimum from a plateau or a saddle. In
this likelihood a plateau needs an extreme probability or rate, and a saddle needs a rate of 0, so
`is_peak` checks for those instead.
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

# A constant rate is clear of 0 and of 1 if its parameter, the square root of its odds, is in here.
_INTERIOR = (1e-3, 10.0)
# At exactly 0 a rate's gradient vanishes. From here, its sign tells a peak from a saddle.
_OFF_ZERO = 1e-6
# Where the float32 steps stop: far above their noise, and about two steps short of `TOLERANCE`.
_ROUGH_TOLERANCE = 4e-9


class WarmStart(NamedTuple):
    """A block's solution in standardised units, from which similar problems start.

    `scores` has each patient's score at that solution, for problems that differ only in weights.
    """

    parameters: Parameters
    inverse_hessian: Matrix
    scores: Stacked | None = None


WarmStarts = dict[str, WarmStart]  # by the name of each block


def suits_quasi_newton(model: Model) -> bool:
    """Whether this model's replicates may be fitted by quasi-Newton steps.

    An estimator with parameters of its own may not, because it could have plateaus that `is_peak`
    does not look for. A user's method decides for each of its own solves.
    """
    usual = len(model.names) == 1 + len(model.estimated_rates + model.gaps) and not model.procedure
    return usual and model.is_likelihood and model.solver == "newton" and not model.every_start


def in_float32(arrays: Any) -> Any:
    return jax.tree.map(lambda a: a.astype(jnp.float32) if a.dtype == jnp.float64 else a, arrays)


def quasi_newton(
    equations: Equations, warm_start: WarmStart, rough: Equations | None = None
) -> Descent:
    """Solve the equations by BFGS from a warm start.

    `rough` is the same equations in float32. If given, it takes the first steps at twice the speed,
    and `equations` then finishes to the usual tolerance.
    """
    start, inverse, scores = warm_start
    start = jnp.where(jnp.abs(start) < _OFF_ZERO, _OFF_ZERO, start)
    first_gradient = None
    if scores is not None:
        score = scores @ (rough or equations).weights
        score = score + equations.outside.score(start) if equations.outside else score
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
    """Whether the quasi-Newton steps found what Newton's method would call a sound solution."""
    (model, study, equations), point = objective, descent.end
    is_rate = belongs_to(model, study, model.rates_named("constant"))
    # A rate of 0 is trusted on three conditions. First, the loss curves up steeply from it, since a
    # slight curve may hide another peak. Near 0, the curvature is the gradient over the parameter.
    is_pushed_to_zero = descent.gradient / descent.parameters > 1 / WEAK_VARIANCE
    # Second, the study is well identified. Third, the rate was already 0 in the warm start.
    is_pushed_to_zero &= jnp.diagonal(warm_start.inverse_hessian).max() < WEAK_VARIANCE / 3
    is_pushed_to_zero &= jnp.abs(warm_start.parameters) < _INTERIOR[0]
    size = jnp.abs(point)
    is_inside = (size < _INTERIOR[1]) & ((size > _INTERIOR[0]) | is_pushed_to_zero)
    is_sound = has_arrived(descent) & (is_inside | ~is_rate).all() & ~saturated(objective, point)
    if not (model.rates_named("regression") or model.gaps):
        return is_sound
    rates = point[study.outcome_design.width :]
    is_plateau = is_on_plateau(study.extra_designs, equations.weights, rates)
    return is_sound & ~is_plateau & ~is_weak(model, study, descent.inverse_hessian)
