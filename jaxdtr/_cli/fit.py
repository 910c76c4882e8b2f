"""jaxdtr fit."""

from typing import Any

import click

import jaxdtr as dtr
from jaxdtr._cli import arguments
from jaxdtr._cli import options as flags
from jaxdtr._cli.config import with_config
from jaxdtr._cli.output import check_targets, emit


@click.command()
@flags.study
@click.option(
    "--method",
    type=click.Choice(["mle", "design_based", "naive", "validation"]),
    default="mle",
    show_default=True,
    help="Corrected by an error model, or with none; uncorrected; or the validation rows alone.",
)
@click.option(
    "--validation-chance",
    metavar="CHANCE|FORMULA",
    help="The chance of being validated: known, or what it depends on. Fitted if left out.",
)
@click.option("--known-validation-chance", metavar="COLUMN", help="Each patient's known chance.")
@click.option(
    "--gamma10",
    metavar="RATE|FORMULA",
    help="P(surrogate 1 | truly 0): a fixed number, or what it depends on. Estimated if left out.",
)
@click.option("--gamma01", metavar="RATE|FORMULA", help="P(surrogate 0 | truly 1), likewise.")
@click.option("--specificity", metavar="RATE", help="The same as 1 - gamma10.")
@click.option("--sensitivity", metavar="RATE", help="The same as 1 - gamma01.")
@click.option("--known-gamma10", metavar="COLUMN", help="Each patient's known gamma10.")
@click.option("--known-gamma01", metavar="COLUMN", help="Each patient's known gamma01.")
@click.option(
    "--external",
    type=flags.Numbers(),
    metavar="TN,FP,FN,TP",
    help="Another study's validation counts.",
)
@click.option("--separate-rates", is_flag=True, help="Give each reading rates of its own.")
@click.option("--from-surrogate", is_flag=True, help="Estimate rates with no validation (fragile).")
@click.option(
    "--covariance", type=click.Choice(["sandwich", "model"]), help="The kind of standard error."
)
@flags.level
@flags.bootstrap
@click.option("--adaptive", is_flag=True, help="Use the adaptive m-out-of-n bootstrap.")
@flags.running
@flags.reading
@flags.table("coefficients", "rates", "tests", "value")
@flags.writing
@click.option("--report", type=flags.FILE, help="Write a self-contained HTML report.")
@click.option("--save", type=flags.FILE, help="Save the regime as JSON, for jaxdtr recommend.")
def fit(**given: Any) -> None:
    """Estimate a regime from a data file, or from a TOML file of options.

    \b
    Example:
      jaxdtr fit trial.csv --stage "a1: x1 + z1 | z1" \\
          --stage "a2: x1 + z1*a1 + x2 | z2 + a1" \\
          --surrogate y_star --outcome y --report report.html
    """
    options = with_config(given)
    targets = [options[name] for name in ("output", "report", "save")]
    check_targets(targets, [options["data"], options["config"]])
    if not options["bootstrap"] and (options["adaptive"] or options["checkpoint"]):
        raise click.UsageError("--adaptive and --checkpoint need --bootstrap N.")
    chosen = arguments.of_analysis(options) | flags.pick(options, "method", "covariance")
    rates = _rates(options)
    if rates is not None and options["method"] in ("naive", "validation"):
        raise click.UsageError(f"The {options['method']} method uses no rates. Leave them out.")
    is_for_value = options["table"] == "value" and options["learning"] == "q_learning"
    propensity = chosen.pop("propensity") if is_for_value else None
    result = dtr.fit(**chosen, rates=rates, validation_chance=_validation_chance(options))
    boot = None
    if options["bootstrap"]:
        how = flags.pick(options, "seed", "checkpoint", "progress")
        boot = result.bootstrap(
            options["bootstrap"], m="adaptive" if options["adaptive"] else None, **how
        )
    table = _table(result, boot, propensity, options)
    if options["report"]:
        result.report(options["report"], bootstrap=boot)
    if options["save"]:
        result.save(options["save"])
    # The summary's intervals are 95% ones, so another level prints the table instead.
    as_summary = options["table"] is None and options["level"] == 0.95
    emit(table, _Summaries(result, boot) if as_summary else None, options)


class _Summaries:
    """Written out only if text is asked for."""

    def __init__(self, *results: Any) -> None:
        self._results = results

    def __str__(self) -> str:
        return "\n\n".join(str(result) for result in self._results if result is not None)


def _rates(options: dict[str, Any]) -> "dtr.Rates | None":
    given: dict[str, Any] = {}
    for name in ("gamma10", "gamma01", "specificity", "sensitivity"):
        if options[name] is not None:
            given[name] = _number_or_formula(name, options[name])
    for name in ("gamma10", "gamma01"):
        if column := options[f"known_{name}"]:
            if name in given:
                raise click.UsageError(f"Give --{name} or --known-{name}, not both.")
            given[name] = dtr.Known(column)
    if counts := options["external"]:
        if len(counts) != 4:
            raise click.UsageError("--external takes four counts: TN,FP,FN,TP.")
        given["external"] = [counts[:2], counts[2:]]
    given |= {"shared": False} if options["separate_rates"] else {}
    given |= {"from_surrogate": True} if options["from_surrogate"] else {}
    return dtr.Rates(**given) if given else None


def _validation_chance(options: dict[str, Any]) -> Any:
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


def _table(
    result: "dtr.Fit", boot: "dtr.Bootstrap | None", propensity: Any, options: dict[str, Any]
) -> Any:
    source = result if boot is None else boot
    match options["table"]:
        case "rates":
            if options["level"] != 0.95:
                raise click.UsageError("The table of rates has 95% intervals only.")
            return source.rates.rename_axis("rate").reset_index()
        case "tests":
            return result.test_tailoring()
        case "value":
            return result.value(
                propensity=propensity, **flags.pick(options, "bootstrap", "seed", "level")
            )
    return source.tidy(options["level"])
