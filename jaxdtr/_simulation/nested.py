"""The bootstrap of every data set in a batch, on the device."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdtr.core._arrays import is_for_accelerator
from jaxdtr.core._fits.refits import UNSURE, Refit, refit_in_full, refit_quickly, with_scores
from jaxdtr.core._fits.resampling import GENERATOR, fold_in, resample
from jaxdtr.core._fits.warm_start import WarmStarts, suits_quasi_newton
from jaxdtr.core._study import Model, Study
from jaxdtr.core._tuning.control import in_batches

_STREAM = 2**31
_HEAVIER = 4  # A refit in full, with its own copy of its data set, takes the room of this many.


class Nested(NamedTuple):
    """The bootstrap of each data set: its resamples, how many are in a batch, and if m adapts."""

    resamples: int
    batch: int
    is_adaptive: bool


class Source(NamedTuple):
    """A fitted data set, the bits of its resamples' key, and the size of each resample."""

    study: Study
    warm_starts: WarmStarts
    stream: Array
    size: Array

    def resampled(self, index: Array) -> Study:
        stream = jax.random.wrap_key_data(self.stream, impl=GENERATOR)
        return resample(self.study, fold_in(stream, index), self.size)


class Draws(NamedTuple):
    """A row for each resample, which is NaN if it failed or `is_unsure`."""

    values: Array
    is_unsure: Array

    @classmethod
    def of(cls, fit: Refit) -> "Draws":
        return cls(jnp.where(fit.status == 0, fit.reported, jnp.nan), fit.status == UNSURE)


def first_draws(
    model: Model, nested: Nested, study: Study, warm_starts: WarmStarts, key: Array, size: Any
) -> tuple[Source, Draws]:
    """One data set's resamples by quasi-Newton steps, or in full if the model allows none."""
    count, batch, _ = nested
    stream = jax.random.key_data(fold_in(key, _STREAM))
    source = Source(study.for_many_fits(), warm_starts, stream, size)
    refit = refit_in_full
    if suits_quasi_newton(model):
        refit, warm_starts = refit_quickly, with_scores(model, source.study, warm_starts)

    def one(index: Array) -> Draws:
        return Draws.of(refit(model, source.resampled(index), warm_starts))

    draws = in_batches(one, jnp.arange(count + -count % batch), batch, count)
    if is_for_accelerator():  # Products of columns pay only where resamples share them.
        source = source._replace(study=study)
    return source, Draws(draws.values[:count], draws.is_unsure[:count])


def settled_draws(model: Model, nested: Nested, sources: Source, draws: Draws) -> Array:
    """The draws of a batch of data sets, with the unsure ones refitted in full.

    A vectorised search takes as long for one resample as for all, so they are first gathered from
    every data set.
    """
    if not suits_quasi_newton(model):
        return draws.values
    sets, total = len(draws.values), draws.is_unsure.size
    batch = -(-sets * nested.batch // _HEAVIER) if is_for_accelerator() else 1

    def one(place: tuple[Array, Array]) -> Array:
        source = jax.tree.map(lambda leaf: leaf[place[0]], sources)
        return Draws.of(refit_in_full(model, source.resampled(place[1]), source.warm_starts)).values

    places = jnp.nonzero(draws.is_unsure, size=total + -total % batch)
    count = draws.is_unsure.sum()
    # The last batch is filled with the first unsure resample, so that it takes no longer.
    is_spare = jnp.arange(len(places[0])) >= count
    found = in_batches(one, tuple(jnp.where(is_spare, k[0], k) for k in places), batch, count)
    return draws.values.at[jnp.where(is_spare, sets, places[0]), places[1]].set(found, mode="drop")
