"""Gaps that would bias the estimates, as those who are left out differ from the rest."""

from collections.abc import Collection, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from jaxdtr._common.checks import listing
from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import Note
from jaxdtr._common.phrases import as_term
from jaxdtr._common.refusals import BY_LUCK, judged
from jaxdtr._common.regression import chance_of_so_few, logistic_regression
from jaxdtr._model.options.impute import USE_IMPUTATION
from jaxdtr._model.sample.coded import CodedTable
from jaxdtr._model.sample.follow_up import can_be_misread
from jaxdtr._model.sample.nuisance import has_two_dropout_steps
from jaxdtr.core._study import propensity_name, staying_name

_SUSPICIOUS_SHARE, _MOST_SHARE = 0.05, 0.2  # of the rows that a stage leaves out
_LOPSIDED = 0.1  # the gap between two groups' shares of blanks that can bias a model
_HARMLESS = 0.02  # Leaving out less than this share of either outcome moves no risk by more.
_SUSPICIOUS = 0.01  # a p-value given the arms alone, above which the costlier test is spared
_MOST_TERMS, _PATIENTS_PER_TERM = 120, 20
_IMPUTE = (
    f"Give {USE_IMPUTATION}, or leave the column out of the formulas. Imputing is wrong only if "
    "the value itself is why it is missing, as below a limit of detection."
)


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


def gaps_by_outcome(coded: CodedTable) -> Iterator[Note]:
    """Refuse a column whose gaps go with the outcome, given the arms and the other covariates.

    Complete cases are then right only if the column causes its own gaps, and imputation only if it
    does not. The data cannot tell which. A user who gave missing="drop" has chosen.
    """
    settings = coded.settings
    if settings.missing != "by_stage" or not coded.missing:
        return
    recorded = settings.outcomes[-1 if settings.is_validation_only else 0]
    outcome, roles = (
        coded.measures[recorded],
        (coded.treatments[0], settings.weights, settings.cluster),
    )
    needing = coded.rows_using() | dict.fromkeys(filter(None, roles[1:]), coded.everyone)
    names = sorted((coded.missing.keys() & needing.keys()) - set(coded.treatments[1:]))
    for name in names:
        rows = needing[name] & ~np.isnan(outcome) & ~coded.follow_up[-1].is_settled
        lacks = coded.missing[name] & rows
        shares = [lacks[outcome == y].sum() / max((rows & (outcome == y)).sum(), 1) for y in (0, 1)]
        if max(shares) < _HARMLESS or _evidence(coded, name, outcome, rows) * len(names) > BY_LUCK:
            continue
        yield Note(
            "selective_gap",
            f"Column {name!r} is missing for {shares[0]:.0%} of the patients whose {recorded!r} is "
            f"0, and for {shares[1]:.0%} of those with 1. Its gaps go with the outcome, at least "
            "on some arm, so leaving those patients out can bias the estimates.",
            "Fill it in." if name in roles else _IMPUTE,
        )


def _evidence(coded: CodedTable, name: str, outcome: np.ndarray, rows: np.ndarray) -> float:
    """The p-value of a column's gaps, and of their products with the arms, for the outcome.

    The outcome is modelled and the gaps are not, so they may depend on the others in any way.
    """
    lacks, outcome = pd.Series(1.0 * coded.missing[name][rows]), outcome[rows]
    if coded.sample.clusters is not None and name != coded.settings.cluster:
        # A whole site may lack the column, so patients are compared within their own.
        lacks -= lacks.groupby(coded.sample.clusters[rows], dropna=False).transform("mean")
    arms = _terms(coded, set(coded.treatments) - {name}, rows)
    added = arms * lacks.to_numpy()

    def given(known: np.ndarray) -> float:
        fall = _deviance(known, outcome) - _deviance(np.vstack([known, added]), outcome)
        return chdtrc(len(added), max(fall, 0))

    if (p_value := given(arms)) > _SUSPICIOUS:
        return p_value
    others = _terms(coded, coded.columns.keys() - {name, *coded.treatments}, rows)
    if len(arms) * len(others) > min(_MOST_TERMS, len(outcome) / _PATIENTS_PER_TERM):
        return given(np.vstack([arms, others[1:]]))
    return given((arms[:, None] * others).reshape(-1, len(outcome)))


def _deviance(columns: np.ndarray, outcome: np.ndarray) -> float:
    logits = logistic_regression(columns, outcome, np.ones(len(outcome)), 1e-9) @ columns
    return 2 * np.logaddexp(0, np.where(outcome == 1, -logits, logits)).sum()


def _terms(coded: CodedTable, names: Collection[str], rows: np.ndarray) -> np.ndarray:
    """An intercept, a curve for each number, and an indicator for each further level or gap."""
    found = [np.ones(rows.sum())]
    for name in sorted(names):
        values = coded.columns[name][rows]
        is_blank, distinct = np.isnan(values), np.unique(values[~np.isnan(values)])
        found += [1.0 * is_blank] if is_blank.any() else []
        if coded.codings[name].levels is not None or len(distinct) < 3:
            found += [1.0 * (values == level) for level in distinct[1:]]
        else:
            standard = np.nan_to_num((values - np.nanmean(values)) / np.nanstd(values))
            found += [standard, standard**2]
    return np.array(found)
