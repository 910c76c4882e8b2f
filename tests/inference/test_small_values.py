"""Values and reports in trials whose cells are too thin for some model or some fold."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import QUIET, close, heard

import jaxdtr as dtr

DATA = Path(__file__).parents[3] / "shared" / "data"
SATURATED = [dtr.Stage("a1"), dtr.Stage("a2", "a1 * r", "a1 * r")]


def thin():
    """A SMART with two cells of two patients, all of whom succeed."""
    sizes, wins = [25, 2, 24, 6, 6, 20, 2, 25], [9, 2, 20, 3, 4, 9, 2, 21]
    cells = zip(np.ndindex(2, 2, 2), sizes, wins, strict=True)
    rows = [(*cell, int(k < won)) for cell, size, won in cells for k in range(size)]
    return pd.DataFrame(rows, columns=["a1", "r", "a2", "y"])


def test_g_estimation_has_a_value_where_a_logistic_model_separates():
    data = thin()
    result = dtr.fit(data, SATURATED, outcome="y", learning="g_estimation")
    table, said = heard(result.value, [0, 0], estimator="ipw")
    arm = data.query("a1 == 0")
    truth = arm.query("a2 == 0").groupby("r")["y"].mean() @ arm["r"].value_counts(normalize=True)
    close(table["estimate"], truth)
    assert not any("prior" in text for text in said)
    table, said = heard(result.value, [0, 0])
    close(table["estimate"][:2], truth)
    close(table["estimate"][2], truth, 0.02)
    assert "weak prior" in said[0]


def test_a_thin_fold_gives_a_sound_value_or_none():
    data = thin().query("index % 3 != 2")
    stage = dtr.Stage("a2", "a1", options={"r == 0": [0, 1], "r == 1": [0, 1]})
    result = dtr.fit(data, [SATURATED[0], stage], outcome="y")
    whole = heard(result.value, folds=1)[0]
    for seed in range(6):
        table, _ = heard(result.value, seed=seed, folds=3)
        assert (abs(table["estimate"] - whole["estimate"]) < 3 * table["std_error"]).all()
    # One patient has a cell to themselves, so no fold that holds them out has a rule.
    result = dtr.fit(data, SATURATED, outcome="y", learning="g_estimation")
    table, said = heard(result.value, folds=3)
    assert table["estimate"].isna().all()
    assert any("has no value" in text for text in said)


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize(
    ("name", "cut", "terms", "eligible", "regime", "by_hand"),
    [
        (
            "adhd-simulated-dataset.csv",
            4,
            "A1*O13 + O11 + O12 + O14 + O21 + O22",
            "R == 0",
            [1, -1],
            0.493333,
        ),
        ("autism-simulated-dataset.csv", 60, "O11", "R == 0 and A1 == 1", None, None),
        ("codiacs.rda", 5, "A1 * O2", None, [0, 0], 0.626696),
    ],
)
@pytest.mark.parametrize("options", [{"penalty": True}, {"learning": "g_estimation"}])
def test_the_three_smarts(tmp_path, name, cut, terms, eligible, regime, by_hand, options):
    if not (DATA / name).exists():
        pytest.skip(f"the reference data {name} are not beside this checkout")
    data = dtr.read_table(DATA / name).assign(success=lambda d: d["Y"] >= cut)
    stages = [
        dtr.Stage("A1"),
        dtr.Stage("A2", terms, terms if not eligible else "1", eligible=eligible),
    ]
    result = dtr.fit(data, stages, outcome="success", **options)
    assert result.value()["std_error"].between(0.02, 0.2).all()
    if by_hand:
        table = result.value(regime, estimator="ipw", propensity=0.5 if eligible else None)
        close(table["estimate"], by_hand)
    result.report(tmp_path / "r.html")
    assert "doubly robust" in (tmp_path / "r.html").read_text("utf-8")
