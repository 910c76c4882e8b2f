"""The findings that could mean two things, which are refused until the user says which."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

from jaxdtr._common.checks import one_of
from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import Note, Severity, remark

BY_LUCK = 1e-4  # A refusal that rests on a statistical test needs a p-value below this.
# A warning with one of these codes is a refusal. A user who accepts it assumes that ...
ASSUMPTIONS = {
    "alike_imputations": "the values that are the same in every imputation are known",
    "constant_outcome": "the outcome truly never varied, so that the prior decides the estimates",
    "doubtful_reference": "the reference test is as accurate as was stated",
    "doubtful_settling": "the settled outcomes are certain, whatever was recorded",
    "event_label": "the code 1 is the event, whatever its label",
    "far_patient": "the model holds far outside the study's range",
    "gap_unmodelled": "the chance of a gap depends only on the last stage's terms and the outcome",
    "late_covariate": "each propensity uses only what was known before its decision",
    "late_subgroup": "a subgroup's column was known before the decision",
    "likely_accident": "every value is meant as it stands",
    "missing_treatment": "patients who lack a later treatment are like those who have one",
    "pooled_visits": "a column that was pooled over visits was known before each decision it is in",
    "propensity_contradicted": "treatments were given with the stated chances",
    "repeated_patient": "the rows are independent patients",
    "results_unasked": "those who were asked for a sample are as was stated",
    "seems_settled": "the outcome of those who were not eligible was not certain",
    "selective_gap": "leaving out the patients who lack a covariate causes no bias",
    "selective_validation": "the validated are like the other patients",
    "stacked_imputations": "the rows are different patients, and not imputations of the same ones",
    "swapped_outcomes": "the surrogate and the true outcome are the right way round",
    "unlike_codings": "the columns that are compared are coded as meant",
    "unmeasured_rate": "the model's logistic shape can stand in for errors that nobody checked",
    "unoffered_arm": "every patient who faced a decision could have had any of its arms",
    "validation_contradicted": "outcomes were verified with the stated chances",
    "weighted_loss": "the weights allow for those who dropped out",
    "yes_no_slope": "that slope is 0 for those with a no",
}


def accepted_codes(given: Any) -> tuple[str, ...]:
    """The option ``accept=``, which is a code or several."""
    codes = given if isinstance(given, list | tuple | set) else [] if given is None else [given]
    return tuple(sorted({one_of("accept", code, ASSUMPTIONS) for code in codes}))


def is_refusal(note: Note) -> bool:
    """Whether this stops an analysis. A code may also be that of a mere remark."""
    return note.code in ASSUMPTIONS and note.severity == Severity.WARNING


def judged(notes: Iterable[Note], accept: Collection[str], taker: str = "") -> list[Note]:
    """The notes, with each accepted refusal turned into its assumption. Any other is raised.

    `taker` names the call that takes ``accept=``, if that is not the one being made.
    """
    notes = list(notes)
    if refused := [note for note in notes if is_refusal(note) and note.code not in accept]:
        codes = list(dict.fromkeys([*accept, *(note.code for note in refused)]))
        flags = " ".join(f"--accept {code}" for code in codes)
        way_on = f"To go on all the same, give {taker}accept={codes!r} ({flags})."
        raise InputError("\n".join([*map(str, refused), way_on]), code=refused[0].code)
    return [_as_assumed(note) if is_refusal(note) else note for note in notes]


def _as_assumed(note: Note) -> Note:
    finding = f"{note.finding} The analysis assumes that {ASSUMPTIONS[note.code]}."
    return replace(note, finding=finding, advice="", severity=Severity.CAUTION)


def assumptions(accept: Iterable[str]) -> list[Note]:
    """What a result rests on, where it does not keep the findings themselves."""
    known = (code for code in accept if code in ASSUMPTIONS)  # A saved regime may have others.
    return [remark(code, f"The analysis assumes that {ASSUMPTIONS[code]}.") for code in known]
