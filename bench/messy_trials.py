"""Small, messy trials: missing covariates, a test that errs, and outcomes missing for a reason."""

import multiprocessing
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache, partial
from typing import Any

import designs
import numpy as np
import pandas as pd
from scipy.special import expit

import jaxdtr as dtr

REPLICATES, IMPUTATIONS = 500, 10
FEWER = 300  # where each data set has a value too
Row = dict[str, Any]
LOST, REFUSED = np.exp(-0.8), (3 / 7) ** 2  # odds ratios
_GAPS = {"ftnd": 0.08, "education": 0.07, "depressed": 0.12, "partner": 0.08, "motivation": 0.1}
_HISTORY = "age + ftnd + education + depressed + partner + motivation"
STAGES = [
    dtr.Stage("first", _HISTORY, "ftnd"),
    dtr.Stage(
        "second", f"{_HISTORY} + first*ftnd", "ftnd", eligible="responded == 0", treated="augment"
    ),
]
RIGHT = {
    "outcome": "cotinine",
    "rates": dtr.Rates(gamma01=0),
    "penalty": "small_trial",
    "reference": dtr.Rates(sensitivity=0.95, specificity=0.94),
    "not_at_random": dtr.NotAtRandom(LOST, REFUSED, asked="y_star == 1"),
    "missing": dtr.Impute(IMPUTATIONS),
    "pseudo_outcome": "probability",
}


def smoking(rng: np.random.Generator, n: int, parameters: Any, forced: Any = None) -> Any:
    """Patch or varenicline; those still smoking at six weeks then continue or augment it.

    With the parameter `is_clean`, nothing is missing and the true outcome is `y` for everyone.
    """

    def happens(chance: Any) -> np.ndarray:
        return rng.random(n) < chance

    age, ftnd = rng.normal(48, 12, n).round(), rng.normal(5, 2.1, n).round().clip(0, 10)
    motivation, education = rng.normal(7.5, 1.7, n).round().clip(1, 10), rng.integers(3, size=n)
    depressed, partner, is_varenicline, is_augmented = map(happens, (0.25, 0.4, 0.5, 0.5))
    is_varenicline = np.full(n, forced["first"] == "varenicline") if forced else is_varenicline
    is_augmented = np.full(n, forced["second"] == "augment") if forced else is_augmented
    dependence, ageing = (ftnd - 5) / 2, (age - 48) / 50
    outlook = 0.15 * (motivation - 7.5) - 0.35 * dependence - 0.3 * depressed - 0.3 * partner
    outlook += np.array([0, 0.2, -0.2])[education]
    responded, luck = happens(expit(outlook - 0.7 + 0.55 * is_varenicline)), rng.logistic(size=n)
    unaided = outlook + 0.2 * is_varenicline + np.where(responded, 0.3, -1.9)
    gain = ~responded * (0.55 + 0.45 * dependence)
    y, y_at_best = luck < unaided + is_augmented * gain, luck < unaided + gain.clip(0)
    frame = pd.DataFrame(
        {
            "age": age,
            "ftnd": ftnd,
            "education": np.array(["school", "college", "degree"])[education],
            "depressed": 1.0 * depressed,
            "partner": 1.0 * partner,
            "motivation": motivation,
            "first": np.where(is_varenicline, "varenicline", "patch"),
            "responded": 1.0 * responded,
            "second": pd.Series(np.where(is_augmented, "augment", "continue")).mask(responded),
            "y": 1.0 * y,
        }
    )
    if parameters.get("is_clean"):
        return frame
    leaving = 0.3 * dependence - ageing
    is_early = happens(expit(leaving - 2.4 + np.log(LOST) * y_at_best))
    is_lost = is_early | happens(expit(leaving - 1.6 - 0.5 * responded + np.log(LOST) * y))
    claims, passes = y | happens(0.12), happens(np.where(y, 0.95, 0.06))
    is_tested = claims & ~is_lost & happens(np.where(y, 0.7, 0.3))
    frame[["responded", "second"]] = frame[["responded", "second"]].mask(
        pd.Series(is_early), axis=0
    )
    for name, share in _GAPS.items():  # Those who say that they still smoke skip more questions.
        is_blank = happens(share * np.where(claims & ~is_lost, 0.5, 1.25))
        frame[name] = frame[name].mask(is_blank & parameters.get("has_gaps", True))
    recorded = {
        "y_star": np.where(is_lost, np.nan, claims),
        "cotinine": np.where(is_tested, passes, np.nan),
    }
    return frame.assign(**recorded)


