"""The chances of each arm, of staying and of being validated, and the weights that they give."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import Note
from jaxdtr._common.phrases import as_term
from jaxdtr._common.refusals import BY_LUCK
from jaxdtr._common.regression import evidence_of_more
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.checks.arms import groupings
from jaxdtr._model.matrices.spec import ModelSpec
from jaxdtr._model.options.settings import Settings
from jaxdtr._model.sample.follow_up import Sample
from jaxdtr.core._study import VALIDATION_NAME, Study, propensity_name, staying_name
from jaxdtr.core._tuning.design import Design

_FEWEST_EFFECTIVE = 30
_LEAST_CHANCE = 0.01
_MANY_UNREACHED = 0.01  # as a share of those at risk
_HEAVY = 5.0  # times the mean weight
_DOMINANT = 0.2  # of the sum of the squared weights, which is what a variance depends on


class _Wording(NamedTuple):
    """What a model is of, who stands for the others in it, and what to do if they cannot."""

    chance: str
    passers: str
    if_unreached: str
    if_heavy: str


def _wordings(settings: Settings) -> dict[str, _Wording]:
    simpler = "give a known or simpler validation_chance"
    given = settings.validation_chance
    if settings.surrogate and given is None:
        formula = as_term(settings.surrogate[0])
        simpler += f", such as validation_chance={formula!r} if nothing else decided it"
    remedies = f"If that was only luck, {simpler}.", f"In the fit, {simpler}."
    wordings = {VALIDATION_NAME: _Wording("validation", "who was validated", *remedies)}
    for index in range(len(settings.stages)):
        wordings[propensity_name(index)] = _Wording(
            f"some arm at stage {index + 1}",
            "who got that arm",
            "If they could not have it, say so with Stage(options=...). If they were randomised, "
            "give the known chances as propensity=.",
            "In a trial, give the known chances as propensity=.",
        )
        wordings[staying_name(index)] = _Wording(
            f"staying through stage {index + 1}",
            "who stayed",
            "dropout= takes the causes of leaving, so remove any term that only records who left. "
            "If such patients never stay, the study says nothing of them: leave them out.",
            "Try simpler formulas in dropout=.",
        )
    return wordings


def weight_notes(
    settings: Settings, study: Study, chances: Mapping[str, Sequence[Any]]
) -> Iterator[Note]:
    """Warn of patients for whom nobody can stand, and of one patient who stands for too many.

    `chances` has each part of the named models, as (alternatives, patients).
    """
    counted, through = np.asarray(study.weights) > 0, np.ones(len(study.weights))
    for name, wording in _wordings(settings).items():
        is_staying, notes = name.startswith("staying"), []
        for part, chance in zip(study.nuisance.get(name, ()), chances.get(name, ()), strict=False):
            at_risk = counted & np.any(part.observed, axis=0)
            first = 0 if name.startswith("propensity") else 1  # Nobody stands for the leavers.
            for met, each in zip(part.observed[first:] > 0, chance[first:], strict=True):
                weights = np.where(met, 1 / np.maximum(each, 1e-300), 1.0)
                if is_staying:  # These weights multiply from one step to the next.
                    through = weights = through * weights
                found = [*_unreached(wording, met[at_risk], each[at_risk])]
                found += _heavy(wording, weights[met & at_risk])
                is_fitted = isinstance(part.source, Design)  # A known chance needs no mending.
                notes += [note if is_fitted else replace(note, advice="") for note in found]
        yield from {note.code: note for note in notes}.values()


def _unreached(wording: _Wording, met: np.ndarray, chance: np.ndarray) -> Iterator[Note]:
    if not met.any():
        return
    # Where only a few were meant to pass, a small chance is no sign of trouble.
    is_unreached = chance < _LEAST_CHANCE * min(1, 10 * met.mean())
    if is_unreached.mean() > _MANY_UNREACHED:
        yield Note(
            "unreached",
            f"Poor overlap: for {is_unreached.sum():,} patients the chance of {wording.chance} is "
            f"near 0, so hardly anyone {wording.passers} can stand for them, and the weights "
            "cannot make up for that.",
            wording.if_unreached,
        )


def _heavy(wording: _Wording, weights: np.ndarray) -> Iterator[Note]:
    most = weights.max(initial=0)
    if most and most > _HEAVY * weights.mean() and most**2 > _DOMINANT * weights @ weights:
        yield Note(
            "heavy_weight",
            f"By the chance of {wording.chance}, one patient {wording.passers} stands for "
            f"{most:.0f}, where the mean weight is {weights.mean():.1f}. So the weighted estimates "
            "lean on that patient, and may be unstable.",
            wording.if_heavy,
        )


class Contradiction(NamedTuple):
    """A group of patients, in words, with its stated chance and the share that was observed."""

    who: str
    stated: float
    observed: float


def check_known_propensities(spec: ModelSpec, sample: Sample, study: Study) -> Iterator[Note]:
    """Refuse stated propensities that are not probabilities, or that the data contradict."""
    for index, stage in enumerate(spec.stages):
        pairs = zip(study.nuisance.get(propensity_name(index), ()), stage.choices, strict=False)
        for chance, (_, group) in pairs:
            if isinstance(chance.source, Design):
                continue
            stated, where = np.asarray(chance.source), f"The propensity of stage {index + 1}"
            if not ((stated > 0).all() and np.allclose(stated.sum(axis=0), 1, atol=0.011)):
                raise InputError(
                    f"{where} must be above 0 for every arm, and sum to 1 over each patient's arms."
                )
            arms = [spec.arms(index)[arm] for arm in group.arms]
            faced = np.any(chance.observed, axis=0)
            groups = {"": faced} | {
                f" with {condition}": rows
                for each in groupings(spec, index, sample.columns, faced)
                for condition, rows in each.items()
            }
            checked = range(len(arms) - 1, 0 if len(arms) == 2 else -1, -1)
            others = len(checked) * sum(len(each.choices) for each in spec.stages)
            for k in checked:
                got = np.asarray(chance.observed[k])
                if clash := _contradiction(study, got, stated[k], groups, others):
                    yield Note(
                        "propensity_contradicted",
                        f"{where} gives {clash.who} a chance of {clash.stated:.2f} of {arms[k]!r}, "
                        f"but {clash.observed:.0%} of them got it.",
                        "Correct the chances, or give a formula so that they are fitted. A single "
                        f"chance is that of {arms[-1]!r}. If they are right, see whether missing "
                        "values have removed more of one arm.",
                    )
                    break


def check_validation(analysis: Analysis) -> Iterator[Note]:
    """Refuse a chance of validation, known or a formula, that the data contradict."""
    validation, settings, study = analysis.validation, analysis.settings, analysis.study
    rows, is_validated = validation.rows, validation.is_validated
    if not rows.any():
        return
    (columns, chance), given = validation.model, settings.validation_chance
    groups, clusters = {"": rows} | validation.strata, analysis.sample.clusters
    if validation.stated is not None and (
        clash := _contradiction(study, is_validated, chance, groups)
    ):
        yield Note(
            "validation_contradicted",
            f"The stated chance of validation gives {clash.who} a chance of {clash.stated:.2f}, "
            f"but {clash.observed:.0%} of them were validated.",
            "Correct it, or give a formula so that it is fitted.",
        )
    elif given is not None:  # The usual terms are crossed with the arms unasked.
        units, offset = (
            None if clusters is None else clusters[rows],
            None if len(columns) else chance[rows],
        )
        terms = columns.T[rows], validation.crossings.T[rows]
        if evidence_of_more(*terms, is_validated[rows], units, offset) < BY_LUCK:
            arms = " + ".join(as_term(stage.treatment) for stage in settings.stages)
            own = [given] if isinstance(given, str) and given != "1" else []
            formula = " + ".join([f"{as_term(settings.surrogate[0])} * ({arms})", *own])
            yield Note(
                "validation_contradicted",
                "Who was validated depends on the surrogate or the treatment in a way that the "
                "chance of validation does not allow for, which can bias the estimates badly.",
                f"Give validation_chance={formula!r}.",
            )
    weights = np.asarray(study.weights)[is_validated] / chance[is_validated]
    size = weights.sum() ** 2 / (weights @ weights)
    if size < _FEWEST_EFFECTIVE and not is_validated[rows].all():
        finding = f"Once weighted, the validated count as only {size:.0f} patients, so the "
        yield Note("few_validated", f"{finding}blips' intervals may be too narrow.")


def _independent_units(study: Study, got: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The clusters if they were mostly chosen whole, and otherwise the patients themselves."""
    if study.clusters is not None:
        clusters = np.asarray(study.clusters)
        sizes, chosen = (np.bincount(clusters, each) for each in (rows, rows * got))
        if ((chosen > 0) & (chosen < sizes)).sum() <= (sizes > 1).sum() / 2:
            return clusters
    return np.arange(len(got))


