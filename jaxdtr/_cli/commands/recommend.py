"""jaxdtr recommend."""

from functools import partial
from typing import Any

import click

import jaxdtr as dtr
from jaxdtr._cli import arguments
from jaxdtr._cli import options as flags
from jaxdtr._cli.output import check_files, emit


@click.command()
@click.argument("regime", type=flags.FILE)
@click.argument("data", type=flags.FILE)
@flags.integer("--stage", 1, "The decision, from 1. Needed if there are several.")
@click.option("--id", "identifier", metavar="COLUMN", help="A column to copy into the result.")
@click.option(
    "--visit", metavar="COLUMN", help="Widen a row-per-visit file, by the fit's --patient or --id."
)
@click.option(
    "--predict",
    is_flag=True,
    help="Add the chance of the outcome under the advice, with its limits.",
)
@flags.accept
@flags.level
@flags.reading
@flags.writing
def recommend(**options: Any) -> None:
    """Apply a regime from 'jaxdtr fit --save' to new patients.

    Each result has the number of its row in the data file.

    \b
    Example:
      jaxdtr recommend regime.json patients.csv --stage 1 --id patient
    """
    from jaxdtr._data.columns.table import Table
    from jaxdtr._data.readers.visits import spread_visits

    check_files(options)
    regime, widen = dtr.load(options["regime"]), None
    if options["visit"]:
        if not (who := regime.settings.get("patient") or options["identifier"]):
            raise click.UsageError("--visit needs --id, to say whose visit each row is.")
        widen = partial(spread_visits, patient=who, visit=options["visit"], both=True)
    if exact := regime._exact_categories:
        present = Table(arguments.read(options["data"], options | {"missing_value": ()})[0])
        options["category"] = [*options["category"], *(name for name in exact if name in present)]
    patients, _ = arguments.read(options["data"], options, widen)
    stage, how = options["stage"], flags.pick(options, "level", "accept")
    table = regime.recommend(patients, stage, **how)
    if options["predict"]:
        chances = regime.predict(patients, stage, treatment="recommended", **how)
        for suffix, column in (("", "probability"), ("_low", "conf_low"), ("_high", "conf_high")):
            table[f"probability{suffix}"] = chances[column].to_numpy()
    table["treatment"] = table["treatment"].convert_dtypes(convert_string=False)
    if (name := options["identifier"]) and name != regime.settings.get("patient"):
        identifiers = Table(patients)[name].convert_dtypes(convert_string=False)
        table.insert(0, f"{name}_id" if name in [*table, "row"] else name, identifiers)
    emit(table.rename_axis("row").reset_index(drop=bool(options["visit"])), None, options)
