"""jaxdtr bias-analysis."""

import re
from contextlib import suppress
from typing import Any

import click

import jaxdtr as dtr
from jaxdtr._cli import arguments
from jaxdtr._cli import options as flags
from jaxdtr._cli.config import read_options
from jaxdtr._cli.output import draw, emit

_FORMS = '"beta(2, 20)", "uniform(0, 0.1)", "triangular(0, 0.05, 0.1)" or a number'
_SIZES = {"beta": 2, "uniform": 2, "triangular": 3}


@click.command("bias-analysis", cls=flags.GroupedHelp)
@flags.study
@click.option("--gamma10", metavar="BELIEF", help=f"About P(surrogate 1 | truly 0): {_FORMS}.")
@click.option(
    "--gamma01", metavar="BELIEF", help="About P(surrogate 0 | truly 1). The default is 0."
)
@click.option("--specificity", metavar="BELIEF", help="Or about 1 - gamma10.")
@click.option("--sensitivity", metavar="BELIEF", help="Or about 1 - gamma01.")
@flags.integer(
    "--replicates", 1, "Each has its own rates and resample.", default=2000, show_default=True
)
@flags.level
@flags.running
@flags.reading
@flags.table("coefficients", "draws")
@flags.plotting
@flags.writing
def bias_analysis(**given: Any) -> None:
    """Carry uncertain rates into the intervals.

    \b
    Example:
      jaxdtr bias-analysis trial.csv --stage "a: x + z | x" --surrogate y_star \\
          --specificity "beta(90, 10)" --sensitivity "uniform(0.9, 1)"
    """
    options = read_options(given)
    beliefs = {name: _belief(name, options[name]) for name in flags.RATES if options[name]}
    if not beliefs:
        raise click.UsageError('Say what is believed of a rate, as in --gamma10 "beta(2, 20)".')
    how = flags.how_to_run(options) | flags.pick(options, "replicates")
    result = dtr.bias_analysis(**arguments.of_analysis(options), **beliefs, **how)
    table = result.tidy(options["level"])
    if options["table"] == "draws":
        table = result.status.join(result.draws.drop(columns=list(result.status), errors="ignore"))
    draw(options["plot"], result.plot, terms=options["term"] or None)
    emit(table, result if flags.wants_summary(options) else None, options)


def _belief(name: str, text: str) -> Any:
    with suppress(ValueError):
        return float(text)
    if call := re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text):
        numbers = flags.Numbers().convert(call[2], None, None)
        if len(numbers) == _SIZES.get(call[1].lower()):
            return getattr(dtr, call[1].capitalize())(*numbers)
    raise click.UsageError(f"Write --{name} as {_FORMS}; not {text!r}.")
