"""Clean analyses, written as the manual shows, whose released numbers are in numbers.json."""

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxdtr as dtr

ROLES = {"surrogate": "y_star", "outcome": "y"}
STAGES = [dtr.Stage("a1", "x1 + z1", "z1"), dtr.Stage("a2", "x1 + z1*a1 + x2", "z2 + a1")]


def trial():
    """From NumPy's frozen generator, so that it is the same in every environment."""
    rng, n = np.random.RandomState(2026), 1500

    def sign(chance):
        return np.where(rng.rand(n) < chance, 1, -1)

    x1, z1, z2 = rng.randn(n), sign(0.5), sign(0.5)
    a1, x2 = sign(expit(0.4 * x1)), 0.5 * x1 + rng.randn(n)
    a2, third = sign(expit(0.4 * x2)), rng.choice(["low", "mid", "high"], n)
    y = 1 * (rng.rand(n) < expit(x1 - 0.5 * a1 + x2 + (0.25 + 0.5 * z2 + 0.5 * a1) * a2))
    readings = {name: np.where(rng.rand(n) < 0.15, 1 - y, y) for name in ("y_star", "s2", "s3")}
    history = {"x1": x1, "z1": z1, "a1": a1, "x2": x2, "z2": z2, "a2": a2, "dose": third}
    return pd.DataFrame(history | readings).assign(
        y=np.where(rng.rand(n) < 0.35, y, np.nan),
        y_all=y,
        w=rng.uniform(0.5, 2, n),
        site=np.arange(n) % 60,
        region=rng.choice(["north", "south", "west"], n),
        responded=rng.rand(n) < 0.35,
    )


def _fit(fit):
    return {"tidy": fit.tidy(), "rates": fit.rates, "loglik": fit.loglik, "n_obs": fit.n_obs}


def corrected():
    data = trial()
    fit = dtr.fit(data, STAGES, **ROLES)
    return _fit(fit) | {
        "covariance": fit.covariance,
        "recommend": fit.recommend(data.head(), 2),
        "predict": fit.predict(data.head()),
        "tailoring": fit.test_tailoring(),
        "profile": fit.profile(["stage2.blip.z2", "gamma10"]),
        "plug_in": fit.value([1, -1], estimator="plug_in"),
    }


def bootstrapped():
    boot = dtr.fit(trial(), STAGES, **ROLES).bootstrap(40, seed=3)
    return {"draws": boot.draws.head(8), "percentile": boot.tidy(interval="percentile")}


def naive_and_validation():
    fits = {m: dtr.fit(trial(), STAGES, **ROLES, method=m) for m in ("naive", "validation")}
    return {method: fit.tidy() for method, fit in fits.items()}


def ordinary_with_values():
    fit = dtr.fit(trial(), STAGES, outcome="y_all", pseudo_outcome="probability")
    return _fit(fit) | {"value": fit.value({"estimated": None, "always 1": [1, 1]})}


def eligibility_arms_and_weights():
    data = trial()
    data["dose"] = data["dose"].mask(data["responded"])
    second = dtr.Stage("dose", "x1 + z1*a1 + C(region)", "x2", eligible="not responded")
    return _fit(dtr.fit(data, [STAGES[0], second], **ROLES, weights="w", good_outcome=0))


def clustered():
    return dtr.fit(trial(), STAGES, **ROLES, cluster="site").tidy()[["term", "estimate"]]


def rate_formulas():
    fit = dtr.fit(trial(), STAGES, **ROLES, rates=dtr.Rates("x1", "a2"))
    return _fit(fit) | {"extras": fit.extra_parameters, "test": fit.test_constant_rates()}


def external_table_and_penalty():
    rates = dtr.Rates(external=[[170, 30], [28, 172]])
    return _fit(dtr.fit(trial(), STAGES, surrogate="y_star", rates=rates, penalty=True))


def repeated_readings():
    return _fit(dtr.fit(trial(), STAGES, surrogate=["y_star", "s2", "s3"]))


def nhefs_sensitivity():
    stage = dtr.Stage("exercises", "cr(age, df=3) + sex + C(active)", "I(smokeintensity > 20)")
    return dtr.sensitivity(dtr.datasets.nhefs(), stage, surrogate="qsmk", gamma10=[0, 0.075]).tidy()


def simulated():
    study = dtr.simulate(dtr.scenarios.one_stage(n=500), 4, methods=["mle"], seed=2)
    return study.tidy()[["replicate", "term", "estimate", "std_error"]]


