"""Devices, executors and checkpoints."""

import errno
import importlib
import json
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import weakref
from concurrent import futures
from contextlib import nullcontext
from pathlib import Path

import jax
import numpy as np
import pytest
import stress
from distributed import Client, LocalCluster
from helpers import SCENARIO, STAGES, close, fit, python

import jaxdtr as dtr
from jaxdtr._common.pickling import pack, unpack, unpack_to_run
from jaxdtr._fit.batch import devices, kernel, runner

SCRIPT = """
import sys, jaxdtr as dtr
scenario = dtr.scenarios.two_stage(gamma10=0.2, gamma01=0.2)
fit = dtr.fit(scenario.sample(1), scenario.stages, surrogate="y_star", outcome="y", method="mle")
"""


@pytest.fixture(scope="module")
def expected(fitted):
    return fitted.bootstrap(6000, seed=3).draws.to_numpy()


@pytest.fixture
def computed(monkeypatch):
    """The spans of items that were computed, and not read from a checkpoint."""
    spans, real = [], runner.Checkpoint.save
    monkeypatch.setattr(runner.Checkpoint, "save", lambda *a: spans.append(a[2:4]) or real(*a))
    return spans


def items_in(spans):
    return sorted(item for span in spans for item in range(*span))


@pytest.mark.slow
def test_several_cpu_devices(expected):
    code = f"""{SCRIPT}
import json
from jaxdtr._fit.batch.kernel import Resident
used, real = set(), Resident.on
Resident.on = lambda self, device: used.add(device.id) or real(self, device)
draws = fit.bootstrap(400, seed=3, chunk_size=16).draws
print(json.dumps([draws.to_numpy().tolist(), sorted(used)]))
"""
    draws, used = json.loads(python(code, env=os.environ | {"JAX_NUM_CPU_DEVICES": "3"}))
    assert used == list(range(3))
    close(draws, expected[:400], 1e-9)


def test_chunks_follow_the_device_and_its_memory():
    class Gpu:
        platform = "gpu"

        def __init__(self, memory):
            self.memory_stats = lambda: {"bytes_limit": memory}

    cost = devices.Cost(2**20)
    assert [devices.batch_size(Gpu(gigabytes * 2**30), cost) for gigabytes in (1, 8)] == [
        256,
        2048,
    ]
    assert devices.batch_size(jax.devices("cpu")[0], cost) == 1
    assert devices.batch_size(Gpu(2**30), devices.Cost(2**40)) == 1


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.slow
def test_the_kernels_lower_for_cuda_without_host_callbacks(study, monkeypatch):
    modules, real = {}, kernel._program

    def exporting(function, static, arrays, *where):
        leaves, tree = jax.tree.flatten(arrays)

        def plain(*flat):
            return jax.tree.leaves(function(*static, *jax.tree.unflatten(tree, flat)))

        if function.__name__ not in modules:
            with kernel.float64():
                exported = jax.export.export(jax.jit(plain), platforms=["cuda"])(*leaves)
            modules[function.__name__] = exported.mlir_module()
        return real(function, static, arrays, *where)

    monkeypatch.setattr(kernel, "_program", exporting)
    monkeypatch.setattr(devices, "batch_size", lambda *_: 4)
    fit(study).bootstrap(1)
    fit(study, rates=dtr.Rates(from_surrogate=True)).bootstrap(1)
    dtr.simulate(dtr.scenarios.one_stage(), 1, methods=["mle"], bootstrap=8)
    dtr.sensitivity(study, STAGES, surrogate="y_star", gamma10=np.linspace(0, 0.1, 11))
    batches = {"estimate_each", "refit_each_quickly", "refit_each_in_full", "bootstrap_each"}
    assert batches | {"_apply"} <= set(modules)
    for text in modules.values():
        assert "stablehlo.dot_general" in text or "stablehlo.multiply" in text
        assert "custom_call" not in text  # The form of a host callback, and of a LAPACK call.


def test_an_unknown_compiler_option_is_dropped(monkeypatch):
    monkeypatch.setitem(kernel._CPU_OPTIONS, "run_fast", {"xla_cpu_from_another_release": True})
    assert kernel.call(lambda x: 2 * x, (), np.float64(4), tuning="run_fast") == 8


@pytest.mark.parametrize("parameters", [5, 22, 70])
@pytest.mark.slow
def test_no_deadlock_in_large_batches(parameters):
    stress.stress(parameters, (3, 200), repeats=2)


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.slow
def test_a_thread_pool_runs_all_three_analyses(study, fitted):
    grid = {"surrogate": "y_star", "gamma10": [0, 0.1], "bootstrap": 30}
    with futures.ThreadPoolExecutor(2) as pool:
        close(*(fitted.bootstrap(600, seed=3, executor=e).draws for e in (pool, None)), 1e-9)
        assert (
            dtr.sensitivity(study, STAGES, executor=pool, **grid)
            .tidy()
            .equals(dtr.sensitivity(study, STAGES, **grid).tidy())
        )
        there, here = (
            dtr.simulate(SCENARIO, 70, methods=["naive"], executor=e) for e in (pool, None)
        )
        assert there.tidy().equals(here.tidy())


