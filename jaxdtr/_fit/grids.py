"""A grid of assumptions about rates and gaps: its points, and the lines through them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdtr._common.checks import is_number
from jaxdtr._common.errors import InputError
from jaxdtr._common.phrases import and_list
from jaxdtr._model.options.not_at_random import GAPS, NotAtRandom, by_condition, gaps
from jaxdtr._model.options.priors import Distribution, complement
from jaxdtr._model.options.settings import Settings
from jaxdtr.core._rates import RATE_NAMES


class Coordinate(NamedTuple):
    """A rate or a gap's odds ratio: everyone's, or that of the patients who meet a condition."""

    option: str
    condition: str | None = None

    @property
    def label(self) -> str:
        return self.option if self.condition is None else f"{self.option} where {self.condition}"


class Line(NamedTuple):
    """Points in order, between which only the coordinates `along` the line change."""

    along: tuple[int, ...]
    points: list[int]


@dataclass(frozen=True)
class Grid:
    """`points` has a row for each point, and a column for each of the `coordinates`."""

    coordinates: tuple[Coordinate, ...]
    points: np.ndarray
    lines: tuple[Line, ...]

    @classmethod
    def of(cls, entries: Sequence[Mapping[Coordinate, float]], otherwise: float = np.nan) -> "Grid":
        """The grid of these points, in their order."""
        coordinates = tuple(dict.fromkeys(each for entry in entries for each in entry))
        rows = dict.fromkeys(tuple(e.get(k, otherwise) for k in coordinates) for e in entries)
        points = np.array(list(rows), float)
        return cls(coordinates, points, tuple(_lines(coordinates, points)))

    def times(self, other: "Grid") -> "Grid":
        """Every pair of a point of each, with the other's varying fastest."""
        pairs = np.array([[*a, *b] for a, b in product(self.points, other.points)])
        places, width = np.arange(len(pairs)).reshape(len(self.points), -1), len(self.coordinates)
        lines = [
            Line(along, own[points].tolist()) for along, points in self.lines for own in places.T
        ]
        for along, points in other.lines:
            lines += [Line(tuple(k + width for k in along), own[points].tolist()) for own in places]
        return Grid(self.coordinates + other.coordinates, pairs, tuple(lines))

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.points, columns=[each.label for each in self.coordinates])

    @property
    def is_plain(self) -> bool:
        """Whether it is of two constant rates, which one compiled fit can take as arguments."""
        return self.coordinates == tuple(map(Coordinate, RATE_NAMES))

    @property
    def is_gap(self) -> np.ndarray:
        """For each coordinate, whether it is a gap's odds ratio and not a rate."""
        return np.array([each.option in GAPS for each in self.coordinates])

    def departures(self, points: Any) -> np.ndarray:
        """How far points are from no errors, and from gaps at random."""
        return np.abs(points - self.is_gap).sum(-1)

    def name(self, along: Sequence[int]) -> str:
        """Some coordinates in words. A condition that they share is said once."""
        options, conditions = zip(*(self.coordinates[k] for k in along), strict=True)
        if len(set(conditions)) == 1:
            return Coordinate(and_list(options), conditions[0]).label
        return and_list([self.coordinates[k].label for k in along])

    def in_words(
        self, point: Any, without: Sequence[int] = (), empty: str = "odds ratios of 1"
    ) -> str:
        """A point's coordinates, but for the odds ratios of 1."""
        alike: dict[Any, list[str]] = {}
        for k, ((option, condition), value) in enumerate(zip(self.coordinates, point, strict=True)):
            if k not in without and (option not in GAPS or value != 1):
                alike.setdefault((option in GAPS or k, value, condition), []).append(option)
        return (
            ", ".join(
                Coordinate(f"{' = '.join(options)} = {value:.3g}", condition).label
                for (_, value, condition), options in alike.items()
            )
            or empty
        )

    def settings_at(self, settings: Settings, point: np.ndarray) -> Settings:
        """The settings with a point's rates and odds ratios, which need not be on the grid."""
        given: dict[str, Any] = {}
        for (option, condition), value in zip(self.coordinates, point.tolist(), strict=True):
            if option not in GAPS or value != 1:
                given[option] = given.get(option, {}) | {condition: value} if condition else value
        if rates := {name: given[name] for name in RATE_NAMES if name in given}:
            settings = replace(settings, rates=tuple(replace(r, **rates) for r in settings.rates))
        if not self.is_gap.any():
            return settings
        ratios = [given.get(name, 1.0) for name in GAPS]
        asked = getattr(settings.not_at_random, "asked", None)
        return replace(settings, not_at_random=NotAtRandom(*ratios, asked=asked))


