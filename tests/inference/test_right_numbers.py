"""Questions that the fit as it was given would answer wrongly, and their intervals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import QUIET, close, default_fit, heard, refusal
from scipy import stats
from scipy.special import expit

import jaxdtr as dtr
from jaxdtr._fit.simultaneous import LargestZ

DIFFERENCE = {"measures": "risk_difference"}


def trial(n, chance, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({name: rng.integers(2, size=n) for name in ("sex", "a1", "a2")})
    data["age"] = rng.normal(size=n)
    return data.assign(y=1.0 * (rng.random(n) < chance(data))), rng


def test_the_interval_of_a_main_effect_follows_its_rule():
    data, _ = trial(120, lambda d: expit(d["age"] + d["a1"] - 0.5))
    result = dtr.fit(data, dtr.Stage("a1", "age"), outcome="y")
    row = result.main_effects(estimator="ipw", propensity=0.5, **DIFFERENCE).iloc[0]
    model = sm.GLM(data["y"], sm.add_constant(data[["age", "a1"]]), sm.families.Binomial()).fit()
    arms = data.groupby("a1")["y"]
    influence = (data["y"] - arms.transform("mean")) / arms.transform("size")
    squares = influence**2 / (1 - model.get_influence().hat_matrix_diag)
    df = 4 / 3 / ((squares**2).sum() / squares.sum() ** 2 - 1 / 120)
    close(row["std_error"], np.sqrt(squares.sum()))
    close(row["conf_high"] - row["estimate"], stats.t.ppf(0.975, df) * row["std_error"])
    # The same difference has the same interval as a contrast of regimes, and as their test.
    values = result.value({"1": [1], "0": [0]}, estimator="ipw", propensity=0.5)
    close(
        values.iloc[-1][["conf_low", "p_value"]].astype(float),
        row[["conf_low", "p_value"]].astype(float),
    )
    close(result.test_regimes(estimator="ipw", propensity=0.5)["p_value"], row["p_value"])


def test_a_simultaneous_p_value_is_tukey_s_far_into_the_tail():
    largest, z = LargestZ(np.eye(30), np.inf), np.array([3.5, 4.0, 5.0, 6.0])
    tukey = stats.studentized_range.sf(z * np.sqrt(2), 30, np.inf)
    close(largest.p_value(z) / tukey, 1, 0.2)
    assert (np.diff(largest.p_value(np.arange(0, 12, 0.05))) <= 0).all()


@pytest.mark.parametrize("learning", ["q_learning", "g_estimation"])
def test_subgroups_outside_the_blip(learning):
    data, _ = trial(4000, lambda d: 0.3 + 0.3 * d["sex"] * d["a1"])
    stages = [dtr.Stage("a1", "sex"), dtr.Stage("a2", "a1")]
    result = heard(dtr.fit, data, stages, outcome="y", learning=learning)[0]
    table = result.effects(1, by="sex", **DIFFERENCE)
    close(table["estimate"], [0, 0.3], 0.06)
    assert table["p_interaction"][0] < 1e-6


def test_a_subgroup_that_only_a_later_stage_knows_is_refused():
    data, _ = trial(2000, lambda d: 0.3 + 0.1 * d["a2"])
    result = dtr.fit(data, [dtr.Stage("a1"), dtr.Stage("a2", "a1 + sex")], outcome="y")
    for question in (result.effects, result.main_effects):
        assert refusal(question, 1, by="sex").code == "late_subgroup"


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("lacking", ["a2", "age"])
def test_a_main_effect_uses_every_recorded_outcome(lacking):
    data, rng = trial(4000, lambda _: 0.4)
    is_out = (data["a1"] == 1) & (data["y"] == 0) & (rng.random(4000) < 0.4)
    data[lacking] = data[lacking].mask(is_out)
    stages, accept = (
        [dtr.Stage("a1"), dtr.Stage("a2", "a1 + age")],
        ["missing_treatment", "selective_gap"],
    )
    table = dtr.fit(data, stages, outcome="y", accept=accept).main_effects(1, measures="risk")
    close(table["estimate"], data.groupby("a1")["y"].mean(), 1e-3)


@pytest.mark.filterwarnings(QUIET)
def test_a_randomised_main_effect_uses_those_who_lack_a_baseline_covariate():
    data, _ = trial(400, lambda d: 0.2 + 0.1 * d["a1"])
    data.loc[data.query("a1 == 1 and y == 0").index[:20], "age"] = np.nan
    result = dtr.fit(data, dtr.Stage("a1", "age"), outcome="y", accept="selective_gap")
    risks = result.main_effects(propensity=0.5, measures="risk")["estimate"]
    close(risks, data.groupby("a1")["y"].mean(), 0.005)


@pytest.mark.filterwarnings(QUIET)
def test_staying_is_crossed_with_the_arm():
    data, rng = trial(8000, lambda d: 0.2 + 0.6 * d["sex"])
    data["y"] = data["y"].where(rng.random(8000) < np.where(data["sex"] == data["a1"], 0.95, 0.6))
    row = dtr.fit(data, dtr.Stage("a1", "sex"), outcome="y").value([1], estimator="ipw").iloc[0]
    cells = data.query("a1 == 1").groupby("sex")["y"].mean()
    close(row["estimate"], cells @ data["sex"].value_counts(normalize=True).sort_index())


def test_validation_is_crossed_with_the_arm():
    data, rng = trial(8000, lambda _: 0.3)
    data["y_star"] = 1 * (rng.random(8000) < np.where(data["y"], 0.9, 0.05 + 0.3 * data["a1"]))
    data["y"] = data["y"].where(
        rng.random(8000) < np.where(data["y_star"] == data["a1"], 0.8, 0.15)
    )
    default, crossed = (
        default_fit(data, dtr.Stage("a1"), method="design_based", validation_chance=chance).tidy()
        for chance in (None, "y_star * a1")
    )
    pd.testing.assert_frame_equal(default, crossed, atol=1e-6)


@pytest.mark.filterwarnings(QUIET)
def test_a_scan_of_odds_ratios_does_not_jump_at_1():
    data, rng = trial(400, lambda d: 0.35 + 0.1 * d["a1"])
    claims, is_lost = np.maximum(data["y"], rng.random(400) < 0.2), rng.random(400) < 0.1
    data["y"] = data["y"].where((claims == 1) & ~is_lost & (rng.random(400) < 0.5))
    data["y_star"] = claims.mask(is_lost)
    roles = {"surrogate": "y_star", "outcome": "y", "rates": dtr.Rates(gamma01=0)}
    ratios = [dtr.NotAtRandom(ratio) for ratio in (1, 0.999999)]
    scan = dtr.sensitivity(data, dtr.Stage("a1"), **roles, not_at_random=ratios)
    table = scan.main_effects(propensity=0.5, **DIFFERENCE)
    close(*table[["estimate", "std_error"]].to_numpy(), 1e-5)


@pytest.mark.parametrize("cluster", [None, "site"])
def test_the_rule_s_value_ignores_order_units_and_labels(cluster):
    data, rng = trial(600, lambda d: 0.4 + 0.05 * d["a1"] * d["sex"])
    data["site"] = rng.integers(30, size=600)
    other = data.assign(age=50 - 9 * data["age"], site=-data["site"], a1=1 - data["a1"])
    stage = dtr.Stage("a1", "age + sex", "age + sex")
    first, second = (
        dtr.fit(each, stage, outcome="y", cluster=cluster).value(propensity=0.5)
        for each in (data, other.sample(frac=1, random_state=0))
    )
    pd.testing.assert_frame_equal(first, second, atol=1e-7)


def test_a_skewed_likelihood_gives_profile_intervals(tmp_path):
    scenario = dtr.scenarios.smoking_trial()
    for replicate in range(20):
        options = {"surrogate": "y_star", "method": "mle", **scenario.options}
        try:
            result = dtr.fit(scenario.sample(0, replicate), scenario.stages, **options)
        except dtr.FitError:
            continue
        if any("profile likelihood's" in note for note in result.notes):
            break
    table, limits = result.tidy().query("component == 'blip'"), ["conf_low", "conf_high"]
    np.testing.assert_allclose(table[limits], result.profile()[limits], atol=1e-6)
    assert ((table["p_value"] < 0.05) == (table["conf_low"] * table["conf_high"] > 0)).all()
    result.save(tmp_path / "regime.json")
    pd.testing.assert_frame_equal(dtr.load(tmp_path / "regime.json").tidy(), result.tidy())


def test_an_earlier_interval_allows_for_the_best_of_noise():
    data, rng = trial(2000, lambda _: 0.4)
    data["again"] = rng.random(2000) < np.where(data["a1"], 0.9, 0.1)
    data["a2"] = pd.Series(rng.choice(list("ABC"), 2000)).where(data["again"])
    second = dtr.Stage("a2", "a1 + age + sex", "age + sex", eligible="again")
    result = dtr.fit(data, [dtr.Stage("a1"), second], outcome="y")
    row = result.tidy().query("stage == 1 and component == 'blip'").iloc[0]
    reach = (row[["conf_low", "conf_high"]].astype(float) - row["estimate"]) / row["std_error"]
    assert reach["conf_low"] < -2.5  # Arm 1 leads to more choices, so it looks too good.
    close(reach["conf_high"], 1.96, 1e-3)


def test_blips_that_are_coded_in_opposite_ways_are_kept_apart():
    data, _ = trial(400, lambda d: 0.3 + 0.2 * d["a1"])
    fits = {k: dtr.fit(data, dtr.Stage("a1", treated=k), outcome="y") for k in (0, 1)}
    table = dtr.compare(fits)
    assert table["term"].tolist() == [f"Intercept (+1 is a1 = {k})" for k in (0, 1)]
    assert (table[["0", "1"]] == "").to_numpy().tolist() == [[False, True], [True, False]]


def test_a_report_has_the_level_that_was_asked_for(tmp_path):
    data, _ = trial(400, lambda d: 0.3 + 0.2 * d["a1"])
    result = dtr.fit(data, dtr.Stage("a1", "age", "age"), outcome="y")
    result.report(tmp_path / "report.html", propensity=0.5, level=0.8)
    page = (tmp_path / "report.html").read_text("utf-8")
    row = 100 * result.main_effects(propensity=0.5, level=0.8, **DIFFERENCE).iloc[0].filter(
        like="conf"
    )
    assert f"({row['conf_low']:.1f} to {row['conf_high']:.1f})" in page
    assert "80% confidence" in page
    assert "95% " not in page


def test_no_value_stands_in_for_a_covariate_that_decides_who_is_lost():
    data, rng = trial(20_000, lambda d: expit(1.5 * d["age"]))
    is_lost = rng.random(20_000) < np.where(data["a1"], expit(1.5 * data["age"] - 0.5), 0.05)
    data = data.assign(y=data["y"].mask(is_lost), age=data["age"].mask(rng.random(20_000) < 0.3))
    result, _ = heard(dtr.fit, data, dtr.Stage("a1", "age"), outcome="y", dropout=True)
    row = heard(result.main_effects, propensity=0.5, **DIFFERENCE)[0].iloc[0]
    assert abs(row["estimate"]) < 3 * row["std_error"]
