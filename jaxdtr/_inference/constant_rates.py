"""Whether the misclassification rates are the same for everyone."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import fdtrc

from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import Note, Severity, raise_warnings, warning_once
from jaxdtr._common.phrases import as_term
from jaxdtr._common.regression import least_squares
from jaxdtr._data.columns.table import Table
from jaxdtr._fit.pooling import pooled_tests, wald_test
from jaxdtr._fit.solving import SolvedAnalysis, solve
from jaxdtr._inference.model_checks import joint_wald
from jaxdtr._inference.scales import apply_link
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.options.advice import with_rates
from jaxdtr._model.options.rates import Rates
from jaxdtr._model.preparation import prepare, prepared_again
from jaxdtr.core._likelihood import chance_given_readings
from jaxdtr.core._rates import RATE_NAMES
from jaxdtr.core._tuning.design import Design

_STRONG_EVIDENCE = 1e-4
_ROUNDING = 1e-10


class RatesCheck(NamedTuple):
    """A fit's automatic test of constant rates.

    `suspect` is the one of `variables` that gives the most evidence, and `remedies` is the advice.
    `erring` names the rates that show errors. `by_arm` is the p-value of the treatments alone, and
    `by_tailoring` that of the tailoring terms beside them.
    """

    result: dict[str, Any]
    variables: list[str]
    suspect: str
    remedies: str
    erring: list[str]
    by_arm: float
    by_tailoring: float

    def sentence(self) -> str:
        result, start = self.result, f"Test of constant rates against {', '.join(self.variables)}"
        if not result["df"]:
            return f"{start}: none is possible, as the validated show no errors."
        if np.isnan(result["p_value"]):
            return f"{start}: there are too few clusters for one."
        kind, df = "chi-squared", f"{result['df']}"
        if "df_denominator" in result:
            left = result["df_denominator"]
            kind, df = "F", f"{df} and {f'{left:.0f}' if left < 1e4 else 'over 10,000'}"
        return f"{start}: {kind} {result['statistic']:.2f} on {df} df, {self._p_value}."

    def cautions(self, evidence: float) -> Iterator[Note]:
        if self.result["p_value"] < evidence:
            yield Note(
                "varying_rates",
                f"The misclassification rates seem not to be constant ({self._p_value}), and to "
                f"vary most with {self.suspect}. A correction with constant rates can then be more "
                f"biased than none.",
                self.remedies,
                # Constant rates give p < 0.05 once in twenty fits, which is too often to warn.
                Severity.WARNING if self.result["p_value"] < _STRONG_EVIDENCE else Severity.CAUTION,
            )

    @property
    def _p_value(self) -> str:
        p_value = self.result["p_value"]
        return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"


def check_rates(solved: SolvedAnalysis) -> RatesCheck | None:
    """Test constant rates against the treatments and tailoring terms, if there is validation.

    Rates that vary with those terms bias a blip most.
    """
    analysis = solved.analysis
    own = analysis.settings.surrogate_pairs
    names = [name for pair in own for name in pair.named("constant")]
    if not names or analysis.settings.outcome is None or not analysis.validation.is_validated.any():
        return None
    if not solved.is_maximum or analysis.settings.gaps:  # The score test would not be valid.
        return None
    if analysis.settings.shrunk_rates:
        return None
    tests, by_arm, by_tailoring = [], [], []
    for part in solved.parts:
        variables, columns, is_arm = zip(*_treatments_and_tailoring(part.analysis), strict=True)
        terms, scores = np.array(columns)[:, analysis.used], Scores.of(part)
        arms = terms[np.array(is_arm)]
        tests.append(_score_test(scores, dict.fromkeys(names, terms)))
        by_arm.append(_score_test(scores, dict.fromkeys(names, arms)).result)
        by_tailoring.append(_score_test(scores, dict.fromkeys(names, terms), beside=arms).result)
    suspect = variables[np.bincount([test.strongest for test in tests]).argmax()]
    return RatesCheck(
        pooled_tests([test.result for test in tests]),
        list(dict.fromkeys(variables)),
        suspect,
        _remedies(analysis, suspect),
        [name for name in names if name in scores.errors],
        *(pooled_tests(each)["p_value"] for each in (by_arm, by_tailoring)),
    )


def _remedies(analysis: Analysis, suspect: str) -> str:
    """Advice on letting the estimated rates vary with `suspect`. Known rates stay as given."""
    rates, sample = analysis.settings.rates[0], analysis.sample
    is_whole = not np.isnan(sample.columns.get(suspect, analysis.weights)[analysis.used]).any()
    gaps = "" if is_whole else " with 0 filled in for those who lack it"
    formula = as_term(suspect) if suspect in sample.columns else suspect
    changes = {name: formula for name in RATE_NAMES if getattr(rates, name) is None}
    first = f"Give the rates a formula, as {with_rates(analysis.settings, changes)}{gaps}"
    if analysis.validation.obstacle:
        return f'{first}. method="design_based" cannot help, as some had no chance of validation.'
    return f'{first}, or use method="design_based", which needs no model of the errors.'


def _treatments_and_tailoring(analysis: Analysis) -> Iterator[tuple[str, np.ndarray, bool]]:
    """The name and column of each treatment contrast and tailoring term, and whether it is an arm.

    An intercept varies only with who faced the choice, so it goes by the treatment's name.
    """
    for stage, data in zip(analysis.spec.stages, analysis.study.stages, strict=True):
        for (_, group), blip in zip(stage.choices, data.blips, strict=True):
            yield from ((stage.treatment, column, True) for column in np.asarray(blip.contrasts))
            for k, column in zip(group.terms, np.asarray(blip.tailoring), strict=True):
                factors = [stage.blip.factors[f].expression.name for f, _ in stage.blip.products[k]]
                yield ":".join(factors) or stage.treatment, column, False


def constant_rates_test(solved: SolvedAnalysis, formula: str | None) -> pd.Series:
    settings = solved.analysis.settings
    settings.method.require_equations("The test of constant rates")
    if not settings.rates:
        raise InputError(f"The {settings.method.name} method has no rates to test.")
    if settings.shrunk_rates:  # The test is of the fit that the user described.
        solved = solve(prepared_again(solved.analysis, settings.without_shrunk_rates()))
        settings = solved.analysis.settings
    is_automatic = formula is None and not settings.model.rates_named("regression")
    if is_automatic and (check := check_rates(solved)):
        return pd.Series({"test": "score"} | check.result)
    with warning_once():
        return pd.Series(pooled_tests([_against(part, formula) for part in solved.parts]))


def _against(solved: SolvedAnalysis, formula: str | None) -> dict[str, Any]:
    """The test of constant rates against a formula, or else against the fit's own formulas."""
    analysis, settings = solved.analysis, solved.analysis.settings
    if formula is not None:
        analysis = _with_estimated_rates(analysis, analysis.frame, formula)
        new = (note for note in analysis.data_notes if note not in solved.analysis.data_notes)
        raise_warnings(settings.judged(new, taker="the fit "))
    analysis.require_room("Testing the rates of a study")
    slopes = _slopes(analysis)
    if not settings.model.is_auxiliary:
        varying = solved if formula is None else solve(analysis)
        if not (settings.is_weighted or settings.penalty):
            return {"test": "likelihood_ratio"} | _likelihood_ratio(varying, slopes)
        if not varying.diverged_rates and not _lacks_errors(analysis):
            positions = np.concatenate([*slopes.values()])
            return {"test": "wald"} | joint_wald(varying, positions)
    if settings.gaps:
        raise InputError(
            "With not_at_random, the validated show too few errors for a test of constant rates."
        )
    designs = dict(zip(analysis.settings.model.names, analysis.study.designs, strict=True))
    terms = {k: np.asarray(cast(Design, designs[k]).columns)[:, analysis.used] for k in slopes}
    return {"test": "score"} | _score_test(Scores.of(_constant(analysis)), terms).result


