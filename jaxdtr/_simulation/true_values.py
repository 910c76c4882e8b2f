"""The truth of an estimand: the scenario's own risks and fixed regimes' values."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from jaxdtr._common.errors import Error, InputError
from jaxdtr._common.notes import collected_warnings
from jaxdtr._inference.aims import Aim, Estimand, Regime
from jaxdtr._inference.offers import UNCHANGED
from jaxdtr._model.matrices.spec import ModelSpec
from jaxdtr._simulation.cell import Cell
from jaxdtr._simulation.forcing import Patients, check_forcing
from jaxdtr._simulation.scenario.drawing import Drawn
from jaxdtr._simulation.scenario.scenario import as_census, census_of, stated_truth
from jaxdtr._simulation.scenario.truth import key_of, large_fit
from jaxdtr._simulation.template import coded_columns, sample_of

_ROWS, _ROWS_OF_CENSUS = 250_000, 50_000


def truth_of(cell: Cell, estimand: Estimand) -> np.ndarray:
    """Each entry's truth and its Monte Carlo error, as two rows. What was stated comes first."""
    keys, stated = tuple(map(key_of, estimand.entries)), stated_truth(cell.scenario)
    given, known = np.array([stated.get(key, np.nan) for key in keys]), cell.truths.of_estimands
    if not np.isnan(given).any():
        return np.array([given, 0 * given])
    if keys not in known:
        known[keys] = _simulated(cell, estimand) * [[1], [not census_of(cell.scenario)]]
    return np.where(np.isnan(given), known[keys], [given, 0 * given])


def _simulated(cell: Cell, estimand: Estimand) -> np.ndarray:
    """By giving a large sample each regime's arms or, failing that, from its true outcomes."""
    scenario, rows = cell.scenario, _ROWS_OF_CENSUS if census_of(cell.scenario) else _ROWS
    with suppress(InputError):
        check_forcing(scenario, cell.template)
        patients = Patients.on_host(as_census(scenario), replace(cell.population, n=rows))
        if np.isfinite(found := np.hstack([_forced(patients, aim) for aim in estimand.aims])).all():
            return found
    with suppress(Error), collected_warnings():  # A summary says that the truth is not known.
        settings = cell.truths.on_own_terms(cell.template.settings)
        return estimand.figures(large_fit(scenario, settings, rows))[0][:2]
    return np.full((2, len(estimand.entries)), np.nan)


def _forced(patients: Patients, aim: Aim) -> np.ndarray:
    """Each patient's part in each mean gives the errors, which are small for a difference."""
    means, parts = [], []
    for regime in aim.regimes:
        weights = patients.weights * _members(patients, regime, aim.question.stage)
        chances = np.where(weights > 0, _under(patients, regime, aim.question.stage), 0)
        means.append(mean := np.average(chances, weights=weights))
        parts.append(weights * (chances - mean) / weights.sum())
    means += [means[a] - means[b] for a, b in aim.pairs]
    errors = [
        *map(np.linalg.norm, parts),
        *(np.linalg.norm(parts[a] - parts[b]) for a, b in aim.pairs),
    ]
    return np.array([means, errors])


def _members(patients: Patients, regime: Regime, stage: int | None) -> np.ndarray | bool:
    if stage is None or (entry := regime[stage]) is None:
        return True
    coded = coded_columns(patients.template.spec, patients.natural, np)
    reached = sample_of(patients.template, coded, patients.natural, np)[0].follow_up[stage]
    return (
        reached.followed
        & reached.eligibility.groups[np.argmax(np.not_equal(entry.arms, UNCHANGED))]
    )


def _under(patients: Patients, regime: Regime, stage: int | None) -> np.ndarray:
    def advice(drawn: Drawn, index: int) -> np.ndarray:
        arms = list(getattr(regime[index], "arms", ()))
        placed = patients.of_stage(ModelSpec.eligibility, drawn, index)
        is_placed = np.any([*placed.groups, placed.ineligible, placed.is_settled], axis=0)
        if stage is None and len(set(arms)) > 1 and not is_placed.all():
            raise InputError("The arm of a patient who left before joining a group is not known.")
        firsts = [group.arms[0] for group in patients.template.spec.stages[index].groups]
        return np.select(
            placed.groups, np.where(np.equal(arms, UNCHANGED), firsts, arms), max(arms)
        )

    stages = range(len(regime)) if stage is None else range(stage, stage + 1)
    return patients.chances(patients.follow(advice, stages)[1])
