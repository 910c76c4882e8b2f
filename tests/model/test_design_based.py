"""The correction that needs no model of the errors."""

import numpy as np
import pytest
import wrong_models
from helpers import (
    QUIET,
    blips,
    close,
    estimates,
    fit,
    same_fit,
    stacked,
    unbiased_with_coverage,
)
from scipy.special import expit

import jaxdtr as dtr

pytestmark = pytest.mark.usefixtures("unoptimised")
SCENARIO = wrong_models.UNBLINDED


def by_design(data, stages=SCENARIO.stages, **options):
    return fit(data, stages, **{"method": "design_based"} | options)


@pytest.fixture
def data():
    return SCENARIO.sample(1)


@pytest.fixture(scope="module")
def result():
    return by_design(SCENARIO.sample(1))


def test_weighted_with_a_formula_against_numpy(data):
    data["w"] = np.random.default_rng(0).uniform(0.5, 2, len(data))
    x, z, a, s, y, w = (data[c].to_numpy(float) for c in ("x", "z", "a", "y_star", "y", "w"))
    design, seen = np.column_stack([x * 0 + 1, z, x, a, a * x]), ~np.isnan(y)
    terms, y = np.column_stack([x * 0 + 1, s, x]), np.nan_to_num(y)

    def equations(at):
        working, (g10, g01), chance, own = np.split(at, [5, 7, 10])
        p, pi = expit(design @ working), expit(terms @ chance)
        one, zero = p * np.where(s, 1 - g01, g01), (1 - p) * np.where(s, g10, 1 - g10)
        m = one / (one + zero)
        filled, augmented = np.where(seen, y, m), m + seen / pi * (y - m)
        parts = [
            design.T * (filled - p),
            [(1 - filled) * (s - g10), filled * (1 - s - g01)],
            terms.T * (seen - pi),
            design.T * (augmented - expit(design @ own)),
        ]
        return (np.vstack(parts) * w).T

    guess = [1, 0.5, -1, 0.5, -0.5]
    root, errors = stacked(equations, [*guess, 0.15, 0.15, -1, 0, 0, *guess])
    result = by_design(data, weights="w", validation_chance="y_star + x")
    close(estimates(result), root[10:])
    close(estimates(result, "std_error"), errors[10:])


def test_a_known_chance_in_every_form(data):
    known = by_design(data, validation_chance=dtr.Known("pi"))
    same_fit(known, by_design(data, validation_chance=data["pi"].to_numpy()))
    assert "Chance of validation: known." in str(known)


def test_with_everyone_validated_it_is_ordinary_q_learning(data):
    same_fit(by_design(data, outcome="y_all"), dtr.fit(data, SCENARIO.stages, outcome="y_all"))


@pytest.mark.filterwarnings("ignore:gamma01 is estimated at 0")
def test_those_with_the_truth_and_no_reading_count_once(data):
    data["y_star"] = data["y_star"].mask(data.index >= 20)
    data["y"] = data["y_all"].mask(data.index == 0)
    ordinary = dtr.fit(data, SCENARIO.stages, outcome="y_all")
    with pytest.warns(dtr.AnalysisWarning, match="count as only"):
        close(blips(by_design(data, validation_chance="1")), blips(ordinary), 0.01)


def test_all_who_report_success_may_be_validated(data):
    data["y"] = data["y_all"].where(data["y"].notna() | (data["y_star"] == 1))
    fitted = by_design(data, validation_chance="y_star")
    assert (np.abs(blips(fitted) - [0.5, -0.5]) < 3 * blips(fitted, "std_error")).all()
    share = data["y"].notna().groupby(data["y_star"]).transform("mean")
    close(blips(fitted), blips(by_design(data, validation_chance=share)))


def test_a_replicate_is_a_fit_to_its_resample(data, result):
    boot = result.bootstrap(8, seed=2)
    again = by_design(data.loc[data.index.repeat(boot.counts(5))].reset_index(drop=True))
    close(boot.draws.iloc[5, :5], estimates(again))


def test_it_is_saved_whole_and_predicts_by_its_own_coefficients(data, result, tmp_path):
    result.save(tmp_path / "regime.json")
    loaded = dtr.load(tmp_path / "regime.json")
    same_fit(loaded, result, 0)
    terms = np.column_stack([data["x"] * 0 + 1, data[["z", "x", "a"]], data["a"] * data["x"]])
    close(loaded.predict(data), expit(terms @ estimates(result)))
    assert (loaded.settings["method"], np.isnan(loaded.loglik)) == ("design_based", True)


def test_its_calibration_is_against_the_true_outcome(data, result):
    table = result.calibration(4)
    quarter = result.predict().rank(pct=True).mul(4).apply(np.ceil)
    truth = data["y_all"].groupby(quarter).mean().to_numpy()
    assert (np.abs(table["observed"] - truth) < table["conf_high"] - table["conf_low"]).all()
    close(table["implied"] @ table["patients"], table["observed"] @ table["patients"], 1e-4)


@pytest.mark.parametrize(
    ("unreached", "options", "message"),
    [
        ("y_star == 0", {}, "patients whose 'y_star' is 0 was validated"),
        ("y_star == 0", {"validation_chance": 0.3}, "patients whose 'y_star' is 0"),
        ("z == 1", {}, "marked out by 'z'"),
        ("y_star == 1 and a == 1", {}, "'y_star' is 1, marked out by 'a'"),
        ("site == 3", {"validation_chance": "y_star + C(site)"}, r"marked out by 'C\(site\)\[T.3"),
        ("x > 1.5", {"validation_chance": dtr.Known("reach")}, "validation_chance is 0 for"),
    ],
)
def test_a_group_with_no_chance_is_refused(data, unreached, options, message):
    data["site"] = data.index % 10
    never = data.eval(unreached)
    data = data.assign(y=data["y"].mask(never), reach=data["pi"].mask(never, 0))
    with pytest.raises(dtr.FitError, match=f"{message}.*Only the likelihood works"):
        by_design(data, **options)


