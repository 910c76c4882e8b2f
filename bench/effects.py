"""How well the intervals of `Fit.effects` cover the truth."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import designs
import numpy as np
import pandas as pd
import real_trials
from scipy.special import expit, logit

import jaxdtr as dtr

Risks = dict[tuple[int, int], float]  # by stage and arm
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(60)


def _mean(centre: float, spread: float) -> float:
    return np.average(expit(centre + spread * _NODES), weights=_WEIGHTS)


def _one_stage() -> Risks:
    """The paper's: the logit is 1 + z / 2 - x + (1 - x) a / 2, with x ~ N(1, 1)."""
    return {(1, a): np.mean([_mean(z / 2, 1 + a / 2) for z in (-1, 1)]) for a in (-1, 1)}


def _two_stages() -> Risks:
    def best(z2: int, a1: int) -> float:
        return np.sign(0.25 + 0.5 * z2 + 0.5 * a1)

    return {(1, a): designs.true_value(lambda _, a=a: a, best) for a in (-1, 1)}


def _deaths() -> Risks:
    def survivors(a2: int) -> float:
        chances = [expit(0.7 * a1 + np.array([0.9, -0.5]) * a2).mean() for a1 in (-1, 1)]
        return np.average(chances, weights=[0.8, 0.6])

    first = {(1, a): real_trials.best_with_deaths(a) for a in (-1, 1)}
    return first | {(2, a): survivors(a) for a in (-1, 1)}


def _sites() -> Risks:
    return dict.fromkeys([(1, -1), (1, 1)], _mean(-0.5, 0.5**0.5))


_ONE = dtr.scenarios.one_stage(gamma10=0.25, gamma01=0.1)
_FEW = {(1, -1): _mean(-1.7, 1.0), (1, 1): real_trials.value_of_treating(-1.3)}
_SWITCH = {(1, 1): 0.18 + 0.7 * 0.55, (1, 2): 0.18 + 0.7 * 0.40}
_LOSING = replace(designs.VALUE, generate=real_trials.DROPOUT_BY_HISTORY.generate)
DESIGNS: dict[str, tuple[dtr.Scenario, dict[str, Any], Risks]] = {
    "one stage, rates 0.25 and 0.1": (_ONE, {}, _one_stage()),
    "*the same, naive*": (_ONE, {"method": "naive"}, _one_stage()),
    "two stages": (designs.VALUE, {}, _two_stages()),
    "two stages, design-based": (designs.VALUE, {"method": "design_based"}, _two_stages()),
    "two stages, dropout": (_LOSING, {"dropout": ["x1 + a1", "x2 * a1"]}, _two_stages()),
    "switch or augment": (real_trials.SWITCH_OR_AUGMENT, {}, _SWITCH),
    "deaths and cures": (real_trials.DEATHS_AND_CURES, {}, _deaths()),
    "the same, G-estimation": (
        real_trials.DEATHS_AND_CURES,
        {"learning": "g_estimation"},
        _deaths(),
    ),
    "12 clusters, n = 480": (real_trials.FEW_SITES.grid(sites=[12])[0], {}, _sites()),
    "40 of 300 validated": (real_trials.FEW_VERIFIED, {}, _FEW),
}


def _truth(row: Any, risks: Risks) -> float:
    own, first = risks[row.stage, row.arm], risks[min(k for k in risks if k[0] == row.stage)]
    ratio = np.exp(logit(own) - logit(first))
    return {"risk": own, "risk_difference": own - first, "odds_ratio": ratio}[row.measure]


def replicates(name: str, count: int) -> pd.DataFrame:
    """Each data set's effects, with the truth and whether it was covered."""
    (scenario, options, risks), tables = DESIGNS[name], []
    options = {"surrogate": "y_star", "outcome": "y", **scenario.options, **options}
    for k in range(count):
        with suppress(dtr.FitError):
            fit = designs.fit(scenario.sample(0, k), scenario.stages, **options)
            stages = dict.fromkeys(stage for stage, _ in risks)
            tables.append(pd.concat(map(fit.effects, stages)).assign(replicate=k))
    table = pd.concat(tables, ignore_index=True)
    table["truth"] = [_truth(row, risks) for row in table.itertuples()]
    return table.assign(covered=table["truth"].between(table["conf_low"], table["conf_high"]))


def effects(count: int = 500) -> Iterator[dict[str, Any]]:
    for name in DESIGNS:
        table = replicates(name, count)
        table["error"] = table["estimate"] - table["truth"]
        means = table.groupby(["measure", "stage", "arm"])[["error", "covered"]].mean()
        row = {
            "Design": name,
            "Largest bias of a risk": f"{max(means.loc['risk', 'error'], key=abs):.3f}",
        }
        for measure in ("risk", "risk_difference", "odds_ratio"):
            own = 100 * means.loc[measure, "covered"]
            span = dict.fromkeys(f"{end:.1f}" for end in (own.min(), own.max()))
            row[f"{measure}, %"] = " to ".join(span)
        yield row | {"Failed fits": count - table["replicate"].nunique()}
