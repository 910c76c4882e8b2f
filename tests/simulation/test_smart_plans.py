"""Sizing a SMART from its rates, against closed forms and simulation."""

import pickle
from dataclasses import replace

import messy_trials
import numpy as np
import pytest
from helpers import QUIET, close, heard
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxdtr as dtr
from jaxdtr._simulation.planning import sources
from jaxdtr._simulation.scenario.scenario import draw_columns

RESPONSE = {"A": 0.3, "B": 0.4}
SUCCESS = {
    "A": {"responder": 0.5, "switch": 0.2, "augment": 0.3},
    "B": {"responder": 0.5, "switch": 0.1, "augment": 0.5},
}
APART = (["A", "augment"], ["B", "switch"])


def smart(**options):
    return dtr.scenarios.smart(**{"response": RESPONSE, "success": SUCCESS} | options)


def variance(first, second, noise=lambda p: p * (1 - p)):
    """n times the variance of a regime's G-formula, if an outcome of chance p has this variance."""
    r, p, q = RESPONSE[first], SUCCESS[first]["responder"], SUCCESS[first][second]
    return 2 * (r * (1 - r) * (p - q) ** 2 + r * noise(p) + 2 * (1 - r) * noise(q))


def by_hand(**noise):
    return sum(variance(*regime, **noise) for regime in APART)


def scaled(plan, **design):
    return plan.precision(100, **design)["std_error"].item() ** 2 * 100


@pytest.fixture(autouse=True)
def smaller_census(monkeypatch):
    """Every kind of patient in these designs is still a whole number of this many."""
    monkeypatch.setattr(sources, "_HISTORIES", 20_000)


def test_an_outcome_with_no_error():
    plan = dtr.plan(smart(), contrast=APART)
    leverage = 12 / sources._HISTORIES  # about the census's parameters per patient
    assert 0 <= scaled(plan) / by_hand() - 1 < leverage
    row = plan.cheapest(power=0.8).iloc[0]
    by_normal = np.ceil(by_hand() * (stats.norm.ppf([0.975, 0.8]).sum() / 0.1) ** 2)
    assert (by_normal, row["n"]) == (980, 984)  # The test uses t.
    assert "(A, augment) - (B, switch)     0.1" in str(pickle.loads(pickle.dumps(plan)))
    assert len(plan.plot().axes[0].lines[0].get_xdata()) > 50
    first = dtr.plan(smart(), contrast="a1")
    close(first.precision()["effect"], 0.38 - 0.325)
    assert 0 <= scaled(first) / (2 * (0.38 * 0.62 + 0.325 * 0.675)) - 1 < leverage
    assert dtr.plan(smart(), contrast="a2").precision()["effect"].item() == round(-0.31 / 1.3, 4)


def test_shares_verified_and_known_rates():
    def half_of_claims(p):
        claims = p + 0.1 * (1 - p)
        return p * (1 - p) + p * (1 - p / claims)

    def rescaled(p):
        claims = 0.95 * p + 0.1 * (1 - p)
        return claims * (1 - claims) / 0.85**2

    plan = dtr.plan(smart(gamma10=0.1), contrast=APART)
    close(scaled(plan, verified={1: 0.5, 0: 0}), by_hand(noise=half_of_claims), 1e-3)
    close(scaled(plan, verified=1), by_hand(), 1e-3)
    best = plan.cheapest(check_cost=5).iloc[0]
    for share in np.linspace(0.1, 1, 10):
        row = plan.precision(100, {1: share, 0: 0}).iloc[0]
        n = 100 * (row["std_error"] / best["std_error"]) ** 2
        assert n * (1 + 5 * row["verified"]) > best["cost"] - 5
    known = dtr.plan(smart(gamma10=0.1, gamma01=0.05, validation_ratio=0), contrast=APART)
    close(scaled(known, verified=0), by_hand(noise=rescaled), 1e-3)
    assert known.cheapest(check_cost=5)["checks"].item() == 0


