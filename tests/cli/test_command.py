import io
import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import real_trials
import wrong_models
from click.testing import CliRunner
from helpers import QUIET, SCENARIO, STAGES, close, python
from helpers import default_fit as fit

import jaxdtr as dtr
from jaxdtr._cli.commands.reproduce import describe
from jaxdtr._cli.main import main
from jaxdtr._cli.paper import tables as paper

pytestmark = pytest.mark.usefixtures("unoptimised")

MODEL = '--stage "a1: x1 + z1 | z1" --stage "a2: x1 + z1*a1 + x2 | z2 + a1" --surrogate y_star'
FIT = f"fit trial.csv {MODEL} --outcome y"


@pytest.fixture(autouse=True)
def folder(study, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study.to_csv("trial.csv", index=False)


def run(command, code=0):
    result = CliRunner().invoke(main, command, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def table(command):
    return pd.read_csv(
        io.StringIO(run(f"{command} --format csv").stdout), float_precision="round_trip"
    )


@pytest.fixture(scope="module")
def fitted():
    return fit(SCENARIO.sample(1))


def test_help_imports_nothing_heavy():
    code = """
import sys
from jaxdtr._cli.main import main
for command in [[], *([name] for name in main.commands)]:
    main([*command, "--help"], standalone_mode=False)
assert not {"jax", "pandas", "numpy"} & set(sys.modules)
"""
    assert python(code).count("Usage:") == 11


@pytest.mark.filterwarnings(QUIET)
def test_a_smarts_aims(fitted, study):
    def same(flags, expected):
        found = table(f"{FIT} {flags}")
        assert list(found) == list(expected)
        numbers = expected.select_dtypes("number").astype(float)
        np.testing.assert_allclose(found[list(numbers)], numbers, rtol=1e-9)

    how = {"propensity": ["x1", "x2"], "estimator": "ipw"}
    flags = "--propensity x1 --propensity x2 --estimator ipw"
    ratios = fitted.main_effects(2, "z2", **how, measures="risk_ratio")
    same(f"{flags} --table main-effects --at-stage 2 --by z2 --effect-measure risk_ratio", ratios)
    same("--table effects --effect-measure risk", fitted.effects(measures="risk"))
    same(f"{flags} --table regime-test --plot-regimes forest.png", fitted.test_regimes(**how))
    same(
        f"{flags} --table value --simultaneous", fitted.value(fixed=True, simultaneous=True, **how)
    )
    named = {"estimated": None, "B": [1, dtr.AS_ASSIGNED]}
    same(f'{flags} --table value --regime "B: 1, =" --folds 1', fitted.value(named, **how, folds=1))
    same("--table paths", fitted.paths())
    same("--table baseline --describe x2", fitted.baseline("x2"))
    assert Path("forest.png").stat().st_size > 10_000
    run(f'{FIT} --report r.html --label "z2: early response"')
    assert "if early response = " in Path("r.html").read_text("utf-8")
    assert "needs --table" in run(f"{FIT} --simultaneous", 2).stderr
    grid = table(f"sensitivity trial.csv {MODEL} --gamma10 0,0.1 --table main-effects")
    known = fit(study, outcome=None, rates=dtr.Rates(0.1, 0)).main_effects()
    close(grid.query("gamma10 == 0.1")["estimate"], known["estimate"])


def test_a_smart_is_sized_from_its_rates():
    design = (
        'plan --scenario smart --response "A -> 0.3, B -> 0.4" '
        '--success "A: responder -> 0.5, switch -> 0.2, augment -> 0.3" '
        '--success "B: responder -> 0.5, switch -> 0.1, augment -> 0.5"'
    )
    found = table(f'{design} --contrast "A, augment" --contrast "B, switch" --cheapest')
    assert found["n"].tolist() == [984]  # by the formula in test_smart_plans.py
    found = table(
        f"{design} --gamma10 0.1 --main-effect a1 --effect contrast=0.2 "
        "--n 300 --verified 0.5/0 --simulate 5"
    )
    assert found[["term", "effect", "failed"]].to_numpy().tolist() == [["a1: B - A", 0.2, 0]]
    Path("plan.toml").write_text("""
scenario = "smart"
response = {A = 0.3, B = 0.4}
success.A = {responder = {taper = 0.5, stay = 0.6}, switch = 0.2, augment = 0.3}
success.B = {responder = 0.5, switch = 0.1, augment = 0.5}
main_effect = "a1"
cheapest = true
""")
    z = (1.959964 + 0.841621) / (0.38 - 0.34)
    by_normal = np.ceil(2 * (0.38 * 0.62 + 0.34 * 0.66) * z**2)
    assert table("plan plan.toml")["n"].item() == by_normal + 1  # for t
    for flags, message in (
        ('--contrast "A, augment"', "twice"),
        ("--psi 1", "takes no --psi"),
        ('--success "C: responder 0.5"', "write each rate once"),
    ):
        assert message in run(f"{design} {flags}", 2).stderr


def test_fit_in_three_formats_at_full_precision(fitted):
    assert run(FIT).stdout == f"{fitted}\n"
    pd.testing.assert_frame_equal(table(FIT), fitted.tidy(), check_exact=True)
    assert json.loads(run(f"{FIT} --format json").stdout) == fitted.tidy().to_dict("records")


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--method naive", {"method": "naive"}),
        (
            "--method design_based --validation-chance 3/10 --gamma01 0.2",
            {"method": "design_based", "validation_chance": 0.3, "rates": dtr.Rates(gamma01=0.2)},
        ),
        (
            '--learning g_estimation --propensity "a2: x2" --validation-chance y_star',
            {"learning": "g_estimation", "propensity": [None, "x2"], "validation_chance": "y_star"},
        ),
        ("--specificity 0.8 --gamma01 x1", {"rates": dtr.Rates(0.2, "x1")}),
        ("--external 80,20,15,85", {"rates": dtr.Rates(external=[[80, 20], [15, 85]])}),
        (
            "--penalty --good-outcome 0 --pseudo-outcome probability",
            {"penalty": True, "good_outcome": 0, "pseudo_outcome": "probability"},
        ),
    ],
)
def test_flags_reach_the_fit(study, flags, options):
    pd.testing.assert_frame_equal(table(f"{FIT} {flags}"), fit(study, **options).tidy())


