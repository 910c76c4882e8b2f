import designs
import numpy as np
import pandas as pd
import pytest
import wrong_models
from helpers import QUIET, close, coverage_is_nominal, fit
from scipy.special import expit

import jaxdtr as dtr

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.fixture(scope="module")
def data():
    return designs.VALUE.sample(1)


@pytest.fixture(scope="module")
def result(data):
    return fit(data)


@pytest.mark.slow
def test_against_the_true_value():
    table = pd.concat([designs.value_errors(k) for k in range(150)])
    for _, rows in table.groupby(["regime", "estimator"]):
        error = rows["estimate"] - rows["truth"]
        assert abs(error.mean()) < 3.5 * error.sem() + 0.1 * error.std()
        coverage_is_nominal(
            ((rows["conf_low"] <= rows["truth"]) & (rows["truth"] <= rows["conf_high"])).mean(), 150
        )


@pytest.mark.filterwarnings("ignore:The propensity")  # It is wrong, which the algebra allows.
def test_one_stage_by_hand_with_known_rates_and_propensity(data):
    options = {"rates": dtr.Rates(0.15, 0.1), "accept": "propensity_contradicted"}
    result = fit(data, dtr.Stage("a2", "x1 + x2", "z2"), outcome=None, **options)
    table = result.value(lambda d: d["z2"], propensity=0.4).set_index("estimator")
    corrected, model = (data["y_star"] - 0.15) / 0.75, result.predict(data.assign(a2=data["z2"]))
    weight = (data["a2"] == data["z2"]) / np.where(data["a2"] == 1, 0.4, 0.6)
    ipw = np.average(corrected, weights=weight)
    close(table["estimate"], [(model + weight * (corrected - model)).mean(), ipw, model.mean()])
    design = data.eval("one = 1").eval("za = z2 * a2")[["one", "x1", "x2", "a2", "za"]].to_numpy()
    risk = result.predict().to_numpy()
    hats = (np.linalg.qr(design * np.sqrt(risk * (1 - risk))[:, None])[0] ** 2).sum(axis=1)
    influence = weight * (corrected - ipw) / weight.sum()
    close(table["std_error"]["ipw"], np.linalg.norm(influence / np.sqrt(1 - hats)))
    assert (table["followed"] == (weight > 0).sum()).all()


def test_one_stage_by_hand_with_the_design_based_outcome():
    data = wrong_models.UNBLINDED.sample(1)
    with pytest.warns(dtr.AnalysisWarning, match="not to be constant"):
        result = fit(data, dtr.Stage("a", "z + x", "x"), validation_chance=dtr.Known("pi"))
    (gamma10, gamma01), p = result.rates["estimate"], result.predict()
    one = p * np.where(data["y_star"], 1 - gamma01, gamma01)
    m = one / (one + (1 - p) * np.where(data["y_star"], gamma10, 1 - gamma10))
    outcome, chance = m + (data["y"] - m).fillna(0) / data["pi"], expit(1 - data["x"])
    table = result.value(1, propensity=chance).set_index("estimator")
    weight, model = (data["a"] == 1) / chance, result.predict(treatment=1)
    expected = [(model + weight * (outcome - p)).mean(), np.average(outcome, weights=weight)]
    close(table["estimate"][:2], expected)
    assert table["rests_on"]["ipw"] == "propensities; chances of validation"


def test_a_wrong_outcome_model_does_not_bias_the_weighted_values():
    rng, n = np.random.default_rng(0), 200_000
    z, a = rng.normal(size=n), rng.choice([-1, 1], n)
    y = rng.random(n) < expit(-1 + 1.2 * z + 0.4 * a)
    data = pd.DataFrame({"x": np.exp(z), "a": a, "y_star": y ^ (rng.random(n) < 0.1)})
    result = fit(data.assign(y=np.where(rng.random(n) < 0.05, y, np.nan)), dtr.Stage("a", "x"))
    table = result.value(1, propensity=0.5)[:2]
    assert (
        (table["estimate"] - expit(-0.6 + 1.2 * z).mean()).abs() < 3.5 * table["std_error"]
    ).all()
    assert (table["std_error"] < 0.006).all()


def test_one_unverified_outcome_costs_almost_nothing():
    data = wrong_models.reported_trial(1, (0.2, 0.2), (0.2, 0.2), validated=(1, 1))
    whole, blanked = (
        fit(d, dtr.Stage("a", "x")).value({"1": 1, "0": 0}, propensity=0.5)
        for d in (data, data.assign(y=data["y"].mask(data.index == 0)))
    )
    np.testing.assert_allclose(blanked["std_error"], whole["std_error"], rtol=0.01)
    close(blanked["estimate"], whole["estimate"], 0.003)


