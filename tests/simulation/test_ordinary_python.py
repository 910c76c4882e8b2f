"""Scenarios in NumPy, methods that are any function, and what a paper needs of a simulation."""

import multiprocessing
import random
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import QUIET, blips, close, coverage_is_nominal, unbiased_with_coverage
from scipy import stats
from scipy.special import expit

import jaxdtr as dtr

pytestmark = pytest.mark.usefixtures("unoptimised")
STAGES = [dtr.Stage("arm", "x + site", "x")]


def generate(rng, n, p, forced):
    x, site = rng.normal(size=n), rng.choice(["north", "south", "west"], n)
    arm = forced.get("arm", rng.choice(["control", "drug"], n))
    chance = expit(x + (site == "west") + np.where(arm == "drug", 1, -1) * p["effect"] * (1 - x))
    y = rng.random(n) < chance
    y_star = y ^ (rng.random(n) < np.where(y, p["gamma01"], p["gamma10"]))
    hidden = {"validated": rng.random(n) < 0.4, "probability": chance}
    return pd.DataFrame({"x": x, "site": site, "arm": arm, "y": y, "y_star": y_star} | hidden)


SCENARIO = dtr.Scenario.from_numpy(
    generate,
    STAGES,
    n=1000,
    parameters={"effect": 0.4, "gamma10": 0.15, "gamma01": 0.1},
    truth=lambda p: {(1, "Intercept"): p["effect"], (1, "x"): -p["effect"]},
)


def by_statsmodels(data):
    sign = np.where(data["arm"] == "drug", 1, -1)
    design = np.column_stack([pd.get_dummies(data["site"]), data["x"], sign, sign * data["x"]])
    found = sm.Logit(data["y_star"].to_numpy(), design).fit(disp=0, cov_type="HC0")
    figures = {"estimate": found.params[-2:], "std_error": found.bse[-2:]}
    return pd.DataFrame({"stage": 1, "term": ["Intercept", "x"]} | figures)


def fragile(data):
    if data["x"][0] > 0.8:
        raise np.linalg.LinAlgError("Singular matrix")
    if data["x"][0] < -0.8:
        return dtr.fit(data.assign(arm="drug"), STAGES, surrogate="y_star", outcome="y")
    return pd.DataFrame({"term": ["x"], "estimate": np.nan if data["x"][0] > 0.4 else data["x"][1]})


@pytest.fixture(scope="module")
def race():
    return dtr.simulate(SCENARIO, 200, methods=["mle", "naive", by_statsmodels], seed=4)


def test_a_data_set_depends_on_the_seed_and_the_replicate_alone(race):
    expected = generate(np.random.default_rng([4, 17]), 1000, SCENARIO.parameters, {})
    data = SCENARIO.sample(4, 17)
    assert data[["x", "site", "arm"]].equals(expected[["x", "site", "arm"]])
    assert list(data["y"].notna()) == list(expected["validated"])
    alone = dtr.fit(data, STAGES, surrogate="y_star", outcome="y")
    rows = race.tidy().query("method == 'mle' and replicate == 17 and component == 'blip'")
    close(rows[["estimate", "std_error"]].T, [blips(alone), blips(alone, "std_error")])
    unbiased_with_coverage(race.summary().query("method == 'mle'"))


@pytest.mark.slow
def test_a_function_sees_the_same_data_as_the_others(race):
    summary, scores = race.summary().set_index("method"), race.prediction(2000).set_index("method")
    measures = ["bias", "empirical_se", "mean_se", "coverage"]
    close(summary.loc["by_statsmodels", measures], summary.loc["naive", measures])
    values = scores.query("measure == 'value'")["estimate"]
    close(values["by_statsmodels"], values["naive"])
    nodes, weights = np.polynomial.hermite_e.hermegauss(99)
    risks = [expit(nodes + west + 0.4 * np.abs(1 - nodes)) for west in (0, 0, 1)]
    best = scores.query("measure in ['value', 'regret']").loc["mle", "estimate"].sum()
    close(best, np.average(np.mean(risks, axis=0), weights=weights), 0.002)


