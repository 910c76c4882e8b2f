"""Saved regimes and reports."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import QUIET, blips, close, fit, python

import jaxdtr as dtr
from jaxdtr._results.regime import storage

pytestmark = pytest.mark.usefixtures("unoptimised")

STORED = Path(__file__).parents[1] / "stored"
STAGES = [
    dtr.Stage("a1", "bs(x1, df=4) + site", "scale(x1) + C(z1) + site", treated="control"),
    dtr.Stage(
        "a2",
        "poly(x2, 2) + a1 * (x1 + z1 + site)",
        "cr(x2, df=3) + a1 + I(site == 'north')",
        eligible="non responder",
    ),
]


def awkward(study):
    """Every kind of thing that a regime has to remember."""
    again = study["z2"] == 1
    arms = pd.Series(np.resize(["low", "mid", "high"], len(study))).where(again)
    columns = {
        "site": np.resize(["north", "süd"], len(study)),
        "non responder": np.where(again, "yes", "no"),
    }
    return study.assign(a1=study["a1"].map({-1: "control", 1: "drug"}), a2=arms, **columns)


@pytest.mark.slow
def test_a_new_process_gives_identical_recommendations(study, tmp_path):
    data = awkward(study)
    result = fit(data, STAGES)
    result.save(tmp_path / "regime.json")
    data.to_parquet(tmp_path / "new.parquet")
    code = """
