"""The lasso (Tibshirani, 1996) on the last stage's blip."""

from collections.abc import Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any

from jax import Array

import jaxdtr as dtr


def lasso(
    strength: float | Mapping[str, float], terms: Sequence[str] | str | None = None
) -> dtr.Method:
    """The log-likelihood less `strength` times the absolute value of some last-stage terms.

    The coefficients are in the columns' own units, so give the columns like scales.

    Parameters
    ----------
    strength : float, or dict from label to float
        A term is removed once the log-likelihood's slope by it is less than this.
    terms : list of str, optional
        Terms of the last blip, or labels such as ``"stage2.blip.z2"``. The default is every term of
        that blip but its intercepts.

    Returns
    -------
    Method
        Its errors are those of the unpenalised equations, and allow for no bias or selection.
    """
    is_dict = isinstance(strength, Mapping)
    names = [terms] if isinstance(terms, str) else [None] if terms is None else terms
    by_term: Any = strength if is_dict else dict.fromkeys(names, strength)
    is_valid = all(isinstance(s, Real) and float(s) >= 0 for s in by_term.values())
    if not is_valid or (is_dict and terms):
        raise dtr.InputError("Give the lasso a strength of at least 0, or a dict of them by term.")
    return dtr.Method(partial(_lasso, tuple((k, float(s)) for k, s in by_term.items())), "lasso")


def _lasso(by_term: Sequence[tuple[str | None, float]], p: dtr.Problem, key: Array) -> Any:
    blip, l1 = f"stage{len(p.stages)}.blip.", dict[str, float]()
    for term, strength in by_term:
        if term is None:
            l1 |= {k: strength for k in p.labels if k.startswith(blip) and k[-9:] != "Intercept"}
        else:
            l1[blip + term if blip + term in p.labels else term] = strength
    if not l1:
        raise dtr.InputError("The last blip has no tailoring terms to penalise.")
    return p.backwards(p.solve(l1=l1))
