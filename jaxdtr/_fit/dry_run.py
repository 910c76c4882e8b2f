"""Trying a user's estimator before it is fitted, to turn its slips into clear errors."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdtr._common.checks import listing
from jaxdtr._common.errors import FitError, InputError
from jaxdtr._fit.batch.kernel import call, float64
from jaxdtr._fit.padding import pad_study
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.options.settings import Settings
from jaxdtr.core._outcome import natural_parameters
from jaxdtr.core._study import LINEAR, Model, Study

_STEPS = 0.05 * 2.0 ** np.arange(8)
_SHIFTS = np.concatenate([-_STEPS[::-1], [0], _STEPS])


def check_estimator(analysis: Analysis) -> list[float]:
    """Return the function's value for one patient, by which a checkpoint can tell it changed."""
    settings, study = analysis.settings, analysis.study
    method, model = settings.method, settings.model
    if method.is_built_in:
        return []
    patient, known = jax.tree.map(lambda rows: rows[0], (study.patients, study.known_by_patient))
    values = study.known | known | dict.fromkeys(model.names, np.float64(0.3))

    def contribution(values: Any, patient: Any) -> Any:
        return model.function(model.natural(values), patient)

    try:
        with float64():
            result = jax.device_get(jax.jit(contribution)(values, patient))
    except KeyError as error:
        raise InputError(
            f"The estimator {method.name!r} asked for {error}. Declare it in the Estimator's "
            "parameters= or columns=, or set rates=True for gamma10 and gamma01."
        ) from error
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"The estimator {method.name!r} cannot be compiled. Use jax.numpy in place of NumPy "
            f"and math, and jnp.where in place of if. ({str(error).splitlines()[0]})"
        ) from error
    scalars = all(leaf.shape == () for leaf in jax.tree.leaves(result))
    if model.is_likelihood and getattr(result, "shape", None) != ():
        raise InputError(f"The log-likelihood of {method.name!r} must return one number.")
    has_keys = isinstance(result, dict) and set(result) == set(model.names)
    if not model.is_likelihood and not (has_keys and scalars):
        raise InputError(
            f"The estimating function of {method.name!r} must return a dict with one number for "
            f"each of {listing(model.names)}."
        )
    if model.is_likelihood:
        _check_sign(settings, study)
    return [float(leaf) for leaf in jax.tree.leaves(result)]


def _check_sign(settings: Settings, study: Study) -> None:
    """With one linear predictor for everyone, a log-likelihood has a peak and a loss a valley."""
    totals = call(_log_likelihood_by_shift, (settings.model,), pad_study(study))
    totals = np.clip(totals[~np.isnan(totals)], -1e300, 1e300)
    steps = np.sign(np.round(np.diff(totals), 6))
    if (
        (steps := steps[steps != 0]).size
        and steps[0] < 0 < steps[-1]
        and (np.diff(steps) >= 0).all()
    ):
        raise FitError(
            f"The log-likelihood of {settings.method.name!r} has the wrong sign: it is least where "
            "the fit is best. jaxdtr maximises it, so return the log-likelihood, not its negative.",
            "wrong_sign",
        )


def _log_likelihood_by_shift(model: Model, study: Study) -> jax.Array:
    start, weights = natural_parameters(model, study, study.starts[0]), study.weights_at(-1)

    def total(shift: jax.Array) -> jax.Array:
        each = jax.vmap(model.function)(start | {LINEAR: start[LINEAR] + shift}, study.patients)
        return jnp.where(weights > 0, each * weights, 0.0).sum()

    return jax.lax.map(total, _SHIFTS)
