"""Analyses that use what 1.1.0 added: their numbers, warnings, summaries and reports' text."""

import html
import json
import re
import tempfile
import warnings
from pathlib import Path

import numpy as np
import released
from released import ROLES, STAGES

import jaxdtr as dtr


def smart():
    """A trial with responders, options that depend on the first arm, deaths and dropout."""
    data, rng = released.trial(), np.random.RandomState(11)
    n = len(data)
    data["id"] = [f"P{k}" for k in range(n)]
    data["first"] = np.where(data["a1"] > 0, "patch", "gum")
    other = np.where(data["a1"] > 0, "gum", "patch")
    data["second"] = np.where(data["a2"] > 0, "both", other)
    data["died"] = rng.rand(n) < 0.05
    data.loc[data["responded"] | data["died"], "second"] = None
    data.loc[data["died"] | (rng.rand(n) < 0.1 + 0.05 * data["z1"]), ["y", "y_star"]] = np.nan
    options = {"first == 'patch'": ["gum", "both"], "first == 'gum'": ["patch", "both"]}
    return data, [
        dtr.Stage("first", "x1 + z1", "z1"),
        dtr.Stage(
            "second",
            "x1 + z1*first + x2",
            "z2",
            eligible="not responded",
            options=options,
            settled={"died": 0},
        ),
    ]


def lines(text):
    """Without what differs between machines: versions, and how many steps a solver took."""
    text = re.sub(r"(jaxdtr|jax|numpy|pandas|formulaic) \d[\w.]*\w", r"\1", str(text))
    return [line for line in re.sub(r"in \d+ iterations", "in some", text).splitlines() if line]


def report_text(fit, **options):
    with tempfile.TemporaryDirectory() as folder:
        fit.report(path := Path(folder) / "report.html", **options)
        page = re.sub(r"<(style|svg)\b.*?</\1>", "", path.read_text("utf-8"), flags=re.DOTALL)
    page = re.sub(r"</(p|tr|h\d|li|div|figure)>", "\n", page.replace("\n", " "))
    return lines(html.unescape(re.sub(r" *(<[^>]*> *)+", " ", page)))


def described(fit):
    return {
        "tidy": fit.tidy(),
        "rates": fit.rates,
        "loglik": fit.loglik,
        "n_obs": fit.n_obs,
        "settings": json.dumps(fit.settings, sort_keys=True),
        "notes": fit.notes,
        "rules": fit.rules(),
        "summary": lines(fit),
    }


def likelihood():
    data = released.trial()
    fit = dtr.fit(data, STAGES, **ROLES)
    boot = fit.bootstrap(40, seed=3)
    return described(fit) | {
        "predict": fit.predict(data.head(), level=0.9),
        "constant_rates": fit.test_constant_rates(),
        "calibration": fit.calibration(4),
        "residuals": fit.residuals().head(),
        "bootstrap": boot.tidy(),
        "bootstrap summary": lines(boot),
    }


def naive_validation_and_ordinary():
    data = released.trial()
    fits = {m: dtr.fit(data, STAGES, **ROLES, method=m) for m in ("naive", "validation")}
    fits["ordinary"] = dtr.fit(data, STAGES, outcome="y_all", pseudo_outcome="probability")
    return {name: described(fit) for name, fit in fits.items()} | {"table": dtr.compare(fits)}


def design_based():
    fit = dtr.fit(released.trial(), STAGES, **ROLES, method="design_based", validation_chance=0.35)
    return described(fit) | {"calibration": fit.calibration(4)}


def g_estimation():
    options = {"learning": "g_estimation", "propensity": ["x1", "x2"]}
    fit = dtr.fit(data := released.trial(), STAGES, **ROLES, **options)
    return described(fit) | {"recommend": fit.recommend(data.head(), 2)}


def trial_with_dropout():
    data, stages = smart()
    fit = dtr.fit(data, stages, **ROLES, dropout=["z1", "z1"], patient="id")
    return described(fit) | {"followed": fit.followed().head(12), "dropped": fit.dropped}


