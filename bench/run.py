"""Measure jaxdtr against its speed and memory targets, in one run. It uses a GPU if JAX has one.

Usage: python bench/run.py [--quick] [--only PART ...] [--paper FILE] [--output FILE]
"""

import argparse
import compileall
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import waiting

# On arrays this small, a second BLAS thread only slows the loops down.
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
# For each job: label, workload, name, replicates. The first is jaxdtr; the second, the baseline.
JOBS = {
    "Bootstrap, corrected": [
        ("jaxdtr", "contender", "jaxdtr_mle", 10_000),
        ("SciPy BFGS loop, analytic gradient", "contender", "scipy_bfgs", 200),
        ("NumPy Newton loop, warm start", "contender", "numpy_newton", 500),
        ("Plain `vmap` of `jax.hessian`", "contender", "plain_vmap", 512),
        ("R `optim`, numerical gradient", "r_contender", "optim", 30),
    ],
    "Bootstrap, naive": [
        ("jaxdtr", "contender", "jaxdtr_naive", 10_000),
        ("statsmodels GLM loop", "contender", "statsmodels_naive", 150),
        ("R `glm.fit` loop", "r_contender", "glm", 300),
    ],
    "Simulation with sandwich": [
        ("jaxdtr", "contender", "jaxdtr_simulation", 5000),
        ("NumPy and SciPy", "contender", "scipy_simulation", 200),
    ],
}
AGREEMENT = {"contender": 1e-5, "loop": 1e-5, "r_contender": 1e-4}  # R's gradient is numerical.
# For each question: its usual rows, arms and groups of options, then ten times the job.
QUESTIONS = {
    "effects": [(10_000, 20, 1), (100_000, 20, 1)],
    "fixed regimes": [(5000, 5, 1), (50_000, 5, 1), (5000, 11, 1)],
    "report": [(20_000, 3, 1), (200_000, 3, 1)],
    "report by site": [(2000, 2, 24), (20_000, 2, 24)],
}
IMPORTS = "import jax, pandas, formulaic"
ONE_FIT = """
import sys, pandas, jaxdtr as dtr
stages = [dtr.Stage("a1", "x1 + z1", "z1"), dtr.Stage("a2", "x1 + z1*a1 + x2", "z2 + a1")]
print(dtr.fit(pandas.read_csv(sys.argv[1]), stages, surrogate="y_star", outcome="y"))
"""
USUAL_JOB = ONE_FIT.replace("print(dtr.fit", "print(fit := dtr.fit") + "print(fit.bootstrap(2000))"
NEWTON_JOB = """
import sys, pandas, contenders
data = pandas.read_csv(sys.argv[1])
contenders.numpy_newton({name: data[name].to_numpy(float) for name in data}).run(2000)
"""
IMPUTED_FIT = """
import sys, time, warnings, numpy, jaxdtr as dtr, messy_trials as messy
warnings.simplefilter("ignore")
count, fit = int(sys.argv[1]), dtr.fit
options = messy.RIGHT | {"missing": dtr.Impute(count) if count else "by_stage"}
data, start = messy.smoking(numpy.random.default_rng(0), 500, {}), time.perf_counter()
fit(data, messy.STAGES, surrogate="y_star", **options)
print(time.perf_counter() - start)
"""
HERE = Path(__file__).parent
Target = tuple[str, str, str, bool]


def measure(workload: str, *arguments: Any) -> dict[str, Any]:
    command = [
        sys.executable,
        str(HERE / "workloads.py"),
        workload,
        json.dumps(arguments),
    ]
    settings = os.environ | ONE_THREAD | {"JAXDTR_CACHE": "off"}
    return json.loads(subprocess.check_output(command, env=settings).splitlines()[-1])


