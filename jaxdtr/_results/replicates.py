"""What a bootstrap and a bias analysis share: many refits, some of which may have failed."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdtr._common.notes import Note
from jaxdtr._fit.failures import describe_failures, failure_counts
from jaxdtr._fit.intervals import chosen_terms
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.estimators.registry import look_of
from jaxdtr._model.matrices.layout import Layout
from jaxdtr._results.display import plots
from jaxdtr._results.display.canvas import OFF_SCREEN, Look
from jaxdtr._results.display.document import Printable
from jaxdtr._results.display.items import Picture, Section

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Replicates(Printable):
    """`_values` has a row for each replicate, laid out as `_layout` says."""

    status: pd.DataFrame
    _analysis: Analysis
    _layout: Layout
    _values: np.ndarray

    @cached_property
    def failures(self) -> pd.Series:
        """The number of failed replicates, by cause."""
        return failure_counts(self.status["status"])

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The columns of ``fit.tidy()``, from the replicates."""
        raise NotImplementedError

    def plot(self, *, terms: Sequence[str] | str | None = None, ax: Any = None) -> "Figure":
        """A histogram of each blip's replicates, with its estimate and interval.

        `terms` and `ax` are as in `Fit.plot`.
        """
        table = chosen_terms(self.tidy(), terms)
        draws = self._values[:, self._layout.where()[table.index]]
        return plots.distributions(table, draws, self._look, ax)

    @property
    def _look(self) -> Look:
        return look_of(self._analysis.settings.describe())

    def _report_sections(self) -> list[Section]:
        document = self._document()
        first, second = document.sections
        picture = Picture(self.plot(ax=OFF_SCREEN), "The distribution of the replicates")
        return [
            Section(document.title, [*first.items, f"{second.heading}.", *second.items, picture])
        ]

    def _failure_note(self) -> Note | str:
        failures = describe_failures(self.status["status"], "replicates")
        return Note("failed_replicates", failures) if failures else "No replicate failed."


def usual_name(layout: Layout) -> str:
    return "percentile (earlier stages: basic)" if layout.is_earlier.any() else "percentile"
