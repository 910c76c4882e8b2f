"""Fits side by side."""

import ast
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import compress, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdtr._common.checks import names_wrong_keywords, whole_number
from jaxdtr._common.errors import InputError
from jaxdtr._data.columns.values import key_of, label_of
from jaxdtr._fit.intervals import chosen_terms
from jaxdtr._model.matrices.spec import ModelSpec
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
        matched by name, and one that an analysis lacks is blank. Blips that are coded in opposite
        ways, or against other reference levels, get rows of their own. pandas writes it with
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
    digits = whole_number("digits", digits, most=8)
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
    table = chosen_terms(pd.concat(tables, ignore_index=True), terms)
    coded = {str(name): _Coded.of(each) for name, each in results.items()}
    return table.assign(term=_with_references(table, coded) + table["name"].map(_unlike(coded)))


def _with_references(table: pd.DataFrame, results: Mapping[str, "_Coded"]) -> pd.Series:
    """The terms, each with the reference levels that it depends on and the analyses differ in."""
    keys = table[["stage", "component", "term"]].to_numpy().tolist()
    own = [results[name].references(*key) for name, key in zip(table["name"], keys, strict=True)]
    seen: dict[Any, set[Any]] = defaultdict(set)
    for (stage, component, _), references in zip(keys, own, strict=True):
        for what, level in references.items():
            seen[stage, component, what].add(key_of(level))
    said = [
        "".join(f" (reference {k} = {v})" for k, v in each.items() if len(seen[*key[:2], k]) > 1)
        for key, each in zip(keys, own, strict=True)
    ]
    return table["term"] + said


def _unlike(results: Mapping[str, "_Coded"]) -> dict[str, str]:
    """For each analysis, words that keep its rows apart from those that are coded the other way.

    Their blips would have opposite signs where they agree.
    """
    first, *_ = results
    said = {name: dict[str, Any]() for name in results}
    for name, coded in results.items():
        for what, ours, theirs in _opposites(results[first], coded):
            for each in said.values():
                each.setdefault(what, ours)
            said[name][what] = theirs
    texts = {k: "; ".join(f"{what} {v}" for what, v in each.items()) for k, each in said.items()}
    return {name: text and f" ({text})" for name, text in texts.items()}


class _Coded(NamedTuple):
    """How an analysis read its data. A saved regime has no `columns`."""

    spec: ModelSpec
    settings: dict[str, Any]
    columns: Mapping[str, Any]

    @classmethod
    def of(cls, result: Any) -> "_Coded":
        if isinstance(result, Regime) and not hasattr(result, "_solved"):
            return cls(result._state.spec, result._state.settings, {})
        analysis = result._solved.analysis if hasattr(result, "_solved") else result._analysis
        return cls(analysis.spec, analysis.settings.describe(), analysis.sample.columns)

    def choices(self) -> Iterator[tuple[str, list[Any], np.ndarray]]:
        """Each choice: its treatment, its arms, and the sign of the arm that each patient had."""
        for index, stage in enumerate(self.spec.stages):
            given = np.asarray(self.columns.get(stage.treatment, []))
            for _, group in stage.choices:
                signs = 1 * (given == group.arms[-1]) - (given == group.arms[0])
                yield stage.treatment, [self.spec.arms(index)[k] for k in group.arms], signs

    def references(self, number: int, component: str, term: str) -> dict[str, Any]:
        """The reference level of each category, or of several arms, that a coefficient rests on."""
        if not number:
            return {}
        stage, found = self.spec.stages[number - 1], dict[str, Any]()
        terms = stage.blip if component == "blip" else stage.treatment_free
        products = [{f for f, _ in each} for each in terms.products]
        is_own = [term.endswith((f": {n}", f"] {n}")) or term == n for n in terms.names]
        for own, (k, factor) in product(compress(products, is_own), enumerate(terms.factors)):
            is_reduced = not any((k, 0) in each for each in terms.products)
            if factor.values and is_reduced and own | {k} in products:
                levels, first = factor.expression.levels(self.spec.codings), factor.values[0]
                name = ast.unparse(factor.expression.subject)
                found[name] = levels[int(first)] if levels else label_of(first)
        arms = sorted(map(str, self.spec.arms(number - 1)))
        if component == "blip" and not stage.has_options and arms[2:]:
            found[stage.treatment] = f"the mean of {', '.join(arms)}"
        return found

    @property
    def event(self) -> tuple[str, Any]:
        """The outcome's column, and the value of it that counts as 1."""
        settings, positive = self.settings, self.settings.get("positive")
        return settings["outcome"] or settings["surrogate"][0], 1 if positive is None else positive


def _opposites(one: _Coded, other: _Coded) -> Iterator[tuple[str, Any, Any]]:
    """What two analyses code in opposite ways: its name, and its +1 in each."""
    pairs = zip(one.choices(), other.choices(), strict=False)
    for (name, ours, signs), (_, theirs, others) in pairs:
        if len(ours) != 2 or len(theirs) != 2:
            continue
        if len(signs) and any(np.array_equal(signs, side * others) for side in (1, -1)):
            is_opposite = not np.array_equal(signs, others)  # The same patients, however labelled.
        else:  # 1 may be the first of 1 and 2, and the last of 0 and 1, so only words are trusted.
            keys = list(map(key_of, ours)), list(map(key_of, reversed(theirs)))
            shared = [a for a, b in zip(*keys, strict=True) if a == b]
            is_opposite = len(shared) == 2 or any(isinstance(key, str) for key in shared)
        if is_opposite:
            is_same = key_of(ours[1]) == key_of(theirs[1])  # The labels may have been swapped.
            yield f"+1 is {name} =", ours[1], f"{theirs[1]}{', recoded' * is_same}"
    (column, ours), (same, theirs) = one.event, other.event
    is_comparable = column == same and type(key_of(ours)) is type(key_of(theirs))
    if is_comparable and key_of(ours) != key_of(theirs):
        yield f"the event is {column} =", ours, theirs