def test_a_pilot_forecasts_its_own_errors():
    scenario = smart(n=4000, gamma10=0.1, gamma01=0.1)
    data, named = scenario.sample(), dict(zip("xy", APART, strict=True))
    pilot = dtr.fit(data, scenario.stages, surrogate="y_star", outcome="y")
    row = dtr.plan(pilot, contrast=named).precision(verified=0.5).iloc[0]
    own = pilot.value(named, estimator="doubly_robust").iloc[2]
    assert row["term"] == own["regime"]
    close([row["effect"], row["std_error"] / own["std_error"]], [own["estimate"], 1], 0.05)
    taken_as_true = dtr.fit(data, scenario.stages, outcome="y_star")
    blips = taken_as_true.tidy().query("component == 'blip'")
    close(dtr.plan(taken_as_true).precision(1000)["std_error"], 2 * blips["std_error"])


@pytest.mark.filterwarnings(QUIET)
def test_a_messy_pilot_keeps_its_own_checks():
    data = messy_trials.smoking(np.random.default_rng(0), 400, {})
    options = messy_trials.RIGHT | {"missing": dtr.Impute(2)}
    pilot = dtr.fit(data, messy_trials.STAGES, surrogate="y_star", **options)
    plan = dtr.plan(pilot, contrast="first", effects={"contrast": 0.1}, propensity=0.5)
    own = pilot.main_effects(1, propensity=0.5, measures="risk_difference")
    close(plan.precision(1600)["std_error"], own["std_error"] / 2)
    assert plan.precision(simulate=2)["failed"].item() == 0
    with pytest.raises(dtr.InputError, match="keeps the pilot's own"):
        plan.precision(verified=0.5)


def is_borne_out(table, count):
    power = table["power"]
    gaps = (table["simulated_power"] - power).abs() / np.sqrt(power * (1 - power) / count)
    ratios = np.log(table["simulated_std_error"] / table["std_error"]).abs() * np.sqrt(2 * count)
    return gaps.max() < 3.5 and ratios.max() < 3.5


@pytest.mark.slow
@pytest.mark.filterwarnings(QUIET)
def test_simulation_bears_out_a_forecast():
    scenario = smart(n=3000, gamma10=0.2, gamma01=0.1)
    data = scenario.sample().replace({k: {0: "no", 1: "yes"} for k in ("y", "y_star")})
    pilot = dtr.fit(data, scenario.stages, surrogate="y_star", outcome="y", positive="yes")
    for source in (scenario, pilot):
        plan = dtr.plan(source, contrast=APART, effects={"contrast": 0.16})
        assert is_borne_out(plan.precision(600, {1: 0.6, 0: 0.2}, simulate=120), 120)


def test_a_forecast_that_is_off_says_by_how_much():
    rare = {
        "A": {"responder": 0.1, "C": 0.02, "D": 0.4},
        "B": {"responder": 0.1, "C": 0.02, "D": 0.4},
    }
    pilot = dtr.fit(smart(n=9000, success=rare).sample(), smart().stages, outcome="y")
    plan = dtr.plan(pilot, effects={"stage2.blip.Intercept": 2.5})
    table, said = heard(plan.precision, 60, simulate=40)
    row = table.query("stage == 2").iloc[0]
    assert row["penalised"] > 20  # Few on C succeed, and so the plain fit separates.
    gap = 100 * (row["simulated_power"] - row["power"])
    assert gap > 10
    assert any(f"The forecast is {gap:.0f} points too low" in each for each in said)
    table, said = heard(plan.precision, 4, simulate=5)
    assert table[["failed", "simulated_power"]].to_numpy().tolist() == [[5, 0]] * 3
    assert any("5 of 5 simulated studies of 4 failed" in each for each in said)


def test_a_stated_effect_that_changes_the_variance_is_warned_of():
    def design(**risks):
        return smart(
            success={k: dict.fromkeys(["responder", "C", "D"], v) for k, v in risks.items()}
        )

    with pytest.warns(dtr.AnalysisWarning, match="15% against 5%, which needs about 1.8 times"):
        stated = dtr.plan(design(A=0.05, B=0.05), contrast="a1", effects={"contrast": 0.1})
    right = dtr.plan(design(A=0.05, B=0.15), contrast="a1")
    close(scaled(right) / scaled(stated), 1.8, 0.05)


