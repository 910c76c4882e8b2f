"""Scenarios in which the error, outcome or propensity model can each be right or wrong."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from designs import Columns, reading, signs
from scipy.special import expit

import jaxdtr as dtr

_PAPER = dtr.scenarios.one_stage()


def _recorded(key: jax.Array, y: jax.Array, gamma10: Any, gamma01: Any) -> Columns:
    """Those who report success are twice as likely to be validated."""
    first, second = jax.random.split(key)
    y_star = reading(first, y, gamma10, gamma01)
    chance = jnp.where(y_star, 0.4, 0.2)
    return {
        "y": y,
        "y_star": y_star,
        "validated": jax.random.bernoulli(second, chance),
        "pi": chance,
    }


def _unblinded(key: jax.Array, n: int, parameters: Any) -> Columns:
    """The paper's one stage, where those on +1 over-report and the others under-report."""
    first, second = jax.random.split(key)
    c = dict(_PAPER.generate(first, n, parameters, {}))
    lean = parameters["lean"] * c["a"]
    return c | _recorded(second, c["y"], 0.15 + lean, 0.15 - lean) | {"y_all": c["y"]}


def _curved(key: jax.Array, n: int, parameters: Any, forced: Any) -> Columns:
    """Squares drive both the risk and the treatments. The second decision has three arms."""
    keys = jax.random.split(key, 7)
    (x1, x2), (z2,) = jax.random.uniform(keys[0], (2, n), minval=-1), signs(keys[1], 1, n)
    treated = jax.random.bernoulli(keys[2], jax.nn.sigmoid(-1 + x1 + 3 * x1**2))
    a1 = forced.get("a1", 2.0 * treated - 1)
    again = jax.random.bernoulli(keys[3], 0.7 - 0.1 * a1)
    logits = jnp.stack([0 * x2, -1 + 3 * x2**2, 0.5 + x2 - 2 * x2**2], axis=1)
    a2 = forced.get("a2", jax.random.categorical(keys[4], logits))
    gains = jnp.stack([0 * z2, 0.04 + 0.06 * z2, 0.02 - 0.06 * z2])
    regret = gains.max(axis=0) - gains[jnp.asarray(a2, int), jnp.arange(n)]
    risk = 0.35 + 0.2 * (x1**2 + x2**2) + (0.03 + 0.08 * x1) * a1 + jnp.where(again, -regret, 0.1)
    y, lean = jax.random.bernoulli(keys[5], risk), parameters["lean"] * a1
    history = {"x1": x1, "a1": a1, "again": again, "x2": x2, "z2": z2}
    history |= {"a2": jnp.where(again, a2, jnp.nan), "probability": risk}
    return history | _recorded(keys[6], y, 0.2 + lean, 0.1 - lean / 2)


def _stages(squares: bool) -> list[dtr.Stage]:
    first, both = (" + I(x1^2)", " + I(x1^2) + I(x2^2)") if squares else ("", "")
    later = f"x1 * a1 + x2{both}"
    return [
        dtr.Stage("a1", f"x1{first}", "x1"),
        dtr.Stage("a2", later, "z2", eligible="again", ineligible=later),
    ]


UNBLINDED = replace(_PAPER, generate=_unblinded, parameters={**_PAPER.parameters, "lean": 0.1})
TREATMENT_FREE = {"right": _stages(True), "wrong": _stages(False)}
PROPENSITY = {"right": ["x1 + I(x1^2)", "x2 + I(x2^2)"], "wrong": ["x1", "x2"]}
CURVED = dtr.Scenario(
    _curved,
    TREATMENT_FREE["right"],
    parameters={"lean": 0.0},
    truth={(1, "Intercept"): 0.04, (1, "x1"): 0.08}
    | {
        (2, "1: Intercept"): 0.02,
        (2, "1: z2"): 0.06,
        (2, "2: Intercept"): 0.0,
        (2, "2: z2"): -0.06,
    },
    options={"learning": "g_estimation", "propensity": PROPENSITY["right"]},
)


def _curved_logit(key: jax.Array, n: int, parameters: Any) -> Columns:
    keys = jax.random.split(key, 4)
    x = jax.random.uniform(keys[0], (n,), minval=-2, maxval=2)
    a = 2.0 * jax.random.bernoulli(keys[1], jax.nn.sigmoid(-0.6 + 0.3 * x + 0.5 * x**2)) - 1
    y = jax.random.bernoulli(keys[2], jax.nn.sigmoid(-1.2 + 0.5 * x + 0.6 * x**2 + 0.4 * a))
    lean = parameters["lean"] * a
    return {"x": x, "a": a} | _recorded(keys[3], y, 0.15 + lean, 0.15 - lean)


SQUARES = {"right": "x + I(x^2)", "wrong": "x"}
CURVED_LOGIT = dtr.Scenario(
    _curved_logit,
    [dtr.Stage("a", SQUARES["right"])],
    parameters={"lean": 0.0},
    truth={(1, "Intercept"): 0.4},
)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(60)
_LOGITS = -1.2 + _NODES + 2.4 * _NODES**2
RISK_DIFFERENCE = np.average(expit(_LOGITS + 0.4) - expit(_LOGITS - 0.4), weights=_WEIGHTS)


def reported_trial(
    seed: int,
    gamma10: tuple[float, float] = (0.1, 0.1),
    gamma01: tuple[float, float] = (0.1, 0.1),
    validated: tuple[float, float] = (0.3, 0.3),
    square: float = 0.0,
    share_z: float = 0.5,
    site_spread: float = 0.0,
    n: int = 1000,
) -> pd.DataFrame:
    """For the test of constant rates. Rates are by arm, and the shares validated by reading."""
    rng, site = np.random.default_rng(seed), np.arange(n) % 40
    x, z = rng.normal(size=n), 1 * (rng.random(n) < share_z)
    a = site % 2 if site_spread else rng.integers(2, size=n)
    y = rng.random(n) < expit(-1.3 + 0.7 * x + 0.6 * a + square * (x**2 - 1 + (2 * a - 1) * z))
    rate = np.where(y, np.take(gamma01, a), np.take(gamma10, a))
    y_star = 1 * (y ^ (rng.random(n) < rate * (1 + site_spread * rng.uniform(-1, 1, 40)[site])))
    truth = np.where(rng.random(n) < np.take(validated, y_star), y, np.nan)
    columns = {"x": x, "z": z, "a": a, "y_star": y_star, "y": truth, "site": site}
    return pd.DataFrame(columns | {"w": rng.uniform(0.3, 2, n)})
