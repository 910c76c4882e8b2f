"""Multiple imputation of covariates: the imputations, their pooling, and advice despite a gap."""

import json
import pickle

import messy_trials
import numpy as np
import pandas as pd
import pytest
from helpers import QUIET, SCENARIO, STAGES, blips, close, estimates, fit, heard, is_near, same_fit
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logit

import jaxdtr as dtr
from jaxdtr._fit.estimates import Estimates
from jaxdtr._fit.pooling import pooled_tests

FEW = dtr.Impute(4, seed=1)
TERMS = "x + male + kind"
TAILORED = [dtr.Stage("a1"), dtr.Stage("a2", f"{TERMS} + a1", TERMS)]
TRUTH = {"Intercept": 0.2, "x": 0.5, "male": -0.6, "kind[T.b]": 0.6, "kind[T.c]": -0.6}


def with_gaps(data):
    row = np.arange(len(data))
    by_report = (row % 3 == 0) & (data["y_star"] == 0) & (data["a2"] == 1)
    masks = {"x1": row % 7 == 3, "z2": row % 4 == 1, "x2": by_report}
    return data.assign(**{name: data[name].mask(mask) for name, mask in masks.items()})


def tailored(n, arms=2, seed=1):
    how = {"n": n, "parameters": {"arms": arms, "has_gaps": True}}
    return dtr.Scenario.from_numpy(messy_trials.tailored, TAILORED, **how).sample(seed)


def tables_of(result):
    return [part.analysis.frame for part in result._solved.parts]


def stack_of(tables, first=1):
    return pd.concat([each.assign(**{".imp": k}) for k, each in enumerate(tables, first)])


@pytest.fixture(scope="module")
def imputed():
    return fit(with_gaps(SCENARIO.sample(1)), missing=FEW)


@pytest.mark.slow
def test_the_reference_numbers(two_stage):
    result = fit(with_gaps(two_stage), missing=dtr.Impute(400), penalty="small_trial")
    close(blips(result), [0.005, 0.066, 0.358, 0.548, 0.691], 0.015)
    close(blips(result, "std_error"), [0.184, 0.093, 0.115, 0.103, 0.112], 0.015)


def rubin(tables):
    """The estimate, error, degrees of freedom and fraction of missing information, as in mice."""
    count, each = len(tables), np.array([table["estimate"] for table in tables])
    within = np.mean([table["std_error"] ** 2 for table in tables], axis=0)
    increase = (1 + 1 / count) * each.var(axis=0, ddof=1) / within
    df = (count - 1) * (1 + 1 / increase) ** 2
    return (
        each.mean(axis=0),
        np.sqrt(within * (1 + increase)),
        df,
        (increase + 2 / (df + 3)) / (increase + 1),
    )


@pytest.mark.filterwarnings(QUIET)
def test_coefficients_effects_and_values_follow_rubins_rules(imputed):
    fits = [fit(table) for table in tables_of(imputed)]
    questions = [lambda f: f.tidy(), lambda f: f.effects(2).iloc[[2]]]
    for question in questions:
        (estimate, error, df, _), table = rubin(list(map(question, fits))), question(imputed)
        close(table[["estimate", "std_error"]].T, [estimate, error], 1e-9)
        close(table["conf_high"], estimate + stats.t.ppf(0.975, df) * error, 1e-8)
    *each, table = (f.value([1, -1]) for f in (*fits, imputed))
    estimate, error, df, _ = rubin(each)
    close(table[["estimate", "std_error"]].T, [estimate, error], 1e-9)
    # A value's limits are on the logit scale, and its sandwich's noise leaves fewer df still.
    reach = (logit(table["conf_high"]) - logit(estimate)) * estimate * (1 - estimate) / error
    assert (reach >= stats.t.ppf(0.975, df) - 1e-8).all()
    assert (reach <= stats.t.ppf(0.975, 2) + 1e-8).all()
    np.testing.assert_allclose(reach.iloc[2], stats.t.ppf(0.975, df)[2], rtol=0.02)  # the plug-in
    close(imputed.tidy()["missing_information"], rubin([f.tidy() for f in fits])[3], 1e-9)
    assert (imputed.n_obs, imputed.dropped.empty, np.isnan(imputed.loglik)) == (2000, True, True)


