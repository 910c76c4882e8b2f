"""A design to simulate from."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.checks import is_number, names_wrong_keywords, suggestion, whole_number
from jaxdtr._common.errors import InputError
from jaxdtr._common.limits import MOST_ROWS
from jaxdtr._common.pickling import PicklesFunctions, is_ours
from jaxdtr._model.arguments import make_settings
from jaxdtr._model.estimators.registry import (
    DEFAULT_CORRECTION,
    DEFAULT_LEARNER,
    correction_for,
    learner_for,
)
from jaxdtr._model.options.rates import Rates
from jaxdtr._model.options.settings import Settings, read_external
from jaxdtr._model.options.stage import Stage, as_stages
from jaxdtr._simulation.scenario.drawing import (
    EXTERNAL,
    Drawn,
    OnHost,
    draw_to_host,
    hide_outcome,
    is_numeric,
)

Truth = Mapping[tuple[int, str], float]
_PILOT_ROWS = 2000
PILOT_REPLICATE = 2**32 - 1  # No replicate of a simulation has this number.


@dataclass(frozen=True, eq=False)
class Scenario(PicklesFunctions):
    """A data-generating function in JAX, with the stages to fit to its data.

    For a function in NumPy, see `from_numpy`.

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
        The true blips by ``(stage, term)``, or a function from `parameters` to them. Every method
        on their scale is scored against them, whatever its model. The default is Q-learning on the
        true outcomes of a million simulated patients, with any weights in `options`. For methods
        that use G-estimation it is that, with these `stages` and any ``propensity`` in `options`;
        a stated truth is theirs if `options` has their ``learning``. It may hold any other term of
        `Simulation.summary` too, such as ``(0, "gamma10")``.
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
        parameters_of(self)

    @classmethod
    @names_wrong_keywords
    def from_numpy(
        cls,
        generate: Callable[..., Any],
        stages: Sequence[Stage],
        *,
        n: int = 2000,
        parameters: Mapping[str, Any] | None = None,
        truth: Truth | Callable[[Mapping[str, Any]], Truth] | None = None,
        surrogate: str | Sequence[str] | None = "y_star",
        outcome: str = "y",
        options: Mapping[str, Any] | None = None,
    ) -> "Scenario":
        """A scenario in ordinary Python. Its data are drawn on the host, and fitted on the device.

        Parameters
        ----------
        generate : callable
            ``generate(rng, n, parameters)`` returns a dict of columns or a DataFrame, with the
            special names and the optional fourth argument that `Scenario` describes. It must draw
            everything from `rng`, which is ``numpy.random.default_rng([seed, replicate])``.
            Covariates, treatments and parameters may be text.
        stages, n, parameters, truth, surrogate, outcome, options
            As in `Scenario`.

        Returns
        -------
        Scenario

        Examples
        --------
        >>> import jaxdtr as dtr
        >>> def generate(rng, n, parameters):
        ...     a = rng.choice(["drug", "placebo"], n)
        ...     return {"a": a, "y": rng.random(n) < 0.3 + 0.1 * (a == "drug")}
        >>> dtr.Scenario.from_numpy(generate, [dtr.Stage("a")], n=50).sample().shape
        (50, 2)
        """
        return cls(
            OnHost(generate) if callable(generate) else generate,
            stages,
            n=n,
            parameters=parameters or {},
            truth=truth,
            surrogate=surrogate,
            outcome=outcome,
            options=options or {},
        )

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
            is_list = isinstance(each, Sequence | np.ndarray) and not isinstance(each, str)
            if not is_list or not len(each):
                raise InputError(f"Give {name} as a list of values.")
        cells = [dict(zip(values, cell, strict=True)) for cell in product(*values.values())]
        return [
            replace(self, n=cell.pop("n", self.n), parameters={**self.parameters, **cell})
            for cell in cells
        ]


def parameters_of(scenario: Scenario) -> dict[str, Any]:
    """The parameters as the scenario's function is given them.

    They are float arrays for JAX. On the host, integers and text keep their types.
    """

    def given(value: Any) -> Any:
        if not isinstance(scenario.generate, OnHost):
            return np.asarray(value, float)
        if is_number(value) or isinstance(value, str | bool | None):
            return value
        is_plain = np.asarray(value).dtype.kind in "biuU"
        return np.asarray(value, None if is_plain else float)

    try:
        return {name: given(value) for name, value in scenario.parameters.items()}
    except (TypeError, ValueError) as error:
        raise InputError(f"A scenario's parameters must be numbers or arrays: {error}.") from error


