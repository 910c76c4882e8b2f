"""Every feature's time beside the least that it could take, on a small and a large trial.

Usage: python bench/width.py [WORDS ...]. Only the rows with one of the words in their name are run.

Times are CPU seconds, once compiled. A floor is made of F, one fit; R, one bootstrap refit; and E,
one simulated data set with its sandwich. A command's floor is Python importing what it needs.
"""

import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its idle threads would count as work.

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxdtr as dtr

SIZES = (400, 16_000)
STAGES = [
    dtr.Stage("first", "habit + male", "habit"),
    dtr.Stage("second", "habit * first + male + urge", "urge"),
]
ROLES = {"surrogate": "claimed", "outcome": "stopped"}
RATES = [0.0, 0.025, 0.05, 0.075, 0.1]
FOLDER = Path(tempfile.mkdtemp(prefix="width"))


def trial(xp: Any, normal: Any, uniform: Any, forced: Any) -> dict[str, Any]:
    habit, male = normal[0], 1.0 * (uniform[0] < 0.45)
    first = forced.get("first", xp.sign(uniform[1] - 0.5))
    urge = 0.4 * habit - 0.15 * first + normal[1]
    second = forced.get("second", xp.sign(uniform[2] - 0.5))
    blips = first * (0.25 - 0.3 * habit) + second * (0.1 + 0.35 * urge)
    chance = 1 / (1 + xp.exp(0.2 + 0.3 * habit + 0.3 * urge - 0.2 * male - blips))
    stopped = uniform[3] < chance
    claimed = uniform[4] < xp.where(stopped, 0.9, 0.12)
    history = {"habit": habit, "male": male, "first": first, "urge": urge, "second": second}
    return history | {
        "stopped": stopped,
        "claimed": claimed,
        "probability": chance,
        "validated": uniform[5] < 0.4,
    }


def in_jax(key: jax.Array, n: int, _: Any, forced: Any) -> dict[str, Any]:
    one, other = jax.random.split(key)
    return trial(jnp, jax.random.normal(one, (2, n)), jax.random.uniform(other, (6, n)), forced)


def in_numpy(rng: np.random.Generator, n: int, parameters: Any, forced: Any) -> dict[str, Any]:
    columns = trial(np, rng.normal(size=(2, n)), rng.random((6, n)), forced)
    return columns | {"male": np.where(rng.random(n) < parameters["gaps"], np.nan, columns["male"])}


@cache
def design(n: int, gaps: float | None = None) -> dtr.Scenario:
    """In JAX, or with any share of `gaps` in NumPy. The first stage's truth is a rough one."""
    truth = {(1, "Intercept"): 0.3, (1, "habit"): -0.3, (2, "Intercept"): 0.1, (2, "urge"): 0.35}
    if gaps is None:
        return dtr.Scenario(in_jax, STAGES, n=n, truth=truth, **ROLES)
    return dtr.Scenario.from_numpy(
        in_numpy, STAGES, n=n, parameters={"gaps": gaps}, truth=truth, **ROLES
    )


