"""A SMART's stated aims, against calculations by hand on real and simulated trials."""

from itertools import product

import messy_trials
import numpy as np
import pandas as pd
import pytest
from helpers import QUIET, close, heard
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.contingency_tables import Table2x2

import jaxdtr as dtr
from jaxdtr._fit.simultaneous import LargestZ

SUCCESS = {  # The first arms do alike as randomised, and B is better if D follows it.
    "A": {"responder": 0.4, "C": 0.3, "D": 0.3},
    "B": {"responder": 0.4, "C": 0.1, "D": 0.5},
}
ASSIGNED = dtr.AS_ASSIGNED


def trial(n=1200, seed=0, **errors):
    scenario = dtr.scenarios.smart(n, response=0.4, success=SUCCESS, **errors)
    return scenario.sample(seed), scenario


def fitted_to(data, scenario, **options):
    roles = {"surrogate": scenario.surrogate, "outcome": "y", **scenario.options}
    return dtr.fit(data, scenario.stages, **roles | options)


def figures(table, measure, column="estimate"):
    return table.loc[table["measure"] == measure, column].to_numpy()


def g_formula(data, first, response, second, outcome, regime):
    """A regime's value from each path's mean, and each patient's influence on it."""
    arm, by_response = regime
    started, value, influence = data[first] == arm, 0.0, 0.0
    for level, later in by_response.items():
        reached = started & (data[response] == level)
        path = reached if later is None else reached & (data[second] == later)
        share, mean = reached.sum() / started.sum(), data[outcome][path].mean()
        value += share * mean
        influence += share * path * (data[outcome] - mean) / path.sum()
        influence += mean * started * (reached - share) / started.sum()
    return value, np.asarray(influence)


@pytest.fixture
def adhd(shared):
    data = shared("adhd-simulated-dataset.csv").eval("good = Y >= 4")
    stages = [dtr.Stage("A1"), dtr.Stage("A2", "A1", "A1", eligible="R == 0")]
    return data.astype({"good": int}), dtr.fit(data, stages, outcome="good", method="mle")


def test_the_adhd_trials_embedded_regimes(adhd):
    data, fit = adhd
    regimes = {str(pair): list(pair) for pair in product([1, -1], repeat=2)}
    weighted = fit.value(regimes, estimator="ipw", propensity=0.5)
    close(weighted["estimate"][:4], [0.306667, 0.493333, 0.263158, 0.297297])
    by_hand = [
        g_formula(data, "A1", "R", "A2", "good", (a, {0: b, 1: None})) for a, b in regimes.values()
    ]
    values, influences = map(np.array, zip(*by_hand, strict=True))
    close(fit.value(regimes, estimator="doubly_robust")["estimate"][:4], values)
    # Every model is saturated, so a hat value is 1 over the size of the patient's cell in it.
    paths = data.assign(A2=data["A2"].where(data["R"] == 0, 0))
    cells = [paths.groupby(k)["R"].transform("size") for k in (["A1", "R", "A2"], ["A1", "R"])]
    hats = (1 / cells[0] + (1 - data["R"]) / cells[1] + 1 / len(data)).to_numpy()
    gaps, moves = values[1:] - values[0], (influences[1:] - influences[0]) / np.sqrt(1 - hats)
    test = fit.test_regimes().iloc[0]
    left = test["df_denominator"]
    ratio = gaps @ np.linalg.solve(moves @ moves.T, gaps) * left / (3 * (left + 2))
    close(test, [ratio, 3, left, stats.f.sf(ratio, 3, left)])
    assert 20 < left < len(data)


def test_the_adhd_trials_main_effects_and_counts(adhd):
    data, fit = adhd
    table = fit.main_effects(1, measures=["risk", "odds_ratio", "risk_ratio"])
    close(figures(table, "risk"), data.groupby("A1")["good"].mean())
    cells = Table2x2(pd.crosstab(data["A1"], data["good"]).to_numpy()[::-1, ::-1])
    for measure, name in (("odds_ratio", "oddsratio"), ("risk_ratio", "riskratio")):
        row = table[table["measure"] == measure].iloc[0]
        close(row["estimate"], getattr(cells, name))
        # Woolf's limits, but for the leverage of 150 patients in six paths.
        woolf = np.log(np.divide(getattr(cells, f"{name}_confint")(), row["estimate"]))
        ours = np.log(row[["conf_low", "conf_high"]].astype(float) / row["estimate"])
        close(ours / woolf, 1.03, 0.02)
        assert 0 < row["p_value"] - getattr(cells, f"{name}_pvalue")() < 0.02
    again = data.query("R == 0")
    second = fit.main_effects(2, estimator="ipw", propensity=0.5)
    close(figures(second, "risk"), again.groupby("A2")["good"].mean())
    paths = fit.paths()
    assert paths["patients"].tolist() == [23, 24, 28, 26, 26, 23]
    assert paths["verified_events"].sum() == data["good"].sum()
    baseline = fit.baseline(["O12", "O11"])
    close(baseline[["mean", "sd"]][:2], data.groupby("A1")["O12"].agg(["mean", "std"]))
    close(baseline.query("level == '1'")["share"], data.groupby("A1")["O11"].mean())


