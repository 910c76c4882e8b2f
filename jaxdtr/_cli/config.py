"""A TOML file as a command's options. Its keys are the flags' names."""

import tomllib
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from jaxdtr._cli.options import RATES
from jaxdtr._cli.output import check_files
from jaxdtr._common.checks import suggestion
from jaxdtr._common.errors import InputError

_LISTS = (*RATES, "lost", "refused")  # flags whose text may be numbers with commas between


def read_options(given: dict[str, Any]) -> dict[str, Any]:
    """A command's options, from its flags and any TOML file, with the files' names checked."""
    options = _with_config(given)
    check_files(options)
    return options


def _with_config(options: dict[str, Any]) -> dict[str, Any]:
    """The options, with the file's value for each that the command line left out."""
    context, options = click.get_current_context(), dict(options)
    source = context.get_parameter_source
    given = {name for name in options if source(name) == ParameterSource.COMMANDLINE}
    for argument in {"data", "scenario"} & given:  # The file may stand in the argument's place.
        if str(options[argument]).lower().endswith(".toml"):
            options["config"], options[argument] = Path(options[argument]), None
            given.discard(argument)
    if not (path := options["config"]):
        return options
    parameters = {str(p.name): p for p in context.command.params if p.name != "config"}
    for key, value in _read(path).items():
        name = key.replace("-", "_")
        if (name, value) == ("penalty", "small_trial"):  # as the library has it
            name, value = value, True
        if name not in parameters:
            hint = suggestion(key, parameters)
            raise InputError(f"{path}: {context.info_name} has no option {key!r}.{hint}")
        if name not in given:
            options[name] = _convert(context, parameters[name], value, path)
    return options


def _read(path: Path) -> dict[str, Any]:
    from jaxdtr._data.readers.delimited import decode

    try:
        return tomllib.loads(decode(path.read_bytes(), None))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except ValueError as error:
        hint = "Text needs quotes; a path with backslashes needs single ones."
        raise InputError(f"{path} is not valid TOML: {error}. {hint}") from error


def _with_arrows(given: Any, prefix: str = "") -> str:
    """A table of rates as its flag has it: ``{A = 0.3, B = 0.4}`` is ``A -> 0.3, B -> 0.4``."""
    if not isinstance(given, dict):
        return f"{prefix}-> {given}" if prefix else str(given)
    return ", ".join(_with_arrows(each, f"{prefix}{name} ") for name, each in given.items())


def _convert(context: click.Context, parameter: click.Parameter, value: Any, path: Path) -> Any:
    def one(item: Any) -> Any:
        is_text = parameter.multiple and parameter.type.name == "text"
        if parameter.name in _LISTS and isinstance(item, list) and is_text:
            return ",".join(map(str, item))
        if parameter.name == "stage" and isinstance(item, dict):
            return item
        if isinstance(item, dict) or (isinstance(item, list) and parameter.type.name != "numbers"):
            raise InputError(f"{path}: {parameter.name} takes a single value, not {item!r}.")
        # As text, a value meets the checks of the command line: 2.5 is no whole number.
        typed = item if isinstance(item, list) else str(item)
        converted = parameter.type.convert(typed, parameter, context)
        return path.parent / converted.expanduser() if isinstance(converted, Path) else converted

    if parameter.name == "missing_value" and isinstance(value, dict):  # {y = [9], age = -99}
        listed = {name: v if isinstance(v, list) else [v] for name, v in value.items()}
        value = [f"`{name}`: {each}" for name, values in listed.items() for each in values]
    if parameter.name == "cheapest" and isinstance(value, bool):  # as the flag with no label
        return "contrast" if value else None
    if parameter.name == "response" and isinstance(value, dict):
        value = _with_arrows(value)
    if parameter.name in ("label", "success") and isinstance(value, dict):
        value = [f"`{name}`: {_with_arrows(each)}" for name, each in value.items()]
    if parameter.multiple:
        return tuple(map(one, value if isinstance(value, list) else [value]))
    return one(value)
