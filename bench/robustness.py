"""The sections of `accuracy.py` in which some model is wrong."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any

import designs
import numpy as np
import pandas as pd
import real_trials
import wrong_models as wrong

import jaxdtr as dtr

REPLICATES, FITTED_ALONE = 2000, 1000
Row = dict[str, Any]
_LEANS = {"right": 0.0, "wrong": 0.1}


def _cell(bias: pd.Series, coverage: pd.Series, should_hold: bool) -> str:
    """The largest bias and the range of coverage; in italics where theory promises nothing."""
    low, high = (f"{100 * share:.1f}" for share in (coverage.min(), coverage.max()))
    text = f"{bias[bias.abs().idxmax()]:.3f}; {low if len(coverage) == 1 else f'{low} to {high}'}"
    return text if should_hold else f"*{text}*"


def _simulated(scenario: dtr.Scenario, options: Any, should_hold: bool) -> str:
    summary = dtr.simulate(scenario, REPLICATES, methods={"": options}).summary()
    failed = f" ({summary['failed'][0]} failed)" * bool(summary["failed"][0])
    return _cell(summary["bias"], summary["coverage"], should_hold) + failed


def wrong_q_models() -> Iterator[Row]:
    for errors, free in product(_LEANS, wrong.SQUARES):
        (scenario,) = wrong.CURVED_LOGIT.grid(lean=[_LEANS[errors]])
        is_free, is_constant = free == "right", errors == "right"
        methods = {
            "naive": ({"method": "naive"}, False),
            "mle": ({}, is_free and is_constant),
            "mle, rates by arm": ({"rates": dtr.Rates("a", "a")}, is_free),
            "design-based": ({"method": "design_based"}, is_free),
            "design-based, wrong chance": (
                {"method": "design_based", "validation_chance": "1"},
                is_free and is_constant,
            ),
        }
        scenario = replace(scenario, stages=[dtr.Stage("a", wrong.SQUARES[free])])
        yield {"Constant rates": errors, "Treatment-free": free} | {
            name: _simulated(scenario, options, holds) for name, (options, holds) in methods.items()
        }


def wrong_g_models() -> Iterator[Row]:
    for errors, free, propensity in product(_LEANS, wrong.TREATMENT_FREE, wrong.PROPENSITY):
        (scenario,) = wrong.CURVED.grid(lean=[_LEANS[errors]])
        models = {"stages": wrong.TREATMENT_FREE[free], "propensity": wrong.PROPENSITY[propensity]}
        either = "right" in (free, propensity)
        holds = {"naive": False, "mle": either and errors == "right", "design_based": either}
        yield {"Constant rates": errors, "Treatment-free": free, "Propensity": propensity} | {
            method: _simulated(scenario, models | {"method": method}, should_hold)
            for method, should_hold in holds.items()
        }


def wrong_value_models() -> Iterator[Row]:
    for errors, free in product(_LEANS, wrong.SQUARES):
        (scenario,) = wrong.CURVED_LOGIT.grid(lean=[_LEANS[errors]])
        stage, tables = dtr.Stage("a", wrong.SQUARES[free]), []
        for k in range(FITTED_ALONE):
            fit = designs.fit(scenario.sample(0, k), stage, surrogate="y_star", outcome="y")
            for name, formula in wrong.SQUARES.items():
                table = fit.value({"+1": 1, "-1": -1}, propensity=formula)
                tables.append(table.iloc[-3:].assign(propensity=name))
        is_fit_right = errors == free == "right"
        for propensity, table in pd.concat(tables).groupby("propensity"):
            is_chance_right = propensity == "right"
            holds = {"plug_in": is_fit_right, "ipw": is_chance_right}
            holds["doubly_robust"] = is_fit_right or is_chance_right
            yield {"Constant rates": errors, "Treatment-free": free, "Propensity": propensity} | {
                name: _value_cell(table[table["estimator"] == name], should_hold)
                for name, should_hold in holds.items()
            }


def _value_cell(rows: pd.DataFrame, should_hold: bool) -> str:
    truth = wrong.RISK_DIFFERENCE
    covers = (rows["conf_low"] <= truth) & (truth <= rows["conf_high"])
    bias = pd.Series([rows["estimate"].mean() - truth])
    return _cell(bias, pd.Series([covers.mean()]), should_hold)


def robust_trials() -> Iterator[Row]:
    names = ("three arms at both stages", "three stages", "100 clusters of 20", "sampling weights")
    scenarios = {name: designs.TRIALS[name] for name in names} | real_trials.LARGE
    scenarios["the paper's one stage, n = 400"] = dtr.scenarios.one_stage(400)
    methods = {
        "design-based": {"method": "design_based"},
        "G-estimation": {"learning": "g_estimation"},
        "both": {"method": "design_based", "learning": "g_estimation"},
    }
    for name, scenario in scenarios.items():
        yield {"Design": name} | {k: _simulated(scenario, v, True) for k, v in methods.items()}


def robust_bootstraps() -> Iterator[Row]:
    wrong_free = {"stages": wrong.TREATMENT_FREE["wrong"], "method": "design_based"}
    for name, scenario, options in (
        ("design-based, rates vary with treatment", wrong.UNBLINDED, "design_based"),
        ("G-estimation, design-based, treatment-free wrong", wrong.CURVED, wrong_free),
    ):
        table = dtr.simulate(scenario, 500, methods={"": options}, bootstrap=200).summary()
        yield {
            "Analysis": name,
            "Bootstrap": _cell(table["bias"], table["bootstrap_coverage"], True),
            "Failed resamples": table["bootstrap_failed"][0],
        }


def precision() -> Iterator[Row]:
    (scenario,) = wrong.UNBLINDED.grid(lean=[0.0])
    methods = {
        "every true outcome": {"surrogate": None, "outcome": "y_all"},
        "known rates": {"rates": dtr.Rates(0.15, 0.15)},
        "known rates, nobody validated": {"rates": dtr.Rates(0.15, 0.15), "outcome": None},
        "constant rates": {},
        "rates by arm": {"rates": dtr.Rates("a", "a")},
        "design-based": {"method": "design_based"},
    }
    spreads = {}
    for learning in ("q_learning", "g_estimation"):
        each = {name: options | {"learning": learning} for name, options in methods.items()}
        summary = dtr.simulate(scenario, REPLICATES, methods=each).summary()
        spread = summary.query("term == 'Intercept'").set_index("method")["empirical_se"]
        spreads[learning] = spread / spread.iloc[0]
    for name, row in pd.DataFrame(spreads).iterrows():
        yield {"Analysis": name} | {k: f"{ratio:.2f}" for k, ratio in row.items()}


def rate_tests() -> Iterator[Row]:
    none, varies = {"gamma01": (0, 0)}, {"gamma10": (0.05, 0.2)}
    for name, design, options in (
        ("300 validated", {}, {}),
        ("60 validated", {"validated": (0.06, 0.06)}, {}),
        ("validated by report", {"validated": (0.1, 0.6)}, {}),
        ("only reported successes validated", {"validated": (0, 0.6)}, {}),
        ("no false negatives", none, {}),
        ("a rare tailoring variable", {"share_z": 0.05}, {}),
        ("a wrong outcome model", {"square": 0.8}, {}),
        ("sampling weights", {}, {"weights": "w"}),
        ("40 sites whose rates differ", {"site_spread": 1.0}, {"cluster": "site"}),
        ("a penalty", {}, {"penalty": True}),
        ("*gamma10 0.05 or 0.2 by arm, gamma01 0*", none | varies, {}),
        ("*the same, with weights*", none | varies, {"weights": "w"}),
    ):
        p_values, stage = [], dtr.Stage("a", "x + z", "z")
        for k in range(FITTED_ALONE):
            data = wrong.reported_trial(k, **design)
            with suppress(dtr.FitError):
                fit = designs.fit(data, stage, surrogate="y_star", outcome="y", **options)
                p_values.append(fit.test_constant_rates()["p_value"])
        yield {
            "Design": name,
            "Cautions (p < 0.05), %": f"{100 * np.mean(np.less(p_values, 0.05)):.1f}",
            "Warns (p < 0.0001), %": f"{100 * np.mean(np.less(p_values, 1e-4)):.1f}",
            "Failed fits": FITTED_ALONE - len(p_values),
        }


SECTIONS = (
    wrong_q_models,
    wrong_g_models,
    wrong_value_models,
    robust_trials,
    robust_bootstraps,
    precision,
    rate_tests,
)
