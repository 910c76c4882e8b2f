"""Public data that ship with jaxdtr."""

from importlib.resources import files as _files

import pandas as pd

from jaxdtr._data.readers.files import SOURCE as _SOURCE

__all__ = ["nhefs", "nwtco"]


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
    data = _read("nhefs")
    data["exercises"] = (data["exercise"] < 2).astype(int)
    data["bmi"] = data["wt71"] / (data["ht"] / 100) ** 2
    return data


def nwtco() -> pd.DataFrame:
    """4,028 children with Wilms' tumour, whose histology was read locally and centrally.

    The data are from the third and fourth trials of the US National Wilms Tumor Study, as analysed
    by Norman Breslow and Nilanjan Chatterjee (Applied Statistics 48, 457-468, 1999). This copy is
    ``nwtco`` in version 3.5-3 of R's ``survival`` package, by Terry Therneau and others, under the
    LGPL, version 2 or later.

    The central reading is known for everyone, so a correction can be checked against the truth.
    The data hold no treatment: in examples, late-stage disease stands in for one.

    Returns
    -------
    DataFrame
        The first nine columns are R's. The last five are derived here.

        ============  ==================================================================
        seqno         the child's number
        instit        the treating hospital's reading: 1 favourable, 2 unfavourable
        histol        the central laboratory's reading, coded alike
        stage         of the disease, 1 to 4
        study         the trial, 3 or 4
        rel           1 if the child relapsed
        edrel         time to relapse, or to the end of follow-up
        age           months
        in_subcohort  1 for the 668 in the paper's subcohort (``in.subcohort`` in R)
        late          1 for stage 3 or 4, else 0
        age_months    the same as ``age``
        local         1 if the hospital's reading is unfavourable: the surrogate
        central_all   1 if the central reading is unfavourable: the truth
        central       ``central_all`` in the subcohort, and missing for the others
        ============  ==================================================================
    """
    data = _read("nwtco")
    return data.assign(
        late=(data["stage"] > 2).astype(int),
        age_months=data["age"],
        local=data["instit"] - 1,
        central_all=data["histol"] - 1,
        central=(data["histol"] - 1).where(data["in_subcohort"] == 1),
    )


def _read(name: str) -> pd.DataFrame:
    with (_files(__name__) / f"{name}.csv").open() as file:
        data = pd.read_csv(file)
    data.attrs[_SOURCE] = name
    return data