def smart():
    """A trial with responders, options that depend on the first arm, deaths and dropout."""
    data, rng = trial(), np.random.RandomState(11)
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


def likelihood():
    data = trial()
    fit = dtr.fit(data, STAGES, **ROLES)
    boot = fit.bootstrap(40, seed=3)
    return _fit(fit) | {
        "predict": fit.predict(data.head(), level=0.9),
        "constant_rates": fit.test_constant_rates(),
        "calibration": fit.calibration(4),
        "residuals": fit.residuals().head(),
        "bootstrap": boot.tidy(),
    }


def naive_validation_and_ordinary():
    data = trial()
    fits = {m: dtr.fit(data, STAGES, **ROLES, method=m) for m in ("naive", "validation")}
    fits["ordinary"] = dtr.fit(data, STAGES, outcome="y_all", pseudo_outcome="probability")
    return {name: _fit(fit) for name, fit in fits.items()} | {"table": dtr.compare(fits)}


def design_based():
    fit = dtr.fit(trial(), STAGES, **ROLES, method="design_based", validation_chance=0.35)
    return _fit(fit) | {"calibration": fit.calibration(4)}


def g_estimation():
    options = {"learning": "g_estimation", "propensity": ["x1", "x2"]}
    fit = dtr.fit(data := trial(), STAGES, **ROLES, **options)
    return _fit(fit) | {"recommend": fit.recommend(data.head(), 2)}


def trial_with_dropout():
    data, stages = smart()
    fit = dtr.fit(data, stages, **ROLES, dropout=["z1", "z1"], patient="id")
    return _fit(fit) | {"followed": fit.followed().head(12), "dropped": fit.dropped}


def clusters_and_missing_codes():
    data = trial()
    data.loc[::50, "x2"] = -99
    return _fit(dtr.fit(data, STAGES, **ROLES, cluster="site", missing_values={"x2": [-99]}))


def questions_of_the_likelihood():
    fit = dtr.fit(trial(), STAGES, **ROLES)
    return {
        "effects": fit.effects(2, by="z2"),
        "value": fit.value(fixed=True),
    }


def questions_of_a_design_based_trial():
    data, stages = smart()
    accept = "propensity_contradicted"  # Its arms depend on a covariate, which 1.2.0 did not see.
    fit = dtr.fit(data, stages, **ROLES, method="design_based", dropout=True, accept=accept)
    return _fit(fit) | {
        "value": fit.value(fixed=True, propensity=0.5),
        "main": fit.main_effects(propensity=0.5),
    }


def questions_of_g_estimation():
    fit = dtr.fit(trial(), STAGES, **ROLES, learning="g_estimation")
    return {"effects": fit.effects(), "value": fit.value(fixed=True)}


def a_rate_that_seems_zero():
    data = trial().head(400)
    data["y_star"] = data["y_star"].where(data["y_all"] == 0, 1)
    data.loc[120:, "y"] = np.nan
    fit = dtr.fit(data, STAGES[1], **ROLES)
    value = fit.value(folds=2, fixed=True)
    return _fit(fit) | {"effects": fit.effects(), "value": value}


def uncertain_rates():
    data, roles = trial(), {"surrogate": "y_star", "seed": 5}
    grid = dtr.sensitivity(data, STAGES, **roles, specificity=[0.85, 0.95], bootstrap=20)
    drawn = dtr.bias_analysis(data, STAGES, **roles, gamma10=dtr.Beta(15, 85), replicates=30)
    return {"grid": grid.tidy(), "changes": grid.changes(), "drawn": drawn.tidy()}


def planning():
    fit = dtr.fit(trial(), STAGES, **ROLES)
    plan = dtr.plan(fit, effects={"stage2.blip.z2": 0.3})
    return {
        "precision": plan.precision(800, [0.2, {1: 0.5, 0: 0.1}]),
        "cheapest": plan.cheapest("stage2.blip.z2", check_cost=3).drop(columns="power"),
        "next": fit.verify_next(100, "stage2.blip.z2", seed=1).head(30),
    }


def simulation():
    methods = {"design": "design_based", "g": {"learning": "g_estimation"}}
    study = dtr.simulate(dtr.scenarios.one_stage(n=500), 4, methods=methods, seed=2, bootstrap=20)
    return {"tidy": study.tidy()}
