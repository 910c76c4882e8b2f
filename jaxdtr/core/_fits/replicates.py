"""Many fits of one study at once, each with its own resample, known rates and start."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdtr.core._fits.full import Estimate, estimate
from jaxdtr.core._fits.refits import Refit, refit_in_full, refit_quickly, with_scores
from jaxdtr.core._fits.resampling import replicate_key, resample
from jaxdtr.core._fits.warm_start import Anchors
from jaxdtr.core._screen import screened
from jaxdtr.core._status import Status
from jaxdtr.core._study import Model, Study
from jaxdtr.core._tuning.control import in_bundles
from jaxdtr.core._tuning.threefry import fold_in


class Lane(NamedTuple):
    """One fit of a batch. With no `replicate`, the study is fitted as it stands.

    `size` is the number of units drawn. `outer` names the replicate to draw them from.
    """

    known: dict[str, Any] | None = None
    seed: Any = None
    replicate: Any = None
    size: Any = None
    outer: Any = None
    anchors: Anchors | None = None


def lane_study(study: Study, lane: Lane) -> Study:
    if lane.known is not None:
        study = study._replace(known=lane.known)
    if lane.replicate is None:
        return study
    if lane.outer is None:
        return resample(study, replicate_key(lane.seed, lane.replicate), lane.size)
    outer = replicate_key(lane.seed, lane.outer)
    inner = fold_in(fold_in(outer, 0), lane.replicate)
    return resample(study, inner, lane.size, outer)


def lane_counts(study: Study, lane: Lane) -> Array:
    return lane_study(study, lane).counts


def estimate_each(model: Model, bundle: int, study: Study, lanes: Lane, count: Array) -> Estimate:
    return in_bundles(lambda lane: estimate(model, lane_study(study, lane)), lanes, bundle, count)


def screen_each(model: Model, study: Study, lanes: Lane) -> Array:
    sound = jnp.int32(Status.CONVERGED)
    return lax.map(lambda lane: screened(model, lane_study(study, lane), sound), lanes)


def refit_each_quickly(
    model: Model, bundle: int, shared: tuple[Study, Any], lanes: Lane, count: Array
) -> Refit:
    """Each lane starts from its own anchors, or from the shared ones."""
    study, anchors = shared
    if lanes.anchors is None and lanes.known is None:
        anchors = with_scores(model, study, anchors)

    def one(lane: Lane) -> Refit:
        return refit_quickly(model, lane_study(study, lane), lane.anchors or anchors)

    return in_bundles(one, lanes, bundle, count)


def refit_each_in_full(
    model: Model, bundle: int, shared: tuple[Study, Any], lanes: Lane, count: Array
) -> Refit:
    def one(lane: Lane) -> Refit:
        return refit_in_full(model, lane_study(shared[0], lane), lane.anchors or shared[1])

    return in_bundles(one, lanes, bundle, count)