def _slopes(analysis: Analysis) -> dict[str, list[int]]:
    """For each rate that has a formula, the positions of all but its intercept."""
    names, layout = analysis.settings.model.rates_named("regression"), analysis.layout
    if not names:
        raise InputError(
            "Say what the estimated rates might depend on, as in test_constant_rates('age + a1'), "
            "or fit with Rates(gamma10='...') first."
        )
    if any(layout[layout.where(0, name)[0]].term != "Intercept" for name in names):
        raise InputError("To test constant rates, each rate's formula needs its intercept.")
    return {name: layout.where(0, name)[1:].tolist() for name in names}


def _lacks_errors(analysis: Analysis) -> bool:
    """Whether the fit is penalised and the validated patients show no error of some kind.

    That rate would be estimated at 0, but the penalty hides this.
    """
    readings = range(len(analysis.settings.surrogate) if analysis.settings.outcome else 0)
    counts = sum((analysis.validation_counts(k, analysis.used) for k in readings), np.zeros((2, 2)))
    return bool(counts.any() and analysis.settings.penalty and not (counts[0, 1] and counts[1, 0]))


def _likelihood_ratio(varying: SolvedAnalysis, slopes: dict[str, list[int]]) -> dict[str, Any]:
    """The likelihood-ratio test of the rates' slopes.

    A rate that is 0 for everyone under both models adds no degrees of freedom.
    """
    constant = _constant(varying.analysis)
    zero, also_zero = (
        {each.analysis.layout[k].term for k in each.at_boundary} for each in (varying, constant)
    )
    df = sum(len(positions) for name, positions in slopes.items() if name not in zero & also_zero)
    statistic = max(0.0, 2 * (varying.log_likelihood - constant.log_likelihood))
    return wald_test(statistic if df else 0.0, df)


