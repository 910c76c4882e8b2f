"""What every bootstrap interval needs of its draws, on the host or where they were made."""

from typing import NamedTuple

from jaxdtr._common.arrays import AnyArray, ArrayModule


class Spread(NamedTuple):
    """Each column's standard deviation and tail quantiles, which are NaN with under two draws."""

    deviation: AnyArray
    low: AnyArray
    high: AnyArray


def are_sound(estimate: AnyArray, draws: AnyArray, xp: ArrayModule) -> AnyArray:
    """Which replicates have every number that the estimate has."""
    return (xp.isfinite(draws) | xp.isnan(estimate)).all(axis=1)


def spread_of(estimate: AnyArray, draws: AnyArray, level: float, xp: ArrayModule) -> Spread:
    """The spread of the sound rows of `draws`, with quantiles that hold `level` between them."""
    is_sound = are_sound(estimate, draws, xp)
    count, columns = is_sound.sum(), draws.T
    first = columns[:, xp.argmax(is_sound)]  # Taking it away leaves a constant with no spread.
    moves = xp.where(is_sound, columns - first[:, None], 0.0)
    moves = xp.where(is_sound, moves - moves.sum(axis=1, keepdims=True) / xp.maximum(count, 1), 0.0)
    deviation = xp.sqrt((moves**2).sum(axis=1) / xp.where(count > 1, count - 1, xp.nan))
    ordered = xp.sort(xp.where(is_sound, columns, xp.nan), axis=1)

    def quantile(share: float) -> AnyArray:
        # The (B + 1) p-th draw, as in R's boot. NumPy's default would cover 94% with 200 draws.
        place = xp.clip((count + 1) * share - 1, 0, xp.maximum(count - 1, 0))
        below, above = (ordered[:, way(place).astype(int)] for way in (xp.floor, xp.ceil))
        return xp.where(xp.isnan(deviation), xp.nan, below + place % 1 * (above - below))

    return Spread(deviation, quantile((1 - level) / 2), quantile((1 + level) / 2))