@cache
def data(n: int, gaps: float = 0.0, lost: float = 0.0) -> pd.DataFrame:
    table, rng = design(n, gaps).sample(), np.random.default_rng(n)
    is_lost = rng.random(n) < lost
    outcomes = {name: table[name].mask(is_lost) for name in ROLES.values()}
    return table.assign(**outcomes, site=np.arange(n) // 10, weight=rng.uniform(0.5, 2, n))


def fit(n: int, gaps: float = 0.0, lost: float = 0.0, **options: Any) -> dtr.Fit:
    return dtr.fit(data(n, gaps, lost), STAGES, **ROLES | options)


@cache
def fitted(n: int) -> dtr.Fit:
    return fit(n, method="mle")


def seconds(work: Callable[[], Any]) -> float:
    """The least of a few runs, after one that compiles."""

    def once() -> float:
        start = time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        work()
        return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - start

    once()
    first = once()
    return first if first > 1 else min(first, once(), once())


def each(work: Callable[[int], Any], count: int) -> float:
    """The seconds for one more replicate, so that the set-up is not counted."""
    return (seconds(partial(work, 3 * count)) - seconds(partial(work, count))) / (2 * count)


def count_for(n: int, cost: float = 1) -> int:
    """Replicates that take about as long at any size, if each costs so many data sets."""
    return max(round(1.2e6 / n / cost), 2)


def simulated(cost: float = 1, then: Any = id, gaps: float | None = None, **options: Any) -> Any:
    def run(n: int, count: int) -> Any:
        return then(dtr.simulate(design(n, gaps), count, **{"methods": ["mle"]} | options))

    return lambda n: each(partial(run, n), count_for(n, cost))


def resampled(of: Callable[[int], dtr.Fit], cost: float = 1, **options: Any) -> Any:
    return lambda n: each(partial(of(n).bootstrap, **options), 3 * count_for(n, cost))


def rehearsed(source: Callable[[int], Any], **options: Any) -> Any:
    def run(n: int) -> float:
        plan = dtr.plan(source(n), **options)
        return each(lambda count: plan.precision(n, 0.4, simulate=count), count_for(n, 5))

    return run


def called(function: Callable[[int], Any]) -> Any:
    return lambda n: seconds(partial(function, n))


def asked(question: str, *arguments: Any, **options: Any) -> Any:
    return called(lambda n: getattr(fitted(n), question)(*arguments, **options))


def grid(n: int, **rates: Any) -> Any:
    given = {"gamma10": RATES} | (rates or {"gamma01": RATES})
    return dtr.sensitivity(data(n), STAGES, surrogate="claimed", **given)


def gap_grid(n: int) -> Any:
    gaps = [dtr.NotAtRandom(ratio) for ratio in np.linspace(0.25, 1, 16)]
    return dtr.sensitivity(data(n, lost=0.15), STAGES, **ROLES, not_at_random=gaps, method="mle")


@cache
def file(n: int, ending: str = "csv") -> Path:
    path, table = FOLDER / f"{n}.{ending}", data(n).round(4)
    table.to_csv(path, index=False) if ending == "csv" else table.to_stata(path, write_index=False)
    return path


def python(*arguments: Any) -> None:
    environment = os.environ | {"JAXDTR_CACHE": str(FOLDER / "cache")}
    subprocess.run(
        [sys.executable, *map(str, arguments)], check=True, capture_output=True, env=environment
    )


def command(name: str, *flags: Any) -> Any:
    stages = [f"--stage={s.treatment}: {s.treatment_free} | {s.blip}" for s in STAGES]
    return called(
        lambda n: python("-m", "jaxdtr", name, file(n), *stages, "--surrogate=claimed", *flags)
    )


def advice(n: int) -> float:
    fitted(n).save(saved := FOLDER / "regime.json")
    flags = "--stage=2", f"--output={FOLDER / 'advice.csv'}"
    return seconds(lambda: python("-m", "jaxdtr", "recommend", saved, file(10 * n), *flags))


UNITS = {
    "F": called(fit),
    "R": resampled(fitted),
    "E": simulated(),
    "pandas": called(lambda n: pd.read_csv(file(10 * n))),
    "Stata": called(lambda n: pd.read_stata(file(10 * n, "dta"))),
    "imports": called(lambda _: python("-c", "import jax, pandas, formulaic")),
}


class Row(NamedTuple):
    """`floor` has a multiple of each unit, and `target` is the most that the row may be over it."""

    measure: Callable[[int], float]
    floor: dict[str, float]
    target: float | None = None


KNOWN, BY_ARM = {"propensity": 0.5}, {"second == 1": RATES, "second == -1": RATES}
ROWS = {
    "Fit, rates by formula": Row(
        called(partial(fit, rates=dtr.Rates("second", "second"))), {"F": 1}
    ),
    "Fit, design-based": Row(called(partial(fit, method="design_based")), {"F": 1}),
    "Fit, G-estimation": Row(called(partial(fit, learning="g_estimation")), {"F": 1}),
    "Fit, weights and clusters": Row(
        called(partial(fit, weights="weight", cluster="site")), {"F": 1}
    ),
    "Fit, dropout": Row(called(partial(fit, lost=0.15, dropout=True)), {"F": 1}),
    "Fit, not at random": Row(
        called(partial(fit, lost=0.15, not_at_random=dtr.NotAtRandom(0.5))), {"F": 1}
    ),
    "Fit, 20 imputations": Row(called(partial(fit, gaps=0.15, missing=dtr.Impute(20))), {"F": 20}),
    "Fit, a `Method`": Row(called(partial(fit, method=dtr.methods.soft_threshold())), {"F": 1}),
    "`effects(by=)`": Row(asked("effects", by="habit"), {"F": 1}),
    "`main_effects`": Row(asked("main_effects", **KNOWN), {"F": 1}),
    "`value`": Row(asked("value", **KNOWN), {"F": 1, "E": 15}),
    "`test_regimes`": Row(asked("test_regimes", **KNOWN), {"F": 1}),
    "`profile`": Row(asked("profile"), {"F": 1, "E": 40}, 5),
    "`verify_next`": Row(asked("verify_next", 50, "stage2.blip.urge"), {"F": 1}),
    "`report`": Row(asked("report", FOLDER / "report.html", **KNOWN), {"F": 5}),
    "`recommend`, 10 n rows": Row(called(lambda n: fitted(n).recommend(data(10 * n), 2)), {"F": 1}),
    "Bootstrap, clusters": Row(resampled(partial(fit, method="mle", cluster="site")), {"R": 1}),
    "Bootstrap, not at random": Row(
        resampled(partial(fit, lost=0.15, method="mle", not_at_random=dtr.NotAtRandom(0.5)), 3),
        {"R": 1},
        5,
    ),
    "Bootstrap, main effects": Row(
        resampled(fitted, 20, estimands="main_effects", **KNOWN), {"E": 2}
    ),
    "Bias analysis": Row(
        lambda n: each(
            lambda count: dtr.bias_analysis(
                data(n),
                STAGES,
                surrogate="claimed",
                gamma10=dtr.Beta(12, 88),
                gamma01=0.1,
                replicates=count,
            ),
            count_for(n),
        ),
        {"R": 1},
    ),
    "Grid of 25": Row(called(grid), {"F": 1, "E": 25}, 5),
    "Grid of 25 by arm": Row(called(partial(grid, gamma10=BY_ARM)), {"F": 1, "E": 25}, 5),
    "Grid of 16 odds ratios": Row(called(gap_grid), {"F": 1, "E": 16}, 5),
    "Grid, its value": Row(called(lambda n: grid(n).value(**KNOWN)), {"F": 1, "E": 150}, 5),
    "Grid, its effects": Row(called(lambda n: grid(n).effects()), {"F": 1, "E": 25}, 5),
    "Grid, its tipping points": Row(
        called(lambda n: grid(n).tipping_points(of="main_effects", **KNOWN)), {"F": 1, "E": 50}, 5
    ),
    "Simulation in NumPy": Row(simulated(3, gaps=0.0), {"E": 1}),
    "Simulation, the value": Row(simulated(20, estimands="value", **KNOWN), {"E": 6}, 4),
    "Simulation, main effects": Row(simulated(6, estimands="main_effects", **KNOWN), {"E": 2}),
    "Simulation, regimes": Row(simulated(6, estimands="regimes", **KNOWN), {"E": 2}),
    "Simulation, `prediction`": Row(simulated(10, dtr.Simulation.prediction), {"E": 1}, 5),
    "Simulation, `bootstrap=200`": Row(simulated(60, bootstrap=200), {"E": 1, "R": 200}),
    "Simulation, 20 imputations": Row(
        simulated(2000, gaps=0.15, methods={"imputed": {"missing": dtr.Impute(20)}}), {"E": 20}
    ),
    "Plan, its forecast": Row(
        called(lambda n: dtr.plan(fitted(n), contrast="first", **KNOWN).cheapest()), {"F": 1}
    ),
    "Plan, a study from a scenario": Row(rehearsed(design, contrast="first", **KNOWN), {"E": 1}, 5),
    "Plan, a study from a pilot": Row(rehearsed(fitted, contrast="first", **KNOWN), {"E": 1}, 5),
    "`read_table`, CSV": Row(called(lambda n: dtr.read_table(file(10 * n))), {"pandas": 1}),
    "`read_table`, Stata": Row(called(lambda n: dtr.read_table(file(10 * n, "dta"))), {"Stata": 1}),
    "`jaxdtr fit`": Row(command("fit", "--outcome=stopped"), {"imports": 1}),
    "`jaxdtr fit --report`": Row(
        command("fit", "--outcome=stopped", f"--report={FOLDER / 'r.html'}"), {"imports": 1}
    ),
    "`jaxdtr sensitivity`": Row(command("sensitivity", "--gamma10=0,0.05,0.1"), {"imports": 1}),
    "`jaxdtr recommend`, 10 n rows": Row(advice, {"imports": 1}),
}


@cache
def unit(name: str, n: int) -> float:
    return UNITS[name](n)


def show(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def milliseconds(time: float) -> str:
    return f"{1000 * time:,.0f}" if time >= 0.1 else f"{1000 * time:.2g}"


def main(words: list[str]) -> None:
    warnings.simplefilter("ignore", dtr.AnalysisWarning)
    show(
        "Feature",
        "Floor",
        *(c for n in SIZES for c in (f"n = {n:,}, ms", "Over its floor")),
        "Target",
    )
    show("---", "---", *["---:"] * (2 * len(SIZES) + 1))
    for name in "FRE":
        show(name, "", *(c for n in SIZES for c in (milliseconds(unit(name, n)), "")), "")
    for name, (measure, floor, target) in ROWS.items():
        if words and not any(word.lower() in name.lower() for word in words):
            continue
        times = list(map(measure, SIZES))
        least = [sum(count * unit(k, n) for k, count in floor.items()) for n in SIZES]
        ratios = np.divide(times, least)
        cells = [
            c for t, r in zip(times, ratios, strict=True) for c in (milliseconds(t), f"{r:.1f}")
        ]
        verdict = (
            "" if target is None else f"{target}, {'met' if ratios.max() <= target else 'missed'}"
        )
        show(
            name, " + ".join(k if c == 1 else f"{c} {k}" for k, c in floor.items()), *cells, verdict
        )


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    finally:
        shutil.rmtree(FOLDER)
