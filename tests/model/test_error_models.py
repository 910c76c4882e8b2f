import baselines
import designs
import numpy as np
import pandas as pd
import pytest
from helpers import (
    QUIET,
    accepted,
    blips,
    close,
    columns_of,
    estimates,
    fit,
    maximum,
    same_fit,
    unbiased_with_coverage,
)
from scipy.special import expit

import jaxdtr as dtr

pytestmark = pytest.mark.usefixtures("unoptimised")

TABLE = [[170, 30], [25, 175]]
READINGS = ["s1", "s2", "s3"]


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("name", designs.ERROR_MODELS)
@pytest.mark.slow
def test_no_bias_and_nominal_coverage(name):
    replicates = 60 if "alone" in name else 200
    study = dtr.simulate(designs.ERROR_MODELS[name], replicates, methods=["mle"])
    unbiased_with_coverage(study.summary())
    alone, batched = study.refit(7), study.tidy().query("replicate == 7 and stage > 0")
    close(batched[["estimate", "std_error"]], alone.tidy()[["estimate", "std_error"]])


@pytest.mark.parametrize("name", list(designs.ERROR_MODELS)[:4])
@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_sandwich(name):
    scenario = designs.ERROR_MODELS[name]
    data = scenario.sample(0)
    options = (
        {"rates": dtr.Rates(external=data.attrs["external"])} if data.attrs else scenario.options
    )
    result = fit(data, surrogate=scenario.surrogate, **options)
    boot = result.bootstrap(400)
    # A rate formula's coefficients are infinite in a replicate on the boundary.
    bounded = result.covariance.filter(regex=r"^(?!gamma\d+\.)").columns
    errors = np.sqrt(np.diag(result.covariance.loc[bounded, bounded]))
    np.testing.assert_allclose(boot.draws[bounded].std(), errors, rtol=0.25)
    assert boot.draws[~boot.status["at_boundary"]].abs().max(axis=None) < 10


@pytest.mark.slow
def test_each_model_reduces_to_the_basic_one(study, fitted):
    data = study.assign(one=1.0, rate=0.2, blank=np.nan)
    same_fit(fit(data, rates=dtr.Rates("0 + one", "0 + one")), fitted)
    same_fit(fit(data, rates=dtr.Rates(gamma10="0 + one")), fitted)
    same_fit(fit(data, surrogate=["y_star", "blank"]), fitted)
    same_fit(fit(data, rates=dtr.Rates(from_surrogate=True)), fitted)
    same_fit(
        fit(data, rates=dtr.Rates(gamma10=dtr.Known("rate"))),
        fit(data, rates=dtr.Rates(gamma10=0.2)),
    )
    known = fit(data, outcome=None, rates=dtr.Rates(0.15, 0.125))
    same_fit(fit(data, outcome=None, rates=dtr.Rates(specificity=0.85, sensitivity=0.875)), known)
    same_fit(
        fit(data, outcome=None, rates=dtr.Rates(external=np.array(TABLE) * 10**5)), known, 1e-4
    )


def test_a_constant_rate_stays_constant_and_the_sum_below_one(study):
    for rates in (dtr.Rates(gamma10="x1"), dtr.Rates(gamma10=0.4 * expit(study["x1"]))):
        each = fit(study, rates=rates).patient_rates()
        assert each["gamma10"].nunique() > 1000
        assert np.ptp(each["gamma01"]) < 1e-12
        assert each.sum(axis=1).max() < 1


def test_a_group_with_no_errors_is_a_rate_of_zero(study):
    truthful = (study["z1"] == 1) & study["y"].notna()
    data = study.assign(y_star=study["y"].where(truthful, study["y_star"])).dropna()
    result = fit(data, rates=dtr.Rates("z1", "z1"))
    same_fit(result, fit(data, surrogate=None))
    assert "at 0, on the boundary, for some patients" in str(result)
    assert result.extra_parameters["std_error"].isna().all()


def test_the_external_table_enters_the_likelihood(study):
    data = baselines.arrays(columns_of(study.assign(y=np.nan)))

    def log_likelihood(x):
        gamma10, gamma01 = baselines.rates(x)
        table = np.sum(TABLE * np.log([[1 - gamma10, gamma10], [gamma01, 1 - gamma01]]))
        return table - baselines.loss_and_gradient(x, data, np.ones(2000))[0]

    point, best = maximum(log_likelihood, [0] * 9 + [-2, -2])
    cells = {"true_negative": 170, "false_positive": 30, "false_negative": 25, "true_positive": 175}
    result = fit(study, outcome=None, rates=dtr.Rates(external=cells))
    close([*estimates(result)[5:], result.loglik], [*point[:9], best], 1e-5)


