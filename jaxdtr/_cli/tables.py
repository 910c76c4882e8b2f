"""The tables that jaxdtr fit can print, and the flags that shape them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import click

import jaxdtr as dtr
from jaxdtr._cli import arguments
from jaxdtr._cli.options import flag_of, integer, pick, repeated, together
from jaxdtr._common.notes import warn

# The tables that each flag bears on. --by and --at-stage also shape the picture of the rule.
_SERVES = {
    "by": ("effects",),
    "at_stage": ("effects", "predictions", "residuals"),
    "regime": ("value",),
    "fixed_regimes": ("value",),
    "estimator": ("value",),
    "folds": ("value",),
    "parameter": ("profile",),
    "against": ("constant-rates",),
}
_BOOTSTRAPPED = (None, "coefficients", "value", "comparison", "rates")
regimes = repeated(
    "--regime",
    '"NAME: ARM, ARM"',
    "A comparator for the value: an arm for each stage, with * for the estimated rule and "
    "A|B for the first available; or a saved regime's file. Repeat for several.",
)
flags = together(
    repeated("--by", "COLUMN", "Subgroups for the effects, or the variable for --plot-rule."),
    integer("--at-stage", 1, "The stage of the effects, predictions, residuals or --plot-rule."),
    regimes,
    click.option(
        "--fixed-regimes", is_flag=True, help="Compare the value with every fixed regime's."
    ),
    click.option(
        "--estimator",
        type=click.Choice(["doubly_robust", "ipw", "plug_in"]),
        help="Of the value. The default is all three.",
    ),
    integer("--folds", 1, "For the value. The default is 5."),
    repeated(
        "--parameter",
        "LABEL",
        "One to profile, such as stage2.blip.z2 or gamma10. Repeat for several.",
    ),
    click.option("--against", metavar="FORMULA", help="What constant rates are tested against."),
)


def check(options: dict[str, Any]) -> None:
    """Refuse or warn of a flag that would have no effect on the chosen table."""
    for name, tables in _SERVES.items():
        is_drawn = name in ("by", "at_stage") and options["plot_rule"]
        if options[name] and options["table"] not in tables and not is_drawn:
            raise click.UsageError(f"{flag_of(name)} needs --table {' or '.join(tables)}.")
    if options["level"] != 0.95 and options["table"] in ("rates", "rate-formulas", "calibration"):
        raise click.UsageError(f"The table of {options['table']} has 95% intervals only.")
    if options["bootstrap"] and options["table"] not in _BOOTSTRAPPED:
        warn(f"The table of {options['table']} does not use the bootstrap.")


class Results(NamedTuple):
    """What the tables are made from. `naive` fits the uncorrected model when first called."""

    fit: "dtr.Fit"
    bootstrap: "dtr.Bootstrap | None"
    naive: Callable[[], dict[str, "dtr.Fit"]]
    propensity: Any


def _coefficients(results: Results, options: dict[str, Any]) -> Any:
    if results.bootstrap is None:
        return results.fit.tidy(options["level"])
    return results.bootstrap.tidy(options["level"], interval=options["interval"])


def _value(results: Results, options: dict[str, Any]) -> Any:
    return results.fit.value(
        arguments.regimes(options["regime"], len(options["stage"])),
        propensity=results.propensity,
        folds=options["folds"] or 5,
        fixed=options["fixed_regimes"],
        **pick(options, "estimator", "bootstrap", "seed", "level"),
    )


def _comparison(results: Results, options: dict[str, Any]) -> Any:
    fits = results.naive() | {options["method"]: results.bootstrap or results.fit}
    return dtr.compare(fits, terms=options["term"] or None, level=options["level"])


def _numbered(table: Any) -> Any:
    """A table of patients with its index as the first column: the ID, or else the file's row."""
    return table.rename_axis(table.index.name or "row").reset_index(allow_duplicates=True)


TABLES: dict[str, Callable[[Results, dict[str, Any]], Any]] = {
    "coefficients": _coefficients,
    "effects": lambda r, o: r.fit.effects(o["at_stage"], list(o["by"]), level=o["level"]),
    "value": _value,
    "comparison": _comparison,
    "rates": lambda r, _: (r.bootstrap or r.fit).rates.rename_axis("rate").reset_index(),
    "rate-formulas": lambda r, _: r.fit.extra_parameters,
    "tests": lambda r, _: r.fit.test_tailoring(),
    "constant-rates": lambda r, o: (
        r.fit.test_constant_rates(o["against"]).to_frame().T.infer_objects()
    ),
    "profile": lambda r, o: r.fit.profile(list(o["parameter"]) or None, level=o["level"]),
    "predictions": lambda r, o: _numbered(r.fit.predict(stage=o["at_stage"], level=o["level"])),
    "followed": lambda r, _: _numbered(r.fit.followed()),
    "patient-rates": lambda r, _: _numbered(r.fit.patient_rates()),
    "calibration": lambda r, _: r.fit.calibration(),
    "residuals": lambda r, o: _numbered(r.fit.residuals(o["at_stage"] or 1)),
    "nonregularity": lambda r, _: r.fit.nonregularity().reset_index(),
}
