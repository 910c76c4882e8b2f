"""A regime as versioned JSON."""

import hashlib
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxdtr
from jaxdtr._common.errors import Error, InputError
from jaxdtr._common.files import PathLike, write_atomically
from jaxdtr._model.matrices.layout import Entry, Layout
from jaxdtr._results.regime.recipe_json import recipe_from_json, recipe_to_json
from jaxdtr._results.regime.state import RegimeState

FORMAT = "jaxdtr regime"
VERSION = 2


def _nullable(numbers: Any) -> Any:
    """JSON has no NaN."""
    return np.where(np.isfinite(numbers), numbers, np.array(None)).tolist()


def _checksum(body: Any) -> str:
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()


def write(path: PathLike, state: RegimeState, rates: pd.DataFrame) -> None:
    body = {
        "settings": state.settings,
        "n_obs": state.n_obs,
        "loglik": _nullable(state.loglik),
        "is_logistic": state.is_logistic,
        "parameters": [
            entry._asdict() | {"estimate": value}
            for entry, value in zip(state.layout, state.values.tolist(), strict=True)
        ],
        "covariance": _nullable(state.covariance),
        "freedom": _nullable(state.freedom),
        "probability_models": state.probability_models
        and [m.tolist() for m in state.probability_models],
        "probability_covariances": list(map(_nullable, state.probability_covariances)),
        "ranges": state.ranges,
        "wording": state.wording,
        "rates": {"names": list(rates.index)} | {name: _nullable(rates[name]) for name in rates},
        "plan": recipe_to_json(state.recipe),
    }
    body = json.loads(json.dumps(body, default=_plain))
    header = {"format": FORMAT, "version": VERSION, "written_by": f"jaxdtr {jaxdtr.__version__}"}
    document = header | {"sha256": _checksum(body), "regime": body}
    write_atomically(path, json.dumps(document, indent=1, ensure_ascii=False) + "\n")


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else asdict(value)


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
    models = body.get("probability_models")
    older = {"scale": "logit" if body["is_logistic"] else "link"}
    state = RegimeState(
        recipe=recipe_from_json(body["plan"]),
        layout=Layout(
            Entry(*((older | row)[name] for name in Entry._fields)) for row in parameters
        ),
        values=np.array([row["estimate"] for row in parameters], float),
        covariance=np.array(body["covariance"], float).reshape(len(parameters), len(parameters)),
        settings=dict(body["settings"]),
        n_obs=int(body["n_obs"]),
        loglik=float(np.array(body["loglik"], float)),
        is_logistic=bool(body["is_logistic"]),
        freedom=np.array(
            [f or np.inf for f in body.get("freedom", [None] * len(parameters))], float
        ),
        probability_models=models and tuple(np.array(model, float) for model in models),
        ranges=tuple(
            {name: (float(low), float(high)) for name, (low, high) in each.items()}
            for each in body.get("ranges", ())
        ),
        wording=tuple(map(tuple, body.get("wording", ()))),
        probability_covariances=tuple(
            np.array(each, float) for each in body.get("probability_covariances", ())
        ),
    )
    for index in range(len(state.recipe.stages)):
        terms = [state.layout[k].term for k in state.layout.where(index + 1)]
        if terms != [name for part in state.recipe.term_names(index) for name in part]:
            raise ValueError(f"stage {index + 1}'s coefficients do not match its terms.")
    return state, pd.DataFrame(index=rates.pop("names"), data=rates, dtype=float)
