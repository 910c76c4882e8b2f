"""A SMART's stated aims: their coverage, their tests' size, and the power that a plan forecasts."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import designs
import messy_trials
import numpy as np
import pandas as pd

import jaxdtr as dtr
from jaxdtr._inference.value import Values

REPLICATES, VARIED, FEWER, PLANNED = 1000, 400, 200, 2000
Row = dict[str, Any]
RESPONSE = {"A": 0.3, "B": 0.4}
# Every embedded regime has the value 0.29, though the paths differ.
EQUAL = {
    "A": {"responder": 0.5, "switch": 0.2, "augment": 0.2},
    "B": {"responder": 0.425, "switch": 0.2, "augment": 0.2},
}
UNEQUAL = {
    "A": {"responder": 0.5, "switch": 0.25, "augment": 0.45},
    "B": {"responder": 0.35, "switch": 0.1, "augment": 0.25},
}
ERRORS: dict[str, Any] = {
    "no error": {},
    "false claims, half verified": {"gamma10": 0.1},
    "both errors, 30% verified": {"gamma10": 0.1, "gamma01": 0.1, "validation_ratio": 0.3},
    "known rates, none verified": {"gamma10": 0.1, "gamma01": 0.05, "validation_ratio": 0},
}
STAGES = [
    dtr.Stage("a1", "sex", "sex"),
    dtr.Stage("a2", "a1 + sex", "a1 + sex", eligible="responded == 0"),
]


def _value(success: Any, first: str, second: str) -> float:
    return (
        RESPONSE[first] * success[first]["responder"]
        + (1 - RESPONSE[first]) * success[first][second]
    )


def _varied(data: pd.DataFrame, how: str, rng: np.random.Generator) -> tuple[Any, Any, Any]:
    """A trial's data, stages and options, with one feature that leaves its truths as they were."""
    n, stages, options = len(data), STAGES, dict[str, Any]()
    data = data.assign(
        sex=rng.integers(2, size=n), age=rng.normal(size=n), cpd=rng.gamma(4, size=n)
    )
    if how == "no prior":
        stages = [dtr.Stage("a1"), dtr.Stage("a2", "a1", eligible="responded == 0")]
        options = {"method": "mle"}
    elif how in ("two measurements", "imputed"):
        stages = [
            replace(each, treatment_free=f"{each.treatment_free} + age + cpd") for each in STAGES
        ]
    elif how == "15 clusters":
        data["site"], options = rng.integers(15, size=n), {"cluster": "site"}
    elif how == "weights":
        data["weight"], options = rng.choice([1.0, 3.0], n), {"weights": "weight"}
    elif how == "dropout":
        is_lost = rng.random(n) < 0.1 + 0.15 * data["sex"]
        data[["y_star", "y"]] = data[["y_star", "y"]].mask(is_lost, axis=0)
    if how == "imputed":
        data["age"], options = data["age"].mask(rng.random(n) < 0.2), {"missing": dtr.Impute(3)}
    return data, stages, options


def _analysed(success: Any, n: int, errors: str, how: str, replicate: int) -> Row | None:
    """Whether each interval covers its truth. Sex has no effect, so no interaction is real."""
    scenario = dtr.scenarios.smart(n, response=RESPONSE, success=success, **ERRORS[errors])
    rng = np.random.default_rng([1, replicate])
    data, stages, options = _varied(scenario.sample(0, replicate), how, rng)
    regimes = {f"{a} {b}": [a, b] for a in RESPONSE for b in ("switch", "augment")}
    truths = np.array([_value(success, *each) for each in regimes.values()])
    pairs = np.subtract.outer(truths, truths)[np.triu_indices(4, 1)]
    second = [(1 - r) * (success[a]["switch"] - success[a]["augment"]) for a, r in RESPONSE.items()]
    main = [truths[2:].mean() - truths[:2].mean(), sum(second) / (2 - sum(RESPONSE.values()))]
    try:
        roles = {"surrogate": scenario.surrogate, "outcome": "y", **scenario.options}
        fit = designs.fit(data, stages, **roles, **{"method": "auto"} | options)
        only = {"measures": "risk_difference", "propensity": 0.5}
        effects, by_sex = fit.main_effects(**only), how and fit.main_effects(1, "sex", **only)
        # This is `value` and `test_regimes`, with the work that they share done once.
        asked = Values(fit._solved, regimes, "doubly_robust", 0.5, simultaneous=True)
        answers = asked.checked_answers()
        values, test = asked.figures(answers, 0.95), asked.test(answers)
    except dtr.Error:
        return None
    is_in = (effects["conf_low"] <= main) & (effects["conf_high"] >= main)
    are_in = (values["conf_low"] <= [*truths, *pairs]) & (values["conf_high"] >= [*truths, *pairs])
    return {
        "Covers the first main effect": is_in.iloc[0],
        "The second": is_in.iloc[1],
        "A regime's value": are_in[:4].mean(),
        "All six differences": are_in[4:].all(),
        "Finds that regimes differ": test["p_value"] < 0.05,
    } | ({"Finds an interaction": by_sex["p_interaction"].iloc[0] < 0.05} if how else {})


