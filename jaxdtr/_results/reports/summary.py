"""The sections that describe a fit, for the screen, a notebook or the report."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.phrases import and_list
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._inference.constant_rates import RatesCheck
from jaxdtr._inference.diagnosis import Diagnosis
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.options.priors import SmallTrial
from jaxdtr._model.options.settings import chance_in_words
from jaxdtr._results.display.document import Section
from jaxdtr._results.reports.gaps import gap_sentences
from jaxdtr._results.rules.evidence import Evidence, toss_up_sentence, uptake

_RATE_KINDS = {
    "fixed": "fixed",
    "per_patient": "mean of known",
    "constant": "estimated",
    "regression": "mean of fitted",
}


def method_label(analysis: Analysis) -> str:
    learner = analysis.settings.learning
    return analysis.settings.method.name + f", {learner.title}" * (not learner.is_default)


def patients_section(solved: SolvedAnalysis) -> Section:
    analysis = solved.analysis
    return Section(
        "Patients",
        [*_who(analysis), *gap_sentences(solved), *_nuisance_models(analysis), _how(solved)],
    )


def _flow_table(analysis: Analysis) -> pd.DataFrame:
    """Who is in each stage's fit, and why the others are not."""
    everyone, rows = len(analysis.exclusions.kept), []
    for index, follow_up in enumerate(analysis.sample.follow_up):
        used, settled = analysis.rows(index), follow_up.is_settled
        rows.append(
            {
                "stage": index + 1,
                "used": used.sum(),
                "of whom ineligible": (used & follow_up.eligibility.ineligible).sum(),
                "settled": settled.sum(),
                "left out": everyone - used.sum() - settled.sum(),
            }
        )
    table = pd.DataFrame(rows)
    return table.loc[:, table.any()]


def _who(analysis: Analysis) -> Iterator[Any]:
    settings, exclusions, used = analysis.settings, analysis.exclusions, analysis.used
    flow = _flow_table(analysis)
    differs = flow["used"].nunique() > 1
    line = f"{used.sum():,} of {len(exclusions.kept):,} used" + " at the last stage" * differs
    if settings.surrogate and settings.outcome and "outcome" not in settings.method.requires:
        what = "reference test" if settings.reference else "true outcome"
        line += f"; {analysis.is_verified.sum():,} have the {what}"
    if settings.cluster:
        line += f"; {analysis.study.units:,} clusters of {settings.cluster}"
    yield f"{line}."
    if exclusions.missing:
        counts = ", ".join(f"{name}: {count:,}" for name, count in exclusions.missing.items())
        all_dropped = exclusions.incomplete == (~exclusions.kept).sum()
        fate = "dropped" if all_dropped else "left out of some stage"
        yield f"{exclusions.incomplete:,} {fate} for missing values ({counts})."
    if (passed_over := analysis.sample.follow_up[-1].fitted & ~used).any():
        reasons = [f"no {'true ' * (name == 'outcome')}{name}" for name in settings.method.requires]
        reasons += ["a weight of 0"] if settings.weights else []
        yield f"{passed_over.sum():,} left out by this method, having {' or '.join(reasons)}."
    if differs or "of whom ineligible" in flow:
        yield flow
    roles = [f"Surrogate: {', '.join(settings.surrogate)}."] if settings.surrogate else []
    role = "Reference test" if settings.reference else "True outcome"
    roles += [f"{role}: {settings.outcome}."] if settings.outcome else []
    roles += [f"{settings.positive!r} counts as 1."] if settings.positive is not None else []
    yield " ".join([*roles, f"An outcome of {settings.good_outcome} is good."])


def _nuisance_models(analysis: Analysis) -> Iterator[str]:
    settings = analysis.settings
    if settings.models_validation:
        usual = "the surrogate and the last stage's terms"
        yield f"Chance of validation: {chance_in_words(settings.validation_chance, usual)}."
    for stage, entry in zip(settings.stages, settings.propensity, strict=False):
        yield f"Propensity of {stage.treatment}: {chance_in_words(entry, 'its own terms')}."


