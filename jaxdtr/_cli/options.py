"""Flags that several commands share, and how the help groups them."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from jaxdtr._model.estimators.registry import DEFAULT_LEARNER, LEARNERS

FILE = click.Path(dir_okay=False, path_type=Path)
Decorator = Callable[[Any], Any]
_COMMON = "Common options"
_GROUPS = {
    _COMMON: "stage surrogate outcome good_outcome report save table output config",
    "Misclassification": "method gamma10 gamma01 specificity sensitivity known_gamma10 "
    "known_gamma01 external separate_rates from_surrogate validation_chance "
    "known_validation_chance",
    "The trial's design": "eligible options settled treated dropout missing weights cluster",
    "The model": "learning propensity known_propensity penalty pseudo_outcome covariance",
    "Intervals": "level bootstrap interval adaptive seed checkpoint progress",
    "Tables": "format by at_stage regime fixed_regimes estimator folds parameter against",
    "Plots and the report": "plot plot_rule plot_diagnostics plot_contour plot_zip term title "
    "data_name try_gamma10 try_gamma01",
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


config = click.option("--config", type=FILE, help="A TOML file of options. Flags override it.")
study = together(
    click.argument("data", type=FILE, required=False),
    config,
    click.option(
        "--stage",
        multiple=True,
        metavar='"A: TERMS | BLIP"',
        help="A decision's treatment, treatment-free and tailoring terms. Repeat in order.",
    ),
    click.option(
        "--surrogate",
        multiple=True,
        metavar="COLUMN",
        help="The error-prone outcome. Repeat for several readings.",
    ),
    click.option(
        "--outcome", metavar="COLUMN", help="The true outcome, blank where not validated."
    ),
    click.option(
        "--eligible",
        multiple=True,
        metavar='"A: CONDITION"',
        help="Who faced the decision on treatment A.",
    ),
    click.option(
        "--options",
        multiple=True,
        metavar='"A: CONDITION -> ARM, ARM"',
        help="The arms of A for one group of patients. Repeat for each group.",
    ),
    click.option(
        "--settled",
        multiple=True,
        metavar='"A: CONDITION -> 0|1"',
        help="An outcome that is certain before the decision on A, as after death.",
    ),
    click.option("--treated", multiple=True, metavar='"A: ARM"', help="The arm of A to code +1."),
    click.option("--positive", metavar="VALUE", help="The outcome value that means 1, if not 0/1."),
    click.option(
        "--good-outcome", type=click.IntRange(0, 1), default=1, help="0 if an outcome of 1 is bad."
    ),
    click.option("--patient", metavar="COLUMN", help="The ID. A repeated patient is refused."),
    click.option("--weights", metavar="COLUMN", help="Sampling or dropout weights."),
    click.option("--cluster", metavar="COLUMN", help="Groups to treat as the independent units."),
    click.option(
        "--penalty", is_flag=True, help="A weak prior, for finite estimates under separation."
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
    click.option(
        "--dropout",
        multiple=True,
        metavar='"A: TERMS"',
        help="Weigh by the chance of staying through A's stage. Other stages take their own terms.",
    ),
    click.option(
        "--learning",
        type=click.Choice(list(LEARNERS)),
        default=DEFAULT_LEARNER,
        help="G-estimation gives doubly robust blips on the risk-difference scale.",
    ),
    click.option(
        "--propensity",
        multiple=True,
        metavar='"A: TERMS|CHANCE"',
        help="For G-estimation and the value: a formula, the known chance of the +1 arm, or each "
        'arm\'s, as in "A: low -> 0.25, high -> 0.75". Other stages take their own terms.',
    ),
    click.option(
        "--known-propensity",
        multiple=True,
        metavar='"A: COLUMN"',
        help="Each patient's known chance of the +1 arm.",
    ),
    click.option("--visit", metavar="COLUMN", help="With --patient: widen a row-per-visit file."),
    click.option("--solver", type=click.Choice(["newton", "lbfgs"]), default="newton", hidden=True),
    click.option("--penalty-scale", type=float, hidden=True),
)
reading = together(
    click.option(
        "--missing-value",
        multiple=True,
        metavar='"[COLUMN:] VALUE"',
        help='A further value that means missing: -99 anywhere, or "y: 9". Repeat for several.',
    ),
    click.option(
        "--category",
        multiple=True,
        metavar="COLUMN",
        help='A column in which each spelling is a level, "NA" too. Repeat for several.',
    ),
    click.option("--sheet", metavar="NAME", help="The sheet, or the data set of a SAS or R file."),
    click.option(
        "--header-row", type=click.IntRange(min=1), metavar="N", help="The row of column names."
    ),
    click.option("--encoding", metavar="NAME", help="The text encoding, if not detected."),
    click.option("--delimiter", metavar="CHARACTER", help="The separator, if not detected."),
    click.option(
        "--decimal", type=click.Choice([".", ","]), help="The decimal mark, if not detected."
    ),
)
level = click.option(
    "--level", type=float, default=0.95, show_default=True, help="The confidence level."
)
bootstrap = click.option(
    "--bootstrap",
    type=click.IntRange(min=0),
    default=0,
    metavar="N",
    help="Replicates, for bootstrap intervals.",
)
interval = click.option(
    "--interval",
    type=click.Choice(["percentile", "basic", "normal"]),
    help="A textbook bootstrap interval, in place of the default.",
)
coefficients = together(
    click.option("--psi", type=Numbers(), help="The last stage's true blip."),
    click.option("--beta", type=Numbers(), help="The true treatment-free coefficients."),
)
plotting = together(
    click.option("--plot", type=FILE, help="Draw the blips, as .png, .pdf or .svg."),
    click.option("--term", multiple=True, help="A term to draw. Repeat for several."),
)
seed = click.option(
    "--seed",
    type=click.IntRange(min=0),
    default=0,
    metavar="N",
    show_default=True,
    help="The random seed.",
)
running = together(
    seed,
    click.option(
        "--checkpoint",
        type=click.Path(file_okay=False, path_type=Path),
        help="A folder of finished chunks, from which the same command resumes.",
    ),
    click.option(
        "--progress/--no-progress", default=None, help="The default is a bar in a terminal."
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


def how_to_run(options: dict[str, Any]) -> dict[str, Any]:
    return pick(options, "seed", "checkpoint", "progress", "chunk_size")


class GroupedHelp(click.Command):
    """A flag that no group names is the command's own, and so a common one."""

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