def process_seconds(*arguments: str, cache: str | None = None) -> float:
    """With no `cache` of compiled programs it is given an empty one, as on a first ever run."""
    with tempfile.TemporaryDirectory() as empty:
        settings = os.environ | {"JAXDTR_CACHE": cache or empty, "PYTHONPATH": _with_bench()}
        settings |= ONE_THREAD if NEWTON_JOB in arguments else {}
        start = time.perf_counter()
        command = [sys.executable, *arguments]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=settings)
        return time.perf_counter() - start


def _with_bench() -> str:
    return os.pathsep.join(filter(None, [str(HERE), os.environ.get("PYTHONPATH")]))


def at_least(what: str, limit: float, ratio: float, detail: str = "") -> Target:
    shown = f"{ratio:.3g} ({detail})" if detail else f"{ratio:.3g}"
    return what, f"at least {limit:g}", shown, ratio >= limit


def at_most(what: str, limit: float, ratio: float) -> Target:
    return what, f"at most {limit:g}", f"{ratio:.3g}", ratio <= limit


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def compare(job: str, study: str) -> float:
    """Print one job's rows, once all agree. Return jaxdtr's speed over the baseline's."""
    entrants = [e for e in JOBS[job] if e[1] != "r_contender" or shutil.which("Rscript")]
    results = [measure(workload, name, study, count) for _, workload, name, count in entrants]
    for (label, workload, *_), result in zip(entrants, results, strict=True):
        gap = np.abs(np.subtract(result["answer"], results[0]["answer"])).max()
        if not gap < AGREEMENT[workload]:
            sys.exit(f"{job}: {label} differs from jaxdtr by {gap:.1e}.")
    speeds = [
        entrant[3] / result["seconds"] for entrant, result in zip(entrants, results, strict=True)
    ]
    for entrant, result, speed in zip(entrants, results, speeds, strict=True):
        figures = (
            f"{speed:,.0f}",
            f"{speeds[0] / speed:.1f}",
            f"{result['cold']:.2f}",
            f"{result['cores']:.1f}",
        )
        row(job, entrant[0], *figures, f"{result['peak'] / 1e6:,.0f}")
    return speeds[0] / speeds[1]


def start_up(study: str, folder: str) -> Iterator[Target]:
    """Whole processes, the median of five in turn. A later run has other data and another n."""
    other, cache = f"{folder}/other.csv", f"{folder}/cache"
    measure("write_study", other, 1950, 1)
    process_seconds("-c", USUAL_JOB, study, cache=cache)
    jobs = {
        "Importing JAX, pandas and formulaic": ((IMPORTS,), None),
        "One fit, first ever run": ((ONE_FIT, study), None),
        "One fit, later runs": ((ONE_FIT, other), cache),
        "A fit and 2,000 replicates, first ever run": ((USUAL_JOB, study), None),
        "A fit and 2,000 replicates, later runs": ((USUAL_JOB, other), cache),
        "The same by the NumPy Newton loop": ((NEWTON_JOB, study), None),
    }
    rounds = [[process_seconds("-c", *a, cache=c) for a, c in jobs.values()] for _ in range(5)]
    header("A new process", "Seconds")
    imports, fit, _, first, later, loop = seconds = np.median(rounds, axis=0)
    for name, each in zip(jobs, seconds, strict=True):
        row(name, f"{each:.2f}")
    yield at_most("One fit, first ever run, over the imports alone", 2.5, fit / imports)
    yield at_most("The usual job, first ever run, over the imports alone", 3, first / imports)
    yield at_most("The usual job, later runs, over the imports alone", 1.4, later / imports)
    yield at_most("The usual job, later runs, over the NumPy Newton loop", 1, later / loop)


