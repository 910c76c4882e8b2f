"""jaxdtr sensitivity."""

from typing import Any

import click

import jaxdtr as dtr
from jaxdtr._cli import arguments
from jaxdtr._cli import options as flags
from jaxdtr._cli.config import with_config
from jaxdtr._cli.options import GroupedHelp
from jaxdtr._cli.output import check_files, draw, emit


@click.command(cls=GroupedHelp)
@flags.study
@click.option(
    "--gamma10",
    type=flags.Numbers(),
    multiple=True,
    help="Values of P(surrogate 1 | truly 0), such as 0,0.05,0.1. The default is 0.",
)
@click.option(
    "--gamma01",
    type=flags.Numbers(),
    multiple=True,
    help="Values of P(surrogate 0 | truly 1), likewise.",
)
@click.option("--specificity", type=flags.Numbers(), multiple=True, help="Or of 1 - gamma10.")
@click.option("--sensitivity", type=flags.Numbers(), multiple=True, help="Or of 1 - gamma01.")
@flags.level
@flags.bootstrap
@flags.running
@flags.reading
@flags.table("coefficients", "changes", "tipping-points", "status")
@flags.interval
@flags.plotting
@click.option(
    "--plot-contour", type=flags.FILE, help="Draw one term of the last stage over both rates."
)
@flags.writing
def sensitivity(**given: Any) -> None:
    """Fit the regime over a grid of assumed misclassification rates.

    \b
    Example:
      jaxdtr sensitivity trial.csv --stage "a: x + z | x" --surrogate y_star \\
          --gamma10 0,0.05,0.1 --gamma01 0,0.1
    """
    options = with_config(given)
    check_files(options)
    names = ("gamma10", "gamma01", "specificity", "sensitivity")
    grid: dict[str, Any] = {name: flags.flatten(options[name]) for name in names if options[name]}
    if not grid:
        raise click.UsageError("Give the rates to try, as in --gamma10 0,0.05,0.1.")
    how = flags.how_to_run(options) | flags.pick(options, "bootstrap")
    result = dtr.sensitivity(**arguments.of_analysis(options), **grid, **how)
    match options["table"]:
        case "changes":
            table = result.changes()
        case "tipping-points":
            table = result.tipping_points(options["level"])
        case "status":
            table = result.status
        case _:
            table = result.tidy(options["level"], interval=options["interval"])
    draw(options["plot"], result.plot, terms=options["term"] or None)
    draw(options["plot_contour"], result.plot_contour, *options["term"][:1])
    as_summary = options["table"] is None and options["level"] == 0.95 and not options["interval"]
    emit(table, result if as_summary else None, options)
