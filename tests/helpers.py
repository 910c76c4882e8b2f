import contextlib
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxdtr as dtr
from jaxdtr._model.arguments import make_settings
from jaxdtr._model.preparation import read_sample

SCENARIO = dtr.scenarios.two_stage(gamma10=0.2, gamma01=0.2)
STAGES = SCENARIO.stages
QUIET = "ignore::jaxdtr.AnalysisWarning"


def default_fit(data, stages=STAGES, **options):
    return dtr.fit(data, stages, **{"surrogate": "y_star", "outcome": "y"} | options)


def fit(data, stages=STAGES, **options):
    """By the paper's estimator, which is what the independent references compute."""
    return default_fit(data, stages, **{"method": "mle"} | options)


def coin_trial(n=2000, seed=1, **columns):
    """Two 0/1 treatments and an outcome, with further columns drawn from the values given."""
    rng = np.random.default_rng(seed)
    choices = {"a1": [0, 1], "a2": [0, 1], "y_star": [0, 1]} | columns
    drawn = {name: pd.Series(v).iloc[rng.integers(len(v), size=n)] for name, v in choices.items()}
    return pd.DataFrame({name: column.array for name, column in drawn.items()})


def with_losses(data):
    """A fifth are lost at the end, and only claims are tested."""
    is_lost = np.arange(len(data)) % 5 == 0
    tested = data["y"].where(data["y_star"] == 1)
    return data.assign(y=tested.mask(is_lost), y_star=data["y_star"].mask(is_lost))


def both_gaps(ratio):
    return dtr.NotAtRandom(ratio, ratio, asked="y_star == 1")


def read(data, *stages, **options):
    """The spec, sample, exclusions and notes of a fit, which compiles nothing."""
    return read_sample(data, make_settings(stages, outcome="y_star", **options))


def cautions_of(data, *stages, **options):
    return tuple(str(note) for note in read(data, *stages, **options)[3] if note.severity)


def design(data, formula, earlier=()):
    """The columns that a treatment-free formula gives at a2's stage."""
    spec, sample, exclusions, _ = read(data, *earlier, dtr.Stage("a2", formula))
    terms = spec.stages[-1].treatment_free
    matrix = terms.matrix(sample.columns, spec.codings, sample.follow_up[-1].known, np)
    return pd.DataFrame(matrix, data.index[exclusions.kept], terms.names)


def selected(data, condition, **first):
    """Who meets a condition of eligibility at the second stage."""
    stages = dtr.Stage("a1", **first), dtr.Stage("a2", eligible=condition)
    _, sample, exclusions, _ = read(data, *stages)
    return pd.Series(sample.follow_up[1].eligibility.eligible, data.index[exclusions.kept])


def plain_fit(data, stages, **options):
    return dtr.fit(data, stages, **{"outcome": "y_star"} | options)


def blips(result, column="estimate"):
    return result.tidy().query("component == 'blip'")[column].to_numpy()


def estimates(result, column="estimate"):
    return result.tidy()[column].to_numpy()


def close(actual, expected, tolerance=1e-6):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=False)


def same_fit(first, second, tolerance=1e-6):
    for column in ("estimate", "std_error"):
        close(estimates(first, column), estimates(second, column), tolerance)


def columns_of(frame):
    return {name: frame[name].to_numpy(float) for name in frame}


def maximum(log_likelihood, start, bounds=None):
    """An optimum found without derivatives from jaxdtr, or any others."""
    options = {"ftol": 1e-15, "gtol": 1e-8, "maxfun": 100_000}
    found = optimize.minimize(
        lambda x: -log_likelihood(x),
        start,
        method="L-BFGS-B",
        jac="3-point",
        bounds=bounds,
        options=options,
    )
    return found.x, -found.fun


def coverage_is_nominal(coverage, replicates):
    """Within the binomial's central 99.99% about 0.95."""
    low, high = stats.binom.interval(0.9999, replicates, 0.95)
    hits = np.round(np.asarray(coverage) * replicates)
    assert ((low <= hits) & (hits <= high)).all(), coverage


def unbiased_with_coverage(summary):
    """Maximum likelihood has a bias of order 1/n: allow a tenth of a standard error for it."""
    limit = 3.5 * summary["bias_mcse"] + 0.1 * summary["empirical_se"]
    assert (summary["bias"].abs() < limit).all(), summary[["term", "bias", "bias_mcse"]]
    assert (summary["failed"] == 0).all()
    coverage_is_nominal(summary["coverage"], summary["replicates"].iloc[0])


def python(code, *arguments, **options):
    done = subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)],
        capture_output=True,
        text=True,
        **options,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def stacked(equations, start, groups=None):
    """The root and sandwich errors of a row of equations a patient, by finite differences."""
    root = optimize.root(lambda at: equations(at).sum(axis=0), start, tol=1e-13).x
    steps = 1e-5 * np.eye(len(root))
    jacobian = np.array([(equations(root + h) - equations(root - h)).sum(axis=0) for h in steps])
    scores = pd.DataFrame(equations(root))
    scores = scores if groups is None else scores.groupby(np.asarray(groups)).sum()
    influence = np.linalg.solve(jacobian.T / 2e-5, scores.to_numpy().T)
    return root, np.linalg.norm(influence, axis=1)


def heard(function, *arguments, **keywords):
    """A call's result, and its warnings other than the routine count of missing values."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*arguments, **keywords)
    said = [str(each.message) for each in caught if each.category is dtr.AnalysisWarning]
    return result, [text for text in said if "rows have missing values" not in text]


def pasted(message, name):
    """The value of the first ``name=...`` in a message, as Python would read it if pasted."""
    text = message[message.index(f"{name}=") + len(name) + 1 :]
    for end in range(1, len(text) + 1):
        with contextlib.suppress(SyntaxError, NameError):
            if text[end - 1] in ")]}'\"e":
                return eval(text[:end], {"Rates": dtr.Rates, "Known": dtr.Known})
    raise AssertionError(f"Nothing can be pasted from {text!r}")


def is_near(result, truth, stage=1, term="Intercept"):
    """Whether a blip is within 3.5 standard errors of the truth."""
    row = result.tidy().query("component == 'blip' and stage == @stage and term == @term").iloc[0]
    return abs(row["estimate"] - truth) < 3.5 * row["std_error"]


def refusal(function, *arguments, **keywords):
    """The error of a call that is refused until its code is accepted."""
    with pytest.raises(dtr.InputError, match="accept=") as caught:
        function(*arguments, **keywords)
    return caught.value


def accepted(function, *arguments, **keywords):
    """A refused call's result once that is accepted; and each refusal, then each warning."""
    message = str(refusal(function, *arguments, **keywords))
    result, said = heard(function, *arguments, **keywords, accept=pasted(message, "accept"))
    return result, [*message.splitlines()[:-1], *said]