def _constant(varying: Analysis) -> SolvedAnalysis:
    """The fit with constant rates, to the same last-stage patients as `varying`.

    Those whom `varying` leaves out for lack of a rate's covariate have their outcomes blanked.
    """
    frame, table = varying.patients.copy(), Table(varying.patients)
    is_left_out = ~varying.used & ~varying.sample.follow_up[-1].is_settled
    for position in map(table.position, varying.settings.outcomes if is_left_out.any() else ()):
        frame.isetitem(position, table.at(position).mask(is_left_out))
    return solve(_with_estimated_rates(varying, frame, None))


def _with_estimated_rates(analysis: Analysis, frame: pd.DataFrame, formula: str | None) -> Analysis:
    """The analysis with `formula` for each estimated rate, or with None a constant."""

    def changed(rates: Rates) -> Rates:
        given = [getattr(rates, name) for name in RATE_NAMES]
        new = [formula if isinstance(rate, str | None) else rate for rate in given]
        return Rates(*new, external=rates.external, from_surrogate=rates.from_surrogate)

    settings = analysis.settings.learning.with_outcome_model(analysis.settings)
    return prepare(frame, replace(settings, rates=tuple(map(changed, settings.rates))))


class ScoreTest(NamedTuple):
    """A test's result, and the position of the term that alone gives the most evidence."""

    result: dict[str, Any]
    strongest: int


class _Errors(NamedTuple):
    """For one rate, each patient's errors less those expected, and their readings at risk."""

    residuals: np.ndarray
    exposure: np.ndarray


class Scores(NamedTuple):
    """The `errors` of each rate that has any, and the scores of all that was `estimated`."""

    analysis: Analysis
    weights: np.ndarray
    errors: dict[str, _Errors]
    estimated: np.ndarray

    @classmethod
    def of(cls, solved: SolvedAnalysis) -> "Scores":
        weights = np.asarray(solved.analysis.study.weights)[solved.analysis.used]
        return cls(solved.analysis, weights, *_errors_and_nuisance(solved, weights))


def _score_test(given: Scores, terms: Mapping[str, np.ndarray], beside: Any = None) -> ScoreTest:
    """The score test of constant rates against `terms`, which are (terms, patients) by rate.

    Only what the terms add to any that are `beside` them is tested. It needs no second fit, and
    holds at a rate of 0. Each rate's errors, less those expected, are summed against the terms. An
    unverified outcome is filled in as the design-based method fills it, so the outcome model need
    not be right. Where some had no chance of validation it is filled in by the likelihood. Whatever
    was estimated is projected out, as in Neyman's C(alpha) test, so weights and priors do no harm.
    """
    analysis, weights, errors, estimated = given
    tested = {name: errors[name] for name in terms if name in errors}
    if not tested:
        return ScoreTest(wald_test(0.0, 0), 0)
    centred = [_centred(terms[k], weights * error.exposure, beside) for k, error in tested.items()]
    pairs = list(zip(centred, tested.values(), strict=True))
    scores = np.vstack([columns * error.residuals for columns, error in pairs])
    scores = weights * (scores - least_squares(estimated, scores, weights).T @ estimated)
    # With few errors, the observed variance is far too small in a group that has none, and the
    # expected variance is too small in one that has two. Their mean keeps the test's size.
    variance = (scores @ scores.T + _expected_variance(pairs, weights)) / 2
    statistic, df = _quadratic(scores.sum(axis=1), variance)
    result = wald_test(statistic, df)
    if analysis.sample.clusters is not None and df:
        clusters = np.unique(analysis.sample.clusters[analysis.used], return_inverse=True)[1]
        result = _by_cluster(scores, clusters, statistic, df)
    alone = scores.sum(axis=1) ** 2 / np.maximum(np.diagonal(variance), _ROUNDING)
    positions = np.concatenate([np.arange(len(columns)) for columns in centred])
    return ScoreTest(result, int(positions[np.argmax(alone)]))


