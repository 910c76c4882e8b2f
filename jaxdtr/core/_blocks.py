"""An estimator is a few blocks of estimating equations, solved in order.

A block says only what its equations are, given the solutions before it. Its standard errors, its
bootstrap and its derivatives all follow from that.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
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
    """One named set of estimating equations.

    ``build(study, roots)`` gives the equations, where `roots` has the solutions of the earlier
    blocks. It must treat each patient alone, with no sum, mean or maximum over them, because a long
    study is passed to it in slices. Only the outcome model's equations may have several roots.

    `if_infinite` is the status to report if the coefficients diverge. It is None where divergence
    only means a fitted probability of 0 or 1, which is no failure.
    """

    name: str
    build: Callable[[Study, Any], AnyEquations]
    if_infinite: Status | None = Status.NOT_IDENTIFIED

    def equations(self, study: Study, roots: Roots) -> AnyEquations:
        return self.equations_and_needs(study, roots)[0]

    def equations_and_needs(self, study: Study, roots: Roots) -> tuple[AnyEquations, list[str]]:
        """The equations, and the names of the earlier solutions that they depend on.

        The sandwich differentiates the equations by just those solutions.
        """
        watched = _WatchedRoots(roots)
        equations = self.build(study, watched)
        watched.data = {}  # A later read would escape the sandwich, so it is made an error.
        return equations, sorted(watched.read)


class _WatchedRoots(Mapping[str, Parameters]):
    """A mapping that records which of its keys have been read."""

    def __init__(self, roots: Roots) -> None:
        self.data, self.read = roots, set[str]()

    def __getitem__(self, name: str) -> Parameters:
        root = self.data[name]
        self.read.add(name)
        return root

    def __iter__(self) -> Iterator[str]:
        return iter(self.data)

    def __len__(self) -> int:
        return len(self.data)


def _solve_concave(block: Block, equations: AnyEquations) -> Solution:
    """Solve equations that have at most one root. Only collinearity or separation flattens them."""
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
    """Solve each block in turn, given the solutions of those before it.

    Only the outcome model can have several roots, so it may be given a solver of its own. No
    derivative passes through a solver; `as_functions_of` supplies them.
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
    """The solutions' parameters, made differentiable by the implicit function theorem.

    They can be differentiated by any of the study's arrays and by the `given` roots, which take the
    place of their blocks' solutions.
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
    """The status of the first block that failed, or 0. Later failures may only follow from it."""
    first, *later = (solution.status for solution in solutions.values())
    return reduce(lambda status, then: jnp.where(status == 0, then, status), later, first)
