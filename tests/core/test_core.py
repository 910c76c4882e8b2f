import baselines
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, columns_of, python
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, log_expit
from statsmodels.tools.numdiff import approx_fprime

import jaxdtr as dtr
from jaxdtr import core
from jaxdtr.core._solvers.linalg import factorise


@pytest.fixture(autouse=True)
def strict_float64():
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        yield


@pytest.fixture
def arrays(study):
    columns = columns_of(study)
    return baselines.arrays(columns).design, columns["y_star"], columns["y"]


def test_likelihood_is_the_papers_formula(arrays):
    design, y_star, y = arrays
    beta, gamma10, gamma01 = np.linspace(-0.5, 0.5, 9), 0.15, 0.05
    p = expit(design @ beta)
    joint = np.where(
        y == 1,
        np.where(y_star, 1 - gamma01, gamma01) * p,
        np.where(y_star, gamma10, 1 - gamma10) * (1 - p),
    )
    reported = gamma10 + (1 - gamma10 - gamma01) * p
    expected = np.log(np.where(np.isnan(y), np.where(y_star, reported, 1 - reported), joint)).sum()
    close(core.log_likelihood(beta, *arrays, gamma10=gamma10, gamma01=gamma01), expected, 1e-9)


@pytest.mark.parametrize("fixed", [{}, {"gamma01": 0.1}, {"gamma10": 0.2, "gamma01": 0.1}])
def test_derivatives_match_finite_differences(arrays, fixed):
    point = np.linspace(-0.4, 0.5, 11 - len(fixed))
    function = jax.jit(lambda at: core.log_likelihood(at, *arrays, **fixed))
    gradient = jax.jit(jax.grad(function))
    close(
        gradient(point), approx_fprime(point, lambda at: float(function(at)), centered=True), 1e-5
    )
    close(
        jax.jit(jax.hessian(function))(point),
        approx_fprime(point, lambda at: np.array(gradient(at)), centered=True),
        1e-5,
    )


@pytest.mark.parametrize("logit", [-5000.0, -200.0, -40.0, 0.0, 40.0, 200.0, 5000.0])
@pytest.mark.parametrize("reading", [0.0, 1.0])
def test_extreme_logits_with_rates_of_zero(logit, reading):
    def function(at):
        return core.patient_log_likelihood(at, 0.0, 0.0, reading, jnp.nan)

    sign = 2 * reading - 1
    close(function(logit), log_expit(sign * logit), 1e-12)
    close(jax.grad(function)(logit), sign * expit(-sign * logit), 1e-12)
    close(jax.hessian(function)(logit), -expit(logit) * expit(-logit), 1e-12)


@given(st.floats(-30, 30), st.floats(0, 0.49), st.floats(0, 0.49))
def test_the_chances_of_all_records_sum_to_one(logit, gamma10, gamma01):
    def chance(readings, y):
        return np.exp(core.patient_log_likelihood(logit, gamma10, gamma01, jnp.array(readings), y))

    records = [[0.0, 0.0], [0.0, 1.0], [1.0, 0.0], [1.0, 1.0]]
    close(sum(chance(r, np.nan) for r in records), 1, 1e-12)
    close(sum(chance(r, y) for r in records for y in (0.0, 1.0)), 1, 1e-12)
    close(
        chance([1.0, np.nan], np.nan),
        chance([1.0, 0.0], np.nan) + chance([1.0, 1.0], np.nan),
        1e-12,
    )


@given(st.floats(-1e3, 1e3), st.floats(-1e3, 1e3), st.floats(0, 0.99))
def test_rates_stay_in_the_triangle(u, v, fixed):
    for gamma10, gamma01 in (
        core.constrain_rates(jnp.array([u, v])),
        core.constrain_rates(jnp.array([u]), gamma01=fixed),
    ):
        assert min(gamma10, gamma01) >= 0
        assert gamma10 + gamma01 < 1
    assert gamma01 == fixed


