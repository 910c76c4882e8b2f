"""jaxdtr fit."""

from functools import cache, partial
from typing import Any

import click

import jaxdtr as dtr
from jaxdtr._cli import arguments, correction, gaps, tables
from jaxdtr._cli import options as flags
from jaxdtr._cli.config import read_options
from jaxdtr._cli.output import draw, emit
from jaxdtr._common.notes import warn
from jaxdtr._model.estimators.registry import (
    AUTO,
    CORRECTIONS,
    RIVALS,
    correction_for,
)

_RATES = ("gamma10", "gamma01")


@click.command(cls=flags.GroupedHelp)
@flags.study
@click.option(
    "--method",
    type=click.Choice([AUTO, *CORRECTIONS, *RIVALS]),
    metavar="NAME",
    default=AUTO,
    show_default=True,
    help="mle corrects by a model of the errors, and auto is mle with the options that the study "
    "needs. design_based needs no such model. naive does not "
    f"correct, and validation uses the validated alone. Others: {', '.join(RIVALS)}.",
)
@correction.flags
@correction.reference
@gaps.flags
@click.option(
    "--covariance", type=click.Choice(["sandwich", "model"]), help="The kind of standard error."
)
@flags.level
@flags.bootstrap
@flags.resample_size
@flags.running
@flags.reading
@flags.interval
@click.option("--alpha", hidden=True)
@flags.table(*tables.TABLES)
@tables.flags
@flags.plotting
@click.option("--plot-rule", type=flags.FILE, help="Draw the rule; see --at-stage and --by.")
@click.option("--plot-regimes", type=flags.FILE, help="Draw the embedded regimes' values.")
@click.option("--plot-diagnostics", type=flags.FILE, help="Draw calibration and residuals.")
@click.option("--title", help="The report's title.")
@flags.repeated("--label", '"COLUMN: TEXT"', "What it calls a column. Repeat for several.")
@click.option("--data-name", metavar="TEXT", help="What it calls the data, if not by the file.")
@click.option("--try-gamma10", type=flags.Numbers(), help="Rates for its sensitivity analysis.")
@click.option(
    "--try-gamma01", type=flags.Numbers(), help="Likewise. One not given is as in the fit."
)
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
    options = read_options(given)
    _check(options)
    common, rates = arguments.of_analysis(options), correction.rates(options)
    common["not_at_random"] = gaps.one_assumption(options)
    method = arguments.method(options["method"])
    if rates is not None and not correction_for(method).rates:
        raise click.UsageError(f"The {options['method']} method uses no rates. Leave them out.")
    is_valued = options["table"] in tables.WEIGHTED or options["report"] or options["plot_regimes"]
    propensity = arguments.take_propensity(common) if is_valued else None
    how = {"method": method, "covariance": options["covariance"]}
    how["validation_chance"] = correction.validation_chance(options)
    result = dtr.fit(**common, **how, rates=rates)
    bootstrap = _bootstrap(result, options)
    results = tables.Results(result, bootstrap, cache(partial(_naive, result)), propensity)
    table = tables.TABLES[options["table"] or "coefficients"](results, options)
    _write_files(results, common, options)
    emit(table, _Summaries(result, bootstrap) if flags.wants_summary(options) else None, options)


def _check(options: dict[str, Any]) -> None:
    tables.check(options)
    arguments.labels(options["label"])
    needs = dict.fromkeys(("adaptive", "checkpoint", "m", "alpha"), "bootstrap")
    needs |= dict.fromkeys(("title", "label", "data_name", "try_gamma10", "try_gamma01"), "report")
    for name, needed in needs.items():
        if options[name] and not options[needed]:
            raise click.UsageError(f"{flags.flag_of(name)} needs --{needed}.")
    if options["plot_rule"] and len(options["by"]) > 1:
        raise click.UsageError("--plot-rule draws one variable. Give --by once.")
    if options["plot_rule"] and len(options["stage"]) > 1 and not options["at_stage"]:
        raise click.UsageError("Say which stage's rule to draw, with --at-stage N.")


def _bootstrap(result: "dtr.Fit", options: dict[str, Any]) -> "dtr.Bootstrap | None":
    if not options["bootstrap"]:
        return None
    size = "adaptive" if options["adaptive"] else options["m"]
    alpha = options["alpha"] and arguments.chance_or_formula(options["alpha"])
    return result.bootstrap(options["bootstrap"], m=size, alpha=alpha, **flags.how_to_run(options))


def _naive(result: "dtr.Fit") -> dict[str, "dtr.Fit"]:
    from jaxdtr._fit.solving import as_naive

    settings = result._solved.analysis.settings
    if settings.method.ignores_errors or not settings.surrogate:
        return {}
    return {"naive": dtr.Fit(result._solved.analysis.each(as_naive))}


def _write_files(results: tables.Results, common: dict[str, Any], options: dict[str, Any]) -> None:
    result = results.fit
    if options["save"]:
        result.save(options["save"])
    if options["plot"]:
        others = results.naive() | ({"bootstrap": results.bootstrap} if results.bootstrap else {})
        draw(options["plot"], result.plot, others, terms=options["term"] or None)
    along = next(iter(options["by"]), None)
    draw(options["plot_rule"], result.plot_rule, options["at_stage"], along, level=options["level"])
    draw(options["plot_diagnostics"], result.plot_diagnostics)
    if options["plot_regimes"]:
        named = tables.compared(options) if options["regime"] else None
        draw(
            options["plot_regimes"],
            result.plot_regimes,
            named,
            **results.weighting(options),
            level=options["level"],
        )
    if options["report"]:
        grid = {name: rates for name in _RATES if (rates := options[f"try_{name}"])}
        held: dict[str, Any] = {
            name: _as_fitted(result, name) for name in _RATES if grid and name not in grid
        }
        result.report(
            options["report"],
            bootstrap=results.bootstrap,
            sensitivity=dtr.sensitivity(**common, **grid, **held) if grid else None,
            title=options["title"],
            data_name=options["data_name"] or options["data"].name,
            propensity=results.propensity,
            labels=arguments.labels(options["label"]),
            level=options["level"],
        )


def _as_fitted(result: "dtr.Fit", name: str) -> float:
    """The one value at which a sensitivity analysis holds a rate that it does not vary."""
    if not (settings := result._solved.analysis.settings).pairs:
        return 0.0
    names = [pair.names[_RATES.index(name)] for pair in settings.surrogate_pairs]
    rates = result.patient_rates()[names].to_numpy()
    mean = round(float(result.rates["estimate"][names].mean()), 5)
    if rates.max() - rates.min() > 1e-5:
        warn(
            f"In the fit, {name} differs between readings or patients, but the sensitivity "
            f"analysis takes one value. It uses the mean, {mean:.3g}, or give --try-{name}."
        )
    return mean


class _Summaries:
    """The results' summaries, which are computed only if the output is text."""

    def __init__(self, *results: Any) -> None:
        self._results = results

    def __str__(self) -> str:
        return "\n\n".join(str(result) for result in self._results if result is not None)
