"""The value of regimes, and the differences between them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdtr._common.checks import confidence_level, names_wrong_keywords, one_of, whole_number
from jaxdtr._common.errors import FitError, InputError
from jaxdtr._common.limits import machine_memory, require_memory
from jaxdtr._common.notes import raise_warnings, warn, warning_once
from jaxdtr._fit.intervals import Resampling, TidyColumns, variance_ratio, wald, wald_for_rate
from jaxdtr._fit.pooling import Pooled, noise_df, rubin_df
from jaxdtr._fit.refits import estimate_cost, refuse_bootstrap
from jaxdtr._fit.simultaneous import LargestZ
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._inference.assignments import (
    Arms,
    Fold,
    cross_fit,
    estimated_arms,
    held_out_arms,
    per_stage,
    regime_arms,
)
from jaxdtr._inference.fixed_regimes import fixed_regimes
from jaxdtr._inference.valuation import (
    LEAST_EFFECTIVE_SIZE,
    Followers,
    Valuation,
    products,
    within_range,
)
from jaxdtr._inference.value_study import ValueStudy, value_study
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.matrices.memory import QUESTION
from jaxdtr._model.preparation import weak_prior
from jaxdtr.core._inference.values import ESTIMATORS
from jaxdtr.core._study import VALIDATION_NAME, staying_name

_PLUG_IN = "plug_in"
_MOST_COMPARED = 30
_BYTES_IN_A_ROW = 500  # of the table, while it is being made
_FEWER = "Name only the regimes that you want to compare."


def embedded_regimes(analysis: Analysis) -> dict[str, Any]:
    """Every fixed regime that someone followed, unless comparing them would not fit in memory."""
    most = math.isqrt(2 * machine_memory() // _BYTES_IN_A_ROW) + 1
    fixed = fixed_regimes(analysis, most)
    if not fixed.is_complete:
        work = f"There are more than {most:,} fixed regimes, and comparing even those"
        require_memory(_BYTES_IN_A_ROW * len(ESTIMATORS) * most**2 / 2, work, _FEWER)
    return fixed.named


def _named_regimes(analysis: Analysis, regime: Any, with_fixed: bool) -> dict[str, Any]:
    if not isinstance(regime, Mapping):
        regime = {"estimated" if regime is None else "given": regime}
    if not regime:
        raise InputError("regime is an empty dict. Name each regime: {'always 1': [1, 1]}.")
    named = {str(name): each for name, each in regime.items()}
    fixed = embedded_regimes(analysis) if with_fixed else {}
    return named | {name: each for name, each in fixed.items() if name not in named}


def value_terms(solved: SolvedAnalysis, level: float, **options: Any) -> pd.DataFrame:
    """The values and their differences by one estimator, each with its regime as its term."""
    usual: dict[str, Any] = {"estimator": ESTIMATORS[0]}
    if "regime" not in options:  # The estimated rule changes in steps, so it is not followed.
        usual["regime"] = fixed_regimes(solved.analysis, _MOST_COMPARED).named
    table = value_table(solved, level=level, **usual | options)
    is_contrast = table["followed"].isna()
    pairs = combinations(table["regime"][~is_contrast].unique(), 2)
    names = table["regime"].replace({" - ".join(pair): " minus ".join(pair) for pair in pairs})
    names = names + ", " + table["estimator"] if table["estimator"].nunique() > 1 else names
    return table.assign(stage=0, term=names, is_contrast=is_contrast)


@names_wrong_keywords
def value_table(
    solved: SolvedAnalysis,
    regime: Any = None,
    estimator: str | None = None,
    propensity: Any = None,
    folds: int = 5,
    bootstrap: int = 0,
    seed: int = 0,
    level: float = 0.95,
    fixed: bool = False,
    simultaneous: bool = False,
) -> pd.DataFrame:
    if simultaneous and fixed and regime is None:
        # The estimated rule is not one of the trial's own, and would widen all their intervals.
        named = embedded_regimes(solved.analysis)
    else:
        named = _named_regimes(solved.analysis, regime, fixed)
    if simultaneous and (bootstrap or len(named) < 2):
        raise InputError(
            "simultaneous=True compares two or more regimes by their sandwich covariance. "
            + ("Leave bootstrap= out." if bootstrap else "Name several, or give fixed=True.")
        )
    level = confidence_level(level)
    found = compare_regimes(solved, named, estimator, propensity, folds, bootstrap, seed)
    return found.table(level, simultaneous)


class Comparison(NamedTuple):
    """Regimes' values, `pooled` by each estimator in `rests_on`.

    `arms` are those of the first imputation's `analysis`. `draws` has any bootstrap's deviations in
    the table's order, with the factors by which their variances are to widen.
    """

    names: list[str]
    rests_on: dict[str, str]
    pooled: list[Pooled]
    df: float
    followers: np.ndarray
    analysis: Analysis
    arms: list[Arms]
    draws: tuple[np.ndarray, np.ndarray] | None

    @property
    def is_thin(self) -> bool:
        """Whether a weighted value rests on so few patients that its error is itself a guess."""
        is_weighted = list(self.rests_on) != [_PLUG_IN]
        return is_weighted and self.followers[:, 1].min() < LEAST_EFFECTIVE_SIZE

    def without_first(self) -> "Comparison":
        return self._replace(
            names=self.names[1:],
            pooled=[each.mapped(np.eye(len(self.names))[1:]) for each in self.pooled],
            followers=self.followers[1:],
            arms=self.arms[1:],
        )

    def table(self, level: float, is_simultaneous: bool = False) -> pd.DataFrame:
        estimates, within, between, counts, _ = zip(*self.pooled, strict=True)
        estimate = _with_differences(np.array(estimates))
        of_gaps, own = _variances(np.array(between)), _variances(np.array(within))
        variances = own + of_gaps
        df = rubin_df(of_gaps, variances, counts[0], self.df, self._each_df(own))
        if self.draws:
            deviations, spread = self.draws
            resampling = Resampling(inflation=spread, df=self.df)
            columns = resampling.intervals(estimate, estimate + deviations, level)
        else:
            columns = wald(estimate, np.sqrt(variances), level, df)
            is_value = np.arange(len(estimate)) < len(self.names) * len(self.pooled)
            at = is_value & (estimate > 0) & (estimate < 1)
            limits = wald_for_rate(estimate[at], columns["std_error"][at], level, df[at])
            columns["conf_low"][at], columns["conf_high"][at] = limits
        if not is_simultaneous:
            return _table(self.names, self.rests_on, self.followers, columns)
        joint = [each.mapped(_centring(self.names)).sandwich_df() for each in self.pooled]
        df = rubin_df(of_gaps, variances, counts[0], self.df, np.resize(joint, len(df)))
        is_best = self._make_simultaneous(columns, df, level)
        table = _table(self.names, self.rests_on, self.followers, columns)
        table.insert(table.columns.get_loc("p_value") + 1, "may_be_best", is_best)
        return table

    def _each_df(self, variances: np.ndarray) -> np.ndarray:
        """The sandwich's degrees of freedom for each of the table's rows, with these variances."""
        influences = np.array([each.influences for each in self.pooled])
        squares, fourths = _variances(products(influences)), _fourth_powers(influences)
        variances = np.where(variances > 0, variances, np.inf)
        return noise_df(squares / variances, fourths / variances**2, influences.shape[-1])

    def _make_simultaneous(self, columns: TidyColumns, df: np.ndarray, level: float) -> Any:
        """Widen the differences' limits and p-values in place; say which regimes may be best."""
        size, step = len(self.names), len(self.pooled)
        is_best = pd.array([None] * len(df), "boolean")
        first, second = np.triu_indices(size, 1)
        for k, pooled in enumerate(self.pooled):
            rows = slice(size * step + k, None, step)
            largest = LargestZ(pooled.covariance, df[rows].min())
            estimate, error = columns["estimate"][rows], columns["std_error"][rows]
            # One pair may rest on fewer patients than the pairs do on average.
            margin = np.fmax(
                largest.critical_value(level) * error, estimate - columns["conf_low"][rows]
            )
            columns["conf_low"][rows], columns["conf_high"][rows] = (
                estimate - margin,
                estimate + margin,
            )
            ratios = np.divide(estimate, error, np.full(len(error), np.nan), where=error > 0)
            adjusted = [largest.p_value(z) for z in ratios]
            columns["p_value"][rows] = np.maximum(adjusted, columns["p_value"][rows])
            is_clear = (np.abs(estimate) > margin) & (error > 0)
            worse = np.where(self.analysis.settings.direction * estimate > 0, second, first)
            is_best[k : size * step : step] = ~np.isin(range(size), worse[is_clear])
        return is_best


