"""Every result can come back from a process pool."""

import multiprocessing
import pickle
from concurrent import futures
from functools import partial

import optax
import pytest
from helpers import SCENARIO, STAGES, close, fit, same_fit

import jaxdtr as dtr

pytestmark = pytest.mark.usefixtures("unoptimised")


def copied(thing):
    return pickle.loads(pickle.dumps(thing))


def test_every_result_pickles(study, fitted, tmp_path):
    fitted.save(tmp_path / "regime.json")
    known = {"surrogate": "y_star", "gamma10": 0.1}
    results = [
        fitted,
        fit(study, method="naive"),
        dtr.load(tmp_path / "regime.json"),
        fitted.bootstrap(20),
        dtr.sensitivity(study, STAGES, **known),
        dtr.bias_analysis(study, STAGES, replicates=8, **known),
        dtr.simulate(SCENARIO, 4, methods=["naive"]),
    ]
    for result in results:
        assert str(copied(result)) == str(result)
        assert copied(result).tidy().equals(result.tidy())
    assert copied(dtr.FitError("no", "separation")).diagnosis == "separation"


def test_a_copy_still_works_and_compiles_nothing(fitted, compilations):
    expected = fitted.bootstrap(20).draws
    with compilations() as seen:
        close(copied(fitted).bootstrap(20).draws, expected, 0)
    assert seen == []


def test_a_users_own_functions_pickle_too(study):
    estimator = dtr.Estimator("own", lambda p, row: -((row["surrogate"] - p["linear"]) ** 2))
    result = fit(study, method=estimator, solver=optax.adam(0.1))
    assert copied(result).predict().equals(result.predict())
    scenario = dtr.Scenario(
        lambda key, n, p: SCENARIO.generate(key, n, SCENARIO.parameters, {}), STAGES
    )
    assert copied(scenario).sample(1).shape == study.shape


@pytest.mark.slow
def test_a_fit_comes_back_from_a_process_pool(study, fitted):
    with futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        work = partial(dtr.fit, study, STAGES, surrogate="y_star", outcome="y", method="mle")
        same_fit(pool.submit(work).result(), fitted, 1e-12)
