"""A two-stage SMART that is given by its rates of response and success."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.checks import is_number, listing
from jaxdtr._common.errors import InputError
from jaxdtr._model.options.stage import Stage

RESPONDER = "responder"
_CONTINUE = "continue"  # the second arm of responders who have no choice, where others have one
_FORM = "{'A': {'responder': 0.5, 'switch': 0.2, 'augment': 0.3}, 'B': {...}}"


@dataclass(frozen=True)
class Smart:
    """The function that draws such a trial, with even chances of each arm.

    A path is a first arm, whether the patient responded, and a second arm or None. The parameters
    have the `response` to each first arm, and the `success` on each path.
    """

    paths: tuple[tuple[Any, int, Any], ...]

    @classmethod
    def with_rates(cls, response: Any, success: Any) -> tuple["Smart", dict[str, Any]]:
        if not isinstance(success, Mapping) or len(success) < 2:
            raise InputError(f"success needs an entry for each of two or more first arms: {_FORM}.")
        by_arm = response if isinstance(response, Mapping) else dict.fromkeys(success, response)
        if set(by_arm) != set(success):
            raise InputError(f"response needs a rate for each first arm: {listing(success)}.")
        rates: dict[tuple[Any, int, Any], Any] = {}
        for first, own in success.items():
            if not isinstance(own, Mapping) or RESPONDER not in own or len(own) < 2:
                raise InputError(
                    f"success[{first!r}] needs the rate for a {RESPONDER!r}, and one for each "
                    f"second arm of those who do not respond: {_FORM}."
                )
            responders = own[RESPONDER]
            responders = responders if isinstance(responders, Mapping) else {None: responders}
            rates |= {(first, 1, arm): rate for arm, rate in responders.items()}
            rates |= {(first, 0, arm): rate for arm, rate in own.items() if arm != RESPONDER}
        if any(responded and arm is not None for _, responded, arm in rates):
            rates = {(a, r, _CONTINUE if b is None else b): v for (a, r, b), v in rates.items()}
        design = cls(tuple(rates))
        if all(len(arms) < 2 for arms in design._offers.values()):
            raise InputError("Nobody is randomised again. Give some first arm two second arms.")
        given = {"response": [by_arm[arm] for arm in success], "success": list(rates.values())}
        design.check(given)
        return design, given

    def check(self, parameters: Mapping[str, Any]) -> None:
        for name, count in (("response", len(self._first_arms)), ("success", len(self.paths))):
            rates = parameters[name]
            if np.shape(rates) != (count,):
                raise InputError(f"{name} must be {count} rates, not {rates!r}.")
            if wrong := [rate for rate in rates if not (is_number(rate) and 0 < rate < 1)]:
                raise InputError(f"A rate of {name} must be above 0 and below 1, not {wrong[0]!r}.")

    @property
    def _first_arms(self) -> list[Any]:
        return list(dict.fromkeys(first for first, _, _ in self.paths))

    @property
    def _offers(self) -> dict[tuple[Any, int], list[Any]]:
        """The second arms for each first arm and response that has any."""
        offers: dict[tuple[Any, int], list[Any]] = {}
        for first, responded, arm in (path for path in self.paths if path[2] is not None):
            offers.setdefault((first, responded), []).append(arm)
        return offers

    @property
    def stages(self) -> list[Stage]:
        """Saturated stages: each path has a rate of its own."""
        offers = self._offers
        eligible = None if any(responded for _, responded in offers) else "responded == 0"
        if eligible and len(set(map(frozenset, offers.values()))) == 1:
            return [Stage("a1"), Stage("a2", "a1", "a1", eligible=eligible)]
        options = {
            f"a1 == {first!r}" + ("" if eligible else f" and responded == {responded}"): arms
            for (first, responded), arms in offers.items()
        }
        return [Stage("a1"), Stage("a2", eligible=eligible, options=options)]

    def __call__(self, rng: np.random.Generator, n: int, parameters: Any, forced: Any) -> Any:
        return self._trial(lambda _: rng.random(n), n, parameters, forced)

    def census(self, rng: np.random.Generator, n: int, parameters: Any, forced: Any) -> Any:
        """Patients in just the right proportions, so that a plan has no Monte Carlo error."""

        def evenly(kind: np.ndarray) -> np.ndarray:
            alike = pd.Series(kind).groupby(kind)
            return ((alike.cumcount() + 0.5) / alike.transform("size")).to_numpy()

        return self._trial(evenly, n, parameters, forced)

    def _trial(self, uniform: Callable[[Any], Any], n: int, p: Any, forced: Any) -> dict[str, Any]:
        """`uniform` gives each patient a number, given a code for all that has befallen them."""
        self.check(p)
        arms = self._first_arms
        first = (uniform(np.zeros(n)) * len(arms)).astype(int)
        if "a1" in forced:
            first = pd.Index(arms).get_indexer(np.broadcast_to(forced["a1"], n))
        responded = uniform(first) < p["response"][first]
        draw, path = uniform(2 * first + responded), np.zeros(n, int)
        for k, arm in enumerate(arms):
            for response in (0, 1):
                own = [j for j, each in enumerate(self.paths) if each[:2] == (arm, response)]
                rows = (first == k) & (responded == response)
                path[rows] = np.take(own, (draw[rows] * len(own)).astype(int))
                for j in own if "a2" in forced else ():
                    path[rows & (np.asarray(forced["a2"], object) == self.paths[j][2])] = j
        chance = p["success"][path]
        y = uniform(path) < chance
        columns = {
            "a1": pd.Series(arms).iloc[first],
            "responded": responded,
            "a2": pd.Series([second for _, _, second in self.paths]).iloc[path],
        }
        if "validation_ratio" in p:
            positive = np.where(y, 1 - p.get("gamma01", 0), p.get("gamma10", 0))
            columns["y_star"] = reading = uniform(2 * path + y) < positive
            columns["validated"] = uniform(4 * path + 2 * y + reading) < p["validation_ratio"]
        return columns | {"y": y, "probability": chance}
