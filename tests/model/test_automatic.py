"""The default method is the paper's estimator, unless a study shows that it needs more."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    QUIET,
    accepted,
    blips,
    close,
    default_fit,
    estimates,
    heard,
    is_near,
    maximum,
    same_fit,
)
from scipy.special import expit

import jaxdtr as dtr

STAGE = dtr.Stage("a", "x")


def chosen(result):
    return " ".join(result.settings["chosen"])


def erring(n, gamma10, seed=0):
    """A blip of 0.3, and false claims at a rate that is a function of the patients."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "a": rng.choice([-1, 1], n)})
    y = rng.logistic(size=n) < -0.5 + 0.5 * data["x"] + 0.3 * data["a"]
    wrong = rng.random(n) < np.where(y, 0.1, gamma10(data))
    return data.assign(y_star=1 * (y ^ wrong), y=np.where(rng.random(n) < 0.3, y, np.nan))


def by_arm(data):
    return 0.15 + 0.1 * data["a"]


def two_stages(n=4000):
    """The first blip is 0.5 - 0.5 x1."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({name: rng.normal(size=n) for name in ("x1", "x2")})
    data["a1"], data["a2"] = rng.choice([-1, 1], (2, n))
    logit = data["a1"] * (0.5 - 0.5 * data["x1"]) + 0.5 * data["x2"] + 0.5 * data["a2"]
    return data.assign(y=1 * (rng.logistic(size=n) < logit))


def uneven_losses(n=30_000):
    """The first arms are alike, but half of arm 1's non-responders leave."""
    rng = np.random.default_rng(0)
    a1, a2 = rng.integers(2, size=(2, n))
    responded = rng.random(n) < 0.4
    y = rng.random(n) < np.where(responded, 0.7, 0.15 + 0.15 * a2)
    left = ~responded & (rng.random(n) < np.where(a1, 0.5, 0.1))
    data = pd.DataFrame({"a1": a1, "responded": responded, "y": np.where(left, np.nan, y)})
    data["a2"], data["x2"] = np.where(left | responded, np.nan, [a2, rng.normal(size=n)])
    return data, [dtr.Stage("a1"), dtr.Stage("a2", "a1 + x2", eligible="not responded")]


def test_a_clean_study_gets_the_paper_s_numbers(two_stage):
    default, paper = default_fit(two_stage), default_fit(two_stage, method="mle")
    pd.testing.assert_frame_equal(default.tidy(), paper.tidy(), check_exact=True)
    assert default.settings["chosen"] == []
    assert "chosen" not in paper.settings


@pytest.mark.parametrize("replicate", range(4))
def test_a_small_trial_gets_the_prior_unless_the_user_says_not(replicate):
    scenario = dtr.scenarios.smoking_trial()
    data, options = scenario.sample(0, replicate), {"surrogate": "y_star", **scenario.options}
    default = dtr.fit(data, scenario.stages, **options)
    same_fit(default, dtr.fit(data, scenario.stages, **options, penalty="small_trial"), 1e-12)
    assert "prior" in chosen(default)


def test_separation_in_a_large_study_gets_the_prior():
    data = two_stages().assign(site=lambda d: np.where((d["y"] == 0) & (d.index < 40), "b", "a"))
    stage = dtr.Stage("a2", "x2 + site")
    result = dtr.fit(data, stage, outcome="y")
    assert "no finite estimate" in chosen(result)
    assert is_near(result, 0.45)
    for refusing in ({"penalty": False}, {"method": "mle"}):
        with pytest.raises(dtr.FitError, match="Separation"):
            dtr.fit(data, stage, outcome="y", **refusing)


def test_a_prior_does_not_hide_rates_that_nothing_identifies():
    data = erring(40, by_arm)
    with pytest.raises(dtr.FitError):
        dtr.fit(data, dtr.Stage("a"), surrogate="y_star", rates=dtr.Rates(from_surrogate=True))


