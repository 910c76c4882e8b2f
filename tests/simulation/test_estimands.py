"""Values, main effects and tests in a simulation: each replicate's, and against their truth."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import designs
import numpy as np
import pandas as pd
import pytest
import real_trials
from helpers import QUIET, blips, close, coverage_is_nominal
from scipy.special import expit

import jaxdtr as dtr
from jaxdtr._inference import batches
from jaxdtr._simulation.data_sets import DataSets

FIGURES = ["estimate", "std_error", "conf_low", "conf_high"]
RESPONSE = {"A": 0.4, "B": 0.3}
SUCCESS = {
    "A": {"responder": 0.5, "switch": 0.25, "augment": 0.45},
    "B": {"responder": 0.35, "switch": 0.2, "augment": 0.25},
}
SMART = dtr.scenarios.smart(500, response=RESPONSE, success=SUCCESS, gamma10=0.1)
ONE_STAGE = dtr.scenarios.one_stage(500, zeta=(0, 0), validation_ratio=0.5)


@pytest.fixture
def on_host(monkeypatch):
    """The replicates that were left to the host."""
    seen, real = [], DataSets.solved
    monkeypatch.setattr(DataSets, "solved", lambda *given: seen.append(given[2]) or real(*given))
    return seen


def is_the_fit(study, estimand, replicate, propensity=None):
    fit, how = study.refit(replicate), {"estimator": "doubly_robust", "propensity": propensity}
    rows = study.tidy(of=estimand).query("replicate == @replicate")
    if estimand == "value":
        table = fit.value(**how)
    elif estimand == "main_effects":
        table = fit.main_effects(**how, measures=["risk", "risk_difference"])
    else:
        table = fit.value(fixed=True, folds=1, **how).query("~regime.str.contains('estimated')")
    # The two may order their regimes differently, and so differ in a difference's sign.
    ours, theirs = (t.assign(size=t["estimate"].abs()).sort_values("size") for t in (rows, table))
    close(ours[["size", "std_error"]], theirs[["size", "std_error"]], 2e-6)
    close(*(t["conf_high"] - t["conf_low"] for t in (ours, theirs)), 1e-5)
    return fit


@pytest.fixture(scope="module")
def smart():
    return dtr.simulate(
        SMART, 400, methods=["mle"], estimands=["main_effects", "regimes"], propensity=0.5
    )


@pytest.mark.filterwarnings(QUIET)
def test_a_replicate_has_the_figures_and_tests_of_its_fit(smart):
    is_the_fit(smart, "regimes", 3, 0.5)
    fit = is_the_fit(smart, "main_effects", 3, 0.5)
    effects = fit.main_effects(propensity=0.5, measures="risk_difference")
    each = effects, fit.test_regimes(propensity=0.5), fit.test_tailoring()
    close(
        smart.tidy(of="tests").query("replicate == 3")["p_value"], pd.concat(each)["p_value"], 1e-5
    )


def test_the_truths_are_the_design_s_own_and_are_covered(smart):
    values = {
        (a, b): r * SUCCESS[a]["responder"] + (1 - r) * SUCCESS[a][b]
        for a, r in RESPONSE.items()
        for b in ("augment", "switch")
    }
    regimes, effects = smart.summary(of="regimes"), smart.summary(of="main_effects")
    close(regimes["truth"][:4], list(values.values()), 2e-4)
    first = np.reshape(list(values.values()), (2, 2)).mean(axis=1)
    close(effects["truth"][:3], [*first, first[1] - first[0]], 2e-4)
    for table in (regimes, effects):
        assert (table["bias"].abs() < 3.5 * table["bias_mcse"]).all()
        coverage_is_nominal(table["coverage"], 400)
        assert (table["power"].isna() == ~table["term"].str.contains("minus")).all()
    tests = smart.summary(of="tests").set_index(["stage", "test"])
    close(tests.loc[(1, "no main effect"), "rejection"], effects["power"][2])
    assert "Main effects" in str(smart)
    assert smart.table(of="tests").shape == (len(tests), 3)
    assert smart.plot(of="tests").axes


@pytest.mark.usefixtures("unoptimised")
def test_the_value_is_cross_fitted_in_the_engine_and_held_to_the_rule_s_own(on_host):
    study = dtr.simulate(ONE_STAGE, 60, methods=["mle"], estimands="value", propensity=0.5)
    assert len(on_host) < 5
    fit, rows = is_the_fit(study, "value", 1, 0.5), study.tidy(of="value")
    rng = np.random.default_rng(0)
    new = pd.DataFrame({"x": rng.normal(1, 1, 400_000), "z": rng.choice([-1, 1], 400_000)})
    free, blip = 1 + 0.5 * new["z"] - new["x"], 0.5 - 0.5 * new["x"]
    advised = np.sign(blips(fit) @ [np.ones(len(new)), new["x"]])
    value, best = expit(free + blip * advised).mean(), expit(free + blip.abs()).mean()
    close(rows["truth"][1], value, 0.015)
    close(rows["regret"][1], best - value, 0.003)
    summary = study.summary(of="value")
    close(summary["regret"], rows["regret"].mean())
    assert summary["power"].isna().all()


@pytest.mark.usefixtures("unoptimised")
def test_a_checkpoint_gains_estimands_and_keeps_each_propensity_apart(tmp_path):
    def run(count, **options):
        return dtr.simulate(ONE_STAGE, count, methods=["mle"], checkpoint=tmp_path, **options)

    run(10)
    first = run(10, estimands="value", propensity=0.5).tidy(of="value")
    stored = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*value*")}
    more = run(20, estimands="value", propensity=0.5, chunk_size=3).tidy(of="value")
    pd.testing.assert_frame_equal(more[:10], first)
    assert stored
    assert all(path.stat().st_mtime_ns == time for path, time in stored.items())
    fitted = run(10, estimands="value").tidy(of="value")
    assert (fitted["estimate"] != first["estimate"]).all()


@pytest.mark.slow
def test_workers_give_what_threads_do():
    options = {"methods": ["mle"], "estimands": ["value", "tailoring"], "propensity": 0.5}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        remote = dtr.simulate(ONE_STAGE, 30, **options, executor=pool, chunk_size=7)
    local = dtr.simulate(ONE_STAGE, 30, **options)
    for kind in ("value", "tests"):
        pd.testing.assert_frame_equal(remote.tidy(of=kind), local.tidy(of=kind))


def verified_by_arm(rng, n, parameters, forced):
    """The usual model of validation needs the arms in about half of these, and some lack x."""
    x, a = rng.normal(size=n), forced.get("a", rng.choice([-1, 1], n))
    y = rng.logistic(size=n) < x + 0.4 * a
    y_star = y ^ (rng.random(n) < 0.1)
    validated = rng.random(n) < 0.5 + 0.11 * a * y_star
    x = np.where(rng.random(n) < parameters["gaps"], np.nan, x)
    return {"x": x, "a": a, "y": y, "y_star": y_star, "validated": validated}


BY_ARM = dtr.Scenario.from_numpy(
    verified_by_arm,
    dtr.Stage("a", "x"),
    n=600,
    parameters={"gaps": 0.05},
    truth={(1, "Intercept"): 0.4},
)
SETTINGS = {
    "its own crossings and folds": (BY_ARM, {}, "value"),
    "clusters": (replace(designs.TRIALS["100 clusters of 20"], n=600), {}, "value"),
    "G-estimation": (ONE_STAGE, {"learning": "g_estimation"}, "value"),
    "a rate of 0": (dtr.scenarios.one_stage(400, gamma01=0, zeta=(0, 0)), {}, "main_effects"),
    "dropout": (replace(real_trials.DROPOUT_BY_HISTORY, n=1500), {}, "regimes"),
}


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("name", SETTINGS)
def test_the_engine_agrees_with_the_host(name, on_host, monkeypatch):
    scenario, options, estimand = SETTINGS[name]
    monkeypatch.setattr(batches, "_WORTH_COMPILING", 0)
    study = dtr.simulate(scenario, 6, methods={"it": options}, estimands=estimand)
    assert len(on_host) < 3
    for replicate in range(6):
        is_the_fit(study, estimand, replicate)


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.filterwarnings(QUIET)
def test_the_host_takes_a_data_set_whose_models_differ_from_the_pilot_s(on_host):
    study = dtr.simulate(BY_ARM, 8, methods=["design_based"])
    assert 0 < len(on_host) < 8
    own = study.tidy().query("component == 'blip'")[FIGURES]
    close(own, [study.refit(k).tidy()[FIGURES].iloc[-1] for k in range(8)], 1e-5)


def rarely_lost_early(rng, n, parameters, forced):
    a1, a2, y = rng.choice([-1, 1], n), rng.choice([-1.0, 1], n), rng.random(n) < 0.5
    lost = rng.random(n) < np.where(y, 0.1, 0.2)
    a2[lost & (rng.random(n) < 0.025)] = np.nan
    x = rng.normal(size=n)
    return {
        "a1": a1,
        "a2": a2,
        "x": x,
        "y": y,
        "y_star": np.where(lost, np.nan, y),
        "validated": ~lost,
    }


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.filterwarnings(QUIET)
def test_losses_for_a_reason_keep_the_stated_truth_and_each_data_set_s_own_scale():
    scenario = dtr.Scenario.from_numpy(
        rarely_lost_early,
        [dtr.Stage("a1"), dtr.Stage("a2", "a1 + x")],
        n=200,
        truth={(1, "Intercept"): 0.0, (2, "Intercept"): 0.0},
        options={"rates": dtr.Rates(0, 0), "not_at_random": dtr.NotAtRandom(4 / 9)},
    )
    study = dtr.simulate(scenario, 8, methods=["mle"])
    fits, blips = [study.refit(k) for k in range(8)], study.tidy().query("component == 'blip'")
    assert {fit.settings["pseudo_outcome"] for fit in fits} == {"logit", "probability"}
    close(
        blips[FIGURES],
        pd.concat(f.tidy().query("component == 'blip'")[FIGURES] for f in fits),
        1e-5,
    )
    assert (blips["truth"] == 0).all()


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("is_stated", [True, False])
def test_a_wrong_model_is_held_to_the_scenario_s_truth_and_to_the_same_best_rule(is_stated):
    scenario = dtr.scenarios.one_stage(1000)
    scenario = scenario if is_stated else replace(scenario, truth=None)
    methods = {"right": "mle", "wrong": {"stages": [dtr.Stage("a", "z", "x")]}}
    study = dtr.simulate(scenario, 100, methods=methods)
    summary = study.summary().set_index(["method", "term"])
    close(summary["truth"], [0.5, -0.5] * 2, 0 if is_stated else 0.02)
    assert summary.loc[("wrong", "x"), "coverage"] < 0.7 < summary.loc[("right", "x"), "coverage"]
    scores = study.prediction(1000).pivot(index="method", columns="measure", values="estimate")
    best = scores["value"] + scores["regret"]
    close(best["right"], best["wrong"], 1e-9)
    assert 0 < 5 * scores["regret"]["right"] < scores["regret"]["wrong"]


def test_the_default_method_is_asked_on_the_host():
    study = dtr.simulate(ONE_STAGE, 3, methods=["auto"], estimands="main_effects")
    is_the_fit(study, "main_effects", 2)


def test_what_is_refused():
    with pytest.raises(dtr.InputError, match="Each of estimands.*main_effects"):
        dtr.simulate(ONE_STAGE, 2, estimands=["main effects"])
    study = dtr.simulate(
        ONE_STAGE, 2, methods={"own": lambda d: pd.DataFrame({"term": ["x"], "estimate": 0.0})}
    )
    with pytest.raises(dtr.InputError, match="No method of this simulation estimates any regimes"):
        study.summary(of="regimes")
    with pytest.raises(dtr.InputError, match="a function gives none"):
        study.summary(of="tests")


def unequally_sampled(rng, n, parameters, forced):
    x = rng.normal(size=n)
    a = forced.get("a", rng.choice([0, 1], n))
    chance = expit(x + a * (0.3 + x))
    return {
        "x": x,
        "a": a,
        "y": rng.random(n) < chance,
        "probability": chance,
        "w": 1 + 4 * (x > 0),
    }


@pytest.mark.filterwarnings(QUIET)
def test_truths_take_the_scenario_s_weights_whatever_the_first_method_s_are(on_host):
    how = {"n": 400, "surrogate": None, "options": {"weights": "w"}}
    how["truth"] = {(1, "a = 0"): 0.617}  # A main effect may be stated without the blips.
    scenario = dtr.Scenario.from_numpy(unequally_sampled, dtr.Stage("a", "x", "x"), **how)
    methods = {"unweighted": {"weights": None}, "weighted": {}}
    study = dtr.simulate(scenario, 4, methods=methods, propensity=0.5)
    x = np.linspace(-6, 6, 2000)
    treated = np.average(expit(0.3 + 2 * x), weights=np.exp(-(x**2) / 2) * (1 + 4 * (x > 0)))
    close(study.summary("main_effects").query("term == 'a = 1'")["truth"], [treated] * 2, 0.003)
    regrets = study.prediction().query("measure == 'regret'")["estimate"]
    assert regrets.between(0, 0.02).all()


@pytest.mark.filterwarnings(QUIET)
def test_a_failed_estimand_is_among_the_failures():
    errorless = dtr.Method(lambda p, key: p.backwards(p.solve())[0], name="errorless")
    study = dtr.simulate(dtr.scenarios.one_stage(500), 3, methods=errorless, estimands="tailoring")
    ((cause, count),) = study.failures()[["cause", "count"]].to_numpy()
    assert (cause.partition(":")[0], count) == ("tailoring", 3)
