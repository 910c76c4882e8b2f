"""A column, a label or a number means the same wherever it is given."""

import numpy as np
import pandas as pd
import pytest
from helpers import QUIET, close, heard, same_fit

import jaxdtr as dtr

RNG, N = np.random.default_rng(0), 900
DATA = pd.DataFrame({"arm": RNG.choice(["A", "B"], N), "y": RNG.integers(2, size=N)}).assign(
    age=RNG.uniform(20, 80, N),
    site=RNG.integers(1, 13, N),
    grade=RNG.choice(["I", "II", "III"], N),
    region=RNG.choice(["North", "north", "North", "South", "South ", "NA", "."], N),
    bmi=np.where(RNG.random(N) < 0.08, -99, RNG.normal(27, 4, N).round()),
    smokes=RNG.choice([0, 1, 9], N),
)
DIFFERENCE = {"propensity": 0.5, "measures": "risk_difference"}


def fit(data=DATA, formula="age", blip="1", **options):
    return dtr.fit(data, dtr.Stage("arm", formula, blip), outcome="y", **options)


def message(function, *arguments, **keywords):
    with pytest.raises(dtr.InputError) as caught:
        function(*arguments, **keywords)
    return str(caught.value)


@pytest.mark.parametrize(("column", "code"), [("bmi", -99), ("smokes", 9)])
def test_a_missing_code_is_never_described_or_made_a_subgroup(column, code):
    result = fit()
    for ask in (result.baseline, lambda by: result.main_effects(by=by, **DIFFERENCE)):
        assert f"[{code}]" in message(ask, column)
    table = fit(missing_values={"bmi": [-99]}).baseline("bmi")
    close(table["mean"].dropna(), DATA.query("bmi > 0").groupby("arm")["bmi"].mean())


@pytest.mark.filterwarnings(QUIET)
def test_subgroups_have_a_formula_s_spellings_and_blanks():
    clean = DATA["region"].str.strip().str.title().where(lambda s: s.isin(["North", "South"]))
    result = fit(DATA.assign(clean=clean))
    found, right = (result.main_effects(by=by, **DIFFERENCE) for by in ("region", "clean"))
    assert found["region"].tolist() == ["North", "South"]
    close(found["estimate"], right["estimate"])
    by_condition = result.main_effects(by="region == 'South'", **DIFFERENCE)
    close(by_condition["estimate"], right["estimate"])
    close(*(result.effects(by=by)["estimate"] for by in ("region", "clean")))


@pytest.mark.parametrize(("formula", "by"), [("C(site)", "SITE"), ("age", "C(site)")])
def test_a_declared_category_is_not_cut_at_its_quartiles(formula, by):
    result = fit(formula=formula)
    assert result.main_effects(by=by, **DIFFERENCE)[by].tolist() == list(range(1, 13))
    assert result.baseline(by)["level"].nunique() == 12
    assert len(result.main_effects(by="C(age %/% 20)", **DIFFERENCE)) == 3


def test_terms_with_another_reference_level_are_kept_apart():
    fits = {"all": DATA, "without I": DATA.query("grade != 'I'")}
    table = dtr.compare({k: fit(data, "grade + age", "grade + age") for k, data in fits.items()})
    assert table["term"][(table[list(fits)] != "").all(axis=1)].tolist() == ["age"]
    assert "Intercept (reference grade = II)" in table["term"].tolist()


def test_several_arms_are_compared_only_against_one_mean():
    def shared_rows(*orders):
        arms = [pd.Categorical(np.sort([*k])[DATA["site"] % 3], [*k], True) for k in orders]
        table = dtr.compare({k: fit(DATA.assign(arm=own)) for k, own in enumerate(arms)})
        return table[(table != "").all(axis=1)]

    (row,) = shared_rows("ABC", "BAC").to_numpy()
    assert row[-1] == row[-2]
    assert shared_rows("ABC", "BCD").empty


@pytest.mark.filterwarnings(QUIET)
def test_screen_failures_are_in_no_main_effect():
    screened = pd.concat([DATA, DATA[:100].assign(arm="Screen Failure", y=np.nan)])
    found, right = (fit(data).main_effects(**DIFFERENCE) for data in (screened, DATA))
    close(found[["estimate", "std_error"]], right[["estimate", "std_error"]])


