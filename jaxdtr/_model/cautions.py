"""Reasons for care that the design and the formulas show, before anything is solved."""

import re
from collections.abc import Iterator
from itertools import combinations, compress
from typing import cast

import numpy as np

from jaxdtr._common.checks import listing
from jaxdtr._common.errors import Note
from jaxdtr._data.formulas.expression import Expression
from jaxdtr._model.analysis import Analysis, describe_constant_outcome
from jaxdtr._model.chances import check_known_propensities
from jaxdtr._model.matrices.spec import Group, ModelSpec
from jaxdtr.core._study import propensity_name

_MANY_BLANK = 0.25
_FEWEST_CLUSTERS = 8
_UNCARRIED = 0.02  # the share of a column's square that a later design leaves unexplained
_ROWS_CHECKED = 20_000
_CLEARLY_SETTLED = 30  # verified outcomes, all the same


def design_cautions(analysis: Analysis) -> Iterator[str]:
    settings, measures = analysis.settings, analysis.sample.measures
    yield from analysis.exclusions.cautions
    if len(settings.surrogate) == 1 and settings.outcome is not None:
        blank = [np.isnan(measures[name][analysis.used]).mean() for name in settings.outcomes]
        if blank[0] > _MANY_BLANK and not blank[1]:
            yield "The true outcome is complete and the surrogate is not. Are they swapped?"
    if message := describe_constant_outcome(settings, analysis.sample):
        yield f"{message} Only the penalty keeps the estimates finite."
    if settings.cluster and analysis.cluster_count < _FEWEST_CLUSTERS:
        yield f"With only {analysis.cluster_count} clusters, even corrected errors are rough."
    yield from check_known_propensities(analysis.spec, analysis.study)
    if settings.models_validation and not analysis.validation.obstacle:
        yield from analysis.validation.cautions()
    if settings.is_g_estimation:  # It passes outcomes back, not fits, and has no logit.
        yield from _later_covariates(analysis)
        return
    yield from uncarried_blips(analysis)
    if message := describe_settled(analysis, _CLEARLY_SETTLED):
        yield message


def _later_covariates(analysis: Analysis) -> Iterator[str]:
    """One propensity formula serves every stage, so it is easy to use a column too early."""
    spec, entries = analysis.spec, analysis.settings.propensity
    known = [set(spec.columns_used(index)) for index in range(len(entries))]
    for index, entry in enumerate(entries[:-1]):
        if isinstance(entry, str) and entry == entries[-1]:
            later = set().union(*known[index + 1 :]).difference(*known[: index + 1])
            if early := sorted(later.intersection(spec.others[propensity_name(index)].columns)):
                yield Note(
                    f"Stage {index + 1}'s propensity uses {listing(early)}, which only later "
                    "stages' terms have. If it is measured after that decision, the blip is "
                    "biased.",
                    "Give each stage its own formula. If before, add it to that stage's terms.",
                )


def uncarried_blips(analysis: Analysis) -> Iterator[str]:
    """A pseudo-outcome is a later stage's fit, so it holds no effect that the fit cannot."""
    spec, columns = analysis.spec, analysis.sample.columns
    for earlier, later in combinations(range(len(spec.stages)), 2):
        rows = analysis.rows(earlier) & analysis.rows(later)
        rows &= np.cumsum(rows) % -(-max(rows.sum(), 1) // _ROWS_CHECKED) == 0
        first, second = (spec.matrices(j, columns, rows, np) for j in (earlier, later))
        blips = first.design(np)[:, first.treatment_free.shape[1] :]
        eligibility, stage = analysis.sample.follow_up[later].eligibility, spec.stages[later]
        parts = {"treatment_free": eligibility.eligible}
        if stage.ineligible:  # Without it, they inherit the previous stage's design.
            parts["ineligible"] = eligibility.ineligible
        for formula, part in parts.items():
            lost = _unexplained(blips[rows & part], second.treatment_free[rows & part])
            if lost.any():
                terms = compress(_products(spec, earlier), lost)
                yield Note(
                    f"Stage {later + 1}'s {formula} cannot carry stage {earlier + 1}'s blip: "
                    "whatever part of that effect its own terms do not explain is forced to 0, "
                    f"with too small an error.",
                    f"Add {' + '.join(dict.fromkeys(terms))} to it.",
                )


def _unexplained(columns: np.ndarray, design: np.ndarray) -> np.ndarray:
    if len(columns) < columns.shape[1]:
        return np.zeros(columns.shape[1], bool)
    scaled = design / np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    left = columns - scaled @ np.linalg.lstsq(scaled, columns, rcond=1e-12)[0]
    # Beside the earlier columns, so that a tailoring variable's mean does not hide its part.
    own = np.linalg.qr(left, "r"), np.linalg.qr(columns, "r")
    missed, whole = (np.diagonal(triangle) ** 2 for triangle in own)
    return (missed > _UNCARRIED * whole) & (whole > 1e-18 * (columns**2).sum(axis=0))


def _products(spec: ModelSpec, index: int) -> list[str]:
    """Each blip column, as the term that a later formula would need."""
    stage = spec.stages[index]

    def spelt(source: str) -> str:
        return re.sub(r"`([A-Za-z_]\w*)`", r"\1", source)

    def term(group: Group, k: int) -> str:
        factors = [stage.blip.factors[f].expression.source for f, _ in stage.blip.products[k]]
        within = [f"I({group.condition.source})"] if group.condition else []
        return spelt(":".join([*within, *factors, f"`{stage.treatment}`"]))

    return [term(g, k) for _, g in stage.choices for _ in g.arms[1:] for k in g.terms]


def describe_settled(analysis: Analysis, fewest: int) -> str | None:
    """Whether some stage's ineligible all have one true outcome, as the dead or the cured do."""
    settings, measures = analysis.settings, analysis.sample.measures
    column = settings.outcome or settings.surrogate[0]
    for index, present in enumerate(analysis.sample.follow_up):
        seen = measures[column][present.eligibility.ineligible & analysis.used]
        seen = seen[~np.isnan(seen)]
        if len(seen) >= fewest and seen.min() == seen.max():
            condition = cast(Expression, analysis.spec.stages[index].eligible).name
            opposite = re.sub(
                r"^not \(not (\w+)\)$|^(not )\((\w+)\)$", r"\1\2\3", f"not ({condition})"
            )
            return Note(
                f"All {len(seen):,} patients who were not eligible at stage {index + 1} and have "
                f"{column!r} have the value {seen[0]:g}. If that is certain, as after death or "
                "cure, the model does not suit them, and the earlier rules may be wrong.",
                f"Then give that stage settled={{{opposite!r}: {seen[0]:g}}}. Their "
                "logit is infinite, so with penalty=True the prior would decide the earlier rules.",
            )
    return None
