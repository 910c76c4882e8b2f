"""The main entry point."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from jaxdtr._errors import warn
from jaxdtr._fitting import prepare, solve
from jaxdtr._options import names_wrong_keywords
from jaxdtr._results.fit_result import Fit
from jaxdtr._specification import Estimator, Penalty, Rates, Stage, make_settings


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
) -> Fit:
    """Estimate a dynamic treatment regime by Q-learning, correcting for outcome misclassification.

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
    method : {"mle", "naive", "validation"} or Estimator, default "mle"
        Corrected; the surrogate taken as true; the validation rows alone; or your own.
    rates : Rates, or a list with one for each reading, optional
        The error model. The default estimates two constant rates. A method that has no rates
        ignores it.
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
    )
    result = Fit(solve(prepare(data, settings)))
    for caution in result._cautions:
        warn(caution)
    return result
