"""A safeguarded Newton solver that runs under ``vmap``, and the derivatives of its solution."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdtr._common.errors import InputError
from jaxdtr._common.platforms import unrounded_products
from jaxdtr.core._arrays import while_loop, xp
from jaxdtr.core._solvers.linalg import Elimination, choose, factorise
from jaxdtr.core._solvers.traced import Traced, traced
from jaxdtr.core._types import Matrix, Parameters, Scalar, Status

Derivatives = Callable[[Parameters], tuple[Scalar, Parameters, Matrix]]

# Every solver stops on the same test. For a likelihood, g' H^-1 g is the squared distance to the
# optimum in standard errors, so it depends on neither units nor sample size.
TOLERANCE = 1e-12
# A variance above this, in standardised units, means that the data say nothing in that direction.
FLAT_VARIANCE = 1e3
_MAX_ITERATIONS = 200
_SUFFICIENT_DECREASE = 1e-4
_LONGEST_STEP = 2.0
_SADDLE_STEP = 0.1
_NEARLY_SETTLED = 4e-3


class Solution(NamedTuple):
    """Where a solver stopped.

    Attributes
    ----------
    parameters : Array
        The last point.
    value : Array
        The function there.
    inverse_hessian : Array
        Made positive definite where the Hessian was not.
    iterations : Array
        Evaluations of the derivatives, rejected steps included.
    status : Array
        A `Status` code: ``CONVERGED``, ``NOT_CONVERGED`` or ``NOT_FINITE``.
    """

    parameters: Array
    value: Array
    inverse_hessian: Array
    iterations: Array
    status: Array


class _State(NamedTuple):
    parameters: Array
    value: Array
    hessian: Elimination
    step: Array
    slope: Array
    converged: Array
    least_in_reach: Array  # the value less twice the predicted fall; -inf until near a minimum


@unrounded_products()
def newton(function: Callable[[Array], Array], start: Array) -> Solution:
    """Minimise a smooth function by Newton's method on autodiff derivatives.

    Steps are bounded and shortened until they lower the function. An indefinite Hessian is
    modified, and a saddle is left along its downward curve. Nothing is raised: read the status.
    The solution is differentiable, in both modes, by whatever `function` closes over. Calls that
    differ only in those numbers, as in a loop over penalties or data sets, share one compilation.

    Parameters
    ----------
    function : callable
        Takes a vector and returns a scalar, on the scale of a negative log-likelihood: a change
        of 1e-12 counts as none, and a curvature within 0.001 of 0 as flat.
    start : Array
        The first point. The bound on steps suits parameters of order 1.

    Returns
    -------
    Solution
        ``CONVERGED`` means no slope and no downward curve. A function that flattens out towards
        infinity also ends so, with a huge `inverse_hessian`.
    """
    if jnp.ndim(start := jnp.asarray(start) * 1.0) != 1:
        raise InputError("start must be a vector.")
    return _newton(traced("function", function, (), start), lax.stop_gradient(start))


@jax.jit
@unrounded_products()
def _newton(function: Traced, start: Parameters) -> Solution:
    # The solver's loop cannot be differentiated, so it sees what `function` closes over as fixed.
    frozen = lax.stop_gradient(function).__call__

    def derivatives(point: Parameters) -> tuple[Scalar, Parameters, Matrix]:
        return *jax.value_and_grad(frozen)(point), jax.hessian(frozen)(point)

    solved = minimise(derivatives, start)
    bread = _exact_inverse(jax.hessian(frozen)(solved.parameters))
    point = differentiable(lambda at: -jax.grad(function.__call__)(at), solved.parameters, bread)
    # The implicit function theorem holds only at a root, so elsewhere a derivative is NaN.
    point = point * jnp.where(solved.status == 0, 1.0, jnp.nan)
    point = with_derivative_of(solved.parameters, point)
    value = with_derivative_of(solved.value, function(point))
    inverse = _exact_inverse(jax.hessian(function.__call__)(point))
    inverse = with_derivative_of(solved.inverse_hessian, inverse)
    return solved._replace(parameters=point, value=value, inverse_hessian=inverse)


def _exact_inverse(hessian: Matrix) -> Matrix:
    """The inverse, accurate whatever the parameters' scales; NaN unless positive definite."""
    roots = jnp.sqrt(jnp.abs(jnp.diagonal(hessian)))
    scales = jnp.outer(roots, roots)
    factor = factorise(hessian / scales)
    inverse = factor.inverse() / scales
    return inverse * jnp.where((factor.pivots <= factor.unmodified * 1.001).all(), 1.0, jnp.nan)


