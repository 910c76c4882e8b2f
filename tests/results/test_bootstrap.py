import baselines
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import QUIET, SCENARIO, blips, close, columns_of, estimates, fit
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxdtr as dtr
from jaxdtr._fit.batch.kernel import float64
from jaxdtr.core._inference.draws import spread_of

# A resample's repeated patients are not independent, which the fit's test of its rates can see.
pytestmark = pytest.mark.filterwarnings("ignore:The misclassification rates seem")


@pytest.fixture(scope="module")
def boot(fitted):
    return fitted.bootstrap(2000, seed=1)


def resampled(data, boot, replicate):
    return data.loc[data.index.repeat(boot.counts(replicate))]


def test_fast_replicates_equal_careful_fits(study, boot):
    for replicate in [*range(20), boot.status["iterations"].idxmax()]:
        careful = fit(resampled(study, boot, replicate))
        close(boot.draws.loc[replicate], [*estimates(careful), *careful.rates["estimate"]])
    data, counts = baselines.arrays(columns_of(study)), boot.counts(0).to_numpy(float)
    close(
        boot.draws.iloc[0, :14],
        baselines.both_stages(data, counts, baselines.fit_bfgs(data, counts)),
    )


def test_resamples_are_multinomial_and_unstratified(study, boot):
    counts = np.array([boot.counts(k) for k in range(200)])
    assert (counts.sum(axis=1) == 2000).all()
    assert 1e-4 < stats.chisquare(counts.sum(axis=0)).pvalue < 1 - 1e-4
    close(counts.var(), 1, 0.02)
    np.testing.assert_allclose(
        counts[:, study["y"].notna()].sum(axis=1).var(), 2000 * 0.3 * 0.7, rtol=0.4
    )


def test_a_replicate_depends_only_on_the_seed_and_its_number(fitted, boot):
    close(fitted.bootstrap(37, seed=1, chunk_size=5).draws, boot.draws[:37], 1e-9)
    assert not np.allclose(fitted.bootstrap(37, seed=2).draws, boot.draws[:37], atol=0.01)


def test_intervals(fitted, boot):
    draws, estimate = boot.draws.iloc[:, :14], estimates(fitted)
    low, high = stats.mstats.mquantiles(draws, [0.05, 0.95], alphap=0, betap=0, axis=0).data
    margin = stats.norm.ppf(0.95) * draws.std().to_numpy()
    expected = {
        "percentile": (low, high),
        "basic": (2 * estimate - high, 2 * estimate - low),
        "normal": (estimate - margin, estimate + margin),
    }
    for interval, limits in expected.items():
        close(boot.tidy(0.9, interval=interval)[["conf_low", "conf_high"]].T, limits, 1e-12)
    usual = np.hstack([np.array(expected["basic"])[:, :5], np.array([low, high])[:, 5:]])
    close(boot.tidy(0.9)[["conf_low", "conf_high"]].T, usual, 1e-12)
    assert list(boot.tidy()) == list(fitted.tidy())
    np.testing.assert_allclose(
        estimates(boot, "std_error"), estimates(fitted, "std_error"), rtol=0.12
    )
    np.testing.assert_allclose(boot.rates["std_error"], fitted.rates["std_error"], rtol=0.12)


@pytest.mark.parametrize("starts_at_zero", [True, False])
def test_replicates_reach_and_leave_the_boundary(starts_at_zero):
    # With few rows validated, resamples fall on both sides of the boundary.
    samples = (
        dtr.scenarios.two_stage(gamma01=0.004, validation_ratio=0.1).sample(0, k) for k in range(50)
    )
    data, result = next(
        (d, r)
        for d in samples
        if ((r := fit(d)).rates["estimate"]["gamma01"] == 0) == starts_at_zero
    )
    boot = result.bootstrap(300)
    assert boot.status["converged"].all()
    at_zero = boot.status["at_boundary"]
    assert 0 < at_zero.sum() < 300
    for replicate in [*at_zero[at_zero].index[:5], *at_zero[~at_zero].index[:10]]:
        careful = fit(resampled(data, boot, replicate))
        close(boot.draws.loc[replicate], [*estimates(careful), *careful.rates["estimate"]])


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.slow
def test_failed_replicates_are_counted_by_the_cause_a_careful_fit_gives(study):
    rare = [study.query(f"y == {y} and y_star == {y}").index[-1] for y in (0, 1)]
    data, stage = study.assign(rare=study.index.isin(rare)), dtr.Stage("a2", "x1 + rare")
    with pytest.warns(
        dtr.AnalysisWarning,
        match=r"of 60 bootstrap replicates failed \(separation: \d+, collinear: \d+\)",
    ):
        boot = fit(data, stage).bootstrap(60)
    drawn = np.array([(boot.counts(k)[rare] > 0).sum() for k in range(60)])
    assert list(boot.status["status"]) == list(
        np.array(["collinear", "separation", "converged"])[drawn]
    )
    assert list(boot.draws.isna().all(axis=1)) == list(drawn < 2)
    assert boot.failures.sum() == (drawn < 2).sum()
    assert np.isfinite(blips(boot, "conf_low")).all()
    assert "failed" in str(boot)


