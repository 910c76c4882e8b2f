"""Reasons for care that the design and the formulas show, before anything is solved."""

import re
from collections.abc import Iterator
from dataclasses import astuple
from typing import cast

import numpy as np
from scipy.special import bdtr, bdtrc

from jaxdtr._common.notes import Note
from jaxdtr._common.phrases import and_list, as_typed
from jaxdtr._common.refusals import BY_LUCK
from jaxdtr._common.regression import chance_of_so_few
from jaxdtr._data.formulas.expression import Expression
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.nuisance_checks import check_known_propensities
from jaxdtr._model.options.advice import fixing_at_zero
from jaxdtr._model.options.priors import Beta
from jaxdtr._model.preparation import describe_constant_outcome
from jaxdtr._model.sample.conditions import gap_notes
from jaxdtr._model.sample.settled import reports_against
from jaxdtr.core._tuning.design import Design

_MANY_BLANK = 0.25
_FEWEST_CLUSTERS = 8
_FEWEST_EVENTS = 10  # for each coefficient: the usual rule for a logistic regression
_FEWEST_CHECKED, _THIN_SAMPLE = 5, 0.1
_LIKELY = 0.9  # So many of a group may well have one outcome, though it is not certain.
_FLAT, _FIRM_PRIOR = Beta(1, 1), 10  # A prior that is worth so many patients says what a rate is.


def design_notes(analysis: Analysis) -> list[Note]:
    """What there is to know before solving. A refusal that was not accepted is raised."""
    return analysis.settings.judged(_findings(analysis))


def _findings(analysis: Analysis) -> Iterator[Note]:
    settings, measures = analysis.settings, analysis.sample.measures
    yield from analysis.data_notes
    if len(settings.surrogate) == 1 and settings.outcome is not None:
        blank = [np.isnan(measures[name][analysis.used]).mean() for name in settings.outcomes]
        if blank[0] > _MANY_BLANK and not blank[1]:
            reading, truth = settings.outcomes
            yield Note(
                "swapped_outcomes",
                f"The true outcome {truth!r} is complete, while the surrogate {reading!r} is blank "
                f"for {blank[0]:.0%} of the patients, so the two seem to be swapped.",
                f"Give surrogate={truth!r}, outcome={reading!r}. If they are the right way round, "
                "leave surrogate= out, since it adds nothing.",
            )
    if message := describe_constant_outcome(settings, analysis.sample):
        finding = f"{message} Only the penalty keeps the estimates finite."
        yield Note("constant_outcome", finding, "Check its coding, and that of missing values.")
    if settings.cluster and analysis.cluster_count < _FEWEST_CLUSTERS:
        finding = f"With only {analysis.cluster_count} clusters, even corrected errors are rough."
        yield Note("few_clusters", finding)
    yield from unmeasured_rates(analysis)
    yield from gap_notes(settings, analysis.spec, analysis.sample, analysis.study)
    yield from _doubtful_reference(analysis)
    yield from check_known_propensities(analysis.spec, analysis.sample, analysis.study)
    if settings.models_validation and not analysis.validation.obstacle:
        yield from analysis.validation.cautions()
    yield from settings.learning.notes(analysis)


def too_few_events(analysis: Analysis) -> str | None:
    """In words, how few have the rarer outcome, if that is too few for the last stage's terms."""
    recorded = np.where(np.isnan(analysis.truth), analysis.readings[:, 0], analysis.truth)
    events = min((recorded[analysis.used] == value).sum() for value in (0, 1))
    last = len(analysis.spec.stages)
    if events >= _FEWEST_EVENTS * (width := len(analysis.layout.where(last))):
        return None
    return f"{events:,} patients have the rarer outcome, for {width} coefficients at stage {last}"


def _doubtful_reference(analysis: Analysis) -> Iterator[Note]:
    """Warn if the reference test gives one result more often than it would for anyone."""
    settings, results = analysis.settings, analysis.readings[analysis.is_verified, -1]
    rates = list(settings.rates_by_name.values())[-2:] if settings.reference else []
    for value, (rate, name) in enumerate(zip(rates, ("specificity", "sensitivity"), strict=False)):
        count = (results == value).sum()
        if rate is not None and bdtrc(count - 1, len(results), 1 - rate) < BY_LUCK:
            yield Note(
                "doubtful_reference",
                f"{count / len(results):.0%} of the {len(results):,} results in "
                f"{settings.outcome!r} are {value}, which is more than a {name} of {1 - rate:g} "
                "allows.",
                "Check the reference test's accuracy, and that 1 means the same in it.",
            )