def test_rates_by_arm_are_the_mode_of_their_posterior():
    data = erring(6000, by_arm)
    result = default_fit(data, STAGE)
    x, a, read, y = data[["x", "a", "y_star", "y"]].to_numpy().T

    def log_posterior(at):
        risk = expit(at[0] + at[1] * x + at[2] * a)
        logits = np.array([at[3] + at[4] * a, at[5] + at[6] * a])
        gamma10, gamma01 = np.exp(logits) / (1 + np.exp(logits).sum(axis=0))
        if_0 = (y != 1) * (1 - risk) * np.where(read, gamma10, 1 - gamma10)
        if_1 = (y != 0) * risk * np.where(read, 1 - gamma01, gamma01)
        prior = logits.var(axis=1).sum() + (logits.mean(axis=1) ** 2).sum() / 100
        return np.log(if_0 + if_1).sum() - prior / 2

    close(
        estimates(result), maximum(log_posterior, np.array([0, 0, 0, -2, 0, -2, 0.0]))[0][:3], 1e-5
    )
    assert is_near(result, 0.3)
    assert list(result.rates.index) == ["gamma10", "gamma01"]
    constant = heard(default_fit, data, STAGE, method="mle")[0]
    assert not is_near(constant, 0.3)
    pd.testing.assert_series_equal(result.test_constant_rates(), constant.test_constant_rates())
    same_fit(heard(default_fit, data, STAGE, rates=dtr.Rates("1", "1"))[0], constant, 1e-12)


def test_the_choice_ignores_units_labels_and_order():
    data = erring(2000, by_arm)
    other = data.assign(x=1000 * data["x"] + 7, a=data["a"].map({-1: "placebo", 1: "drug"}))[::-1]
    close(blips(default_fit(other, STAGE)), -blips(default_fit(data, STAGE)))


def test_rates_that_vary_with_a_tailoring_term():
    data = erring(8000, lambda data: expit(-1.7 + data["x"]))
    result = default_fit(data, dtr.Stage("a", "x", "x"))
    slopes = result.extra_parameters.set_index(["parameter", "term"])["estimate"]
    assert 0.7 < slopes["gamma10", "x"] < 1.4
    assert is_near(result, 0.3)
    assert is_near(result, 0, term="x")


def test_rates_by_arm_drop_nobody_in_a_smart():
    success = {arm: {"responder": 0.5, "switch": 0.2, "augment": 0.3} for arm in "AB"}
    scenario = dtr.scenarios.smart(3000, response=0.4, success=success, gamma10=0.05)
    data, rng = scenario.sample(0), np.random.default_rng(1)  # not the scenario's own stream
    lies = (data["a1"] == data["a1"][0]) & (data["y_star"] == 0) & (rng.random(3000) < 0.25)
    checked = np.where(rng.random(3000) < 0.5, 0.0, np.nan)
    data = data.assign(y_star=data["y_star"].mask(lies, 1), y=data["y"].mask(lies, checked))
    result = default_fit(data, scenario.stages, **scenario.options)
    assert result.n_obs == 3000
    rates = result.patient_rates()["gamma10"].groupby(data["a1"] == data["a1"][0]).mean()
    close(rates, [0.05, 0.05 + 0.95 * 0.25], 0.04)


def test_wilms_tumours():
    roles = {"surrogate": "local", "outcome": "central"}
    result = dtr.fit(dtr.datasets.nwtco(), dtr.Stage("late", "age_months"), **roles)
    assert abs(blips(result)[0] - 0.273) < 0.1  # That is the blip with every central reading.


def test_terms_that_carry_an_earlier_blip_are_added():
    data, first = two_stages(), dtr.Stage("a1", "x1", "x1")
    result = dtr.fit(data, [first, dtr.Stage("a2", "x2")], outcome="y")
    same_fit(result, dtr.fit(data, [first, dtr.Stage("a2", "x2 + a1 + x1:a1")], outcome="y"))
    assert is_near(result, 0.5)
    assert is_near(result, -0.5, term="x1")


