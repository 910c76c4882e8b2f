"""The options of a fit, checked, and what they ask of the data and of the core."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._columns import MissingValues, Table, label_of
from jaxdtr._errors import InputError
from jaxdtr._names import propensity_name, staying_name
from jaxdtr._options import no_such_option, one_of
from jaxdtr._pickling import PicklesFunctions
from jaxdtr._specification.chances import describe_chance, dropout_formulas
from jaxdtr._specification.estimator import BUILT_IN, NAIVE, ORDINARY, Estimator, own_parameters
from jaxdtr._specification.penalty import Penalty
from jaxdtr._specification.rates import Known, Rates, for_readings, pairs_of
from jaxdtr._specification.stage import Stage, as_stages, describe_stage
from jaxdtr._specification.validation_table import by_labels
from jaxdtr.core._engine import LINEAR, Model, RatePair

INTERNAL = ("is_for_value", "propensity")  # the settings that are no option of `fit`


@dataclass(frozen=True)
class Settings(PicklesFunctions):
    """The arguments of `fit`. `make_settings` puts them in this form."""

    stages: tuple[Stage, ...]
    surrogate: tuple[str, ...]
    outcome: str | None
    method: Estimator
    rates: tuple[Rates, ...]
    weights: str | None = None
    cluster: str | None = None
    penalty: Penalty | None = None
    pseudo_outcome: str = "logit"
    good_outcome: int = 1
    positive: Any = None
    covariance: str = "sandwich"
    solver: Any = "newton"
    missing: str = "by_stage"
    missing_values: MissingValues = field(default_factory=MissingValues)
    patient: str | None = None
    dropout: tuple[str | None, ...] = ()
    propensity: tuple[Any, ...] = ()
    is_for_value: bool = False  # Everyone who entered is kept, with their chances of staying.

    @property
    def pairs(self) -> tuple[RatePair, ...]:
        return pairs_of(self.rates, self.surrogate)

    @property
    def rates_by_name(self) -> dict[str, Any]:
        """What the user gave for each rate."""
        names = [name for pair in self.pairs for name in pair.names]
        given = [rate for rates in self.rates for rate in (rates.gamma10, rates.gamma01)]
        return dict(zip(names, given, strict=True))

    @property
    def known_columns(self) -> dict[str, str]:
        return {k: rate.column for k, rate in self.rates_by_name.items() if isinstance(rate, Known)}

    @property
    def direction(self) -> float:
        return 1.0 if self.good_outcome else -1.0

    @property
    def model(self) -> Model:
        method, pairs = self.method, self.pairs
        estimated = [name for pair in pairs for name in pair.named("constant", "regression")]
        return Model(
            function=method.log_likelihood or method.estimating_function,  # type: ignore[arg-type]
            is_likelihood=method.log_likelihood is not None,
            names=(LINEAR, *method.parameters, *estimated),
            pairs=pairs,
            probability=method.probability,
            fractional=self.pseudo_outcome == "probability",
            every_start=any(rates.from_surrogate for rates in self.rates),
            model_based=self.covariance == "model",
            weighs_dropout=bool(self.dropout),
            solver=self.solver,
        )

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The columns of which a row needs only one."""
        return (*self.surrogate, *([] if self.outcome is None else [self.outcome]))

    @property
    def numbers(self) -> tuple[str, ...]:
        """The further columns that are used as they stand."""
        weights = [] if self.weights is None else [self.weights]
        return (*weights, *self.known_columns.values(), *self.method.columns)

    @property
    def formulas(self) -> dict[str, str]:
        """Those beside the stages', by the name of the parameter that each describes."""
        own = {k: p.formula for k, p in own_parameters(self.method).items() if p.formula}
        return own | {k: rate for k, rate in self.rates_by_name.items() if isinstance(rate, str)}

    @property
    def chance_formulas(self) -> dict[str, str | None]:
        """Those of the chances to be fitted, by name. None stands for the stage's own terms."""
        staying = self.dropout or (None,) * (len(self.stages) * self.is_for_value)
        fitted = [
            (j, entry) for j, entry in enumerate(self.propensity) if isinstance(entry, str | None)
        ]
        return {staying_name(j): entry for j, entry in enumerate(staying)} | {
            propensity_name(j): entry for j, entry in fitted
        }

    @property
    def chance_columns(self) -> list[str]:
        """The columns that hold known chances."""
        by_arm = [e.values() if isinstance(e, Mapping) else [e] for e in self.propensity]
        return [chance.column for each in by_arm for chance in each if isinstance(chance, Known)]

    @property
    def is_weighted(self) -> bool:
        """Whether the sum that is maximised is no true likelihood."""
        return bool(self.weights or self.cluster or self.dropout)

    @property
    def is_validation_only(self) -> bool:
        """Whether every stage is to use the validated rows alone."""
        return bool(self.surrogate) and "outcome" in self.method.requires

    def changed(self, **changes: Any) -> "Settings":
        options = {each.name: getattr(self, each.name) for each in fields(self)}
        del options["is_for_value"], options["propensity"]
        options["rates"] = list(self.rates) if len(self.rates) > 1 else next(iter(self.rates), None)
        return make_settings(**options | changes)

    def identity(self, is_uniform: bool) -> dict[str, Any]:
        """For a checkpoint. Where every stage has the same rows, by_stage is the older drop."""
        is_drop = is_uniform and self.missing == "by_stage"
        return self.describe() | ({"missing": "drop"} if is_drop else {})

    def describe(self) -> dict[str, Any]:
        """The settings as JSON values, for a saved regime or a checkpoint."""
        plain = {each.name: getattr(self, each.name) for each in fields(self)}
        del plain["is_for_value"]
        return plain | {
            "dropout": list(self.dropout),
            "propensity": [describe_chance(entry) for entry in self.propensity],
            "stages": [describe_stage(stage) for stage in self.stages],
            "surrogate": list(self.surrogate),
            "method": self.method.name,
            "rates": [_describe_rates(rates) for rates in self.rates],
            "penalty": self.penalty and asdict(self.penalty),
            "positive": label_of(self.positive),
            "missing_values": self.missing_values.described(),
            "solver": self.solver if isinstance(self.solver, str) else "optax",
        }


