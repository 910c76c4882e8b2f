"""The main entry point."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from jaxdtr._common.checks import names_wrong_keywords
from jaxdtr._common.errors import warn
from jaxdtr._fit.solving import solve
from jaxdtr._model.analysis import prepare
from jaxdtr._model.arguments import make_settings
from jaxdtr._model.options.estimator import Estimator
from jaxdtr._model.options.penalty import Penalty
from jaxdtr._model.options.rates import Rates
from jaxdtr._model.options.stage import Stage
from jaxdtr._results.fit_result import Fit


@names_wrong_keywords
def fit(
    data: Any,
    stages: Sequence[Stage] | Stage,
    *,
    surrogate: str | Sequence[str] | None = None,
    outcome: str | None = None,
    method: str | Estimator = "mle",
    rates: Rates | Sequence[Rates] | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    penalty: Penalty | bool | None = None,
    pseudo_outcome: str | None = None,
    good_outcome: int = 1,
    positive: Any = None,
    covariance: str | None = None,
    solver: Any = "newton",
    missing: str = "by_stage",
    missing_values: Collection[Any] | Mapping[str, Any] = (),
    patient: str | None = None,
    dropout: Sequence[str | None] | str | bool | None = None,
    validation_chance: Any = None,
    learning: str = "q_learning",
    propensity: Any = None,
) -> Fit:
    """Estimate a dynamic treatment regime, correcting for outcome misclassification.

    Parameters
    ----------
    data : pandas or Polars DataFrame, or path
        A row for each patient. It is never changed. A file is read by `read_table`.
    stages : list of Stage
        The decisions, first to last.
    surrogate : str or list of str, optional
        The error-prone binary outcome, or several readings that are independent given the truth.
        With none, this is ordinary Q-learning on `outcome`.
    outcome : str, optional
        The true binary outcome, missing outside the validation sample.
    method : {"mle", "design_based", "naive", "validation"} or Estimator, default "mle"
        Corrected by a model of the errors; corrected by the validation sample, whatever the errors
        depend on; the surrogate taken as true; the validation rows alone; or your own.
    rates : Rates, or a list with one for each reading, optional
        The error model. The default estimates two constant rates. For the design-based method it
        is a working model, which decides only the precision. A method that has no rates ignores it.
    weights : str, optional
        A column of sampling or dropout weights. Errors treat them as known, and only their
        relative sizes matter.
    cluster : str, optional
        A column of groups, which the sandwich and the bootstrap take as the independent units.
    penalty : bool or Penalty, optional
        A weakly informative prior, which keeps estimates finite under separation.
    pseudo_outcome : {"logit", "probability"}, optional
        Earlier stages regress the best attainable logit by least squares, or the best attainable
        probability by a fractional logistic model. The default is the logit, unless a stage has
        ``settled=``.
    good_outcome : {1, 0}, default 1
        The value that the regime should make likely.
    positive : optional
        The value that means 1, for outcomes coded otherwise than 0/1, yes/no or true/false.
        In a labelled column, its code or its label.
    covariance : {"sandwich", "model"}, optional
        The stacked sandwich by default. ``"model"`` takes the inverse information for the last
        stage, and is the default under a penalty.
    solver : {"newton", "lbfgs"} or optax optimiser, default "newton"
        Newton falls back on L-BFGS. Every solver is held to the same tolerance.
    missing : {"by_stage", "drop", "raise"}, default "by_stage"
        Each stage uses every patient who has what it needs; or a row that lacks anything is
        dropped from all stages; or it is refused.
    missing_values : list or dict, optional
        Values that mean missing: in any column, as ``[-99]``, or by column, as ``{"y": [9]}``.
        They hold for new patients too.
    patient : str, optional
        A column of IDs. A repeated ID is refused, and results by patient carry the ID.
    dropout : list of str, optional
        For each stage, a formula for the chance of staying through it, such as
        ``["a1", "a1 + x2"]``. Those who stayed are weighted by its inverse, and errors allow for
        its estimation. ``True``, or None for one stage, takes the stage's own terms.
        G-estimation does that by default if anyone left; ``False`` stops it.
    validation_chance : float, Known, array or str, optional
        Each patient's chance of having the true outcome recorded: known, or a formula, which may
        use the surrogate. The default is a logistic model on the surrogate and the last stage's
        terms. The design-based method, G-estimation's rates and `Fit.value` rest on it.
    learning : {"q_learning", "g_estimation"}, default "q_learning"
        Q-learning gives blips on the logit scale, and needs each stage's whole model to be right.
        G-estimation gives them on the risk-difference scale, and they are right if either the
        propensity or the treatment-free model is.
    propensity : optional
        For G-estimation, as in `Fit.value`: a formula, or the known chance, for all stages or in a
        list by stage. The default is a logistic model on the stage's own terms.

    Returns
    -------
    Fit

    Raises
    ------
    InputError
        If the data, a formula or an option cannot be used.
    FitError
        If the data support no estimate. Its ``diagnosis`` names the cause.

    Examples
    --------
    >>> import jaxdtr as dtr
    >>> scenario = dtr.scenarios.two_stage()
    >>> result = dtr.fit(scenario.sample(1), scenario.stages, surrogate="y_star", outcome="y")
    >>> list(result.rates.index)
    ['gamma10', 'gamma01']
    """
    settings = make_settings(
        stages,
        surrogate=surrogate,
        outcome=outcome,
        method=method,
        rates=rates,
        weights=weights,
        cluster=cluster,
        penalty=penalty,
        pseudo_outcome=pseudo_outcome,
        good_outcome=good_outcome,
        positive=positive,
        covariance=covariance,
        solver=solver,
        missing=missing,
        missing_values=missing_values,
        patient=patient,
        dropout=dropout,
        validation_chance=validation_chance,
        learning=learning,
        propensity=propensity,
    )
    result = Fit(solve(prepare(data, settings)))
    for caution in result._warnings:
        warn(caution)
    return result
