"""Bias and coverage at full size, as the tables of docs/accuracy.md.

Usage: python bench/accuracy.py [SECTION ...]
"""

import sys
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import aims
import defaults
import designs
import effects
import messy_trials
import numpy as np
import pandas as pd
import planning
import real_trials
import robustness

import jaxdtr as dtr

REPLICATES, RESAMPLES = 1000, 200
FEWER = 500  # where each data set is bootstrapped, or fitted outside simulate
Row = dict[str, Any]


def _span(shares: pd.Series) -> str:
    return "" if shares.isna().all() else f"{100 * shares.min():.1f} to {100 * shares.max():.1f}"


def _worst(
    name: str, scenario: dtr.Scenario, method: Any, resamples: int, interval: Any = None
) -> Row:
    summary = dtr.simulate(scenario, REPLICATES, methods={name: method}).summary()
    nested = summary
    if resamples:
        nested = dtr.simulate(
            scenario, FEWER, methods={name: method}, bootstrap=resamples, interval=interval
        ).summary()
    worst = summary.loc[summary["bias"].abs().idxmax()]
    return {
        "Design": name,
        "Largest bias (MC error)": f"{worst['bias']:.3f} ({worst['bias_mcse']:.3f})",
        "Its SE": f"{worst['empirical_se']:.3f}",
        "Sandwich coverage, %": _span(summary["coverage"]),
        "Bootstrap coverage, %": _span(nested["bootstrap_coverage"]),
        "Failed fits": worst["failed"],
        "Failed resamples": nested["bootstrap_failed"][0] if resamples else "",
    }


def error_models() -> Iterator[Row]:
    models = designs.ERROR_MODELS
    for name, scenario in models.items():
        # Five starts for each resample of 20,000 would take hours.
        yield _worst(name, scenario, "mle", 0 if "alone" in name else RESAMPLES)
    yield _worst(
        "*wrong: constant rates, where they vary*",
        models["rates depend on covariates"],
        {"rates": None},
        0,
    )
    yield _worst(
        "*wrong: validation rows alone, by report and arm*",
        models["validated by report and arm"],
        "validation",
        0,
    )


def trials() -> Iterator[Row]:
    for name, scenario in designs.TRIALS.items():
        yield _worst(name, scenario, "mle", RESAMPLES)
    yield _worst(
        "*wrong: clusters ignored*", designs.TRIALS["100 clusters of 20"], {"cluster": None}, 0
    )


def real_designs() -> Iterator[Row]:
    for name, scenario in real_trials.LARGE.items():
        yield _worst(name, scenario, "mle", RESAMPLES)
    for name, scenario, options in (
        ("by history, complete cases", real_trials.DROPOUT_BY_HISTORY, {"missing": "drop"}),
        ("by the outcome, no weights", real_trials.DROPOUT_BY_OUTCOME, {"dropout": None}),
    ):
        yield _worst(f"*wrong: dropout {name}*", scenario, options, 0)


def awkward() -> Iterator[Row]:
    yield _worst("no effects, n = 600", real_trials.NO_EFFECTS, "mle", RESAMPLES)
    yield _worst("*the same, percentile*", real_trials.NO_EFFECTS, "mle", RESAMPLES, "percentile")
    for scenario in real_trials.FEW_SITES.grid(sites=[8, 12, 20]):
        yield _worst(
            f"{scenario.parameters['sites']} clusters, n = 480", scenario, "mle", RESAMPLES
        )
    for name, method in (("", "mle"), (", penalised", {"penalty": True})):
        yield _worst(f"40 of 300 validated{name}", real_trials.FEW_VERIFIED, method, RESAMPLES)


def _fits(scenario: dtr.Scenario, count: int, **options: Any) -> Iterator[dtr.Fit]:
    roles = {"surrogate": "y_star", "outcome": "y", **scenario.options, **options}
    for k in range(count):
        with suppress(dtr.FitError):
            yield designs.fit(scenario.sample(0, k), scenario.stages, **roles)


def joint_tests() -> Iterator[Row]:
    for scenario in real_trials.FEW_SITES.grid(sites=[8, 12, 20]):
        tests = pd.concat([fit.test_tailoring() for fit in _fits(scenario, REPLICATES)])
        sizes = (tests["p_value"] < 0.05).groupby(tests["hypothesis"]).mean()
        yield {"Clusters": scenario.parameters["sites"]} | {
            f"Rejects {name}, %": f"{100 * size:.1f}" for name, size in sizes.items()
        }