@pytest.mark.parametrize(
    "flags",
    ["--propensity 0.5", '--propensity "a: 0 -> 1/2, 1 -> 0.5"', '--known-propensity "a: half"'],
)
def test_known_chances_reach_g_estimation_and_the_value(flags):
    data = wrong_models.reported_trial(1).assign(half=0.5, share=0.3)
    data.to_csv("one.csv", index=False)
    command = 'fit one.csv --stage "a: x | z" --surrogate y_star --outcome y'
    command += f" {flags} --known-validation-chance share"
    options = {"stages": dtr.Stage("a", "x", "z"), "validation_chance": 0.3}
    expected = fit(data, **options, learning="g_estimation", propensity=0.5).tidy()
    pd.testing.assert_frame_equal(table(f"{command} --learning g_estimation"), expected)
    value = fit(data, **options).value(propensity=0.5)
    close(table(f"{command} --table value")["estimate"], value["estimate"])


def test_a_toml_file_with_paths_beside_it_and_flags_over_it(study):
    Path("plan").mkdir()
    Path("plan/analysis.toml").write_text("""
data = "../trial.csv"
surrogate = "y_star"
outcome = "y"
gamma01 = 0.2
bootstrap = 30
seed = 5
save = "regime.json"
[[stage]]
treatment = "a1"
treated = -1
[[stage]]
treatment = "a2"
treatment_free = "a1"
blip = "x2"
eligible = "z2 == 1"
""")
    stages = [dtr.Stage("a1", treated=-1), dtr.Stage("a2", "a1", "x2", eligible="z2 == 1")]
    expected = fit(study, stages, rates=dtr.Rates(gamma01=0.2))
    pd.testing.assert_frame_equal(
        table("fit plan/analysis.toml --seed 6"), expected.bootstrap(30, seed=6).tidy()
    )
    assert dtr.load("plan/regime.json").rules() == expected.rules()
    flags = '--stage "a1: 1 | 1" --stage "a2: a1 | x2" --treated "a1: -1" --eligible "a2: z2 == 1"'
    pd.testing.assert_frame_equal(
        table(f"fit trial.csv {flags} --surrogate y_star --outcome y --gamma01 0.2"),
        expected.tidy(),
    )


