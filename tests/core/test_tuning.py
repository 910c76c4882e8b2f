"""What stands in for a slower library routine must give what that routine gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxdtr._fit.batch.kernel import call, float64
from jaxdtr.core._fits.resampling import random_words, replicate_key
from jaxdtr.core._tuning.logarithms import log, softplus


@given(st.integers(0, 2**63 - 1), st.integers(0, 2**32 - 1))
def test_the_random_stream_is_jax_s_own(seed, replicate):
    with float64():
        key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), np.uint32(replicate))
        expected = np.asarray(jax.random.bits(key, (6,), jnp.uint64)).view(np.uint32)[:11]
    assert list(call(_words, (), np.int64(seed), np.uint32(replicate))) == list(expected)


def _words(seed, replicate):
    return random_words(replicate_key(seed, replicate), 11)


def test_the_logarithm_is_right_to_rounding():
    rng = np.random.default_rng(0)
    values = np.concatenate(
        [np.exp(rng.uniform(-700, 700, 10_000)), 1 + rng.normal(size=10_000) / 9]
    )
    np.testing.assert_allclose(call(log, (), values), np.log(values), rtol=1e-15)
    edges = np.array([0, 1, np.inf, -1, np.nan])
    np.testing.assert_array_equal(call(log, (), edges), [-np.inf, 0, np.inf, np.nan, np.nan])


@pytest.mark.parametrize(("ours", "theirs"), [(log, jnp.log), (softplus, jax.nn.softplus)])
def test_their_derivatives_too(ours, theirs):
    points = np.array([1e-3, 0.7, 40.0] if ours is log else [-800, -3, 0, 2, 800.0])
    with float64():
        for _ in range(3):
            np.testing.assert_allclose(
                jax.vmap(ours)(points), jax.vmap(theirs)(points), rtol=1e-14, atol=1e-15
            )
            ours, theirs = jax.grad(ours), jax.grad(theirs)
