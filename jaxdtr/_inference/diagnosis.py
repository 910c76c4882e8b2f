"""What a converged fit shows about its own estimator. The choices and the notes both read it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxdtr._common.notes import collected_warnings
from jaxdtr._fit.intervals import critical_value, standard_errors
from jaxdtr._fit.solving import PooledAnalysis, SolvedAnalysis
from jaxdtr._inference.constant_rates import RatesCheck, check_rates
from jaxdtr._inference.nonregular import bias_of_best
from jaxdtr._inference.profile import profile_limits
from jaxdtr._inference.scales import overruled_stages, probability_models

_WEAK_RATE_ERROR = 0.15
_WEAK_RATE_ERROR_FROM_SURROGATE = 0.05
_WEAK_LOGIT_VARIANCE = 4.0
_OTHER_PEAK = 1e-4  # of log-likelihood
_HARMFUL_BIAS = 0.5  # standard errors, at which a 95% interval covers 92%


@dataclass
class Diagnosis:
    solved: SolvedAnalysis
    _stretches: dict[float, np.ndarray | None] = field(default_factory=dict)

    def changed(self, **records: Any) -> "Diagnosis":
        """Itself, with other settings of those that only keep the record of the choices."""
        analysis = self.solved.analysis
        if any(getattr(analysis.settings, name) != value for name, value in records.items()):
            analysis = analysis.each(lambda a: replace(a, settings=replace(a.settings, **records)))
            self.solved = replace(self.solved, analysis=analysis)
        if isinstance(self.solved, PooledAnalysis) and analysis.imputed:
            pairs = zip(self.solved.fits, analysis.imputed.analyses, strict=True)
            self.solved = replace(self.solved, fits=tuple(replace(s, analysis=a) for s, a in pairs))
        return self

    @cached_property
    def rates_check(self) -> RatesCheck | None:
        return check_rates(self.solved)

    @cached_property
    def probability_models(self) -> tuple[np.ndarray, ...]:
        return probability_models(self.solved)

    @cached_property
    def overruled(self) -> list[tuple[int, float]]:
        return list(overruled_stages(self.solved, self.probability_models))

    @property
    def is_near_separation(self) -> bool:
        analysis = self.solved.analysis
        own, model = slice(analysis.study.outcome_design.width), analysis.settings.model
        inverse = np.nan_to_num(self.solved.estimate.outcome_fit.inverse_hessian)[own, own]
        is_vague = np.linalg.eigvalsh(inverse)[-1] > _WEAK_LOGIT_VARIANCE
        return bool(is_vague and model.is_likelihood and not model.is_auxiliary)

    @property
    def weak_rates(self) -> list[str]:
        solved, settings = self.solved, self.solved.analysis.settings
        from_surrogate = any(rates.from_surrogate for rates in settings.rates)
        limit = _WEAK_RATE_ERROR_FROM_SURROGATE if from_surrogate else _WEAK_RATE_ERROR
        errors, layout = standard_errors(solved.covariance), solved.analysis.layout
        return [
            layout[k].label
            for k in (() if settings.method.rests_on_validation else layout.rates)
            if errors[k] > limit or (from_surrogate and k in solved.at_boundary)
        ]

    @property
    def has_several_peaks(self) -> bool:
        estimate, method = self.solved.estimate, self.solved.analysis.settings.method
        gaps = np.abs(np.asarray(estimate.optima) - estimate.loss)
        return bool((gaps > _OTHER_PEAK).any()) and not method.rests_on_validation

    @property
    def is_profiled(self) -> bool:
        """Whether the likelihood is too far from normal for Wald's limits, and has a profile."""
        settings = self.solved.analysis.settings
        has_profile = settings.has_profile and not (settings.method.procedure or settings.impute)
        is_skewed = self.is_near_separation or self.weak_rates or self.has_several_peaks
        return bool(has_profile and is_skewed)

    @cached_property
    def biases(self) -> dict[int, np.ndarray]:
        """For each stage that later blips near 0 may harm, its blips' bias in standard errors."""
        solved, layout, found = self.solved, self.solved.analysis.layout, {}
        is_usual = not solved.analysis.settings.method.procedure  # It may not take the best.
        for index in range((len(solved.analysis.spec.stages) - 1) * is_usual):
            errors = standard_errors(solved.covariance)[layout.where(index + 1, "blip")]
            found[index] = bias_of_best(solved, index) / errors
        return {k: ratios for k, ratios in found.items() if np.abs(ratios).max() > _HARMFUL_BIAS}

    def stretch(self, level: float) -> np.ndarray | None:
        """As (2, estimates), how much further than Wald's the lower and upper limits reach."""
        if level not in self._stretches:
            self._stretches[level] = self._stretch(level)
        return self._stretches[level]

    def _stretch(self, level: float) -> np.ndarray | None:
        solved, layout = self.solved, self.solved.analysis.layout
        if not (self.biases or self.is_profiled):
            return None
        stretch, z = np.ones((2, len(layout))), critical_value(level)
        for index, ratios in self.biases.items():
            stretch[:, layout.where(index + 1, "blip")] += np.maximum([ratios, -ratios], 0) / z
        errors, last = standard_errors(solved.covariance), len(solved.analysis.spec.stages)
        for k in layout.where(last, "blip") if self.is_profiled else ():
            with collected_warnings():  # A limit that was not found is not known to be finite.
                reach = np.abs(np.array(profile_limits(solved, k, level)) - solved.values[k])
            stretch[:, k] = np.nan_to_num(reach / (z * errors[k]), nan=np.inf, posinf=np.inf)
        return stretch
