"""The shape of the package, beyond what the import rules check."""

import ast
from pathlib import Path

from helpers import python

from jaxdtr._model.estimators.registry import CORRECTIONS, LEARNERS, correction_for, learner_for

PACKAGE = Path(__file__).parents[1] / "jaxdtr"


def questions_about_estimators(source):
    """Comparisons with an estimator, its class or its name, and tables keyed by several names."""
    parts = [*map(correction_for, CORRECTIONS), *map(learner_for, LEARNERS)]
    names = {"ordinary", *(part.name for part in parts)}
    objects = {name.upper() for name in names} | {type(part).__name__ for part in parts}
    objects |= {"UsersEstimator", "Q_FUNCTIONS", "G_EQUATIONS"}

    def is_named(node):
        return getattr(node, "value", None) in names or getattr(node, "id", None) in objects

    for node in ast.walk(ast.parse(source)):
        is_test = isinstance(node, ast.Compare | ast.MatchValue) or (
            isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance"
        )
        is_table = isinstance(node, ast.Dict) and sum(map(is_named, node.keys)) > 2
        if is_table or (is_test and any(map(is_named, ast.walk(node)))):
            yield ast.unparse(node)


def test_only_an_estimator_s_own_file_knows_which_it_is():
    asking = 'if name == "mle" or method is NAIVE or isinstance(learner, GEstimator): pass'
    assert len(list(questions_about_estimators(asking))) == 3
    others = [path for path in PACKAGE.rglob("*.py") if path.parent.name != "estimators"]
    assert [q for path in others for q in questions_about_estimators(path.read_text("utf-8"))] == []


def test_what_is_slow_to_import_waits_until_it_is_used():
    code = "import sys, jaxdtr; jaxdtr.fit, jaxdtr.plan, jaxdtr.simulate; print(*sys.modules)"
    assert not {"scipy.optimize", "scipy.stats", "matplotlib", "optax"} & set(python(code).split())
