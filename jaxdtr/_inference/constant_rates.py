"""Whether the misclassification rates are the same for everyone."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import Note, Severity, raise_warnings
from jaxdtr._data.columns.table import Table
from jaxdtr._fit.solving import SolvedAnalysis, solve
from jaxdtr._inference.model_checks import chi_squared, joint_wald
from jaxdtr._inference.rate_scores import score_test
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.options.rates import Rates
from jaxdtr._model.preparation import prepare
from jaxdtr.core._rates import RATE_NAMES
from jaxdtr.core._tuning.design import Design

_EVIDENCE = 0.05
_STRONG_EVIDENCE = 1e-4


class RatesCheck(NamedTuple):
    """The test that a fit makes unasked, with its variables, the most suspect, and what to do."""

    result: dict[str, Any]
    variables: list[str]
    suspect: str
    remedies: str

    def sentence(self) -> str:
        result, start = self.result, f"Test of constant rates against {', '.join(self.variables)}"
        if not result["df"]:
            return f"{start}: none is possible, as the validated show no errors."
        if np.isnan(result["p_value"]):
            return f"{start}: there are too few clusters for one."
        kind, df = "chi-squared", f"{result['df']}"
        if "df_denominator" in result:
            kind, df = "F", f"{df} and {result['df_denominator']}"
        return f"{start}: {kind} {result['statistic']:.2f} on {df} df, {self._p_value}."

    def cautions(self) -> Iterator[Note]:
        if self.result["p_value"] < _EVIDENCE:
            yield Note(
                "varying_rates",
                f"The misclassification rates seem not to be constant ({self._p_value}), and to "
                f"vary most with {self.suspect}. A correction with constant rates can then be more "
                f"biased than none.",
                self.remedies,
                # Right rates give some evidence once in twenty fits, which is too often to warn.
                Severity.WARNING if self.result["p_value"] < _STRONG_EVIDENCE else Severity.CAUTION,
            )

    @property
    def _p_value(self) -> str:
        p_value = self.result["p_value"]
        return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"


def check_rates(solved: SolvedAnalysis) -> RatesCheck | None:
    """Against the treatments and tailoring terms, as rates that vary with them bias a blip most."""
    analysis = solved.analysis
    names = analysis.settings.model.rates_named("constant")
    if not names or analysis.settings.outcome is None or not analysis.validation.is_validated.any():
        return None
    variables, columns = zip(*_treatments_and_tailoring(analysis), strict=True)
    test = score_test(solved, dict.fromkeys(names, np.array(columns)[:, analysis.used]))
    suspect = variables[test.strongest]
    remedies = _remedies(analysis, suspect)
    return RatesCheck(test.result, list(dict.fromkeys(variables)), suspect, remedies)


def _remedies(analysis: Analysis, suspect: str) -> str:
    """The rates that were given stay as they were."""
    own, sample = analysis.settings.rates[0], analysis.sample
    is_whole = not np.isnan(sample.columns.get(suspect, analysis.weights)[analysis.used]).any()
    gaps = "" if is_whole else " with 0 filled in for those who lack it"
    given = ", ".join(repr(suspect if r is None else r) for r in (own.gamma10, own.gamma01))
    first = f"Give the rates a formula, as rates=Rates({given}){gaps}"
    if analysis.validation.obstacle:
        return f'{first}. method="design_based" cannot help, as some had no chance of validation.'
    return f'{first}, or use method="design_based", which needs no model of the errors.'


def _treatments_and_tailoring(analysis: Analysis) -> Iterator[tuple[str, np.ndarray]]:
    """An intercept varies only with who faced the choice, so it goes by the treatment's name."""
    for stage, data in zip(analysis.spec.stages, analysis.study.stages, strict=True):
        for (_, group), blip in zip(stage.choices, data.blips, strict=True):
            yield from ((stage.treatment, column) for column in np.asarray(blip.contrasts))
            for k, column in zip(group.terms, np.asarray(blip.tailoring), strict=True):
                factors = [stage.blip.factors[f].expression.name for f, _ in stage.blip.products[k]]
                yield ":".join(factors) or stage.treatment, column


