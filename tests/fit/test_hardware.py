"""Sizing work for the machine, with mocked limits, accelerators and clusters."""

import inspect
import os
import threading
import time
from concurrent import futures
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from distributed import Client, LocalCluster
from helpers import python
from hypothesis import given
from hypothesis import strategies as st

import jaxdtr as dtr
from jaxdtr._common import limits
from jaxdtr._fit.batch import devices, executors
from jaxdtr._fit.batch.devices import Cost
from jaxdtr._fit.batch.runner import Execution, Job, run
from jaxdtr._fit.refits import refit_cost

BUILT_IN = SimpleNamespace(procedure=None)


def gpus(count, gigabytes=30):
    stats = {"bytes_limit": gigabytes * 2**30}
    return [SimpleNamespace(platform="gpu", id=k, memory_stats=lambda: stats) for k in range(count)]


def run_job(task, count, execution=None, cost=None):
    job = Job("job", count, task, lambda items: items, cost or refit_cost(BUILT_IN, 2000, 17), 8)
    return run([job], execution or Execution(), "")[0]


@pytest.fixture
def host(tmp_path, monkeypatch):
    """64 cores and 512 GB, with control groups written as the test says."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr(limits.psutil, "virtual_memory", lambda: SimpleNamespace(total=512 * 2**30))
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "own")
    for name in [name for name in os.environ if name.startswith("SLURM")]:
        monkeypatch.delenv(name)

    def limit(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    return limit


@pytest.mark.parametrize(
    ("files", "variables", "cores", "gigabytes"),
    [
        ({}, {}, 64, 512),
        ({"own": "0::/\n", "cpu.max": "max 100000", "memory.max": "max"}, {}, 64, 512),
        ({"own": "0::/\n", "cpu.max": "150000 100000", "memory.max": f"{4 * 2**30}"}, {}, 2, 4),
        (
            {"own": "0::/job/step\n", "job/memory.max": f"{2**33}", "job/step/memory.max": "max"},
            {},
            64,
            8,
        ),
        (
            {
                "own": "4:memory:/a\n2:cpu,cpuacct:/a\n",
                "memory/a/memory.limit_in_bytes": f"{2**31}",
                "cpu,cpuacct/a/cpu.cfs_quota_us": "300000",
                "cpu,cpuacct/a/cpu.cfs_period_us": "100000",
                "cpu,cpuacct/cpu.cfs_quota_us": "-1",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
            },
            {},
            3,
            2,
        ),
        ({}, {"CPUS_PER_TASK": "4", "CPUS_ON_NODE": "16", "MEM_PER_CPU": "2048"}, 4, 8),
        ({}, {"CPUS_ON_NODE": "16", "MEM_PER_NODE": "1024"}, 16, 1),
        ({}, {"MEM_PER_NODE": "0"}, 64, 512),
    ],
)
def test_limits_are_found(host, monkeypatch, files, variables, cores, gigabytes):
    host(files)
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert (limits.machine_cores(), limits.machine_memory()) == (cores, gigabytes * 2**30)


def test_a_small_container_on_a_large_host_is_given_what_it_can_hold(host):
    host({"own": "0::/\n", "memory.max": "4000000000"})
    cost = refit_cost(BUILT_IN, 100_000, 20)
    slots = devices.slots([Cost(1e3), cost])
    assert 1e9 < len(slots) * devices.batch_size(slots[0], cost) * cost.memory <= 2e9


@pytest.mark.parametrize("count", [200, 2000, 50_000])
def test_every_accelerator_gets_an_even_share(monkeypatch, count):
    cards = gpus(4)
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: cards)

    def task(items, device):
        time.sleep(0.05)
        return {"item": items, "device": np.full(len(items), device.id)}

    results = run_job(task, count)
    assert list(results["item"]) == list(range(count))
    assert np.bincount(results["device"], minlength=4).min() > count / 6


def test_an_accelerator_has_a_second_chunk_ready(monkeypatch):
    cards, both = gpus(1, 0.1), threading.Barrier(2, timeout=20)
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: cards)
    assert len(run_job(lambda items, _: both.wait() * 0 or {"item": items}, 128)["item"]) == 128


@given(st.integers(1, 10**6), st.sampled_from([1, 64, 4096]), st.integers(1, 200))
def test_chunks_fit_and_waste_little(count, per_call, workers):
    size = devices.chunk_size(count, per_call, workers)
    rounds = -(-count // (size * workers))
    assert 1 <= size <= per_call
    assert rounds * size <= 1.125 * count / workers + 1.125 * rounds


def test_a_call_is_halved_until_the_device_can_hold_it(monkeypatch):
    tried = []

    def call(kernel, static, shared, items, count, **_):
        tried.append(static[-1])
        if static[-1] > 30:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return {"double": 2 * items}

    monkeypatch.setattr(devices, "call", call)
    task = devices.KernelTask(SimpleNamespace(on=lambda _: None), Cost(1e3))
    assert list(task.run(None, (), np.arange(100), gpus(1)[0])["double"]) == list(range(0, 200, 2))
    assert tried == [4096, 2048, 1024, 512, 256, 128, 64, 32, *[16] * 7]
    monkeypatch.setattr(devices, "call", lambda *a, **k: call(None, (99,), None, None, 0))
    with pytest.raises(jax.errors.JaxRuntimeError):
        task.run(None, (), np.arange(100), gpus(1)[0])


def device_of(items, device):
    time.sleep(0.05)
    return {"device": np.full(len(items), device.id)}


def test_batches_obey_the_default_device():
    script = f"""
