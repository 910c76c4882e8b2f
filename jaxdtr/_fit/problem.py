"""The public `problem`."""

from collections.abc import Sequence
from typing import Any

import jax

from jaxdtr._common.errors import InputError
from jaxdtr._common.progress import shows_work
from jaxdtr._fit.batch.kernel import float64
from jaxdtr._fit.failures import raise_if_screened
from jaxdtr._fit.known_rates import checked_analysis
from jaxdtr._model.arguments import make_settings
from jaxdtr._model.options.method import Method
from jaxdtr._model.options.stage import Stage
from jaxdtr.core._problem.problem import Problem, problem_of


@shows_work
def problem(data: Any, stages: Sequence[Stage] | Stage, **options: Any) -> Problem:
    """A study as the arrays and steps from which to write an estimator, as a `Method` gets it.

    Parameters
    ----------
    data, stages
        As in `fit`.
    **options
        Those of `fit`, such as ``surrogate``, ``outcome``, ``rates`` or ``dropout``, apart from
        ``method``, ``learning`` and ``solver``.

    Returns
    -------
    Problem
        It computes in float64. Under your own ``jit``, ``vmap`` or ``grad`` it takes JAX's
        precision, which is float32 unless you ask for more.

    Examples
    --------
    >>> import jaxdtr as dtr
    >>> scenario = dtr.scenarios.one_stage()
    >>> p = dtr.problem(scenario.sample(), scenario.stages, surrogate="y_star", outcome="y")
    >>> p.stages[0].design.shape, p.labels[-1]
    ((2000, 5), 'stage1.blip.x')
    """
    for name in options.keys() & {"method", "learning", "solver"}:
        raise InputError(f"A problem takes no {name}=, since what is done with it is up to you.")
    settings = make_settings(stages, method=Method(_plain, "problem"), **options)
    analysis = checked_analysis(data, settings)
    analysis.refuse_imputed("A problem", "Give your Method to fit, which pools its results.")
    raise_if_screened(analysis)
    with float64():
        return jax.device_get(problem_of(analysis.settings.model, analysis.study))


def _plain(p: Problem, key: jax.Array) -> Any:
    return p.backwards(p.solve())