def _lines(coordinates: Sequence[Coordinate], points: np.ndarray) -> Iterator[Line]:
    """The lines along which some coordinates move together; and else the points' own order."""
    found = {}
    for first, second in combinations(points, 2) if len(coordinates) > 1 else [(points[0], np.nan)]:
        along = first != second
        is_on = (points[:, ~along] == first[~along]).all(axis=1) & (
            np.ptp(points[:, along], axis=1) == 0
        )
        if (on := np.flatnonzero(is_on)).size > 1:
            on = on[points[on, along.argmax()].argsort()]
            found[tuple(on)] = Line(tuple(np.flatnonzero(along).tolist()), on.tolist())
    yield from found.values()
    varying = np.flatnonzero(np.ptp(points, axis=0)).tolist()
    # Nothing lies between an odds ratio for everyone and one for some.
    options = [{c.option for c in coordinates if bool(c.condition) == kind} for kind in (0, 1)]
    if (
        varying
        and len({k for on in found for k in on}) < len(points)
        and not options[0] & options[1]
    ):
        yield Line(tuple(varying), list(range(len(points))))


def _entry(option: str, given: Any) -> dict[Coordinate, float]:
    by_text = given if isinstance(given, Mapping) else {None: given}
    return {Coordinate(option, condition): value for condition, value in by_text.items()}


def rate_grid(name: str, given: Any) -> Grid:
    """From the values of a rate or an accuracy: numbers, dicts by condition, or a dict of lists."""
    option = {"specificity": "gamma10", "sensitivity": "gamma01"}.get(name, name)

    def checked(rate: Any) -> float:
        if not (is_number(rate) and 0 <= rate <= 1):
            drawn = isinstance(given, Distribution)
            hint = " For a distribution of rates, use jaxdtr.bias_analysis." if drawn else ""
            raise InputError(f"{name} must be proportions between 0 and 1, not {given!r}.{hint}")
        return float(rate if name in RATE_NAMES else complement(rate))

    def axis(condition: str | None, rates: Any) -> Grid:
        values = sorted(
            set(map(checked, [rates] if np.ndim(rates) == 0 else list(rates) or [None]))
        )
        return Grid.of([{Coordinate(option, condition): value} for value in values])

    if isinstance(given, Mapping):
        return reduce(Grid.times, [axis(*pair) for pair in by_condition(name, given).items()])
    if not (isinstance(given, list | tuple) and any(isinstance(k, Mapping) for k in given)):
        return axis(None, given)
    entries = [_entry(option, by_condition(name, each)) for each in given]
    if any(entry.keys() != entries[0].keys() for entry in entries):
        raise InputError(f"Each dict of {name} must have the same conditions.")
    return Grid.of([{k: checked(rate) for k, rate in entry.items()} for entry in entries])


def gap_grid(assumed: Sequence[NotAtRandom]) -> tuple[Grid, NotAtRandom]:
    """The grid of these odds ratios, and assumptions with every gap that some point has."""
    if not assumed or not all(isinstance(each, NotAtRandom) for each in assumed):
        raise InputError("not_at_random must be a jaxdtr.NotAtRandom, or a list of them.")
    if len(asked := {each.asked for each in assumed} - {None}) > 1:
        raise InputError(
            "Who was asked is a fact of the study, so give each point the same asked=."
        )
    ratios = [gaps(each) for each in assumed]
    entries = [{k: v for pair in each.items() for k, v in _entry(*pair).items()} for each in ratios]
    if any(np.inf in entry.values() for entry in entries):
        raise InputError(
            "A scan cannot run up to an infinite odds ratio. End it at a large one, such as 1000, "
            "and give the infinite one to jaxdtr.fit."
        )
    entries = entries if any(entries) else [{Coordinate(GAPS[0]): 1.0}]
    widest = {name: given for each in ratios for name, given in each.items()}
    return Grid.of(entries, 1.0), NotAtRandom(**widest, asked=next(iter(asked), None))
