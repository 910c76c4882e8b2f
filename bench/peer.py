"""jaxdtr's warm bootstrap beside the same job in C, on the same cores. It needs gcc and glibc.

Usage: python bench/peer.py. It prints the refits a second of each, as JSON.
"""

import ctypes
import json
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import baselines
import contenders
import numpy as np

HERE = Path(__file__).parent
STUDY = HERE.parent / "tests" / "data" / "two_stage.csv"
COUNT, ROUNDS = 20_000, 5
COEFFICIENTS = 14  # of both stages. The C program gives the rates' log odds after them.
Bootstrap = Callable[[int], np.ndarray]


def compiled() -> ctypes.CDLL:
    """Linking is a step of its own, since -ffast-math there would change the process's rounding."""
    with tempfile.TemporaryDirectory() as folder:
        flags = ["-O3", "-march=native", "-ffast-math", "-fPIC"]
        subprocess.run(["gcc", *flags, "-c", HERE / "peer.c"], cwd=folder, check=True)
        link = ["gcc", "-shared", "peer.o", "-o", "peer.so", "-lmvec", "-lm"]
        subprocess.run(link, cwd=folder, check=True)
        return ctypes.CDLL(f"{folder}/peer.so")


def in_c(columns: baselines.Columns) -> Bootstrap:
    data, everyone = baselines.arrays(columns), np.ones(contenders.N)
    start = baselines.fit_bfgs(data, everyone)
    # The C program's last two parameters are the rates' log odds, so the curvature is carried over.
    rates, slopes = baselines.rates(start), np.eye(len(start))
    slopes[-2:, -2:] = np.diag(rates) - np.outer(rates, rates)
    information = slopes @ baselines.scores_and_information(start, data, everyone)[1] @ slopes
    given = data.design.T, data.offset, data.slope, data.first.T, data.tailoring.T, start
    arrays = [np.ascontiguousarray(each) for each in (*given, np.linalg.inv(information))]
    library, cores = compiled(), len(os.sched_getaffinity(0))

    def share(count: int) -> np.ndarray:
        draws = np.empty((count, COEFFICIENTS + 2))
        library.bootstrap(count, *(np.ctypeslib.as_ctypes(each) for each in (*arrays, draws)))
        return draws[:, :COEFFICIENTS]

    def bootstrap(count: int) -> np.ndarray:
        with ThreadPoolExecutor(cores) as threads:
            return np.vstack(list(threads.map(share, [-(-count // cores)] * cores)))

    return bootstrap


def in_jaxdtr(columns: baselines.Columns) -> Bootstrap:
    fit = contenders.jaxdtr_fit(columns)
    return lambda count: fit.bootstrap(count, progress=False).draws.to_numpy()[:, :COEFFICIENTS]


def race() -> dict[str, float]:
    """The median of several rounds taken in turn, once the two agree on every standard error."""
    columns = contenders.read(STUDY)
    programs = {"jaxdtr": in_jaxdtr(columns), "C": in_c(columns)}
    np.testing.assert_allclose(*(run(COUNT).std(axis=0) for run in programs.values()), rtol=0.05)

    def speed(run: Bootstrap) -> float:
        start = time.perf_counter()
        return len(run(COUNT)) / (time.perf_counter() - start)

    speeds = np.median([list(map(speed, programs.values())) for _ in range(ROUNDS)], axis=0)
    return dict(zip(programs, speeds.tolist(), strict=True))


if __name__ == "__main__":
    import jax

    with jax.default_device("cpu"):
        print(json.dumps(race()))
