"""Profile a card, and race rival programs on it. With no card it rehearses on the CPU.

Usage: python bench/gpu.py [--output FILE] [--minutes 7.5] [--only WORD]

It runs from a checkout that is not installed. Each entrant has a process of its own, so one that
fails or hangs does not stop the others. All get one card. The PyTorch rivals need PyTorch.
"""

import argparse
import json
import os
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import baselines
import contenders
import jax
import numpy as np
import rivals

import jaxdtr as dtr
from jaxdtr._checkup import measuring
from jaxdtr._checkup.isolation import Budget, Findings


class Race(NamedTuple):
    """One job, with its target for an H100 in fits a second.

    It is a simulation unless `resamples` is None. `count` replicates are compiled for and profiled,
    and each rival is given the best of these `batches`.
    """

    n: int
    target: int
    count: int
    resamples: int | None = None
    batches: tuple[int, ...] = ()


RACES = {
    "Bootstrap, n = 2,000": Race(2000, 3_000_000, 16_384, batches=(2048, 8192)),
    "Simulation": Race(2000, 250_000, 4096, resamples=0),
    "Simulation, 500 resamples": Race(2000, 2_000_000, 256, resamples=500),
    "Bootstrap, n = 1,000,000": Race(1_000_000, 3000, 64, batches=(32, 128)),
}
RIVALS = {
    "Plain JAX": rivals.plain_jax,
    "PyTorch": rivals.pytorch,
    "PyTorch, compiled": partial(rivals.pytorch, is_compiled=True),
}
REHEARSAL = 32  # A CPU gets this many times fewer replicates, and one small batch.
SHOWN = 8  # kernels of each profile. The JSON has them all.


def job_of(race: Race) -> Callable[[int], Any]:
    """The public call, from a count of replicates to its result."""
    scenario = dtr.scenarios.two_stage(race.n)
    if race.resamples is None:
        return partial(contenders.jaxdtr_fit(scenario.sample(1)).bootstrap, progress=False)
    options = {"methods": ["mle"], "bootstrap": race.resamples, "progress": False}
    return partial(dtr.simulate, scenario, **options)


def ours(race: Race, device: str, cache: str) -> Findings:
    measuring.start(cache)
    jax.devices(device)  # It fails if this process does not get the card.
    with jax.default_device("cpu") if device == "cpu" else nullcontext():
        run = job_of(race)
        first, again = measuring.timed(run, race.count), measuring.timed(run, race.count)
        return {
            "per_second": measuring.warm_speed(run, race.count) * (race.resamples or 1),
            "compile_seconds": first.seconds - again.seconds,
            "peak_bytes": measuring.peak_bytes(),
        }


def profile(race: Race, cache: str) -> Findings:
    """The launches and seconds of each kernel and copy in one warm run, the longest first."""
    measuring.start(cache)
    run, count = job_of(race), race.count
    run(count)
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    seconds, launches = Counter[str](), Counter[str]()
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            wall = measuring.timed(run, count).seconds
        for event in device_events(next(Path(folder).rglob("*.xplane.pb"))):
            seconds[event.name] += event.duration_ns / 1e9
            launches[event.name] += 1
    if not seconds:
        return {"error": "The profiler saw no kernel. On a GPU it needs NVIDIA's CUPTI library."}
    kernels = [{"name": k, "seconds": s, "launches": launches[k]} for k, s in seconds.most_common()]
    totals = {"device_seconds": seconds.total(), "launches": launches.total()}
    return {"replicates": count, "seconds": wall, **totals, "kernels": kernels}


def device_events(trace: Path) -> Iterator[Any]:
    """What ran on a card's streams, or on a CPU the operations that hold no others."""
    for plane in jax.profiler.ProfileData.from_file(str(trace)).planes:
        for line in plane.lines:
            if plane.name.startswith("/device:") and line.name.startswith("Stream"):
                yield from line.events
            elif jax.default_backend() == "cpu":
                operations = (event for event in line.events if "hlo_op" in dict(event.stats))
                yield from (e for e in operations if not e.name.startswith(("while", "cond")))