def compare_regimes(
    solved: SolvedAnalysis,
    named: dict[str, Any],
    estimator: str | None,
    propensity: Any,
    folds: int = 1,
    bootstrap: int = 0,
    seed: int = 0,
) -> Comparison:
    wanted = ESTIMATORS if estimator is None else [one_of("estimator", estimator, ESTIMATORS)]
    whole_number("bootstrap", bootstrap)
    seed = whole_number("seed", seed)
    _check_memory(solved.analysis, len(named), len(wanted), bootstrap)
    if bootstrap:
        refuse_bootstrap(solved.analysis)
    with warning_once():
        bases = [value_study(part, propensity, wanted) for part in solved.parts]
        fits, study = [basis.rules for basis in bases], bases[0].study
        # Only now is the size of the propensity models known.
        _check_memory(replace(fits[0].analysis, study=study), len(named), len(wanted), bootstrap)
        whole_number("folds", folds, least=1, most=int(study.units))
        rule = np.mean([each.values for each in fits], axis=0)
        regimes = [_Regimes(each.analysis, rule, list(named.values())) for each in fits]
        is_split = regimes[0].learnt and folds > 1
        splits = cross_fit(fits, folds, seed) if is_split else [None] * len(fits)
        parts = zip(bases, regimes, splits, strict=True)
        found = [_estimates(*part, list(named), wanted, bootstrap, seed) for part in parts]
    *figures, followers, draws = zip(*found, strict=True)
    by_estimator = (zip(*each, strict=True) for each in figures)
    return Comparison(
        names=list(named),
        rests_on={name: bases[0].rests_on(name) for name in wanted},
        pooled=list(map(Pooled.of, *by_estimator)),
        df=fits[0].stage_df.min(),
        followers=np.mean(followers, axis=0),
        analysis=fits[0].analysis,
        arms=regimes[0].in_sample,
        draws=draws[0],
    )


