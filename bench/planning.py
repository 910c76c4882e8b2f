"""Forecast standard errors beside simulated ones, and what a chosen second wave gains."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import designs
import numpy as np
import pandas as pd
import real_trials

import jaxdtr as dtr

PAPER = dtr.scenarios.two_stage(gamma10=0.2, gamma01=0.2)
# Each design, and the shares that its own function verifies.
DESIGNS: dict[str, tuple[dtr.Scenario, Any]] = {
    "the paper's two stages": (PAPER, 0.3),
    "responders not randomised again": (designs.TRIALS["responders not randomised again"], 0.3),
    "three arms at both stages": (designs.TRIALS["three arms at both stages"], 0.3),
    "validated by report": (designs.ERROR_MODELS["validated by report"], {1: 0.7, 0: 0.1}),
    "deaths and cures": (real_trials.DEATHS_AND_CURES, 0.3),
    "switch or augment": (real_trials.SWITCH_OR_AUGMENT, 0.3),
    "three stages": (designs.TRIALS["three stages"], 0.3),
    "rates depend on covariates": (designs.ERROR_MODELS["rates depend on covariates"], 0.3),
    "dropout by history": (real_trials.DROPOUT_BY_HISTORY, 0.3),
    "the paper's, n = 500": (replace(PAPER, n=500), 0.3),
    "the paper's, 5% verified": (PAPER.grid(validation_ratio=[0.05])[0], 0.05),
    "no treatment effects, n = 2,000": (replace(real_trials.NO_EFFECTS, n=2000), 0.3),
}


def compared(scenario: dtr.Scenario, verified: Any, replicates: int) -> pd.DataFrame:
    """A row for each method and blip; ratio is the forecast over the simulated spread."""
    simulated = dtr.simulate(scenario, replicates, methods=["mle", "design_based"]).summary()
    both = (
        dtr.plan(scenario)
        .precision(verified=verified)
        .merge(simulated, on=["method", "stage", "term"])
    )
    return both.assign(ratio=both["std_error"] / both["empirical_se"])


def forecasts() -> Iterator[dict[str, Any]]:
    for name, design in DESIGNS.items():
        by_method = compared(*design, replicates=2000).groupby("method", sort=False)
        spans = {k: f"{own['ratio'].min():.2f} to {own['ratio'].max():.2f}" for k, own in by_method}
        failed = " and ".join(map(str, by_method["failed"].max()))
        yield {"Design": name} | spans | {"Failed fits": failed}


def after_a_second_wave(is_chosen: bool, method: str, data: pd.DataFrame) -> dtr.Fit:
    """200 outcomes of 2,000 are verified at random, and then 200 more."""
    rng = np.random.default_rng(int(1e9 * abs(data["x1"][0])))
    roles = {"stages": PAPER.stages, "surrogate": "y_star", "outcome": "y"}
    verified, chance = rng.permutation(len(data)) < (200 if is_chosen else 400), 0.2
    if is_chosen:
        first = designs.fit(
            data.assign(y=data["y"].where(verified)), **roles, validation_chance=0.1
        )
        drawn = first.verify_next(200, "stage2.blip.z2", seed=int(rng.integers(2**31)))
        verified, chance = verified | drawn["verify"], drawn["validation_chance"]
    seen = data.assign(y=data["y"].where(verified))
    return designs.fit(seen, **roles, method=method, validation_chance=chance)


def second_waves() -> Iterator[dict[str, Any]]:
    methods = {
        f"{method}, {how}": partial(after_a_second_wave, how == "chosen", method)
        for method in ("mle", "design_based")
        for how in ("at random", "chosen")
    }
    study = dtr.simulate(PAPER.grid(validation_ratio=[1.0]), 1000, methods=methods)
    for row in study.summary().query("term == 'z2'").itertuples():
        yield {
            "Method and second wave": row.method,
            "Bias (MC error)": f"{row.bias:.3f} ({row.bias_mcse:.3f})",
            "SD (MC error)": f"{row.empirical_se:.3f} ({row.empirical_se_mcse:.3f})",
            "Coverage, %": f"{100 * row.coverage:.1f}",
            "Failed fits": row.failed,
        }