def _contradiction(
    study: Study,
    got: np.ndarray,
    stated: np.ndarray,
    groups: Mapping[str, np.ndarray],
    calls: int = 1,
) -> Contradiction | None:
    """The first group whose observed share is too far from its stated chance, if there is one.

    Each group is tested whole, and then split into those above its mean chance and the rest. All
    the tests of so many `calls` share one chance of a false alarm.
    """
    weights = np.asarray(study.weights)
    units = _independent_units(study, got, groups[""])
    tests = calls * len(groups) * (3 if np.ptp(stated) > 1e-9 else 1)
    limit = -ndtri(BY_LUCK / 2 / tests)  # standard errors
    for who, group in groups.items():
        if not (weights * group).any():
            continue
        high = stated > stated[group].mean() + 1e-9
        for rows in (group, group & high, group & ~high):
            scores = np.bincount(units, weights * rows * (got - stated))
            # In a small group with no events, the scores' own spread would be far too small.
            binomial = np.sqrt((weights * rows) ** 2 @ (stated * (1 - stated)))
            if abs(scores.sum()) > limit * max(np.linalg.norm(scores), binomial, 1e-3):
                count = "" if rows.sum() == group.sum() else f"{rows.sum():,} "
                said, seen = (float(np.average(v, weights=weights * rows)) for v in (stated, got))
                return Contradiction(f"{count}patients{who}", said, seen)
    return None
