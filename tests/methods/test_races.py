"""Methods, the benchmark, m= and seeded functions in `simulate`."""

from dataclasses import replace

import designs
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import QUIET, close, estimates, heard

import jaxdtr as dtr

pytestmark = pytest.mark.usefixtures("unoptimised")
SCENARIO = dtr.scenarios.two_stage(600, psi=(0.5, 0.5, 0))
FIGURES = ["estimate", "std_error", "bootstrap_conf_low", "bootstrap_conf_high"]


@dtr.Method
def usual(p, key):
    return p.backwards(p.solve())


@dtr.Method
def noise(p, key):
    return jax.random.normal(key, (len(p.labels),))


def of(study, method):
    return study.tidy().query("method == @method and stage > 0")


@pytest.mark.filterwarnings(QUIET)
def test_a_method_gets_the_same_data_and_resamples_as_the_built_in_one():
    study = dtr.simulate(SCENARIO, 6, methods=["mle", usual], bootstrap=20, m="adaptive")
    close(of(study, "usual")[FIGURES], of(study, "mle")[FIGURES], 1e-5)


@pytest.mark.filterwarnings(QUIET)
def test_each_replicate_has_its_own_key_which_refit_gives_again(tmp_path):
    study = dtr.simulate(SCENARIO, 30, methods=[noise], bootstrap=30, checkpoint=tmp_path)
    rows = of(study, "noise")
    assert rows["estimate"].is_unique
    close(rows["bootstrap_std_error"].mean(), 1, 0.05)
    close(estimates(study.refit(4)), rows.query("replicate == 4")["estimate"])
    assert study.summary()["coverage"].isna().all()
    assert set(study.tidy()["component"]) == {"blip", "treatment_free"}
    longer = dtr.simulate(SCENARIO, 40, methods=[noise], bootstrap=30, checkpoint=tmp_path)
    close(of(longer, "noise")["estimate"][: len(rows)], rows["estimate"], 0)
    with pytest.raises(dtr.InputError, match="m was None and is now 100"):
        dtr.simulate(SCENARIO, 40, methods=[noise], bootstrap=30, m=100, checkpoint=tmp_path)
    with pytest.raises(dtr.InputError, match="gives no covariance"):
        dtr.simulate(SCENARIO, 2, methods=[noise], bootstrap=30, m="adaptive")


@dtr.Method
def counting(p, key):
    """A first stage whose bootstrap limits show m, and a last blip that is 0 where z2 is -1."""
    last = jnp.array([0, 0, 0, 0, 0, 0, 1.0, 1, 0])
    return jnp.append(jnp.full(5, p.weights.sum()), last), 1e-4 * jnp.eye(14)


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("m", [250, "adaptive"])
def test_resamples_have_the_size_that_a_fits_bootstrap_would_give_them(m):
    study = dtr.simulate(SCENARIO, 3, methods=[counting], bootstrap=4, m=m, interval="percentile")
    sizes = of(study, "counting").groupby("replicate")["bootstrap_conf_low"].first()
    close(sizes, [study.refit(k).bootstrap(2, m=m).m for k in range(3)])
    assert (sizes < 500).all()


def test_m_is_checked():
    for options, message in (({"m": 100}, "needs bootstrap="), ({"m": 601, "bootstrap": 9}, "600")):
        with pytest.raises(dtr.InputError, match=message):
            dtr.simulate(SCENARIO, 2, **options)
    sites = replace(designs.TRIALS["100 clusters of 20"], n=400)
    with pytest.raises(dtr.InputError, match="only 20 patients or clusters"):
        dtr.simulate(sites, 2, methods=[noise], bootstrap=2, m=50)


def drawn(rng, n, parameters):
    x, a = rng.normal(size=n), rng.choice([-1, 1], n)
    y = rng.random(n) < 1 / (1 + np.exp(-x - 0.5 * a))
    columns = {"x": x, "a": a, "y": y, "y_star": y ^ (rng.random(n) < 0.2)}
    return columns | {"validated": rng.random(n) < 0.2}


def test_the_benchmark_sees_every_true_outcome():
    stage = dtr.Stage("a", "x")
    scenario = dtr.Scenario.from_numpy(drawn, stage, n=300, truth={(1, "Intercept"): 0.5})
    study = dtr.simulate(scenario, 3, methods=["true_outcome"])
    everyone = pd.DataFrame(drawn(np.random.default_rng([0, 2]), 300, {}))
    expected = estimates(dtr.fit(everyone, stage, outcome="y"))
    close(study.tidy().query("replicate == 2")["estimate"], expected)
    close(estimates(study.refit(2)), expected)
    ours = dtr.simulate(SCENARIO, 3, methods=["true_outcome"])
    verified = dtr.simulate(SCENARIO.grid(validation_ratio=[1.0]), 3, methods=["validation"])
    close(ours.tidy()["estimate"], verified.tidy()["estimate"])


def reporting(value):
    return pd.DataFrame({"stage": [1], "term": "Intercept", "estimate": value})


def test_a_function_can_ask_for_a_seed_or_a_generator(tmp_path):
    methods = {
        "needs": lambda data, seed: reporting(seed),
        "may": lambda data, seed=None: reporting(np.random.default_rng(seed).random()),
        "rng": lambda data, *, rng: reporting(rng.random()),
        "own": lambda data, seed=7: reporting(seed),
    }
    study = dtr.simulate(SCENARIO, 5, methods=methods, checkpoint=tmp_path)
    again = dtr.simulate(SCENARIO, 8, methods=methods, checkpoint=tmp_path)
    fresh = dtr.simulate(SCENARIO, 8, methods=methods, chunk_size=3)
    close(again.tidy()["estimate"], fresh.tidy()["estimate"], 0)
    assert study.tidy().groupby("method", sort=False)["estimate"].nunique().tolist() == [5, 5, 5, 1]
    close(study.refit(3, "rng")["estimate"], of(study, "rng")["estimate"].iloc[3], 0)
    other = dtr.simulate(SCENARIO, 5, methods=methods, seed=1)
    assert not set(of(other, "needs")["estimate"]) & set(of(study, "needs")["estimate"])


def test_a_function_is_said_to_get_no_bootstrap():
    methods = {"mine": lambda data: reporting(data["x1"].mean())}
    _, said = heard(dtr.simulate, SCENARIO, 2, methods=methods, bootstrap=10)
    assert "No bootstrap is run for 'mine'" in said[0]
