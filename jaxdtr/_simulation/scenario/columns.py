"""What a scenario's function is given, and the columns that it must return."""

import inspect
from collections.abc import Callable, Mapping
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.arrays import ArrayModule
from jaxdtr._common.errors import InputError

Drawn = dict[str, Any]
VALIDATED, PROBABILITY, EXTERNAL = "validated", "probability", "external"


@lru_cache(16)
def accepts_forced(generate: Callable[..., Any]) -> bool:
    """A fourth argument with a default of its own is the user's, unless it has that name."""
    fourth = next(islice(inspect.signature(generate).parameters.values(), 3, None), None)
    if fourth is None or fourth.kind not in (fourth.POSITIONAL_ONLY, fourth.POSITIONAL_OR_KEYWORD):
        return False
    is_blank = fourth.default is None or (
        isinstance(fourth.default, Mapping) and not fourth.default
    )
    return fourth.name == "forced" or fourth.default is fourth.empty or is_blank


def generated(
    generate: Callable[..., Any], source: Any, n: int, parameters: Any, forced: Any
) -> Drawn:
    """`source` is a JAX key or a NumPy generator."""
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
    seen = {
        name: values for name, values in columns.items() if name not in (VALIDATED, PROBABILITY)
    }
    if VALIDATED in columns and outcome in columns:
        seen[outcome] = xp.where(columns[VALIDATED] == 1, columns[outcome], xp.nan)
    return seen
