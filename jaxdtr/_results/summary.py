"""The sections that describe a fit, for the screen, a notebook or the report."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._display import Section
from jaxdtr._fitting import Analysis, SolvedAnalysis
from jaxdtr._inference import later_share
from jaxdtr._regime import best_arms, cut_off

_TITLES = {
    "mle": "Q-learning corrected for outcome misclassification (maximum likelihood)",
    "naive": "Naive Q-learning (the surrogate taken as true)",
    "validation": "Q-learning on the validation sample alone",
    "ordinary": "Q-learning",
}
_RATE_KINDS = {
    "fixed": "fixed",
    "per_patient": "mean of known",
    "constant": "estimated",
    "regression": "mean of fitted",
}


def title(analysis: Analysis) -> str:
    name = analysis.settings.method.name
    return _TITLES.get(name, f"Q-learning by the {name} estimator")


def patients_section(solved: SolvedAnalysis) -> Section:
    return Section("Patients", [*_who(solved.analysis), _how(solved)])


def _who(analysis: Analysis) -> Iterator[str]:
    settings, intake, used = analysis.settings, analysis.intake, analysis.used
    line = f"{used.sum():,} of {len(intake.kept):,} used"
    if settings.surrogate and settings.outcome and "outcome" not in settings.method.requires:
        line += f"; {(used & ~np.isnan(analysis.truth)).sum():,} have the true outcome"
    yield line + (
        f"; {analysis.study.units:,} clusters of {settings.cluster}." if settings.cluster else "."
    )
    if intake.missing:
        counts = ", ".join(f"{name}: {count:,}" for name, count in intake.missing.items())
        yield f"{(~intake.kept).sum():,} dropped for missing values ({counts})."
    if not used.all():
        reasons = [f"no {'true ' * (name == 'outcome')}{name}" for name in settings.method.requires]
        reasons += ["a weight of 0"] if settings.weights else []
        yield f"{(~used).sum():,} left out by this method, having {' or '.join(reasons)}."
    roles = [f"Surrogate: {', '.join(settings.surrogate)}."] if settings.surrogate else []
    roles += [f"True outcome: {settings.outcome}."] if settings.outcome else []
    roles += [f"{settings.positive!r} counts as 1."] if settings.positive is not None else []
    yield " ".join([*roles, f"An outcome of {settings.good_outcome} is good."])


def _how(solved: SolvedAnalysis) -> str:
    settings = solved.analysis.settings
    parts = [f"Converged in {solved.estimate.iterations} iterations"]
    if settings.model.is_likelihood:
        parts.append(f"log-likelihood {solved.log_likelihood:.3f}")
    parts.append(
        {"sandwich": "stacked sandwich errors", "model": "model-based errors"}[settings.covariance]
    )
    if settings.weights:
        parts.append(f"sampling weights {settings.weights}")
    if settings.penalty:
        parts.append(f"penalised, with prior scale {settings.penalty.scale:g}")
    if settings.pseudo_outcome == "probability":
        parts.append("pseudo-outcomes on the probability scale")
    return "; ".join(parts) + "."


def validation_tables(analysis: Analysis) -> list[pd.DataFrame]:
    """The counts behind the rates: the study's own for each reading, then any external ones."""
    settings, tables = analysis.settings, []
    for reading, name in enumerate(settings.surrogate if settings.outcome else ()):
        if (counts := analysis.validation_counts(reading)).any():
            tables.append(_two_by_two(counts, "validation sample", str(settings.outcome), name))
    for rates, name in zip(settings.rates, settings.surrogate, strict=False):
        if rates.external is not None:
            tables.append(_two_by_two(rates.external, "external study", "truth", name))
    return tables


def _two_by_two(counts: Any, source: str, truth: str, reading: str) -> pd.DataFrame:
    table = pd.DataFrame(np.array(counts, int), columns=[f"{reading} = {s}" for s in (0, 1)])
    table.insert(0, source, [f"{truth} = {y}" for y in (0, 1)])
    return table


def rates_section(analysis: Analysis, rates: pd.DataFrame, extras: pd.DataFrame) -> Section:
    items: list[Any] = list(validation_tables(analysis))
    if analysis.settings.pairs:
        kinds = [_RATE_KINDS[kind] for pair in analysis.settings.pairs for kind in pair.kinds]
        table = rates.rename_axis("rate").reset_index().assign(source=kinds)
        table.loc[table["source"].isin(["fixed", "mean of known"]), rates.columns[1:]] = np.nan
        items += [
            table.dropna(axis=1, how="all"),
            "gamma10 = P(surrogate 1 | truly 0); gamma01 = P(surrogate 0 | truly 1).",
        ]
    return Section("Misclassification", [*items, extras] if len(extras) else items)


def uptake(solved: SolvedAnalysis, index: int) -> Iterator[str]:
    analysis = solved.analysis
    treated, arms = analysis.treated(index), analysis.recipe.arms(index)
    blip = solved.values[analysis.layout.where(index + 1, "blip")]
    best = best_arms(analysis.tailoring(index)[treated], blip, analysis.settings.direction)
    shares = ", ".join(f"{np.mean(best == k):.0%} get {arm}" for k, arm in enumerate(arms))
    eligible = " eligible" if analysis.recipe.stages[index].eligible else ""
    if turn := cut_off(analysis.recipe, index, blip, analysis.tailoring(index)[treated]):
        yield turn
    yield f"Under it, of the {treated.sum():,}{eligible} patients here, {shares}."


def nonregular_remark(solved: SolvedAnalysis) -> Iterator[str]:
    if share := later_share(solved.analysis, solved.values, solved.covariance):
        yield (
            f"For {share:.0%} of patients a later blip is not clearly away from 0. Where that "
            "share is large, earlier stages' intervals can miss their level; "
            "bootstrap(m='adaptive') allows for it."
        )
