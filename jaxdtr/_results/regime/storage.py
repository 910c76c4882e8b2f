"""What a regime holds, and its versioned JSON. Every key that a release wrote stays readable."""

import hashlib
import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.errors import Error, InputError
from jaxdtr._common.files import PathLike, check_regime_name, write_atomically
from jaxdtr._common.sources import __version__
from jaxdtr._data.columns.coding import Coding
from jaxdtr._data.formulas.expression import Expression
from jaxdtr._data.formulas.terms import Factor, Terms
from jaxdtr._model.matrices.layout import Entry, Layout
from jaxdtr._model.matrices.spec import Group, ModelSpec, StageSpec
from jaxdtr._results.regime.incomplete import History, Moments
from jaxdtr._results.regime.new_patients import Ranges

FORMAT = "jaxdtr regime"
VERSION = 3


@dataclass(frozen=True)
class RegimeState:
    """Everything that a saved regime holds, which includes no patient's row.

    `is_logistic` is false for an estimator with a custom link. `df` has each estimate's degrees of
    freedom, and `stage_df` those of a contrast at each stage. `probability_models` has coefficients
    for the probability of the outcome at each earlier stage. Files of format 1 lack that field and
    those below it, which are also by stage. The last two are only for imputed covariates, and the
    very last is by estimate. `stretch` is that of any intervals that are not Wald's.
    """

    spec: ModelSpec
    layout: Layout
    values: np.ndarray
    covariance: np.ndarray
    settings: dict[str, Any]
    n_obs: int
    loglik: float
    is_logistic: bool
    df: np.ndarray
    stage_df: np.ndarray
    probability_models: tuple[np.ndarray, ...] | None
    ranges: tuple[Ranges, ...] = ()
    wording: tuple[tuple[str | None, ...], ...] = ()
    probability_covariances: tuple[np.ndarray, ...] = ()
    histories: tuple[History, ...] = ()
    missing_information: np.ndarray | None = None
    stretch: np.ndarray | None = None

    @property
    def direction(self) -> float:
        return 1.0 if self.settings["good_outcome"] else -1.0

    def blip(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """A stage's blip coefficients and their covariance."""
        positions = self.layout.where(index + 1, "blip")
        return self.values[positions], self.covariance[np.ix_(positions, positions)]


def _nullable(numbers: Any) -> Any:
    """Numbers as lists, with None for NaN and infinity, which JSON lacks."""
    return np.where(np.isfinite(numbers), numbers, np.array(None)).tolist()


def _checksum(body: Any) -> str:
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()


def write(path: PathLike, state: RegimeState, rates: pd.DataFrame) -> None:
    check_regime_name(path)
    models = state.probability_models
    body = {
        "settings": state.settings,
        "n_obs": state.n_obs,
        "loglik": _nullable(state.loglik),
        "is_logistic": state.is_logistic,
        "parameters": [
            entry._asdict() | {"estimate": value}
            for entry, value in zip(state.layout, _nullable(state.values), strict=True)
        ],
        "covariance": _nullable(state.covariance),
        "freedom": _nullable(state.df),
        "stage_df": _nullable(state.stage_df),
        "probability_models": models and [model.tolist() for model in models],
        "probability_covariances": list(map(_nullable, state.probability_covariances)),
        "ranges": state.ranges,
        "wording": state.wording,
        "rates": {"names": list(rates.index)} | {name: _nullable(rates[name]) for name in rates},
        "plan": spec_to_json(state.spec),
    }
    if state.missing_information is not None:
        body |= {"missing_information": _nullable(state.missing_information)}
        body |= {"histories": state.histories}
    if state.stretch is not None:
        body |= {"stretch": _nullable(state.stretch)}
    body = json.loads(json.dumps(body, default=_plain))
    header = {"format": FORMAT, "version": VERSION, "written_by": f"jaxdtr {__version__}"}
    document = header | {"sha256": _checksum(body), "regime": body}
    write_atomically(path, json.dumps(document, indent=1, ensure_ascii=False) + "\n")


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else asdict(value)


def read(path: PathLike) -> tuple[RegimeState, pd.DataFrame]:
    damaged = f"{path} is damaged, or is not a regime saved by jaxdtr"
    try:
        document = json.loads(Path(path).expanduser().read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{damaged}: it is not valid JSON.") from error
    header = document if isinstance(document, dict) else {}
    if header.get("format") != FORMAT or not isinstance(header.get("version"), int):
        raise InputError(f"{damaged}. Make one with fit.save or --save.")
    if header["version"] > VERSION:
        raise InputError(
            f"{path} has format version {header['version']}, from a newer jaxdtr; this one reads "
            f"up to version {VERSION}. Upgrade jaxdtr."
        )
    if header.get("sha256") != _checksum(header.get("regime")):
        raise InputError(f"{damaged}: its contents have changed since it was saved. Save it again.")
    try:
        return _from_json(header["regime"])
    except (Error, LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{damaged}: {error}") from error


def _from_json(body: dict[str, Any]) -> tuple[RegimeState, pd.DataFrame]:
    parameters, rates = body["parameters"], dict(body["rates"])
    models, fractions = body.get("probability_models"), body.get("missing_information")
    defaults = {"scale": "logit" if body["is_logistic"] else "link"}  # Older files have no scale.
    rows = (defaults | row for row in parameters)
    spec = spec_from_json(body["plan"])
    layout = Layout(Entry(*(row[name] for name in Entry._fields)) for row in rows)
    df = np.array([f or np.inf for f in body.get("freedom", [None] * len(parameters))], float)
    # Before format 3, a stage had the fewest degrees of freedom among its blips.
    fewest = [df[layout.where(k + 1, "blip")].min() for k in range(len(spec.stages))]
    state = RegimeState(
        spec=spec,
        layout=layout,
        values=np.array([row["estimate"] for row in parameters], float),
        covariance=np.array(body["covariance"], float).reshape(len(parameters), len(parameters)),
        settings=dict(body["settings"]),
        n_obs=int(body["n_obs"]),
        loglik=float(np.array(body["loglik"], float)),
        is_logistic=bool(body["is_logistic"]),
        df=df,
        stage_df=np.array([f or np.inf for f in body.get("stage_df", fewest)], float),
        probability_models=models and tuple(np.array(model, float) for model in models),
        ranges=tuple(
            {name: (float(low), float(high)) for name, (low, high) in each.items()}
            for each in body.get("ranges", ())
        ),
        wording=tuple(map(tuple, body.get("wording", ()))),
        probability_covariances=tuple(
            np.array(each, float) for each in body.get("probability_covariances", ())
        ),
        histories=tuple(
            History(columns, [Moments(arms, *map(np.array, figures)) for arms, *figures in moments])
            for columns, moments in body.get("histories", ())
        ),
        missing_information=fractions and np.array(fractions, float),
        stretch=body.get("stretch") and np.nan_to_num(np.array(body["stretch"], float), nan=np.inf),
    )
    for index in range(len(state.spec.stages)):
        terms = [state.layout[k].term for k in state.layout.where(index + 1)]
        if terms != [name for part in state.spec.term_names(index) for name in part]:
            raise ValueError(f"stage {index + 1}'s coefficients do not match its terms.")
    return state, pd.DataFrame(index=rates.pop("names"), data=rates, dtype=float)


def spec_to_json(spec: ModelSpec) -> dict[str, Any]:
    return {
        "codings": {name: asdict(coding) for name, coding in spec.codings.items()},
        "stages": [_stage_to_json(stage) for stage in spec.stages],
        "is_legacy": any(expression.is_legacy for expression in spec.expressions),
    }


def _stage_to_json(stage: StageSpec) -> dict[str, Any]:
    return {
        "treatment": stage.treatment,
        "treatment_free": terms_to_json(stage.treatment_free),
        "blip": terms_to_json(stage.blip),
        "eligible": stage.eligible and stage.eligible.source,
        "ineligible": stage.ineligible and terms_to_json(stage.ineligible),
        "inherited": stage.inherited,
        "added": stage.added,
        "groups": [
            {"condition": g.condition and g.condition.source, "arms": g.arms, "terms": g.terms}
            for g in stage.groups
        ],
        "settled": [(condition.source, value) for condition, value in stage.settled],
    }


def terms_to_json(terms: Terms) -> dict[str, Any]:
    factors = [
        {"expression": factor.expression.source, "state": factor.state, "values": factor.values}
        for factor in terms.factors
    ]
    return {
        "formula": terms.text,
        "factors": factors,
        "products": terms.products,
        "names": terms.names,
    }


def spec_from_json(stored: dict[str, Any]) -> ModelSpec:
    is_legacy = stored.get("is_legacy", True)  # Format 1 has no such key.

    def expression(source: str) -> Expression:
        return Expression.parse(source, is_legacy=is_legacy)

    def terms(given: dict[str, Any]) -> Terms:
        factors = [
            Factor(expression(f["expression"]), f["state"], _frozen(f["values"]))
            for f in given["factors"]
        ]
        products, names = _frozen(given["products"]), _frozen(given["names"])
        return Terms(given["formula"], tuple(factors), products, names)

    # Format 1 has no is_binary, and read words such as yes and no in any numeric column.
    defaults: dict[str, Any] = {"is_binary": True}
    codings = {
        name: Coding(**defaults | {key: _frozen(v) for key, v in coding.items()})
        for name, coding in stored["codings"].items()
    }

    def groups(stage: dict[str, Any]) -> tuple[Group, ...]:
        arms, width = len(codings[stage["treatment"]].levels or ()), len(stage["blip"]["names"])
        everyone = {"condition": None, "arms": range(arms), "terms": range(width)}
        return tuple(
            Group(
                g["condition"] and expression(g["condition"]), tuple(g["arms"]), tuple(g["terms"])
            )
            for g in stage.get("groups", [everyone])
        )

    stages = [
        StageSpec(
            stage["treatment"],
            terms(stage["treatment_free"]),
            terms(stage["blip"]),
            groups(stage),
            stage["eligible"] and expression(stage["eligible"]),
            stage["ineligible"] and terms(stage["ineligible"]),
            tuple(stage["inherited"]),
            tuple((expression(source), value) for source, value in stage.get("settled", ())),
            tuple(stage.get("added", ())),
        )
        for stage in stored["stages"]
    ]
    return ModelSpec(codings, tuple(stages))


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value
