"""A sensitivity analysis as a summary, and as the curves of a plot."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.errors import FitError
from jaxdtr._common.notes import Note, collected_warnings
from jaxdtr._common.phrases import and_list, level_text, span_text
from jaxdtr._fit.failures import describe_failures
from jaxdtr._fit.grids import Grid, Line
from jaxdtr._fit.intervals import chosen_terms
from jaxdtr._fit.scans import Scan
from jaxdtr._results.display.document import Document, Section
from jaxdtr._results.reports.detail import naive_failure

Result = Any  # a `Sensitivity`, which imports this file
_MOST_LINES = 10
_MOST_ASKED = 30  # points, beyond which the summary leaves the risks to be asked for


def subject_of(grid: Grid) -> str:
    are_gaps = dict.fromkeys(grid.is_gap)
    subjects = ["outcomes missing for a reason" if k else "misclassification" for k in are_gaps]
    return f"Sensitivity to {and_list(subjects)}"


def sensitivity_document(result: Result, scan: Scan, intervals: str, level: float) -> Document:
    grid, analysis = scan.grid, scan.analysis
    ends = zip(grid.coordinates, grid.points.min(axis=0), grid.points.max(axis=0), strict=True)
    spans = [c._replace(option=f"{c.option} {span_text(*own)}").label for c, *own in ends]
    extent = f"{len(grid.points):,} {'pairs of rates' if grid.is_plain else 'points'}"
    extent += f": {(', and ' if grid.is_plain else '; ').join(spans)}."
    if grid.is_gap.any():
        extent += " An odds ratio is that of the gap among successes over that among failures."
    heading = f"Blips over the grid, {analysis.layout.on_scale}"
    blips = chosen_terms(result.tidy(level), None)
    has_intervals, ranges = blips["conf_low"].notna().any(), _ranges(blips)
    heading += f", by {level_text(level)} {intervals} intervals" * bool(has_intervals)
    sections = [
        Section(
            "Tipping points", list(_tipping(grid, result.tipping_points(level), has_intervals))
        ),
        Section(heading, [extent, ranges, *_failures(grid, result.status)]),
        Section("Risks over the grid", list(_risks(result, grid, level))),
        Section("Recommendations that differ from the naive rule", list(_changes(result, grid))),
    ]
    return Document(f"{subject_of(grid)}, {analysis.used.sum():,} patients", sections)


def _where(grid: Grid, row: Any) -> str:
    return grid.in_words(row[list(grid.table)].to_numpy(float))


def _tipping(grid: Grid, points: pd.DataFrame, has_intervals: bool) -> Iterator[str]:
    """For each term and change, the least departure that brings it about."""
    ordered = points.iloc[grid.departures(points[list(grid.table)].to_numpy(float)).argsort()]
    first = ordered.drop_duplicates(["stage", "term", "change", *["along"] * (not grid.is_plain)])
    for _, row in first[:_MOST_LINES].iterrows():
        yield f"Stage {row['stage']}, {row['term']}: {row['change']} at {_where(grid, row)}."
    if len(first) > _MOST_LINES:
        further = "at higher rates" if grid.is_plain else "further out"
        yield f"There are {len(first) - _MOST_LINES} more, {further}."
    if len(grid.points) > 1 and not grid.lines:
        yield "None can be found, as nothing lies between these points. Vary one thing at a time."
    elif points.empty:
        what = "its sign or its significance" if has_intervals else "its sign"
        yield f"None: no blip changes {what} within the grid."
    if not has_intervals:
        yield "The method gives no standard errors, so significance needs a bootstrap."


def _ranges(table: pd.DataFrame) -> pd.DataFrame:
    """Each term's lowest and highest estimate over the grid, and how often it is significant."""
    fitted = table.dropna(subset="estimate")
    fitted = fitted.assign(is_clear=(fitted["conf_low"] > 0) | (fitted["conf_high"] < 0))
    groups = fitted.groupby(["stage", "term"], sort=False)
    ranges = groups["estimate"].agg(lowest="min", highest="max")
    ranges["significant at"] = groups["is_clear"].agg(lambda own: f"{own.sum()} of {len(own)}")
    if "is_contrast" in fitted:
        ranges["significant at"] = ranges["significant at"].where(groups["is_contrast"].all(), "")
    return ranges.reset_index().iloc[:, : None if table["conf_low"].notna().any() else -1]


def _risks(result: Result, grid: Grid, level: float) -> Iterator[Any]:
    if grid.is_plain:  # Its summary is kept as released; its risks are a table to ask for.
        return
    if len(grid.points) > _MOST_ASKED:
        yield "On a grid of this size they take a while. Ask for its effects, or its value."
        return
    with collected_warnings() as noticed:
        try:
            found = _ranges(result._terms("effects", level, {}))
        except FitError as error:
            found = Note("no_risks", str(error))
    yield from (found, *noticed)
    if "stage" in getattr(found, "columns", ()) and found["stage"].max() > 1:
        yield (
            "An earlier stage's risks assume that the rule is followed afterwards. The main "
            "effects, as randomised, can have other tipping points than the blips."
        )


def _failures(grid: Grid, status: pd.DataFrame) -> Iterator[Note]:
    if failures := describe_failures(status["status"], "grid points"):
        failed = grid.points[status["status"] != "converged"]
        least = grid.in_words(failed[grid.departures(failed).argmin()])
        first = "lowest" if grid.is_plain else "nearest"
        yield Note("failed_points", f"{failures} The {first} of them is {least}.")
    if lost := status.get("failed_replicates", pd.Series([0])).sum():
        finding = f"{lost:,} bootstrap replicates over the grid failed and are left out."
        yield Note("failed_replicates", finding)


def _changes(result: Result, grid: Grid) -> Iterator[Any]:
    try:
        changes = result.changes().dropna()
    except FitError as error:
        yield naive_failure(error)
        return
    for stage, rows in changes.groupby("stage"):
        most = rows.loc[rows["share_changed"].idxmax()]
        amount = f"at most {most['share_changed']:.1%} of patients, at {_where(grid, most)}"
        yield f"Stage {stage}: {amount if most['share_changed'] else 'none'}."


def curves_of(grid: Grid, table: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    """What a plot's curves run along, and the rows of `table` with their curve and their x.

    `table` has as many rows for each point. The longest lines are drawn, until all the points are.
    """
    alone = [Line((0,), [k]) for k in range(len(grid.points))]
    lines, size = sorted(grid.lines, key=lambda line: -len(line.points)), len(table) // len(alone)
    is_gap = grid.is_gap
    lines = [line for line in lines if is_gap[line.along[0]] == is_gap[lines[0].along[0]]]
    chosen, drawn, parts = [], set[int](), []
    for line in lines + alone:
        if not drawn.issuperset(line.points):
            chosen.append(line)
            drawn.update(line.points)
    names = list(dict.fromkeys(grid.name(line.along) for line in chosen))
    for line in chosen:
        rest = grid.in_words(grid.points[line.points[0]], line.along, "")
        curve = ", ".join(
            filter(None, [grid.name(line.along) if names[1:] or not rest else "", rest])
        )
        rows = table.iloc[np.add.outer(size * np.array(line.points), range(size)).ravel()]
        parts.append(
            rows.assign(curve=curve, x=np.repeat(grid.points[line.points, line.along[0]], size))
        )
    if is_gap[chosen[0].along[0]]:
        return "odds ratio (1 is at random)", pd.concat(parts)
    return "rate" if names[1:] else names[0], pd.concat(parts)