def test_a_functions_exceptions_are_counted_by_cause():
    with pytest.warns(dtr.AnalysisWarning, match="fits failed .*LinAlgError said: Singular matrix"):
        study = dtr.simulate(SCENARIO, 40, methods=fragile)
    first = np.array([SCENARIO.sample(0, k)["x"][0] for k in range(40)])
    causes = {"LinAlgError": first > 0.8, "one_arm": first < -0.8}
    causes["not_finite"] = (first > 0.4) & (first <= 0.8)
    failures = study.failures().set_index("cause")
    assert failures["count"].to_dict() == {cause: hit.sum() for cause, hit in causes.items()}
    assert study.summary()[["term", "failed"]].to_numpy().tolist() == [
        ["x", failures["count"].sum()]
    ]
    assert study.table()["failed"][0] == f"fragile: {failures['count'].sum()}"
    with pytest.raises(np.linalg.LinAlgError):
        study.refit(int(failures["first_replicate"]["LinAlgError"]))


@pytest.mark.filterwarnings(QUIET)
def test_a_function_resumes_from_a_checkpoint_unless_it_has_changed(tmp_path):
    calls = []

    def counted(data):
        calls.append(1)
        return by_statsmodels(data)

    def run(count, function, **how):
        return dtr.simulate(SCENARIO, count, methods={"own": function, "fragile": fragile}, **how)

    run(20, counted, checkpoint=tmp_path, chunk_size=7)
    calls.clear()
    resumed = run(30, counted, checkpoint=tmp_path)
    assert len(calls) == 10 + 2 + 8  # The last ten are to tell whether anything has changed.
    pd.testing.assert_frame_equal(resumed.tidy(), run(30, counted).tidy())
    for edit in ("estimate = estimate + 0.1", "std_error = 2 * std_error"):
        with pytest.raises(dtr.InputError, match="now gives other numbers"):
            run(30, lambda data, edit=edit: counted(data).eval(edit), checkpoint=tmp_path)


def test_a_fit_and_its_table_are_scored_at_the_simulations_level():
    def fitted(data):
        return dtr.fit(data, STAGES, surrogate="y_star", outcome="y")

    methods = {"mle": "mle", "fit": fitted, "table": lambda data: fitted(data).tidy()}
    widths = dtr.simulate(SCENARIO, 5, methods=methods, level=0.8).summary()["width"]
    close(widths, np.tile(widths[:2], 3))


@pytest.mark.parametrize(
    ("treat", "message"),
    [
        (lambda rng, n, forced: forced["a"] if forced else rng.choice([0, 1], n), "other patients"),
        (lambda rng, n, forced: forced.get("A", rng.choice([0, 1], n)), "does not give the forced"),
    ],
)
def test_a_scenario_that_misuses_forced_scores_no_regime(treat, message):
    def careless(rng, n, _, forced):
        return {"a": treat(rng, n, forced), "x": rng.normal(size=n), "y": rng.random(n) < 0.5}

    design = {"truth": {(1, "Intercept"): 0}, "surrogate": None, "n": 200}
    study = dtr.simulate(dtr.Scenario.from_numpy(careless, [dtr.Stage("a", "x")], **design), 2)
    with pytest.raises(dtr.InputError, match=message):
        study.prediction()


def test_a_functions_own_defaults_and_text_parameters_reach_it():
    def own(rng, n, p, scale=3.0):
        return {"x": np.full(n, scale), "a": rng.choice(p["arms"], n), "law": [p["law"]] * n}

    scenario = dtr.Scenario.from_numpy(own, STAGES, parameters={"arms": ["A", "B"], "law": "t"})
    data = scenario.grid(law=["normal"])[0].sample()
    assert [set(data[name]) for name in data] == [{3}, {"A", "B"}, {"normal"}]
    with pytest.raises(dtr.InputError, match="Give law as a list"):
        scenario.grid(law="normal")


