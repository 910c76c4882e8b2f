"""An estimator is a few blocks of estimating equations, solved in order.

A block says only what its equations are, given the solutions before it. Its standard errors, its
bootstrap and its derivatives all follow from that.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

from jaxdtr.core._arrays import xp
from jaxdtr.core._equations import Equations, Given, LinearEquations, Means
from jaxdtr.core._predictors import Fitted, FittedAt, Roots
from jaxdtr.core._solvers.newton_method import FLAT_VARIANCE, Solution, differentiable, minimise
from jaxdtr.core._study import OUTCOME, Study
from jaxdtr.core._types import Status, StatusCode

# Coefficients that diverge in many directions creep on long after their probabilities have settled.
_SETTLED_CHANCES = 1e-6
Solutions = dict[str, Solution]
AnyEquations = Equations | LinearEquations | Means | Given


@dataclass(frozen=True)
class Block:
    """One named set of estimating equations.

    ``build(study, fitted)`` gives the equations, where `fitted` has the earlier blocks' predictors.
    It must treat each patient alone, with no sum, mean or maximum over them, because a long study
    is passed to it in slices. It is compiled without the designs' columns, as `by_patient`
    describes. Only the outcome model's equations may have several roots.

    `if_infinite` is the status to report if the coefficients diverge. It is None where divergence
    only means a fitted probability of 0 or 1, which is no failure.
    """

    name: str
    build: Callable[[Study, Fitted], AnyEquations]
    if_infinite: Status | None = Status.NOT_IDENTIFIED

    def equations(self, study: Study, roots: Roots) -> Any:
        return self.equations_and_needs(study, roots)[0]

    def equations_and_needs(self, study: Study, roots: Roots) -> tuple[Any, dict[str, Any]]:
        """The equations, and the predictors that they read."""
        fitted = FittedAt(study, roots)
        equations, read = self.build(study, fitted), fitted.read
        # A later read would escape the sandwich, so it is made an error.
        fitted.roots, fitted.read = {}, {}
        return equations, read


def _solve_concave(block: Block, equations: AnyEquations) -> Solution:
    """Solve equations that have at most one root. Only collinearity or separation flattens them."""
    if not isinstance(equations, Equations):
        return equations.solve()
    start = xp.zeros(equations.size)
    if block.if_infinite is None:
        return minimise(equations.derivatives, start, enough=_SETTLED_CHANCES)
    solution = minimise(equations.derivatives, start)
    is_flat = xp.diagonal(solution.inverse_hessian).max() > FLAT_VARIANCE
    return solution._replace(status=xp.where(is_flat, int(block.if_infinite), solution.status))


def solve_blocks(
    blocks: Sequence[Block],
    study: Study,
    solve_outcome: Callable[[Any], Solution] | None = None,
    earlier: Solutions | None = None,
) -> Solutions:
    """Solve each block in turn, given the solutions of those before it and of any `earlier` ones.

    Only the outcome model can have several roots, so it may be given a solver of its own. No
    derivative passes through a solver; `as_functions_of` supplies them.
    """
    solutions = dict(earlier or {})
    for block in blocks:
        equations = block.equations(study, parameters_of(solutions))
        if solve_outcome and block.name == OUTCOME:
            solutions[block.name] = solve_outcome(equations)
        else:
            solutions[block.name] = _solve_concave(block, equations)
    return solutions


def as_functions_of(study: Study, blocks: Sequence[Block], solutions: Solutions) -> Roots:
    """The solutions, differentiable by the study's arrays through the implicit function theorem."""
    roots: Roots = {}
    for block in blocks:
        equations, solution = block.equations(study, roots), solutions[block.name]
        bread = equations.bread(solution)
        roots[block.name] = differentiable(equations.score, solution.parameters, bread)
    return roots


def parameters_of(solutions: Solutions) -> Roots:
    return {name: solution.parameters for name, solution in solutions.items()}


def first_failure(solutions: Solutions) -> StatusCode:
    """The status of the first block that failed, or 0. Later failures may only follow from it."""
    first, *later = (solution.status for solution in solutions.values())
    return reduce(lambda status, then: xp.where(status == 0, then, status), later, first)
