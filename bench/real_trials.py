"""Scenarios for trials as they are run: options by history, deaths, dropout and small samples."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from designs import Columns, outcomes, reading, signs
from scipy.special import expit, logit

import jaxdtr as dtr

# Arm 0 is the combination. Non-responders to arm 1 may switch to 2, and those to 2 may switch to 1.
_SUCCESS = np.array([[np.nan] * 3, [0.30, np.nan, 0.55], [0.40, 0.25, np.nan]])


def _switch_or_augment(key: jax.Array, n: int, _: Any, forced: Any) -> Columns:
    keys = jax.random.split(key, 3)
    first, second = signs(keys[0], 2, n)
    a1, responded = forced.get("a1", 1.5 + first / 2), jax.random.bernoulli(keys[1], 0.3, (n,))
    a2 = forced.get("a2", jnp.where(second > 0, 0, 3 - a1))
    chance = jnp.where(responded, 0.6, jnp.asarray(_SUCCESS)[a1.astype(int), a2.astype(int)])
    history = {"a1": a1, "responded": responded, "a2": jnp.where(responded, jnp.nan, a2)}
    return history | outcomes(keys[2], jax.scipy.special.logit(chance)) | {"probability": chance}


def _own_options(key: jax.Array, n: int, _: Any) -> Columns:
    """Responders stop (0) or go on (1); the others have three rescue arms."""
    keys = jax.random.split(key, 5)
    x, (a1, z) = jax.random.normal(keys[0], (n,)), signs(keys[1], 2, n)
    responded = jax.random.bernoulli(keys[2], jax.nn.sigmoid(0.4 * a1 - 0.2))
    pick = jax.random.randint(keys[3], (n,), 0, 6)
    a2 = jnp.where(responded, pick % 2, 2 + pick % 3)
    main, tailored = jnp.array([[-0.2, 0.2, 0.0, -0.3, 0.3], [-0.7, 0.7, -0.8, 0.1, 0.7]])[:, a2]
    linear = 0.5 * x + 0.2 * a1 + jnp.where(responded, 0.4, -0.6) + main + tailored * z
    history = {"x": x, "a1": a1, "responded": responded, "z": z, "a2": a2}
    return history | outcomes(keys[4], linear)


def _own_options_truth() -> dict[tuple[int, str], float]:
    responds = expit(0.4 * np.array([1, -1]) - 0.2)
    gain = (0.4 + (0.9 + 0.5) / 2) - (-0.6 + (1.0 + 0.8) / 2)
    second = {"[responded] 1": (0.2, 0.7), "[not responded] 3": (-0.3, 0.1)}
    second["[not responded] 4"] = (0.3, 0.7)
    return {(1, "Intercept"): 0.2 + gain * (responds[0] - responds[1]) / 2} | {
        (2, f"{arm}: {term}"): effect
        for arm, effects in second.items()
        for term, effect in zip(("Intercept", "z"), effects, strict=True)
    }


def _deaths_and_cures(key: jax.Array, n: int, _: Any, forced: Any) -> Columns:
    """The first arm that kills more also helps the survivors more."""
    keys = jax.random.split(key, 3)
    (a1, z, a2), fate = signs(keys[0], 3, n), jax.random.uniform(keys[1], (n,))
    a1, a2 = forced.get("a1", a1), forced.get("a2", a2)
    died, cured = fate < 0.2 + 0.1 * a1, fate > 0.9
    drawn, is_open = outcomes(keys[2], 0.7 * a1 + (0.2 + 0.7 * z) * a2), ~died & ~cured
    later = {"z": z, "a2": a2, "y_star": drawn["y_star"]}
    return (
        drawn
        | {"a1": a1, "died": died, "cured": cured, "y": jnp.where(is_open, drawn["y"], cured)}
        | {name: jnp.where(is_open, values, jnp.nan) for name, values in later.items()}
    )


def by_z(patients: Any) -> Any:
    """The best second arm in `DEATHS_AND_CURES`."""
    return patients["z"]


def best_with_deaths(a1: int) -> float:
    """The chance of success after this first arm, under the best second one."""
    return 0.1 + (0.7 - 0.1 * a1) * expit(0.7 * a1 + np.array([0.9, 0.5])).mean()


_PAPER = dtr.scenarios.two_stage(gamma10=0.15, gamma01=0.15)


def _dropouts(by_outcome: bool, key: jax.Array, n: int, parameters: Any) -> Columns:
    """The second dropout follows x2, which the model has, or a sign w of the outcome to come."""
    keys = jax.random.split(key, 4)
    c = dict(_PAPER.generate(keys[0], n, parameters, {}))
    c["w"] = c["y"] - 0.5 + jax.random.normal(keys[1], (n,))
    drive = c["w"] * (1 + c["a2"]) if by_outcome else c["x2"] * (1 + c["a1"])
    first = jax.random.bernoulli(keys[2], jax.nn.sigmoid(2 + 0.5 * c["x1"] + 0.4 * c["a1"]))
    second = first & jax.random.bernoulli(keys[3], jax.nn.sigmoid(1.2 + 0.5 * drive))
    stayed = dict.fromkeys(["x2", "z2", "a2", "w"], first) | dict.fromkeys(["y", "y_star"], second)
    return c | {name: jnp.where(rows, c[name], jnp.nan) for name, rows in stayed.items()}


def _no_effects(key: jax.Array, n: int, _: Any) -> Columns:
    keys = jax.random.split(key, 6)
    (x, x2), a1 = jax.random.normal(keys[0], (2, n)), signs(keys[1], 1, n)[0]
    again = jax.random.bernoulli(keys[2], jnp.where(a1 > 0, 0.8, 0.3))
    a2 = jnp.where(again, jax.random.randint(keys[3], (n,), 0, 3), jnp.nan)
    drawn = outcomes(keys[4], jnp.full(n, logit(0.4)))
    history = {"a1": a1, "again": again, "x": x, "x2": x2, "a2": a2}
    return history | drawn | {"y_star": reading(keys[5], drawn["y"], 0.1, 0.1)}


def _few_sites(key: jax.Array, n: int, parameters: Any) -> Columns:
    """Whole sites are randomised, and the treatment does nothing."""
    keys, site = jax.random.split(key, 2), jnp.arange(n) % parameters["sites"].astype(int)
    x, z, shared = jax.random.normal(keys[0], (3, n))
    history = {"site": site, "x": x, "z": z, "a": 2 * (site % 2) - 1}
    return history | outcomes(keys[1], -0.5 + 0.5 * x + 0.5 * shared[site])


def _few_verified(key: jax.Array, n: int, parameters: Any) -> Columns:
    keys = jax.random.split(key, 4)
    x, a = jax.random.normal(keys[0], (n,)), signs(keys[1], 1, n)[0]
    y = outcomes(keys[2], parameters["intercept"] + 0.7 * x + a * (0.4 - 0.3 * x))["y"]
    y_star = reading(keys[3], y, 0.08, 0.08)
    return {"x": x, "a": a, "y": y, "y_star": y_star, "validated": jnp.arange(n) < 40}


def value_of_treating(intercept: float) -> float:
    """In `FEW_VERIFIED`, if everyone gets +1."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    return np.average(expit(intercept + 0.4 + 0.4 * nodes), weights=weights)


