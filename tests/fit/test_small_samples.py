"""Intervals that keep their level: few clusters, few validated patients, and no effects."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import real_trials
from helpers import QUIET, STAGES, close, coverage_is_nominal, estimates, fit, heard, maximum
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats
from scipy.special import expit

import jaxdtr as dtr

SITES, FEW = real_trials.FEW_SITES, real_trials.FEW_VERIFIED


def test_two_equal_groups_of_sites_give_the_two_sample_t():
    data = SITES.sample(0)
    result = fit(data, dtr.Stage("a"), method="naive", cluster="site")
    means = data.groupby(["a", "site"])["y_star"].mean().groupby("a")
    variance = (means.var() / 4 / (means.mean() * (1 - means.mean())) ** 2).sum() / 4
    row = result.tidy().iloc[1]
    close(row["std_error"], np.sqrt(variance))
    close(row["conf_high"] - row["estimate"], stats.t.ppf(0.975, 6) * np.sqrt(variance))
    close(row["p_value"], 2 * stats.t.sf(abs(row["estimate"]) / np.sqrt(variance), 6))
    close(result.test_tailoring()["p_value"], row["p_value"])


def unequal_sites():
    return SITES.sample(0).assign(site=lambda d: d.index**2 // 20_000)


def test_unequal_clusters_agree_with_the_correction_written_out():
    data = unequal_sites()
    result = fit(data, SITES.stages, cluster="site")
    free = np.c_[np.ones(480), data[["x", "z"]]]
    design = np.c_[free, free * data[["a"]].to_numpy()]
    residual_maker = np.eye(480) - design @ np.linalg.pinv(design)
    sites, table = pd.get_dummies(data["site"]).T.to_numpy(), result.tidy()
    for part in (slice(3), slice(3, 6)):
        pulls = np.linalg.pinv(design)[part]
        scores = np.array([(sites * pull) @ residual_maker for pull in pulls])
        true, expected = pulls @ pulls.T, np.einsum("sgi,tgi->st", scores, scores)
        transform = linalg.sqrtm(true @ np.linalg.inv(expected))
        close(transform @ expected @ transform.T, true, 1e-12)
        covariance = transform @ result._solved.plain_covariance[part, part] @ transform.T
        close(result.covariance.to_numpy()[part, part], covariance, 1e-9)
        scores = np.tensordot(transform, scores, 1)
        for k, (_, row) in enumerate(table[part].iterrows()):
            spectrum = np.linalg.eigvalsh(scores[k] @ scores[k].T)
            df = spectrum.sum() ** 2 / (spectrum @ spectrum)
            close(row["conf_high"] - row["estimate"], stats.t.ppf(0.975, df) * row["std_error"])
    # The joint test's degrees of freedom match the total variance of a Wishart variable's entries.
    white = np.tensordot(np.linalg.inv(np.linalg.cholesky(true)), scores, 1)
    pairs = np.einsum("sgi,thi->stgh", white, white)
    spread = np.einsum("ssgh,ttgh->", pairs, pairs) + np.einsum("stgh,tsgh->", pairs, pairs)
    close(result.test_tailoring()["df_denominator"][0], 3 * 4 / spread - 2)


@pytest.mark.filterwarnings(QUIET)
@settings(max_examples=4)
@given(shift=st.floats(-300, 300), unit=st.floats(0.01, 100), seed=st.integers(0, 99))
def test_clustered_inference_ignores_origin_units_and_order(shift, unit, seed):
    def answers(data):
        result = fit(data, SITES.stages, cluster="site")
        new = data.sort_index()[:20]
        return [
            result.recommend(new)[["conf_low", "conf_high"]],
            result.predict(new, level=0.95),
            result.test_tailoring()["p_value"],
            result.effects()[["conf_low", "conf_high"]],
            result.value([1], propensity=0.5)[["conf_low", "conf_high"]],
            result.tidy().query("term == 'x'")["p_value"],
            result.test_constant_rates("x")["p_value"],
        ]

    data = unequal_sites()
    moved = data.assign(x=unit * (data["x"] + shift), z=1 - data["z"])
    pairs = zip(answers(data), answers(moved.sample(frac=1, random_state=seed)), strict=True)
    for first, second in pairs:
        close(first, second, 1e-5)


def test_a_term_for_each_cluster_still_has_an_error():
    rng = np.random.default_rng(0)
    ratios = []
    for _ in range(30):
        data = pd.DataFrame(rng.integers(2, size=(600, 2)), columns=["a", "y"])
        data["site"] = data.index % 12
        pair = [
            dtr.fit(data, dtr.Stage("a", "C(site)"), outcome="y", cluster=cluster)
            for cluster in ("site", None)
        ]
        ratios.append(np.divide(*(estimates(each, "std_error")[1:] ** 2 for each in pair)))
    # Patients are independent here, so the usual errors are right.
    close(np.mean(ratios, axis=0), 1, 3.5 * np.std(ratios, axis=0).max() / np.sqrt(30))


@pytest.mark.slow
@pytest.mark.filterwarnings(QUIET)
def test_eight_clusters_keep_their_level():
    coverage_is_nominal(dtr.simulate(SITES, 600, methods="mle").summary()["coverage"], 600)
    tests = [
        fit(SITES.sample(0, k), SITES.stages, cluster="site").test_tailoring() for k in range(150)
    ]
    assert sum(each["p_value"][0] < 0.05 for each in tests) <= stats.binom.ppf(0.9999, 150, 0.05)


def test_a_saved_regime_keeps_its_degrees_of_freedom(tmp_path):
    data = SITES.sample(0)
    result = fit(data, SITES.stages, cluster="site")
    result.save(tmp_path / "r.json")
    loaded = dtr.load(tmp_path / "r.json")
    assert loaded.tidy().equals(result.tidy())
    assert loaded.recommend(data).equals(result.recommend(data))


def test_a_rate_of_0_from_few_patients_widens_the_intervals():
    data = FEW.sample(0, 3)
    result = fit(data, FEW.stages)
    limit = result.rates["conf_high"]["gamma01"]
    assert f"as high as {limit:.2f}" in " ".join(result.notes)
    at_zero, at_limit = (fit(data, FEW.stages, rates=dtr.Rates(gamma01=g)) for g in (0, limit))
    close(estimates(result), estimates(at_zero), 1e-5)
    shift = (estimates(at_limit) - estimates(at_zero)) / stats.norm.ppf(0.975)
    close(estimates(result, "std_error"), np.hypot(estimates(at_zero, "std_error"), shift), 2e-3)
    ours, known = (heard(each.value, [1], propensity=0.5)[0] for each in (result, at_zero))
    assert (ours["std_error"] > 1.1 * known["std_error"]).all()


def test_so_does_a_rate_formula_that_reaches_0_for_one_group():
    data, rates = FEW.sample(0, 3), dtr.Rates(gamma01="a")
    data.loc[data.query("y == 1 and a == 1").index[:2], "y_star"] = 0
    result = fit(data, FEW.stages, rates=rates)
    assert "gamma01 is estimated at 0 for some" in " ".join(result.notes)
    limits, plain = result._solved.upper_limits, np.diagonal(result._solved.plain_covariance)
    x, a, y, y_star = data[["x", "a", "y", "y_star"]].to_numpy().T

    def log_likelihood(t):
        p = expit(t[0] + t[1] * x + a * (t[2] + t[3] * x))
        gamma01 = np.where(a == 1, t[5], limits.rate[1])
        if_1 = p * (y != 0) * np.where(y_star, 1 - gamma01, gamma01)
        return np.log(if_1 + (1 - p) * (y != 1) * np.where(y_star, t[4], 1 - t[4])).sum()

    found, best = maximum(log_likelihood, [0] * 4 + [0.1] * 2, [(-9, 9)] * 4 + [(1e-6, 0.6)] * 2)
    close(2 * (result.loglik - best), stats.chi2.ppf(0.95, 1), 0.02)
    shift = (found[:4] - estimates(result)) / stats.norm.ppf(0.975)
    close(estimates(result, "std_error"), np.sqrt(plain[:4] + shift**2), 2e-3)


def test_a_rate_of_0_from_many_patients_draws_no_warning():
    result = fit(dtr.scenarios.two_stage(gamma10=0.15, gamma01=0.0).sample(0))
    assert result.rates["estimate"]["gamma01"] == 0


@pytest.mark.slow
@pytest.mark.filterwarnings(QUIET)
def test_with_no_effects_the_default_bootstrap_covers_and_the_percentile_does_not():
    coverage = {
        interval: dtr.simulate(
            real_trials.NO_EFFECTS, 300, methods="mle", bootstrap=200, interval=interval
        ).summary()["bootstrap_coverage"][0]
        for interval in (None, "percentile")
    }
    coverage_is_nominal(coverage[None], 300)
    assert coverage["percentile"] < 0.88


@pytest.mark.parametrize("missing", ["by_stage", dtr.Impute(3)])
def test_intervals_reach_further_where_the_best_of_noise_biases_them(missing):
    scenario = real_trials.NO_EFFECTS
    data = scenario.sample(0)
    data["x2"] = data["x2"].mask((data.index % 10 == 0) & (missing != "by_stage"))
    result = fit(data, scenario.stages, missing=missing)
    assert any("further on that side" in note for note in result.notes)
    table = result.tidy().query("component == 'blip'")
    lopsided = table.eval("abs(conf_high + conf_low - 2 * estimate) / std_error")
    assert lopsided[table["stage"] == 1].max() > 0.5
    close(lopsided[table["stage"] == 2], 0)


def _small_study(seed):
    rng, n = np.random.default_rng(seed), 150
    x, a = rng.normal(size=n), rng.choice([-1, 1], n)
    y = 1.0 * (rng.random(n) < expit(-1.5 + 0.7 * x + (0.4 - 0.3 * x) * a))
    y_star = np.where(rng.random(n) < 0.12, 1 - y, y)
    return pd.DataFrame(
        {"x": x, "a": a, "y_star": y_star, "y": np.where(np.arange(n) < 30, y, np.nan)}
    )


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("seed", [4, 16])
def test_a_profile_that_falls_back_has_an_infinite_limit(seed):
    data = _small_study(seed)
    result = fit(data, dtr.Stage("a", "x", "x"))
    assert result.profile("stage1.blip.Intercept")["conf_high"].item() == np.inf
    x, a, y_star, y = data.to_numpy().T

    def log_likelihood(t, step):
        """With an infinite blip, the -1 arm's chance is a step in x."""
        p = np.where(a == 1, expit(t[0] + t[1] * x), step)
        if_1 = p * (y != 0) * np.where(y_star, 1 - t[3], t[3])
        return np.log(if_1 + (1 - p) * (y != 1) * np.where(y_star, t[2], 1 - t[2]) + 1e-99).sum()

    bounds, cuts = [(None, None)] * 2 + [(1e-6, 0.6)] * 2, np.sort(x[a == -1])
    steps = [*(x > cut for cut in cuts[cuts > 0]), *(x < cut for cut in cuts[cuts < 0])]
    best = max(
        maximum(lambda t, step=step: log_likelihood(t, step), [-1, 0.5, 0.1, 0.1], bounds)[1]
        for step in steps
    )
    assert 2 * (result.loglik - best) < stats.chi2.ppf(0.95, 1)


