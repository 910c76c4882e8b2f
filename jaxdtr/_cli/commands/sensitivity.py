"""jaxdtr sensitivity."""

from typing import Any

import click

import jaxdtr as dtr
from jaxdtr._cli import arguments
from jaxdtr._cli import options as flags
from jaxdtr._cli.config import read_options
from jaxdtr._cli.output import draw, emit


@click.command(cls=flags.GroupedHelp)
@flags.study
@flags.number_lists(
    "--gamma10", "Values of P(surrogate 1 | truly 0), such as 0,0.05,0.1. The default is 0."
)
@flags.number_lists("--gamma01", "Values of P(surrogate 0 | truly 1), likewise.")
@flags.number_lists("--specificity", "Or of 1 - gamma10.")
@flags.number_lists("--sensitivity", "Or of 1 - gamma01.")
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
    options = read_options(given)
    given_rates = flags.pick_given(options, *flags.RATES)
    grid: dict[str, Any] = {name: flags.flatten(lists) for name, lists in given_rates.items()}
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
    emit(table, result if flags.wants_summary(options) else None, options)
