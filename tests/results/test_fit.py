import baselines
import numpy as np
import optax
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import (
    QUIET,
    SCENARIO,
    STAGES,
    blips,
    close,
    columns_of,
    estimates,
    fit,
    maximum,
    same_fit,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import jaxdtr as dtr
from jaxdtr._fit import solving as fitting


def diagnosis(data, *stages, match, **options):
    with pytest.raises(dtr.FitError, match=match) as caught:
        fit(data, list(stages) or STAGES, **options)
    return caught.value.diagnosis


def test_the_result_has_the_documented_shape(fitted):
    assert list(fitted.tidy()) == [
        "stage",
        "component",
        "term",
        "estimate",
        "std_error",
        "conf_low",
        "conf_high",
        "p_value",
    ]
    assert list(fitted.tidy().query("stage == 2 and component == 'blip'")["term"]) == [
        "Intercept",
        "z2",
        "a1",
    ]
    assert list(fitted.rates) == ["estimate", "std_error", "conf_low", "conf_high"]
    assert (fitted.converged, fitted.n_obs) == (True, 2000)
    table = fitted.tidy(level=0.9)
    close(table["conf_high"] - table["estimate"], 1.6448536 * table["std_error"])


def test_the_summary_in_text_and_html(fitted):
    for shown in (str(fitted), fitted._repr_html_()):
        for part in (
            "2,000 of 2,000 used; 600 have the true outcome",
            "gamma01",
            "Stage 2: a2",
            f"{blips(fitted)[3]:.4f}",
            "Give a2 = -1 if z2 = -1 and a1 = -1; otherwise a2 = 1.",
        ):
            assert part in shown


def test_recommend_needs_only_tailoring_variables(fitted):
    patients = pd.DataFrame({"z2": [1, -1], "a1": [1, -1]}, index=["p", "q"])
    advice, rows = fitted.recommend(patients, stage=2), np.array([[1, 1, 1], [1, -1, -1]])
    assert advice["treatment"].to_dict() == {"p": 1, "q": -1}
    close(advice["blip"], rows @ blips(fitted)[2:])
    covariance = fitted.covariance.filter(like="2.blip").filter(like="2.blip", axis=0).to_numpy()
    close(
        advice["conf_high"] - advice["blip"],
        1.959964 * np.sqrt(np.diag(rows @ covariance @ rows.T)),
    )
    assert fitted.recommend(patients.iloc[:0], stage=2).empty
    with pytest.raises(dtr.InputError, match="stage="):
        fitted.recommend(patients)


def test_a_patient_with_a_missing_value_gets_no_recommendation(fitted):
    with pytest.warns(dtr.AnalysisWarning, match=r"1 of 2 rows .* \(z1: 1\)"):
        advice = fitted.recommend(pd.DataFrame({"z1": [np.nan, 1]}, index=[7, 7]), stage=1)
    assert advice.isna().to_numpy().tolist() == [[True] * 4, [False] * 4]


def test_predicted_probabilities(study, fitted):
    data, last = baselines.arrays(columns_of(study)), estimates(fitted)[5:]
    close(fitted.predict(), expit(data.design @ last))
    close(
        fitted.predict(study.drop(columns="a2"), treatment="recommended"),
        expit(baselines.pseudo_outcome(data, last)),
    )
    close(fitted.predict(study, treatment=-1), fitted.predict(study.assign(a2=-1)))
    best = expit(baselines.pseudo_outcome(data, last))
    close(fitted.predict(study, stage=1), sm.GLM(best, data.first, sm.families.Binomial()).fit().mu)


@pytest.mark.parametrize(
    "arms", [(0, 1), (False, True), ("control", "drug"), ("no", "Yes"), (2.5, 10.0)]
)
def test_results_do_not_depend_on_how_a_treatment_is_spelt(study, fitted, arms):
    spelt = study.assign(**{a: study[a].map({-1: arms[0], 1: arms[1]}) for a in ("a1", "a2")})
    result = fit(spelt)
    same_fit(result, fitted, 1e-9)
    expected = fitted.recommend(study, 2)["treatment"].map({-1: arms[0], 1: arms[1]})
    assert list(result.recommend(spelt, 2)["treatment"]) == list(expected)


def test_treated_flips_signs_and_keeps_the_rule(study, fitted):
    result = fit(study, [dtr.Stage("a1", "x1 + z1", "z1", treated=-1), STAGES[1]])
    close(blips(result), blips(fitted) * [-1, -1, 1, 1, -1])
    for stage in (1, 2):
        assert result.recommend(study, stage)["treatment"].equals(
            fitted.recommend(study, stage)["treatment"]
        )


@pytest.mark.filterwarnings("error::RuntimeWarning")
@given(st.sampled_from([(52_000, 31_000), (480, 120), (2015, 3), (1.7e9, 3e7), (0, 1e-8)]))
def test_units_do_not_change_the_rule(units):
    study, stages = (
        SCENARIO.sample(1),
        [dtr.Stage("a1", "x1 + I(x1**2)", "x1"), dtr.Stage("a2", "x1 * a1 + x2", "x2 + z2 + a1")],
    )
    scaled = study.assign(**{x: units[0] + units[1] * study[x] for x in ("x1", "x2")})
    standard, result = fit(study, stages), fit(scaled, stages)
    for stage in (1, 2):
        close(result.recommend(scaled, stage), standard.recommend(study, stage))


@pytest.mark.parametrize(("rate", "truth"), [("gamma01", 1), ("gamma10", 0)])
def test_a_rate_on_the_boundary(rate, truth):
    # An estimate may be interior even with no error seen; take the first sample where it is not.
    samples = (dtr.scenarios.two_stage(**{rate: 0.0}).sample(0, k) for k in range(20))
    data, result = next((d, r) for d in samples if (r := fit(d)).rates["estimate"][rate] == 0)
    assert not ((data["y"] == truth) & (data["y_star"] != truth)).any()
    same_fit(result, fit(data, rates=dtr.Rates(**{rate: 0})))
    assert f"{rate} is estimated at 0" in str(result)
    row = result.rates.loc[rate]
    assert np.isnan(row["std_error"])
    assert row["conf_low"] == 0
    at_limit = fit(data, rates=dtr.Rates(**{rate: row["conf_high"]}))
    close(2 * (result.loglik - at_limit.loglik), 3.841459, 1e-4)


@pytest.mark.filterwarnings(QUIET)
@given(st.integers(0, 1000))
def test_small_samples_reach_the_constrained_optimum_with_sound_intervals(replicate):
    scenario = dtr.scenarios.one_stage(300, gamma10=0.03, gamma01=0.01)
    data = scenario.sample(0, replicate)
    result, arrays = fit(data, scenario.stages), baselines.arrays(columns_of(data))

    def log_likelihood(x):
        chance = arrays.offset + arrays.slope * x[5:, None]
        return np.log(chance[0] + (chance[1] - chance[0]) * expit(arrays.design @ x[:5])).sum()

    _, best = maximum(
        log_likelihood, [0] * 5 + [0.05] * 2, [(None, None)] * 5 + [(1e-12, 0.45)] * 2
    )
    close(result.loglik, best)
    assert (np.diff(result.rates[["conf_low", "estimate", "conf_high"]]) >= 0).all()
    assert result.rates["conf_low"].min() >= 0
    assert result.rates["conf_high"].max() < 0.5


def test_every_row_validated_is_ordinary_q_learning():
    data = dtr.scenarios.two_stage(validation_ratio=1).sample()
    result = fit(data)
    same_fit(result, fit(data, surrogate=None))
    close(
        result.rates["estimate"],
        [data.query("y == 0")["y_star"].mean(), 1 - data.query("y == 1")["y_star"].mean()],
    )


@pytest.mark.parametrize("method", ["mle", "naive", "validation"])
@pytest.mark.parametrize("complete", [True, False])
def test_separation_is_named(study, method, complete):
    rare = (study["y_star"] == 1) & (study["y"] == 1) & (study.index < 40)
    data = study.assign(marker=study["y"].fillna(study["y_star"]) if complete else rare)
    data["y_star"] = data["marker"] if complete else data["y_star"]
    found = diagnosis(
        data,
        dtr.Stage("a2", "x1 + marker"),
        method=method,
        accept="selective_validation",
        match="'marker'.*penalty=True",
    )
    assert found == "separation"


def test_collinear_columns_are_named(study):
    data = study.assign(total=3 * study["x1"] - study["x2"])
    stage = dtr.Stage("a2", "x1 + z1 + x2 + total")
    assert diagnosis(data, stage, match="'total' is a combination of 'x1', 'x2'\\.") == "collinear"
    assert (
        diagnosis(
            data.assign(k=5), dtr.Stage("a1", "k"), STAGES[1], match="Stage 1.*'k'.*'Intercept'"
        )
        == "collinear"
    )


def test_a_treatment_with_one_arm(study):
    assert diagnosis(study.assign(a2=1), match="'a2' has only one arm") == "one_arm"
    data = study.assign(a2=study["a2"].where(study["y"].isna(), 1))
    assert diagnosis(data, method="validation", match="no patient on -1") == "one_arm"


def test_a_surrogate_coded_backwards(study):
    assert (
        diagnosis(study.assign(y_star=1 - study["y_star"]), match="coded backwards")
        == "worse_than_chance"
    )


def test_impossible_fixed_rates(study):
    with pytest.raises(dtr.FitError, match="sum to less than 1"):
        dtr.Rates(0.6, 0.4)
    for rates in (dtr.Rates(0.6, 0), dtr.Rates(0, 0.7)):
        assert (
            diagnosis(study, outcome=None, rates=rates, match="above what the observed rate allows")
            == "rate_too_high"
        )
    assert (
        diagnosis(study, rates=dtr.Rates(gamma01=0), match="false negative") == "rate_contradicted"
    )


@pytest.mark.parametrize(
    "options",
    [{"outcome": None}, {"outcome": "blank"}, {"outcome": None, "rates": dtr.Rates(gamma01=0)}],
)
def test_no_validation_and_no_fixed_rates_lists_the_choices(study, options):
    choices = "(?s)validation sample.*fixed rates.*sensitivity.*external.*naive"
    assert diagnosis(study.assign(blank=np.nan), match=choices, **options) == "not_identified"


@pytest.mark.parametrize("solver", ["lbfgs", optax.adam(0.05)], ids=["lbfgs", "adam"])
def test_other_solvers_agree(study, fitted, solver):
    same_fit(fit(study, solver=solver), fitted)


def test_a_solver_that_goes_nowhere_fails(study):
    assert diagnosis(study, solver=optax.sgd(0.0), match="did not converge") == "not_converged"


def test_lbfgs_is_the_fallback(study, fitted, monkeypatch):
    def stalling(model, study, needs_errors, real=fitting._estimate):
        result = real(model, study, needs_errors)
        stalled = result._replace(status=1, reported=0 * result.reported)
        return stalled if model.solver == "newton" else result

    monkeypatch.setattr(fitting, "_estimate", stalling)
    result = fit(study)
    same_fit(result, fitted)
    assert "L-BFGS did" in str(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "niave"}, "Did you mean 'naive'"),
        ({"surrogate": None, "outcome": None}, "Name the outcome"),
        ({"surrogate": None, "rates": dtr.Rates(0.1, 0.1)}, "no surrogate="),
        ({"method": "validation", "outcome": None}, "needs the true outcome"),
        ({"outcome": "y_star"}, "given twice"),
        ({"rates": (0.1, 0.1)}, "must be a jaxdtr.Rates"),
        ({"weights": np.ones(3)}, "name of a column"),
        ({"weights": "x1"}, "cannot be negative"),
        ({"solver": "bfgs"}, "lbfgs"),
        ({"covariance": "model", "cluster": "z1"}, "no weights, clusters or dropout"),
    ],
)
def test_bad_options(study, options, message):
    with pytest.raises(dtr.InputError, match=message):
        fit(study, **options)


def test_the_summary_says_where_a_rule_on_one_measurement_turns():
    scenario = dtr.scenarios.one_stage()
    result = fit(scenario.sample(), scenario.stages)
    intercept, slope = blips(result)
    close(
        float(str(result).split("Give a = 1 if x <= ")[1].split(";")[0]), -intercept / slope, 0.01
    )
    assert result.rules(formula=True) == [
        f"Give a = 1 if {intercept:.3g} - {-slope:.3g} * x > 0; otherwise a = -1."
    ]
