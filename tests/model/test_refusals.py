"""What could mean two things is refused, its remedy gives the truth, and accept= goes on."""

import pickle
import re
from pathlib import Path

import defaults
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from helpers import QUIET, blips, close, coin_trial, heard, is_near, pasted, refusal, same_fit
from scipy import stats

import jaxdtr as dtr
from jaxdtr._cli.main import main
from jaxdtr._common.refusals import ASSUMPTIONS
from jaxdtr._common.regression import chance_of_so_few

STAGE = dtr.Stage("a", "x")
INDEPENDENT = "assumes that the rows are independent patients"
pytestmark = pytest.mark.filterwarnings("ignore:.*rows have missing values")


def trial(n=3000, seed=0):
    """The blip is 0.3. Nobody denies a success, and one failure in ten claims it."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n), "luck": rng.random(n)})
    data["a"] = rng.integers(2, size=n)
    data["y"] = 1.0 * (rng.logistic(size=n) < data.eval("-1 + x / 2 + z + 0.6 * a"))
    return data.assign(s=np.maximum(data["y"], rng.random(n) < 0.1))


def words(text):
    return " ".join(str(text).split())


def test_what_is_accepted_changes_no_number_and_is_stated_everywhere(tmp_path):
    data = trial(400).assign(patient_id=np.arange(400) // 2)
    error = refusal(dtr.fit, data, STAGE, outcome="y")
    assert pickle.loads(pickle.dumps(error)).code == "repeated_patient"
    result = dtr.fit(data, STAGE, outcome="y", accept=pasted(str(error), "accept"))
    same_fit(result, dtr.fit(data.drop(columns="patient_id"), STAGE, outcome="y"), 0)
    result.save(tmp_path / "r.json"), result.report(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    for shown in (result, dtr.load(tmp_path / "r.json"), page[: page.index("Detail:")]):
        assert INDEPENDENT in words(shown)


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(
    ("analysis", "options"),
    [
        (dtr.sensitivity, {"gamma10": [0.05, 0.1]}),
        (dtr.bias_analysis, {"gamma10": dtr.Beta(10, 90), "replicates": 4}),
    ],
)
def test_other_analyses_refuse_and_state_the_same(analysis, options):
    data = trial(400).assign(patient_id=np.arange(400) // 2)
    code = refusal(analysis, data, STAGE, surrogate="s", **options).code
    assert INDEPENDENT in words(analysis(data, STAGE, surrogate="s", accept=code, **options))


@pytest.mark.usefixtures("unoptimised")
def test_a_checkpoint_does_not_depend_on_what_was_accepted(tmp_path):
    first, second = (
        dtr.fit(trial(400), STAGE, outcome="y", accept=accept).bootstrap(4, checkpoint=tmp_path)
        for accept in ((), "repeated_patient")
    )
    assert first.draws.equals(second.draws)


def test_one_code_lifts_one_refusal_and_the_command_says_how(tmp_path):
    data = trial(400).assign(id=np.arange(400) // 2, x=lambda d: d["x"].mask(d.index < 5, -99))
    data.to_csv(tmp_path / "a.csv", index=False)
    command = ["fit", str(tmp_path / "a.csv"), "--stage", "a: x | 1", "--outcome", "y"]
    done = CliRunner().invoke(main, [*command, "--accept", "repeated_patient"])
    assert (done.exit_code, "-99" in done.output, "repeats" in done.output) == (1, True, False)
    done = CliRunner().invoke(
        main, command + re.findall(r"\((--accept.*)\)", done.output)[0].split()
    )
    assert (done.exit_code, INDEPENDENT in words(done.output)) == (0, True)
    with pytest.raises(dtr.InputError, match="Did you mean 'repeated_patient'"):
        dtr.fit(data, STAGE, outcome="y", accept="repeated_patients")


def test_the_manual_has_every_code():
    page = (Path(__file__).parents[2] / "docs" / "refusals.md").read_text("utf-8")
    assert sorted(re.findall(r"^\| `(\w+)` \|", page, re.MULTILINE)) == sorted(ASSUMPTIONS)


@pytest.mark.parametrize("penalty", [None, "small_trial"])
def test_only_claims_are_verified(penalty):
    data, stage = trial().assign(y=lambda d: d["y"].where(d["s"] == 1)), dtr.Stage("a", "x + z")
    roles = {"surrogate": "s", "outcome": "y"}
    error = refusal(dtr.fit, data, stage, **roles, penalty=penalty)
    assert error.code == "unmeasured_rate"
    remedy = {"rates": pasted(str(error), "rates"), "penalty": penalty}
    for options in (remedy, {"penalty": dtr.Penalty(gamma01=dtr.Beta(1.5, 200))}):
        assert is_near(heard(dtr.fit, data, stage, **roles, **options)[0], 0.3)


@pytest.mark.filterwarnings(QUIET)
def test_a_reading_that_only_luck_passed_over_is_no_refusal():
    data = trial(150)
    data["y"] = data["y"].where((data["s"] == 1) & ((data["s"] == 1).cumsum() <= 6))
    result = dtr.fit(data, STAGE, surrogate="s", outcome="y", penalty="small_trial")
    assert any("had it checked" in note for note in result.notes)


@pytest.mark.parametrize("counts", [(0, 30, 12, 100), (7, 20, 50, 60), (15, 20, 50, 60)])
def test_the_chance_of_so_few_is_fisher_s(counts):
    both, first, second, total = counts
    close(chance_of_so_few(*counts), stats.hypergeom.cdf(both, total, first, second), 1e-12)


@pytest.mark.parametrize("cause", ["y == 0 and a == 1", "y == a"], ids=["one arm", "crossed"])
def test_gaps_that_go_with_the_outcome(cause):
    data, stage = trial(), dtr.Stage("a", "x + z")
    data["x"] = data["x"].mask(data.eval(cause) & (data["luck"] < 0.5))
    error = refusal(dtr.fit, data, stage, outcome="y")
    assert (error.code, "'x' is missing" in str(error)) == ("selective_gap", True)
    assert is_near(dtr.fit(data, stage, outcome="y", missing=dtr.Impute(20)), 0.3)
    for meant in ({"missing": "drop"}, {"accept": "selective_gap"}):
        assert not is_near(dtr.fit(data, stage, outcome="y", **meant), 0.3)


@pytest.mark.parametrize("cause", ["z > 0.5", "abs(z) > 1", "z > 0 and a == 1"])
def test_gaps_that_another_covariate_explains_are_no_refusal(cause):
    data = trial(20_000)
    data["y"] = data["y"].mask(data.eval("abs(z) > 1") & (data.index % 9 == 0), 1)
    data["x"] = data["x"].mask(data.eval(cause) & (data["luck"] < 0.5))
    data.loc[0, "z"] = np.nan
    result = heard(dtr.fit, data, dtr.Stage("a", "x + z + I(z**2)", "z"), outcome="y")[0]
    assert result.n_obs == len(data.dropna())


def test_gaps_and_chances_are_judged_within_a_few_sites():
    data, options = trial(6000), {"outcome": "y", "cluster": "site"}
    data["site"] = pd.qcut(data["z"], 10, labels=False)  # Sites differ, and one never measured x.
    assert dtr.fit(data.assign(x=data["x"].mask(data["site"] == 0)), STAGE, **options).n_obs == 5400
    by_outcome = data["x"].mask(data.eval("y == 0 and a == 1 and luck < 0.5"))
    assert refusal(dtr.fit, data.assign(x=by_outcome), STAGE, **options).code == "selective_gap"
    error = refusal(dtr.fit(data, STAGE, **options).main_effects, propensity=0.7)
    assert error.code == "propensity_contradicted"
    whole = heard(dtr.fit, data.assign(a=1 * (data["site"] % 3 > 0)), STAGE, **options)[0]
    assert len(heard(whole.main_effects, propensity=0.5)[0])  # Six sites of ten is no surprise.


@pytest.mark.parametrize("column", ["a", "w", "site"])
def test_gaps_by_outcome_in_what_is_no_covariate(column):
    data = trial().assign(w=1.0, site=np.arange(3000) % 30)
    data[column] = data[column].mask(data.eval("y == 0 and a == 1 and luck < 0.5"))
    error = refusal(dtr.fit, data, STAGE, outcome="y", weights="w", cluster="site")
    assert f"{column!r} is missing" in str(error)


def test_a_code_in_a_column_that_only_the_propensity_uses():
    result = dtr.fit(trial().assign(z=lambda d: d["z"].mask(d.index < 50, -99)), STAGE, outcome="y")
    assert refusal(result.main_effects, propensity="z").code == "likely_accident"


def test_unused_columns_of_a_sound_trial_are_no_refusal():
    data = trial(400).assign(site=np.arange(400) // 50, subject=np.arange(400) % 50)
    data["remission"] = data["luck"] < np.where(data["a"], 0.3, 0.005)
    assert dtr.fit(data.assign(PT=(12 + data["z"]).round(1)), STAGE, outcome="y").n_obs == 400


@pytest.mark.parametrize("severity", [lambda x: x, np.sign, lambda x: np.where(x > 0, "hi", "lo")])
def test_a_propensity_that_is_right_only_on_average(severity):
    data = trial()
    data["a"] = 1 * (data["luck"] < np.where(data["x"] > 0, 0.7, 0.3))
    data["x"] = severity(data["x"])
    for question in (lambda f: f.main_effects(propensity=0.5), lambda f: f.value(propensity=0.5)):
        error = refusal(question, dtr.fit(data, STAGE, outcome="y"))
        assert (error.code, "patients with x " in str(error)) == ("propensity_contradicted", True)
    accepted = dtr.fit(data, STAGE, outcome="y", accept=error.code)
    (said,) = heard(accepted.main_effects, propensity=0.5)[1]
    assert "assumes that treatments were given with the stated chances" in said


def test_a_code_among_the_weights():
    data = trial(400).assign(w=lambda d: (1 + d["luck"]).mask(d.index < 3, 999))
    declared = pasted(
        str(refusal(dtr.fit, data, STAGE, outcome="y", weights="w")), "missing_values"
    )
    assert dtr.fit(data, STAGE, outcome="y", weights="w", missing_values=declared).n_obs == 397


@pytest.mark.parametrize("name", [".imp", "_mi_m", "_Imputation_", "Imputation_"])
def test_a_package_s_own_stack_is_pooled(name):
    data, rng = trial(300), np.random.default_rng(1)
    filled = [data["x"].mask(data["luck"] < 0.2, rng.normal(size=300)) for _ in range(3)]
    stack = pd.concat([data.assign(x=x, **{name: k + 1}) for k, x in enumerate(filled)])
    alone = [dtr.fit(data.assign(x=x), STAGE, outcome="y") for x in filled]
    within = np.mean([blips(each, "std_error") ** 2 for each in alone])
    between = np.var([blips(each) for each in alone], ddof=1)
    pooled = heard(dtr.fit, stack, STAGE, outcome="y")[0]
    close(blips(pooled, "std_error"), np.sqrt(within + 4 / 3 * between))
    assert dtr.fit(stack, STAGE, outcome="y", accept="stacked_imputations").n_obs == 900


def test_only_the_far_patient_gets_no_advice(tmp_path):
    dtr.fit(trial(), dtr.Stage("a", "x", "x"), outcome="y").save(tmp_path / "r.json")
    regime, new = dtr.load(tmp_path / "r.json"), pd.DataFrame({"x": [0.5, 60], "a": 1})
    for ask in (
        lambda **o: regime.recommend(new, **o)["treatment"],
        lambda **o: regime.predict(new, **o),
    ):
        withheld, (said,) = heard(ask)
        given = heard(ask, accept=pasted(said, "accept"))[0]
        assert (withheld[0], withheld.isna()[1], given.notna()[1]) == (given[0], True, True)


def test_a_workbook_s_sheets(tmp_path):
    data, path = coin_trial(40), tmp_path / "a.xlsx"
    sheets = {
        "notes": pd.DataFrame({"Read me": ["Locked in May.", "Ask before use."]}),
        "codes": pd.DataFrame({"variable": list(data), "meaning": "0 or 1"}),
        "final": data,
        "arms": data.assign(a1=data["a1"].map({0: "placebo", 1: "drug"})),
        "totals": pd.DataFrame({"placebo": [20], "drug": [20]}),
        "interim": data[:10].assign(site=1),
    }

    def read(*names, **options):
        with pd.ExcelWriter(path) as book:
            for name in names:
                sheets[name].to_excel(book, sheet_name=name, index=False)
        return dtr.read_table(path, **options)

    for names in (["notes", "codes", "final"], ["final", "codes", "notes"]):
        assert read(*names).shape == (40, 3)
    assert heard(read, "arms", "totals")[0].shape == (40, 3)
    with pytest.raises(dtr.InputError, match="'interim', 'final' have like columns"):
        read("notes", "interim", "final")
    assert len(read("interim", "final", sheet="final")) == 40


@pytest.mark.filterwarnings(QUIET)
def test_sound_trials_of_many_designs_are_not_refused():
    for data, stages, options, _ in map(defaults.clean_trial, range(25)):
        assert dtr.problem(data, stages, **options).labels
