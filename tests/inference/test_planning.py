"""Forecasts against simulation, closed forms and a search by brute force."""

import re
from dataclasses import replace
from itertools import product

import designs
import numpy as np
import pandas as pd
import planning
import pytest
from helpers import QUIET, SCENARIO, STAGES, blips, close, fit
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxdtr as dtr
from jaxdtr._inference.planning import _chances, _draw


@pytest.fixture(scope="module")
def plan():
    return dtr.plan(SCENARIO)


def errors(plan, n, verified, method="mle"):
    return plan.precision(n, verified).query("method == @method")["std_error"].to_numpy()


def test_the_reference_errors_of_the_papers_design(plan):
    close(errors(plan, 2000, 0.3), [0.160, 0.089, 0.102, 0.083, 0.099], 0.002)
    columns = ["n", "verified", "method", "stage", "term", "std_error", "power"]
    assert list(plan.precision([1000, 2000], [0.1, 0.3])) == columns


def test_closed_forms_for_two_arms_and_known_rates():
    """Each arm is a proportion. Unverified it is Rogan and Gladen's; verified, a binomial one."""
    data = pd.DataFrame({"a": [0] * 500 + [1] * 500})
    data["y_star"] = 1 * (data.index % 500 < np.where(data["a"], 240, 170))
    found = dtr.plan(dtr.fit(data, dtr.Stage("a"), surrogate="y_star", rates=dtr.Rates(0.1, 0.2)))
    seen = np.array([0.34, 0.48])
    risk = (seen - 0.1) / 0.7
    after = np.array([0.2 * risk / (1 - seen), 0.8 * risk / seen])
    unknown = np.array([1 - seen, seen]) * after * (1 - after)

    def error(variance_of_one):
        return np.sqrt((variance_of_one / 200 / (risk * (1 - risk)) ** 2).sum()) / 2

    close(errors(found, 400, 0), error(seen * (1 - seen) / 0.7**2))
    close(errors(found, 400, 1), error(risk * (1 - risk)))
    two_phase = risk * (1 - risk) + (1 / np.array([0.1, 0.5]) - 1) @ unknown
    close(errors(found, 400, {1: 0.5, 0: 0.1}, "design_based"), error(two_phase))
    assert np.isinf(errors(found, 400, {1: 0.5, 0: 0}, "design_based")).all()


@pytest.mark.slow
@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("name", list(planning.DESIGNS)[:5])
def test_forecasts_are_within_a_tenth_of_simulation(name):
    ratios = planning.compared(*planning.DESIGNS[name], replicates=2000)["ratio"]
    assert ratios.between(0.9, 1.1).all()


def test_a_pilot_forecasts_its_own_errors_and_counts_its_dropouts(fitted, study):
    own = errors(dtr.plan(fitted), 2000, 0.3)
    np.testing.assert_allclose(own, blips(fitted, "std_error"), rtol=0.1)
    with pytest.warns(dtr.AnalysisWarning, match="missing values"):
        half_lost = fit(pd.concat([study, np.nan * study], ignore_index=True))
    close(errors(dtr.plan(half_lost), 4000, 0.3), own)
    close(errors(dtr.plan(fit(study, method="design_based")), 2000, 0.3), own)


def test_power_is_that_of_the_truth_or_of_the_effects_given(plan, fitted):
    row = plan.precision(500, 0.3).query("term == 'z2'").iloc[0]
    close(row["power"], stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, (0.5 / row["std_error"]) ** 2))
    null = dtr.plan(fitted, effects={"stage2.blip.z2": 0}, level=0.9)
    close(null.precision().query("term == 'z2'")["power"], 0.1)
    with pytest.raises(dtr.InputError, match="no study can detect"):
        null.cheapest("z2")


@pytest.mark.parametrize("check_cost", [0.2, 5, 100])
def test_no_design_on_a_grid_is_cheaper(plan, check_cost):
    best = plan.cheapest("stage1.blip.Intercept", power=0.9, check_cost=check_cost)
    shares = [{0: a, 1: b} for a, b in product(np.linspace(0.05, 1, 20), repeat=2)]
    grid = plan.precision(1000, shares).query("stage == 1 and term == 'Intercept'")
    needed = 1000 * (grid["std_error"] * (1.959964 + 1.281552) / 0.3688) ** 2
    least = (needed * (1 + check_cost * grid["verified"])).groupby(grid["method"]).min()
    np.testing.assert_allclose(best["cost"], least[best["method"]], rtol=0.01)
    assert best["power"].between(0.9, 0.902).all()
    assert ("floor" in best["note"][0]) == (best.filter(like="verified").iloc[0].min() == 0.05)


