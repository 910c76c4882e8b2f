"""One sandwich over the equations of every block, by implicit differentiation.

`covariance_by_counts` is the definition: a patient's influence on any quantity is its derivative
by that patient's count. `covariance_by_blocks` gives the same for functions of the parameters
alone. It never holds an influence for every patient, and so is faster and needs less memory.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdtr.core._blocks import Block, Roots, Solutions, parameters_of
from jaxdtr.core._study import Prior, Study
from jaxdtr.core._tuning.control import computed_once, sum_over_slices
from jaxdtr.core._tuning.design import map_thin
from jaxdtr.core._types import Matrix, PerPatient, Stacked


def covariance_by_counts(quantities: Callable[[Study], Array], study: Study) -> Matrix:
    """The covariance of ``quantities(study)``, which must get its roots from `as_functions_of`."""

    def recounted(counts: PerPatient, external: Array | None, prior: Prior | None) -> Array:
        return quantities(study._replace(counts=counts, external=external, prior=prior))

    influence, by_cell, by_prior = jax.jacrev(recounted, (0, 1, 2))(
        study.counts, study.external, study.prior
    )
    covariance = _outer_products(influence * jnp.sqrt(study.counts)[None, :], study.clusters)
    tables = [] if study.external is None else [(by_cell, study.external)]
    if study.prior is not None:  # A prior is treated as the equivalent data.
        covariance += by_prior.pull @ study.prior.precision @ by_prior.pull.T
        tables.append((by_prior.counts, study.prior.counts))
    for slopes, counts in tables:
        scaled = (slopes * jnp.sqrt(counts)[None]).reshape(len(covariance), -1)
        covariance += scaled @ scaled.T
    return covariance


def covariance_by_blocks(
    quantities: Callable[[Roots], Array],
    blocks: Sequence[Block],
    study: Study,
    solutions: Solutions,
    trusted: str | None = None,
) -> Matrix:
    """The covariance of ``quantities(roots)``.

    The `trusted` block's model is taken to be true, so its information is its score's variance.
    """
    roots = parameters_of(solutions)
    edges = np.cumsum([0, *(len(roots[block.name]) for block in blocks)]).tolist()
    places = {block.name: slice(*edges[k : k + 2]) for k, block in enumerate(blocks)}
    moves = _moves(blocks, study, solutions, places)
    slopes = jax.jacfwd(quantities)(roots)
    jacobian = jnp.hstack([slopes[name] for name in places])
    bread = jacobian @ jnp.vstack([moves[name] for name in places])
    meat = _meat(blocks, study, roots)
    for block in blocks:
        equations, at, span = block.equations(study, roots), roots[block.name], places[block.name]
        if block.name == trusted:
            information = equations.score_and_information(at)[1]
            meat = meat.at[span].set(0).at[:, span].set(0).at[span, span].set(information)
        elif equations.outside:
            meat = meat.at[span, span].add(equations.outside.meat(at))
    return bread @ meat @ bread.T


def _moves(
    blocks: Sequence[Block], study: Study, solutions: Solutions, places: dict[str, slice]
) -> dict[str, Matrix]:
    """The derivative of each solution by a shift in each of the stack's equations."""
    roots, moves = parameters_of(solutions), dict[str, Matrix]()
    size = places[blocks[-1].name].stop
    for block in blocks:
        equations, needs = block.equations_and_needs(study, roots)
        span, bread = places[block.name], equations.bread(solutions[block.name])
        moves[block.name] = jnp.pad(bread, ((0, 0), (span.start, size - span.stop)))
        if needs:
            slopes = sum_over_slices(partial(_dependence, block, needs, roots), study)
            moves[block.name] += bread @ sum(slope @ moves[name] for name, slope in slopes.items())
    return moves


def _dependence(block: Block, needs: list[str], roots: Roots, study: Study) -> dict[str, Matrix]:
    """The derivative of a block's equations by each solution that it needs."""
    needed = {name: roots[name] for name in needs}
    _, back = jax.vjp(
        lambda at: block.equations(study, at).patients_score(roots[block.name]), needed
    )
    return map_thin(back, jnp.eye(len(roots[block.name])))[0]


def _meat(blocks: Sequence[Block], study: Study, roots: Roots) -> Matrix:
    def of(part: Study) -> Matrix:
        scores = []
        for block in blocks:
            equations = block.equations(part, roots)
            # Weights are sampling weights, and enter squared. Counts are copies, and do not.
            scale = computed_once(equations.weights / jnp.sqrt(jnp.maximum(part.counts, 1)))
            scores += [
                rows * scale[None, :] for rows in equations.patient_scores(roots[block.name])
            ]
        return _outer_products(jnp.concatenate(computed_once(scores)), part.clusters)

    # A cluster could straddle two slices, so a clustered study is taken whole.
    return sum_over_slices(of, study) if study.clusters is None else of(study)


def _outer_products(scores: Stacked, clusters: PerPatient | None) -> Matrix:
    if clusters is not None:
        scores = jax.ops.segment_sum(scores.T, clusters, len(clusters)).T
    return map_thin(lambda row: scores @ row, scores)  # scores @ scores.T
