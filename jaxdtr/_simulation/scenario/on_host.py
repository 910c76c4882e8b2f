"""Drawing from a scenario that is written in NumPy."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.errors import InputError
from jaxdtr._simulation.scenario.columns import EXTERNAL, Drawn, generated

_one_at_a_time = threading.RLock()  # A user's function need not be safe in threads.


@dataclass(frozen=True)
class OnHost:
    """Marks a scenario's function as one that is called for each data set, and never compiled."""

    __wrapped__: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        return self.__wrapped__(*arguments)

    def draw(self, n: int, stream: Sequence[int], parameters: Any, forced: Any = None) -> Drawn:
        """Numbers become floats, and text stays text. `stream` seeds the generator."""
        own = {k: v.copy() if isinstance(v, np.ndarray) else v for k, v in parameters.items()}
        with _one_at_a_time:
            columns = generated(self, np.random.default_rng(list(stream)), n, own, forced)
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
    """A copy, since a function may fill the same array each time."""
    values = values if hasattr(values, "dtype") else np.asarray(values)
    if is_numeric(values):
        is_pandas = hasattr(values, "to_numpy")
        return np.array(values.to_numpy(float, na_value=np.nan) if is_pandas else values, float)
    return pd.Series(values, name=name, copy=True).reset_index(drop=True).infer_objects()
