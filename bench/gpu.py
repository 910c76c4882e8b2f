"""Profile a card, and race rival programs on it. With no card it rehearses on the CPU.

Usage: python bench/gpu.py [--output FILE] [--minutes 7.5] [--only WORD]

It runs from a checkout that is not installed. Each entrant has a process of its own, so one that
fails or hangs does not stop the others. The PyTorch rivals need PyTorch.
"""

import argparse
import json
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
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
    "Bootstrap, n = 1,000,000": Race(1_000_000, 3000, 64, batches=(8, 32)),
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


def ours(race: Race, platform: str | None) -> Findings:
    measuring.start("off")
    with jax.default_device(platform):
        run = job_of(race)
        first, again = measuring.timed(run, race.count), measuring.timed(run, race.count)
        found = {
            "per_second": measuring.warm_speed(run, race.count) * (race.resamples or 1),
            "compile_seconds": first.seconds - again.seconds,
            "peak_bytes": measuring.peak_bytes(),
        }
    if platform:
        return found
    try:
        return found | {"profile": profile(run, race.count)}
    except Exception as error:  # A profiler needs more of the machine than the job does.
        return found | {"profile": {"error": repr(error)}}


def profile(run: Callable[[int], Any], count: int) -> Findings:
    """The launches and seconds of each kernel and copy in one warm run, the longest first."""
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


def rival(name: str, race: Race) -> Findings:
    """Its speed at its best batch, once it agrees with the NumPy loop on one resample."""
    rng = np.random.default_rng(1)
    study = rivals.solved(baselines.draw(2, rng, race.n, ratio=0.3, rate=0.1))
    counts, tried = baselines.resample(rng, race.n), []
    last = baselines.fit_newton(study.data, counts, study.free)
    for batch in race.batches:
        try:
            entrant = RIVALS[name](study, batch)
            first, again = (measuring.timed(entrant.run, batch).seconds for _ in range(2))
            count = batch * max(round(1 / again), 1)
            speed = count / measuring.timed(entrant.run, count).seconds
        except RuntimeError:  # The larger batch may not fit in memory.
            if not tried:
                raise
            break
        if not tried:
            found = entrant.refit(np.tile(counts, (batch, 1)))[0]
            np.testing.assert_allclose(
                found, baselines.both_stages(study.data, counts, last), 0, 1e-6
            )
        tried.append({"per_second": speed, "compile_seconds": first - again, "batch": batch})
    return max(tried, key=lambda each: each["per_second"])


def entrants(race: Race, has_card: bool) -> Iterator[tuple[str, Callable[[], Findings]]]:
    few = race._replace(count=max(race.count // REHEARSAL, 1))
    if has_card:
        yield "jaxdtr", partial(ours, race, None)
        yield "jaxdtr on the CPU", partial(ours, few, "cpu")
    else:
        race = few._replace(batches=tuple(max(b // REHEARSAL, 1) for b in race.batches[:1]))
        yield "jaxdtr", partial(ours, race, None)
    yield from ((name, partial(rival, name, race)) for name in RIVALS if race.batches)


def show(name: str, found: Findings) -> None:
    if "error" in found:
        return print(f"  {name:20} FAILED: {found['error']}")
    peak = f", {found['peak_bytes'] / 1e9:.2f} GB" if found.get("peak_bytes") else ""
    compiling = f"{max(found['compile_seconds'], 0):.1f} s to compile"
    print(f"  {name:20} {found['per_second']:12,.0f} a second, {compiling}{peak}")
    if "error" in (seen := found.get("profile", {})):
        print(f"    No profile: {seen['error']}")
    elif seen:
        summary = "{replicates:,} in {seconds:.3f} s: {launches:,} launches, {device_seconds:.3f} s"
        print("    " + summary.format(**seen))
        for kernel in seen["kernels"][:SHOWN]:
            share = kernel["seconds"] / seen["device_seconds"]
            print(f"    {share:6.1%} {kernel['launches']:7,}  {kernel['name'][:80]}")


def verdict(race: Race, found: dict[str, Findings], has_card: bool) -> str:
    speeds = {name: each["per_second"] for name, each in found.items() if "error" not in each}
    if "jaxdtr" not in speeds:
        return ""
    parts = [f"{speeds['jaxdtr'] / race.target:.2f} of the target for an H100"] if has_card else []
    if others := [speeds[name] for name in RIVALS if name in speeds]:
        parts.append(f"{speeds['jaxdtr'] / max(others):.1f} times the fastest rival (target 2)")
    return f"  jaxdtr has {', and '.join(parts)}." if parts else ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, help="write the findings here, as JSON")
    parser.add_argument("--minutes", type=float, default=7.5, help="stop after this long")
    parser.add_argument("--only", default="", help="run only the jobs with this in their name")
    arguments = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    budget, races = Budget(arguments.minutes), {}
    if "error" in (machine := budget.run(measuring.machine)):
        sys.exit(machine["error"])
    has_card = bool(machine["cards"])
    print(", ".join(" ".join(pair) for pair in machine["versions"].items()))
    print(f"{machine['cores']} cores, and {', '.join(machine['cards']) or 'no GPU: a rehearsal'}")
    for title, race in RACES.items():
        if arguments.only not in title:
            continue
        print(f"\n{title}")
        races[title] = found = {}
        for name, work in entrants(race, has_card):
            found[name] = budget.run(work)
            show(name, found[name])
            if arguments.output:
                arguments.output.write_text(json.dumps(machine | {"races": races}, indent=1))
        if said := verdict(race, found, has_card):
            print(said)


if __name__ == "__main__":
    main()
