"""What would not fit in memory is refused at once, and what is allowed stays near its estimate."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import QUIET

import jaxdtr as dtr
from jaxdtr._common import limits

pytestmark = pytest.mark.filterwarnings(QUIET)
REFUSED = r"would need about [\d,.]+ GB"
ROLES = {"surrogate": "s", "outcome": "y"}


def sites(n, levels, arms=2):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "a": rng.integers(arms, size=n)})
    data["site"] = pd.Categorical.from_codes(np.arange(n) % levels, map(str, range(levels)))
    y = rng.logistic(size=n) < data["x"]
    stayed = rng.random(n) < 0.9
    data["s"] = np.where(stayed, y ^ (rng.random(n) < 0.1), np.nan)
    return data.assign(y=np.where(stayed & (rng.random(n) < 0.4), y, np.nan))


def peak_of(work):
    """The most bytes that NumPy and Python held at once."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture
def cap(monkeypatch):
    return lambda size: monkeypatch.setattr(limits, "machine_memory", lambda: size)


@pytest.mark.parametrize(
    ("stage", "options"),
    [
        (dtr.Stage("a", "x + site"), {}),
        (dtr.Stage("a", "x", "site"), {"learning": "g_estimation"}),
        (dtr.Stage("a", "x"), {"dropout": "x + site"}),
        (dtr.Stage("a", "x"), {"rates": dtr.Rates("site", "1")}),
        (dtr.Stage("a", "x"), {"method": "design_based", "validation_chance": "site"}),
        (dtr.Stage("a", "x"), {"learning": "g_estimation", "propensity": "site"}),
    ],
)
def test_a_wide_formula_is_refused_wherever_it_is_before_its_matrix_is_made(cap, stage, options):
    data = sites(40_000, 900)
    cap(1e9)

    def refused():
        with pytest.raises(dtr.InputError, match=rf"{REFUSED}.*widest formula, '.*site'"):
            dtr.fit(data, stage, **ROLES, **options)

    assert peak_of(refused) < 8 * 40_000 * 900 / 4


def test_models_that_fit_alone_are_refused_together(cap):
    data, stage = sites(4000, 40), dtr.Stage("a", "x + site")
    cap(15e6)
    dtr.fit(data, stage, **ROLES)
    with pytest.raises(dtr.InputError, match=REFUSED):
        dtr.fit(data, stage, **ROLES, dropout=True)


QUESTIONS = {
    "effects": lambda fit, _: fit.effects(),
    "value": lambda fit, _: fit.value(),
    "bootstrap": lambda fit, _: fit.bootstrap(2),
    "profile": lambda fit, _: fit.profile(),
    "verify_next": lambda fit, _: fit.verify_next(5, "stage1.blip.Intercept"),
    "test_constant_rates": lambda fit, _: fit.test_constant_rates("x"),
    "report": lambda fit, folder: fit.report(folder / "report.html"),
    "predict": lambda fit, _: fit.predict(sites(40_000, 40)),
}


@pytest.mark.parametrize("question", QUESTIONS)
def test_a_question_that_needs_more_than_its_fit_is_refused(cap, tmp_path, question):
    cap(12e6)
    result = dtr.fit(sites(4000, 40), dtr.Stage("a", "x + site"), **ROLES)
    with pytest.raises(dtr.InputError, match=REFUSED):
        QUESTIONS[question](result, tmp_path)


def test_a_value_s_own_propensity_counts_and_the_report_does_not_hide_it(cap, tmp_path):
    result = dtr.fit(sites(4000, 40, arms=5), dtr.Stage("a", "x + site"), **ROLES)
    cap(30e6)
    result.effects()
    for ask in (result.value, lambda: result.report(tmp_path / "report.html")):
        with pytest.raises(dtr.InputError, match=REFUSED):
            ask()


def test_memory_grows_in_step_with_the_regimes():
    result = dtr.fit(sites(10_000, 2, arms=4), dtr.Stage("a", "x", "x"), **ROLES)

    def compare(count):
        cuts = np.linspace(-1, 1, count)
        regimes = {f"{c}": lambda data, c=c: 1 * (data["x"] > c) for c in cuts}
        return peak_of(lambda: result.value(regimes, folds=1))

    compare(1)
    assert compare(40) < 4.4 * compare(10)
