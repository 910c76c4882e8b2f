"""jaxdtr verify-next."""

from typing import Any

import click

from jaxdtr._cli import arguments, correction
from jaxdtr._cli import options as flags
from jaxdtr._cli.config import read_options
from jaxdtr._cli.output import emit


@click.command("verify-next", cls=flags.GroupedHelp)
@flags.study
@correction.flags
@flags.integer("--count", 1, "How many to verify.")
@click.option("--target", metavar="LABEL", help="The blip that matters, such as stage2.blip.z2.")
@flags.seed
@flags.reading
@flags.writing
def verify_next(**given: Any) -> None:
    """Draw whose outcomes to verify next, in a study that is described as for fit.

    Each row of the file gets verify and validation_chance. Add the second to the data, and name it
    in the next fit's --known-validation-chance.

    \b
    Example:
      jaxdtr verify-next trial.csv --stage "a: x + z | x" --surrogate y_star --outcome y \\
          --count 200 --target stage1.blip.x --seed 1 -o next.csv
    """
    options = read_options(given)
    if not options["count"] or not options["target"]:
        example = "--count 200 --target stage2.blip.z2"
        raise click.UsageError(f"Give --count and --target, as in {example}.")
    fit = correction.pilot(options, arguments.of_analysis(options))
    table = fit.verify_next(options["count"], options["target"], seed=options["seed"])
    table = table.astype({"verify": int}).rename_axis("row")
    emit(table.reset_index(drop=bool(options["visit"]), allow_duplicates=True), None, options)
