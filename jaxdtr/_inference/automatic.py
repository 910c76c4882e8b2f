"""``method="auto"``: the paper's estimator, with the options that a study shows a need for.

Each choice becomes an ordinary setting. So resamples, folds and grids hold it without knowing.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from jaxdtr._common.errors import Error, FitError, InputError
from jaxdtr._common.notes import Note, collected_warnings
from jaxdtr._common.phrases import and_list, as_term, as_typed, p_text
from jaxdtr._fit.pooling import wald_test
from jaxdtr._fit.solving import SolvedAnalysis, solve
from jaxdtr._inference.diagnosis import Diagnosis
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.arguments import open_rates
from jaxdtr._model.checks.design import design_notes, too_few_events
from jaxdtr._model.checks.settled import describe_settled
from jaxdtr._model.estimators.q_learning import uncarried_blips
from jaxdtr._model.options.priors import SmallTrial
from jaxdtr._model.options.settings import Settings
from jaxdtr._model.preparation import prepare, prepared_again

# Rates that differ by arm bias a blip most, and allowing for it costs little. See the manual.
BY_ARM, BY_ARM_IF_FEW, BY_TAILORING = 0.125, 0.2, 0.01
_FEW_VERIFIED = 200  # With fewer, the test misses even large differences.
_WORTH_A_FIT = 1.6  # times the level
_UNEVEN_LOSSES = ("lopsided_loss", "lost_overweighted")
_PRIOR = "The prior for small trials"
_PROBABILITY = "The probability scale at the earlier stages"


def automatic_fit(analysis: Analysis) -> tuple[Diagnosis, list[Note]]:
    """The fit once every choice is made, and its design's notes. A named method leaves none."""
    notes = design_notes(analysis)  # A refusal comes first, as its cause may make the fit fail.
    if (suited := _for_the_design(analysis)) is not analysis:
        notes = design_notes(suited)
    return _for_the_data(suited), notes


def held_choices(data: Any, settings: Settings, centre: Callable[[Settings], Settings]) -> Settings:
    """The settings for a grid or for drawn rates, with the choices that its `centre` calls for."""
    if not settings.undecided:
        return settings
    with suppress(Error), collected_warnings():  # The caller meets these again, and can explain.
        settings = with_choices_of(_for_the_design(prepare(data, settings)).settings, settings)
        settings = with_choices_of(
            _for_the_data(prepare(data, centre(settings))).solved.analysis.settings, settings
        )
    return replace(settings, undecided=())


def pilot_choices(pilot: Any, settings: Settings, is_final: bool) -> Settings:
    """The settings for many data sets, with the choices that decide what is being estimated.

    The prior and the rates are left to each data set, unless the pilot's choice `is_final`.
    """
    per_data_set = () if is_final else ("penalty", *settings.surrogate_rates)
    shared = tuple(name for name in settings.undecided if name not in per_data_set)
    held = held_choices(pilot, replace(settings, undecided=shared), lambda same: same)
    left = [name for name in settings.undecided if name in (*per_data_set, "covariance")]
    return replace(held, undecided=() if is_final else tuple(left))


def with_choices_of(source: Settings, settings: Settings) -> Settings:
    """`settings` with the choices of `source`, whose known rates and odds ratios may differ."""
    names = ["stages", "penalty", "covariance", "dropout", "pseudo_outcome"]
    changes = {name: getattr(source, name) for name in (*names, "undecided", "chosen")}
    return _with_rates_of(source, replace(settings, **changes))


def _with_rates_of(source: Settings, settings: Settings) -> Settings:
    settings = replace(settings, written=source.written, shrunk_rates=source.shrunk_rates)
    return settings.with_rates({k: source.rates_by_name[k] for k in source.shrunk_rates})


def _choose(settings: Settings, option: str, reason: str, **changes: Any) -> Settings:
    left = tuple(name for name in settings.undecided if name != option)
    changed = replace(
        settings, undecided=left, chosen=(*(settings.chosen or ()), reason), **changes
    )
    if "covariance" not in left:
        return changed
    return replace(changed, covariance=changed.usual_covariance)