@cache
def _smoking_truth() -> dict[tuple[int, str], float]:
    everyone = smoking(np.random.default_rng(0), 1_000_000, {"is_clean": True})
    fit = designs.fit(everyone, STAGES, outcome="y", pseudo_outcome="probability")
    first = fit.tidy().query("component == 'blip' and stage == 1")
    second = {(2, "Intercept"): (0.55 - 0.45 * 2.5) / 2, (2, "ftnd"): 0.45 / 4}
    return {(1, row.term): row.estimate for row in first.itertuples()} | second


def workers() -> ProcessPoolExecutor:
    quiet = partial(warnings.simplefilter, "ignore", dtr.AnalysisWarning)
    return ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"), initializer=quiet)


def _rows(scenario: dtr.Scenario, methods: dict[str, Any], **labels: Any) -> Iterator[Row]:
    with workers() as pool:
        summary = dtr.simulate(scenario, REPLICATES, methods=methods, executor=pool).summary()
    for name, own in summary.groupby("method", sort=False):
        worst = own.loc[(own["bias"] / own["empirical_se"]).abs().idxmax()]
        ends = own["coverage"].agg(["min", "max"])
        yield labels | {
            "Analysis": name,
            "Largest bias, in SEs": f"{worst['bias'] / worst['empirical_se']:.2f}",
            "Of": f"stage {worst['stage']}, {worst['term']}",
            "Coverage, %": " to ".join(dict.fromkeys(f"{100 * share:.1f}" for share in ends)),
            "RMSE": f"{np.sqrt((own['rmse'] ** 2).mean()):.3f}",
            "Failed fits": worst["failed"],
        }


def messy_smoking() -> Iterator[Row]:
    by_stage = {"missing": "by_stage"}
    plain = by_stage | dict.fromkeys(["penalty", "reference", "not_at_random"])
    for n in (200, 500):
        scenario = dtr.Scenario.from_numpy(
            smoking, STAGES, n=n, truth=_smoking_truth(), options=RIGHT
        )
        methods = {"all four options": {}, "*not imputed*": by_stage, "*none of them*": plain}
        yield from _rows(scenario, methods, n=n)
        whole = replace(scenario, parameters={"has_gaps": False})
        yield from _rows(whole, {"if no covariate were missing": by_stage}, n=n)


def _patch_alone(options: dict[str, Any], n: int, replicate: int) -> pd.DataFrame | None:
    """An analysis that does not impute is given every covariate, to show its other faults."""
    data = smoking(np.random.default_rng([0, replicate]), n, {"has_gaps": "missing" not in options})
    regimes = {"continue": ["patch", "continue"], "augment": ["patch", "augment"]}
    try:
        fit = designs.fit(data, STAGES, surrogate="y_star", **RIGHT | options)
        return fit.value(regimes, estimator="doubly_robust", propensity=0.5).iloc[[0, 2]]
    except dtr.FitError:
        return None


def _covers(table: pd.DataFrame) -> str:
    return f"{100 * table['truth'].between(table['conf_low'], table['conf_high']).mean():.1f}"


