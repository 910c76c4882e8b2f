"""A command's options as the arguments of the library."""

import re
from collections.abc import Sequence
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import click

import jaxdtr as dtr
from jaxdtr._cli import gaps
from jaxdtr._cli.options import pick
from jaxdtr._common.checks import suggestion
from jaxdtr._common.errors import InputError
from jaxdtr._model.estimators.registry import RIVALS, learner_for

_STAGE_FORM = '"treatment: treatment-free terms | blip terms", such as "a1: x1 + z1 | z1"'


def method(name: str) -> Any:
    """What the library takes as ``method=``."""
    return getattr(dtr.methods, name)() if name in RIVALS else name


def read(path: Path, options: dict[str, Any], widen: Any = None) -> tuple[Any, Any]:
    """The table, and the missing values that a regime should remember for new patients.

    With a function to `widen` it, a missing value may be given for a column before or after that.
    """
    from jaxdtr._data.columns.table import MissingValues, Table, blank
    from jaxdtr._data.readers.files import read_numbered

    given = options["missing_value"]
    for value in given:
        if re.fullmatch(r"(.*:\s*)?-?[\d.]+(, ?-?[\d.]+)+", value):
            raise click.UsageError(f"Repeat --missing-value for each value in {value}.")
    how = pick(options, "sheet", "header_row", "encoding", "delimiter", "decimal")
    numbering = map(options.get, ("patient", "visit", "imputed_by"))
    declared = MissingValues.parse(given).sparing(*numbering)
    frame = read_numbered(path, **how, missing_values=declared, categories=options["category"])
    by_column: dict[str, list[str]] = {}
    everywhere = []
    for text in given:
        name, value = split_name(text) or ("", "")
        # Text such as "note: lost" is a value, unless it starts with a column or ends in a code.
        if name and (_origin(name, Table(frame), widen) or re.fullmatch(r"\D.*: *-?[\d.]+", text)):
            by_column.setdefault(name, []).append(value)
        else:
            everywhere.append(text)
    table, missing = Table(frame), MissingValues.parse(by_column)
    frame = blank(frame, missing)
    if widen:
        frame = blank(widen(frame), missing)
    wide = Table(frame)
    MissingValues.parse({k: v for k, v in by_column.items() if k not in table}).check_columns(wide)
    if not by_column:
        return frame, given
    # A regime stores either one list, or a list for each column under its name in the fit.
    lists = {
        name: [*everywhere, *missing.of(name), *missing.of(_origin(name, table, widen))]
        for name in wide.headers
        if wide.headers.count(name) == 1 and declared.of(name)
    }
    return frame, {name: list(dict.fromkeys(values)) for name, values in lists.items() if values}


def _origin(name: str, table: Any, is_widened: Any) -> str | None:
    """The column of the file that a name comes from. Widening adds the visit to a column's name."""
    stems = [name[: match.start()] for match in re.finditer("_", name) if is_widened]
    return next((each for each in (name, *reversed(stems)) if each in table), None)


def of_analysis(options: dict[str, Any]) -> dict[str, Any]:
    """The library's keyword arguments that all the commands which fit a data file share."""
    if options["data"] is None:
        raise click.UsageError("Give a data file, or a TOML file that names one.")
    if not options["stage"]:
        raise click.UsageError(f"Give at least one --stage, as {_STAGE_FORM}.")
    if not options["surrogate"] and not options["outcome"]:
        raise click.UsageError("Name the outcome's column with --surrogate, --outcome or both.")
    if options.get("bootstrap") == 1:
        raise click.UsageError("--bootstrap is the number of replicates. Try 2000.")
    if options.get("interval") and not options["bootstrap"]:
        raise click.UsageError("--interval needs --bootstrap N.")
    stages = [_stage(given) for given in options["stage"]]
    for name in ("eligible", "treated", "options", "settled"):
        for text in options[name]:
            index, value = _for_stage(name, text, stages)
            if name in ("options", "settled"):
                value = _with_entry(name, stages[index], value)
            stages[index] = replace(stages[index], **{name: value})
    if options["visit"] and not options["patient"]:
        raise click.UsageError("--visit needs --patient, to say whose visit each row is.")
    widen = options["visit"] and partial(dtr.widen, **pick(options, "patient", "visit"))
    data, missing_values = read(options["data"], options, widen)
    return {
        **pick(options, "outcome", "positive", "good_outcome", "weights", "cluster", "patient"),
        **pick(options, "solver", "pseudo_outcome", "learning", "accept"),
        "missing": gaps.missing(options),
        "reference": _reference(options),
        "dropout": _by_stage("dropout", options["dropout"], stages),
        "propensity": _propensity(options, stages),
        "penalty": _penalty(options),
        "data": data,
        "missing_values": missing_values,
        "stages": stages,
        "surrogate": list(options["surrogate"]) or None,
    }