def test_more_replicates_or_other_data_compile_nothing(boot, compilations):
    other = fit(SCENARIO.sample(5).iloc[:1990])
    with compilations() as seen:
        other.bootstrap(700, seed=9)
        other.bootstrap(3, m=1500)
    assert seen == []


@pytest.mark.filterwarnings(QUIET)  # So small a resample may be separated.
def test_the_adaptive_m_out_of_n_bootstrap():
    result = fit(dtr.scenarios.two_stage(psi=(0.5, 0, 0.5)).sample())
    share = result.nonregularity()[2]
    close(share, (dtr.scenarios.two_stage().sample()["a1"] == -1).mean(), 1e-12)
    boot = result.bootstrap(2000, m="adaptive", alpha=0.3)
    assert boot.m == np.ceil(2000 ** ((1 + 0.3 * (1 - share)) / 1.3))
    assert boot.counts(3).sum() == boot.m
    np.testing.assert_allclose(blips(boot, "std_error"), blips(result, "std_error"), rtol=0.2)
    first = boot.draws["stage1.blip.Intercept"].dropna()
    close(
        blips(boot, "conf_low")[0],
        2 * blips(result)[0] - np.quantile(first, 0.975, method="weibull"),
        1e-12,
    )
    widths = [blips(each, "conf_high") - blips(each, "conf_low") for each in (boot, result)]
    np.testing.assert_allclose(widths[0][2:], widths[1][2:], rtol=0.2)


def test_a_regular_study_keeps_every_patient():
    result = fit(dtr.scenarios.two_stage(psi=(1.5, 0, 0)).sample())
    assert result.nonregularity()[2] == 0
    assert result.bootstrap(10, m="adaptive").m == 2000


@pytest.mark.slow
def test_alpha_by_the_double_bootstrap(monkeypatch):
    from jaxdtr._inference import nonregular

    seen, real = [], nonregular._coverage
    monkeypatch.setattr(
        nonregular, "_coverage", lambda *a: seen.append((real(*a), *a)) or seen[-1][0]
    )
    boot = fit(dtr.scenarios.two_stage(psi=(0, 0, 0)).sample()).bootstrap(
        50, m="adaptive", alpha="auto"
    )
    coverages = [coverage.min() for coverage, *_ in seen]
    assert coverages[-1] >= 0.934
    assert all(coverage < 0.935 for coverage in coverages[:-1])
    assert boot.alpha == nonregular._ALPHAS[len(seen) - 1]
    # Inner resamples centre on their own outer resample, and not on the study.
    _, _, outer, inner = seen[-1]
    assert np.corrcoef(outer[:, 0], inner[:, :, 0].mean(axis=1))[0, 1] > 0.95


@pytest.mark.parametrize(
    "options",
    [
        {"replicates": 0},
        {"seed": -1},
        {"seed": 1.5},
        {"m": 5000},
        {"alpha": 0.1},
        {"chunk_size": 0},
        {"executor": 4},
    ],
)
def test_bad_options(fitted, options):
    with pytest.raises(dtr.InputError, match=next(iter(options))):
        fitted.bootstrap(**options)


def test_a_request_beyond_memory_is_refused_with_the_estimate(fitted):
    with pytest.raises(dtr.InputError, match=r"would need about [\d,.]+ GB"):
        fitted.bootstrap(10**11)
    with pytest.raises(dtr.InputError, match=r"would need about [\d,.]+ GB"):
        dtr.simulate(SCENARIO, 10**10)


def test_progress_goes_to_standard_error(fitted, capsys):
    fitted.bootstrap(20, progress=True)
    printed = capsys.readouterr()
    assert ("20/20" in printed.err, printed.out) == (True, "")


@pytest.mark.usefixtures("unoptimised")
def test_a_long_study_taken_in_slabs_keeps_the_shortcut():
    scenario = dtr.scenarios.one_stage(41_001)
    data = scenario.sample()
    boot = fit(data, scenario.stages).bootstrap(8)
    close(boot.draws.iloc[5, :5], estimates(fit(resampled(data, boot, 5), scenario.stages)))
    assert boot.status["iterations"].max() < 12


@given(st.integers(0, 99), st.integers(0, 60), st.floats(0.3, 0.999))
def test_the_spread_is_numpy_s_of_the_replicates_that_converged(seed, sound, level):
    rng = np.random.default_rng(seed)
    draws = rng.normal(1e6, size=(60, 3)).round(seed % 3)  # with ties
    draws[sound:, 0], kept = np.nan, draws[:sound].copy()
    draws, tails, expected = rng.permutation(draws), [(1 - level) / 2, (1 + level) / 2], np.nan
    if sound > 1:
        expected = [kept.std(axis=0, ddof=1), *np.quantile(kept, tails, 0, method="weibull")]
    with float64():
        for xp in (np, jnp):
            found = np.array(spread_of(xp.zeros(3), xp.asarray(draws), level, xp))
            np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)
