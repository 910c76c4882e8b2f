"""The sections that describe a fit, for the screen, a notebook or the report."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._analysis.decisions import best_arms
from jaxdtr._analysis.fitted import Fitted
from jaxdtr._analysis.nonregular import later_share
from jaxdtr._analysis.problem import Problem
from jaxdtr._analysis.words import cut_off
from jaxdtr._data.plan import Plan
from jaxdtr._display.document import Section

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


def title(problem: Problem) -> str:
    name = problem.settings.method.name
    return _TITLES.get(name, f"Q-learning by the {name} estimator")


def blips_only(tidy: pd.DataFrame) -> pd.DataFrame:
    return tidy[tidy["component"] == "blip"].drop(columns="component").reset_index(drop=True)


def patients_section(fitted: Fitted) -> Section:
    return Section("Patients", [*_who(fitted.problem), _how(fitted)])


def _who(problem: Problem) -> Iterator[str]:
    settings, sample, used = problem.settings, problem.sample, problem.used
    line = f"{used.sum():,} of {len(sample.kept):,} used"
    if settings.surrogate and settings.outcome and "outcome" not in settings.method.requires:
        line += f"; {(used & ~np.isnan(problem.truth)).sum():,} have the true outcome"
    yield line + (
        f"; {problem.study.units:,} clusters of {settings.cluster}." if settings.cluster else "."
    )
    if sample.missing:
        counts = ", ".join(f"{name}: {count:,}" for name, count in sample.missing.items())
        yield f"{(~sample.kept).sum():,} dropped for missing values ({counts})."
    if not used.all():
        reasons = [f"no {'true ' * (name == 'outcome')}{name}" for name in settings.method.requires]
        reasons += ["a weight of 0"] if settings.weights else []
        yield f"{(~used).sum():,} left out by this method, having {' or '.join(reasons)}."
    roles = [f"Surrogate: {', '.join(settings.surrogate)}."] if settings.surrogate else []
    roles += [f"True outcome: {settings.outcome}."] if settings.outcome else []
    roles += [f"{settings.positive!r} counts as 1."] if settings.positive is not None else []
    yield " ".join([*roles, f"An outcome of {settings.good_outcome} is good."])


def _how(fitted: Fitted) -> str:
    settings = fitted.problem.settings
    parts = [f"Converged in {fitted.estimate.iterations} iterations"]
    if settings.model.is_likelihood:
        parts.append(f"log-likelihood {fitted.log_likelihood:.3f}")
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


def validation_tables(problem: Problem) -> list[pd.DataFrame]:
    """The counts behind the rates: the study's own for each reading, then any external ones."""
    settings, measures = problem.settings, problem.sample.measures
    tables = []
    for name in settings.surrogate if settings.outcome else ():
        truth, reading = measures[str(settings.outcome)], measures[name]
        counts = [[((truth == y) & (reading == s)).sum() for s in (0, 1)] for y in (0, 1)]
        if np.any(counts):
            tables.append(_two_by_two(counts, "validation sample", str(settings.outcome), name))
    for rates, name in zip(settings.rates, settings.surrogate, strict=False):
        if rates.external is not None:
            tables.append(_two_by_two(rates.external, "external study", "truth", name))
    return tables


def _two_by_two(counts: Any, source: str, truth: str, reading: str) -> pd.DataFrame:
    table = pd.DataFrame(np.array(counts, int), columns=[f"{reading} = {s}" for s in (0, 1)])
    table.insert(0, source, [f"{truth} = {y}" for y in (0, 1)])
    return table


def rates_section(problem: Problem, rates: pd.DataFrame, extras: pd.DataFrame) -> Section:
    items: list[Any] = list(validation_tables(problem))
    if problem.settings.pairs:
        kinds = [_RATE_KINDS[kind] for pair in problem.settings.pairs for kind in pair.kinds]
        table = rates.rename_axis("rate").reset_index().assign(source=kinds)
        table.loc[table["source"].isin(["fixed", "mean of known"]), rates.columns[1:]] = np.nan
        items += [
            table.dropna(axis=1, how="all"),
            "gamma10 = P(surrogate 1 | truly 0); gamma01 = P(surrogate 0 | truly 1).",
        ]
    return Section("Misclassification", [*items, extras] if len(extras) else items)


def stage_sections(
    tidy: pd.DataFrame, rules: Sequence[str], plan: Plan, fitted: Fitted | None = None
) -> list[Section]:
    blips, sections = blips_only(tidy), []
    for index, stage in enumerate(plan.stages):
        arms = plan.arms(index)
        table = (
            blips[blips["stage"] == index + 1]
            .drop(columns="stage")
            .rename(columns={"term": "blip term"})
        )
        items = [table, f"Rule: {rules[index]}", *(_uptake(fitted, index) if fitted else ())]
        sections.append(Section(f"Stage {index + 1}: {stage.treatment} ({_coding(arms)})", items))
    return sections


def _coding(arms: tuple[Any, ...]) -> str:
    if len(arms) > 2:
        return "each arm against the mean of all"
    return "coded -1 and +1" if arms == (-1, 1) else f"+1 is {arms[1]}, -1 is {arms[0]}"


def _uptake(fitted: Fitted, index: int) -> Iterator[str]:
    problem = fitted.problem
    treated, arms = problem.treated(index), problem.sample.plan.arms(index)
    blip = fitted.values[problem.layout.where(index + 1, "blip")]
    best = best_arms(problem.tailoring(index)[treated], blip, problem.settings.direction)
    shares = ", ".join(f"{np.mean(best == k):.0%} get {arm}" for k, arm in enumerate(arms))
    eligible = " eligible" if problem.sample.plan.stages[index].eligible else ""
    if turn := cut_off(problem.sample.plan, index, blip, problem.tailoring(index)[treated]):
        yield turn
    yield f"Under it, of the {treated.sum():,}{eligible} patients here, {shares}."


def nonregular_remark(fitted: Fitted) -> Iterator[str]:
    if share := later_share(fitted.problem, fitted.values, fitted.covariance):
        yield (
            f"For {share:.0%} of patients a later blip is not clearly away from 0. Where that "
            "share is large, earlier stages' intervals can miss their level; "
            "bootstrap(m='adaptive') allows for it."
        )