def _errors_and_nuisance(
    solved: SolvedAnalysis, weights: np.ndarray
) -> tuple[dict[str, _Errors], np.ndarray]:
    """The errors of each estimated rate that has any, and the scores of all that was estimated."""
    analysis, rows = solved.analysis, solved.analysis.used
    model, validation, truth = analysis.settings.model, analysis.validation, analysis.truth[rows]
    design, rates = analysis.study.outcome_design, _rates_by_patient(solved)
    columns, readings = np.asarray(design.columns)[:, rows], analysis.readings[rows]
    coefficients = np.asarray(solved.estimate.outcome_fit.parameters)[: design.width]
    prior = apply_link(analysis, coefficients @ columns)
    posterior = chance_given_readings(prior, rates[0].T, rates[1].T, readings.T, np)
    is_exact = analysis.settings.outcome is not None and not model.has_reference
    is_by_design = is_exact and not validation.obstacle
    if is_by_design:
        terms, chance = validation.flexible_model
        filled = posterior + np.nan_to_num(truth - posterior) / np.maximum(chance[rows], _ROUNDING)
        nuisance = [(terms * validation.rows * (validation.is_validated - chance))[:, rows]]
    else:
        filled = posterior + np.nan_to_num(truth - posterior)
        nuisance = [columns * (filled - prior)]
    designs, errors = dict(zip(model.names, analysis.study.designs, strict=True)), {}
    for name, y, which in _estimated_rates(solved):
        share, wrong = filled if y else 1 - filled, readings[:, which] == 1 - y
        is_read = ~np.isnan(readings[:, which])
        exposure, rate = share * is_read.sum(axis=1), rates[y][:, which]
        if is_by_design:
            if not (wrong.any(axis=1) & (truth == y)).any():
                continue
            rate = (weights * share) @ wrong.sum(axis=1) / (weights @ exposure)
        errors[name] = _Errors(share * (is_read * (wrong - rate)).sum(axis=1), exposure)
        if not is_by_design:
            basis = np.ones((1, 1)) if (d := designs[name]) is None else d.columns[:, rows]
            nuisance.append(basis * errors[name].residuals)
    return errors, np.vstack([np.zeros(len(weights)), *nuisance])


def _estimated_rates(solved: SolvedAnalysis) -> Iterator[tuple[str, int, slice]]:
    """Each estimated rate above 0: its name, the true outcome it concerns, and its readings."""
    pairs, values = solved.analysis.settings.pairs, solved.values[solved.analysis.layout.rates]
    for k, pair in enumerate(pairs):
        for y, name in enumerate(pair.names):
            if name in pair.named("constant", "regression") and values[2 * k + y] > 0:
                yield name, y, slice(None) if len(pairs) == 1 else slice(k, k + 1)


def _rates_by_patient(solved: SolvedAnalysis) -> np.ndarray:
    """The rates as (2, patients used, readings). Nothing is compiled unless some rate varies."""
    analysis, shape = solved.analysis, solved.analysis.readings.shape
    rates = solved.values[analysis.layout.rates].reshape(-1, 1, 2).T
    if analysis.settings.model.rates_named("regression", "per_patient"):
        rates = np.array([solved.patient_parameters[k].reshape(shape[0], -1) for k in RATE_NAMES])
    return np.broadcast_to(rates, (2, *shape))[:, analysis.used]


def _centred(terms: np.ndarray, weights: np.ndarray, beside: np.ndarray | None) -> np.ndarray:
    """Each term less its mean and any `beside`, with a spread of 1; or 0 if nothing is left."""
    centred = terms - (terms @ weights / weights.sum())[:, None]
    if beside is not None:
        others = _centred(beside, weights, None)
        centred = centred - least_squares(others, centred, weights).T @ others
    spread, size = (np.sqrt(np.mean(each**2, axis=1, keepdims=True)) for each in (centred, terms))
    return centred / np.where(spread > _ROUNDING * size, spread, np.inf)


def _expected_variance(pairs: list[tuple[np.ndarray, _Errors]], weights: np.ndarray) -> np.ndarray:
    """The scores' variance if squared residuals were spread evenly over the readings at risk."""
    blocks = []
    for columns, error in pairs:
        exposure = weights**2 * error.exposure.clip(0)
        squares = weights**2 @ error.residuals**2
        blocks.append((columns * exposure) @ columns.T * squares / exposure.sum())
    return block_diag(*blocks)


def _quadratic(total: np.ndarray, variance: np.ndarray) -> tuple[float, int]:
    solution, _, rank, _ = np.linalg.lstsq(variance, total, rcond=_ROUNDING)
    return float(total @ solution), int(rank)


def _by_cluster(scores: np.ndarray, clusters: np.ndarray, plain: float, df: int) -> dict[str, Any]:
    """Hotelling's F from the clusters' sums, with the statistic capped at the unclustered one."""
    sums, left = np.array([np.bincount(clusters, row) for row in scores]), clusters.max() + 1 - df
    if left < 1:
        return {"statistic": np.nan, "df": df, "p_value": np.nan}
    statistic = min(plain, _quadratic(sums.sum(axis=1), sums @ sums.T)[0])
    f = left / df * statistic / max(left + df - statistic, _ROUNDING)
    return {"statistic": f, "df": df, "df_denominator": left, "p_value": fdtrc(df, left, f)}