def _describe_rates(rates: Rates) -> dict[str, Any]:
    return asdict(rates) | {
        "external": None if rates.external is None else np.asarray(rates.external).tolist()
    }


def make_settings(
    stages: Any,
    surrogate: Any = None,
    outcome: str | None = None,
    method: Any = "mle",
    rates: Any = None,
    penalty: Any = None,
    covariance: str | None = None,
    missing_values: Any = (),
    pseudo_outcome: str | None = None,
    dropout: Any = None,
    **others: Any,
) -> Settings:
    known = [each.name for each in fields(Settings) if each.name not in INTERNAL]
    for name in others:
        if name not in known:
            raise no_such_option(name, known)
    readings = tuple(surrogate) if isinstance(surrogate, list | tuple) else (surrogate,)
    readings = () if surrogate is None else readings
    estimator = _estimator(method, readings, outcome)
    if rates is not None and not readings:
        raise InputError("rates= describes a surrogate's errors, but no surrogate= is given.")
    penalty = Penalty() if penalty is True else None if penalty is False else penalty
    if not isinstance(penalty, Penalty | None):
        raise InputError(f"penalty must be True or a jaxdtr.Penalty, not {penalty!r}.")
    stages = as_stages(stages)
    dropout = dropout_formulas(dropout, len(stages))
    independent = others.get("weights") is None and others.get("cluster") is None and not dropout
    if pseudo_outcome is None:
        pseudo_outcome = "probability" if any(stage.settled for stage in stages) else "logit"
    can_use_model = independent and estimator.log_likelihood is not None
    if covariance is None:
        # Under separation the residuals vanish, and a sandwich would be far too small.
        covariance = "model" if penalty and can_use_model else "sandwich"
    if covariance == "model" and not can_use_model:
        raise InputError(
            "covariance='model' needs a likelihood, and no weights, clusters or dropout."
        )
    settings = Settings(
        stages=stages,
        pseudo_outcome=pseudo_outcome,
        dropout=dropout,
        surrogate=readings,
        outcome=outcome,
        method=estimator,
        rates=for_readings(rates, readings) if estimator.rates else (),
        penalty=penalty,
        covariance=covariance,
        missing_values=MissingValues.parse(missing_values),
        **others,
    )
    _check(settings)
    return settings


