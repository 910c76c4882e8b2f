"""Likely accidents are named, and clean data draw no alarm."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from helpers import STAGES, cautions_of, close, coin_trial, fit, pasted, plain_fit, same_fit
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdtr as dtr
from jaxdtr._cli.main import main

ONE = dtr.Stage("a2")


def warnings_on(data, formula="1", **request):
    return cautions_of(data, dtr.Stage("a2", formula), **request)


def test_missing_values_by_column_leave_other_columns_alone(study, fitted, tmp_path):
    coded = study.assign(y=study["y"].fillna(9), cigs=study.index % 20)
    coded.to_csv(path := tmp_path / "a.csv", index=False)
    with pytest.raises(dtr.InputError, match=r"missing_values=\{'y': \[9\]\}"):
        fit(coded)
    read = dtr.read_table(path, missing_values={"Y": 9})
    assert (read["cigs"].isna().sum(), read["y"].isna().sum()) == (0, 1400)
    for source in (coded, path):
        same_fit(fit(source, missing_values={"y": [9]}), fitted, 1e-9)
    stage = dtr.Stage("a2", "cigs")
    assert fit(coded, stage, missing_values={"y": [9]}).n_obs == 2000
    with pytest.warns(dtr.AnalysisWarning, match=r"cigs: 100"):
        fit(coded, stage, missing_values=[9])
    for call in (lambda **o: fit(coded, **o), lambda **o: dtr.read_table(path, **o)):
        with pytest.raises(dtr.InputError, match="missing_values.*no column 'cig'"):
            call(missing_values={"cig": 9})
    arguments = ["fit", str(path), "--stage", "a2: cigs | 1", "--surrogate", "y_star"]
    done = CliRunner().invoke(main, [*arguments, "--outcome", "y", "--missing-value", "y: 9"])
    assert "2,000 of 2,000 used; 600 have" in done.output


def test_declared_missing_values_hold_for_new_patients(study, tmp_path):
    fit(study, missing_values={"z1": -99}).save(tmp_path / "r.json")
    with pytest.warns(dtr.AnalysisWarning, match="1 of 2 rows get no recommendation"):
        advice = dtr.load(tmp_path / "r.json").recommend(pd.DataFrame({"z1": [1, -99]}), 1)
    assert advice["treatment"].isna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("values", "code"),
    [
        (np.linspace(-3, 3, 50), -99),
        (range(90, 200), 999),
        (range(18, 66), 99),
        (range(1, 6), 9),
        (range(1, 10), 99),
        (range(0, 90_000, 500), -9),
        (np.arange(150, 450) / 10, 999.9),
        (range(-5, 6), 8888),
    ],
)
def test_a_code_far_outside_a_covariate_is_found(values, code):
    data = coin_trial(x=[float(value) for value in values])
    assert warnings_on(data, "x") == ()
    data.loc[:4, "x"] = code
    (warning,) = warnings_on(data, "x")
    assert f"'x' is {code} in 5 row(s)" in warning
    assert f"missing_values={{'x': [{code}]}}" in warning


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from([30, 300, 2000]))
def test_clean_covariates_draw_no_warning(seed, n):
    rng = np.random.default_rng(seed)
    columns = {
        "age": rng.integers(18, 100, n),
        "visits": rng.poisson(3, n),
        "stay": rng.lognormal(2, 1, n).round(),
        "change": rng.normal(0, 4, n).round(),
        "oxygen": np.minimum(rng.normal(96, 2, n).round(), 99),
        "week": rng.choice([0, 3, 6, 9], n),
    }
    assert warnings_on(coin_trial(n).assign(**columns), " + ".join(columns)) == ()


@pytest.mark.parametrize("name", ["id", "record_id", "USUBJID", "Patient ID"])
def test_a_row_for_each_visit(name):
    long = coin_trial().assign(**{name: np.arange(2000) // 2})
    assert f"{name!r} repeats a value in 1,000 row(s)" in warnings_on(long)[0]
    with pytest.raises(dtr.InputError, match="0 in rows 0 and 1"):
        plain_fit(long, ONE, patient=name)
    assert warnings_on(long, cluster=name) == ()


def test_ids_that_are_no_accident():
    data = coin_trial().assign(STUDYID="T1", SUBJID=np.arange(2000) % 100, site_id=1)
    assert warnings_on(data.assign(USUBJID=[f"P{k}" for k in range(2000)])) == ()
    assert warnings_on(coin_trial(subject=["maths", "art"])) == ()


def test_results_carry_the_id(study):
    data = study.assign(id=study.index + 90)
    result = fit(data, patient="id", missing_values=[99])
    for table in (result.recommend(data, 1), result.followed(), result.residuals()):
        assert table["id"].equals(data["id"])
    assert result.predict().index.tolist() == data["id"].tolist()
    with pytest.raises(dtr.InputError, match="missing in row 3"):
        fit(data.assign(id=data["id"].mask(data.index == 3)), patient="id")


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%d.%m.%y", "%d%b%Y", "%b %d, %Y %H:%M"])
def test_dates_kept_as_text(form):
    data = coin_trial(enrolled=pd.date_range("2020-01-01", periods=700).strftime(form))
    with pytest.raises(dtr.InputError, match="'enrolled' holds dates"):
        warnings_on(data, "enrolled")


def test_a_continuous_outcome_and_one_with_no_events():
    data = coin_trial()
    with pytest.raises(dtr.InputError, match="'y_star' is continuous"):
        plain_fit(coin_trial(y_star=np.arange(50) / 7), ONE)
    with pytest.raises(dtr.FitError, match="no events: 'y_star' is 0"):
        dtr.fit(data.assign(y_star=0), ONE, surrogate="y_star", rates=dtr.Rates(0.4, 0.4))
    with pytest.raises(dtr.FitError, match="only events"):
        plain_fit(data.assign(y_star="yes"), ONE)


@pytest.mark.parametrize(
    "rule",
    [
        lambda p: p.a1,
        lambda p: p["a2"],
        lambda p: 2 * p["y_star"] - 1,
        lambda p: np.where(p.eval("y == 1"), 1, -1),
    ],
)
def test_a_rule_cannot_read_the_future(fitted, rule):
    with pytest.raises(dtr.InputError, match="not known before that decision"):
        fitted.followed([rule, None])


def test_a_rule_may_read_an_earlier_treatment(fitted, study):
    found = fitted.followed([None, lambda p: p["a1"]])["stage2"]
    assert found.tolist() == (study["a1"] == study["a2"]).tolist()


def test_a_known_propensity_is_checked_against_the_shares():
    data = coin_trial(a2=["drug", "drug", "placebo"], p=[1 / 3])
    result = plain_fit(data, ONE)
    right = result.value(["drug"], propensity={"drug": 2 / 3, "placebo": 1 / 3})
    close(result.value(["drug"], propensity=dtr.Known("p"))["estimate"], right["estimate"], 1e-12)
    with pytest.raises(dtr.InputError, match=r"0\.67 of 'placebo', but 3\d% of them"):
        result.value(["drug"], propensity=2 / 3)


def test_a_propensity_that_is_backwards_within_strata():
    data = coin_trial(p=[0.25, 0.75])
    data["a2"] = 1 * (np.random.default_rng(0).random(2000) < data["p"])
    result = plain_fit(data, ONE)
    result.value([1], propensity=dtr.Known("p"))
    with pytest.raises(dtr.InputError, match="a chance of 0.75"):
        result.value([1], propensity=1 - data["p"])


def test_stage_zero_is_refused(fitted):
    with pytest.raises(dtr.InputError, match="stage must be a whole number of at least 1"):
        fitted.predict(stage=0)


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.slow
def test_sensitivity_and_specificity_stand_for_the_rates(study):
    def run(analysis, **rates):
        return analysis(study, STAGES, surrogate="y_star", **rates)

    grid = run(dtr.sensitivity, specificity=[0.9, 1], sensitivity=0.95).tidy()
    assert grid.equals(run(dtr.sensitivity, gamma10=[0, 0.1], gamma01=0.05).tidy())
    beliefs = {"specificity": dtr.Beta(90, 10), "sensitivity": dtr.Triangular(0.8, 0.95, 1)}
    rates = {"gamma10": dtr.Beta(10, 90), "gamma01": dtr.Triangular(0, 0.05, 0.2)}
    first, second = (run(dtr.bias_analysis, replicates=8, **each) for each in (beliefs, rates))
    assert first.draws.equals(second.draws)
    with pytest.raises(dtr.InputError, match="gamma10 or specificity, not both"):
        run(dtr.sensitivity, gamma10=0.1, specificity=0.9)


@pytest.mark.parametrize(
    ("call", "hint"),
    [
        (lambda: dtr.fit({}, ONE, gamma10=0.1), r"rates=Rates\(gamma10="),
        (lambda: dtr.fit({}, ONE, blip="x"), r"Stage\(\.\.\., blip="),
        (lambda: dtr.fit({}, ONE, id="x"), "'patient'"),
        (lambda: dtr.fit({}, ONE, weight="x"), "'weights'"),
        (lambda: dtr.fit({}, ONE, sheet="x"), r"read_table\(path, sheet="),
        (lambda: dtr.Stage("a", blip_mod="x"), "'blip'"),
        (lambda: dtr.Rates(sens=0.9), "'sensitivity'"),
        (lambda: dtr.read_table("a", na_values=9), "'missing_values'"),
        (lambda: dtr.sensitivity({}, ONE, surrogate="s", replicates=9), "'bootstrap'"),
        (lambda: dtr.bias_analysis({}, ONE, surrogate="s", gama10=0), "'gamma10'"),
    ],
)
def test_a_wrong_keyword_names_the_right_one(call, hint):
    with pytest.raises(dtr.InputError, match=hint) as caught:
        call()
    assert isinstance(caught.value, TypeError)


@pytest.mark.slow
def test_piped_output_survives_a_windows_code_page(tmp_path):
    coin_trial(age=["<65", "\N{GREATER-THAN OR EQUAL TO}65"]).to_csv(
        tmp_path / "a.csv", index=False
    )
    command = ["fit", "a.csv", "--stage", "a2: age | 1", "--outcome", "y_star", "--format", "csv"]
    done = subprocess.run(
        [sys.executable, "-m", "jaxdtr", *command],
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        cwd=tmp_path,
        capture_output=True,
    )
    assert "age[T.\N{GREATER-THAN OR EQUAL TO}65]" in done.stdout.decode(), done.stderr


@pytest.mark.parametrize("codes", [[-99, -66], [-99, -2], [999, 555, -99], range(995, 1000)])
def test_a_family_of_codes_hides_none(codes):
    data = coin_trial(x=[*range(40, 90), *codes])
    assert f"is {max(codes, key=abs)} in" in " ".join(warnings_on(data, "x"))


def test_a_row_number_does_not_excuse_repeated_patients_and_a_site_does():
    data = coin_trial().assign(id=range(2000), patient_no=np.arange(2000) % 100)
    assert "'patient_no' repeats" in warnings_on(data)[0]
    assert warnings_on(data.assign(site=np.arange(2000) // 100), cluster="site") == ()


@pytest.mark.parametrize("code", ["UNK", "NASK", "NI", "Not asked (NASK)", "Unknown", "Refused"])
@pytest.mark.parametrize("role", ["term", "condition", "cluster"])
def test_a_word_for_missing_among_words(code, role):
    data = coin_trial(answer=["Yes", "No"] * 14 + [code])
    stages = {
        "term": [dtr.Stage("a1", "answer")],
        "condition": [dtr.Stage("a1"), dtr.Stage("a2", eligible="answer == 'No'")],
        "cluster": [dtr.Stage("a1")],
    }[role]
    options = {"cluster": "answer"} if role == "cluster" else {}
    (message,) = cautions_of(data, *stages, **options)
    declared = pasted(message, "missing_values")
    with pytest.warns(dtr.AnalysisWarning) as caught:
        result = dtr.fit(data, stages, outcome="y_star", missing_values=declared, **options)
    assert result.n_obs == (data["answer"] != code).sum()
    assert not any(repr(code) in str(each.message) for each in caught)


def test_words_that_are_meant_as_levels_draw_no_warning():
    data = coin_trial(
        nation=["NI", "Wales"], race=["White", "Unknown"], status=["Response", "No response"]
    )
    assert cautions_of(data, dtr.Stage("a1", "nation + C(race) + status")) == ()
    assert cautions_of(data.astype({"race": "category"}), dtr.Stage("a1", "race")) == ()


@pytest.mark.parametrize(
    "name", ["_mi_m", ".imp", "_Imputation_", "Imputation_", "_mj", "imp", "X_mi_m", "m"]
)
@pytest.mark.parametrize("first", [0, 1])
def test_stacked_imputations(name, first):
    one = coin_trial(200)
    stack = pd.concat([one.assign(**{name: m}) for m in range(first, 4)], ignore_index=True)
    (message,) = cautions_of(stack, dtr.Stage("a1"))
    assert f"{name!r} numbers 3 imputations" in message
    assert cautions_of(stack[stack[name] == 2], dtr.Stage("a1")) == ()


def test_a_score_called_imp_is_no_stack():
    data = coin_trial(m=[1, 2, 3], imputation=[0, 1]).assign(IMP=np.arange(2000) % 2 + 1)
    assert cautions_of(data, dtr.Stage("a1")) == ()