@pytest.mark.filterwarnings(QUIET)
def test_small_sites_that_luck_passed_over_are_not_refused(data):
    rng = np.random.default_rng(0)
    data = data.assign(site=data.index % 60, y=data["y_all"].where(rng.random(len(data)) < 0.03))
    assert data["y"].isna().groupby(data["site"]).all().sum() > 10
    notes = by_design(data, dtr.Stage("a", "x + C(site)"), penalty=True).notes
    assert any("the chance of validation is near 0" in note for note in notes)


def test_a_reading_that_cannot_err_needs_no_test(data):
    data["y_star"] |= data["y_all"]
    data["y"] = data["y"].mask(data["y_star"] == 0)
    result = by_design(data, rates=dtr.Rates(gamma01=0))
    filled = data.assign(y=data["y"].mask(data["y_star"] == 0, 0))
    same_fit(result, by_design(filled, rates=dtr.Rates(gamma01=0)))
    assert (np.abs(blips(result) - [0.5, -0.5]) < 3 * blips(result, "std_error")).all()


@pytest.mark.parametrize(
    ("chance", "message"), [(0.3, "'y_star' is 0 a chance of 0.3"), ("x", r"y_star \* \(a\) \+ x")]
)
def test_a_chance_that_ignores_the_reading_is_refused(data, chance, message):
    with pytest.raises(dtr.InputError, match=message):
        by_design(data, validation_chance=chance)


def test_quotas_by_arm_and_reading_are_allowed_for(data):
    data["y"] = data["y_all"].where(data.groupby(["a", "y_star"]).cumcount() < 100)
    result = by_design(data)
    assert "products with the arms" in result.notes[0]
    assert (np.abs(blips(result) - [0.5, -0.5]) < 3 * blips(result, "std_error")).all()
    assert by_design(data, validation_chance="y_star * (a)").notes == []


def test_only_those_who_could_be_chosen_need_the_formula_s_columns(data):
    data["y_star"] |= data["y_all"]
    data = data.assign(
        y=data["y"].where(data["y_star"] == 1), u=data["x"].where(data["y_star"] == 1)
    )
    options = {"rates": dtr.Rates(gamma01=0)}
    same_fit(*(by_design(data, validation_chance=name, **options) for name in "ux"))


def test_no_root_is_separation_and_the_penalty_gives_one(data):
    """Ten report success, and the two who are checked, each standing for ten, had failed."""
    data["rare"] = 1 * (data.index < 40)
    data.loc[:39, ["y_star", "y"]] = np.column_stack([data.index[:40] < 20, [np.nan] * 40]) * 1.0
    data.loc[:3, "y"], data.loc[30, "y"] = 0.0, 0.0
    options = {
        "stages": dtr.Stage("a", "x + rare"),
        "validation_chance": data["pi"].mask(data["rare"] == 1, 0.05),
    }
    with pytest.raises(dtr.FitError, match="design-based equations") as raised:
        by_design(data, **options)
    assert raised.value.diagnosis == "separation"
    assert np.isfinite(estimates(by_design(data, **options, penalty=True), "std_error")).all()


def test_a_weak_penalty_changes_little(data, result):
    weak = by_design(data, penalty=dtr.Penalty(1e4))
    same_fit(weak, result, 1e-4)
    assert abs(blips(by_design(data, penalty=dtr.Penalty(0.05)))[1]) < 0.6 * abs(blips(result)[1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outcome": None}, "needs the true outcome"),
        ({"surrogate": None}, "needs surrogate="),
        ({"validation_chance": 0}, "above 0"),
        ({"validation_chance": "0.3"}, "Drop the quotes"),
        ({"validation_chance": "y"}, "an outcome"),
        ({"validation_chance": dtr.Known("x")}, "above 0 and at most 1"),
        ({"validation_chance": [0.3, 0.4]}, "a value for each row"),
        ({"validation_chance": 0.3, "method": "naive"}, "uses no validation_chance"),
        ({"covariance": "model"}, "meant not to"),
        ({"rates": dtr.Rates(0, 0)}, "could be wrong"),
    ],
)
def test_what_makes_no_sense_is_refused(data, options, message):
    with pytest.raises(dtr.InputError, match=message):
        by_design(data, **options)


def test_it_has_no_profile_and_no_rates_to_vary(data, result):
    with pytest.raises(dtr.InputError, match="maximises no likelihood"):
        result.profile()
    with pytest.raises(dtr.InputError, match="none to vary"):
        dtr.sensitivity(data, SCENARIO.stages, surrogate="y_star", method="design_based")


@pytest.mark.slow
def test_it_covers_where_constant_rates_fail():
    known = {"method": "design_based", "validation_chance": dtr.Known("pi")}
    study = dtr.simulate(
        SCENARIO, 400, methods={"mle": {}, "fitted": "design_based", "known": known}
    )
    summary = study.summary().set_index("method")
    assert summary["coverage"]["mle"].iloc[0] < 0.2
    unbiased_with_coverage(summary.drop("mle"))
    replicate = study.tidy().query("replicate == 7 and method == 'fitted' and stage > 0")
    close(replicate[["estimate", "std_error"]], study.refit(7, "fitted").tidy().iloc[:, 3:5])