def _estimates(
    basis: ValueStudy,
    regimes: "_Regimes",
    splits: list[list[Fold]] | None,
    names: list[str],
    wanted: Sequence[str],
    bootstrap: int,
    seed: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Any]:
    """From one imputation: the values, their covariances and influences, followers and any draws.

    With `splits`, each is the mean over those. If there are none, the rule has no value.
    """
    valuation, found, draws = Valuation(basis, wanted), [], None
    for folds in splits or [[]]:
        # The weighted estimators give each patient the rule that was learnt without their fold.
        held_out = regimes.under(held_out_arms(folds)) if folds else regimes.in_sample
        cases = [regimes.in_sample if name == _PLUG_IN else held_out for name in wanted]
        plain, covariances = valuation.covariances(cases)
        estimates, followers = valuation.values(cases), list(map(valuation.followers, held_out))
        centres = estimates.copy()
        if folds:
            covariances += _instability(valuation, regimes, folds, len(wanted))
            if _PLUG_IN in wanted:
                held = _held_out_plug_in(basis, valuation, regimes, folds, len(wanted))
                centres[-1, regimes.learnt] = held
        if bootstrap and not draws:
            deviations = _with_differences(valuation.bootstrap(cases, bootstrap, seed) - estimates)
            draws = deviations, variance_ratio(_variances(covariances), _variances(plain))
        found.append((centres, covariances, np.array(followers)))
    centres, covariances, counts = (np.mean(each, axis=0) for each in zip(*found, strict=True))
    if list(wanted) != [_PLUG_IN]:
        _check_followers(dict(zip(names, map(Followers._make, counts), strict=True)))
        raise_warnings(valuation.weight_notes())
    if splits == []:
        centres[:, regimes.learnt] = np.nan
    if np.isnan(centres[:, regimes.learnt]).any():
        warn(
            "Without some of the patients the models cannot be fitted, so the estimated rule "
            "cannot be judged on others, and has no value. Give its stages fewer terms."
        )
    return within_range(centres), covariances, valuation.unit_influences(cases), counts, draws


