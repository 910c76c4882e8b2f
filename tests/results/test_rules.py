"""A rule in words says what `recommend` does, and its picture shows the same."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import QUIET, blips, close
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdtr as dtr

pytestmark = pytest.mark.usefixtures("unoptimised")


def trial(effect, seed=0, arms=("drug", "usual"), n=1500):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"age": rng.uniform(30, 90, n), "bmi": rng.normal(27, 4, n)})
    data["sex"], data["site"] = rng.choice(["f", "m"], n), rng.choice(["n", "s", "w"], n)
    data["a"] = rng.choice(arms, n)
    return data.assign(y=rng.logistic(size=n) < effect(data))


def by_age(data):
    return (data["a"] == "drug") * (data["age"] - 61.5) / 12


def fitted_on(data, blip, **options):
    return dtr.fit(data, dtr.Stage("a", blip, blip), outcome="y", **options)


def obeyed(rule, data):
    """Each patient's arm, by a reader who has only the words."""
    if found := re.match(r"Give a = (\w+) to everyone", rule):
        return np.full(len(data), found[1])
    *parts, rest = rule.removeprefix("Give ").removesuffix(".").split("; ")
    given = np.full(len(data), rest.removeprefix("otherwise a = "), object)
    for part in parts:
        arm, who = re.fullmatch(r"a = (\w+) if (.*)", part).groups()
        who = re.sub(r" is (\w+) or (\w+)", r" in ['\1', '\2']", who.replace(", or if", " or"))
        given[data.eval(re.sub(r" = (\w+)", r" == '\1'", who))] = arm
    return given


@pytest.mark.parametrize("blip", ["age", "scale(age)", "I(age / 10)"])
def test_a_threshold_is_in_the_columns_own_units(blip):
    data = trial(by_age)
    intercept, slope = blips(fitted_on(data, "age"))
    (found,) = re.findall(r"age [<>=]+ ([\d.]+)", fitted_on(data, blip).rules()[0])
    close(float(found), -intercept / slope, 0.05)


@pytest.mark.parametrize(
    "blip",
    [
        *("log(age)", "bs(age, df=4)", "poly(age, 2)", "age + sex", "sex * site", "I(age >= 60)"),
        *(
            "I(age >= 60) + I(bmi > 30)",
            "age + I(bmi > 30)",
            "I(age > 50) + I(age > 70) + I(bmi < 25)",
        ),
    ],
)
@pytest.mark.parametrize("good_outcome", [0, 1])
def test_the_words_advise_as_recommend_does(blip, good_outcome):
    def effect(d):
        return by_age(d) + (d["a"] == "drug") * (1.0 * (d["sex"] == "m") - (d["site"] == "n"))

    data = trial(effect)
    result = fitted_on(data, blip, good_outcome=good_outcome)
    assert list(obeyed(result.rules()[0], data)) == list(result.recommend(data)["treatment"])


@given(st.integers(0, 10_000), st.sampled_from([("drug", "usual"), ("drug", "usual", "diet")]))
@settings(max_examples=12)
def test_the_words_hold_for_rules_fitted_to_noise(seed, arms):
    data = trial(lambda _: 0, seed, arms)
    result = fitted_on(data, "age + sex")
    if "largest score" not in (rule := result.rules()[0]):
        assert list(obeyed(rule, data)) == list(result.recommend(data)["treatment"])


def test_two_measurements_are_solved_for_the_weightier():
    data = trial(lambda d: by_age(d) + (d["a"] == "drug") * (d["bmi"] - 27) / 10)
    result = fitted_on(data, "scale(age) + bmi")
    assert re.search(r"if age [<>=]+ [\d.]+ - [\d.]+ \* bmi", rule := result.rules()[0])
    assert (obeyed(rule, data) != result.recommend(data)["treatment"]).sum() <= 1


def test_a_rule_that_treats_everyone_says_so_with_its_evidence():
    result = fitted_on(trial(lambda d: 1.2 * (d["a"] == "drug")), "age")
    assert result.rules()[0].startswith("Give a = drug to everyone, whatever their age")
    shown, (_, tailoring) = " ".join(str(result).split()), result.test_tailoring()["p_value"]
    assert "very strong evidence that the choice matters (p < 0.001)" in shown
    assert f"little or no evidence that its effect depends on age (p = {tailoring:.2f})" in shown


def test_the_toss_ups_are_those_whose_interval_holds_0():
    data = trial(by_age)
    result = fitted_on(data, "age")
    unsure = result.recommend(data).eval("conf_low < 0 < conf_high")
    pattern = r"toss-up for (\d+)% of patients: where ([\d.]+) < age <= ([\d.]+)\."
    share, *ends = map(float, re.search(pattern, " ".join(str(result).split())).groups())
    assert share == round(100 * unsure.mean())
    close(ends, data["age"][unsure].agg(["min", "max"]), 0.2)