def test_warnings_and_progress_stay_off_standard_output(study):
    study.assign(x1=study["x1"].mask(study.index < 3)).to_csv("trial.csv", index=False)
    result = run(f"{FIT} --bootstrap 20 --progress --format json")
    assert len(json.loads(result.stdout)) == 14
    assert "Warning: 3 of 2,000 rows" in result.stderr
    assert "20/20" in result.stderr


def test_save_report_and_recommend(study, fitted):
    assert run(f"{FIT} --save regime.json --report report.html -o out.csv").stdout == ""
    assert "Naive beside corrected" in Path("report.html").read_text("utf-8")
    close(pd.read_csv("out.csv")["estimate"], fitted.tidy()["estimate"], 1e-14)
    Path("new.csv").write_text("Name;Z2;A1\n=1+1;1;1\n\nAnn;-1;-1\n")
    advice = table("recommend regime.json new.csv --stage 2 --id name")
    assert advice[["row", "name", "treatment"]].to_numpy().tolist() == [
        [2, "'=1+1", 1],
        [4, "Ann", -1],
    ]


@pytest.mark.slow
def test_simulate_gives_an_estimand():
    flags = "--n 400 --method naive --replicates 5 --of main_effects --propensity 0.5"
    study = dtr.simulate(dtr.scenarios.smoking_trial(400), 5, methods="naive", propensity=0.5)
    close(
        table(f"simulate smoking-trial {flags}")["bias"],
        study.summary("main_effects")["bias"],
        1e-9,
    )


def test_sensitivity_and_simulate(study):
    expected = dtr.sensitivity(study, STAGES, surrogate="y_star", gamma10=[0, 0.1, 0.2])
    pd.testing.assert_frame_equal(
        table(f"sensitivity trial.csv {MODEL} --gamma10 0,0.1 --gamma10 0.2"), expected.tidy()
    )
    grid = dtr.scenarios.one_stage(500).grid(gamma10=[0.1, 0.3])
    summary = table("simulate one-stage --n 500 --gamma10 0.1,0.3 --method naive --replicates 20")
    close(summary["bias"], dtr.simulate(grid, 20, methods=["naive"]).summary()["bias"], 1e-12)


@pytest.mark.parametrize(
    ("command", "code", "message"),
    [
        (f"fit absent.csv {MODEL}", 1, "Cannot read absent.csv"),
        (f"fit trial.csv {MODEL}", 1, "--gamma10"),
        (f"{FIT} --weights wieght", 1, "no column 'wieght'"),
        (f"{FIT} --gamma10 0,1", 2, "one proportion"),
        (f"{FIT} --report ./trial.csv", 1, "an input"),
        (f"{FIT} --save link.csv", 1, "an input"),
        (f"{FIT} --save a.json -o a.json", 1, "another output"),
        (f"{FIT} -o nowhere/a.csv", 1, "does not exist"),
        ('fit trial.csv --stage "a1 ~ x1" --outcome y', 2, "Write --stage as"),
        (f"{FIT} -o out.xls", 1, "cannot be written as .xls"),
        (f"{FIT} --positive maybe", 1, "not a value of y_star or y"),
        (f"{FIT} --missing-value 9,-99", 2, "Repeat --missing-value"),
        (f"{FIT} --method naive --gamma10 0.1", 2, "uses no rates"),
        (f"{FIT} --eligible 'a2: x1 > 99'", 1, "Nobody is eligible"),
        (f"sensitivity trial.csv {MODEL} --outcome y --gamma10 0.1", 1, "gamma01 is fixed at 0"),
        ("simulate typo.toml", 1, "no option 'surogate'"),
        ("fit typo.toml", 1, "Did you mean 'surrogate'"),
        ("recommend trial.csv trial.csv", 1, "not a regime"),
        ("simulate --of tests --plot-zip z.png", 2, "no intervals"),
        ("simulate --propensity 0.5", 2, "needs --of"),
        ("simulate --gamma10 2", 1, "between 0 and 1"),
    ],
)
def test_a_mistake_gets_a_message_and_no_traceback(command, code, message):
    Path("typo.toml").write_text("surogate = 'y'")
    Path("link.csv").symlink_to("trial.csv")
    before = Path("trial.csv").read_bytes()
    result = run(command, code)
    assert (message in result.stderr, result.stdout) == (True, "")
    assert Path("trial.csv").read_bytes() == before