def test_repeated_readings_maximise_the_latent_class_likelihood():
    data = designs.ERROR_MODELS["three readings, separate rates, no validation"].sample(0)
    design, s = baselines.arrays(columns_of(data)).design, data[READINGS].to_numpy()

    def log_likelihood(x):
        p, gamma10, gamma01 = expit(design @ x[:9]), x[9::2], x[10::2]
        if_zero = np.nanprod(s * gamma10 + (1 - s) * (1 - gamma10), axis=1)
        if_one = np.nanprod(s * (1 - gamma01) + (1 - s) * gamma01, axis=1)
        return np.log(if_zero * (1 - p) + if_one * p).sum()

    point, best = maximum(
        log_likelihood, [0] * 9 + [0.1] * 6, [(None, None)] * 9 + [(0.01, 0.45)] * 6
    )
    result = fit(data, surrogate=READINGS, outcome=None, rates=dtr.Rates(shared=False))
    assert list(result.rates.index[:3]) == ["gamma10[s1]", "gamma01[s1]", "gamma10[s2]"]
    close([*estimates(result)[5:], *result.rates["estimate"], result.loglik], [*point, best], 1e-5)


@pytest.mark.parametrize("replicate", range(4))
def test_a_model_that_is_not_identified_says_so(replicate):
    data = dtr.scenarios.two_stage().sample(0, replicate)
    with pytest.raises(dtr.FitError, match="not identified") as caught:
        fit(data, dtr.Stage("a2"), outcome=None, rates=dtr.Rates(from_surrogate=True))
    assert caught.value.diagnosis == "not_identified"


def test_weak_rates_from_the_surrogate_alone_bring_the_profile_s_limits():
    scenario, rates = dtr.scenarios.one_stage(1500), dtr.Rates(from_surrogate=True)
    result = fit(scenario.sample(0), scenario.stages, outcome=None, rates=rates)
    assert any("only weakly" in note for note in result.notes)
    limits = ["conf_low", "conf_high"]
    for level in (0.8, 0.95):
        profile = result.profile("stage1.blip.Intercept", level=level)[limits]
        close(result.tidy(level).query("component == 'blip'")[limits][:1], profile)


def test_validation_by_report_biases_the_validation_estimator():
    scenario = designs.ERROR_MODELS["validated by report"]
    biased, said = accepted(fit, scenario.sample(0), method="validation")
    assert "depends on the surrogate" in said[0]
    assert estimates(biased)[5] > 5 * estimates(biased, "std_error")[5]  # The true intercept is 0.


def test_the_test_of_constant_rates(study, fitted):
    varying = designs.ERROR_MODELS["rates depend on covariates"].sample(0)
    assert fit(varying).test_constant_rates("x1 + a2")["p_value"] < 0.001
    test = fitted.test_constant_rates("x1 + a2")
    close(
        [test["statistic"], test["df"]],
        [2 * (fit(study, rates=dtr.Rates("x1 + a2", "x1 + a2")).loglik - fitted.loglik), 4],
    )
    weighted = fit(varying.assign(w=2.0), weights="w").test_constant_rates("x1 + a2")
    assert (weighted["test"], weighted["p_value"] < 0.001) == ("wald", True)


def test_profile_limits_are_where_the_likelihood_has_fallen(study, fitted):
    data, table = baselines.arrays(columns_of(study)), fitted.profile()
    for limit in ("conf_low", "conf_high"):

        def log_likelihood(x, held=table[limit]["stage2.blip.z2"]):
            return -baselines.loss_and_gradient(np.insert(x, 7, held), data, np.ones(2000))[0]

        at_rate = fit(study, rates=dtr.Rates(gamma01=table[limit]["gamma01"])).loglik
        close(
            2
            * (fitted.loglik - np.array([maximum(log_likelihood, [0] * 8 + [-2, -2])[1], at_rate])),
            3.841459,
            1e-4,
        )
    with pytest.raises(dtr.InputError, match="not a last-stage parameter"):
        fitted.profile(["stage1.blip.z1"])


def test_the_penalty_gives_the_posterior_mode_under_separation():
    x = np.linspace(-2, 2, 40)
    data = pd.DataFrame({"x": x, "a": np.resize([1, -1], 40), "y": x > 0})
    design = np.column_stack([np.ones(40), x, data["a"]])

    def log_posterior(beta):
        logit = design @ beta
        return (
            -np.logaddexp(0, -np.sign(x) * logit).sum()
            - logit.var() / 2 / 1.25**2
            - logit.mean() ** 2 / 200
        )

    result = dtr.fit(data, dtr.Stage("a", "x"), outcome="y", penalty=True)
    close(estimates(result), maximum(log_posterior, np.zeros(3))[0], 1e-5)
    rescaled = dtr.fit(data.assign(x=2000 + 50 * x), dtr.Stage("a", "x"), outcome="y", penalty=True)
    close(rescaled.predict(), result.predict())