def stated_truth(scenario: Scenario) -> Truth:
    truth = scenario.truth(scenario.parameters) if callable(scenario.truth) else scenario.truth
    is_keyed = isinstance(truth, Mapping) and all(
        isinstance(key, tuple) and len(key) == 2 for key in truth
    )
    if truth is not None and not is_keyed:
        raise InputError("A scenario's truth must be a dict by stage and term: {(1, 'x'): 0.4}.")
    return truth or {}


def census_of(scenario: Scenario) -> Any:
    """Any function of a built-in design that gives each kind of patient exactly its share."""
    function = inspect.unwrap(scenario.generate)
    return getattr(function, "census", None) if is_ours(function) else None


def as_census(scenario: Scenario) -> Scenario:
    census = census_of(scenario)
    return replace(scenario, generate=OnHost(census)) if census else scenario


def draw_pilot(scenario: Scenario, rows: int = _PILOT_ROWS, *, blind: bool) -> pd.DataFrame:
    """A sample of at least `rows` patients, from which a design's levels and truth are learnt.

    With `blind`, outcomes that were not validated are hidden.
    """
    return draw_frame(as_census(scenario), max(scenario.n, rows), 0, PILOT_REPLICATE, blind)


def draw_columns(scenario: Scenario, n: int, stream: tuple[int, int], forced: Any = None) -> Drawn:
    """One data set's columns on the host. `stream` is the seed and the replicate."""
    generate, parameters = scenario.generate, parameters_of(scenario)
    if isinstance(generate, OnHost):
        return generate.draw(n, stream, parameters, forced)
    return draw_to_host(generate, n, stream, parameters, forced)


def draw_frame(scenario: Scenario, n: int, seed: int, replicate: int, blind: bool) -> pd.DataFrame:
    stream = whole_number("seed", seed), whole_number("replicate", replicate, most=2**32 - 1)
    columns = draw_columns(scenario, n, stream)
    external = columns.pop(EXTERNAL, None)
    if scenario.outcome in columns and not is_numeric(columns[scenario.outcome]):
        raise InputError(f"In a scenario, code the outcome {scenario.outcome!r} as 0 and 1.")
    columns = hide_outcome(columns, scenario.outcome, np) if blind else columns
    frame = pd.DataFrame({name: _whole_if_so(values) for name, values in columns.items()})
    if external is not None:
        frame.attrs[EXTERNAL] = external.tolist()
    return frame


def _whole_if_so(values: Any) -> Any:
    is_whole = is_numeric(values) and (np.abs(values) < 2**53).all() and (values % 1 == 0).all()
    return values.astype(int) if is_whole else values


def settings_for(scenario: Scenario, options: Mapping[str, Any], frame: pd.DataFrame) -> Settings:
    """The settings of `fit` for one of the scenario's data sets."""
    roles = {"surrogate": scenario.surrogate, "outcome": scenario.outcome}
    merged: dict[str, Any] = {"stages": scenario.stages, **roles, **scenario.options, **options}
    # These options of a scenario apply only to the methods that use them.
    learner = learner_for(merged.get("learning", DEFAULT_LEARNER))
    if not learner.is_doubly_robust:
        merged.pop("propensity", None)
    correction = correction_for(merged.get("method", DEFAULT_CORRECTION))
    is_uncorrected = correction.requires or not merged["surrogate"]
    for name in {"validation_chance", "reference"} - options.keys() if is_uncorrected else ():
        merged.pop(name, None)
    if EXTERNAL in frame.attrs and merged["surrogate"] is not None:
        rates = merged.get("rates") or Rates()
        if not isinstance(rates, Rates):
            raise InputError("A scenario's external table needs one Rates, shared by all readings.")
        if None in (rates.gamma10, rates.gamma01):
            merged["rates"] = replace(rates, external=frame.attrs[EXTERNAL])
    return replace(read_external(make_settings(**merged), frame), is_drawn=True)
