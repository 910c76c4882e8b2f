"""A reference test that errs."""

import messy_trials
import numpy as np
import pandas as pd
import pytest
from helpers import (
    QUIET,
    STAGES,
    blips,
    close,
    fit,
    is_near,
    same_fit,
    stacked,
    unbiased_with_coverage,
)

import jaxdtr as dtr

KNOWN, TABLE = dtr.Rates(0.1, 0.05), dtr.Rates(external=[[90, 10], [5, 95]])
ONE_STAGE = dtr.Stage("a", "x")


def with_errors(data):
    row, y = np.arange(len(data)), data["y"]
    return data.assign(y=y.mask((y == 0) & (row % 10 == 0), 1).mask((y == 1) & (row % 20 == 0), 0))


def trial(n, passed=0.1, seed=1):
    drawn = pd.DataFrame(messy_trials.tested(np.random.default_rng(seed), n, {"f": passed}))
    return drawn.assign(y=drawn["test"], y_star=1 * drawn["y_star"])


def test_the_reference_numbers(two_stage):
    data = with_errors(two_stage)
    close(blips(fit(data, reference=KNOWN))[2:], [0.374122, 0.568649, 0.519897])
    close(blips(fit(data, reference=TABLE))[2:], [0.371748, 0.568062, 0.518023])
    by_design = fit(data, reference=KNOWN, method="design_based", validation_chance=0.3)
    close(blips(by_design)[2:], [0.169491, 0.572601, 0.363775])


@pytest.mark.parametrize("options", [{}, {"method": "design_based"}, {"learning": "g_estimation"}])
@pytest.mark.filterwarnings(QUIET)
def test_a_test_that_never_errs_changes_nothing(study, options):
    plain, perfect = (fit(study, **options, reference=each) for each in (None, dtr.Rates(0, 0)))
    same_fit(plain, perfect)
    values = (each.value([1, 1])[["estimate", "std_error"]] for each in (plain, perfect))
    close(*values)
    assert list(perfect.rates.index) == ["gamma10", "gamma01", "gamma10[y]", "gamma01[y]"]


def test_the_design_based_method_allows_dependent_errors_and_the_tables_uncertainty():
    data = trial(60_000, passed=0.4)
    assert not is_near(fit(data, ONE_STAGE, reference=KNOWN), 0.5)
    known, tabled = (
        fit(data, ONE_STAGE, reference=r, method="design_based") for r in (KNOWN, TABLE)
    )
    assert is_near(known, 0.5)
    close(blips(tabled), blips(known), 1e-3)  # The working model's wrong rates must not reach it.

    def at(*rates):
        return blips(fit(data, ONE_STAGE, reference=dtr.Rates(*rates), method="design_based"))[0]

    slopes = np.array([at(0.101, 0.05) - at(0.099, 0.05), at(0.1, 0.051) - at(0.1, 0.049)]) / 0.002
    variance = blips(known, "std_error") ** 2 + slopes**2 @ [0.1 * 0.9 / 100, 0.05 * 0.95 / 100]
    close(blips(tabled, "std_error") / np.sqrt(variance), 1, 0.02)


def test_errors_match_a_sandwich_by_finite_differences():
    data = trial(800)
    x, a, read, test = (data[name].to_numpy(float) for name in ("x", "a", "y_star", "y"))

    def log_chance(at):
        chance = expit(at[0] + at[1] * x + at[2] * a)
        if_0 = np.where(read, at[3], 1 - at[3]) * np.select([test == 1, test == 0], [0.1, 0.9], 1)
        if_1 = np.where(read, 1 - at[4], at[4]) * np.select([test == 1, test == 0], [0.95, 0.05], 1)
        return np.log((1 - chance) * if_0 + chance * if_1)

    def scores(at):
        return np.array([log_chance(at + h * 1j).imag / 1e-20 for h in 1e-20 * np.eye(5)]).T

    def expit(value):  # for complex steps
        return 1 / (1 + np.exp(-value))

    root, errors = stacked(scores, [-0.5, 0.5, 0.5, 0.15, 0.05])
    result = fit(data, ONE_STAGE, reference=KNOWN)
    close([*blips(result), *blips(result, "std_error")], [root[2], errors[2]], 1e-5)


