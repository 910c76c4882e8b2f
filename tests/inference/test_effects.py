"""Risks, differences and odds ratios, and the intervals of predictions."""

import effects
import numpy as np
import pandas as pd
import pytest
import real_trials
import statsmodels.formula.api as smf
from helpers import QUIET, close, coverage_is_nominal, estimates, fit, stacked
from scipy.special import expit, logit

import jaxdtr as dtr

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.fixture(scope="module")
def trial():
    rng, n = np.random.default_rng(5), 900
    data = pd.DataFrame({"x": rng.normal(size=n), "sex": rng.choice(["f", "m"], n)})
    data["a"] = (rng.logistic(size=n) < data["x"]).astype(int)
    linear = 0.8 * data["x"] + data["a"] * (0.3 - 0.9 * data["x"] + (data["sex"] == "m"))
    return data.assign(y=(rng.logistic(size=n) < linear).astype(int))


@pytest.fixture(scope="module")
def plain(trial):
    return dtr.fit(trial, dtr.Stage("a", "x + sex", "x + sex"), outcome="y")


@pytest.fixture(scope="module")
def reference(trial):
    return smf.logit("y ~ a * (x + sex)", trial).fit(disp=0, cov_type="HC0", tol=1e-12)


def standardised(reference, trial, rows):
    """Both arms' mean risks by statsmodels, and each patient's influence on them."""
    model, risks, influence = reference.model, [], []
    on_coefficients = model.score_obs(reference.params) @ reference.normalized_cov_params.to_numpy()
    for arm in (0, 1):
        design = smf.logit("y ~ a * (x + sex)", trial.assign(a=arm)).exog
        each = reference.predict(trial.assign(a=arm)).to_numpy()
        slopes = (design * (each * (1 - each))[:, None])[rows].mean(axis=0)
        risks.append(each[rows].mean())
        influence.append(on_coefficients @ slopes + rows * (each - risks[-1]) / rows.sum())
    return np.array(risks), np.array(influence)


@pytest.mark.parametrize("by", [None, "sex", "x > 0.5"])
def test_effects_and_errors_are_those_of_statsmodels(trial, plain, reference, by):
    table = plain.effects(by=by)
    names = ["stage", *filter(None, [by]), "arm", "measure", "estimate", "std_error"]
    assert list(table) == [
        *names,
        "conf_low",
        "conf_high",
        "p_value",
        *["p_interaction"] * bool(by),
        "rests_on",
    ]
    for label, own in table.groupby(by) if by else [(None, table)]:
        rows = (trial.eval(by) == label).to_numpy() if by else np.ones(len(trial), bool)
        risks, influence = standardised(reference, trial, rows)
        ratio = np.exp(np.diff(logit(risks))[0])
        slopes = np.array([*np.eye(2), [-1, 1], ratio * np.array([-1, 1]) / (risks * (1 - risks))])
        assert list(own["measure"]) == ["risk", "risk", "risk_difference", "odds_ratio"]
        close(own["estimate"], [*risks, risks[1] - risks[0], ratio])
        close(own["std_error"], np.linalg.norm(slopes @ influence, axis=1))


def test_with_no_covariates_it_is_the_two_by_two_table(trial):
    from statsmodels.stats.contingency_tables import Table2x2

    counts = Table2x2(pd.crosstab(trial["a"], trial["y"]).to_numpy())
    row = dtr.fit(trial, dtr.Stage("a"), outcome="y").effects(level=0.9).iloc[-1]
    close(
        row[["estimate", "conf_low", "conf_high"]].to_numpy(float),
        [counts.oddsratio, *counts.oddsratio_confint(0.1)],
    )


def test_a_prediction_has_the_interval_of_statsmodels(trial, plain, reference):
    ours = plain.predict(trial[:20], level=0.9)
    close(ours, reference.get_prediction(trial[:20]).summary_frame(alpha=0.1))
    close(ours["probability"], plain.predict(trial[:20]))


