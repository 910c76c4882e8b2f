"""jaxdtr plan."""

from typing import Any

import click

import jaxdtr as dtr
from jaxdtr._cli import arguments, correction
from jaxdtr._cli import options as flags
from jaxdtr._cli.config import read_options
from jaxdtr._cli.output import draw, emit

_OF_A_SCENARIO = ("scenario", "psi", "beta", "gamma10", "gamma01")
_FOR_CHEAPEST = ("power", "std_error", "patient_cost", "check_cost")
_OF_THE_FORECAST = ("n", "verified", "effect", "cheapest", "level", *_FOR_CHEAPEST)
_OF_THE_FILES = ("config", "plot", "term", "format", "output")


@click.command(cls=flags.GroupedHelp)
@flags.study
@correction.flags
@click.option("--scenario", metavar="NAME", help="A built-in design, in place of a pilot's file.")
@flags.coefficients
@flags.number_lists("--n", "Sizes, such as 1000,2000.")
@flags.repeated(
    "--verified",
    "SHARES",
    "Shares verified, such as 0.1,0.3. 0.5/0.1 is half where the surrogate is 1, and a tenth "
    "where it is 0.",
)
@flags.repeated("--effect", '"LABEL=SIZE"', "A blip at which to compute power.")
@click.option("--cheapest", metavar="LABEL", help="Find the cheapest design for this blip.")
@click.option("--power", type=float, help="The power that it must have. The default is 0.8.")
@click.option("--std-error", type=float, help="Or its standard error.")
@click.option("--patient-cost", type=float, help="Of enrolling one patient. The default is 1.")
@click.option("--check-cost", type=float, help="Of verifying one outcome. The default is 1.")
@flags.level
@flags.reading
@flags.plotting
@flags.writing
def plan(**given: Any) -> None:
    """Forecast errors and power over sizes and shares verified, or find the cheapest design.

    DATA is a pilot study, described as for fit. With --scenario (one-stage, two-stage or
    smoking-trial) there is none, and --gamma10 and --gamma01 are that design's true rates.

    \b
    Example:
      jaxdtr plan --scenario two-stage --gamma10 0.2 --n 1000,2000 --verified 0.1,0.3
    """
    options = read_options(given)
    goal = {name: options[name] for name in _FOR_CHEAPEST if options[name] is not None}
    if goal and not options["cheapest"]:
        raise click.UsageError(f"{flags.flag_of(next(iter(goal)))} needs --cheapest LABEL.")
    designs = _designs(options)
    if designs and options["cheapest"] and not options["plot"]:
        message = "--cheapest finds the size and shares. Leave --n and --verified out."
        raise click.UsageError(message)
    result = dtr.plan(_source(options), effects=_effects(options), level=options["level"])
    if options["cheapest"]:
        table = result.cheapest(options["cheapest"], **goal)
    else:
        table = result.precision(**designs)
    draw(options["plot"], result.plot, **designs, terms=options["term"] or None)
    emit(table, None if designs or options["cheapest"] else result, options)


def _source(options: dict[str, Any]) -> Any:
    context = click.get_current_context()
    if not options["scenario"]:
        if options["data"] is None or options["psi"] or options["beta"]:
            message = "Give a pilot's data file, or --scenario with any --psi or --beta."
            raise click.UsageError(message)
        return correction.pilot(options)
    for each in context.command.params:
        name, default = str(each.name), each.get_default(context)
        is_given = options[name] not in (None, (), False, default)
        if is_given and name not in (*_OF_A_SCENARIO, *_OF_THE_FORECAST, *_OF_THE_FILES):
            what = "A data file" if name == "data" else flags.flag_of(name)
            raise click.UsageError(f"{what} describes a pilot, and cannot go with --scenario.")
    rates = {k: _number(k, options[k]) for k in ("gamma10", "gamma01") if options[k] is not None}
    coefficients = flags.pick_given(options, "psi", "beta")
    return arguments.built_in_design(options["scenario"])(**rates, **coefficients)


def _designs(options: dict[str, Any]) -> dict[str, Any]:
    def shares(text: str) -> Any:
        first, *second = (_number("verified", part) for part in text.split("/", 1))
        return {1: first, 0: second[0]} if second else first

    sizes = [int(n) if n.is_integer() else n for n in flags.flatten(options["n"])]
    verified = [shares(part) for text in options["verified"] for part in text.split(",")]
    return {name: values for name, values in (("n", sizes), ("verified", verified)) if values}


def _effects(options: dict[str, Any]) -> dict[str, float]:
    parts = [text.rpartition("=") for text in options["effect"]]
    if not all(label for label, *_ in parts):
        raise click.UsageError('Write --effect as in "stage2.blip.z2=0.3".')
    return {label.strip(): _number("effect", size) for label, _, size in parts}


def _number(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise click.UsageError(f"--{name} needs a number here, not {text!r}.") from None