def messy_values() -> Iterator[Row]:
    """The quit rate on the patch alone, and what it lacks of that with augmenting."""
    clean = partial(smoking, n=2_000_000, parameters={"is_clean": True})
    forced = ({"first": "patch", "second": arm} for arm in ("continue", "augment"))
    alone, augmented = (clean(np.random.default_rng(0), forced=each)["y"].mean() for each in forced)
    by_stage = {"missing": "by_stage"}
    analyses = {
        "all four options": {},
        "*gaps at random*": by_stage | {"not_at_random": None},
        "*Russell Standard*": by_stage
        | {"not_at_random": dtr.NotAtRandom(0, 0, asked="y_star == 1")},
        "*none of them*": by_stage | dict.fromkeys(["penalty", "reference", "not_at_random"]),
    }
    for n, name in [(200, "all four options"), *((500, name) for name in analyses)]:
        with workers() as pool:
            found = list(pool.map(partial(_patch_alone, analyses[name], n), range(FEWER)))
        table = pd.concat(found)
        row: Row = {"n": n, "Analysis": name}
        for label, position, truth in ("Quit rate", 0, alone), ("Difference", 2, alone - augmented):
            own = table.loc[[position]].assign(truth=truth)
            error = 100 * (own["estimate"] - truth)
            row[f"{label}: bias (SD), points"] = f"{error.mean():.1f} ({error.std():.1f})"
            row[f"{label}: coverage, %"] = _covers(own)
        yield row | {"Failed": sum(each is None for each in found)}


def tailored(rng: np.random.Generator, n: int, parameters: Any) -> Any:
    """Two decisions. A number, a yes/no column and a category tailor the second, and have gaps."""
    arms, x, is_male = np.arange(parameters["arms"]), rng.normal(size=n), rng.random(n) < 0.5
    a1, a2, kind = rng.choice(arms, n), rng.choice([-1, 1], n), rng.integers(3, size=n)
    blip = 0.2 + 0.5 * x - 0.6 * is_male + np.array([0, 0.6, -0.6])[kind]
    y = rng.logistic(size=n) < 0.4 * x + 0.3 * (a1 > 0) + a2 * blip
    y_star = y ^ (rng.random(n) < 0.1)
    frame = pd.DataFrame({"x": x, "male": 1.0 * is_male, "kind": np.array(list("abc"))[kind]})
    chance = np.where(y_star & (a2 == 1), 0.05, 0.25)[:, None] * parameters["has_gaps"]
    recorded = {"y": y, "y_star": y_star, "validated": rng.random(n) < 0.3}
    return frame.mask(rng.random((n, 3)) < chance).assign(a1=a1, a2=a2, **recorded)


def imputation() -> Iterator[Row]:
    terms = "x + male + kind"
    stages = [dtr.Stage("a1"), dtr.Stage("a2", f"{terms} + a1", terms)]
    small, imputed = {"penalty": "small_trial"}, {"missing": dtr.Impute(IMPUTATIONS)}
    robust = {"learning": "g_estimation", "propensity": [None, 0.5]}
    for n, arms, name, options in (
        (600, 2, "Q-learning", small),
        (600, 2, "design-based", small | {"method": "design_based"}),
        (600, 2, "G-estimation", robust),
        (200, 5, "Q-learning, 10 sequences of 20", small),
    ):
        whole = dtr.Scenario.from_numpy(
            tailored, stages, n=n, parameters={"arms": arms, "has_gaps": False}, options=options
        )
        blips = dtr.simulate(whole, 1, methods={name: {}}).summary()
        truth = {(row.stage, row.term): row.truth for row in blips.itertuples()}
        scenario = replace(whole, parameters={"arms": arms, "has_gaps": True}, truth=truth)
        yield from _rows(scenario, {"imputed": imputed, "*complete cases*": {}}, Fit=name, n=n)
        yield from _rows(replace(whole, truth=truth), {"if no gaps": {}}, Fit=name, n=n)


def tested(rng: np.random.Generator, n: int, parameters: Any) -> Any:
    """Half are tested. The test passes a tenth of failures, but more of those who claim success."""
    x, a = rng.normal(size=n), rng.choice([-1, 1], n)
    y = rng.logistic(size=n) < 0.5 * x - 0.5 + 0.5 * a
    y_star, of_claimants = np.where(y, rng.random(n) > 0.05, rng.random(n) < 0.15), parameters["f"]
    of_others = (0.1 - 0.15 * of_claimants) / 0.85
    passes = rng.random(n) < np.where(y, 0.95, np.where(y_star, of_claimants, of_others))
    return {
        "x": x,
        "a": a,
        "y": y,
        "y_star": y_star,
        "test": np.where(rng.random(n) < 0.5, passes, np.nan),
    }


