"""The options of a fit, and what they ask of the data and of the core."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.checks import is_number, refuse_quoted_number
from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import Note
from jaxdtr._common.phrases import and_list
from jaxdtr._common.pickling import PicklesFunctions
from jaxdtr._common.refusals import judged
from jaxdtr._data.columns.table import MissingValues, Table
from jaxdtr._data.columns.values import label_of
from jaxdtr._model.options.estimator import Correction, Learner, extra_parameters
from jaxdtr._model.options.impute import Impute
from jaxdtr._model.options.not_at_random import ByCondition, NotAtRandom, gaps, second_start
from jaxdtr._model.options.priors import Penalty, describe_penalty
from jaxdtr._model.options.rates import Known, Rates, by_labels, is_left_out, pair_of
from jaxdtr._model.options.stage import Stage, describe_stage
from jaxdtr.core._estimators.corrected_outcomes import EXPECTED, RESCALED, TRUE
from jaxdtr.core._gaps import PREFIX
from jaxdtr.core._rates import RATE_NAMES, RatePair
from jaxdtr.core._study import LINEAR, VALIDATION_NAME, Model, propensity_name, staying_name

# The settings that are not options of `fit`.
_INTERNAL = ["is_for_value", "models_validation", "patchy_readings", "varies_rates"]
_INTERNAL += ["lost_early", "kept_gaps", "has_usual_scale", "impute", "learnt", "is_drawn"]
_INTERNAL += ["undecided", "chosen", "written", "shrunk_rates"]


@dataclass(frozen=True)
class Settings(PicklesFunctions):
    """The arguments of `fit`. `make_settings` puts them in this form."""

    stages: tuple[Stage, ...]
    surrogate: tuple[str, ...]
    outcome: str | None
    method: Correction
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
    learning: Learner = field(kw_only=True)
    propensity: tuple[Any, ...] = ()
    validation_chance: Any = None
    impute: Impute | None = None  # what `missing` was given, which is then "by_stage"
    learnt: Any = None  # the `ModelSpec` of the first imputation, whose terms the others keep
    reference: Rates | None = None
    not_at_random: NotAtRandom | None = None
    accept: tuple[str, ...] = ()
    is_drawn: bool = False  # The data are simulated.
    # Each stage after which some were lost for a reason, with the strata of those who were.
    lost_early: tuple[tuple[int, tuple[int, ...]], ...] | None = None
    kept_gaps: tuple[str, ...] = ()  # those that are modelled even at an odds ratio of 1
    has_usual_scale: bool = True  # The user left `pseudo_outcome` to be chosen.
    models_validation: bool = False  # The study has each patient's chance of validation.
    patchy_readings: tuple[int, ...] = ()  # readings that some lack, if another is complete
    is_for_value: bool = False  # Everyone who entered is kept, with their chances of staying.
    varies_rates: bool = False  # `rates` only holds the place of those that each refit is given.
    undecided: tuple[str, ...] = ()  # the options and rates that method="auto" has yet to choose
    chosen: tuple[str, ...] | None = None  # what it chose and why; None for a named method
    written: tuple[str, ...] = ()  # formulas of our own making, whose redundant terms go silently
    shrunk_rates: tuple[str, ...] = ()  # rates with such a formula, and with a prior for it

    @cached_property
    def pairs(self) -> tuple[RatePair, ...]:
        """The rates of the readings, and then of any reference test that errs."""
        named = list(self.surrogate) if self.rates[1:] else [None] * len(self.rates)
        return tuple(map(pair_of, self.all_rates, [*named, self.outcome]))

    @property
    def surrogate_pairs(self) -> tuple[RatePair, ...]:
        """The `pairs`, without that of any reference test."""
        return self.pairs[: len(self.rates)]

    @property
    def surrogate_rates(self) -> dict[str, Any]:
        """The `rates_by_name`, without those of any reference test."""
        given = self.rates_by_name
        return {name: given[name] for pair in self.surrogate_pairs for name in pair.names}

    @property
    def all_rates(self) -> tuple[Rates, ...]:
        return (*self.rates, *filter(None, [self.reference]))

    @property
    def readings(self) -> tuple[str, ...]:
        """The columns that err. To the core, a reference test that errs is one more reading."""
        return self.outcomes if self.reference else self.surrogate

    @property
    def gaps(self) -> dict[str, ByCondition]:
        """The odds ratios of the gaps that are not at random, and that bear on this method."""
        uses_samples = self.surrogate and not self.method.ignores_errors
        given: dict[str, ByCondition] = dict.fromkeys(self.kept_gaps, 1.0)
        return given | {
            k: v for k, v in gaps(self.not_at_random).items() if k == "lost" or uses_samples
        }

    @property
    def second_starts(self) -> list[float]:
        return list(map(second_start, self.gaps.values()))

    @property
    def conditions(self) -> dict[str, list[str]]:
        """The conditions in each option that is given by condition."""
        given = self.rates_by_name | self.gaps
        if self.not_at_random and "refused" in given:
            given["asked"] = {self.not_at_random.asked: True}
        return {name: list(each) for name, each in given.items() if isinstance(each, Mapping)}

    @property
    def rates_by_name(self) -> dict[str, Any]:
        """What the user gave for each rate."""
        names = [name for pair in self.pairs for name in pair.names]
        given = [rate for rates in self.all_rates for rate in (rates.gamma10, rates.gamma01)]
        return dict(zip(names, given, strict=True))

    @property
    def known_columns(self) -> dict[str, str]:
        return {k: rate.column for k, rate in self.rates_by_name.items() if isinstance(rate, Known)}

    @property
    def direction(self) -> float:
        return 1.0 if self.good_outcome else -1.0

    @property
    def rates_fixed_at_zero(self) -> list[str]:
        own = self.surrogate_rates.items()
        return [name for name, rate in own if is_number(rate) and rate == 0]

    @property
    def sure_readings(self) -> list[tuple[str, int]]:
        """The (reading, value) pairs that are certainly true, because a rate is fixed at 0."""
        rates = self.rates * len(self.surrogate) if len(self.rates) == 1 else self.rates
        return [
            (name, value)
            for name, each in zip(self.surrogate, rates, strict=False)
            for value, rate in ((1, each.gamma10), (0, each.gamma01))
            if is_number(rate) and rate == 0 and not self.varies_rates
        ]

    @cached_property
    def model(self) -> Model:
        method, pairs, learning = self.method, self.pairs, self.learning.equations
        estimated = [name for pair in pairs for name in pair.named("constant", "regression")]
        usual = method.corrected_outcome or (RESCALED if self.rates else TRUE)
        return Model(
            function=method.log_likelihood or method.estimating_function,  # type: ignore[arg-type]
            is_likelihood=method.log_likelihood is not None,
            names=(LINEAR, *method.parameters, *(PREFIX + gap for gap in self.gaps), *estimated),
            pairs=pairs,
            probability=method.probability,
            learning=learning,
            corrected_outcome=EXPECTED if self.gaps else usual,
            last_stage=method.last_stage,
            is_mean_only=not (learning.models_outcome or method.rests_on_validation),
            fractional=self.pseudo_outcome == "probability",
            every_start=any([*(r.from_surrogate for r in self.rates), *self.second_starts]),
            model_based=self.covariance == "model",
            weighs_dropout=bool(self.dropout),
            solver=self.solver,
            patchy_readings=self.patchy_readings,
            has_reference=self.reference is not None,
            takes_float32=method.is_built_in,
            procedure=method.procedure,
        )

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The readings' columns, then the true outcome's. A row needs only one of them."""
        return (*self.surrogate, *([] if self.outcome is None else [self.outcome]))

    @property
    def numbers(self) -> tuple[str, ...]:
        """The columns of weights, of known rates, and those that a user's estimator asks for."""
        weights = [] if self.weights is None else [self.weights]
        return (*weights, *self.known_columns.values(), *self.method.columns)

    @property
    def formulas(self) -> dict[str, str]:
        """The formulas of the rates and of an estimator's parameters, by the parameter's name."""
        given = {k: p.formula for k, p in extra_parameters(self.method).items() if p.formula}
        return given | {k: rate for k, rate in self.rates_by_name.items() if isinstance(rate, str)}

    @property
    def nuisance(self) -> dict[str, Any]:
        """By name, each nuisance model's formula or known chance. None means its usual terms."""
        staying = self.dropout or (None,) * (len(self.stages) * self.is_for_value)
        entries = {staying_name(j): entry for j, entry in enumerate(staying)}
        entries |= {propensity_name(j): entry for j, entry in enumerate(self.propensity)}
        if self.models_validation:
            entries[VALIDATION_NAME] = self.validation_chance
        return entries

    @property
    def chance_columns(self) -> list[str]:
        """The columns that hold known chances."""
        by_arm = [e.values() if isinstance(e, Mapping) else [e] for e in self.propensity]
        given = [*(chance for each in by_arm for chance in each), self.validation_chance]
        return [chance.column for chance in given if isinstance(chance, Known)]

    @property
    def is_weighted(self) -> bool:
        """Whether weights, clusters or dropout keep the objective from being a true likelihood."""
        return bool(self.weights or self.cluster or self.dropout)

    @property
    def has_profile(self) -> bool:
        """Whether the estimates maximise a true likelihood."""
        return self.model.is_likelihood and not (self.model.is_auxiliary or self.is_weighted)

    @property
    def usual_covariance(self) -> str:
        # Under separation the residuals vanish, and a sandwich would be far too small.
        return "model" if self.penalty and self.has_profile else "sandwich"

    @property
    def is_validation_only(self) -> bool:
        """Whether every stage is to use the validated rows alone."""
        return bool(self.surrogate) and "outcome" in self.method.requires

    def with_terms(self, index: int, terms: Sequence[str], *formulas: str) -> "Settings":
        """The settings with these terms added to the named formulas of a stage."""
        stages, texts = list(self.stages), dict[str, Any]()
        for name in formulas:
            given = getattr(stages[index], name)
            texts[name] = " + ".join(dict.fromkeys([*[given] * (given.strip() != "1"), *terms]))
        stages[index] = replace(stages[index], **texts)
        return replace(self, stages=tuple(stages), written=(*self.written, *texts.values()))

    def with_rates(self, changes: Mapping[str, Any]) -> "Settings":
        """The settings with other values or formulas for these of the `surrogate_rates`."""
        rates = []
        for pair, each in zip(self.surrogate_pairs, self.rates, strict=True):
            own = zip(pair.names, RATE_NAMES, strict=True)
            held = [k for k in RATE_NAMES if getattr(each, k) is None and not is_left_out(each, k)]
            new: dict[str, Any] = dict.fromkeys(held, "1")  # A constant by choice stays one.
            new |= {k: changes[name] for name, k in own if name in changes}
            rates.append(replace(each, **new))
        return replace(self, rates=tuple(rates))

    def without_shrunk_rates(self) -> "Settings":
        return replace(self.with_rates(dict.fromkeys(self.shrunk_rates)), shrunk_rates=())

    def judged(self, notes: Iterable[Note], taker: str = "") -> list[Note]:
        """Refuse what was not accepted, except in simulated data, whose truth shows any harm."""
        return list(notes) if self.is_drawn else judged(notes, self.accept, taker)

    def identity(self, is_uniform: bool) -> dict[str, Any]:
        """The description by which a checkpoint is matched to these settings.

        Where every stage has the same rows, missing="by_stage" and "drop" are the same analysis.
        Saved checkpoints call it "drop", and do not name the default learner.
        """
        described = replace(self, accept=(), chosen=None).describe()  # These change no number.
        if is_uniform and described["missing"] == "by_stage":
            described["missing"] = "drop"
        if self.learning.is_default:
            del described["learning"]
        return described

    def describe(self) -> dict[str, Any]:
        """The settings as JSON values, for a saved regime or a checkpoint."""
        # These are named only if they were given.
        rare: Any = {"reference": _describe_rates, "not_at_random": _describe_gaps}
        rare["accept"] = list
        options = {name: getattr(self, name) for name in OPTIONS}
        options = {
            k: rare[k](v) if k in rare else v for k, v in options.items() if v or k not in rare
        }
        options |= {} if self.chosen is None else {"chosen": list(self.chosen)}
        return options | {
            "learning": self.learning.name,
            "validation_chance": describe_chance(self.validation_chance),
            "dropout": list(self.dropout),
            "propensity": [describe_chance(entry) for entry in self.propensity],
            "stages": [describe_stage(stage) for stage in self.stages],
            "surrogate": list(self.surrogate),
            "method": self.method.name,
            "rates": [_describe_rates(rates) for rates in self.rates],
            "missing": asdict(self.impute) if self.impute else self.missing,
            "penalty": describe_penalty(self.penalty),
            "positive": label_of(self.positive),
            "missing_values": self.missing_values.described(),
            "solver": self.solver if isinstance(self.solver, str) else "optax",
        }


