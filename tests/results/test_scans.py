"""Sensitivity analysis over odds ratios of gaps, and over rates that differ by arm."""

import pickle

import numpy as np
import pytest
from helpers import (
    QUIET,
    STAGES,
    blips,
    both_gaps,
    close,
    estimates,
    fit,
    heard,
    same_fit,
    with_losses,
)

import jaxdtr as dtr

ROLES = {"surrogate": "y_star", "outcome": "y"}
CLAIMS = {"rates": dtr.Rates(gamma01=0), "method": "mle"}
SCENARIO = dtr.scenarios.two_stage(gamma10=0.2, gamma01=0.0, validation_ratio=0.6)
ANY_CHANCES = {"accept": "propensity_contradicted"}  # Scans must equal fits, whatever is stated.
BY_ARM = {"a2 == 1": [0.05, 0.35], "a2 == -1": 0.1}
REGIMES = {"A": [-1, 1], "B": [-1, -1]}


@pytest.fixture(scope="module")
def scan():
    assumed = [both_gaps({"a2 == 1": ratio}) for ratio in (0.05, 1, 0.4)]
    return dtr.sensitivity(
        with_losses(SCENARIO.sample(1)),
        STAGES,
        **ROLES,
        **CLAIMS,
        **ANY_CHANCES,
        not_at_random=assumed,
    )


def single(ratio):
    data = with_losses(SCENARIO.sample(1))
    return heard(fit, data, **CLAIMS, **ANY_CHANCES, not_at_random=both_gaps({"a2 == 1": ratio}))[0]


def test_the_reference_tipping_points(two_stage):
    assumed = [both_gaps({"a2 == 1": ratio}) for ratio in (1, 0.3, 0.05)]
    how = ROLES | {"gamma01": 0, "penalty": "small_trial", "not_at_random": assumed}
    points = dtr.sensitivity(with_losses(two_stage), STAGES, **how).tipping_points()
    found = points.query("stage == 2").set_index("change")["lost where a2 == 1"]
    close(found[["loses significance", "becomes negative"]], [0.529317, 0.097504], 2e-6)


@pytest.mark.filterwarnings(QUIET)
def test_each_point_is_its_own_fit_with_its_risks_and_values(scan):
    assert list(scan.status) == ["lost where a2 == 1", "refused where a2 == 1", "status"]
    tables = scan.tidy(), scan.effects(by="z1"), scan.value(REGIMES, propensity=0.5)
    for ratio in (1, 0.4):
        own = single(ratio - 1e-12)  # At 1 itself, a fit has no model of the gaps.
        expected = own.tidy(), own.effects(by="z1"), own.value(REGIMES, propensity=0.5)
        for table, wanted in zip(tables, expected, strict=True):
            rows = table[table["lost where a2 == 1"] == ratio]
            close(rows[["estimate", "conf_low"]], wanted[["estimate", "conf_low"]], 1e-9)


@pytest.mark.filterwarnings(QUIET)
def test_tipping_points_of_risks_and_regimes_are_where_a_fit_crosses(scan):
    (row,) = scan.tipping_points(of="effects", stage=2).to_dict("records")
    assert (row["term"], row["change"]) == ("a2 = 1 minus a2 = -1", "gains significance")
    close(single(row["lost where a2 == 1"]).effects(2)["conf_high"][2], 0)
    regimes = {"A": [1, 1], "B": [1, -1]}
    differences = scan.value(regimes, estimator="plug_in").query("regime == 'A - B'")
    points = scan.tipping_points(of="value", regime=regimes, estimator="plug_in")
    assert (
        len(points)
        == np.ptp(1 * (differences[["estimate", "conf_low", "conf_high"]] > 0), axis=0).sum()
        > 0
    )
    row = points.iloc[0]
    table = single(row["lost where a2 == 1"]).value(regimes, estimator="plug_in")
    close(table.loc[2, ["estimate", "conf_low", "conf_high"]].abs().min(), 0)
    assert row["term"] == "A minus B"


def test_the_plots_and_the_summary(scan, tmp_path):
    lines = scan.plot(terms="stage2.blip.Intercept").axes[0].lines
    close(lines[0].get_xydata(), [[r, blips(single(r))[2]] for r in (0.05, 0.4, 1)])
    titles = [axes.get_title() for axes in scan.plot(of="effects", stage=2).axes]
    assert titles == ["stage 2: a2 = -1", "stage 2: a2 = 1", "stage 2: a2 = 1 minus a2 = -1"]
    summary = " ".join(str(pickle.loads(pickle.dumps(scan))).split())
    assert "Stage 2, Intercept: becomes negative at lost = refused = 0." in summary
    assert "Risks over the grid" in summary
    single(0.4).report(tmp_path / "report.html", sensitivity=scan)
    assert "Sensitivity to outcomes missing for a reason" in (tmp_path / "report.html").read_text()
    with pytest.raises(dtr.InputError, match="Use plot"):
        scan.plot_contour()


