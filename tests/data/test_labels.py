"""Labels keep their codes, and levels stay what they were written as."""

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from helpers import (
    accepted,
    blips,
    cautions_of,
    close,
    coin_trial,
    design,
    plain_fit,
    read,
    same_fit,
    selected,
)

import jaxdtr as dtr

CODES = coin_trial(resp=[1, 2], pain=range(1, 10), cigs=range(8), educ=[1, 2, 3, 4], y=[0, 1])
CODES["y"] = CODES["y_star"].mask(CODES.index % 9 == 0, CODES["y"]).where(CODES.index < 900)
EDUCATION = {1: "primary", 2: "secondary", 3: "college", 4: "degree"}


@pytest.fixture(params=["dta", "sav"])
def labelled(request, tmp_path):
    def write_and_read(data=CODES, missing_values=(), **labels):
        path = tmp_path / f"data.{request.param}"
        getattr(pyreadstat, f"write_{request.param}")(data, path, variable_value_labels=labels)
        return dtr.read_table(path, missing_values=missing_values)

    return write_and_read


def arms(data, **options):
    return read(data, dtr.Stage("a2", **options))[0].arms(0)


@pytest.mark.parametrize(
    ("condition", "meaning"),
    [
        ("resp == 1", "resp == 1"),
        ("resp == 'Yes'", "resp == 2"),
        ("resp", "resp == 2"),
        ("!resp", "resp == 1"),
        ("resp == TRUE", "resp == 2"),
        ("educ >= 3", "educ >= 3"),
        ("educ < 'college'", "educ < 3"),
        ("educ %in% c(1, 'degree')", "educ in [1, 4]"),
        ("educ * 2 > cigs", "educ * 2 > cigs"),
        ("cigs == 'None'", "cigs == 0"),
        ("a1 == 0", "a1 == 0"),
        ("a1 == -1", "a1 == 0"),
        ("a1 == 'Drug' & resp == 2", "a1 == 1 and resp == 2"),
    ],
)
def test_a_condition_may_use_codes_or_labels(labelled, condition, meaning):
    words = {"resp": {1: "No", 2: "Yes"}, "a1": {0: "Placebo", 1: "Drug"}}
    data = labelled(educ=EDUCATION, cigs={0: "None"}, **words)
    assert selected(data, condition).equals(CODES.eval(meaning))


def test_codes_survive_renaming_merging_and_filtering(labelled):
    data = labelled(resp={1: "No", 2: "Yes"}).rename(columns={"resp": "r"}).reset_index()
    data = data.merge(pd.DataFrame({"index": range(2000), "other": 1})).query("cigs > 0")
    assert selected(data, "r == 1").equals(CODES["resp"][CODES["cigs"] > 0] == 1)


def test_a_code_that_is_ambiguous_is_refused(labelled):
    data = labelled(resp={1: "0", 2: "1"}, educ={1: "a", 2: "b", 3: "other", 4: "other"})
    assert selected(data, "resp == '1'").equals(CODES["resp"] == 2)
    for condition, message in (("resp == 1", "both a label and"), ("educ == 3", "share the label")):
        with pytest.raises(dtr.InputError, match=message):
            selected(data, condition)


@pytest.mark.parametrize(
    "labels",
    [{0: "Never smoked"}, {7: "7 or more"}, {0: "No missing teeth"}, {0: "none", 7: "most"}],
)
def test_a_few_labels_leave_a_number_a_number(labelled, labels):
    assert design(labelled(cigs=labels), "cigs").equals(design(CODES, "cigs"))


def test_a_label_that_means_missing_is_reported(labelled):
    labels = {"pain": {1: "Low", 8: "High", 9: "Refused"}, "educ": EDUCATION | {4: "Don't know"}}
    with pytest.raises(dtr.InputError, match=r"'Refused' in row.*missing_values=\{'pain'"):
        design(labelled(**labels), "pain")
    with pytest.raises(dtr.InputError, match="'educ' has the label \"Don't know\""):
        plain_fit(labelled(**labels), dtr.Stage("a2", "educ"))
    expected = design(CODES[CODES["pain"] < 9], "pain")
    for value in (9, "refused"):
        assert design(labelled(**labels, missing_values={"pain": value}), "pain").equals(expected)
        with pytest.warns(dtr.AnalysisWarning, match="rows have missing values"):
            result = plain_fit(labelled(**labels), dtr.Stage("a2", "pain"), missing_values=value)
        assert result.n_obs == len(expected)


def test_arms_follow_the_codes_and_treated_takes_either(labelled):
    data = labelled(CODES.assign(a2=CODES["a2"] + 1), a2={1: "Placebo", 2: "Drug"})
    assert arms(data) == ("Placebo", "Drug")
    for treated in (1, "1", "placebo"):
        assert arms(data, treated=treated) == ("Drug", "Placebo")
    assert arms(labelled(a2={0: "Placebo"})) == (0, 1)
    assert arms(labelled(a2={0: "Placebo"}), treated="Placebo") == (1, 0)
    assert list(design(labelled(educ=EDUCATION), "C(educ, reference=3)"))[1].endswith("primary]")


