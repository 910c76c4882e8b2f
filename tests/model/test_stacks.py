"""Imputations that were made elsewhere, as people number, label and order them."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import QUIET, close, estimates, refusal, same_fit

import jaxdtr as dtr
from jaxdtr._fit.estimates import Estimates
from jaxdtr._model.imputation import completing

STAGE = dtr.Stage("arm", "age + male", "age")
RNG = np.random.default_rng(0)
FULL = pd.DataFrame({"id": range(300), "arm": RNG.choice(["A", "B"], 300)}).assign(
    age=RNG.normal(50, 10, 300), male=RNG.integers(2, size=300), y=RNG.integers(2, size=300)
)
BEFORE = FULL.assign(age=FULL["age"].mask(FULL["id"] < 60))
TABLES = [BEFORE.fillna({"age": pd.Series(RNG.normal(50, 10, 300))}) for _ in range(10)]


def stack(tables, labels, column="m"):
    parts = [table.assign(**{column: k}) for table, k in zip(tables, labels, strict=True)]
    return pd.concat(parts, ignore_index=True)


def pooled(data, stage=STAGE, **options):
    options = {"missing": dtr.Impute(column="m")} | options
    return dtr.fit(data, stage, outcome="y", method="mle", **options)


@pytest.fixture(scope="module")
def right():
    return pooled(stack(TABLES, range(1, 11)))


@pytest.mark.parametrize(
    "labels",
    [
        range(10),
        range(11),
        range(1, 12),
        [f"imp{k}" for k in range(1, 11)],
        [f"draw {k}" for k in range(11)],
        ["Original data", *map(str, range(1, 11))],
    ],
)
def test_any_labels_give_the_same_fit(labels, right):
    same_fit(pooled(stack([BEFORE, *TABLES][-len(labels) :], labels)), right)


def test_a_missing_code_is_not_an_imputation_s_number(right):
    same_fit(pooled(stack(TABLES, range(1, 11)), missing_values=[9]), right)
    for column in (".imp", "_IMPUTAT"):
        data = stack(TABLES, range(1, 11), column)
        same_fit(pooled(data, missing="by_stage", missing_values=[9]), right)


@pytest.mark.parametrize("is_shuffled", [False, True])
@pytest.mark.parametrize("dropped", [[], ["id"]])
def test_an_imputed_column_may_have_one_total_in_every_table(is_shuffled, dropped):
    tables = [FULL.drop(columns=dropped) for _ in range(4)]
    for k, table in enumerate(tables):
        table.loc[[3, 9], "male"] = [k % 2, 1 - k % 2]
    alone = [estimates(dtr.fit(each, STAGE, outcome="y", method="mle")) for each in tables]
    tables = [t.sample(frac=1, random_state=k * is_shuffled) for k, t in enumerate(tables)]
    close(estimates(pooled(stack(tables, range(1, 5)))), np.mean(alone, axis=0))


def test_tables_that_fill_the_gaps_alike_are_refused():
    other = [TABLES[0].assign(male=RNG.integers(2, size=300)) for _ in range(3)]
    for data in (stack([BEFORE, *other], range(4)), stack([TABLES[0]] * 3, range(1, 4))):
        assert refusal(pooled, data).code == "alike_imputations"
    lost = stack([BEFORE, *other], range(4)).eval("y = y.where(id < 200)")
    assert refusal(pooled, lost.sample(frac=1, random_state=0)).code == "alike_imputations"
    complete = dtr.fit(FULL, STAGE, outcome="y", method="mle")
    same_fit(pooled(stack([FULL] * 3, range(3))), complete)
    one_gap = FULL.assign(male=FULL["male"].mask(FULL["id"] == 0))
    same_fit(pooled(stack([one_gap, FULL, FULL], range(3))), complete)


def test_a_spline_reaches_every_table_s_values(tmp_path):
    tables = [TABLES[0], TABLES[1].assign(age=TABLES[1]["age"].mask(FULL["id"] == 0, 95))]
    stage = dtr.Stage("arm", "bs(age, df=3)", "age")  # With no inner knot, any bounds give one fit.
    alone = [dtr.fit(each, stage, outcome="y", method="mle").tidy()[-2:] for each in tables]
    result = pooled(stack(tables, [1, 2]), stage)
    close(result.tidy()["estimate"][-2:], np.mean([t["estimate"] for t in alone], axis=0))
    result.save(tmp_path / "regime.json")
    assert result.effects()["estimate"].notna().all()


def test_the_missing_information_is_mice_s():
    values = np.array([0.20, 0.31, 0.25, 0.17, 0.30])
    found = Estimates.pooled([Estimates(v[None], np.full((1, 1), 0.02), df=19) for v in values])
    between = 1.2 * values.var(ddof=1)
    share = between / (between + 0.02)
    df = 1 / (share**2 / 4 + 22 / (20 * 19 * (1 - share)))
    close(found.missing_information, (between / 0.02 + 2 / (df + 3)) / (between / 0.02 + 1))


@pytest.mark.parametrize(
    ("data", "formula", "message"),
    [
        (BEFORE, "age + C(id)", "300 levels"),
        (BEFORE.assign(age=BEFORE["age"].mask(FULL["id"] > 290, -99)), "age", "-99"),
        (BEFORE[:0], "age", "no rows"),
    ],
)
def test_a_refusal_comes_before_any_imputing(data, formula, message, monkeypatch):
    monkeypatch.delattr(completing, "match")
    with pytest.raises(dtr.InputError, match=message):
        dtr.fit(data, dtr.Stage("arm", formula), outcome="y", missing=dtr.Impute())


@pytest.mark.filterwarnings(QUIET)
def test_two_stages_moments_do_not_give_away_the_patient_between_them(tmp_path):
    misses, terms = [], "age + center(bmi)"
    stages = [dtr.Stage("arm", terms), dtr.Stage("a2", f"{terms} + arm", settled={"died": 0})]
    for seed in range(8):
        rng, died = np.random.default_rng(seed), FULL["id"] == 77
        data = BEFORE.assign(bmi=rng.normal(27, 4, 300), a2=rng.choice(["C", "D"], 300), died=died)
        data.loc[died, ["a2", "y"]] = np.nan
        pooled(data, stages, missing=dtr.Impute(2)).save(tmp_path / "regime.json")
        saved = json.loads((tmp_path / "regime.json").read_text())["regime"]
        means = [mean for _, own in saved["histories"] for mean in own[0][1] if 25 < mean < 29]
        misses.append(np.dot([300, -299], means) - data["bmi"][77])
        close(means, data["bmi"].mean(), 0.15)
        spec = dtr.load(tmp_path / "regime.json")._state.spec
        first, later = (stage.treatment_free.factors[1].state for stage in spec.stages)
        assert first == later != {}
    assert np.sqrt(np.mean(np.square(misses))) > 4  # no better than guessing the mean


@pytest.mark.filterwarnings(QUIET)
def test_the_blur_is_within_the_sampling_error_and_ignores_units_and_order(monkeypatch):
    def advice(data):
        return pooled(data).recommend({"age": [np.nan] * 2, "male": [0, 1]})["blip"]

    data = stack(TABLES[:2], [1, 2])
    blurred, slope = advice(data), estimates(pooled(data))[-1]
    close(advice(data.assign(age=12 * data["age"] - 7).sample(frac=1, random_state=0)), blurred)
    monkeypatch.setattr("jaxdtr._results.regime.incomplete._BLUR", 0.0)
    assert 0 < np.abs(advice(data) - blurred).max() < 0.5 * abs(slope) * 10 / np.sqrt(150)