def test_a_stray_word_is_reported_with_its_row_in_the_file(study):
    study.assign(x2=study["x2"].astype(object).mask(study.index == 8, "lost")).to_csv(
        "trial.csv", index=False
    )
    assert "'lost' in row 10" in run(FIT, 1).stderr


@pytest.mark.slow
def test_the_demo():
    result = run("demo")
    for part in (
        "1,521 smokers",
        "-0.151 (",
        "-0.200 (",
        "Corrected: Give exercises = 1 if",
        "-0.3688",
    ):
        assert part in result.stdout
    assert "2000/2000" in result.stderr


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.slow
def test_every_printed_figure_gets_one_of_ours():
    figures = paper.reproduce(paper.Size(replicates=40, resamples=0))
    assert figures.groupby("table")["printed"].count().to_dict() == {
        "1": 224,
        "2": 280,
        "3": 108,
        "4A": 30,
        "4B simulated": 0,
    }
    assert np.isfinite(figures[["ours", "mcse"]]).all(axis=None)
    biases = figures.query("measure == 'bias'").dropna(subset="printed")
    assert ((biases["ours"] - biases["printed"]).abs() < 4.5 * biases["mcse"]).all()
    assert "SIMULATED" in describe(figures, 40, 0)


@pytest.mark.filterwarnings(QUIET)
def test_options_settled_outcomes_dropout_and_visits():
    data = real_trials.OWN_OPTIONS.sample(0).rename(columns={"a1": "a_1", "a2": "a_2"})
    data["died"] = 1 * (data.index % 10 == 0)
    data.loc[(data["died"] == 1) | (data.index % 7 == 0), ["y", "y_star"]] = np.nan
    visits = pd.wide_to_long(data.assign(id=data.index), "a", "id", "visit", sep="_")
    visits.to_csv("visits.csv")
    flags = (
        '--stage "a_1: x | 1" --stage "a_2: x + a_1 | z" --options "a_2: responded -> 0, 1" '
        '--options "a_2: not responded -> 2, 3, 4" --settled "a_2: died -> 0" '
        '--dropout "a_1: 1" --dropout "a_2: x" --patient id --visit visit'
    )
    options = {"responded": [0, 1], "not responded": [2, 3, 4]}
    second = dtr.Stage("a_2", "x + a_1", "z", options=options, settled={"died": 0})
    expected = fit(data, [dtr.Stage("a_1", "x"), second], dropout=["1", "x"])
    found = table(f"fit visits.csv {flags} --surrogate y_star --outcome y --save r.json")
    pd.testing.assert_frame_equal(found, expected.tidy())
    advice = table("recommend r.json visits.csv --stage 2 --visit visit")["treatment"]
    assert list(advice.fillna(-1)) == list(expected.recommend(data, 2)["treatment"].fillna(-1))


def test_help_starts_with_the_common_flags():
    shown = run("fit --help").stdout
    places = [shown.index(f"\n  {flag} ") for flag in ("--surrogate", "--gamma10", "--encoding")]
    assert shown.index("Common options") < places[0] < places[1] < places[2]


