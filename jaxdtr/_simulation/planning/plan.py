"""Planning a study, from a scenario or a pilot fit."""

import math
from collections.abc import Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdtr._common.checks import (
    confidence_level,
    is_number,
    names_wrong_keywords,
    one_of,
    positive_number,
    whole_number,
)
from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import Note, raise_warnings
from jaxdtr._common.progress import shows_work
from jaxdtr._data.columns.values import key_of
from jaxdtr._fit.intervals import chosen_terms
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._inference.contrast import Contrast
from jaxdtr._inference.forecasts import ByShares, Forecast, Shares, forecast_of
from jaxdtr._inference.planning import (
    blip_position,
    cheapest_designs,
    power_of,
    uncovered_design,
)
from jaxdtr._model.estimators.registry import look_of
from jaxdtr._model.matrices.layout import Entry, Layout
from jaxdtr._results.display import plots
from jaxdtr._results.display.document import Document, Printable, Section
from jaxdtr._results.fit import Fit
from jaxdtr._simulation.planning.rehearsal import COLUMNS, Design, Rehearsal, Target, warn_if_off
from jaxdtr._simulation.planning.sources import Effect, FromPilot, FromScenario, Source
from jaxdtr._simulation.scenario.scenario import Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NEARLY_0 = 4  # A simulated truth within this many standard errors of 0 counts as 0.
_USUAL_SHARES = (0.1, 0.3, 1.0)
_SMALL = 600  # In a study of this size or less, a blip's forecast is known to be hopeful.
_SAME_VARIANCE = 0.1  # within this share
_CONTRAST = "contrast"
Verified = float | Mapping[int, float]


@names_wrong_keywords
@shows_work
def plan(
    source: Scenario | Fit,
    *,
    contrast: Any = None,
    effects: Mapping[str, float] | None = None,
    propensity: Any = None,
    level: float = 0.95,
) -> "Plan":
    """Forecast a study's precision, for any size and any share of outcomes verified.

    Parameters
    ----------
    source : Scenario or Fit
        The design: 100,000 of a scenario's patients, or a pilot's patients and estimates. Its own
        size and its own choice of whom to verify play no part.
    contrast : str, pair or dict, optional
        Plan for one difference in risk, by the doubly robust estimator, and not for the blips. A
        treatment's name gives its main effect. Two regimes, as `Fit.value` takes them, give the
        first's value less the second's. A dict names them.
    effects : dict, optional
        The blips at which power is computed, by label, as in ``{"stage2.blip.z2": 0.3}``, or
        ``{"contrast": 0.1}``. The default is the scenario's truth or the pilot's estimates. They
        do not change the errors.
    propensity : optional
        For a contrast, as in `Fit.value`. The default is any in the scenario's options.
    level : float, default 0.95
        Power is that of a two-sided test at one minus this.

    Returns
    -------
    Plan

    Raises
    ------
    InputError
        For clusters or an external table. Also for the blips of a corrected fit with weights,
        ``dropout=``, repeated readings, the options for messy trials, G-estimation or a user's
        estimator. A contrast is then forecast with the source's own checks.
    """
    level = confidence_level(level)
    if not isinstance(effects, Mapping | None) or not all(map(is_number, (effects or {}).values())):
        raise InputError("effects must be a dict from a blip's label, or 'contrast', to a number.")
    if not isinstance(source, Scenario | Fit):
        raise InputError(
            "plan needs one Scenario, or a pilot's Fit. A saved regime has no patients' histories."
        )
    if propensity is not None and contrast is None:
        raise InputError("propensity= is for a contrast. Leave it out, or give contrast=.")
    origin = FromScenario(source) if isinstance(source, Scenario) else FromPilot(source._solved)
    settings = origin.settings
    if uncovered := uncovered_design(settings, contrast is not None or not settings.surrogate):
        raise InputError(f"Planning does not cover {uncovered}")
    is_by_shares = bool(settings.surrogate) and not uncovered_design(settings)
    solved = origin.fit(is_by_shares)
    if contrast is not None:
        known = origin.propensity if propensity is None else propensity
        contrast = Contrast.of(contrast, solved.analysis, known)
    forecast = forecast_of(solved, contrast, is_by_shares)
    result = Plan(origin, solved, forecast, contrast, effects or {}, level)
    raise_warnings(result._cautions)
    return result


