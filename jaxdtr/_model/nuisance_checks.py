"""The checks that every nuisance model gets: of arms, of staying and of being validated."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxdtr._common.checks import listing
from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import Note
from jaxdtr._common.phrases import as_term
from jaxdtr._common.refusals import BY_LUCK
from jaxdtr._common.regression import chance_of_so_few
from jaxdtr._model.matrices.spec import ModelSpec
from jaxdtr._model.options.settings import Settings
from jaxdtr._model.sample.coded import CodedTable
from jaxdtr._model.sample.follow_up import Sample, can_be_misread
from jaxdtr.core._study import VALIDATION_NAME, Study, propensity_name, staying_name
from jaxdtr.core._tuning.design import Design

# Known chances are checked within each value of a number, or of a category, that has no more.
_MOST_LEVELS, _MOST_GROUPS = 12, 200
_LOPSIDED = 0.1  # the gap between two groups' shares of blanks that can bias a model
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


class _Response(NamedTuple):
    """What a nuisance model is to explain, known even for the patients who lack its terms."""

    columns: Collection[str]  # that a patient needs to be in the model
    at_risk: np.ndarray
    in_model: np.ndarray
    alternatives: dict[str, np.ndarray]
    consequence: str
    remedy: str


def _responses(coded: CodedTable) -> Iterator[_Response]:
    settings, measures, last = coded.settings, coded.measures, coded.follow_up[-1]
    reached = np.any([~np.isnan(measures[name]) for name in settings.outcomes], axis=0)
    reached |= last.is_settled
    given = [coded.columns[name] for name in coded.treatments]
    needed: list[str] = []
    for index, follow_up in enumerate(coded.follow_up):
        own = [coded.formulas.get(name(index)) for name in (staying_name, propensity_name)]
        parts: list[Any] = [coded.stages[index], *filter(None, own)]
        needed = needed + [c for part in parts for each in part.expressions for c in each.columns]
        is_treated = ~np.isnan(given[index]) & ~follow_up.is_settled
        if staying_name(index) in settings.nuisance:
            stayed = reached | np.any([~np.isnan(later) for later in given[index + 1 :]], axis=0)
            yield _Response(
                needed,
                is_treated & (coded.follow_up[index - 1].followed if index else True),
                follow_up.followed,
                {"who left": ~stayed, "who stayed": stayed},
                "so they are not in the model of staying, and its weights do not make up for them",
                "Any dropout that depends on it will remain as bias.",
            )
        if isinstance(settings.nuisance.get(propensity_name(index), 0), str):
            arms = coded.codings[coded.treatments[index]].levels or ()
            yield _Response(
                needed,
                is_treated & follow_up.eligibility.eligible & follow_up.known,
                follow_up.decided,
                {f"who got {arm!r}": given[index] == k for k, arm in enumerate(arms)},
                "so the propensity is fitted to the wrong patients",
                "Only what was known before the decision belongs in it.",
            )
    if settings.surrogate and settings.outcome and not settings.method.requires:
        is_validated = ~np.isnan(measures[settings.outcome])
        yield _Response(
            coded.missing,
            can_be_misread(settings, measures, np) & ~last.is_settled,
            last.fitted,
            {"who were not validated": ~is_validated, "who were": is_validated},
            "so they are dropped before the correction, which is then void if the surrogate "
            "decided who was validated",
            "To keep it, fit only the validated and any settled patients, with no surrogate= and "
            "with weights= of 1 over each one's chance of having been kept.",
        )


def selective_gaps(coded: CodedTable) -> Iterator[Note]:
    """Refuse a column whose blanks decide who is in a nuisance model, and go with its response."""
    roles = {*coded.settings.outcomes, *coded.treatments}
    for response in _responses(coded):
        groups = {who: rows & response.at_risk for who, rows in response.alternatives.items()}
        for name in sorted(coded.missing.keys() & set(response.columns) - roles):
            is_out = coded.missing[name] & ~response.in_model
            for who, rows in groups.items():
                rest = response.at_risk & ~rows
                if not _is_lopsided(is_out, rows, rest):
                    continue
                count = f"{(is_out & rows).sum():,} of the {rows.sum():,} patients {who}"
                if levels := coded.unseen.get(name):
                    finding = f"Nobody with {name} = {listing(levels)} has an outcome ({count})"
                    yield Note(
                        "unreached",
                        f"{finding}, so nobody can stand for them, and the results leave them out.",
                        "To include them, merge that level with a like one.",
                    )
                    continue
                yield Note(
                    "selective_gap",
                    f"Column {name!r} is missing for {count}, against {is_out[rest].mean():.0%} of "
                    f"the others, {response.consequence}.",
                    f"Leave it out of the formulas, or fill it in for everyone. {response.remedy}",
                )


def _is_lopsided(is_out: np.ndarray, rows: np.ndarray, rest: np.ndarray) -> bool:
    """Whether far more of `rows` than of the `rest` are out, beyond what luck would explain."""
    if not (rows.any() and rest.any()) or is_out[rows].mean() < is_out[rest].mean() + _LOPSIDED:
        return False
    either = rows | rest
    counts = is_out[rest].sum(), rest.sum(), is_out[either].sum(), either.sum()
    return chance_of_so_few(*counts) < BY_LUCK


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
            groups = {"": faced} | dict(_subgroups(spec, sample, index, faced))
            checked = range(len(arms) - 1, 0 if len(arms) == 2 else -1, -1)
            others = len(checked) * sum(len(each.choices) for each in spec.stages)
            for k in checked:
                got = np.asarray(chance.observed[k])
                if clash := contradiction(study, got, stated[k], groups, others):
                    yield Note(
                        "propensity_contradicted",
                        f"{where} gives {clash.who} a chance of {clash.stated:.2f} of {arms[k]!r}, "
                        f"but {clash.observed:.0%} of them got it.",
                        "Correct the chances, or give a formula so that they are fitted. A single "
                        f"chance is that of {arms[-1]!r}. If they are right, see whether missing "
                        "values have removed more of one arm.",
                    )
                    break


def _subgroups(
    spec: ModelSpec, sample: Sample, index: int, faced: np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    """Those who `faced` a decision, by each level or each half of what was known before it."""
    stage, earlier = spec.stages[index], [each.treatment for each in spec.stages[:index]]
    for name in dict.fromkeys([*earlier, *stage.treatment_free.columns, *stage.blip.columns]):
        values, levels = sample.columns[name], spec.codings[name].levels
        distinct = np.unique(known := values[faced & ~np.isnan(values)])
        if len(distinct) > _MOST_LEVELS and levels is None:
            middle = np.median(known)
            yield f" with {name} up to {middle:g}", faced & (values <= middle)
            yield f" with {name} above {middle:g}", faced & (values > middle)
        elif 1 < len(distinct) <= _MOST_GROUPS:
            for value in distinct:
                label = f"{value:g}" if levels is None else repr([*levels, None][int(value)])
                yield f" with {name} = {label}", faced & (values == value)


def _independent_units(study: Study, got: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The clusters if they were mostly chosen whole, and otherwise the patients themselves."""
    if study.clusters is not None:
        clusters = np.asarray(study.clusters)
        sizes, chosen = (np.bincount(clusters, each) for each in (rows, rows * got))
        if ((chosen > 0) & (chosen < sizes)).sum() <= (sizes > 1).sum() / 2:
            return clusters
    return np.arange(len(got))


def contradiction(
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
