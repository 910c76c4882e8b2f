"""jaxdtr simulate."""

from typing import Any

import click

import jaxdtr as dtr
from jaxdtr._cli import arguments, designs
from jaxdtr._cli import options as flags
from jaxdtr._cli.config import read_options
from jaxdtr._cli.output import draw, emit
from jaxdtr._model.estimators.registry import (
    AUTO,
    BENCHMARK,
    CORRECTIONS,
    DEFAULT_LEARNER,
    LEARNERS,
    RIVALS,
    USUAL_METHODS,
    correction_for,
)

_VARIANTS: dict[str, Any] = {"penalised": {"penalty": True}}
_VARIANTS["small_trial"] = {"penalty": "small_trial"}
_VARIANTS |= {name: {"learning": name} for name in LEARNERS if name != DEFAULT_LEARNER}
_METHODS = (AUTO, *CORRECTIONS, *_VARIANTS, BENCHMARK, *RIVALS)
_ESTIMANDS = ("value", "main_effects", "regimes")


@click.command(cls=flags.GroupedHelp)
@click.argument("scenario", required=False)
@flags.config
@flags.number_lists("--n", "Sample sizes, such as 500,2000.")
@flags.number_lists("--validation-ratio", "Shares validated.")
@flags.number_lists("--gamma10", "True values of gamma10.")
@flags.number_lists("--gamma01", "True values of gamma01.")
@designs.flags
@click.option(
    "--method",
    type=click.Choice(_METHODS),
    metavar="NAME",
    multiple=True,
    help=f"Repeat for several of {', '.join(_METHODS)}. The default is {', '.join(USUAL_METHODS)}.",
)
@flags.integer("--replicates", 1, "Data sets for each combination.", default=500, show_default=True)
@flags.level
@flags.bootstrap
@flags.resample_size
@flags.running
@flags.table("summary", "paper", "replicates", "failures", "prediction")
@click.option(
    "--of",
    type=click.Choice(["blips", "rates", *_ESTIMANDS, "tests"]),
    multiple=True,
    help="What the tables and the plots cover. The default is the blips.",
)
@click.option(
    "--propensity",
    type=float,
    help="The known chance of the +1 arm at every stage, for values and main effects.",
)
@click.option("--reference", metavar="METHOD", help="Add precision relative to this method's.")
@click.option(
    "--measure", multiple=True, help="For the paper's table or the plot, such as bias or coverage."
)
@flags.interval
@flags.plotting
@click.option("--plot-zip", type=flags.FILE, help="Draw every interval, ranked.")
@flags.writing
def simulate(**given: Any) -> None:
    """Run a simulation study on a built-in design, at every combination of the values given.

    SCENARIO is one-stage, two-stage (the default), smoking-trial or smart, or a TOML file of
    options.

    \b
    Example:
      jaxdtr simulate two-stage --n 500,2000 --gamma10 0.2 --replicates 1000
    """
    options = read_options(given)
    methods = {m: _VARIANTS.get(m) or arguments.method(m) for m in options["method"]}
    if options["reference"] not in (None, *(methods or USUAL_METHODS)):
        raise click.UsageError("--reference must be one of the methods.")
    if options["table"] == "paper" and len(options["measure"]) > 1:
        raise click.UsageError("The paper's table shows one measure. Give --measure once.")
    if options["measure"] and options["table"] != "paper" and not options["plot"]:
        raise click.UsageError("--measure needs --table paper or --plot.")
    how = flags.pick(options, "replicates", "bootstrap", "level", "interval")
    how |= flags.how_to_run(options) | {"m": "adaptive" if options["adaptive"] else options["m"]}
    of = list(dict.fromkeys(options["of"])) or ["blips"]
    if of[1:] and ("tests" in of or (options["table"] == "replicates" and {*of} & {*_ESTIMANDS})):
        raise click.UsageError(
            "Give --of once for the tests, and for the replicates of an estimand."
        )
    if of == ["tests"] and options["plot_zip"]:
        raise click.UsageError("The tests have no intervals for --plot-zip. Use --plot.")
    estimands = [name for name in of if name in _ESTIMANDS]
    estimands += ["main_effects", "regimes", "tailoring"] * (of == ["tests"])
    if options["propensity"] is not None and not estimands:
        raise click.UsageError("--propensity needs --of value, main_effects, regimes or tests.")
    how |= {"estimands": estimands, "propensity": options["propensity"]}
    result = dtr.simulate(_scenarios(options), methods=methods or None, **how)
    which = {"of": of if of[1:] else of[0], "reference": options["reference"]}
    terms, measures = options["term"] or None, options["measure"]
    match options["table"]:
        case "paper":
            table = result.table(*measures[:1], **which, terms=terms)
        case "replicates":
            table = result.tidy(None if of[0] in ("blips", "rates") else of[0])
        case "failures":
            table = result.failures()
        case "prediction":
            table = result.prediction(progress=options["progress"])
        case _:
            table = result.summary(**which)
    draw(options["plot"], result.plot, *([measures] if measures else []), **which, terms=terms)
    draw(options["plot_zip"], result.plot_zip, of=which["of"], terms=terms)
    is_usual = not (options["table"] or options["of"] or options["reference"])
    emit(table, result if is_usual else None, options)


def _scenarios(options: dict[str, Any]) -> list["dtr.Scenario"]:
    design = designs.built_in(options["scenario"] or "two-stage", options)
    naive = {name for name in CORRECTIONS if correction_for(name).ignores_errors} | {BENCHMARK}
    is_naive = options["method"] and naive.issuperset(options["method"])
    is_unvalidated = 0 in flags.flatten(options["validation_ratio"])
    knows_rates = design.func in (dtr.scenarios.smoking_trial, dtr.scenarios.smart)
    if is_unvalidated and not is_naive and not knows_rates:
        raise click.UsageError("With --validation-ratio 0, only --method naive can be fitted.")
    cells: list[dict[str, Any]] = [{}]
    for name in ("n", "validation_ratio", "gamma10", "gamma01"):
        numbers = flags.flatten(options[name])
        values = [int(v) if name == "n" and v.is_integer() else v for v in numbers]
        cells = [cell | {name: value} for cell in cells for value in values] or cells
    return [design(**cell) for cell in cells]
