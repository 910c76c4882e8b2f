"""An estimator is a few blocks of estimating equations, solved in order.

A block says only what its equations are, given the solutions before it. Its standard errors, its
bootstrap and its derivatives all follow from that.
"""

from collections import UserDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax.numpy as jnp

from jaxdtr.core._equations import Equations, LinearEquations
from jaxdtr.core._solvers.newton_method import FLAT_VARIANCE, Solution, differentiable, minimise
from jaxdtr.core._study import Study
from jaxdtr.core._types import Parameters, Status, StatusCode

OUTCOME = "outcome"  # the name of the outcome model's block
Roots = dict[str, Parameters]  # by the name of each block
Solutions = dict[str, Solution]
AnyEquations = Equations | LinearEquations


@dataclass(frozen=True)
class Block:
    """``build(study, roots)`` gives its equations, from the solutions of the blocks before it.

    It must treat each patient alone, with no sum over them, as a long study reaches it in slices.
    `if_infinite` is its status if coefficients diverge; None if that only means a chance of 0 or 1.
    """

    name: str
    build: Callable[[Study, Any], AnyEquations]
    if_infinite: Status | None = Status.NOT_IDENTIFIED

    def equations(self, study: Study, roots: Roots) -> AnyEquations:
        return self.equations_and_needs(study, roots)[0]

    def equations_and_needs(self, study: Study, roots: Roots) -> tuple[AnyEquations, list[str]]:
        """With the names of the solutions that it read, by which the sandwich differentiates it."""
        watched = _WatchedRoots(roots)
        equations = self.build(study, watched)
        watched.data = {}  # A later read would escape the sandwich, so it is made an error.
        return equations, sorted(watched.read)


class _WatchedRoots(UserDict[str, Parameters]):
    def __init__(self, roots: Roots) -> None:
        self.data, self.read = roots, set[str]()

    def __getitem__(self, name: str) -> Parameters:
        root = self.data[name]
        self.read.add(name)
        return root


def _solve_concave(block: Block, equations: AnyEquations) -> Solution:
    """For equations with one root at most. They are flat only if collinear or separated."""
    if isinstance(equations, LinearEquations):
        return equations.solve()
    solution = minimise(equations.derivatives, jnp.zeros(equations.size))
    if block.if_infinite is None:
        return solution
    is_flat = jnp.diagonal(solution.inverse_hessian).max() > FLAT_VARIANCE
    return solution._replace(status=jnp.where(is_flat, int(block.if_infinite), solution.status))


def solve_blocks(
    blocks: Sequence[Block], study: Study, solve_outcome: Callable[[Any], Solution] | None = None
) -> Solutions:
    """Solve each in turn. Only the outcome model can have several roots, so it has its own solver.

    No derivative passes through a solver; `as_functions_of` supplies them.
    """
    solutions: Solutions = {}
    for block in blocks:
        equations = block.equations(study, parameters_of(solutions))
        if solve_outcome and block.name == OUTCOME:
            solutions[block.name] = solve_outcome(equations)
        else:
            solutions[block.name] = _solve_concave(block, equations)
    return solutions


def as_functions_of(
    study: Study, blocks: Sequence[Block], solutions: Solutions, given: Roots | None = None
) -> Roots:
    """The solutions, now differentiable through their equations.

    That is by any of the study's arrays, and by any roots that are `given` and so not solved for.
    """
    roots = dict(given or {})
    for block in [block for block in blocks if block.name not in roots]:
        equations, solution = block.equations(study, roots), solutions[block.name]
        bread = equations.bread(solution)
        roots[block.name] = differentiable(equations.score, solution.parameters, bread)
    return roots


def parameters_of(solutions: Solutions) -> Roots:
    return {name: solution.parameters for name, solution in solutions.items()}


def first_failure(solutions: Solutions) -> StatusCode:
    """What went wrong first, since later blocks fail in its wake."""
    first, *later = (solution.status for solution in solutions.values())
    return reduce(lambda status, then: jnp.where(status == 0, then, status), later, first)
