from dataclasses import replace

import baselines
import designs
import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import (
    QUIET,
    STAGES,
    blips,
    close,
    columns_of,
    coverage_is_nominal,
    estimates,
    unbiased_with_coverage,
)
from scipy import stats
from scipy.special import expit

import jaxdtr as dtr
from jaxdtr._cli.paper import tables as paper

TWO_STAGE = dtr.scenarios.two_stage()


@pytest.fixture(scope="module")
def simulation():
    return dtr.simulate(TWO_STAGE, 500, seed=1)


@pytest.mark.parametrize(
    ("stages", "design"), [(1, dtr.scenarios.one_stage), (2, dtr.scenarios.two_stage)]
)
def test_samples_follow_the_papers_designs(stages, design):
    ours = design(100_000, gamma10=0.2, gamma01=0.2).sample(0)
    theirs = pd.DataFrame(baselines.draw(stages, np.random.default_rng(0), 100_000, 0.3, 0.2))
    assert set(ours) == set(theirs)
    assert ours["y"].count() == 30_000
    close(ours.corr(), theirs[ours.columns].corr(), 0.03)
    for name in ours:
        assert stats.ks_2samp(ours[name].dropna(), theirs[name].dropna()).pvalue > 1e-4


def test_the_true_blips_follow_the_coefficients():
    close(list(TWO_STAGE.truth(TWO_STAGE.parameters).values())[:2], [-0.3688, 0.0187], 5e-5)
    beta, psi = np.array([0.1, 1, 0.3, 0.4, -0.6, 0.7]), np.array([-0.2, 0.9, 0.4])
    scenario = dtr.scenarios.two_stage(400_000, beta=beta, psi=psi, delta=(0.8, -1.1))
    data = baselines.arrays(columns_of(scenario.sample(0)))
    pseudo = baselines.pseudo_outcome(data, np.r_[beta[[0, 1, 2, 3, 5, 4]], psi])
    close(
        list(scenario.truth(scenario.parameters).values())[:2],
        sm.OLS(pseudo, data.first).fit().params[3:],
        0.006,
    )


def test_the_mle_is_sound_and_the_naive_estimator_is_not(simulation):
    summary = simulation.summary()
    unbiased_with_coverage(summary.query("method == 'mle'"))
    assert summary.query("method == 'naive' and term == 'z2'")["coverage"].item() < 0.25


def test_agreement_with_table_2(simulation):
    printed = paper._printed("estimation").query(
        "table == 2 and validation_ratio == 0.3 and gamma10 <= 0.1"
    )
    both = simulation.summary().merge(
        printed, on=["method", "stage", "term"], suffixes=("", "_printed")
    )
    assert len(both) == 15
    for measure, rows in (("bias", both), ("empirical_se", both.query("stage == 2"))):
        assert (
            (rows[measure] - rows[f"{measure}_printed"]).abs()
            < 3.5 * np.sqrt(2) * rows[f"{measure}_mcse"]
        ).all()


@pytest.mark.parametrize("method", ["mle", "naive", "validation"])
def test_any_replicate_can_be_refitted_alone(simulation, method):
    rows = simulation.tidy().query(f"method == '{method}' and replicate == 321 and stage > 0")
    alone = dtr.fit(
        TWO_STAGE.sample(1, 321), STAGES, surrogate="y_star", outcome="y", method=method
    )
    close(
        rows[["estimate", "std_error", "conf_low"]],
        alone.tidy()[["estimate", "std_error", "conf_low"]],
    )
    close(estimates(simulation.refit(321, method)), estimates(alone), 1e-12)