def _estimator(method: Any, readings: tuple[str, ...], outcome: str | None) -> Estimator:
    if not readings and outcome is None:
        raise InputError("Name the outcome's column: surrogate=, outcome=, or both.")
    if not isinstance(method, Estimator):
        method = BUILT_IN[one_of("method", method, BUILT_IN)]
        if not readings and method is not NAIVE:
            method = ORDINARY
    if not readings and (method.rates or "surrogate" in method.requires):
        raise InputError(f"The {method.name} method needs surrogate=.")
    if outcome is None and "outcome" in method.requires:
        raise InputError(f"The {method.name} method needs the true outcome: give outcome=.")
    return method


def _check(settings: Settings) -> None:
    one_of("pseudo_outcome", settings.pseudo_outcome, ("logit", "probability"))
    one_of("good_outcome", settings.good_outcome, (1, 0))
    one_of("covariance", settings.covariance, ("sandwich", "model"))
    one_of("missing", settings.missing, ("by_stage", "drop", "raise"))
    if settings.pseudo_outcome == "logit" and any(stage.settled for stage in settings.stages[1:]):
        raise InputError(
            "A settled outcome is certain, so its logit is infinite. Leave pseudo_outcome out, "
            "and the probability scale is used."
        )
    if settings.is_validation_only and any(stage.settled for stage in settings.stages[1:]):
        raise InputError(
            f"The {settings.method.name} method keeps only the validated, but every settled "
            "outcome is known, so those patients would count for too much. Use another method."
        )
    if settings.dropout and (settings.missing != "by_stage" or settings.is_validation_only):
        raise InputError(
            "dropout= weighs those who stayed at each stage, so it needs missing='by_stage', and "
            "a method that uses the patients who were not validated."
        )
    for name in ("outcome", "weights", "cluster", "patient"):
        if not isinstance(getattr(settings, name), str | None):
            raise InputError(f"{name} must be the name of a column.")
    if not (hasattr(settings.solver, "init") and hasattr(settings.solver, "update")):
        one_of("solver, if not an optax optimiser,", settings.solver, ("newton", "lbfgs"))
    model = settings.model
    if not model.is_likelihood and model.rates_named("constant", "regression"):
        raise InputError(
            "An estimating function can be given fixed or known rates only. To estimate a rate, "
            "make it one of the Estimator's own parameters, with a residual of its own."
        )
    for pair in settings.pairs if settings.penalty else ():
        for name, kind in zip(("gamma10", "gamma01"), pair.kinds, strict=True):
            usable = kind == "constant" and not pair.named("regression", "per_patient")
            if getattr(settings.penalty, name) is not None and not usable:
                raise InputError(f"A Beta prior on {name} needs it estimated, and constant rates.")


def read_external(settings: Settings, frame: pd.DataFrame) -> Settings:
    """Put each labelled external table in order."""
    table, rates = Table(frame), list(settings.rates)
    for k, each in enumerate(rates):
        if isinstance(each.external, pd.DataFrame):
            truth = None if settings.outcome is None else table[settings.outcome]
            counts = by_labels(
                each.external, truth, table[settings.surrogate[k]], settings.positive
            )
            rates[k] = replace(each, external=counts)
    return replace(settings, rates=tuple(rates))
