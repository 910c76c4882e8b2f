"""jaxdtr check-gpu."""

import time
from collections.abc import Callable
from typing import Any

import click

import jaxdtr as dtr

# Solvers stop within a millionth of a standard error, so a difference above this is a fault.
_TOLERANCE = 1e-4


@click.command("check-gpu")
@click.option(
    "--replicates",
    type=click.IntRange(min=50),
    default=10_000,
    show_default=True,
    help="The replicates of each bootstrap. The simulations run a fraction of this.",
)
def check_gpu(replicates: int) -> None:
    """Check that a GPU gives the CPU's numbers, and time the two.

    It runs two bootstraps and two simulations of the paper's two-stage design on each.
    """
    import numpy as np
    import pandas as pd

    from jaxdtr._fit.batch.kernel import chosen_devices, on_cpu
    from jaxdtr._results.display.document import Document, Section

    cards = [device.device_kind for device in chosen_devices() if device.platform != "cpu"]
    if not cards:
        raise click.ClickException(
            "JAX sees no GPU. Install jaxdtr with the extra cuda13, or cuda for a CUDA 12 driver, "
            "and check that nvidia-smi shows the card and that JAX_PLATFORMS is not set."
        )
    rows = []
    for name, job in _jobs(replicates).items():
        click.echo(f"{name} ...", err=True)
        with on_cpu():
            expected, cpu_speed = _timed(job)
        found, gpu_speed = _timed(job)
        # A replicate that fails on one device alone differs without limit.
        gaps = np.abs(np.nan_to_num(found, nan=1e30) - np.nan_to_num(expected, nan=1e30))
        rows.append((name, cpu_speed, gpu_speed, (gaps / np.nanstd(expected, axis=0)).max()))
    table = pd.DataFrame(rows, columns=["job", "CPU", "GPU", "difference"])
    shown = table.assign(
        **{device: table[device].map("{:,.0f}".format) for device in ("CPU", "GPU")},
        difference=table["difference"].map("{:.0e}".format),
    )
    heading = "Replicates a second once compiled, and the largest difference in standard errors"
    click.echo(Document(", ".join(cards), [Section(heading, [shown])]).text())
    if not (table["difference"] < _TOLERANCE).all():
        raise click.ClickException(
            "The GPU's numbers differ from the CPU's. Set JAX_PLATFORMS=cpu, and report this table."
        )
    click.echo("\nThe GPU gives the CPU's numbers.")


def _jobs(count: int) -> dict[str, Callable[[], Any]]:
    """Each gives an array with a row for each replicate."""
    scenario = dtr.scenarios.two_stage(2000)
    study = scenario.sample(1), scenario.stages
    usual, own = (
        dtr.fit(*study, surrogate="y_star", outcome="y", method=method)
        for method in ("mle", dtr.methods.soft_threshold())
    )

    def simulated(sets: int, columns: list[str], resamples: int = 0) -> Any:
        result = dtr.simulate(scenario, sets, methods=["mle"], bootstrap=resamples, progress=False)
        return result.tidy()[columns].to_numpy().reshape(sets, -1)

    limits = ["bootstrap_conf_low", "bootstrap_conf_high"]
    return {
        "Bootstrap": lambda: usual.bootstrap(count, progress=False).draws.to_numpy(),
        "Bootstrap of a Method": lambda: own.bootstrap(count, progress=False).draws.to_numpy(),
        "Simulation": lambda: simulated(count // 2, ["estimate", "std_error"]),
        "Simulation with 100 resamples": lambda: simulated(max(count // 50, 4), limits, 100),
    }


def _timed(job: Callable[[], Any]) -> tuple[Any, float]:
    """A job's numbers, and its replicates a second when it is run again."""
    job()
    start = time.perf_counter()
    numbers = job()
    return numbers, len(numbers) / (time.perf_counter() - start)