import jaxdtr as dtr, pandas as pd
regime, new = dtr.load("regime.json"), pd.read_parquet("new.parquet")
print(*(regime.recommend(new, stage).to_csv() for stage in (1, 2)), regime.predict(new).to_csv())
"""
    expected = [
        *(result.recommend(data, stage).to_csv() for stage in (1, 2)),
        result.predict().to_csv(),
    ]
    assert python(code, cwd=tmp_path) == " ".join(expected) + "\n"
    loaded = dtr.load(tmp_path / "regime.json")
    for part in (lambda r: r.tidy(), lambda r: r.covariance, lambda r: r.rates):
        pd.testing.assert_frame_equal(part(loaded), part(result), check_exact=True)
    assert (loaded.settings, loaded.rules(), loaded.loglik) == (
        result.settings,
        result.rules(),
        result.loglik,
    )


def test_no_patient_rows_are_saved(study, tmp_path):
    fit(study, rates=dtr.Rates(gamma10=np.linspace(0.1, 0.3, 2000))).save(tmp_path / "regime.json")
    assert len(re.findall(r"\d+\.\d+", (tmp_path / "regime.json").read_text())) < 400


def test_the_version_1_file_still_opens():
    regime, cases = dtr.load(STORED / "regime-v1.json"), pd.read_csv(STORED / "regime-v1-cases.csv")
    for stage in (1, 2):
        advice = regime.recommend(cases, stage)
        assert list(advice["treatment"].fillna("")) == list(cases[f"treatment{stage}"].fillna(""))
        np.testing.assert_allclose(advice["conf_low"], cases[f"conf_low{stage}"], atol=1e-12)
    close(regime.predict(cases), cases["probability"], 1e-12)
    assert "Stage 2: a2" in str(regime)


def test_the_version_2_file_still_opens():
    regime, cases = dtr.load(STORED / "regime-v2.json"), pd.read_csv(STORED / "regime-v2-cases.csv")
    for stage in (1, 2, 3):
        advice = regime.recommend(cases, stage)
        assert list(advice["treatment"].fillna("")) == list(cases[f"treatment{stage}"].fillna(""))
        np.testing.assert_allclose(advice["conf_low"], cases[f"conf_low{stage}"], atol=1e-12)
        close(regime.predict(cases, stage), cases[f"probability{stage}"], 1e-12)


def test_an_earlier_prediction_of_version_1_is_the_old_number_with_a_warning():
    regime, cases = dtr.load(STORED / "regime-v1.json"), pd.read_csv(STORED / "regime-v1-cases.csv")
    with pytest.warns(dtr.AnalysisWarning, match="expit of a mean logit"):
        assert regime.predict(cases, 1).between(0, 1).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:500], "not valid JSON"),
        (lambda text: "[1, 2]", "not a regime"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "newer jaxdtr"),
        (
            lambda text: text.replace('"estimate": 0.', '"estimate": 1.', 1),
            "changed since it was saved",
        ),
    ],
)
def test_a_newer_or_damaged_file(tmp_path, change, message):
    (tmp_path / "r.json").write_text(
        change((STORED / "regime-v1.json").read_text("utf-8")), "utf-8"
    )
    with pytest.raises(dtr.InputError, match=message):
        dtr.load(tmp_path / "r.json")


def test_code_in_a_file_is_refused(tmp_path):
    document = json.loads((STORED / "regime-v1.json").read_text("utf-8"))
    document["regime"]["plan"]["stages"][0]["blip"]["factors"][0]["expression"] = (
        f"open('{tmp_path}/ran', 'w')"
    )
    document["sha256"] = storage._checksum(document["regime"])
    (tmp_path / "r.json").write_text(json.dumps(document))
    with pytest.raises(dtr.InputError, match="cannot call 'open'"):
        dtr.load(tmp_path / "r.json")
    assert not (tmp_path / "ran").exists()


def test_a_failed_write_leaves_the_old_file(fitted, tmp_path, monkeypatch):
    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    (tmp_path / "r.json").write_text("old")
    monkeypatch.setattr("os.replace", full_disk)
    with pytest.raises(dtr.InputError, match="No space"):
        fitted.save(tmp_path / "r.json")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("r.json", "old")]


@pytest.mark.slow
def test_the_report_is_whole_and_keeps_text_as_text(study, tmp_path):
    name = r"<b>$\oops$"
    data = study.assign(a1=study["a1"].map({-1: "<script>x</script>", 1: "a & b"})).rename(
        columns={"z1": name}
    )
    stages = [dtr.Stage("a1", "x1", f"`{name}`"), dtr.Stage("a2", f"x1 + a1 * `{name}` + x2", "z2")]
    result = fit(data, stages)
    result.report(tmp_path / "r.html", bootstrap=result.bootstrap(50, seed=17))
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "<script" not in page
    assert "<b>" not in page
    assert [source[:22] for source in re.findall(r'(?:src|href)="([^"]*)', page)] == [
        "data:image/png;base64,"
    ] * 6
    naive = f"{blips(fit(data, stages, method='naive'))[3]:.3f} ("
    for part in (
        "&lt;script&gt;",
        "2,000 of 2,000",
        "validation sample",
        "gamma10",
        naive,
        "Rule: Give",
        "no tailoring",
        "seed: 17",
        dtr.__version__,
    ):
        assert part in page


def test_a_version_1_regime_that_misread_its_conditions_advises_as_it_did(tmp_path):
    cases, path = pd.read_csv(STORED / "regime-v1-misread-cases.csv"), tmp_path / "again.json"
    for source in (STORED / "regime-v1-misread.json", path):
        with pytest.warns(dtr.AnalysisWarning, match="1.0.0, which misread") as caught:
            regime = dtr.load(source)
        assert len(caught) == 2
        np.testing.assert_allclose(regime.recommend(cases, 2)["blip"], cases["blip"], atol=1e-12)
        close(regime.predict(cases), cases["probability"], 1e-12)
        regime.save(path)


def test_an_overwritten_file_keeps_its_permissions(fitted, tmp_path):
    for mode in (0o600, 0o664):
        (path := tmp_path / "r.json").write_text("old")
        path.chmod(mode)
        fitted.save(path)
        assert (path.stat().st_mode & 0o777, dtr.load(path).n_obs) == (mode, 2000)


def test_the_version_2_file_with_wording_ranges_and_intervals_still_opens():
    regime = dtr.load(STORED / "regime-v2-worded.json")
    cases = pd.read_csv(STORED / "regime-v2-worded-cases.csv")
    assert regime.rules() == [cases["rule1"][0], cases["rule2"][0]]
    for stage in (1, 2):
        close(regime.predict(cases, stage, level=0.95)["conf_low"], cases[f"low{stage}"], 1e-12)
    with pytest.warns(dtr.AnalysisWarning, match="age is 500"):
        regime.recommend(cases.assign(age=500), 1)


@pytest.mark.filterwarnings(QUIET)
def test_a_version_1_regime_has_no_interval_at_an_earlier_stage():
    regime, cases = dtr.load(STORED / "regime-v1.json"), pd.read_csv(STORED / "regime-v1-cases.csv")
    with pytest.raises(dtr.InputError, match="Fit it again"):
        regime.predict(cases, 1, level=0.95)


def test_the_version_3_file_with_clusters_still_opens():
    regime, cases = dtr.load(STORED / "regime-v3.json"), pd.read_csv(STORED / "regime-v3-cases.csv")
    close(regime.recommend(cases)["conf_low"], cases["conf_low"], 1e-12)
    close(regime.predict(cases, level=0.95)["conf_low"], cases["low"], 1e-12)


@pytest.mark.filterwarnings(QUIET)
def test_the_version_3_file_of_an_imputed_fit_still_advises_despite_gaps():
    regime = dtr.load(STORED / "regime-v3-imputed.json")
    cases = pd.read_csv(STORED / "regime-v3-imputed-cases.csv")
    advice = regime.recommend(cases, 2)
    close(advice["conf_low"], cases["conf_low"], 1e-12)
    assert list(advice["to_measure"]) == list(cases["to_measure"].fillna(""))
    assert regime.tidy()["missing_information"].between(0, 1).all()
