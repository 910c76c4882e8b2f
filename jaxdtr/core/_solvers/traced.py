"""A user's function as data, so that a solver is compiled once for all the numbers that it reads.

``jax.jit`` knows a function by its identity. A new lambda is then compiled again, and an old one
keeps the values that its globals first had. Tracing is quick, so here the function is traced on
every call, and is known by its operations.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxdtr._common.errors import InputError


@dataclass(frozen=True)
class _Operations:
    signature: Any
    jaxpr: Any = field(compare=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Traced:
    """A pytree that is called as the function was. Its leaves are what the function closed over."""

    operations: _Operations = field(metadata={"static": True})
    arrays: list[Any]
    scalars: list[Any]

    def __call__(self, *arguments: Any) -> Any:
        jaxpr, scalars = self.operations.jaxpr, iter(self.scalars)

        def current(atom: Any) -> Any:
            return Literal(next(scalars), atom.aval) if isinstance(atom, Literal) else atom

        steps = [step.replace(invars=list(map(current, step.invars))) for step in jaxpr.eqns]
        jaxpr = jaxpr.replace(eqns=steps, outvars=list(map(current, jaxpr.outvars)))
        return jax.core.eval_jaxpr(jaxpr, self.arrays, *arguments)[0]


def traced(name: str, function: Callable[..., Any], shape: Any, *arguments: Any) -> Traced:
    """Trace a function whose result must have any `shape` given. The user knows it as `name`."""
    # The lambda is new, so JAX cannot hand back an earlier trace.
    closed, result = jax.make_jaxpr(lambda *at: function(*at), return_shape=True)(*arguments)
    if not hasattr(result, "shape") or shape not in (None, result.shape):
        wanted = "a number for each patient" if shape != () else "one number, such as a sum"
        raise InputError(f"{name} must return {wanted}.")
    jaxpr, places, scalars = closed.jaxpr, dict[Any, int](), []

    def described(atom: Any) -> Any:
        if isinstance(atom, Literal):
            scalars.append(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
            return atom.aval
        return places.setdefault(atom, len(places)), atom.aval

    # An inner program is compared by identity, so one that is traced afresh is compiled afresh.
    signature = [
        tuple(map(described, (*jaxpr.constvars, *jaxpr.invars))),
        *(
            (step.primitive, *step.params.items(), *map(described, (*step.invars, *step.outvars)))
            for step in jaxpr.eqns
        ),
        tuple(map(described, jaxpr.outvars)),
    ]
    return Traced(_Operations(tuple(signature), jaxpr), list(closed.consts), scalars)