@pytest.mark.slow
def test_other_processes_give_the_same_numbers(race):
    methods = {"mle": "mle", "by_statsmodels": lambda data: by_statsmodels(data)}
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        there = dtr.simulate(SCENARIO, 30, methods=methods, seed=4, executor=pool, chunk_size=8)
    close(
        there.tidy()["estimate"],
        race.tidy().query("replicate < 30 and method != 'naive'")["estimate"],
    )


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (None, "must return a DataFrame"),
        (pd.DataFrame({"term": ["x"], "coef": 1.0}), "Its result has 'term', 'coef'"),
        (pd.DataFrame({"term": ["(Intercept)"], "estimate": 1.0}), "Did you mean 'Intercept'"),
        (pd.DataFrame({"term": ["x", "x"], "estimate": 1.0}), "twice"),
        (
            pd.DataFrame({"term": ["x"], "estimate": 1.0, "scale": "risk_difference"}),
            "another scale",
        ),
    ],
)
def test_a_result_of_the_wrong_form_stops_the_run(result, message):
    with pytest.raises(dtr.InputError, match=message):
        dtr.simulate(SCENARIO, 3, methods={"own": lambda _: result})


def imports_for_itself(key, n):
    from numpy.random import default_rng

    return default_rng(1).normal(size=n)


class Seeded:
    def __call__(self, key, n):
        return np.random.default_rng(1).normal(size=n)


@jax.jit
def compiled_noise(like):
    return like + np.random.default_rng().normal(size=like.shape)


@pytest.mark.parametrize(
    "column",
    [
        lambda key, n: np.random.normal(size=n),  # noqa: NPY002
        lambda key, n: np.random.default_rng(1).normal(size=n),
        lambda key, n: np.random.default_rng(1).random(n) < 0.5,
        lambda key, n: stats.norm.rvs(size=n, random_state=1),
        lambda key, n: random.random() + jax.random.normal(key, (n,)),
        lambda key, n: compiled_noise(jax.random.normal(key, (n,))),
        lambda key, n: key.normal(size=n),
        lambda key, n: np.random.default_rng(1).normal(size=10)[np.arange(n) % 10],
        imports_for_itself,
        Seeded(),
        lambda key, n: np.random.default_rng(key).normal(size=n),
    ],
)
def test_a_jax_scenario_that_draws_one_column_from_numpy_is_refused(column):
    def mixed(key, n, _):
        a, y = jax.random.bernoulli(key, 0.5, (2, n))
        return {"x": column(key, n), "a": a, "y": y}

    with pytest.raises(dtr.InputError, match="Scenario.from_numpy"):
        dtr.simulate(dtr.Scenario(mixed, [dtr.Stage("a", "x")], n=300, surrogate=None), 5)


def test_numpy_constants_are_no_random_draws():
    def fixed(key, n, _):
        return {"x": np.linspace(0, 1, n), "a": jax.random.normal(key, (n,))}

    close(dtr.Scenario(fixed, [dtr.Stage("a")], n=300).sample()["x"], np.linspace(0, 1, 300))


@pytest.mark.parametrize(("own", "message"), [(None, "two draws with the same"), (1, "same data")])
def test_a_numpy_scenario_must_use_its_generator(own, message):
    def careless(rng, n, p):
        return generate(np.random.default_rng(own), n, SCENARIO.parameters, {})

    with pytest.raises(dtr.InputError, match=message):
        dtr.simulate(dtr.Scenario.from_numpy(careless, STAGES), 5)


