"""Write smoking-smart.dta, the made-up trial of the notebook beside it.

Usage: python notebooks/make_smoking_smart.py
"""

from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

LABELS = {
    "id": "Participant",
    "age": "Age",
    "ftnd": "Dependence score",
    "partner": "Partner smokes",
    "arm1": "First treatment",
    "quit_6w": "Quit at 6 weeks",
    "arm2": "Second treatment",
    "says_quit": "Reports abstinence at 6 months",
    "cot_neg": "Abstinent by cotinine",
}
YES_NO = {0: "No", 1: "Yes"}
CODES = {
    "partner": YES_NO,
    "arm1": {1: "Patch", 2: "Varenicline"},
    "quit_6w": YES_NO,
    "arm2": {1: "Continue", 2: "Augment"},
    "says_quit": YES_NO,
    "cot_neg": YES_NO | {9: "Sample not returned"},
}


def trial(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """Varenicline helps everyone, and augmenting helps the more dependent."""

    def happens(chance: np.ndarray | float) -> np.ndarray:
        return rng.random(n) < chance

    age, ftnd = (
        rng.normal(47, 12, n).round().clip(18, 80),
        rng.normal(5, 2.2, n).round().clip(0, 10),
    )
    partner, varenicline, augment = happens(0.4), rng.permutation(n) % 2, happens(0.5)
    outlook = -0.15 * (ftnd - 5) - 0.4 * partner + 0.01 * (age - 47)
    responded = happens(expit(outlook - 0.8 + 0.6 * varenicline))
    otherwise = -1.5 + augment * (0.5 + 0.3 * (ftnd - 5))
    abstinent = happens(expit(outlook + 0.4 * varenicline + np.where(responded, 0.6, otherwise)))
    # Those who still smoke are likelier to be lost, and to keep their sample to themselves.
    left_early = happens(np.where(abstinent, 0.02, 0.06))
    lost = left_early | happens(np.where(abstinent, 0.05, 0.17))
    claims, returned = abstinent | happens(0.14), happens(np.where(abstinent, 0.85, 0.5))
    columns = {
        "id": 1001 + np.arange(n),
        "age": age,
        "ftnd": np.where(happens(0.1), -99, ftnd),
        "partner": np.where(happens(0.06), np.nan, partner),
        "arm1": 1 + varenicline,
        "quit_6w": np.where(left_early, np.nan, responded),
        "arm2": np.where(left_early | responded, np.nan, 1 + augment),
        "says_quit": np.where(lost, np.nan, claims),
        "cot_neg": np.where(lost | ~claims, np.nan, np.where(returned, abstinent, 9)),
    }
    return pd.DataFrame(columns)


if __name__ == "__main__":
    trial(np.random.default_rng(0), 600).to_stata(
        Path(__file__).with_name("smoking-smart.dta"),
        write_index=False,
        time_stamp=datetime(2026, 1, 1),
        data_label="A made-up smoking SMART",
        variable_labels=LABELS,
        value_labels=CODES,
    )
