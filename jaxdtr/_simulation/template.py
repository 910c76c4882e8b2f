"""What a method's kernel has compiled in, learnt from a pilot, and how it codes each data set."""

import json
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxdtr._common.arrays import ArrayModule
from jaxdtr._common.errors import InputError
from jaxdtr._common.notes import raise_warnings
from jaxdtr._common.pickling import PicklesFunctions
from jaxdtr._data.columns.coding import Coding
from jaxdtr._data.columns.encoding import encode, groups
from jaxdtr._data.formulas.interpreter import Columns
from jaxdtr._fit.failures import check_estimator
from jaxdtr._fit.solving import rate_parameters
from jaxdtr._model.analysis import Analysis
from jaxdtr._model.checks.chances import check_known_propensities
from jaxdtr._model.checks.design import unmeasured_rates
from jaxdtr._model.matrices.layout import Layout, layout_of
from jaxdtr._model.matrices.spec import ModelSpec
from jaxdtr._model.options.settings import Settings
from jaxdtr._model.preparation import prepare
from jaxdtr._model.sample.follow_up import Sample, follow_up_of, needs_of
from jaxdtr._model.study import is_uniform
from jaxdtr._results.regime.storage import spec_to_json, terms_to_json
from jaxdtr._simulation.scenario.drawing import EXTERNAL, Drawn, OnHost, hide_outcome, is_numeric
from jaxdtr._simulation.scenario.scenario import Scenario
from jaxdtr.core._tuning.design import Design

_OF_THE_DESIGN = ("unoffered_arm", "selective_gap")  # notes that hold for every data set


@dataclass(frozen=True)
class Template(PicklesFunctions):
    """What is compiled in. Templates with one `key` differ only in numbers passed at run time.

    There is no `generate` for data sets that are resampled from a pilot study.
    """

    key: Any
    generate: Any = field(compare=False)
    n: int = field(compare=False)
    settings: Settings = field(compare=False)
    spec: ModelSpec = field(compare=False)
    outcome: str = field(compare=False)
    is_blind: bool = field(compare=False)  # whether the outcomes that were not validated are hidden
    is_uniform: bool = field(compare=False)
    rate_parameters: np.ndarray = field(compare=False)

    @property
    def is_on_host(self) -> bool:
        return isinstance(self.generate, OnHost | None)

    @property
    def spec_key(self) -> str:
        return json.dumps(spec_to_json(self.spec))

    def like(self, pilot: Analysis) -> "Template":
        """The template of another analysis of the same data sets."""
        return template_of(pilot, self.generate, self.n, self.outcome, self.is_blind)

    def seen(self, drawn: Drawn, xp: ArrayModule) -> Drawn:
        return hide_outcome(drawn, self.outcome if self.is_blind else "", xp)

    @cached_property
    def layout(self) -> Layout:
        return layout_of(self.settings, self.spec)


def make_template(
    scenario: Scenario, settings: Settings, pilot: pd.DataFrame, is_blind: bool = True
) -> tuple[Template, list[float]]:
    """The template, and numbers by which a checkpoint detects a changed scenario or estimator."""
    if settings.missing_values or settings.patient:
        raise InputError("In a simulation, mark what is missing with NaN, and give no patient=.")
    given = [*settings.rates_by_name.values(), *settings.propensity, settings.validation_chance]
    has_text = any(not is_numeric(pilot[name]) for name in settings.outcomes if name in pilot)
    if settings.positive is not None or has_text or any(np.ndim(each) for each in given):
        raise InputError(
            "In a simulation, code outcomes as 0/1 and give per-patient rates and chances as Known."
        )
    if settings.impute and settings.impute.column:
        raise InputError("A simulation imputes each data set itself. Give Impute no column=.")
    analysis = prepare(pilot, replace(settings, impute=None), _unscaled)
    settings, spec = replace(analysis.settings, impute=settings.impute), analysis.spec
    sample, study = analysis.sample, analysis.study
    for name in (*sample.columns, *sample.measures, *filter(None, [settings.cluster])):
        if name not in pilot:
            raise InputError(f"In a simulation, spell the column {name!r} as the scenario does.")
    parts = [t for s in spec.stages for t in (s.treatment_free, s.blip, s.ineligible) if t]
    for factor in (f for terms in (*parts, *spec.others.values()) for f in terms.factors):
        if factor.state:
            raise InputError(
                f"{factor.expression.name} learns from each data set, so its coefficient has no "
                "fixed truth. Compute the column in the scenario's function instead."
            )
    of_design = _OF_THE_DESIGN[: 1 if settings.impute else None]
    raise_warnings(note for note in analysis.data_notes if note.code in of_design)
    raise_warnings(unmeasured_rates(analysis))
    raise_warnings(check_known_propensities(spec, sample, study))
    numbers = pilot.apply(lambda column: column if is_numeric(column) else column.factorize()[0])
    probe = [*numbers.mean(), *numbers.std(), *check_estimator(analysis)]
    drawn = scenario.generate, scenario.n, scenario.outcome, is_blind
    return template_of(replace(analysis, settings=settings), *drawn), probe


