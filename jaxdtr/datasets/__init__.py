"""Public data that ship with jaxdtr."""

from importlib.resources import files as _files

import pandas as pd

__all__ = ["nhefs"]


def nhefs() -> pd.DataFrame:
    """1,566 smokers, interviewed in 1971-75 and again in 1982.

    The NHANES I Epidemiologic Follow-up Study was run by the US National Center for Health
    Statistics with the National Institute on Aging. This extract is by Miguel Hernán and James
    Robins, for *Causal Inference: What If*, as distributed in the MIT-licensed ``causaldata``
    package (``nhefs_complete``). Quitting is self-reported and was never verified.

    Returns
    -------
    DataFrame
        Measured in 1971 unless said. The last two columns are derived here.

        ==============  ================================================================
        qsmk            1 if they reported having quit smoking by 1982
        exercise        in recreation: 0 much, 1 moderate, 2 little or none
        age             years
        sex             0 male, 1 female
        race            0 white, 1 black or other
        ht, wt71        height in cm, weight in kg
        sbp             systolic blood pressure in **1982**, mmHg; 29 missing
        active          on a usual day: 0 very active, 1 moderately active, 2 inactive
        cholesterol     serum, mg per 100 ml; 16 missing
        diabetes        0 never diagnosed, 1 diagnosed, **2 missing** (about half)
        smokeyrs        years of smoking
        smokeintensity  cigarettes a day
        exercises       1 where ``exercise < 2``, else 0
        bmi             kg per square metre
        ==============  ================================================================
    """
    with (_files(__name__) / "nhefs.csv").open() as file:
        data = pd.read_csv(file)
    data["exercises"] = (data["exercise"] < 2).astype(int)
    data["bmi"] = data["wt71"] / (data["ht"] / 100) ** 2
    return data
