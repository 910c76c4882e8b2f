"""A scenario's patients under treatments that a regime gives in place of the drawn ones."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdtr._common.arrays import AnyArray, ArrayModule
from jaxdtr._common.errors import InputError
from jaxdtr._common.pickling import is_ours
from jaxdtr._model.matrices.spec import ModelSpec
from jaxdtr._simulation.scenario.drawing import PROBABILITY, Drawn, accepts_forced
from jaxdtr._simulation.scenario.scenario import PILOT_REPLICATE, Scenario, draw_columns
from jaxdtr._simulation.template import Template, coded_columns, decided_columns

Advice = Callable[[Drawn, int], AnyArray]  # each patient's arm, by position


class Patients(NamedTuple):
    """``draw(forced)`` gives the same patients, whatever is forced. `natural` has none."""

    template: Template
    draw: Callable[[Drawn], Drawn]
    natural: Drawn
    xp: ArrayModule

    @classmethod
    def of(cls, template: Template, draw: Callable[[Drawn], Drawn], xp: ArrayModule) -> "Patients":
        return cls(template, draw, draw({}), xp)

    @classmethod
    def on_host(cls, scenario: Scenario, template: Template) -> "Patients":
        return cls.of(
            template, partial(draw_columns, scenario, template.n, (0, PILOT_REPLICATE)), np
        )

    def of_stage(self, method: Callable[..., Any], drawn: Drawn, index: int) -> Any:
        """Call a method of `ModelSpec` for one stage of these patients."""
        spec, everyone = self.template.spec, np.ones(self.template.n, bool)
        columns = decided_columns(spec, coded_columns(spec, drawn, self.xp), self.xp)
        return method(spec, index, columns, everyone, self.xp)

    def giving(self, index: int, positions: AnyArray) -> Drawn:
        """The forced treatment that gives each patient the arm in this position."""
        spec, kind = self.template.spec, None if self.template.is_on_host else float
        return {spec.stages[index].treatment: self.xp.asarray(spec.arms(index), kind)[positions]}

    def follow(self, advice: Advice, stages: range) -> tuple[Drawn, Drawn]:
        """What is forced if the advice is taken at these stages, and the patients then."""
        forced, drawn = dict[str, Any](), self.natural
        for index in stages:
            forced |= self.giving(index, advice(drawn, index))
            drawn = self.draw(forced)
        return forced, drawn

    def chances(self, drawn: Drawn) -> AnyArray:
        """Each patient's true chance of the outcome, or else the outcome itself."""
        return drawn[PROBABILITY if PROBABILITY in drawn else self.template.outcome]

    @property
    def weights(self) -> AnyArray:
        name = self.template.settings.weights
        return self.natural[name] if name else self.xp.ones(self.template.n)


def check_forcing(scenario: Scenario, template: Template) -> None:
    """Check that a forced treatment is given, and that forcing changes no other draw."""
    if not accepts_forced(scenario.generate):
        raise InputError(
            "To score a regime, the scenario's function needs a fourth argument, forced, and to "
            "use it for each treatment: a = forced.get('a', drawn)."
        )
    if not template.is_on_host and is_ours(template.generate):
        return
    test = Patients.on_host(scenario, template)
    natural = test.natural
    for index, name in enumerate(stage.treatment for stage in template.spec.stages):
        remedy = f"Always draw it, and then override it: {name} = forced.get({name!r}, drawn)."
        offered = test.of_stage(ModelSpec.arm_table, natural, index).available
        faced, first = offered.any(axis=1), test.giving(index, offered.argmax(axis=1))[name]
        is_given = faced & np.asarray(pd.notna(natural[name]))
        same = np.where(is_given, np.asarray(natural[name]), first)
        again = test.draw({name: same.astype(first.dtype)})
        if moved := [k for k in natural if k != name and not _is_same(natural[k], again[k])]:
            raise InputError(
                f"Forcing {name!r} to the drawn arms changes the scenario's {moved[0]!r}, "
                f"so a regime would be scored on other patients. {remedy}"
            )
        if not (np.asarray(test.draw({name: first})[name]) == first)[is_given].all():
            raise InputError(f"The scenario does not give the forced {name!r}. {remedy}")


def _is_same(first: Any, second: Any) -> bool:
    if isinstance(first, pd.Series):
        return first.astype(object).equals(second.astype(object))
    return np.allclose(first, second, equal_nan=True)
