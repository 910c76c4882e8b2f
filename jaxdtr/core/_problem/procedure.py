"""Running a user's method on a study, for a result like that of any other fit."""

import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxdtr._common.checks import listing
from jaxdtr._common.errors import InputError
from jaxdtr.core._estimators.stack import reported_slopes, reported_vector
from jaxdtr.core._fits.full import Estimate
from jaxdtr.core._fits.resampling import GENERATOR
from jaxdtr.core._fits.warm_start import WarmStart
from jaxdtr.core._problem.problem import Problem, Record, problem_of, solve_name
from jaxdtr.core._problem.rule import Rule
from jaxdtr.core._solvers.newton_method import Solution
from jaxdtr.core._study import OUTCOME, Model, Study, stage_name
from jaxdtr.core._types import Matrix, Parameters, Status

_UNTRACEABLE = (
    "cannot be compiled. Use jax.numpy in place of NumPy and math, jnp.where in place of if, and "
    "weights of 0 in place of picking out rows. In simulate, ordinary Python can be a plain "
    "function of a DataFrame"
)
_PARTS = ("coefficients", "covariance", "extras", "rule")


@dataclass(frozen=True)
class Procedure:
    """A user's method, as a `Model` holds it. `version` changes with the values that it reads."""

    name: str
    function: Callable[[Problem, Array], Any]
    version: str

    def estimate(
        self,
        model: Model,
        study: Study,
        warm_starts: Mapping[str, WarmStart | None],
        needs_errors: bool,
    ) -> Estimate:
        """The method's coefficients, then the rates of its last solve of the likelihood.

        Whatever it does not give is NaN: a covariance, or rates if it made no such solve. So is the
        outcome model's inverse Hessian, unless that solve was the likelihood's own maximum.
        """
        record = Record(warm_starts)
        problem = problem_of(model, study, record)
        coefficients, covariance, extras, rules = self._call(problem)
        joint = next((each.covariance for c, each in record.passes if c is covariance), None)
        size, is_sound = len(coefficients), jnp.isfinite(coefficients).all()
        for rule, stage in zip(rules, problem.stages if rules else (), strict=True):
            if rule is not None:
                has_choice = stage.treatment.reshape(len(stage.blip), -1).any(axis=1)
                is_sound &= ~(jnp.isnan(rule(stage.blip)).T & has_choice).any()
        if covariance is None:
            covariance, joint = jnp.full((size, size), jnp.nan), None
        elif needs_errors:
            is_sound &= jnp.isfinite(covariance).all() & (jnp.diagonal(covariance) >= 0).all()
        solution, spread, optima = _likelihood_fit(record, study)
        rates, rate_covariance = _rates(model, study, solution.parameters, spread)
        if joint is None:
            joint = jnp.pad(covariance, (0, len(rates)), constant_values=jnp.nan)
            joint = joint.at[size:, size:].set(rate_covariance)
        # A last stage that was taken as known has no variance, so no stage has a true error.
        has_errors = jnp.diagonal(covariance)[-study.outcome_design.width :].any()
        joint = joint.at[:size].add(jnp.where(has_errors, 0.0, jnp.nan))
        solves = {solve_name(k): last._search.best for k, last in enumerate(record.solves)}
        statuses = [each.status for each in solves.values()]
        statuses += [each.status for _, each in record.passes]
        statuses.append(jnp.where(is_sound, 0, int(Status.NOT_FINITE)))
        solutions = problem._dropout | solves | {OUTCOME: solution}
        return Estimate(
            jnp.append(coefficients, rates),
            joint,
            reduce(lambda first, then: jnp.where(first, first, then), statuses).astype(jnp.int32),
            solution.iterations,
            solution.value,
            jnp.full((), jnp.nan),
            {name: WarmStart(s.parameters, s.inverse_hessian) for name, s in solutions.items()},
            optima,
            extras,
            rules,
            jnp.asarray(True) if record.has_own_values and not rules else None,
        )

    def _call(self, problem: Problem) -> tuple[Parameters, Matrix | None, Any, tuple[Any, ...]]:
        """The method's `_PARTS`, checked."""
        key = jax.random.wrap_key_data(cast(Array, problem._study.key), impl=GENERATOR)
        try:
            result = self.function(problem, key)
            if not isinstance(result, Mapping):
                is_pair = isinstance(result, tuple | list) and len(result) == 2
                result = dict(zip(_PARTS, result if is_pair else [result], strict=False))
            extras, rules = (
                _extras(result.get("extras")),
                _rules(result.get("rule"), problem._study),
            )
        except Exception as error:
            raise InputError(self._explain(error)) from error
        if unknown := result.keys() - _PARTS:
            raise InputError(
                f"The method {self.name!r} returned {listing(unknown)}. Its dict may have "
                f"{listing(_PARTS)}; put numbers of its own under 'extras'."
            )
        size = len(problem.labels)
        parts = [result[name] for name in _PARTS[:2] if result.get(name) is not None]
        shapes = [getattr(part, "shape", type(part).__name__) for part in parts]
        if shapes not in ([(size,)], [(size,), (size, size)]):
            raise InputError(
                f"The method {self.name!r} must return the {size} coefficients of every stage, or "
                f"those and their {size} x {size} covariance, as problem.backwards does. It "
                f"returned {' and '.join(map(str, shapes)) or None}."
            )
        covariance = jnp.asarray(parts[1], float) if parts[1:] else None
        return jnp.asarray(parts[0], float), covariance, extras, rules

    def _explain(self, error: Exception) -> str:
        """What went wrong, and at which of the user's own lines."""
        home = getattr(getattr(self.function, "__code__", None), "co_filename", None)
        frames = [
            each for each in traceback.extract_tb(error.__traceback__) if each.filename == home
        ]
        where = f", at line {frames[-1].lineno}" if frames else ""
        where += f" ({frames[-1].line})" if frames and frames[-1].line else ""
        said = (str(error).splitlines() or [""])[0]
        if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
            return f"The method {self.name!r} {_UNTRACEABLE}. JAX said{where}: {said}"
        kind = "failed" if isinstance(error, InputError) else f"raised {type(error).__name__}"
        return f"The method {self.name!r} {kind}{where}: {said}"