@pytest.mark.filterwarnings(QUIET)
def test_the_estimated_rule_and_its_risks_are_the_pooled_ones(imputed):
    fits = [fit(table) for table in tables_of(imputed)]
    estimate, error, *_ = rubin([each.value(imputed) for each in fits])
    close(imputed.value(folds=1)[["estimate", "std_error"]].T, [estimate, error], 1e-9)
    assert (imputed.value()["std_error"] >= 0.95 * error).all()
    new = SCENARIO.sample(2)[:5]
    each = [f.predict(new, 1, level=0.95).rename(columns={"probability": "estimate"}) for f in fits]
    close(imputed.predict(new, 1, level=0.95).iloc[:, :2].T, rubin(each)[:2], 0.01)


def test_joint_tests_have_their_size():
    rng, p_values = np.random.default_rng(0), []
    for _ in range(3000):  # With a third of the information missing, and no effect.
        each = rng.normal(size=3) * np.sqrt(1.5) + rng.normal(size=(10, 3)) * np.sqrt(0.5)
        pooled = Estimates.pooled([Estimates(row, np.eye(3)) for row in each])
        squares = [{"df": 3, "p_value": stats.chi2.sf(row @ row, 3)} for row in each]
        p_values.append([pooled.test()["p_value"], pooled_tests(squares)["p_value"]])
    close((np.array(p_values) < 0.05).mean(axis=0), 0.05, 0.015)


def test_a_test_of_one_term_is_that_of_its_table(imputed):
    row = imputed.test_tailoring().query("stage == 1 and hypothesis == 'no tailoring'")
    close(row["p_value"], blips(imputed, "p_value")[1], 1e-9)
    fits = [fit(table).test_constant_rates("a2")["p_value"] for table in tables_of(imputed)]
    assert min(fits) - 0.05 < imputed.test_constant_rates("a2")["p_value"] < max(fits) + 0.05


@pytest.mark.filterwarnings(QUIET)
def test_numbers_yes_no_columns_and_categories_keep_their_tailoring():
    data = tailored(20_000)
    result = fit(data, TAILORED, missing=dtr.Impute(5))
    assert all(is_near(result, truth, 2, term) for term, truth in TRUTH.items())
    assert not is_near(fit(data, TAILORED, accept="selective_gap"), 0.2, 2)
    for table in tables_of(result):
        assert table.where(data.notna()).equals(data.where(data.notna()))
        assert all(table[name].isin(data[name].dropna()).all() for name in ("x", "male", "kind"))


def test_a_gap_copies_a_patient_of_its_own_sequence_unless_that_is_small():
    data = tailored(600).assign(x=lambda d: d["x"] + 100 * d["a1"] + 10 * d["a2"])
    for table in tables_of(fit(data, TAILORED, missing=FEW, penalty=True)):
        assert (table["x"] - 100 * data["a1"] - 10 * data["a2"]).abs().max() < 5
    small, _ = heard(fit, tailored(100, arms=5), TAILORED, missing=FEW, penalty=True)
    assert any("too small to impute within" in note for note in small.notes)


@settings(max_examples=6)
@given(
    st.integers(0, 1000),
    st.floats(-1e3, 1e3),
    st.sampled_from([-1e-3, 40.0]),
    st.sampled_from([2, 5]),
)
def test_units_labels_and_the_rows_order_do_not_change_the_imputations(seed, shift, scale, arms):
    data = tailored(250, arms, seed)
    changed = data.assign(
        x=scale * data["x"] + shift,
        male=data["male"].map({0: "yes", 1: "no"}),
        kind=data["kind"].map({"a": "z", "b": "k", "c": "l"}),
        a1=-data["a1"],
    ).sample(frac=1, random_state=seed)
    results = [
        heard(fit, each, TAILORED, missing=FEW, penalty="small_trial")[0]
        for each in (data, changed)
    ]
    close(
        results[0].effects(2)[["estimate", "std_error"]],
        results[1].effects(2)[["estimate", "std_error"]],
    )


