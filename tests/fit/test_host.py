"""Single fits run on the host, through small programs that formulas and questions share."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import waiting
from helpers import QUIET, SCENARIO, close, fit, same_fit
from jax.scipy.stats import norm

import jaxdtr as dtr
from jaxdtr._fit.batch import kernel
from jaxdtr._fit.host import on_host
from jaxdtr._fit.padding import pad_study
from jaxdtr.core._blocks import Block, as_functions_of, solve_blocks
from jaxdtr.core._estimators.stack import blocks_of
from jaxdtr.core._fits.full import estimate
from jaxdtr.core._fits.search import solver_from
from jaxdtr.core._sandwich import covariance, influence, linearise, loadings
from jaxdtr.core._study import OUTCOME, stage_name
from jaxdtr.core._tuning import slices

pytestmark = pytest.mark.filterwarnings(QUIET)
EXTERNAL = dtr.Rates(external=[[170, 30], [20, 180]])
KINDS = {
    "dropout": ({"lost": 0.15}, {"dropout": True, "rates": EXTERNAL}),
    "three arms": ({"arms": "ABC", "n": 900}, {"rates": dtr.Rates("male", "1")}),
    "design-based": ({}, {"method": "design_based", "weights": "w"}),
    "G-estimation": ({"lost": 0.1}, {"learning": "g_estimation", "cluster": "site"}),
}


def trial_fit(free="age + male*a1", blip="a1", features=None, **options):
    data = waiting.trial(**features or {})
    data = data.assign(w=1 + data.index % 3, site=data.index % 40)
    second = dtr.Stage("a2", free, blip, eligible="rerandomised")
    roles = {"surrogate": "abstinent_reported", "outcome": "abstinent_urine"}
    return dtr.fit(data, [dtr.Stage("a1", "age + male", "male"), second], **roles, **options)


def of_kind(kind):
    return trial_fit(features=KINDS[kind][0], **KINDS[kind][1])


@pytest.mark.parametrize(
    "kind", ["dropout", *(pytest.param(k, marks=pytest.mark.slow) for k in list(KINDS)[1:])]
)
def test_the_host_and_the_traced_fit_agree(kind):
    solved = of_kind(kind)._solved
    model, study = solved.analysis.settings.model, solved.analysis.study
    traced = kernel.call(estimate, (model,), pad_study(study))
    close(solved.estimate.reported, traced.reported, 1e-8)
    close(solved.estimate.covariance, traced.covariance, 1e-8)


@pytest.mark.parametrize("kind", ["design-based", pytest.param("dropout", marks=pytest.mark.slow)])
def test_the_sandwich_is_the_derivative_by_each_patient_s_count(kind):
    """This is the infinitesimal jackknife, which shares no step with `loadings`."""
    solved = of_kind(kind)._solved
    model, study = solved.analysis.settings.model, solved.analysis.study
    blocks, first = blocks_of(model, study), stage_name(0)
    with on_host():
        start = solver_from(model, study, solved.estimate.outcome_fit.parameters)
        solutions = solve_blocks(blocks, study, start)
        stack = linearise(blocks, study, solutions)
        (rows,) = influence(study, stack, first, [0.0])
        summed = covariance(blocks, study, stack, loadings(stack, {first: np.eye(len(rows))}))

    def slopes(study, solutions):
        def root(counts):
            return as_functions_of(study._replace(counts=counts), blocks, solutions)[first]

        return jax.jacrev(root)(study.counts)

    by_counts = kernel.call(slopes, (), study, solutions)
    close(rows[:, : len(study.counts)] @ by_counts.T, by_counts @ by_counts.T, 1e-9)
    close(summed, rows @ rows.T, 1e-10)


def test_a_block_needs_just_the_predictors_that_it_reads(fitted):
    study = fitted._solved.analysis.study
    roots = {name: each.parameters for name, each in fitted._solved.estimate.warm_starts.items()}

    def built(build):
        with on_host():
            return Block("x", build).equations_and_needs(study, roots)

    assert list(built(lambda _, given: given[OUTCOME])[1]) == [OUTCOME]
    later, needs = built(lambda _, given: lambda: given[OUTCOME])
    assert not needs
    with pytest.raises(KeyError):  # It would be missing from the sandwich.
        later()


@pytest.mark.parametrize("options", [{}, {"method": "design_based"}, {"learning": "g_estimation"}])
def test_another_formula_on_other_patients_compiles_nothing(compilations, options):
    def analyse(*formulas, n):
        result = trial_fit(*formulas, features={"n": n}, **options)
        return str(result), result.effects(), result.value()

    analyse("age + male*a1", "a1", n=1500)
    with compilations() as later:
        analyse("age*a1 + male*a1", "a1 + age", n=4000)
        analyse("age", "1", n=1100)
    assert later == []


def test_results_do_not_depend_on_where_the_slices_fall(monkeypatch):
    def answers():
        result = of_kind("dropout")
        return result.tidy(), result.effects(), result.value(fixed=True, folds=2), result.rates

    whole = answers()
    monkeypatch.setattr(slices, "_MANY_ROWS", 300)  # Three slices, of which the last overlaps.
    for sliced, expected in zip(answers(), whole, strict=True):
        pd.testing.assert_frame_equal(sliced, expected, rtol=1e-7)


def probit(parameters, patient):
    logit = norm.logcdf(parameters["linear"]) - norm.logcdf(-parameters["linear"])
    rates = parameters["gamma10"], parameters["gamma01"]
    return dtr.core.patient_log_likelihood(logit, *rates, patient["surrogate"], patient["outcome"])


@pytest.mark.parametrize(
    ("solver", "method"),
    [
        ("lbfgs", "mle"),
        pytest.param(
            optax.adam(0.05),
            dtr.Estimator("probit", probit, rates=True, probability=norm.cdf),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_fit_by_another_solver_answers_the_same_questions(solver, method):
    data = dtr.scenarios.two_stage(600, gamma10=0.15, gamma01=0.0).sample(1)
    other, newton = fit(data, solver=solver, method=method), fit(data, method=method)
    same_fit(other, newton)
    for ask in (dtr.Fit.effects, lambda each: each.value(folds=1), lambda each: each.rates):
        pd.testing.assert_frame_equal(ask(other), ask(newton), rtol=1e-4, atol=1e-6)


def test_a_compiler_option_that_jax_lacks_is_left_out_with_no_second_trace(monkeypatch):
    traces = []

    def doubled(values):
        traces.append(1)
        return 2 * jnp.asarray(values)

    monkeypatch.setitem(kernel._CPU_OPTIONS, "start_soon", {"xla_no_such_option": True})
    monkeypatch.setattr(kernel, "_unknown_options", set())
    for _ in range(2):
        close(kernel.call(doubled, (), np.ones(2)), 2)
    assert (len(traces), kernel._unknown_options) == (1, {"xla_no_such_option"})


def test_a_fit_leaves_numpy_s_warnings_on():
    before = np.geterr()
    fit(SCENARIO.sample(2)).effects()
    assert np.geterr() == before