def test_a_design_whose_test_rejects_too_often_is_warned_of():
    plan = dtr.plan(smart(gamma10=0.3, validation_ratio=0), contrast=APART)
    table, said = heard(plan.precision, 900, {1: 0.01, 0: 0}, simulate=25)
    assert any(f"only {table['simulated_coverage'].item():.0%} of the" in each for each in said)
    assert not any("go by simulated_power" in each for each in said)


rates = st.integers(1, 9).map(lambda k: k / 10)
second_arms = st.dictionaries(st.sampled_from(["C", "D", "E"]), rates, min_size=2)
paths = st.tuples(rates | second_arms, second_arms).map(lambda p: {"responder": p[0], **p[1]})


@settings(max_examples=5)
@given(st.dictionaries(st.sampled_from(["A", "B", "it's"]), paths, min_size=2), rates)
def test_any_design_is_drawn_and_fitted_at_its_rates(success, response):
    scenario = smart(success=success, response=response)
    regimes, values = [], []
    for first, own in list(success.items())[:2]:
        second, responder = list(own)[-1], own["responder"]
        later = next(iter(responder)) if isinstance(responder, dict) else "continue"

        def rule(rows, first=first, arms=(second, later)):
            chosen = np.array(arms, object)[rows["responded"]]
            return np.where(rows["a1"] == first, chosen, dtr.AS_ASSIGNED)

        regimes.append([first, rule])
        responder = responder[later] if isinstance(responder, dict) else responder
        values.append(response * responder + (1 - response) * own[second])
    effect = dtr.plan(scenario, contrast=regimes).precision()["effect"]
    close(effect, values[0] - values[1], 0.002)  # Thirds of the census are rounded.


def test_forced_arms_grids_and_numbered_arms():
    scenario = smart(n=2000, gamma10=0.1)
    forced = draw_columns(scenario, 50, (0, 0), {"a1": "B", "a2": np.array(["augment"] * 50)})
    assert forced["a2"].isna().tolist() == list(forced["responded"] == 1)
    assert (set(forced["a1"]), set(forced["probability"])) == ({"B"}, {0.5})
    sizes = [each.sample()["y"].count() for each in scenario.grid(validation_ratio=[0.2, 1])]
    assert stats.binom.ppf(1e-4, 2000, 0.2) < sizes[0] < stats.binom.isf(1e-4, 2000, 0.2) < sizes[1]
    numbered = {1: {"responder": 0.5, 1: 0.2, -1: 0.3}, -1: {"responder": 0.5, 2: 0.1}}
    plan = dtr.plan(smart(response=0.5, success=numbered), contrast=([1, -1], [-1, 2]))
    close(plan.precision()["effect"], 0.1)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: smart(response={"A": 0.3}), "a rate for each first arm"),
        (lambda: smart(response=30), "above 0 and below 1, not 30"),
        (lambda: smart(success={"A": {"C": 0.1, "D": 0.2}, "B": {}}), "'responder'"),
        (lambda: smart(gamma10=0.6, gamma01=0.6), "below 1"),
        (lambda: dtr.plan(smart(), contrast="a1", effects={"contrast": 12}), "such as 0.12"),
        (lambda: dtr.plan(smart(), contrast="value"), "The treatments are 'a1', 'a2'"),
        (lambda: dtr.plan(smart(), contrast=["A", "switch"]), "stage 2"),
        (lambda: dtr.plan(smart(), contrast=(None, APART[0])), "estimated rule"),
        (lambda: dtr.plan(smart(), contrast=(APART[0], APART[0])), "the same arms"),
        (lambda: dtr.plan(smart(), contrast=APART).precision(verified=0.5), "nothing to verify"),
        (lambda: dtr.plan(smart(), contrast=APART, effects={"z": 1}), "'contrast' alone"),
        (lambda: dtr.plan(replace(smart(), options={"cluster": "a1"}), contrast="a1"), "clusters"),
        (
            lambda: dtr.plan(dtr.fit(smart().sample(), smart().stages, outcome="y")).cheapest(
                "value"
            ),
            "contrast=",
        ),
    ],
)
def test_bad_questions(ask, message):
    with pytest.raises(dtr.InputError, match=message):
        ask()
