"""Designs to simulate or plan: those of Liu and He, and a SMART that is given by its rates."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import sigmoid
from scipy.special import expit

from jaxdtr._common.checks import is_number
from jaxdtr._common.errors import InputError
from jaxdtr._model.options.rates import Rates
from jaxdtr._model.options.stage import Stage
from jaxdtr._simulation.scenario.scenario import Scenario, Truth
from jaxdtr._simulation.scenario.smart import Smart
from jaxdtr.core._fits.resampling import random_words
from jaxdtr.core._tuning.control import computed_once

__all__ = ["one_stage", "smart", "smoking_trial", "two_stage"]


def one_stage(
    n: int = 2000,
    *,
    validation_ratio: float = 0.3,
    gamma10: float = 0.1,
    gamma01: float = 0.1,
    beta: Sequence[float] = (1.0, 0.5, -1.0),
    psi: Sequence[float] = (0.5, -0.5),
    zeta: Sequence[float] = (1.0, -1.0),
) -> Scenario:
    """One decision, with ``x ~ N(1, 1)`` and `z` either -1 or +1.

    Parameters
    ----------
    n : int, default 2000
    validation_ratio : float, default 0.3
        The share of patients whose true outcome is seen.
    gamma10, gamma01 : float, default 0.1
        The misclassification rates.
    beta, psi : sequence of float
        ``logit P(y = 1) = beta . (1, z, x) + psi . (1, x) a``.
    zeta : sequence of float
        ``logit P(a = 1) = zeta . (1, x)``.

    Returns
    -------
    Scenario
        Its columns are x, z, a, y_star and y.
    """
    coefficients = {"beta": beta, "psi": psi, "zeta": zeta}
    parameters = _errors(validation_ratio, gamma10, gamma01) | coefficients
    stages = [Stage("a", treatment_free="z + x", blip="x")]
    _one_stage_truth(parameters)
    return Scenario(_one_stage, stages, n=n, parameters=parameters, truth=_one_stage_truth)


def two_stage(
    n: int = 2000,
    *,
    validation_ratio: float = 0.3,
    gamma10: float = 0.1,
    gamma01: float = 0.1,
    beta: Sequence[float] = (0.0, 1.0, 0.0, -0.5, 0.0, 1.0),
    psi: Sequence[float] = (0.25, 0.5, 0.5),
    zeta: Sequence[float] = (-0.8, 1.25),
    eta: Sequence[float] = (-0.5, 0.5),
    delta: Sequence[float] = (0.1, 0.1),
) -> Scenario:
    """Two confounded decisions, with ``x1 ~ N(0, 1)``, and `z1` and `z2` either -1 or +1.

    Parameters
    ----------
    n : int, default 2000
    validation_ratio : float, default 0.3
        The share of patients whose true outcome is seen.
    gamma10, gamma01 : float, default 0.1
        The misclassification rates.
    beta, psi : sequence of float
        ``logit P(y = 1) = beta . (1, x1, z1, a1, z1 a1, x2) + psi . (1, z2, a1) a2``.
    zeta : sequence of float
        ``logit P(a_j = 1) = zeta . (1, x_j)``.
    eta : sequence of float
        ``x2 ~ N(eta . (1, x1), 1)``.
    delta : sequence of float
        ``logit P(z2 = 1) = delta . (z1, a1)``.

    Returns
    -------
    Scenario
        Its columns are x1, z1, a1, x2, z2, a2, y_star and y. The true first-stage blip is computed
        exactly for the coefficients given.
    """
    coefficients = {"beta": beta, "psi": psi, "zeta": zeta, "eta": eta, "delta": delta}
    parameters = _errors(validation_ratio, gamma10, gamma01) | coefficients
    stages = [
        Stage("a1", treatment_free="x1 + z1", blip="z1"),
        Stage("a2", treatment_free="x1 + z1*a1 + x2", blip="z2 + a1"),
    ]
    _two_stage_truth(parameters)
    return Scenario(_two_stage, stages, n=n, parameters=parameters, truth=_two_stage_truth)


def smoking_trial(
    n: int = 168,
    *,
    validation_ratio: float = 0.0,
    gamma10: float = 0.075,
    gamma01: float = 0.0,
    beta: Sequence[float] = (-2.0, 0.2, 0.1, 0.1, -0.2, 0.2, -0.4, -0.2),
    psi: Sequence[float] = (0.6, -0.25, -0.15),
) -> Scenario:
    """A *simulated* stand-in for the paper's smoking-cessation trial, whose data are not public.

    The size, the even randomisation, the covariates, the rates and a quit rate near 13% follow
    the paper. The covariates' distributions and the coefficients are made up. With no validation
    sample, methods are given the `gamma10` and `gamma01` of this call as known.

    Parameters
    ----------
    n : int, default 168
    validation_ratio : float, default 0
    gamma10, gamma01 : float, default 0.075 and 0
    beta, psi : sequence of float
        ``logit P(y = 1) = beta . (1, age, female, bmi, diabetes, hypertension, cigarettes,
        years_smoked) + psi . (1, hypertension, years_smoked) a``. Continuous covariates are
        standard normal.

    Returns
    -------
    Scenario
    """
    parameters = _errors(validation_ratio, gamma10, gamma01) | {"beta": beta, "psi": psi}
    _smoking_truth(parameters)
    covariates = "age + female + bmi + diabetes + hypertension + cigarettes + years_smoked"
    return Scenario(
        _smoking_trial,
        [Stage("a", treatment_free=covariates, blip="hypertension + years_smoked")],
        n=n,
        parameters=parameters,
        truth=_smoking_truth,
        options={} if validation_ratio else {"rates": Rates(gamma10, gamma01)},
    )


def smart(
    n: int = 400,
    *,
    response: Mapping[Any, float] | float,
    success: Mapping[Any, Mapping[Any, Any]],
    gamma10: float = 0.0,
    gamma01: float = 0.0,
    validation_ratio: float = 0.5,
) -> Scenario:
    """A two-stage SMART with no covariates and even randomisation, from its rates alone.

    Parameters
    ----------
    n : int, default 400
    response : dict or float
        The share who respond to each first arm, or one share for all.
    success : dict
        For each first arm, the true chance of the outcome for a ``"responder"``, and under each
        second arm for those who do not respond. The second arms may differ between first arms. If
        responders are randomised again too, their entry is a dict by second arm.
    gamma10, gamma01 : float, default 0
        The misclassification rates. One that is 0 is taken as known. If both are, the outcome has
        no error, and there is no surrogate.
    validation_ratio : float, default 0.5
        The share whose true outcome is seen, if it has an error. With 0, the rates are known.

    Returns
    -------
    Scenario
        Its columns are a1, responded, a2, any y_star, and y. Its stages are saturated.

    Examples
    --------
    >>> import jaxdtr as dtr
    >>> success = {"A": {"responder": 0.5, "switch": 0.2, "augment": 0.3},
    ...            "B": {"responder": 0.5, "switch": 0.1, "augment": 0.5}}
    >>> list(dtr.scenarios.smart(response={"A": 0.3, "B": 0.4}, success=success).sample())
    ['a1', 'responded', 'a2', 'y']
    """
    design, parameters = Smart.with_rates(response, success)
    _check(_errors(validation_ratio, gamma10, gamma01))
    given = {"gamma10": gamma10, "gamma01": gamma01}
    erring = {name: rate for name, rate in given.items() if rate}
    if not erring:
        return Scenario.from_numpy(
            design, design.stages, n=n, parameters=parameters, surrogate=None
        )
    known: Any = {name: rate for name, rate in given.items() if not (rate and validation_ratio)}
    return Scenario.from_numpy(
        design,
        design.stages,
        n=n,
        parameters=parameters | erring | {"validation_ratio": validation_ratio},
        truth=_smart_truth,
        options={"rates": Rates(**known)} if known else {},
    )


def _smart_truth(p: Mapping[str, Any]) -> Truth:
    """The blips are left to be found from a census of the design."""
    _check({"gamma10": 0, "gamma01": 0, **p})
    return {}


def _errors(validation_ratio: float, gamma10: float, gamma01: float) -> dict[str, Any]:
    return {"validation_ratio": validation_ratio, "gamma10": gamma10, "gamma01": gamma01}


def _check(parameters: Mapping[str, Any], **lengths: int) -> None:
    """Refuse bad parameters. The truth functions call this, so every cell of a grid is checked."""
    for name in ("validation_ratio", "gamma10", "gamma01"):
        if not is_number(parameters[name]) or not 0 <= parameters[name] <= 1:
            raise InputError(f"{name} must be between 0 and 1, not {parameters[name]!r}.")
    if parameters["gamma10"] + parameters["gamma01"] >= 1:
        raise InputError("gamma10 + gamma01 must be below 1.")
    for name, length in lengths.items():
        if np.shape(parameters[name]) != (length,) or not np.isfinite(parameters[name]).all():
            raise InputError(f"{name} must be {length} numbers, not {parameters[name]!r}.")


def _dot(coefficients: jax.Array, *terms: Any) -> Any:
    return sum(coefficients[k] * term for k, term in enumerate(terms))


def _noise(key: jax.Array, n: int, normals: int, uniforms: int) -> tuple[jax.Array, jax.Array]:
    """Rows of normal and of uniform draws, made in single precision, which is ample and faster."""
    words = random_words(key, (normals + uniforms) * n).reshape(-1, n)
    uniform = ((words >> 9).astype(jnp.float32) + 0.5) * 2.0**-23
    normal = 2**0.5 * jax.lax.erf_inv(2 * uniform[:normals] - 1)
    return computed_once((normal.astype(float), uniform[normals:].astype(float)))


def _sign(uniform: jax.Array, chance: Any) -> jax.Array:
    return jnp.where(uniform < chance, 1.0, -1.0)


def _outcomes(logit: jax.Array, uniforms: jax.Array, p: Any) -> dict[str, jax.Array]:
    n, probability = len(logit), sigmoid(logit)
    y = uniforms[0] < probability
    y_star = uniforms[1] < jnp.where(y, 1 - p["gamma01"], p["gamma10"])
    # Patients are independent, so the first ones are a simple random sample.
    validated = jnp.arange(n) < jnp.round(p["validation_ratio"] * n)
    return {"y_star": y_star, "y": y, "validated": validated, "probability": probability}


def _one_stage(key: jax.Array, n: int, p: Any, forced: Any) -> dict[str, jax.Array]:
    normal, uniform = _noise(key, n, 1, 4)
    x, z = 1 + normal[0], _sign(uniform[0], 0.5)
    a = forced.get("a", _sign(uniform[1], sigmoid(_dot(p["zeta"], 1, x))))
    logit = _dot(p["beta"], 1, z, x) + _dot(p["psi"], 1, x) * a
    return {"x": x, "z": z, "a": a} | _outcomes(logit, uniform[2:], p)


def _one_stage_truth(p: Mapping[str, Any]) -> Truth:
    _check(p, beta=3, psi=2, zeta=2)
    return {(1, "Intercept"): p["psi"][0], (1, "x"): p["psi"][1]}


def _two_stage(key: jax.Array, n: int, p: Any, forced: Any) -> dict[str, jax.Array]:
    normal, uniform = _noise(key, n, 2, 6)
    x1, z1 = normal[0], _sign(uniform[0], 0.5)
    a1 = forced.get("a1", _sign(uniform[1], sigmoid(_dot(p["zeta"], 1, x1))))
    x2, z2 = _dot(p["eta"], 1, x1) + normal[1], _sign(uniform[2], sigmoid(_dot(p["delta"], z1, a1)))
    a2 = forced.get("a2", _sign(uniform[3], sigmoid(_dot(p["zeta"], 1, x2))))
    logit = _dot(p["beta"], 1, x1, z1, a1, z1 * a1, x2) + _dot(p["psi"], 1, z2, a1) * a2
    history = {"x1": x1, "z1": z1, "a1": a1, "x2": x2, "z2": z2, "a2": a2}
    return history | _outcomes(logit, uniform[4:], p)


def _two_stage_truth(p: Mapping[str, Any]) -> Truth:
    """The true blip coefficients of both stages.

    The first stage's are exact, because the mean of the best second-stage logit is linear in x1 and
    saturated in (z1, a1).
    """
    _check(p, beta=6, psi=3, zeta=2, eta=2, delta=2)
    psi, (z1, a1) = p["psi"], np.array([[1, 1, -1, -1], [1, -1, 1, -1]])
    chance = expit(p["delta"][0] * z1 + p["delta"][1] * a1)
    gain = chance * np.abs(psi[0] + psi[1] + psi[2] * a1)
    gain += (1 - chance) * np.abs(psi[0] - psi[1] + psi[2] * a1)
    return {
        (1, "Intercept"): float(p["beta"][3] + np.mean(gain * a1)),
        (1, "z1"): float(p["beta"][4] + np.mean(gain * a1 * z1)),
        (2, "Intercept"): psi[0],
        (2, "z2"): psi[1],
        (2, "a1"): psi[2],
    }


def _smoking_trial(key: jax.Array, n: int, p: Any, forced: Any) -> dict[str, jax.Array]:
    normal, uniform = _noise(key, n, 4, 6)
    patient = {
        "age": normal[0],
        "female": uniform[0] < 0.55,
        "bmi": normal[1],
        "diabetes": uniform[1] < 0.13,
        "hypertension": uniform[2] < 0.27,
        "cigarettes": normal[2],
        "years_smoked": 0.8 * normal[0] + 0.6 * normal[3],
    }
    a = forced.get("a", _sign(uniform[3], 0.5))
    blip = _dot(p["psi"], 1, patient["hypertension"], patient["years_smoked"])
    logit = _dot(p["beta"], 1, *patient.values()) + blip * a
    return patient | {"a": a} | _outcomes(logit, uniform[4:], p)


def _smoking_truth(p: Mapping[str, Any]) -> Truth:
    _check(p, beta=8, psi=3)
    terms = ("Intercept", "hypertension", "years_smoked")
    return {(1, term): value for term, value in zip(terms, p["psi"], strict=True)}
