"""The flags that say how a fit corrects for misclassification, and their meaning."""

from typing import Any

import click

import jaxdtr as dtr
from jaxdtr._cli import arguments
from jaxdtr._cli.options import RATES, Numbers, together

flags = together(
    click.option(
        "--validation-chance",
        metavar="CHANCE|FORMULA",
        help="The chance of being validated: known, or what it depends on. Fitted if left out.",
    ),
    click.option(
        "--known-validation-chance", metavar="COLUMN", help="Each patient's known chance."
    ),
    click.option(
        "--gamma10",
        metavar="RATE|FORMULA",
        help="P(surrogate 1 | truly 0): a number, or what it depends on. Estimated if left out.",
    ),
    click.option("--gamma01", metavar="RATE|FORMULA", help="P(surrogate 0 | truly 1), likewise."),
    click.option("--specificity", metavar="RATE", help="The same as 1 - gamma10."),
    click.option("--sensitivity", metavar="RATE", help="The same as 1 - gamma01."),
    click.option("--known-gamma10", metavar="COLUMN", help="Each patient's known gamma10."),
    click.option("--known-gamma01", metavar="COLUMN", help="Each patient's known gamma01."),
    click.option(
        "--external",
        type=Numbers(),
        metavar="TN,FP,FN,TP",
        help="Another study's validation counts.",
    ),
    click.option("--separate-rates", is_flag=True, help="Give each reading rates of its own."),
    click.option(
        "--from-surrogate", is_flag=True, help="Estimate rates with no validation (fragile)."
    ),
)

reference = together(
    click.option(
        "--reference-sensitivity",
        type=float,
        metavar="RATE",
        help="P(--outcome is 1 | truly 1), if that test errs too.",
    ),
    click.option(
        "--reference-specificity",
        type=float,
        metavar="RATE",
        help="P(--outcome is 0 | truly 0), likewise.",
    ),
    click.option(
        "--reference-external",
        type=Numbers(),
        metavar="TN,FP,FN,TP",
        help="Or another study's counts for that test.",
    ),
)


def pilot(options: dict[str, Any], common: dict[str, Any]) -> "dtr.Fit":
    """The maximum-likelihood fit from which `plan` and `verify-next` start."""
    how = {"rates": rates(options), "validation_chance": validation_chance(options)}
    return dtr.fit(**common, **how)


def rates(options: dict[str, Any]) -> "dtr.Rates | None":
    given: dict[str, Any] = {}
    for name in RATES:
        if options[name] is not None:
            given[name] = _number_or_formula(name, options[name])
    for name in ("gamma10", "gamma01"):
        if column := options[f"known_{name}"]:
            if name in given:
                raise click.UsageError(f"Give --{name} or --known-{name}, not both.")
            given[name] = dtr.Known(column)
    if counts := options["external"]:
        given["external"] = arguments.external_table("external", counts)
    given |= {"shared": False} if options["separate_rates"] else {}
    given |= {"from_surrogate": True} if options["from_surrogate"] else {}
    return dtr.Rates(**given) if given else None


def validation_chance(options: dict[str, Any]) -> Any:
    text, column = options["validation_chance"], options["known_validation_chance"]
    if text and column:
        raise click.UsageError("Give --validation-chance or --known-validation-chance, not both.")
    return dtr.Known(column) if column else text and arguments.chance_or_formula(text)


def _number_or_formula(name: str, text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        if not any(character.isalpha() for character in text):
            raise click.UsageError(
                f"--{name} takes one proportion, such as 0.075, or a formula. For several rates, "
                "use jaxdtr sensitivity."
            ) from None
        return text
