"""One sandwich over the equations of every block, by implicit differentiation.

A shift in one block's equations moves its solution, and through that the later ones. `loadings`
follows this backwards from the quantities of interest. Their errors are then, to first order, the
loadings times the patients' scores, which takes only matrix products.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdtr.core._arrays import sum_by_cluster, xp
from jaxdtr.core._blocks import Block, Solutions, parameters_of
from jaxdtr.core._predictors import Fitted, Roots, owner_of, predictors_of
from jaxdtr.core._solvers.linalg import small_product, square_root
from jaxdtr.core._study import Study
from jaxdtr.core._tuning.control import computed_once
from jaxdtr.core._tuning.design import cross
from jaxdtr.core._tuning.patient_sums import Predictors
from jaxdtr.core._tuning.slices import by_patient, sum_over_slices
from jaxdtr.core._types import Matrix, Parameters, PerPatient, Stacked

_FEW = 4  # residuals
Slopes = dict[str, Matrix]  # for each block, a row for each quantity and a column for each equation


@dataclass(frozen=True)
class Linearised:
    """A block at its solution. `dependence` has its equations' slopes by each earlier solution."""

    equations: Any
    parameters: Parameters
    bread: Matrix
    dependence: Slopes

    @cached_property
    def residuals(self) -> list[PerPatient]:
        return self.equations.residuals(self.equations.own(self.parameters))


Stack = dict[str, Linearised]


def linearise(blocks: Sequence[Block], study: Study, solutions: Solutions) -> Stack:
    """These blocks at their solutions. `solutions` may also have those of earlier blocks."""
    roots, stack = parameters_of(solutions), {}
    for block in blocks:
        equations, read = block.equations_and_needs(study, roots)
        dependence = _dependence(block, equations, sorted(read), study, roots) if read else {}
        bread = equations.bread(solutions[block.name])
        stack[block.name] = Linearised(equations, roots[block.name], bread, dependence)
    return stack


def _dependence(
    block: Block, equations: Any, needs: list[str], study: Study, roots: Roots
) -> Slopes:
    """The derivative of a block's equations by each solution that it needs."""

    def sums(part: Study) -> list[Matrix]:
        rows, (equations, read) = len(part.counts), block.equations_and_needs(part, roots)
        read = jax.tree.map(lambda values: xp.broadcast_to(values, (rows,)), read)
        own, function = equations.own(roots[block.name]), partial(_residual_slopes, block.build)
        slopes = by_patient(function, rows, part.without_columns(), read, own)
        earlier = jax.tree.leaves([predictors_of(part, name) for name in needs])
        products = []
        for k, term in enumerate(equations.terms):
            moved = xp.concatenate([p.times(s[k]) for p, s in zip(earlier, slopes, strict=True)])
            moved = computed_once(moved)
            is_constant = term.columns is None
            products.append(moved.sum(axis=1)[None] if is_constant else cross(term.columns, moved))
        return products

    parts = zip(equations.terms, sum_over_slices(sums, study), strict=True)
    size = len(roots[block.name])
    left: Any = sum(small_product(term.loadings(size).T, product) for term, product in parts)
    dependence: Slopes = {}
    for name in needs:
        owner, predictors = (
            owner_of(study, roots, name),
            jax.tree.leaves(predictors_of(study, name)),
        )
        right = xp.concatenate([each.loadings(len(roots[owner])) for each in predictors])
        dependence[owner] = dependence.get(owner, 0) + small_product(left[:, : len(right)], right)
        left = left[:, len(right) :]
    return dependence


def _residual_slopes(
    build: Callable[..., Any], study: Study, fitted: Fitted, own: Predictors
) -> list[Stacked]:
    """For each earlier predictor, each patient's derivative of each of a block's residuals.

    A patient's residuals depend on nobody else, so one reverse pass serves all the patients.
    """
    residuals, back = jax.vjp(lambda at: jnp.stack(build(study, at).residuals(own)), fitted)
    if len(residuals) == 1:
        return [slope[None] for slope in jax.tree.leaves(back(jnp.ones_like(residuals)))]

    def by_residual(row: Array) -> Any:
        return back(jnp.broadcast_to(row[:, None], residuals.shape))

    # Taken together, the passes of many residuals would need memory as the cube of their number.
    rows: Any = np.eye(len(residuals))
    each = jax.vmap(by_residual)(rows) if len(rows) <= _FEW else lax.map(by_residual, rows)
    return jax.tree.leaves(each)