def test_labelled_outcomes_fit_by_their_codes(labelled):
    def run(data, **options):
        return dtr.fit(data, dtr.Stage("a2"), surrogate="y_star", outcome="y", **options)

    words = {"y": {0: "Smoker", 1: "Quit"}, "y_star": {0: "Says smoking", 1: "Says quit"}}
    for positive in (None, 1, "Quit", "says quit"):
        same_fit(run(labelled(**words), positive=positive), run(CODES), 1e-12)
    same_fit(run(labelled(**words), positive="Smoker"), run(CODES, positive=0), 1e-12)
    lost = run(labelled(y={0: "Retained", 1: "Lost to follow-up"}))
    same_fit(lost, run(CODES), 1e-12)
    assert lost.notes == ["In 'y', 'Lost to follow-up' counts as 1."]
    result, (said,) = accepted(run, labelled(y={0: "Yes", 1: "No"}))
    assert "'No' has the code 1" in said
    same_fit(result, lost, 1e-12)
    shifted = CODES.assign(y=CODES["y"] + 1, y_star=CODES["y_star"] + 1)
    yes_no = dict.fromkeys(["y", "y_star"], {1: "No", 2: "Yes"})  # noqa: RUF024
    for positive, same in ((None, 1), (2, 1), (1, 0), ("yes", 1)):
        result = run(labelled(shifted, **yes_no), positive=positive)
        same_fit(result, run(CODES, positive=same), 1e-12)


def test_new_patients_may_come_with_codes_or_labels(labelled, tmp_path):
    data = labelled(resp={1: "No", 2: "Yes"}, cigs={0: "None"})
    stage = dtr.Stage("a2", "1", "resp + cigs")
    plain_fit(data, stage).save(tmp_path / "regime.json")
    expected = plain_fit(CODES, dtr.Stage("a2", "resp", "resp + cigs"))
    regimes = plain_fit(data, dtr.Stage("a2", "resp", "resp + cigs")), expected
    typed = pd.DataFrame(
        {"resp": data["resp"].astype(str), "cigs": CODES["cigs"].replace(0, "None")}
    )
    for regime, new in ((regimes[0], CODES), (regimes[0], typed), (regimes[1], data)):
        close(regime.recommend(new)["blip"], expected.recommend(CODES)["blip"], 1e-9)
    loaded = dtr.load(tmp_path / "regime.json")
    assert loaded.recommend(CODES).equals(loaded.recommend(data))
    with pytest.raises(dtr.InputError, match="did not see.*1 = No"):
        loaded.recommend(CODES.assign(resp=CODES["resp"] - 1))


def test_storage_order_decides_nothing_and_a_declared_order_does(tmp_path):
    data = coin_trial(a2=["drug", "control"]).sort_values("a2", ascending=False)
    frame = pl.from_pandas(data).with_columns(pl.col("a2").cast(pl.Categorical))
    frame.write_parquet(tmp_path / "a.parquet")
    stored = data.astype({"a2": pd.CategoricalDtype(["drug", "control"])})
    for each in (frame, tmp_path / "a.parquet", stored):
        same_fit(
            result := plain_fit(each, dtr.Stage("a2")), plain_fit(data, dtr.Stage("a2")), 1e-12
        )
    assert "unordered" in result.notes[0]
    assert arms(stored.assign(a2=stored["a2"].cat.as_ordered())) == ("drug", "control")
    declared = frame.with_columns(pl.col("a2").cast(pl.Enum(["drug", "control"])))
    close(blips(plain_fit(declared, dtr.Stage("a2"))), -blips(result), 1e-9)


def test_case_is_merged_with_a_note_and_never_in_a_declared_category():
    data = coin_trial(gene=["AA", "Aa", "aa"], site=["Bern", "Bern", "bern", "Chur"])
    assert "'Bern' and 'bern'" in plain_fit(data, dtr.Stage("a2", "site")).notes[0]
    with pytest.raises(dtr.FitError, match=r"one level.*'AA' and 'Aa' and 'aa'.*categorical"):
        design(data, "gene")
    for columns in (design(data.astype({"gene": "category"}), "gene"), design(data, "C(gene)")):
        close(columns.iloc[:, 1:], pd.get_dummies(data["gene"])[["Aa", "aa"]].astype(float), 0)
    five = coin_trial(a2=pd.Categorical(["AB", "Ab", "aB", "ab", "control"]))
    five["y_star"] = five["y_star"].mask((five["a2"] == "aB") & (five.index % 2 == 0), 1)
    assert plain_fit(five, dtr.Stage("a2")).rules() == ["Give a2 = aB to everyone."]


def test_dotted_sites_stay_apart(tmp_path):
    data = coin_trial(site=[f"1.{k}" for k in range(1, 13)])
    data.to_csv(tmp_path / "a.csv", index=False)
    for each in (data, dtr.read_table(tmp_path / "a.csv")):
        assert len(set(read(each, dtr.Stage("a2"), cluster="site")[1].clusters)) == 12
        assert design(each, "C(site)").shape[1] == 12
        assert selected(each, "C(site) == '1.10'").equals(data["site"] == "1.10")
        assert "1.1 and 1.10 are one value" in cautions_of(each, dtr.Stage("a2", "site"))[0]