import os, time
os.environ["JAX_NUM_CPU_DEVICES"] = "4"
import jax, numpy as np
from jaxdtr._fit.batch.runner import Cost, Execution, Job, run
{inspect.getsource(device_of)}
job = Job("job", 16, device_of, np.asarray, Cost(1e3), 8)
def used():
    return np.unique(run([job], Execution(chunk_size=1), "")[0]["device"]).tolist()
with jax.default_device(jax.devices()[2]):
    chosen = used()
print(chosen, used())
"""
    assert python(script).strip() == "[2] [0, 1, 2, 3]"


def test_a_worker_s_threads_share_its_devices_two_at_a_time(monkeypatch):
    cards, running, most = gpus(3), [], []
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: cards)
    monkeypatch.setattr(executors, "pack", lambda task: task)  # The lists are then shared.
    monkeypatch.setattr(executors, "unpack_to_run", lambda task: task)

    def task(items, device):
        running.append(device.id)
        most.append(running.count(device.id))
        result = device_of(items, device)
        running.remove(device.id)
        return result

    with futures.ThreadPoolExecutor(12) as pool:
        used = run_job(task, 60, Execution(pool, chunk_size=1))["device"]
    assert (np.bincount(used, minlength=3).min() > 10, max(most)) == (True, 2)


def test_chunks_are_sized_for_a_worker_s_device(monkeypatch):
    cards, here = gpus(1), threading.current_thread()
    real = jax.local_devices
    monkeypatch.setattr(
        jax, "local_devices", lambda **_: real() if threading.current_thread() is here else cards
    )
    with futures.ThreadPoolExecutor(2) as pool:
        results = run_job(lambda k, _: {"size": 0 * k + len(k)}, 8192, Execution(pool))
    assert set(results["size"]) == {4096}


@pytest.mark.usefixtures("unoptimised")
def test_a_user_s_scenario_compiles_once_on_a_worker(compilations):
    def generate(key, n, p):
        a, noise = jax.random.rademacher(key, (n,)), jax.random.logistic(key, (n + 1,))[1:]
        return {"a": a, "y": noise < jnp.asarray(a * p["b"])}

    truth = {(1, "Intercept"): 0}
    scenario = dtr.Scenario(
        generate, dtr.Stage("a"), n=200, parameters={"b": 0}, surrogate=None, truth=truth
    )
    scenario.sample(), dtr.simulate(scenario, 1)
    with futures.ThreadPoolExecutor(1) as pool, compilations() as seen:
        study = dtr.simulate(scenario.grid(b=[-1, 0, 1]), 8, executor=pool)
    assert len(seen) == 1
    assert list(study.summary()["bias"].round()) == [-1, 0, 1]


@pytest.mark.slow
def test_a_cluster_that_starts_empty_is_reported_and_then_filled(tmp_path, monkeypatch):
    def task(items, _):
        start = time.time()
        time.sleep(2)
        return {"span": np.array([[start, time.time()]])}

    monkeypatch.setattr(executors, "_PATIENCE", 0.5)
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with (
        LocalCluster(
            n_workers=0, threads_per_worker=60, processes=False, protocol="tcp://", **where
        ) as cluster,
        Client(cluster) as client,
    ):
        threading.Timer(2.5, lambda: cluster.scale(2)).start()
        with pytest.warns(dtr.AnalysisWarning, match="no workers"):
            starts, ends = run_job(task, 240, Execution(client, chunk_size=1))["span"].T
    assert max(((starts <= start) & (start < ends)).sum() for start in starts) > 100
