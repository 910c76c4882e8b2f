"""Scenarios with a known truth, one for each error model and kind of trial.

`accuracy.py` runs them at full size, and the tests run them small.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

import jaxdtr as dtr
from jaxdtr._common.refusals import ASSUMPTIONS

# Some designs are faulty on purpose, and a sound one's rare refusal must not end a long study.
fit = partial(dtr.fit, method="mle", accept=list(ASSUMPTIONS))

BASE = dtr.scenarios.two_stage(gamma10=0.15, gamma01=0.1)
Columns = dict[str, Any]


def reading(key: jax.Array, y: jax.Array, gamma10: Any, gamma01: Any) -> jax.Array:
    return jax.random.uniform(key, y.shape) < jnp.where(y, 1 - gamma01, gamma10)


def _variant(change: Callable[[jax.Array, Columns], Columns], **fields: Any) -> dtr.Scenario:
    """The paper's two-stage design, recorded in another way."""

    def generate(key: jax.Array, n: int, parameters: Any) -> Columns:
        keys = jax.random.split(key, 8)
        columns = BASE.generate(keys[0], n, parameters, {})
        return columns | change(keys[1:], columns)

    return replace(BASE, generate=generate, **fields)


def _varying(keys: jax.Array, c: Columns) -> Columns:
    odds = jnp.exp(-2 + 0.6 * c["x1"]), jnp.exp(-2 - 0.5 * c["a2"])
    gamma10, gamma01 = (each / (1 + sum(odds)) for each in odds)
    return {"y_star": reading(keys[0], c["y"], gamma10, gamma01), "g10": gamma10, "g01": gamma01}


def _unvalidated(_: jax.Array, c: Columns) -> Columns:
    return {"validated": jnp.zeros(len(c["y"]))}


def _external(keys: jax.Array, c: Columns) -> Columns:
    truth = jnp.arange(600) % 2 == 1
    read = reading(keys[0], truth, 0.15, 0.1)
    table = [[((truth == y) & (read == s)).sum() for s in (False, True)] for y in (False, True)]
    return _unvalidated(keys, c) | {"external": jnp.array(table)}


def _three_readings(keys: jax.Array, c: Columns, rates: Any) -> Columns:
    recorded = jax.random.uniform(keys[3], (3, len(c["y"]))) < np.array([[1], [0.8], [0.7]])
    readings = [reading(keys[k], c["y"], *rates[k]) for k in range(3)]
    return {f"s{k + 1}": jnp.where(recorded[k], readings[k], jnp.nan) for k in range(3)}


def _separate(keys: jax.Array, c: Columns) -> Columns:
    return _three_readings(keys, c, [(0.2, 0.1), (0.1, 0.25), (0.15, 0.15)]) | _unvalidated(keys, c)


def _shared(keys: jax.Array, c: Columns) -> Columns:
    return _three_readings(keys, c, [(0.2, 0.1)] * 3)


def _verified_by_report(keys: jax.Array, c: Columns) -> Columns:
    return {"validated": jax.random.bernoulli(keys[0], jnp.where(c["y_star"], 0.7, 0.1))}


def _verified_by_report_and_arm(keys: jax.Array, c: Columns) -> Columns:
    chance = jnp.where(c["y_star"], jnp.where(c["a2"] == 1, 0.9, 0.3), 0.2)
    return {"validated": jax.random.bernoulli(keys[0], chance)}


def _sampled_by_report(keys: jax.Array, c: Columns) -> Columns:
    chance = jnp.where(c["y_star"], 1.0, 0.5)
    return {"w": jax.random.bernoulli(keys[0], chance) / chance}


_READINGS = ["s1", "s2", "s3"]
ERROR_MODELS = {
    "rates depend on covariates": _variant(_varying, options={"rates": dtr.Rates("x1", "a2")}),
    "rates known for each patient": _variant(
        _varying, options={"rates": dtr.Rates(dtr.Known("g10"), dtr.Known("g01"))}
    ),
    "external table of 600": _variant(_external),
    "three readings, separate rates, no validation": _variant(
        _separate, surrogate=_READINGS, options={"rates": dtr.Rates(shared=False)}
    ),
    "three readings, shared rates": _variant(_shared, surrogate=_READINGS),
    "surrogate alone, n = 20,000": _variant(
        _unvalidated, n=20_000, options={"rates": dtr.Rates(from_surrogate=True)}
    ),
    "validated by report": _variant(_verified_by_report),
    "validated by report and arm": _variant(_verified_by_report_and_arm),
    "no false negatives": dtr.scenarios.two_stage(gamma10=0.15, gamma01=0.0),
}


