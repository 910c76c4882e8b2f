"""Correcting the sandwich for few clusters, from the designs and the clusters alone.

Residuals are smaller than errors, so a sandwich over few clusters is too small. If the patients
were independent and the model linear, the corrected one would be unbiased for every contrast of a
stage's blips, or of its other terms. So it does not matter how a covariate is centred or coded.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
from jax import Array

from jaxdtr.core._arrays import map_in_turn, repeat, sum_by_cluster, xp
from jaxdtr.core._solvers.linalg import factorise
from jaxdtr.core._study import Model, Study
from jaxdtr.core._tuning.design import Design
from jaxdtr.core._types import Matrix, Parameters, PerPatient, Scalar, Stacked

_RIDGE = 1e-10  # The sandwich is blind to a direction of whose variance it keeps far less.
_ROOT_STEPS = 40  # enough for an eigenvalue as small as that


@dataclass(frozen=True)
class Coefficients:
    """Some of one design's coefficients. `rows` gives them from those of its `columns`.

    The columns are orthonormal, with each patient's weight folded in.
    """

    columns: Stacked
    clusters: PerPatient
    rows: Matrix

    @cached_property
    def _whitening(self) -> Matrix:
        """Takes these coefficients to combinations that are uncorrelated, with equal variances."""
        norms = xp.sqrt((self.rows**2).sum(axis=1))
        factor = factorise(self.rows @ self.rows.T / xp.outer(norms, norms))
        return factor.transform / xp.outer(xp.sqrt(factor.pivots), norms)

    @cached_property
    def _basis(self) -> Matrix:
        return self._whitening @ self.rows

    def _absorbed(self, row: Parameters) -> Matrix:
        """For each cluster, the part of its influence on a contrast that the fit absorbs."""
        return sum_by_cluster(self.columns * (row @ self.columns)[None, :], self.clusters)

    @cached_property
    def kept(self) -> Matrix:
        """The sandwich's expected value for the whitened coefficients, whose covariance is I."""

        def lost(row: Parameters) -> Parameters:
            by_patient = (self._absorbed(row)[:, self.clusters] * self.columns).sum(axis=0)
            return self._basis @ (self.columns @ by_patient)

        return xp.eye(len(self.rows)) - map_in_turn(lost, self._basis)

    @cached_property
    def _restoring(self) -> tuple[Matrix, Matrix]:
        """The inverse square root of `kept`, and the projection on the directions that it lacks."""
        identity = xp.eye(len(self.rows))

        def closer(_: int, pair: tuple[Matrix, Matrix]) -> tuple[Matrix, Matrix]:
            step = (3 * identity - pair[1] @ pair[0]) / 2
            return pair[0] @ step, step @ pair[1]

        # Newton and Schulz's iteration, since LAPACK cannot be called under vmap.
        root = repeat(_ROOT_STEPS, closer, (self.kept + _RIDGE * identity, identity))[1]
        seen = root @ self.kept @ root
        return root @ seen @ seen, identity - seen @ seen

    @property
    def seen(self) -> Scalar:
        """The number of directions in which the sandwich has something to correct."""
        return len(self.rows) - xp.trace(self._restoring[1]) if len(self.rows) else xp.zeros(())

    def correction(self) -> tuple[Matrix, Matrix, Matrix]:
        """Their blocks of a `ClusterCorrection`'s transform, unseen and precision."""
        (root, unseen), back = self._restoring, self.rows @ self._basis.T
        precision = self._whitening.T @ self._whitening
        return back @ root @ self._whitening, back @ unseen @ back.T, precision

    def each_df(self) -> Array:
        """Satterthwaite's degrees of freedom for each coefficient."""

        def one(row: Parameters) -> Scalar:
            variance = sum_by_cluster((row @ self.columns) ** 2, self.clusters)
            absorbed = self._absorbed(row)
            lost = (absorbed**2).sum(axis=0)
            square = (
                variance @ variance - 2 * variance @ lost + ((absorbed @ absorbed.T) ** 2).sum()
            )
            floor = 1e-12 * variance @ variance + 1e-300
            return xp.maximum((variance - lost).sum() ** 2 / xp.maximum(square, floor), 1.0)

        return map_in_turn(one, self.rows @ self._basis.T @ self._restoring[0] @ self._basis)

    def joint_df(self) -> Scalar:
        """The degrees of freedom of the Wishart variable that varies as their sandwich does.

        That is Tipton and Pustejovsky's choice for a joint test.
        """
        rows, count = self._restoring[0] @ self._basis, len(self.rows)
        absorbed = map_in_turn(self._absorbed, rows)  # (rows, columns, clusters)
        own = xp.einsum("sig,ti->stg", absorbed, rows)
        lost = xp.einsum("sig,tig->stg", absorbed, absorbed)

        def crossed(each: Matrix) -> Scalar:
            products = xp.tensordot(each, absorbed, (1, 2))
            return (products * (products + products.T)).sum()

        spread = xp.trace(own) @ xp.trace(own - 2 * lost) + (own * (own - 2 * lost)).sum()
        spread += map_in_turn(crossed, absorbed).sum()
        size = xp.trace(own - lost).sum()
        return xp.maximum(size**2 * (count + 1) / count / xp.maximum(spread, 1e-12), 1.0)


