"""The report, and tables and plots for a paper."""

import html
import re
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import real_trials
from helpers import QUIET, STAGES, blips, close, coin_trial, fit

import jaxdtr as dtr
from jaxdtr._data.columns.table import Table
from jaxdtr._data.formulas.expression import Expression
from jaxdtr._model.words import PlainWords

pytestmark = pytest.mark.usefixtures("unoptimised")
CODE = re.compile(r"[a-z_]{4,}=|Rates\(|jaxdtr\.[a-z]|fit\.[a-z]|\w\(\)|Python|--[a-z]")


@pytest.fixture(scope="module")
def naive(fitted):
    return fit(fitted._solved.analysis.frame, method="naive")


def read_report(result, folder, **options):
    """The text of the first page, and of the detail."""
    result.report(folder / "r.html", **options)
    body = (folder / "r.html").read_text("utf-8").split("<body>")[1]
    parts = body.split('<div class="jaxdtr detail">')
    return [" ".join(html.unescape(re.sub("<[^>]*>", " ", part)).split()) for part in parts]


@pytest.mark.filterwarnings(QUIET)
def test_the_first_page_has_what_a_clinician_needs(tmp_path):
    data = dtr.datasets.nwtco()
    data.loc[:9, "age_months"] = np.nan
    stage, roles = dtr.Stage("late", "age_months", "age_months"), {"surrogate": "local"}
    result = dtr.fit(data, stage, outcome="central", good_outcome=0, method="mle", **roles)
    grid = dtr.sensitivity(data, stage, gamma10=[0, 0.02, 0.5], **roles)
    front, detail = read_report(result, tmp_path, title="Wilms & stage", sensitivity=grid)
    sensitivity, difference = (
        1 - result.rates["estimate"]["gamma01"],
        result.main_effects()["estimate"][2],
    )
    values = result.value(fixed=True, estimator="doubly_robust")["estimate"][:3]
    for part in (
        "Wilms & stage Data: nwtco. The outcome is \u201ccentral\u201d, and a lower chance of it",
        "The best treatment depends on age_months. There is very strong evidence",
        f"a difference of {100 * difference:.1f} points",
        f"4,028 patients in the data late = 0: {(data['late'] == 0).sum():,} patients",
        f"Analysed: {(data['late'][10:] == 0).sum():,}",
        f"Left out: {(data['late'][:10] == 0).sum()} with no record of age_months",
        f"Sensitivity {sensitivity:.1%}",
        result.rules()[0],
        *(f"{value:.1%} (" for value in values),
        "10 of 4,028 rows have missing values",
        "rates seem not to be constant",
        "Sensitivity to misclassification: 1 of 3 grid points failed",
    ):
        assert part in front
    for part in ("We estimated a single-stage", "10 had missing values", "Tipping points"):
        assert part in detail
    assert not CODE.findall(front + detail)
    assert not plt.get_fignums()


