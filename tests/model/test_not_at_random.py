"""Loss and refusal that depend on the outcome."""

from dataclasses import replace

import jax
import messy_trials
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import (
    QUIET,
    STAGES,
    blips,
    both_gaps,
    close,
    estimates,
    fit,
    heard,
    same_fit,
    stacked,
    unbiased_with_coverage,
    with_losses,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdtr as dtr

CLAIMS = {"rates": dtr.Rates(gamma01=0)}
SCENARIO = dtr.scenarios.two_stage(gamma10=0.2, gamma01=0.0, validation_ratio=0.6)


def with_early_loss(data):
    """Some leave before the second stage's history is taken, and some just after."""
    data, row = with_losses(data).astype(float), np.arange(len(data))
    data.loc[row % 7 == 1, ["x2", "z2"]] = np.nan
    data.loc[(row % 7 == 1) | (row % 11 == 2), ["a2", "y_star", "y"]] = np.nan
    return data


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize(
    ("ratio", "expected"),
    [
        (1, [0.269933, 0.388504, 0.460861]),
        (0.2, [0.294973, 0.431580, 0.517055]),
        (0, [0.030467, 0.180412, 0.161599]),
    ],
)
def test_the_reference_numbers(two_stage, ratio, expected):
    result = fit(with_losses(two_stage), **CLAIMS, not_at_random=both_gaps(ratio))
    close(blips(result)[2:], expected)


def test_the_reference_numbers_with_the_prior(two_stage):
    data = with_losses(two_stage)
    result = fit(data, **CLAIMS, not_at_random=both_gaps(0.2), penalty="small_trial")
    close(blips(result)[2:], [0.293872, 0.428421, 0.513617])
    close(blips(result, "std_error")[2:], [0.102518, 0.089634, 0.097275])


@pytest.mark.filterwarnings(QUIET)
def test_the_ends_are_the_ordinary_fit_and_settled_failure():
    data = with_early_loss(SCENARIO.sample(1))
    same_fit(fit(data, **CLAIMS, not_at_random=both_gaps(1)), fit(data, **CLAIMS), 1e-12)
    nearly = fit(data, **CLAIMS, not_at_random=both_gaps(1 - 1e-9))
    same_fit(nearly, fit(data, **CLAIMS, pseudo_outcome="probability"))
    accept = "propensity_contradicted"  # The two must agree under any chances.
    russell = fit(data, **CLAIMS, not_at_random=both_gaps(0), accept=accept)
    failures = data.assign(y=data["y"].fillna(0), left=data["a2"].isna())
    stages = [STAGES[0], replace(STAGES[1], settled={"left": 0})]
    settled = dtr.fit(failures, stages, outcome="y", accept=accept)
    same_fit(russell, settled)
    for question in (lambda f: f.effects(1), lambda f: f.value([1, -1], propensity=0.5)):
        close(*(question(each)[["estimate", "std_error"]] for each in (russell, settled)))
    logistic = smf.logit("y ~ x1 + z1*a1 + x2 + a2 + a2:(z2 + a1)", failures.dropna(subset="a2"))
    close(blips(russell)[2:], logistic.fit(disp=0).params[["a2", "a2:z2", "a2:a1"]])


def test_all_stages_match_equations_written_by_hand():
    data = with_early_loss(SCENARIO.sample(2))[:900]
    assumed = dtr.NotAtRandom({"a1 == 1": 0.3, "a1 == -1": 2}, 0.4, asked="y_star == 1")
    stages = [dtr.Stage("a1", "x1"), dtr.Stage("a2", "a1 + z2")]
    x, a1, z, a2, read, y = (data[k].to_numpy() for k in ("x1", "a1", "z2", "a2", "y_star", "y"))
    ones, is_last, has_history = np.ones(len(x)), ~np.isnan(a2), ~np.isnan(z)
    last, first = np.nan_to_num([ones, a1, z, a2]).T, np.transpose([ones, x, a1])
    shift = np.log(np.where(a1 == 1, 0.3, 2))

    def expit(value):  # for complex steps
        return 1 / (1 + np.exp(-value))

    def log_chance(at):
        total = 0
        for truth in (0, 1):
            chance = expit((2 * truth - 1) * (last @ at[:4]))
            lost, refused = (
                expit(last @ at[4:8] + shift * truth),
                expit(last @ at[8:12] + np.log(0.4) * truth),
            )
            claim = 1 if truth else at[12]
            if_claimed = claim * np.where(np.isnan(y), refused, (1 - refused) * (y == truth))
            total += chance * np.where(
                np.isnan(read), lost, (1 - lost) * np.where(read == 1, if_claimed, 1 - claim)
            )
        return np.log(total) * is_last

    def equations(at):
        scores = [log_chance(at[:13] + h * 1j).imag / 1e-20 for h in 1e-20 * np.eye(13)]
        best = expit(last[:, :3] @ at[:3] + abs(at[3]) + shift * ~is_last)
        stayers, fitted = first @ at[13:16], expit(first @ at[16:])
        target = np.where(has_history, best, expit(stayers + shift))
        return np.column_stack(
            [
                *scores,
                first * (has_history * (best - expit(stayers)))[:, None],
                first * (target - fitted)[:, None],
            ]
        )

    root, errors = stacked(equations, np.r_[0, 0, 0, 0.2, -1.4, [0] * 7, 0.2, [0] * 6])
    result, order = fit(data, stages, **CLAIMS, not_at_random=assumed), np.r_[16:19, 0:4]
    close(estimates(result), root[order], 1e-5)
    close(estimates(result, "std_error"), errors[order], 1e-5)


@pytest.mark.filterwarnings(QUIET)
def test_known_truth_is_reached_where_gaps_at_random_miss_it():
    rng, arms = np.random.default_rng(5), {"first": "patch", "second": "continue"}
    truth = messy_trials.smoking(rng, 400_000, {"is_clean": True}, arms)["y"].mean()
    data = messy_trials.smoking(rng, 30_000, {"has_gaps": False})

    def distances(**changes):
        options = messy_trials.RIGHT | {"missing": "by_stage"} | changes
        table = fit(data, messy_trials.STAGES, **options).value(list(arms.values()), propensity=0.5)
        return (table["estimate"] - truth).abs() / table["std_error"]

    assert distances().max() < 3.5 < distances(not_at_random=None).min()


@settings(max_examples=5)
@given(st.floats(0.05, 5), st.integers(0, 100))
def test_it_does_not_depend_on_the_outcomes_coding_or_the_rows_order(ratio, seed):
    data = with_early_loss(SCENARIO.sample(1))[:600]
    options = {"penalty": "small_trial"}
    usual, _ = heard(fit, data, **CLAIMS, **options, not_at_random=both_gaps(ratio))
    flipped = data.assign(y=1 - data["y"], y_star=1 - data["y_star"]).sample(
        frac=1, random_state=seed
    )
    assumed = dtr.NotAtRandom(ratio, ratio, asked="y_star == 0")
    other, _ = heard(
        fit, flipped, rates=dtr.Rates(0), good_outcome=0, **options, not_at_random=assumed
    )
    close(estimates(other), -estimates(usual))
    close(estimates(other, "std_error"), estimates(usual, "std_error"))


@pytest.mark.parametrize("known", ["eligible", "settled", "options"])
def test_the_lost_are_like_those_of_whom_the_same_is_known(known):
    rng, n = np.random.default_rng(0), 20_000
    data = pd.DataFrame({"a1": rng.choice([-1, 1], n), "apart": rng.random(n) < 0.4})
    y = rng.random(n) < np.where(data["apart"], 0.0 if known == "settled" else 0.8, 0.3)
    is_lost = ~data["apart"] & (rng.logistic(size=n) < data["a1"] - 1 + np.log(0.5) * y)
    later = {"z": rng.normal(size=n), "a2": rng.choice([-1, 1], n), "y": 1.0 * y}
    data = data.join(pd.DataFrame(later).mask(is_lost, axis=0))
    how = {
        "eligible": "not apart",
        "settled": {"apart": 0},
        "options": {"apart": [-1, 1], "not apart": [-1, 1]},
    }
    stages = [
        dtr.Stage("a1"),
        dtr.Stage("a2", "a1 + z" + " + apart:a1" * (known == "options"), **{known: how[known]}),
    ]
    assumed = [dtr.NotAtRandom(ratio) for ratio in (0.5, 1 - 1e-9, 1)]
    result, _ = heard(dtr.fit, data, stages, outcome="y", not_at_random=assumed[0])
    for table in (result.effects(1)[:2], result.value([1, 1], propensity=0.5)):
        assert ((table["estimate"] - y.mean()).abs() < 3.5 * table["std_error"]).all()
    scan, _ = heard(
        dtr.sensitivity, data, stages, surrogate=None, outcome="y", not_at_random=assumed
    )
    close(*np.reshape(blips(scan), (3, -1))[1:])


@pytest.mark.parametrize(
    ("assumed", "message"),
    [
        (dtr.NotAtRandom(refused=0.2, asked="y_star == 0"), "do not meet y_star == 0"),
        (dtr.NotAtRandom({"x1 > 1": 0.2}), r"Add I\(x1 > 1\) to"),
    ],
)
@pytest.mark.filterwarnings(QUIET)
def test_a_condition_that_would_not_do_its_job_is_refused(assumed, message):
    with pytest.raises(dtr.InputError, match=message):
        fit(with_losses(SCENARIO.sample(1)), **CLAIMS, not_at_random=assumed)


def test_a_group_in_which_nobody_is_lost_is_no_failure():
    data = SCENARIO.sample(1)
    data.loc[(data["a2"] == 1) & (data.index % 4 == 0), ["y", "y_star"]] = np.nan
    result = fit(data, **CLAIMS, not_at_random=dtr.NotAtRandom(0.3))
    same_fit(result, fit(data, **CLAIMS, not_at_random=dtr.NotAtRandom({"a2 == 1": 0.3})), 1e-5)
    assert (result.notes, result.n_obs, len(result.extra_parameters)) == ([], 2000, 0)


@pytest.mark.filterwarnings(QUIET)
def test_the_higher_peak_is_found_for_an_odds_ratio_near_0(two_stage):
    data = with_losses(two_stage)
    nearer, near = (
        fit(data, **CLAIMS, not_at_random=both_gaps(r), penalty=True) for r in (5e-5, 1e-4)
    )
    close(blips(nearer), blips(near), 0.02)


@pytest.mark.parametrize("options", [{"method": "naive"}, {"surrogate": None, "outcome": "y_star"}])
def test_missing_means_failure_with_no_correction(options):
    data = with_losses(SCENARIO.sample(1))
    result = fit(data, **options, not_at_random=dtr.NotAtRandom(lost=0))
    same_fit(result, dtr.fit(data.fillna({"y_star": 0}), STAGES, outcome="y_star"))


def test_the_summary_the_report_and_the_diagnostics(tmp_path):
    data = with_early_loss(SCENARIO.sample(1))
    result = fit(
        data, **CLAIMS, not_at_random=dtr.NotAtRandom({"a2 == 1": 0.2}, 0, asked="y_star == 1")
    )
    early, asked = data["a2"].isna().sum(), data["y"][data["y_star"] == 1]
    summary = " ".join(str(result).split())
    assert f"({early} after a1 and {data['y_star'].isna().sum() - early} after a2)" in summary
    assert (
        f"Of {len(asked)} who were asked for a sample (y_star == 1), {asked.isna().sum()} gave"
        in summary
    )
    assert f"For {early} patients who were lost, a2 == 1 is not known" in summary
    assert "Russell" not in summary
    assert "the Russell Standard" in " ".join(
        str(fit(data, **CLAIMS, not_at_random=both_gaps(0))).split()
    )
    assert result.dropped.empty
    close(result.residuals(1)["residual"].mean(), 0)
    table = result.calibration()
    close(*(np.average(table[k], weights=table["patients"]) for k in ("implied", "observed")))
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.count("to be 0.2 where a2 == 1 and 1 otherwise") == 2
    assert "to be 0.2 where a2 = 1 and 1 otherwise" in page
    for _, own in data.groupby("a1"):
        assert f"{own['y_star'].isna().sum()} lost, who count by assumption" in page
        assert f"{own.query('y_star == 1')['y'].isna().sum()} asked, who gave no sample" in page


def test_the_lost_who_would_count_for_too_much_are_warned_of():
    data = with_early_loss(SCENARIO.sample(1))
    data.loc[data.index % 4 == 0, "x2"] = np.nan
    _, said = heard(fit, data, **CLAIMS, not_at_random=both_gaps(0.5))
    assert ["count for too much" in text for text in said] == [True]
    assert heard(fit, data, **CLAIMS, not_at_random=both_gaps(0.5), missing=dtr.Impute(3))[1] == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lost": -0.2}, "lost must be an odds ratio"),
        ({"lost": {"a2 == 1": np.nan}}, "lost must be an odds ratio"),
        ({"lost": [0.2, 0.5]}, "give jaxdtr.sensitivity a list"),
        ({"lost": {1: 0.2}}, "by condition"),
        ({"refused": 0.5}, "says who was asked"),
    ],
)
def test_impossible_assumptions_are_refused(arguments, message):
    with pytest.raises(dtr.InputError, match=message):
        dtr.NotAtRandom(**arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "design_based"}, "with method='design_based'"),
        ({"method": "validation"}, "with method='validation'"),
        ({"learning": "g_estimation"}, "with learning='g_estimation'"),
        ({"dropout": True}, "with dropout="),
        ({"validation_chance": 0.5}, "with validation_chance="),
        ({"pseudo_outcome": "logit"}, "no finite logit"),
        ({"outcome": None}, "needs outcome="),
        ({"not_at_random": [both_gaps(0.5)]}, "use jaxdtr.sensitivity"),
        (
            {"not_at_random": dtr.NotAtRandom({"a1 == 1": 0.2, "a2 == 1": 0.5})},
            "meets a1 == 1 and a2 == 1",
        ),
        ({"not_at_random": dtr.NotAtRandom({"x1 > 50": 0.2})}, "that some patients meet"),
        ({"not_at_random": dtr.NotAtRandom({"y_star == 1": 0.2})}, "which is an outcome"),
        ({"not_at_random": dtr.NotAtRandom(1, 0.5, asked="y == 1")}, "which is an outcome"),
        ({"method": dtr.methods.simex(1)}, "would ignore not_at_random"),
    ],
)
def test_what_cannot_go_with_it_is_refused_by_name(options, message):
    with pytest.raises(dtr.InputError, match=message):
        fit(
            with_early_loss(SCENARIO.sample(1)),
            **{**CLAIMS, "not_at_random": both_gaps(0.5)} | options,
        )


