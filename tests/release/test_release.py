"""A program written against 1.0.0 still runs, and gives the numbers that it gave."""

import json
from functools import partialmethod
from pathlib import Path

import pytest
import released

PINNED = json.loads((Path(__file__).parents[1] / "stored" / "release-1.0.0.json").read_text())

# Defaults that gave wrong results, or that now depend on the design. See docs/upgrading.md.
CORRECTED_DEFAULTS = {
    ("fit", "missing"): "'by_stage'",
    ("fit", "pseudo_outcome"): "None",
    ("Sensitivity.tidy", "interval"): "None",
}
CORRECTED_FLAGS = {"missing": "by_stage", "pseudo_outcome": None}


def test_every_name_and_argument_is_still_there():
    now = released.surface()
    assert set(PINNED["surface"]) <= set(now)
    for name, before in PINNED["surface"].items():
        if before is None:
            continue
        before = [[*p[:2], CORRECTED_DEFAULTS.get((name, p[0]), p[2])] for p in before]
        positional = [p for p in before if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[name][: len(positional)] == positional, name
        assert [p for p in before if p not in now[name]] == [], name
        added = [p for p in now[name] if p not in before and not p[1].startswith("VAR")]
        assert [p for p in added if p[2] == "required"] == [], name


def test_every_flag_is_still_there():
    now = released.flags()
    for name, before in PINNED["flags"].items():
        for part in ("spellings", "choices"):
            assert set(before[part]) <= set(now[name][part]), name
        assert now[name]["multiple"] or not before["multiple"], name
        assert now[name]["default"] == CORRECTED_FLAGS.get(name.split()[1], before["default"]), name


def test_status_codes_keep_their_numbers():
    codes = {status.name: status.value for status in released.dtr.core.Status}
    assert PINNED["status"].items() <= codes.items()


@pytest.mark.parametrize("name", PINNED["numbers"])
def test_numbers(name, monkeypatch):
    # Rules are now worded as thresholds. Their numbers are still pinned, through the formula.
    regime = released.dtr.Regime
    monkeypatch.setattr(regime, "rules", partialmethod(regime.rules, formula=True))
    now = released.flattened(released.ANALYSES[name]())
    for path, before in PINNED["numbers"][name].items():
        near = [pytest.approx(v, rel=1e-6, abs=1e-6) if isinstance(v, float) else v for v in before]
        assert now[path] == near, path