def template_of(pilot: Analysis, generate: Any, n: int, outcome: str, is_blind: bool) -> Template:
    """The template for data sets of `n` patients that are like this large one."""
    settings, spec = pilot.settings, pilot.spec
    # Where the pilot has gaps, another data set may have them at other stages.
    may_differ = (pilot.exclusions.incomplete or settings.gaps) and settings.missing == "by_stage"
    uniform = is_uniform(settings, pilot.sample) and not may_differ
    described = settings.describe() | {
        "rates": None,
        "penalty": settings.penalty is not None,
        "chosen": settings.shrunk_rates,
    }
    structure = [
        described,
        [settings.rates_by_name.get(name) for name in settings.conditions],
        settings.lost_early,
        list(settings.nuisance),
        uniform,
        settings.models_validation and settings.sure_readings,
        spec.kept,
        spec_to_json(spec),
        {name: terms_to_json(terms) for name, terms in spec.others.items()},
    ]
    columns = (settings.numbers, settings.method.requires, outcome, is_blind)
    source = None if isinstance(generate, OnHost) else generate
    key = (source, n, settings.model, columns, json.dumps(structure))
    rates = rate_parameters(settings.model, pilot.study)
    return Template(key, generate, n, settings, spec, outcome, is_blind, uniform, rates)


def _unscaled(matrix: Any, *_: Any) -> Design:
    return Design(matrix.T, np.eye(matrix.shape[1]))  # type: ignore[arg-type]


def coded_columns(spec: ModelSpec, drawn: Drawn, xp: ArrayModule) -> Drawn:
    """The model's columns, with each arm or level replaced by its position."""
    return {name: _coded(drawn[name], coding, xp) for name, coding in spec.codings.items()}


def _coded(values: Any, coding: Coding, xp: ArrayModule) -> Any:
    if isinstance(values, pd.Series):
        return encode(values, coding)
    matches = [values == level for level in coding.levels or ()]
    return xp.select(matches, list(map(float, range(len(matches)))), xp.nan) if matches else values


def decided_columns(spec: ModelSpec, coded: Columns, xp: ArrayModule) -> Drawn:
    return spec.mark_undecided(coded, np.ones(len(next(iter(coded.values()))), bool), xp)


def sample_of(
    template: Template,
    coded: Columns,
    seen: Columns,
    xp: ArrayModule,
    settings: Settings | None = None,
) -> tuple[Sample, dict[str, Any]]:
    """A data set with its follow-up, and who lacks each column that they need."""
    spec, settings = template.spec, settings or template.settings
    columns, everyone = decided_columns(spec, coded, xp), np.ones(template.n, bool)
    eligibilities = [spec.eligibility(j, columns, everyone, xp) for j in range(len(spec.stages))]
    needs, values = needs_of(settings, spec.others, settings.surrogate), {**seen, **columns}
    follow_up, absent = follow_up_of(spec.stages, eligibilities, needs, values, settings, xp)
    return Sample(columns, seen, None, follow_up), absent


def drawn_on_host(template: Template, parameters: Any, seed: int, replicate: int) -> Sample:
    """One replicate drawn on the host, with only the columns that the method reads."""
    settings = template.settings
    drawn = template.generate.draw(template.n, (seed, replicate), parameters)
    seen = template.seen(drawn, np)
    names = [*settings.outcomes, *settings.numbers, *settings.chance_columns]
    names += [name for name in (EXTERNAL, settings.cluster) if name in seen]
    try:
        measures = {
            k: np.asarray(seen[k]) if is_numeric(seen[k]) else groups(seen[k]) for k in names
        }
        return Sample(coded_columns(template.spec, seen, np), measures)
    except (InputError, KeyError) as error:
        raise InputError(
            f"Replicate {replicate} is unlike the pilot sample that fixed the scenario's columns "
            f"and levels: {error} Give every data set the same columns, and no very rare level."
        ) from error