def test_the_autism_trial_randomises_one_arm_again(shared):
    data = shared("autism-simulated-dataset.csv")
    data["good"] = 1 * (data["Y"] > data["Y"].median())
    second = dtr.Stage("A2", eligible="A1 == 1 and R == 0")
    fit = dtr.fit(data, [dtr.Stage("A1"), second], outcome="good")
    table = fit.value(fixed=True, simultaneous=True, estimator="doubly_robust")
    found = table.dropna(subset="may_be_best").set_index("regime")["estimate"]
    assert len(found) == 3
    close(found["A1 = -1"], data.query("A1 == -1")["good"].mean())
    for arm in (1, -1):
        value, _ = g_formula(data, "A1", "R", "A2", "good", (1, {0: arm, 1: None}))
        close(found[f"A1 = 1, then A2 = {arm}"], value)
    assert fit.test_regimes()["df"].item() == 2


def test_codiacs_has_paths_too_thin_to_test(shared):
    data = shared("codiacs.rda").eval("good = Y >= 5")
    second = dtr.Stage("A2", "A1", "A1", options={"O2 == 0": [0, 1], "O2 == 1": [0, 1]})
    fit, _ = heard(dtr.fit, data, [dtr.Stage("A1"), second], outcome="good", penalty=True)
    table, said = heard(fit.value, fixed=True, simultaneous=True, estimator="doubly_robust")
    values = table.set_index("regime")["estimate"]
    close(values["A1 = 0, then A2 = 0 if O2 == 0 and 0 if O2 == 1"], 0.626696)
    close(values["A1 = 0, then A2 = 1 if O2 == 0 and 0 if O2 == 1"], 0.935268)
    assert sum("Poor overlap" in each for each in said) == 1
    test, _ = heard(fit.test_regimes)
    # Each first arm's four regimes have three free values.
    assert test["df"].item() == 5
    assert test["df_denominator"].item() < 40


def test_a_main_effect_is_not_the_effect_if_the_best_follows():
    data, scenario = trial(20_000, gamma10=0.2, gamma01=0.1, validation_ratio=0.3)
    fit = fitted_to(data, scenario)
    for estimator in ("doubly_robust", "ipw", "plug_in"):
        main = fit.main_effects(estimator=estimator)
        errors = figures(main, "risk") - [0.34, 0.34, 0.2, 0.4]
        assert (np.abs(errors) < 3.5 * figures(main, "risk", "std_error")).all()
    best = fit.effects(1)
    gap = figures(best, "risk_difference") - 0.12
    assert abs(gap) < 3.5 * figures(best, "risk_difference", "std_error")
    naive = fitted_to(data, scenario, method="naive").main_effects(1)
    close(figures(naive, "risk"), data.groupby("a1")["y_star"].mean())


def test_as_assigned_in_any_regime():
    data, scenario = trial()
    fit, how = fitted_to(data, scenario), {"estimator": "doubly_robust"}

    def if_b(rows):
        return ["D" if arm == "B" else ASSIGNED for arm in rows["a1"]]

    regimes = {"B": ["B", ASSIGNED], "A": ["A", ASSIGNED], "all": ASSIGNED, "D": [ASSIGNED, if_b]}
    table = fit.value(regimes, **how).set_index("regime")
    main = fit.main_effects(1).query("measure == 'risk_difference'")
    for name in ("estimate", "std_error", "p_value"):
        close(table[name]["B - A"], main[name])
    close(table["estimate"]["all"], data["y"].mean())
    assert 1 < table["std_error"]["all"] / data["y"].sem(ddof=0) < 1 + 10 / len(data)
    after_b, _ = g_formula(data, "a1", "responded", "a2", "y", ("B", {0: "D", 1: None}))
    close(table["estimate"]["D"], np.where(data["a1"] == "B", after_b, data["y"]).mean())
    with pytest.raises(dtr.InputError, match="AS_ASSIGNED"):
        fit.value(["B", {"C": 0.5, "D": 0.5}])
    assert fit.followed(["B", ASSIGNED])["all_stages"].equals(data["a1"] == "B")
    resampled = (
        fit.value(regimes, **how, bootstrap=400)["std_error"] / table["std_error"].to_numpy()
    )
    close(resampled, 1, 3.5 / np.sqrt(2 * 400))


