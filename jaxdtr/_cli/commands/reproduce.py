"""jaxdtr reproduce."""

import time
from typing import Any

import click

from jaxdtr._cli import options as flags
from jaxdtr._cli.output import check_files, emit

_HEADINGS = {
    "1": "Table 1: one stage",
    "2": "Table 2: two stages",
    "3": "Table 3: prediction on 5,000 test patients",
    "4A": "Table 4A: NHEFS (+1 is moderate or much exercise; diabetes is its raw 0/1/2 code)",
    "4B simulated": "In place of Table 4B, whose data are not public: SIMULATED trials of 168",
}


@click.command()
@click.option(
    "--quick", is_flag=True, help="100 replicates and sandwich intervals: about a minute."
)
@flags.running
@flags.writing
def reproduce(**options: Any) -> None:
    """Recompute the tables of Liu and He, beside the printed figures.

    The full run has 500 replicates with 200 bootstrap samples each, and takes some minutes.
    """
    from jaxdtr._cli.paper import tables as paper

    check_files(options)
    counts = (100, 0) if options["quick"] else (paper.PAPER_REPLICATES, paper.PAPER_RESAMPLES)
    size = paper.Size(*counts, **flags.pick(options, "seed", "checkpoint", "progress"))
    start = time.monotonic()
    figures = paper.reproduce(size)
    emit(figures, describe(figures, *counts), options)
    click.echo(f"Finished in {time.monotonic() - start:,.0f} seconds.", err=True)


def describe(figures: Any, replicates: int, resamples: int) -> str:
    from jaxdtr._cli.paper.tables import agreement
    from jaxdtr._results.display.document import Document, Section

    percentile = f"percentile intervals from {resamples} resamples"
    coverage = percentile if resamples else "sandwich intervals"
    key = (
        f"{replicates} replicates; coverage is of {coverage}. Each entry is: printed | ours (Monte "
        "Carlo error). In Tables 1 to 3, gamma01 equals gamma10."
    )
    sections = [Section("", [key])]
    for name, heading in _HEADINGS.items():
        sections.append(Section(heading, [_wide(figures[figures["table"] == name])]))
    heading = (
        "Printed figures within three Monte Carlo errors of ours (docs/paper.md explains the rest)"
    )
    sections.append(Section(heading, [agreement(figures, replicates)]))
    return Document("Liu and He's tables, recomputed", sections).text()


def _wide(rows: Any) -> Any:
    def entry(row: Any) -> str:
        printed = "" if row.printed != row.printed else f"{row.printed: .3f} | "
        return f"{printed}{row.ours: .3f}" + (f" ({row.mcse:.3f})" if row.mcse else "")

    rows = rows.assign(entry=[entry(row) for row in rows.itertuples()]).dropna(axis=1, how="all")
    across = "method" if "term" not in rows else "measure"
    keys = [c for c in rows if c not in ("table", across, "printed", "ours", "mcse", "entry")]
    wide = rows.pivot_table("entry", keys, across, aggfunc="first", sort=False)
    return wide.reset_index().rename(columns={"validation_ratio": "ratio"})
