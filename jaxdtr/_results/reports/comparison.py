"""Several analyses' estimates in one table."""

from collections.abc import Mapping

import pandas as pd

from jaxdtr._common.checks import listing
from jaxdtr._common.errors import InputError
from jaxdtr._common.phrases import scale_tag, with_error, with_interval


def side_by_side(tables: Mapping[str, pd.DataFrame], digits: int = 3) -> pd.DataFrame:
    """One table with a column of "estimate (low, high)" for each of `tables`.

    Rows are matched by the columns before estimate. One that an analysis lacks is left blank.
    """
    keys = {name: list(t.columns[: t.columns.get_loc("estimate")]) for name, t in tables.items()}
    shared = next(iter(keys.values()))
    is_risk = {
        k: "scale" in t and (t["scale"] == "risk_difference").all() for k, t in tables.items()
    }
    cells: dict[tuple[object, ...], dict[str, str]] = {}
    headings = []
    for name, table in tables.items():
        if not shared or keys[name] != shared or table.duplicated(shared).any() or name in shared:
            raise InputError(
                f"Cannot match the rows of {name!r} by {listing(shared) or 'any column'}. Compare "
                "like with like, under names that are not those of the columns."
            )
        headings.append(name + scale_tag(is_risk[name]) * (len(set(is_risk.values())) > 1))
        rows = map(tuple, table[shared].astype(object).to_numpy(na_value="", copy=True))
        for row, text in zip(rows, with_interval(table, digits), strict=True):
            cells.setdefault(row, {})[headings[-1]] = text
    wide = pd.DataFrame(list(cells), columns=shared)
    wide[headings] = pd.DataFrame(list(cells.values()), columns=headings).fillna("")
    if "stage" in shared:
        return wide.sort_values("stage", kind="stable", ignore_index=True)
    return wide


def methods_side_by_side(
    summary: pd.DataFrame, measure: str, keys: list[str], digits: int
) -> pd.DataFrame:
    """One measure of a simulation, with its Monte Carlo error."""
    labels, rows = list(summary["method"].unique()), []
    if taken := set(labels) & {*keys, "truth", "failed"}:
        raise InputError(f"The table has a column {taken.pop()!r}. Give that method another label.")
    for values, group in summary.groupby(keys, sort=False, dropna=False):
        texts = with_error(group[measure], group[f"{measure}_mcse"], digits)
        cells = pd.Series(texts, group["method"])
        truths = {f"{truth:z.{max(digits, 3)}f}" for truth in group["truth"].dropna()}
        counts = group.loc[group["failed"] > 0, ["method", "failed"]].to_numpy()
        failed = ", ".join(f"{method}: {count:,}" for method, count in counts)
        if measure.removeprefix("bootstrap_") in ("coverage", "width", "power", "mean_se"):
            counts = group.loc[group["no_interval"] > 0, ["method", "no_interval"]].to_numpy()
            lacking = [f"{method}: {count:,} with no interval" for method, count in counts]
            failed = ", ".join(filter(None, [failed, *lacking]))
        truth = truths.pop() if len(truths) == 1 else ""
        rows.append([*values, truth, *cells.reindex(labels, fill_value=""), failed])
    table = pd.DataFrame(rows, columns=[*keys, "truth", *labels, "failed"])
    return table.drop(columns=[name for name in ("truth", "failed") if (table[name] == "").all()])