def signs(key: jax.Array, count: int, n: int) -> jax.Array:
    return jax.random.rademacher(key, (count, n), float)


def outcomes(key: jax.Array, logit: jax.Array, noise: jax.Array | None = None) -> Columns:
    first, second = jax.random.split(key)
    y = (jax.random.uniform(first, logit.shape) if noise is None else noise) < jax.nn.sigmoid(logit)
    validated = jnp.arange(len(y)) % 10 < 3
    return {"y": y, "y_star": reading(second, y, 0.15, 0.1), "validated": validated}


def _responders(key: jax.Array, n: int, _: Any) -> Columns:
    keys = jax.random.split(key, 4)
    x, (a1, z, a2) = jax.random.normal(keys[0], (n,)), signs(keys[1], 3, n)
    responded = jax.random.bernoulli(keys[2], jax.nn.sigmoid(0.5 * a1 - 0.3))
    logit = 0.5 * x + jnp.where(
        responded, 0.6 + (0.2 - 0.3 * x) * a1, -0.5 + 0.3 * a1 + (0.2 + 0.7 * z) * a2
    )
    later = {"z": jnp.where(responded, jnp.nan, z), "a2": jnp.where(responded, jnp.nan, a2)}
    return {"x": x, "a1": a1, "responded": responded} | later | outcomes(keys[3], logit)


def _responders_truth() -> dict[tuple[int, str], float]:
    a1 = np.array([1, -1])
    chance = expit(0.5 * a1 - 0.3)
    mean = chance * (0.6 + 0.2 * a1) + (1 - chance) * (-0.5 + 0.3 * a1 + (0.9 + 0.5) / 2)
    first = {(1, "Intercept"): np.mean(mean * a1), (1, "x"): -0.3 * chance.mean()}
    return first | {(2, "Intercept"): 0.2, (2, "z"): 0.7}


# For each stage, a row for each arm: its main effect and its tailoring effect. Columns sum to 0.
_ARM_EFFECTS = np.array(
    [[[-0.3, 0.2], [0.1, -0.5], [0.2, 0.3]], [[0.0, -0.8], [-0.3, 0.1], [0.3, 0.7]]]
)


def _three_arms(key: jax.Array, n: int, _: Any) -> Columns:
    keys = jax.random.split(key, 4)
    x, z = jax.random.normal(keys[0], (n,)), signs(keys[1], 1, n)[0]
    a1, a2 = jax.random.randint(keys[2], (2, n), 0, 3)
    first, second = jnp.asarray(_ARM_EFFECTS[0])[a1].T, jnp.asarray(_ARM_EFFECTS[1])[a2].T
    logit = 0.4 * x + first[0] + first[1] * x + second[0] + second[1] * z
    return {"x": x, "z": z, "a1": a1, "a2": a2} | outcomes(keys[3], logit)


def _three_stages(key: jax.Array, n: int, _: Any) -> Columns:
    """Best play adds 0.4 to the second stage's main blip, and then 0.5 to the first's."""
    keys = jax.random.split(key, 3)
    x, (a1, a2, a3) = jax.random.normal(keys[0], (n,)), signs(keys[1], 3, n)
    logit = 0.3 * x + (-0.2 - 0.4 * x) * a1 + (0.1 + 0.9 * a1) * a2 + (0.4 + 0.8 * a2) * a3
    return {"x": x, "a1": a1, "a2": a2, "a3": a3} | outcomes(keys[2], logit)


def _clusters(key: jax.Array, n: int, _: Any) -> Columns:
    """Sites of 20 share a first treatment. A copula correlates outcomes and keeps their margins."""
    keys, site = jax.random.split(key, 4), jnp.arange(n) // 20
    x, shared, own = jax.random.normal(keys[0], (3, n))
    a1, z, a2 = signs(keys[1], 3, n)
    noise = jax.scipy.stats.norm.cdf(0.6 * shared[site] + 0.8 * own)
    logit = 0.5 * x + (0.3 - 0.4 * x) * a1[site] + (0.2 + 0.7 * z) * a2
    return {"site": site, "x": x, "z": z, "a1": a1[site], "a2": a2} | outcomes(
        keys[2], logit, noise
    )


