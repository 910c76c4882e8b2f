"""Probabilistic bias analysis: uncertain rates and sampling error together."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdtr._analysis.diagnosis import (
    describe_failures,
    failure_counts,
    status_names,
    warn_of_failures,
)
from jaxdtr._analysis.distributions import Distribution, complement, quantiles
from jaxdtr._analysis.fitted import attempt
from jaxdtr._analysis.intervals import coefficient_table, from_draws
from jaxdtr._analysis.known_rates import (
    problem_with_known_rates,
    rate_lanes,
    rates_or_accuracies,
    screen_rates,
)
from jaxdtr._analysis.layout import Layout
from jaxdtr._analysis.problem import Problem
from jaxdtr._analysis.summary import blips_only
from jaxdtr._analysis.tasks import converged_values, refit_job, replicate_lanes
from jaxdtr._batch.checkpoint import Arrays, Identity
from jaxdtr._batch.runner import Execution, check_memory, run
from jaxdtr._data.stage import Stage
from jaxdtr._display import plots
from jaxdtr._display.document import Caution, Document, Printable, Section
from jaxdtr._errors import FitError, InputError
from jaxdtr._files import PathLike
from jaxdtr._options import is_number, whole_number
from jaxdtr.core._estimate import Estimate
from jaxdtr.core._rates import RATE_NAMES
from jaxdtr.core._replicates import Lane

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class BiasAnalysis(Printable):
    """The replicates of `bias_analysis`.

    Attributes
    ----------
    draws : DataFrame
        A row for each replicate, NaN if it failed, and a column for each parameter.
    status : DataFrame
        A row for each replicate: the gamma10 and gamma01 drawn, and the status.
    failures : Series
        The number of failed replicates, by cause.
    """

    def __init__(self, layout: Layout, rates: np.ndarray, results: Arrays) -> None:
        self._layout, self._values = layout, converged_values(results)
        rows = pd.RangeIndex(len(rates), name="replicate")
        self.draws = pd.DataFrame(self._values, rows, [entry.label for entry in layout])
        self.status = pd.DataFrame(rates, rows, list(RATE_NAMES))
        self.status["status"] = status_names(results["status"])
        self.failures = failure_counts(self.status["status"])

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The columns of ``fit.tidy()``: the replicates' median, spread and percentile interval."""
        median = self.draws.median().to_numpy()
        return coefficient_table(self._layout, from_draws(median, self._values, level))

    def plot(self) -> "Figure":
        """A histogram of each blip's replicates, with its median and interval."""
        draws = self._values[:, self._layout.where(component="blip")]
        return plots.distributions(blips_only(self.tidy()), draws, on_screen=True)

    def _document(self) -> Document:
        failures = describe_failures(self.status["status"], "replicates")
        items = [
            f"{len(self.draws):,} replicates, each with its own rates and resample.",
            Caution(failures) if failures else "No replicate failed.",
        ]
        blips = Section("Blips: medians, with 95% intervals", [blips_only(self.tidy())])
        return Document("Probabilistic bias analysis", [Section("", items), blips])


def bias_analysis(
    data: Any,
    stages: Sequence[Stage] | Stage,
    *,
    surrogate: str | Sequence[str],
    gamma10: Distribution | float = 0.0,
    gamma01: Distribution | float = 0.0,
    specificity: Distribution | float | None = None,
    sensitivity: Distribution | float | None = None,
    replicates: int = 2000,
    seed: int = 0,
    executor: Any = None,
    checkpoint: PathLike | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> BiasAnalysis:
    """Draw the rates from distributions, resample the patients, and refit, many times.

    The intervals carry both the uncertainty about the rates and the sampling error.

    Parameters
    ----------
    data, stages, surrogate
        As in `fit`.
    gamma10, gamma01 : Beta, Uniform, Triangular or float, default 0
        What is believed about each rate. They are drawn independently.
    specificity, sensitivity : Beta, Uniform, Triangular or float, optional
        In their place: beliefs about ``1 - gamma10`` and ``1 - gamma01``.
    replicates : int, default 2000
    seed, executor, checkpoint, chunk_size, progress
        As in `Fit.bootstrap`.
    **options
        Other options of `fit`.

    Returns
    -------
    BiasAnalysis
        Draws that the data cannot support are counted and left out, which truncates the
        distributions.
    """
    given = rates_or_accuracies(gamma10, gamma01, specificity, sensitivity)
    beliefs = tuple(_belief(*pair) for pair in given.items())
    count, seed = whole_number("replicates", replicates, least=1), whole_number("seed", seed)
    problem = problem_with_known_rates(data, stages, surrogate, options, "replicates")
    central = _central_fit(problem, beliefs)

    def lanes(items: np.ndarray) -> Lane:
        resamples = replicate_lanes(seed, items, problem.study.units)
        return resamples._replace(known=rate_lanes(rates[items]).known)

    def identity() -> Identity:
        settings = {"analysis": "bias analysis", "seed": seed, "distributions": repr(beliefs)}
        return Identity(settings | problem.fingerprint(), central.reported.tolist())

    job = refit_job(problem, "replicates", count, lanes, central.anchor)
    check_memory(count, job.result_bytes, job.cost)
    rates = _rates_at(beliefs, np.random.default_rng(seed).random((count, 2)))
    (results,) = run(
        [job], Execution(executor, checkpoint, chunk_size, progress), "Bias analysis", identity
    )
    screened = screen_rates(problem, rates)
    results["status"] = np.where(screened == 0, results["status"], screened)
    analysis = BiasAnalysis(problem.layout, rates, results)
    warn_of_failures(analysis.status["status"], "replicates", "This truncates the distributions.")
    return analysis


def _belief(name: str, given: Any) -> Distribution | float:
    """About an error rate, from one about that rate or about the accuracy."""
    if isinstance(given, Distribution) or is_number(given):
        belief = given if name in RATE_NAMES else complement(given)
        if isinstance(belief, Distribution) or 0 <= belief < 1:
            return belief
    raise InputError(f"{name} must be a rate, or a jaxdtr.Beta, Uniform or Triangular.")


def _rates_at(beliefs: tuple[Any, ...], chances: np.ndarray) -> np.ndarray:
    return np.column_stack([quantiles(b, c) for b, c in zip(beliefs, chances.T, strict=True)])


def _central_fit(problem: Problem, beliefs: tuple[Any, ...]) -> Estimate:
    """The fit that replicates start from: at the median rates, or lower ones if that fails."""
    for rates in _rates_at(beliefs, np.repeat([[0.5], [0.25], [0.05]], 2, axis=1)):
        known = dict(zip(RATE_NAMES, rates, strict=True))
        fit, _ = attempt(problem.settings.model, problem.study._replace(known=known))
        status = screen_rates(problem, rates[None])[0] or fit.status
        if status == 0:
            return fit
    cause = str(status_names(np.asarray(status)))
    raise FitError(f"The data support almost none of these rates ({cause}). Lower them.", cause)
