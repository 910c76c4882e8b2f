"""The whole fit as a pure function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, estimates, fit

import jaxdtr as dtr
from jaxdtr.core import Status, q_learning

SCENARIO = dtr.scenarios.two_stage(600, gamma10=0.15, gamma01=0.15, validation_ratio=0.5)
DATA = SCENARIO.sample(1)
WEIGHTS = np.random.default_rng(0).uniform(0.5, 2, 600)


@pytest.fixture(autouse=True)
def _float64():
    with jax.enable_x64():
        yield


def arrays(data=DATA, x2=None):
    x1, z1, a1, z2, a2 = (data[name].to_numpy(float) for name in ("x1", "z1", "a1", "z2", "a2"))
    one, x2 = np.ones(len(data)), data["x2"].to_numpy() if x2 is None else x2
    stages = [
        (np.c_[one, x1, z1], np.c_[one, z1], a1),
        (jnp.column_stack([one, x1, z1, a1, x2, z1 * a1]), np.c_[one, z2, a1], a2),
    ]
    return stages, data["y_star"].to_numpy(float), data["y"].to_numpy()


def flat(result):
    return jnp.concatenate(
        [p for pair in zip(result.treatment_free, result.blips, strict=True) for p in pair]
    )


def test_it_gives_what_fit_gives():
    result, expected = q_learning(*arrays(), WEIGHTS), fit(DATA.assign(w=WEIGHTS), weights="w")
    assert result.status == Status.CONVERGED
    close(flat(result), estimates(expected), 1e-8)
    close(result.rates, expected.rates["estimate"], 1e-8)
    close(result.covariance, expected.covariance, 1e-8)


def test_in_any_units():
    usual, moved = q_learning(*arrays()), q_learning(*arrays(x2=1e9 + 1e2 * DATA["x2"].to_numpy()))
    close(jnp.concatenate(moved.blips), jnp.concatenate(usual.blips), 1e-6)
    close(moved.treatment_free[1][4] * 1e2, usual.treatment_free[1][4], 1e-6)


def test_under_jit_and_vmap_over_weights_and_data_sets():
    samples = [arrays(SCENARIO.sample(seed)) for seed in (1, 2)]
    stacked, weights = (
        jax.tree.map(lambda *a: np.stack(a), *samples),
        np.stack([WEIGHTS.round(), WEIGHTS]),
    )
    results = jax.jit(jax.vmap(lambda data, w: flat(q_learning(*data, w))))(stacked, weights)
    close(results, [flat(q_learning(*s, w)) for s, w in zip(samples, weights, strict=True)], 1e-8)


@pytest.mark.slow
def test_derivatives_agree_with_finite_differences():
    along = np.random.default_rng(1).normal(size=(2, 600))

    def summary(steps):
        """A first-stage blip and its standard error, as weights, a rate and a covariate move."""
        data = arrays(x2=DATA["x2"].to_numpy() + steps[2] * along[1])
        result = q_learning(*data, WEIGHTS + steps[0] * along[0], gamma10=0.15 + steps[1])
        return jnp.stack([result.blips[0][0], jnp.sqrt(result.covariance[3, 3])])

    expected = np.array([(summary(h) - summary(-h)) / 2e-5 for h in 1e-5 * np.eye(3)]).T
    for mode in (jax.jacrev, jax.jacfwd):
        np.testing.assert_allclose(mode(summary)(jnp.zeros(3)), expected, rtol=1e-4)


def test_a_failure_is_a_status_and_never_a_number():
    stages, surrogate, outcome = arrays()
    coded_0_1 = [stages[0], (*stages[1][:2], 1.0 * (stages[1][2] > 0))]
    cases = {
        Status.BAD_INPUT: (coded_0_1, surrogate, outcome),
        Status.COLLINEAR: arrays(x2=DATA["x1"].to_numpy()),
        Status.WORSE_THAN_CHANCE: (stages, 1 - surrogate, outcome),
    }
    for status, arguments in cases.items():
        result = q_learning(*arguments)
        assert (result.status, np.isnan(flat(result)).all()) == (status, True)
    with pytest.raises(dtr.InputError, match="a row for each patient"):
        q_learning(stages, surrogate[1:], outcome)


def test_masked_outcomes_and_rows_of_padding():
    stages, surrogate, outcome = arrays()
    masked = np.ma.array(np.nan_to_num(outcome).astype(int), mask=np.isnan(outcome))
    close(flat(q_learning(stages, surrogate, masked)), flat(q_learning(*arrays())), 1e-12)
    is_real = np.arange(600) < 500
    padded = q_learning(*arrays(x2=np.where(is_real, DATA["x2"], np.nan)), 1.0 * is_real)
    close(flat(padded), flat(q_learning(*arrays(), 1.0 * is_real)), 1e-8)


def test_newton_has_exact_derivatives_on_unlike_scales():
    def solution(a):
        return dtr.core.newton(
            lambda x: (jnp.array([1e12, 1e-2]) * (x - a) ** 2).sum(), [0, 0]
        ).parameters

    close(jax.jacfwd(solution)(0.5), [1, 1], 1e-9)


def test_in_single_precision():
    expected = flat(q_learning(*arrays()))
    with jax.enable_x64(False):
        result = q_learning(*arrays())
        assert result.rates.dtype == np.float32
        close(flat(result), np.asarray(expected), 1e-3)


def test_newton_is_differentiable_in_both_modes_and_twice():
    def solution(a):
        """exp(x) - a x is least at log(a), where it is a - a log(a) and its curvature is a."""
        found = dtr.core.newton(lambda x: jnp.exp(x[0]) - a * x[0], jnp.zeros(1))
        return jnp.stack([found.parameters[0], found.value, found.inverse_hessian[0, 0]])

    for mode in (jax.jacfwd, jax.jacrev):
        close(mode(solution)(3.0), [1 / 3, -np.log(3), -1 / 9], 1e-6)
    close(jax.jit(jax.hessian(solution))(3.0), [-1 / 9, -1 / 3, 2 / 27], 1e-6)
    unbounded = jax.grad(lambda a: dtr.core.newton(lambda x: a * x[0], jnp.zeros(1)).parameters[0])
    assert np.isnan(unbounded(3.0))