def test_effects_profiles_and_predictions_are_the_librarys(fitted, study):
    for flags, expected in (
        ("effects --at-stage 2 --by z2", fitted.effects(2, "z2")),
        ("profile --parameter gamma10", fitted.profile(["gamma10"])),
        ("predictions --level 0.9", fitted.predict(level=0.9)),
    ):
        close(table(f"{FIT} --table {flags}")["conf_low"], expected["conf_low"], 1e-12)
    run(f"{FIT} --save r.json")
    advice = table("recommend r.json trial.csv --stage 1 --predict")
    expected = fitted.predict(study, 1, treatment="recommended", level=0.95)
    close(advice["probability_high"], expected["conf_high"], 1e-12)


@pytest.mark.filterwarnings(QUIET)
def test_values_with_comparators_and_known_propensities():
    flags = '--table value --regime "usual: 1, *" --fixed-regimes --propensity 0.5 --estimator ipw'
    flags += " --accept propensity_contradicted"
    fitted = fit(SCENARIO.sample(1), accept="propensity_contradicted")
    named = {"estimated": None, "usual": [1, None]}
    expected = fitted.value(named, propensity=0.5, estimator="ipw", fixed=True)
    found = table(f"{FIT} {flags}")
    assert list(found["regime"]) == list(expected["regime"])
    close(found["std_error"], expected["std_error"], 1e-12)


def test_bias_analysis(study):
    flags = '--specificity "beta(90, 10)" --gamma01 0.05 --replicates 40 --plot b.svg'
    beliefs = {"specificity": dtr.Beta(90, 10), "gamma01": 0.05}
    expected = dtr.bias_analysis(study, STAGES, surrogate="y_star", **beliefs, replicates=40)
    close(
        table(f"bias-analysis trial.csv {MODEL} {flags}")["conf_low"], expected.tidy()["conf_low"]
    )
    assert "<svg" in Path("b.svg").read_text()
    assert "beta(2, 20)" in run(f"bias-analysis trial.csv {MODEL} --gamma10 gauss(1)", 2).stderr


def test_each_file_is_of_the_format_that_its_name_promises():
    run(f"{FIT} --table comparison -o t.tex --plot-rule rule.pdf --at-stage 2")
    run(f"{FIT} --table comparison -o t.xlsx")
    run(f"sensitivity trial.csv {MODEL} --gamma10 0,0.1 --plot s.png -o s.md")
    for name, start in (
        ("t.tex", b"\\begin{tabular}"),
        ("rule.pdf", b"%PDF"),
        ("s.png", b"\x89PNG"),
        ("s.md", b"| gamma10"),
    ):
        assert Path(name).read_bytes().startswith(start)
    assert list(pd.read_excel("t.xlsx", engine="openpyxl")) == ["stage", "term", "naive", "mle"]
    for flags in ("--report r.pdf", "-o t.docx", "--plot p.html"):
        assert "Give a name that ends in" in run(f"{FIT} {flags}", 1).stderr
    assert "--by needs --table effects" in run(f"{FIT} --by z2", 2).stderr


def test_planning_from_a_pilot_and_from_a_scenario(fitted):
    pilot, plan = FIT.replace("fit", "plan"), dtr.plan(fitted, effects={"z2": 0.3})
    found = table(f"{pilot} --n 500,900 --verified 0.2,0.5/0.1 --effect stage2.blip.z2=0.3")
    pd.testing.assert_frame_equal(found, plan.precision([500, 900], [0.2, {1: 0.5, 0: 0.1}]))
    found = table(f"{pilot} --effect z2=0.3 --cheapest z2 --power 0.9 --check-cost 4 --plot p.png")
    assert list(found["n"]) == list(plan.cheapest("z2", power=0.9, check_cost=4)["n"])
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")
    shown = run("plan --scenario one-stage --gamma10 0.2").stdout
    assert shown == f"{dtr.plan(dtr.scenarios.one_stage(gamma10=0.2))}\n"
    assert "--cluster describes a pilot" in run("plan --scenario one-stage --cluster s", 2).stderr
    assert "--power needs --cheapest" in run(f"{pilot} --power 0.9", 2).stderr