def first_analyses() -> Iterator[Target]:
    """Each design in a new process with an empty cache: the median of three, over the imports."""
    steps = ["fit", "effects", "value", "bootstrap", "report"]
    header("A first analysis, in seconds", *steps, "all", "another formula")
    for design in waiting.DESIGNS:
        if design == "CTN-0030" and not waiting.REAL_TRIAL.exists():
            continue
        rounds = []
        for _ in range(3):
            imports = process_seconds("-c", IMPORTS)
            with tempfile.TemporaryDirectory() as empty:
                command = [sys.executable, waiting.__file__, design]
                printed = subprocess.check_output(command, env=os.environ | {"JAXDTR_CACHE": empty})
            taken = list(json.loads(printed).values())
            first, others = taken[: len(steps)], taken[len(steps) :]
            rounds.append([imports, *first, sum(first), np.mean(others)])
        imports, *seconds = np.median(rounds, axis=0)
        row(design, *(f"{each:.2f}" for each in seconds))
        yield at_most(f"{design}: a first analysis, over the imports", 5, seconds[-2] / imports)
        yield at_most(f"{design}: another formula, over the imports", 0.2, seconds[-1] / imports)


def imputed_fit() -> Iterator[Target]:
    """Each is the first fit of a new process, timed from after the imports."""

    def seconds(imputations: int) -> float:
        command = [sys.executable, "-c", IMPUTED_FIT, str(imputations)]
        settings = os.environ | {"JAXDTR_CACHE": "off", "PYTHONPATH": _with_bench()}
        return float(subprocess.check_output(command, env=settings))

    one, twenty = np.median([[seconds(0), seconds(20)] for _ in range(5)], axis=0)
    yield at_most("Twenty imputations, over one first fit", 3, twenty / one)


def questions() -> Iterator[Target]:
    """Time and memory of the questions that could outgrow their fit, at two sizes."""
    header("A fit and one question", "Size", "Seconds", "Peak GB")
    for job, sizes in QUESTIONS.items():
        usual, *larger = (measure("question", job, *size) for size in sizes)
        for size, run in zip(sizes, (usual, *larger), strict=True):
            shown = "{:,} rows, {} arms, {} groups".format(*size)
            row(job, shown, f"{run['seconds']:.1f}", f"{run['peak'] / 1e9:.2f}")
        yield at_most(f"{job}: GB at the usual size", 1.5, usual["peak"] / 1e9)
        for what, key in (("time", "seconds"), ("memory", "peak")):
            growth = max(run[key] for run in larger) / usual[key]
            yield at_most(f"{job}: {what} at ten times the size", 12, growth)


def harder_data() -> Iterator[Target]:
    header("Warm bootstrap", "Refits a second", "The SciPy loop", "jaxdtr's lead")
    leads = {}
    for name, result in measure("hard_data")["workloads"].items():
        if not result["gap"] < AGREEMENT["loop"]:
            sys.exit(f"{name}: the loop differs from jaxdtr by {result['gap']:.1e}.")
        leads[name] = result["ours"] / result["loop"]
        row(name, f"{result['ours']:,.0f}", f"{result['loop']:,.0f}", f"{leads[name]:.0f}")
    slowest, categorical = min(leads, key=leads.get), next(k for k in leads if "20,000" in k)
    yield at_least("The slowest workload, over its SciPy loop", 50, leads[slowest], slowest)
    yield at_least("20,000 rows of categories, over the SciPy loop", 300, leads[categorical])


def own_methods() -> Iterator[Target]:
    header("A warm refit", "Refits a second", "Time, over the built-in one")
    seconds = measure("method_refits")["seconds"]
    limits = {"the same as a Method": 1.5, "soft threshold": 3, "Firth": 6, "20 imputations": 40}
    for name, each in seconds.items():
        row(name, f"{1 / each:,.0f}", f"{each / seconds['built in']:.1f}")
    for name, limit in limits.items():
        yield at_most(
            f"A refit over the built-in: {name}", limit, seconds[name] / seconds["built in"]
        )


def against_c() -> Iterator[Target]:
    short, long = measure("simulations")["seconds"]
    yield at_most("Time for a simulated data set of 8,000, over one of 2,000", 4.2, long / short)
    if not shutil.which("gcc"):
        print("\nThere is no gcc, so the yardstick in C is left out.")
        return
    ours, in_c = json.loads(subprocess.check_output([sys.executable, HERE / "peer.py"])).values()
    detail = f"{ours:,.0f} and {in_c:,.0f} a second"
    yield at_least("The paper's design, over C on the same cores", 1, ours / in_c, detail)
    yield at_least("Simulated data sets, over C's bootstrap refits", 0.2, 1 / short / in_c)


