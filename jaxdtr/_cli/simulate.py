"""jaxdtr simulate."""

from typing import Any

import click

import jaxdtr as dtr
from jaxdtr._cli import options as flags
from jaxdtr._cli.config import with_config
from jaxdtr._cli.output import check_targets, emit
from jaxdtr._options import one_of

_DESIGNS = ("one-stage", "two-stage", "smoking-trial")
_VARIANTS = {"penalised": {"penalty": True}, "g_estimation": {"learning": "g_estimation"}}


@click.command()
@click.argument("scenario", required=False)
@flags.config
@click.option("--n", type=flags.Numbers(), multiple=True, help="Sample sizes, such as 500,2000.")
@click.option("--validation-ratio", type=flags.Numbers(), multiple=True, help="Shares validated.")
@click.option("--gamma10", type=flags.Numbers(), multiple=True, help="True values of gamma10.")
@click.option("--gamma01", type=flags.Numbers(), multiple=True, help="True values of gamma01.")
@click.option("--psi", type=flags.Numbers(), help="The last stage's true blip.")
@click.option("--beta", type=flags.Numbers(), help="The true treatment-free coefficients.")
@click.option(
    "--method",
    type=click.Choice(["mle", "naive", "validation", "design_based", *_VARIANTS]),
    multiple=True,
    help="Repeat for several. The default is the first three.",
)
@click.option(
    "--replicates",
    type=click.IntRange(min=1),
    default=500,
    metavar="N",
    show_default=True,
    help="Data sets for each combination.",
)
@flags.level
@flags.bootstrap
@flags.running
@flags.table("summary", "replicates", "failures", "prediction")
@flags.writing
def simulate(**given: Any) -> None:
    """Run a simulation study on a built-in design, at every combination of the values given.

    SCENARIO is one-stage, two-stage (the default) or smoking-trial, or a TOML file of options.

    \b
    Example:
      jaxdtr simulate two-stage --n 500,2000 --gamma10 0.2 --replicates 1000
    """
    options = with_config(given)
    check_targets([options["output"]], [options["config"]])
    methods = {m: _VARIANTS.get(m, m) for m in options["method"]}
    how = flags.pick(options, "replicates", "bootstrap", "seed", "level", "checkpoint", "progress")
    result = dtr.simulate(_scenarios(options), methods=methods or None, **how)
    match options["table"]:
        case "replicates":
            table = result.tidy()
        case "failures":
            table = result.failures()
        case "prediction":
            table = result.prediction(progress=options["progress"])
        case _:
            table = result.summary()
    emit(table, result if options["table"] is None else None, options)


def _scenarios(options: dict[str, Any]) -> list["dtr.Scenario"]:
    chosen = (options["scenario"] or "two-stage").replace("_", "-")
    design = getattr(dtr.scenarios, one_of("The scenario", chosen, _DESIGNS).replace("-", "_"))
    if (
        chosen != "smoking-trial"
        and 0 in flags.flatten(options["validation_ratio"])
        and set(options["method"]) != {"naive"}
    ):
        raise click.UsageError("With --validation-ratio 0, only --method naive can be fitted.")
    cells: list[dict[str, Any]] = [
        {name: options[name] for name in ("psi", "beta") if options[name]}
    ]
    for name in ("n", "validation_ratio", "gamma10", "gamma01"):
        values = [
            int(v) if name == "n" and v.is_integer() else v for v in flags.flatten(options[name])
        ]
        cells = [cell | {name: value} for cell in cells for value in values] or cells
    return [design(**cell) for cell in cells]
