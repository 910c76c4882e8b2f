"""The bootstrap of the paper's two-stage design as others would write it for a GPU.

Each rival draws its resamples on the device, starts Newton's method from the study's own fit, stops
at jaxdtr's tolerance in float64, and then solves the first stage. Neither has any safeguard.
The `device` is "cuda" or "cpu", and a rival that cannot have it fails.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import baselines
import numpy as np

TOLERANCE, MOST_STEPS = 1e-12, 30


class Rival(NamedTuple):
    """`run` draws and refits that many resamples, and `refit` takes rows of counts."""

    run: Callable[[int], np.ndarray]
    refit: Callable[[np.ndarray], np.ndarray]


class Study(NamedTuple):
    """A study's arrays, and its solution with the rates as log odds."""

    data: baselines.Arrays
    free: np.ndarray

    @property
    def start(self) -> np.ndarray:
        """The last stage's nine coefficients, and then the two rates themselves."""
        return np.append(self.free[:-2], baselines.rates(self.free))


def solved(columns: baselines.Columns) -> Study:
    data, everyone = baselines.arrays(columns), np.ones(len(columns["y"]))
    rough = baselines.fit_bfgs(data, everyone, gtol=1e-4 * len(everyone))
    return Study(data, baselines.fit_newton(data, everyone, rough))


def plain_jax(study: Study, batch: int, device: str) -> Rival:
    """``vmap`` of Newton's method on ``jax.grad`` and ``jax.hessian``."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    data, start = jax.device_put((study.data, study.start), jax.devices(device)[0])
    n = len(data.design)

    def loss(point: Any, data: Any, weights: Any) -> Any:
        if_zero, if_one = data.offset + data.slope * point[-2:, None]
        chance = jax.nn.sigmoid(data.design @ point[:-2])
        return -weights @ jnp.log(if_zero + (if_one - if_zero) * chance)

    def refit(data: Any, weights: Any) -> Any:
        def step(state: Any) -> Any:
            point, _, steps = state
            gradient = jax.grad(loss)(point, data, weights)
            move = jnp.linalg.solve(jax.hessian(loss)(point, data, weights), gradient)
            return point - move, gradient @ move, steps + 1

        def is_far(state: Any) -> Any:
            return (state[1] >= TOLERANCE) & (state[2] < MOST_STEPS)

        last = jax.lax.while_loop(is_far, step, (start, jnp.inf, 0))[0][:-2]
        best = data.design[:, :6] @ last[:6] + jnp.abs(data.tailoring @ last[6:])
        weighted = data.first.T * weights
        return jnp.append(jnp.linalg.solve(weighted @ data.first, weighted @ best), last)

    def resampled(data: Any, number: Any) -> Any:
        drawn = jax.random.randint(jax.random.fold_in(jax.random.key(0), number), (n,), 0, n, "i4")
        return refit(data, jnp.zeros(n).at[drawn].add(1.0))

    drawn, given = (jax.jit(jax.vmap(each, (None, 0))) for each in (resampled, refit))

    def run(count: int) -> np.ndarray:
        batches = [drawn(data, np.arange(k, k + batch)) for k in range(0, count, batch)]
        return np.concatenate(jax.device_get(batches))

    return Rival(run, lambda counts: np.asarray(given(data, counts)))


def _terms(logit: Any, rates: Any, weights: Any, offset: Any, slope: Any) -> tuple[Any, ...]:
    """Each patient's weighted scores and information, by the log odds and the two rates."""
    p = logit.sigmoid()
    q = 1 - p
    if_zero, if_one = offset[0] + slope[0] * rates[:, :1], offset[1] + slope[1] * rates[:, 1:]
    inverse = 1 / (if_zero * q + if_one * p)
    by_logit = (if_one - if_zero) * p * q * inverse
    by_zero, by_one = slope[0] * q * inverse, slope[1] * p * inverse
    logit, zero, one = weights * by_logit, weights * by_zero, weights * by_one
    per_patient = logit, logit * (by_logit + p - q), zero * (by_logit + p), one * (by_logit - q)
    summed = zero, one, zero * by_zero, zero * by_one, one * by_one
    return *per_patient, *(each.sum(1) for each in summed)


def pytorch(study: Study, batch: int, device: str, is_compiled: bool = False) -> Rival:
    """Batched Newton with derivatives by hand, in which every sum over patients is a product."""
    import torch

    x, first, tailoring, offset, slope, start = (
        torch.as_tensor(each, device=device) for each in (*study.data, study.start)
    )
    n, terms = len(x), torch.compile(_terms, dynamic=False) if is_compiled else _terms

    def gram_of(design: Any) -> Callable[[Any], Any]:
        """Weighted Gram matrices, by one product with the distinct pairs of columns."""
        rows, others = torch.triu_indices(design.shape[1], design.shape[1], device=device)
        pairs, place = design[:, rows] * design[:, others], rows.new_empty((design.shape[1],) * 2)
        place[rows, others] = place[others, rows] = torch.arange(len(rows), device=device)
        return lambda weights: (weights @ pairs)[:, place]

    def solve(matrices: Any, vectors: Any) -> Any:
        return torch.linalg.solve_ex(matrices, vectors)[0]  # It does not wait to check for errors.

    gram, first_gram = gram_of(x), gram_of(first)

    def step(point: Any, weights: Any) -> tuple[Any, Any]:
        logit, curve, *mixed, zero, one, zeros, both, ones = terms(
            point[:, :-2] @ x.T, point[:, -2:], weights, offset, slope
        )
        score = torch.cat([logit @ x, zero[:, None], one[:, None]], 1)
        side = torch.stack([each @ x for each in mixed], 2)
        corner = torch.stack([zeros, both, both, ones], 1).view(-1, 2, 2)
        rows = torch.cat([gram(curve), side], 2), torch.cat([side.mT, corner], 2)
        move = solve(torch.cat(rows, 1), score)
        return point + move, (score * move).sum(1)

    def refit(weights: Any) -> Any:
        point = start.repeat(len(weights), 1)
        for _ in range(MOST_STEPS):
            point, decrement = step(point, weights)
            if not (decrement >= TOLERANCE).any():
                break
        best = (point[:, 6:9] @ tailoring.T).abs_().addmm_(point[:, :6], x[:, :6].T)
        return torch.cat([solve(first_gram(weights), best.mul_(weights) @ first), point[:, :-2]], 1)

    def resampled() -> Any:
        drawn = torch.randint(n, (batch, n), device=device)
        return refit(x.new_zeros(batch, n).scatter_add_(1, drawn, x.new_ones(()).expand(batch, n)))

    return Rival(
        lambda count: torch.cat([resampled() for _ in range(0, count, batch)]).cpu().numpy(),
        lambda counts: refit(torch.as_tensor(counts, device=device)).cpu().numpy(),
    )