def test_where_some_had_no_chance_it_says_what_it_rests_on():
    data, stage = wrong_models.reported_trial(1, validated=(0, 0.6)), dtr.Stage("a", "x")
    with pytest.warns(dtr.AnalysisWarning) as seen:
        table = fit(data, stage, accept="unmeasured_rate").value(1, propensity=0.5)
    assert any("right only if the error model" in str(each.message) for each in seen)
    assert table["rests_on"][1] == "propensities; error and last outcome models"
    known = fit(data, stage, rates=dtr.Rates(0.1, 0.1)).value(1, propensity=0.5)
    assert known["rests_on"][1] == "propensities; known rates"


def test_regimes_in_every_form(data, result):
    def rule(stage):
        return lambda patients: result.recommend(patients, stage)["treatment"]

    regimes = {
        "estimated": None,
        "as a regime": result,
        "as functions": [rule(1), rule(2)],
        "mixed": [rule(1), None],
    }
    table = result.value(regimes, folds=1)
    close(
        table["estimate"][:12].to_numpy().reshape(4, 3),
        np.tile(table["estimate"][:3], (4, 1)),
        1e-9,
    )
    close(table["estimate"][12:], 0, 1e-9)


@pytest.mark.slow
def test_cross_fitting_removes_the_optimism_of_a_rule_that_is_noise():
    stage, gains = dtr.Stage("a", "u + v + w + t", "u + v + w + t"), []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        noise = pd.DataFrame(rng.normal(size=(300, 4)), columns=list("uvwt")).assign(
            a=rng.integers(2, size=300), y=rng.integers(2, size=300)
        )
        result = dtr.fit(noise, stage, outcome="y")
        gains.append([result.value(propensity=0.5, folds=k)["estimate"] - 0.5 for k in (1, 5)])
    in_sample, cross_fitted = np.mean(gains, axis=0) / (np.std(gains, axis=0) / np.sqrt(60))
    assert (in_sample > 6).all()
    assert (np.abs(cross_fitted) < 3.5).all()


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize(
    "scenario",
    [designs.TRIALS["100 clusters of 20"], designs.ERROR_MODELS["external table of 600"]],
    ids=["clusters", "external"],
)
@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_sandwich(scenario):
    data = scenario.sample(0)
    options = (
        {"rates": dtr.Rates(external=data.attrs["external"])} if data.attrs else scenario.options
    )
    result = fit(data, scenario.stages, **options)
    sandwich, boot = (result.value([1, 1], bootstrap=count) for count in (0, 300))
    np.testing.assert_allclose(boot["std_error"], sandwich["std_error"], rtol=0.2)


def test_eligibility_and_three_arms_against_the_truth():
    x, scenario = (
        np.random.default_rng(0).normal(size=10**6),
        designs.TRIALS["responders not randomised again"],
    )
    later = (expit(0.5 * x - 0.2 + 0.9) + expit(0.5 * x - 0.2 - 0.5)) / 2
    truth = np.mean(expit(0.2) * expit(0.8 + 0.2 * x) + expit(-0.2) * later)
    table = fit(scenario.sample(0), scenario.stages).value([1, 1], propensity=[0.5, "z"])
    assert ((table["estimate"] - truth).abs() < 3.5 * table["std_error"]).all()
    scenario = designs.TRIALS["three arms at both stages"]
    truth = np.mean(expit(0.7 * x + 0.2 - 0.8) + expit(0.7 * x + 0.2 + 0.8)) / 2
    table = fit(scenario.sample(0), scenario.stages).value(
        [2, 0], propensity=[None, dict.fromkeys(range(3), 1 / 3)]
    )
    assert ((table["estimate"] - truth).abs() < 3.5 * table["std_error"]).all()


def test_who_followed():
    scenario = designs.TRIALS["responders not randomised again"]
    data = scenario.sample(0)
    table = fit(data, scenario.stages).followed([1, -1])
    assert list(table["stage2"].isna()) == list(data["responded"] == 1)
    assert list(table["all_stages"]) == list((data["a1"] == 1) & (data["a2"] != 1))


def test_poor_overlap_is_warned_of(fitted):
    with pytest.warns(dtr.AnalysisWarning, match="Poor overlap"):
        fitted.value()


@pytest.mark.parametrize(
    "options",
    [
        {"regime": [1]},
        {"regime": [1, 7]},
        {"regime": lambda d: [1]},
        {"propensity": 1.2},
        {"propensity": "y"},
        {"propensity": pd.Series(0.5, range(2000)[::-1])},
        {"estimator": "aipw"},
        {"folds": 0},
    ],
)
def test_bad_options(result, options):
    with pytest.raises(dtr.InputError):
        result.value(**options)