def test_rates_and_precision_against_a_reference(race):
    rates = race.summary("rates")
    assert rates[["term", "truth"]].to_numpy().tolist() == [["gamma10", 0.15], ["gamma01", 0.1]]
    unbiased_with_coverage(rates)
    rows = race.tidy().query("component == 'blip' and term == 'x'")
    mle, naive = (rows.query("method == @m")["estimate"].to_numpy() for m in ("mle", "naive"))
    found = race.summary(reference="mle").query("term == 'x'")
    close(found["relative_precision"][:2], [0, 100 * (mle.var() / naive.var() - 1)])
    again = np.random.default_rng(0).integers(200, size=(2000, 200))
    spread = np.std(100 * mle[again].var(axis=1) / naive[again].var(axis=1))
    assert found["relative_precision_mcse"].iloc[1] == pytest.approx(spread, rel=0.25)


def test_an_estimators_own_parameters():
    def with_mean(parameters, patient):
        residual = patient["surrogate"] - jax.nn.sigmoid(parameters["linear"])
        return {"linear": residual, "centre": patient["x"] - parameters["centre"]}

    own = dtr.Estimator("m", estimating_function=with_mean, parameters={"centre": 0}, columns=["x"])
    truth = SCENARIO.truth(SCENARIO.parameters) | {(0, "centre"): 0}
    summary = dtr.simulate(replace(SCENARIO, truth=truth), 100, methods=own).summary("parameters")
    unbiased_with_coverage(summary)
    close(summary["mean_se"], 1000**-0.5, 0.001)
    with pytest.warns(dtr.AnalysisWarning, match="no truth for \\(0, 'centre'\\)"):
        unknown = dtr.simulate(SCENARIO, 5, methods=own).summary("parameters")
    assert unknown[["bias", "coverage"]].isna().all(axis=None)


@pytest.mark.slow
def test_the_value_is_held_to_that_of_each_replicates_own_regime():
    study = dtr.simulate(SCENARIO, 60, methods=["mle", "naive"])
    mle, naive = study.summary("value").to_dict("records")
    close(mle["truth"], study.prediction().query("measure == 'value'")["estimate"].iloc[0], 0.002)
    assert abs(mle["bias"]) < 3.5 * mle["bias_mcse"]
    coverage_is_nominal(mle["coverage"], 60)
    close(naive["bias"], 0.15 - 0.25 * naive["truth"], 3.5 * naive["bias_mcse"])


def test_the_table_for_a_paper(race):
    table, row = race.table(), race.summary().query("method == 'naive'").iloc[1]
    assert list(table) == ["stage", "term", "truth", "mle", "naive", "by_statsmodels"]
    assert table["naive"][1] == f"{row['bias']:.3f} ({row['bias_mcse']:.3f})"
    with pytest.raises(dtr.InputError, match="needs reference="):
        race.table("relative_precision")


def test_a_grid_is_drawn_in_facets():
    grid = SCENARIO.grid(n=[500, 1000], gamma10=[0.1, 0.2, 0.3])
    study = dtr.simulate(grid, 10, methods=["naive"])
    panels = np.reshape(study.plot().axes, (4, 2))
    assert panels[1, 0].get_ylabel().split() == ["bias", "n", "=", "1000"]
    assert [tick.get_text() for tick in panels[1, 1].get_xticklabels()] == ["0.1", "0.2", "0.3"]
    expected = study.summary().query("n == 1000 and term == 'x'")["bias"]
    close(panels[1, 1].lines[0].get_ydata(), expected)
    for axes in panels.ravel():
        assert pd.Series(axes.lines[0].get_ydata()).between(*axes.get_ylim()).all()


def test_in_a_zip_plot_the_intervals_that_miss_are_at_the_top(race):
    axes = race.plot_zip(terms="x").axes[1]
    ends = np.array(axes.collections[0].get_segments())[:, :, 0]
    covers = ends.prod(axis=1) <= 0
    assert list(covers) == sorted(covers, reverse=True)
    close(covers.mean(), race.summary().query("method == 'naive' and term == 'x'")["coverage"])
