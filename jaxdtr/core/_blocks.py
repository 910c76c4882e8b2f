"""An estimator is a few blocks of estimating equations, solved in order.

A block says only what its equations are, given the solutions before it. Its standard errors, its
bootstrap and its derivatives all follow from that.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import jax.numpy as jnp

from jaxdtr.core._arrays import Parameters, StatusCode
from jaxdtr.core._equations import Equations, LinearEquations
from jaxdtr.core._solvers.implicit import differentiable
from jaxdtr.core._solvers.newton_method import FLAT_VARIANCE, Solution, minimise
from jaxdtr.core._status import Status
from jaxdtr.core._study import Study

Roots = dict[str, Parameters]  # by the name of each block
Solutions = dict[str, Solution]
AnyEquations = Equations | LinearEquations


@dataclass(frozen=True)
class Block:
    """``build(study, roots)`` gives its equations, and sees only the solutions that it `needs`.

    It must treat each patient alone, with no sum over them: a long study reaches it in slabs.
    `if_infinite` is its status when coefficients run off; None if that is only a chance of 0 or 1.
    """

    name: str
    build: Callable[[Study, Roots], AnyEquations]
    needs: tuple[str, ...] = ()
    if_infinite: Status | None = Status.NOT_IDENTIFIED

    def equations(self, study: Study, roots: Roots) -> AnyEquations:
        return self.build(study, {name: roots[name] for name in self.needs})


Solver = Callable[[Block, AnyEquations], Solution]


def solve_concave(block: Block, equations: AnyEquations) -> Solution:
    """For equations with one root at most. They are flat only if collinear or separated."""
    if isinstance(equations, LinearEquations):
        return equations.solve()
    solution = minimise(equations.derivatives, jnp.zeros(equations.size))
    if block.if_infinite is None:
        return solution
    is_flat = jnp.diagonal(solution.inverse_hessian).max() > FLAT_VARIANCE
    return solution._replace(status=jnp.where(is_flat, int(block.if_infinite), solution.status))


def solve_blocks(blocks: Sequence[Block], study: Study, solver: Solver) -> Solutions:
    """No derivative passes through a solver; `as_functions_of` supplies them."""
    solutions: Solutions = {}
    for block in blocks:
        solutions[block.name] = solver(block, block.equations(study, parameters_of(solutions)))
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
