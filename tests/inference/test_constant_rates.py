"""The test that a fit makes of its own error model, and the one that a user asks for."""

import designs
import numpy as np
import pytest
from helpers import QUIET, close, fit
from scipy import stats
from wrong_models import reported_trial

import jaxdtr as dtr

STAGE = dtr.Stage("a", "x + z", "z")
WILMS = {"stages": dtr.Stage("late", "age_months"), "surrogate": "local", "outcome": "central"}
VARYING = {"gamma10": (0.05, 0.25), "gamma01": (0, 0)}


def test_it_catches_the_wilms_tumour_study(tmp_path):
    result = dtr.fit(dtr.datasets.nwtco(), **WILMS, method="mle")
    (note,) = result.notes
    assert "rates=Rates(gamma10='late', gamma01='late')" in note
    assert 'method="design_based"' in note
    score, ratio = result.test_constant_rates(), result.test_constant_rates("late")
    assert (score["test"], score["df"], ratio["df"]) == ("score", 2, 2)
    close(score["statistic"], ratio["statistic"], 1)
    result.report(tmp_path / "report.html")
    for text in (str(result), (tmp_path / "report.html").read_text()):
        assert "Test of constant rates against late" in text
        assert "seem not to be constant" in text


def test_a_fit_that_does_not_rest_on_them_draws_no_caution():
    for options in ({"method": "design_based"}, {"rates": dtr.Rates("late", "late")}):
        assert "constant" not in str(dtr.fit(dtr.datasets.nwtco(), **WILMS, **options).notes)


def test_the_remedy_keeps_a_fixed_rate_and_offers_only_what_can_work():
    data = reported_trial(1, **VARYING, validated=(0, 0.6))
    with pytest.warns(dtr.AnalysisWarning, match=r"Rates\(gamma10='a', gamma01=0.0\), or use"):
        fit(data, STAGE, rates=dtr.Rates(gamma01=0))
    with pytest.warns(dtr.AnalysisWarning) as seen:
        fit(data, STAGE, accept="unmeasured_rate")
    assert any("cannot help" in str(each.message) for each in seen)


def test_it_compiles_nothing(compilations, fitted):
    with compilations() as seen:
        assert fitted.test_constant_rates()["df"] == 8
    assert seen == []


def test_with_everyone_validated_it_is_near_pearson_s():
    data = reported_trial(1, gamma10=(0.08, 0.12), validated=(1, 1), n=4000)
    pearson = sum(
        stats.chi2_contingency(stats.contingency.crosstab(d["a"], d["y_star"]).count, False)[0]
        for _, d in data.groupby("y")
    )
    with pytest.warns(dtr.AnalysisWarning, match="vary most with a"):
        test = fit(data, dtr.Stage("a", "x")).test_constant_rates()
    np.testing.assert_allclose(test["statistic"], pearson, rtol=0.02)


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize(
    "options",
    [{}, {"weights": "w"}, {"cluster": "site"}, {"penalty": True}, {"learning": "g_estimation"}],
    ids=str,
)
@pytest.mark.parametrize("gamma10", [(0.05, 0.25), (0, 0.25)])
def test_a_rate_of_zero_costs_no_power(options, gamma10):
    result = fit(reported_trial(1, **VARYING | {"gamma10": gamma10}), STAGE, **options)
    unasked, asked = result.test_constant_rates(), result.test_constant_rates("a")
    assert (unasked["df"], asked["df"]) == (2, 1)
    assert max(unasked["p_value"], asked["p_value"]) < 0.01


def test_with_no_errors_there_is_nothing_to_test():
    result = fit(reported_trial(1, gamma10=(0, 0), gamma01=(0, 0), validated=(0.9, 0.9)), STAGE)
    assert "the validated show no errors" in " ".join(str(result).split())
    assert result.test_constant_rates("a")[["df", "p_value"]].tolist() == [0, 1]


@pytest.mark.filterwarnings(QUIET)
def test_each_reading_s_own_rates_are_tested():
    data = reported_trial(1).assign(second=reported_trial(1, gamma10=(0, 0.4))["y_star"])
    options = {"surrogate": ["y_star", "second"], "rates": dtr.Rates(shared=False)}
    test = fit(data, STAGE, **options).test_constant_rates()
    assert (test["df"], test["p_value"] < 1e-4) == (8, True)


@pytest.mark.filterwarnings(QUIET)
def test_too_few_clusters_are_said_to_be():
    scenario = designs.BASE
    result = fit(scenario.sample(1).assign(site=np.arange(2000) % 6), cluster="site")
    assert "too few clusters" in " ".join(str(result).split())


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize(
    ("design", "options"),
    [
        ({"validated": (0.06, 0.06)}, {}),
        ({"validated": (0.1, 0.6), "square": 0.8, "share_z": 0.1}, {}),
        ({"validated": (0, 0.6)}, {"weights": "w", "accept": "unmeasured_rate"}),
        ({"site_spread": 1.0}, {"cluster": "site"}),
    ],
    ids=str,
)
@pytest.mark.slow
def test_it_holds_its_size(design, options):
    p_values = [
        fit(reported_trial(k, **design), STAGE, penalty=True, **options).test_constant_rates()[
            "p_value"
        ]
        for k in range(300)
    ]
    assert 0 < np.less(p_values, 0.05).sum() <= stats.binom.ppf(0.9995, 300, 0.05)
