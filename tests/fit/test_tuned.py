"""The programs for a CPU are the tuned ones, on whichever JAX is installed. Nothing is timed."""

import platform
import shutil
import subprocess
from functools import partial

import jax
import jax.numpy as jnp
import pytest
import waiting
from helpers import QUIET, SCENARIO, fit
from jax.experimental.compilation_cache import compilation_cache
from machine_code import patient_loops

import jaxdtr as dtr
from jaxdtr._common.platforms import tracing_for
from jaxdtr._fit import padding
from jaxdtr._fit.batch import kernel

ROWS = 16 * 191  # No small matrix has as many entries.
needs_x86 = pytest.mark.skipif(
    platform.machine() != "x86_64" or platform.system() != "Linux" or not shutil.which("objdump"),
    reason="it reads x86 code with GNU objdump",
)


@pytest.fixture
def dump(tmp_path, monkeypatch):
    """The folder that gets the code of each batched program, which has `ROWS` rows."""
    monkeypatch.setenv("JAXDTR_CACHE", "off")
    monkeypatch.setattr(padding, "_padded_size", lambda *_: ROWS)
    monkeypatch.setitem(kernel._CPU_OPTIONS["many_threads"], "xla_dump_to", str(tmp_path))
    jax.config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()
    with kernel.on_cpu():
        yield tmp_path
    jax.config.update("jax_enable_compilation_cache", True)
    compilation_cache.reset_cache()


def of_a_trial():
    second = dtr.Stage("a2", *waiting.FIRST_FORMULAS, eligible="rerandomised")
    roles = {"surrogate": "abstinent_reported", "outcome": "abstinent_urine"}
    stages = [dtr.Stage("a1", "age + male", "male"), second]
    return dtr.fit(waiting.trial(), stages, **roles).bootstrap(2)


JOBS = [
    pytest.param(lambda: fit(SCENARIO.sample(1)).bootstrap(2), id="bootstrap"),
    pytest.param(of_a_trial, id="trial", marks=pytest.mark.slow),
    pytest.param(
        partial(dtr.simulate, dtr.scenarios.two_stage(ROWS), 2, methods=["mle"]),
        id="simulation",
        marks=pytest.mark.slow,
    ),
]


@needs_x86
@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("job", JOBS)
def test_no_loop_takes_one_patient_at_a_time(job, dump):
    job()
    vectorised, slow = patient_loops(dump, ROWS)
    assert (vectorised > 10, slow) == (True, [])
    assert not kernel._unknown_options & set(kernel._CPU_OPTIONS["many_threads"])


@needs_x86
@pytest.mark.skipif(not shutil.which("gcc"), reason="it needs gcc")
@pytest.mark.parametrize(("flags", "expected"), [("-O1", (0, ["dot"])), ("-Ofast", (1, []))])
def test_such_a_loop_would_be_found(flags, expected, tmp_path):
    code = f"""float dot(float *x, float *y) {{
        float sum = 0;
        for (long k = 0; k < {ROWS}; k++) sum += x[k] * y[k];
        return sum;
    }}"""
    command = ["gcc", flags, "-c", "-x", "c", "-", "-o", tmp_path / "dot.o"]
    subprocess.run(command, input=code, text=True, check=True)
    assert patient_loops(tmp_path, ROWS) == expected


def public_programs():
    """Each public entry that sets a precision, for a user's own ``jit``."""
    data = SCENARIO.sample(1)
    x, a, s, y = data[["x1"]].to_numpy(), *data[["a2", "y_star", "y"]].to_numpy().T
    p = dtr.problem(data, SCENARIO.stages, surrogate="y_star", outcome="y")
    return [
        lambda: jax.grad(dtr.core.log_likelihood)(jnp.ones(3), x, s, y),
        lambda: dtr.core.q_learning([(x, x, a)], s, y),
        lambda: dtr.core.newton(lambda b: ((x @ b - a) ** 2).sum(), jnp.zeros(1)),
        lambda: p.solve().coefficients,
    ]


@pytest.mark.parametrize(("target", "asked"), [("cpu", "DEFAULT"), ("gpu", "HIGHEST")])
def test_only_a_gpu_is_asked_for_the_highest_precision(target, asked):
    for program in public_programs():
        with tracing_for(target), jax.default_matmul_precision("tensorfloat32"):
            lines = jax.jit(program).lower().as_text().splitlines()
        products = [line for line in lines if "dot_general" in line]
        assert products
        assert [line for line in products if f"precision = [{asked}, {asked}]" not in line] == []
