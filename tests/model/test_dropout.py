"""Each stage uses whoever has what it needs, weighted for dropout if asked."""

from dataclasses import replace

import baselines
import designs
import numpy as np
import pytest
import real_trials
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import STAGES, blips, close, columns_of, estimates, fit, same_fit
from scipy.special import expit

import jaxdtr as dtr

pytestmark = [
    pytest.mark.usefixtures("unoptimised"),
    pytest.mark.filterwarnings("ignore:.*rows have missing values"),
]
DROPOUT = real_trials.DROPOUT_BY_OUTCOME.options["dropout"]


@pytest.fixture
def lost():
    return real_trials.DROPOUT_BY_OUTCOME.sample(0)


@pytest.mark.parametrize(
    ("options", "expected", "errors"),
    [
        ({"missing": "drop"}, [0.222606, -0.315535], [0.132230, 0.178376]),
        ({}, [0.192532, -0.315535], [0.128150, 0.178376]),
        (
            {"dropout": ["a1", "age + male + a1*rerandomised + a2 + phase1_positive"]},
            [0.196856, -0.319412],
            [0.129046, 0.178967],
        ),
    ],
)
def test_the_opioid_trial(shared, options, expected, errors):
    stages = [
        dtr.Stage("a1", "age + male"),
        dtr.Stage("a2", "age + male + a1 + phase1_positive", eligible="rerandomised"),
    ]
    roles = {"surrogate": "abstinent_reported", "outcome": "abstinent_urine"}
    result = dtr.fit(shared("ctn0030.csv"), stages, **roles, **options)
    close([blips(result), blips(result, "std_error")], [expected, errors], 1e-5)
    assert result.n_obs == 527


def test_an_earlier_stage_needs_no_outcome_and_no_later_treatment(lost):
    lost.loc[lost["y_star"].isna() & (lost.index % 2 == 0), "a2"] = np.nan
    result, complete = fit(lost), fit(lost.dropna(subset="y_star"))
    close(estimates(result)[5:], estimates(complete)[5:])
    known = baselines.arrays(columns_of(lost.dropna(subset="x2").fillna(0)))
    first = sm.OLS(baselines.pseudo_outcome(known, estimates(result)[5:]), known.first).fit()
    close(estimates(result)[:5], first.params)
    assert result.n_obs == complete.n_obs == lost["y_star"].count()
    assert (len(result.residuals(1)), len(result.predict())) == (first.nobs, result.n_obs)
    shown = [line.split() for line in str(result).replace(",", "").splitlines()]
    assert ["1", f"{first.nobs:.0f}", f"{2000 - first.nobs:.0f}"] in shown
    assert ["2", str(result.n_obs), str(2000 - result.n_obs)] in shown


def test_a_column_that_only_the_first_stage_needs_costs_only_that_stage(study):
    stages = [dtr.Stage("a1", "x1 + extra", "z1"), STAGES[1]]
    result = fit(study.assign(extra=(study["x1"] ** 2).mask(study.index < 300)), stages)
    close(estimates(result)[5:], estimates(fit(study))[5:])
    assert (result.n_obs, len(result.residuals(1))) == (2000, 1700)


def _weighted(data, counts):
    """The naive fit with weights for dropout, by statsmodels."""

    def logistic(formula, rows, weights):
        family = sm.families.Binomial()
        return smf.glm(formula, data[rows], family=family, var_weights=weights[rows]).fit(tol=1e-12)

    data = data.assign(s1=1 * data["x2"].notna(), s2=1 * data["y_star"].notna())
    first, second = data["s1"] == 1, data["s2"] == 1
    w1 = counts / logistic(f"s1 ~ {DROPOUT[0]}", first | True, counts).predict(data)
    w2 = w1 / logistic(f"s2 ~ {DROPOUT[1]}", first, counts).predict(data)
    arrays, rows = baselines.arrays(columns_of(data[first].fillna(0))), second[first].to_numpy()
    last = baselines.fit_logistic(
        arrays.design[rows], data["y_star"][second], w2[second].to_numpy()
    )
    target = baselines.pseudo_outcome(arrays, np.asarray(last))
    return np.r_[sm.WLS(target, arrays.first, w1[first]).fit().params, last]