def test_an_earlier_stage_carries_the_uncertainty_of_the_later_one_and_the_rates(fitted, study):
    x1, z1, a1, x2, z2, a2, reported, y = (study[name].to_numpy(float) for name in study)
    one, seen = np.ones(len(study)), ~np.isnan(y)
    free, tailor = np.column_stack([one, x1, z1, a1, z1 * a1, x2]), np.column_stack([one, z2, a1])
    last = np.hstack([free, tailor * a2[:, None]])
    order = fitted.tidy().query("stage == 2").set_index(["component", "term"])["estimate"]
    start = [
        *order["treatment_free"][["Intercept", "x1", "z1", "a1", "z1:a1", "x2"]],
        *order["blip"],
    ]
    rule = np.sign(tailor @ order["blip"].to_numpy())

    def first(arm):
        return np.column_stack([one, x1, z1, arm * one, arm * z1])

    def equations(at):
        chance, (g10, g01) = expit(last @ at[:9]), at[9:11]
        if_1, if_0 = np.where(reported, 1 - g01, g01), np.where(reported, g10, 1 - g10)
        m = np.where(seen, y, chance * if_1 / (chance * if_1 + (1 - chance) * if_0))
        best = expit(free @ at[:6] + rule * (tailor @ at[6:9]))
        return np.column_stack(
            [
                last * (m - chance)[:, None],
                (1 - m) * (reported - g10),
                m * (1 - reported - g01),
                first(a1) * (best - expit(first(a1) @ at[11:16]))[:, None],
                *(expit(first(arm) @ at[11:16]) - at[16 + k] for k, arm in enumerate((-1, 1))),
                one * (at[17] - at[16] - at[18]),
                one * (expit(first(a1)[0] @ at[11:16]) - at[19]),
            ]
        )

    root, errors = stacked(equations, np.r_[start, 0.2, 0.2, np.zeros(9)])
    ours = fitted.effects(1)[:3]
    close(ours["estimate"], root[16:19])
    close(ours["std_error"], errors[16:19])
    close(fitted.predict(study[:1], 1, level=0.95).iloc[0, :2], [root[19], errors[19]])


def test_a_saved_regime_gives_the_same_intervals(fitted, study, tmp_path):
    fitted.save(tmp_path / "r.json")
    for stage in (1, 2):
        ours, loaded = (
            r.predict(study, stage, level=0.8) for r in (fitted, dtr.load(tmp_path / "r.json"))
        )
        close(ours, loaded, 1e-12)


def test_g_estimation_gives_its_own_blip_as_the_difference(trial):
    result = dtr.fit(trial, dtr.Stage("a", "x"), outcome="y", learning="g_estimation")
    difference = result.effects().query("measure == 'risk_difference'")
    for column in ("estimate", "std_error"):
        close(difference[column], 2 * estimates(result, column)[-1])


def test_options_are_compared_within_their_groups():
    scenario = real_trials.SWITCH_OR_AUGMENT
    data = scenario.sample()
    table = dtr.fit(data, scenario.stages, outcome="y_star").effects(2)
    for first, group in ((1, "a1 == 1"), (2, "a1 == 2")):
        own = table[table["group"] == group].set_index("measure")
        shares = data.query(group).groupby("a2")["y_star"].mean()[[3 - first, 0]]
        assert list(own.loc["risk", "arm"]) == [3 - first, 0]
        close(own.loc["risk", "estimate"], shares)
        close(own.loc["risk_difference", "estimate"], shares.diff()[0])


def test_integer_weights_give_the_risks_of_repeated_rows(trial):
    data, stage = trial.assign(w=np.resize([1, 3], len(trial))), dtr.Stage("a", "x", "x")
    weighted = dtr.fit(data, stage, outcome="y", weights="w")
    repeated = dtr.fit(data.loc[data.index.repeat(data["w"])], stage, outcome="y")
    close(weighted.effects()["estimate"], repeated.effects()["estimate"])


def test_a_measurement_is_cut_at_its_quartiles(plain):
    quarters = plain.effects(by="x").query("measure == 'risk_difference'")
    assert quarters["x"].str.contains(" to ").sum() == 4
    close(quarters["estimate"].mean(), plain.effects()["estimate"][2])


@pytest.mark.parametrize(
    ("by", "message"),
    [("y", "not known before"), ("a2", "not known before"), ("nope", "nope"), (3, "by must be")],
)
def test_a_subgroup_that_cannot_be(fitted, by, message):
    with pytest.raises(dtr.InputError, match=message):
        fitted.effects(1, by=by)


def test_a_subgroup_that_may_come_after_the_decision(fitted):
    with pytest.raises(dtr.InputError, match="Only stages after stage 1 use 'z2'"):
        fitted.effects(1, by="z2")


@pytest.mark.slow
@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("name", ["two stages", "deaths and cures"])
def test_coverage(name):
    table = effects.replicates(name, 150)
    coverage_is_nominal(table.groupby(["stage", "arm", "measure"])["covered"].mean(), 150)


def test_a_subgroup_that_the_blip_has_only_in_a_product_gets_its_own_effect(study):
    lacking, whole = (
        fit(study, dtr.Stage("a2", "x1 + z2", "x1 + x1:z2" + more)).effects(by="z2")
        for more in ("", " + z2")
    )
    close(lacking[["estimate", "std_error"]], whole[["estimate", "std_error"]], 1e-5)