def test_weights_under_vmap_are_repeated_rows(arrays):
    counts = np.random.default_rng(0).integers(0, 3, (2, 2000))
    point = np.full(11, 0.3)
    batched = jax.vmap(lambda w: core.log_likelihood(point, *arrays, w))(counts.astype(float))
    repeated = [
        core.log_likelihood(point, *(np.repeat(a, c, axis=0) for a in arrays)) for c in counts
    ]
    close(batched, repeated, 1e-9)


def test_precision_is_the_callers(arrays):
    single = [np.float32(a) for a in (np.full(11, 0.3), *arrays)]
    with jax.enable_x64(False):
        hessian = jax.jit(jax.hessian(core.log_likelihood))(*single)
    assert hessian.dtype == np.float32
    np.testing.assert_allclose(
        hessian,
        jax.jit(jax.hessian(core.log_likelihood))(np.full(11, 0.3), *arrays),
        rtol=1e-3,
        atol=1e-2,
    )


def test_many_patients_are_not_mistaken_for_readings():
    with pytest.raises(dtr.InputError, match="one patient"):
        core.patient_log_likelihood(jnp.zeros(3), 0.1, 0.1, jnp.ones(3), jnp.ones(3))


def test_newton_under_vmap_from_indefinite_starts_and_a_saddle():
    def double_well(x):
        return (x[0] ** 2 - 1) ** 2 + 5 * (x[1] - x[0] ** 2) ** 2

    starts = jnp.array([[0.0, 0.0], [0.1, 3.0], [-4.0, -4.0], [1.0, 1.0]])
    solutions = jax.vmap(lambda start: core.newton(double_well, start))(starts)
    assert (np.array(solutions.status) == core.Status.CONVERGED).all()
    close(np.abs(solutions.parameters), 1, 1e-8)


def test_newton_reports_failures():
    assert (
        int(core.newton(lambda x: jnp.log(x[0]), jnp.array([-1.0])).status)
        == core.Status.NOT_FINITE
    )
    assert int(core.newton(lambda x: x[0], jnp.array([0.0])).status) == core.Status.NOT_CONVERGED


def test_newton_on_the_likelihood_agrees_with_scipy(arrays, study):
    solution = core.newton(
        lambda at: -core.log_likelihood(at, *arrays), jnp.array([0.0] * 9 + [0.35] * 2)
    )
    expected = baselines.fit_bfgs(baselines.arrays(columns_of(study)), np.ones(2000))
    close(solution.parameters[:9], expected[:9])
    close(core.constrain_rates(solution.parameters[9:]), baselines.rates(expected))


@jax.jit
def inverse(matrix):
    return factorise(matrix).inverse()


@given(st.integers(0, 10_000))
def test_factorisation_inverts_definite_matrices_and_mends_others(seed):
    root = np.random.default_rng(seed).normal(size=(6, 9))
    close(np.array(inverse(root @ root.T)) @ (root @ root.T), np.eye(6), 1e-9)
    assert np.linalg.eigvalsh(inverse(root[:, :6] + root[:, :6].T)).min() > 0


def test_using_jaxdtr_leaves_jax_settings_alone():
    code = """
import jax, jaxdtr as dtr
from jaxdtr import *
assert not jax.live_arrays()
before = dict(jax.config.values)
scenario = dtr.scenarios.one_stage()
fit = dtr.fit(scenario.sample(), scenario.stages, surrogate="y_star", outcome="y")
assert jax.config.values == before
print(jax.numpy.ones(1).dtype, fit.tidy()["estimate"].dtype)
"""
    assert python(code).split() == ["float32", "float64"]


@pytest.mark.parametrize("bad", [0.7, -1.0, 2.0])
@pytest.mark.parametrize("column", [0, 1])
def test_an_outcome_that_is_not_0_or_1_gives_nan(bad, column):
    good = np.array([[1.0, 0.0, 1.0], [1.0, np.nan, np.nan]])
    records, at, design = good.copy(), np.array([0.2, 0.3, 0.3]), np.ones((3, 1))
    records[column, 2] = bad
    both = jax.value_and_grad(dtr.core.log_likelihood)
    value, gradient = both(at, design, *records)
    assert np.isnan([value, *gradient]).all()
    weights = np.array([1.0, 1.0, 0.0])
    close(both(at, design, *records, weights)[1], both(at, design[:2], *good[:, :2])[1])
