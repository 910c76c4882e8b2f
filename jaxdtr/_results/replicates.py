"""What a bootstrap and a bias analysis share: many refits, some of which may have failed."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxdtr._display import Caution, Printable, plots
from jaxdtr._fitting import describe_failures, failure_counts
from jaxdtr._tidy import Layout, blips_only

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Replicates(Printable):
    """`_values` has a row for each replicate, laid out as `_layout` says."""

    status: pd.DataFrame
    _layout: Layout
    _values: np.ndarray

    @cached_property
    def failures(self) -> pd.Series:
        """The number of failed replicates, by cause."""
        return failure_counts(self.status["status"])

    def tidy(self) -> pd.DataFrame:
        """The columns of ``fit.tidy()``, from the replicates."""
        raise NotImplementedError

    def plot(self) -> "Figure":
        """A histogram of each blip's replicates, with its estimate and interval."""
        return self._plot(on_screen=True)

    def _plot(self, on_screen: bool) -> "Figure":
        draws = self._values[:, self._layout.where(component="blip")]
        return plots.distributions(blips_only(self.tidy()), draws, on_screen)

    def _failure_note(self) -> Caution | str:
        failures = describe_failures(self.status["status"], "replicates")
        return Caution(failures) if failures else "No replicate failed."


def usual_name(layout: Layout) -> str:
    return "percentile (earlier stages: basic)" if layout.is_earlier.any() else "percentile"
