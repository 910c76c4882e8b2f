"""A condition means what an R, Stata or pandas user means by it."""

import numpy as np
import pandas as pd
import pytest
from helpers import cautions_of, close, coin_trial, design, plain_fit, same_fit, selected
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdtr as dtr
from jaxdtr._data.formulas.expression import Expression

GRADES = pd.Categorical(["low", "mid", "top"], ["low", "mid", "high", "top"], ordered=True)
DATA = coin_trial(
    age=range(30, 90),
    resp=[0, 1],
    male=[0, 1],
    seen=[True, False],
    flag=["Y", "N"],
    site=["north", "south", "west"],
    grade=GRADES,
    lab=[1.5, 2.5, 4.0, np.nan],
    died_on=["2020-01-02", None],
)
FIRST = [dtr.Stage("a1")]


@pytest.mark.parametrize(
    ("condition", "meaning"),
    [
        ("resp == 1 & male == 0", "resp == 1 and male == 0"),
        ("resp == 1 | male == 1", "resp == 1 or male == 1"),
        ("resp==1&&male==0||age>80", "(resp == 1 and male == 0) or age > 80"),
        ("!resp == 1", "resp != 1"),
        ("~age > 65 & male", "age <= 65 and male == 1"),
        ("!age - 5 > 60", "age <= 65"),
        ("!!age > 65", "age > 65"),
        ("~resp", "resp == 0"),
        ("(!resp) == male", "resp != male"),
        ("(resp & male) == 0", "resp == 0 or male == 0"),
        ("resp ~= 1", "resp != 1"),
        ("seen == TRUE & resp == FALSE", "seen and resp == 0"),
        ("a1 == TRUE", "a1 == 1"),
        ("site %in% c('north', \"west\")", "site != 'south'"),
        ("!site %in% c('north')", "site != 'north'"),
        ("age %in% 40:42 | age %in% c(50L, 60:61)", "age in [40, 41, 42, 50, 60, 61]"),
        ("inlist(age, 40, 50) | inrange(age, 70, 72)", "age in [40, 50, 70, 71, 72]"),
        ("factor(site) == 'west'", "site == 'west'"),
        ("!is.na(lab) & lab > 2", "lab > 2"),
        ("missing(lab)", "lab != lab"),
        ("is.na(died_on)", "died_on != '2020-01-02'"),
        ("not flag", "flag == 'N'"),
        ("!flag & male", "flag == 'N' and male == 1"),
        ("flag == TRUE", "flag == 'Y'"),
        ("grade >= 'mid'", "grade != 'low'"),
        ("'high' > grade", "grade != 'top'"),
        ("grade %in% c('high', 'top')", "grade == 'top'"),
        ("a1", "a1 == 1"),
        ("a1 == 0", "a1 == 0"),
        ("a1 == -1", "a1 == 0"),
        ("a1 != male", "a1 != male"),
        ("male < a1", "male < a1"),
        ("a1 + male == 0", "a1 + male == 0"),
        ("flag == 1", "flag == 'Y'"),
        ("a1 and male", "a1 == 1 and male == 1"),
        ("!a1 | male", "a1 == 0 or male == 1"),
    ],
)
def test_conditions(condition, meaning):
    assert selected(DATA, condition).tolist() == DATA.eval(meaning).tolist()


ATOMS = st.one_of(
    st.just("seen"),
    st.builds("age {} {}".format, st.sampled_from(["<", ">=", "==", "!="]), st.integers(40, 80)),
    st.builds("{} == {}".format, st.sampled_from(["resp", "a1"]), st.sampled_from([0, 1, "male"])),
    st.builds("age - 9 * male > {}".format, st.integers(40, 70)),
    st.sampled_from(["site == 'west'", "site in ['north', 'west']", "50 < age <= 70"]),
)
CONDITIONS = st.recursive(
    ATOMS,
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from(["&", "|", "and", "or"]), inner),
        st.builds("{}({})".format, st.sampled_from(["", "~", "not "]), inner),
        st.builds("~seen & {}".format, inner),
    ),
    max_leaves=6,
)


@settings(max_examples=150)
@given(CONDITIONS)
def test_random_conditions_agree_with_pandas_and_so_do_their_names(condition):
    expected, name = DATA.eval(condition), Expression.parse(condition).name
    for text in (condition, name):
        close(design(DATA, f"0 + I({text})", FIRST).iloc[:, 0], 1.0 * expected, 0)


def test_a_rule_with_an_ampersand_treats_the_right_patients():
    target = (DATA["age"] > 65) & (DATA["male"] == 1)
    helps = np.random.default_rng(0).random(len(DATA)) < 0.8
    data = DATA.assign(y_star=1 * ((DATA["a2"] == target) == helps))
    result = plain_fit(data, dtr.Stage("a2", "1", "I(age > 65 & male == 1)"))
    assert (result.recommend(data)["treatment"] == target).all()
    assert "I((age > 65) & (male == 1))" in result.rules(formula=True)[0]
    assert result.rules() == ["Give a2 = 1 if male = 1 and age > 65; otherwise a2 = 0."]


def test_released_names_and_meanings_of_bracketed_logic_stay():
    columns = design(DATA, "I((resp == 1) | ~(age > 60)) + I(~resp * age)")
    assert list(columns)[1:] == ["I((resp == 1) | ~(age > 60))", "I(~resp * age)"]
    close(columns.iloc[:, 2], (1 - DATA["resp"]) * DATA["age"], 0)


def test_a_leading_tilde_and_factor_in_a_formula():
    assert design(DATA, "~ factor(resp) * age").equals(design(DATA, "C(resp) * age"))


