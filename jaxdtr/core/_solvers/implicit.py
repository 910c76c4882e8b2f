"""Derivatives of a solution, by the implicit function theorem and not through the solver."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from jaxdtr.core._arrays import Matrix, Parameters


def differentiable(
    score: Callable[[Parameters], Parameters], root: Parameters, bread: Matrix
) -> Parameters:
    """`root`, which now moves as it should with whatever `score` closes over.

    `bread` is the inverse of minus the Jacobian of `score` at the root. It serves derivatives of
    every order, in both modes.
    """
    root, bread = lax.stop_gradient((root, bread))

    def solve_linearised(jacobian: Callable[[Parameters], Parameters], change: Parameters) -> Any:
        return lax.custom_linear_solve(
            jacobian, change, lambda _, v: -bread @ v, lambda _, v: -v @ bread
        )

    return lax.custom_root(score, root, lambda _, known: known, solve_linearised)


def without_derivatives(function: Callable[..., Any], *example: Array) -> Callable[..., Any]:
    """`function`, with no derivative by what it closes over, so that a loop may call it."""
    converted, closed_over = jax.closure_convert(function, *example)
    frozen = lax.stop_gradient(closed_over)
    return lambda *arguments: converted(*arguments, *frozen)


@jax.custom_jvp
def with_derivative_of(value: Array, expression: Array) -> Array:
    """A value that a solver found, with the derivative of an expression that equals it."""
    return value


@with_derivative_of.defjvp
def _moves_as_expression(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    return with_derivative_of(*primals), tangents[1]
