"""The examples in the README, the docs, the docstrings and the notebooks all run."""

import doctest
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import nbformat
import pandas as pd
import pytest
from click.testing import CliRunner
from helpers import QUIET, STAGES, close
from nbclient import NotebookClient

import jaxdtr as dtr
from jaxdtr._cli.main import main

pytestmark = [
    pytest.mark.usefixtures("unoptimised"),
    pytest.mark.filterwarnings(QUIET, "ignore:FigureCanvasAgg is non-interactive"),
]
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A block after this comment needs something that a test does not have, such as a cluster.
BLOCK = re.compile(r"(<!-- not run[^>]*-->\n)?```(python|sh|toml)\n(.*?)```", re.DOTALL)
UNOPTIMISED = """
from jaxdtr._fit.batch.kernel import _CPU_OPTIONS as options
options["many_threads"] |= options["start_soon"]
"""


def examples(page):
    return [(kind, code) for skip, kind, code in BLOCK.findall(page.read_text("utf-8")) if not skip]


def at_its_pace(page):
    is_long = page.stem in (
        "trials",
        "small-trials",
        "extending",
        "own-method",
        "choosing",
        "simulation",
        "value",
        "speed",
        "results",
        "command",
        "planning",
        "smart",
    )
    return pytest.param(page, marks=[pytest.mark.slow] * is_long, id=page.name)


@pytest.mark.parametrize("page", [at_its_pace(page) for page in PAGES if examples(page)])
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for kind, code in examples(page):
        if kind == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif kind == "toml":
            Path("analysis.toml").write_text(code)
        for line in code.replace("\\\n", " ").splitlines() if kind == "sh" else ():
            result = CliRunner().invoke(main, shlex.split(line)[1:], catch_exceptions=False)
            assert result.exit_code == 0, result.output


@pytest.mark.slow
def test_the_manuals_posterior_is_the_reference_one(two_stage):
    (code,) = [code for _, code in examples(ROOT / "docs" / "own-method.md") if "NUTS" in code]
    p = dtr.problem(two_stage, STAGES, surrogate="y_star", outcome="y")
    exec(code, namespace := {"p": p, "jax": jax, "jnp": jax.numpy})
    blips = namespace["draws"][:, [".blip." in label for label in p.labels]]
    # Three Monte Carlo errors of a mean of 200 effective draws whose spread is at most 0.18.
    close(blips.mean(axis=0), [-0.021, 0.102, 0.342, 0.594, 0.674], 0.04)
    close(blips.std(axis=0)[2:], [0.116, 0.090, 0.113], 0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("recipe", "result"), [(1, "main"), (2, "effects")], ids=["command", "reticulate"]
)
def test_the_recipes_for_r(recipe, result, tmp_path):
    def in_r(code):
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        environment = os.environ | {"PATH": path, "RETICULATE_PYTHON": sys.executable}
        (tmp_path / "recipe.R").write_text(code)
        return subprocess.run(
            ["Rscript", "recipe.R"], cwd=tmp_path, env=environment, capture_output=True, text=True
        )

    if not shutil.which("Rscript") or (recipe == 2 and in_r("library(reticulate)").returncode):
        pytest.skip("R, or its package reticulate, is not installed")
    blocks = re.findall(
        r"```r\n(.*?)```", (ROOT / "docs" / "from-r.md").read_text("utf-8"), re.DOTALL
    )
    kept = f"write.csv({result}, 'found.csv'); write.csv(cbind(trial, quit), 'truth.csv')"
    done = in_r("\n".join([blocks[0], blocks[recipe], kept]))
    assert (done.returncode, "Warning" in done.stderr) == (0, False), done.stderr
    # Every claim is tested, so the fit must be that of the true outcomes.
    stages = [dtr.Stage("first", "age"), dtr.Stage("second", "age + first", eligible="!responded")]
    expected = dtr.fit(tmp_path / "truth.csv", stages, outcome="quit").main_effects(propensity=0.5)
    figures = ["estimate", "std_error"]
    close(pd.read_csv(tmp_path / "found.csv")[figures], expected[figures])


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#\s]+)#?([^)]*)\)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(
                r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.MULTILINE
            )
            # A page's anchors are its headings without their punctuation, as on GitHub.
            words = [re.sub(r"[^\w -]", "", heading.lower()) for heading in headings]
            assert anchor in [each.replace(" ", "-") for each in words]


def test_the_citation_is_of_this_version():
    assert f"\nversion: {dtr.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_the_docstrings_examples_hold():
    public = {name: getattr(dtr, name) for name in dtr.__all__}
    for module in (dtr.core, dtr.methods, dtr.scenarios, dtr.datasets):
        public |= {name: getattr(module, name) for name in module.__all__}
    results = dtr.Fit, dtr.Bootstrap, dtr.Sensitivity, dtr.BiasAnalysis, dtr.Simulation, dtr.Plan
    public["from_numpy"] = dtr.Scenario.from_numpy
    for result in results:
        public |= {name: getattr(result, name) for name in dir(result) if not name.startswith("_")}
    runner = doctest.DocTestRunner()
    for name, thing in public.items():
        runner.run(doctest.DocTestParser().get_doctest(thing.__doc__, {name: thing}, name, None, 0))
    assert (runner.failures, runner.tries > 10) == (0, True)


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
@pytest.mark.slow
def test_notebooks_at_a_small_size(path, monkeypatch, tmp_path):
    monkeypatch.chdir(shutil.copytree(path.parent, tmp_path / "notebooks"))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, 4)

    def pictures():
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    stored = pictures()
    (size,) = [cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", [])]
    size.source = f"imputations, replicates = 2, 20{UNOPTIMISED}"
    NotebookClient(notebook, timeout=500).execute()
    assert pictures() == stored