def test_lines_run_through_each_family_and_each_axis_of_a_product():
    data, how = with_losses(SCENARIO.sample(1))[:500], ROLES | CLAIMS | {"penalty": True}

    def lines(assumed):
        grid = dtr.sensitivity(data, STAGES, **how, not_at_random=assumed)._grid
        return sorted((grid.name(line.along), len(line.points)) for line in grid.lines)

    families = [dtr.NotAtRandom(each) for r in (1, 0.5, 0.2) for each in (r, {"a2 == 1": r})]
    assert lines(families) == [("lost", 3), ("lost where a2 == 1", 3)]
    crossed = [dtr.NotAtRandom(a, b, asked="y_star == 1") for a in (0.5, 0.2) for b in (1, 0.3)]
    assert lines(crossed) == [("lost", 2)] * 2 + [("refused", 2)] * 2
    assert lines([crossed[0], crossed[3]]) == [("lost and refused", 2)]


def test_every_point_has_the_scale_that_early_loss_calls_for():
    data = with_losses(SCENARIO.sample(1)).astype(float)
    data.loc[data.index % 7 == 1, ["x2", "z2", "a2", "y_star", "y"]] = np.nan
    result = dtr.sensitivity(
        data, STAGES, **ROLES, **CLAIMS, not_at_random=[both_gaps(1), both_gaps(0.5)]
    )
    nearly, _ = heard(fit, data, **CLAIMS, not_at_random=both_gaps(1 - 1e-12))
    assert nearly.settings["pseudo_outcome"] == "probability"
    close(result.tidy().query("lost == 1")["estimate"], estimates(nearly))


def test_rates_by_arm_are_those_of_each_patient(study):
    result = dtr.sensitivity(study, STAGES, surrogate="y_star", gamma10=BY_ARM, gamma01=0.1)
    listed = [{"a2 == 1": 1 - rate, "a2 == -1": 0.9} for rate in (0.05, 0.35)]
    same_fit(
        result, dtr.sensitivity(study, STAGES, surrogate="y_star", specificity=listed, gamma01=0.1)
    )
    each = dtr.Rates(np.where(study["a2"] == 1, 0.35, 0.1), 0.1)
    by_array = fit(study, outcome=None, rates=each)
    close(result.tidy()["estimate"][14:], estimates(by_array))
    same_fit(
        by_array, fit(study, outcome=None, rates=dtr.Rates({"a2 == 1": 0.35, "a2 == -1": 0.1}, 0.1))
    )
    assert set(result.tipping_points()["along"]) == {"gamma10 where a2 == 1"}
    with pytest.raises(dtr.InputError, match="meets no condition"):
        dtr.sensitivity(study, STAGES, surrogate="y_star", gamma10={"a2 == 1": [0.1]})


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.usefixtures("unoptimised")
def test_a_grid_of_constant_rates_has_risks_and_marks_its_failures(study):
    result = dtr.sensitivity(study, STAGES, surrogate="y_star", gamma10=[0.1, 0.7], gamma01=0.1)
    table, own = result.effects(2), fit(study, outcome=None, rates=dtr.Rates(0.1, 0.1))
    close(table["estimate"][:4], own.effects(2)["estimate"])
    assert table["estimate"][4:].isna().all()
    assert list(table["status"].unique()) == ["converged", "rate_too_high"]
    close(result.value(REGIMES)["std_error"][:9], own.value(REGIMES)["std_error"])


def test_rates_and_odds_ratios_cross_with_imputation_and_a_reference_test():
    data = with_losses(SCENARIO.sample(1))[:600].assign(x2=lambda d: d["x2"].mask(d.index % 6 == 1))
    how = {"missing": dtr.Impute(3), "reference": dtr.Rates(0.05, 0.05), "penalty": "small_trial"}
    grid = {"gamma10": [0.1, 0.2], "gamma01": 0, "not_at_random": [both_gaps(1), both_gaps(0.3)]}
    table = dtr.sensitivity(data, STAGES, **ROLES, **how, **grid).tidy()
    own = fit(data, **how, rates=dtr.Rates(0.2, 0), not_at_random=both_gaps(0.3))
    close(table.query("gamma10 == 0.2 and lost == 0.3")["conf_low"], estimates(own, "conf_low"))


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_a_bootstrap_at_each_point_is_that_of_its_fit_and_resumes(tmp_path):
    how = ROLES | CLAIMS | {"not_at_random": [both_gaps({"a2 == 1": r}) for r in (0.4, 0.2)]}
    how |= {"bootstrap": 40, "seed": 3, "checkpoint": tmp_path / "run"}
    first, again = (
        dtr.sensitivity(with_losses(SCENARIO.sample(1)), STAGES, **how) for _ in range(2)
    )
    close(first.tidy()["conf_low"][:14], estimates(single(0.4).bootstrap(40, seed=3), "conf_low"))
    assert again.tidy().equals(first.tidy())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"not_at_random": []}, "a list of them"),
        ({"not_at_random": [0.2]}, "a list of them"),
        (
            {"not_at_random": [both_gaps(0.2), dtr.NotAtRandom(1, 0.2, asked="x1 > 0")]},
            "same asked=",
        ),
        (
            {"not_at_random": [both_gaps(1), both_gaps(0.2)], "method": "design_based"},
            "cannot be used with",
        ),
        ({"gamma10": [{"a2 == 1": 0.1}, {"a1 == 1": 0.1}]}, "same conditions"),
        ({"gamma10": {"a2 == 1": [0.1, 2]}}, "proportions between"),
    ],
)
def test_a_faulty_grid_is_refused(study, options, message):
    with pytest.raises(dtr.InputError, match=message):
        dtr.sensitivity(study, STAGES, **ROLES, **options)
