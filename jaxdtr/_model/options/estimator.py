"""The extension point: an estimator is one patient's log-likelihood or estimating function."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import jax

from jaxdtr._common.checks import is_number, one_of
from jaxdtr._common.errors import InputError
from jaxdtr._common.pickling import PicklesFunctions
from jaxdtr.core._likelihood import logistic
from jaxdtr.core._study import LINEAR

PatientFunction = Callable[[dict[str, jax.Array], dict[str, jax.Array]], Any]


@dataclass(frozen=True)
class Parameter:
    """An estimator's own unconstrained parameter.

    Parameters
    ----------
    start : float
        Its starting value.
    formula : str, optional
        Makes it a linear function of these terms, with a value for each patient.
    """

    start: float = 0.0
    formula: str | None = None


@dataclass(frozen=True)
class Estimator(PicklesFunctions):
    """A model for the last stage, to pass as ``method=`` to `fit` or in ``methods=`` to `simulate`.

    Write one patient's contribution in JAX. Fitting, earlier stages, the sandwich and the
    bootstrap follow by automatic differentiation.

    Parameters
    ----------
    name : str
        The label in results.
    log_likelihood : callable, optional
        ``f(parameters, patient)`` returns a scalar. ``parameters["linear"]`` is the patient's
        linear predictor, treatment-free part plus blip. ``patient`` has ``"surrogate"`` and
        ``"outcome"``, NaN where not recorded, and any `columns`.
    estimating_function : callable, optional
        In place of a likelihood: ``f(parameters, patient)`` returns a dict with a residual for
        ``"linear"`` and for each of `parameters`, signed like a score. The equations solved are
        the sums over patients of each residual times its terms.
    parameters : mapping of str to float or Parameter, optional
        Further parameters, with their starting values.
    start : float, default 0
        The starting value of the linear predictor.
    rates : bool, default False
        Whether `parameters` is also to hold ``"gamma10"`` and ``"gamma01"``, from the ``rates=``
        of the fit. Every error model is then available to the estimator.
    columns : sequence of str, optional
        Further numeric columns for ``patient``.
    requires : sequence of {"surrogate", "outcome"}, optional
        Leave out patients who lack these.
    probability : callable, default the logistic function
        Turns the linear predictor into the probability of the true outcome. It must increase.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> def least_squares(parameters, patient):
    ...     return {"linear": patient["outcome"] - 1 / (1 + jnp.exp(-parameters["linear"]))}
    >>> estimator = Estimator("moments", estimating_function=least_squares, requires=["outcome"])
    """

    name: str
    log_likelihood: PatientFunction | None = None
    _: KW_ONLY
    estimating_function: PatientFunction | None = None
    parameters: Mapping[str, float | Parameter] = field(default_factory=dict)
    start: float = 0.0
    rates: bool = False
    columns: Sequence[str] = ()
    requires: Sequence[str] = ()
    probability: Callable[[jax.Array], jax.Array] = logistic

    def __post_init__(self) -> None:
        functions = [f for f in (self.log_likelihood, self.estimating_function) if f is not None]
        if len(functions) != 1 or not callable(functions[0]):
            raise InputError(
                "An Estimator needs one function: log_likelihood or estimating_function."
            )
        if self.probability is jax.nn.sigmoid:
            object.__setattr__(self, "probability", logistic)
        for option in ("columns", "requires"):
            names = getattr(self, option)
            object.__setattr__(self, option, (names,) if isinstance(names, str) else tuple(names))
        for required in self.requires:
            one_of("requires", required, ("surrogate", "outcome"))
        reserved = {LINEAR, "gamma10", "gamma01"} if self.rates else {LINEAR}
        taken = reserved & set(self.parameters) | {"surrogate", "outcome"} & set(self.columns)
        if taken:
            raise InputError(f"An Estimator supplies {taken.pop()!r} itself. Choose another name.")
        starts = [self.start, *(parameter.start for parameter in own_parameters(self).values())]
        if not all(is_number(start) and math.isfinite(start) for start in starts):
            raise InputError("Each starting value of an Estimator must be one finite number.")


def own_parameters(estimator: Estimator) -> dict[str, Parameter]:
    return {
        name: value if isinstance(value, Parameter) else Parameter(value)
        for name, value in estimator.parameters.items()
    }
