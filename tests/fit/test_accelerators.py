"""The accelerator path: run on the CPU for its numbers, and compiled for CUDA with no device."""

import json
import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import QUIET, SCENARIO, close, estimates, fit
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdtr as dtr
from jaxdtr._checkup import measuring
from jaxdtr._common.platforms import tracing_for
from jaxdtr._fit.batch import devices, executors, kernel
from jaxdtr._simulation import jobs, nested
from jaxdtr._simulation.cell import make_cells
from jaxdtr.core._fits.refits import UNSURE
from jaxdtr.core._solvers.linalg import factorise

SMALL, SLOW = dtr.scenarios.one_stage(200, gamma01=0.02), pytest.mark.slow


class Card:
    platform, device_kind, id = "gpu", "A stand-in", 0

    def memory_stats(self):
        return {"bytes_limit": 2**30}


@pytest.fixture
def calls(monkeypatch):
    """JAX sees a card, whose programs run on the CPU. It lists kernel, batch and count."""
    card, cpu, seen = Card(), jax.devices("cpu")[0], []
    program, resident = kernel._program, kernel.Resident.on

    def on_the_cpu(function, static, arrays, options, device):
        if device is not card:
            return program(function, static, arrays, options, device)
        seen.append((function.__name__, static[-1], int(arrays[-1])))
        # These options keep it apart from the CPU's own program, and make it quick to compile.
        quick = tuple(kernel._CPU_OPTIONS["start_soon"].items())
        return program(function, static, arrays, (*options, *quick), cpu)

    monkeypatch.setenv("JAXDTR_CACHE", "off")
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: [cpu if backend else card])
    monkeypatch.setattr(kernel, "_program", on_the_cpu)
    monkeypatch.setattr(devices, "_MOST_FITS", 64)
    monkeypatch.setattr(kernel.Resident, "on", lambda shared, _: resident(shared, cpu))
    return seen


@settings(max_examples=10)
@given(st.integers(0, 99), st.sampled_from([1, 6]), st.sampled_from([-1.0, 0.0, 1.0]))
def test_the_unrolled_elimination_is_the_loop_s(seed, size, shift):
    root = np.random.default_rng(seed).normal(size=(size, size))
    matrix = root @ root.T + shift * np.eye(size)
    with kernel.float64():
        looped = jax.jit(factorise)(matrix)
        with tracing_for("gpu"):
            assert "while" not in str(jax.make_jaxpr(factorise)(matrix))
            unrolled = jax.jit(factorise)(matrix)
    for one, other in zip(looped, unrolled, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-7, atol=1e-10)


def test_a_single_fit_and_its_questions_stay_on_the_cpu(calls, study):
    fit(study).effects()
    assert not calls


def test_the_user_s_precision_of_products_changes_nothing(study, monkeypatch):
    stage, usual = [(np.ones((2000, 1)), np.ones((2000, 1)), study["a2"])], fit(study)
    plain = dtr.core.q_learning(stage, study["y_star"], study["y"])
    monkeypatch.setattr(kernel, "_programs", {})
    with jax.default_matmul_precision("BF16_BF16_F32"):
        close(estimates(fit(study)), estimates(usual), 0)
        close(dtr.core.q_learning(stage, study["y_star"], study["y"]).rates, plain.rates, 0)


def test_an_executor_s_workers_keep_to_the_kind_of_device_that_was_chosen(calls, monkeypatch):
    used = []
    monkeypatch.setattr(executors, "unpack_to_run", lambda _: lambda _, device: device.platform)
    with ThreadPoolExecutor(1) as pool:
        for choice in (None, "cpu", jax.devices("cpu")[0]):
            with jax.default_device(choice):
                used += executors.backend(pool, []).run(iter([(0, len, None)]))
    assert [platform for _, platform in used] == ["gpu", "cpu", "cpu"]


@pytest.mark.usefixtures("unoptimised")
def test_every_count_of_replicates_has_the_same_program(calls):
    one = dtr.fit(SMALL.sample(2), SMALL.stages, outcome="y_star")
    for count in (3, 40, 100):
        one.bootstrap(count)
    assert {call[:2] for call in calls} == {("refit_each_quickly", 64)}
    assert sum(call[2] for call in calls) == 143
    one.bootstrap(20, chunk_size=10)  # A chunk that the user chose is not padded.
    assert calls[-2:] == [("refit_each_quickly", 10, 10)] * 2


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("method", ["mle", pytest.param(dtr.methods.soft_threshold(), marks=SLOW)])
def test_the_pilot_is_fitted_on_the_host_to_the_same_start(method):
    (cell,) = make_cells(0, SCENARIO, {"one": {"method": method}})
    compiled, on_host = (
        jobs._Replicates(cell, 1, jobs.Intervals(0.95, 0, None))._warm_start(device)
        for device in (jax.devices("cpu")[0], Card())
    )
    close(on_host.parameters, compiled.parameters)
    close(on_host.inverse_hessian, compiled.inverse_hessian)


