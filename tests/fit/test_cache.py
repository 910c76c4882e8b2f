"""Compiled programs that are kept between processes."""

import inspect
import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import close, python
from jax.experimental.compilation_cache import compilation_cache

import jaxdtr as dtr
from jaxdtr._fit.batch import cache, kernel, store
from jaxdtr._fit.batch.dependencies import dependencies_of
from jaxdtr.core._fits.full import estimate
from jaxdtr.core._fits.search import is_flat
from jaxdtr.core._likelihood import logistic

COUNTING = """
import json, sys, jax, jaxdtr as dtr
before, seen = dict(jax.config.values), []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: seen.append(event) if "compile" in event else None
)
"""
JOB = f"""{COUNTING}
data = dtr.datasets.nhefs().sample(int(sys.argv[1]), random_state=int(sys.argv[1]))
data["age"] += 0.123456789
fit = dtr.fit(data, dtr.Stage("exercises", "age"), surrogate="qsmk", rates=dtr.Rates(0.05, 0))
draws = fit.bootstrap(20).draws
assert jax.config.values == before
print(json.dumps([len(seen), draws.to_numpy().tolist()]))
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXDTR_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    shared = jax.config.jax_compilation_cache_dir
    compilation_cache.set_cache_dir(None)
    compilation_cache.reset_cache()
    yield tmp_path / "cache"
    compilation_cache.set_cache_dir(shared)
    compilation_cache.reset_cache()


@pytest.fixture
def is_compiled(monkeypatch, compilations):
    """Run a small program as a new process would, and say whether it had to be compiled."""

    def run(function=logistic, values=(0.0, 1.0), **options):
        monkeypatch.setattr(kernel, "_programs", {})
        with compilations(loads=False) as seen:
            found = kernel.call(function, (), np.array(values), **options)
        close(found, 1 / (1 + np.exp(-np.array(values))), 1e-12)
        return bool(seen)

    return run


@pytest.mark.slow
def test_a_later_process_with_other_data_traces_nothing_and_no_data_are_kept(folder):
    first, again, other = (json.loads(python(JOB, rows)) for rows in (1400, 1400, 1350))
    assert (first[0] > 0, again[0], other[0]) == (True, 0, 0)
    assert again[1] == first[1]
    kept = {path.name: path.read_bytes() for path in folder.iterdir()}
    ages = np.unique(dtr.datasets.nhefs()["age"]) + 0.123456789
    assert not any(age.tobytes() in contents for age in ages for contents in kept.values())
    assert not any(b"exercises" in contents for contents in kept.values())


@pytest.mark.slow
def test_processes_that_start_together_agree(folder):
    command = [sys.executable, "-c", JOB, "1400"]
    running = [subprocess.Popen(command, stdout=subprocess.PIPE) for _ in range(3)]
    draws = [json.loads(process.communicate()[0])[1] for process in running]
    assert draws[0] == draws[1] == draws[2]
    assert json.loads(python(JOB, 1400))[0] == 0
    assert not list(folder.glob("*partial*"))


def test_it_is_private_and_is_used(folder, is_compiled):
    assert (is_compiled(), is_compiled()) == (True, False)
    assert {path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir())} == {0}


def test_all_that_went_into_a_program_is_in_its_name(is_compiled, monkeypatch):
    is_compiled()
    assert is_compiled(values=(0.0, 1.0, 2.0))
    assert is_compiled(tuning="run_fast")
    with jax.default_prng_impl("rbg"):
        assert is_compiled()
    source = Path(inspect.getfile(logistic))
    for module, name, other in (
        (cache, "_processor", lambda: ["another"]),
        (jax, "__version__", "99"),
        (Path, "read_bytes", edited(source)),
    ):
        with monkeypatch.context() as patch:
            patch.setattr(module, name, other)
            patch.setattr(cache, "_surroundings", cache._surroundings.__wrapped__)
            patch.setattr(cache, "_file_digest", cache._file_digest.__wrapped__)
            assert is_compiled(), name
    assert not is_compiled()


def edited(source, read_bytes=Path.read_bytes):
    return lambda path: read_bytes(path) + b"# edited" * (path == source)


def test_a_fit_is_compiled_again_only_after_an_edit_that_it_could_feel(fitted, monkeypatch):
    analysis = fitted._solved.analysis
    program = estimate, analysis.settings.model, jax.tree.structure(analysis.study)
    before, felt = cache.name_of(program, None), set()
    monkeypatch.setattr(cache, "_file_digest", cache._file_digest.__wrapped__)
    for source in (package := Path(dtr.__file__).parent).rglob("*.py"):
        monkeypatch.setattr(Path, "read_bytes", edited(source))
        if cache.name_of(program, None) != before:
            felt.add(source.relative_to(package))
    assert Path(inspect.getfile(logistic)).relative_to(package) in felt
    assert {path.parts[0] for path in felt} <= {"core", "_common"}


def test_a_constant_from_another_file_is_in_the_name(fitted, monkeypatch):
    program = estimate, fitted._solved.analysis.settings.model
    before = cache.name_of(program, None)
    monkeypatch.setitem(inspect.getmodule(is_flat).__dict__, "FLAT_VARIANCE", 1.0)
    assert cache.name_of(program, None) not in (before, None)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxdtr.AnalysisWarning")
def test_every_file_that_runs_in_a_trace_is_among_the_dependencies(monkeypatch):
    package, traced, compile_program = str(Path(dtr.__file__).parent), [], kernel._Program._compile

    def watched(program, arrays):
        ran = set()
        sys.setprofile(lambda frame, *_: ran.add(frame.f_code.co_filename))
        try:
            compiled = compile_program(program, arrays)
        finally:
            sys.setprofile(None)
        machinery = {kernel.__file__, cache.__file__}  # They compile, and listen to JAX.
        ran = {name for name in ran if name.startswith(package)} - machinery
        traced.append((program._key[0].__name__, ran - dependencies_of(program._key).files))
        return compiled

    monkeypatch.setattr(kernel._Program, "_compile", watched)
    monkeypatch.setattr(kernel, "_programs", {})
    jax.clear_caches()
    scenario = dtr.scenarios.two_stage(n=600)
    methods = {"g": {"learning": "g_estimation"}, "design": {"method": "design_based"}}
    dtr.simulate(scenario, 2, methods=methods).prediction(100)
    fit = dtr.fit(scenario.sample(), scenario.stages, surrogate="y_star", outcome="y")
    fit.bootstrap(4), fit.effects(1), fit.value([1, 1]), fit.profile(["gamma10"]), dtr.plan(fit)
    assert len(traced) > 10
    assert [each for each in traced if each[1]] == []


def test_unlike_models_have_unlike_names(fitted):
    settings = fitted._solved.analysis.settings
    variants = [{}, {"pseudo_outcome": "probability"}, {"solver": "lbfgs"}, {"covariance": "model"}]
    names = {cache.name_of(replace(settings, **each).model, None) for each in variants}
    assert len(names - {None}) == len(variants)


def test_source_that_changes_under_a_process_turns_it_off(folder, is_compiled, monkeypatch):
    monkeypatch.setattr("jaxdtr._common.sources._AS_IMPORTED", [(0, 0)])
    assert (is_compiled(), is_compiled(), folder.exists()) == (True, True, False)


def test_a_user_s_function_is_never_kept(folder, is_compiled, study):
    def own(values):
        return logistic(values)

    own.__module__, own.__name__ = logistic.__module__, logistic.__name__
    assert (is_compiled(own), is_compiled(own), folder.exists()) == (True, True, False)
    method = dtr.Estimator("mle", lambda p, row: -((row["outcome"] - p["linear"]) ** 2))
    dtr.fit(study.dropna(), dtr.Stage("a2"), outcome="y", method=method)
    assert all(path.stat().st_size < 100 for path in folder.glob("*"))


@pytest.mark.parametrize(
    "damage",
    [lambda raw: b"", lambda raw: raw[:500], lambda raw: raw[:900] + b"????" + raw[904:]],
)
def test_a_damaged_entry_is_replaced(folder, is_compiled, damage):
    is_compiled()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert (is_compiled(), is_compiled()) == (True, False)


def test_one_that_loads_and_then_fails_is_replaced(is_compiled, monkeypatch):
    def broken(*_):
        raise jax.errors.JaxRuntimeError("NOT_FOUND: Function not found")

    monkeypatch.setattr(cache, "load", lambda *_: broken)
    assert is_compiled()


def test_a_program_from_jax_s_own_cache_is_not_saved(folder, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "theirs"))
    code = f"""
