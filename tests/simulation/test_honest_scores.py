"""A simulation's results are those of the scenario, replicates and scale that it names."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, heard, unbiased_with_coverage
from jax.scipy.stats import norm

import jaxdtr as dtr

pytestmark = pytest.mark.usefixtures("unoptimised")


def edited(effect):
    """A scenario with a number written into its function, which leaves its pilot's means alone."""

    def generate(rng, n, parameters):
        x, a = rng.normal(size=n), rng.choice([-1, 1], n)
        return {"x": x, "a": a, "y": np.roll(rng.logistic(size=n) < x, effect)}

    truth = lambda p: {(1, "Intercept"): 0}  # noqa: E731
    return dtr.Scenario.from_numpy(
        generate, [dtr.Stage("a", "x")], n=200, surrogate=None, truth=truth
    )


@pytest.mark.parametrize("version", [2, 3])
def test_an_edited_scenario_is_refused_and_its_checkpoint_kept(tmp_path, version):
    first = dtr.simulate(edited(0), 20, checkpoint=tmp_path).tidy()
    for path in tmp_path.glob("*.npz"):
        np.savez(path, **dict(np.load(path)) | {"_version": version})
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(dtr.InputError, match="now gives other numbers"):
        dtr.simulate(edited(1), 30, checkpoint=tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    pd.testing.assert_frame_equal(dtr.simulate(edited(0), 20, checkpoint=tmp_path).tidy(), first)


def test_a_few_changed_replicates_are_a_warning(tmp_path):
    dtr.simulate(edited(0), 8, checkpoint=tmp_path, chunk_size=8)
    stored = dict(np.load(path := next(tmp_path.glob("*.npz"))))
    stored["reported"][3] += 0.1
    np.savez(path, **stored)
    (message,) = heard(dtr.simulate, edited(0), 8, checkpoint=tmp_path)[1]
    assert message.startswith("Of 8 replicates in the checkpoint that were recomputed, 1 now")


def table_of(estimate, **others):
    return pd.DataFrame({"stage": [1], "term": "Intercept", "estimate": estimate} | others)


def test_a_function_that_draws_its_own_numbers_still_resumes(tmp_path):
    methods = {"noisy": lambda data: table_of(np.random.default_rng().normal())}
    first = dtr.simulate(edited(0), 5, methods=methods, checkpoint=tmp_path).tidy()
    again = dtr.simulate(edited(0), 9, methods=methods, checkpoint=tmp_path).tidy()
    close(again["estimate"][:5], first["estimate"], 0)


@pytest.mark.parametrize(
    "lacking", [{"std_error": np.nan}, {"std_error": -1.0}, {"conf_low": 0.0, "conf_high": np.nan}]
)
def test_replicates_with_no_interval_are_counted(lacking):
    def rival(data):
        mean = data["x"].mean()
        return table_of(mean, **({"std_error": 200**-0.5} if mean > 0 else lacking))

    study, (message,) = heard(dtr.simulate, edited(0), 40, methods=[rival])
    count = sum(edited(0).sample(0, k)["x"].mean() <= 0 for k in range(40))
    assert f"no interval in {count} of 40" in message
    assert study.summary()["no_interval"].tolist() == [count]
    assert study.table("coverage")["failed"][0] == f"rival: {count} with no interval"
    assert "no_interval" in str(study)


def probit(parameters, patient):
    logit = norm.logcdf(parameters["linear"]) - norm.logcdf(-parameters["linear"])
    return dtr.core.patient_log_likelihood(logit, 0, 0, np.nan, patient["outcome"])


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["logistic", "normal"])
def test_an_estimator_is_scored_on_its_own_scale(noise):
    def generate(rng, n, parameters):
        a = rng.choice([-1, 1], n)
        return {"a": a, "y": getattr(rng, noise)(size=n) < 0.5 * a}

    truth = lambda p: {(1, "Intercept"): 0.5}  # noqa: E731
    scenario = dtr.Scenario.from_numpy(
        generate, [dtr.Stage("a")], n=500, surrogate=None, truth=truth
    )
    estimator = dtr.Estimator("probit", probit, probability=norm.cdf)
    summary = dtr.simulate(scenario, 200, methods=[estimator]).summary()
    unbiased_with_coverage(summary)
    assert summary["scale"].tolist() == ["link"]
    if noise == "normal":
        assert summary["truth"][0] == 0.5
    else:
        close(summary["truth"], norm.ppf(1 / (1 + np.exp(-0.5))), 0.005)
    wrapped = {
        "wrapped": lambda data: dtr.fit(data, scenario.stages, outcome="y", method=estimator)
    }
    with pytest.raises(dtr.InputError, match="another scale"):
        dtr.simulate(scenario, 2, methods=wrapped)


def test_an_edit_to_some_errors_alone_is_refused(tmp_path):
    def run(factor):
        first = edited(0).sample(0, 0)["x"][0]

        def rival(data):
            return table_of(0.0, std_error=1.0 if data["x"][0] == first else factor)

        return dtr.simulate(edited(0), 8, methods=[rival], checkpoint=tmp_path)

    run(1.0)
    with pytest.raises(dtr.InputError, match="now gives other numbers"):
        run(2.0)


def test_older_chunks_of_a_weak_scenario_with_known_rates_are_recomputed(tmp_path):
    scenario = dtr.scenarios.one_stage(n=150, gamma10=0.2, gamma01=0.2, validation_ratio=0)
    options = {"methods": {"known": {"rates": dtr.Rates(0.2, 0.2)}}, "checkpoint": tmp_path}
    right = heard(dtr.simulate, scenario, 6, **options)[0].tidy()
    for path in tmp_path.glob("*.npz"):
        stored = dict(np.load(path))
        np.savez(path, **stored | {"_version": 2, "reported": stored["reported"] + 1})
    pd.testing.assert_frame_equal(heard(dtr.simulate, scenario, 6, **options)[0].tidy(), right)