class ClusterCorrection(NamedTuple):
    """The correction of all the reported numbers, and each one's degrees of freedom.

    The sandwich is blind to a term that marks out one cluster. Such directions are `unseen`, and
    get the variance that they would have if they were as noisy as the rest of their stage.
    `precision` measures that noise from a covariance. Both have an entry for each stage.
    """

    transform: Matrix | None  # None if there are no clusters
    df: Any
    unseen: tuple[Matrix, ...] = ()
    precision: tuple[Matrix, ...] = ()

    def apply(self, covariance: Any) -> Any:
        """The corrected covariance. It works on NumPy too."""
        if self.transform is None:
            return covariance
        known = covariance.__array_namespace__().nan_to_num(covariance)  # A NaN is not to spread.
        corrected = self.transform @ known @ self.transform.T
        pairs = zip(self.unseen, self.precision, strict=True)
        widened = corrected + sum(unseen * (each * corrected).sum() for unseen, each in pairs)
        return widened + 0 * covariance

    def inflation(self, draws: Any) -> Any:
        """The factor by which it widens each variance of these bootstrap draws."""
        own = draws.__array_namespace__()
        centred = own.nan_to_num(draws - own.nanmean(own.nan_to_num(draws) + 0 * draws[:, :1], 0))
        plain = centred.T @ centred
        is_spread = plain.diagonal() > 0
        ratio = self.apply(plain).diagonal() / own.where(is_spread, plain.diagonal(), 1.0)
        return own.where(is_spread, ratio, 1.0)


def coefficient_sets(model: Model, study: Study) -> Iterator[Coefficients]:
    """The reported numbers in order, in the sets that recoding a covariate mixes.

    Each stage gives its treatment-free terms and then its blips.
    """
    clusters = cast(Array, study.clusters)

    def weighted(design: Design, index: int) -> Stacked:
        weights = study.weights_at(index)
        return design.columns * xp.sqrt(weights / weights.sum())[None, :]

    for index, stage in enumerate(study.stages):
        columns = weighted(stage.design, index)
        blips = sum(len(blip.contrasts) * len(blip.tailoring) for blip in stage.blips)
        for rows in (stage.design.to_original[:-blips], stage.design.to_original[-blips:]):
            yield Coefficients(columns, clusters, rows)
    mean = Design(xp.ones((1, len(clusters))), xp.ones((1, 1)))
    extras = zip(model.names[1:], study.extra_designs, strict=True)
    designs = [design or mean for name, design in extras if name in model.reported_names]
    for design in (*designs, *[mean] * (2 * len(model.pairs))):
        yield Coefficients(weighted(design, -1), clusters, design.to_original)


def cluster_correction(model: Model, study: Study) -> ClusterCorrection:
    sets = list(coefficient_sets(model, study))
    edges = np.cumsum([0, *(len(each.rows) for each in sets)])
    blocks = {k: each.correction() for k, each in enumerate(sets) if len(each.rows)}

    def placed(which: int, chosen: Any) -> Any:
        margins = {k: (edges[k], edges[-1] - edges[k + 1]) for k in chosen if k in blocks}
        return sum(xp.pad(blocks[k][which], [margin] * 2) for k, margin in margins.items())

    blips = range(1, 2 * len(study.stages), 2)
    return ClusterCorrection(
        placed(0, blocks),
        xp.concatenate([sets[k].each_df() for k in blocks]),
        tuple(placed(1, (k - 1, k)) for k in blips),
        tuple(
            placed(2, (k - 1, k)) / xp.maximum(sets[k - 1].seen + sets[k].seen, 1) for k in blips
        ),
    )


def joint_df(model: Model, study: Study, positions: Any) -> Scalar:
    """The degrees of freedom for these estimates together; the fewest, if of several models."""
    start, found = 0, [xp.array(np.inf)]
    for each in () if study.clusters is None else coefficient_sets(model, study):
        if (is_chosen := np.isin(start + np.arange(len(each.rows)), positions)).any():
            found.append(replace(each, rows=each.rows[is_chosen]).joint_df())
        start += len(each.rows)
    return xp.array(found).min()


def stage_allowances(model: Model, study: Study) -> tuple[Array, Array]:
    """For each stage's blips, the mean factor by which few clusters widen them, and their df."""
    if study.clusters is None:
        return xp.ones(len(study.stages)), xp.full(len(study.stages), np.inf)
    blips = list(coefficient_sets(model, study))[1 : 2 * len(study.stages) : 2]
    kept = xp.stack([xp.trace(each.kept) / len(each.rows) for each in blips])
    return 1 / xp.maximum(kept, 1e-12), xp.stack([each.joint_df() for each in blips])