@pytest.mark.slow
def test_a_process_pool_gets_the_data_once_a_worker(fitted, expected):
    class Counting(futures.ProcessPoolExecutor):
        with_data = 0

        def submit(self, function, token, data, *rest):
            self.with_data += data is not None
            return super().submit(function, token, data, *rest)

    with Counting(2, multiprocessing.get_context("spawn")) as pool:
        close(fitted.bootstrap(6000, seed=3, executor=pool).draws, expected, 1e-9)
    # Of twelve chunks. A pool cannot choose the worker, so one may be sent the data again.
    assert 1 <= pool.with_data <= 4


@pytest.mark.parametrize("method", ["fork", "forkserver"])
def test_a_forking_pool_is_not_used(fitted, expected, method):
    pool = futures.ProcessPoolExecutor(2, multiprocessing.get_context(method))
    with pool, pytest.warns(dtr.AnalysisWarning, match="forks"):
        close(fitted.bootstrap(50, seed=3, executor=pool).draws, expected[:50], 1e-9)


@pytest.mark.slow
def test_a_dask_cluster_survives_a_killed_worker(fitted, expected, tmp_path, monkeypatch):
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**settings, local_directory=tmp_path) as cluster, Client(cluster) as client:
        victims, real = list(client.run(os.getpid).values())[:1], runner._Gathered.add

        def add_and_kill(*arguments):
            while victims:
                os.kill(victims.pop(), signal.SIGKILL)
            real(*arguments)

        monkeypatch.setattr(runner._Gathered, "add", add_and_kill)
        close(fitted.bootstrap(6000, seed=3, executor=client, chunk_size=64).draws, expected, 1e-9)
        assert not victims
        there, here = (
            dtr.simulate(SCENARIO, 20, methods=["naive"], executor=e) for e in (client, None)
        )
        close(there.summary()["bias"], here.summary()["bias"], 1e-9)


def test_a_checkpoint_resumes_extends_and_shrinks(fitted, expected, tmp_path, computed):
    for count, new in ((600, range(600)), (600, []), (700, range(600, 700)), (100, [])):
        computed.clear()
        close(fitted.bootstrap(count, seed=3, checkpoint=tmp_path).draws, expected[:count], 1e-9)
        assert items_in(computed) == list(new)


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_an_interrupted_run_resumes(fitted, expected, tmp_path, computed, how):
    code = f"""{SCRIPT}
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
fit.bootstrap(10**6, seed=3, checkpoint=sys.argv[1])
"""
    with subprocess.Popen(
        [sys.executable, "-c", code, tmp_path], stderr=subprocess.DEVNULL
    ) as process:
        while process.poll() is None and not (tmp_path / "replicates.0-512.npz").exists():
            time.sleep(0.005)
        process.send_signal(how)
    assert process.returncode != 0
    close(fitted.bootstrap(6000, seed=3, checkpoint=tmp_path).draws, expected, 1e-9)
    assert (0, 512) not in computed


@pytest.mark.parametrize(
    "damage",
    [lambda raw: raw[:100], lambda raw: raw[:9000] + b"????????" + raw[9008:], lambda raw: b""],
)
def test_a_damaged_chunk_is_recomputed(fitted, expected, tmp_path, computed, damage):
    fitted.bootstrap(600, seed=3, checkpoint=tmp_path, chunk_size=512)
    chunk = tmp_path / "replicates.0-512.npz"
    chunk.write_bytes(damage(chunk.read_bytes()))
    computed.clear()
    with pytest.warns(dtr.AnalysisWarning, match="1 damaged"):
        close(fitted.bootstrap(600, seed=3, checkpoint=tmp_path).draws, expected[:600], 1e-9)
    assert items_in(computed) == list(range(512))


@pytest.mark.parametrize("failures", [1, 99])
def test_a_read_error_deletes_no_chunk(fitted, expected, tmp_path, computed, monkeypatch, failures):
    fitted.bootstrap(40, seed=3, checkpoint=tmp_path, chunk_size=40)
    chunk, real, left = tmp_path / "replicates.0-40.npz", Path.read_bytes, [failures]

    def flaky(path):
        left[0] -= path == chunk
        if path == chunk and left[0] >= 0:
            raise OSError(errno.ESTALE, "Stale file handle")
        return real(path)

    monkeypatch.setattr(Path, "read_bytes", flaky)
    computed.clear()
    with pytest.warns(dtr.AnalysisWarning, match="1 unreadable") if failures > 1 else nullcontext():
        again = fitted.bootstrap(40, seed=3, checkpoint=tmp_path, chunk_size=20)
    close(again.draws, expected[:40], 1e-9)
    assert (chunk.exists(), len(computed)) == (True, 2 * (failures > 1))