def _check_memory(analysis: Analysis, regimes: int, estimators: int, bootstrap: int) -> None:
    """Each regime has an influence for every patient, and each pair has rows in the table."""
    patients, rows = len(analysis.weights), estimators * regimes * (regimes + 1) // 2
    contrasts = sum(len(blip.contrasts) + 1 for s in analysis.study.stages for blip in s.blips)
    arrays = 3 * estimators + 4 + 3 * contrasts * bool(bootstrap)
    needed = 8.0 * patients * regimes * arrays + rows * (_BYTES_IN_A_ROW + 40 * bootstrap)
    of_matrices = 8 * QUESTION * patients * analysis.study.parameter_count
    if bootstrap:
        needed += estimate_cost(patients, analysis.study.parameter_count).memory
    work = f"Comparing {regimes:,} regimes" if regimes > 1 else "Finding a value"
    work += f" with {bootstrap:,} replicates" * bool(bootstrap)
    hints = [_FEWER] * (regimes > 1) + ["Ask for fewer replicates."] * bool(bootstrap)
    hint = " ".join(hints) if needed > of_matrices else ""
    analysis.require_room(f"{work} in a study", needed, hint)


class _Regimes:
    """The arms that the regimes give. Those that are `learnt` use the estimated rule."""

    def __init__(self, analysis: Analysis, estimates: np.ndarray, regimes: list[Any]) -> None:
        self._analysis, self._regimes = analysis, regimes
        rule = estimated_arms(analysis, estimates)
        entries = [per_stage(each, len(rule)) for each in regimes]
        self.learnt = [k for k, each in enumerate(entries) if any(e is None for e in each)]
        self.in_sample = [self._arms(each, rule) for each in regimes]

    def under(self, rule: Arms) -> list[Arms]:
        """Each regime's arms, if the estimated rule gave these."""
        arms = self.in_sample.copy()
        for k in self.learnt:
            arms[k] = self._arms(self._regimes[k], rule)
        return arms

    def _arms(self, regime: Any, rule: Arms) -> Arms:
        return [arms.astype(np.int8) for arms in regime_arms(self._analysis, regime, rule)]


def _instability(
    valuation: Valuation, regimes: _Regimes, folds: list[Fold], estimators: int
) -> np.ndarray:
    """The extra covariances of rules that are unstable, since the folds' rules share their data.

    They are those of the difference in value between a fold's rule and the full data's rule.
    """

    def influences(arms: list[Arms]) -> np.ndarray:
        return valuation.influences([[arms[k] for k in regimes.learnt]] * estimators)

    full, size = influences(regimes.in_sample), len(regimes.in_sample)
    each = [products(full - influences(regimes.under(fold.arms))) for fold in folds]
    covariances = np.zeros((estimators, size, size))
    rows, columns = np.ix_(regimes.learnt, regimes.learnt)
    covariances[:, rows, columns] = np.mean(each, axis=0)
    return covariances


def _held_out_plug_in(
    basis: ValueStudy, everyone: Valuation, regimes: _Regimes, folds: list[Fold], estimators: int
) -> np.ndarray:
    """The mean plug-in value of each fold's rule in its held-out patients.

    They are too few to fit the model to. But to first order, the value from everyone is the
    weighted mean of the values from them and from the rest, which gives theirs.
    """
    # The plug-in value has no use for the weighted estimators' models, which are slow to fit.
    analysis = basis.outcomes.analysis
    model, settings = analysis.settings.model, analysis.settings
    needed = {VALIDATION_NAME} if settings.method.rests_on_validation else set()
    needed |= set(map(staying_name, range(len(settings.dropout))))
    nuisance = {name: each for name, each in basis.study.nuisance.items() if name in needed}
    prior, values = cache(partial(weak_prior, analysis)), []
    for fold in folds:
        arms = [each for k, each in enumerate(regimes.under(fold.arms)) if k in regimes.learnt]
        rest = basis.study._replace(counts=1.0 * ~fold.held_out, nuisance=nuisance)
        whole = everyone.values([arms] * estimators)[-1]
        change = whole - _plug_in(basis._replace(model=model, study=rest), arms)
        if np.isnan(change).any() and prior() is not None:
            # The prior moves the value too, so only the change that the fold makes is taken.
            pair = [rest._replace(counts=counts) for counts in (basis.study.counts, rest.counts)]
            bases = [basis._replace(model=model, study=s._replace(prior=prior())) for s in pair]
            change = np.subtract(*(_plug_in(each, arms) for each in bases))
        values.append(whole + (len(folds) - 1) * change)
    return np.mean(values, axis=0)


