"""The result of `simulate`."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxdtr._batch import Arrays, Execution, run
from jaxdtr._display import Document, Printable, Section, plots
from jaxdtr._fitting import converged_values, prepare, solve, status_names
from jaxdtr._options import one_of, whole_number
from jaxdtr._results import Fit
from jaxdtr._simulation import performance
from jaxdtr._simulation.cell import Cell, settings_for
from jaxdtr._simulation.prediction import prediction_job
from jaxdtr._tidy import wald

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BOOTSTRAP = ("bootstrap_std_error", "bootstrap_conf_low", "bootstrap_conf_high")


class Simulation(Printable):
    """The replicates of `simulate`.

    For a grid, every table starts with the scenario's number, its n and its scalar parameters,
    and any other parameter that varies. If any method is G-estimation, the column scale follows
    the method's name.
    """

    def __init__(self, cells: list[Cell], results: list[Arrays], seed: int, level: float) -> None:
        self._cells, self._results, self._seed, self._level = cells, results, seed, level
        for arrays in results:
            converged_values(arrays)

    def summary(self) -> pd.DataFrame:
        """How well each method estimates each blip.

        Returns
        -------
        DataFrame
            method, stage, term, truth; bias, empirical_se, mean_se (the root mean square of the
            standard errors), rmse; coverage (0 to 1), width and power of the Wald interval, and
            the same with the prefix ``bootstrap_``; a ``_mcse`` column for each of those; and the
            counts replicates, failed and bootstrap_failed. Measures leave failed replicates out.
        """
        rows = []
        for cell, arrays in zip(self._cells, self._results, strict=True):
            table, sound = self._replicates(cell, arrays, cell.blips), arrays["status"] == 0
            counts = {
                "replicates": len(sound),
                "failed": int((~sound).sum()),
                "bootstrap_failed": int(arrays.get("bootstrap_failed", 0 * sound)[sound].sum()),
            }
            for k, position in enumerate(cell.blips):
                entry, own = cell.template.layout[position], table.iloc[k :: len(cell.blips)][sound]
                names = {"stage": entry.stage, "term": entry.term, "truth": cell.truth[k]}
                measures = performance.measures(own, cell.truth_error[k])
                rows.append(self._labels(cell) | names | measures | counts)
        return pd.DataFrame(rows)

    def tidy(self) -> pd.DataFrame:
        """A row for each replicate, method and parameter, with its estimate, intervals and status.

        Rates have stage 0 and the component ``"rate"``. Only blips have a truth.
        """
        tables = []
        for cell, arrays in zip(self._cells, self._results, strict=True):
            table = self._replicates(cell, arrays, cell.template.layout.estimated)
            labels = pd.DataFrame([self._labels(cell)]).iloc[np.zeros(len(table), int)]
            tables.append(pd.concat([labels.reset_index(drop=True), table], axis=1))
        return pd.concat(tables, ignore_index=True).dropna(axis=1, how="all")

    def failures(self) -> pd.DataFrame:
        """The number of failed replicates of each method, by cause."""
        rows = [
            self._labels(cell) | {"cause": str(cause), "count": int(count)}
            for cell, arrays in zip(self._cells, self._results, strict=True)
            for cause, count in zip(
                *np.unique(status_names(arrays["status"]), return_counts=True), strict=True
            )
            if cause != "converged"
        ]
        return pd.DataFrame(rows, columns=[*self._labels(self._cells[0]), "cause", "count"])

    def prediction(self, test_size: int = 5000, *, progress: bool | None = None) -> pd.DataFrame:
        """Score each replicate's regime on a fresh test sample, which the methods share.

        Parameters
        ----------
        test_size : int, default 5000
        progress : bool, optional
            As in `simulate`.

        Returns
        -------
        DataFrame
            A row for each method and measure, with its mean (estimate) and mcse. The measures:

            - ``accuracy_stage1``, ..., ``accuracy_joint``: agreement with the true rule.
            - ``error_rate``, ``sensitivity``, ``specificity``: whether the outcome is likelier
              than not under the best last treatment, by the fit and by the true model.
            - The same with the prefix ``outcome_``: against outcomes drawn under that rule.
              G-estimation has neither set, as it predicts no outcomes.
            - ``value``: the true chance of the outcome under the estimated regime.
            - ``regret``: how far that falls short of the true blips' regime.
        """
        size = whole_number("test_size", test_size, least=2)
        pairs = list(zip(self._cells, self._results, strict=True))
        jobs = [
            prediction_job(cell, arrays["reported"], self._seed, size) for cell, arrays in pairs
        ]
        rows = []
        for (cell, arrays), scores in zip(
            pairs, run(jobs, Execution(progress=progress), "Test samples"), strict=True
        ):
            for measure, values in scores.items():
                estimate, mcse = performance.mean(pd.Series(values[arrays["status"] == 0]))
                rows.append(
                    self._labels(cell) | {"measure": measure, "estimate": estimate, "mcse": mcse}
                )
        return pd.DataFrame(rows)

    def refit(self, replicate: int, method: str | None = None, scenario: int = 0) -> Fit:
        """Regenerate one replicate and fit it as `fit` does, to look at it or see why it failed.

        Parameters
        ----------
        replicate : int
        method : str, optional
            Its label; the default is the first.
        scenario : int, default 0
            Its number in the grid.

        Returns
        -------
        Fit
        """
        whole_number("scenario", scenario, most=self._cells[-1].number)
        cells = {cell.method: cell for cell in self._cells if cell.number == scenario}
        cell = cells[one_of("method", method or next(iter(cells)), cells)]
        data = cell.scenario.sample(self._seed, replicate)
        return Fit(solve(prepare(data, settings_for(cell.scenario, cell.options, data))))

    def plot(self) -> "Figure":
        """The bias and coverage of each method, with Monte Carlo intervals."""
        summary = self.summary()
        cells = [
            ", ".join(f"{name} = {row[name]}" for name in self._varying)
            for row in summary.to_dict("records")
        ]
        return plots.bias_and_coverage(summary, cells, self._level)

    @cached_property
    def _scenarios(self) -> pd.DataFrame:
        scenarios = {cell.number: cell.scenario for cell in self._cells}
        rows = [
            {"scenario": number, "n": s.n}
            | {
                k: v if np.ndim(v) == 0 else str(np.asarray(v).tolist())
                for k, v in s.parameters.items()
            }
            for number, s in scenarios.items()
        ]
        table = pd.DataFrame(rows)
        shown = [
            k for k in table if table[k].dtype.kind in "fiub" or table[k].nunique(dropna=False) > 1
        ]
        taken = {"method", "stage", "term", "truth", "bias", "power", "width", "status", "count"}
        taken |= {"scale"} if self._names_scales else set()
        return table[shown if len(table) > 1 else []].rename(columns={k: f"{k}_" for k in taken})

    @property
    def _varying(self) -> list[str]:
        """The fewest columns that tell the scenarios apart."""
        table = self._scenarios.drop(columns="scenario", errors="ignore")
        varying = [name for name in table if table[name].nunique(dropna=False) > 1]
        distinct = bool(varying) and not table[varying].duplicated().any()
        return varying if distinct or len(table) == 1 else ["scenario"]

    def _labels(self, cell: Cell) -> dict[str, Any]:
        labels = {k: v[cell.number] for k, v in self._scenarios.items()} | {"method": cell.method}
        return labels | ({"scale": cell.template.layout[0].scale} if self._names_scales else {})

    @cached_property
    def _names_scales(self) -> bool:
        return any(cell.template.layout.is_risk_difference for cell in self._cells)

    def _replicates(self, cell: Cell, arrays: Arrays, positions: np.ndarray) -> pd.DataFrame:
        layout, count = cell.template.layout, len(arrays["status"])
        truth = np.full(len(layout), np.nan)
        truth[cell.blips] = cell.truth
        failed = (arrays["status"] != 0)[:, None]
        columns = wald(
            arrays["reported"],
            np.where(failed, np.nan, arrays["std_error"]),
            self._level,
            arrays.get("freedom", np.inf),
        )
        for name in ("conf_low", "conf_high", "p_value"):
            columns[name][:, layout.rates] = np.nan
        columns |= {
            name: arrays.get(name, np.full_like(arrays["reported"], np.nan)) for name in _BOOTSTRAP
        }
        names = pd.DataFrame(
            [layout[k][:3] for k in positions], columns=["stage", "component", "term"]
        )
        table = names.assign(truth=truth[positions]).iloc[np.tile(np.arange(len(positions)), count)]
        table = table.reset_index(drop=True).assign(
            **{k: v[:, positions].ravel() for k, v in columns.items()}
        )
        table.insert(0, "replicate", np.repeat(np.arange(count), len(positions)))
        return table.assign(
            status=np.repeat(status_names(arrays["status"]), len(positions)),
            dropped_rows=np.repeat(arrays["dropped"], len(positions)),
        )

    def _document(self) -> Document:
        measures = ["truth", "bias", "bias_mcse", "empirical_se", "mean_se", "rmse", "coverage"]
        columns = [
            *self._varying,
            "method",
            *["scale"] * self._names_scales,
            "stage",
            "term",
            *measures,
            "bootstrap_coverage",
            "failed",
        ]
        table, failures = (
            self.summary()[columns].dropna(axis=1, how="all").round(4),
            self.failures(),
        )
        sections = [
            Section(f"Blips, with the coverage of {100 * self._level:g}% intervals", [table]),
            Section(
                "Failures",
                [
                    failures[[*self._varying, "method", "cause", "count"]]
                    if len(failures)
                    else "None."
                ],
            ),
        ]
        return Document(
            f"Simulation: {len(self._results[0]['status']):,} replicates, seed {self._seed}",
            sections,
        )