def test_refusers_cannot_be_both_certain_failures_and_certain_successes():
    data = with_losses(SCENARIO.sample(1)).assign(y=lambda d: d["y"].where(d["y"] == 1))
    with pytest.raises(dtr.FitError, match="refused=0 makes failures"):
        fit(data, rates=dtr.Rates(0, 0), not_at_random=both_gaps(0))


def _losing(key, n, parameters):
    keys = jax.random.split(key, 6)
    x, a = jax.random.normal(keys[0], (n,)), 2.0 * jax.random.bernoulli(keys[1], 0.5, (n,)) - 1
    chances = [jax.random.uniform(each, (n,)) for each in keys[2:]]
    y = chances[0] < jax.nn.sigmoid(0.5 * x - 0.6 + 0.4 * a)
    is_lost = chances[1] < jax.nn.sigmoid(0.3 * a - 0.8 + np.log(0.2) * y * (a == 1))
    claims = (y | (chances[2] < 0.15)) & ~is_lost
    is_tested = claims & (chances[3] > jax.nn.sigmoid(0.5 + np.log(0.3) * y))
    y_star = jax.numpy.where(is_lost, np.nan, claims)
    return {"x": x, "a": a, "y": y, "y_star": y_star, "validated": is_tested}


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_in_a_simulation_a_bootstrap_and_a_method():
    assumed = dtr.NotAtRandom({"a == 1": 0.2}, 0.3, asked="y_star == 1")
    how = {
        "n": 1500,
        "truth": {(1, "Intercept"): 0.4},
        "options": {**CLAIMS, "not_at_random": assumed},
    }
    scenario = dtr.Scenario(_losing, [dtr.Stage("a", "x")], **how)
    simulation = dtr.simulate(scenario, 400, methods=["mle"])
    unbiased_with_coverage(simulation.summary())
    first = simulation.tidy().query("replicate == 0 and component == 'blip'")
    close(first["estimate"], blips(fit(scenario.sample(), scenario.stages, **scenario.options)))
    data, options = with_early_loss(SCENARIO.sample(1)), {**CLAIMS, "not_at_random": both_gaps(0.3)}
    result = fit(data, **options)
    bootstrap = result.bootstrap(3)
    resample = data.loc[data.index.repeat(bootstrap.counts(1))]
    close(bootstrap.draws.iloc[1, :14], estimates(fit(resample.reset_index(drop=True), **options)))
    same_fit(result, fit(data, **options, method=dtr.Method(lambda p, key: p.backwards(p.solve()))))
