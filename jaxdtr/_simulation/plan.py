"""Planning a study, from a scenario or a pilot fit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdtr._common.checks import (
    confidence_level,
    doubts_low_level,
    is_number,
    names_wrong_keywords,
    one_of,
    positive_number,
    whole_number,
)
from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import Note, raise_warnings
from jaxdtr._common.progress import shows_work
from jaxdtr._fit.intervals import chosen_terms, standard_errors
from jaxdtr._fit.solving import SolvedAnalysis, solve
from jaxdtr._inference.planning import (
    METHODS,
    Forecast,
    Shares,
    blip_position,
    cheapest_designs,
    check_plannable,
    power_of,
)
from jaxdtr._model.estimators.registry import look_of
from jaxdtr._model.preparation import prepare
from jaxdtr._results.display import plots
from jaxdtr._results.display.document import Document, Printable, Section
from jaxdtr._results.fit import Fit
from jaxdtr._simulation.scenario.scenario import Scenario, draw_pilot, settings_for
from jaxdtr._simulation.scenario.truth import Truths

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HISTORIES = 100_000
_NEARLY_0 = 4  # A simulated truth within this many standard errors of 0 counts as 0.
_USUAL_SHARES = (0.1, 0.3, 1.0)
Verified = float | Mapping[int, float]


class _Effect(NamedTuple):
    """A blip at which power is computed. Its `error` is 0 if it was stated."""

    size: float
    error: float


@names_wrong_keywords
@shows_work
@doubts_low_level
def plan(
    source: Scenario | Fit, *, effects: Mapping[str, float] | None = None, level: float = 0.95
) -> "Plan":
    """Forecast a study's precision, for any size and any share of outcomes verified.

    Parameters
    ----------
    source : Scenario or Fit
        The design: 100,000 of a scenario's patients, or a pilot's patients and estimates. Its own
        size and its own choice of whom to verify play no part.
    effects : dict, optional
        The blips at which power is computed, by label, as in ``{"stage2.blip.z2": 0.3}``. The
        default is the scenario's truth or the pilot's estimates. They do not change the errors.
    level : float, default 0.95
        Power is that of a two-sided test at one minus this.

    Returns
    -------
    Plan

    Raises
    ------
    InputError
        For clusters, weights, ``dropout=``, repeated readings, an external table, G-estimation or
        a user's estimator. `simulate` covers those.
    """
    level = confidence_level(level)
    if not isinstance(effects, Mapping | None) or not all(map(is_number, (effects or {}).values())):
        raise InputError("effects must be a dict from a blip's label to a number.")
    if isinstance(source, Scenario):
        solved, n = _large_sample(source), source.n
        settings, layout = solved.analysis.settings, solved.analysis.layout
        sizes, errors = Truths(source, settings).of(settings, layout)
    elif isinstance(source, Fit):
        solved, n = source._solved, len(source._solved.analysis.frame)
        check_plannable(solved.analysis.settings)
        layout = solved.analysis.layout
        sizes, errors = solved.values, standard_errors(solved.covariance)
    else:
        raise InputError(
            "plan needs one Scenario, or a pilot's Fit. A saved regime has no patients' histories."
        )
    known = {k: _Effect(sizes[k], errors[k]) for k in layout.where(component="blip")}
    known |= {blip_position(layout, k): _Effect(size, 0.0) for k, size in (effects or {}).items()}
    result = Plan(solved, known, n, level, is_pilot=isinstance(source, Fit))
    raise_warnings(result._cautions)
    return result


def _large_sample(scenario: Scenario) -> SolvedAnalysis:
    """A fit to many patients, with every reading verified so that it is nearly exact."""
    seen, whole = (draw_pilot(scenario, _HISTORIES, blind=blind) for blind in (True, False))
    settings = settings_for(scenario, {}, seen)
    check_plannable(settings)
    if {scenario.outcome, *settings.surrogate} <= set(whole):
        is_read = whole[settings.surrogate[0]].notna()
        seen[scenario.outcome] = whole[scenario.outcome].where(is_read, seen[scenario.outcome])
    return solve(prepare(seen, replace(settings, validation_chance=None)))


class Plan(Printable):
    """The forecasts of `plan`. They hold for large samples, and if the models are right.

    n is the number enrolled. A share verified is of those who reach the end with a surrogate.
    """

    def __init__(
        self,
        solved: SolvedAnalysis,
        effects: dict[int, _Effect],
        n: int,
        level: float,
        is_pilot: bool,
    ) -> None:
        self._forecast, self._layout = Forecast(solved), solved.analysis.layout
        self._effects, self._n, self._level, self._is_pilot = effects, n, level, is_pilot
        self._cautions = [
            Note(
                "rate_taken_as_zero",
                f"{name} is estimated at 0, and the plan takes it as known to be 0.",
                "If it is not, the errors will be larger: plan from a scenario that has the rate "
                f"you fear. If it is, fit the pilot again with rates=Rates({name}=0).",
            )
            for name in self._forecast.rates_at_0
        ]

    @names_wrong_keywords
    def precision(
        self,
        n: Sequence[int] | int | None = None,
        verified: Sequence[Verified] | Verified = _USUAL_SHARES,
    ) -> pd.DataFrame:
        """Each blip's standard error and power, at every combination of size and share.

        Parameters
        ----------
        n : int or list of int, optional
            The default is the scenario's or the pilot's.
        verified : float, dict or a list of them, default 0.1, 0.3 and 1
            The share of outcomes verified, at random. ``{1: 0.5, 0: 0.1}`` is half of those whose
            surrogate is 1, and a tenth of the others.

        Returns
        -------
        DataFrame
            n, verified (overall), method (``"mle"`` or ``"design_based"``), stage, term, std_error,
            power. Unequal shares add verified_if_0 and verified_if_1. The error is infinite where
            a method cannot be used.
        """
        designs = [self._shares(each) for each in _listed("verified", verified)]
        forecast, sizes = self._forecast, self._sizes(n)
        is_unequal, rows = any(len(set(shares)) > 1 for shares in designs), []
        variances = {pair: forecast.variances(*pair) for pair in product(METHODS, designs)}
        for size, shares, method, k in product(sizes, designs, METHODS, self._effects):
            error = math.sqrt(variances[method, shares][k] / size)
            overall = forecast.checks(shares) / forecast.readings.sum()
            entry, power = self._layout[k], power_of(self._effects[k].size, error, self._level)
            row: dict[str, Any] = {"n": size, "verified": round(overall, 12)}
            if is_unequal:
                row |= {"verified_if_0": shares.if_0, "verified_if_1": shares.if_1}
            row |= {"method": method, "stage": entry.stage, "term": entry.term}
            rows.append(row | {"std_error": error, "power": float(power)})
        return pd.DataFrame(rows)

    @names_wrong_keywords
    def cheapest(
        self,
        target: str,
        *,
        power: float | None = None,
        std_error: float | None = None,
        patient_cost: float = 1.0,
        check_cost: float = 1.0,
    ) -> pd.DataFrame:
        """The size and shares that reach a power, or a standard error, at least cost.

        Parameters
        ----------
        target : str
            A blip's label, such as ``"stage2.blip.z2"``.
        power, std_error : float, optional
            One of them. The default is a power of 0.8.
        patient_cost, check_cost : float, default 1
            Of enrolling one patient, and of verifying one outcome.

        Returns
        -------
        DataFrame
            A row for each method: n, the shares verified_if_0 and verified_if_1 by the surrogate,
            checks, cost, std_error and power; the design_based_std_error of that same design; and a
            note. No share is below 0.05, unless a rate of 0 makes those checks needless.
        """
        position = blip_position(self._layout, target)
        patient_cost = positive_number("patient_cost", patient_cost)
        check_cost = positive_number("check_cost", check_cost)
        if power is not None and std_error is not None:
            raise InputError("Give power or std_error, not both.")
        effect = self._effects[position]
        is_by_power = std_error is None
        if is_by_power:
            std_error = self._error_for(0.8 if power is None else power, effect, target)
        wanted = positive_number("std_error", std_error)
        designs = cheapest_designs(self._forecast, position, wanted, patient_cost, check_cost)
        table = pd.DataFrame(designs)
        place = table.columns.get_loc("std_error") + 1
        table.insert(place, "power", power_of(effect.size, table["std_error"], self._level))
        if is_by_power and effect.error:
            size, error = effect
            caveat = f" The effect is an estimate, {size:.3g} with an error of {error:.2g}."
            table["note"] = (table["note"] + caveat).str.strip()
        return table

    @names_wrong_keywords
    def plot(
        self,
        n: Sequence[int] | None = None,
        verified: Sequence[Verified] | Verified = _USUAL_SHARES,
        *,
        measure: str = "power",
        terms: Sequence[str] | str | None = None,
        ax: Any = None,
    ) -> "Figure":
        """Power or standard error against the number enrolled, for each method and share.

        Parameters
        ----------
        n : list of int, optional
            The curves span these. The default is from a quarter to three times the source's size.
        verified
            As in `precision`.
        measure : {"power", "std_error"}
        terms, ax
            As in `Fit.plot`.

        Returns
        -------
        matplotlib Figure
        """
        given = self._sizes(n)
        is_single = len(set(given)) == 1
        low, high = (given[0] / 4, given[0] * 3) if is_single else (min(given), max(given))
        sizes = np.unique(np.geomspace(low, high, 60).round().clip(2).astype(int))
        table = chosen_terms(self.precision(list(sizes), verified).assign(component="blip"), terms)
        measure = one_of("measure", measure, ("power", "std_error"))
        looks = {name: look_of({"method": name}) for name in METHODS}
        return plots.precision_curves(table, measure, looks, ax)

    def _sizes(self, n: Any) -> list[int]:
        given = _listed("n", self._n if n is None else n)
        return [whole_number("n", each, least=2) for each in given]

    def _shares(self, given: Any) -> Shares:
        is_by_reading = isinstance(given, Mapping) and set(given) == {0, 1}
        pair = (given[0], given[1]) if is_by_reading else (given, given)
        if not all(is_number(share) and 0 <= share <= 1 for share in pair):
            raise InputError(
                "verified must be a share from 0 to 1, or one for each value of the surrogate, as "
                f"in {{1: 0.5, 0: 0.1}}; not {given!r}."
            )
        if self._forecast.estimates_rates and not np.dot(pair, self._forecast.can_be_misread):
            raise InputError(
                "With nobody verified, the rates rest on the logistic shape alone, and no forecast "
                "can be trusted. Verify some, or plan with known rates."
            )
        return Shares(*map(float, pair))

    def _error_for(self, power: Any, effect: _Effect, target: str) -> float:
        from scipy.optimize import brentq  # Slow to import, and rarely needed.

        if not is_number(power) or not 1 - self._level < power < 1:
            raise InputError(f"power must be above {1 - self._level:g} and below 1, not {power!r}.")
        if abs(effect.size) <= (0 if self._is_pilot else _NEARLY_0 * effect.error):
            raise InputError(
                f"The effect of {target} is 0 or all but, which no study can detect. Give plan the "
                f"one that matters, as effects={{{target!r}: 0.2}}, or ask for a std_error."
            )
        needed = brentq(lambda ratio: power_of(ratio, 1.0, self._level) - power, 0, 40)
        return abs(effect.size) / needed

    def _document(self) -> Document:
        table = self.precision()
        table["cell"] = [f"{e:.3g} ({p:.0%})" for e, p in table[["std_error", "power"]].to_numpy()]
        wide = table[table["method"] == METHODS[0]][["verified", "stage", "term"]]
        wide["effect"] = np.resize([each.size for each in self._effects.values()], len(wide))
        for method in METHODS:
            wide[method] = table.loc[table["method"] == method, "cell"].to_numpy()
        notes: list[Any] = list(self._cautions)
        if (error := max(each.error for each in self._effects.values())) and not self._is_pilot:
            notes.append(
                "The scenario states no truth, so the effects are estimated from a million "
                f"patients, with errors of up to {error:.2g}."
            )
        elif error:
            notes.append(
                "A pilot's estimates are noisy, so power at them is a poor guide. Give plan the "
                "smallest effects that would matter."
            )
        alpha = 1 - self._level
        heading = f"Standard error (power at {alpha:g}, two-sided) with {self._n:,} enrolled"
        source = "a pilot" if self._is_pilot else "a scenario"
        return Document(f"Plan from {source}", [Section(heading, [wide]), Section("Notes", notes)])


def _listed(name: str, given: Any) -> list[Any]:
    is_many = isinstance(given, list | tuple | range | np.ndarray | pd.Series)
    if is_many and not len(given):
        raise InputError(f"{name} is empty. Give at least one value.")
    return list(given) if is_many else [given]