class Plan(Printable):
    """The forecasts of `plan`. They hold for large samples, and if the models are right.

    n is the number enrolled. A share verified is of those who reach the end with a surrogate. A
    plan from a pilot holds the pilot's data, from which it simulates.
    """

    def __init__(
        self,
        source: Source,
        solved: SolvedAnalysis,
        forecast: Forecast,
        contrast: Contrast | None,
        stated: Mapping[str, float],
        level: float,
    ) -> None:
        self._source, self._forecast, self._contrast = source, forecast, contrast
        self._layout, self._level = solved.analysis.layout, level
        if contrast:
            stage = 0 if contrast.stage is None else contrast.stage + 1
            self._layout = Layout([Entry(stage, _CONTRAST, contrast.name)])
            self._own = {0: source.contrast(solved, contrast)}
        else:
            blips = source.blips(solved)
            self._own = {k: blips[k] for k in self._layout.where(component="blip")}
        self._effects = self._own | {self._position(k): Effect(v, 0.0) for k, v in stated.items()}
        self._cautions = [
            Note(
                "rate_taken_as_zero",
                f"{name} is estimated at 0, and the plan takes it as known to be 0.",
                "If it is not, the errors will be larger: plan from a scenario that has the rate "
                f"you fear. If it is, fit the pilot again with rates=Rates({name}=0).",
            )
            for name in (forecast.rates_at_0 if isinstance(forecast, ByShares) else ())
        ]
        if contrast and stated:
            self._cautions += _other_risks(self._own[0], self._effects[0].size)

    @names_wrong_keywords
    def precision(
        self,
        n: Sequence[int] | int | None = None,
        verified: Sequence[Verified] | Verified = _USUAL_SHARES,
        *,
        simulate: int = 0,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The standard error and power of each blip, or of the contrast, at each size and share.

        Parameters
        ----------
        n : int or list of int, optional
            The default is the scenario's or the pilot's.
        verified : float, dict or a list of them, default 0.1, 0.3 and 1
            The share of outcomes verified, at random. ``{1: 0.5, 0: 0.1}`` is half of those whose
            surrogate is 1, and a tenth of the others.
        simulate : int, default 0
            Check each design by simulating and analysing so many studies, such as 1,000. A
            warning says by how much any forecast of power is off, if by more than three points.
        seed : int, default 0

        Returns
        -------
        DataFrame
            n, verified (overall), method (``"mle"`` or ``"design_based"``), stage, term, std_error,
            power. Unequal shares add verified_if_0 and verified_if_1. The error is infinite where
            a method cannot be used. A contrast has its effect, and the method ``"doubly_robust"``.
            A plan with no shares to choose has no column of them. `simulate` adds
            simulated_std_error, simulated_power and simulated_coverage, and counts the studies that
            had to be penalised and those that failed even so.
        """
        forecast, sizes, designs = self._forecast, self._sizes(n), self._designs(verified)
        is_unequal, rows, cases = any(len(set(each or ())) > 1 for each in designs), [], []
        variances = {pair: forecast.variances(*pair) for pair in product(forecast.methods, designs)}
        for size, shares, method, k in product(sizes, designs, forecast.methods, self._effects):
            error, entry = math.sqrt(variances[method, shares][k] / size), self._layout[k]
            row: dict[str, Any] = {"n": size}
            if isinstance(forecast, ByShares) and shares:
                row["verified"] = round(forecast.checks(shares) / forecast.readings.sum(), 12)
                if is_unequal:
                    row |= {"verified_if_0": shares.if_0, "verified_if_1": shares.if_1}
            row |= {"method": method, "stage": entry.stage, "term": entry.term}
            row |= {"effect": self._effects[k].size} if self._contrast else {}
            power = power_of(self._effects[k].size, error, self._level, size * forecast.df(shares))
            rows.append(row | {"std_error": error, "power": power})
            cases.append((Design(size, shares, method), k))
        return self._with_simulated(pd.DataFrame(rows), cases, simulate, seed)

    @names_wrong_keywords
    def cheapest(
        self,
        target: str | None = None,
        *,
        power: float | None = None,
        std_error: float | None = None,
        patient_cost: float = 1.0,
        check_cost: float = 1.0,
        simulate: int = 0,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The size and shares that reach a power, or a standard error, at least cost.

        Parameters
        ----------
        target : str, optional
            A blip's label, such as ``"stage2.blip.z2"``. A plan for a contrast needs none.
        power, std_error : float, optional
            One of them. The default is a power of 0.8.
        patient_cost, check_cost : float, default 1
            Of enrolling one patient, and of verifying one outcome.
        simulate, seed
            As in `precision`.

        Returns
        -------
        DataFrame
            A row for each method: n, the shares verified_if_0 and verified_if_1 by the surrogate,
            checks, cost, std_error and power; for a blip, the design_based_std_error of that same
            design; and a note. No share is below 0.05, unless a rate of 0 makes those checks
            needless, or known rates make all of a contrast's so.
        """
        position = self._position(target)
        patient_cost = positive_number("patient_cost", patient_cost)
        check_cost = positive_number("check_cost", check_cost)
        if power is not None and std_error is not None:
            raise InputError("Give power or std_error, not both.")
        effect = self._effects[position]
        is_by_power, power = std_error is None, 0.8 if power is None else power
        if is_by_power:
            std_error = self._error_for(power, effect, target or _CONTRAST)

        def is_enough(error: float, df: float) -> bool:
            return not (
                is_by_power and power_of(effect.size, error, self._level, df) < power - 1e-9
            )

        wanted = positive_number("std_error", std_error)
        found = list(
            cheapest_designs(
                self._forecast, position, wanted, (patient_cost, check_cost), is_enough
            )
        )
        table = pd.DataFrame([row for _, row in found])
        place = table.columns.get_loc("std_error") + 1
        powers = [
            power_of(
                effect.size, row["std_error"], self._level, row["n"] * self._forecast.df(shares)
            )
            for shares, row in found
        ]
        table.insert(place, "power", powers)
        notes = table.pop("note")
        if is_by_power and effect.error:
            size, error, _ = effect
            notes += f" The effect is an estimate, {size:.3g} with an error of {error:.2g}."
        if not simulate:
            is_unchecked = ~notes.str.contains("simulate")
            notes += np.where(is_unchecked, list(map(self._if_small, table["n"])), "")
        cases = [(Design(row["n"], shares, row["method"]), position) for shares, row in found]
        return self._with_simulated(table, cases, simulate, seed).assign(note=notes.str.strip())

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
        looks = {name: look_of({"method": name}) for name in self._forecast.methods}
        return plots.precision_curves(table, measure, looks, ax)

    def _position(self, target: Any) -> int:
        if self._contrast:
            if target not in (None, _CONTRAST, self._contrast.name):
                raise InputError(f"This plan is of {_CONTRAST!r} alone, and not of {target!r}.")
            return 0
        if target in ("value", "main_effect", _CONTRAST):
            raise InputError(
                "This plan is of the blips. For a main effect or a difference in value, give plan "
                "a treatment's name or two regimes, as contrast= (--contrast)."
            )
        is_sole = target is None and len(self._own) == 1
        return next(iter(self._own)) if is_sole else blip_position(self._layout, target)

    def _with_simulated(
        self, table: pd.DataFrame, cases: list[tuple[Design, int]], count: int, seed: int
    ) -> pd.DataFrame:
        """The table with the simulation of each row's design, if it is wanted and can be fitted."""
        seed = whole_number("seed", seed)
        if not whole_number("simulate", count):
            return table
        count = whole_number("simulate", count, least=2)
        rehearsal, rows = Rehearsal(self._source, self._contrast, self._level), dict[int, Any]()
        for design in dict.fromkeys(design for design, _ in cases):
            own = [j for j, (each, _) in enumerate(cases) if each == design]
            if np.isfinite(table["std_error"].iloc[own]).all():
                targets = [self._target(cases[j][1]) for j in own]
                rows |= dict(zip(own, rehearsal.columns(design, targets, count, seed), strict=True))
        simulated = pd.DataFrame.from_dict(rows, "index", columns=COLUMNS).reindex(table.index)
        table = table.join(simulated.astype({"penalised": "Int64", "failed": "Int64"}))
        warn_if_off(table, [self._target(k).label for _, k in cases], count, self._level)
        return table

    def _target(self, position: int) -> Target:
        # A pilot's outcomes are drawn from its likelihood, whose truth only its own blips give.
        source, entry = self._source, self._layout[position]
        is_redrawn = source.is_pilot and isinstance(self._forecast, ByShares)
        is_moved = is_redrawn and (self._contrast or source.settings.method.rests_on_validation)
        centre = None if is_moved else self._own[position].size
        label = entry.term if self._contrast else entry.label
        return Target(label, self._effects[position].size, centre)

    def _if_small(self, n: int) -> str:
        return (
            " In so small a study, a blip's spread can be up to a third above its forecast: "
            "check it with simulate=1000 (--simulate)."
        ) * (n <= _SMALL and not self._contrast)

    def _sizes(self, n: Any) -> list[int]:
        given = _listed("n", self._source.n if n is None else n)
        return [whole_number("n", each, least=2) for each in given]

    def _designs(self, verified: Any) -> Sequence[Shares | None]:
        if isinstance(forecast := self._forecast, ByShares):
            if verified is _USUAL_SHARES and forecast.needs_no_checks:
                verified = (0.0, *verified)
            return [self._shares(each, forecast) for each in _listed("verified", verified)]
        if verified is not _USUAL_SHARES:
            why = self._fixed_checks or "With no surrogate, there is nothing to verify."
            raise InputError(f"{why} Leave verified out.")
        return [None]

    @property
    def _fixed_checks(self) -> str:
        return (
            "With this analysis the shares verified cannot be varied, so the forecast keeps the "
            f"{'pilot' if self._source.is_pilot else 'scenario'}'s own."
        ) * (bool(self._source.settings.surrogate) and not isinstance(self._forecast, ByShares))

    def _shares(self, given: Any, forecast: ByShares) -> Shares:
        # The names of a list from R are text.
        own = {key_of(k): v for k, v in given.items()} if isinstance(given, Mapping) else {}
        pair = (own[0], own[1]) if set(own) == {0, 1} else (given, given)
        if not all(is_number(share) and 0 <= share <= 1 for share in pair):
            raise InputError(
                "verified must be a share from 0 to 1, or one for each value of the surrogate, as "
                f"in {{1: 0.5, 0: 0.1}}; not {given!r}."
            )
        if forecast.estimates_rates and not np.dot(pair, forecast.can_be_misread):
            raise InputError(
                "With no doubtful reading verified, the rates rest on the logistic shape alone, "
                "and no forecast can be trusted. Verify some, or plan with known rates."
            )
        return Shares(*map(float, pair))

    def _error_for(self, power: Any, effect: Effect, target: str) -> float:
        from scipy.optimize import brentq  # Slow to import, and rarely needed.

        if not is_number(power) or not 1 - self._level < power < 1:
            raise InputError(f"power must be above {1 - self._level:g} and below 1, not {power!r}.")
        if abs(effect.size) <= (0 if self._source.is_pilot else _NEARLY_0 * effect.error):
            raise InputError(
                f"The effect of {target} is 0 or all but, which no study can detect. Give plan the "
                f"one that matters, as effects={{{target!r}: 0.2}}, or ask for a std_error."
            )
        needed = brentq(lambda ratio: power_of(ratio, 1.0, self._level) - power, 0, 40)
        return abs(effect.size) / needed

    def _document(self) -> Document:
        table = self.precision()
        table["cell"] = [f"{e:.3g} ({p:.0%})" for e, p in table[["std_error", "power"]].to_numpy()]
        methods = self._forecast.methods
        wide = table[table["method"] == methods[0]].filter(["verified", "stage", "term"])
        wide = wide.drop(columns="stage") if self._contrast else wide
        wide["effect"] = np.resize([each.size for each in self._effects.values()], len(wide))
        for method in methods:
            wide[method] = table.loc[table["method"] == method, "cell"].to_numpy()
        notes: list[Any] = list(self._cautions)
        if (
            error := max(each.error for each in self._effects.values())
        ) and not self._source.is_pilot:
            notes.append(
                "The scenario states no truth, so the effects are estimated from a million "
                f"patients, with errors of up to {error:.2g}."
            )
        elif error:
            notes.append(
                "A pilot's estimates are noisy, so power at them is a poor guide. Give plan the "
                "smallest effects that would matter."
            )
        notes += filter(None, [self._fixed_checks, self._if_small(self._source.n).strip()])
        alpha = 1 - self._level
        heading = f"Standard error (power at {alpha:g}, two-sided) with {self._source.n:,} enrolled"
        source = "a pilot" if self._source.is_pilot else "a scenario"
        return Document(f"Plan from {source}", [Section(heading, [wide]), Section("Notes", notes)])


def _other_risks(own: Effect, stated: float) -> list[Note]:
    """A caution if a stated difference implies risks at which an outcome has another variance."""
    if not abs(stated) < 1:
        raise InputError(f"A contrast is a difference in risk, such as 0.12; not {stated!r}.")
    base = own.base or 0.0
    old, new = np.clip([base + own.size, base + stated], 0, 1)
    before, after = (base * (1 - base) + risk * (1 - risk) for risk in (old, new))
    note = Note(
        "other_risks",
        f"The errors are those at the source's risks, {old:.0%} against {base:.0%}. At the stated "
        f"effect they would be {new:.0%} against {base:.0%}, which needs about "
        f"{after / max(before, 1e-3):.1f} times the patients that this plan says.",
        "Plan from a scenario that has those risks, such as scenarios.smart.",
    )
    return [note] * bool(abs(after - before) > _SAME_VARIANCE * before)


def _listed(name: str, given: Any) -> list[Any]:
    is_many = isinstance(given, list | tuple | range | np.ndarray | pd.Series)
    if is_many and not len(given):
        raise InputError(f"{name} is empty. Give at least one value.")
    return list(given) if is_many else [given]
