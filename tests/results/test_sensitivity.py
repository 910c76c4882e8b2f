import numpy as np
import pandas as pd
import pytest
from helpers import QUIET, STAGES, blips, close, estimates, fit
from scipy import stats

import jaxdtr as dtr
from jaxdtr._cli.paper.tables import NHEFS_STAGE

pytestmark = pytest.mark.usefixtures("unoptimised")


def at(data, gamma10, gamma01, stages=STAGES, **options):
    return fit(data, stages, outcome=None, rates=dtr.Rates(gamma10, gamma01), **options)


def test_each_grid_point_is_a_fit_and_unsupported_ones_are_marked(study):
    with pytest.warns(dtr.AnalysisWarning, match="5 of 9 grid points"):
        result = dtr.sensitivity(
            study, STAGES, surrogate="y_star", gamma10=[0, 0.1, 0.6], gamma01=[0, 0.15, 0.7]
        )
    assert result.status["status"].value_counts().to_dict() == {
        "converged": 4,
        "rate_too_high": 4,
        "rates_sum_to_one": 1,
    }
    tidy, naive = result.tidy(), fit(study, method="naive")
    assert tidy.query("status != 'converged'")[["estimate", "std_error"]].isna().all(axis=None)
    for rates, rows in tidy.query("status == 'converged'").groupby(["gamma10", "gamma01"]):
        single = at(study, *rates)
        close(rows[["estimate", "std_error"]], single.tidy()[["estimate", "std_error"]])
        changed = [
            (
                single.recommend(study, j)["treatment"] != naive.recommend(study, j)["treatment"]
            ).mean()
            for j in (1, 2)
        ]
        close(
            result.changes().query(f"gamma10 == {rates[0]} and gamma01 == {rates[1]}")[
                "share_changed"
            ],
            changed,
        )
    assert "rates_sum_to_one" in str(result)
    assert len(result.plot().axes) == 5
    assert result.plot_contour("z2").axes[0].get_title() == "stage 2: z2"


def test_the_grids_bootstrap_is_each_fits_own_and_extends_a_checkpoint(study, tmp_path):
    options = {
        "surrogate": "y_star",
        "gamma10": [0.05, 0.1],
        "gamma01": 0.1,
        "seed": 4,
        "checkpoint": tmp_path,
    }
    dtr.sensitivity(study, STAGES, bootstrap=15, **options)
    tidy = dtr.sensitivity(study, STAGES, bootstrap=40, **options).tidy()
    columns = ["std_error", "conf_low", "conf_high"]
    for gamma10, rows in tidy.groupby("gamma10"):
        close(rows[columns], at(study, gamma10, 0.1).bootstrap(40, seed=4).tidy()[columns])


def test_tipping_points_are_where_the_conclusion_changes():
    data = dtr.datasets.nhefs().dropna()
    points = dtr.sensitivity(
        data, NHEFS_STAGE, surrogate="qsmk", gamma10=[0, 0.05, 0.1]
    ).tipping_points()
    assert points[["term", "change", "along"]].to_numpy().tolist() == [
        ["diabetes", "loses significance", "gamma10"]
    ]
    close(
        blips(at(data, points["gamma10"][0], 0, NHEFS_STAGE, surrogate="qsmk"), "p_value")[1], 0.05
    )


def test_a_change_of_sign():
    # An arm that shifts the outcome in opposite ways at its two ends has a sign that the rates set.
    cells = [
        (x, a, y)
        for x, a, ones in ((0, 0, 20), (0, 1, 14), (1, 0, 50), (1, 1, 65))
        for y in [1] * ones + [0] * (100 - ones)
    ]
    data, stage = pd.DataFrame(cells * 5, columns=["x", "a", "y_star"]), dtr.Stage("a", "x", "x")
    shifted = dtr.Stage("a", "x", "I(x - 0.5)")
    points = dtr.sensitivity(data, shifted, surrogate="y_star", gamma10=[0, 0.12]).tipping_points()
    (gamma10,) = points.query("term == 'Intercept' and change == 'becomes negative'")["gamma10"]
    close(blips(at(data, gamma10, 0, stage)) @ [1, 0.5], 0)


@pytest.mark.filterwarnings(QUIET)
def test_bias_analysis_carries_both_kinds_of_uncertainty(study):
    beliefs = {"gamma10": dtr.Beta(15, 85), "gamma01": dtr.Triangular(0, 0.05, 0.2)}
    result = dtr.bias_analysis(
        study, STAGES, surrogate="y_star", replicates=1000, seed=2, **beliefs
    )
    assert stats.kstest(result.status["gamma10"], stats.beta(15, 85).cdf).pvalue > 1e-4
    assert stats.kstest(result.status["gamma01"], stats.triang(0.25, 0, 0.2).cdf).pvalue > 1e-4
    known = at(study, 0.15, 0.08).bootstrap(1000, seed=2)
    resample = study.loc[study.index.repeat(known.counts(9))]
    close(result.draws.iloc[9, :14], estimates(at(resample, *result.status.iloc[9, :2])))
    assert (blips(result, "std_error")[2:] > blips(known, "std_error")[2:]).all()
    fixed = dtr.bias_analysis(
        study, STAGES, surrogate="y_star", replicates=1000, seed=2, gamma10=0.15, gamma01=0.08
    )
    close(estimates(fixed, "conf_low"), known.tidy(interval="percentile")["conf_low"])
    assert len(result.plot().axes) == 5


def test_draws_that_the_data_cannot_support_are_counted(study):
    stage = dtr.Stage("a2")
    with pytest.warns(dtr.AnalysisWarning, match="rate_too_high.*truncates"):
        result = dtr.bias_analysis(
            study, stage, surrogate="y_star", gamma10=dtr.Uniform(0, 0.6), replicates=100
        )
    too_high = result.status["gamma10"] >= study["y_star"].mean()
    assert list(result.status["status"] == "rate_too_high") == list(too_high)
    assert np.isnan(result.draws[too_high]).all(axis=None)


@pytest.mark.parametrize(
    "options",
    [
        {"gamma10": [5, 10]},
        {"gamma10": []},
        {"rates": dtr.Rates()},
        {"method": "naive"},
        {"wieghts": "x1"},
    ],
)
def test_bad_options(study, options):
    with pytest.raises(dtr.InputError):
        dtr.sensitivity(study, STAGES, surrogate="y_star", **options)
