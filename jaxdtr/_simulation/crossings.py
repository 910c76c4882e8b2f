"""In a kernel, each data set's choice of whether a nuisance model has products with the arms."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import chdtri

from jaxdtr._model.sample.follow_up import Sample
from jaxdtr._model.sample.learning import CROSSING
from jaxdtr._model.sample.nuisance import nuisance_models
from jaxdtr._simulation.template import Template
from jaxdtr.core._arrays import sum_by_cluster
from jaxdtr.core._equations import logistic_equations
from jaxdtr.core._likelihood import logistic
from jaxdtr.core._solvers.linalg import factorise
from jaxdtr.core._solvers.newton_method import minimise
from jaxdtr.core._study import Study
from jaxdtr.core._tuning.design import Design, standardise

_LEAST_INFORMATION, _REDUNDANT = 0.1, 1e-8


class Crossing(NamedTuple):
    """One part of a model. The products in its `design` are 0 unless they are `wanted` here."""

    name: str
    part: int
    design: Design
    wanted: Array
    in_pilot: bool


def crossings(
    template: Template, sample: Sample, study: Study, needed: Collection[str]
) -> Iterator[Crossing]:
    for model in nuisance_models(template.spec, template.settings, sample, jnp):
        if model.name not in needed or model.given is not None or not model.crossings().size:
            continue
        matrix, each = (
            model.matrix(),
            zip(model.responses(), model.spec.kept[model.name], strict=True),
        )
        for part, ((at_risk, (*_, passed)), kept) in enumerate(each):
            rows = 1.0 * jnp.asarray(at_risk & (study.weights > 0))
            own = np.array([k for k in kept if k < matrix.shape[1]])
            usual, added = (
                jnp.where(rows[:, None], m, 0) for m in (matrix[:, own], model.crossings())
            )
            found = _tested(standardise(usual, rows), added.T, rows * passed, rows, study.clusters)
            yield Crossing(model.name, part, *found, len(own) < len(kept))


def with_own_crossings(
    template: Template, sample: Sample, study: Study, needed: Collection[str]
) -> Study:
    nuisance = {name: list(parts) for name, parts in study.nuisance.items()}
    for name, part, design, *_ in crossings(template, sample, study, needed):
        nuisance[name][part] = nuisance[name][part]._replace(source=design)
    return study._replace(nuisance={name: tuple(parts) for name, parts in nuisance.items()})


def _tested(
    usual: Design, added: Array, passed: Array, rows: Array, clusters: Array | None
) -> tuple[Design, Array]:
    """The score test of `evidence_of_more`, with no call that could not be batched."""
    equations = logistic_equations(usual, passed, rows)
    fit = minimise(equations.derivatives, jnp.zeros(usual.width), enough=1e-6)
    chance = logistic(usual.predict(fit.parameters))
    columns = jnp.concatenate([usual.columns, added / (abs(added).max(1, keepdims=True) + 1e-300)])
    factor = factorise((columns * (rows * chance * (1 - chance))) @ columns.T)
    information, new = factor.unmodified[usual.width :], factor.transform[usual.width :] @ columns
    is_judged = information > _LEAST_INFORMATION
    scores = new * jnp.outer(
        is_judged / jnp.sqrt(factor.pivots[usual.width :]), passed - rows * chance
    )
    total, variance = scores.sum(axis=1), jnp.eye(len(added))
    if clusters is not None:
        sums = sum_by_cluster(scores, clusters)
        variance += sums @ sums.T - scores @ scores.T
    critical = jnp.asarray(chdtri(np.arange(len(added) + 1), CROSSING))[is_judged.sum()]
    wanted = total @ factorise(variance).solve(total) > critical
    sizes = jnp.sqrt((new * new).sum(axis=1) / rows.sum())
    new *= jnp.where(wanted & (information > _REDUNDANT), 1 / sizes, 0)[:, None]
    return Design(jnp.concatenate([usual.columns, new]), jnp.eye(len(columns))), wanted
