"""A design to simulate from."""

import inspect
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxdtr._arrays import ArrayModule
from jaxdtr._batch import call
from jaxdtr._errors import InputError
from jaxdtr._limits import MOST_ROWS
from jaxdtr._options import suggestion, whole_number
from jaxdtr._pickling import PicklesFunctions
from jaxdtr._specification import Stage, as_stages
from jaxdtr.core._engine import replicate_key

Truth = Mapping[tuple[int, str], float]
VALIDATED, PROBABILITY, EXTERNAL = "validated", "probability", "external"


@dataclass(frozen=True, eq=False)
class Scenario(PicklesFunctions):
    """A data-generating function in JAX, with the stages to fit to its data.

    Parameters
    ----------
    generate : callable
        ``generate(key, n, parameters)`` returns a dict of numeric columns of length `n`, with the
        true `outcome` for *everyone*. Three names are special: ``"validated"`` marks whose outcome
        the analyst sees (everyone's by default); ``"probability"`` is the true chance of the
        outcome; ``"external"`` is another study's 2 x 2 table, drawn afresh. To be scored by
        `Simulation.prediction`, it takes a fourth argument, a dict of treatments to give in place
        of the drawn ones: ``a1 = forced.get("a1", drawn)``.
    stages : list of Stage
        The working model. Its formulas cannot learn from the data, as ``scale`` and ``bs`` do.
    n : int, default 2000
        Patients in each data set.
    parameters : mapping of str to number or array, optional
        Passed to `generate`. Scenarios that differ only in these share one compilation.
    truth : mapping or callable, optional
        The true blips by ``(stage, term)``, or a function from `parameters` to them. The default
        is Q-learning on the true outcomes of a million simulated patients, with any weights
        in `options`. For methods that use G-estimation it is that, with these `stages` and any
        ``propensity`` in `options`; a stated truth is theirs if `options` has their ``learning``.
    surrogate, outcome : default "y_star" and "y"
        As in `fit`.
    options : mapping, optional
        Further options of `fit` for every method, such as ``rates`` or ``cluster``.
    """

    generate: Callable[..., Mapping[str, Any]]
    stages: Sequence[Stage]
    _: KW_ONLY
    n: int = 2000
    parameters: Mapping[str, Any] = field(default_factory=dict)
    truth: Truth | Callable[[Mapping[str, Any]], Truth] | None = None
    surrogate: str | Sequence[str] | None = "y_star"
    outcome: str = "y"
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not callable(self.generate):
            raise InputError(
                "A Scenario's first argument is its function, generate(key, n, parameters)."
            )
        object.__setattr__(self, "stages", list(as_stages(self.stages)))
        object.__setattr__(self, "n", whole_number("n", self.n, least=2, most=MOST_ROWS))
        numeric_parameters(self)

    def sample(self, seed: int = 0, replicate: int = 0) -> pd.DataFrame:
        """One data set, as the analyst would see it.

        Parameters
        ----------
        seed, replicate : int, default 0
            It is the data set that ``simulate(..., seed=seed)`` uses for that replicate.

        Returns
        -------
        DataFrame
            Ready for `fit`. Any external table is in ``attrs["external"]``.
        """
        return draw_frame(self, self.n, seed, replicate, blind=True)

    def grid(self, **values: Sequence[Any]) -> list["Scenario"]:
        """A scenario for every combination of these values of `n` or of the parameters.

        Examples
        --------
        >>> import jaxdtr as dtr
        >>> len(dtr.scenarios.one_stage().grid(n=[500, 2000], gamma10=[0.1, 0.2, 0.3]))
        6
        """
        known = ["n", *self.parameters]
        for name, each in values.items():
            if name not in known:
                raise InputError(
                    f"The scenario has no parameter {name!r}.{suggestion(name, known)}"
                )
            if not isinstance(each, Sequence | np.ndarray) or not len(each):
                raise InputError(f"Give {name} as a list of values.")
        cells = [dict(zip(values, cell, strict=True)) for cell in product(*values.values())]
        return [
            replace(self, n=cell.pop("n", self.n), parameters={**self.parameters, **cell})
            for cell in cells
        ]


def numeric_parameters(scenario: Scenario) -> dict[str, np.ndarray]:
    try:
        return {name: np.asarray(value, float) for name, value in scenario.parameters.items()}
    except (TypeError, ValueError) as error:
        raise InputError(f"A scenario's parameters must be numbers or arrays: {error}.") from error


def accepts_forced(generate: Callable[..., Any]) -> bool:
    return len(inspect.signature(generate).parameters) > 3


def draw(
    generate: Callable[..., Any], n: int, key: jax.Array, parameters: Any, forced: Any = None
) -> dict[str, Any]:
    """The generator's columns, as floats."""
    extra = [dict(forced or {})] if accepts_forced(generate) else []
    columns = generate(key, n, parameters, *extra)
    if not isinstance(columns, Mapping):
        raise InputError("A scenario's function must return a dict of columns.")
    for name, values in columns.items():
        if jnp.shape(values) != ((2, 2) if name == EXTERNAL else (n,)):
            raise InputError(
                f"The scenario's {name!r} has shape {jnp.shape(values)}, with n = {n}."
            )
    return {name: jnp.asarray(values, float) for name, values in columns.items()}


def hide_outcome(columns: dict[str, Any], outcome: str, xp: ArrayModule) -> dict[str, Any]:
    """The columns as the analyst sees them."""
    seen = {
        name: values for name, values in columns.items() if name not in (VALIDATED, PROBABILITY)
    }
    if VALIDATED in columns and outcome in columns:
        seen[outcome] = xp.where(columns[VALIDATED] == 1, columns[outcome], xp.nan)
    return seen


def _draw_in_order(generate: Any, n: int, parameters: Any, seed: Any, replicate: Any) -> Any:
    return OrderedDict(draw(generate, n, replicate_key(seed, replicate), parameters))


def draw_frame(scenario: Scenario, n: int, seed: int, replicate: int, blind: bool) -> pd.DataFrame:
    numbers = (
        whole_number("seed", seed),
        np.uint32(whole_number("replicate", replicate, most=2**32 - 1)),
    )
    try:
        columns = call(
            _draw_in_order, (scenario.generate, n), numeric_parameters(scenario), *numbers
        )
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "The scenario's function cannot be compiled. Use jax.numpy and jax.random, and "
            f"jnp.where in place of if. ({str(error).splitlines()[0]})"
        ) from error
    external = columns.pop(EXTERNAL, None)
    frame = pd.DataFrame(hide_outcome(columns, scenario.outcome, np) if blind else columns)
    frame = frame.astype(
        {
            name: int
            for name in frame
            if ((frame[name] % 1 == 0) & (frame[name].abs() < 2**53)).all()
        }
    )
    if external is not None:
        frame.attrs[EXTERNAL] = external.tolist()
    return frame