def test_verify_next_gives_a_row_for_each_of_the_file(fitted):
    found = table(f"{FIT.replace('fit', 'verify-next')} --count 50 --target z2 --seed 3")
    expected = fitted.verify_next(50, "z2", seed=3)
    assert list(found["verify"]) == list(expected["verify"])
    assert list(found["validation_chance"]) == pytest.approx(list(expected["validation_chance"]))


@pytest.mark.parametrize(
    "declared", [["score: 99"], ["score_1: 99"], ["99"], ["99", "y: 9"], ["y: 9", "score_1: 99"]]
)
def test_a_missing_code_given_with_visits_holds_for_new_patients(declared):
    rng, ids = np.random.default_rng(0), np.arange(200, 600)
    first = pd.DataFrame({"id": ids, "visit": 1, "score": rng.integers(91, size=400)})
    first.loc[:19, "score"] = 99
    last = pd.DataFrame({"id": ids, "visit": 2, "score": 3, "y": rng.integers(2, size=400)})
    pd.concat([first.assign(a=ids % 2), last]).to_csv("long.csv", index=False)
    first.iloc[[0, -1]].to_csv("new.csv", index=False)
    flags = " ".join(f'--missing-value "{each}"' for each in declared)
    model = '--patient id --visit visit --outcome y --stage "a: score_1 | score_1"'
    assert "380 of 400 used" in run(f"fit long.csv {model} {flags} --save r.json").stdout
    for again in ("", flags.replace("y: 9", "score: -1")):
        advice = table(f"recommend r.json new.csv --visit visit {again}")
        assert advice["treatment"].isna().tolist() == [True, False]


def test_awkward_text_in_latex_and_excel(study):
    names = [f"P\x1a{k}" for k in study.index]
    study.assign(id=names, z1=study["z1"].map({-1: "<65", 1: ">65|more"})).to_csv("trial.csv")
    text = run(f"{FIT} --patient id --save r.json --format latex").stdout
    assert r"\textgreater{}65\textbar{}more" in text
    assert not set("<>|") & set(text)
    run("recommend r.json trial.csv --stage 1 --output advice.xlsx")
    assert pd.read_excel("advice.xlsx", engine="calamine")["id"].tolist() == names


@pytest.mark.parametrize("fixed", ["", "--gamma01 0.2"])
def test_a_rate_that_is_not_tried_is_as_in_the_fit(study, monkeypatch, fixed):
    rng, seen = np.random.default_rng(0), {}
    study.assign(again=study["y_star"].mask(rng.random(2000) < 0.1, 0)).to_csv("trial.csv")
    monkeypatch.setattr(dtr, "sensitivity", lambda **options: seen.update(options), raising=False)
    monkeypatch.setattr(dtr.Fit, "report", lambda result, *_, **__: seen.update(fit=result))
    result = run(
        f"{FIT} --surrogate again --separate-rates {fixed} --try-gamma10 0.1 --report r.html"
    )
    close(seen["gamma01"], seen["fit"].rates["estimate"].filter(like="gamma01").mean(), 1e-5)
    assert seen["gamma01"] > 0.1
    assert ("It uses the mean" in result.stderr) == (not fixed)


def write_messy_trial(study):
    is_lost, y_star = study.index % 5 == 0, study["y_star"].mask(study["y"] == 1, 1)
    outcomes = {"y_star": y_star.mask(is_lost), "y": study["y"].where(y_star == 1).mask(is_lost)}
    data = study.assign(x2=study["x2"].mask(study.index % 6 == 1), **outcomes)[:500]
    data.to_csv("trial.csv", index=False)
    return data