def _extras(given: Any) -> dict[str, Array] | None:
    if given is None:
        return None
    if not isinstance(given, Mapping) or any(map(jnp.ndim, given.values())):
        raise InputError("extras must be a dict from names to single numbers.")
    return {str(name): jnp.asarray(number, float) for name, number in given.items()}


def _rules(given: Any, study: Study) -> tuple[Rule | None, ...]:
    """An entry for each stage, or none if all are linear. One function is the last stage's."""
    count = len(study.stages)
    each = given if isinstance(given, list | tuple) else [*[None] * (count - 1), given]
    if len(each) != count or not all(rule is None or callable(rule) for rule in each):
        raise InputError(
            "rule must be a function of the last stage's blip matrix, or a list with a function "
            f"or None for each of the {count} stage(s)."
        )
    rules = tuple(rule and Rule.of(rule, s) for rule, s in zip(each, study.stages, strict=True))
    return rules if any(rules) else ()


def _likelihood_fit(record: Record, study: Study) -> tuple[Solution, Matrix, Array]:
    """The solution that has the method's rates, its covariance, and the peaks that were met."""
    size, zero = study.starts.shape[1], jnp.int32(0)
    unknown = jnp.full((size, size), jnp.nan)
    if (last := record.likelihood) is None:
        return Solution(unknown[0], unknown[0, 0], unknown, zero, zero), unknown, unknown[0]
    best = last._search.best
    best = best if record.is_maximum else best._replace(inverse_hessian=unknown)
    return best, last._spread, last._search.optima


def _rates(
    model: Model, study: Study, parameters: Parameters, spread: Matrix
) -> tuple[Array, Matrix]:
    """All that `reported_vector` has after the stages' coefficients, and its covariance."""
    earlier = {stage_name(k): jnp.zeros(s.design.width) for k, s in enumerate(study.stages[:-1])}
    roots, size = earlier | {OUTCOME: parameters}, sum(s.design.width for s in study.stages)
    rates = reported_vector(model, study, roots)[size:] + 0 * parameters.sum()  # even fixed ones
    slopes = reported_slopes(model, study, roots)[OUTCOME][size:]
    known = jnp.nan_to_num(slopes) @ jnp.nan_to_num(spread) @ jnp.nan_to_num(slopes).T
    return rates, known + 0 * jnp.outer(rates, rates)