@pytest.mark.filterwarnings(QUIET)
def test_a_smarts_first_page_has_its_aims_in_order_and_in_words(tmp_path):
    success = {"A": {"responder": 0.4, "C": 0.3, "D": 0.3}}
    success["B"] = {"responder": 0.4, "C": 0.1, "D": 0.5}
    scenario = dtr.scenarios.smart(3000, response=0.4, success=success, gamma10=0.1)
    data = scenario.sample().rename(columns={"y": "cot_neg", "responded": "resp_6w"})
    data.loc[:29, ["y_star", "cot_neg"]] = np.nan
    labels = {"cot_neg": "Abstinent", "resp_6w": "Quit at 6 weeks", "y_star": "Says quit"}
    data.to_stata(
        tmp_path / "t.dta",
        variable_labels=labels,
        value_labels={"resp_6w": {0: "No", 1: "Yes"}},
        write_index=False,
    )
    stages = [dtr.Stage("a1"), dtr.Stage("a2", "1", "a1", eligible="resp_6w == 0")]
    result = fit(dtr.read_table(tmp_path / "t.dta"), stages, outcome="cot_neg")
    front, _ = read_report(result, tmp_path, propensity=0.5, labels={"y_star": "Self-report"})
    main = result.main_effects(1, propensity=0.5)["estimate"]
    on_b = data.query("a1 == 'B'")
    parts = (
        "The outcome is \u201cAbstinent\u201d",
        "allow for errors in \u201cSelf-report\u201d",
        "1. Main effects, with the other stages' treatments as they were assigned",
        f"The chance of the outcome is {main[1]:.1%} against {main[0]:.1%}",
        "Stage 2, a2, where Quit at 6 weeks = No: D did better than C.",
        "use the trial's stated chances of each arm",
        "The 4 regimes differ (p < 0.001). The one that did best is \u201cB, then D\u201d.",
        "Stage 1, if the best treatment follows:",
        "We took patients with no outcome to be like similar ones",
        f"{(on_b['a2'] == 'C').sum()} got C, {(on_b['a2'] == 'D').sum()} got D",
        f"{on_b['resp_6w'].sum()} did not face this decision",
        f"{on_b['y_star'].isna().sum()} with no outcome",
    )
    places = [front.index(part) for part in parts]
    assert places == sorted(places)
    assert not re.findall(r"gamma\d|cot_neg|resp_6w|y_star|==|not eligible|treatment_free", front)
    # The rule is one of the fixed regimes, and has that regime's value and no other.
    value = re.search(r"under it is ([\d.]+%)", front)[1]
    assert f"B, then D (the rule) {value}" in front
    assert "The rule minus this" not in front


@pytest.mark.slow
@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize(
    ("scenario", "options"),
    [
        (real_trials.SWITCH_OR_AUGMENT, {}),
        (real_trials.DEATHS_AND_CURES, {"learning": "g_estimation"}),
        (real_trials.DROPOUT_BY_HISTORY, {"method": "design_based"}),
        (real_trials.NO_EFFECTS, {"method": "naive"}),
        (real_trials.FEW_SITES.grid(sites=[6])[0], {}),
        (replace(real_trials.FEW_VERIFIED, n=90), {"penalty": True}),
    ],
)
def test_no_design_gives_advice_about_code_or_loses_a_caution(scenario, options, tmp_path):
    result = fit(scenario.sample(), scenario.stages, **scenario.options, **options)
    front, detail = read_report(result, tmp_path, bootstrap=result.bootstrap(40))
    assert not CODE.findall(front + detail)
    assert " nan" not in front + detail
    for note in (note for note in result._notes if note.severity):
        # The first page names a rate in words.
        assert note.finding.replace("gamma01", "The false-negative rate") in front