def test_interaction_is_the_test_of_a_difference_of_differences():
    data, _ = trial()
    data["sex"] = np.arange(len(data)) % 2
    data["y"] |= (data["sex"] == 1) & (data["a1"] == "B") & (np.arange(len(data)) % 10 == 1)
    stage = dtr.Stage("a1", "sex", "sex")
    cells = data.groupby(["sex", "a1"])["y"].agg(["mean", "size"])
    risks, signs = cells["mean"].to_numpy(), np.array([1, -1, -1, 1])
    variances = risks * (1 - risks) / cells["size"].to_numpy()
    z = {
        "risk_difference": signs @ risks / np.sqrt(variances.sum()),
        "risk_ratio": signs @ np.log(risks) / np.sqrt((variances / risks**2).sum()),
    }
    fit = dtr.fit(data, stage, outcome="y")
    for ask, tolerance in ((fit.effects, 1e-6), (fit.main_effects, 0.005)):
        table = ask(by="sex", measures=list(z))
        for measure, ratio in z.items():
            # A main effect's error allows for leverage, which is about 0.3% of it here.
            found = stats.norm.isf(figures(table, measure, "p_interaction") / 2)
            close(found / abs(ratio), 1, tolerance)


def test_simultaneous_intervals_rule_out_the_clearly_worse():
    data, scenario = trial(6000)  # The best then leads by over six standard errors.
    how = {"fixed": True, "estimator": "doubly_robust", "simultaneous": True}
    for good, best in ((1, "a1 = B, then a2 = D"), (0, "a1 = B, then a2 = C")):
        fit = fitted_to(data, scenario, good_outcome=good)
        table = fit.value(**how)
        assert table.loc[table["may_be_best"].fillna(False), "regime"].tolist() == [best]
    pairs = table[4:]
    critical = (pairs["conf_high"] - pairs["estimate"]) / pairs["std_error"]
    assert (
        stats.norm.isf(0.025) + 0.4 < critical.min() <= critical.max() < stats.norm.isf(0.025 / 6)
    )
    assert ((pairs["p_value"] < 0.05) == (pairs["conf_low"] * pairs["conf_high"] > 0)).all()
    drawn = [label.get_text() for label in fit.plot_regimes().axes[0].get_yticklabels()]
    assert sorted(drawn) == sorted(table["regime"][:4])
    for options in ({"regime": ["A", "C"], "fixed": False}, {"bootstrap": 10}):
        with pytest.raises(dtr.InputError, match="simultaneous=True"):
            fit.value(**how | options)


@pytest.mark.parametrize(("count", "df"), [(2, np.inf), (4, np.inf), (8, np.inf), (2, 10)])
def test_independent_estimates_have_tukeys_critical_value(count, df):
    expected = stats.studentized_range.ppf(0.95, count, df) / np.sqrt(2)
    close(LargestZ(np.eye(count), df).critical_value(0.95), expected, 0.005)


def test_the_critical_value_allows_for_a_whole_covariance_that_is_estimated():
    # Tukey's allows for one estimated variance. A sandwich estimates each pair's on its own.
    samples = np.random.default_rng(0).normal(size=(100_000, 11, 4))
    first, second = np.triu_indices(4, 1)
    t = stats.ttest_1samp(samples[..., first] - samples[..., second], 0, axis=1).statistic
    largest, tukeys = np.abs(t).max(axis=1), stats.studentized_range.ppf(0.95, 4, 10) / np.sqrt(2)
    assert (largest <= tukeys).mean() < 0.945
    assert 0.95 <= (largest <= LargestZ(np.eye(4), 10).critical_value(0.95)).mean() < 0.96


