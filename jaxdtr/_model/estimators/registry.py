"""The estimators that can be chosen by name. A line here is all the registration that one needs.

Each is imported when it is first used, so that the command's help needs no JAX.
"""

from collections.abc import Mapping
from dataclasses import fields
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from jaxdtr._common.checks import one_of
from jaxdtr._common.errors import InputError
from jaxdtr._common.pickling import as_it_stands

if TYPE_CHECKING:
    from jaxdtr._model.options.estimator import Correction, Learner

AUTO = "auto"  # the first correction, with the options that the study shows a need for
# From each name to "module:object". The first is the default.
CORRECTIONS = {
    "mle": "likelihood:MLE",
    "design_based": "design_based:DESIGN_BASED",
    "naive": "naive:NAIVE",
    "validation": "validation_only:VALIDATION",
}
LEARNERS = {
    "q_learning": "q_learning:Q_LEARNING",
    "g_estimation": "g_estimation:G_ESTIMATION",
}
DEFAULT_CORRECTION, DEFAULT_LEARNER = next(iter(CORRECTIONS)), next(iter(LEARNERS))
USUAL_METHODS = ("mle", "naive", "validation")  # what a simulation compares unless told otherwise
BENCHMARK = "true_outcome"  # Only a simulation knows every patient's.
# Those of `jaxdtr.methods` that need no argument, and so can be chosen by a flag.
RIVALS = ("soft_threshold", "hard_threshold", "firth", "simex", "imputed_outcome", "ridge")
_IMPLIED = {"ordinary": "validation_only:ORDINARY"}  # A fit may record it, but nobody chooses it.


def correction_for(method: Any) -> "Correction":
    """From what was given as ``method=``: a name, or a user's `Estimator` or `Method`."""
    from jaxdtr._model.options.estimator import Estimator, UsersEstimator
    from jaxdtr._model.options.method import Method

    if isinstance(method, Method):
        return _load("users_method:correction_by")(method)
    if is_shipped(method) or (isinstance(method, str) and method in RIVALS):
        name = getattr(method, "__name__", method)
        raise InputError(f"Give that method as jaxdtr.methods.{name}(), with the brackets.")
    if callable(method):
        raise InputError("method= cannot be a bare function. Wrap it in jaxdtr.Method.")
    if isinstance(method, Estimator):
        return UsersEstimator(
            **{each.name: as_it_stands(getattr(method, each.name)) for each in fields(Estimator)}
        )
    name = one_of("method", method, (AUTO, *CORRECTIONS))
    return _load(CORRECTIONS[DEFAULT_CORRECTION if name == AUTO else name])


def is_shipped(function: Any) -> bool:
    return str(getattr(function, "__module__", "")).startswith("jaxdtr.methods")


def learner_for(learning: Any) -> "Learner":
    return _load(LEARNERS[one_of("learning", learning, LEARNERS)])


def look_of(described: Mapping[str, Any]) -> tuple[str, int | None]:
    """From a fit's described settings, its name in plots and any place in their palette."""
    method, learner = described["method"], learner_for(described.get("learning", DEFAULT_LEARNER))
    if not learner.is_default:
        is_plain = method == DEFAULT_CORRECTION
        return (learner.name, learner.colour) if is_plain else (f"{learner.name}, {method}", None)
    place = (CORRECTIONS | _IMPLIED).get(method)
    return method, _load(place).colour if place else None


def _load(place: str) -> Any:
    return resolve_name(f"{__package__}.{place}")
