"""With known rates the likelihood can have several peaks, above all with a skewed covariate."""

import numpy as np
import pandas as pd
import pytest
from helpers import QUIET, estimates, heard, maximum
from scipy.special import expit

import jaxdtr as dtr

STAGE, RATES = dtr.Stage("a", "x", "x"), dtr.Rates(0.2, 0.2)
pytestmark = pytest.mark.usefixtures("unoptimised")


def skewed(seed, n=500):
    rng = np.random.default_rng(seed)
    x, a = rng.lognormal(0, 1.3, n), rng.choice([-1, 1], n)
    y = rng.logistic(size=n) < -2.5 + 0.6 * x + a * (0.3 + 0.1 * x)
    return pd.DataFrame({"x": x, "a": a, "s": 1 * (y ^ (rng.random(n) < 0.2))})


def fit(data):
    return dtr.fit(data, STAGE, surrogate="s", rates=RATES, method="mle")


def peaks(data, starts):
    """The finite peaks that SciPy reaches from these starts, and -inf for the others."""
    design = np.c_[np.ones(len(data)), data["x"], data["a"], data["a"] * data["x"]]
    sign = 2 * data["s"].to_numpy() - 1
    found = [
        maximum(lambda b: np.log(0.2 + 0.6 * expit(sign * (design @ b))).sum(), s) for s in starts
    ]
    return [height if abs(at).max() < 10 else -np.inf for at, height in found]


def test_the_highest_peak_is_found_and_others_are_mentioned():
    starts = [np.zeros(4), [-2.5, 0.6, 0.3, 0.1], [-4, 2, 0, 0], [-1, 0.1, 0, 0]]
    with_several = 0
    for seed in range(60):
        try:
            result, _ = heard(fit, data := skewed(seed))
        except dtr.FitError:
            continue
        heights = np.array(peaks(data, starts))
        assert result.loglik > heights.max() - 1e-4, seed
        with_several += any("several peaks" in text for text in result.notes)
    assert with_several


@pytest.mark.filterwarnings(QUIET)
def test_the_replicates_of_a_weak_study_are_their_own_fits():
    """The two searches have unlike leverages, so once in a few hundred they part."""
    differ = 0
    for data in map(skewed, range(4)):
        boot = fit(data).bootstrap(50)
        for k, draw in boot.draws.iterrows():
            try:
                plain = estimates(fit(data.loc[data.index.repeat(boot.counts(k))]))
            except dtr.FitError:
                plain = np.full(4, np.nan)
            differ += not np.allclose(draw[:4], plain, atol=1e-4, equal_nan=True)
    assert differ <= 0.01 * 200


@pytest.mark.filterwarnings(QUIET)
def test_an_older_checkpoint_of_a_weak_study_is_recomputed(tmp_path):
    result = fit(skewed(0))
    right = result.bootstrap(6, checkpoint=tmp_path).draws
    for path in tmp_path.glob("*.npz"):
        stored = dict(np.load(path))
        np.savez(path, **stored | {"_version": 2, "reported": stored["reported"] + 1})
    pd.testing.assert_frame_equal(result.bootstrap(6, checkpoint=tmp_path).draws, right)
