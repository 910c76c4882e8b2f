"""Fits side by side."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import pandas as pd

from jaxdtr._common.checks import doubts_low_level, names_wrong_keywords, whole_number
from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import warn
from jaxdtr._data.columns.values import key_of
from jaxdtr._fit.intervals import chosen_terms
from jaxdtr._results.bootstrap import Replicates
from jaxdtr._results.regime.regime import Regime
from jaxdtr._results.reports.comparison import side_by_side

_FIGURES = {"estimate", "conf_low", "conf_high"}


@names_wrong_keywords
@doubts_low_level
def compare(
    results: Mapping[str, Any],
    *,
    terms: Sequence[str] | str | None = None,
    level: float = 0.95,
    digits: int = 3,
) -> pd.DataFrame:
    """Set analyses side by side, each as "estimate (low, high)".

    Parameters
    ----------
    results : dict
        From a column's heading to a fit, a saved regime, a bootstrap or a bias analysis. Or to a
        table with estimate, conf_low and conf_high, such as `Fit.effects` and `Fit.value` give.
    terms : list of str, optional
        Blip terms, or labels as in `Fit.covariance`. The default is every blip.
    level : float, default 0.95
        The confidence level, for all but tables.
    digits : int, default 3
        Decimal places. A very narrow interval gets more.

    Returns
    -------
    DataFrame
        The columns that name a row, such as stage and term, then text for each analysis. Rows are
        matched by name, and one that an analysis lacks is blank. pandas writes it with
        ``to_latex(index=False, escape=True)``, ``to_html``, ``to_markdown`` or ``to_excel``.

    Examples
    --------
    >>> import jaxdtr as dtr
    >>> scenario = dtr.scenarios.one_stage()
    >>> roles = {"surrogate": "y_star", "outcome": "y"}
    >>> fit = dtr.fit(scenario.sample(), scenario.stages, **roles)
    >>> list(dtr.compare({"corrected": fit}))
    ['stage', 'term', 'corrected']
    """
    whole_number("digits", digits, most=8)
    if isinstance(results, Mapping) and results and terms is None:
        given = {str(k): v for k, v in results.items() if isinstance(v, pd.DataFrame)}
        if len(given) == len(results) and all(set(t) >= _FIGURES for t in given.values()):
            return side_by_side(given, digits)
    table = stacked(results, terms, level).drop(columns="component")
    tables = {str(name): table[table["name"] == str(name)] for name in results}
    return side_by_side(tables, digits)


def stacked(results: Any, terms: Any, level: float = 0.95) -> pd.DataFrame:
    """One table of the named results' chosen coefficients, with each name in a last column."""
    are_results = isinstance(results, Mapping) and all(
        isinstance(each, Regime | Replicates) for each in results.values()
    )
    if not are_results or not results:
        raise InputError(
            "Give a dict from names to fits or bootstraps, as {'naive': naive, 'corrected': fit}. "
            "compare also takes a dict of tables alone, with estimate, conf_low and conf_high."
        )
    _check_signs({str(name): each for name, each in results.items()})
    tables = [each.tidy(level).assign(name=str(name)) for name, each in results.items()]
    return chosen_terms(pd.concat(tables, ignore_index=True), terms)


def _check_signs(results: Mapping[str, Any]) -> None:
    """Warn if two analyses' blips point opposite ways only because of how something is coded."""
    for (first, one), (second, other) in combinations(results.items(), 2):
        ours, theirs = _directions(one), _directions(other)
        for subject in (each for each in ours if each in theirs):
            if key_of(ours[subject]) != key_of(theirs[subject]):
                (what, remedy, _), pair = subject, (ours[subject], theirs[subject])
                warn(
                    f"{what} is {pair[0]!r} in {first!r} but {pair[1]!r} in {second!r}, so their "
                    f"blips have opposite signs where they agree. Give both the same {remedy}."
                )
                return


def _directions(result: Any) -> dict[tuple[Any, ...], Any]:
    """The arm that is +1 in each choice of two, and any value that was named as the event."""
    if isinstance(result, Regime):
        spec, settings = result._state.spec, result._state.settings
    else:
        spec, settings = result._analysis.spec, result._analysis.settings.describe()
    found: dict[tuple[Any, ...], Any] = {}
    for index, stage in enumerate(spec.stages):
        for _, group in stage.choices:
            arms = [spec.arms(index)[arm] for arm in group.arms]
            where = f" where {group.condition.name}" if group.condition else ""
            if len(arms) == 2:
                what = f"The +1 arm of {stage.treatment!r}{where}"
                found[what, "treated=", frozenset(map(key_of, arms))] = arms[1]
    positive, column = settings.get("positive"), settings["outcome"] or settings["surrogate"][0]
    event = 1 if positive is None else positive
    # A code cannot be compared with a word, so only events of one type share a key.
    found[f"The event in {column!r}", "positive=", type(key_of(event))] = event
    return found
