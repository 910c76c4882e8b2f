"""Drawing from a scenario that is written in JAX, and refusing one that only seems to be."""

import dis
import inspect
import random
from collections import OrderedDict
from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise
from types import FunctionType, ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdtr._common.errors import InputError
from jaxdtr._common.pickling import closed_over, codes_in, is_ours, own_functions
from jaxdtr._fit.batch.kernel import call, float64
from jaxdtr._simulation.scenario.columns import Drawn, generated
from jaxdtr.core._fits.resampling import replicate_key

_SEEDING = {"default_rng", "RandomState", "rvs"}
_USE_NUMPY = (
    "To write it in NumPy, use Scenario.from_numpy(generate, stages), whose "
    "generate(rng, n, parameters) draws from rng."
)


def draw(
    generate: Callable[..., Any], n: int, key: jax.Array, parameters: Any, forced: Any = None
) -> Drawn:
    """The columns as floats, inside compiled code."""
    columns = generated(generate, key, n, parameters, forced)
    return {name: jnp.asarray(values, float) for name, values in columns.items()}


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
    """What NumPy draws while a function is traced is a constant of the compiled program.

    Fresh draws make two traces differ. Seeded ones do not, so they are found by name.
    A callback runs for each replicate, and may seed NumPy from the key.
    """

    def program() -> str:
        def columns(parameters: Any) -> Drawn:
            return draw(inspect.unwrap(generate), n, jax.random.key(0), parameters)

        with float64():
            return jax.jit(columns).lower({k: np.zeros(shape) for k, shape in shapes}).as_text()

    first = program()
    is_seeded = "callback" not in first and any(map(_names_random, own_functions(generate)))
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
