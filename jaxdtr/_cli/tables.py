"""The tables that jaxdtr fit can print, and the flags that shape them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import click

import jaxdtr as dtr
from jaxdtr._cli import arguments
from jaxdtr._cli.options import flag_of, integer, pick, pick_given, repeated, together
from jaxdtr._common.notes import warn

WEIGHTED = ("value", "main-effects", "regime-test")  # the tables that use a propensity
_DRAWN = {"by": "plot_rule", "at_stage": "plot_rule"}  # flags that also shape a picture
_DRAWN |= {"regime": "plot_regimes", "estimator": "plot_regimes"}
# The tables that each flag bears on.
_SERVES = {
    "by": ("effects", "main-effects"),
    "at_stage": ("effects", "main-effects", "predictions", "residuals"),
    "effect_measure": ("effects", "main-effects"),
    "regime": ("value",),
    "fixed_regimes": ("value",),
    "simultaneous": ("value",),
    "estimator": WEIGHTED,
    "describe": ("baseline",),
    "folds": ("value",),
    "parameter": ("profile",),
    "against": ("constant-rates",),
}
_BOOTSTRAPPED = (None, "coefficients", "value", "comparison", "rates")
regimes = repeated(
    "--regime",
    '"NAME: ARM, ARM"',
    "A comparator for the value: an arm for each stage, with * for the estimated rule, = for "
    "the arm as assigned and A|B for the first available; or a saved regime's file. Repeat for "
    "several.",
)
measures = click.option(
    "--effect-measure",
    type=click.Choice(["risk", "risk_difference", "odds_ratio", "risk_ratio"]),
    metavar="NAME",
    multiple=True,
    help="Of the effects: risk, risk_difference, odds_ratio or risk_ratio. Repeat for several. The "
    "default is the first three.",
)
flags = together(
    repeated("--by", "COLUMN", "Subgroups for the effects, or the variable for --plot-rule."),
    integer("--at-stage", 1, "The stage of the effects, predictions, residuals or --plot-rule."),
    measures,
    regimes,
    click.option(
        "--fixed-regimes", is_flag=True, help="Compare the value with every fixed regime's."
    ),
    click.option(
        "--simultaneous", is_flag=True, help="Intervals for all the regimes' differences at once."
    ),
    click.option(
        "--estimator",
        type=click.Choice(["doubly_robust", "ipw", "plug_in"]),
        help="The default is all three for the value, and otherwise the first.",
    ),
    integer("--folds", 1, "For the value. The default is 5."),
    repeated("--describe", "COLUMN", "One for the baseline table. Repeat for several."),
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
        is_drawn = name in _DRAWN and options[_DRAWN[name]]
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

    def weighting(self, options: dict[str, Any]) -> dict[str, Any]:
        return {"propensity": self.propensity, **pick_given(options, "estimator")}


def compared(options: dict[str, Any]) -> dict[str, Any]:
    """The regimes that were named. One alone is compared with the estimated rule."""
    named = arguments.regimes(options["regime"], len(options["stage"]))
    return dict(list(named.items())[len(named) > 2 :])


def effect_options(options: dict[str, Any]) -> dict[str, Any]:
    measures = {"measures": options["effect_measure"]} if options["effect_measure"] else {}
    return {"level": options["level"], **measures}


def _coefficients(results: Results, options: dict[str, Any]) -> Any:
    if results.bootstrap is None:
        return results.fit.tidy(options["level"])
    return results.bootstrap.tidy(options["level"], interval=options["interval"])


def _value(results: Results, options: dict[str, Any]) -> Any:
    named: Any = arguments.regimes(options["regime"], len(options["stage"]))
    if options["simultaneous"]:  # It is for the trial's own regimes, or for those that are named.
        named = compared(options) if options["regime"] else None
    return results.fit.value(
        named,
        propensity=results.propensity,
        folds=options["folds"] or 5,
        fixed=options["fixed_regimes"] or named is None,
        **pick(options, "estimator", "bootstrap", "seed", "level", "simultaneous"),
    )


def _comparison(results: Results, options: dict[str, Any]) -> Any:
    fits = results.naive() | {results.fit.settings["method"]: results.bootstrap or results.fit}
    return dtr.compare(fits, terms=options["term"] or None, level=options["level"])


def _numbered(table: Any) -> Any:
    """A table of patients with its index as the first column: the ID, or else the file's row."""
    return table.rename_axis(table.index.name or "row").reset_index(allow_duplicates=True)


TABLES: dict[str, Callable[[Results, dict[str, Any]], Any]] = {
    "coefficients": _coefficients,
    "effects": lambda r, o: r.fit.effects(o["at_stage"], list(o["by"]), **effect_options(o)),
    "main-effects": lambda r, o: r.fit.main_effects(
        o["at_stage"], list(o["by"]), **r.weighting(o), **effect_options(o)
    ),
    "value": _value,
    "regime-test": lambda r, o: r.fit.test_regimes(**r.weighting(o)),
    "paths": lambda r, _: r.fit.paths(),
    "baseline": lambda r, o: r.fit.baseline(list(o["describe"]) or None),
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
