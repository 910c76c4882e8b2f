"""The pass before solving: what the data, the design and the formulas show."""

from collections.abc import Iterator
from dataclasses import astuple

import numpy as np
from scipy.special import bdtr, bdtrc

from jaxdtr._common.notes import Note, Severity
from jaxdtr._common.phrases import and_list
from jaxdtr._common.refusals import BY_LUCK
from jaxdtr._common.regression import chance_of_so_few, least_squares
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.checks.chances import check_known_propensities, check_validation
from jaxdtr._model.matrices.spec import ModelSpec
from jaxdtr._model.options.advice import fixing_at_zero
from jaxdtr._model.options.priors import Beta
from jaxdtr._model.options.settings import Settings
from jaxdtr._model.sample.conditions import gap_signs, meets
from jaxdtr._model.sample.follow_up import Sample
from jaxdtr._model.study import stage_rows
from jaxdtr.core._study import Study
from jaxdtr.core._tuning.design import Design

_MANY_BLANK = 0.25
_FEWEST_CLUSTERS = 8
_FEWEST_EVENTS = 10  # for each coefficient: the usual rule for a logistic regression
_FEWEST_CHECKED, _THIN_SAMPLE = 5, 0.1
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
        yield from check_validation(analysis)
    yield from settings.learning.notes(analysis)
    yield from settings.method.notes(analysis)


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


def describe_constant_outcome(settings: Settings, sample: Sample) -> str | None:
    """A message if the outcomes that the method reads are all 0 or all 1."""
    roles = {"surrogate": settings.surrogate, "outcome": [settings.outcome]}
    names = [name for role in settings.method.requires or roles for name in roles[role] if name]
    used = stage_rows(settings, sample, -1, np)
    seen = np.concatenate([sample.measures[name][used] for name in names])
    if len(values := np.unique(seen[~np.isnan(seen)])) != 1:
        return None
    return (
        f"The outcome has {'only' if values[0] else 'no'} events: {' and '.join(map(repr, names))} "
        f"is {values[0]:g} wherever it is recorded, so there is nothing to compare."
    )


def gap_notes(settings: Settings, spec: ModelSpec, sample: Sample, study: Study) -> Iterator[Note]:
    """Conditions that will not do what the user may expect of them."""
    used, columns = (
        np.asarray(study.weights_at(-1)) > 0,
        np.asarray(study.stages[-1].design.columns),
    )
    for gap in (gap for gap in settings.gaps if gap in settings.conditions):
        truths = {text: meets(spec, sample, text, np) for text in settings.conditions[gap]}
        has_gap = np.any([stage.lost for stage in sample.follow_up], axis=0)
        has_gap = has_gap if gap == "lost" else gap_signs(gap, settings, spec, sample, np) > 0
        table = np.array(list(truths.values()))
        if count := (has_gap & np.isnan(table).any(axis=0) & ~(table == 1).any(axis=0)).sum():
            finding = (
                f"For {count:,} patients who {'were lost' if gap == 'lost' else gap}, "
                f"{and_list(list(truths), 'or')} is not known, so their odds ratio is 1."
            )
            yield Note("gap_unplaced", finding, severity=Severity.CAUTION)
        for text, truth in truths.items():
            marks = 1.0 * (truth == 1)
            if np.abs(marks - least_squares(columns, marks, used) @ columns)[used].max() > 1e-6:
                yield Note(
                    "gap_unmodelled",
                    f"The odds ratio for {gap} depends on {text}, which the last stage's terms do "
                    "not mark out, so the model of that gap may be wrong.",
                    f"Add I({text}) to that stage's formulas.",
                )
    if "refused" in settings.gaps:
        has_result = used & ~np.isnan(sample.measures[settings.outcomes[-1]])
        unasked = (has_result & (gap_signs("refused", settings, spec, sample, np) == 0)).sum()
        if unasked > has_result.sum() / 2:
            yield Note(
                "results_unasked",
                f"{unasked:,} of the {has_result.sum():,} patients with {settings.outcome!r} do "
                f"not meet {settings.conditions['asked'][0]}, which says who was asked.",
                "Check asked=. It reads the data's own values, whatever positive= is.",
            )