def minimise(
    derivatives: Derivatives,
    start: Array,
    is_done: Array | bool = False,
    to_beat: Scalar | None = None,
    enough: float = 0.0,
) -> Solution:
    """Newton's method. A start that is already `is_done` is returned without any evaluation.

    It stops unconverged on settling into a minimum that is no lower than `to_beat`. If it runs out
    of steps while they promise a fall of less than `enough`, it counts as converged.
    """
    zero = xp.zeros((), start.dtype)
    ones = xp.ones_like(start)
    no_inverse = Elimination(0 * xp.outer(ones, ones), ones, ones)
    first = _State(
        start, zero + xp.inf, no_inverse, start * 0, zero, xp.asarray(is_done), zero - xp.inf
    )

    def unfinished(carry: tuple[_State, Array]) -> Array:
        state, count = carry
        started = (count == 0) | (state.value < xp.inf)
        if to_beat is not None:
            started &= ~(state.least_in_reach > to_beat - _NEARLY_SETTLED / 2)
        return ~state.converged & started & (count < _MAX_ITERATIONS)

    def iterate(carry: tuple[_State, Array]) -> tuple[_State, Array]:
        with jax.named_scope("newton_step"):  # A profile, and our count of GPU kernels, show this.
            return _try_step(derivatives, carry[0]), carry[1] + 1

    state, count = while_loop(unfinished, iterate, (first, xp.int32(0)))
    failure = xp.where(state.value < xp.inf, int(Status.NOT_CONVERGED), int(Status.NOT_FINITE))
    has_settled = (state.value < xp.inf) & (xp.abs(state.slope) < enough)
    return Solution(
        state.parameters + xp.where(state.converged, state.step, 0.0),
        state.value,
        state.hessian.inverse(),
        count,
        xp.where(state.converged | has_settled, int(Status.CONVERGED), failure).astype(xp.int32),
    )


def _try_step(derivatives: Derivatives, state: _State) -> _State:
    """Take the pending step if it lowers the function enough, or else shorten it.

    Backtracking has no inner loop, so under ``vmap`` a replicate that backtracks delays no other.
    """
    trial = state.parameters + state.step
    moved = _state_at(trial, *derivatives(trial))
    rounding = float(xp.finfo(trial.dtype).eps) ** 0.7 * (1 + xp.abs(moved.value))
    lower = moved.value <= state.value + _SUFFICIENT_DECREASE * state.slope + rounding
    shorter = state._replace(step=state.step / 3, slope=state.slope / 3)
    return choose(lower & xp.isfinite(moved.value + moved.slope), moved, shorter)


def _state_at(point: Array, value: Array, gradient: Array, hessian: Array) -> _State:
    factor = factorise(hessian)
    slopes = factor.transform @ gradient
    lengths = slopes / factor.pivots
    # At a saddle, such as a rate of 0 that should not be, the gradient alone would never move.
    downward = factor.unmodified < -1 / FLAT_VARIANCE
    stuck = downward & (xp.abs(lengths) < _SADDLE_STEP)
    lengths = xp.where(stuck, xp.where(slopes < 0, -_SADDLE_STEP, _SADDLE_STEP), lengths)
    step = -lengths @ factor.transform
    decrement = slopes @ lengths
    longest = _LONGEST_STEP + xp.sqrt(point @ point) / 2
    shrink = xp.minimum(1.0, longest / xp.sqrt(step @ step))
    tolerance = max(TOLERANCE, 100 * float(xp.finfo(point.dtype).eps))
    converged = (decrement < tolerance) & ~downward.any()
    is_settled = (decrement < _NEARLY_SETTLED) & (factor.unmodified > 0).all()
    least = xp.where(is_settled, value - decrement, -xp.inf)
    return _State(point, value, factor, shrink * step, -shrink * decrement, converged, least)


def differentiable(
    score: Callable[[Parameters], Parameters], root: Parameters, bread: Matrix
) -> Parameters:
    """`root`, with its implicit derivatives by whatever `score` closes over.

    `bread` is the inverse of minus the Jacobian of `score` at the root. It serves derivatives of
    every order, in both modes.
    """
    root, bread = lax.stop_gradient((root, bread))

    def solve_linearised(jacobian: Callable[[Parameters], Parameters], change: Parameters) -> Any:
        return lax.custom_linear_solve(
            jacobian, change, lambda _, v: -bread @ v, lambda _, v: -v @ bread
        )

    return lax.custom_root(score, root, lambda _, known: known, solve_linearised)


@jax.custom_jvp
def with_derivative_of(value: Array, expression: Array) -> Array:
    """A value that a solver found, with the derivative of an expression that equals it."""
    return value


@with_derivative_of.defjvp
def _moves_as_expression(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    return with_derivative_of(*primals), tangents[1]