def test_a_beta_prior_adds_counts_to_the_rate():
    data = dtr.scenarios.two_stage(validation_ratio=1).sample()
    result, negatives = (
        fit(data, penalty=dtr.Penalty(1e6, gamma10=dtr.Beta(31, 71))),
        data.query("y == 0"),
    )
    close(
        result.rates["estimate"]["gamma10"],
        (negatives["y_star"].sum() + 30) / (len(negatives) + 100),
    )
    close(blips(result), blips(fit(data)))


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.slow
def test_the_penalty_beats_the_mle_in_a_trial_of_168():
    methods = {"mle": "mle", "penalised": {"penalty": True}}
    summary = (
        dtr.simulate(dtr.scenarios.smoking_trial(), 100, methods=methods)
        .summary()
        .set_index("method")
    )
    assert summary["failed"]["mle"].iloc[0] > 10
    assert summary["failed"]["penalised"].iloc[0] <= 2
    assert (summary["rmse"]["penalised"].to_numpy() < summary["rmse"]["mle"].to_numpy()).all()


@pytest.mark.parametrize(
    "arguments",
    [
        {"gamma10": 7.5},
        {"gamma10": "0.1"},
        {"gamma10": 0.1, "specificity": 0.9},
        {"sensitivity": 95},
        {"external": [1, 2, 3, 4]},
        {"external": [[0.9, 0.1], [0.1, 0.9]]},
        {"external": TABLE, "gamma10": "x"},
        {"external": [[1, 9], [9, 1]]},
    ],
)
def test_bad_rates(arguments):
    with pytest.raises(dtr.Error):
        dtr.Rates(**arguments)


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("replicate", range(0, 60, 6))
@pytest.mark.slow
def test_a_weak_study_gets_its_highest_peak_in_the_fit_and_the_bootstrap(replicate):
    scenario = dtr.scenarios.one_stage(168, validation_ratio=0.15, gamma10=0.2, gamma01=0.2)
    data = scenario.sample(1, replicate)
    arrays = baselines.arrays(columns_of(data))
    starts = [[0] * 5 + [first, second] for first in (-4, -1) for second in (-4, -1)]
    bounds = [(-8, 8)] * 5 + [(-25, 3)] * 2
    peaks = [
        maximum(lambda x: -baselines.loss_and_gradient(x, arrays, np.ones(168))[0], s, bounds)
        for s in starts
    ]
    try:
        result = fit(data, scenario.stages)
    except dtr.FitError as error:
        result = error.diagnosis
    if result == "separation":  # Then SciPy's best must run to its bounds too.
        assert np.abs(max(peaks, key=lambda peak: peak[1])[0][:5]).max() == 8
        return
    assert result.loglik > max(best for point, best in peaks if np.abs(point[:5]).max() < 8) - 1e-5
    assert np.isfinite(result.rates[["conf_low", "conf_high"]]).all(axis=None)
    boot = result.bootstrap(12)
    for k in boot.status.query("converged").index:
        close(
            boot.draws.iloc[k, :5],
            estimates(fit(data.loc[data.index.repeat(boot.counts(k))], scenario.stages)),
            1e-5,
        )


def test_copies_within_clusters_do_not_narrow_a_boundary_interval():
    scenario = dtr.scenarios.one_stage(400, gamma01=0.0)
    samples = (scenario.sample(0, k).assign(patient=range(400)) for k in range(20))
    data, single = next(
        (d, r) for d in samples if (r := fit(d, scenario.stages)).rates["estimate"].min() == 0
    )
    copied = fit(pd.concat([data] * 5), scenario.stages, cluster="patient")
    np.testing.assert_allclose(copied.rates["conf_high"], single.rates["conf_high"], rtol=0.25)


def test_a_few_discordant_rows_do_not_overrule_known_rates(study):
    data = study.assign(y=np.nan)
    data.loc[:4, ["y", "y_star"]] = [[0, 1], [0, 1], [1, 0], [1, 1], [0, 0]]
    for rates in (dtr.Rates(0.2, 0.2), dtr.Rates(external=[[800, 200], [200, 800]])):
        assert fit(data, rates=rates).converged


def test_a_table_informs_only_the_rate_of_its_row(study):
    specificity_only = [[180, 20], [0, 0]]
    with pytest.raises(dtr.FitError, match="so gamma01 cannot be estimated"):
        fit(study, outcome=None, rates=dtr.Rates(external=specificity_only))
    assert fit(
        study, outcome=None, rates=dtr.Rates(gamma01=0.1, external=specificity_only)
    ).converged


def test_readings_that_disagree_contradict_rates_of_zero(study):
    with pytest.raises(dtr.FitError, match="2,000 patient") as caught:
        fit(
            study.assign(other=1 - study["y_star"]),
            surrogate=["y_star", "other"],
            outcome=None,
            rates=dtr.Rates(0, 0),
        )
    assert caught.value.diagnosis == "rate_contradicted"