def take_propensity(common: dict[str, Any]) -> Any:
    """Take the propensity out of a fit's arguments, if it is only for a value or a main effect."""
    return None if learner_for(common["learning"]).is_doubly_robust else common.pop("propensity")


def _penalty(options: dict[str, Any]) -> Any:
    if (scale := options["penalty_scale"]) is None:
        return "small_trial" if options["small_trial"] else options["penalty"] or None
    if options["small_trial"]:
        raise click.UsageError("--small-trial has a scale of its own. Leave --penalty-scale out.")
    return dtr.Penalty(scale)


def external_table(flag: str, counts: list[float]) -> list[list[float]]:
    if len(counts) != 4:
        raise click.UsageError(f"--{flag} takes four counts: TN,FP,FN,TP.")
    return [counts[:2], counts[2:]]


def _reference(options: dict[str, Any]) -> "dtr.Rates | None":
    given: dict[str, Any] = {
        name: options.get(f"reference_{name}") for name in ("sensitivity", "specificity")
    }
    if counts := options.get("reference_external"):
        given["external"] = external_table("reference-external", counts)
    return dtr.Rates(**given) if any(each is not None for each in given.values()) else None


def _propensity(options: dict[str, Any], stages: list["dtr.Stage"]) -> list[Any] | None:
    texts, columns = (
        _by_stage(name.replace("_", "-"), options[name], stages, may_serve_all=True)
        or [None] * len(stages)
        for name in ("propensity", "known_propensity")
    )
    if any(text and column for text, column in zip(texts, columns, strict=True)):
        raise click.UsageError("Give a stage --propensity or --known-propensity, not both.")
    entries = [
        dtr.Known(column) if column else text and _chances_or_formula(text)
        for text, column in zip(texts, columns, strict=True)
    ]
    return entries if any(texts) or any(columns) else None


def _chances_or_formula(text: str) -> Any:
    if "->" not in text:
        return chance_or_formula(text)
    pairs = [part.rpartition("->") for part in text.split(",")]
    by_arm = {arm.strip(" '\""): chance_or_formula(chance) for arm, _, chance in pairs}
    if "" in by_arm or any(isinstance(chance, str) for chance in by_arm.values()):
        raise click.UsageError('Write --propensity as in "A: low -> 0.25, high -> 0.75".')
    return by_arm


def chance_or_formula(text: str) -> float | str:
    """A decimal or a fraction as a probability. Other text is a formula, and so is a bare 1."""
    match = re.fullmatch(r"\s*(\d*\.\d+|\d+)\s*(?:/\s*([1-9]\d*))?\s*", text)
    return float(match[1]) / int(match[2] or 1) if match and text.strip() != "1" else text


def _by_stage(
    flag: str, texts: Sequence[str], stages: list["dtr.Stage"], may_serve_all: bool = False
) -> list[Any] | None:
    """A flag's value for each stage. The texts name their treatments, or come in stage order."""
    treatments = [stage.treatment.casefold() for stage in stages]
    are_named = [(split_name(text) or ("",))[0].casefold() in treatments for text in texts]
    if len(texts) == len(stages) and not all(are_named):
        return list(texts)
    if may_serve_all and len(texts) == 1 and ":" not in texts[0]:
        return list(texts) * len(stages)
    given = dict(_for_stage(flag, text, stages) for text in texts)
    return [given.get(index) for index in range(len(stages))] if given else None