def test_weights_for_dropout_agree_with_statsmodels(lost):
    lost["v"] = 1.0 + lost.index % 3
    result = fit(lost, method="naive", dropout=DROPOUT, weights="v")
    close(estimates(result), _weighted(lost, lost["v"]))


@pytest.mark.slow
def test_the_sandwich_holds_the_estimation_of_the_weights(lost):
    lost = lost.head(600).assign(site=np.arange(600) % 12)
    slopes = [
        (_weighted(lost, 1 + step) - _weighted(lost, 1 - step)) / 2e-4
        for step in (1e-4 * (lost["site"] == site) for site in range(12))
    ]
    result = fit(lost, method="naive", dropout=DROPOUT, cluster="site")
    close(result._solved.plain_covariance, np.transpose(slopes) @ slopes, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("hides_deaths", [False, True])
def test_the_dead_do_not_count_for_more_because_survivors_left(hides_deaths):
    scenario = replace(real_trials.DEATHS_AND_CURES, n=60_000)
    data = scenario.sample(0)
    left = np.random.default_rng(0).random(len(data)) < 0.35
    left &= hides_deaths | (data["died"] + data["cured"] == 0)
    data.loc[left, ["z", "a2", "y", "y_star", *["died", "cured"] * hides_deaths]] = np.nan
    weighted = fit(data, scenario.stages, dropout=["a1", "1"])
    results = [weighted]
    if hides_deaths:
        results.append(fit(data, scenario.stages))
    else:
        with pytest.warns(dtr.AnalysisWarning, match="Stage 1 loses 3.%.*Use dropout=True"):
            plain = fit(data, scenario.stages)
        assert len(plain.residuals(1)) == (~left).sum()
        unknown = weighted.followed([1, None])["all_stages"].isna()
        assert list(unknown) == list(left & (data["a1"] == 1))
    for result in results:
        error = blips(result)[0] - scenario.truth[1, "Intercept"]
        assert abs(error) < 3.5 * blips(result, "std_error")[0]
        value = result.value([1, real_trials.by_z], propensity=0.5)
        error = value["estimate"] - real_trials.best_with_deaths(1)
        assert (abs(error) < 3.5 * value["std_error"]).all()


def test_weights_change_nothing_where_nobody_left(study, fitted):
    same_fit(fit(study, dropout=True), fitted)


@pytest.mark.slow
def test_the_value_allows_for_dropout():
    data = replace(designs.VALUE, n=40_000).sample(0)
    leaves = np.random.default_rng(0).random((2, len(data)))
    first = leaves[0] < expit(-2 + data["x1"])
    second = first | (leaves[1] < expit(-1 + data["x2"] + 0.5 * data["a1"]))
    data.loc[first, ["x2", "z2", "a2"]] = np.nan
    data.loc[second, ["y", "y_star"]] = np.nan
    truth = designs.ALWAYS_1
    for options in ({}, {"dropout": ["x1", "x2 + a1"]}):
        value = fit(data, **options).value([1, 1])
        assert (abs(value["estimate"] - truth) < 3.5 * value["std_error"]).all()
    complete = fit(data[~second]).value([1, 1])
    assert (abs(complete["estimate"] - truth) > 6 * complete["std_error"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dropout": ["a1"]}, "one entry for each of the 2"),
        ({"dropout": ["a2", "1"]}, "uses 'a2', which is not yet given"),
        ({"dropout": ["1", "y_star"]}, "which is an outcome"),
        ({"dropout": True, "missing": "drop"}, "needs missing='by_stage'"),
        ({"dropout": True, "covariance": "model"}, "dropout"),
    ],
)
def test_wrong_dropout(lost, options, message):
    with pytest.raises(dtr.InputError, match=message):
        fit(lost, **options)


@pytest.mark.filterwarnings("ignore:On average")
@pytest.mark.slow
def test_regimes_are_not_scored_on_patients_who_left():
    def generate(key, n, parameters, forced):
        return real_trials.DROPOUT_BY_HISTORY.generate(key, n, parameters)

    study = dtr.simulate(
        replace(real_trials.DROPOUT_BY_HISTORY, generate=generate), 2, methods="mle"
    )
    with pytest.raises(dtr.InputError, match="without its dropout"):
        study.prediction()
