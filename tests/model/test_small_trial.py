"""The prior for small trials, and the notes that point to it."""

import numpy as np
import pytest
from helpers import QUIET, STAGES, blips, close, fit, maximum, pasted, same_fit
from scipy.special import expit

import jaxdtr as dtr
from jaxdtr._inference.notes import prior_shares

SMALL = {"penalty": "small_trial"}


def test_the_reference_numbers(two_stage):
    result = fit(two_stage[:168], **SMALL)
    close(blips(result), [0.223587, 0.282130, -0.376904, 0.689637, 0.285737])
    close(blips(result, "std_error"), [0.361741, 0.325889, 0.376748, 0.330720, 0.335359])
    close(result.rates["estimate"], [0.235243, 0.197891])
    close(prior_shares(result._solved)[-3:], [0.065473, 0.077082, 0.056641])
    assert result.settings["penalty"] == "small_trial"


def test_a_rate_with_no_errors_seen_is_off_0_and_a_fixed_one_gets_no_prior(study):
    data = study[:200].assign(y_star=lambda d: d["y_star"].mask(d["y"] == 1, 1))
    beta = dtr.Beta(1.5, 1.5)
    both = fit(data, **SMALL)
    assert both.rates.loc["gamma01", "estimate"] > 0.005
    same_fit(both, fit(data, penalty=dtr.Penalty(gamma10=beta, gamma01=beta)), 1e-9)
    rates = dtr.Rates(gamma01=0)
    same_fit(
        fit(data, rates=rates, **SMALL), fit(data, rates=rates, penalty=dtr.Penalty(gamma10=beta))
    )


def test_a_constant_rate_beside_a_known_varying_one_gets_its_prior(study):
    data, known = study[:150], np.resize([0.1, 0.25], 150)
    result = fit(data, dtr.Stage("a2"), rates=dtr.Rates(gamma01=known), **SMALL)
    a, read, truth = (data[name].to_numpy(float) for name in ("a2", "y_star", "y"))

    def posterior(at):
        chance, mean = expit(at[0] + at[1] * a), at[0] + at[1] * a.mean()
        if_0 = (1 - chance) * np.where(read, at[2], 1 - at[2]) * (truth != 1)
        if_1 = chance * np.where(read, 1 - known, known) * (truth != 0)
        prior = np.log(at[2] * (1 - at[2])) - (mean / 10) ** 2 - a.var() * (at[1] / 1.25) ** 2
        return np.log(if_0 + if_1).sum() + prior / 2

    mode, _ = maximum(posterior, [0, 0, 0.2], [(-3, 3), (-3, 3), (0.01, 0.7)])
    close([*blips(result), result.rates.loc["gamma10", "estimate"]], mode[1:], 1e-5)


def test_separation_and_a_small_study_point_to_it(study, fitted):
    marked = study.assign(marker=(study["y"] == 1) & (study.index < 60))
    stage = dtr.Stage("a2", "x1 + marker")
    with pytest.raises(dtr.FitError, match="Separation") as error:
        fit(marked, stage)
    assert fit(marked, stage, penalty=pasted(str(error.value), "penalty")).converged
    (note,) = [note for note in fit(study[:170]).notes if "small for its model" in note]
    assert pasted(note, "penalty") == "small_trial"
    assert not any("small" in note for note in [*fitted.notes, *fit(study[:170], **SMALL).notes])


@pytest.mark.filterwarnings(QUIET)
def test_the_priors_share_is_reported_only_where_it_is_large(study, tmp_path):
    tiny = fit(study[:40], **SMALL)
    shares = dict(zip(["Intercept", "z2", "a1"], prior_shares(tiny._solved)[-3:], strict=True))
    (note,) = [note for note in tiny.notes if "prior supplies" in note]
    assert [k for k in shares if f"{k} (" in note] == [k for k, v in shares.items() if v > 0.2]
    assert not any("prior" in note for note in fit(study, **SMALL).notes)
    tiny.report(tmp_path / "report.html")
    assert "Beta(1.5, 1.5) prior on each estimated rate" in (tmp_path / "report.html").read_text()


def test_it_serves_a_grid_and_a_misspelling_is_refused(study):
    grid = dtr.sensitivity(study[:200], STAGES, surrogate="y_star", gamma10=0.1, **SMALL)
    single = fit(study[:200], outcome=None, rates=dtr.Rates(0.1, 0), **SMALL)
    close(blips(grid), blips(single))
    with pytest.raises(dtr.InputError, match="'small_trial', True or"):
        fit(study, penalty="small")