TRIALS = {
    "responders not randomised again": dtr.Scenario(
        _responders,
        [dtr.Stage("a1", "x", "x"), dtr.Stage("a2", "x * a1", "z", eligible="responded == 0")],
        truth=_responders_truth(),
    ),
    "three arms at both stages": dtr.Scenario(
        _three_arms,
        [dtr.Stage("a1", "x", "x"), dtr.Stage("a2", "x * a1 + z", "z")],
        truth={
            (stage, f"{arm}: {term}"): _ARM_EFFECTS[stage - 1, arm, k]
            for stage, tailor in ((1, "x"), (2, "z"))
            for arm, (k, term) in product((1, 2), enumerate(("Intercept", tailor)))
        },
    ),
    "three stages": dtr.Scenario(
        _three_stages,
        [
            dtr.Stage("a1", "x", "x"),
            dtr.Stage("a2", "x * a1", "a1"),
            dtr.Stage("a3", "x * a1 + a1 * a2", "a2"),
        ],
        truth={
            (1, "Intercept"): 0.3,
            (1, "x"): -0.4,
            (2, "Intercept"): 0.5,
            (2, "a1"): 0.9,
            (3, "Intercept"): 0.4,
            (3, "a2"): 0.8,
        },
    ),
    "100 clusters of 20": dtr.Scenario(
        _clusters,
        [dtr.Stage("a1", "x", "x"), dtr.Stage("a2", "x * a1", "z")],
        truth={(1, "Intercept"): 0.3, (1, "x"): -0.4, (2, "Intercept"): 0.2, (2, "z"): 0.7},
        options={"cluster": "site"},
    ),
    "sampling weights": _variant(_sampled_by_report, options={"weights": "w"}),
    "probability pseudo-outcome": replace(
        BASE, truth=None, options={"pseudo_outcome": "probability"}
    ),
}

# Milder confounding than the paper's, whose propensities come within 0.001 of 0.
VALUE = dtr.scenarios.two_stage(gamma10=0.15, gamma01=0.1, zeta=(0.0, 0.5))


def true_value(
    first: Callable[[int], int], second: Callable[[int, int], int], effect: float = 1
) -> float:
    """The exact value in `VALUE`, its effects scaled, of ``first(z1)``, ``second(z2, a1)``."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    covariates, total = -0.5 + np.sqrt(3.25) * nodes, 0.0  # x1 + x2
    for z1, z2 in product((-1, 1), repeat=2):
        a1 = first(z1)
        logit = covariates + effect * ((0.25 + 0.5 * z2 + 0.5 * a1) * second(z2, a1) - 0.5 * a1)
        total += expit(z2 * 0.1 * (z1 + a1)) / 2 * np.average(expit(logit), weights=weights)
    return total


ALWAYS_1 = true_value(lambda _: 1, lambda *_: 1)


def value_errors(replicate: int, effect: float = 1) -> Any:
    """One data set's value table, with the truth of each row."""
    scaled = {
        "psi": [effect * np.array([0.25, 0.5, 0.5])],
        "beta": [(0, 1, 0, -0.5 * effect, 0, 1)],
    }
    data = VALUE.grid(**scaled)[0].sample(0, replicate)
    fit = dtr.fit(data, VALUE.stages, surrogate="y_star", outcome="y")
    psi = fit.tidy().query("component == 'blip'")["estimate"].to_numpy()
    rules = lambda z1: np.sign(psi[:2] @ [1, z1]), lambda z2, a1: np.sign(psi[2:] @ [1, z2, a1])
    truth = {
        "estimated": true_value(*rules, effect),
        "always 1": true_value(lambda _: 1, lambda *_: 1, effect),
    }
    truth["estimated - always 1"] = truth["estimated"] - truth["always 1"]
    table = fit.value({"estimated": None, "always 1": [1, 1]})
    return table.assign(truth=table["regime"].map(truth))