def _how(solved: SolvedAnalysis) -> str:
    settings = solved.analysis.settings
    is_auxiliary = settings.model.is_auxiliary or settings.method.procedure or solved.parts[1:]
    parts = ["Solved" if is_auxiliary else f"Converged in {solved.estimate.iterations} iterations"]
    if settings.model.is_likelihood and not is_auxiliary:
        parts.append(f"log-likelihood {solved.log_likelihood:.3f}")
    errors = {"sandwich": "stacked sandwich errors", "model": "model-based errors"}
    own = f"errors {'as the method gives them' if solved.has_errors else 'not given'}"
    parts.append(own if settings.method.procedure else errors[settings.covariance])
    if settings.weights:
        parts.append(f"sampling weights {settings.weights}")
    if settings.dropout:
        parts.append("weighted for dropout" if solved.weighs_dropout else "dropout weights all 1")
    if settings.penalty:
        kind = " for a small trial" * isinstance(settings.penalty, SmallTrial)
        parts.append(f"penalised{kind}, with prior scale {settings.penalty.scale:g}")
    if settings.pseudo_outcome == "probability":
        parts.append("pseudo-outcomes on the probability scale")
    return "; ".join(parts) + "."


def _validation_tables(analysis: Analysis) -> list[pd.DataFrame]:
    """The counts behind the rates: the study's own for each reading, then any external ones."""
    settings, tables = analysis.settings, []
    for reading, name in enumerate(settings.surrogate if settings.outcome else ()):
        counts = analysis.validation_counts(reading, analysis.sample.follow_up[-1].fitted)
        if counts.any():
            tables.append(_two_by_two(counts, "validation sample", str(settings.outcome), name))
    names = [*settings.surrogate[: len(settings.rates)], str(settings.outcome)]
    for rates, name in zip(settings.all_rates, names, strict=False):
        if rates.external is not None:
            tables.append(_two_by_two(rates.external, "external study", "truth", name))
    return tables


def _two_by_two(counts: Any, source: str, truth: str, reading: str) -> pd.DataFrame:
    table = pd.DataFrame(np.array(counts, int), columns=[f"{reading} = {s}" for s in (0, 1)])
    table.insert(0, source, [f"{truth} = {y}" for y in (0, 1)])
    return table


def rates_section(
    solved: SolvedAnalysis, rates: pd.DataFrame, extras: pd.DataFrame, check: RatesCheck | None
) -> Section:
    analysis = solved.analysis
    items: list[Any] = _validation_tables(analysis)
    if analysis.settings.pairs and not solved.has_rates:
        return Section("Misclassification", [*items, "The method does not report any rates."])
    if analysis.settings.pairs:
        kinds = [_RATE_KINDS[kind] for pair in analysis.settings.pairs for kind in pair.kinds]
        table = rates.rename_axis("rate").reset_index().assign(source=kinds)
        table.loc[table["source"].isin(["fixed", "mean of known"]), rates.columns[1:]] = np.nan
        items += [
            table.dropna(axis=1, how="all"),
            "gamma10 = P(surrogate 1 | truly 0); gamma01 = P(surrogate 0 | truly 1).",
        ]
    if analysis.settings.reference:
        items.append(
            f"The last two are the rates of the reference test, {analysis.settings.outcome}."
        )
    if analysis.settings.method.rests_on_validation:
        items.append(_role_of_rates(analysis))
    if check:
        items.append(check.sentence())
    return Section("Misclassification", [*items, extras] if len(extras) else items)


def _role_of_rates(analysis: Analysis) -> str:
    """What a correction by the validation sample assumes of the rates."""
    if not (zeros := analysis.settings.rates_fixed_at_zero):
        whose = "The surrogate's" if analysis.settings.reference else "These"
        return f"{whose} rates are a working model: the blips do not depend on their being right."
    has_rest = len(zeros) < 2 * len(analysis.settings.rates)
    whose = " of the surrogate's" * bool(analysis.settings.reference)
    rest = f" The rest{whose} is a working model, on which they do not depend."
    return (
        f"The blips assume that {and_list(zeros)} {'are' if zeros[1:] else 'is'} 0: a reading that "
        f"this makes certain is not corrected.{rest * has_rest}"
    )


def rule_details(solved: SolvedAnalysis, index: int) -> Iterator[Any]:
    yield from uptake(solved, index)
    is_last = index == len(solved.analysis.spec.stages) - 1
    # Wald's tests could contradict the profile's intervals, which stand just above.
    if solved.has_errors and not (is_last and Diagnosis(solved).is_profiled):
        yield f"{Evidence(solved, index).sentence()} {toss_up_sentence(solved, index)}"
