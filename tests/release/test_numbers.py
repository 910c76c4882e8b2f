"""An analysis that follows the manual gives its released numbers, or those of upgrading.md."""

import json
from pathlib import Path

import analyses
import numpy as np
import pandas as pd
import pytest
from helpers import QUIET

import jaxdtr as dtr

RELEASED = json.loads(Path(__file__).with_name("numbers.json").read_text("utf-8"))
SLOW = {
    "questions_of_a_design_based_trial",
    "questions_of_g_estimation",
    "a_rate_that_seems_zero",
    "uncertain_rates",
    "planning",
    "simulation",
}


def flattened(result, path=""):
    """Each column or value of a result under its own name, as a list of JSON values."""
    if isinstance(result, dict | pd.DataFrame):
        parts = [flattened(part, f"{path}/{name}") for name, part in result.items()]
        return {name: values for part in parts for name, values in part.items()}
    cells = pd.Series(result if np.ndim(result) else [result]).astype(object)
    return {path: [None if pd.isna(cell) else cell for cell in cells.tolist()]}


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in RELEASED]
)
def test_numbers(name):
    now = flattened(getattr(analyses, name)())
    for path, before in RELEASED[name].items():
        near = [pytest.approx(v, rel=1e-6, abs=1e-6) if isinstance(v, float) else v for v in before]
        assert now[path] == near, path


def test_status_codes():
    names = "CONVERGED NOT_CONVERGED NOT_FINITE NOT_IDENTIFIED SEPARATION COLLINEAR "
    names += "WORSE_THAN_CHANCE RATE_TOO_HIGH RATE_CONTRADICTED RATES_SUM_TO_ONE BAD_INPUT"
    assert [dtr.core.Status[name] for name in names.split()] == list(range(11))
