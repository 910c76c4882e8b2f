"""A grid or a bootstrap answers a question in batches, and gets what single fits do."""

import numpy as np
import pandas as pd
import pytest
from helpers import QUIET, close, fit

import jaxdtr as dtr
from jaxdtr._inference import sweeps

pytestmark = [pytest.mark.usefixtures("unoptimised"), pytest.mark.filterwarnings(QUIET)]
FIGURES = ["estimate", "std_error", "conf_low", "conf_high"]
DESIGN = dtr.scenarios.two_stage(700, zeta=(0, 0), validation_ratio=0.5)
DATA = DESIGN.sample(4)
RATES = [0.02, 0.05, 0.08, 0.11]


@pytest.fixture
def in_batches(monkeypatch):
    monkeypatch.setattr(sweeps.Sweep, "_on_host", lambda *_: pytest.fail("It left the batch."))


def at(table, point):
    return table[np.isclose(table.iloc[:, :2], point).all(axis=1)][FIGURES]


@pytest.mark.usefixtures("in_batches")
def test_a_grid_by_arm_and_its_tipping_points():
    by_arm = {"a2 == 1": [0.02, 0.1, 0.2, 0.3], "a2 == -1": RATES[:3]}
    options = {"surrogate": "y_star", "method": "mle"}
    grid = dtr.sensitivity(DATA, DESIGN.stages, gamma10=by_arm, **options)

    def alone(first, second):
        rates = dtr.Rates({"a2 == 1": first, "a2 == -1": second}, 0)
        return dtr.fit(DATA, DESIGN.stages, rates=rates, **options)

    close(at(grid.tidy(), (0.2, 0.05)), alone(0.2, 0.05).tidy()[FIGURES], 1e-6)
    close(at(grid.effects(), (0.2, 0.05)), alone(0.2, 0.05).effects()[FIGURES], 1e-5)
    tipped = grid.tipping_points(of="effects").iloc[0]
    row = alone(*tipped.iloc[4:6]).effects(tipped["stage"], measures="risk_difference")
    assert row[["estimate", "conf_low", "conf_high"]].abs().min(axis=None) < 1e-5


@pytest.mark.slow
@pytest.mark.usefixtures("in_batches")
def test_a_grid_s_value_is_cross_fitted_at_each_point():
    options = {"surrogate": "y_star", "method": "mle"}
    grid = dtr.sensitivity(DATA, DESIGN.stages, gamma10=RATES, gamma01=RATES[:3], **options)
    alone = dtr.fit(DATA, DESIGN.stages, rates=dtr.Rates(0.11, 0.05), **options)
    regimes = {"learnt": None, "mixed": [1, None], "fixed": [1, -1]}
    close(at(grid.value(regimes), (0.11, 0.05)), alone.value(regimes)[FIGURES], 1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("in_batches")
def test_a_grid_of_odds_ratios_with_patients_lost_early():
    chance = np.random.default_rng(0).random(len(DATA))
    data = DATA.assign(y=DATA["y"].mask(chance < 0.2), y_star=DATA["y_star"].mask(chance < 0.2))
    data["a2"] = data["a2"].mask(chance < 0.08)
    assumed = [dtr.NotAtRandom(ratio) for ratio in np.linspace(0.4, 0.95, 12)]
    options = {"surrogate": "y_star", "outcome": "y", "method": "mle"}
    grid = dtr.sensitivity(data, DESIGN.stages, not_at_random=assumed, **options)
    alone = dtr.fit(data, DESIGN.stages, not_at_random=assumed[-1], **options)
    for question in ("tidy", "effects"):
        own = getattr(alone, question)()[FIGURES]
        close(getattr(grid, question)()[FIGURES][-len(own) :], own, 1e-5)


def test_a_bootstrap_s_main_effects_are_those_of_each_resample(tmp_path):
    result, how = fit(DATA, DESIGN.stages), {"propensity": 0.5, "checkpoint": tmp_path}
    boot = result.bootstrap(300, estimands="main_effects", **how)
    resample = DATA.loc[DATA.index.repeat(boot.counts(7))].reset_index(drop=True)
    again = fit(resample, DESIGN.stages, accept="repeated_patient", validation_chance=None)
    measures = ["risk", "risk_difference"]
    close(
        boot.draws_of("main_effects").loc[7],
        again.main_effects(propensity=0.5, measures=measures)["estimate"],
        1e-5,
    )
    table, wald = boot.tidy(of="main_effects"), result.main_effects(propensity=0.5)
    assert list(table) == list(wald)
    close(table["estimate"], wald["estimate"])
    close(table["std_error"] / wald["std_error"], 1, 0.15)
    pd.testing.assert_frame_equal(
        result.bootstrap(300, estimands="main_effects", **how).tidy(of="main_effects"), table
    )
    assert "Main effects" in str(boot)
    with pytest.raises(dtr.InputError, match=r"estimands=\['value'\]"):
        boot.tidy(of="value")


@pytest.mark.slow
def test_a_bootstrap_s_values_are_those_of_the_value_s_own():
    result = fit(DATA, DESIGN.stages)
    boot = result.bootstrap(100, seed=3, estimands=["value", "regimes"], propensity=0.5)
    own = result.value(estimator="doubly_robust", propensity=0.5, bootstrap=100, seed=3)
    pd.testing.assert_frame_equal(boot.tidy(of="value"), own)
    assert boot.draws_of("regimes").shape == (100, len(boot.tidy(of="regimes")))


def test_one_risk_has_one_interval_wherever_it_appears():
    data, stages = DATA.drop(columns="a1"), dtr.Stage("a2", "x1 + x2", "z2")
    result = fit(data, stages)
    risk = result.main_effects(propensity=0.5)[FIGURES].iloc[0]
    close(result.value([-1], estimator="doubly_robust", propensity=0.5)[FIGURES].iloc[0], risk)
    close(
        result.value([-1], estimator="plug_in")[FIGURES].iloc[0], result.effects()[FIGURES].iloc[0]
    )
    assert result.effects()["rests_on"][0] != result.main_effects()["rests_on"][0]