def test_the_seed_decides_the_imputations(imputed):
    data = with_gaps(SCENARIO.sample(1))
    same_fit(imputed, fit(data, missing=FEW), 0)
    assert np.abs(blips(imputed) - blips(fit(data, missing=dtr.Impute(4, seed=2)))).min() > 1e-6
    assert data.equals(with_gaps(SCENARIO.sample(1)))


def test_what_a_patient_was_never_meant_to_have_stays_blank(study):
    data, row = study.astype(float).assign(responded=study.index % 3 == 0), study.index
    has_left = ~data["responded"] & (row % 10 == 1)
    data.loc[data["responded"] | has_left, ["x2", "z2", "a2"]] = np.nan
    data.loc[has_left | (row % 10 == 2), ["y", "y_star"]] = np.nan
    is_gap = data["a2"].notna() & (row % 7 == 0)
    data["x2"] = data["x2"].mask(is_gap)
    stages = [STAGES[0], dtr.Stage("a2", "x1 + z1*a1 + x2", "z2", eligible="not responded")]
    result, _ = heard(fit, data, stages, missing=FEW)
    for table in tables_of(result):
        assert table.drop(columns="x2").equals(data.drop(columns="x2"))
        assert table["x2"].notna().equals(data["x2"].notna() | is_gap)
    assert f"(x2: {is_gap.sum()})" in str(result)


@pytest.mark.filterwarnings(QUIET)
def test_a_column_that_one_sequence_never_has_is_not_made_up(study):
    data = with_gaps(study).assign(x2=study["x2"].mask((study["a1"] == 1) & (study["a2"] == 1)))
    stages = [STAGES[0], dtr.Stage("a2", "x1 + z1*a1 + x2", "z2")]
    with pytest.warns(dtr.AnalysisWarning, match=f"x2: {data['x2'].isna().sum()}"):
        fit(data, stages, missing=FEW, accept="unoffered_arm")


def test_with_no_gaps_it_is_the_ordinary_fit(study, fitted):
    result = fit(study, missing=FEW)
    same_fit(result, fitted, 1e-12)
    close(result.test_tailoring()["p_value"], fitted.test_tailoring()["p_value"], 1e-12)
    assert "No covariate had a gap" in str(result)


def test_knots_and_scales_are_those_of_one_imputation(study):
    data = with_gaps(study)
    plain, scaled = (
        fit(data, dtr.Stage("a2", f"{x} + z2", x), missing=FEW) for x in ("x1", "scale(x1)")
    )
    close(scaled.recommend(study)[["blip"]], plain.recommend(study)[["blip"]], 1e-8)
    close(scaled.value()["estimate"], plain.value()["estimate"], 1e-8)


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize(
    "options",
    [
        {"method": "design_based", "weights": "w"},
        {"learning": "g_estimation"},
        {"cluster": "site", "dropout": ["1", "x2"]},
        {
            "reference": dtr.Rates(0.05, 0.05),
            "not_at_random": dtr.NotAtRandom(0.3),
            "penalty": True,
        },
    ],
    ids=lambda options: next(iter(options)),
)
def test_other_options_are_pooled_like_any_fit(study, options):
    data = with_gaps(study).assign(w=1 + study.index % 3, site=study.index % 12)
    data.loc[data.index % 9 == 0, ["y", "y_star"]] = np.nan
    result = fit(data, missing=FEW, **options)
    tables = [fit(table, **options).tidy() for table in tables_of(result)]
    close([estimates(result), estimates(result, "std_error")], rubin(tables)[:2], 1e-9)
    widths = [(t["conf_high"] - t["estimate"]) / t["std_error"] for t in (result.tidy(), tables[0])]
    assert (widths[0] >= widths[1]).all()
    assert np.isfinite([*result.value()["std_error"], *result.test_tailoring()["p_value"]]).all()


