"""The check of a GPU, and the race on one, with the CPU standing in for the card."""

import json
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from jaxdtr._checkup import isolation, jobs, measuring
from jaxdtr._cli.main import main
from jaxdtr._fit.batch.kernel import chosen_platform

ROOT = Path(__file__).parents[2]


def test_a_crash_a_hang_and_an_error_each_stop_only_their_own_job():
    budget = isolation.Budget(minutes=3)
    assert "died, with exit code 7" in budget.run(os._exit, 7)["error"]
    assert budget.run(int, "x")["error"].startswith("ValueError: invalid literal")
    assert budget.run(dict, [("speed", 1)]) == {"speed": 1}
    assert "stopped after 1 seconds" in isolation.Budget(0.05).run(time.sleep, 600)["error"]
    assert "no time left" in isolation.Budget(0).run(dict)["error"]


@pytest.mark.parametrize(
    ("platforms", "said"),
    [("absent", "JAX finds no device for 'absent'. Unset JAX_PLATFORMS"), ("cpu", "sees no GPU")],
)
def test_with_no_gpu_the_check_says_why(platforms, said, monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", platforms)
    done = CliRunner().invoke(main, ["check-gpu"])
    assert (done.exit_code, said in done.output) == (1, True)


def made_up(fault):
    """A job that has this fault unless it is kept on the CPU."""
    rng = np.random.default_rng(0)

    def run(count, **_):
        numbers, status = np.ones((count, 2)), np.zeros(count)
        if chosen_platform() is None:
            numbers += {"numbers": 1e-3, "repeat": 1e-9 * rng.random()}.get(fault, 0)
            status += fault == "diagnoses"
            numbers[0] *= np.nan if fault == "blank" else 1
        return jobs.Outcome(numbers, status, np.ones(2))

    return jobs.Work(run, lambda outcome: outcome)


def test_each_fault_is_named_and_the_other_jobs_go_on(monkeypatch, tmp_path):
    def in_this_process(_, function, *arguments):
        if arguments[:1] == ("crash",):
            assert list(json.loads(output.read_text())["jobs"]) == [jobs.USUAL, "Reloaded cache"]
            return {"error": "Its process died."}
        return function(*arguments)

    for name in list(jobs.JOBS):
        monkeypatch.delitem(jobs.JOBS, name)
    for name in (jobs.USUAL, "crash", "numbers", "diagnoses", "blank", "repeat"):
        monkeypatch.setitem(jobs.JOBS, name, jobs.Job(partial(made_up, name)))
    monkeypatch.setattr(isolation.Budget, "run", in_this_process)
    monkeypatch.setattr(measuring, "start", lambda _: None)
    output = tmp_path / "found.json"
    done = CliRunner().invoke(main, ["check-gpu", "--rehearse", "--output", str(output)])
    assert (done.exit_code, "5 of 7 jobs did not pass" in done.output) == (1, True), done.output
    found = json.loads(output.read_text())
    assert (found["cores"] > 0, "jaxlib" in found["versions"]) == (True, True)
    assert [found["jobs"][name]["faults"] for name in (jobs.USUAL, "Reloaded cache")] == [[], []]
    words = {
        "numbers": "numbers",
        "diagnoses": "diagnoses",
        "blank": "diagnoses",
        "repeat": "second",
    }
    for name, word in words.items():
        (fault,) = found["jobs"][name]["faults"]
        assert word in fault


@pytest.mark.slow
def test_a_new_process_loads_its_programs_or_is_found_out(tmp_path):
    budget, cache = isolation.Budget(12), str(tmp_path / "cache")
    before = budget.run(measuring.compare, jobs.USUAL, 50, cache)
    assert (before["faults"], budget.run(measuring.reload, before, cache)["faults"]) == ([], [])
    faults = budget.run(measuring.reload, before | {"digest": ""}, "off")["faults"]
    assert len(faults) == 2


@pytest.mark.slow
def test_the_race_has_a_profile_and_a_rival_that_agrees(tmp_path):
    command = [sys.executable, ROOT / "bench" / "gpu.py", "--only", "2,000", "--output", "a.json"]
    subprocess.run(command, cwd=tmp_path, check=True)
    (race,) = json.loads((tmp_path / "a.json").read_text())["races"].values()
    assert len(race["Profile"]["kernels"]) > 10
    assert race["Plain JAX"]["per_second"] > 0
