"""A method's further columns, its weights, its own numbers and a rule that is not linear."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import SCENARIO, STAGES, close, fit
from scipy.special import expit

import jaxdtr as dtr

pytestmark = pytest.mark.usefixtures("unoptimised")


def test_weights_give_the_weighted_regressions_and_their_sandwiches():
    data = SCENARIO.sample(2)[:600].drop(columns="y")
    w1, w2 = np.random.default_rng(0).uniform(0.2, 3, (2, 600))
    p = dtr.problem(data, STAGES, outcome="y_star")
    last = p.solve(weights=40 * w2)
    coefficients, covariance = p.backwards(last, weights=[w1])
    first, second = (np.asarray(stage.design) for stage in p.stages)
    family = sm.families.Binomial()
    glm = sm.GLM(data["y_star"].to_numpy(), second, family, var_weights=w2).fit(cov_type="HC0")
    close(last.coefficients, glm.params, 1e-6)
    close(last.covariance, glm.cov_params(), 1e-6)
    free = p.stages[1].treatment_free.shape[1]
    best = second[:, :free] @ glm.params[:free] + np.abs(p.stages[1].blip @ glm.params[free:])
    close(coefficients[:5], sm.WLS(best, first, w1).fit().params, 1e-6)
    # With the same weights at both stages, it is the fit that has them as sampling weights.
    weighted = dtr.fit(data.assign(w=w2), STAGES, outcome="y_star", weights="w", method="mle")
    close(p.backwards(last, weights=[w2])[1], weighted.covariance, 1e-6)
    assert not np.allclose(covariance, weighted.covariance, atol=1e-4)
    assert np.isnan(p.solve(weights=w2 - 1).coefficients).all()
    with pytest.raises(dtr.InputError, match="each of the 1 earlier stage"):
        p.backwards(last, weights=w1)


def bent(x):
    return jnp.where(jnp.abs(x) > 0.8, 1.0, -1.0)


def generate(key, n, parameters, forced):
    x, noise = jax.random.normal(key, (n,)), jax.random.uniform(jax.random.fold_in(key, 1), (4, n))
    a = forced.get("a", jnp.sign(noise[0] - 0.5))
    chance = jax.nn.sigmoid(0.3 * x + a * bent(x))
    y = noise[1] < chance
    outcomes = {"y": y, "y_star": y ^ (noise[2] < 0.1), "validated": noise[3] < 0.5}
    return {"x": x, "a": a, "square": x**2, "probability": chance} | outcomes


BENT = dtr.Scenario(generate, [dtr.Stage("a", "x", "x")], n=600, truth={(0, "mean square"): 1.0})


def steps(p, key):
    """The blip takes one value inside the known threshold, and another outside it."""
    stage, last = p.stages[0], p.solve()
    outer, score = p.columns["square"] > 0.64, stage.treatment * (last.chance_true - 0.5)
    means = [jnp.average(score, weights=p.weights * (outer == side)) for side in (True, False)]
    coefficients, covariance = p.backwards(last)
    return {
        "coefficients": coefficients,
        "covariance": covariance,
        "extras": {"mean square": jnp.average(p.columns["square"], weights=p.weights)},
        "rule": lambda blip: jnp.where(jnp.abs(blip[:, 1]) > 0.8, *means),
    }


STEPS = dtr.Method(steps, columns="square")


def best_value():
    x = np.random.default_rng(0).normal(size=10**6)
    return expit(0.3 * x + 1).mean()


def test_a_fit_advises_and_is_valued_by_the_rule_as_it_is(tmp_path):
    data = BENT.sample()
    result, best = fit(data, BENT.stages, method=STEPS), np.where(data["x"].abs() > 0.8, 1, -1)
    advice = result.recommend(data)
    assert (advice["treatment"] == best).all()
    assert (np.sign(advice["blip"]) == best).all()
    assert advice["conf_low"].isna().all()
    assert (result.followed()["all_stages"] == (data["a"] == best)).all()
    regimes = {"own": None, "best": [lambda rows: np.where(rows["x"].abs() > 0.8, 1, -1)]}
    values = result.value(regimes, estimator="doubly_robust", propensity=0.5)
    close(values["estimate"][0], values["estimate"][1], 1e-9)
    assert "That of the method steps" in str(result)
    for write in (result.save, result.report):
        with pytest.raises(dtr.InputError, match="linear in the blip's terms"):
            write(tmp_path / "out.html")
    close(result.extras["mean square"], data["square"].mean())
    boot = result.bootstrap(5)
    close(boot.extras["mean square"][3], np.average(data["square"], weights=boot.counts(3)))


@pytest.mark.slow
def test_a_simulation_scores_the_rule_as_it_is():
    study = dtr.simulate(BENT, 40, methods=["mle", STEPS], estimands="value", propensity=0.5)
    scores = study.prediction().pivot(index="measure", columns="method", values="estimate")
    close(scores.loc["value", "steps"], best_value(), 0.002)
    close(scores.loc[["regret", "accuracy_joint"], "steps"], [0, 1], 1e-9)
    assert scores.loc["regret", "mle"] > 0.15
    values = study.summary(of="value").set_index("method").loc["steps"]
    assert abs(values["bias"]) < 3.5 * values["bias_mcse"]
    own = study.refit(2, "steps").value(estimator="doubly_robust", propensity=0.5)
    row = study.tidy(of="value").query("method == 'steps' and replicate == 2")
    close(row[["estimate", "std_error"]], own[["estimate", "std_error"]], 1e-6)
    (extra,) = study.summary(of="extras").itertuples()
    assert (extra.term, extra.truth) == ("mean square", 1)
    assert abs(extra.bias) < 3.5 * extra.bias_mcse < 0.05


def test_a_model_with_no_rule_is_said_to_be_projected():
    @dtr.Method
    def oracle(p, key):
        x = p.stages[0].blip[:, 1]
        return p.backwards((0.3 * x, bent(x)))

    study = dtr.simulate(BENT, 3, methods=[oracle])
    with pytest.warns(dtr.AnalysisWarning, match="returns no rule"):
        study.prediction(100)
    assert any("returns no rule" in note for note in study.refit(0).notes)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (lambda p: {"strength": 1.0}, "put numbers of its own under 'extras'"),
        (lambda p: {"extras": {"all": p.weights}}, "names to single numbers"),
        (lambda p: {"extras": {"s": p.columns["age"].sum()}}, r"columns=\['age'\]"),
        (lambda p: {"rule": [None, None]}, "each of the 1 stage"),
        (lambda p: {"rule": lambda blip: jnp.ones((len(blip), 3))}, "a row of 2 effects"),
    ],
)
def test_mistakes_are_named(more, message):
    method = dtr.Method(lambda p, key: {"coefficients": jnp.zeros(4)} | more(p))
    with pytest.raises(dtr.InputError, match=message):
        fit(BENT.sample(), BENT.stages, method=method)


def test_a_rule_that_gives_nan_advises_nobody():
    def logged(shift):
        def method(p, key):
            return {
                "coefficients": p.backwards(p.solve())[0],
                "rule": lambda b: jnp.log(b[:, 1] + shift),
            }

        data = SCENARIO.sample()
        return fit(data, dtr.Stage("a2", "x1", "x1"), method=dtr.Method(method)), data

    with pytest.raises(dtr.FitError) as caught:
        logged(0.0)
    assert caught.value.diagnosis == "not_finite"
    result, data = logged(4.5)
    with pytest.raises(dtr.InputError, match="rule gives NaN"):
        result.recommend(data.assign(x1=-4.6))
