"""What a statistician waits for: a first analysis of a small trial, and then other formulas.

Usage: python bench/waiting.py DESIGN. It prints the seconds that each step took, as JSON.
"""

import json
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

REAL_TRIAL = Path(__file__).parents[2] / "shared" / "data" / "ctn0030.csv"
# For each design: how its trial differs, and the options of its fit.
DESIGNS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "CTN-0030": ({}, {}),
    "A trial like it": ({}, {}),
    "With a rate of 0": ({"gamma01": 0.0}, {}),
    "With dropout": ({"lost": 0.15}, {"dropout": True}),
    "With three arms": ({"arms": "ABC"}, {}),
    "Design-based": ({}, {"method": "design_based"}),
    "G-estimation": ({}, {"learning": "g_estimation"}),
}
FIRST_FORMULAS = ("age + male*a1", "a1")
OTHER_FORMULAS = (
    ("age + male*a1", "a1 + age"),
    ("age*a1 + male*a1", "a1 + age"),
    ("age + male*a1", "1"),
)


def trial(arms: str = "AB", lost: float = 0.0, gamma01: float = 0.1, n: int = 653) -> Any:
    """Two decisions, of which only some patients face the second. Half the outcomes are tested."""
    import numpy as np
    import pandas as pd

    rng = np.random.default_rng(0)
    age, male, again = rng.normal(33, 10, n), rng.integers(2, size=n), rng.random(n) < 0.6
    first, second = rng.choice(list(arms), (2, n))
    y = rng.logistic(size=n) < (age - 40) / 20 + 0.4 * (first == "B") + again * (second == "B")
    reported, stayed = y ^ (rng.random(n) < np.where(y, gamma01, 0.15)), rng.random(n) >= lost
    columns = {
        "age": age,
        "male": male,
        "a1": first,
        "rerandomised": again,
        "a2": np.where(again, second.astype(object), None),
        "abstinent_reported": np.where(stayed, reported, np.nan),
        "abstinent_urine": np.where(stayed & (rng.random(n) < 0.5), y, np.nan),
    }
    return pd.DataFrame(columns)


def analyse(design: str) -> dict[str, float]:
    seconds, start = {}, time.perf_counter()

    def lap(step: str) -> None:
        seconds[step] = time.perf_counter() - start - sum(seconds.values())

    import pandas as pd

    import jaxdtr as dtr

    warnings.simplefilter("ignore")
    features, options = DESIGNS[design]
    data = pd.read_csv(REAL_TRIAL) if design == "CTN-0030" else trial(**features)

    def fit(treatment_free: str, blip: str) -> Any:
        second = dtr.Stage("a2", treatment_free, blip, eligible="rerandomised")
        stages = [dtr.Stage("a1", "age + male", "male"), second]
        outcomes = {"surrogate": "abstinent_reported", "outcome": "abstinent_urine"}
        str(result := dtr.fit(data, stages, **outcomes, **options))
        return result

    result = fit(*FIRST_FORMULAS)
    lap("fit")
    result.effects()
    lap("effects")
    result.value()
    lap("value")
    result.bootstrap(2000, progress=False).tidy()
    lap("bootstrap")
    with tempfile.TemporaryDirectory() as folder:
        result.report(Path(folder) / "report.html")
    lap("report")
    for number, formulas in enumerate(OTHER_FORMULAS):
        fit(*formulas)
        lap(f"formula {number}")
    return seconds


if __name__ == "__main__":
    print(json.dumps(analyse(sys.argv[1])))
