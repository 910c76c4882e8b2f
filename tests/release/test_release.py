"""A program written against a release still runs, and gives the numbers and text that it gave."""

import json
import re
from functools import partialmethod
from pathlib import Path

import analyses_1_1
import pytest
import released

STORED = Path(__file__).parents[1] / "stored"
PINNED = {
    version: json.loads((STORED / f"release-{version}.json").read_text("utf-8"))
    for version in ("1.0.0", "1.1.0")
}
every_release = pytest.mark.parametrize("pinned", PINNED.values(), ids=PINNED)

# Defaults that gave wrong results, or that now depend on the design. See docs/upgrading.md.
CORRECTED_DEFAULTS = {
    ("fit", "missing"): "'by_stage'",
    ("fit", "pseudo_outcome"): "None",
    ("Sensitivity.tidy", "interval"): "None",
    ("Plan.cheapest", "target"): "None",
}
CORRECTED_FLAGS = {"missing": "by_stage", "pseudo_outcome": None}
# Clustered errors depended on a covariate's origin. test_small_samples.py checks the new ones.
CORRECTED_NUMBERS = {
    "clusters_and_missing_codes": [
        f"/tidy/{k}" for k in ("std_error", "conf_low", "conf_high", "p_value")
    ]
}


@every_release
def test_every_name_and_argument_is_still_there(pinned):
    now = released.surface()
    assert set(pinned["surface"]) <= set(now)
    for name, before in pinned["surface"].items():
        if before is None:
            continue
        before = [[*p[:2], CORRECTED_DEFAULTS.get((name, p[0]), p[2])] for p in before]
        positional = [p for p in before if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[name][: len(positional)] == positional, name
        assert [p for p in before if p not in now[name]] == [], name
        added = [p for p in now[name] if p not in before and not p[1].startswith("VAR")]
        assert [p for p in added if p[2] == "required"] == [], name


@every_release
def test_every_flag_is_still_there(pinned):
    now = released.flags()
    for name, before in pinned["flags"].items():
        for part in ("spellings", "choices"):
            assert set(before[part]) <= set(now[name][part]), name
        assert now[name]["multiple"] or not before["multiple"], name
        assert now[name]["default"] == CORRECTED_FLAGS.get(name.split()[1], before["default"]), name


@every_release
def test_status_codes_keep_their_numbers(pinned):
    codes = {status.name: status.value for status in released.dtr.core.Status}
    assert pinned["status"].items() <= codes.items()


def check_numbers(result, pinned):
    now = released.flattened(result)
    for path, before in pinned.items():
        near = [pytest.approx(v, rel=1e-6, abs=1e-6) if isinstance(v, float) else v for v in before]
        assert now[path] == near, path


@pytest.mark.parametrize("name", PINNED["1.0.0"]["numbers"])
def test_numbers_of_1_0(name, monkeypatch):
    # Rules are now worded as thresholds. Their numbers are still pinned, through the formula.
    regime = released.dtr.Regime
    monkeypatch.setattr(regime, "rules", partialmethod(regime.rules, formula=True))
    check_numbers(released.ANALYSES[name](), PINNED["1.0.0"]["numbers"][name])


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name in analyses_1_1.SLOW))
        for name in PINNED["1.1.0"]["numbers"]
    ],
)
def test_numbers_and_text_of_1_1(name):
    pinned, corrected = PINNED["1.1.0"]["numbers"][name], CORRECTED_NUMBERS.get(name, ())
    result, pinned = analyses_1_1.run(name), {k: v for k, v in pinned.items() if k not in corrected}
    if "/report" in pinned:
        check_report(result["report"], pinned.pop("/report"))
    check_numbers(result, pinned)


def check_report(now, before):
    """The report now opens with a trial's aims. Its figures and the fit's detail remain."""
    figures = [set(re.findall(r"-?\d+\.\d+", " ".join(lines))) for lines in (before, now)]
    assert figures[0] <= figures[1]
    start = next(k for k, line in enumerate(before) if line.startswith(" These rest on"))
    assert now[start - len(before) + 1 :] == before[start + 1 :]
