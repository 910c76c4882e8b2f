"""A rule that a user's method returns as a function, which need not be linear."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdtr.core._problem.precision import in_float64
from jaxdtr.core._solvers.traced import Traced, traced
from jaxdtr.core._study import StageData


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rule:
    """The function for one patient. It holds what it learnt, so it outlives the method's run."""

    of_patient: Traced

    @classmethod
    def of(cls, function: Callable[[Array], Any], stage: StageData) -> Self:
        terms = jnp.zeros(sum(len(blip.tailoring) for blip in stage.blips))
        return cls(traced("rule", lambda row: 1.0 * function(row[None])[0], None, terms))

    @in_float64
    def __call__(self, tailoring: Any) -> Any:
        """Each patient's blip, or a row of their arms' effects, from their blip's terms."""
        scores = _each(self.of_patient, tailoring)
        return scores if isinstance(scores, jax.core.Tracer) else np.asarray(scores)


@jax.jit
def _each(function: Traced, tailoring: Array) -> Array:
    return jax.vmap(function)(tailoring)
