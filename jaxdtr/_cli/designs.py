"""The built-in designs that jaxdtr plan and jaxdtr simulate take by name, and their flags."""

from functools import partial
from typing import Any

import click

import jaxdtr as dtr
from jaxdtr._cli.arguments import split_name
from jaxdtr._cli.options import Numbers, flag_of, pick_given, repeated, together
from jaxdtr._common.checks import one_of

_NAMES = ("one-stage", "two-stage", "smoking-trial", "smart")
_COEFFICIENTS, _RATES = ("psi", "beta"), ("response", "success")
OPTIONS = (*_COEFFICIENTS, *_RATES)
_SUCCESS = '"A: responder -> 0.5, switch -> 0.2, augment -> 0.3"'
flags = together(
    click.option("--psi", type=Numbers(), help="The last stage's true blip."),
    click.option("--beta", type=Numbers(), help="The true treatment-free coefficients."),
    click.option(
        "--response",
        metavar="RATES",
        help='For smart: the share who respond to each first arm, as "A -> 0.3, B -> 0.4", or one '
        "share for all.",
    ),
    repeated(
        "--success",
        '"ARM: PATH -> RATE, ..."',
        f"For smart: the true chances of the outcome after a first arm, as {_SUCCESS}. Repeat for "
        'each arm. If responders are randomised again, write "responder taper -> 0.4".',
    ),
)


def built_in(name: str, options: dict[str, Any]) -> partial["dtr.Scenario"]:
    """The function of `jaxdtr.scenarios` with this name, given the flags that shape it."""
    chosen = one_of("The scenario", name.replace("_", "-"), _NAMES)
    for stray in pick_given(options, *(_COEFFICIENTS if chosen == "smart" else _RATES)):
        raise click.UsageError(f"The {chosen} design takes no {flag_of(stray)}.")
    given = _smart(options) if chosen == "smart" else pick_given(options, *_COEFFICIENTS)
    return partial(getattr(dtr.scenarios, chosen.replace("-", "_")), **given)


def _smart(options: dict[str, Any]) -> dict[str, Any]:
    named = list(map(split_name, options["success"]))
    if not (options["response"] and named and all(named)):
        raise click.UsageError(
            'The smart design needs --response, as in "A -> 0.3, B -> 0.4", and a --success for '
            f"each first arm, as in {_SUCCESS}."
        )
    success: dict[str, Any] = {}
    for arm, text in filter(None, named):
        own = success.setdefault(arm, {})
        for path, rate in _rates("success", text).items():
            kind, _, second = path.partition(" ")
            if kind == "responder" and second and isinstance(own.setdefault(kind, {}), dict):
                own[kind][second.strip()] = rate
            else:
                own[path] = rate
    response = _rates("response", options["response"])
    return {"response": response.get("", response), "success": success}


def _rates(flag: str, text: str) -> dict[str, float]:
    pairs = [part.rpartition("->") for part in text.split(",")]
    try:
        rates = {name.strip(" '\""): float(rate) for name, _, rate in pairs}
    except ValueError:
        rates = {}
    if len(rates) != len(pairs) or ("" in rates and (flag == "success" or pairs[1:])):
        raise click.UsageError(f"In --{flag}, write each rate once, as NAME -> 0.3; not {text!r}.")
    return rates
