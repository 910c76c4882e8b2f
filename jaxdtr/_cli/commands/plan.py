"""jaxdtr plan."""

from typing import Any

import click

import jaxdtr as dtr
from jaxdtr._cli import arguments, correction, designs, gaps
from jaxdtr._cli import options as flags
from jaxdtr._cli.config import read_options
from jaxdtr._cli.output import draw, emit

_OF_A_SCENARIO = ("scenario", *designs.OPTIONS, "validation_ratio", "gamma10", "gamma01")
_FOR_CHEAPEST = ("power", "std_error", "patient_cost", "check_cost")
_OF_THE_FORECAST: tuple[str, ...] = ("n", "verified", "effect", "cheapest", "level", *_FOR_CHEAPEST)
_OF_THE_FORECAST += ("main_effect", "contrast", "simulate", "seed")
_OF_THE_FILES = ("config", "plot", "term", "format", "output")


@click.command(cls=flags.GroupedHelp)
@flags.study
@correction.flags
@correction.reference
@gaps.flags
@click.option("--scenario", metavar="NAME", help="A built-in design, in place of a pilot's file.")
@designs.flags
@click.option("--validation-ratio", type=float, help="With 0, a design's rates are taken as known.")
@click.option("--main-effect", metavar="TREATMENT", help="Plan for this, and not for the blips.")
@flags.repeated("--contrast", '"ARM, ARM"', "Or for a difference in value: give two regimes.")
@flags.number_lists("--n", "Sizes, such as 1000,2000.")
@flags.repeated(
    "--verified",
    "SHARES",
    "Shares verified, such as 0.1,0.3. 0.5/0.1 is half where the surrogate is 1, and a tenth "
    "where it is 0.",
)
@flags.repeated("--effect", '"LABEL=SIZE"', "A blip, or the contrast, at which to compute power.")
@click.option(
    "--cheapest",
    metavar="[LABEL]",
    is_flag=False,
    flag_value="contrast",
    help="Find the cheapest design for this blip, or for the contrast.",
)
@click.option("--power", type=float, help="The power that it must have. The default is 0.8.")
@click.option("--std-error", type=float, help="Or its standard error.")
@click.option("--patient-cost", type=float, help="Of enrolling one patient. The default is 1.")
@click.option("--check-cost", type=float, help="Of verifying one outcome. The default is 1.")
@flags.integer("--simulate", 0, "Check each design on so many simulated studies.", default=0)
@flags.seed
@flags.level
@flags.reading
@flags.plotting
@flags.writing
def plan(**given: Any) -> None:
    """Forecast errors and power over sizes and shares verified, or find the cheapest design.

    DATA is a pilot study, described as for fit. With --scenario (one-stage, two-stage,
    smoking-trial or smart) there is none, and --gamma10 and --gamma01 are that design's true rates.

    \b
    Example:
      jaxdtr plan --scenario two-stage --gamma10 0.2 --n 1000,2000 --verified 0.1,0.3
    """
    options = read_options(given)
    goal = {name: options[name] for name in _FOR_CHEAPEST if options[name] is not None}
    if goal and not options["cheapest"]:
        raise click.UsageError(f"{flags.flag_of(next(iter(goal)))} needs --cheapest.")
    sizes, check = _sizes(options), flags.pick(options, "simulate", "seed")
    if sizes and options["cheapest"] and not options["plot"]:
        message = "--cheapest finds the size and shares. Leave --n and --verified out."
        raise click.UsageError(message)
    is_contrast = bool(options["main_effect"] or options["contrast"])
    source, propensity = _source(options, is_contrast)
    aim = {"contrast": _contrast(options, source), "effects": _effects(options)}
    result = dtr.plan(source, **aim, propensity=propensity, level=options["level"])
    if options["cheapest"]:
        table = result.cheapest(options["cheapest"], **goal, **check)
    else:
        table = result.precision(**sizes, **check)
    draw(options["plot"], result.plot, **sizes, terms=options["term"] or None)
    emit(table, None if sizes or options["cheapest"] or options["simulate"] else result, options)


def _contrast(options: dict[str, Any], source: Any) -> Any:
    if len(options["contrast"]) not in (0, 0 if options["main_effect"] else 2):
        raise click.UsageError("Give --contrast twice, or else --main-effect.")
    stages = len(source.stages if options["scenario"] else options["stage"])
    _, *named = arguments.regimes(options["contrast"], stages, "--contrast").items()
    # A regime with no name of its own is named by its arms.
    pair = {f"({k})" if k in options["contrast"] else k: each for k, each in named}
    return options["main_effect"] or pair or None


def _source(options: dict[str, Any], is_contrast: bool) -> tuple[Any, Any]:
    """The scenario or the pilot's fit, and any propensity that is for the contrast alone."""
    context = click.get_current_context()
    if not options["scenario"]:
        is_designed = (
            flags.pick_given(options, *designs.OPTIONS) or options["validation_ratio"] is not None
        )
        if options["data"] is None or is_designed:
            raise click.UsageError("Give a pilot's data file, or --scenario with any of its flags.")
        common = arguments.of_analysis(options)
        propensity = arguments.take_propensity(common) if is_contrast else None
        common["not_at_random"] = gaps.one_assumption(options)
        return correction.pilot(options, common), propensity
    for each in context.command.params:
        name, default = str(each.name), each.get_default(context)
        is_given = options[name] not in (None, (), False, default)
        if is_given and name not in (*_OF_A_SCENARIO, *_OF_THE_FORECAST, *_OF_THE_FILES):
            what = "A data file" if name == "data" else flags.flag_of(name)
            raise click.UsageError(f"{what} describes a pilot, and cannot go with --scenario.")
    names = "gamma10", "gamma01", "validation_ratio"
    rates = {k: _number(k, options[k]) for k in names if options[k] is not None}
    return designs.built_in(options["scenario"], options)(**rates), None


def _sizes(options: dict[str, Any]) -> dict[str, Any]:
    def shares(text: str) -> Any:
        first, *second = (_number("verified", part) for part in text.split("/", 1))
        return {1: first, 0: second[0]} if second else first

    sizes = [int(n) if n.is_integer() else n for n in flags.flatten(options["n"])]
    verified = [shares(part) for text in options["verified"] for part in text.split(",")]
    return {name: values for name, values in (("n", sizes), ("verified", verified)) if values}


def _effects(options: dict[str, Any]) -> dict[str, float]:
    parts = [text.rpartition("=") for text in options["effect"]]
    if not all(label for label, *_ in parts):
        raise click.UsageError('Write --effect as in "stage2.blip.z2=0.3" or "contrast=0.1".')
    return {label.strip(): _number("effect", size) for label, _, size in parts}


def _number(name: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise click.UsageError(f"--{name} needs a number here, not {text!r}.") from None
