"""The accelerator path: run on the CPU for its numbers, and compiled for CUDA with no device."""

import json
import os
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import jax
import numpy as np
import pytest
from click.testing import CliRunner
from helpers import QUIET, close, estimates, fit
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdtr as dtr
from jaxdtr._cli.main import main
from jaxdtr._common.platforms import tracing_for
from jaxdtr._fit.batch import devices, executors, kernel
from jaxdtr.core._solvers.linalg import factorise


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


def test_a_platform_that_is_not_there_is_named():
    command = [sys.executable, "-m", "jaxdtr", "check-gpu"]
    environment = os.environ | {"JAX_PLATFORMS": "absent"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (done.returncode, "Traceback" in done.stderr) == (1, False)
    assert "JAX finds no device for 'absent'. Unset JAX_PLATFORMS" in done.stderr


def test_with_no_gpu_the_check_says_so():
    with kernel.on_cpu():
        done = CliRunner().invoke(main, ["check-gpu"])
    assert (done.exit_code, "JAX sees no GPU" in done.output) == (1, True)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_the_check_passes_the_accelerator_path_and_fails_a_wrong_one(calls, monkeypatch):
    done = CliRunner().invoke(main, ["check-gpu", "--replicates", "50"])
    assert (done.exit_code, "gives the CPU's numbers" in done.output) == (0, True), done.output
    assert {"refit_each_quickly", "refit_each_in_full", "simulate_each"} <= {c[0] for c in calls}
    real = devices.call

    def slightly_wrong(*arguments, device, **options):
        result = real(*arguments, device=device, **options)
        error = 1e-3 * (device.platform == "gpu")
        return jax.tree.map(lambda a: a * (1 + error) if a.dtype == float else a, result)

    monkeypatch.setattr(devices, "call", slightly_wrong)
    done = CliRunner().invoke(main, ["check-gpu", "--replicates", "50"])
    assert (done.exit_code, "differ from the CPU's" in done.output) == (1, True)


@pytest.mark.slow
@pytest.mark.filterwarnings(QUIET)
@pytest.mark.usefixtures("unoptimised")
def test_a_small_study_with_rates_of_0_has_the_same_numbers_in_few_calls(calls):
    scenario = dtr.scenarios.one_stage(200, gamma01=0.02)
    one = dtr.fit(scenario.sample(2), scenario.stages, surrogate="y_star", outcome="y")

    def numbers():
        plain = dtr.simulate(scenario, 100, methods=["mle"], chunk_size=64).tidy()
        counts = Counter(call[:2] for call in calls)
        nested = dtr.simulate(scenario, 6, methods=["mle"], bootstrap=10).tidy()
        tables = plain[["estimate", "std_error"]], nested.filter(like="bootstrap")
        return counts, [table.fillna(9) for table in (*tables, one.bootstrap(100).draws)]

    with kernel.on_cpu():
        _, expected = numbers()
    counts, found = numbers()
    for first, second in zip(expected, found, strict=True):
        # Where a rate seems to be 0 near separation, the widened limits are enormous.
        np.testing.assert_allclose(first, second, rtol=1e-4, atol=1e-6)
    # The pilot and both chunks have one shape, and each chunk finishes its rates of 0 in one call.
    assert {key[1] for key in counts if key[0] == "simulate_each"} == {64}
    assert [count for key, count in counts.items() if key[0] == "shifts_at_limits"] == [2]
    assert max(count for name, _, count in calls if name == "shifts_at_limits") > 20


def compiled(job, card):
    if not find_spec("jax_cuda12_plugin"):
        pytest.skip("it needs JAX's CUDA plugin, which .ci/run installs")
    command = [sys.executable, Path(__file__).parents[1] / "cuda.py", job, card]
    variables = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    done = subprocess.run(command, capture_output=True, text=True, env=variables)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.cuda
@pytest.mark.parametrize("card", ["A100", "RTX3060"])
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
    assert compiled("tf32", "A100")["tf32"] > 0
    with pytest.raises(AssertionError, match="callback"):
        compiled("callback", "A100")