def test_a_stack_made_elsewhere_is_pooled_in_any_order(imputed, tmp_path):
    original = with_gaps(SCENARIO.sample(1))
    stack = stack_of([original, *tables_of(imputed)], first=0).rename(columns={".imp": "_mi_m"})
    stack.assign(_mi_id=stack.index).sample(frac=1, random_state=0).to_csv(tmp_path / "long.csv")
    result = fit(tmp_path / "long.csv", missing=dtr.Impute(column="_mi_m"))
    same_fit(result, imputed, 1e-9)
    assert "imputed 4 times in the data, numbered by _mi_m" in " ".join(str(result).split())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda stack: stack[:-1], "differ in size .*4 has 1,999"),
        (lambda stack: stack[:2000], "numbers 1 imputation"),
        (lambda stack: stack.assign(**{".imp": range(1, 8001)}), "at least 2 completed tables"),
        (
            lambda stack: stack.assign(**{".imp": stack[".imp"].replace(2, np.nan)}),
            "is blank, or declared missing, in",
        ),
        (lambda stack: stack.assign(y=stack["y"].fillna(stack[".imp"] % 2)), "'y', or who"),
        (
            lambda stack: stack.assign(
                z1=stack["z1"]
                .map({1: "a", -1: "b"})
                .mask((stack[".imp"] == 2) & (stack.index < 9), "c")
            ),
            "same levels",
        ),
    ],
)
def test_a_faulty_stack_is_refused(imputed, change, message):
    with pytest.raises(dtr.InputError, match=message):
        fit(change(stack_of(tables_of(imputed))), missing=dtr.Impute(column=".imp"))


def test_what_cannot_be_done_is_refused_by_name(imputed, study):
    how = {"surrogate": "y_star", "missing": FEW}
    refused = {
        "'x2' has no recorded value": lambda: fit(study.assign(x2=np.nan), missing=FEW),
        "imputations must be a whole number of at least 2": lambda: dtr.Impute(1),
        "already made": lambda: dtr.Impute(5, column=".imp"),
        "The bootstrap does not allow for imputed": imputed.bootstrap,
        "impute again in every resample": lambda: imputed.value(bootstrap=10),
        "A profile interval does not allow": imputed.profile,
        "does not cover imputed covariates": lambda: imputed.verify_next(5, "stage2.blip.z2"),
        "A bias analysis does not": lambda: dtr.bias_analysis(study, STAGES, **how),
        "A problem does not": lambda: dtr.problem(study, STAGES, outcome="y", **how),
        "Use the pooled": lambda: dtr.sensitivity(study, STAGES, **how, bootstrap=10),
    }
    for message, call in refused.items():
        with pytest.raises(dtr.InputError, match=message):
            call()


def test_failed_imputations_are_counted_and_not_pooled(imputed):
    tables = [each.assign(marker=each.index % 2) for each in tables_of(imputed)]
    tables[2] = tables[2].assign(marker=1 * ((tables[2]["y"] == 1) & (tables[2].index < 60)))
    with pytest.raises(dtr.FitError, match="1 of 4 imputations could not be fitted. Separation"):
        fit(stack_of(tables), dtr.Stage("a2", "marker"), missing=dtr.Impute(column=".imp"))