def test_measures_and_their_monte_carlo_errors(simulation):
    rows = simulation.tidy().query(
        "method == 'naive' and stage == 1 and component == 'blip' and term == 'Intercept'"
    )
    row = simulation.summary().query("method == 'naive'").iloc[0]
    error, variance, n = (
        (rows["estimate"] - rows["truth"]).to_numpy(),
        rows["std_error"].to_numpy() ** 2,
        500,
    )
    spread, cover, power = (
        error.std(ddof=1),
        np.mean(error**2 < 1.959964**2 * variance),
        np.mean(rows["p_value"] < 0.05),
    )
    expected = {
        "bias": (error.mean(), spread / np.sqrt(n)),
        "empirical_se": (spread, spread / np.sqrt(2 * (n - 1))),
        "mean_se": (
            np.sqrt(variance.mean()),
            np.sqrt(variance.var(ddof=1) / (4 * n * variance.mean())),
        ),
        "rmse": (
            np.sqrt(np.mean(error**2)),
            np.sqrt(np.var(error**2, ddof=1) / (4 * n * np.mean(error**2))),
        ),
        "coverage": (cover, np.sqrt(cover * (1 - cover) / n)),
        "power": (power, np.sqrt(power * (1 - power) / n)),
        "width": (
            2 * 1.959964 * np.sqrt(variance).mean(),
            2 * 1.959964 * stats.sem(np.sqrt(variance)),
        ),
    }
    for name, figures in expected.items():
        close([row[name], row[f"{name}_mcse"]], figures)


def test_a_grid_shares_one_compilation_and_its_data(simulation, compilations):
    grid = TWO_STAGE.grid(gamma10=[0.1, 0.25], psi=[(0.25, 0.5, 0.5), (0, 1, 0)])
    with compilations() as seen:
        study = dtr.simulate(grid, 30, methods=["mle", "naive"], seed=1)
    assert seen == []
    summary = study.summary()
    assert list(summary.query("method == 'mle' and term == 'z2'")["truth"]) == [0.5, 1, 0.5, 1]
    assert {"scenario", "n", "gamma10", "psi"} < set(summary)
    close(
        study.tidy().query("scenario == 0 and method == 'mle'")["estimate"],
        simulation.tidy().query("method == 'mle' and replicate < 30")["estimate"],
        1e-9,
    )
    assert len(study.plot().axes) == 2 * 2 * 5  # measures, levels of psi, terms


@pytest.mark.slow
def test_the_nested_bootstrap_covers():
    summary = dtr.simulate(TWO_STAGE, 200, methods=["mle"], bootstrap=200).summary()
    coverage_is_nominal(summary["bootstrap_coverage"], 200)
    np.testing.assert_allclose(summary["bootstrap_width"], summary["width"], rtol=0.08)


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.usefixtures("unoptimised")
@pytest.mark.slow
def test_failures_are_counted_by_the_cause_that_fit_gives():
    with pytest.warns(dtr.AnalysisWarning, match="of 40 fits failed"):
        study = dtr.simulate(dtr.scenarios.smoking_trial(80), 40, methods=["mle"])
    causes = []
    for replicate in range(40):
        try:
            causes.append("converged" if study.refit(replicate).converged else "")
        except dtr.FitError as error:
            causes.append(error.diagnosis)
    assert list(study.tidy().groupby("replicate")["status"].first()) == causes
    assert (
        study.failures()["count"].sum()
        == study.summary()["failed"][0]
        == 40 - causes.count("converged")
    )


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.slow
def test_prediction_measures_against_exact_values():
    study = dtr.simulate(replace(designs.VALUE, n=300), 1, methods=["naive"])
    found = study.prediction(400_000).set_index("measure")["estimate"]
    fit, test = study.refit(0), replace(designs.VALUE, n=400_000).sample(5)
    psi, true_blip = blips(fit), 0.25 + 0.5 * test["z2"] + 0.5 * test["a1"]
    value = designs.true_value(
        lambda z1: np.sign(psi[:2] @ [1, z1]), lambda z2, a1: np.sign(psi[2:] @ [1, z2, a1])
    )
    best = designs.true_value(lambda _: -1, lambda z2, a1: np.sign(0.25 + 0.5 * z2 + 0.5 * a1))
    advice = [fit.recommend(test, stage)["treatment"] for stage in (1, 2)]
    agrees, free = (
        (advice[0] == -1, advice[1] == np.sign(true_blip)),
        test["x1"] + test["x2"] - 0.5 * test["a1"],
    )
    with pytest.warns(dtr.AnalysisWarning, match="far outside"):  # a few, beyond a study of 300
        predicted = fit.predict(test, treatment="recommended") > 0.5
    likely = free + true_blip.abs() > 0
    chance = expit(free + true_blip * advice[1])
    expected = {
        "value": value,
        "regret": best - value,
        "accuracy_stage1": agrees[0].mean(),
        "accuracy_stage2": agrees[1].mean(),
        "accuracy_joint": (agrees[0] & agrees[1]).mean(),
        "error_rate": (predicted != likely).mean(),
        "sensitivity": predicted[likely].mean(),
        "specificity": 1 - predicted[~likely].mean(),
        "outcome_error_rate": (predicted - chance).abs().mean(),
    }
    close(found[list(expected)], list(expected.values()), 0.005)


