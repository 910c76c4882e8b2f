"""Drawing whose outcomes to verify next."""

import numpy as np
import pandas as pd

from jaxdtr._common.checks import whole_number
from jaxdtr._common.errors import InputError
from jaxdtr._data.columns.table import Table
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._inference.planning import at_the_likelihood, blip_position, check_corrected
from jaxdtr._model.analysis import Analysis
from jaxdtr.core._inference.planning import worth_of_verifying

_LEAST_CHANCE = 0.02


def next_wave(solved: SolvedAnalysis, count: int, target: str, seed: int) -> pd.DataFrame:
    analysis = solved.analysis
    check_corrected(analysis.settings, "verify_next")
    marked = 1.0 * (np.arange(len(analysis.layout)) == blip_position(analysis.layout, target))
    rng = np.random.default_rng(whole_number("seed", seed))
    is_open, first = _first_wave(analysis)
    is_left = is_open & np.isnan(analysis.truth)
    if whole_number("count", count, least=1) > is_left.sum():
        raise InputError(f"count is {count:,}, but only {is_left.sum():,} outcomes are in doubt.")
    worth = at_the_likelihood(worth_of_verifying, solved, marked)[: len(is_open)]
    second = _chances(worth, is_left, count)
    rows = np.flatnonzero(analysis.exclusions.kept)
    verify, chance = np.zeros(len(analysis.frame), bool), np.full(len(analysis.frame), np.nan)
    verify[rows[is_left][_draw(second[is_left], count, rng)]] = True
    chance[rows] = np.where(is_open, first + (1 - first) * second, 1.0)
    table = pd.DataFrame({"verify": verify, "validation_chance": chance}, analysis.frame.index)
    if (patient := analysis.settings.patient) is not None:
        table.insert(0, patient, Table(analysis.frame)[patient].array, allow_duplicates=True)
    return table


def _first_wave(analysis: Analysis) -> tuple[np.ndarray, np.ndarray]:
    """Whose outcome is known only if verified, and each one's chance of that so far."""
    is_open = analysis.validation.rows
    if np.isnan(analysis.truth[is_open]).all():
        return is_open, np.zeros(len(is_open))
    return is_open, analysis.validation.generous_model.chance


def _chances(worth: np.ndarray, is_left: np.ndarray, count: int) -> np.ndarray:
    """In proportion to worth, but for bounds. The verified get what they would have had."""
    from scipy.optimize import brentq  # Slow to import, and rarely needed.

    even = count / is_left.sum()
    floor = _LEAST_CHANCE if even > _LEAST_CHANCE else even / 2
    worth = np.maximum(worth / max(worth[is_left].max(), 1e-300), 1e-9)

    def at(log_scale: float) -> np.ndarray:
        return np.clip(np.exp(log_scale) * worth, floor, 1)

    return at(brentq(lambda log_scale: at(log_scale)[is_left].sum() - count, -40, 40, xtol=1e-13))


def _draw(chances: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Systematic sampling in a random order keeps each chance, and gives exactly `count`."""
    order = rng.permutation(len(chances))
    ends = np.cumsum(chances[order])
    return order[np.searchsorted(ends * count / ends[-1], rng.random() + np.arange(count))]
