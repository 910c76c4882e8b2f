"""The public `Method`."""

import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax

from jaxdtr._common.errors import InputError
from jaxdtr._common.pickling import PicklesFunctions
from jaxdtr.core._problem.precision import in_float64
from jaxdtr.core._problem.problem import Problem


@dataclass(frozen=True)
class Method(PicklesFunctions):
    """An estimator of your own, to pass as ``method=`` or in `simulate`'s ``methods=``.

    It is compiled, and run on the data, on each resample and on each fold. It can be a decorator.

    Parameters
    ----------
    function : callable
        ``function(problem, key)``, in JAX, takes a `Problem` and a random key. It returns the
        coefficients of every stage, or ``(coefficients, covariance)``, as `Problem.backwards` does.
        With no covariance, errors come from the bootstrap alone. A replicate's key depends only on
        the seed and its number, and that of a single fit is ``jax.random.key(0)``.

        It may return a dict of ``"coefficients"`` and any of ``"covariance"``, ``"extras"`` and
        ``"rule"``. The extras are a dict of its own numbers. The rule is a function from the last
        stage's blip matrix to each patient's blip, or a list with one or None for each stage. With
        more than two arms it gives a column for each arm's effect. It decides who gets which arm.
    name : str, optional
        The label in results. The default is the function's name.
    columns : list of str, optional
        Further numeric columns of the data, for `Problem.columns`. The last stage needs them.
    penalty : optional
        The default for the ``penalty`` of `fit`, for a method that needs a prior.
    shrinks : str, optional
        What it shrinks and how, in words for the report. A joint test of shrunken terms has little
        power, so the tests of tailoring are then those of the fit without the method.

    Examples
    --------
    >>> import jaxdtr as dtr
    >>> @dtr.Method
    ... def ridge(p, key):
    ...     return p.backwards(p.solve(penalty=lambda b, rates: 5 * (b[-2:] ** 2).sum()))
    >>> ridge.name
    'ridge'
    """

    function: Callable[[Problem, jax.Array], Any]
    name: str = ""
    _: KW_ONLY
    columns: Sequence[str] | str = ()
    penalty: Any = None
    shrinks: str = ""

    def __post_init__(self) -> None:
        try:
            with suppress(ValueError):  # Some callables do not say what they take.
                inspect.signature(self.function).bind("problem", "key")
        except TypeError as error:
            raise InputError(
                f"A Method needs a function of (problem, key), not {self.function!r}: {error}."
            ) from error
        columns = (self.columns,) if isinstance(self.columns, str) else tuple(self.columns)
        object.__setattr__(self, "columns", columns)
        inner = getattr(self.function, "func", self.function)  # A partial has no name.
        usual = getattr(inner, "__name__", type(inner).__name__).replace("<lambda>", "method")
        object.__setattr__(self, "name", str(self.name or getattr(inner, "name", usual)))

    @in_float64
    def __call__(self, problem: Problem, key: jax.Array) -> Any:
        """Run the function, as within another method."""
        return self.function(problem, key)