def unmeasured_rates(analysis: Analysis) -> Iterator[Note]:
    """Warn of an estimated rate whose errors nobody could have been caught in.

    A false negative shows only if a reading of 0 is checked, and many trials check only the 1s.
    """
    settings, readings = analysis.settings, analysis.readings[analysis.used]
    is_checked = ((~np.isnan(readings)).sum(axis=1) > 1) | ~np.isnan(analysis.truth[analysis.used])
    designs = dict(zip(settings.model.names, analysis.study.designs, strict=True))
    for k, (pair, rates) in enumerate(zip(settings.pairs, settings.all_rates, strict=True)):
        own = slice(k, k + 1) if len(settings.pairs) > 1 else slice(None)
        for truth, name in enumerate(pair.names):
            is_told = rates.external is not None and rates.external[truth].any()
            is_told |= sum(astuple(getattr(settings.penalty, name, None) or _FLAT)) >= _FIRM_PRIOR
            at_risk = (readings[:, own] == 1 - truth).any(axis=1)
            if name not in designs or is_told or rates.from_surrogate or at_risk.all():
                continue
            who = f"whose {and_list(list(map(repr, settings.readings[own])), 'or')} is {1 - truth}"
            seen, design = at_risk & is_checked, designs[name]
            is_passed_over = seen.sum() < 0.1 * at_risk.sum() * is_checked[~at_risk].mean()
            if seen.sum() < (_FEWEST_CHECKED if is_passed_over else at_risk.any()):
                count = f"Only {seen.sum()}" if seen.any() else "None"
                # In a small study, luck alone may pass them over. That is then no fault of design.
                by_luck = chance_of_so_few(seen.sum(), at_risk.sum(), is_checked.sum(), len(seen))
                if seen.any():  # They are strays only if too few for a thin sample by design.
                    by_luck = max(by_luck, bdtr(seen.sum(), at_risk.sum(), _THIN_SAMPLE))
                yield Note(
                    "unmeasured_rate" if by_luck < BY_LUCK else "weak_rates",
                    f"{count} of the {at_risk.sum():,} patients {who} had it checked, so {name} "
                    "rests on the model's assumptions and not on observed errors. The estimates "
                    "can be far off, whatever their intervals say.",
                    f"{fixing_at_zero(settings, 1 - truth, k)} Otherwise fix it at a value "
                    "from another study, or give jaxdtr.sensitivity a range for each rate.",
                )
            elif design and (apart := _unspanned(design, analysis.used, seen) & at_risk).any():
                by_luck = chance_of_so_few(0, apart.sum(), seen.sum(), at_risk.sum())
                yield Note(
                    "unmeasured_rate" if by_luck < BY_LUCK else "weak_rates",
                    f"In some group of the formula for {name}, no patient {who} had it checked, so "
                    "its rate rests on the model's assumptions and not on observed errors.",
                    "Give that formula fewer terms.",
                )


def _unspanned(design: Design, used: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Those of the patients `used` about whom the terms of those `seen` say nothing."""
    columns = np.asarray(design.columns)[:, used]
    sizes, axes = np.linalg.eigh(columns[:, seen] @ columns[:, seen].T)
    return (np.abs(axes[:, sizes <= 1e-10 * sizes[-1]].T @ columns) > 1e-6).any(axis=0)


def describe_settled(analysis: Analysis, fewest: int) -> Note | None:
    """A note if a stage's ineligible patients all have one outcome, as the dead or the cured do."""
    settings, measures = analysis.settings, analysis.sample.measures
    column = settings.outcome or settings.surrogate[0]
    for index, follow_up in enumerate(analysis.sample.follow_up):
        seen = measures[column][follow_up.eligibility.ineligible & analysis.used]
        seen = seen[~np.isnan(seen)]
        if len(seen) < fewest or seen.min() < seen.max():
            continue
        # If only claims are tested, every test may agree though many patients made no claim.
        rows = follow_up.eligibility.ineligible
        if reports_against(settings, measures, rows, int(seen[0]))[1] > 0.05:
            condition = as_typed(cast(Expression, analysis.spec.stages[index].eligible).source)
            negated = f"not ({condition})"  # Drop needless brackets and a double negative.
            opposite = re.sub(r"^not \(not (\w+)\)$|^(not )\((\w+)\)$", r"\1\2\3", negated)
            method = ", and use method='mle'" * settings.is_validation_only
            return Note(
                "seems_settled" if _LIKELY ** len(seen) < BY_LUCK else "one_outcome",
                f"All {len(seen):,} patients who were not eligible at stage {index + 1} and have "
                f"{column!r} have the value {seen[0]:g}. If that is certain, as after death or "
                "cure, the model does not suit them, and the earlier rules may be wrong.",
                f"Then give that stage settled={{{opposite!r}: {seen[0]:g}}}{method}. Their "
                "logit is infinite, so with penalty=True the prior would decide the earlier rules.",
            )
    return None