def test_a_missing_indicator_drops_nobody():
    close(design(DATA, "0 + is.na(lab)").iloc[:, 0], 1.0 * DATA["lab"].isna(), 0)


@pytest.mark.parametrize(
    ("arms", "condition", "chosen"),
    [
        ([1, 2], "a1 == 1", 1),
        ([10, 20], "a1 > 15", 20),
        ([10, 20], "a1 > 0", 20),
        ([0, 10, 20], "a1 < 5", 0),
        (["drug", "placebo"], "a1 == 1", "placebo"),
        (["N", "Y"], "!a1", "N"),
    ],
)
def test_a_treatment_is_compared_by_its_labels(arms, condition, chosen):
    data = coin_trial(a1=arms)
    assert selected(data, condition).equals(data["a1"] == chosen)


def test_the_arm_coded_plus_one_does_not_change_a_comparison():
    data = coin_trial(a1=["drug", "placebo"], wanted=["Drug", "placebo", "neither"], k=[0, 1])
    for treated in ("drug", "placebo"):
        found = selected(data, "a1 == wanted", treated=treated)
        assert found.equals(data["a1"] == data["wanted"].str.lower())
    assert selected(DATA, "a1 == male", treated=0).equals(DATA["a1"] == DATA["male"])
    for condition in ("a1 == k", "a1 & k"):
        with pytest.raises(dtr.InputError, match="a1 == 'placebo'"):
            selected(data, condition)


def test_a_mismatch_with_a_preference_fits_as_the_precomputed_column():
    data = DATA.assign(mismatch=1 * (DATA["a1"] != DATA["male"]))
    blips = ("mismatch", "I(a1 != male)")
    same_fit(*(plain_fit(data, [*FIRST, dtr.Stage("a2", "a1", blip)]) for blip in blips), 1e-12)


@pytest.mark.parametrize(
    ("condition", "hint"),
    [
        ("resp = 1", "write == to compare"),
        ("age => 65", "write >= to compare"),
        ("Days in care > 3", "backticks: `Days in care`"),
        ("dose (mg) > 3", r"backticks: `dose \(mg\)`"),
        ("resp == 1 AND male == 1", "small letters"),
        ("lab == NA", r"is\.na"),
        ("age == 40 | 41", "%in%"),
        ("site != ''", r"is\.na"),
        ("lab != .", r"is\.na"),
        ("site >= 'south'", "ordered category"),
        ("not site", "not yes and no"),
        ("site %in% c('nort')", "not one of 'north'"),
        ("!is.na(a2)", "own treatment"),
    ],
)
def test_hints(condition, hint):
    with pytest.raises(dtr.InputError, match=hint):
        selected(DATA.assign(**{"Days in care": 1, "dose (mg)": 1}), condition)


@pytest.mark.parametrize("name", ["age-resp", "age-1", "age/resp"])
def test_a_header_that_is_also_arithmetic_asks_for_backticks(name):
    data = DATA.assign(**{name: DATA["age"] ** 2})
    for formula in (name, f"male + I({name.upper()})"):
        with pytest.raises(dtr.InputError, match=f"backticks: `{name}`"):
            design(data, formula)
    close(design(data, f"`{name}`")[name], data[name], 0)
    close(design(data, "0 + I(age - resp)").iloc[:, 0], data["age"] - data["resp"], 0)


@pytest.mark.parametrize(
    ("formula", "is_forced"),
    [
        ("seen / age", True),
        ("I(age > 60) / lab2", True),
        ("answer:age", True),
        ("seen * age", False),
        ("C(seen) / age", False),
        ("resp / age", False),
        ("seen:age + I(!seen):age", False),
        ("0 + seen", False),
    ],
)
def test_a_slope_forced_to_zero_is_warned_of(formula, is_forced):
    data = DATA.assign(lab2=DATA["lab"].fillna(0), answer=np.where(DATA["seen"], "Yes", "No"))
    warnings = cautions_of(data, dtr.Stage("a2", formula))
    assert ["forces the slope to 0" in text for text in warnings] == [True] * is_forced


@pytest.mark.parametrize("cell", [("south", "Y"), ("north", "N")])
def test_an_empty_cell_is_left_out_as_glm_does(cell):
    data = DATA[(DATA["site"] != cell[0]) | (DATA["flag"] != cell[1])]
    result = plain_fit(data, dtr.Stage("a2", "site * flag"))
    cells = plain_fit(data.assign(both=data["site"] + data["flag"]), dtr.Stage("a2", "both"))
    close(result.predict(), cells.predict(), 1e-9)
    assert f"No patient has site = {cell[0]} and flag = {cell[1]}" in result.notes[0]


def test_collinear_categories_are_still_refused():
    with pytest.raises(dtr.FitError, match="collinear"):
        plain_fit(DATA.assign(copy=DATA["site"]), dtr.Stage("a2", "site * copy"))


@pytest.mark.parametrize("level", ["north", "west"])
def test_a_level_or_an_arm_with_no_weight_vanishes(level):
    data = DATA.assign(w=1 * (DATA["site"] != level))
    for stage in (dtr.Stage("a2", "site"), dtr.Stage("site", "a2")):
        result = plain_fit(data, stage, weights="w")
        same_fit(result, plain_fit(data[data["w"] > 0], stage), 1e-9)
        assert f"{level!r}, which is left out" in result.notes[0]


def test_a_treatment_beside_another_coding_is_warned_of():
    stages = [*FIRST, dtr.Stage("a2", "I(a1 == wanted)")]
    assert "some never match" in cautions_of(coin_trial(wanted=[-1, 1]), *stages)[0]
    assert cautions_of(coin_trial(wanted=[0, 1, 2]), *stages) == ()