def own(key, n, parameters):
    x, a, noise = jax.random.normal(key, (3, n))
    return {
        "x": x,
        "a": a > 0,
        "y": jax.scipy.stats.norm.cdf(noise)
        < jax.nn.sigmoid(parameters["effect"] * x * (2 * (a > 0) - 1)),
    }


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.slow
def test_a_users_scenario_gets_its_truth_from_a_large_sample():
    scenario = dtr.Scenario(
        own, [dtr.Stage("a", "x", "x")], n=500, parameters={"effect": 0.7}, surrogate=None
    )
    study = dtr.simulate(scenario, 100)
    close(study.summary()["truth"], [0, 0.7], 0.01)
    with pytest.raises(dtr.InputError, match="fourth argument"):
        study.prediction()


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda: dtr.scenarios.two_stage(psi=(1, 2)), "psi must be 3 numbers"),
        (lambda: dtr.scenarios.one_stage(gamma10=0.6, gamma01=0.5), "below 1"),
        (lambda: TWO_STAGE.grid(gama10=[0.1]), "Did you mean 'gamma10'"),
        (
            lambda: dtr.simulate(replace(TWO_STAGE, stages=[dtr.Stage("a2", "scale(x1)")])),
            "no fixed truth",
        ),
        (lambda: dtr.simulate(replace(TWO_STAGE, truth={(1, "z1"): 0})), "truth lacks"),
        (lambda: dtr.simulate(dtr.scenarios.two_stage(validation_ratio=0)), "choices"),
        (
            lambda: dtr.Scenario(lambda key, n, p: {"x": jax.numpy.ones(3)}, STAGES).sample(),
            "has shape",
        ),
    ],
)
def test_bad_scenarios(run, message):
    with pytest.raises(dtr.Error, match=message):
        run()


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_the_truth_does_not_depend_on_the_methods():
    def generate(key, n, parameters):
        columns = own(key, n, parameters)
        return columns | {"w": 1.0 + 9 * (columns["x"] > 0)}

    scenario = dtr.Scenario(
        generate, [dtr.Stage("a")], n=500, parameters={"effect": 0.7}, surrogate=None
    )
    close(
        dtr.simulate(scenario, 2, methods={"weighted": {"weights": "w"}}).summary()["truth"],
        0,
        0.01,
    )


@pytest.mark.filterwarnings(QUIET)
def test_a_rate_at_0_has_a_sound_bootstrap_interval(tmp_path):
    scenario = dtr.scenarios.one_stage(n=500, gamma10=0.03, validation_ratio=0.2)
    options = {"methods": ["mle"], "bootstrap": 50, "checkpoint": tmp_path}
    study = dtr.simulate(scenario, 60, **options)
    zero = study.tidy().query("term == 'gamma10' and estimate == 0")
    assert len(zero) > 3
    assert zero["bootstrap_conf_high"].between(0.01, 0.3).all()
    assert (zero["bootstrap_std_error"] < 0.1).all()
    alone = study.refit(int(zero["replicate"].iloc[0]))
    assert alone.bootstrap(50).rates.loc["gamma10", "conf_high"] >= alone.rates["conf_high"].iloc[0]
    with pytest.raises(dtr.InputError, match="interval was None and is now 'percentile'"):
        dtr.simulate(scenario, 60, interval="percentile", **options)
