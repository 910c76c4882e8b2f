"""The files of SAS and R, and one study in every format."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from helpers import close, coin_trial, fit, same_fit
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdtr as dtr
from jaxdtr._data.columns.encoding import covariate_coding, treatment_coding
from jaxdtr._data.columns.numeric import numbers

HERE = Path(__file__).parent
SAS = HERE.parents[2] / "shared" / "data" / "sas"


@pytest.mark.skipif(not SAS.exists(), reason="the SAS test files are not beside this checkout")
@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("all_rand_normal_with_deleted", 36),
        ("all_rand_normal_with_deleted2", 32),
        ("data_page_with_deleted", 997),
        ("comp_deleted", 3),
    ],
)
def test_rows_deleted_in_sas_stay_deleted(name, rows):
    assert len(dtr.read_table(SAS / f"{name}.sas7bdat")) == rows


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_with_several_members(tmp_path, version):
    members, parts = {"DM": coin_trial(50), "AE": coin_trial(30, x=[0.5, 2.0])}, []
    for name, frame in members.items():
        pyreadstat.write_xport(
            frame, tmp_path / "one.xpt", table_name=name, file_format_version=version
        )
        parts.append((tmp_path / "one.xpt").read_bytes())
    (path := tmp_path / "both.xpt").write_bytes(parts[0] + parts[1][240:])
    with pytest.raises(dtr.InputError, match="data sets 'DM', 'AE'. Choose one with sheet="):
        dtr.read_table(path)
    for name, frame in members.items():
        close(dtr.read_table(path, sheet=name.lower()), frame, 0)


@pytest.mark.parametrize(("name", "sheet"), [("trial.rds", None), ("workspace.RData", "trial")])
def test_what_r_saves(name, sheet):
    frame = dtr.read_table(HERE / name, sheet=sheet)
    assert frame["day"].tolist()[0] == pd.Timestamp("2020-01-02")
    plain = frame.drop(columns=["day", "at"])
    assert plain.astype(object).where(plain.notna(), None).to_dict("list") == {
        "age": [53.5, None, 61, 47],
        "visits": [1, None, 3, 4],
        "seen": [1, None, 0, 1],
        "site": ["Zürich", None, None, "Bern"],
        "arm": ["drug", "placebo", None, "drug"],
        "grade": ["low", "high", "mid", None],
        "sex": ["Male", "Female", "Female", "Male"],
        "resp": ["No", "Yes", None, "Yes"],
        "quit": ["Smoker", "Quit", None, "Quit"],
    }
    assert treatment_coding(frame["arm"], None).levels == ("placebo", "drug")
    assert covariate_coding(frame["grade"], False).order == ("low", "mid", "high")
    np.testing.assert_array_equal(numbers(frame["resp"]), [1, 2, np.nan, 2])


def test_a_workspace_asks_which_data_frame(tmp_path):
    with pytest.raises(dtr.InputError, match="data frames 'trial', 'visits'. Choose"):
        dtr.read_table(HERE / "workspace.RData")
    rdata.write_rds(tmp_path / "a.rds", np.arange(3.0))
    with pytest.raises(dtr.InputError, match="no data frame"):
        dtr.read_table(tmp_path / "a.rds")


LABELS = {
    "y": [{0: "Smoker", 1: "Quit"}, {0: "No", 1: "Yes"}, {1: "Quit"}],
    "y_star": [{0: "Says smoking", 1: "Says quit"}, {0: "Worse", 1: "Better"}],
    "a1": [{0: "Placebo", 1: "Drug"}, {0: "Placebo"}],
    "a2": [{1: "Stay", 2: "Augment"}, {2: "Augment"}],
    "resp": [{1: "No", 2: "Yes"}, {1: "Yes", 2: "No"}],
    "male": [{0: "Woman", 1: "Man"}],
    "cigs": [{0: "Never smoked"}, {4: "4 or more"}],
    "site": [{1: "West", 2: "North", 3: "East"}],
}
WRITERS = {
    "csv": lambda frame, path, _: frame.to_csv(path, index=False),
    "xlsx": lambda frame, path, _: frame.to_excel(path, index=False),
    "parquet": lambda frame, path, _: frame.astype("float32").to_parquet(path),
    "xpt": lambda frame, path, _: pyreadstat.write_xport(frame, path),
    "rds": lambda frame, path, _: rdata.write_rds(path, frame.astype(float)),
    "sav": lambda frame, path, labels: pyreadstat.write_sav(
        frame, path, variable_value_labels=labels
    ),
    "dta": lambda frame, path, labels: frame.astype("float32").to_stata(path, value_labels=labels),
}
STAGES = [
    dtr.Stage("a1", "C(site) + male", "cigs"),
    dtr.Stage("a2", "a1 * cigs", "I(hba1c >= 5.7)", eligible="resp == 1 | a1 == 0 & site > 2"),
]


@settings(max_examples=8)
@given(
    st.integers(0, 999),
    st.fixed_dictionaries({}, optional={k: st.sampled_from(v) for k, v in LABELS.items()}),
)
def test_one_study_gives_one_fit_in_every_format_with_and_without_labels(seed, labels):
    columns = {"a2": [1, 2], "resp": [1, 2], "male": [0, 1], "cigs": range(5), "site": [1, 2, 3]}
    data = coin_trial(900, seed, hba1c=np.arange(50, 65) / 10, **columns)
    data["y"] = (data["y_star"] ^ (data.index % 11 == 0)).where(data.index < 600)
    expected = fit(data, STAGES)
    with tempfile.TemporaryDirectory() as folder:
        for ending, write in WRITERS.items():
            write(data, path := Path(folder) / f"study.{ending}", labels)
            same_fit(fit(path, STAGES), expected, 1e-9)


def test_a_data_frame_in_a_list_with_other_packages_labels():
    with pytest.raises(dtr.InputError, match=r"'result\$data', 'result\$log'. Choose one"):
        dtr.read_table(HERE / "nested.rds")
    frame = dtr.read_table(HERE / "nested.rds", sheet="result$data")
    assert frame.astype(object).where(frame.notna(), None).to_dict("list") == {
        "seen": [pd.Timestamp("2020-01-02"), None, None],
        "at": [pd.Timestamp("1970-01-01"), None, None],
        "region": ["north", "south", None],
        "score": [5, None, 7],
        "plain": ["low", "high", "mid"],
        "foreign": ["Yes", "No", "Yes"],
    }


def test_a_mistyped_year_does_not_lose_the_table(tmp_path):
    frame = pd.DataFrame({"a": [0.0, 1.0], "seen": [1.38e10, 5.9e11]})
    pyreadstat.write_sav(frame, tmp_path / "trial.sav", variable_format={"seen": "DATE11"})
    with pytest.warns(dtr.AnalysisWarning, match="stored numbers"):
        assert dtr.read_table(tmp_path / "trial.sav").to_dict() == frame.to_dict()
