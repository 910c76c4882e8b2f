"""The sections of `accuracy.py` on what happens with no option given."""

import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import real_trials
from messy_trials import workers

import jaxdtr as dtr

TRIALS, REPLICATES, FEWER = 2000, 1000, 500
_ARMS = ([0, 1], [-1, 1], ["placebo", "drug"], ["none", "low", "high"], ["continue", "switch"])


def clean_trial(seed: int) -> tuple[pd.DataFrame, list[dtr.Stage], dict[str, Any], list[Any]]:
    """A sound trial of a random design, with its stages, the options of its fit, and its chances.

    Designs differ in size, stages, arms, allocation, who is verified, sites, and innocent gaps.
    """
    rng = np.random.default_rng(seed)
    n = int(rng.choice([120, 200, 400, 800, 2000]))
    columns = {
        "age": rng.normal(50, 12, n).clip(18, 99).round(),
        "cpd": rng.lognormal(2.7, 0.5, n).round(),
        "ftnd": rng.binomial(10, 0.5, n),
        "female": rng.integers(2, size=n),
        "region": rng.choice(["north", "south", "west"], n, p=[0.5, 0.35, 0.15]),
    }
    data = pd.DataFrame({"id": np.arange(n) + 1, "site": rng.integers(20, size=n)} | columns)
    terms = " + ".join(rng.choice(list(columns), rng.integers(1, 4), replace=False))
    logit = rng.uniform(-1.5, 0.5) + (data["age"] - 50) / 20 - (data["ftnd"] - 5) / 5
    stages, chances = [], []
    for name in ["a1", "a2"][: rng.integers(1, 3)]:
        arms = _ARMS[rng.integers(len(_ARMS))]
        ratio = np.array([rng.choice([1, 1, 2]), *[1] * (len(arms) - 1)])
        given = rng.choice(len(arms), n, p=ratio / ratio.sum())
        data[name], faced = pd.Series(arms, dtype=object)[given].to_numpy(), np.ones(n, bool)
        if stages and rng.random() < 0.6:
            data["responded"] = rng.logistic(size=n) < logit - 0.5
            faced, logit = ~data["responded"], logit + data["responded"]
            data[name] = data[name].where(faced)
        eligible = None if faced.all() else "not responded"
        stages.append(dtr.Stage(name, terms + " + a1" * bool(stages), eligible=eligible))
        chances.append(dict(zip(arms, ratio / ratio.sum(), strict=True)))
        logit = logit + rng.uniform(0, 0.8) * faced * (given == 1)

    y = 1.0 * (rng.logistic(size=n) < logit)
    options: dict[str, Any] = {"surrogate": "report", "outcome": "test"}
    denied = rng.choice([0.0, 0.05, 0.15])
    report = np.where(rng.random(n) < np.where(y, denied, 0.12), 1 - y, y)
    verified = np.where(report, rng.choice([0.3, 0.6, 1.0]), rng.choice([0.15, 0.3]))
    if denied == 0:
        verified, options["rates"] = verified * report, dtr.Rates(gamma01=0)
    elif rng.random() < 0.5:
        options["validation_chance"] = verified
    stayed = rng.logistic(size=n) < rng.choice([2.0, 20.0]) + (data["age"] - 50) / 20
    data["report"] = np.where(stayed, report, np.nan)
    data["test"] = np.where(stayed & (rng.random(n) < verified), y, np.nan)
    # These gaps depend on nothing, or on a covariate that is in the model.
    first, *others = terms.split(" + ")
    older = data["age"] > 50 if "age" in others else False
    data[first] = data[first].mask(rng.random(n) < rng.choice([0, 0.03, 0.1]) * (1 + 2 * older))
    options |= {"cluster": "site"} if rng.random() < 0.2 else {}
    return data, stages, options, chances


def _fate(seed: int) -> str:
    warnings.simplefilter("ignore")
    data, stages, options, chances = clean_trial(seed)
    try:
        dtr.fit(data, stages, **options).main_effects(propensity=chances)
    except dtr.InputError as error:
        return f"refused: {error.code or error}"
    except dtr.FitError:
        return "no estimate"
    return "answered"


def clean_trials() -> Iterator[dict[str, Any]]:
    seeds = range(TRIALS, 2 * TRIALS)  # The earlier ones are for working on the checks.
    with workers() as pool:
        fates = Counter(pool.map(_fate, seeds, chunksize=50))
    for fate, count in fates.most_common():
        yield {"The fit and its main effects": fate, f"Trials of {TRIALS:,}": count}


