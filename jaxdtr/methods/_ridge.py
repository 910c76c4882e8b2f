"""Ridge on the last stage's tailoring terms, averaged over its strength."""

import re
from collections import defaultdict
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdtr as dtr

_SPREADS = np.array([0.01, 0.05, 0.1, 0.2, 0.4, 0.8])


def ridge() -> dtr.Method:
    """Shrink every tailoring term of the last stage, by as much as the data call for.

    It is for many candidate tailoring variables. Each term, standardised, has a normal prior about
    0. The fits at six spreads of that prior, from 0.01 to 0.8, are averaged by their evidence, so
    it needs no folds. The other terms and the arms' mean effect keep the fit's own prior, which is
    ``penalty="small_trial"`` by default. Earlier stages' blips are not shrunk.

    Returns
    -------
    Method
        Its covariance is the posterior's. Report its rule and that rule's value; it does not show
        which variables matter.
    """
    what = "the last stage's tailoring terms by a normal prior, averaged over its spread"
    return dtr.Method(_ridge, "ridge", penalty="small_trial", shrinks=what)


def _ridge(p: dtr.Problem, key: Array) -> Any:
    untailored, tailoring, count = _split(p)

    def penalty(spread: Array, coefficients: Array, _: Array) -> Array:
        # The tailoring terms are taken out of the fit's prior, and given their own.
        released = p.log_prior(coefficients) - p.log_prior(untailored @ coefficients)
        return released + ((tailoring @ coefficients / spread) ** 2).sum() / 2

    def fit_at(spread: Array) -> tuple[Array, Array, Array]:
        last = p.solve(penalty=partial(penalty, spread))
        return last.log_evidence - count * jnp.log(spread), last.coefficients, last.covariance

    evidence, modes, covariances = jax.lax.map(fit_at, _SPREADS)
    weights = jax.nn.softmax(evidence)
    fit_at(jnp.exp(weights @ np.log(_SPREADS)))  # A solve outside the loop gives the fit its rates.
    deviations = modes - (mean := weights @ modes)
    covariance = jnp.tensordot(weights, covariances, 1) + deviations.T * weights @ deviations
    return p.backwards((mean, covariance))


def _split(p: dtr.Problem) -> tuple[Array, Array, int]:
    """Two maps of the last stage's coefficients, and the number of tailoring coefficients.

    The first gives the coefficients with each tailoring term held at its mean. The second gives
    each arm's standardised tailoring effects, the first arm's too, so that no arm is special.
    """
    design, prefix = p.stages[-1].design, f"stage{len(p.stages)}.blip."
    unit, places, intercept = np.eye(design.shape[1]), defaultdict(list), -1
    for k, label in enumerate(p.labels[-len(unit) :]):
        if label.startswith(prefix) and label.endswith("Intercept"):
            intercept, arm = k, label.removesuffix("Intercept")
        elif label.startswith(prefix) and intercept < 0:
            raise dtr.InputError("The last blip needs its intercept, to shrink towards.")
        elif label.startswith(prefix):
            group = re.findall(r"^\[.*\] |$", arm.removeprefix(prefix))[0]
            places[group, label.removeprefix(arm)].append((k, intercept))
    if not places:
        raise dtr.InputError("The last blip has no tailoring terms to shrink.")
    untailored, rows = jnp.asarray(unit), []
    for pairs in places.values():  # One term in one group of options, with a pair for each arm.
        terms, intercepts = np.transpose(pairs)
        squares = (design[:, intercepts] ** 2).sum(axis=1)
        values = (design[:, terms] * design[:, intercepts]).sum(axis=1) / jnp.maximum(squares, 1)
        weights = p.weights * (squares > 0)
        mean = jnp.average(values, weights=weights)
        size = jnp.sqrt(jnp.average((values - mean) ** 2, weights=weights))
        untailored = untailored.at[terms, terms].set(0.0).at[intercepts, terms].set(mean)
        arms = np.vstack([unit[terms], -unit[terms].sum(axis=0)])
        rows.append(size * np.sqrt(len(terms) / len(arms)) * arms)
    return untailored, jnp.concatenate(rows), sum(map(len, places.values()))
