"""From the user's data and settings to an analysis, or to the reason that there can be none."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.errors import FitError, InputError
from jaxdtr._common.notes import Note
from jaxdtr._data.columns.table import Table, blank
from jaxdtr._data.columns.values import declare_missing
from jaxdtr._data.formulas.interpreter import Columns
from jaxdtr._data.readers.files import frame_of
from jaxdtr._model.analysis import Analysis, Exclusions, Imputed
from jaxdtr._model.checks.arms import placeholder_arms, unoffered_arms
from jaxdtr._model.checks.columns import cautions_on_columns, remarks_on_columns
from jaxdtr._model.checks.design import describe_constant_outcome
from jaxdtr._model.checks.gaps import (
    check_ineligible_stay,
    check_later_treatments,
    gaps_by_outcome,
    lopsided_losses,
    overweighted_losses,
    selective_gaps,
)
from jaxdtr._model.checks.patients import check_patients, stack_column
from jaxdtr._model.checks.settled import doubtful_settling
from jaxdtr._model.imputation.completing import imputed_frames
from jaxdtr._model.imputation.stacks import (
    check_alike,
    differing_values,
    read_stack,
    unvaried_fills,
)
from jaxdtr._model.matrices.layout import layout_of
from jaxdtr._model.matrices.rank import orthonormaliser
from jaxdtr._model.matrices.spec import ModelSpec
from jaxdtr._model.options.impute import Impute
from jaxdtr._model.options.priors import Penalty
from jaxdtr._model.options.rates import attach_arrays
from jaxdtr._model.options.settings import Settings, attach_chances, read_external
from jaxdtr._model.sample.coded import CodedTable
from jaxdtr._model.sample.conditions import check_conditions
from jaxdtr._model.sample.follow_up import Sample, lost_by_stratum, strata_after
from jaxdtr._model.sample.learning import SpecLearner
from jaxdtr._model.sample.nuisance import Standardiser
from jaxdtr._model.study import build_study, constants_of, is_uniform, patient_values, stage_rows
from jaxdtr.core._study import Prior
from jaxdtr.core._tuning.design import Design

_WAYS_TO_RATES = (
    'a validation sample: outcome="column" (--outcome)',
    "fixed rates: rates=Rates(gamma10=0.075, gamma01=0) (--gamma10, --gamma01)",
    "a range of rates: jaxdtr.sensitivity (jaxdtr sensitivity)",
    "another study's validation table: rates=Rates(external=...) (--external)",
    'repeated readings: surrogate=["first", "second", "third"]',
    "the logistic shape alone, which is fragile: rates=Rates(from_surrogate=True) "
    "(--from-surrogate)",
    'no correction: method="naive" (--method naive)',
)


def prepare(data: Any, settings: Settings, standardise: Standardiser | None = None) -> Analysis:
    """Learn the codings and terms from the data, and build the study's arrays.

    Every analysis starts here, a simulation's pilot too. Designs are orthonormalised by default.
    """
    frame = private_copy(data)
    settings.missing_values.check_columns(Table(frame))
    numbering = settings.impute.column if settings.impute else None
    frame = blank(frame, settings.missing_values.sparing(settings.patient, numbering))
    settings = read_external(replace(settings, rates=attach_arrays(frame, settings.rates)), frame)
    settings = replace(attach_chances(settings, frame), lost_early=None)
    is_undecided = settings.missing == "by_stage" and "stacked_imputations" not in settings.accept
    if not settings.impute and is_undecided and (column := stack_column(Table(frame))):
        settings = replace(settings, impute=Impute(column=column))
    if settings.impute:
        return _with_imputations(frame, settings, settings.impute)
    return _prepared(frame, settings, standardise)


def private_copy(data: Any) -> pd.DataFrame:
    # From pandas 3, a shallow copy is safe from later edits to the original.
    return frame_of(data).copy(deep=int(pd.__version__.split(".")[0]) < 3)


def _with_imputations(frame: pd.DataFrame, settings: Settings, option: Impute) -> Analysis:
    settings = replace(settings, impute=None)
    if frame.empty:
        raise InputError("The data have no rows.")
    if option.column is None:
        frames, filled, notes = imputed_frames(frame, settings, option, partial(_screen, settings))
        analyses = _prepared_alike(frames, settings)
        return _joined(Imputed(analyses, filled, frame, frame, tuple(notes)), option)
    roles = [settings.patient, *(stage.treatment for stage in settings.stages), *settings.outcomes]
    stack = read_stack(frame, option.column, [name for name in roles if name])
    analyses = _prepared_alike(stack.frames, settings)
    filled, notes = differing_values(analyses), [*stack.notes, *unvaried_fills(stack, analyses)]
    return _joined(Imputed(analyses, filled, stack.frames[0], stack.original, tuple(notes)), option)


def _screen(settings: Settings, frame: pd.DataFrame) -> None:
    """Raise what the columns and formulas would be refused for, however their gaps were filled."""
    if not settings.is_drawn:
        settings.judged(read_sample(frame, settings)[-1])


def prepared_again(analysis: Analysis, settings: Settings) -> Analysis:
    """The analysis of the same table, or of the same imputations, under other settings."""
    option, settings = settings.impute, replace(settings, lost_early=None, impute=None)
    if analysis.imputed is None:
        return _prepared(analysis.frame, settings)
    frames = [each.frame for each in analysis.imputed.analyses]
    analyses = _prepared_alike(frames, replace(settings, learnt=None))
    return _joined(analysis.imputed._replace(analyses=analyses), option)


def _prepared_alike(frames: Sequence[pd.DataFrame], settings: Settings) -> tuple[Analysis, ...]:
    first = _prepared(frames[0], settings)
    # Knots and scales are learnt once, so that a coefficient means the same in every imputation.
    others = [_prepared(each, replace(settings, learnt=first.spec)) for each in frames[1:]]
    for other in others:
        check_alike(first, other)
    return replace(first, settings=replace(first.settings, learnt=first.spec)), *others


def _joined(imputed: Imputed, option: Impute | None) -> Analysis:
    first = imputed.analyses[0]
    settings, notes = replace(first.settings, impute=option), (*first.data_notes, *imputed.notes)
    return replace(first, settings=settings, data_notes=notes, imputed=imputed)


def _prepared(
    frame: pd.DataFrame, settings: Settings, standardise: Standardiser | None = None
) -> Analysis:
    spec, sample, exclusions, notes = read_sample(frame, settings)
    settings = _adapted_to(sample, settings)
    _check_sample(settings, spec, sample, frame.index[exclusions.kept])
    layout = layout_of(settings, spec)
    constants, uniform = constants_of(settings), is_uniform(settings, sample)
    standardise = standardise or _standardised_on_host
    try:
        study = build_study(settings, spec, sample, constants, standardise, np, uniform)
    except FitError as error:  # An arm that some were never offered can make a blip collinear.
        advice = [str(note) for note in notes if note.code == "unoffered_arm"]
        raise FitError(" ".join([str(error), *advice]), error.diagnosis) from error
    analysis = Analysis(frame, settings, spec, sample, exclusions, notes, study, layout)
    if settings.models_validation:
        analysis.validation.check()
    return analysis


def weak_prior(analysis: Analysis) -> Prior | None:
    """The prior that ``penalty=True`` would give this study, if it has none and could take one."""
    settings = analysis.settings
    if settings.penalty or settings.model.is_mean_only:
        return None
    return prepare(analysis.frame, replace(settings, penalty=Penalty())).study.prior


def _standardised_on_host(
    matrix: np.ndarray, weights: np.ndarray, names: Sequence[str], where: str
) -> Design:
    if not (is_finite := np.isfinite(matrix.sum(axis=0))).all():
        term = names[int(np.argmin(is_finite))]
        raise InputError(
            f"In {where}, {term} cannot be computed for some patients who dropped out, since no "
            "one who stayed has their level. Merge that level with a like one."
        )
    transform = orthonormaliser(matrix, weights, names, where)
    return Design(transform.T @ matrix.T, transform)  # type: ignore[arg-type]


def _check_sample(settings: Settings, spec: ModelSpec, sample: Sample, index: pd.Index) -> None:
    if settings.weights is not None:
        _check_range(sample, index, settings.weights, np.inf, "Weights cannot be negative")
    for column in settings.known_columns.values():
        _check_range(sample, index, column, 1, "A rate must be at least 0 and below 1")
    check_conditions(settings, spec, sample, index)
    used = stage_rows(settings, sample, -1, np)
    if not used.any():
        recorded = [f"a recorded {name}" for name in settings.method.requires]
        needs = " and ".join(["a positive weight", *recorded])
        raise InputError(f"No row has {needs}, which the {settings.method.name} method needs.")
    for number, (stage, follow_up) in enumerate(zip(spec.stages, sample.follow_up, strict=True)):
        given = sample.columns[stage.treatment]
        seen = stage_rows(settings, sample, number, np) & ~follow_up.lost
        for group, members in zip(stage.groups, follow_up.eligibility.groups, strict=True):
            where = f"where {group.condition.name}" if group.condition else "in the rows used"
            if empty := [arm for arm in group.arms if arm not in given[seen & members]]:
                label = spec.arms(number)[empty[0]]
                raise FitError(
                    f"Treatment {stage.treatment!r} has no patient on {label!r} {where}, and one "
                    "arm alone says nothing of its effect. If that label is no arm, "
                    f"{declare_missing(stage.treatment, label)}.",
                    "one_arm",
                )
    if not settings.penalty and (message := describe_constant_outcome(settings, sample)):
        raise FitError(f"{message} Check its coding, and that of missing values.", "separation")
    if sample.clusters is not None and len(np.unique(sample.clusters[used])) < 2:
        raise InputError(f"Column {settings.cluster!r} has one cluster; errors need many.")
    _check_rates_are_identified(settings, patient_values(settings, sample, np), used)
    varying_rates = settings.model.rates_named("regression", "per_patient")
    if settings.model.weighs_validated and varying_rates and not settings.models_validation:
        raise InputError(
            "Without a validation sample, rates that differ between patients are estimated "
            f"through a model of the outcome, and {settings.learning.title} has none. Use "
            "constant or known rates."
        )


def _check_range(sample: Sample, index: pd.Index, column: str, above: float, rule: str) -> None:
    values = sample.measures[column]
    if (bad := (values < 0) | (values >= above)).any():
        row = np.argmax(bad)
        raise InputError(f"{rule}, but {column!r} is {values[row]:g} in row {index[row]}.")


def _check_rates_are_identified(settings: Settings, patients: Columns, used: np.ndarray) -> None:
    read = ~np.isnan(patients["surrogate"].reshape(len(used), -1)[used])
    compared = (read.sum(axis=1) > 1) | ~np.isnan(patients["outcome"][used])
    for k, (pair, rates) in enumerate(zip(settings.pairs, settings.all_rates, strict=True)):
        has_reading = read[:, k] if len(settings.pairs) > 1 else read.any(axis=1)
        in_table = np.zeros(2) if rates.external is None else rates.external.sum(axis=1)
        unknown = pair.named("constant", "regression")
        estimated = [name for name in unknown if not in_table[pair.names.index(name)]]
        if estimated and not (has_reading & compared).any() and not rates.from_surrogate:
            choices = [*_WAYS_TO_RATES]
            if settings.model.is_mean_only:  # It has no logistic shape to rest on.
                choices = [each for each in choices if "from_surrogate" not in each]
            other = ", with method='mle' for any rates" * settings.method.rests_on_validation
            raise FitError(
                f"No row has both the surrogate and the true outcome, so {' and '.join(estimated)} "
                f"cannot be estimated. The choices{other}:\n  - " + "\n  - ".join(choices),
                "not_identified",
            )


def read_sample(
    frame: pd.DataFrame, settings: Settings
) -> tuple[ModelSpec, Sample, Exclusions, tuple[Note, ...]]:
    """Check and code the data, and keep the rows that some part of the analysis can use."""
    if frame.empty:
        raise InputError("The data have no rows.")
    notes = list(check_patients(Table(frame), settings.patient, settings.cluster))
    coded = CodedTable(Table(frame), settings)
    notes += check_later_treatments(coded)
    check_ineligible_stay(coded)
    # Some checks are slow, and the first imputation, or the fit that is being valued, has had them.
    is_first = not (settings.learnt or settings.is_for_value)
    is_tested = is_first and not settings.is_drawn  # Simulated data are never refused.
    gaps = [*selective_gaps(coded)] or (gaps_by_outcome(coded) if is_tested else ())
    notes += [*lopsided_losses(coded), *gaps, *doubtful_settling(coded)]
    notes += overweighted_losses(coded)
    counts = {name: int(rows.sum()) for name, rows in coded.missing.items()}
    is_incomplete = np.any([~coded.everyone, *coded.missing.values()], axis=0)
    kept = _usable(coded)
    exclusions = Exclusions(kept, int(is_incomplete.sum()), counts)
    if exclusions.incomplete:
        notes.append(Note("missing_values", _describe_missing(coded, is_incomplete, counts)))
    if not kept.all():  # Read again, so that no level or arm is learnt from a dropped row.
        coded = CodedTable(Table(frame[kept]), settings)
    learner, remarks = SpecLearner(coded), list(remarks_on_columns(coded))
    try:
        spec = learner.learn()
    except FitError as error:  # Merged spellings may be why a category has one level.
        raise FitError(" ".join([str(error), *map(str, remarks)]), error.diagnosis) from error
    decided = [follow_up.decided & follow_up.eligibility.eligible for follow_up in coded.follow_up]
    if is_first:
        notes += [*cautions_on_columns(coded), *remarks, *learner.notes]
        notes += [*placeholder_arms(coded)] or unoffered_arms(spec, coded.columns, decided)
    elif settings.is_for_value and any(isinstance(entry, str) for entry in settings.propensity):
        notes += cautions_on_columns(coded)  # A value's propensity may bring further columns.
    return spec, coded.sample, exclusions, tuple(dict.fromkeys(notes))


def _adapted_to(sample: Sample, settings: Settings) -> Settings:
    """The settings, with what only the data can decide."""
    last, measures = sample.follow_up[-1], sample.measures
    if len(settings.readings) > 1:
        # A second reading may be taken because of the first, and their mean would then be biased.
        is_read = np.array([~np.isnan(measures[name][last.fitted]) for name in settings.surrogate])
        is_complete = is_read[:, is_read.any(axis=0)].all(axis=1)
        patchy = np.flatnonzero(~is_complete & is_complete.any()).tolist()
        patchy += [len(settings.surrogate)] * bool(settings.reference)
        settings = replace(settings, patchy_readings=tuple(patchy))
    stages = enumerate(sample.follow_up[:-1])
    early = tuple((j, _strata_used(sample, j)) for j, stage in stages if stage.lost.any())
    if early and settings.pseudo_outcome == "logit" and not settings.has_usual_scale:
        raise InputError(
            "Some patients were lost before the last decision, and not_at_random can make their "
            "failure certain, which has no finite logit. Leave pseudo_outcome out, and the "
            "probability scale is used."
        )
    scale = "probability" if early else settings.pseudo_outcome
    settings = replace(settings, lost_early=early, pseudo_outcome=scale)
    return settings.learning.adapted_to(settings, sample)


def _strata_used(sample: Sample, index: int) -> tuple[int, ...]:
    """The strata that some of the lost are in, and the widest, for any other sample's."""
    strata = strata_after(sample, index)
    narrower = [k for k, rows in enumerate(strata) if not rows.all()]
    pairs = zip(narrower, lost_by_stratum(sample, index, narrower), strict=True)
    return (*(k for k, (lost, _) in pairs if lost.any()), len(strata) - 1)