def _for_the_design(analysis: Analysis) -> Analysis:
    """The choices that need no fit. The terms come first, since they count towards the size."""
    for step in (_carrying_blips, _weighting_stayers, _if_small):
        if (settings := step(analysis)) is not analysis.settings:
            analysis = prepared_again(analysis, settings)
    return analysis


def _carrying_blips(analysis: Analysis) -> Settings:
    settings = analysis.settings
    for each in uncarried_blips(analysis) if "terms" in settings.undecided else ():
        whose = " for the ineligible" * (each.formula == "ineligible")
        reason = (
            f"The added term(s) {and_list(each.terms)} at stage {each.later + 1}{whose}, without "
            f"which stage {each.earlier + 1}'s blip would be forced towards 0."
        )
        settings = _choose(settings.with_terms(each.later, each.terms, each.formula), "", reason)
    return settings


def _weighting_stayers(analysis: Analysis) -> Settings:
    settings = analysis.settings
    notes = [note for note in analysis.data_notes if note.code in _UNEVEN_LOSSES]
    if "dropout" not in settings.undecided or settings.dropout or not notes:
        return settings
    if settings.weights:
        finding = f"{notes[0].finding} The weights {settings.weights!r} may allow for that, or not."
        advice = "If they do not, give dropout=True."
        settings.judged([Note("weighted_loss", finding, advice)])
        return settings
    reason = f"Weights for dropout. Without them, {notes[0].finding.replace('S', 's', 1)}"
    return _choose(settings, "dropout", reason, dropout=(None,) * len(settings.stages))


def _if_small(analysis: Analysis) -> Settings:
    settings = analysis.settings
    is_open = "penalty" in settings.undecided and _has_known_errors(analysis)
    if is_open and (shortage := too_few_events(analysis)):
        return _with_prior(analysis, f"the study is small for its model: {shortage}")
    return settings


def _has_known_errors(analysis: Analysis) -> bool:
    """Whether the rates rest on more than the model's shape. If not, a prior could hide that."""
    settings = analysis.settings
    is_tabled = any(rates.external is not None for rates in settings.rates)
    return not settings.model.estimated_rates or is_tabled or bool(analysis.is_verified.any())


def _with_prior(analysis: Analysis, cause: str) -> Settings:
    reason = f"{_PRIOR}, as {cause}."
    settings = _choose(analysis.settings, "penalty", reason, penalty=SmallTrial())
    is_on_logits = "pseudo_outcome" in settings.undecided and settings.pseudo_outcome == "logit"
    if is_on_logits and settings.stages[1:] and describe_settled(analysis, fewest=1):
        reason = f"{_PROBABILITY}, as those who were not eligible all have one outcome."
        return _choose(settings, "pseudo_outcome", reason, pseudo_outcome="probability")
    return settings


def _for_the_data(analysis: Analysis) -> Diagnosis:
    found = _finite(analysis)
    for step in (_with_varying_rates, _on_the_better_scale):
        with suppress(FitError):  # The simpler fit then stands, and its notes say what it lacks.
            found = step(found)
    return found.changed(undecided=())


def _finite(analysis: Analysis) -> Diagnosis:
    """The fit, with the prior if that is open and there is no finite estimate, or hardly one."""
    is_open = "penalty" in analysis.settings.undecided
    is_anchored = is_open and _has_known_errors(analysis)
    try:
        found = Diagnosis(solve(analysis))
    except FitError as error:
        is_flat = error.diagnosis in ("not_identified", "not_converged")
        if not (is_open and error.diagnosis == "separation") and not (is_anchored and is_flat):
            raise
        cause = "there is no finite estimate without it"
    else:
        if not (is_anchored and found.is_near_separation):
            return found
        cause = "some patients' outcomes are predicted almost perfectly without it"
    return Diagnosis(solve(prepared_again(analysis, _with_prior(analysis, cause))))