def test_the_flags_for_a_messy_trial(study):
    data = write_messy_trial(study)
    assumed = dtr.NotAtRandom({"a2 == 1": 0.2}, 0.5, asked="y_star == 1")
    how = {"penalty": "small_trial", "rates": dtr.Rates(gamma01=0), "not_at_random": assumed}
    expected = fit(data, **how, missing=dtr.Impute(3, seed=2), reference=dtr.Rates(0.1, 0.05))
    flags = '--gamma01 0 --lost "a2 == 1 -> 0.2" --refused 0.5 --asked "y_star == 1"'
    flags += " --reference-sensitivity 0.95 --reference-specificity 0.9"
    for penalty in ("--small-trial", "--penalty small_trial"):
        close(
            table(f"{FIT} {flags} {penalty} --impute 3 --seed 2").iloc[:, 3:],
            expected.tidy().iloc[:, 3:],
        )
    tables = [part.analysis.frame.assign(m=k) for k, part in enumerate(expected._solved.parts, 1)]
    pd.concat(tables).to_csv("trial.csv", index=False)
    Path("analysis.toml").write_text('penalty = "small_trial"\nimputed-by = "m"')
    command = f"{FIT} {flags} --config analysis.toml --save regime.json"
    close(table(command)["std_error"], expected.tidy()["std_error"])
    data[:3].assign(z2=[1, None, -1]).to_csv("new.csv", index=False)
    assert list(table("recommend regime.json new.csv --stage 2")["to_measure"].fillna("")) == [
        "",
        "z2",
        "",
    ]
    assert "use jaxdtr sensitivity" in run(f"{FIT} --lost 0.2,0.5", 2).output
    assert "only one of" in run(f"{FIT} --impute 3 --missing drop", 2).output


@pytest.mark.filterwarnings(QUIET)
def test_scanning_odds_ratios_and_rates_by_arm(study):
    data = write_messy_trial(study).dropna(subset="x2")
    data.to_csv("trial.csv", index=False)
    scan = f"sensitivity trial.csv {MODEL} --outcome y --gamma01 0 --small-trial"
    scan += " --accept propensity_contradicted"
    how = {"surrogate": "y_star", "outcome": "y", "gamma01": 0, "penalty": "small_trial"}
    how["accept"] = "propensity_contradicted"
    expected = dtr.sensitivity(
        data, STAGES, **how, not_at_random=[dtr.NotAtRandom(r) for r in (1, 0.2)]
    )
    close(table(f"{scan} --lost 1,0.2")["estimate"], expected.tidy()["estimate"])
    regimes = '--regime "A: 1, 1" --regime "B: 1, -1" --propensity 0.5'
    values = expected.value({"A": [1, 1], "B": [1, -1]}, propensity=0.5)
    close(table(f"{scan} --lost 1,0.2 --table value {regimes}")["estimate"], values["estimate"])
    run(f"{scan} --lost 1,0.2 --table tipping-points --of effects --plot risks.png")
    assert Path("risks.png").exists()
    by_arm = table(
        f'{scan} --gamma10 "a2 == 1 -> 0.1,0.2" --gamma10 "a2 == -1 -> 0.1" --table status'
    )
    assert by_arm["gamma10 where a2 == 1"].tolist() == [0.1, 0.2]


def test_labels_stay_text_and_a_failed_write_is_ours(study, monkeypatch):
    labels = {"a1": study["a1"].map({-1: "~~old~~", 1: "R&amp;D"})}
    study.assign(**labels, z1=np.where(study["z1"] > 0, "#REF!", "b")).to_csv("t.csv", index=False)
    command = 'fit t.csv --stage "a1: z1 | 1" --outcome y_star --table baseline --output'
    run(f"{command} t.md"), run(f"{command} t.xlsx")
    assert all(text in Path("t.md").read_text() for text in (r"\~\~old", r"R\&amp;D"))
    cells = [cell for row in openpyxl.load_workbook("t.xlsx").active for cell in row]
    assert {cell.data_type for cell in cells if cell.value == "#REF!"} == {"s"}
    monkeypatch.setattr("tempfile.tempdir", "no such folder")
    assert "Cannot write t.xlsx" in run(f"{command} t.xlsx", 1).output


def test_a_missing_code_spares_the_columns_that_number_rows(study):
    study.assign(id=range(len(study))).to_csv("t.csv", index=False)
    found = table(f"fit t.csv {MODEL} --outcome y --patient id --missing-value 9")
    close(found["estimate"], table(FIT)["estimate"])