import numpy, shutil, pathlib
from {kernel.__name__} import call, _programs
from {logistic.__module__} import logistic
for _ in range(2):
    _programs.clear()
    print(call(logistic, (), numpy.zeros(1))[0], pathlib.Path({str(folder)!r}).exists())
    shutil.rmtree({str(folder)!r}, ignore_errors=True)
"""
    assert python(code).split() == ["0.5", "True", "0.5", "False"]


def test_one_entry_cannot_pass_for_another(folder, is_compiled):
    is_compiled()
    (first,) = folder.iterdir()
    is_compiled(values=(1.0,))
    (second,) = set(folder.iterdir()) - {first}
    second.replace(first)
    assert is_compiled()


@pytest.mark.parametrize("mode", [0o770, 0o707, 0o1777])
def test_a_folder_that_others_can_write_to_is_not_touched(folder, is_compiled, mode):
    is_compiled()
    folder.chmod(mode)
    assert (is_compiled(), is_compiled(values=(1.0,))) == (True, True)
    assert len(list(folder.iterdir())) == 1


def test_nor_is_another_user_s_or_a_file_that_others_can_write(folder, is_compiled, monkeypatch):
    is_compiled()
    next(folder.iterdir()).chmod(0o666)
    assert (is_compiled(), is_compiled()) == (True, False)
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert is_compiled()


def test_a_place_that_cannot_be_written_costs_only_time(folder, is_compiled, monkeypatch):
    folder.write_text("a file")
    for place in (folder, folder / "inside"):
        monkeypatch.setenv("JAXDTR_CACHE", str(place))
        assert (is_compiled(), is_compiled()) == (True, True)


def test_it_can_be_turned_off_and_is_otherwise_the_user_s(tmp_path, is_compiled, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setenv("JAXDTR_CACHE", "off")
    assert (is_compiled(), is_compiled(), list(tmp_path.iterdir())) == (True, True, [])
    monkeypatch.delenv("JAXDTR_CACHE")
    assert sys.platform != "linux" or store.location() == tmp_path / "home" / "jaxdtr"


def test_the_least_used_go_first_and_other_files_stay(folder, monkeypatch):
    monkeypatch.setattr(store, "_MOST_BYTES", 35_000)
    for age, name in enumerate("abc"):
        store.write(name, bytes(10_000))
        os.utime(folder / f"{name}.jaxdtr", (age, age))
    (folder / "thesis.tex").write_bytes(bytes(100_000))
    assert store.read("a") == bytes(10_000)
    store.write("d", bytes(10_000))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "d", "thesis"]


def test_the_source_is_noted_before_any_statistics_are_imported():
    assert python("import sys, jaxdtr; print('jaxdtr._common.sources' in sys.modules)").split() == [
        "True"
    ]


def test_a_kept_program_that_calls_lapack_runs_in_a_new_process(tmp_path):
    code = """
import jax, numpy as np
from jaxdtr._fit.batch import cache, kernel
device = jax.devices("cpu")[0]
with kernel.float64():
    if (program := cache.load("factor", device)) is None:
        lowered = jax.jit(jax.numpy.linalg.cholesky).lower(4 * np.eye(2))
        program = cache.compile_and_save("factor", lowered.compile)
        print("compiled")
    print(program(4 * np.eye(2))[0, 0])
"""
    variables = {"JAXDTR_CACHE": str(tmp_path / "kept"), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    printed = [python(code, env=os.environ | variables).split() for _ in range(2)]
    assert printed == [["compiled", "2.0"], ["2.0"]]
