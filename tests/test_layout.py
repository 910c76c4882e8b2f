"""The shape of the package, beyond what the import rules check."""

from pathlib import Path

from helpers import python

PACKAGE = Path(__file__).parents[1] / "jaxdtr"
SOURCES = sorted(PACKAGE.rglob("*.py"))


def test_what_is_slow_to_import_waits_until_it_is_used():
    code = "import sys, jaxdtr; jaxdtr.fit, jaxdtr.plan, jaxdtr.simulate; print(*sys.modules)"
    assert not {"scipy.optimize", "scipy.stats", "matplotlib", "optax"} & set(python(code).split())