def test_categories_are_tabulated_with_counts():
    data = trial(lambda d: (d["a"] == "drug") * np.where(d["sex"] == "m", 1, -1))
    shown, counts = str(fitted_on(data, "sex")), data["sex"].value_counts()
    assert re.search(rf"sex = f +{counts['f']} +usual +drug .* clear", shown)
    assert re.search(rf"sex = m +{counts['m']} +drug +usual .* clear", shown)


def test_the_picture_has_the_curve_the_band_the_threshold_and_the_patients():
    data = trial(by_age)
    result = fitted_on(data, "bs(age, df=4)")
    (axes,) = result.plot_rule().axes
    ages, ratios = axes.lines[0].get_data()
    advice = result.recommend(pd.DataFrame({"age": ages}))
    close(np.log(ratios), 2 * advice["blip"])
    close(
        np.log(axes.collections[0].get_paths()[0].vertices[:, 1].max()),
        2 * advice["conf_high"].max(),
    )
    threshold = re.search(r"age [<>=]+ ([\d.]+)", result.rules()[0])[1]
    assert {threshold, "1,500 patients"} <= {text.get_text() for text in axes.texts}
    with pytest.raises(dtr.InputError, match="'bmi' is not a tailoring variable"):
        result.plot_rule(by="bmi")


def test_a_patient_far_outside_the_study_draws_a_warning_from_a_saved_regime_too(tmp_path):
    data = trial(by_age)
    (result := fitted_on(data, "age")).save(tmp_path / "r.json")
    for regime in (result, dtr.load(tmp_path / "r.json")):
        assert regime.recommend(pd.DataFrame({"age": [26, 94]}))["treatment"].notna().all()
        with pytest.warns(
            dtr.AnalysisWarning, match="1 of 2 rows .* age is 720 in row 1.* 30 to 90"
        ):
            regime.recommend(pd.DataFrame({"age": [60, 720]}))
    saved = (tmp_path / "r.json").read_text()
    assert not any(f"{end:.4f}"[:-1] in saved for end in data["age"].agg(["min", "max"]))


@pytest.mark.filterwarnings(QUIET)
def test_a_rule_too_intricate_for_words_keeps_its_formula():
    result = fitted_on(trial(lambda d: by_age(d) * (d["bmi"] - 27) / 4), "age * bmi")
    assert result.rules() == result.rules(formula=True)
    assert "age:bmi" in result.rules()[0]


def test_a_skewed_measurement_has_a_true_toss_up_range_and_a_log_axis():
    data = trial(by_age).eval("load = exp((age - 61.5) / 5 + 6)")
    result = fitted_on(data, "log(load)")
    unsure = result.recommend(data).eval("conf_low < 0 < conf_high")
    (who,) = re.findall(
        r"of patients: where (.*? < load <= [\d.]*\d)", " ".join(str(result).split())
    )
    assert (data.eval(who) != unsure).mean() < 0.01
    assert result.plot_rule().axes[0].get_xscale() == "log"


def test_whatever_is_not_said_of_a_mix_that_the_study_lacks():
    def effect(d):
        return (d["a"] == "drug") * (3.0 - 2.1 * (d["sex"] == "f") - 2.1 * (d["site"] == "n"))

    data = trial(effect, n=4000).query("not (sex == 'f' and site == 'n')")
    result = dtr.fit(
        data, dtr.Stage("a", "sex + C(site == 'n')", "sex + I(site == 'n')"), outcome="y"
    )
    assert result.recommend(pd.DataFrame({"sex": ["f"], "site": ["n"]}))["treatment"][0] == "usual"
    assert result.rules()[0].startswith(
        "Give a = drug to everyone like the study's patients, though"
    )


def test_a_yes_no_column_keeps_its_words_and_tied_arms_are_named():
    data = trial(lambda d: (d["a"] == "drug") * np.where(d["sex"] == "m", 1, -1))
    result = fitted_on(data.assign(smokes=np.where(data["sex"] == "m", "yes", "no")), "smokes")
    assert result.rules()[0] == "Give a = usual if smokes = no; otherwise a = drug."
    assert list(result.effects(by="smokes")["smokes"].unique()) == ["no", "yes"]
    half = trial(lambda d: 1.5 * (d["a"] == "low"), arms=("low", "none"))
    tied = pd.concat([half, half.query("a == 'low'").assign(a="high")], ignore_index=True)
    shown = " ".join(str(fitted_on(tied, "1")).split())
    assert "The choice between high and low is a toss-up for every patient" in shown


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([-1, 1]), st.integers(-20, 3))
def test_a_threshold_on_a_score_is_a_whole_number_that_advises_alike(seed, sign, lowest):
    rng = np.random.default_rng(seed)
    score, arm = rng.integers(11, size=1500), rng.choice(["drug", "usual"], 1500)
    y = rng.logistic(size=1500) < sign * (arm == "drug") * (score - 4.6) / 2
    data = pd.DataFrame({"score": score + lowest, "a": arm, "y": y})
    result = dtr.fit(data, dtr.Stage("a", "score", "score"), outcome="y")
    (rule,) = result.rules()
    assert not re.search(r"\d\.\d", rule)
    assert list(obeyed(rule, data)) == list(result.recommend(data)["treatment"])
