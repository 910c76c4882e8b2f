"""The flags for missing covariates, and for outcomes that are missing for a reason."""

from itertools import product
from typing import Any

import click

import jaxdtr as dtr
from jaxdtr._cli.options import integer, repeated, together

flags = together(
    integer("--impute", 2, "Impute missing covariates so many times, such as 20, and pool."),
    click.option(
        "--imputed-by",
        metavar="COLUMN",
        help="Pool a stack of imputations that are numbered in this column, such as .imp.",
    ),
    repeated(
        "--lost",
        '"[CONDITION ->] RATIO"',
        "The odds of being lost among successes over those among failures: 1 is at random, and 0 "
        "means failure. Repeat for each condition.",
    ),
    repeated("--refused", '"[CONDITION ->] RATIO"', "Likewise, of giving no sample when asked."),
    click.option("--asked", metavar="CONDITION", help='Who was asked, as in "y_star == 1".'),
)


def missing(options: dict[str, Any]) -> Any:
    """What the library takes as ``missing=``."""
    count, column = options.get("impute"), options.get("imputed_by")
    if sum(map(bool, (count, column, options["missing"] != "by_stage"))) > 1:
        raise click.UsageError("Give only one of --impute, --imputed-by and --missing.")
    if count:
        return dtr.Impute(count, seed=options["seed"])
    return dtr.Impute(column=column) if column else options["missing"]


def by_condition(flag: str, texts: Any) -> Any:
    """From a flag's texts, its numbers: a list, or a list for each condition."""
    given: dict[str, list[float]] = {}
    for text in texts:
        condition, _, numbers = (part.strip() for part in text.rpartition("->"))
        try:
            given.setdefault(condition, []).extend(map(float, numbers.split(",")))
        except ValueError:
            raise click.UsageError(
                f"--{flag} takes numbers, as in 0.2 or \"a2 == 'B' -> 0.2\", and not {text!r}."
            ) from None
    if "" in given and len(given) > 1:
        raise click.UsageError(f"Give --{flag} a condition every time, or never.")
    return given.get("", given)


def assumptions(options: dict[str, Any]) -> list["dtr.NotAtRandom"]:
    """Every combination of the odds ratios given."""
    if options.get("asked") and not options["refused"]:
        raise click.UsageError("--asked needs --refused.")
    choices = {}
    for name in (name for name in ("lost", "refused") if options.get(name)):
        given = by_condition(name, options[name])
        is_plain = isinstance(given, list)
        choices[name] = (
            given
            if is_plain
            else [dict(zip(given, each, strict=True)) for each in product(*given.values())]
        )
    combined = [dict(zip(choices, each, strict=True)) for each in product(*choices.values())]
    return [dtr.NotAtRandom(**each, asked=options["asked"]) for each in combined if each]


def one_assumption(options: dict[str, Any]) -> "dtr.NotAtRandom | None":
    if len(listed := assumptions(options)) > 1:
        raise click.UsageError(
            "Give one odds ratio for each gap. For several, use jaxdtr sensitivity."
        )
    return next(iter(listed), None)
