"""Sentences on what was imputed, and on what was assumed of the outcomes that are missing."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from jaxdtr._common.phrases import and_list
from jaxdtr._fit.solving import PooledAnalysis, SolvedAnalysis
from jaxdtr._model.analysis import Analysis, Imputed
from jaxdtr._model.options.impute import Impute
from jaxdtr._model.options.not_at_random import in_words
from jaxdtr._model.options.settings import Settings
from jaxdtr._model.sample.conditions import gap_signs


def gap_sentences(solved: SolvedAnalysis) -> Iterator[str]:
    if isinstance(solved, PooledAnalysis):
        yield " ".join(_imputation(solved))
    if solved.analysis.settings.gaps:
        yield " ".join([*_counts(solved.analysis), *assumptions(solved.analysis.settings)])


def _imputation(solved: PooledAnalysis) -> Iterator[str]:
    analysis, count = solved.analysis, len(solved.parts)
    imputed, option = cast(Imputed, analysis.imputed), cast(Impute, analysis.settings.impute)
    if count == 1:
        yield "No covariate had a gap to impute."
        return
    filled = ", ".join(f"{name}: {gaps:,}" for name, gaps in imputed.filled.items())
    if column := option.column:
        source = f"in the data, numbered by {column} (values that differ: {filled or 'none'})"
        yield f"Missing covariates had been imputed {count:,} times {source}."
    else:
        yield (
            f"Missing covariates ({filled}) were imputed {count:,} times, by predictive mean "
            f"matching within each sequence of treatments (seed {option.seed})."
        )
    yield "The fits were pooled by Rubin's rules."
    if solved.has_errors:
        most = solved.pooled.missing_information[analysis.layout.where(component="blip")].max()
        yield f"The fraction of missing information was at most {most:.0%} for a blip."


def _counts(analysis: Analysis) -> Iterator[str]:
    settings, sample = analysis.settings, analysis.sample
    if "lost" in settings.gaps:
        pairs = zip(sample.follow_up, analysis.spec.stages, strict=True)
        counts = [f"{each.lost.sum():,} after {stage.treatment}" for each, stage in pairs]
        yield f"Patients who were lost ({and_list(counts)}) stayed in the analysis."
    if "refused" in settings.gaps:
        signs = gap_signs("refused", settings, analysis.spec, sample, np)
        asked = getattr(settings.not_at_random, "asked", "")
        who = f"{(signs != 0).sum():,} who were asked for a sample ({asked})"
        yield f"Of {who}, {(signs > 0).sum():,} gave none."


def assumptions(settings: Settings) -> Iterator[str]:
    what = {"lost": "being lost", "refused": "giving no sample when asked"}
    for name, ratios in settings.gaps.items():
        if ratios in (0, float("inf")):
            yield f"We took {what[name]} to mean {'success' if ratios else 'failure'}."
        else:
            yield (
                f"We took the odds of {what[name]} among successes, over those among failures "
                f"with the same history and treatment, to be {in_words(ratios, '1')}."
            )
    is_exact = settings.rates_fixed_at_zero == ["gamma01"] and not settings.reference
    if settings.gaps == {"lost": 0, "refused": 0} and is_exact and settings.good_outcome:
        yield "If every claim of success was to be tested, this is the Russell Standard."