def reference_tests() -> Iterator[Row]:
    known, table = dtr.Rates(0.1, 0.05), dtr.Rates(external=[[90, 10], [5, 95]])
    methods = {
        "*test as truth*": {},
        "known rates": {"reference": known},
        "table of 200": {"reference": table},
        "design-based": {"reference": known, "method": "design_based"},
        "design-based, table of 200": {"reference": table, "method": "design_based"},
    }
    for errors, passed in ("independent", 0.1), ("false claimants pass 40%", 0.4):
        options = {"outcome": "test", "penalty": "small_trial"}
        scenario = dtr.Scenario.from_numpy(
            tested,
            [dtr.Stage("a", "x")],
            n=600,
            parameters={"f": passed},
            options=options,
            truth={(1, "Intercept"): 0.5},
        )
        for row in _rows(scenario, methods, Errors=errors):
            yield {name: cell for name, cell in row.items() if name != "Of"}


_CANDIDATES = [f"x{k}" for k in range(15)]
_TAILORING = {"none": [], "two strong": [0.5, 0.5], "many small": [0.18] * 15}


def _candidates(
    n: int, slopes: list[float], replicate: int
) -> tuple[pd.DataFrame, Callable[..., Any]]:
    """The patients, and their chance of success as a function of their arms."""
    rng = np.random.default_rng([1, replicate])
    x, a = rng.normal(size=(n, len(_CANDIDATES))), rng.choice([-1, 1], n)

    def chance(arms: Any) -> Any:
        return expit(0.4 * x[:, -1] - 0.3 + arms * (0.25 + x[:, : len(slopes)] @ slopes))

    y = rng.random(n) < chance(a)
    recorded = {"y_star": y ^ (rng.random(n) < 0.15), "y": np.where(rng.random(n) < 0.3, y, np.nan)}
    return pd.DataFrame(x, columns=_CANDIDATES).assign(a=a, **recorded), chance


def _regrets(slopes: list[float], replicate: int) -> dict[str, float]:
    data, (new, chance) = _candidates(300, slopes, replicate)[0], _candidates(20_000, slopes, 10**6)
    terms, roles = " + ".join(_CANDIDATES), {"surrogate": "y_star", "outcome": "y"}
    ridge, values = dtr.methods.ridge(), {}
    for name, blip, method in (
        ("One size", "1", "mle"),
        ("Full", terms, "mle"),
        ("Ridge", terms, ridge),
    ):
        fit = designs.fit(
            data, dtr.Stage("a", terms, blip), **roles, method=method, penalty="small_trial"
        )
        values[name] = chance(fit.recommend(new)["treatment"].to_numpy(float)).mean()
    value = fit.value(estimator="doubly_robust", propensity=0.5).iloc[0]
    best = np.maximum(chance(1), chance(-1)).mean()
    limits = value[["estimate", "conf_low", "conf_high"]].to_dict() | {"truth": values["Ridge"]}
    return {name: best - own for name, own in values.items()} | limits


def ridge() -> Iterator[Row]:
    for name, slopes in _TAILORING.items():
        with workers() as pool:
            table = pd.DataFrame(pool.map(partial(_regrets, slopes), range(FEWER)))
        regrets = {
            f"Regret: {k.lower()}": f"{100 * table[k].mean():.1f}" for k in table.columns[:3]
        }
        yield (
            {"True tailoring": name}
            | regrets
            | {
                "Ridge's value: bias": f"{100 * (table['estimate'] - table['truth']).mean():.1f}",
                "Its coverage, %": _covers(table),
            }
        )


SECTIONS = messy_smoking, messy_values, imputation, reference_tests, ridge
