import contextlib
import gc
import os
from pathlib import Path
from unittest import mock

import jax
import matplotlib
import matplotlib.pyplot as plt
import pandas as pd
import pytest
from helpers import SCENARIO, fit
from hypothesis import HealthCheck, settings

import jaxdtr as dtr
from jaxdtr._fit.batch import cache, kernel

# Tracing and pandas make millions of objects, and the usual collector rescans them all the time.
gc.set_threshold(50_000, 20, 20)
matplotlib.use("agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def kept_compilations(pytestconfig):
    """Workers, child processes, notebooks and later runs compile each kernel once between them.

    jaxdtr's cache has its own kernels, and JAX's has those with a test's function in them.
    ``pytest --cache-clear`` starts cold, as CI does.
    """
    folder = pytestconfig.cache.mkdir("compiled")
    chosen = {
        "jax_compilation_cache_dir": str(folder / "jax"),
        "jax_persistent_cache_min_compile_time_secs": 0.0,
    }
    os.environ["JAXDTR_CACHE"] = str(folder / "jaxdtr")  # and never the user's own
    for name, value in chosen.items():
        os.environ[name.upper()] = str(value)
        jax.config.update(name, value)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@pytest.fixture
def unoptimised(monkeypatch):
    """Small batches of many models spend their time compiling. Other tests run the tuned code."""
    options = kernel._CPU_OPTIONS
    monkeypatch.setitem(options, "many_threads", options["many_threads"] | options["start_soon"])


@pytest.fixture
def study():
    return SCENARIO.sample(1)


@pytest.fixture(scope="session")
def fitted():
    return fit(SCENARIO.sample(1))


@pytest.fixture
def two_stage():
    """The study of the paper's design for which the reference numbers were computed."""
    return pd.read_csv(Path(__file__).parent / "data" / "two_stage.csv")


@pytest.fixture
def shared():
    def read(name):
        path = Path(__file__).parents[2] / "shared" / "data" / name
        if not path.exists():
            pytest.skip(f"the reference data {name} are not beside this checkout")
        return pd.read_csv(path) if path.suffix == ".csv" else dtr.read_table(path)

    return read


@pytest.fixture
def compilations():
    """A context manager that collects one entry for each program that is compiled.

    By default, so is one that is loaded from the cache, which a cold run would have compiled.
    """

    @contextlib.contextmanager
    def count(loads=True):
        seen, load = [], cache.load

        def listen(event, *_, **details):
            if event.endswith("backend_compile_duration"):
                seen.append(details.get("fun_name"))

        def counted_load(name, device):
            if (program := load(name, device)) is not None and loads:
                seen.append(name)
            return program

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            with mock.patch.object(cache, "load", counted_load):
                yield seen
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return count