SWITCH_OR_AUGMENT = dtr.Scenario(
    _switch_or_augment,
    [
        dtr.Stage("a1"),
        dtr.Stage("a2", eligible="not responded", options={"a1 == 1": [2, 0], "a1 == 2": [1, 0]}),
    ],
    truth={
        (1, "Intercept"): 0.7 * (logit(0.40) - logit(0.55)) / 2,
        (2, "[a1 == 1] 0: Intercept"): (logit(0.30) - logit(0.55)) / 2,
        (2, "[a1 == 2] 0: Intercept"): (logit(0.40) - logit(0.25)) / 2,
    },
)
OWN_OPTIONS = dtr.Scenario(
    _own_options,
    [
        dtr.Stage("a1", "x"),
        dtr.Stage("a2", "x + a1", "z", options={"responded": [0, 1], "not responded": [2, 3, 4]}),
    ],
    truth=_own_options_truth(),
)
DEATHS_AND_CURES = dtr.Scenario(
    _deaths_and_cures,
    [dtr.Stage("a1"), dtr.Stage("a2", "a1", "z", settled={"died": 0, "cured": 1})],
    truth={
        (1, "Intercept"): (logit(best_with_deaths(1)) - logit(best_with_deaths(-1))) / 2,
        (2, "Intercept"): 0.2,
        (2, "z"): 0.7,
    },
)
DROPOUT_BY_HISTORY = replace(_PAPER, generate=partial(_dropouts, False))
DROPOUT_BY_OUTCOME = replace(
    _PAPER, generate=partial(_dropouts, True), options={"dropout": ["x1 + a1", "w * a2"]}
)
LARGE = {
    "switch or augment": SWITCH_OR_AUGMENT,
    "responders have other options": OWN_OPTIONS,
    "deaths and cures": DEATHS_AND_CURES,
    "dropout by history": DROPOUT_BY_HISTORY,
    "dropout by the outcome to come, weighted": DROPOUT_BY_OUTCOME,
}

_TERMS = ("Intercept", "x", "x2")
NO_EFFECTS = dtr.Scenario(
    _no_effects,
    [dtr.Stage("a1"), dtr.Stage("a2", "a1 + x + x2", "x + x2", eligible="again")],
    n=600,
    truth={(1, "Intercept"): 0.0} | {(2, f"{arm}: {t}"): 0.0 for arm in (1, 2) for t in _TERMS},
)
FEW_SITES = dtr.Scenario(
    _few_sites,
    [dtr.Stage("a", "x + z", "x + z")],
    n=480,
    parameters={"sites": 8},
    truth={(1, term): 0.0 for term in ("Intercept", "x", "z")},
    options={"cluster": "site"},
)
FEW_VERIFIED = dtr.Scenario(
    _few_verified,
    [dtr.Stage("a", "x", "x")],
    n=300,
    parameters={"intercept": -1.3},
    truth={(1, "Intercept"): 0.4, (1, "x"): -0.3},
)