def _with_entry(flag: str, stage: "dtr.Stage", text: str) -> Any:
    condition, arrow, given = (part.strip() for part in text.rpartition("->"))
    if not arrow or (flag == "settled" and given not in ("0", "1")):
        example = "died -> 0" if flag == "settled" else "a1 == 'A' -> B, A+B"
        raise click.UsageError(f'Write --{flag} as in "{stage.treatment}: {example}".')
    entry = int(given) if flag == "settled" else [arm.strip(" '\"") for arm in given.split(",")]
    return {**(getattr(stage, flag) or {}), condition: entry}


def regimes(texts: Sequence[str], stages: int, flag: str = "--regime") -> dict[str, Any]:
    """The estimated regime, and each comparator: ``NAME: ARM, ARM`` or ``NAME: FILE.json``."""
    named: dict[str, Any] = {"estimated": None}
    for text in texts:
        name, given = split_name(text) or (text, text)
        entries = [[arm.strip(" '\"") for arm in part.split("|")] for part in given.split(",")]
        is_saved = given.lower().endswith(".json")
        if name in named or not (is_saved or len(entries) == stages):
            raise click.UsageError(
                f"Give each {flag} a new name and an arm for each of the {stages} stage(s), as "
                f'in "usual care: A, B", with * for the estimated rule and = for the arm as '
                f"assigned; not {text!r}."
            )
        listed = [
            None if e == ["*"] else [dtr.AS_ASSIGNED if a == "=" else a for a in e] for e in entries
        ]
        named[name] = dtr.load(given) if is_saved else listed
    return named


def labels(texts: Sequence[str]) -> dict[str, str]:
    pairs = list(map(split_name, texts))
    if not all(pairs):
        raise click.UsageError('Write --label as in "ftnd: nicotine dependence".')
    return dict(filter(None, pairs))


def split_name(text: str) -> tuple[str, str] | None:
    match = re.fullmatch(r"\s*(?:`([^`]+)`|([^:]*[^:\s]))\s*:(.*)", text, re.DOTALL)
    return (match[1] or match[2], match[3].strip()) if match else None


def _stage(given: str | dict[str, Any]) -> "dtr.Stage":
    if isinstance(given, dict):
        known = [field.name for field in fields(dtr.Stage)]
        table = {key.replace("-", "_"): value for key, value in given.items()}
        move = " The other options go above the first [[stage]]."
        for key in table.keys() - set(known):
            raise InputError(f"A [[stage]] has no key {key!r}.{suggestion(key, known) or move}")
        if "treatment" not in table:
            raise InputError("Each [[stage]] needs a treatment.")
        return dtr.Stage(**table)
    treatment, formulas = split_name(given) or ("", "")
    # A bar inside brackets is an "or", and one inside backticks is part of a name.
    outline = re.sub(r"`[^`]*`", lambda match: "_" * len(match[0]), formulas)
    bars = [k for k, character in enumerate(outline) if character == "|"]
    bars = [k for k in bars if outline.count("(", 0, k) == outline.count(")", 0, k)]
    if not treatment or len(bars) != 1:
        raise click.UsageError(
            f"Write --stage as {_STAGE_FORM}, with '| 1' for no tailoring; not {given!r}."
        )
    treatment_free, blip = formulas[: bars[0]], formulas[bars[0] + 1 :]
    return dtr.Stage(treatment, treatment_free.strip() or "1", blip.strip() or "1")


def _for_stage(flag: str, text: str, stages: list["dtr.Stage"]) -> tuple[int, Any]:
    treatments = [stage.treatment.casefold() for stage in stages]
    treatment, value = split_name(text) or ("", "")
    if treatment.casefold() not in treatments:
        raise click.UsageError(
            f'Start --{flag} with a stage\'s treatment, as in "{stages[-1].treatment}: {text}".'
        )
    return treatments.index(treatment.casefold()), value
