"""Steering XLA: what to store, what to skip, and how many replicates to take at once."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

from jaxdtr.core._arrays import is_for_accelerator, is_on_host

# XLA compiles a loop over less than this by another route, which fails on a barrier.
_SMALL_LOOP_BYTES = 1024


def computed_once(arrays: Any) -> Any:
    """Store these arrays. XLA would otherwise recompute them in each consumer's fused loop."""
    if is_on_host() or sum(leaf.nbytes for leaf in jax.tree.leaves(arrays)) < _SMALL_LOOP_BYTES:
        return arrays
    return lax.optimization_barrier(arrays)


def with_stored_noise(function: Callable[[], Any]) -> Any:
    """``function()``, with whatever real numbers it draws from a random key `computed_once`.

    XLA would otherwise turn the same bits into normal numbers for each column that they reach.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    jaxpr = closed.jaxpr

    def is_of(kind: Any, atom: Any) -> bool:
        return jax.dtypes.issubdtype(atom.aval.dtype, kind)

    draws = [s for s in jaxpr.eqns if any(is_of(jax.dtypes.prng_key, each) for each in s.invars)]
    noise = [each for step in draws for each in step.outvars if is_of(jnp.floating, each)]
    if noise and not jaxpr.effects:
        drawn = jax.core.eval_jaxpr(jaxpr.replace(outvars=noise), closed.consts)
        stored = {
            id(v): Literal(computed_once(each), v.aval)
            for v, each in zip(noise, drawn, strict=True)
        }

        def read(atoms: Any) -> list[Any]:
            return [stored.get(id(atom), atom) for atom in atoms]

        steps = [step.replace(invars=read(step.invars)) for step in jaxpr.eqns]
        jaxpr = jaxpr.replace(eqns=steps, outvars=read(jaxpr.outvars))
    return jax.tree.unflatten(jax.tree.structure(shapes), jax.core.eval_jaxpr(jaxpr, closed.consts))


def only_if(condition: Array, test: Callable[[Array], Array], values: Array) -> Array:
    """``condition & test(values)``, where the test is skipped if no replicate of a batch needs it.

    A ``cond`` under ``vmap`` would always run both branches.
    """

    def once(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # The values change, or XLA would hoist the test out of the loop.
        return ~carry[0], test(carry[2]), -carry[2]

    return lax.while_loop(lambda carry: carry[0], once, (condition, condition, values))[1]


def unless(is_done: Array, result: Any, finish: Callable[[Array], Any]) -> Any:
    """`result` if it `is_done`, and otherwise ``finish(is_done)``."""
    if not is_for_accelerator():
        return lax.cond(is_done, lambda: result, lambda: finish(is_done))
    # A batched cond would copy the data for every replicate, and would always run both branches.
    return lax.while_loop(lambda c: ~c[0], lambda c: (~c[0], finish(c[0])), (is_done, result))[1]


def in_batches(function: Callable[[Any], Any], inputs: Any, batch: int, count: Any) -> Any:
    """Map over the first `count` inputs, vectorising `batch` at a time; the rest are left as 0.

    `count` is not compiled in, so one program serves a chunk of any size and wastes nothing. A
    vectorised loop runs until its slowest replicate ends, whereas a replicate that runs alone skips
    the branches that it does not need.
    """
    if batch > 1:
        return by_batch(jax.vmap(function), inputs, batch, count)

    @jax.jit  # Traced once, for the shapes and for the loop.
    def one(k: Array) -> Any:
        return function(jax.tree.map(lambda leaf: _at(leaf, k), inputs))

    def fill(k: Array, results: Any) -> Any:
        return jax.tree.map(partial(_put, k), results, one(k))

    size, first = len(jax.tree.leaves(inputs)[0]), jnp.int32(0)
    empty = jax.tree.map(lambda s: jnp.zeros((size, *s.shape), s.dtype), jax.eval_shape(one, first))
    return lax.fori_loop(first, jnp.int32(count), fill, empty)


def by_batch(function: Callable[[Any], Any], inputs: Any, batch: int, count: Any) -> Any:
    """`in_batches`, for a function that takes and gives a whole batch."""
    batches = jax.tree.map(lambda leaf: leaf.reshape(-1, batch, *leaf.shape[1:]), inputs)
    results = in_batches(function, batches, 1, -(-count // batch))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), results)


def _at(values: Array, k: Array) -> Array:
    return lax.dynamic_index_in_dim(values, k, keepdims=False, allow_negative_indices=False)


def _put(k: Array, values: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(values, value, k, 0, allow_negative_indices=False)
