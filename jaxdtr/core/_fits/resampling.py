"""Bootstrap replicates as vectors of counts, and the random stream that they are drawn from."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdtr.core._study import Study
from jaxdtr.core._tuning.control import computed_once

GENERATOR = "threefry2x32"
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA
_METHOD_STREAM = 2**31 + 2


def replicate_key(seed: Array | int, index: Array | int) -> Array:
    """The key of one replicate. Threefry's stream, unlike Philox's, is stable between releases."""
    return fold_in(jax.random.key(seed, impl=GENERATOR), index)


def resample(study: Study, key: Array, size: Array, outer_key: Array | None = None) -> Study:
    """Draw `size` patients or clusters with replacement, and redraw any external table.

    With `outer_key`, draw from the full-size resample of that key: a double bootstrap. The result
    depends on the keys and the number of units, and not on the padding.
    """
    rows = len(study.counts if study.origin is None else study.origin)
    drawn = _draw(key, rows, study.units)
    if outer_key is not None:
        drawn = _draw(outer_key, rows, study.units)[drawn]
        study = _redraw_external(study, outer_key, 1.0)
    taken = jnp.where(jnp.arange(rows) < size, 1.0, 0.0)
    if study.origin is not None:
        drawn = study.origin.at[drawn].get(mode="promise_in_bounds")
    counts = jnp.zeros(len(study.counts)).at[drawn].add(taken, mode="promise_in_bounds")
    if study.clusters is not None:
        counts = counts[study.clusters] * study.counts
    study = _redraw_external(study, key, size / study.units)
    return with_key(study, key)._replace(counts=counts)


def with_key(study: Study, key: Array) -> Study:
    """Give a user's method its own random numbers in the replicate that has this key."""
    if study.key is None:
        return study
    return study._replace(key=jax.random.key_data(fold_in(key, _METHOD_STREAM)))


def random_words(key: Array, count: int) -> Array:
    """32-bit words, two from each turn of the generator. Word i does not depend on `count`."""
    # The same bits as ``jax.random.bits(key, (ceil(count / 2),), uint64)``.
    pairs = _threefry(key, jnp.arange(-(-count // 2), dtype=jnp.uint32))
    return lax.bitcast_convert_type(computed_once(pairs), jnp.uint32).ravel()[:count]


def _draw(key: Array, rows: int, units: Array) -> Array:
    """A random index below `units` for each row."""
    # This takes one word where randint takes two. No unit's chance is off by more than 2**-32.
    words = random_words(key, rows).astype(jnp.uint64)
    return ((words * units.astype(jnp.uint64)) >> 32).astype(jnp.int32)


def _redraw_external(study: Study, key: Array, share: Array | float) -> Study:
    """Resample the external table, at `share` times its size.

    Each row is binomial given its total, which the other study's design fixed.
    """
    if study.external is None:
        return study
    totals = study.external.sum(axis=-1)
    sizes = jnp.ceil(share * totals)
    chance = study.external[..., 1] / jnp.maximum(totals, 1)
    ones = jax.random.binomial(jax.random.fold_in(key, 1), sizes, chance)
    return study._replace(external=jnp.stack([sizes - ones, ones], axis=-1))


def fold_in(key: Array, number: Array | int) -> Array:
    """The same key as ``jax.random.fold_in`` gives, by the faster `_threefry`."""
    bits = computed_once(_threefry(key, jnp.asarray(number, jnp.uint32)))
    words = lax.bitcast_convert_type(bits, jnp.uint32)[::-1]
    return jax.random.wrap_key_data(words, impl=GENERATOR)


def _threefry(key: Array, counters: Array) -> Array:
    """Threefry-2x32 of Salmon and others (2011), with 20 rounds: JAX's own stream, in one pass.

    On a CPU, JAX makes it a loop that takes three times as long.
    """
    first, second = jax.random.key_data(key)
    keys = first, second, first ^ second ^ jnp.uint32(_PARITY)
    left, right = first, counters + second
    for turn in range(1, 6):
        for places in _ROTATIONS[(turn - 1) % 2]:
            left = left + right
            right = left ^ ((right << places) | (right >> (32 - places)))
        left, right = left + keys[turn % 3], right + (keys[(turn + 1) % 3] + turn)
    return (left.astype(jnp.uint64) << 32) | right.astype(jnp.uint64)
