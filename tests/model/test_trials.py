"""Eligibility, several arms, weights, clusters, the pseudo-outcome's scale, and diagnostics."""

from dataclasses import replace
from itertools import permutations

import baselines
import designs
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import (
    STAGES,
    accepted,
    blips,
    close,
    columns_of,
    estimates,
    fit,
    same_fit,
    unbiased_with_coverage,
)
from scipy import stats
from scipy.special import expit

import jaxdtr as dtr

pytestmark = pytest.mark.usefixtures("unoptimised")

RESPONDERS = designs.TRIALS["responders not randomised again"]
THREE_ARMS = designs.TRIALS["three arms at both stages"]


@pytest.mark.parametrize("name", designs.TRIALS)
@pytest.mark.slow
def test_no_bias_and_nominal_coverage(name):
    study = dtr.simulate(designs.TRIALS[name], 200, methods=["mle"])
    unbiased_with_coverage(study.summary())
    alone, batched = study.refit(7), study.tidy().query("replicate == 7 and stage > 0")
    close(batched[["estimate", "std_error"]], alone.tidy()[["estimate", "std_error"]])


@pytest.mark.parametrize("name", [name for name in designs.TRIALS if name != "three stages"])
@pytest.mark.slow
def test_the_bootstrap_refits_each_resample_and_agrees_with_the_sandwich(name):
    # The two agree for an earlier stage only where the later blip is clearly away from 0.
    scenario = replace(designs.TRIALS[name], n=8000)
    data = scenario.sample(0)
    result = fit(data, scenario.stages, **scenario.options)
    boot = result.bootstrap(250)
    np.testing.assert_allclose(
        estimates(boot, "std_error"), estimates(result, "std_error"), rtol=0.2
    )
    counts = boot.counts(5)
    close(
        boot.draws.iloc[5, :-2],
        estimates(fit(data.loc[data.index.repeat(counts)], scenario.stages, **scenario.options)),
    )
    if "site" in data:
        assert (counts.groupby(data["site"]).nunique() == 1).all()


def test_the_ineligible_have_a_model_of_their_own():
    data = RESPONDERS.sample(0)
    responded = data["responded"] == 1
    again = smf.logit("y_star ~ x * a1 + a2 + a2:z", data[~responded]).fit(disp=0).params
    others = smf.logit("y_star ~ x * a1", data[responded]).fit(disp=0)
    best = (
        again["Intercept"]
        + again["x"] * data["x"]
        + (again["a1"] + again["x:a1"] * data["x"]) * data["a1"]
        + (again["a2"] + again["a2:z"] * data["z"]).abs()
    )
    first = (
        smf.ols("pseudo ~ x * a1", data.assign(pseudo=best.fillna(others.fittedvalues)))
        .fit()
        .params
    )
    result = fit(data, RESPONDERS.stages, method="naive")
    assert result.n_obs == 2000
    close(estimates(result), [*first, *again[:4], *others.params, *again[4:]])
    assert list(result.recommend(data, 2)["treatment"].isna()) == list(responded)
    close(result.predict()[responded], others.predict())


def test_what_is_recorded_for_the_ineligible_is_ignored():
    data = RESPONDERS.sample(0)
    filled = data.assign(
        a2=data["a2"].astype(object).fillna("none"),
        z=data["z"].fillna(99),
        again=np.where(data["responded"], "No", "Yes"),
    )
    stages = [
        RESPONDERS.stages[0],
        dtr.Stage("a2", "x * a1", "z", eligible="again", ineligible="x * a1"),
    ]
    same_fit(fit(filled, stages), fit(data, RESPONDERS.stages))


def test_a_later_treatment_missing_for_many_points_to_eligible(study):
    with pytest.raises(dtr.InputError, match=r"'a2' is missing in .* Stage\(eligible="):
        fit(RESPONDERS.sample(0), [RESPONDERS.stages[0], dtr.Stage("a2", "x", "z")])
    for every in (10, 3):
        result, said = accepted(fit, study.assign(a2=study["a2"].mask(study.index % every == 0)))
        assert ("eligible=" in said[0], result.n_obs) == (True, (study.index % every > 0).sum())


def test_three_arms_agree_with_sum_contrasts_in_statsmodels():
    data = THREE_ARMS.sample(0)
    expected = smf.logit("y_star ~ z * C(a2, Sum(0))", data).fit(disp=0, cov_type="HC0")
    result = fit(data, dtr.Stage("a2", "z", "z"), method="naive")
    assert list(result.tidy()["term"][2:]) == ["1: Intercept", "1: z", "2: Intercept", "2: z"]
    close(blips(result), expected.params.iloc[[1, 4, 2, 5]])
    chances = np.column_stack([expected.predict(data.assign(a2=arm)) for arm in range(3)])
    advice, logits = result.recommend(data), np.sort(np.log(chances / (1 - chances)))
    assert list(advice["treatment"]) == list(chances.argmax(axis=1))
    close(advice["blip"], (logits[:, 2] - logits[:, 1]) / 2)


@pytest.mark.parametrize("penalty", [None, True])
def test_recommendations_do_not_depend_on_the_arms_order(penalty):
    data = THREE_ARMS.sample(0)
    plain = fit(data, THREE_ARMS.stages, penalty=penalty)
    for labels in permutations("ABC"):
        names = dict(enumerate(labels))
        renamed = data.assign(a1=data["a1"].map(names), a2=data["a2"].map(names))
        result = fit(renamed, THREE_ARMS.stages, penalty=penalty)
        for stage in (1, 2):
            ours, theirs = result.recommend(renamed, stage), plain.recommend(data, stage)
            assert list(ours["treatment"]) == list(theirs["treatment"].map(names))
            close(ours[["blip", "conf_low"]], theirs[["blip", "conf_low"]])