OPTIONS = [each.name for each in fields(Settings) if each.name not in _INTERNAL]


def _describe_rates(rates: Rates) -> dict[str, Any]:
    external = None if rates.external is None else np.asarray(rates.external).tolist()
    return asdict(rates) | {"external": external}


def read_external(settings: Settings, frame: pd.DataFrame) -> Settings:
    """The settings, with each labelled external table turned into (truth, reading) counts."""
    table, rates, count = Table(frame), list(settings.all_rates), len(settings.rates)
    for k, each in enumerate(rates):
        if isinstance(each.external, pd.DataFrame):
            truth = None if settings.outcome is None or k == count else table[settings.outcome]
            reading = table[settings.readings[k]]
            counts = by_labels(each.external, truth, reading, settings.positive)
            rates[k] = replace(each, external=counts)
    return replace(settings, rates=tuple(rates[:count]), reference=settings.reference and rates[-1])


def _by_stage(name: str, given: Any, stages: int) -> tuple[Any, ...]:
    """An option's entry for each stage. A single entry serves them all."""
    entries = tuple(given) if isinstance(given, list | tuple) else (given,) * stages
    if len(entries) != stages:
        raise InputError(f"{name} needs one entry for each of the {stages} stage(s).")
    return entries


def dropout_formulas(given: Any, stages: int) -> tuple[str | None, ...]:
    """Each stage's formula for staying, with None for the stage's terms; empty for no model."""
    if given is None or given is False or (isinstance(given, tuple) and not given):
        return ()
    entries = _by_stage("dropout", None if given is True else given, stages)
    if not all(isinstance(entry, str | None) for entry in entries):
        raise InputError("dropout must be True, or a formula for staying through each stage.")
    return entries