@pytest.mark.filterwarnings(QUIET)
def test_claims_that_all_pass_the_test_are_no_contradiction():
    data = trial(400).assign(y=lambda d: d["y"].where((d["y"] == 1) & (d["y_star"] == 1)))
    rates = dtr.Rates(gamma01=0)
    assert is_near(fit(data, ONE_STAGE, rates=rates, reference=KNOWN, penalty="small_trial"), 0.5)


@pytest.mark.filterwarnings(QUIET)
def test_an_accuracy_that_the_results_rule_out_is_refused():
    data = trial(1000).assign(y=lambda d: d["y"].where(d["y_star"] == 1))
    with pytest.raises(dtr.InputError, match="are 1, which is more than a sensitivity of 0.6"):
        fit(
            data,
            ONE_STAGE,
            rates=dtr.Rates(gamma01=0),
            reference=dtr.Rates(0.05, 0.4),
            penalty=True,
        )


def test_a_false_positive_test_does_not_contradict_a_rate_of_0_or_a_settled_outcome(study):
    data = with_errors(study.assign(y_star=study["y_star"].mask(study["y"] == 1, 1)))
    data["died"] = (data["y_star"] == 0) & (data.index % 10 == 0)
    stages = [STAGES[0], dtr.Stage("a2", "x1 + z1*a1", settled={"died": 0})]
    with pytest.raises(dtr.InputError, match="settles the outcome"):
        fit(data, stages, rates=dtr.Rates(gamma01=0))
    assert fit(data, stages, rates=dtr.Rates(gamma01=0), reference=KNOWN).converged


def test_a_labelled_table_is_read_by_its_labels(study):
    data = with_errors(study).replace({"y": {0: "no", 1: "yes"}})
    table = pd.DataFrame([[95, 5], [10, 90]], pd.Index(["yes", "no"], name="truth"), ["yes", "no"])
    same_fit(fit(data, reference=dtr.Rates(external=table)), fit(data, reference=TABLE))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": dtr.Rates(sensitivity=0.9)}, "gamma10 must be a number"),
        ({"reference": dtr.Rates("x1", 0.1)}, "gamma10 must be a number"),
        ({"reference": dtr.Rates(external=[[90, 10], [0, 0]])}, "patients with each outcome"),
        ({"reference": (0.1, 0.05)}, "must be a jaxdtr.Rates"),
        ({"reference": KNOWN, "outcome": None}, "needs both"),
        ({"reference": KNOWN, "method": "validation"}, "validation method cannot allow"),
        ({"reference": KNOWN, "surrogate": ["y_star", "z1"]}, "shared=False"),
    ],
)
def test_what_cannot_be_used_is_refused(study, options, message):
    with pytest.raises(dtr.InputError, match=message):
        fit(study, **options)


def test_a_test_that_is_coded_backwards_and_a_plan_are_refused(study):
    with pytest.raises(dtr.FitError, match="coded backwards"):
        fit(study.assign(y=1 - study["y"]), reference=KNOWN)
    with pytest.raises(dtr.InputError, match="does not cover reference="):
        dtr.plan(fit(study, reference=KNOWN))


def test_the_summary_and_the_report_say_so(study, tmp_path):
    result = fit(with_errors(study), reference=dtr.Rates(sensitivity=0.95, specificity=0.9))
    assert "Reference test: y." in str(result)
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "its sensitivity taken to be 0.95 and its specificity taken to be 0.9" in page
    assert "The outcome is the true state behind \u201cy\u201d" in page
    result.save(tmp_path / "regime.json")
    assert dtr.load(tmp_path / "regime.json").settings["reference"]["gamma10"] == 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings(QUIET)
@pytest.mark.usefixtures("unoptimised")
def test_in_a_simulation_and_a_bootstrap():
    options, truth = {"outcome": "test", "reference": KNOWN}, {(1, "Intercept"): 0.5}
    how = {"n": 2000, "parameters": {"f": 0.1}, "options": options, "truth": truth}
    scenario = dtr.Scenario.from_numpy(messy_trials.tested, [ONE_STAGE], **how)
    summary = dtr.simulate(scenario, 300, methods=["mle", "design_based", "true_outcome"]).summary()
    unbiased_with_coverage(summary)
    result = fit(trial(20_000), ONE_STAGE, reference=TABLE, method="design_based")
    close(blips(result.bootstrap(600), "std_error") / blips(result, "std_error"), 1, 0.12)