def loadings(stack: Stack, slopes: Mapping[str, Matrix]) -> Slopes:
    """How quantities move with a shift in each block's equations, given their `slopes` by roots."""
    slopes, found = dict(slopes), {}
    for name, block in reversed(stack.items()):
        if name in slopes:
            found[name] = small_product(slopes[name], block.bread)
            for earlier, slope in block.dependence.items():
                slopes[earlier] = slopes.get(earlier, 0) + small_product(found[name], slope)
    return found


def covariance(
    blocks: Sequence[Block], study: Study, stack: Stack, moves: Slopes, trusted: str | None = None
) -> Matrix:
    """The covariance of the quantities whose `loadings` are `moves`.

    It never holds an influence for every patient. The `trusted` block's model is taken to be true,
    so its information is its score's variance.
    """
    roots = {name: block.parameters for name, block in stack.items()}
    summed = [name for name in moves if name != trusted and stack[name].equations.terms]
    blocks = [block for block in blocks if block.name in summed]
    total: Any = 0
    if blocks:
        bread = xp.concatenate([moves[block.name] for block in blocks], axis=1)
        total = small_product(small_product(bread, _meat(blocks, study, roots)), bread.T)
    for name, move in moves.items():
        equations = stack[name].equations
        if name == trusted:
            total += move @ equations.information(roots[name]) @ move.T
        elif equations.outside:
            total += move @ equations.outside.meat(roots[name]) @ move.T
    return total


def _meat(blocks: Sequence[Block], study: Study, roots: Roots) -> Matrix:
    def of(part: Study) -> Matrix:
        scores = []
        for block in blocks:
            equations = block.equations(part, roots)
            scale = computed_once(equations.weights * _per_copy(part))
            scores += [
                rows * scale[None, :] for rows in equations.patient_scores(roots[block.name])
            ]
        by_unit = _by_unit(computed_once(xp.concatenate(scores)), part)
        return cross(by_unit, by_unit)

    # A cluster could straddle two slices, so a clustered study is taken whole.
    return sum_over_slices(of, study) if study.clusters is None else of(study)


def influence(study: Study, stack: Stack, name: str, leverages: Sequence[Any]) -> list[Stacked]:
    """A row for each of a block's parameters, such that ``rows @ rows.T`` is their covariance.

    There is a column for each patient or cluster, and then some for the outside evidence. Rows from
    stacks on the same study have the same columns, so they give covariances between stacks too.
    They are given for each set of `leverages`, by which patients' parts are raised.
    """
    size = len(stack[name].parameters)
    moves = loadings(stack, {name: xp.eye(size)})
    patients, outside = xp.zeros((size, len(study.counts))), []
    by_prior = xp.zeros((size, 0 if study.prior is None else len(study.prior.precision)))
    for each, block in stack.items():
        move = moves.get(each, xp.zeros((size, len(block.parameters))))
        if each in moves:
            for term, residual in zip(block.equations.terms, block.residuals, strict=True):
                patients += term.at(move) * residual[None, :]
        if evidence := block.equations.outside:
            outside.append(move @ evidence.cell_scores(block.parameters))
        if evidence and block.equations.terms:
            # A block with a prior has the first part of the outcome model's, and so shares it.
            by_prior += move @ xp.eye(move.shape[1], by_prior.shape[1])
    if study.prior is not None:
        outside.append(by_prior @ square_root(study.prior.precision))
    scales = [_per_copy(study._replace(counts=study.counts * (1 - each))) for each in leverages]
    return [xp.concatenate([_by_unit(patients * s[None], study), *outside], axis=1) for s in scales]


def _per_copy(study: Study) -> PerPatient:
    """Weights are sampling weights, and enter a variance squared. Counts are copies, and do not."""
    counts = xp.where(study.counts > 0, study.counts, 1.0)
    return xp.sqrt(counts) / counts  # XLA takes 1 / sqrt for one patient at a time.


def _by_unit(scores: Stacked, study: Study) -> Stacked:
    return scores if study.clusters is None else sum_by_cluster(scores, study.clusters)
