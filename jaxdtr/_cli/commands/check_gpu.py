"""jaxdtr check-gpu."""

import json
import tempfile
from pathlib import Path
from typing import Any

import click

from jaxdtr._common.files import check_ending, write_atomically

_RELOADED = "Reloaded cache"
_COLUMNS = {  # each figure's heading, unit and format
    "compile_seconds": ("Compile, s", 1, ".1f"),
    "gpu_per_second": ("GPU, a second", 1, ",.0f"),
    "cpu_per_second": ("CPU, a second", 1, ",.0f"),
    "peak_bytes": ("Peak GB", 1e9, ".2f"),
    "difference": ("Gap, SEs", 1, ".0e"),
}


@click.command("check-gpu")
@click.option(
    "--replicates",
    type=click.IntRange(min=50),
    default=10_000,
    show_default=True,
    help="The replicates that are compared in the bootstrap. Heavier jobs run a fraction of this.",
)
@click.option(
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Also write the findings to this JSON file, after every job.",
)
@click.option(
    "--minutes",
    type=click.FloatRange(min=0, min_open=True),
    default=7.5,
    show_default=True,
    help="Stop after this long. One job may take a third of it.",
)
@click.option("--rehearse", is_flag=True, help="With no GPU, run the jobs on the CPU in its place.")
def check_gpu(replicates: int, output: Path | None, minutes: float, rehearse: bool) -> None:
    """Check that a GPU gives the CPU's numbers, and time the two.

    It runs bootstraps, simulations and a grid, on studies of 200 to a million patients. Each job
    has a process of its own, so one that fails does not stop the others.
    """
    from jaxdtr._checkup import measuring
    from jaxdtr._checkup.isolation import Budget
    from jaxdtr._checkup.jobs import JOBS, USUAL

    if output:
        check_ending(output, "The findings are JSON", ".json")
    budget, jobs = Budget(minutes), dict[str, Any]()
    machine = budget.run(measuring.machine)
    _introduce(machine, rehearse)

    def save() -> None:
        if output:
            write_atomically(output, json.dumps(machine | {"jobs": jobs}, indent=1) + "\n")

    def record(name: str, found: dict[str, Any]) -> None:
        if "faults" in found and found["device"] not in (machine["cards"] or [found["device"]]):
            found["faults"].append("Its process did not get the card.")
        jobs[name] = found
        _show(name, found)
        save()

    save()
    _row("Job", [heading for heading, *_ in _COLUMNS.values()])
    with tempfile.TemporaryDirectory() as cache:
        for name in JOBS:
            record(name, budget.run(measuring.compare, name, replicates, cache))
            if name == USUAL and "error" not in jobs[name]:
                record(_RELOADED, budget.run(measuring.reload, jobs[name], cache))
    if failed := sum(bool(_faults(found)) for found in jobs.values()):
        raise click.ClickException(
            f"{failed} of {len(jobs)} jobs did not pass. Unless they only ran out of time, set "
            "JAX_PLATFORMS=cpu to keep off the GPU, and report this table."
        )
    verdict = "The GPU gives the CPU's numbers, and repeats them exactly."
    click.echo("\n" + (verdict if machine["cards"] else "The rehearsal passed. No GPU was used."))


def _introduce(machine: dict[str, Any], rehearse: bool) -> None:
    if "error" in machine:
        raise click.ClickException(machine["error"])
    click.echo(", ".join(f"{name} {version}" for name, version in machine["versions"].items()))
    if not machine["cards"] and not rehearse:
        raise click.ClickException(
            "JAX sees no GPU. Install jaxdtr with the extra cuda13, or cuda for a CUDA 12 driver, "
            "and check that nvidia-smi shows the card and that JAX_PLATFORMS is not set."
        )
    cards = ", ".join(machine["cards"]) or "no GPU, so both columns are the CPU's"
    click.echo(f"{machine['cores']} cores, and {cards}\n")


def _faults(found: dict[str, Any]) -> list[str]:
    return [found["error"]] if "error" in found else found["faults"]


def _show(name: str, found: dict[str, Any]) -> None:
    cells = [
        "" if found.get(key) is None else format(found[key] / unit, form)
        for key, (_, unit, form) in _COLUMNS.items()
    ]
    _row(name, cells)
    for fault in _faults(found):
        click.echo(f"  FAILED: {fault}")


def _row(name: str, cells: list[str]) -> None:
    widths = [len(heading) + 2 for heading, *_ in _COLUMNS.values()]
    click.echo((name.ljust(26) + "".join(map(str.rjust, cells, widths))).rstrip())