def clusters_and_missing_codes():
    data = released.trial()
    data.loc[::50, "x2"] = -99
    return described(dtr.fit(data, STAGES, **ROLES, cluster="site", missing_values={"x2": [-99]}))


def report_of_the_likelihood():
    fit = dtr.fit(released.trial(), STAGES, **ROLES)
    return {
        "effects": fit.effects(2, by="z2"),
        "report": report_text(fit, bootstrap=fit.bootstrap(40, seed=3)),
    }


def report_of_a_design_based_trial():
    data, stages = smart()
    fit = dtr.fit(data, stages, **ROLES, method="design_based", dropout=True)
    return described(fit) | {"report": report_text(fit, propensity=0.5)}


def report_of_g_estimation():
    fit = dtr.fit(released.trial(), STAGES, **ROLES, learning="g_estimation")
    return {"effects": fit.effects(), "report": report_text(fit)}


def a_rate_that_seems_zero():
    data = released.trial().head(400)
    data["y_star"] = data["y_star"].where(data["y_all"] == 0, 1)
    data.loc[120:, "y"] = np.nan
    fit = dtr.fit(data, STAGES[1], **ROLES)
    value = fit.value(folds=2, fixed=True)
    return described(fit) | {"effects": fit.effects(), "value": value}


def uncertain_rates():
    data, roles = released.trial(), {"surrogate": "y_star", "seed": 5}
    grid = dtr.sensitivity(data, STAGES, **roles, specificity=[0.85, 0.95], bootstrap=20)
    drawn = dtr.bias_analysis(data, STAGES, **roles, gamma10=dtr.Beta(15, 85), replicates=30)
    found = {"grid": grid.tidy(), "grid summary": lines(grid), "changes": grid.changes()}
    return found | {"drawn": drawn.tidy(), "drawn summary": lines(drawn)}


def planning():
    fit = dtr.fit(released.trial(), STAGES, **ROLES)
    plan = dtr.plan(fit, effects={"stage2.blip.z2": 0.3})
    return {
        "precision": plan.precision(800, [0.2, {1: 0.5, 0: 0.1}]),
        "cheapest": plan.cheapest("stage2.blip.z2", check_cost=3).drop(columns="power"),
        "summary": lines(plan),
        "next": fit.verify_next(100, "stage2.blip.z2", seed=1).head(30),
    }


def simulation():
    methods = {"design": "design_based", "g": {"learning": "g_estimation"}}
    study = dtr.simulate(dtr.scenarios.one_stage(n=500), 4, methods=methods, seed=2, bootstrap=20)
    return {"tidy": study.tidy(), "summary": lines(study)}


QUICK = (
    likelihood,
    naive_validation_and_ordinary,
    design_based,
    g_estimation,
    trial_with_dropout,
    clusters_and_missing_codes,
    report_of_the_likelihood,
)
SLOW = {
    analysis.__name__: analysis
    for analysis in (
        report_of_a_design_based_trial,
        report_of_g_estimation,
        a_rate_that_seems_zero,
        uncertain_rates,
        planning,
        simulation,
    )
}
ANALYSES = {analysis.__name__: analysis for analysis in QUICK} | SLOW


def run(name):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", dtr.AnalysisWarning)
        result = ANALYSES[name]()
    said = [str(each.message) for each in caught if each.category is dtr.AnalysisWarning]
    return result | {"warnings": said}


if __name__ == "__main__":
    pinned = {
        "surface": released.surface(),
        "flags": released.flags(),
        "status": {status.name: status.value for status in dtr.core.Status},
        "numbers": {name: released.flattened(run(name)) for name in ANALYSES},
    }
    # A line for each list, so that the file is short enough to read.
    text = json.dumps(pinned, indent=1, ensure_ascii=False)
    print(re.sub(r"\n {4,}|\n {3}(?=[\]}])", " ", text))