def test_a_chunk_is_on_the_disk_before_it_has_its_name(fitted, tmp_path, monkeypatch):
    flushed, real = {}, os.replace
    monkeypatch.setattr(
        os, "fsync", lambda fd: flushed.update({(s := os.fstat(fd)).st_ino: s.st_size})
    )

    def replace(source, target, **where):
        assert where or flushed[os.stat(source).st_ino] == os.stat(source).st_size
        real(source, target, **where)

    monkeypatch.setattr(os, "replace", replace)
    fitted.bootstrap(8, checkpoint=tmp_path, chunk_size=8)
    assert (tmp_path / "replicates.0-8.npz").stat().st_ino in flushed


def test_another_runs_checkpoint_is_refused_with_the_reason(study, fitted, tmp_path):
    fitted.bootstrap(10, checkpoint=tmp_path)
    study.loc[0, "x1"] += 1e-9
    for other, seed, reason in (
        (fitted, 1, "seed was 0 and is now 1"),
        (fit(study), 0, "the data differ"),
        (fit(study, method="naive"), 0, "method was 'mle'"),
    ):
        with pytest.raises(dtr.InputError, match=reason):
            other.bootstrap(10, seed=seed, checkpoint=tmp_path)
    manifest = tmp_path / "manifest.json"
    manifest.write_text(manifest.read_text().replace('"version": 3', '"version": 4'))
    with pytest.raises(dtr.InputError, match="newer jaxdtr"):
        fitted.bootstrap(10, checkpoint=tmp_path)


@pytest.mark.usefixtures("unoptimised")
def test_a_simulation_checkpoint(tmp_path, computed):
    def run(scenario, count, **options):
        return dtr.simulate(scenario, count, methods=["naive"], **options).tidy()

    run(SCENARIO, 20, checkpoint=tmp_path)
    assert run(SCENARIO, 30, checkpoint=tmp_path).equals(run(SCENARIO, 30))
    assert items_in(computed) == list(range(30))
    with pytest.raises(dtr.InputError, match="gamma10 .* was 0.2 and is now 0.1"):
        run(SCENARIO.grid(gamma10=[0.1]), 20, checkpoint=tmp_path)

    def edited(key, n, parameters):
        columns = SCENARIO.generate(key, n, parameters, {})
        return columns | {"x2": 2 * columns["x2"]}

    with pytest.raises(dtr.InputError, match="now gives other numbers"):
        run(
            dtr.Scenario(edited, STAGES, parameters=SCENARIO.parameters, truth=SCENARIO.truth),
            20,
            checkpoint=tmp_path,
        )


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_checkpoint_still_resumes(tmp_path, computed, version):
    for path in (Path(__file__).parents[1] / "stored" / f"checkpoint-v{version}").iterdir():
        (tmp_path / path.name).write_bytes(path.read_bytes())
    result = dtr.fit(
        dtr.datasets.nhefs(),
        dtr.Stage("exercises", "age"),
        surrogate="qsmk",
        rates=dtr.Rates(0.05, 0),
    )
    close(result.bootstrap(12, checkpoint=tmp_path).draws, result.bootstrap(12).draws, 1e-8)
    assert items_in(computed) == list(range(8, 12))


def test_fits_from_several_threads(study, fitted):
    results = []
    threads = [threading.Thread(target=lambda: results.append(fit(study).loglik)) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    close(results, [fitted.loglik] * 3, 1e-9)


def test_old_programs_are_let_go_before_the_process_runs_out_of_mappings(monkeypatch, compilations):
    def times(factor, values):
        return factor * values

    monkeypatch.setattr(kernel, "_programs", {})
    for factor in (1, 2, 3, 4, 1):
        kernel.call(times, (factor,), np.ones(2))
    monkeypatch.setattr(kernel, "is_short_of_mappings", lambda: True)
    oldest = weakref.ref(next(iter(kernel._programs.values())))
    kernel.call(times, (5,), np.ones(2))
    assert ([key[1] for key in kernel._programs], oldest()) == ([(4,), (1,), (5,)], None)
    with compilations() as seen:
        close(kernel.call(times, (4,), np.ones(2)), [4, 4])
    assert seen == []


def test_a_worker_with_an_older_version_of_a_function_refuses(tmp_path, monkeypatch):
    source = "FACTOR = {}\ndef inner(x): return FACTOR * x\ndef outer(x): return inner(x)\n"
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "edited.py").write_text(source.format(1.0))
    module = importlib.import_module("edited")
    same = pack(dtr.Estimator("mine", module.outer))
    assert unpack_to_run(same).log_likelihood(3) == 3
    (tmp_path / "edited.py").write_text(source.format(20.0))
    importlib.reload(module)
    other = pack(dtr.Estimator("mine", module.outer))
    module.FACTOR = 1.0  # as on a worker that imported it before the edit
    with pytest.raises(dtr.Error, match="another version of outer.*Restart the workers"):
        unpack_to_run(other)
    assert unpack(other).name == "mine"  # A result still opens.


def test_a_dask_client_need_not_be_the_default(fitted, expected):
    options = {"n_workers": 1, "processes": False, "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        close(fitted.bootstrap(40, seed=3, executor=client).draws, expected[:40], 1e-9)
