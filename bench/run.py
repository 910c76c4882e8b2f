"""Measure jaxdtr against its speed and memory targets, in one run. It uses a GPU if JAX has one.

Usage: python bench/run.py [--quick] [--paper FILE]
"""

import argparse
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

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
AGREEMENT = {"contender": 1e-5, "r_contender": 1e-4}  # R's gradient is numerical.
ONE_FIT = """
import sys, pandas, jaxdtr as dtr
stages = [dtr.Stage("a1", "x1 + z1", "z1"), dtr.Stage("a2", "x1 + z1*a1 + x2", "z2 + a1")]
print(dtr.fit(pandas.read_csv(sys.argv[1]), stages, surrogate="y_star", outcome="y"))
"""
Target = tuple[str, str, str, bool]


def measure(workload: str, *arguments: Any) -> dict[str, Any]:
    command = [
        sys.executable,
        str(Path(__file__).with_name("workloads.py")),
        workload,
        json.dumps(arguments),
    ]
    return json.loads(
        subprocess.check_output(command, env=os.environ | ONE_THREAD).splitlines()[-1]
    )


def process_seconds(*arguments: str) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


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


def start_up(study: str) -> Iterator[Target]:
    pairs = [
        (
            process_seconds("-c", ONE_FIT, study),
            process_seconds("-c", "import jax, pandas, formulaic"),
        )
        for _ in range(5)
    ]
    fit, imports = np.min(pairs, axis=0)
    shown = f"{fit / imports:.2f} ({fit:.2f} s, {imports:.2f} s)"
    yield (
        "Import, fit and print, over the imports alone",
        "at most 2.5",
        shown,
        fit / imports <= 2.5,
    )


def scaling() -> Iterator[Target]:
    base, long, many = (
        measure("bootstrap", *size) for size in ((2000, 10_000), (20_000, 10_000), (2000, 100_000))
    )
    for what, larger in (("rows", long), ("replicates", many)):
        ratio = larger["seconds"] / base["seconds"]
        yield f"Time for ten times the {what}", "at most 12", f"{ratio:.1f}", ratio <= 12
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
    shown = f"{loop / ours:.1f} ({ours:,.0f} s, {loop:,.0f} s)"
    yield "`jaxdtr reproduce`, over the SciPy loop", "at least 40", shown, loop / ours >= 40


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="skip the large studies and the paper")
    parser.add_argument("--paper", metavar="FILE", help="keep the output of jaxdtr reproduce")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        study = str(Path(folder) / "study.csv")
        machine = measure("write_study", study)
        software = f"Python {platform.python_version()}, JAX {machine['jax']}"
        print(f"{os.cpu_count()} {platform.machine()} cores, {software} on {machine['devices']}\n")
        row("Job", "Program", "Warm, a second", "jaxdtr's lead", "Cold, s", "Cores", "Peak MB")
        row("---", "---", *["---:"] * 5)
        bootstrap, _, simulation = (compare(job, study) for job in JOBS)
        targets = [
            ("Bootstrap, over the SciPy loop", "at least 50", f"{bootstrap:.1f}", bootstrap >= 50),
            (
                "Simulation, over NumPy and SciPy",
                "at least 15",
                f"{simulation:.1f}",
                simulation >= 15,
            ),
            *start_up(study),
            *(
                []
                if arguments.quick
                else [*scaling(), *paper(arguments.paper or f"{folder}/paper")]
            ),
        ]
    print()
    row("Measure", "Target", "Measured", "Met")
    row(*["---"] * 4)
    for *cells, met in targets:
        row(*cells, "yes" if met else "**no**")


if __name__ == "__main__":
    main()
