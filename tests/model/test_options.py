"""Arms that depend on the history, and outcomes that are settled early."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import real_trials
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import (
    accepted,
    blips,
    cautions_of,
    close,
    estimates,
    fit,
    same_fit,
    unbiased_with_coverage,
)
from scipy.special import expit

import jaxdtr as dtr

pytestmark = pytest.mark.usefixtures("unoptimised")

OPTIONS = {"a1 == 'A'": ["B", "A+B"], "a1 == 'B'": ["A", "A+B"]}
SWITCH = [dtr.Stage("a1"), dtr.Stage("a2", "a1", eligible="not responded", options=OPTIONS)]
OWN, DEATHS = real_trials.OWN_OPTIONS, real_trials.DEATHS_AND_CURES


@pytest.fixture
def smart():
    data = replace(real_trials.SWITCH_OR_AUGMENT, n=6000).sample(0)
    names = {0: "A+B", 1: "A", 2: "B"}
    return data.assign(a1=data["a1"].map(names), a2=data["a2"].map(names))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:On average")
@pytest.mark.parametrize("name", real_trials.LARGE)
def test_no_bias_and_nominal_coverage(name):
    study = dtr.simulate(real_trials.LARGE[name], 200, methods=["mle"])
    unbiased_with_coverage(study.summary())
    alone, batched = study.refit(7), study.tidy().query("replicate == 7 and stage > 0")
    close(batched[["estimate", "std_error"]], alone.tidy()[["estimate", "std_error"]])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*rows have missing values")
@pytest.mark.parametrize("name", real_trials.LARGE)
def test_the_bootstrap_refits_each_resample_and_agrees_with_the_sandwich(name):
    scenario = replace(real_trials.LARGE[name], n=8000)
    data = scenario.sample(0)
    result = fit(data, scenario.stages, **scenario.options)
    boot = result.bootstrap(250)
    np.testing.assert_allclose(blips(boot, "std_error"), blips(result, "std_error"), rtol=0.2)
    counts = boot.counts(5)
    again = fit(data.loc[counts.index.repeat(counts)], scenario.stages, **scenario.options)
    close(boot.draws.iloc[5, :-2], estimates(again))


@pytest.mark.slow
def test_switch_or_augment_is_the_fit_with_the_arms_recoded(smart):
    result = fit(smart, SWITCH)
    recoded = smart.assign(augment=(smart["a2"] == "A+B").where(smart["a2"].notna()))
    plain = fit(recoded, [SWITCH[0], dtr.Stage("augment", "a1", "a1", eligible="not responded")])
    close(result.loglik, plain.loglik)
    for column in ("estimate", "std_error"):
        close(blips(result, column)[0], blips(plain, column)[0])
    close(blips(result)[1:], [[1, -1], [1, 1]] @ blips(plain)[1:])
    assert result.rules()[0] == "Give a1 = A to everyone."
    advice = result.recommend(smart, 2)["treatment"]
    assert set(zip(smart["a1"], advice.fillna(""), strict=True)) == {
        ("A", "B"),
        ("B", "A+B"),
        ("A", ""),
        ("B", ""),
    }
    assert any("'a1' adds nothing" in note for note in result.notes)
    ours = result.value({"A, switch": ["A", ["A", "B"]], "best": None}, folds=1)
    theirs = plain.value({"A, switch": ["A", 0], "best": None}, folds=1)
    close(ours[["estimate", "std_error"]], theirs[["estimate", "std_error"]])


def test_nobody_is_valued_or_predicted_under_an_arm_they_could_not_have(smart):
    result = fit(smart, SWITCH)
    with pytest.raises(dtr.InputError, match=r"gives 'A' to row \d+, who could not have it"):
        result.value(["A", "A"])
    with pytest.raises(dtr.InputError, match="'B' is not among the options of row"):
        result.predict(smart, treatment="B")
    known = result.value(["A", "B"], propensity=0.5)
    assert (abs(known["estimate"] - (0.3 * 0.6 + 0.7 * 0.55)) < 3 * known["std_error"]).all()


def test_groups_with_different_numbers_of_arms_agree_with_statsmodels():
    data = OWN.sample(0)
    model = smf.logit("y_star ~ x + a1 + C(a2) + z:b1 + z:b3 + z:b4", _with_contrasts(data))
    expected, result = model.fit(disp=0), fit(data, OWN.stages, method="naive")
    close(result.loglik, expected.llf)
    chances = np.array([expected.predict(_with_contrasts(data.assign(a2=k))) for k in range(5)])
    chances[(np.arange(5)[:, None] < 2) != (data["responded"] == 1).to_numpy()] = 0
    assert list(result.recommend(data, 2)["treatment"]) == list(chances.argmax(axis=0))
    close(result.predict(data, treatment="recommended"), chances.max(axis=0))
    best = np.log(chances.max(axis=0) / (1 - chances.max(axis=0)))
    close(estimates(result)[:3], smf.ols("best ~ x + a1", data.assign(best=best)).fit().params)


def _with_contrasts(data):
    arm = data["a2"]
    return data.assign(
        **{f"b{k}": 1 * (arm == k) - (arm == j) for k, j in ((1, 0), (3, 2), (4, 2))}
    )


def test_a_group_with_one_arm_has_no_blip():
    data = OWN.sample(0)
    data["a2"] = data["a2"].where(data["responded"] == 0, 1)
    one = replace(OWN.stages[1], options={"responded": [1], "not responded": [2, 3, 4]})
    result = fit(data, [OWN.stages[0], one])
    assert not any(term.startswith("[responded] 1") for term in result.tidy()["term"])
    advice = result.recommend(data, 2)[data["responded"] == 1]
    assert (advice["treatment"] == 1).all()
    assert advice["blip"].isna().all()
    assert "a2 = 1 is the only option" in result.rules()[1]


def test_an_arm_that_never_follows_another_draws_the_options_to_paste(smart):
    stages = [SWITCH[0], replace(SWITCH[1], options=None)]
    (caution,) = cautions_of(smart, *stages)
    pasted = eval(caution.partition("options=")[2].rstrip("."))
    assert {k: set(v) for k, v in pasted.items()} == {k: set(v) for k, v in OPTIONS.items()}
    assert cautions_of(smart, SWITCH[0], replace(SWITCH[1], options=pasted)) == ()
    assert cautions_of(smart.head(20), *stages) == ()  # So few could miss an arm by chance.


def test_so_does_an_arm_that_responders_never_get():
    data, second = OWN.sample(0), dtr.Stage("a2", "a1 + responded")
    (caution,) = cautions_of(data, OWN.stages[0], second)
    assert f"options={OWN.stages[1].options}" in caution


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"a1 == 'A'": ["B", "A+B"]}, r"row \d+ meets no condition"),
        (OPTIONS | {"a1 != 'A'": ["A", "A+B"]}, "meets a1 == 'B' and a1 != 'A'"),
        (OPTIONS | {"a1 == 'B'": ["B", "A+B"]}, r"Row \d+ got a2 = 'A', but where a1 == 'B'"),
        (OPTIONS | {"a1 == 'B'": ["A", "C"]}, "'C'"),
        (OPTIONS | {"a1 == 'B'": ["A", "A", "A+B"]}, "listed twice"),
        (["A", "B"], "options must be a dict"),
    ],
)
def test_wrong_options(smart, options, message):
    with pytest.raises(dtr.InputError, match=message):
        cautions_of(smart, SWITCH[0], replace(SWITCH[1], options=options))


def test_the_settled_have_their_outcome_as_their_pseudo_outcome():
    data = DEATHS.sample(0)
    is_open = data["died"] + data["cured"] == 0
    result, last = fit(data, DEATHS.stages), fit(data[is_open], dtr.Stage("a2", "a1", "z"))
    close(result.tidy().query("stage == 2")[["estimate", "std_error"]], last.tidy().iloc[:, 3:5])
    close(result.rates, last.rates)
    best = last.predict(data[is_open], treatment="recommended").reindex(data.index)
    first = sm.GLM(best.fillna(data["cured"]), sm.add_constant(data["a1"]), sm.families.Binomial())
    close(estimates(result)[:2], first.fit().params)
    assert (result.n_obs, result.notes) == (is_open.sum(), [])
    assert list(result.recommend(data, 2)["treatment"].notna()) == list(is_open)
    close(result.predict(data)[~is_open], data["cured"][~is_open])
    value = result.value([1, None], propensity=0.5)
    assert (abs(value["estimate"] - real_trials.best_with_deaths(1)) < 3 * value["std_error"]).all()


def test_what_else_is_recorded_for_the_settled_is_ignored():
    data = DEATHS.sample(0)
    plain, filled = fit(data, DEATHS.stages), data.fillna({"a2": 1, "z": 5})
    same_fit(fit(filled.fillna({"y_star": data["cured"]}), DEATHS.stages), plain)
    for reading, count in ((0, 209), (1, 374)):
        result, (said,) = accepted(fit, filled.fillna({"y_star": reading}), DEATHS.stages)
        assert f"{count} of them are recorded as {reading}" in said
        same_fit(result, plain)


def test_settled_outcomes_that_cannot_be():
    data = DEATHS.sample(0)
    with pytest.raises(
        dtr.InputError, match="settles the outcome at 0, but column 'y' has it as 1"
    ):
        fit(data.assign(y=data["y"].mask(data["died"] == 1, 1)), DEATHS.stages)
    with pytest.raises(dtr.InputError, match="another condition"):
        fit(data.assign(cured=data["cured"] | data["died"]), DEATHS.stages)
    with pytest.raises(dtr.InputError, match="logit is infinite"):
        fit(data, DEATHS.stages, pseudo_outcome="logit")
    with pytest.raises(dtr.InputError, match="would count for too much"):
        fit(data, DEATHS.stages, method="validation")
    with pytest.raises(dtr.InputError, match="A blank in 'died' means unknown"):
        fit(data.assign(died=data["died"].replace(0, np.nan)), DEATHS.stages)


def test_deaths_taken_for_ineligibility_are_named_with_the_remedy():
    data = DEATHS.sample(0).query("cured == 0").fillna({"y_star": 0})
    stages = [DEATHS.stages[0], dtr.Stage("a2", "a1", "z", eligible="not died")]
    remedy = r"settled=\{'died': 0\}"
    for penalty in (False, True):
        with pytest.raises(dtr.InputError, match=remedy):
            fit(data, stages, penalty=penalty)
    with pytest.raises(dtr.FitError, match=remedy):
        fit(data, stages, accept="seems_settled")


def test_an_earlier_prediction_is_a_probability_and_a_misleading_scale_is_named():
    rng, n = np.random.default_rng(0), 20_000
    a1, a2, z = rng.choice([-1, 1], (3, n))
    chance = np.where(a1 == 1, np.where(z == 1, 0.99, 0.2), 0.7)
    data = pd.DataFrame({"a1": a1, "a2": a2, "z": z, "y": rng.random(n) < chance})
    stages = [dtr.Stage("a1"), dtr.Stage("a2", "a1 * z")]
    with pytest.warns(dtr.AnalysisWarning, match='pseudo_outcome="probability"'):
        result = dtr.fit(data, stages, outcome="y", method="mle")
    close(result.predict(stage=1).groupby(a1).mean(), [0.7, 0.595], 0.02)
    assert expit(estimates(result)[:2].sum()) > 0.8  # which is what a mean logit would give
    assert dtr.fit(data, stages, outcome="y", pseudo_outcome="probability").rules()[0] == (
        "Give a1 = -1 to everyone."
    )


@pytest.mark.slow
def test_sensitivity_analysis_and_scoring_respect_options_and_deaths(smart):
    for data, stages in ((smart, SWITCH), (DEATHS.sample(0), DEATHS.stages)):
        rates = {"gamma10": 0.15, "gamma01": 0.1}
        grid = dtr.sensitivity(data, stages, surrogate="y_star", **rates)
        same_fit(grid, fit(data, stages, outcome=None, rates=dtr.Rates(**rates)))
    for scenario, best in (
        (real_trials.SWITCH_OR_AUGMENT, 0.565),
        (DEATHS, real_trials.best_with_deaths(1)),
    ):
        scores = dtr.simulate(replace(scenario, n=20_000), 8, methods=["mle"]).prediction()
        close(scores.set_index("measure")["estimate"][["value", "regret"]], [best, 0], 0.01)