@settings(max_examples=5)
@given(st.integers(0, 1000), st.permutations(["x", "y", "z", "w"]))
def test_labels_and_row_order_change_nothing(seed, names):
    data, scenario = trial(500, seed, gamma10=0.1)
    renamed = data.replace(dict(zip("ABCD", names, strict=True))).sample(frac=1, random_state=seed)

    def answers(frame):
        fit, _ = heard(fitted_to, frame, scenario, penalty=True)
        pairs = fit.value(fixed=True, simultaneous=True, estimator="doubly_robust")[4:]
        main = figures(fit.main_effects(), "risk_difference", "p_value")
        return [*main, *fit.test_regimes().iloc[0]], sorted(pairs["p_value"])

    (exact, drawn), (exact_again, drawn_again) = answers(data), answers(renamed)
    close(exact, exact_again, 1e-5)
    close(drawn, drawn_again, 0.002)  # These average over 40,000 random directions.


@pytest.mark.filterwarnings(QUIET)
def test_with_every_option_for_a_messy_trial():
    data = messy_trials.smoking(np.random.default_rng(0), 3000, {})
    everyone = messy_trials.smoking(np.random.default_rng(1), 400_000, {"is_clean": True})
    options = messy_trials.RIGHT | {"missing": dtr.Impute(3)}
    fit = dtr.fit(data, messy_trials.STAGES, surrogate="y_star", **options)
    table = fit.main_effects(propensity=0.5).query("measure == 'risk'")
    truth = pd.concat([everyone.groupby(name)["y"].mean() for name in ("first", "second")])
    assert (
        abs(table["estimate"] - truth[table["arm"]].to_numpy()) < 3.5 * table["std_error"]
    ).all()
    test = fit.test_regimes(propensity=0.5)
    assert (test["df"].item(), "df_denominator" in test) == (3, True)
    paths = fit.paths()
    counts = [len(data), data["y_star"].isna().sum(), data["cotinine"].count()]
    counts.append(data.query("y_star == 1")["cotinine"].isna().sum())
    assert paths[["patients", "lost", "verified", "refused"]].sum().tolist() == counts
    gaps = fit.baseline("ftnd").query("level == 'missing'")["patients"]
    assert gaps.tolist() == data["ftnd"].isna().groupby(data["first"]).sum().tolist()


def test_a_rule_may_give_arms_as_text():
    data, scenario = trial()
    fit = fitted_to(data, scenario)
    regimes = {
        "fit": fit,
        "rule": ["B", lambda rows: np.repeat("D", len(rows))],
        "arms": ["B", "D"],
    }
    close(fit.value(regimes, estimator="ipw")["estimate"][3:], 0)


def test_a_main_effect_sets_no_outcome_aside():
    data, scenario = trial()
    data.loc[data.query("responded == 0 and y == 0").index[:31], "a2"] = None
    fit, _ = heard(fitted_to, data, scenario)
    close(figures(fit.main_effects(1), "risk"), data.groupby("a1")["y"].mean())


@pytest.mark.parametrize(("estimator", "end"), [("doubly_robust", 0), ("ipw", 1)])
def test_an_arm_with_one_outcome_has_the_exact_limit(estimator, end):
    data = pd.DataFrame({"a": ["A"] * 33 + ["B"] * 40, "y": [end] * 33 + [0, 1] * 20})
    fit, _ = heard(dtr.fit, data, dtr.Stage("a"), outcome="y", penalty="small_trial")
    table, said = heard(fit.main_effects, estimator=estimator, propensity=0.5)
    exact = stats.binomtest(33 * end, 33).proportion_ci()
    close(table.loc[0, ["estimate", "conf_low", "conf_high"]].astype(float), [end, *exact])
    assert any(f"is estimated at {end:.0%}" in each for each in said)


def test_the_baseline_of_a_stack_is_what_was_recorded():
    data, _ = trial(300)
    data["x"] = pd.Series(np.random.default_rng(0).normal(size=300)).mask(data.index % 5 == 0)
    stack = pd.concat([data.fillna({"x": 9 + k if k else np.nan}).assign(m=k) for k in range(3)])
    how = {"stages": dtr.Stage("a1", "x"), "outcome": "y", "missing": dtr.Impute(column="m")}
    table = heard(dtr.fit, stack, **how)[0].baseline()
    close(table["mean"][:2], data.groupby("a1")["x"].mean())
    assert table["patients"][2:].sum() == 60
    with pytest.warns(dtr.AnalysisWarning, match="lacks the data before imputation"):
        heard(dtr.fit, stack.query("m > 0"), **how)[0].baseline()


def test_a_warning_points_at_the_users_line():
    data, scenario = trial(30, 3)
    fit, _ = heard(fitted_to, data, scenario, penalty=True)
    with pytest.warns(dtr.AnalysisWarning, match="count as only") as caught:
        fit.main_effects()
    assert {each.filename for each in caught} == {__file__}