@pytest.mark.slow
@pytest.mark.filterwarnings(QUIET)
@pytest.mark.usefixtures("unoptimised")
def test_a_small_study_with_rates_of_0_has_the_same_numbers_in_few_calls(calls):
    one = dtr.fit(SMALL.sample(2), SMALL.stages, surrogate="y_star", outcome="y")

    def numbers():
        plain = dtr.simulate(SMALL, 100, methods=["mle"], chunk_size=64).tidy()
        made = list(calls)
        resampled = dtr.simulate(SMALL, 6, methods=["mle"], bootstrap=10).tidy()
        tables = plain[["estimate", "std_error"]], resampled.filter(like="bootstrap")
        return made, [table.fillna(9) for table in (*tables, one.bootstrap(100).draws)]

    with kernel.on_cpu():
        _, expected = numbers()
    made, found = numbers()
    for first, second in zip(expected, found, strict=True):
        # Where a rate seems to be 0 near separation, the widened limits are enormous.
        np.testing.assert_allclose(first, second, rtol=1e-4, atol=1e-6)
    # There is no call for the pilot, and each chunk finishes its rates of 0 in one call.
    assert sorted(call[1:] for call in made if call[0] == "simulate_each") == [(64, 36), (64, 64)]
    limits = [count for name, _, count in made if name == "shifts_at_limits"]
    assert (len(limits), max(limits) > 20) == (2, True)


@pytest.mark.slow
@pytest.mark.filterwarnings(QUIET)
@pytest.mark.usefixtures("unoptimised")
def test_a_nested_bootstrap_searches_only_for_its_unsure_resamples(calls, monkeypatch):
    statuses = {"refit_quickly": [], "refit_in_full": []}

    def counted(name, real, *arguments):
        jax.debug.callback(statuses[name].append, (result := real(*arguments)).status)
        return result

    for name in statuses:
        monkeypatch.setattr(nested, name, partial(counted, name, getattr(nested, name)))
    monkeypatch.setattr(kernel, "_programs", {})
    dtr.simulate(dtr.scenarios.two_stage(500), 4, methods=["mle"], bootstrap=160)
    quick, searched = (np.array(each) for each in statuses.values())
    unsure = (quick == UNSURE).sum()
    assert (len(quick), 0 < unsure < 200) == (640, True)
    assert unsure <= len(searched) < unsure + 16  # They are searched for 16 at a time.


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised", "calls")
@pytest.mark.parametrize(
    "name", ["Simulation", "Weak data, n = 200", "50 clusters", "Grid of rates", "A Method"]
)
def test_the_accelerator_path_passes_the_check(name, monkeypatch):
    monkeypatch.setattr(measuring, "start", lambda _: warnings.simplefilter("ignore"))
    monkeypatch.setattr(measuring, "_LONGEST", 0)
    assert measuring.compare(name, 200, "off")["faults"] == []


def compiled(job, card):
    if not (find_spec("jax_cuda12_plugin") or find_spec("jax_cuda13_plugin")):
        pytest.skip("it needs JAX's CUDA plugin, which .ci/run installs")
    command = [sys.executable, Path(__file__).parents[1] / "cuda.py", job, card]
    variables = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    done = subprocess.run(command, capture_output=True, text=True, env=variables)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.cuda
@pytest.mark.parametrize("card", ["H100", "RTX3060"])
@pytest.mark.parametrize("job", ["bootstrap", "simulation", "nested", "method"])
def test_cuda_has_full_precision_no_callback_and_room(job, card):
    found = compiled(job, card)
    assert found["kernels"] > 0
    assert found["tf32"] == 0
    assert found["scratch"] <= found["estimate"]
    if job == "simulation":
        assert 20 < min(found["launches"]) <= max(found["launches"]) <= 45


@pytest.mark.cuda
def test_tf32_and_a_callback_would_be_found():
    assert compiled("tf32", "H100")["tf32"] > 0
    with pytest.raises(AssertionError, match="callback"):
        compiled("callback", "H100")
