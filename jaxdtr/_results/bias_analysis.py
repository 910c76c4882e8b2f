"""Probabilistic bias analysis: uncertain rates and sampling error together."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.checks import is_number, whole_number
from jaxdtr._common.errors import FitError, InputError
from jaxdtr._common.files import PathLike
from jaxdtr._common.phrases import level_text, span_text
from jaxdtr._common.progress import shows_work
from jaxdtr._common.refusals import assumptions
from jaxdtr._fit.batch.checkpoint import Identity
from jaxdtr._fit.batch.runner import Execution
from jaxdtr._fit.failures import status_names, warn_of_failures
from jaxdtr._fit.intervals import Resampling, blips_to_show, coefficient_table, variance_ratio
from jaxdtr._fit.known_rates import (
    attempt_at,
    checked_analysis,
    rate_inputs,
    rates_or_accuracies,
    screen_rates,
    warn_if_rates_unused,
    with_known_rates,
)
from jaxdtr._fit.refits import Refits, Runner, bootstrap_inputs
from jaxdtr._fit.solving import cluster_correction_of
from jaxdtr._inference.automatic import held_choices
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.options.priors import Distribution, complement, quantiles
from jaxdtr._model.options.settings import Settings
from jaxdtr._model.options.stage import Stage
from jaxdtr._model.preparation import private_copy
from jaxdtr._results.bootstrap import Replicates
from jaxdtr._results.display.document import Document, Section
from jaxdtr.core._fits.full import Estimate
from jaxdtr.core._fits.refits import Replicate
from jaxdtr.core._rates import RATE_NAMES


class BiasAnalysis(Replicates):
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

    def __init__(self, analysis: Analysis, rates: np.ndarray, refits: Refits) -> None:
        self._analysis, self._layout, self._values = analysis, analysis.layout, refits.values
        self._correction = cluster_correction_of(analysis)
        rows = pd.RangeIndex(len(rates), name="replicate")
        self.draws = pd.DataFrame(self._values, rows, [entry.label for entry in self._layout])
        self.status = pd.DataFrame(rates, rows, list(RATE_NAMES))
        self.status["status"] = refits.causes.to_numpy()

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The columns of ``fit.tidy()``: the replicates' median, spread and percentile interval."""
        median = self.draws.median().to_numpy()
        plain, df = self.draws.cov().to_numpy(), self._correction.df
        inflation = variance_ratio(self._correction.apply(plain).diagonal(), plain.diagonal())
        columns = Resampling(inflation=inflation, df=df).intervals(median, self._values, level)
        return coefficient_table(self._layout, columns)

    def _span(self, name: str) -> str:
        low, high = self.status[name].quantile([0.025, 0.975])
        return f"{span_text(low, high, 3)} for {name}"

    def _document(self, level: float = 0.95) -> Document:
        items = [
            f"{len(self.draws):,} replicates, each with its own rates and resample. The middle "
            f"95% of the rates were {self._span('gamma10')} and {self._span('gamma01')}.",
            self._failure_note(),
            *(f"Chosen for this study: {each}" for each in self._analysis.settings.chosen or ()),
            *assumptions(self._analysis.settings.accept),
        ]
        heading = f"Blips {self._layout.on_scale}: medians, with {level_text(level)} intervals"
        blips = Section(heading, [blips_to_show(self.tidy(level))])
        return Document("Probabilistic bias analysis", [Section("", items), blips])


@shows_work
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
        Other options of `fit`. The default method makes its choices once, at the median rates.

    Returns
    -------
    BiasAnalysis
        Draws that the data cannot support are counted and left out, which truncates the
        distributions.
    """
    given = rates_or_accuracies(gamma10, gamma01, specificity, sensitivity)
    beliefs = tuple(_belief(*pair) for pair in given.items())
    count, seed = whole_number("replicates", replicates, least=1), whole_number("seed", seed)
    settings = with_known_rates(stages, surrogate, options, "replicates", RATE_NAMES)
    frame, medians = private_copy(data), _rates_at(beliefs, np.full((1, 2), 0.5))[0].tolist()
    at_medians = partial(Settings.with_rates, changes=dict(zip(RATE_NAMES, medians, strict=True)))
    analysis = checked_analysis(frame, held_choices(frame, settings, at_medians))
    analysis.refuse_imputed("A bias analysis", "Use jaxdtr.sensitivity.")
    central = _central_fit(analysis, beliefs)

    @cache  # Drawn lazily, so that the runner can first check that so many fit in memory.
    def rates() -> np.ndarray:
        return _rates_at(beliefs, np.random.default_rng(seed).random((count, 2)))

    def inputs(items: np.ndarray) -> Replicate:
        resamples = bootstrap_inputs(seed, items, analysis.study.units)
        return resamples._replace(known=rate_inputs(rates()[items]).known)

    described = {"analysis": "bias analysis", "seed": seed, "distributions": repr(beliefs)}
    execution = Execution(executor, checkpoint, chunk_size, progress)
    runner = Runner(analysis, execution, Identity(described, central.reported.tolist()))
    refits = runner.refit("Bias analysis", count, inputs, central.warm_starts)
    refits = Refits.of(refits.arrays, screen_rates(analysis, rates()))
    warn_of_failures(refits.causes, "replicates", "This truncates the distributions.")
    warn_if_rates_unused(analysis, refits.values[refits.converged])
    return BiasAnalysis(analysis, rates(), refits)


def _belief(name: str, given: Any) -> Distribution | float:
    """The checked belief about an error rate. One about an accuracy is complemented."""
    if isinstance(given, Distribution) or is_number(given):
        belief = given if name in RATE_NAMES else complement(given)
        if isinstance(belief, Distribution) or 0 <= belief < 1:
            return belief
    raise InputError(f"{name} must be a rate, or a jaxdtr.Beta, Uniform or Triangular.")


def _rates_at(beliefs: tuple[Any, ...], probabilities: np.ndarray) -> np.ndarray:
    """The two rates' quantiles, for each row of two `probabilities`."""
    return np.column_stack([quantiles(b, c) for b, c in zip(beliefs, probabilities.T, strict=True)])


def _central_fit(analysis: Analysis, beliefs: tuple[Any, ...]) -> Estimate:
    """The fit that replicates start from: at the median rates, or lower ones if that fails."""
    for rates in _rates_at(beliefs, np.repeat([[0.5], [0.25], [0.05]], 2, axis=1)):
        if (fit := attempt_at(analysis, rates)).status == 0:
            return fit
    cause = str(status_names(np.asarray(fit.status)))
    raise FitError(f"The data support almost none of these rates ({cause}). Lower them.", cause)