def rival(name: str, race: Race, device: str) -> Findings:
    """Its speed at its best batch, once it agrees with the NumPy loop on one resample."""
    rng = np.random.default_rng(1)
    study = rivals.solved(baselines.draw(2, rng, race.n, ratio=0.3, rate=0.1))
    counts, tried = baselines.resample(rng, race.n), []
    last = baselines.fit_newton(study.data, counts, study.free)
    for batch in race.batches:
        try:
            entrant = RIVALS[name](study, batch, device)
            first, again = (measuring.timed(entrant.run, batch).seconds for _ in range(2))
            count = batch * max(round(1 / again), 1)
            speed = count / measuring.timed(entrant.run, count).seconds
        except RuntimeError as error:
            if not tried or "out of memory" not in str(error).lower():
                raise
            break
        if not tried:
            found = entrant.refit(np.tile(counts, (batch, 1)))[0]
            np.testing.assert_allclose(
                found, baselines.both_stages(study.data, counts, last), 0, 1e-6
            )
        tried.append({"per_second": speed, "compile_seconds": first - again, "batch": batch})
    versions = {k: str(sys.modules[k].__version__) for k in ("jax", "torch") if k in sys.modules}
    return max(tried, key=lambda each: each["per_second"]) | {"versions": versions}


def entrants(races: dict[str, Race], device: str, cache: str) -> Iterator[tuple[str, str, Any]]:
    """Each race's title, an entrant and its work, with what matters most first."""
    few = {k: race._replace(count=max(race.count // REHEARSAL, 1)) for k, race in races.items()}
    if device == "cpu":
        races = {
            k: r._replace(batches=[b // REHEARSAL for b in r.batches[:1]]) for k, r in few.items()
        }
    for title, race in races.items():
        yield title, "jaxdtr", partial(ours, race, device, cache)
        yield title, "Profile", partial(profile, race, cache)
    for name in (name for name in RIVALS if "PyTorch" not in name or find_spec("torch")):
        for title in (title for title, race in races.items() if race.batches):
            yield title, name, partial(rival, name, races[title], device)
    for title, race in few.items() if device != "cpu" else ():
        yield title, "jaxdtr on the CPU", partial(ours, race, "cpu", cache)


def show(title: str, name: str, found: Findings) -> None:
    print(f"{title:27}{name:20}", end="")
    if "error" in found:
        print(f"FAILED: {found['error']}")
    elif "kernels" in found:
        launches = "{launches:,} launches take {device_seconds:.3f} s".format(**found)
        print(f"{found['replicates']:,} replicates in {found['seconds']:.3f} s; {launches}")
        for kernel in found["kernels"][:SHOWN]:
            share = kernel["seconds"] / found["device_seconds"]
            print(f"    {share:6.1%} {kernel['launches']:7,}  {kernel['name'][:80]}")
    else:
        peak = f", {found['peak_bytes'] / 1e9:.2f} GB" if found.get("peak_bytes") else ""
        compiling = f"{max(found['compile_seconds'], 0):.1f} s to compile"
        print(f"{found['per_second']:,.0f} fits a second, {compiling}{peak}")


def verdicts(race: Race, found: dict[str, Findings], device: str) -> Iterator[str]:
    speeds = {name: each["per_second"] for name, each in found.items() if "per_second" in each}
    if "jaxdtr" in speeds and device != "cpu":
        yield f"{speeds['jaxdtr'] / race.target:.2f} of the {race.target:,} wanted of an H100"
    if "jaxdtr" in speeds and (others := [speeds[name] for name in RIVALS if name in speeds]):
        ran = f"{len(others)} of {len(RIVALS)} rivals that ran"
        yield f"{speeds['jaxdtr'] / max(others):.1f} times the fastest of {ran}, where 2 is wanted"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, help="write the findings here, as JSON")
    parser.add_argument("--minutes", type=float, default=7.5, help="stop after this long")
    parser.add_argument("--only", default="", help="run only the jobs with this in their name")
    arguments = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    os.environ["CUDA_VISIBLE_DEVICES"] = os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0]
    races = {title: race for title, race in RACES.items() if arguments.only in title}
    budget, results = Budget(arguments.minutes), {title: {} for title in races}
    if "error" in (machine := budget.run(measuring.machine)):
        sys.exit(machine["error"])
    device = "cuda" if machine["cards"] else "cpu"
    print(", ".join(" ".join(pair) for pair in machine["versions"].items()))
    print(f"{machine['cores']} cores, and {', '.join(machine['cards']) or 'no GPU: a rehearsal'}\n")
    with tempfile.TemporaryDirectory() as cache:
        for title, name, work in entrants(races, device, cache):
            results[title][name] = budget.run(work)
            show(title, name, results[title][name])
            if arguments.output:
                arguments.output.write_text(json.dumps(machine | {"races": results}, indent=1))
    print()
    for title, found in results.items():
        for verdict in verdicts(races[title], found, device):
            print(f"{title:27}jaxdtr has {verdict}.")
    sys.exit(any("error" in each for found in results.values() for each in found.values()))


if __name__ == "__main__":
    main()
