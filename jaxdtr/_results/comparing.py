"""Fits side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from jaxdtr._common.checks import names_wrong_keywords, whole_number
from jaxdtr._common.errors import InputError
from jaxdtr._fit.intervals import chosen_terms
from jaxdtr._results.bootstrap import Replicates
from jaxdtr._results.regime.regime import Regime
from jaxdtr._results.reports.comparison import side_by_side

_FIGURES = {"estimate", "conf_low", "conf_high"}


@names_wrong_keywords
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
    tables = [each.tidy(level).assign(name=str(name)) for name, each in results.items()]
    return chosen_terms(pd.concat(tables, ignore_index=True), terms)
