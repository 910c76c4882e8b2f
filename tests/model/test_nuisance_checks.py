"""A model of staying, validation or treatment that is fitted to the wrong patients says so."""

import numpy as np
import pandas as pd
import pytest
from helpers import accepted, blips, close, heard, is_near, pasted

import jaxdtr as dtr

STAGE = dtr.Stage("a", "x")
ROLES = {"surrogate": "s", "outcome": "y"}


def trial(n=6000, seed=0):
    """The blip is 0.3. Who stays depends on relief, and who is verified on the surrogate."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "a": rng.integers(2, size=n)})
    data["truth"] = 1.0 * (rng.logistic(size=n) < data.eval("-1 + 0.5 * x + 0.6 * a - 0.3"))
    data["relief"] = rng.normal(size=n) + 1.5 * data["truth"]
    data["stayed"] = rng.logistic(size=n) < data.eval("1.5 - 0.9 * relief * a")
    errs = rng.random(n) < np.where(data["truth"] == 1, 0.1, 0.05 + 0.2 * data["a"])
    data["s"] = abs(data["truth"] - errs)
    data["chance"] = 0.1 + 0.6 * data["s"]
    return data.assign(y=data["truth"].where(rng.random(n) < data["chance"]), luck=rng.random(n))


def with_dropout(data, dropout, stage=STAGE, run=heard):
    data = data.assign(y=data["truth"].where(data["stayed"]))
    return run(dtr.fit, data, stage, outcome="y", dropout=dropout)


def test_right_models_draw_no_warning_and_give_the_truth():
    data = trial()
    for result, said in (
        with_dropout(data, "a * relief"),
        with_dropout(data.assign(relief=data["relief"].mask(data["luck"] < 0.2)), "a * relief"),
        heard(dtr.fit, data, STAGE, **ROLES, method="design_based"),
    ):
        assert (said, is_near(result, 0.3)) == ([], True)
        assert heard(result.value, [1])[1] == []


@pytest.mark.parametrize("share", [1, 0.3])
@pytest.mark.parametrize(("column", "dropout"), [("relief", "a * relief"), ("x", True)])
def test_a_term_that_leavers_lack(column, dropout, share):
    data = trial()
    is_blank = ~data["stayed"] & (data["luck"] < share)
    result, said = with_dropout(
        data.assign(**{column: data[column].mask(is_blank)}), dropout, run=accepted
    )
    assert f"{column!r} is missing for {is_blank.sum():,} of the" in said[0]
    assert ("weighted for dropout" in " ".join(str(result).split())) == (share < 1)


def test_a_later_term_that_leavers_lack():
    data = trial()
    data = data.assign(a0=data["luck"] < 0.5, relief=data["relief"].where(data["stayed"]))
    _, said = with_dropout(
        data, ["a0", "a * relief"], [dtr.Stage("a0"), dtr.Stage("a", "x + a0")], accepted
    )
    assert "'relief' is missing for" in said[0]


def test_the_indicator_of_dropout_as_a_term(tmp_path):
    data = trial()
    result, said = with_dropout(data, "stayed")
    assert f"for {(~data['stayed']).sum():,} patients the chance of staying" in said[0]
    assert "dropout weights all 1" in " ".join(str(result).split())
    result.report(tmp_path / "r.html")
    assert "weighted by the inverse" not in (tmp_path / "r.html").read_text("utf-8")
    data["s"] = data["s"].where(data["stayed"])
    grid = heard(dtr.sensitivity, data, STAGE, surrogate="s", gamma10=0.05, dropout="stayed")
    assert grid[1] == said


@pytest.mark.parametrize(
    ("terms", "dropout", "message"),
    [
        ("x", "site", "the chance of staying through stage 1 is near 0"),
        ("x + site", True, "Nobody with site = 'far' has an outcome"),
    ],
)
def test_a_group_in_which_nobody_stayed(terms, dropout, message):
    data = trial()
    data["site"] = np.select([data["luck"] < 0.1, data["luck"] < 0.5], ["far", "mid"], "near")
    data["stayed"] &= data["site"] != "far"
    assert message in with_dropout(data, dropout, dtr.Stage("a", terms))[1][0]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "design_based"},
        {"method": "design_based", "validation_chance": dtr.Known("chance")},
        {"learning": "g_estimation", "dropout": False},
    ],
)
def test_a_covariate_that_only_the_verified_have(options):
    data = trial()
    data["x"] = data["x"].where(data["y"].notna())
    said = accepted(dtr.fit, data, STAGE, **ROLES, **options)[1]
    assert f"'x' is missing for {data['y'].isna().sum():,} of the" in said[0]
    assert "weights= of 1 over" in said[0]
    kept = data.dropna().assign(w=1 / data["chance"])
    assert is_near(dtr.fit(kept, STAGE, outcome="y", weights="w"), 0.3)


def test_a_failure_names_the_covariate_that_only_the_verified_have():
    data = trial()
    data["y"] = data["y"].where(data["s"] == 1)
    data["x"] = data["x"].where(data["y"].notna())
    with pytest.raises(dtr.FitError, match=r"^Column 'x' is missing for"):
        dtr.fit(data, STAGE, **ROLES, accept="selective_gap")
    with pytest.raises(dtr.InputError, match="depends on the surrogate"):
        dtr.fit(data, STAGE, **ROLES, method="validation")


def test_a_propensity_term_that_one_arm_lacks():
    data = trial()
    data["dose"] = data["relief"].mask((data["a"] == 0) & (data["luck"] < 0.5))
    options = {"learning": "g_estimation", "propensity": "dose", "dropout": False}
    said = accepted(dtr.fit, data, STAGE, outcome="truth", **options)[1]
    assert "patients who got 0, against 0% of the others" in said[0]


def test_one_patient_who_stands_for_many_is_named_and_the_remedy_works():
    data = trial(400).assign(y=lambda d: d["truth"].where(d["luck"] < 0.6))
    data["site"] = np.where(data.index < 18, "small", "large")
    data.loc[1:17, "y"], data.loc[0, "y"] = np.nan, data["truth"][0]
    stage = dtr.Stage("a", "site")
    said = heard(heard(dtr.fit, data, stage, **ROLES)[0].value, [1])[1]
    assert "one patient who was validated stands for" in said[0]
    chance = pasted(said[0], "validation_chance")
    again = heard(dtr.fit, data, stage, **ROLES, validation_chance=chance)[0]
    table, said = heard(again.value, [1])
    assert said == []
    close(table["estimate"], data.query("a == 1")["truth"].mean(), 3 * table["std_error"].min())


def test_an_arm_that_some_could_not_have_is_a_warning_and_known_chances_get_no_advice():
    data = trial()
    data = data.assign(frail=data["luck"] < 0.2, a=data["a"] * (data["luck"] >= 0.2))
    result = heard(dtr.fit, data, STAGE, outcome="truth")[0]
    table, said = heard(result.value, [0], propensity="frail", estimator="ipw")
    assert f"for {data['frail'].sum():,} patients the chance of some arm" in said[0]
    means = data.query("a == 0").groupby("frail")["truth"].mean()
    close(table["estimate"], means @ data["frail"].value_counts(normalize=True))
    said = heard(result.value, [0], propensity=np.where(data["frail"], 0.001, 0.5))[1]
    assert said[0].endswith("cannot make up for that.")


def test_the_advised_chance_of_validation_keeps_the_terms_that_it_had():
    data = trial(20_000).rename(columns={"s": "self-report"})
    chance = 1 / (1 + np.exp(1 - 2 * data["self-report"] * (2 * data["a"] - 1) - data["x"] / 2))
    data["y"] = data["truth"].where(data["luck"] < chance)
    options = {"surrogate": "self-report", "outcome": "y", "method": "design_based"}
    assert is_near(dtr.fit(data, STAGE, **options), 0.3)
    with pytest.raises(dtr.InputError) as caught:
        dtr.fit(data, STAGE, **options, validation_chance="`self-report` + a + x")
    advice = pasted(str(caught.value), "validation_chance")
    assert advice == "`self-report` * (a) + `self-report` + a + x"
    result, said = heard(dtr.fit, data, STAGE, **options, validation_chance=advice)
    assert (said, len(blips(result)), is_near(result, 0.3)) == ([], 1, True)


def test_a_later_stages_column_that_leavers_lack_is_not_blamed():
    data = trial()
    data = data.assign(x=data["x"].mask(data["luck"] < 0.2), b=data.index % 2, y=data["truth"])
    data.loc[~data["stayed"], ["b", "relief", "y"]] = np.nan
    stages = [STAGE, dtr.Stage("b", "a + relief")]
    assert heard(dtr.fit, data, stages, outcome="y", dropout=["x + a", "1"])[1] == []
