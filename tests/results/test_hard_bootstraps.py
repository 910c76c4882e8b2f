"""On hard data too, a replicate is what a careful fit of its resample gives."""

import hard_data
import numpy as np
import pytest
from helpers import QUIET, close, estimates, fit

import jaxdtr as dtr
from jaxdtr._fit.batch import devices
from jaxdtr._fit.failures import status_names
from jaxdtr._fit.padding import merged
from jaxdtr._fit.solving import attempt

pytestmark = [pytest.mark.usefixtures("unoptimised"), pytest.mark.filterwarnings(QUIET)]


@pytest.fixture
def kernels(monkeypatch):
    """How many lanes each kernel ran."""
    counts, real = {}, devices.KernelTask.run

    def counting(task, kernel, *arguments, **options):
        results = real(task, kernel, *arguments, **options)
        counts.setdefault(kernel.__name__, []).append(len(results["status"]))
        return results

    monkeypatch.setattr(devices.KernelTask, "run", counting)
    return counts


def careful(data, boot, replicate, **options):
    resample = data.loc[data.index.repeat(boot.counts(replicate))].reset_index(drop=True)
    try:
        return "converged", estimates(dtr.fit(resample, **options))
    except dtr.FitError as error:
        return error.diagnosis, None


@pytest.mark.slow
@pytest.mark.parametrize("name", hard_data.WORKLOADS)
def test_the_benchmark_s_loops_agree(name):
    workload = hard_data.WORKLOADS[name]()[0]
    boot = workload.fit().bootstrap(4)
    for replicate in np.flatnonzero(boot.status["converged"]):
        with np.errstate(all="ignore"):
            theirs = workload.refit(boot.counts(replicate).to_numpy(float))
        close(boot.draws.iloc[replicate, : len(theirs)], theirs, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "rates"),
    [
        ({"n": 300}, None),
        ({"n": 300, "validation_ratio": 0.1}, None),
        ({"n": 500, "validation_ratio": 0.2}, dtr.Rates("x1", "x1")),
        ({"n": 1000, "validation_ratio": 0.2}, dtr.Rates("a2", "a2")),
    ],
    ids=["small", "few validated", "weak formulas", "rates by group"],
)
def test_small_studies_keep_their_peaks_and_diagnoses(design, rates):
    scenario = dtr.scenarios.two_stage(**design)
    options = {"stages": scenario.stages, "surrogate": "y_star", "outcome": "y", "rates": rates}
    for data in map(scenario.sample, (1, 3)):
        result = dtr.fit(data, **options)
        boot = result.bootstrap(300)
        hardest = [*boot.status["iterations"].nlargest(15).index, *range(25)]
        for replicate in [*hardest, *np.flatnonzero(boot.status["at_boundary"])[:15]]:
            # A separate fit has other coordinates, in which a search over peaks can end elsewhere.
            analysis, counts = result._solved.analysis, boot.counts(replicate).to_numpy(float)
            whole, _ = attempt(analysis.settings.model, analysis.study._replace(counts=counts))
            assert boot.status["status"][replicate] == status_names(whole.status)
            if whole.status == 0:
                close(boot.draws.iloc[replicate, :14], whole.reported[:14], 1e-4)


def test_the_careful_kernel_is_not_compiled_until_it_is_needed(kernels, fitted):
    fitted.bootstrap(100)
    assert set(kernels) == {"refit_each_quickly"}


@pytest.mark.slow
def test_rates_by_group_take_the_quick_way_and_stragglers_the_careful(kernels):
    (workload,) = hard_data.WORKLOADS["nwtco, rates that depend on stage"]()
    boot = workload.fit().bootstrap(400)
    assert 0 < sum(kernels["refit_each_in_full"]) < 40
    for replicate in [*boot.status["iterations"].nlargest(8).index, *range(8)]:
        expected = careful(workload.data, boot, replicate, **workload.options)[1]
        close(boot.draws.iloc[replicate, :3], expected)


def test_like_patients_share_a_row_and_keep_their_draws(study):
    data = study.assign(w=1.0 * (study.index % 3), x1=np.sign(study["x1"]))
    stages = [dtr.Stage("a1", "x1"), dtr.Stage("a2", "x1 + a1", "z2")]
    result = fit(data, stages, weights="w")
    distinct = data.query("w > 0")[["x1", "a1", "a2", "z2", "y_star", "y", "w"]].drop_duplicates()
    assert len(distinct) < len(merged(result._solved.analysis.study).counts) < 1.1 * len(distinct)
    boot, options = result.bootstrap(5, m=1500), {"surrogate": "y_star", "outcome": "y"}
    expected = careful(data, boot, 3, stages=stages, weights="w", **options)[1]
    close(boot.draws.iloc[3, : len(expected)], expected)
