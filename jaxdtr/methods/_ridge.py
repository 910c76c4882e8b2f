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
        return released + coefficients @ tailoring @ coefficients / spread**2 / 2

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
    """Two matrices for the last stage's coefficients, and the number of tailoring coefficients.

    The first gives the coefficients with each tailoring term held at its mean. The second is the
    quadratic form that sums the variances of the terms' effects. It takes every arm, and all of a
    category's levels together, so that neither a first arm nor a first level is special.
    """
    design, prefix = p.stages[-1].design, f"stage{len(p.stages)}.blip."
    unit, places, intercept = (
        np.eye(design.shape[1]),
        defaultdict[Any, Any](lambda: defaultdict(list)),
        -1,
    )
    for k, label in enumerate(p.labels[-len(unit) :]):
        if label.startswith(prefix) and label.endswith("Intercept"):
            intercept, arm = k, label.removesuffix("Intercept")
        elif label.startswith(prefix) and intercept < 0:
            raise dtr.InputError("The last blip needs its intercept, to shrink towards.")
        elif label.startswith(prefix):
            group = re.findall(r"^\[.*\] |$", arm.removeprefix(prefix))[0]
            term = re.sub(r"\[T\..*?\]", "", label.removeprefix(arm))
            places[group, term][intercept].append(k)
    if not places:
        raise dtr.InputError("The last blip has no tailoring terms to shrink.")
    untailored, form, count = jnp.asarray(unit), jnp.zeros_like(unit), 0
    for by_arm in places.values():  # One term in one group of options.
        intercepts, terms = np.array(list(by_arm)), np.array(list(by_arm.values()))
        codes = design[:, intercepts]
        squares = (codes**2).sum(axis=1)
        values = (
            jnp.einsum("nal,na->nl", design[:, terms], codes) / jnp.maximum(squares, 1)[:, None]
        )
        weights = p.weights * (squares > 0) / (p.weights @ (squares > 0))
        centred = values - (means := weights @ values)
        untailored = untailored.at[terms, terms].set(0.0).at[intercepts[:, None], terms].set(means)
        arms = (np.eye(len(terms)) + 1) * len(terms) / (len(terms) + 1)
        own = np.ix_(terms.ravel(), terms.ravel())
        form, count = (
            form.at[own].set(jnp.kron(arms, centred.T * weights @ centred)),
            count + terms.size,
        )
    return untailored, form, count