def _plug_in(basis: ValueStudy, arms: list[Arms]) -> np.ndarray:
    try:
        return Valuation(basis, [_PLUG_IN]).values([arms])[0]
    except FitError:
        return np.full(len(arms), np.nan)


def _with_differences(values: np.ndarray) -> np.ndarray:
    """From (estimators, regimes) on the last axes, the table's order: regimes, then their pairs."""
    first, second = np.triu_indices(values.shape[-1], 1)
    rows = np.concatenate([values, values[..., first] - values[..., second]], axis=-1)
    return rows.swapaxes(-1, -2).reshape(*values.shape[:-2], -1)


def _variances(covariances: np.ndarray) -> np.ndarray:
    """The variance of each of the table's rows, from a covariance for each estimator."""
    first, second = np.triu_indices(covariances.shape[-1], 1)
    own = np.diagonal(covariances, axis1=1, axis2=2)
    both = own[:, first] + own[:, second]
    pairs = both - 2 * covariances[:, first, second]
    # Regimes that give the same arms differ by exactly 0, whatever the rounding.
    return np.concatenate([own, np.where(pairs > 1e-13 * both, pairs, 0)], axis=1).T.ravel()


def _fourth_powers(influences: np.ndarray) -> np.ndarray:
    """For each of the table's rows, the sum of the fourth powers of the units' influences."""
    first, second = np.triu_indices(influences.shape[1], 1)
    rows = []
    for each in influences:
        centred = each - each.mean(axis=0)  # What the regimes share would only cancel.
        squares = centred**2
        even, odd = squares @ squares.T, (squares * centred) @ centred.T
        one_way = even.diagonal()[:, None] + 3 * even - 4 * odd
        rows.append(np.append((each**4).sum(axis=1), (one_way + one_way.T)[first, second]))
    return np.transpose(rows).ravel()


def _centring(names: list[str]) -> np.ndarray:
    return np.eye(len(names)) - 1 / len(names)


def _check_followers(followers: dict[str, Followers]) -> None:
    for name in (name for name, each in followers.items() if not each.patients):
        raise InputError(f"No patient followed the regime {name!r}. Use estimator='plug_in'.")
    few = {
        k: each.effective for k, each in followers.items() if each.effective < LEAST_EFFECTIVE_SIZE
    }
    if few:
        name = min(few, key=few.__getitem__)
        others = f" In all, {len(few)} regimes rest on fewer than {LEAST_EFFECTIVE_SIZE}."
        warn(
            f"Poor overlap: those who followed {name!r} count as only {few[name]:.0f} patients."
            + others * (len(few) > 1)
        )


def _table(
    names: list[str], rests_on: dict[str, str], followers: np.ndarray, columns: TidyColumns
) -> pd.DataFrame:
    labels = [*names, *(f"{first} - {second}" for first, second in combinations(names, 2))]
    rows = pd.DataFrame(followers, columns=["followed", "effective_n"], dtype=float)
    rows = rows.reindex(np.repeat(range(len(labels)), len(rests_on))).reset_index(drop=True)
    is_value = rows["followed"].notna().to_numpy()
    least = np.where(is_value, 0, -1)  # The other rows are differences between values.
    columns["conf_low"] = np.clip(columns["conf_low"], least, columns["estimate"])
    columns["conf_high"] = np.clip(columns["conf_high"], columns["estimate"], 1)
    columns["p_value"] = np.where(is_value, np.nan, columns["p_value"])
    regimes = [label for label in labels for _ in rests_on]
    table = pd.DataFrame({"regime": regimes, "estimator": list(rests_on) * len(labels), **columns})
    table = table.join(rows.round({"followed": 0}).astype({"followed": "Int64"}))
    return table.assign(rests_on=table["estimator"].map(rests_on))
