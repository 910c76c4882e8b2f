"""Flags that several commands share, and how the help groups them."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from jaxdtr._common.progress import no_clock
from jaxdtr._model.estimators.registry import DEFAULT_LEARNER, LEARNERS

FILE = click.Path(dir_okay=False, path_type=Path)
RATES = ("gamma10", "gamma01", "specificity", "sensitivity")
Decorator = Callable[[Any], Any]
_COMMON = "Common options"
_GROUPS = {
    _COMMON: "stage surrogate outcome good_outcome report save table output config",
    "Misclassification": "method gamma10 gamma01 specificity sensitivity known_gamma10 "
    "known_gamma01 external separate_rates from_surrogate validation_chance "
    "known_validation_chance reference_sensitivity reference_specificity reference_external",
    "Missing values": "missing impute imputed_by dropout lost refused asked",
    "The trial's design": "eligible options settled treated weights cluster",
    "The model": "learning propensity known_propensity penalty small_trial pseudo_outcome "
    "covariance",
    "Intervals": "level bootstrap interval adaptive seed checkpoint progress",
    "Tables": "format by at_stage effect_measure regime fixed_regimes simultaneous estimator folds "
    "describe parameter against",
    "Plots and the report": "plot plot_rule plot_regimes plot_diagnostics plot_contour plot_zip "
    "term title label data_name try_gamma10 try_gamma01",
    "Reading the file": "positive patient visit missing_value category sheet header_row encoding "
    "delimiter decimal",
}


class Numbers(click.ParamType):
    """Numbers separated by commas."""

    name = "numbers"

    def convert(self, value: Any, param: Any, ctx: Any) -> list[float]:
        parts = value if isinstance(value, list) else str(value).split(",")
        try:
            return [float(part) for part in parts]
        except (TypeError, ValueError):
            self.fail(f"{value!r} is not a list of numbers, such as 0.05,0.1.", param, ctx)


def flatten(lists: tuple[list[float], ...]) -> list[float]:
    return [number for numbers in lists for number in numbers]


def together(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def repeated(flag: str, metavar: str, help: str) -> Decorator:
    """A flag that takes text, and may be given several times."""
    return click.option(flag, multiple=True, metavar=metavar, help=help)


def integer(flag: str, least: int, help: str, **settings: Any) -> Decorator:
    return click.option(flag, type=click.IntRange(min=least), metavar="N", help=help, **settings)


def number_lists(flag: str, help: str) -> Decorator:
    """A flag that takes numbers separated by commas, and may be repeated. See `flatten`."""
    return click.option(flag, type=Numbers(), multiple=True, help=help)


accept = click.option(
    "--accept",
    metavar="CODE",
    multiple=True,
    help="Go on from a refusal, whose error has the code.",
)
config = click.option("--config", type=FILE, help="A TOML file of options. Flags override it.")
study = together(
    click.argument("data", type=FILE, required=False),
    config,
    repeated(
        "--stage",
        '"A: TERMS | BLIP"',
        "A decision's treatment, treatment-free and tailoring terms. Repeat in order.",
    ),
    repeated("--surrogate", "COLUMN", "The error-prone outcome. Repeat for several readings."),
    click.option(
        "--outcome", metavar="COLUMN", help="The true outcome, blank where not validated."
    ),
    repeated("--eligible", '"A: CONDITION"', "Who faced the decision on treatment A."),
    repeated(
        "--options",
        '"A: CONDITION -> ARM, ARM"',
        "The arms of A for one group of patients. Repeat for each group.",
    ),
    repeated(
        "--settled",
        '"A: CONDITION -> 0|1"',
        "An outcome that is certain before the decision on A, as after death.",
    ),
    repeated("--treated", '"A: ARM"', "The arm of A to code +1."),
    click.option("--positive", metavar="VALUE", help="The outcome value that means 1, if not 0/1."),
    click.option(
        "--good-outcome", type=click.IntRange(0, 1), default=1, help="0 if an outcome of 1 is bad."
    ),
    click.option("--patient", metavar="COLUMN", help="The ID. A repeated patient is refused."),
    accept,
    click.option("--weights", metavar="COLUMN", help="Sampling or dropout weights."),
    click.option("--cluster", metavar="COLUMN", help="Groups to treat as the independent units."),
    click.option(
        "--penalty", is_flag=True, help="A weak prior, for finite estimates under separation."
    ),
    click.option(
        "--small-trial", is_flag=True, help="That prior, and one that keeps the rates off 0."
    ),
    click.option(
        "--pseudo-outcome",
        type=click.Choice(["logit", "probability"]),
        help="The scale of earlier stages. The default is logit, or probability with --settled.",
    ),
    click.option(
        "--missing",
        type=click.Choice(["by_stage", "drop", "raise"]),
        default="by_stage",
        help="Use incomplete rows where possible, drop them, or refuse them.",
    ),
    repeated(
        "--dropout",
        '"A: TERMS"',
        "Weigh by the chance of staying through A's stage. Other stages take their own terms.",
    ),
    click.option(
        "--learning",
        type=click.Choice(list(LEARNERS)),
        default=DEFAULT_LEARNER,
        help="G-estimation gives doubly robust blips on the risk-difference scale.",
    ),
    repeated(
        "--propensity",
        '"A: TERMS|CHANCE"',
        "For G-estimation and the value: a formula, the known chance of the +1 arm, or each "
        'arm\'s, as in "A: low -> 0.25, high -> 0.75". Other stages take their own terms.',
    ),
    repeated("--known-propensity", '"A: COLUMN"', "Each patient's known chance of the +1 arm."),
    click.option("--visit", metavar="COLUMN", help="With --patient: widen a row-per-visit file."),
    click.option("--solver", type=click.Choice(["newton", "lbfgs"]), default="newton", hidden=True),
    click.option("--penalty-scale", type=float, hidden=True),
)
reading = together(
    repeated(
        "--missing-value",
        '"[COLUMN:] VALUE"',
        'A further value that means missing: -99 anywhere, or "y: 9". Repeat for several.',
    ),
    repeated(
        "--category",
        "COLUMN",
        'A column in which each spelling is a level, "NA" too. Repeat for several.',
    ),
    click.option("--sheet", metavar="NAME", help="The sheet, or the data set of a SAS or R file."),
    integer("--header-row", 1, "The row of column names."),
    click.option("--encoding", metavar="NAME", help="The text encoding, if not detected."),
    click.option("--delimiter", metavar="CHARACTER", help="The separator, if not detected."),
    click.option(
        "--decimal", type=click.Choice([".", ","]), help="The decimal mark, if not detected."
    ),
)
level = click.option(
    "--level", type=float, default=0.95, show_default=True, help="The confidence level."
)
bootstrap = integer("--bootstrap", 0, "Replicates, for bootstrap intervals.", default=0)
resample_size = together(
    click.option("--adaptive", is_flag=True, help="Use the adaptive m-out-of-n bootstrap."),
    click.option("--m", type=click.IntRange(min=2), hidden=True),
)
interval = click.option(
    "--interval",
    type=click.Choice(["percentile", "basic", "normal"]),
    help="A textbook bootstrap interval, in place of the default.",
)
plotting = together(
    click.option("--plot", type=FILE, help="Draw the blips, as .png, .pdf or .svg."),
    click.option("--term", multiple=True, help="A term to draw. Repeat for several."),
)


def _silencing_clocks(context: click.Context, _: click.Parameter, progress: bool | None) -> Any:
    if progress is False:
        context.with_resource(no_clock())
    return progress


seed = integer("--seed", 0, "The random seed.", default=0, show_default=True)
running = together(
    seed,
    click.option(
        "--checkpoint",
        type=click.Path(file_okay=False, path_type=Path),
        help="A folder of finished chunks, from which the same command resumes.",
    ),
    click.option(
        "--progress/--no-progress",
        default=None,
        callback=_silencing_clocks,
        help="The default is a bar in a terminal.",
    ),
    click.option("--chunk-size", type=click.IntRange(min=1), hidden=True),
)
writing = together(
    click.option(
        "--format",
        type=click.Choice(["text", "csv", "json", "latex", "markdown", "html"]),
        help="The default is text, or what --output ends in.",
    ),
    click.option("--output", "-o", type=FILE, help="Write here, and not to standard output."),
)


def table(*choices: str) -> Decorator:
    return click.option(
        "--table",
        type=click.Choice(choices),
        metavar="NAME",
        help=f"Print one table: {', '.join(choices)}. Except in text, the default is the first.",
    )


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def pick(options: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: options[name] for name in names}


def pick_given(options: dict[str, Any], *names: str) -> dict[str, Any]:
    """Those of the named options that are not empty."""
    return {name: options[name] for name in names if options[name]}


def wants_summary(options: dict[str, Any]) -> bool:
    """Whether to print a result's summary, which has only the default 95% intervals."""
    return options["table"] is None and options["level"] == 0.95 and not options.get("interval")


def how_to_run(options: dict[str, Any]) -> dict[str, Any]:
    return pick(options, "seed", "checkpoint", "progress", "chunk_size")


class GroupedHelp(click.Command):
    """A command whose help lists its flags in groups. Any flag in no group is a common option."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """As in the library, ``--penalty small_trial`` is ``--small-trial``."""
        joined = re.sub(r"--penalty[\0=]small[-_]trial(?![^\0])", "--small-trial", "\0".join(args))
        return super().parse_args(ctx, joined.split("\0") if args else args)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = [each for each in self.get_params(ctx) if isinstance(each, click.Option)]
        records = {str(each.name): each.get_help_record(ctx) for each in options}
        groups = {title: names.split() for title, names in _GROUPS.items()}
        named = {name for names in groups.values() for name in names}
        groups[_COMMON] += [name for name in records if name not in named]
        for title, names in groups.items():
            if rows := [record for name in names if (record := records.get(name))]:
                with formatter.section(title):
                    formatter.write_dl(rows, col_max=26)
        if hidden := [str(each.name) for each in options if each.hidden]:
            with formatter.section("Rare options, for a TOML file"):
                formatter.write_text(f"{', '.join(hidden)}: as in the library.")