def test_a_value_lies_inside_its_interval_and_is_a_probability():
    rows = np.arange(400)
    data = pd.DataFrame({"a": rows % 2, "y_star": rows % np.where(rows % 2, 5, 40) == 0})
    result = dtr.fit(
        data, dtr.Stage("a"), surrogate="y_star", rates=dtr.Rates(0.075, 0), penalty=True
    )
    with pytest.warns(dtr.AnalysisWarning, match=r"value is -0\.027"):  # (0.05 - 0.075) / 0.925
        value = result.value([0], propensity=0.5)
    assert value["estimate"][1] == 0
    assert value.eval("0 <= conf_low <= estimate < conf_high <= 1").all()


@pytest.mark.parametrize(
    ("first", "later", "term"),
    [("1", "x1 + x2", "a1"), ("z1", "x1 + z1 + a1", "z1:a1"), ("I(x1 > 0)", "a1", "I(x1 > 0):a1")],
)
def test_a_blip_that_the_later_stage_cannot_carry_is_named(study, first, later, term):
    stages = [dtr.Stage("a1", "x1", first), replace(STAGES[1], treatment_free=later)]
    with pytest.warns(dtr.AnalysisWarning) as caught:
        fit(study, stages, method="naive")
    assert f"Add {term} to it" in str(caught[0].message)
    fit(study, [stages[0], replace(stages[1], treatment_free=f"{later} + {term}")], method="naive")


def test_terms_for_every_cluster_alone_are_refused():
    data = SITES.sample(0).assign(a=lambda d: d.index // 8 % 2)
    with pytest.raises(dtr.FitError, match="nothing to estimate errors from"):
        fit(data, dtr.Stage("a", "C(site)", "C(site)"), method="naive", cluster="site")