def _shares(analyse: Any, count: int) -> Row:
    with messy_trials.workers() as workers:
        found = list(workers.map(analyse, range(count), chunksize=25))
    shares = pd.DataFrame(filter(None, found)).astype(float).mean()
    return {k: f"{100 * share:.1f}" for k, share in shares.items()} | {"Failed": found.count(None)}


def stated_aims() -> Iterator[Row]:
    none, claims, both, _ = ERRORS
    for n, errors in ((150, claims), (150, both), (150, none), (300, claims), (600, both)):
        analyse = partial(_analysed, EQUAL, n, errors, "")
        yield {"n": n, "Outcome": errors} | _shares(analyse, REPLICATES)


def varied_aims() -> Iterator[Row]:
    none, claims, *_ = ERRORS
    tiny = "60 patients and no error"
    yield {"With": tiny} | _shares(partial(_analysed, EQUAL, 60, none, tiny), VARIED)
    for how in ("no prior", "two measurements", "15 clusters", "weights", "dropout", "imputed"):
        count = FEWER if how == "imputed" else VARIED
        yield {"With": how} | _shares(partial(_analysed, EQUAL, 200, claims, how), count)


def _rule_s_value(replicate: int) -> Row | None:
    scenario = dtr.scenarios.smart(200, response=RESPONSE, success=EQUAL, gamma10=0.1)
    data, stages, _ = _varied(
        scenario.sample(0, replicate), "", np.random.default_rng([1, replicate])
    )
    try:
        roles = {"surrogate": "y_star", "outcome": "y", **scenario.options}
        fit = designs.fit(data, stages, method="auto", **roles)
        row = fit.value(estimator="doubly_robust", propensity=0.5).iloc[0]
    except dtr.Error:
        return None
    return {
        "Covers the rule's value": row["conf_low"]
        <= _value(EQUAL, "A", "switch")
        <= row["conf_high"]
    }


def cross_fitted_aim() -> Iterator[Row]:
    yield _shares(_rule_s_value, FEWER)


def _messy(truths: list[float], replicate: int) -> Row | None:
    data = messy_trials.smoking(np.random.default_rng([0, replicate]), 500, {})
    try:
        fit = designs.fit(data, messy_trials.STAGES, surrogate="y_star", **messy_trials.RIGHT)
        table = fit.main_effects(propensity=0.5, measures="risk_difference")
    except dtr.Error:
        return None
    is_in = (table["conf_low"] <= truths) & (table["conf_high"] >= truths)
    return {"Covers the first main effect": is_in.iloc[0], "The second": is_in.iloc[1]}


def messy_aims() -> Iterator[Row]:
    everyone = messy_trials.smoking(np.random.default_rng(0), 2_000_000, {"is_clean": True})
    first, second = (everyone.groupby(name)["y"].mean() for name in ("first", "second"))
    truths = [first["varenicline"] - first["patch"], second["augment"] - second["continue"]]
    yield _shares(partial(_messy, truths), 300)


def _planned(case: tuple[str, Any, int, str]) -> Row:
    name, contrast, n, errors = case
    scenario = dtr.scenarios.smart(response=RESPONSE, success=UNEQUAL, **ERRORS[errors])
    shares = {"verified": scenario.parameters["validation_ratio"]} if ERRORS[errors] else {}
    row = dtr.plan(scenario, contrast=contrast).precision(n, **shares, simulate=PLANNED).iloc[0]
    return {"Aim": name, "n": n, "Outcome": errors} | _powers(row)


def _powers(row: Any) -> Row:
    return {
        "Forecast power, %": f"{100 * row['power']:.1f}",
        "Simulated": f"{100 * row['simulated_power']:.1f}",
        "Forecast SE over spread": f"{row['std_error'] / row['simulated_std_error']:.2f}",
        "Penalised": row["penalised"],
        "Failed": row["failed"],
    }


def planned_power() -> Iterator[Row]:
    none, claims, both, known = ERRORS
    apart, together = (["A", "augment"], ["B", "augment"]), (["A", "augment"], ["A", "switch"])
    cases = [
        ("first main effect", "a1", 300, none),
        ("first main effect", "a1", 300, claims),
        ("second main effect", "a2", 300, claims),
        ("second main effect", "a2", 600, known),
        ("regimes that start apart", apart, 300, none),
        ("regimes that start apart", apart, 300, both),
        ("regimes that start apart", apart, 600, both),
        ("regimes that start alike", together, 600, claims),
    ]
    with messy_trials.workers() as workers:
        yield from workers.map(_planned, cases)


def blip_power() -> Iterator[Row]:
    plan = dtr.plan(dtr.scenarios.two_stage(gamma10=0.2, gamma01=0.2))
    table = plan.precision([300, 600], 0.3, simulate=REPLICATES).query("term == 'z2'")
    for _, row in table.iterrows():
        yield {"n": row["n"], "Method": row["method"]} | _powers(row)


SECTIONS = (stated_aims, varied_aims, cross_fitted_aim, messy_aims, planned_power, blip_power)
