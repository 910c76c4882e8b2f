"""Run the benchmarks on the oldest and the newest JAX, and print the targets side by side.

Usage: python bench/releases.py [--jax VERSION ...] [the options of run.py]

Each release gets a new environment with this Python, so use the newest Python that both support.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
import venv
from pathlib import Path
from typing import Any

from run import HERE, header, row

NEWEST = "newest"


def oldest() -> str:
    return re.findall(r'"jax>=([\d.]+)', (HERE.parent / "pyproject.toml").read_text())[0]


def measured(version: str, options: list[str]) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True)
        python, results = f"{folder}/bin/python", Path(folder, "results.json")
        jax = "jax" if version == NEWEST else f"jax=={version}"
        install = [python, "-m", "pip", "install", "--quiet", HERE.parent, "statsmodels", jax]
        if subprocess.run(install).returncode:
            sys.exit(f"JAX {version} cannot be installed with jaxdtr on this Python.")
        subprocess.run([python, HERE / "run.py", "--output", results, *options], check=True)
        print()
        return json.loads(results.read_text())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jax", nargs="+", default=[oldest(), NEWEST], metavar="VERSION")
    arguments, options = parser.parse_known_args()
    runs = [measured(version, options) for version in arguments.jax]
    header("Measure", "Target", *(f"JAX {run['jax']}" for run in runs))
    for targets in zip(*(run["targets"] for run in runs), strict=True):
        cells = [shown if met else f"**{shown}: missed**" for *_, shown, met in targets]
        row(*targets[0][:2], *cells)


if __name__ == "__main__":
    main()
