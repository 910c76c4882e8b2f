"""Agreement with numbers computed elsewhere."""

import baselines
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import QUIET, STAGES, blips, close, columns_of, estimates, fit, maximum
from scipy.special import expit

import jaxdtr as dtr
from jaxdtr._cli.paper.tables import NHEFS_STAGE


@pytest.mark.parametrize(
    ("options", "expected", "errors", "loglik"),
    [
        (
            {},
            [-0.028905, 0.098303, 0.332074, 0.582923, 0.653341],
            [0.181009, 0.092780, 0.113111, 0.088223, 0.107936],
            -1441.497494,
        ),
        (
            {"method": "naive"},
            [0.109760, 0.061099, 0.266098, 0.263787, 0.337752],
            [0.099512, 0.052502, 0.064348, 0.048721, 0.059895],
            -1236.469755,
        ),
        (
            {"outcome": None, "rates": dtr.Rates(0.2, 0.2)},
            [0.144801, 0.134215, 0.584808, 0.627527, 0.691986],
            [0.258813, 0.124531, 0.165997, 0.119108, 0.155295],
            -1232.890787,
        ),
    ],
)
def test_two_stage(two_stage, options, expected, errors, loglik):
    result = fit(two_stage, **options)
    close(blips(result), expected, 1e-5)
    close(blips(result, "std_error"), errors, 1e-5)
    close(result.loglik, loglik, 1e-5)


@pytest.mark.parametrize(
    ("options", "blip", "loglik"),
    [
        ({"outcome": "central_all"}, 0.272772, -1414.511070),
        ({"surrogate": "local", "outcome": "central", "method": "mle"}, 0.521556, -1424.526395),
        ({"surrogate": "local", "rates": dtr.Rates(76 / 3569, 129 / 459)}, 0.595127, -1281.415340),
    ],
)
def test_wilms_tumour(options, blip, loglik):
    result = dtr.fit(dtr.datasets.nwtco(), dtr.Stage("late", "age_months"), **options)
    close([*blips(result), result.loglik], [blip, loglik], 1e-5)


@pytest.mark.parametrize(
    ("chance", "expected"),
    [(668 / 4028, [0.274976, 0.101621]), ("local + late + age_months", [0.280943, 0.100482])],
)
def test_wilms_tumour_by_design(chance, expected):
    options = {"surrogate": "local", "outcome": "central", "validation_chance": chance}
    stage = dtr.Stage("late", "age_months")
    result = dtr.fit(dtr.datasets.nwtco(), stage, method="design_based", **options)
    close([*blips(result), *blips(result, "std_error")], expected, 1e-5)


@pytest.mark.parametrize(
    ("options", "expected", "errors"),
    [
        (  # The blips are also those of R's DTRreg 2.4, halved for its 0/1 coding.
            {"surrogate": None, "outcome": "y_star"},
            [0.016747, 0.016582, 0.055133, 0.064829, 0.073251],
            [0.022156, 0.012392, 0.014015, 0.013757, 0.013988],
        ),
        (
            {"validation_chance": 0.3},
            [0.028132, 0.027855, 0.092616, 0.108903, 0.123052],
            [0.037300, 0.020886, 0.024145, 0.023585, 0.024059],
        ),
        (
            {"validation_chance": 0.3, "method": "design_based"},
            [-0.021851, 0.021745, 0.023333, 0.091075, 0.105609],
            [0.031442, 0.017404, 0.019792, 0.018683, 0.019655],
        ),
    ],
)
def test_g_estimation(two_stage, options, expected, errors):
    data = two_stage
    result = fit(data, learning="g_estimation", propensity=["x1", "x2"], **options)
    close(blips(result), expected, 1e-5)
    close(blips(result, "std_error"), errors, 1e-5)


