"""The data sets of a job: as a kernel takes them, and as `fit` does."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxdtr._common.pickling import PicklesFunctions
from jaxdtr._fit.batch.kernel import float64
from jaxdtr._fit.solving import SolvedAnalysis, solve
from jaxdtr._inference.automatic import automatic_fit
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.options.settings import Settings
from jaxdtr._model.preparation import prepare
from jaxdtr._model.sample.follow_up import Sample
from jaxdtr._model.study import constants_of
from jaxdtr._simulation.kernel import RunTime
from jaxdtr._simulation.scenario.scenario import Scenario, draw_frame, draw_pilot, parameters_of
from jaxdtr._simulation.template import Template, drawn_on_host
from jaxdtr.core._fits.resampling import replicate_key, with_key


class DataSets(PicklesFunctions, ABC):
    """Data sets of one design, each known by a seed and its number, under one analysis."""

    template: Template

    @abstractmethod
    def pilot(self) -> Analysis:
        """A large data set, from which levels and models are learnt."""

    @abstractmethod
    def coded(self, template: Template, seed: int, replicate: int) -> Sample:
        """One that is drawn on the host, for the kernel of this analysis or of a like one."""

    @abstractmethod
    def unkeyed(self, seed: int, replicate: int) -> Analysis:
        """One as `fit` would prepare it."""

    @property
    def parameters(self) -> dict[str, Any]:
        """Those from which a kernel draws its data sets."""
        return {}

    @property
    def is_compiled(self) -> bool:
        """Whether a data set is fitted in a kernel. Imputing and choosing are not."""
        return not (self.template.settings.impute or self.template.settings.undecided)

    def prepared(self, seed: int, replicate: int) -> Analysis:
        """A user's method gets the random key that it has in the kernel."""
        analysis = self.unkeyed(seed, replicate)
        if analysis.study.key is None:
            return analysis
        with float64():
            key = np.asarray(with_key(analysis.study, replicate_key(seed, replicate)).key)
        return analysis.each(lambda each: each.with_study(key=key))

    def solved(self, seed: int, replicate: int) -> SolvedAnalysis:
        analysis = self.prepared(seed, replicate)
        return automatic_fit(analysis)[0].solved if analysis.settings.undecided else solve(analysis)

    def run_time(
        self, template: Template, seed: int, level: float = 0.95, m: Any = None
    ) -> RunTime:
        parameters = {} if template.is_on_host else self.parameters
        numbers = np.int64(seed), np.float64(level), np.int32(m) if isinstance(m, int) else None
        return RunTime(parameters, constants_of(template.settings), *numbers)

    def stacked(self, template: Template, seed: int, replicates: np.ndarray) -> Sample | None:
        """Many data sets as a kernel's input, unless it draws them itself."""
        if not template.is_on_host:
            return None
        each = [self.coded(template, seed, replicate) for replicate in replicates.tolist()]
        return jax.tree.map(lambda *columns: np.stack(columns), *each)


@dataclass(frozen=True)
class FromDesign(DataSets):
    """The data sets of a scenario."""

    scenario: Scenario
    template: Template

    @property
    def parameters(self) -> dict[str, Any]:
        return parameters_of(self.scenario)

    def pilot(self) -> Analysis:
        frame = draw_pilot(self.scenario, blind=self.template.is_blind)
        return prepare(frame, replace(self.template.settings, impute=None))

    def coded(self, template: Template, seed: int, replicate: int) -> Sample:
        return drawn_on_host(template, self.parameters, seed, replicate)

    def sample(self, seed: int, replicate: int) -> pd.DataFrame:
        return draw_frame(self.scenario, self.scenario.n, seed, replicate, self.template.is_blind)

    def settings_for(self, data: pd.DataFrame) -> Settings:
        return self.template.settings

    def unkeyed(self, seed: int, replicate: int) -> Analysis:
        data = self.sample(seed, replicate)
        return prepare(data, self.settings_for(data))