@pytest.mark.parametrize("name", ["r.pdf", "r.DOCX", "r.tex"])
def test_a_name_that_promises_another_format_is_refused(fitted, tmp_path, name):
    with pytest.raises(dtr.InputError, match="web page, so it cannot be written as"):
        fitted.report(tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_another_studys_sensitivity_analysis_is_refused(fitted, study, tmp_path):
    other = dtr.sensitivity(study.assign(x1=-study["x1"]), STAGES, surrogate="y_star")
    with pytest.raises(dtr.InputError, match="this fit's data"):
        fitted.report(tmp_path / "r.html", sensitivity=other)


def test_compare_goes_straight_to_each_format(fitted, naive, tmp_path):
    table = dtr.compare({"naive": naive, "corrected": fitted})
    row = fitted.tidy().iloc[-2]
    cell = f"{row['estimate']:.3f} ({row['conf_low']:.3f}, {row['conf_high']:.3f})"
    assert list(table) == ["stage", "term", "naive", "corrected"]
    assert table.iloc[3, [0, 1, 3]].tolist() == [2, "z2", cell]
    assert all(cell in text for text in (table.to_latex(), table.to_html(), table.to_markdown()))
    table.to_excel(tmp_path / "t.xlsx", index=False)
    sheet = pd.read_excel(tmp_path / "t.xlsx", engine="openpyxl")
    assert sheet.to_numpy().tolist() == table.to_numpy().tolist()


def test_compare_matches_rows_by_name(fitted, naive, study):
    smaller = fit(study, [STAGES[0], replace(STAGES[1], blip="a1")])
    table = dtr.compare({"smaller": smaller, "full": fitted}).set_index(["stage", "term"])
    assert table.loc[(2, "z2"), "smaller"] == ""
    assert table.loc[(2, "a1"), "smaller"].startswith(f"{blips(smaller)[-1]:.3f}")
    effects = dtr.compare({"naive": naive.effects(2), "corrected": fitted.effects(2)}, digits=2)
    assert effects["corrected"][3].startswith(f"{fitted.effects(2)['estimate'][3]:.2f} (")
    for wrong in ({}, [fitted], {"a": fitted, "b": 3}):
        with pytest.raises(dtr.InputError, match="Give a dict"):
            dtr.compare(wrong)


def colours(figure):
    return {line.get_label(): line.get_color() for axes in figure.axes for line in axes.lines}


def test_a_method_keeps_its_colour(fitted, naive):
    first, second = colours(fitted.plot({"naive": naive})), colours(naive.plot({"mle": fitted}))
    assert first["mle"] == second["mle"] != first["naive"] == second["naive"]


def test_a_plot_takes_axes_and_terms(fitted):
    figure, (left, right) = plt.subplots(1, 2)
    assert fitted.plot(terms=["z2", "stage1.blip.z1"], ax=left) is figure
    assert [tick.get_text() for tick in left.get_yticklabels()] == ["stage 1: z1", "stage 2: z2"]
    close(left.lines[0].get_xdata(), blips(fitted)[[1, 3]])
    assert fitted.plot_rule(2, "z2", ax=right) is figure
    with pytest.raises(dtr.InputError, match="z9"):
        fitted.plot(terms=["z9"])


def test_terms_on_unlike_scales_get_their_own_axes(study):
    data, stage = study.assign(days=365 * study["x2"]), dtr.Stage("a2", "days", "days + z2")
    rows = [[t.get_text() for t in axes.get_yticklabels()] for axes in fit(data, stage).plot().axes]
    assert rows == [["stage 1: Intercept", "stage 1: z2"], ["stage 1: days"]]


@pytest.mark.filterwarnings(QUIET)
def test_a_failed_point_is_not_drawn_as_0_and_tipping_points_come_first(study):
    grid = dtr.sensitivity(study, STAGES, surrogate="y_star", gamma10=[0, 0.1, 0.2, 0.8])
    (axes,) = grid.plot(terms="z2").axes
    assert np.isnan(axes.lines[0].get_ydata()).tolist() == [False, False, False, True]
    assert axes.lines[1].get_label() == "no fit"
    lines = str(grid).splitlines()
    assert (lines[3], len(lines) < 35) == ("Tipping points", True)


def test_a_rule_that_is_a_fixed_regime_is_not_set_against_itself(tmp_path):
    result = dtr.fit(coin_trial(400), dtr.Stage("a1"), outcome="y_star")
    arm = result.recommend(coin_trial(1))["treatment"][0]
    value = result.value([arm], propensity=0.5, estimator="doubly_robust")["estimate"][0]
    front, _ = read_report(result, tmp_path, propensity=0.5)
    assert (
        f"regime: \u201ca1 = {arm}\u201d. The chance of the outcome under it is {value:.1%}"
        in front
    )


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("!resp", "not Responded"),
        ("resp == 0 & first == 'A'", "Responded = 0 and First arm = A"),
        ("is.na(x) | (x > 2 && ~resp)", "Score is missing or (Score > 2 and not Responded)"),
        ("first %in% c('A', 'B')", "First arm is A or B"),
        ("inrange(x, 1, 2)", "1 <= Score <= 2"),
    ],
)
def test_a_condition_is_put_in_words_however_it_was_typed(condition, expected):
    table = Table(pd.DataFrame({"resp": [0, 1], "first": ["A", "B"], "x": [1.0, 2.5]}))
    words = PlainWords(table, {"resp": "Responded", "first": "First arm", "x": "Score"})
    assert words.condition(Expression.parse(condition, table)) == expected
