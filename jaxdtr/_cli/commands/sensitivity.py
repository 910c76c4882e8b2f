"""jaxdtr sensitivity."""

from typing import Any

import click

import jaxdtr as dtr
from jaxdtr._cli import arguments, correction, gaps, tables
from jaxdtr._cli import options as flags
from jaxdtr._cli.config import read_options
from jaxdtr._cli.output import draw, emit


@click.command(cls=flags.GroupedHelp)
@flags.study
@flags.repeated(
    "--gamma10",
    '"[CONDITION ->] RATES"',
    "Values of P(surrogate 1 | truly 0), such as 0,0.05,0.1, or for each arm. The default is 0, "
    "but with --lost or --refused a rate that is left out is estimated.",
)
@flags.repeated("--gamma01", "RATES", "Values of P(surrogate 0 | truly 1), likewise.")
@flags.repeated("--specificity", "RATES", "Or of 1 - gamma10.")
@flags.repeated("--sensitivity", "RATES", "Or of 1 - gamma01.")
@correction.reference
@gaps.flags
@flags.level
@flags.bootstrap
@flags.running
@flags.reading
@flags.table(
    "coefficients", "effects", "main-effects", "value", "changes", "tipping-points", "status"
)
@click.option(
    "--of",
    type=click.Choice(["blips", "effects", "main-effects", "value"]),
    help="What the tipping points and the plot are of. The default is the blips.",
)
@tables.measures
@tables.regimes
@flags.interval
@flags.plotting
@click.option(
    "--plot-contour", type=flags.FILE, help="Draw one term of the last stage over both rates."
)
@flags.writing
def sensitivity(**given: Any) -> None:
    """Fit the regime over a grid of assumed rates, or of odds ratios for loss and refusal.

    \b
    Example:
      jaxdtr sensitivity trial.csv --stage "a: x + z | x" --surrogate y_star \\
          --gamma10 0,0.05,0.1 --gamma01 0,0.1
    """
    options = read_options(given)
    given_rates = flags.pick_given(options, *flags.RATES)
    grid = {name: gaps.by_condition(name, texts) for name, texts in given_rates.items()}
    grid |= {"not_at_random": listed} if (listed := gaps.assumptions(options)) else {}
    if not grid:
        raise click.UsageError(
            "Give the rates to try, as in --gamma10 0,0.05,0.1, or the odds ratios, as in --lost "
            "1,0.5,0.2,0."
        )
    question = _question(options)
    how = flags.how_to_run(options) | flags.pick(options, "bootstrap")
    common, of = arguments.of_analysis(options), options["of"] or "blips"
    is_valued = options["table"] in tables.WEIGHTED or of in tables.WEIGHTED
    weighting = {"propensity": arguments.take_propensity(common)} if is_valued else {}
    question |= weighting
    result = dtr.sensitivity(**common, **grid, **how)
    asked = {"value": question, "main-effects": weighting}.get(of, {})
    which = {"of": of.replace("-", "_"), **asked}
    match options["table"]:
        case "effects":
            table = result.effects(**tables.effect_options(options))
        case "main-effects":
            table = result.main_effects(**weighting, **tables.effect_options(options))
        case "value":
            table = result.value(**question, fixed=not options["regime"], level=options["level"])
        case "changes":
            table = result.changes()
        case "tipping-points":
            table = result.tipping_points(options["level"], **which)
        case "status":
            table = result.status
        case _:
            table = result.tidy(options["level"], interval=options["interval"])
    draw(options["plot"], result.plot, terms=options["term"] or None, **which)
    draw(options["plot_contour"], result.plot_contour, *options["term"][:1])
    emit(table, result if flags.wants_summary(options) else None, options)


def _question(options: dict[str, Any]) -> dict[str, Any]:
    """The regimes to compare. With none named, they are the fixed ones."""
    if options["of"] and options["table"] != "tipping-points" and not options["plot"]:
        raise click.UsageError("--of needs --table tipping-points or --plot.")
    if options["effect_measure"] and options["table"] not in ("effects", "main-effects"):
        raise click.UsageError("--effect-measure needs --table effects or main-effects.")
    if not options["regime"]:
        return {}
    if "value" not in (options["table"], options["of"]):
        raise click.UsageError("--regime needs --table value or --of value.")
    return {"regime": tables.compared(options)}
