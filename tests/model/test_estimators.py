"""A user's own estimators."""

from dataclasses import replace

import baselines
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from helpers import SCENARIO, close, columns_of, estimates, fit, same_fit, unbiased_with_coverage
from jax.scipy.stats import norm

import jaxdtr as dtr
from jaxdtr.core._likelihood import corrected

pytestmark = pytest.mark.usefixtures("unoptimised")


def probit(parameters, patient):
    logit = norm.logcdf(parameters["linear"]) - norm.logcdf(-parameters["linear"])
    rates = parameters["gamma10"], parameters["gamma01"]
    return dtr.core.patient_log_likelihood(logit, *rates, patient["surrogate"], patient["outcome"])


def moments(parameters, patient):
    """Rates from the validation rows, and a regression of the surrogate corrected by them."""
    y, y_star, gamma10, gamma01 = (
        patient["outcome"],
        patient["surrogate"],
        parameters["false_positive"],
        parameters["false_negative"],
    )
    return {
        "linear": (y_star - gamma10) / (1 - gamma10 - gamma01)
        - jax.nn.sigmoid(parameters["linear"]),
        "false_positive": (y == 0) * (y_star - gamma10),
        "false_negative": (y == 1) * (1 - y_star - gamma01),
    }


PROBIT = dtr.Estimator("probit", probit, rates=True, probability=norm.cdf)
MOMENTS = dtr.Estimator(
    "moments",
    estimating_function=moments,
    parameters={"false_positive": 0.1, "false_negative": 0.1},
)


def test_a_probit_link_agrees_with_statsmodels(study, tmp_path):
    result = fit(study, outcome=None, method=PROBIT, rates=dtr.Rates(0, 0))
    expected = sm.Probit(
        study["y_star"].to_numpy(), baselines.arrays(columns_of(study)).design
    ).fit(disp=0, cov_type="HC0")
    close(estimates(result)[5:], expected.params)
    close(estimates(result, "std_error")[5:], expected.bse)
    close(result.predict(), expected.predict())
    result.save(tmp_path / "probit.json")
    with pytest.raises(dtr.InputError, match="own link"):
        dtr.load(tmp_path / "probit.json").predict(study)


def test_an_estimating_function_with_columns_of_its_own(study):
    def weighted_score(parameters, patient):
        return {
            "linear": patient["w"] * (patient["outcome"] - jax.nn.sigmoid(parameters["linear"]))
        }

    estimator = dtr.Estimator(
        "ipw", estimating_function=weighted_score, columns=["w"], requires=["outcome"]
    )
    data, stage = study.assign(w=1 + study["y_star"]), dtr.Stage("a2", "x1 + x2", "z2")
    same_fit(fit(data, stage, method=estimator), fit(data, stage, method="validation", weights="w"))


def test_own_parameters_with_formulas(study):
    def two_rates(parameters, patient):
        odds = jnp.exp(parameters["first"]), jnp.exp(parameters["second"])
        rates = (each / (1 + sum(odds)) for each in odds)
        return dtr.core.patient_log_likelihood(
            parameters["linear"], *rates, patient["surrogate"], patient["outcome"]
        )

    own = {"first": dtr.Parameter(-2, "x1"), "second": dtr.Parameter(-2, "z1")}
    result, built_in = (
        fit(study, method=dtr.Estimator("own", two_rates, parameters=own)),
        fit(study, rates=dtr.Rates("x1", "z1")),
    )
    same_fit(result, built_in)
    close(
        result.extra_parameters[["estimate", "std_error"]],
        built_in.extra_parameters[["estimate", "std_error"]],
    )


@pytest.mark.parametrize("estimator", [PROBIT, MOMENTS], ids=["likelihood", "equations"])
@pytest.mark.slow
def test_the_bootstrap_needs_no_derivative(estimator):
    data = dtr.scenarios.two_stage().sample()
    boot = fit(data, method=estimator).bootstrap(8)
    careful = fit(data.loc[data.index.repeat(boot.counts(3))], method=estimator)
    close(boot.draws.iloc[3, :14], estimates(careful))


def test_a_sandwich_with_an_asymmetric_bread_has_nominal_coverage():
    unbiased_with_coverage(
        dtr.simulate(dtr.scenarios.one_stage(4000), 300, methods=[MOMENTS]).summary()
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"log_likelihood": probit}, "asked for 'gamma10'.*rates=True"),
        ({"log_likelihood": lambda p, _: 1.0 if p["linear"] > 0 else 0.0}, "jnp.where"),
        ({"log_likelihood": lambda p, _: jnp.ones(2)}, "one number"),
        ({"estimating_function": lambda p, _: p["linear"]}, "must return a dict"),
        (
            {"log_likelihood": lambda p, patient: -((patient["outcome"] - p["linear"]) ** 2)},
            "not finite",
        ),
        ({}, "needs one function"),
    ],
)
def test_a_slip_in_an_estimator_gets_a_clear_error(arguments, message):
    with pytest.raises(dtr.Error, match=message):
        fit(SCENARIO.sample(), method=dtr.Estimator("mine", **arguments))


def test_estimating_equations_with_no_root_fail(study):
    rootless = dtr.Estimator(
        "rootless", estimating_function=lambda p, _: {"linear": 1 + (p["linear"] - 1) ** 2}
    )
    with pytest.raises(dtr.FitError):
        fit(study, dtr.Stage("a2"), method=rootless)
    assert np.isnan(fit(study, method=MOMENTS).loglik)


def test_the_scale_of_an_estimating_function_does_not_matter(study):
    def tiny(parameters, patient):
        return {name: 1e-4 * residual for name, residual in moments(parameters, patient).items()}

    same_fit(
        fit(study, method=replace(MOMENTS, estimating_function=tiny)), fit(study, method=MOMENTS)
    )


def test_an_estimator_with_rates_of_its_own_is_never_taken_for_naive(study):
    result = fit(study, method=replace(MOMENTS, requires=["surrogate"]))
    with pytest.raises(dtr.InputError, match="has no rates"):
        result.calibration()
    with pytest.warns(dtr.AnalysisWarning, match="Poor overlap"):
        assert result.value([1, 1])["rests_on"][1] == "propensities; chances of validation"
    partly = study.assign(y=study["y"].where(study["z1"] == 1))
    with pytest.raises(dtr.InputError, match="has no rates"):
        fit(partly, method=replace(MOMENTS, requires=["surrogate"])).value()


@pytest.mark.parametrize("estimator", [PROBIT, dtr.Estimator("own", corrected, rates=True)])
def test_a_log_likelihood_with_the_wrong_sign_is_named(study, estimator):
    loss = replace(estimator, log_likelihood=lambda *given: -estimator.log_likelihood(*given))
    for run in (lambda: fit(study, method=loss), lambda: dtr.simulate(SCENARIO, 5, methods=loss)):
        with pytest.raises(dtr.FitError, match="wrong sign") as raised:
            run()
        assert raised.value.diagnosis == "wrong_sign"