def test_a_level_named_na_can_be_kept(tmp_path):
    data = coin_trial(region=["NA", "EU", "Asia"])
    data.to_csv(tmp_path / "a.csv", index=False)
    for each in (
        data.astype({"region": "category"}),
        dtr.read_table(tmp_path / "a.csv", categories="region"),
    ):
        result = plain_fit(each, dtr.Stage("a2", "region"))
        assert (result.n_obs, result.tidy()["term"][2]) == (2000, "region[T.NA]")
        for new in (data, tmp_path / "a.csv"):
            assert result.predict(new).equals(result.predict())
    assert dtr.read_table(tmp_path / "a.csv")["region"].isna().equals(data["region"] == "NA")


WORDS = {1: "abstinent", 0: "smoking"}
COUNTS = pd.DataFrame([[80, 20], [2, 98]])


@pytest.mark.parametrize(
    ("words", "positive", "table"),
    [
        (
            WORDS,
            "abstinent",
            COUNTS.rename(index=WORDS, columns=WORDS).sort_index().sort_index(axis=1),
        ),
        (WORDS, "abstinent", COUNTS.rename(index=WORDS, columns=WORDS).sort_index()),
        ({1: 0, 0: 1}, 0, COUNTS.set_axis([1, 0]).set_axis([1, 0], axis=1).sort_index()),
        ({1: 1, 0: 0}, None, COUNTS.set_axis(["no", "yes"]).set_axis(["N", "Y"], axis=1)[::-1]),
        ({1: 1, 0: 0}, None, COUNTS.rename_axis("truth").rename_axis(columns="test").T),
        ({1: 1, 0: 0}, None, COUNTS.set_axis(["Non-smoker", "Smoker"])[::-1]),
        ({1: 1, 0: 0}, None, COUNTS.rename_axis("y").rename_axis(columns="y_star").T),
        (
            {1: 1, 0: 0},
            None,
            COUNTS.set_axis(["truth 0", "truth 1"]).set_axis(["neg", "pos"], axis=1),
        ),
    ],
)
def test_an_external_table_is_read_by_its_labels(words, positive, table):
    def run(data, external, **options):
        rates = dtr.Rates(external=external)
        return dtr.fit(data, dtr.Stage("a2"), surrogate="y_star", rates=rates, **options)

    result = run(CODES.assign(y_star=CODES["y_star"].map(words)), table, positive=positive)
    same_fit(result, run(CODES, COUNTS.to_numpy()), 1e-12)
    close(result.rates["estimate"], [0.2, 0.02], 1e-6)


def test_an_external_table_may_use_the_studys_value_labels_and_no_others(labelled):
    rates = dtr.Rates(external=COUNTS.rename(index=WORDS, columns=WORDS).sort_index())
    result = dtr.fit(labelled(y_star=WORDS), dtr.Stage("a2"), surrogate="y_star", rates=rates)
    close(result.rates["estimate"], [0.2, 0.02], 1e-6)
    with pytest.raises(dtr.InputError, match="nothing says which means 1"):
        dtr.fit(CODES, dtr.Stage("a2"), surrogate="y_star", rates=rates)


def test_float32_compares_as_its_decimals(tmp_path):
    data = coin_trial(hba1c=np.arange(50, 65) / 10)
    single = data.astype({"hba1c": "float32"})
    single.to_stata(tmp_path / "a.dta", write_index=False)
    for each in (single, single.astype({"hba1c": "Float32"}), dtr.read_table(tmp_path / "a.dta")):
        assert design(each, "hba1c + I(hba1c >= 5.7)").equals(
            design(data, "hba1c + I(hba1c >= 5.7)")
        )


def test_the_order_of_the_codes_survives_missing_values_and_parquet(labelled, tmp_path):
    coded = CODES.assign(a2=CODES["a2"].mask(CODES.index < 9, 9))
    labelled(coded, a2={0: "Placebo", 1: "Drug", 9: "Unknown"}).to_parquet(tmp_path / "a.parquet")
    with pytest.warns(dtr.AnalysisWarning, match="a2: 9"):
        result = plain_fit(
            tmp_path / "a.parquet", dtr.Stage("a2"), missing_values={"a2": "unknown"}
        )
    same_fit(result, plain_fit(CODES[9:], dtr.Stage("a2")), 1e-12)


@pytest.mark.parametrize(
    "rule", [lambda p: p.educ == 4, lambda p: p.educ > 3, lambda p: p.educ == "degree"]
)
def test_a_rule_may_use_codes_or_labels(labelled, rule):
    found = plain_fit(labelled(educ=EDUCATION), dtr.Stage("a2")).followed([rule])["all_stages"]
    assert found.equals(CODES["a2"] == (CODES["educ"] == 4))
