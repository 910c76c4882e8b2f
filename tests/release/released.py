"""What a release promises: its public surface, and its numbers for some clean analyses.

``tests/stored/release-1.0.0.json`` is what this module gave on ae99cb8. The file for 1.1.0 is what
``python tests/release/analyses_1_1.py`` printed on ce26459.
"""

import inspect

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxdtr as dtr
from jaxdtr._cli.main import main

ROLES = {"surrogate": "y_star", "outcome": "y"}
STAGES = [dtr.Stage("a1", "x1 + z1", "z1"), dtr.Stage("a2", "x1 + z1*a1 + x2", "z2 + a1")]


def signature(function):
    """Each parameter's name, kind and, if it is a plain value, default."""

    def default(parameter):
        if parameter.default is inspect.Parameter.empty:
            return "required"
        is_plain = isinstance(parameter.default, str | int | float | tuple | None)
        return repr(parameter.default) if is_plain else "an object"

    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p)] for p in parameters]


def public_objects():
    found = {name: getattr(dtr, name) for name in dtr.__all__}
    for module in ("core", "scenarios", "datasets"):
        home = found.pop(module)
        found |= {f"{module}.{name}": getattr(home, name) for name in home.__all__}
    for name, owner in list(found.items()):
        ours = [c for c in getattr(owner, "__mro__", ()) if c.__module__.startswith("jaxdtr")]
        members = {member for c in ours for member in vars(c) if not member.startswith("_")}
        found |= {f"{name}.{member}": getattr(owner, member) for member in sorted(members)}
    return found


def surface():
    """Results are made only by jaxdtr, so their constructors are no part of it."""
    results = ("Fit", "Regime", "Bootstrap", "Sensitivity", "BiasAnalysis", "Simulation", "Plan")

    def takes_arguments(name, thing):
        if inspect.isclass(thing):
            return name not in (*results, "core.Status") and not issubclass(thing, Exception)
        return inspect.isfunction(thing) and not name.endswith(".probability")

    return {
        name: signature(thing) if takes_arguments(name, thing) else None
        for name, thing in public_objects().items()
    }


def flags():
    def describe(parameter):
        is_plain = isinstance(parameter.default, str | int | float)
        return {
            "spellings": [*parameter.opts, *parameter.secondary_opts],
            "choices": list(getattr(parameter.type, "choices", [])),
            "multiple": parameter.multiple,
            "default": parameter.default if is_plain and parameter.default is not False else None,
        }

    return {
        f"{name} {parameter.name}": describe(parameter)
        for name, command in main.commands.items()
        for parameter in command.params
    }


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
        "rules": fit.rules(),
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


ANALYSES = {
    analysis.__name__: analysis
    for analysis in (
        corrected,
        bootstrapped,
        naive_and_validation,
        ordinary_with_values,
        eligibility_arms_and_weights,
        clustered,
        rate_formulas,
        external_table_and_penalty,
        repeated_readings,
        nhefs_sensitivity,
        simulated,
    )
}


def flattened(result, path=""):
    """Each column or value of a result under its own name, as a list of JSON values."""
    if isinstance(result, dict | pd.DataFrame):
        parts = [flattened(part, f"{path}/{name}") for name, part in result.items()]
        return {name: values for part in parts for name, values in part.items()}
    cells = pd.Series(result if np.ndim(result) else [result]).astype(object)
    return {path: [None if pd.isna(cell) else cell for cell in cells.tolist()]}
