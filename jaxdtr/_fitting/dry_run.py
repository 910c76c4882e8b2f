"""Tracing a user's estimator once on one patient, to turn its slips into clear errors."""

from typing import Any

import jax
import numpy as np

from jaxdtr._batch import float64
from jaxdtr._errors import InputError
from jaxdtr._options import listing
from jaxdtr._specification import Settings, is_built_in
from jaxdtr.core._engine import Study


def check_estimator(settings: Settings, study: Study) -> list[float]:
    """Return the function's value for one patient, by which a checkpoint can tell it changed."""
    method, model = settings.method, settings.model
    if is_built_in(method):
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
    return [float(leaf) for leaf in jax.tree.leaves(result)]
