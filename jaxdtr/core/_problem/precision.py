"""Float64 for a call that is made outside any JAX transformation, whatever the user's settings."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxdtr._common.platforms import unrounded_products

Function = TypeVar("Function", bound=Callable[..., Any])


def in_float64(function: Function) -> Function:
    """Where float64 is off, compute in it all the same and return NumPy arrays.

    Under ``jit``, ``vmap`` or ``grad`` the two precisions cannot be mixed, so the caller's holds.
    """

    @wraps(function)
    @unrounded_products()
    def precise(*arguments: Any, **keywords: Any) -> Any:
        with jax.core.eval_context():
            untransformed = get_opaque_trace_state()
        if jax.enable_x64.value or get_opaque_trace_state() != untransformed:
            return function(*arguments, **keywords)
        with jax.enable_x64(True):
            return jax.tree.map(np.asarray, function(*arguments, **keywords))

    return cast(Function, precise)
