"""Each patient's value of what the user gave by condition: known rates, and gaps' odds ratios."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.arrays import AnyArray, ArrayModule
from jaxdtr._common.errors import FitError, InputError
from jaxdtr._model.matrices.spec import ModelSpec
from jaxdtr._model.options.not_at_random import ByCondition
from jaxdtr._model.options.settings import Settings
from jaxdtr._model.sample.follow_up import Sample
from jaxdtr.core._gaps import NEVER, PREFIX, gap_columns


def meets(spec: ModelSpec, sample: Sample, text: str, xp: ArrayModule) -> AnyArray:
    everyone = sample.follow_up[0].known | True
    return spec.conditions[text].holds(sample.columns, spec.codings, xp) * everyone


def each_patient(
    given: ByCondition, otherwise: float, spec: ModelSpec, sample: Sample, xp: ArrayModule
) -> AnyArray:
    if not isinstance(given, Mapping):
        return xp.full(len(sample.follow_up[0].known), given)
    members = [meets(spec, sample, text, xp) == 1 for text in given]
    return xp.select(members, list(given.values()), otherwise)


def shifts(
    gap: str, settings: Settings, spec: ModelSpec, sample: Sample, xp: ArrayModule
) -> tuple[AnyArray, AnyArray]:
    """What an outcome of 0, and one of 1, adds to each patient's log odds of a gap."""
    ratios = each_patient(settings.gaps[gap], 1.0, spec, sample, xp)
    is_certain = xp.isinf(ratios)  # Failures then never have the gap, as successes do at 0.
    of_success = xp.log(xp.where(is_certain, 1.0, xp.maximum(ratios, np.exp(NEVER))))
    of_failure = NEVER * is_certain
    return (of_failure, of_success) if settings.good_outcome else (of_success, of_failure)


def gap_signs(
    gap: str, settings: Settings, spec: ModelSpec, sample: Sample, xp: ArrayModule
) -> AnyArray:
    """+1 for those of the last stage who have a gap, and -1 for those who might have had it."""
    last = sample.follow_up[-1]
    if gap == "lost":
        return xp.where(last.lost, 1.0, -1.0 * last.fitted)
    is_asked = meets(spec, sample, str(getattr(settings.not_at_random, "asked", "")), xp) == 1
    has_refused = xp.isnan(sample.measures[settings.outcomes[-1]])
    return (last.fitted & ~last.lost & is_asked) * xp.where(has_refused, 1.0, -1.0)


def known_of_gaps(
    settings: Settings, spec: ModelSpec, sample: Sample, xp: ArrayModule
) -> dict[str, Any]:
    known, given = dict[str, Any](), (settings, spec, sample, xp)
    for gap in settings.gaps:
        known |= gap_columns(PREFIX + gap, gap_signs(gap, *given), shifts(gap, *given))
    return known


def check_conditions(settings: Settings, spec: ModelSpec, sample: Sample, index: pd.Index) -> None:
    """Refuse conditions that overlap or that nobody meets, and a reading that has no rate."""
    is_read = np.any([~np.isnan(sample.measures[name]) for name in settings.outcomes], axis=0)
    for name, conditions in settings.conditions.items():
        truths = np.array([meets(spec, sample, text, np) for text in conditions])
        for text, truth in zip(conditions, truths, strict=True):
            if not np.isin(truth[~np.isnan(truth)], (0, 1)).all() or not (truth == 1).any():
                raise InputError(
                    f"In {name}, {text!r} must be a condition that some patients meet. Check it."
                )
        count = (truths == 1).sum(axis=0)
        needs_one = sample.follow_up[-1].fitted & is_read & (name in settings.rates_by_name)
        if (wrong := (count > 1) | (needs_one & (count == 0))).any():
            row = int(np.argmax(wrong))
            met = [text for text, truth in zip(conditions, truths, strict=True) if truth[row] == 1]
            raise InputError(
                f"In {name}, row {index[row]} meets {' and '.join(met) or 'no condition'} "
                f"({wrong.sum():,} such row(s)). Give conditions of which each patient meets one."
            )
    if "refused" in settings.gaps:
        _check_certain_outcomes(settings, spec, sample)


def _check_certain_outcomes(settings: Settings, spec: ModelSpec, sample: Sample) -> None:
    ratios = each_patient(settings.gaps["refused"], 1.0, spec, sample, np)
    has_refused = gap_signs("refused", settings, spec, sample, np) > 0
    for name, value in settings.sure_readings:
        ratio, fate = (0, "failures") if value == settings.good_outcome else (np.inf, "successes")
        if (sample.measures[name][has_refused & (ratios == ratio)] == value).any():
            raise FitError(
                f"refused={ratio} makes {fate} of those who gave no sample, but a rate fixed at 0 "
                f"makes their {name!r} of {value} certain. Leave that rate out, to be estimated.",
                "rate_contradicted",
            )
