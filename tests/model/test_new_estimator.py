"""A built-in estimator is one file and one line of the registry, added here to a copy of jaxdtr."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import SCENARIO, close, python, stacked
from scipy.special import expit

import jaxdtr

USE = """
import json, sys, click.testing, pandas as pd, jaxdtr as dtr
from jaxdtr._cli.main import main
option, rates = {sys.argv[1]: "toy"}, dtr.Rates(0.2, 0.2)
data, scenario = pd.read_csv("trial.csv"), dtr.scenarios.two_stage(gamma10=0.2, gamma01=0.2)
fit = dtr.fit(data, scenario.stages, surrogate="y_star", rates=rates, **option)
boot = fit.bootstrap(200)
fit.report("report.html", bootstrap=boot)
fit.save("regime.json")
known = dtr.Scenario(
    scenario.generate, scenario.stages, parameters=scenario.parameters, options={"rates": rates}
)
simulation = dtr.simulate(known, 3, methods={"toy": option | {"outcome": None}}, seed=1)
flags = ["--stage", "a1: x1 + z1 | z1", "--stage", "a2: x1 + z1*a1 + x2 | z2 + a1"]
flags += f"--surrogate y_star --gamma10 0.2 --gamma01 0.2 --{sys.argv[1]} toy --format json".split()
tables = {
    "fit": fit.tidy(),
    "bootstrap": boot.tidy(),
    "saved": dtr.load("regime.json").tidy(),
    "simulation": simulation.tidy().query("replicate == 0"),
}
found = {name: table.to_dict("records") for name, table in tables.items()}
printed = click.testing.CliRunner().invoke(main, ["fit", "trial.csv", *flags]).stdout
found["command"] = json.loads(printed)
print(json.dumps(found | {"summary": str(fit), "home": dtr.__file__}))
"""
TOYS = {
    "method": (
        "rescaling",
        "CORRECTIONS",
        "Q-learning by the toy estimator",
        "by the toy estimator",
    ),
    "learning": ("linear", "LEARNERS", "Toy learning corrected for", "regime by least squares"),
}


def by_hand(data, link):
    """Both stages' equations in NumPy, with the surrogate rescaled by the true rates."""
    x1, z1, a1, x2, z2, a2 = data[["x1", "z1", "a1", "x2", "z2", "a2"]].to_numpy(float).T
    one, outcome = np.ones(len(data)), (data["y_star"].to_numpy() - 0.2) / 0.6
    first = np.column_stack([one, x1, z1, a1, a1 * z1])
    free, blip = np.column_stack([one, x1, z1, a1, x2, z1 * a1]), np.column_stack([one, z2, a1])
    second = np.hstack([free, blip * a2[:, None]])

    def equations(at):
        best = free @ at[5:11] + np.abs(blip @ at[11:])
        residuals = best - first @ at[:5], outcome - link(second @ at[5:])
        return np.hstack([first * residuals[0][:, None], second * residuals[1][:, None]])

    return stacked(equations, np.full(14, 0.01))


@pytest.mark.parametrize("option", ["method", pytest.param("learning", marks=pytest.mark.slow)])
def test_a_toy_works_everywhere(option, tmp_path):
    file, table, title, methods = TOYS[option]
    package = shutil.copytree(Path(jaxdtr.__file__).parent, tmp_path / "jaxdtr")
    folder = package / "_model" / "estimators"
    shutil.copy(Path(__file__).parent / "toys" / f"{file}.py", folder)
    before, after = (folder / "registry.py").read_text().split(f"{table} = {{\n")
    after = after.replace("}", f'    "toy": "{file}:TOY",\n}}', 1)
    (folder / "registry.py").write_text(f"{before}{table} = {{\n{after}")
    (data := SCENARIO.sample(1)).to_csv(tmp_path / "trial.csv", index=False)

    found = json.loads(python(USE, option, cwd=tmp_path))
    assert Path(found["home"]).parent.samefile(package)
    assert found["summary"].startswith(title)
    assert methods in (tmp_path / "report.html").read_text()
    expected = by_hand(data, expit if option == "method" else np.positive)
    blips = [3, 4, 11, 12, 13]
    for source in ("fit", "saved", "command", "simulation", "bootstrap"):
        rows = [row for row in found[source] if row["component"] == "blip"]
        close([row["estimate"] for row in rows], expected[0][blips])
        ratios = np.array([row["std_error"] for row in rows]) / expected[1][blips]
        close(ratios, 1, 0.25 if source == "bootstrap" else 1e-4)  # 200 draws err by 5% or more.
