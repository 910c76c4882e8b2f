"""The tables of Liu and He, computed afresh and set beside the printed figures."""

from dataclasses import dataclass
from importlib.resources import files
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr import datasets, scenarios
from jaxdtr._fit.intervals import blips_only
from jaxdtr._model.options.stage import Stage
from jaxdtr._results.sensitivity import sensitivity
from jaxdtr._simulation.running import simulate

NHEFS_STAGE = Stage(
    "exercises",
    treatment_free=(
        "scale(age) + sex + race + scale(bmi) + scale(log(sbp - 50)) + C(active) + "
        "scale(cholesterol) + scale(wt71) + diabetes + scale(smokeyrs) + scale(smokeintensity)"
    ),
    blip="diabetes + scale(smokeintensity)",
)
PAPER_REPLICATES, PAPER_RESAMPLES = 500, 200
CELL = ["n", "validation_ratio", "gamma10", "method"]
_RATIOS, _RATES = (0.3, 0.5), (0.1, 0.2, 0.3)


@dataclass(frozen=True)
class Size:
    """How much to simulate, and how. With no `resamples`, coverage is of sandwich intervals."""

    replicates: int
    resamples: int
    seed: int = 0
    checkpoint: Path | None = None
    progress: bool | None = None

    def options(self, name: str) -> dict[str, Any]:
        folder = self.checkpoint and self.checkpoint / name
        return {
            "bootstrap": self.resamples,
            "seed": self.seed,
            "checkpoint": folder,
            "progress": self.progress,
        }


def _printed(name: str) -> pd.DataFrame:
    with (files(__package__) / f"printed_{name}.csv").open() as file:
        return pd.read_csv(file)


def _studies(design: Any, sizes: tuple[int, ...], size: Size) -> list[Any]:
    """Two simulation studies: of the validation estimator, and of the naive one and the MLE.

    The validation estimator never sees the surrogate, so it is run at rates of 0 alone.
    """

    def study(rates: tuple[float, ...], methods: list[str]) -> Any:
        grid = product(sizes, _RATIOS, rates)
        cells = [design(n, validation_ratio=v, gamma10=g, gamma01=g) for n, v, g in grid]
        options = size.options(f"{design.__name__}-{methods[-1]}")
        # The paper's coverage is of percentile intervals.
        return simulate(cells, size.replicates, methods=methods, interval="percentile", **options)

    return [study((0.0,), ["validation"]), study(_RATES, ["naive", "mle"])]


def _by_measure(summary: pd.DataFrame, keys: list[str], sources: dict[str, str]) -> pd.DataFrame:
    """A summary in long form. `sources` gives the summary's column for each measure."""
    parts = [
        summary[[*keys, "failed"]].assign(
            measure=name,
            printed=summary.get(f"{name}_printed", np.nan),
            ours=summary[source],
            mcse=summary[f"{source}_mcse"],
        )
        for name, source in sources.items()
    ]
    return pd.concat(parts).sort_index(kind="stable")


def _estimation(table: int, studies: list[Any], size: Size) -> pd.DataFrame:
    ours = pd.concat([study.summary() for study in studies])
    printed = _printed("estimation").query(f"table == {table}")
    keys = [*CELL, "stage", "term"]
    both = printed.merge(ours, on=keys, suffixes=("_printed", ""), validate="one_to_one")
    sources = {name: name for name in ("bias", "empirical_se", "rmse")}
    sources["coverage"] = "bootstrap_coverage" if size.resamples else "coverage"
    sources |= {"mean_se": "mean_se", "sandwich_coverage": "coverage"}  # not in the paper
    return _by_measure(both, keys, sources).assign(table=str(table))


def _prediction(studies: list[Any], size: Size) -> pd.DataFrame:
    validation, others = (study.prediction(5000, progress=size.progress) for study in studies)
    ours = pd.concat([others, *(validation.assign(gamma10=rate) for rate in _RATES)])
    ours = ours.rename(columns={"estimate": "ours"})[[*CELL, "measure", "ours", "mcse"]]
    return ours.merge(_printed("prediction"), how="left").assign(table="3")


def _nhefs(size: Size) -> pd.DataFrame:
    printed = _printed("nhefs").melt(["gamma10", "term"], var_name="measure", value_name="printed")
    result = sensitivity(
        datasets.nhefs().dropna(),
        NHEFS_STAGE,
        surrogate="qsmk",
        method="mle",
        gamma10=list(printed["gamma10"]),
        **size.options("nhefs"),
    )
    ours = blips_only(result.tidy(interval="percentile")).merge(result.status)
    ours = ours.assign(failed=ours.get("failed_replicates", 0))
    keys = ["gamma10", "stage", "term", "failed"]
    ours = ours.melt(keys, ["estimate", "std_error"], "measure", "ours")
    sampling = ours["ours"] / np.sqrt(2 * (size.resamples - 1)) if size.resamples else 0.0
    ours["mcse"] = np.where(ours["measure"] == "std_error", sampling, 0.0)
    return ours.merge(printed).assign(table="4A", n=1521, method="mle")


def _simulated_trial(size: Size) -> pd.DataFrame:
    methods = {"naive": "naive", "mle": "mle", "penalised": {"penalty": True}}
    options: dict[str, Any] = size.options("trial") | {"bootstrap": 0}
    study = simulate(scenarios.smoking_trial(), size.replicates, methods=methods, **options)
    sources = {name: name for name in ("bias", "empirical_se", "mean_se", "coverage")}
    figures = _by_measure(study.summary(), ["method", "stage", "term"], sources)
    return figures.assign(table="4B simulated", n=168, gamma10=0.075)


def reproduce(size: Size) -> pd.DataFrame:
    """A row for each figure: what it is, the printed value, ours, and our Monte Carlo error."""
    one_stage = _studies(scenarios.one_stage, (500, 2000), size)
    two_stage = _studies(scenarios.two_stage, (2000,), size)
    tables = [
        _estimation(1, one_stage, size),
        _estimation(2, two_stage, size),
        _prediction(two_stage, size),
        _nhefs(size),
        _simulated_trial(size),
    ]
    columns = ["table", *CELL, "stage", "term", "measure", "printed", "ours", "mcse", "failed"]
    figures = pd.concat(tables, ignore_index=True)[columns]
    return figures.astype({"stage": "Int64", "failed": "Int64"})


def agreement(figures: pd.DataFrame, replicates: int) -> pd.DataFrame:
    """How many printed figures lie within Monte Carlo error, the paper's and ours together."""
    is_compared = figures["measure"].isin(["bias", "empirical_se", "coverage"])
    rows = figures[figures["table"].isin(["1", "2"]) & is_compared]
    error = rows["mcse"] * np.sqrt(1 + replicates / PAPER_REPLICATES)
    beyond_rounding = ((rows["ours"] - rows["printed"]).abs() - 0.0005).clip(lower=0)
    distance = beyond_rounding / error.clip(lower=1e-12)
    groups = rows.assign(within=distance <= 3).groupby(["table", "stage", "measure", "method"])
    counts = groups["within"].agg(lambda hits: f"{hits.sum()} of {len(hits)}")
    return counts.unstack().reset_index().rename_axis(columns=None)