def _with_varying_rates(found: Diagnosis) -> Diagnosis:
    analysis, settings = found.solved.analysis, found.solved.analysis.settings
    if not set(settings.undecided) & set(settings.surrogate_rates):
        return found
    if settings.gaps:
        return _with_rates_as_if_at_random(found)
    check = found.rates_check
    if not check or not (names := [name for name in check.erring if name in settings.undecided]):
        return found
    terms, what = [as_term(stage.treatment) for stage in settings.stages], "arm"
    # The likelihood ratio has more power than the score test, which spares most studies its fit.
    p_value, has_ratio = check.by_arm, settings.has_profile and not settings.impute
    if check.by_tailoring < BY_TAILORING:
        terms += _tailoring_terms(analysis)
        what, p_value, has_ratio = "arm and by the tailoring terms", check.by_tailoring, False
    level = BY_ARM_IF_FEW if analysis.is_verified.sum() < _FEW_VERIFIED else BY_ARM
    if not p_value < level * (_WORTH_A_FIT if has_ratio else 1):
        return found
    formula = " + ".join(dict.fromkeys(terms))
    wider = settings.with_rates(dict.fromkeys(names, formula))
    wider = replace(wider, written=(*settings.written, formula), shrunk_rates=tuple(names))
    varying = _finite(prepared_again(analysis, wider))
    if has_ratio and varying.solved.analysis.settings.penalty == settings.penalty:
        slopes = (
            len(varying.solved.analysis.layout.extras) - len(analysis.layout.extras) - len(names)
        )
        gain = varying.solved.log_likelihood - found.solved.log_likelihood
        p_value = wald_test(max(2 * gain, 0), slopes)["p_value"]
    if not p_value < level:
        return found
    reason = (
        f"Rates of error that differ by {what} ({formula}), as the verified outcomes suggest that "
        f"they do ({p_text(p_value)}). The differences in log odds have a standard normal prior."
    )
    return varying.changed(chosen=(*(varying.solved.analysis.settings.chosen or ()), reason))


def _with_rates_as_if_at_random(found: Diagnosis) -> Diagnosis:
    """The tests of the rates need gaps that are at random, so that fit chooses for this one."""
    analysis, settings = found.solved.analysis, found.solved.analysis.settings
    with suppress(InputError), collected_warnings():
        at_random = prepared_again(analysis, replace(settings, not_at_random=None))
        source = _with_varying_rates(_finite(at_random)).solved.analysis.settings
        if source.chosen and source.shrunk_rates:
            settings = _choose(_with_rates_of(source, settings), "", source.chosen[-1])
    is_same = settings is analysis.settings
    return found if is_same else _finite(prepared_again(analysis, settings))


def _tailoring_terms(analysis: Analysis) -> list[str]:
    """Each blip's terms, and who faced its choice. A term that some lack counts as 0 for them."""
    terms = []
    for stage in analysis.spec.stages:
        sources = [[stage.blip.factors[f].expression for f, _ in p] for p in stage.blip.products]
        terms += [":".join(each.source for each in product) for product in sources if product]
        conditions = [stage.eligible, *(group.condition for group in stage.groups)]
        terms += [f"I({each.source})" for each in conditions if each]
    return list(map(as_typed, terms))


def _on_the_better_scale(found: Diagnosis) -> Diagnosis:
    settings = found.solved.analysis.settings
    if "pseudo_outcome" not in settings.undecided or not found.overruled:
        return found
    index, share = found.overruled[0]
    reason = (
        f"{_PROBABILITY}, as the mean logit would advise {share:.0%} of stage {index + 1}'s "
        "patients an arm that clearly gives a worse chance of the outcome."
    )
    settings = _choose(settings, "pseudo_outcome", reason, pseudo_outcome="probability")
    return _finite(prepared_again(found.solved.analysis, settings))


def solved_even_if_separated(analysis: Analysis) -> SolvedAnalysis:
    """A fit that a question needs, and whose terms the user did not choose."""
    is_open = not (analysis.settings.penalty or analysis.settings.model.is_mean_only)
    settings = replace(analysis.settings, undecided=("penalty",) * is_open)
    return _finite(replace(analysis, settings=settings)).changed(undecided=()).solved


def solved_with_rates_chosen_again(frame: Any, settings: Settings) -> SolvedAnalysis:
    """The same, where the question brings new tailoring terms with which the rates may differ."""
    settings = settings.without_shrunk_rates()
    solved = solved_even_if_separated(prepare(frame, settings))
    found = Diagnosis(solved).changed(undecided=tuple(open_rates(settings)))
    with suppress(FitError):
        found = found if settings.chosen is None else _with_varying_rates(found)
    return found.changed(undecided=()).solved
