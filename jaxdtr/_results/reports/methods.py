"""A paragraph on the methods, as a paper would have it."""

from collections.abc import Iterator, Mapping
from typing import Any

from jaxdtr._common.phrases import and_list
from jaxdtr._common.sources import __version__
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._inference.folds import FOLDS
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.options.not_at_random import in_words
from jaxdtr._model.options.priors import SmallTrial
from jaxdtr._model.options.rates import Known, Rates
from jaxdtr._model.options.settings import (
    Settings,
    chance_in_words,
    propensities,
    propensities_in_words,
)
from jaxdtr._results.reports.findings import Values
from jaxdtr._results.reports.gaps import gap_sentences


def methods_paragraph(solved: SolvedAnalysis, values: Values | None, propensity: Any) -> str:
    analysis = solved.analysis
    parts = _models(analysis), _correction(solved), _patients(solved), _errors(solved)
    sentences = [sentence for part in parts for sentence in part if sentence]
    if values is not None:
        sentences.append(_valuation(analysis, values, propensity))
    return " ".join([*sentences, f"The analysis used jaxdtr {__version__}."])


def _models(analysis: Analysis) -> Iterator[str]:
    settings, count = analysis.settings, len(analysis.spec.stages)
    how = settings.learning.in_full
    yield f"We estimated a {f'{count}' if count > 1 else 'single'}-stage treatment regime by {how}."
    for number, stage in enumerate(settings.stages, 1):
        among = f', among those who met the condition "{stage.eligible}",' if stage.eligible else ""
        is_adjusted, is_tailored = stage.treatment_free.strip() != "1", stage.blip.strip() != "1"
        free = f"was adjusted for {stage.treatment_free}, and " if is_adjusted else ""
        blip = f"could vary with {stage.blip}" if is_tailored else "was the same for all"
        groups = f" within each of {len(stage.options)} sets of options" if stage.options else ""
        yield f"At stage {number}{among} the effect of {stage.treatment} {free}{blip}{groups}."
        for condition, value in (stage.settled or {}).items():
            yield f"Before that, patients with {condition} had a certain outcome of {value}."
    yield settings.learning.describe(analysis)


def _correction(solved: SolvedAnalysis) -> Iterator[str]:
    analysis, settings = solved.analysis, solved.analysis.settings
    verified = analysis.is_verified.sum()
    if (column := settings.method.takes_as_true(settings)) in settings.surrogate:
        yield f"The recorded outcome, {column}, was taken as true."
        return
    if column:
        recorded = f"it was recorded for {verified:,} patients"
        yield f"The outcome, {column}, was taken as true; {recorded}."
        if not settings.method.is_built_in:
            yield f"We {settings.method.describe(settings)}."
        return
    sample = f", and verified ({settings.outcome}) in {verified:,} patients" * bool(verified)
    yield f"The outcome was recorded with error ({and_list(settings.surrogate)}){sample}."
    if settings.reference:
        yield _reference_test(settings, settings.reference)
    if settings.models_validation:
        usual = "the recorded outcome and the last stage's terms"
        chance = chance_in_words(settings.validation_chance, usual)
        yield f"The chance of verification was {chance}."
    how = settings.method.describe(settings)
    if settings.method.rests_on_validation:
        zeros = and_list([f"the {rate_name(name)}" for name in settings.rates_fixed_at_zero])
        yield f"We {how}{f', taking {zeros} to be 0' * bool(zeros)}."
        return
    own = settings.surrogate_rates.items()
    sources = {rate_name(name): _rate_source(given) for name, given in own}
    rates = [f"the {name} {source}" for name, source in sources.items()]
    if len(sources) == 2 and len(shared := set(sources.values())) == 1:
        rates = [f"each of the false-positive and false-negative rates {shared.pop()}"]
    with_rates = f", with {and_list(rates)}" if solved.has_rates else ""
    yield f"We {how}{with_rates}."
    if any(each.external is not None for each in settings.rates):
        yield "Another study's validation counts contributed to the rates, with their uncertainty."
    if len(settings.readings) > 1:
        what = "recorded outcome and the test" if settings.reference else "readings"
        yield f"The {what} were taken to be independent given the true outcome."