def constant_rates_test(solved: SolvedAnalysis, formula: str | None) -> pd.Series:
    analysis, settings = solved.analysis, solved.analysis.settings
    if not settings.rates:
        raise InputError(f"The {settings.method.name} method has no rates to test.")
    if formula is None and not settings.model.rates_named("regression"):
        if check := check_rates(solved):
            return pd.Series({"test": "score"} | check.result)
    elif formula is not None:
        analysis = _with_estimated_rates(analysis, analysis.frame, formula)
        raise_warnings(n for n in analysis.data_notes if n not in solved.analysis.data_notes)
    slopes = _slopes(analysis)
    if not settings.model.is_auxiliary:
        varying = solved if formula is None else solve(analysis)
        if not (settings.is_weighted or settings.penalty):
            return pd.Series({"test": "likelihood_ratio"} | _likelihood_ratio(varying, slopes))
        if not varying.diverged_rates and not _lacks_errors(analysis):
            return pd.Series(
                {"test": "wald"} | joint_wald(varying, np.concatenate([*slopes.values()]))
            )
    designs = dict(zip(analysis.settings.model.names, analysis.study.designs, strict=True))
    terms = {k: np.asarray(cast(Design, designs[k]).columns)[:, analysis.used] for k in slopes}
    return pd.Series({"test": "score"} | score_test(_constant(analysis), terms).result)


def _slopes(analysis: Analysis) -> dict[str, list[int]]:
    """For each rate that has a formula, the positions of all but its intercept."""
    names, layout = analysis.settings.model.rates_named("regression"), analysis.layout
    if not names:
        raise InputError(
            "Say what the estimated rates might depend on, as in test_constant_rates('age + a1'), "
            "or fit with Rates(gamma10='...') first."
        )
    if any(layout[layout.where(0, name)[0]].term != "Intercept" for name in names):
        raise InputError("To test constant rates, each rate's formula needs its intercept.")
    return {name: layout.where(0, name)[1:].tolist() for name in names}


def _lacks_errors(analysis: Analysis) -> bool:
    """Whether the validated show no error of some kind. A penalty would hide that rate's 0."""
    readings = range(len(analysis.settings.surrogate) if analysis.settings.outcome else 0)
    counts = sum((analysis.validation_counts(k, analysis.used) for k in readings), np.zeros((2, 2)))
    return bool(counts.any() and analysis.settings.penalty and not (counts[0, 1] and counts[1, 0]))


def _likelihood_ratio(varying: SolvedAnalysis, slopes: dict[str, list[int]]) -> dict[str, Any]:
    """A rate that is 0 for everyone under both models has no slope to count."""
    constant = _constant(varying.analysis)
    zero, also_zero = (
        {each.analysis.layout[k].term for k in each.at_boundary} for each in (varying, constant)
    )
    df = sum(len(own) for name, own in slopes.items() if name not in zero & also_zero)
    statistic = max(0.0, 2 * (varying.log_likelihood - constant.log_likelihood))
    return chi_squared(statistic if df else 0.0, df)


def _constant(varying: Analysis) -> SolvedAnalysis:
    """The same patients at the last stage: those who lack a rate's covariate lose their outcome."""
    frame, table = varying.patients.copy(), Table(varying.patients)
    is_left_out = ~varying.used & ~varying.sample.follow_up[-1].is_settled
    for position in map(table.position, varying.settings.outcomes if is_left_out.any() else ()):
        frame.isetitem(position, table.at(position).mask(is_left_out))
    return solve(_with_estimated_rates(varying, frame, None))


def _with_estimated_rates(analysis: Analysis, frame: pd.DataFrame, formula: str | None) -> Analysis:
    def changed(rates: Rates) -> Rates:
        given = [getattr(rates, name) for name in RATE_NAMES]
        new = [formula if isinstance(rate, str | None) else rate for rate in given]
        return Rates(*new, external=rates.external, from_surrogate=rates.from_surrogate)

    settings = analysis.settings.learning.with_outcome_model(analysis.settings)
    return prepare(frame, replace(settings, rates=tuple(map(changed, settings.rates))))
