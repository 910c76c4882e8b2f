"""The shape of the package, beyond what the import rules check."""

import ast
from pathlib import Path

import pytest
from helpers import python

PACKAGE = Path(__file__).parents[1] / "jaxdtr"
SOURCES = sorted(PACKAGE.rglob("*.py"))


@pytest.mark.parametrize("folder", sorted({path.parent for path in SOURCES}), ids=lambda p: p.name)
def test_a_folder_reads_as_a_table_of_contents(folder):
    assert len([path for path in folder.glob("*.py") if path.stem != "__init__"]) <= 13


def test_other_packages_are_entered_by_their_face():
    trespasses = []
    for path in SOURCES:
        here = path.relative_to(PACKAGE.parent).parent.parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            there = tuple((getattr(node, "module", None) or "").split("."))
            is_face = there[-1] == "_engine" or there[:-1] == here[: len(there) - 1]
            if there[0] == "jaxdtr" and not is_face and path.stem != "__main__":
                trespasses.append((path.name, node.module))
    assert [each for each in trespasses if each[0] != "_engine.py"] == []


def test_what_is_slow_to_import_waits_until_it_is_used():
    code = "import sys, jaxdtr; jaxdtr.fit, jaxdtr.plan, jaxdtr.simulate; print(*sys.modules)"
    assert not {"scipy.optimize", "scipy.stats", "matplotlib", "optax"} & set(python(code).split())
