"""What the sandwich misses in a small sample: few clusters, and a rate that only seems to be 0."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdtr.core._arrays import Matrix, Parameters, PerPatient, Scalar
from jaxdtr.core._blocks import AnyEquations, Block, parameters_of, solve_blocks, solve_concave
from jaxdtr.core._equations import Equations
from jaxdtr.core._estimators import blocks_of, reported_vector
from jaxdtr.core._fits.shortcut import Anchor
from jaxdtr.core._outcome import OUTCOME
from jaxdtr.core._solvers import Solution, minimise
from jaxdtr.core._study import Model, Study, belongs_to
from jaxdtr.core._tuning import Design

_SEARCHES = 6
_AT_ZERO = 1e-7  # the odds of a rate


class ClusterCorrection(NamedTuple):
    """For each reported number: a factor for its variance, and the degrees of freedom of its t."""

    inflation: Array
    freedom: Array


def cluster_correction(model: Model, study: Study) -> ClusterCorrection:
    """Young's effective degrees of freedom, which need only the designs and the clusters.

    Were the patients independent and the model linear, the inflated sandwich would be unbiased,
    and would vary as a chi-squared with this freedom does.
    """
    parts = [
        _corrections(stage.design, study.weights_at(index), cast(Array, study.clusters))
        for index, stage in enumerate(study.stages)
    ]
    weights = study.weights_at(-1)
    mean = _corrections(
        Design(jnp.ones((1, len(weights))), jnp.ones((1, 1))), weights, cast(Array, study.clusters)
    )
    parts += [
        mean if design is None else _corrections(design, weights, cast(Array, study.clusters))
        for name, design in zip(model.names[1:], study.extra_designs, strict=True)
        if name not in model.rates_named("constant")
    ]
    parts += [mean] * (2 * len(model.pairs))
    return ClusterCorrection(*(jnp.concatenate(each) for each in zip(*parts, strict=True)))


def _corrections(design: Design, weights: PerPatient, clusters: PerPatient) -> tuple[Array, Array]:
    columns = design.columns * jnp.sqrt(weights / weights.sum())[None, :]

    def one(row: Parameters) -> tuple[Scalar, Scalar]:
        pull = row @ columns  # of each patient on this coefficient
        own = jax.ops.segment_sum(pull**2, clusters, len(clusters))
        absorbed = jax.ops.segment_sum((columns * pull[None, :]).T, clusters, len(clusters))
        lost = (absorbed**2).sum(axis=1)
        left = jnp.maximum((own - lost).sum(), 1e-12 * own.sum())
        square = own @ own - 2 * own @ lost + ((absorbed.T @ absorbed) ** 2).sum()
        return own.sum() / left, jnp.maximum(
            left**2 / jnp.maximum(square, 1e-20 * (own @ own)), 1.0
        )

    return lax.map(one, design.to_original)


def at_upper_limits(
    model: Model, study: Study, anchor: Anchor, drop: Scalar
) -> tuple[Array, Array]:
    """For each constant rate at 0, the fit with that rate held where the likelihood has fallen.

    Returns the outcome's parameters and the reported vector, with a row for each constant rate.
    The row of a rate that is not 0 is the fit itself.
    """
    blocks = blocks_of(model, study)

    def one(position: Array) -> tuple[Parameters, Array]:
        def solver(block: Block, equations: AnyEquations) -> Solution:
            if block.name != OUTCOME:
                return solve_concave(block, equations)
            return _held_at_limit(cast(Equations, equations), anchor, position, drop)

        roots = parameters_of(solve_blocks(blocks, study, solver))
        return roots[OUTCOME], reported_vector(model, study, roots)

    return lax.map(one, np.flatnonzero(belongs_to(model, study, model.rates_named("constant"))))


def _held_at_limit(equations: Equations, anchor: Anchor, position: Array, drop: Scalar) -> Solution:
    """The parameter is the root of the rate's odds, in which the loss is linear to quadratic."""
    is_held, least = (
        jnp.arange(len(anchor.parameters)) == position,
        equations.loss(anchor.parameters),
    )
    is_zero = anchor.parameters[position] ** 2 < _AT_ZERO

    def derivatives(point: Parameters) -> tuple[Scalar, Parameters, Matrix]:
        value, gradient, hessian = equations.derivatives(point)
        crossed = is_held[:, None] | is_held[None, :]
        return (
            value,
            jnp.where(is_held, 0.0, gradient),
            jnp.where(crossed, jnp.diag(1.0 * is_held), hessian),
        )

    def closer(_: int, state: tuple[Array, Scalar, Solution]) -> tuple[Array, Scalar, Solution]:
        """The secant method, on the logarithms of the odds and of the rise in the loss."""
        before, log_odds = state[:2]
        root = jnp.where(is_zero, jnp.exp(log_odds / 2), anchor.parameters[position])
        found = minimise(derivatives, jnp.where(is_held, root, anchor.parameters))
        now = jnp.array([log_odds, jnp.log(jnp.maximum(found.value - least, 1e-2) / drop)])
        power = jnp.clip(
            jnp.nan_to_num((now[1] - before[1]) / (now[0] - before[0]), nan=1.5), 0.5, 2
        )
        return now, jnp.minimum(log_odds - now[1] / power, 0.0), found

    first = jnp.log(jnp.clip(2 * drop * anchor.inverse_hessian[position, position], 1e-4, 0.1))
    zero = jnp.int32(0)
    nothing = Solution(anchor.parameters, least, anchor.inverse_hessian, zero, zero)
    return lax.fori_loop(0, _SEARCHES, closer, (jnp.full(2, jnp.nan), first, nothing))[2]
