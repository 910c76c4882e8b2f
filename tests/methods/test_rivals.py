"""The methods of `jaxdtr.methods`, against numbers from NumPy."""

import ast
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from click.testing import CliRunner
from helpers import QUIET, SCENARIO, STAGES, blips, close, estimates, fit, maximum
from scipy.special import expit

import jaxdtr as dtr
from jaxdtr._cli.main import main
from jaxdtr.methods._firth import _gram_of

pytestmark = pytest.mark.usefixtures("unoptimised")
ROLES, KEY = {"surrogate": "y_star", "outcome": "y"}, 0
MLE = [0.332074, 0.582923, 0.653341]
IS_BLIP = np.r_[3:5, 11:14]


def smooth(p, key):
    return p.backwards(p.solve(), gain=lambda blip, variance: blip * jnp.tanh(2 * blip))


@pytest.fixture
def run(two_stage):
    """A method's blips and their errors on the reference data."""
    p = dtr.problem(two_stage, STAGES, **ROLES)

    def result(method):
        coefficients, covariance = method(p, jax.random.key(KEY))
        return coefficients[IS_BLIP], np.sqrt(np.diag(covariance))[IS_BLIP]

    return result


@pytest.mark.parametrize(
    ("method", "first", "errors"),
    [
        (dtr.methods.soft_threshold(), [-0.036428, 0.101598], [0.207928, 0.092973]),
        (dtr.methods.hard_threshold(), [0.032396, 0.102290], [0.179304, 0.092740]),
        (dtr.Method(smooth), [-0.020761, 0.100031], [0.186067, 0.092977]),
    ],
)
def test_gains(run, method, first, errors):
    estimate, error = run(method)
    close(estimate, first + MLE)
    close(error[:2], errors)


@pytest.mark.parametrize(
    ("method", "expected", "rates"),
    [
        (
            dtr.methods.firth(),
            [-0.034646, 0.095195, 0.322636, 0.571166, 0.635404],
            [0.204068, 0.197215],
        ),
        (
            dtr.methods.lasso(20),
            [-0.192646, 0.095957, 0.255040, 0.427964, 0.428558],
            [0.204362, 0.195070],
        ),
    ],
)
def test_penalties(two_stage, method, expected, rates):
    result = fit(two_stage, method=method)
    close(blips(result), expected)
    close(result.rates["estimate"], rates)


def test_a_strong_lasso_removes_a_term_exactly(run):
    estimate, _ = run(dtr.methods.lasso(70, ["z2", "stage2.blip.a1"]))
    close(estimate, [-0.523363, 0.110814, 0.155970, 0.113066, 0])
    assert estimate[-1] == 0


def test_imputation(run):
    estimate, error = run(dtr.methods.imputed_outcome(2000))
    close(estimate, [-0.028, 0.102, 0.334, 0.588, 0.657], 0.01)
    close(error, [0.182, 0.096, 0.115, 0.088, 0.109], 0.01)


@pytest.mark.filterwarnings(QUIET)
def test_simex_extrapolates_the_expected_naive_fits():
    data, (gamma10, gamma01), powers = SCENARIO.sample(1), (0.15, 0.05), [0, 0.5, 1, 1.5, 2]
    p = dtr.problem(data, STAGES, surrogate="y_star", rates=dtr.Rates(gamma10, gamma01))
    errors = np.array([[1 - gamma10, gamma10], [gamma01, 1 - gamma01]])
    sizes, axes = np.linalg.eig(errors)
    fits = []
    for power in powers:
        chance = (axes * sizes**power @ np.linalg.inv(axes))[data["y_star"], 1].clip(0, 1)
        fits.append(sm.GLM(chance, p.stages[1].design, sm.families.Binomial()).fit().params)
    expected = np.polyval(np.polyfit(powers, fits, 2), -1)
    close(dtr.methods.simex(1000)(p, jax.random.key(KEY))[-9:], expected, 0.015)


@pytest.mark.parametrize("shape", [(3, 50), (100, 800)], ids=["stored", "too many to store"])
def test_firths_information_is_the_same_at_any_size(shape):
    rng = np.random.default_rng(0)
    columns, weights = rng.normal(size=shape), rng.random(shape[1])
    close(_gram_of(columns)(weights), np.einsum("in,n,jn->ij", columns, weights, columns))


@pytest.mark.slow
def test_firth_is_finite_under_separation_and_in_any_units():
    data = SCENARIO.sample(1)[:60]
    data = data.assign(y=1 * (data["x1"] > 0))
    stage, design = dtr.Stage("a2", "x1"), np.c_[np.ones(60), data[["x1", "a2"]]]

    def penalised(b):
        chance = expit(design @ b)
        information = design.T * (chance * (1 - chance)) @ design
        likelihood = np.log(np.where(data["y"], chance, 1 - chance)).sum()
        return likelihood + np.linalg.slogdet(information)[1] / 2

    result = dtr.fit(data, stage, outcome="y", method=dtr.methods.firth())
    close(estimates(result), maximum(penalised, np.zeros(3), [(-30, 30)] * 3)[0], 1e-4)
    assert blips(result, "std_error")[0] > 0.3
    scaled = data.assign(x1=1e4 * data["x1"] + 1e6)
    again = dtr.fit(scaled, stage, outcome="y", method=dtr.methods.firth())
    for column in ("estimate", "std_error"):
        close(blips(again, column), blips(result, column), 1e-5)


@pytest.mark.parametrize(
    "make",
    [
        lambda: dtr.methods.hard_threshold(8),
        lambda: dtr.methods.lasso(-1),
        lambda: dtr.methods.lasso({"z2": 1}, "a1"),
        lambda: dtr.methods.simex(0),
        lambda: dtr.methods.imputed_outcome(1),
    ],
)
def test_impossible_settings_are_refused(make):
    with pytest.raises(dtr.InputError):
        make()


def test_each_is_written_on_the_public_interface_alone():
    for path in Path(dtr.methods.__file__).parent.glob("_[a-z]*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            assert not (isinstance(node, ast.ImportFrom) and "jaxdtr" in node.module), path
            assert not (isinstance(node, ast.Attribute) and node.attr.startswith("_")), path


def test_the_command_takes_one_by_name(two_stage, tmp_path):
    two_stage.to_csv(tmp_path / "data.csv", index=False)
    flags = ["--stage", "a1: x1 + z1 | z1", "--stage", "a2: x1 + z1*a1 + x2 | z2 + a1"]
    flags += ["--surrogate", "y_star", "--outcome", "y", "--method", "firth"]
    done = CliRunner().invoke(main, ["fit", str(tmp_path / "data.csv"), *flags])
    assert "by the method firth" in done.output
    assert "0.6354" in done.output