def _reference_test(settings: Settings, rates: Rates) -> str:
    pairs = ("sensitivity", rates.gamma01), ("specificity", rates.gamma10)
    source = "estimated with another study's validation counts"
    parts = [f"its {k} {source if v is None else f'taken to be {1 - v:.3g}'}" for k, v in pairs]
    if rates.gamma10 is None and rates.gamma01 is None:
        parts = [f"its sensitivity and specificity {source}"]
    return f"That test, {settings.outcome}, could err too, with {and_list(parts)}."


def rate_name(name: str) -> str:
    kind, _, reading = name.partition("[")
    words = "false-positive rate" if kind == "gamma10" else "false-negative rate"
    return words + f" of {reading[:-1]}" * bool(reading)


def _rate_source(given: Any) -> str:
    if given is None:
        return "estimated as a constant"
    if isinstance(given, str):
        return f"modelled on {given}"
    if isinstance(given, Mapping):
        return f"fixed at {in_words(given)}"
    return "known for each patient" if isinstance(given, Known) else f"fixed at {given:.3g}"


def _patients(solved: SolvedAnalysis) -> Iterator[str]:
    settings, exclusions = solved.analysis.settings, solved.analysis.exclusions
    if settings.chosen:
        yield f"The following was chosen from the data. {' '.join(settings.chosen)}"
    yield from gap_sentences(solved)
    other = " other" * bool(settings.impute or "lost" in settings.gaps)
    lacking = (
        f"Of {len(exclusions.kept):,} patients, {exclusions.incomplete:,} had{other} missing values"
    )
    if exclusions.incomplete:
        fate = "and each stage used those with the values that it needed"
        fate = "and were excluded" if exclusions.incomplete == (~exclusions.kept).sum() else fate
        yield f"{lacking}, {fate}."
    if solved.weighs_dropout:
        yield "Those who stayed were weighted by the inverse of their estimated chance of staying."
    if settings.weights:
        yield f"Patients were weighted by {settings.weights}."
    if settings.penalty:
        has_beta = isinstance(settings.penalty, SmallTrial) and settings.model.rates_named(
            "constant"
        )
        beta = ", with a Beta(1.5, 1.5) prior on each estimated rate" * bool(has_beta)
        yield f"A weakly informative prior (scale {settings.penalty.scale:g}) was applied{beta}."


def _errors(solved: SolvedAnalysis) -> Iterator[str]:
    analysis, settings = solved.analysis, solved.analysis.settings
    source = "a sandwich estimator over the estimating equations of all the models"
    if settings.covariance == "model":
        source += ", with model-based ones for the last stage's coefficients"
    if settings.method.procedure:
        source = "that method"
    yield (
        f"Standard errors came from {source}."
        if solved.has_errors
        else "It gave no standard errors."
    )
    if settings.cluster:
        yield (
            f"They allowed for {analysis.cluster_count:,} clusters of {settings.cluster}, with a "
            "small-sample correction and t intervals."
        )
    later = ", with the estimated rule followed afterwards" * (len(settings.stages) > 1)
    yield f"Risks under each treatment were standardised to the patients at that stage{later}."


def _valuation(analysis: Analysis, values: Values, propensity: Any) -> str:
    entries = analysis.settings.propensity
    if propensity is not None or not entries:
        entries = propensities(propensity, len(analysis.spec.stages))
    how = "the fitted models"
    if values.is_weighted:
        how = f"a doubly robust estimator, with propensities {propensities_in_words(entries)}"
    folds = f"; the estimated rule was cross-fitted over {FOLDS} folds, in three splits"
    rests_on = values.regimes["rests_on"].iloc[0].replace("; ", ", and on the ", 1)
    usual = " Its models of the outcome were fitted by maximum likelihood."
    return (
        f"Regimes were compared by {how}{folds}.{usual * bool(analysis.settings.method.procedure)} "
        f"The conclusion is from that estimator, which rests on the {rests_on}. "
        "Each stage's main effect was estimated in the same way, among the patients who had that "
        "choice, with the other treatments as assigned. The fixed regimes were compared by an F "
        "test, and by simultaneous intervals for all their differences. These errors were "
        "adjusted for each patient's leverage, and their noise was allowed for."
    )