def test_a_new_patient_with_a_gap_gets_the_regression_of_the_blip(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxdtr._results.regime.incomplete._BLUR", 0.0)
    study = SCENARIO.sample(1)
    study["z2"] = (study["x2"] * study["a1"] + study["z2"]).round(2)  # so that history tells of it
    result = fit(with_gaps(study), missing=FEW)
    result.save(tmp_path / "regime.json")
    regime, new = dtr.load(tmp_path / "regime.json"), study[:6].astype(float)
    new.loc[:3, "z2"], new.loc[3, "x1"] = np.nan, np.nan
    with pytest.warns(
        dtr.AnalysisWarning, match=r"4 of 6 rows lack a tailoring variable \(z2: 4\)"
    ):
        advice = regime.recommend(new, 2)
    assert list(advice["to_measure"]) == ["z2"] * 4 + [""] * 2
    assert advice[4:].equals(result.recommend(study[4:6], 2))
    stack = pd.concat(tables_of(result), ignore_index=True).assign(one=1.0)
    stack["blip"] = result.recommend(stack, 2)["blip"]
    for row, known in enumerate([["one", "x1", "z1", "x2"]] * 3 + [["one", "z1", "x2"]]):
        alike = stack[stack["a1"] == new.loc[row, "a1"]]
        slopes = np.linalg.lstsq(alike[known], alike["blip"])[0]
        close(advice.loc[row, "blip"], new.assign(one=1.0).loc[row, known] @ slopes, 1e-9)
    alone, _ = heard(regime.recommend, pd.DataFrame({"z2": [np.nan], "a1": [np.nan]}), 2)
    close(alone["blip"], stack["blip"].mean(), 1e-9)
    assert alone.loc[0, "to_measure"] == "z2, a1"
    pd.testing.assert_frame_equal(regime.tidy(), result.tidy())


def test_a_saved_regime_gives_no_patient_away(tmp_path):
    data = tailored(400).assign(site=np.where(np.arange(400) == 7, "rare", "usual"))
    data.loc[7, ["x", "male", "kind"]] = 3.0, 1.0, "a"
    saved, filler = [], {"x": 0.0}
    for x in (3.0, -3.0):  # Only this patient has their site, so its products would show their x.
        stack = stack_of([data.assign(x=data["x"].mask(data.index == 7, x)).fillna(filler)] * 2)
        stage, options = dtr.Stage("a2", "x + site", "x"), {"missing": dtr.Impute(column=".imp")}
        options |= {"penalty": True, "accept": "alike_imputations"}
        heard(fit, stack, stage, **options)[0].save(tmp_path / "regime.json")
        saved.append(json.loads((tmp_path / "regime.json").read_text())["regime"]["histories"])
    assert saved[0] == saved[1]
    assert str(saved[0]).count(".") < 40


def test_tables_by_patient_do_not_pass_a_guess_for_a_measurement(imputed):
    data = with_gaps(SCENARIO.sample(1))
    with pytest.warns(dtr.AnalysisWarning, match="get no prediction"):
        assert imputed.predict().isna().equals(data[["x1", "x2", "z2"]].isna().any(axis=1))
    is_unknown = imputed.followed()["stage2"].isna()
    assert 0 < is_unknown.sum() == (is_unknown & data["z2"].isna()).sum()
    counts = imputed.effects(2, by="z2").groupby("z2").size()
    assert counts.to_dict() == {-1: 4, 1: 4}


def test_the_report_and_a_pickle(imputed, tmp_path):
    imputed.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.count("were imputed 4 times, by predictive mean matching") == 2
    assert "two rules differ" in page
    assert str(pickle.loads(pickle.dumps(imputed))) == str(imputed)


@pytest.mark.slow
@pytest.mark.filterwarnings(QUIET)
def test_in_a_simulation_and_with_a_method():
    how = {
        "n": 400,
        "parameters": {"arms": 2, "has_gaps": True},
        "options": {"penalty": "small_trial"},
    }
    truth = {(2, term): value for term, value in TRUTH.items()} | {(1, "Intercept"): 0.15}
    scenario = dtr.Scenario.from_numpy(messy_trials.tailored, TAILORED, truth=truth, **how)
    simulation = dtr.simulate(scenario, 60, methods={"imputed": {"missing": FEW}})
    summary = simulation.summary()
    assert (summary["bias"].abs() < 4 * summary["bias_mcse"]).all()
    assert summary["coverage"].min() > 0.85
    first = simulation.tidy().query("replicate == 0 and component == 'blip'")
    single = fit(scenario.sample(), TAILORED, missing=FEW, penalty="small_trial")
    close(first[["estimate", "conf_low"]].T, [blips(single), blips(single, "conf_low")])
    assert len(simulation.summary(of="rates")) == 2
    with pytest.raises(dtr.InputError, match="imputes covariates"):
        dtr.simulate(scenario, 2, methods={"imputed": {"missing": FEW}}, bootstrap=5)
    plain = dtr.Method(lambda p, key: p.backwards(p.solve()))
    same_fit(
        single, fit(scenario.sample(), TAILORED, missing=FEW, penalty="small_trial", method=plain)
    )
