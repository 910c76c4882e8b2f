"""The study in which regimes are valued, and what its outcome rests on."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdtr._common.checks import listing
from jaxdtr._common.errors import FitError, InputError
from jaxdtr._common.notes import warn
from jaxdtr._data.columns.table import MissingValues, Table, blank
from jaxdtr._data.columns.values import Values
from jaxdtr._fit.host import on_host
from jaxdtr._fit.solving import SolvedAnalysis, solve
from jaxdtr._inference.offers import best_arms, offers_of
from jaxdtr._inference.valuation import Valuation
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.checks.chances import check_known_propensities, check_validation
from jaxdtr._model.estimators.q_learning import uncarried_blips
from jaxdtr._model.options.priors import Penalty
from jaxdtr._model.options.settings import Settings, propensities
from jaxdtr._model.preparation import prepare, weak_prior
from jaxdtr._model.sample.follow_up import Sample
from jaxdtr.core._estimators.corrected_outcomes import AUGMENTED, RESCALED, TRUE
from jaxdtr.core._study import CorrectedOutcome, Model, Population, Prior, Study, staying_name

_MODELS = {
    "doubly_robust": "propensities or outcome models",
    "ipw": "propensities",
    "plug_in": "outcome models",
}


@dataclass(frozen=True)
class ValueStudy:
    """The fits, model and study from which regimes' values are estimated.

    `rules` is the fit that learns the regime, and `outcomes` the fit whose Q-functions are used.
    They differ only for a learner with no model of the outcome. `study` has the population, and
    every nuisance model that is needed.
    """

    rules: SolvedAnalysis
    outcomes: SolvedAnalysis
    model: Model
    study: Study

    @cached_property
    @on_host()
    def valuation(self) -> Valuation:
        rules, analysis = self.rules, self.outcomes.analysis
        offers = offers_of(rules.analysis)
        return Valuation(
            self.model,
            replace(analysis.settings.model, procedure=None),
            self.study,
            offers,
            self.outcomes.estimate.outcome_fit.parameters,
            best_arms(offers, rules.rule, self.study.direction),
            *rules.allowances,
            weak_prior=partial(getattr, self, "_weak_prior"),
        )

    @cached_property
    def _weak_prior(self) -> Prior | None:
        return weak_prior(self.outcomes.analysis)

    def rests_on(self, estimator: str) -> str:
        """The models and assumptions that must be right for this estimator to be."""
        settings, outcome = self.outcomes.analysis.settings, self.model.corrected_outcome
        if estimator == "plug_in" and outcome is not TRUE:
            outcome = settings.model.corrected_outcome
        assumes = outcome.assumes
        if outcome is RESCALED and settings.model.estimated_rates:
            assumes = "error model" if estimator == "plug_in" else "error and last outcome models"
        if outcome.uses_validation:
            assumes += "".join(f"; {name} = 0" for name in settings.rates_fixed_at_zero)
        if outcome.uses_validation and settings.reference:
            assumes += "; the reference test's rates"
        selection = "validation at random" * settings.is_validation_only
        return "; ".join(filter(None, [_MODELS[estimator], assumes, selection]))


class ValueAnalyses(NamedTuple):
    """A `ValueStudy` before anything is solved. `rules` is None if `outcomes` learns them too."""

    rules: Analysis | None
    outcomes: Analysis
    model: Model
    nuisance: tuple[str, ...]  # the models that are needed


def value_study(solved: SolvedAnalysis, propensity: Any, estimators: Collection[str]) -> ValueStudy:
    learning, analysis, model, needed = value_analyses(solved.analysis, propensity, estimators)
    rules = outcomes = _solved_again(solved, learning or analysis)
    if learning:
        outcomes = _solved_as_logistic(analysis, is_needed=set(estimators) != {"ipw"})
        analysis = outcomes.analysis
    return ValueStudy(rules, outcomes, model, for_values(analysis, needed))


def value_analyses(before: Analysis, propensity: Any, estimators: Collection[str]) -> ValueAnalyses:
    """Extend an analysis to everyone who entered the study, with the models that `estimators` need.

    Only the weighted estimators need nuisance models and a corrected outcome of their own.
    """
    is_weighted, settings = set(estimators) != {"plug_in"}, before.settings
    entries = settings.propensity
    if is_weighted and (propensity is not None or not entries):
        entries = propensities(propensity, len(settings.stages))
    outcome = _least_assuming(before) if is_weighted else settings.model.corrected_outcome
    logistic = settings.learning.with_outcome_model(settings)
    is_modelled = settings.models_validation or outcome.uses_validation
    wanted = replace(logistic, propensity=entries, models_validation=is_modelled)
    analysis, rules = _with_everyone(before, wanted), None
    if logistic is not settings:  # The user's terms were not written for this model.
        analysis, rules = _with_blips_carried(analysis), _with_everyone(before, settings)
        _check_same_patients(rules, analysis)
    notes = list(check_known_propensities(analysis.spec, analysis.sample, analysis.study))
    noted = {note.code for note in before.data_notes}
    notes += [
        n for n in analysis.data_notes if n.code in {"likely_accident", "pooled_visits"} - noted
    ]
    if is_weighted and outcome.uses_validation:
        # The values' intervals allow for having few validated.
        notes += [note for note in check_validation(analysis) if note.code != "few_validated"]
    for note in settings.judged(notes, taker="the fit "):
        warn(note)  # A table has no notes in which to state what was accepted.
    # Without dropout=, dropout is modelled only for weighting, and only at stages where some left.
    nuisance = dict(analysis.study.nuisance)
    for name in () if settings.dropout else map(staying_name, range(len(settings.stages))):
        if not is_weighted or not any(part.observed[0].any() for part in nuisance[name]):
            del nuisance[name]
    model = replace(wanted.model, corrected_outcome=outcome)
    return ValueAnalyses(rules, analysis, model, tuple(nuisance))


def for_values(analysis: Analysis, needed: Collection[str]) -> Study:
    nuisance = {name: analysis.study.nuisance[name] for name in needed}
    return analysis.study._replace(nuisance=nuisance, population=_entered(analysis.sample))


def _entered(sample: Sample) -> Population:
    followed: Any = tuple(1.0 * stage.followed for stage in sample.follow_up)
    return Population(followed[0] + sample.follow_up[0].is_settled, followed)


def _least_assuming(analysis: Analysis) -> CorrectedOutcome:
    """The corrected outcome that relies least on the models being right."""
    settings, is_verified = analysis.settings, analysis.is_verified[analysis.used]
    if settings.method.corrected_outcome or settings.gaps:
        return settings.model.corrected_outcome
    if is_verified.all() and not settings.reference:
        return TRUE
    has_both = settings.surrogate and is_verified.any()
    is_validated = has_both and analysis.validation.is_validated.any()
    if is_validated and not analysis.validation.obstacle:
        return AUGMENTED
    if not settings.pairs:
        raise InputError(
            f"The {settings.method.name} method has no rates to correct the surrogate with. "
            "Use estimator='plug_in'."
        )
    if is_validated and settings.model.estimated_rates:
        warn(
            f"{analysis.validation.obstacle} So the weighted values are corrected by the estimated "
            "rates, and are right only if the error model and the last stage's model are."
        )
    return RESCALED


def _with_everyone(before: Analysis, settings: Settings) -> Analysis:
    analysis = prepare(_with_arms_of(before), replace(settings, is_for_value=True))
    for index in range(len(settings.stages)):
        if lost := (before.rows(index).sum() - analysis.rows(index).sum()).clip(0):
            lacking = listing(analysis.exclusions.missing.keys() - before.exclusions.missing.keys())
            raise InputError(
                f"The propensity needs {lacking or 'columns'}, which {lost:,} fitted row(s) lack."
            )
    return analysis


def _with_arms_of(fit: Analysis) -> pd.DataFrame:
    """The data, less labels such as "Screen failure", which only rows outside the fit have."""
    dropped, strays = Table(fit.frame[~fit.exclusions.kept]), dict[str, Any]()
    for name in (stage.treatment for stage in fit.spec.stages):
        find = fit.spec.codings[name].find
        strays[name] = tuple(v for v in Values(dropped[name]).levels() if find(v) is None)
    return blank(fit.frame, MissingValues((), {name: v for name, v in strays.items() if v}))


def _with_blips_carried(analysis: Analysis) -> Analysis:
    settings = analysis.settings
    for each in uncarried_blips(analysis):
        settings = settings.with_terms(each.later, each.terms, each.formula)
    return analysis if settings is analysis.settings else prepare(analysis.frame, settings)


def _solved_again(solved: SolvedAnalysis, analysis: Analysis) -> SolvedAnalysis:
    """The fit to `analysis`, with only the nuisance models that `solved` had.

    The solution is reused unless the rows differ.
    """
    nuisance = {name: analysis.study.nuisance[name] for name in solved.analysis.study.nuisance}
    bare = analysis.with_study(nuisance=nuisance, key=solved.analysis.study.key)
    is_same = np.array_equal(analysis.exclusions.kept, solved.analysis.exclusions.kept)
    return replace(solved, analysis=bare) if is_same else solve(bare)


def _check_same_patients(first: Analysis, second: Analysis) -> None:
    if differ := (first.exclusions.kept != second.exclusions.kept).sum():
        raise InputError(
            f"This propensity and the fit's need different columns, which {differ:,} row(s) lack. "
            "Leave it out, and the fit's is used."
        )


def _solved_as_logistic(analysis: Analysis, is_needed: bool) -> SolvedAnalysis:
    """The model of the outcome for a learner that has none, with a weak prior if it needs one.

    The user cannot ask for that prior, since their learner takes no penalty.
    """
    with suppress(FitError):
        return solve(analysis)
    try:
        solved = solve(prepare(analysis.frame, replace(analysis.settings, penalty=Penalty())))
    except FitError as error:
        raise FitError(
            "The value needs a logistic model of the outcome, which could not be fitted "
            f"({error.diagnosis.replace('_', ' ')}). Fit again with fewer terms.",
            error.diagnosis,
        ) from error
    if is_needed:
        warn(
            "The logistic model of the outcome behind the value has no finite estimates, so it "
            "was given a weak prior. The plug-in value depends on that most."
        )
    return solved