def test_a_reading_that_never_errs_is_not_checked():
    scenario = dtr.scenarios.one_stage(gamma01=0)
    with pytest.warns(dtr.AnalysisWarning, match="gamma01 is estimated at 0"):
        unsaid = dtr.plan(scenario)
    known = dtr.plan(replace(scenario, options={"rates": dtr.Rates(gamma01=0)}))
    close(errors(unsaid, 1000, 0.3), errors(known, 1000, 0.3))
    assert (known.cheapest("x", std_error=0.1)["verified_if_0"] == 0).all()
    positives = {1: 1, 0: 0}
    close(errors(known, 1000, positives, "design_based"), errors(known, 1000, 1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": "z1"}, "clusters"),
        ({"weights": "x1"}, "weights"),
        ({"dropout": True}, "dropout"),
        ({"learning": "g_estimation"}, "G-estimation"),
        ({"method": "naive"}, "'naive'"),
        ({"rates": dtr.Rates(external=[[90, 10], [10, 90]])}, "external"),
    ],
)
def test_what_planning_does_not_cover_is_refused(options, message):
    with pytest.raises(dtr.InputError, match=f"does not cover.*{message}"):
        dtr.plan(replace(SCENARIO, options=options))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda p: p.precision(verified=30), "share from 0 to 1"),
        (lambda p: p.precision(verified=0), "logistic shape"),
        (lambda p: p.precision(n=[]), "n is empty"),
        (lambda p: p.cheapest("Intercept"), "'stage1.blip.Intercept', 'stage2.blip.Intercept'"),
        (lambda p: p.cheapest("z2", power=80), "below 1"),
        (lambda p: p.cheapest("z2", power=0.8, std_error=1), "not both"),
        (lambda p: p.cheapest("z2", check_cost=-1), "above 0"),
        (lambda _: dtr.plan(designs.ERROR_MODELS["three readings, shared rates"]), "repeated"),
    ],
)
def test_bad_questions(plan, ask, message):
    with pytest.raises(dtr.InputError, match=message):
        ask(plan)


def test_the_plot_draws_the_table(plan):
    (axes,) = plan.plot([500, 2000], 0.3, measure="std_error", terms="z2").axes
    close(axes.lines[0].get_ydata()[[0, -1]], errors(plan, [500, 2000], 0.3)[[3, 8]])


def test_the_next_wave_follows_neymans_allocation(study):
    first = fit(study.assign(id=study.index + 7), validation_chance=0.3, patient="id")
    drawn = first.verify_next(200, target="stage2.blip.z2", seed=1)
    assert drawn["verify"].sum() == 200
    assert study["y"][drawn["verify"]].isna().all()
    assert list(drawn["id"]) == list(study.index + 7)
    x = study.eval("one = 1").eval("za = z1 * a1").eval("z2a2 = z2 * a2").eval("a1a2 = a1 * a2")
    x = x[["one", "x1", "z1", "a1", "za", "x2", "a2", "z2a2", "a1a2"]].to_numpy(float)
    risk, (gamma10, gamma01) = first.predict(study).to_numpy(), first.rates["estimate"]
    if_1, if_0 = (np.where(study["y_star"], p, 1 - p) for p in (1 - gamma01, gamma10))
    after = risk * if_1 / (risk * if_1 + (1 - risk) * if_0)
    leverage = x @ np.linalg.inv(x.T * risk * (1 - risk) @ x)[7]
    second = (drawn["validation_chance"] - 0.3) / 0.7
    ratio = (second / np.abs(leverage) / np.sqrt(after * (1 - after)))[second > 0.0201]
    close(ratio / ratio.mean(), 1, 1e-5)
    close([second.min(), second[study["y"].isna()].sum()], [0.02, 200])
    with pytest.raises(dtr.InputError, match="only 1,400 outcomes"):
        first.verify_next(1401, "z2")


def test_a_first_wave_can_be_drawn_with_assumed_rates(study):
    assumed = dtr.fit(study, STAGES, surrogate="y_star", rates=dtr.Rates(0.2, 0))
    drawn = assumed.verify_next(100, "stage1.blip.z1")
    assert study["y_star"][drawn["verify"]].tolist() == [1] * 100
    close(drawn["validation_chance"][study["y_star"] == 1].sum(), 100)


@given(st.lists(st.floats(0, 50), min_size=1, max_size=80), st.floats(0, 1))
def test_a_draw_has_the_size_and_the_chances_that_it_states(worth, share):
    count, rng = max(1, round(share * len(worth))), np.random.default_rng(0)
    chances = _chances(np.array(worth), np.ones(len(worth), bool), count)
    draws = np.array([_draw(chances, count, rng) for _ in range(400)])
    assert all(len(set(draw)) == count for draw in draws)
    hits = np.bincount(draws.ravel(), minlength=len(worth))
    low, high = stats.binom.interval(1 - 1e-7, 400, chances)
    assert ((chances > 0) & (low <= hits) & (hits <= high)).all()


@pytest.mark.slow
def test_an_effect_that_is_not_stated_comes_with_its_error():
    plan = dtr.plan(replace(dtr.scenarios.one_stage(psi=(0.1, 0)), truth=None))
    stated = dtr.plan(dtr.scenarios.one_stage(psi=(0.1, 0))).cheapest("Intercept")
    found = plan.cheapest("Intercept")
    size, error = map(float, re.findall(r"\d\.\d+", found["note"][1]))
    assert abs(size - 0.1) < 3.5 * error < 0.02
    np.testing.assert_allclose(found["n"] * size**2, stated["n"] * 0.1**2, rtol=0.02)
    with pytest.raises(dtr.InputError, match="no study can detect"):
        plan.cheapest("x")
    with pytest.raises(dtr.InputError, match="truth lacks"):
        dtr.plan(replace(SCENARIO, truth={(2, "intercept"): 0.2}))