def fixed_values() -> Iterator[Row]:
    few, rare = real_trials.FEW_VERIFIED.grid(intercept=[-1.3, -2.2])
    best = real_trials.best_with_deaths(1)
    losing = replace(designs.VALUE, generate=real_trials.DROPOUT_BY_HISTORY.generate)
    weighted = replace(losing, options={"dropout": ["x1 + a1", "x2 * a1"]})
    for name, scenario, regime, chance, truth in (
        ("switch or augment", real_trials.SWITCH_OR_AUGMENT, [1, 2], 0.5, 0.565),
        ("deaths and cures", real_trials.DEATHS_AND_CURES, [1, real_trials.by_z], 0.5, best),
        ("dropout by history", losing, [1, 1], ["x1", "x2"], designs.ALWAYS_1),
        ("the same, with the right dropout=", weighted, [1, 1], ["x1", "x2"], designs.ALWAYS_1),
        ("40 of 300 validated", few, [1], 0.5, real_trials.value_of_treating(-1.3)),
        ("the same, with a rarer outcome", rare, [1], 0.5, real_trials.value_of_treating(-2.2)),
    ):
        table = pd.concat([fit.value(regime, propensity=chance) for fit in _fits(scenario, FEWER)])
        table["truth"] = truth
        covered = _covers(table).groupby(table["estimator"]).mean()
        yield (
            {"Design": name}
            | {f"{estimator}, %": f"{100 * share:.1f}" for estimator, share in covered.items()}
            | {"Failed fits": FEWER - len(table) // len(covered)}
        )


def small_trial() -> Iterator[Row]:
    methods: Row = {"naive": "naive", "mle": "mle", "penalised": {"penalty": True}}
    for row in (
        dtr.simulate(dtr.scenarios.smoking_trial(), REPLICATES, methods=methods)
        .summary()
        .itertuples()
    ):
        yield {
            "Method": row.method,
            "Term": row.term,
            "Bias (MC error)": f"{row.bias:.3f} ({row.bias_mcse:.3f})",
            "RMSE": f"{row.rmse:.2f}",
            "Coverage, %": f"{100 * row.coverage:.1f}",
            "Mean width": f"{row.width:.2f}",
            "Failed fits": row.failed,
        }


def _covers(table: pd.DataFrame) -> pd.Series:
    return (table["conf_low"] <= table["truth"]) & (table["truth"] <= table["conf_high"])


def profiles() -> Iterator[Row]:
    scenario = dtr.scenarios.one_stage(500, gamma10=0.1, gamma01=0.0)
    tables = [
        designs.fit(scenario.sample(0, k), scenario.stages, surrogate="y_star", outcome="y")
        .profile()
        .assign(truth=[0.5, -0.5, 0.1, 0.0])
        for k in range(FEWER)
    ]
    for (term, truth), table in pd.concat(tables).groupby(["term", "truth"], sort=False):
        yield {
            "Parameter": term,
            "Truth": truth,
            "Coverage, %": f"{100 * _covers(table).mean():.1f}",
        }


def nonregular() -> Iterator[Row]:
    for psi in ((0, 0, 0), (0.5, 0, 0.5), (0.25, 0.5, 0.5)):
        scenario, tables, shares = dtr.scenarios.two_stage(psi=psi), [], []
        truth = scenario.truth(scenario.parameters)
        for k in range(FEWER):
            fit = designs.fit(
                scenario.sample(0, k), scenario.stages, surrogate="y_star", outcome="y"
            )
            shares.append(fit.nonregularity()[2])
            results = {
                "sandwich": fit,
                "bootstrap": fit.bootstrap(500, seed=k),
                "m-out-of-n": fit.bootstrap(500, seed=k, m="adaptive"),
            }
            tables += [result.tidy().assign(interval=name) for name, result in results.items()]
        first = pd.concat(tables).query("stage == 1 and component == 'blip'")
        first["truth"] = [truth[1, term] for term in first["term"]]
        for interval, rows in first.groupby("interval", sort=False):
            row = {
                "Stage-2 blip": str(psi),
                "Share near 0": f"{np.mean(shares):.2f}",
                "Interval": interval,
            }
            for term, own in rows.groupby("term"):
                row[f"{term}: coverage, %"] = f"{100 * _covers(own).mean():.1f}"
                row[f"{term}: width"] = f"{(own['conf_high'] - own['conf_low']).mean():.3f}"
            yield row


def values() -> Iterator[Row]:
    usual, null = (
        pd.concat([designs.value_errors(k, effect) for k in range(FEWER)]) for effect in (1, 0)
    )
    table = pd.concat(
        [usual, null.query("regime == 'estimated'").assign(regime="estimated, no effects")]
    )
    for (regime, estimator), rows in table.groupby(["regime", "estimator"], sort=False):
        error = rows["estimate"] - rows["truth"]
        yield {
            "Regime": regime,
            "Estimator": estimator,
            "Bias (MC error)": f"{error.mean():.4f} ({error.sem():.4f})",
            "SD of error": f"{error.std():.4f}",
            "Mean SE": f"{rows['std_error'].mean():.4f}",
            "Coverage, %": f"{100 * _covers(rows).mean():.1f}",
        }


SECTIONS = {
    f.__name__: f
    for f in (
        error_models,
        trials,
        real_designs,
        awkward,
        joint_tests,
        small_trial,
        profiles,
        nonregular,
        values,
        fixed_values,
        effects.effects,
        planning.forecasts,
        planning.second_waves,
        *robustness.SECTIONS,
        *messy_trials.SECTIONS,
        *aims.SECTIONS,
        *defaults.SECTIONS,
    )
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", dtr.AnalysisWarning)  # The tables count the failures.
    for section in sys.argv[1:] or SECTIONS:
        print(f"\n{section}\n")
        for number, cells in enumerate(SECTIONS[section]()):
            for line in ([] if number else [cells, ["---"] * len(cells)]) + [cells.values()]:
                print("| " + " | ".join(map(str, line)) + " |", flush=True)