@pytest.mark.filterwarnings(QUIET)
def test_added_terms_are_the_same_in_every_imputation():
    data, first = two_stages(1500), dtr.Stage("a1", "x1", "scale(x1)")
    data["x2"] = data["x2"].mask(data.index % 7 == 0)
    options = {"outcome": "y", "missing": dtr.Impute(3)}
    result = dtr.fit(data, [first, dtr.Stage("a2", "x2")], **options)
    written = dtr.Stage("a2", "x2 + a1 + scale(x1):a1")
    close(blips(result), blips(dtr.fit(data, [first, written], **options)), 0.01)


def test_the_probability_scale_where_the_mean_logit_advises_the_worse_arm():
    rng, n = np.random.default_rng(0), 6000
    a1, a2 = rng.choice(["A", "B"], n), rng.choice([-1, 1], n)
    x2 = (a1 == "A") * rng.choice([-1.0, 1.0], n)
    best = np.select([x2 == 1, x2 == -1], [0.97, 0.25], 0.7)
    y = rng.logistic(size=n) < np.log(best / (1 - best)) + 0.4 * (a2 - 1)
    data = pd.DataFrame({"a1": a1, "x2": x2, "a2": a2, "y": 1 * y})
    stages = [dtr.Stage("a1"), dtr.Stage("a2", "a1 + x2")]
    result = dtr.fit(data, stages, outcome="y")
    assert is_near(result, np.log(0.7 / 0.3 * 0.39 / 0.61) / 2)
    assert blips(heard(dtr.fit, data, stages, outcome="y", pseudo_outcome="logit")[0])[0] < 0


@pytest.mark.filterwarnings(QUIET)
def test_those_who_stayed_are_weighted():
    data, stages = uneven_losses()
    result = dtr.fit(data, stages, outcome="y")
    same_fit(result, dtr.fit(data, stages, outcome="y", dropout=True), 1e-12)
    assert is_near(result, 0)
    assert not is_near(dtr.fit(data, stages, outcome="y", dropout=False), 0)
    # The user's own weights may be for just that.
    weighted, said = accepted(dtr.fit, data.assign(w=1), stages, outcome="y", weights="w")
    assert "dropout=True" in said[0]
    assert not weighted.settings["dropout"]


@pytest.mark.filterwarnings(QUIET)
def test_the_lost_do_not_outweigh_those_who_lack_a_later_covariate():
    rng, data = np.random.default_rng(1), two_stages(8000)
    is_lost = rng.random(8000) < 0.3
    data.loc[is_lost, ["a2", "x2", "y"]] = np.nan
    gappy = data.assign(x2=data["x2"].mask((data["a1"] == 1) & (rng.random(8000) < 0.6)))
    stages = [dtr.Stage("a1"), dtr.Stage("a2", "a1 + x2")]
    options = {"outcome": "y", "not_at_random": dtr.NotAtRandom(lost=0)}
    truth = blips(dtr.fit(data, stages, **options))[0]
    assert is_near(dtr.fit(gappy, stages, **options), truth)
    assert not is_near(dtr.fit(gappy, stages, **options, method="mle"), truth)


def test_the_choices_are_stated_and_saved(tmp_path):
    data = erring(2000, by_arm)
    result = default_fit(data, STAGE)
    result.save(tmp_path / "regime.json")
    result.report(tmp_path / "report.html", propensity=0.5)
    loaded = dtr.load(tmp_path / "regime.json")
    assert loaded.settings["chosen"] == result.settings["chosen"]
    for text in (str(result), str(loaded), (tmp_path / "report.html").read_text("utf-8")):
        assert "Rates of error that differ by arm" in text.split("Chosen for this study")[1][:80]


