"""Checks of a design matrix on the host: finite, of full rank, and then orthonormalised."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxdtr._common.checks import listing
from jaxdtr._common.errors import FitError, InputError

_ROWS_AT_ONCE = 50_000


def check_finite(matrix: np.ndarray, names: Sequence[str], index: Any) -> None:
    if not np.isfinite(matrix).all():
        bad = ~np.isfinite(matrix)
        column = int(np.argmax(bad.any(axis=0)))
        rows = np.flatnonzero(bad[:, column])
        raise InputError(
            f"The term {names[column]} cannot be computed for {len(rows):,} row(s), first row "
            f"{index[rows[0]]}: a logarithm of 0 or less, a division by 0, a constant scaled, or "
            "a level that the fit did not see. Change the formula or the value."
        )


def _triangle(matrix: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R of the weighted QR decomposition, and how small each column's residual may be.

    A calendar year is nearly constant, so a residual is judged against the column's spread as
    well as its size.
    """
    share = weights / weights.sum()
    width = matrix.shape[1]
    mean, variance = share @ matrix, np.zeros(width)
    triangle = np.zeros((width, width))
    for start in range(0, len(matrix), _ROWS_AT_ONCE):
        part, part_share = matrix[start : start + _ROWS_AT_ONCE], share[start:][:_ROWS_AT_ONCE]
        stacked = np.vstack([triangle, part * np.sqrt(part_share)[:, None]])
        triangle = np.asarray(np.linalg.qr(stacked, "r"))
        variance += part_share @ (part - mean) ** 2
    return triangle, np.maximum(1e-11 * np.linalg.norm(triangle, axis=0), 5e-7 * np.sqrt(variance))


def independent_columns(matrix: np.ndarray, rows: np.ndarray) -> list[int]:
    """The positions of the columns that earlier ones do not span, in the rows that are marked."""
    triangle, least = _triangle(matrix, 1.0 * rows)
    kept = list(range(len(least)))
    while True:
        residuals = np.abs(np.diagonal(np.linalg.qr(triangle[:, kept], "r")))
        redundant = np.flatnonzero(residuals <= least[kept])
        if not len(redundant):
            return kept
        del kept[redundant[0]]


def orthonormaliser(
    matrix: np.ndarray, weights: np.ndarray, names: Sequence[str], where: str
) -> np.ndarray:
    """The upper triangle T for which ``matrix @ T`` is orthonormal under the weights."""
    rows = int((weights > 0).sum())
    if rows < len(names):
        message = f"{where} has {len(names)} columns but only {rows} rows. Use fewer terms."
        raise FitError(message, "collinear")
    triangle, least = _triangle(matrix, weights)
    redundant = np.flatnonzero(np.abs(np.diagonal(triangle)) <= least)
    if len(redundant):
        raise FitError(_collinear_message(triangle, redundant[0], names, where), "collinear")
    norms = np.linalg.norm(triangle, axis=0)
    upright = triangle * np.sign(np.diagonal(triangle))[:, None]
    return np.triu(np.linalg.inv(upright / norms)) / norms[:, None]


def _collinear_message(triangle: np.ndarray, column: int, names: Sequence[str], where: str) -> str:
    norms = np.linalg.norm(triangle, axis=0)
    if norms[column] == 0:
        return f"{where} is collinear: {names[column]!r} is 0 in every row used. Remove it."
    before = triangle[:column, :column] / norms[:column]
    shares = np.linalg.solve(before, triangle[:column, column] / norms[column])
    partners = [name for name, share in zip(names, shares, strict=False) if abs(share) > 1e-6]
    return (
        f"{where} has collinear columns: in the rows used, {names[column]!r} is a combination of "
        f"{listing(partners)}. Remove one of them."
    )


def redundant_columns(matrix: np.ndarray, beside: np.ndarray, rows: np.ndarray) -> list[int]:
    """The columns of `matrix` that add nothing to those `beside` it, in these rows."""
    kept = independent_columns(np.hstack([beside, matrix]), rows)
    return [k for k in range(matrix.shape[1]) if k + beside.shape[1] not in kept]
