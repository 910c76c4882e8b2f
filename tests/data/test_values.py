"""Missing values and the rules for reading a frame's values."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import STAGES, blips, fit, heard, same_fit
from hypothesis import given
from hypothesis import strategies as st

import jaxdtr as dtr
from jaxdtr._data.columns.numeric import numbers


def test_incomplete_rows_can_be_dropped_at_every_stage_and_are_counted(study):
    study.loc[:9, "x2"] = np.nan
    study["z1"] = study["z1"].mask(study.index.isin(range(8, 13)))
    study["y_star"] = study["y_star"].mask(study.index >= 1997)
    with pytest.warns(dtr.AnalysisWarning, match="16 of 2,000 rows") as caught:
        result = fit(study, missing="drop")
    assert caught[0].filename.endswith("helpers.py")
    assert result.dropped.to_dict() == {"z1": 5, "x2": 10, "y_star": 3}
    assert "16 dropped for missing values (z1: 5, x2: 10, y_star: 3)" in str(result)
    same_fit(result, fit(study.iloc[13:1997]), 1e-9)
    with pytest.raises(dtr.InputError, match="x2: 10"):
        fit(study, missing="raise")


def test_a_true_outcome_without_a_surrogate_is_used(study):
    study["y_star"] = study["y_star"].mask(study.index < 100)
    assert fit(study).n_obs == 2000
    assert np.abs(blips(fit(study)) - blips(fit(study.iloc[100:]))).max() > 1e-3
    naive = fit(study, method="naive", missing="drop")
    same_fit(naive, fit(study.iloc[100:], method="naive"))
    assert "100 left out by this method, having no surrogate" in str(naive)


def test_the_callers_frame_is_never_changed_nor_watched(study):
    before = study.copy(deep=True)
    result = fit(study, rates=dtr.Rates(gamma10=np.full(2000, 0.2)))
    expected = result.predict()
    result.recommend(study, 2)
    pd.testing.assert_frame_equal(study, before)
    study.loc[:, "x1"] = 0.0
    study.iloc[:, study.columns.get_loc("x2")] = 0.0
    pd.testing.assert_series_equal(result.predict(), expected)


@pytest.mark.parametrize(
    "recode",
    [
        lambda y: y.map({0: "No", 1: " yes "}),
        lambda y: y.map({0: "FALSE", 1: "TRUE"}).fillna("NA"),
        lambda y: y.map({0: "N", 1: "y"}).fillna("."),
        lambda y: y.map({0: "0", 1: "1.0"}).fillna(" "),
        lambda y: y.astype("boolean"),
        lambda y: y.astype("Int8"),
        lambda y: y.astype("category"),
    ],
)
def test_outcomes_as_people_write_them(study, fitted, recode):
    same_fit(fit(study.assign(y=recode(study["y"]), y_star=recode(study["y_star"]))), fitted, 1e-12)


def test_headers_and_labels_in_any_case(study, fitted):
    noisy = np.where(
        study["a1"] == 1, np.resize(["Drug", "drug ", "Drug", " DRUG"], 2000), "control"
    )
    result = fit(
        study.assign(a1=noisy, x1=study["x1"].map(repr)).rename(columns=lambda c: f" {c.upper()} ")
    )
    same_fit(result, fitted, 1e-12)
    assert "+1 is Drug" in str(result)


def test_polars(study, fitted):
    frame = pl.DataFrame({name: study[name].to_numpy() for name in study}, nan_to_null=True)
    same_fit(fit(frame.with_columns(pl.col("y").cast(pl.Boolean))), fitted, 1e-12)
    assert fitted.recommend(frame, 1).equals(fitted.recommend(study, 1))


def test_an_outcome_coded_one_and_two_needs_positive(study, fitted):
    data = study.assign(y=2 - study["y"], y_star=2 - study["y_star"])
    with pytest.raises(dtr.InputError, match=r"'y_star' is coded 1, 2.*positive="):
        fit(data)
    same_fit(fit(data, positive=1), fitted, 1e-12)
    same_fit(fit(study.assign(y_star=study["y_star"] + 1), positive=2), fitted, 1e-12)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("y", 9, "'y' should be binary, but has 9 in row 17.*missing_values"),
        ("y_star", -99, "has -99 in row 17"),
        ("a2", 9, "'a2' has the values.*9 in row 17"),
        ("a2", "refused", "'refused' in row 17"),
        ("x1", "refused", "'x1' should hold numbers, but has 'refused' in row 17"),
        ("z1", -99, "-99 in row 17"),
        ("x1", "no", "'no' in row 17"),
        ("z1", "?", r"'\?' in row 17"),
        ("x2", "1,5", "decimal"),
        ("x2", np.inf, "infinite in row 17"),
    ],
)
def test_one_stray_value_is_reported_with_its_row(study, column, value, message):
    study[column] = study[column].astype(object)
    study.loc[17, column] = value
    with pytest.raises(dtr.InputError, match=message):
        fit(study)


def test_a_misspelt_or_duplicate_column(study):
    with pytest.raises(dtr.InputError, match="no column 'ystar'. Did you mean 'y_star'"):
        fit(study, surrogate="ystar")
    with pytest.raises(dtr.InputError, match="'x1' is duplicated, in columns 1 and 4"):
        fit(study.rename(columns={"x2": "x1"}))


@pytest.mark.parametrize("term", ["patient", "C(number)"])
def test_an_id_used_as_a_category_is_refused(study, term):
    data = study.assign(patient=[f"P{k}" for k in study.index], number=study.index)
    with pytest.raises(dtr.InputError, match="2,000 levels.*patient ID"):
        fit(data, [STAGES[0], dtr.Stage("a2", term)])


def test_too_many_design_columns_are_refused(study):
    data = study.assign(u=study.index % 70, v=study.index % 71)
    with pytest.raises(dtr.InputError, match="more than 2,000 columns"):
        fit(data, dtr.Stage("a2", "C(u):C(v)"))


@given(st.lists(st.floats(allow_infinity=False), min_size=1))
def test_numbers_written_as_text_are_read_back_exactly(given):
    np.testing.assert_array_equal(numbers(pd.Series([f" {x!r}" for x in given])), given)


@pytest.mark.filterwarnings("ignore:The misclassification rates seem")
def test_swapped_outcomes_are_refused(study):
    with pytest.raises(dtr.InputError, match="swapped"):
        fit(study, surrogate="y", outcome="y_star")


@given(
    st.lists(st.floats(-(2.0**40), 2.0**40, width=32).filter(lambda x: abs(x) > 1e-9), min_size=1)
)
def test_a_float32_is_the_shortest_decimal_that_gives_it(given):
    single = pd.Series(given, dtype="float32")
    expected = [float(str(number)) for number in single.to_numpy()]
    np.testing.assert_allclose(numbers(single), expected, rtol=2e-8)
    np.testing.assert_array_equal(numbers(single).astype("float32"), single)


def test_rs_missing_whole_number_is_no_value(study):
    age = pd.Series(np.arange(len(study)) % 50 + 20).mask(study.index < 50)
    from_r, stage = study.assign(age=age.fillna(-(2**31)).astype("int32")), dtr.Stage("a2", "age")
    result, (said,) = heard(fit, from_r, stage)
    assert "In 'age', -2147483648 is R's NA" in said
    same_fit(result, heard(fit, study.assign(age=age), stage)[0])
    assert from_r["age"].min() == -(2**31)
