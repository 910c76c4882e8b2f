"""Studies of a planned design: drawn from a scenario, or resampled from a pilot."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import expit

from jaxdtr._common.arrays import ArrayModule
from jaxdtr._common.errors import InputError
from jaxdtr._data.columns.table import MissingValues, Table
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._inference.counts import Roll
from jaxdtr._inference.forecasts import Shares
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.options.settings import Settings
from jaxdtr._model.preparation import prepare
from jaxdtr._model.sample.follow_up import Sample
from jaxdtr._simulation.data_sets import DataSets, FromDesign
from jaxdtr._simulation.scenario.drawing import VALIDATED, Drawn, OnHost, generated
from jaxdtr._simulation.scenario.scenario import PILOT_REPLICATE, Scenario, draw_pilot
from jaxdtr._simulation.template import Template, template_of
from jaxdtr.core._rates import RATE_NAMES
from jaxdtr.core._study import LINEAR

_SHARES = "shares verified"  # among the scenario's parameters, so that all shares have one program
_CHECKED = "verified outcome"  # a column for a pilot that had none
_CHECK_STREAM = 2**31 + 4
_LARGE = 2000


@dataclass(frozen=True)
class _Rechecked:
    """A scenario's function, with those who have a reading verified at random by its value."""

    generate: Callable[..., Any]
    surrogate: str

    def __call__(self, source: Any, n: int, parameters: Any) -> Drawn:
        own = {name: value for name, value in parameters.items() if name != _SHARES}
        columns = generated(self.generate, source, n, own, None)
        xp: ArrayModule
        uniform: Any
        if isinstance(source, np.random.Generator):
            xp, uniform = np, source.random(n)
        else:
            xp, uniform = (
                jnp,
                jax.random.uniform(jax.random.fold_in(source, _CHECK_STREAM), (n,), "float32"),
            )
        reading = xp.asarray(columns[self.surrogate], float)
        is_checked = uniform < xp.where(reading == 1, *parameters[_SHARES][::-1])
        return columns | {
            VALIDATED: xp.where(xp.isnan(reading), columns.get(VALIDATED, 1), is_checked)
        }


def drawn_studies(
    scenario: Scenario, settings: Settings, n: int, shares: Shares | None
) -> DataSets:
    scenario = replace(scenario, n=n)
    if shares is not None:
        generate: Any = _Rechecked(scenario.generate, settings.surrogate[0])
        generate = OnHost(generate) if isinstance(scenario.generate, OnHost) else generate
        parameters = {**scenario.parameters, _SHARES: np.array(shares, float)}
        scenario = replace(scenario, generate=generate, parameters=parameters)
    pilot = prepare(draw_pilot(scenario, blind=True), replace(settings, impute=None))
    pilot = replace(pilot, settings=replace(pilot.settings, impute=settings.impute))
    return FromDesign(scenario, template_of(pilot, scenario.generate, n, scenario.outcome, True))


@dataclass(frozen=True, eq=False)
class Resamples(DataSets):
    """Studies of `n` of a pilot's patients, drawn with replacement.

    With `shares`, their readings and outcomes are drawn afresh. `chances` has each patient's risk
    and rates for that, and `records` their own reading and outcome.
    """

    frame: pd.DataFrame
    settings: Settings
    n: int
    shares: Shares | None
    chances: np.ndarray
    records: np.ndarray
    template: Template = field(init=False)
    _tables: dict[Template, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls, solved: SolvedAnalysis, settings: Settings, n: int, shares: Shares | None
    ) -> "Resamples":
        analysis = solved.analysis
        if settings.impute and settings.impute.column:
            raise InputError("Imputations that were made elsewhere cannot be simulated again.")
        frame = analysis.imputed.original if analysis.imputed else analysis.frame
        settings = replace(
            settings, patient=None, learnt=None, missing_values=MissingValues(), is_drawn=True
        )
        chances, records = np.full((3, len(frame)), np.nan), np.full((2, len(frame)), np.nan)
        if shares is not None:
            fitted, kept = solved.patient_parameters, np.flatnonzero(analysis.exclusions.kept)
            each = [expit(fitted[LINEAR]), *(np.ravel(fitted[name]) for name in RATE_NAMES)]
            chances[:, kept[analysis.used]] = np.array(each)[:, analysis.used]
            measures = Roll(analysis).coded.measures
            records[:] = [
                measures.get(k, records[0]) for k in (settings.surrogate[0], settings.outcome or "")
            ]
            settings = replace(settings, outcome=settings.outcome or _CHECKED, positive=None)
            table = Table(frame)
            frame = frame.drop(columns=[table[k].name for k in settings.outcomes if k in table])
        return cls(frame, settings, n, shares, chances, records)

    def __post_init__(self) -> None:
        pilot = self.pilot()
        pilot = replace(pilot, settings=replace(pilot.settings, impute=self.settings.impute))
        object.__setattr__(self, "template", template_of(pilot, None, self.n, "", False))

    def pilot(self) -> Analysis:
        return self._large(replace(self.settings, impute=None))

    def coded(self, template: Template, seed: int, replicate: int) -> Sample:
        if template not in self._tables:
            self._tables[template] = self._coded_patients(template)
        rng = np.random.default_rng([seed, replicate])
        rows = rng.integers(len(self.frame), size=self.n)
        columns, measures = ({k: v[rows] for k, v in own.items()} for own in self._tables[template])
        return Sample(columns, measures | self._redrawn(rows, rng))

    def unkeyed(self, seed: int, replicate: int) -> Analysis:
        rng = np.random.default_rng([seed, replicate])
        return prepare(self._study(rng.integers(len(self.frame), size=self.n), rng), self.settings)

    def _large(self, settings: Settings) -> Analysis:
        """The pilot's patients in their own order, as many times over as it takes."""
        rows = np.tile(np.arange(len(self.frame)), -(-_LARGE // len(self.frame)))
        return prepare(self._study(rows, np.random.default_rng(PILOT_REPLICATE)), settings)

    def _coded_patients(self, template: Template) -> list[Drawn]:
        """Their columns and their measures, which are NaN for those whom no stage can use."""
        large = self._large(template.settings)
        is_kept = large.exclusions.kept[: len(self.frame)]
        places, own = np.cumsum(is_kept) - 1, large.sample[:2]
        return [{k: np.where(is_kept, v[places], np.nan) for k, v in each.items()} for each in own]

    def _study(self, rows: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
        return self.frame.iloc[rows].reset_index(drop=True).assign(**self._redrawn(rows, rng))

    def _redrawn(self, rows: np.ndarray, rng: np.random.Generator) -> Drawn:
        """Readings and verified outcomes from the fitted model, for those who had a record."""
        if self.shares is None:
            return {}
        (risk, gamma10, gamma01), (read, known) = self.chances[:, rows], self.records[:, rows]
        uniform = rng.random((3, len(rows)))
        truth = uniform[0] < risk
        reading = uniform[1] < np.where(truth, 1 - gamma01, gamma10)
        # Someone outside the last stage keeps their record, so that they are placed as they were.
        reading = np.where(np.isnan(risk) | np.isnan(read), read, reading)
        is_checked = np.isnan(reading) | (uniform[2] < np.where(reading == 1, *self.shares[::-1]))
        truth = np.where(is_checked, np.where(np.isnan(risk), known, truth), np.nan)
        return dict(zip(self.settings.outcomes, (reading, truth), strict=True))