def checked_validation_chance(given: Any) -> Any:
    if is_number(given) and not 0 < given <= 1:
        raise InputError(f"validation_chance must be above 0 and at most 1, not {given!r}.")
    refuse_quoted_number("validation_chance", given)
    return given


def propensities(given: Any, stages: int) -> tuple[Any, ...]:
    """Each stage's formula or known propensity, with None for the stage's terms."""
    entries = _by_stage("propensity", given, stages)
    for entry in entries:
        refuse_quoted_number("propensity", entry)
    return entries


def _as_known(frame: pd.DataFrame, column: str, given: Any, what: str) -> Any:
    """A known chance as a number or a `Known`. An array moves into `frame`, a private copy."""
    if is_number(given) or isinstance(given, Known):
        return given
    if np.shape(given) != (len(frame),):
        size = f" ({len(frame):,}, not {len(given):,})" if np.ndim(given) == 1 else ""
        raise InputError(
            f"{what} must be a number, Known('column'), or a value for each row{size}."
        )
    if isinstance(given, pd.Series) and not given.index.equals(frame.index):
        raise InputError(f"{what} must have the index of the data, in the same order.")
    frame[column] = np.asarray(given, float)
    return Known(column)


def attach_chances(settings: Settings, frame: pd.DataFrame) -> Settings:
    """The settings, with any arrays of known chances moved into columns of `frame`."""

    def attached(number: int, entry: Any) -> Any:
        column, what = f"known propensity {number}", f"The propensity of stage {number}"
        if isinstance(entry, Mapping):
            return {arm: _as_known(frame, f"{column} {arm}", p, what) for arm, p in entry.items()}
        return entry if isinstance(entry, str | None) else _as_known(frame, column, entry, what)

    propensity = tuple(attached(n, entry) for n, entry in enumerate(settings.propensity, 1))
    chance, what = settings.validation_chance, "validation_chance, if no formula,"
    if not isinstance(chance, str | None):
        chance = _as_known(frame, "known validation chance", chance, what)
    return replace(settings, propensity=propensity, validation_chance=chance)


def _describe_gaps(assumed: NotAtRandom) -> Any:
    return json.loads(json.dumps(asdict(assumed)), parse_constant=str)  # JSON has no infinity.


def describe_chance(entry: Any) -> Any:
    """A formula or a known chance as JSON values."""
    if isinstance(entry, Mapping):
        return {str(arm): describe_chance(chance) for arm, chance in entry.items()}
    if isinstance(entry, Known):
        return asdict(entry)
    return entry if isinstance(entry, str | None) else float(entry)


def chance_in_words(entry: Any, usual: str) -> str:
    if isinstance(entry, str | None):
        return f"fitted on {entry or usual}"
    return f"known to be {entry:.3g}" if is_number(entry) else "known"


def propensities_in_words(entries: Any) -> str:
    words = [chance_in_words(entry, "the stage's own terms") for entry in entries]
    if len(set(words)) == 1:
        return words[0]
    return and_list([f"{text} at stage {number}" for number, text in enumerate(words, 1)])
