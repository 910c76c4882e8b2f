"""Gaps in the data that would bias earlier stages: lost patients, and arms never offered."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from jaxdtr._common.checks import listing
from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import Note
from jaxdtr._common.phrases import as_term
from jaxdtr._common.refusals import BY_LUCK, judged
from jaxdtr._common.regression import chance_of_so_few
from jaxdtr._data.formulas.interpreter import Columns
from jaxdtr._model.matrices.spec import ModelSpec
from jaxdtr._model.options.impute import USE_IMPUTATION
from jaxdtr._model.sample.coded import CodedTable
from jaxdtr._model.sample.nuisance import has_two_dropout_steps
from jaxdtr.core._study import staying_name

_SUSPICIOUS_SHARE, _MOST_SHARE = 0.05, 0.2  # of the rows that a stage leaves out


def check_later_treatments(coded: CodedTable) -> Iterator[Note]:
    """Refuse many missing treatments after the first stage.

    A patient who has an outcome but no treatment did not drop out, and was probably ineligible.
    """
    settings = coded.settings
    recorded = np.any([~np.isnan(coded.measures[name]) for name in settings.outcomes], axis=0)
    for index, (earlier, stage) in enumerate(pairwise(coded.stages), 1):
        reached = ~np.isnan(coded.columns[earlier.treatment])
        lacking = reached & np.isnan(coded.columns[stage.treatment])
        lacking &= recorded | (settings.missing != "by_stage")
        if (absent := int(lacking.sum())) < _SUSPICIOUS_SHARE * reached.sum():
            continue
        remedy = (
            "If those patients did not face this decision, say who did with Stage(eligible=...) "
            "or --eligible; if they died or were cured, use settled=."
            if stage.eligible is None
            else "Check that eligible= is false, not blank, for those who did not face it."
        )
        if settings.missing != "by_stage" and not recorded[lacking].all():
            remedy += " If they dropped out, leave missing= at its default."
        what = f"Treatment {stage.treatment!r}"
        if 2 * (lacking & ~coded.eligibilities[index].eligible).sum() > absent:
            conditions = listing([condition.name for condition in stage.conditions])
            what = f"Whether {stage.treatment!r} was faced ({conditions})"
        finding = (
            f"{what} is missing in {absent:,} of {reached.sum():,} rows, "
            f"and dropping them can bias the earlier stages."
        )
        note = Note("missing_treatment", finding, remedy)
        if absent >= _MOST_SHARE * reached.sum():  # Other errors would follow, and hide the cause.
            judged([note], settings.accept)
        yield note


def check_ineligible_stay(coded: CodedTable) -> None:
    """Refuse a needed column that most of the ineligible lack, since they would all be dropped."""
    for treatment, eligibility in zip(coded.treatments, coded.eligibilities, strict=True):
        for name, rows in coded.missing.items() if eligibility.ineligible.any() else ():
            if rows[eligibility.ineligible].mean() > 0.5 + rows[eligibility.eligible].mean():
                remedy = (
                    "If their outcome is certain, as after death or cure, say so with settled=."
                    if name in coded.settings.outcomes
                    else "If it exists only for the eligible, fill it with 0 for the others, and "
                    "add who was eligible to the same formula."
                )
                own = coded.stages[coded.treatments.index(treatment)].ineligible
                remedy = "Remove it from ineligible=." if own and name in own.columns else remedy
                raise InputError(
                    f"Column {name!r} is missing for most patients who were not eligible for "
                    f"{treatment!r}, but the analysis needs it for them, and dropping them "
                    f"would bias the earlier stages. {remedy}"
                )


def lopsided_losses(coded: CodedTable) -> Iterator[Note]:
    """Warn if those who face a decision are lost more often than the settled and the ineligible.

    Those others then count for too much at the stage before.
    """
    settings = coded.settings
    for index, (before, after) in enumerate(pairwise(coded.follow_up)):
        stage, facing = coded.stages[index + 1], after.eligibility.eligible
        spared = after.is_settled | after.eligibility.ineligible
        if not (before.fitted & spared).any() or settings.is_validation_only:
            continue
        others = ~before.is_settled & spared
        lost = [1 - before.fitted[rows].mean() for rows in (facing, others)]
        deciding = [c for condition in stage.conditions for c in condition.columns]
        formula = coded.formulas.get(staying_name(index))
        is_weighted = has_two_dropout_steps(coded.stages, settings, index) or (
            formula and set(deciding) & set(formula.columns)
        )
        if lost[0] - lost[1] > _SUSPICIOUS_SHARE and not (settings.dropout and is_weighted):
            advice = f"Add {' + '.join(map(as_term, deciding))} to its dropout formula"
            advice = advice if formula else "Use dropout=True"
            advice += ", with missing= at its default" * (settings.missing != "by_stage")
            advice += ", unless the weights already allow for that" * bool(settings.weights)
            yield Note(
                "lopsided_loss",
                f"Stage {index + 1} loses {lost[0]:.0%} of those who go on to face "
                f"{stage.treatment!r}, but {lost[1]:.0%} of those who are settled or ineligible, "
                "which biases its blip.",
                f"{advice}.",
            )


def overweighted_losses(coded: CodedTable) -> Iterator[Note]:
    """Warn if a stage keeps those lost for a reason, but not all who stayed."""
    recorded = np.any([~np.isnan(coded.measures[name]) for name in coded.settings.outcomes], axis=0)
    for index, stage in enumerate(coded.follow_up[:-1]):
        dropped = (stage.decided & ~stage.fitted & recorded).sum()
        if stage.lost.any() and dropped > _SUSPICIOUS_SHARE * stage.fitted.sum():
            yield Note(
                "lost_overweighted",
                f"Stage {index + 1} keeps all who were lost before the next decision, but leaves "
                f"out {dropped:,} who have an outcome and lack a later covariate, so the lost "
                "count for too much.",
                f"Use {USE_IMPUTATION}.",
            )


def unoffered_arms(spec: ModelSpec, columns: Columns, rows: Sequence[np.ndarray]) -> Iterator[Note]:
    """A refusal for each stage where some arm clearly never follows an earlier arm, or a status."""
    for index, stage in enumerate(spec.stages):
        given, arms = columns[stage.treatment], spec.arms(index)
        for groups in () if stage.has_options else _groupings(spec, index, columns, rows[index]):
            received = [given[members].astype(int) for members in groups.values()]
            counts = np.array([np.bincount(each, minlength=len(arms)) for each in received])
            never = [
                (group, arm)
                for group, arm in np.argwhere(counts == 0)
                if chance_of_so_few(0, counts[group].sum(), counts[:, arm].sum(), counts.sum())
                < BY_LUCK
            ]
            if not never:
                continue
            options = {
                condition: [arm for arm, count in zip(arms, row, strict=True) if count]
                for condition, row in zip(groups, counts, strict=True)
                if row.any()
            }
            advice = f"Give this stage options={options!r}."
            if max(map(len, options.values())) < 2:
                advice = "Nobody then had a choice, so these data cannot compare the arms."
            yield Note(
                "unoffered_arm",
                f"No patient with {list(groups)[never[0][0]]} got {stage.treatment} = "
                f"{arms[never[0][1]]!r}, among those who have all that the stage needs. If they "
                "could not, the rule advises an impossible arm and earlier stages are biased.",
                advice,
            )
            break


def _groupings(
    spec: ModelSpec, index: int, columns: Columns, rows: np.ndarray
) -> Iterator[dict[str, np.ndarray]]:
    """Ways to split these rows: by each earlier treatment, and by each two-valued covariate."""
    stage, earlier = spec.stages[index], [stage.treatment for stage in spec.stages[:index]]
    for column in dict.fromkeys([*earlier, *stage.treatment_free.columns, *stage.blip.columns]):
        coding, values = spec.codings[column], columns[column]
        name = as_term(column)
        if coding.is_treatment or len(coding.levels or ()) == 2:
            groups = {f"{name} == {v!r}": values == k for k, v in enumerate(coding.levels or ())}
        elif coding.is_binary or coding.is_flag:
            groups = {name: values == 1, f"not {name}": values == 0}
        else:
            continue
        groups[f"is.na({name})"] = ~np.any(list(groups.values()), axis=0)
        yield {condition: members & rows for condition, members in groups.items()}
