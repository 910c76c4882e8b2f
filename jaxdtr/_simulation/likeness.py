"""Whether `fit` would treat a data set otherwise than the pilot that its kernel was made for.

Such a data set is fitted again on the host, so that a replicate equals the fit of the same data.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdtr._model.sample.follow_up import Sample, lost_by_stratum, strata_after
from jaxdtr._model.study import stage_rows
from jaxdtr._simulation.crossings import crossings
from jaxdtr._simulation.template import Template, sample_of
from jaxdtr.core._study import Study
from jaxdtr.core._tuning.design import Design


def needs_host(template: Template, sample: Sample, study: Study) -> Array:
    """For a fit alone. Its models stay the pilot's, since wider ones would slow every data set."""
    changed = [c.wanted != c.in_pilot for c in crossings(template, sample, study, study.nuisance)]
    return jnp.stack([is_unlike(template, sample, study, study.nuisance), *changed]).any()


def is_unlike(template: Template, sample: Sample, study: Study, needed: Collection[str]) -> Array:
    """`needed` has the nuisance models that the kernel fits."""
    settings, signs = template.settings, [jnp.asarray(False)]
    if template.is_uniform and settings.missing == "by_stage":
        last, *earlier = (
            stage_rows(settings, sample, j, jnp) for j in range(-1, len(study.stages) - 1)
        )
        signs += [(rows != last).any() for rows in earlier]
    if "lost" in settings.gaps:
        signs += _other_losses(template, sample)
    for name, parts in study.nuisance.items():
        if name not in needed:  # Nobody left the pilot at this stage.
            signs += [part.observed[0].any() for part in parts]
        else:  # The host would leave out a column that is redundant here.
            signs += [
                jnp.isnan(p.source.columns).any() for p in parts if isinstance(p.source, Design)
            ]
    return jnp.stack(signs).any()


def needs_stand_ins(template: Template, sample: Sample) -> Array:
    """Whether the data have gaps that `with_everyone_randomised` might fill."""
    settings, stages = template.settings, template.spec.stages
    deciding = {name for s in stages for c in s.conditions for name in (*c.columns, s.treatment)}
    deciding |= {stage.treatment for stage in stages}
    has_outcome = ~jnp.isnan(jnp.stack([sample.measures[k] for k in settings.outcomes])).all(axis=0)
    absent = sample_of(template, sample.columns, sample.measures, jnp)[1]
    gaps = [
        v & has_outcome if k in deciding else v for k, v in absent.items() if k in sample.columns
    ]
    return jnp.stack(gaps).any() & (settings.missing == "by_stage")


def _other_losses(template: Template, sample: Sample) -> Iterator[Any]:
    """Whether those who left early for a reason did so at other stages, or in other strata."""
    used, unbound = (
        dict(template.settings.lost_early or ()),
        replace(template.settings, lost_early=None),
    )
    sample, _ = sample_of(template, sample.columns, sample.measures, jnp, unbound)
    for index, stage in enumerate(sample.follow_up[:-1]):
        yield stage.lost.any() != (index in used)
        strata = strata_after(sample, index)
        for k, (lost, _) in enumerate(lost_by_stratum(sample, index, range(len(strata)))):
            if k not in used.get(index, (k,)):
                yield lost.any() & ~strata[k].all()