def test_numbers_from_r_are_doubles_and_names_are_text():
    result = fit(good_outcome=0.0, method="mle")
    assert result.rules() == fit(good_outcome=0, method="mle").rules()
    close(*(result.effects(stage)["estimate"] for stage in (1.0, 1)))
    assert dtr.Impute(5.0, seed=np.float64(2)) == dtr.Impute(5, seed=2)
    assert "whole number" in message(dtr.Impute, 5.5)
    plan = dtr.plan(dtr.scenarios.one_stage())
    shares = {1: 0.6, 0: 0.2}, {"0": 0.2, "1": 0.6}
    close(*(plan.precision(n=400.0, verified=each)["std_error"] for each in shares))


@pytest.mark.parametrize("good", [1, 0])
def test_the_worst_case_is_the_plain_difference(good, tmp_path):
    counts = {"A": (22, 28, 30), "B": (31, 24, 25)}  # successes, failures, lost
    rows = [(a, y) for a, own in counts.items() for y in np.repeat([good, 1 - good, np.nan], own)]
    worst = dtr.NotAtRandom({"arm == 'A'": np.inf, "arm == 'B'": 0})
    data = pd.DataFrame(rows, columns=["arm", "y"])
    result, _ = heard(fit, data, "1", not_at_random=worst, good_outcome=good, method="mle")
    found = result.effects(measures="risk_difference")
    close(found["estimate"], (2 * good - 1) * (31 - 52) / 80)
    close(found["std_error"], np.sqrt((31 * 49 + 52 * 28) / 80**3))
    result.save(tmp_path / "regime.json")
    assert ": Infinity" not in (tmp_path / "regime.json").read_text()


@pytest.mark.filterwarnings(QUIET)
def test_a_tipping_point_is_worded_as_the_ratio_leaves_1():
    counts = {"A": (40, 176, 83), "B": (38, 118, 34)}
    rows = [(a, y) for a, own in counts.items() for y in np.repeat([1, 0, np.nan], own)]
    data = pd.DataFrame(rows, columns=["arm", "y"])
    for ratios in ([0.1, 1, 2], [0.1, 2], [0.1, 1.5]):
        assumed = [dtr.NotAtRandom({"arm == 'A'": ratio}) for ratio in ratios]
        roles = {"surrogate": None, "outcome": "y", "not_at_random": assumed}
        points = dtr.sensitivity(data, dtr.Stage("arm"), **roles).tipping_points()
        assert points["change"][points.iloc[:, -1] < 1].tolist() == ["gains significance"]


@pytest.mark.parametrize(
    ("in_r", "in_python"),
    [
        ("age %/% 10", "age // 10"),
        ("site * age %/% 10", "site * (age // 10)"),
        ("(site * age) %% 7", "(site * age) % 7"),
        ("site / age %% 7 %% 3", "site / ((age % 7) % 3)"),
        ("site * age // 10", "(site * age) // 10"),
    ],
)
def test_r_s_whole_division_binds_as_in_r(in_r, in_python):
    same_fit(*(fit(formula=f"I({text})", method="mle") for text in (in_r, in_python)))


def test_a_long_condition_is_used_and_a_deep_one_refused():
    data = DATA.assign(number=range(N))
    listed = " | ".join(f"number == {k}" for k in range(600))
    same_fit(fit(data, f"I({listed})"), fit(data, "I(number < 600)"))
    nested = " & ".join(["(age > 0"] * 195) + ")" * 195
    assert "100 operations" in message(fit, data, f"I({nested})")


@pytest.mark.parametrize("mark", ["?", "pending"])
def test_the_mark_of_the_unverified_is_blamed_and_not_a_result(mark):
    quick = np.where(DATA["y"], "Pos", "Neg")
    data = DATA.assign(quick=quick, y=np.where(DATA["site"] == 1, quick, mark))
    assert f"[{mark!r}]" in message(fit, data, surrogate="quick", positive="Pos")


def test_no_output_takes_the_place_of_the_data(tmp_path):
    for name in ("trial.txt", "other.csv"):
        DATA.to_csv(tmp_path / name, index=False)
    (tmp_path / "link.html").symlink_to(tmp_path / "trial.txt")
    result, before = fit(tmp_path / "trial.txt"), (tmp_path / "trial.txt").read_bytes()
    for write, name in ((result.save, "trial.txt"), (result.report, "link.html")):
        assert "is an input" in message(write, tmp_path / name)
    assert "exists" in message(result.save, tmp_path / "other.csv")
    result.save(kept := tmp_path / "regime.json")
    kept.chmod(0o444)
    assert "read-only" in message(result.save, kept)
    assert (tmp_path / "trial.txt").read_bytes() == (tmp_path / "other.csv").read_bytes() == before