def _usable(coded: CodedTable) -> np.ndarray:
    """The rows that some stage, dropout model or value needs."""
    settings, stages = coded.settings, coded.follow_up
    rows = [follow_up.fitted for follow_up in stages]
    if settings.dropout or settings.is_for_value:
        rows.append(stages[0].followed)
    if settings.is_for_value:
        lacking = [v for k, v in coded.missing.items() if k in (settings.weights, settings.cluster)]
        rows.append(stages[0].is_settled & ~np.any([~coded.everyone, *lacking], axis=0))
    return np.any(rows, axis=0)


def _describe_missing(coded: CodedTable, is_incomplete: np.ndarray, counts: dict[str, int]) -> str:
    by_column = ", ".join(f"{name}: {count:,}" for name, count in counts.items())
    incomplete = int(is_incomplete.sum())
    summary = f"{incomplete:,} of {len(coded.everyone):,} rows have missing values ({by_column})"
    fitted = [follow_up.fitted for follow_up in coded.follow_up]
    if not fitted[-1].any() or coded.settings.missing == "raise":
        raise InputError(f"{summary}. Fill them in, or leave those columns or rows out.")
    if not (np.any(fitted, axis=0) & is_incomplete).any():
        return f"{summary}, and were dropped at every stage."
    sizes = ", ".join(f"stage {k}: {rows.sum():,}" for k, rows in enumerate(fitted, 1))
    return f"{summary}. Each stage uses those who have what it needs ({sizes})."
