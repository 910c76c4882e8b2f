"""Drawing a scenario's columns: on the device if it is written in JAX, or else on the host."""

import dis
import inspect
import random
import threading
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice, pairwise
from types import FunctionType, ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxdtr._common.arrays import ArrayModule
from jaxdtr._common.errors import InputError
from jaxdtr._common.pickling import closed_over, codes_in, is_ours, reachable_functions
from jaxdtr._fit.batch.kernel import call, float64
from jaxdtr.core._fits.resampling import replicate_key
from jaxdtr.core._tuning.control import with_stored_noise

Drawn = dict[str, Any]
VALIDATED, PROBABILITY, EXTERNAL = "validated", "probability", "external"
_SEEDING = {"default_rng", "RandomState", "rvs"}
_USE_NUMPY = (
    "To write it in NumPy, use Scenario.from_numpy(generate, stages), whose "
    "generate(rng, n, parameters) draws from rng."
)
_one_at_a_time = threading.RLock()  # A user's function need not be safe in threads.


@lru_cache(16)
def accepts_forced(generate: Callable[..., Any]) -> bool:
    """Whether the function's fourth argument takes forced treatments.

    One with a default other than None or an empty dict does so only if it is named ``forced``.
    """
    fourth = next(islice(inspect.signature(generate).parameters.values(), 3, None), None)
    if fourth is None or fourth.kind not in (fourth.POSITIONAL_ONLY, fourth.POSITIONAL_OR_KEYWORD):
        return False
    default = fourth.default
    is_blank = default is None or (isinstance(default, Mapping) and not default)
    return fourth.name == "forced" or default is fourth.empty or is_blank


def generated(
    generate: Callable[..., Any], source: Any, n: int, parameters: Any, forced: Any
) -> Drawn:
    """Call a scenario's function and check its columns. `source` is a JAX key or a NumPy rng."""
    extra = [dict(forced or {})] if accepts_forced(generate) else []
    columns = generate(source, n, parameters, *extra)
    if isinstance(columns, pd.DataFrame):
        table = {name: columns.attrs[name] for name in (EXTERNAL,) if name in columns.attrs}
        columns = dict(columns.items()) | table
    if not isinstance(columns, Mapping):
        raise InputError("A scenario's function must return a dict of columns.")
    for name, values in columns.items():
        if np.shape(values) != ((2, 2) if name == EXTERNAL else (n,)):
            raise InputError(
                f"The scenario's {name!r} has shape {np.shape(values)}, with n = {n}. Each column "
                "needs n values, for any n that the function is given."
            )
    return dict(columns)


def hide_outcome(columns: Drawn, outcome: str, xp: ArrayModule) -> Drawn:
    """The columns as the analyst sees them."""
    seen = {k: values for k, values in columns.items() if k not in (VALIDATED, PROBABILITY)}
    if VALIDATED in columns and outcome in columns:
        seen[outcome] = xp.where(columns[VALIDATED] == 1, columns[outcome], xp.nan)
    return seen


def draw(
    generate: Callable[..., Any], n: int, key: jax.Array, parameters: Any, forced: Any = None
) -> Drawn:
    """The columns as floats, inside compiled code."""

    def columns() -> Drawn:
        drawn = generated(generate, key, n, parameters, forced)
        return OrderedDict((name, jnp.asarray(values, float)) for name, values in drawn.items())

    return dict(with_stored_noise(columns))


def _draw_in_order(generate: Any, n: int, parameters: Any, forced: Any, *stream: Any) -> Any:
    return OrderedDict(draw(generate, n, replicate_key(*stream), parameters, forced))


def draw_to_host(
    generate: Callable[..., Any], n: int, stream: tuple[int, int], parameters: Any, forced: Any
) -> Drawn:
    try:
        if not is_ours(generate):
            _refuse_numpy(generate, tuple((k, v.shape) for k, v in parameters.items()), n)
        numbers = parameters, forced, stream[0], np.uint32(stream[1])
        return call(_draw_in_order, (generate, n), *numbers)
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "The scenario's function cannot be compiled. Use jax.numpy and jax.random, and "
            f"jnp.where in place of if. {_USE_NUMPY} ({str(error).splitlines()[0]})"
        ) from error
    except (AttributeError, TypeError) as error:
        if "Tracer" not in str(error) and "JitTracer" not in repr(getattr(error, "obj", "")):
            raise
        raise InputError(
            f"The scenario's function is given a JAX key and JAX numbers. {_USE_NUMPY} "
            f"({str(error).splitlines()[0]})"
        ) from error


