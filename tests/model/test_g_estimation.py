"""Doubly robust blips on the risk-difference scale."""

from dataclasses import replace

import designs
import numpy as np
import pandas as pd
import pytest
import real_trials
import statsmodels.api as sm
import wrong_models
from helpers import (
    QUIET,
    STAGES,
    blips,
    close,
    estimates,
    fit,
    same_fit,
    stacked,
    unbiased_with_coverage,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, softmax

import jaxdtr as dtr

pytestmark = pytest.mark.usefixtures("unoptimised")


def g_fit(data, stages=STAGES, **options):
    return fit(data, stages, **{"learning": "g_estimation"} | options)


@pytest.fixture
def data():
    return designs.VALUE.sample(1)


@pytest.fixture(scope="module")
def result():
    return g_fit(designs.VALUE.sample(1), propensity=["x1", "x2"])


def test_with_even_known_chances_it_is_least_squares():
    data = real_trials.FEW_SITES.sample(1)
    stage = dtr.Stage("a", "z", "x")
    result = g_fit(data, stage, surrogate=None, outcome="y_star", propensity=0.5)
    terms = np.column_stack([data["x"] * 0 + 1, data[["z", "x", "a"]], data["a"] * data["x"]])
    expected = sm.OLS(data["y_star"], terms).fit(cov_type="HC0")
    close(estimates(result), expected.params)
    close(estimates(result, "std_error"), expected.bse)
    assert "'x' is added to the treatment-free terms" in result.notes[0]


@pytest.mark.filterwarnings(QUIET)
def test_three_arms_deaths_dropout_weights_and_clusters_against_numpy():
    rng, n = np.random.default_rng(0), 1500
    x, z, one = *rng.normal(size=(2, n)), np.ones(n)
    a1, died = np.where(rng.random(n) < expit(x), 1, -1), rng.random(n) < 0.1
    a2 = np.argmax(np.outer(z, [0, 0.5, -0.5]) + rng.gumbel(size=(n, 3)), axis=1)
    y = 1.0 * (rng.random(n) < expit(0.3 * a1 + z * (a2 - 1)))
    stayed, w = rng.random(n) < expit(1.5 + x + 0.3 * a1), rng.uniform(0.5, 2, n)
    data = pd.DataFrame({"x": x, "z": z, "a1": a1, "died": died, "a2": a2, "w": w})
    data = data.assign(y=np.where(stayed & ~died, y, np.nan), site=np.arange(n) // 5)
    arms, codes = np.eye(3)[a2], np.array([[-1, -1], [1, 0], [0, 1]])
    by_x, by_z, drivers = np.c_[one, x], np.c_[one, z], np.c_[one, x, a1]

    def products(contrasts):
        return np.c_[contrasts[:, :1] * by_z, contrasts[:, 1:] * by_z]

    def equations(at):
        first, second, p1, p2, staying = np.split(at, [4, 11, 13, 17])
        s, chance = expit(drivers @ staying), expit(by_x @ p1)
        chances = softmax(np.c_[0 * z, by_z @ p2.reshape(2, 2).T], axis=1)
        free = np.c_[one, a1, z]
        residual = stayed / s * (y - np.c_[free, products(codes[a2])] @ second)
        best = (by_z @ second[3:].reshape(2, 2).T @ codes.T).min(axis=1)
        passed = np.where(died, 1, free @ second[:3] + best + residual)
        later = [
            np.c_[free, products(codes[a2] - chances @ codes)] * residual[:, None],
            by_x * (a1 > 0)[:, None] * 0,
            products((arms - chances)[:, 1:]),
            drivers * (stayed - s)[:, None],
        ]
        later = [part * ~died[:, None] for part in later]
        later[1] = by_x * ((a1 > 0) - chance)[:, None]
        instruments = np.c_[by_x, by_x * (a1 + 1 - 2 * chance)[:, None]]
        own = instruments * (passed - np.c_[by_x, by_x * a1[:, None]] @ first)[:, None]
        return np.hstack([own, *later]) * w[:, None]

    root, errors = stacked(equations, np.full(20, 0.01), data["site"])
    stages = [dtr.Stage("a1", "x", "x"), dtr.Stage("a2", "a1", "z", settled={"died": 1})]
    options = {"weights": "w", "cluster": "site", "good_outcome": 0, "dropout": ["1", "x + a1"]}
    result = g_fit(data, stages, surrogate=None, propensity=["x", "z"], **options)
    close(estimates(result), root[:11])
    close(np.sqrt(np.diagonal(result._solved.plain_covariance)), errors[:11])


def test_with_constant_rates_the_rule_is_the_naive_one(data, result):
    naive = g_fit(data, method="naive", propensity=["x1", "x2"])
    close(blips(result) * (1 - result.rates["estimate"].sum()), blips(naive))
    assert any("the rule is the naive rule" in note for note in result.notes)


def test_a_simple_random_validation_gives_the_table_s_rates(data):
    table = pd.crosstab(data["y"], data["y_star"], normalize="index").to_numpy()
    result = g_fit(data, validation_chance=0.3)
    close(result.rates["estimate"], [table[0, 1], table[1, 0]])
    errors = np.sqrt(table.prod(axis=1) / data["y"].value_counts().sort_index())
    close(result.rates["std_error"], errors)


def test_quotas_by_arm_and_reading_still_give_each_arm_s_rates():
    data = replace(wrong_models.UNBLINDED, n=20_000).sample(1)
    data["y"] = data["y_all"].where(data.groupby(["a", "y_star"]).cumcount() < 1500)
    result = g_fit(data, wrong_models.UNBLINDED.stages, rates=dtr.Rates("a", "a"))
    close(result.patient_rates().groupby(data["a"]).mean(), [[0.05, 0.25], [0.25, 0.05]], 0.025)


def test_a_second_reading_taken_because_of_the_first_is_not_averaged_in(data):
    data["again"] = data["y_star"].sample(frac=1, random_state=0).to_numpy()
    data["again"] = data["again"].where(data["y_star"] == 1)
    known = {"outcome": None, "rates": dtr.Rates(0.15, 0.1)}
    same_fit(g_fit(data, surrogate=["y_star", "again"], **known), g_fit(data, **known))


def test_one_formula_for_all_stages_may_look_ahead(data):
    with pytest.raises(dtr.InputError, match="Stage 1's propensity uses 'x2'"):
        g_fit(data, method="naive", propensity="x1 + x2")


def test_a_plug_in_value_sees_the_first_stage_whatever_the_later_terms(data):
    short, whole = (
        g_fit(data, [dtr.Stage("a1", "x1"), dtr.Stage("a2", terms)], method="naive").value(
            {"+": [1, 1], "-": [-1, 1]}, estimator="plug_in"
        )
        for terms in ("x2", "x2 + a1")
    )
    close(short["estimate"], whole["estimate"], 0.01)
    assert abs(short["estimate"].iloc[-1]) > 0.02


def test_an_external_table_gives_its_own_rates(data):
    result = g_fit(data.assign(y=np.nan), rates=dtr.Rates(external=[[170, 30], [20, 180]]))
    close(result.rates["estimate"], [0.15, 0.1])
    known = g_fit(data, outcome=None, rates=dtr.Rates(0.15, 0.1))
    close(blips(result), blips(known))
    assert (blips(result, "std_error") > blips(known, "std_error")).all()


def test_a_rate_at_zero_has_an_upper_limit():
    result = g_fit(designs.ERROR_MODELS["no false negatives"].sample(1), validation_chance=0.3)
    true_ones = result._solved.analysis.validation_counts(0)[1, 1]
    close(result.rates.loc["gamma01", ["estimate", "conf_high"]], [0, 1.92 / true_ones], 1e-4)


@settings(max_examples=6)
@given(st.floats(-1e3, 1e3), st.floats(1e-3, 1e3), st.sampled_from([-1, 1]))
def test_units_and_the_arms_coding_do_not_matter(shift, scale, sign):
    data, stage = designs.VALUE.sample(1), dtr.Stage("a2", "x1", "x2")
    moved = data.assign(x2=shift + scale * data["x2"], a2=sign * data["a2"])
    first, second = (g_fit(d, stage, method="naive").recommend(d)["blip"] for d in (data, moved))
    close(sign * second, first)


@pytest.mark.parametrize("treatment_free", ["x2", "cr(x2, df=3)", "scale(x2)"])
def test_a_term_that_is_there_in_another_form_is_not_added(data, treatment_free):
    result = g_fit(data, dtr.Stage("a2", treatment_free, "x2"), method="naive", propensity="x2")
    assert not any("is added" in note for note in result.notes)


@pytest.mark.filterwarnings(QUIET)
def test_dropout_is_allowed_for_unasked():
    data = real_trials.DROPOUT_BY_HISTORY.sample(1)
    result = g_fit(data, method="naive")
    same_fit(result, g_fit(data, method="naive", dropout=True))
    assert "weighted for dropout" in str(result)
    assert "weighted for dropout" not in str(g_fit(data, method="naive", dropout=False))


def test_options_give_each_group_s_own_differences():
    scenario = real_trials.SWITCH_OR_AUGMENT
    data = scenario.sample(1)
    means = data.groupby(["a1", "a2"])["y_star"].mean()
    best = data["y_star"].where(data["responded"] == 1, 0) + (1 - data["responded"]) * (
        data["y_star"] + means.groupby("a1").max()[data["a1"]].to_numpy()
    )
    best -= data.groupby(["a1", "a2"])["y_star"].transform("mean").fillna(0)
    first = best.groupby(data["a1"]).mean().diff().iloc[1]
    expected = [first, means[1, 0] - means[1, 2], means[2, 0] - means[2, 1]]
    close(2 * blips(g_fit(data, scenario.stages, method="naive")), expected)


def test_a_replicate_is_a_fit_to_its_resample(data, result):
    boot = result.bootstrap(8, seed=2)
    resample = data.loc[data.index.repeat(boot.counts(3))].reset_index(drop=True)
    again = g_fit(resample, propensity=["x1", "x2"])
    close(boot.draws.iloc[3], [*estimates(again), *again.rates["estimate"]])
    assert set(boot.tidy()["scale"]) == {"risk_difference"}
    assert "risk-difference scale" in str(boot)


def test_every_table_and_rule_names_its_scale(data, result, fitted, tmp_path):
    result.save(tmp_path / "regime.json")
    loaded = dtr.load(tmp_path / "regime.json")
    pd.testing.assert_frame_equal(loaded.recommend(data, 2), result.recommend(data, 2))
    for each in (result, loaded):
        assert (
            set(each.tidy()["scale"])
            == set(each.recommend(data, 1)["scale"])
            == {"risk_difference"}
        )
        assert all(
            "risk-difference scale" in text for text in (*each.rules(formula=True), str(each))
        )
    assert "log-odds scale" in str(fitted)
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert ("half the risk difference" in page, "log odds" in page) == (True, False)
    labels = [text.get_text() for text in result.plot({"Q": fitted}).legends[0].get_texts()]
    assert labels == ["Q (log odds)", "mle, G-estimation (risk difference)"]


def test_a_sensitivity_analysis_rescales_the_blips(data):
    grid = dtr.sensitivity(
        data, STAGES, surrogate="y_star", gamma10=[0, 0.2], learning="g_estimation"
    )
    plain, corrected = (
        blips_at["estimate"]
        for _, blips_at in grid.tidy().query("component == 'blip'").groupby("gamma10")
    )
    close(0.8 * corrected.to_numpy(), plain)
    close(grid.changes()["share_changed"], 0)


def test_its_value_is_that_of_its_own_rules(data, result):
    table = result.value(folds=1)
    other = fit(data).value(result, propensity=["x1", "x2"])
    close(table[["estimate", "std_error"]], other[["estimate", "std_error"]])


def test_no_overlap_is_named(data):
    data["a2"] = np.sign(data["x2"])
    with pytest.raises(dtr.FitError, match="no overlap"):
        g_fit(data, method="naive", propensity=["x1", "I(x2 > 0)"], accept="unoffered_arm")


def test_rates_need_everyone_to_have_had_a_chance(data):
    with pytest.raises(dtr.FitError, match="give G-estimation known or external rates"):
        g_fit(data.assign(y=data["y"].where(data["y_star"] == 1)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learning": "q_learning", "propensity": 0.5}, "uses no propensity"),
        ({"learning": "gestimation"}, "Did you mean 'g_estimation'"),
        ({"pseudo_outcome": "logit"}, "Leave pseudo_outcome out"),
        ({"penalty": True}, "need no penalty"),
        ({"covariance": "model"}, "meant not to"),
        ({"rates": dtr.Rates(from_surrogate=True)}, "rest on a logistic model"),
        ({"method": dtr.Estimator("own", lambda *_: 0.0)}, "would replace"),
        ({"propensity": [0.5]}, "one entry for each"),
        ({"propensity": "0.5"}, "Drop the quotes"),
        ({"propensity": 1.0}, "above 0 for every arm"),
        ({"propensity": "a2"}, "not yet given"),
        ({"surrogate": ["y_star", "s"], "outcome": None, "rates": dtr.Rates("x1")}, "has none"),
    ],
)
def test_what_makes_no_sense_is_refused(data, options, message):
    with pytest.raises(dtr.InputError, match=message):
        g_fit(data.assign(s=data["y_star"]), **options)


@pytest.mark.parametrize("question", ["predict", "calibration", "residuals", "profile"])
def test_it_has_no_risks_to_give(result, question):
    with pytest.raises(dtr.InputError, match="G-estimation"):
        getattr(result, question)()


@pytest.mark.slow
def test_either_model_is_enough_and_neither_is_not():
    free, propensity = wrong_models.TREATMENT_FREE["wrong"], wrong_models.PROPENSITY["wrong"]
    methods = {
        "free wrong": {"stages": free},
        "propensity wrong": {"propensity": propensity, "method": "design_based"},
        "both": {"stages": free, "propensity": propensity},
    }
    study = dtr.simulate(wrong_models.CURVED, 300, methods=methods)
    summary = study.summary().set_index("method")
    unbiased_with_coverage(summary.drop("both"))
    assert summary["bias"]["both"].abs().max() > 0.03
    assert set(summary["scale"]) == {"risk_difference"}
    scores = study.prediction(2000).pivot(index="method", columns="measure", values="estimate")
    assert 0 < scores["regret"]["free wrong"] < 0.02
    assert "error_rate" not in scores