def test_wilms_tumour_with_rates_by_stage():
    options = {"surrogate": "local", "outcome": "central", "rates": dtr.Rates("late", "late")}
    data = dtr.datasets.nwtco()
    result = dtr.fit(data, dtr.Stage("late", "age_months"), **options)
    late, age, local, central = (
        data[c].to_numpy() for c in ("late", "age_months", "local", "central")
    )

    def log_likelihood(x):
        p, gamma10, gamma01 = (
            expit(x[0] + x[1] * age / 30 + x[2] * (2 * late - 1)),
            x[3 + late],
            x[5 + late],
        )
        if_zero = (central != 1) * np.where(local, gamma10, 1 - gamma10)
        if_one = (central != 0) * np.where(local, 1 - gamma01, gamma01)
        return np.log(if_zero * (1 - p) + if_one * p).sum()

    # R's optimiser stops just short of the maximum, so SciPy gives the exact figures.
    point, best = maximum(
        log_likelihood, [-2, 0, 0, 0.02, 0.02, 0.3, 0.3], [(None, None)] * 3 + [(1e-4, 0.6)] * 4
    )
    close([*blips(result), result.loglik], [point[2], best], 1e-5)
    close(blips(result), 0.318, 5e-4)
    assert -1420.323636 <= result.loglik < -1420.3235
    test = result.test_constant_rates()
    close([test["statistic"], test["df"]], [2 * (best + 1424.526395), 2], 1e-5)


@pytest.mark.parametrize(
    ("gamma10", "expected", "printed"),
    [
        (0, [-0.150738, 0.130382, 0.081483], [-0.148, 0.130, 0.075]),
        (0.05, [-0.178590, 0.147981, 0.131358], [-0.179, 0.149, 0.121]),
        (0.075, [-0.200218, 0.158517, 0.160174], [-0.201, 0.160, 0.148]),
        (0.10, [-0.230007, 0.171052, 0.192378], [-0.231, 0.173, 0.179]),
        (0.125, [-0.270392, 0.185749, 0.228567], [-0.270, 0.187, 0.213]),
    ],
)
def test_nhefs(gamma10, expected, printed):
    with pytest.warns(dtr.AnalysisWarning, match="45 of 1,566 rows"):
        result = dtr.fit(
            dtr.datasets.nhefs(), NHEFS_STAGE, surrogate="qsmk", rates=dtr.Rates(gamma10, 0)
        )
    assert result.n_obs == 1521
    close(blips(result), expected, 1e-5)
    close(blips(result), printed, 0.017)


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize(
    ("options", "column"),
    [({"method": "naive"}, "y_star"), ({"method": "validation"}, "y"), ({"surrogate": None}, "y")],
)
def test_uncorrected_fits_agree_with_statsmodels(study, options, column):
    rows = study.dropna(subset=column)
    data = baselines.arrays(columns_of(rows))
    last = sm.Logit(rows[column].to_numpy(), data.design).fit(disp=0, cov_type="HC0")
    first = sm.OLS(baselines.pseudo_outcome(data, last.params), data.first).fit()
    result = fit(study, missing="drop", **options)
    assert result.n_obs == len(rows)
    close(estimates(result), [*first.params, *last.params])
    close(estimates(result, "std_error")[5:], last.bse)
    close(result.loglik, last.llf)
    model_based = sm.Logit(rows[column].to_numpy(), data.design).fit(disp=0)
    close(estimates(fit(study, covariance="model", **options), "std_error")[5:], model_based.bse)


def test_the_stacked_sandwich_agrees_with_numpy(study, fitted):
    data, ones = baselines.arrays(columns_of(study)), np.ones(len(study))
    parameters = baselines.fit_bfgs(data, ones)
    coefficients = baselines.both_stages(data, ones, parameters)
    close(
        [*estimates(fitted), *fitted.rates["estimate"]],
        [*coefficients, *baselines.rates(parameters)],
    )
    close(
        np.sqrt(np.diag(fitted.covariance)),
        baselines.sandwich_errors(data, parameters, coefficients),
    )


def test_model_based_errors_are_the_inverse_information(study, fitted):
    data, ones = baselines.arrays(columns_of(study)), np.ones(len(study))
    information = baselines.scores_and_information(baselines.fit_bfgs(data, ones), data, ones)[1]
    result = fit(study, STAGES, covariance="model")
    close(result.covariance.iloc[5:, 5:], np.linalg.inv(information))
    np.testing.assert_allclose(blips(result, "std_error"), blips(fitted, "std_error"), rtol=0.1)


def test_a_long_study_summed_in_slabs_agrees_with_numpy():
    study = dtr.scenarios.two_stage(9001).sample()
    result, data, ones = fit(study), baselines.arrays(columns_of(study)), np.ones(9001)
    parameters = baselines.fit_bfgs(data, ones)
    coefficients = baselines.both_stages(data, ones, parameters)
    close(estimates(result), coefficients)
    close(
        np.sqrt(np.diag(result.covariance)),
        baselines.sandwich_errors(data, parameters, coefficients),
    )
