"""A `Method` wherever ``method=`` goes."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import designs
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from helpers import QUIET, SCENARIO, STAGES, blips, close, estimates, fit, heard, python, same_fit

import jaxdtr as dtr

pytestmark = pytest.mark.usefixtures("unoptimised")
DATA = SCENARIO.sample(1)


@dtr.Method
def usual(p, key):
    return p.backwards(p.solve())


@dtr.Method
def noisy(p, key):
    """Least squares on the surrogate, with no solve, no covariance, and a random first number."""
    design = p.stages[-1].design
    last = jnp.linalg.solve(design.T * p.weights @ design, design.T @ (p.weights * p.surrogate))
    return p.backwards(last)[0].at[0].set(jax.random.uniform(key))


@pytest.fixture(scope="module")
def by_method():
    return fit(DATA, method=usual)


def same_table(first, second):
    pd.testing.assert_frame_equal(first, second, atol=1e-6, rtol=0)


def test_the_usual_steps_answer_every_question_as_the_fit_does(by_method, fitted):
    same_table(by_method.tidy(), fitted.tidy())
    same_table(by_method.rates, fitted.rates)
    same_table(by_method.recommend(DATA, 2), fitted.recommend(DATA, 2))
    close(by_method.effects()["estimate"], fitted.effects()["estimate"])
    np.testing.assert_allclose(by_method.effects()["std_error"], fitted.effects()["std_error"], 0.1)
    assert "by the method usual" in str(by_method)


@pytest.mark.parametrize("m", [None, 900, "adaptive"])
def test_the_usual_steps_have_the_fits_bootstrap(by_method, fitted, m):
    same_table(by_method.bootstrap(30, m=m).tidy(), fitted.bootstrap(30, m=m).tidy())


@pytest.mark.filterwarnings(QUIET)
def test_the_value_is_that_of_the_methods_own_cross_fitted_rule(by_method, fitted):
    same_table(by_method.value(folds=5), fitted.value(folds=5))

    @dtr.Method
    def always(p, key):
        return jnp.array([1.0 * label.endswith("blip.Intercept") for label in p.labels])

    value = fit(DATA, method=always).value(folds=5)["estimate"]
    close(value, fitted.value([1, 1])["estimate"], 0.02)


def test_sensitivity_and_bias_analysis_use_the_method():
    grid = {"surrogate": "y_star", "gamma10": [0, 0.1], "gamma01": 0.1, "bootstrap": 10}
    ours, theirs = (dtr.sensitivity(DATA, STAGES, **grid, method=m) for m in (usual, "mle"))
    same_table(ours.tidy(), theirs.tidy())
    beliefs = {"surrogate": "y_star", "gamma10": dtr.Uniform(0, 0.1), "gamma01": 0.1}
    ours, theirs = (
        dtr.bias_analysis(DATA, STAGES, **beliefs, replicates=20, method=m) for m in (usual, "mle")
    )
    same_table(ours.tidy(), theirs.tidy())


def test_with_no_covariance_the_errors_are_the_bootstraps(tmp_path):
    result = fit(DATA, method=noisy)
    assert "gives no standard errors" in str(result)
    assert result.tidy()["std_error"].isna().all()
    assert "does not report any rates" in str(result)
    boot = result.bootstrap(60)
    design = dtr.problem(DATA, STAGES, surrogate="y_star", outcome="y").stages[1].design
    root = np.sqrt(boot.counts(7).to_numpy())
    expected = np.linalg.lstsq(design * root[:, None], DATA["y_star"] * root)[0]
    close(boot.draws.iloc[7, 5:14], expected)
    assert (blips(boot, "std_error") > 0).all()
    with pytest.raises(dtr.InputError, match="gives no covariance"):
        result.bootstrap(10, m="adaptive")
    heard(result.report, tmp_path / "report.html", bootstrap=boot)
    page = (tmp_path / "report.html").read_text()
    assert "the method noisy" in page
    assert "corrected for misclassification" not in page
    assert ">nan<" not in page.lower()
    result.plot()
    result.plot_rule(2, "z2")
    result.save(tmp_path / "regime.json")
    loaded = dtr.load(tmp_path / "regime.json")
    same_table(loaded.recommend(DATA, 2), result.recommend(DATA, 2))


@pytest.mark.filterwarnings(QUIET)
def test_a_key_depends_only_on_the_seed_and_the_replicate(tmp_path):
    result = fit(DATA, method=noisy)
    with jax.enable_x64():
        close(estimates(result)[0], jax.random.uniform(jax.random.key(0)))

    def keys(count, **options):
        return result.bootstrap(count, **options).draws.iloc[:, 0].to_numpy()

    first = keys(12, checkpoint=tmp_path)
    assert len(set(first)) == 12
    close(keys(20, chunk_size=3)[:12], first, 0)
    close(keys(20, checkpoint=tmp_path), keys(20), 0)
    assert not set(first) & set(keys(12, seed=1))


def test_a_method_sees_the_values_that_it_reads_now(tmp_path):
    shift = 0.0

    @dtr.Method
    def shifted(p, key):
        return p.weights @ p.stages[0].design[:, 1] + shift + jnp.zeros(14), jnp.eye(14)

    before = fit(DATA, method=shifted)
    before.bootstrap(4, checkpoint=tmp_path)
    shift = 1.0
    after = fit(DATA, method=shifted)
    close(estimates(after), estimates(before) + 1)
    with pytest.raises(dtr.InputError, match="from another run"):
        after.bootstrap(4, checkpoint=tmp_path)


@pytest.mark.slow
def test_a_fit_keeps_the_values_that_its_function_read():
    fits = []
    for scale in (1.0, 2.0):

        def mean(p, key):
            return scale * p.weights @ p.surrogate / 2000 + jnp.zeros(14)  # noqa: B023

        def logistic(parameters, patient):
            linear = parameters["linear"] / scale  # noqa: B023
            return patient["surrogate"] * linear - jax.nn.softplus(linear)

        estimator = dtr.Estimator("scaled", logistic, requires="surrogate")
        fits.append([fit(DATA, method=each) for each in (dtr.Method(mean), estimator)])
    for once, twice in zip(*fits, strict=True):
        close(twice.bootstrap(4).draws.iloc[:, :14], 2 * once.bootstrap(4).draws.iloc[:, :14], 1e-5)


def test_sensitivity_says_what_a_method_leaves_out():
    grid = {"surrogate": "y_star", "gamma10": [0, 0.1], "method": noisy}
    result, said = heard(dtr.sensitivity, DATA, STAGES, **grid)
    assert "may ignore the rates" in said[0]
    assert "significance needs a bootstrap" in str(result)
    assert "significant at" not in str(result)
    assert "does not report any rates" in str(fit(DATA, method=noisy, rates=dtr.Rates(0.1, 0.1)))


def test_a_penalty_cannot_index_past_the_last_stage():
    p = dtr.problem(DATA, STAGES, surrogate="y_star", outcome="y")
    with pytest.raises(dtr.InputError, match=r"labels\[-9:\]"):
        p.solve(penalty=lambda b, rates: b[p.labels.index("stage2.blip.z2")] ** 2)


def test_a_saved_regime_runs_none_of_the_methods_code(by_method, tmp_path):
    by_method.save(tmp_path / "regime.json")
    code = "import sys, jaxdtr; print(jaxdtr.load(sys.argv[1]).rules())"
    assert python(code, tmp_path / "regime.json").strip() == str(by_method.rules())
    same_fit(pickle.loads(pickle.dumps(by_method)), by_method)


def with_branch(p, key):
    if p.weights.sum() > 0:
        return jnp.zeros(14)


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda p, key: jnp.zeros(9), dtr.InputError, r"the 14 coefficients.* returned \(9,\)"),
        (lambda p, key: None, dtr.InputError, "returned None"),
        (lambda p, key: (jnp.zeros(14), jnp.ones(14)), dtr.InputError, "14 x 14 covariance"),
        (with_branch, dtr.InputError, r"cannot be compiled.* \(if p.weights.sum\(\) > 0:\)"),
        (lambda p, key: np.linalg.inv(p.stages[0].design), dtr.InputError, "cannot be compiled"),
        (lambda p, key: p.stages[2], dtr.InputError, "raised IndexError, at line"),
        (lambda p, key: jnp.full(14, jnp.nan), dtr.FitError, "gave NaN"),
        (lambda p, key: (jnp.zeros(14), -jnp.eye(14)), dtr.FitError, "negative variance"),
    ],
)
def test_a_faulty_function_is_blamed_by_name(function, error, message):
    with pytest.raises(error, match=f"(?s)'mine'.*{message}"):
        fit(DATA, method=dtr.Method(function, "mine"))


def test_what_makes_no_sense_is_refused_by_name(by_method):
    for ask in (by_method.profile, by_method.test_constant_rates, by_method.residuals):
        with pytest.raises(dtr.InputError, match="'usual'"):
            ask()
    for options in ({"learning": "g_estimation"}, {"solver": "lbfgs"}):
        with pytest.raises(dtr.InputError, match=f"'usual'.*{next(iter(options))}="):
            fit(DATA, method=usual, **options)
    with pytest.raises(dtr.InputError, match="Wrap it in jaxdtr.Method"):
        fit(DATA, method=usual.function)
    for given in ("firth", dtr.methods.firth):
        with pytest.raises(dtr.InputError, match=r"jaxdtr.methods.firth\(\)"):
            fit(DATA, method=given)
    with pytest.raises(dtr.InputError, match=r"function of \(problem, key\)"):
        dtr.Method(lambda p: p)


def test_failed_replicates_are_counted_and_ignored_weights_are_noticed():
    @dtr.Method
    def fragile(p, key):
        return jnp.zeros(14) / p.weights[0], jnp.eye(14)

    boot, said = heard(fit(DATA, method=fragile).bootstrap, 40)
    assert boot.failures.sum() == sum(boot.counts(k).iloc[0] == 0 for k in range(40)) > 0
    assert "failed" in said[0]
    assert "same estimates in every resample" in said[1]


def _with_options():
    data = designs.TRIALS["three arms at both stages"].sample(0)
    data["a2"] = np.where(data["a1"] == 0, data["a2"], 3 + data["a2"] % 2)
    options = {"a1 == 0": [0, 1, 2], "a1 != 0": [3, 4]}
    return data, [dtr.Stage("a1", "x", "x"), dtr.Stage("a2", "x + z", "z", options=options)], {}


def _with_dropout():
    data = DATA.copy()
    data.loc[np.random.default_rng(0).random(2000) < 0.1 + 0.2 * (DATA["z1"] > 0), "x2":] = np.nan
    return data, STAGES, {"dropout": True, "good_outcome": 0}


def _with_deaths():
    data = DATA.assign(died=DATA.index % 8 == 0)
    data.loc[data["died"], "x2":"y"] = np.nan
    return data, [STAGES[0], replace(STAGES[1], settled={"died": 0})], {}


def _of(scenario):
    data, options = scenario.sample(0), {"surrogate": scenario.surrogate, **scenario.options}
    if "external" in data.attrs:
        options["rates"] = dtr.Rates(external=data.attrs["external"])
    return data, scenario.stages, options


_ALL = designs.TRIALS | designs.ERROR_MODELS
_ALIKE = "surrogate alone, n = 20,000", "validated by report", "validated by report and arm"
DESIGNS = {name: lambda s=s: _of(s) for name, s in _ALL.items() if name not in _ALIKE}
DESIGNS |= {"options": _with_options, "dropout": _with_dropout, "deaths": _with_deaths}
DESIGNS["penalty"] = lambda: (DATA[:150], STAGES, {"penalty": True})
DESIGNS["no surrogate"] = lambda: (DATA, STAGES, {"surrogate": None, "outcome": "y_star"})


@dtr.Method
def roundabout(p, key):
    """The usual estimator, by way of a penalty and a gain that change nothing."""
    last = p.solve(penalty=lambda b, rates: 0 * b.sum())
    return p.backwards(last, gain=lambda blip, variance: abs(blip) + 0 * variance)


@pytest.mark.slow
@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("name", DESIGNS)
def test_a_problem_carries_every_design_and_error_model(name):
    data, stages, options = DESIGNS[name]()
    ours, theirs = fit(data, stages, **options, method=roundabout), fit(data, stages, **options)
    close(estimates(ours), estimates(theirs))
    close(ours.rates["estimate"].fillna(-1), theirs.rates["estimate"].fillna(-1))
    # Where a rate is 0, only the likelihood's own maximum can allow for its being larger.
    if theirs.rates["estimate"].all():
        close(estimates(ours, "std_error"), estimates(theirs, "std_error"))
    if name in ("dropout", "100 clusters of 20", "external table of 600"):
        close(ours.bootstrap(8).draws, theirs.bootstrap(8).draws, 1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings(QUIET)
def test_processes_and_dask_give_the_same_draws():
    result = fit(DATA, method=noisy)
    expected = result.bootstrap(12).draws
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        same_table(result.bootstrap(12, executor=pool).draws, expected)
    cluster = LocalCluster(n_workers=1, threads_per_worker=2, dashboard_address=None)
    with cluster, Client(cluster) as client:
        same_table(result.bootstrap(12, executor=client).draws, expected)