def scaling() -> Iterator[Target]:
    base, long, many = (
        measure("bootstrap", *size) for size in ((2000, 10_000), (20_000, 10_000), (2000, 100_000))
    )
    for what, larger in (("rows", long), ("replicates", many)):
        yield at_most(f"Time for ten times the {what}", 12, larger["seconds"] / base["seconds"])
    memory = measure("memory_growth", 10_000, 100_000)
    growth, results = memory["growth"] / 1e6, memory["results"] / 1e6
    shown = f"{growth:.0f} MB, for {results:.0f} MB more draws"
    yield "Memory for ten times the replicates", "only results grow", shown, growth <= 4 * results
    for rows, columns in ((1_000_000, 30), (5000, 200)):
        run = measure("wide", rows, columns, 100)
        shown = f"{run['peak'] / 1e9:.2f} GB ({run['seconds']:.0f} s, {run['failed']} failed)"
        yield (
            f"n = {rows:,} with {columns} columns: fit and 100 replicates",
            "under 4 GB",
            shown,
            run["peak"] < 4e9,
        )


def paper(output: str) -> Iterator[Target]:
    loop, ours = (
        measure("scipy_paper", 50)["seconds"],
        process_seconds("-m", "jaxdtr", "reproduce", "--output", output),
    )
    what = "`jaxdtr reproduce`, first run, over the SciPy loop"
    yield at_least(what, 60, loop / ours, f"{ours:,.0f} s, {loop:,.0f} s")


def other_programs(study: str) -> Iterator[Target]:
    header("Job", "Program", "Warm, fits a second", "jaxdtr's lead", "Cold, s", "Cores", "Peak MB")
    _, _, simulation = (compare(job, study) for job in JOBS)
    yield at_least("Simulation, over NumPy and SciPy", 35, simulation)


def run(arguments: argparse.Namespace, folder: str) -> None:
    study = f"{folder}/study.csv"
    parts = {
        "programs": partial(other_programs, study),
        "start": partial(start_up, study, folder),
        "first": first_analyses,
        "imputed": imputed_fit,
        "hard": harder_data,
        "methods": own_methods,
        "c": against_c,
    }
    long = {
        "scaling": scaling,
        "questions": questions,
        "paper": partial(paper, arguments.paper or f"{folder}/paper"),
    }
    chosen = arguments.only or [*parts, *([] if arguments.quick else long)]
    parts |= long
    if unknown := set(chosen) - set(parts):
        sys.exit(f"There is no part {unknown.pop()!r}. Choose from {', '.join(parts)}.")
    machine = measure("write_study", study)
    software = f"Python {platform.python_version()}, JAX {machine['jax']}"
    print(f"{os.cpu_count()} {platform.machine()} cores, {software} on {machine['devices']}")
    targets = [target for name in chosen for target in parts[name]()]
    header("Measure", "Target", "Measured", "Met")
    for *cells, met in targets:
        row(*cells, "yes" if met else "**no**")
    if arguments.output:
        arguments.output.write_text(json.dumps(machine | {"targets": targets}, default=bool))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="skip the large studies and the paper")
    parser.add_argument("--only", nargs="+", metavar="PART", help="run only these, such as c")
    parser.add_argument("--paper", metavar="FILE", help="keep the output of jaxdtr reproduce")
    parser.add_argument("--output", metavar="FILE", type=Path, help="write the targets as JSON")
    arguments = parser.parse_args()
    compileall.compile_dir(HERE.parent / "jaxdtr", quiet=1)  # as an installation does
    with tempfile.TemporaryDirectory() as folder:
        run(arguments, folder)


if __name__ == "__main__":
    main()