@pytest.mark.filterwarnings(QUIET)
def test_a_grid_holds_the_choices():
    scenario = dtr.scenarios.smoking_trial()
    data, rates = scenario.sample(0), [0.0, 0.05, 0.075]
    grid = dtr.sensitivity(data, scenario.stages, surrogate="y_star", gamma10=rates)
    assert (grid.status["status"] == "converged").all()
    last = dtr.fit(data, scenario.stages, surrogate="y_star", rates=dtr.Rates(0.075, 0))
    close(grid.tidy().query("gamma10 == 0.075")["estimate"], estimates(last), 1e-5)
    assert "The prior for small trials" in str(grid)


@pytest.mark.slow
def test_resamples_hold_the_choices():
    result = default_fit(erring(2000, by_arm), STAGE)
    close(blips(result.bootstrap(400), "std_error") / blips(result, "std_error"), 1, 0.15)


@pytest.mark.filterwarnings(QUIET)
def test_a_simulation_chooses_in_each_data_set():
    scenario = dtr.scenarios.one_stage(120)
    study = dtr.simulate(scenario, 6, methods=["auto"])
    fits = [default_fit(scenario.sample(0, k), scenario.stages) for k in range(6)]
    assert len({bool(each.settings["penalty"]) for each in fits}) == 2
    drawn = study.tidy().query("component == 'blip'").sort_values("replicate", kind="stable")
    close(drawn["estimate"], np.concatenate(list(map(blips, fits))), 1e-9)
    assert "in each data set" in str(study)


@pytest.mark.slow
def test_a_simulation_with_a_bootstrap_chooses_once():
    scenario = dtr.scenarios.smoking_trial()
    methods = {"auto": "auto", "prior": {"penalty": "small_trial"}}
    study = dtr.simulate(scenario, 4, methods=methods, bootstrap=20)
    auto, prior = (rows["bootstrap_conf_low"] for _, rows in study.tidy().groupby("method"))
    close(auto.dropna(), prior.dropna(), 1e-9)
    assert "every choice once" in str(study)


def test_rates_are_chosen_alike_when_gaps_are_not_at_random():
    data = erring(4000, by_arm)
    data.loc[::30, ["y", "y_star"]] = np.nan
    at_random, nearly = (
        heard(default_fit, data, STAGE, not_at_random=dtr.NotAtRandom(lost=ratio))[0]
        for ratio in (1, 1.01)
    )
    assert "differ by arm" in chosen(nearly)
    close(blips(nearly), blips(at_random), 0.002)


def test_rates_may_differ_between_those_who_faced_a_choice_and_the_rest():
    rng, n = np.random.default_rng(0), 20_000
    a1, a2 = rng.choice([-1, 1], (2, n))
    responded = rng.random(n) < 0.5
    y = rng.random(n) < np.where(responded, 0.4, expit(0.5 * a2 - 1))
    wrong = rng.random(n) < np.where(y, 0.1, np.where(responded, 0.35, 0.03))
    data = pd.DataFrame({"a1": a1, "a2": np.where(responded, np.nan, a2), "responded": responded})
    data = data.assign(y_star=1 * (y ^ wrong), y=np.where(rng.random(n) < 0.1, y, np.nan))
    stages = [dtr.Stage("a1"), dtr.Stage("a2", "a1", eligible="not responded")]
    ours, constant = (
        heard(default_fit, data, stages, method=method)[0].effects(2, measures="risk")["estimate"]
        for method in ("auto", "mle")
    )
    close(ours, truth := expit([-1.5, -0.5]), 0.03)
    assert np.abs(constant - truth).max() > 0.05


def test_a_subgroup_that_the_blip_lacks_may_have_rates_of_its_own():
    data = erring(6000, lambda d: np.where(d.index % 2, 0.35, 0.03)).eval("odd = index % 2")
    lacking, whole, held = (
        default_fit(data, stage, **options).effects(by="odd")["estimate"]
        for stage, options in (
            (STAGE, {}),
            (dtr.Stage("a", "x + odd", "odd"), {}),
            (STAGE, {"rates": dtr.Rates("1", "1")}),
        )
    )
    close(lacking, whole, 1e-5)
    assert np.abs(held - whole).max() > 0.05
