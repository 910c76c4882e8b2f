"""The averaged ridge, and the parts of `Problem` that it rests on."""

import numpy as np
import pandas as pd
import pytest
from helpers import QUIET, blips, close, fit, maximum
from scipy.special import expit, logit

import jaxdtr as dtr
from jaxdtr._inference.assignments import estimated_arms
from jaxdtr._inference.folds import cross_fit

CANDIDATES = "x1 + z1 + a1 + x2 + z2"
STAGE = dtr.Stage("a2", CANDIDATES, CANDIDATES)
RIDGE = {"method": dtr.methods.ridge()}


def test_the_reference_numbers(two_stage):
    result = fit(two_stage[:400], STAGE, **RIDGE)
    close(blips(result), [-0.053625, 0.066549, 0.069013, 0.309778, -0.004244, 0.167097])
    assert result.settings["penalty"] == "small_trial"
    assert 0.1 < result.rates["estimate"].min() < result.rates["estimate"].max() < 0.3


def test_it_does_not_depend_on_units_or_centring(study):
    data = study[:400]
    changed = data.assign(x1=1e4 + 50 * data["x1"], x2=-data["x2"] / 1e3)
    usual, other = (fit(each, STAGE, **RIDGE).recommend(each) for each in (data, changed))
    close(usual[["blip", "conf_low"]], other[["blip", "conf_low"]])


def test_its_joint_tests_are_those_of_the_unshrunk_fit(study):
    result, plain = fit(study[:400], STAGE, **RIDGE), fit(study[:400], STAGE, penalty="small_trial")
    close(result.test_tailoring()["p_value"], plain.test_tailoring()["p_value"])
    assert "shrinks the last stage's tailoring terms" in result.notes[-1]


def test_each_fold_of_the_value_is_shrunk_afresh(study):
    data = study[:400]
    result = fit(data, STAGE, **RIDGE)
    folds = cross_fit([result._solved], 5, 0)[0]
    analysis, whole = (
        result._solved.analysis,
        estimated_arms(result._solved.analysis, result._solved.rule),
    )
    assert all((arms[0] != whole[0]).any() for arms in folds.arms[:5])
    weighted = data.assign(w=1.0 * ~folds.held_out[0])
    without = fit(weighted, STAGE, weights="w", **RIDGE).recommend(data)["treatment"]
    # Only the prior's standardisation differs, which moves a patient or two across the threshold.
    assert (np.array(analysis.spec.arms(0))[folds.arms[0, 0]] != without).sum() <= 2


def test_the_evidence_and_the_covariance_are_laplaces(study):
    data, stage = study[:300], dtr.Stage("a2")
    p = dtr.problem(data, stage, surrogate="y_star", outcome="y", penalty="small_trial")
    a, read, truth = (data[name].to_numpy(float) for name in ("a2", "y_star", "y"))

    def log_prior(at):
        return -(((at[0] + at[1] * a.mean()) / 10) ** 2 + a.var() * (at[1] / 1.25) ** 2) / 2

    def laplace(strength):
        def posterior(at):
            chance, rates = expit(at[0] + at[1] * a), expit(at[2:])
            if_0 = (1 - chance) * np.where(read, rates[0], 1 - rates[0]) * (truth != 1)
            if_1 = chance * np.where(read, 1 - rates[1], rates[1]) * (truth != 0)
            priors = log_prior(at) + np.log(rates * (1 - rates)).sum() / 2 - strength * at[0] ** 2
            return np.log(if_0 + if_1).sum() + priors

        mode, peak = maximum(posterior, [0, 0, *logit([0.2, 0.2])])
        steps = 1e-3 * np.eye(4)
        corners = [
            [
                sum(s * t * posterior(mode + s * h + t * k) for s in (1, -1) for t in (1, -1))
                for h in steps
            ]
            for k in steps
        ]
        curvature = -np.array(corners) / 4e-6
        return peak - np.linalg.slogdet(curvature)[1] / 2, np.linalg.inv(curvature)[:2, :2]

    weak, strong = (p.solve(penalty=lambda b, _, s=s: s * b[0] ** 2) for s in (1.0, 90.0))
    evidence, covariance = laplace(90)
    close(float(strong.log_evidence) - float(weak.log_evidence), evidence - laplace(1)[0], 1e-4)
    close(strong.covariance, covariance)
    close(p.backwards(strong)[1], covariance)
    close(p.log_prior(np.array([0.7, -0.4])), log_prior([0.7, -0.4]), 1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings(QUIET)
def test_with_options_three_arms_imputation_and_loss_no_arm_is_special():
    rng, n = np.random.default_rng(0), 500
    data = pd.DataFrame(
        {"x": rng.normal(3, 2, n), "z": rng.normal(size=n), "g": rng.random(n) < 0.5}
    )
    data["a"] = np.where(data["g"], rng.choice(["A", "B", "C"], n), rng.choice(["A", "D"], n))
    y = rng.logistic(size=n) < (data["a"] == "B") * data["z"]
    data = data.assign(y=(1.0 * y).mask(rng.random(n) < 0.1), z=data["z"].mask(rng.random(n) < 0.1))
    how = {"outcome": "y", "missing": dtr.Impute(2), "not_at_random": dtr.NotAtRandom(0.5)}
    advice = []
    for arms in (["A", "B", "C"], ["C", "A", "B"]):
        stage = dtr.Stage("a", "x + z", "x + z", options={"g": arms, "not g": ["A", "D"]})
        advice.append(dtr.fit(data, stage, **how, **RIDGE).recommend(data))
    assert advice[0]["treatment"].equals(advice[1]["treatment"])
    close(advice[0]["conf_low"], advice[1]["conf_low"])


@pytest.mark.parametrize(
    ("blip", "message"), [("1", "no tailoring terms"), ("0 + x1", "intercept")]
)
def test_a_blip_with_nothing_to_shrink_is_refused(study, blip, message):
    with pytest.raises(dtr.InputError, match=message):
        fit(study, dtr.Stage("a2", "x1", blip), **RIDGE)