def _is_fitted(sites: int, method: str, replicate: int) -> bool:
    scenario = dtr.scenarios.smoking_trial()
    site = np.random.default_rng([1, replicate]).choice(list("ABCDEFGH"), scenario.n)
    data, (stage,) = scenario.sample(0, replicate).assign(site=site), scenario.stages
    stage = replace(stage, treatment_free=stage.treatment_free + " + site" * bool(sites))
    try:
        dtr.fit(data, stage, surrogate="y_star", method=method, **scenario.options)
    except dtr.FitError:
        return False
    return True


def failed_fits() -> Iterator[dict[str, Any]]:
    with workers() as pool:
        for sites in (0, 8):
            row: dict[str, Any] = {"Sites": sites}
            for method in ("mle", "auto"):
                fitted = pool.map(partial(_is_fitted, sites, method), range(FEWER), chunksize=50)
                row[f"Failed of {FEWER}, {method}"] = FEWER - sum(fitted)
            yield row


def _by_arm(n: int, difference: float, replicate: int) -> dict[str, float]:
    """A blip of 0.3, with 30% verified and false claims that are commoner on the +1 arm."""
    rng = np.random.default_rng([n, replicate])
    x, a = rng.normal(size=n), rng.choice([-1, 1], n)
    y = rng.logistic(size=n) < -0.5 + 0.5 * x + 0.3 * a
    errs = rng.random(n) < np.where(y, 0.1, 0.15 + a * difference / 2)
    verified = np.where(rng.random(n) < 0.3, y, np.nan)
    data = pd.DataFrame({"x": x, "a": a, "y_star": 1 * (y ^ errs), "y": verified})
    fit = dtr.fit(data, dtr.Stage("a", "x"), surrogate="y_star", outcome="y")
    row, is_chosen = fit.tidy().iloc[-1], bool(len(fit.extra_parameters))
    covers = row["conf_low"] <= 0.3 <= row["conf_high"]
    return {"covers": covers, "chosen": is_chosen, "square": (row["estimate"] - 0.3) ** 2}


def rates_by_arm() -> Iterator[dict[str, Any]]:
    with workers() as pool:
        for difference in (0, 0.04, 0.08, 0.12, 0.16, 0.2):
            row: dict[str, Any] = {"Difference in gamma10": difference}
            for n in (400, 2000):
                found = pool.map(partial(_by_arm, n, difference), range(REPLICATES), chunksize=50)
                means = pd.DataFrame(found).mean()
                row[f"n = {n:,}: by arm, %"] = f"{100 * means['chosen']:.0f}"
                row[f"n = {n:,}: coverage, %"] = f"{100 * means['covers']:.1f}"
                row[f"n = {n:,}: RMSE"] = f"{means['square'] ** 0.5:.3f}"
            yield row


def _is_the_paper_s(design: str, replicate: int) -> bool:
    scenario = getattr(dtr.scenarios, design)(2000)
    fit = dtr.fit(scenario.sample(0, replicate), scenario.stages, surrogate="y_star", outcome="y")
    return not fit.settings["chosen"]


def paper_s_numbers() -> Iterator[dict[str, Any]]:
    with workers() as pool:
        for design in ("one_stage", "two_stage"):
            same = pool.map(partial(_is_the_paper_s, design), range(REPLICATES), chunksize=50)
            yield {"Design": design, "Nothing chosen, %": f"{100 * np.mean(list(same)):.1f}"}


def _near_the_kink(replicate: int) -> dict[str, float]:
    scenario = real_trials.NO_EFFECTS
    fit = dtr.fit(scenario.sample(0, replicate), scenario.stages, surrogate="y_star", outcome="y")
    row = fit.tidy().query("stage == 1 and component == 'blip'").iloc[0]
    margin = 1.959964 * row["std_error"]
    return {
        "Wald's coverage, %": 100.0 * (abs(row["estimate"]) <= margin),
        "The fit's": 100.0 * (row["conf_low"] <= 0 <= row["conf_high"]),
        "Its width, as % of Wald's": 50 * (row["conf_high"] - row["conf_low"]) / margin,
    }


def best_of_noise() -> Iterator[dict[str, Any]]:
    with workers() as pool:
        found = pd.DataFrame(pool.map(_near_the_kink, range(FEWER), chunksize=50))
    yield {name: f"{mean:.1f}" for name, mean in found.mean().items()}


SECTIONS = (clean_trials, failed_fits, rates_by_arm, paper_s_numbers, best_of_noise)
