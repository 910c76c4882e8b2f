"""The steps of `Problem`, each against something that does not use them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import QUIET, SCENARIO, STAGES, close, estimates, fit, maximum
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import jaxdtr as dtr

ROLES = {"surrogate": "y_star", "outcome": "y"}
DATA = SCENARIO.sample(1)


@pytest.fixture(scope="module")
def p():
    return dtr.problem(DATA, STAGES, **ROLES)


def by_hand(linear, gamma10, gamma01):
    chance, y, read = expit(linear), DATA["y"].to_numpy(), DATA["y_star"].to_numpy()
    one = chance * np.where(read, 1 - gamma01, gamma01) * (y != 0)
    zero = (1 - chance) * np.where(read, gamma10, 1 - gamma10) * (y != 1)
    return np.log(one + zero).sum(), one / (one + zero)


def errors(covariance):
    return np.sqrt(np.diag(covariance))


def test_the_arrays_are_the_users_own_columns(p, fitted):
    x1, z1, a1, x2, z2, a2, y_star, y = DATA.to_numpy(float).T
    one, last = np.ones(len(DATA)), p.stages[1]
    assert p.labels == list(fitted.covariance.index[: len(p.labels)])
    free = {"Intercept": one, "x1": x1, "z1": z1, "a1": a1, "z1:a1": z1 * a1, "x2": x2}
    names = [label.split(".")[2] for label in p.labels if label.startswith("stage2.treat")]
    close(last.treatment_free, np.transpose([free[name] for name in names]))
    close(last.blip, np.c_[one, z2, a1])
    close(last.design, np.c_[last.treatment_free, last.blip * a2[:, None]])
    close(p.stages[0].treatment, a1)
    close(p.weights, one)
    close(p.surrogate, y_star)
    np.testing.assert_array_equal(p.outcome, y)


def test_the_two_steps_give_the_fit(p, fitted):
    last = p.solve()
    coefficients, covariance = p.backwards(last)
    close(coefficients, estimates(fitted))
    close(covariance, fitted.covariance.loc[p.labels, p.labels])
    close(last.rates, fitted.rates["estimate"])
    close(last.chance_true, by_hand(p.stages[1].design @ last.coefficients, *last.rates)[1])


@given(st.floats(0, 0.45), st.floats(0, 0.45), st.integers(0, 99))
def test_the_likelihood_is_the_formula_at_any_predictor(p, gamma10, gamma01, seed):
    linear, rates = np.random.default_rng(seed).normal(0, 3, len(DATA)), (gamma10, gamma01)
    rates = np.array(rates) + 1e-3
    close(p.log_likelihood(linear, rates), by_hand(linear, *rates)[0])


def test_a_penalty_on_coefficients_and_rates_is_subtracted(p):
    def penalty(b, rates):
        return 5 * (b[-2:] ** 2).sum() + 400 * (rates[0] - 0.1) ** 2

    design = p.stages[1].design
    best, _ = maximum(
        lambda x: by_hand(design @ x[:-2], *x[-2:])[0] - penalty(x[:-2], x[-2:]),
        np.r_[np.zeros(9), 0.2, 0.2],
        [(None, None)] * 9 + [(0.01, 0.45)] * 2,
    )
    last = p.solve(penalty=penalty)
    close(np.r_[last.coefficients, last.rates], best, 2e-5)


def test_a_loop_over_penalties_compiles_once_and_sees_each(p, compilations):
    def size(strength):
        return abs(p.solve(penalty=lambda b, _: strength * b[-1] ** 2).coefficients[-1])

    sizes = [size(1.0)]
    with compilations() as seen:
        sizes += [size(10.0), size(100.0)]
    assert not seen
    assert sizes[0] > sizes[1] > sizes[2]


def test_given_outcomes_may_be_fractional_or_missing(p):
    outcome = np.random.default_rng(0).beta(1 + DATA["y_star"], 1)
    outcome[::9] = np.nan
    model = sm.GLM(outcome, p.stages[1].design, sm.families.Binomial(), missing="drop")
    expected, last = model.fit(cov_type="HC0", tol=1e-12), p.solve(outcome=outcome)
    close(last.coefficients, expected.params)
    close(errors(last.covariance), expected.bse)


@given(st.lists(st.floats(0, 150), min_size=3, max_size=3))
def test_the_lasso_meets_the_conditions_of_an_optimum(p, strengths):
    last = p.solve(l1=dict(zip(p.labels[-3:], strengths, strict=True)))
    design, b = p.stages[1].design, last.coefficients
    slopes = design.T @ (by_hand(design @ b, *last.rates)[1] - expit(design @ b))
    bounds = np.r_[np.zeros(6), strengths]
    close(slopes[b != 0], (bounds * np.sign(b))[b != 0], 1e-3)
    assert (np.abs(slopes[b == 0]) <= bounds[b == 0] + 1e-3).all()


def test_draws_have_the_sandwichs_spread_and_valid_rates(p):
    last = p.solve()
    with jax.enable_x64():
        draws = jax.device_get(jax.lax.map(last.draw, jax.random.split(jax.random.key(0), 1000)))
    np.testing.assert_allclose(np.std(draws.coefficients, 0), errors(last.covariance), rtol=0.1)
    assert (draws.rates > 0).all()


def test_earlier_stages_follow_from_coefficients_or_from_values(p, fitted):
    stage, last = p.stages[1], p.solve()
    b = last.coefficients
    close(p.backwards(b)[0], estimates(fitted))
    close(errors(p.backwards((b, last.covariance))[1])[-9:], errors(last.covariance))
    free, blip = np.sin(stage.treatment_free @ b[:6]), np.tanh(stage.blip @ b[6:])
    expected = sm.OLS(free + np.abs(blip), p.stages[0].design).fit().params
    close(p.backwards((free, blip))[0][:5], expected)


@pytest.mark.filterwarnings(QUIET)
def test_counts_are_copies(p):
    counts = np.random.default_rng(0).poisson(1, len(DATA))
    expected, copies = fit(DATA.loc[DATA.index.repeat(counts)]), p.with_counts(counts)
    coefficients, covariance = copies.backwards(copies.solve())
    close(coefficients, estimates(expected))
    close(errors(covariance), estimates(expected, "std_error"))
    stages = [(s.treatment_free, s.blip, s.treatment) for s in p.stages]
    with jax.enable_x64():
        result = dtr.core.q_learning(stages, p.surrogate, p.outcome, counts=counts)
    close(errors(result.covariance)[:14], estimates(expected, "std_error"))


def test_it_is_a_pytree_that_can_be_differentiated(p):
    last = p.solve()

    def at(problem, b):
        return problem.log_likelihood(problem.stages[-1].design @ b, last.rates)

    with jax.enable_x64():
        close(jax.jit(jax.grad(at, 1))(p, last.coefficients), np.zeros(9), 1e-4)
    assert jax.jit(at)(p, last.coefficients) == pytest.approx(at(p, last.coefficients), rel=1e-5)


def test_a_failed_solve_is_nan(p):
    last = p.solve(outcome=DATA["x1"] > 0)
    assert np.isnan([*last.coefficients, *last.chance_true, *p.backwards(last)[0]]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.solve(l1={"stage2.blip.z": 1}), "Did you mean 'stage2.blip.z2'"),
        (lambda p: p.solve(l1={"stage1.blip.z1": 1}), "no coefficient of the last stage"),
        (lambda p: p.solve(l1={"stage2.blip.z2": -1}), "at least 0"),
        (lambda p: p.solve(l1=20), "must be a dict"),
        (lambda p: p.solve(outcome=[0, 1]), "each of the problem's 2,000 patients"),
        (lambda p: p.solve(penalty=lambda b, rates: b**2), "penalty must return one number"),
        (lambda p: p.backwards(np.zeros(14)), "last stage's 9 coefficients"),
        (lambda p: p.backwards(np.zeros(9), gain=lambda b, v: b.sum()), "for each patient"),
        (lambda p: p.log_likelihood(np.zeros(2000)), "needs rates="),
        (lambda p: p.log_likelihood(np.zeros(2000), 0.1), "rates must be"),
        (lambda _: dtr.problem(DATA, STAGES, **ROLES, method="naive"), "takes no method="),
    ],
)
def test_mistakes_are_named(p, call, message):
    with pytest.raises(dtr.InputError, match=message):
        call(p)


def test_newton_compiles_once_for_a_loop_over_data(compilations):
    def centre(values):
        return dtr.core.newton(lambda at: ((at[0] - values) ** 2).sum(), jnp.zeros(1)).parameters

    with jax.enable_x64():
        close(centre(np.arange(5.0)), [2])
        with compilations() as seen:
            close(centre(np.arange(5.0) + 3), [5])
    assert not seen