@lru_cache(64)
def _refuse_numpy(generate: Callable[..., Any], shapes: Any, n: int) -> None:
    """Refuse a JAX scenario that draws from NumPy, as those draws are compiled in as constants.

    Unseeded draws make two traces differ. Seeded ones do not, so they are found by the names that
    the code uses. A callback is allowed: it runs for each replicate, and may seed NumPy from the
    key.
    """

    def program() -> str:
        def columns(parameters: Any) -> Drawn:
            return draw(inspect.unwrap(generate), n, jax.random.key(0), parameters)

        with float64():
            return jax.jit(columns).lower({k: np.zeros(shape) for k, shape in shapes}).as_text()

    first = program()
    is_seeded = "callback" not in first and any(map(_names_random, reachable_functions(generate)))
    if is_seeded or first != program():
        raise InputError(
            "The scenario's function draws random numbers from NumPy or Python. It is compiled "
            "once, so every replicate would get the same ones. Draw them from the key, with "
            f"jax.random; or if they are meant to be fixed, pass them in parameters. {_USE_NUMPY}"
        )


def _names_random(function: FunctionType) -> bool:
    scope = function.__globals__ | closed_over(function)
    for code in codes_in(function.__code__):
        if _SEEDING & set(code.co_names) or {"random", "seed"} <= set(code.co_names):
            return True
        for step, then in pairwise(dis.get_instructions(code)):
            value = scope.get(step.argval) if step.opname in ("LOAD_GLOBAL", "LOAD_DEREF") else None
            if _is_random(value) or (value is np and then.argval == "random"):
                return True
    return False


def _is_random(value: Any) -> bool:
    if isinstance(value, ModuleType):
        return value in (np.random, random)
    owner = getattr(value, "__self__", value)
    kinds = np.random.Generator, np.random.RandomState, random.Random
    return isinstance(owner, kinds) or any(value is k for k in (np.random.default_rng, *kinds))


@dataclass(frozen=True)
class OnHost:
    """Marks a scenario's function as one that is called for each data set, and never compiled."""

    __wrapped__: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        return self.__wrapped__(*arguments)

    def draw(self, n: int, stream: Sequence[int], parameters: Any, forced: Any = None) -> Drawn:
        """The columns, with numbers as floats and text as text. `stream` seeds the generator."""
        copies = {k: v.copy() if isinstance(v, np.ndarray) else v for k, v in parameters.items()}
        with _one_at_a_time:
            columns = generated(self, np.random.default_rng(list(stream)), n, copies, forced)
            return {name: _column(name, values) for name, values in columns.items()}

    def check_randomness(self, n: int, parameters: Any) -> None:
        first, again, other = (self._frame(n, replicate, parameters) for replicate in (0, 0, 1))
        if differing := [name for name in first if not first[name].equals(again.get(name))]:
            raise InputError(
                f"The scenario's {differing[0]!r} differs between two draws with the same seed, so "
                "methods would not see the same data. Draw everything from the rng that the "
                "function is given, as in rng.normal(size=n) or rvs(random_state=rng)."
            )
        if first.equals(other):
            raise InputError(
                "The scenario's function gives every replicate the same data. Draw from the rng "
                "that it is given, and set no seed of your own."
            )

    def _frame(self, n: int, replicate: int, parameters: Any) -> pd.DataFrame:
        columns = self.draw(n, (0, replicate), parameters)
        return pd.DataFrame({k: values for k, values in columns.items() if k != EXTERNAL})


def is_numeric(values: Any) -> bool:
    return values.dtype.kind in "biuf"


def _column(name: str, values: Any) -> Any:
    """A copy of one column, since a function may fill the same array each time."""
    values = values if hasattr(values, "dtype") else np.asarray(values)
    if is_numeric(values):
        is_pandas = hasattr(values, "to_numpy")
        return np.array(values.to_numpy(float, na_value=np.nan) if is_pandas else values, float)
    return pd.Series(values, name=name, copy=True).reset_index(drop=True).infer_objects()