@pytest.mark.parametrize("scale", ["logit", "probability"])
def test_a_bad_outcome_mirrors_a_good_one(study, scale):
    good = fit(study, pseudo_outcome=scale)
    bad = fit(
        study.assign(y=1 - study["y"], y_star=1 - study["y_star"]),
        good_outcome=0,
        pseudo_outcome=scale,
    )
    close(estimates(bad), -estimates(good))
    for stage in (1, 2):
        assert bad.recommend(study, stage)["treatment"].equals(
            good.recommend(study, stage)["treatment"]
        )
    assert "< 0; otherwise" in bad.rules(formula=True)[1]


def test_integer_weights_give_the_estimates_of_repeated_rows(study):
    data = study.assign(w=study.index % 4, patient=study.index)
    weighted, repeated = (
        fit(data, weights="w"),
        fit(data.loc[data.index.repeat(data["w"])], cluster="patient"),
    )
    close(estimates(weighted), estimates(repeated))
    # Sampling weights have the errors of copies clustered by patient, before any correction.
    close(repeated._solved.plain_covariance, weighted.covariance, 1e-9)
    close(weighted.loglik, repeated.loglik)
    same_fit(fit(data.assign(w=1e6 * data["w"]), weights="w"), weighted)


def test_clustered_errors_agree_with_statsmodels(study):
    data = study.assign(site=[f"site {k % 40}" for k in study.index])
    options = {"groups": study.index % 40, "use_correction": False}
    expected = sm.Logit(study["y_star"], baselines.arrays(columns_of(study)).design).fit(
        disp=0, cov_type="cluster", cov_kwds=options
    )
    uncorrected = fit(data, method="naive", cluster="site")._solved.plain_covariance
    close(uncorrected[5:, 5:], expected.cov_params(), 1e-9)
    with pytest.warns(dtr.AnalysisWarning, match="only 2 clusters|seen in single") as caught:
        fit(data, cluster="z1")
    assert len(caught) == 2  # Stage 1's blip has z1, so each cluster has an effect of its own.


def test_the_probability_scale_is_a_fractional_logistic_fit(study, fitted):
    data, result = baselines.arrays(columns_of(study)), fit(study, pseudo_outcome="probability")
    target = expit(baselines.pseudo_outcome(data, estimates(fitted)[5:]))
    expected = sm.GLM(target, data.first, sm.families.Binomial()).fit()
    close(estimates(result), [*expected.params, *estimates(fitted)[5:]])
    close(result.residuals(1)["residual"], expected.resid_response)


def test_joint_wald_tests(study):
    expected = sm.Logit(study["y_star"], baselines.arrays(columns_of(study)).design).fit(
        disp=0, cov_type="HC0"
    )
    tests = fit(study, method="naive").test_tailoring().query("stage == 2")
    statistics = [expected.wald_test(np.eye(9)[first:], scalar=True).statistic for first in (6, 7)]
    close(tests["statistic"], statistics, 1e-4)
    close(np.log(tests["p_value"]), stats.chi2.logsf(statistics, [3, 2]), 1e-4)


def test_calibration_and_residuals(study, fitted):
    gamma10, gamma01 = fitted.rates["estimate"]
    implied = gamma10 + (1 - gamma10 - gamma01) * fitted.predict()
    expected = (
        pd.DataFrame({"implied": implied, "observed": study["y_star"]})
        .groupby(pd.qcut(implied, 5))
        .mean()
    )
    close(fitted.calibration(5)[["implied", "observed"]], expected)
    data = baselines.arrays(columns_of(study))
    close(
        fitted.residuals(1)["residual"],
        sm.OLS(baselines.pseudo_outcome(data, estimates(fitted)[5:]), data.first).fit().resid,
    )
    assert len(fitted.plot_diagnostics().axes) == len(STAGES)


def test_the_opioid_trial_uses_everyone_with_an_outcome(shared):
    stages = [
        dtr.Stage("a1", "age + male", "1"),
        dtr.Stage("a2", "age + male + a1", "a1", eligible="rerandomised"),
    ]
    data, roles = (
        shared("ctn0030.csv"),
        {"surrogate": "abstinent_reported", "outcome": "abstinent_urine"},
    )
    with pytest.warns(dtr.AnalysisWarning, match="122 of 653"):
        corrected, urine = (
            dtr.fit(data, stages, **roles),
            dtr.fit(data, stages, outcome="abstinent_urine_all"),
        )
    assert corrected.n_obs == urine.n_obs == 531
    assert (np.abs(blips(corrected) - blips(urine)) < 2 * blips(corrected, "std_error")).all()


def test_a_column_of_the_eligible_does_not_drop_the_others():
    data = RESPONDERS.sample(0)
    with pytest.raises(
        dtr.InputError, match="'z' is missing for most patients who were not eligible"
    ):
        fit(data, RESPONDERS.stages, rates=dtr.Rates(gamma10="z"))


def test_a_later_stage_can_use_a_three_arm_treatment_that_some_never_had():
    data = THREE_ARMS.sample(0).assign(
        a3=np.resize([0, 0, 1, 1], 2000), again=np.resize([0, 1], 2000)
    )
    data["dose"] = data["x"] * data["again"]
    stages = [
        dtr.Stage("a1"),
        dtr.Stage("a2", "a1", eligible="again"),
        dtr.Stage("a3", "a1 + again + dose * a2"),
    ]
    arms = data.assign(one=data["again"] * (data["a2"] == 1), two=data["again"] * (data["a2"] == 2))
    expected = smf.logit("y_star ~ C(a1) + again + dose * (one + two) + a3", arms).fit(disp=0)
    close(fit(data, stages, method="naive").loglik, expected.llf)
