"""The measurements. `run.py` starts each in a process of its own, which prints one JSON line."""

import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np


def _median_of(repeats: int, work: Callable[[], Any]) -> dict[str, float]:
    """The median of several runs, with the cores that it kept busy."""
    runs = []
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), time.process_time()
        work()
        seconds = time.perf_counter() - wall
        runs.append({"seconds": seconds, "cores": (time.process_time() - cpu) / seconds})
    return sorted(runs, key=lambda run: run["seconds"])[repeats // 2]


def write_study(path: str, rows: int = 2000, seed: int = 0) -> dict[str, Any]:
    """The data set that all contenders fit, with the counts of jaxdtr's first replicate."""
    import contenders
    import jax

    import jaxdtr as dtr

    errors = {
        "validation_ratio": contenders.RATIO,
        "gamma10": contenders.RATE,
        "gamma01": contenders.RATE,
    }
    data = dtr.scenarios.two_stage(rows, **errors).sample(seed)
    data["count"] = contenders.jaxdtr_fit(data).bootstrap(1).counts(0)
    data.to_csv(path, index=False)
    return {
        "devices": ", ".join(device.device_kind for device in jax.local_devices()),
        "jax": jax.__version__,
    }


def contender(name: str, path: str, count: int) -> dict[str, Any]:
    import contenders

    columns = contenders.read(path)
    start = time.perf_counter()
    entrant = getattr(contenders, name)(columns)
    answer = entrant.answer().tolist()
    cold = time.perf_counter() - start
    return {"answer": answer, "cold": cold} | _median_of(5, lambda: entrant.run(count))


def r_contender(name: str, path: str, count: int) -> dict[str, Any]:
    script = __file__.replace("workloads.py", "baseline.R")
    printed = subprocess.check_output(["Rscript", script, path, name, str(count)], text=True)
    cold, seconds, cpu, *answer = map(float, printed.split())
    return {
        "answer": answer,
        "cold": cold,
        "seconds": seconds,
        "cores": cpu / seconds,
        "peak": _peak(resource.RUSAGE_CHILDREN),
    }


def hard_data() -> dict[str, Any]:
    """Refits a second, and how far the loop is from jaxdtr on the first resample that has a fit."""
    import baselines
    from hard_data import WORKLOADS

    def one(workload: Any) -> tuple[float, float, float]:
        fit, rng = workload.fit(), np.random.default_rng(0)
        boot = fit.bootstrap(5000, progress=False)
        first = boot.status["converged"].idxmax()
        theirs = workload.refit(boot.counts(first).to_numpy(float))
        resamples = [baselines.resample(rng, len(workload.data)) for _ in range(60)]
        return (
            _median_of(3, lambda: fit.bootstrap(5000, progress=False))["seconds"] / 5000,
            _median_of(3, lambda: list(map(workload.refit, resamples)))["seconds"] / 60,
            np.abs(theirs - boot.draws.iloc[first, : len(theirs)]).max(),
        )

    warnings.simplefilter("ignore")  # Small studies have failed replicates, and overflow in BFGS.
    found = {name: np.array([one(each) for each in make()]).T for name, make in WORKLOADS.items()}
    return {
        "workloads": {
            name: {"ours": 1 / ours.mean(), "loop": 1 / loop.mean(), "gap": gaps.max()}
            for name, (ours, loop, gaps) in found.items()
        }
    }


def _two_stage_fit(rows: int) -> Any:
    import contenders

    import jaxdtr as dtr

    return contenders.jaxdtr_fit(dtr.scenarios.two_stage(rows, gamma10=0.2, gamma01=0.2).sample(0))


def bootstrap(rows: int, replicates: int) -> dict[str, Any]:
    fit = _two_stage_fit(rows)
    fit.bootstrap(1)
    return _median_of(3, lambda: fit.bootstrap(replicates, progress=False))


def simulations() -> dict[str, Any]:
    """Seconds for a simulated data set of 2,000 and of 8,000: the median of seven rounds."""
    import jaxdtr as dtr

    def seconds(rows: int) -> float:
        scenario, count = dtr.scenarios.two_stage(rows, gamma10=0.2, gamma01=0.2), 12e6 // rows
        work = partial(dtr.simulate, scenario, int(count), methods=["mle"], progress=False)
        return _median_of(1, work)["seconds"] / count

    rounds = [[seconds(2000), seconds(8000)] for _ in range(8)]  # The first round compiles.
    return {"seconds": np.median(rounds[1:], axis=0).tolist()}


def method_refits() -> dict[str, Any]:
    """Seconds for a warm refit by each method: the median of five rounds taken in turn."""
    import jaxdtr as dtr

    scenario = dtr.scenarios.two_stage(2000, gamma10=0.2, gamma01=0.2)
    methods = {
        "built in": ("mle", 4000),
        "the same as a Method": (dtr.Method(lambda p, key: p.backwards(p.solve())), 4000),
        "soft threshold": (dtr.methods.soft_threshold(), 2000),
        "Firth": (dtr.methods.firth(), 1000),
        "lasso": (dtr.methods.lasso(20), 500),
        "20 imputations": (dtr.methods.imputed_outcome(20), 200),
        "MC-SIMEX, 50 draws": (dtr.methods.simex(50), 40),
    }

    def warmed(method: Any, count: int) -> Callable[[], float]:
        roles = {"surrogate": "y_star", "outcome": "y"}
        fit = dtr.fit(scenario.sample(0), scenario.stages, **roles, method=method)
        fit.bootstrap(count, progress=False)
        return lambda: (
            _median_of(1, lambda: fit.bootstrap(count, progress=False))["seconds"] / count
        )

    timers = [warmed(*each) for each in methods.values()]
    seconds = np.median([[timer() for timer in timers] for _ in range(5)], axis=0)
    return {"seconds": dict(zip(methods, seconds, strict=True))}


def memory_growth(few: int, many: int) -> dict[str, Any]:
    """In one process: between two, the compiler's own peak varies by more than the draws weigh."""
    fit = _two_stage_fit(2000)
    columns = fit.bootstrap(few, progress=False).draws.shape[1]
    before = _peak(resource.RUSAGE_SELF)
    fit.bootstrap(many, progress=False)
    return {"growth": _peak(resource.RUSAGE_SELF) - before, "results": 8 * columns * (many - few)}


def wide(rows: int, columns: int, replicates: int) -> dict[str, Any]:
    """A two-stage fit whose last design has this many columns, and its bootstrap."""
    import jaxdtr as dtr

    warnings.simplefilter("ignore", dtr.AnalysisWarning)  # Only the size of this model matters.
    rng = np.random.default_rng(0)
    data = {f"x{k}": rng.normal(size=rows) for k in range(columns - 4)}
    names = list(data)
    data |= {name: rng.choice([-1, 1], rows) for name in ("a1", "a2")}
    y = rng.logistic(size=rows) < data["x0"] + (0.3 + 0.5 * data["x1"]) * data["a2"]
    data |= {
        "y_star": y ^ (rng.random(rows) < 0.1),
        "y": np.where(rng.random(rows) < 0.3, y, np.nan),
    }
    stages = [
        dtr.Stage("a1", " + ".join(names[: columns // 2]), "x0"),
        dtr.Stage("a2", " + ".join([*names, "a1"]), "x1"),
    ]
    start = time.perf_counter()
    boot = dtr.fit(data, stages, surrogate="y_star", outcome="y").bootstrap(
        replicates, progress=False
    )
    return {"seconds": time.perf_counter() - start, "failed": int(boot.failures.sum())}


def question(job: str, rows: int, arms: int, groups: int) -> dict[str, Any]:
    """A fit and one question, from nothing compiled."""
    import jaxdtr as dtr

    warnings.simplefilter("ignore", dtr.AnalysisWarning)  # Only the size of the job matters.
    rng, labels = np.random.default_rng(0), [f"arm{k}" for k in range(arms)]
    data = {f"a{k}": rng.choice(labels, rows) for k in (1, 2, 3)}
    data |= {"x": rng.normal(size=rows), "site": rng.integers(groups, size=rows)}
    y = rng.logistic(size=rows) < data["x"]
    data |= {"s": y ^ (rng.random(rows) < 0.1), "y": np.where(rng.random(rows) < 0.3, y, np.nan)}
    stages = {
        "effects": [dtr.Stage("a1", "x", "x")],
        "fixed regimes": [dtr.Stage("a1"), dtr.Stage("a2", "a1"), dtr.Stage("a3", "a1 + a2")],
        "report": [dtr.Stage("a1", "x", "x"), dtr.Stage("a2", "x * a1", "x")],
        "report by site": [
            dtr.Stage("a1", options={f"site == {k}": labels for k in range(groups)})
        ],
    }
    start, fit = time.perf_counter(), dtr.fit(data, stages[job], surrogate="s", outcome="y")
    if job == "effects":
        fit.effects()
    elif job == "fixed regimes":
        fit.value(fixed=True, folds=1, propensity=dict.fromkeys(labels, 1 / arms))
    else:
        with tempfile.TemporaryDirectory() as folder:
            fit.report(f"{folder}/report.html")
    return {"seconds": time.perf_counter() - start}


def scipy_paper(sample: int) -> dict[str, Any]:
    """Tables 1 and 2 by the SciPy loop, extrapolated from `sample` refits of each of 42 cells."""
    import baselines

    rng, seconds = np.random.default_rng(0), 0.0
    methods = [
        ("validation", 0.0),
        *((m, rate) for m in ("naive", "mle") for rate in (0.1, 0.2, 0.3)),
    ]
    for stages, n in ((1, 500), (1, 2000), (2, 2000)):
        for ratio, (method, rate) in (
            (ratio, method) for ratio in (0.3, 0.5) for method in methods
        ):
            columns = baselines.draw(stages, rng, n, ratio, rate)
            rows = round(ratio * n) if method == "validation" else n
            columns = {name: values[:rows] for name, values in columns.items()}
            data, start = baselines.arrays(columns), time.perf_counter()
            for _ in range(sample):
                weights = baselines.resample(rng, n)[:rows]
                if method == "mle":
                    last = baselines.fit_bfgs(data, weights)
                else:
                    last = baselines.fit_logistic(data.design, columns["y_star"], weights)
                baselines.both_stages(data, weights, last)
            seconds += (time.perf_counter() - start) / sample * 500 * 201
    return {"seconds": seconds}


def _peak(who: int) -> int:
    return resource.getrusage(who).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


if __name__ == "__main__":
    measured = globals()[sys.argv[1]](*json.loads(sys.argv[2]))
    print(json.dumps({"peak": _peak(resource.RUSAGE_SELF)} | measured))
