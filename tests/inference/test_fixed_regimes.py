"""The search for fixed regimes, against a list of them all."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import QUIET
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdtr as dtr
from jaxdtr._inference.fixed_regimes import fixed_regimes
from jaxdtr._model.arguments import make_settings
from jaxdtr._model.preparation import prepare

pytestmark = pytest.mark.filterwarnings(QUIET)


def by_site(sites, n, seed=0):
    """Everyone gets A or B, and then one of two arms that depend on the site."""
    rng = np.random.default_rng(seed)
    site, is_usual = np.arange(n) % sites, rng.random(n) < 0.6
    columns = {"site": site, "a1": rng.choice(["A", "B"], n), "y": rng.integers(2, size=n)}
    data = pd.DataFrame(columns | {"a2": np.where(is_usual, "usual", np.where(site % 2, "C", "D"))})
    options = {f"site == {k}": ["usual", "DC"[k % 2]] for k in range(sites)}
    return data, [dtr.Stage("a1"), dtr.Stage("a2", options=options)]


def followers(data, first, seconds):
    return ((data["a1"] == first) & (data["a2"] == np.take(seconds, data["site"]))).sum()


def found(data, stages, most):
    analysis = prepare(data, make_settings(stages, outcome="y"))
    regimes, arms = fixed_regimes(analysis, most), [analysis.spec.arms(j) for j in (0, 1)]
    counts = [
        followers(data, arms[0][first.arms[0]], np.take(arms[1], second.arms))
        for first, second in regimes.named.values()
    ]
    return counts, regimes.is_complete


@settings(max_examples=8)
@given(st.integers(2, 5), st.integers(0, 1000))
def test_all_are_found_in_order_and_a_short_search_keeps_the_best(sites, seed):
    data, stages = by_site(sites, 300, seed)
    every = product("AB", product(*stages[1].options.values()))
    expected = sorted((followers(data, *each) for each in every), reverse=True)
    assert found(data, stages, 1000) == (expected, True)
    assert found(data, stages, 3) == (expected[:3], False)


@pytest.mark.filterwarnings("error:constrained_layout")
def test_a_report_on_millions_of_fixed_regimes_shows_a_few(tmp_path):
    data, stages = by_site(24, 2000)
    result = dtr.fit(data, stages, outcome="y")
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "Of more than 1,000 fixed regimes, only 8" in page
    assert "D if site = 22 and otherwise usual" in page


def test_a_table_of_too_many_is_refused(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "2000")
    data, stages = by_site(24, 2000)
    with pytest.raises(dtr.InputError, match=r"more than [\d,]+ fixed regimes.* GB"):
        dtr.fit(data, stages, outcome="y").value(fixed=True)
