"""From a row for each visit to a row for each patient."""

import numpy as np
import pandas as pd
import pytest
from helpers import cautions_of, fit, same_fit
from hypothesis import given
from hypothesis import strategies as st

import jaxdtr as dtr

REDCAP = """\
record_id,redcap_event_name,redcap_repeat_instrument,redcap_repeat_instance,age,arm,score,pill
1,baseline_arm_1,,,50,A,3,
1,week_12_arm_1,,,,B,4,
1,week_12_arm_1,meds,1,,,,x
1,week_12_arm_1,meds,2,,,,y
2,baseline_arm_2,,,61,B,5,
"""


@given(st.randoms(use_true_random=False))
def test_widening_undoes_pandas_reshaping_in_any_row_order(random):
    rng = np.random.default_rng(random.randrange(1000))
    wide = pd.DataFrame(rng.normal(size=(6, 4)), columns=["age", "x_1", "x_2", "x_10"])
    wide = wide.mask((rng.random((6, 4)) < 0.3) & (wide.index > 0)[:, None]).assign(id=range(6))
    long = pd.wide_to_long(wide, "x", "id", "week", sep="_").reset_index()
    found = dtr.widen(long.sample(frac=1, random_state=rng), patient="id", visit="week")
    pd.testing.assert_frame_equal(
        found.set_index("id").sort_index(), wide.set_index("id"), check_index_type=False
    )


def test_a_redcap_export(tmp_path):
    (tmp_path / "export.csv").write_text(REDCAP)
    wide = dtr.widen(tmp_path / "export.csv", "record_id", "redcap_event_name")
    assert wide.astype(object).where(wide.notna(), None).to_dict("list") == {
        "record_id": [1, 2],
        "age": [50, 61],
        "arm_baseline": ["A", "B"],
        "arm_week_12": ["B", None],
        "score_baseline": [3, 5],
        "score_week_12": [4, None],
        "pill_week_12_1": ["x", None],
        "pill_week_12_2": ["y", None],
        "redcap_arm": [1, 2],
    }


def test_a_check_made_once_stays_with_its_visit():
    visits = {"id": ["01", "01", "1", "1"], "week": [12, 24] * 2, "check": [1, None, None, 0]}
    wide = dtr.widen(visits, "id", "week").fillna(-1).to_dict("list")
    assert wide == {"id": ["01", "1"], "check_12": [1, -1], "check_24": [-1, 0]}


def test_a_widened_trial_gives_the_same_fit(study, fitted):
    first = study[["x1", "z1", "a1"]].set_axis(["x", "z", "a"], axis=1)
    second = study[["x2", "z2", "a2", "y", "y_star"]].rename(columns=lambda c: c.rstrip("2"))
    visits = pd.concat({1: first, 2: second}, names=["visit", "id"]).reset_index()
    stages = [
        dtr.Stage("a_1", "x_1 + z_1", "z_1"),
        dtr.Stage("a_2", "x_1 + z_1*a_1 + x_2", "z_2 + a_1"),
    ]
    same_fit(fit(dtr.widen(visits, "id", "visit"), stages, patient="id"), fitted)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"week": [1, 1, 1]}, "Patient 7 has two values of 'x' at the visit '1'"),
        ({"week": [1, None, 1]}, "'week' is missing in row 1"),
        ({"id": [7, 7, None]}, "'id' is missing in row 2"),
        ({"id": [], "week": [], "x": []}, "no rows"),
        ({"x_1": [0, 0, 0]}, "two columns named 'x_1'"),
        ({"week": pd.date_range("2020", periods=3)}, "Number the visits"),
    ],
)
def test_what_cannot_be_widened(change, message):
    with pytest.raises(dtr.InputError, match=message):
        dtr.widen({"id": [7, 7, 8], "week": [1, 2, 1], "x": [3, 4, 5]} | change, "id", "week")


def visits_of(**columns):
    return pd.DataFrame({"id": np.repeat([1, 2, 3], 3), "week": [0, 4, 12] * 3} | columns)


@pytest.mark.parametrize(
    "cells",
    [
        [None, 1, 1, None, None, 1, None, None, None],
        ["x", "x", None, "x", "x", "x", None, None, None],
        [None, "mild", "mild", None, None, "bad", None, None, None],
    ],
)
def test_a_sparse_column_keeps_its_visits(cells):
    visits = visits_of(flag=cells)
    wide = dtr.widen(visits, "id", "week")
    many = pd.concat([wide.drop(columns="id")] * 20, ignore_index=True)
    many = many.assign(a1=many.index % 2, y_star=many.index // 7 % 2)
    assert "widening pooled them" in cautions_of(many, dtr.Stage("a1", "is.na(flag)"))[0]
    assert cautions_of(many, dtr.Stage("a1", "is.na(flag_4)")) == ()
    for week in (4, 12):
        assert (
            wide[f"flag_{week}"].isna().tolist()
            == visits.query("week == @week")["flag"].isna().tolist()
        )
    assert wide["flag"].notna().tolist() == [True, True, False]


def test_a_patients_own_column_with_a_gap_is_pooled_quietly():
    sex, smoker = ["F"] * 3 + [None, "M", "M"] + ["M"] * 3, [1, None, None] * 2 + [None] * 3
    assert list(dtr.widen(visits_of(sex=sex, smoker=smoker), "id", "week")) == [
        "id",
        "sex",
        "smoker",
    ]


def test_a_record_in_two_arms_keeps_both():
    events = [
        f"{e}_arm_{k}" for arm in (2, 3, 2) for e, k in (("entry", 1), ("w4", arm), ("w9", arm))
    ]
    with pytest.warns(dtr.AnalysisWarning, match="3 record.s. are in more than one"):
        wide = dtr.widen(visits_of(week=events), "id", "week")
    assert wide["redcap_arm_w4"].tolist() == [2, 3, 2]


@pytest.mark.parametrize("visit", ["redcap_repeat_instrument", "redcap_repeat_instance"])
def test_repeating_instruments_with_no_events(visit):
    rows = [(1, None, None, 50, None, None), (1, "dosing", 1, None, 10, None)]
    rows += [
        (1, "dosing", 2, None, 20, None),
        (1, "lab", 1, None, None, 7),
        (2, None, None, 61, None, None),
    ]
    names = ["id", "redcap_repeat_instrument", "redcap_repeat_instance", "age", "dose", "co"]
    wide = dtr.widen(pd.DataFrame(rows, columns=names), "id", visit)
    assert wide.iloc[0].to_dict() == {"id": 1, "age": 50, "dose_1": 10, "dose_2": 20, "co": 7}


def test_redcap_s_export_with_labels_has_its_arms():
    events = [f"Week {k} (Arm {arm})" for arm in ("1: Patch", "2: Gum (4 mg)") for k in (4, 8)]
    visits = {"Record ID": [1, 1, 2, 2], "Event Name": events, "Quit": [1, 0, 0, 1]}
    wide = dtr.widen(visits | {"Repeat Instance": [None] * 4}, "Record ID", "Event Name")
    expected = {"Quit_Week_4": [1, 0], "Quit_Week_8": [0, 1], "redcap_arm": [1, 2]}
    assert wide.to_dict("list") == {"Record ID": [1, 2]} | expected


def test_results_that_agree_by_luck_keep_their_visits():
    visits = {"id": [1, 1, 2, 2, 3, 3], "month": [3, 6] * 3, "test": [1, 1, 1, None, None, 0]}
    assert dtr.widen(visits, "id", "month")["test_6"].fillna(-1).tolist() == [1, -1, 0]
