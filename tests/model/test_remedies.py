"""When the data cannot answer what is asked, the message says so and its remedy can be pasted."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import blips, close, heard, is_near, pasted, refusal, same_fit

import jaxdtr as dtr

ROLES = {"surrogate": "s", "outcome": "y"}
STAGE = dtr.Stage("a", "x")


def claims_tested(n=3000, claim=1, seed=0):
    """Only one reading can be wrong, and only that one is tested. The blip is 0.3."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "a": rng.choice([-1, 1], n)})
    data["truth"] = 1.0 * (rng.logistic(size=n) < data.eval("x + 0.3 * a"))
    data["s"] = data["truth"].mask(rng.random(n) < 0.15, claim)
    data["luck"] = rng.random(n)
    return data.assign(y=data["truth"].where((data["s"] == claim) & (data["luck"] < 0.6)))


@pytest.mark.parametrize(("claim", "name"), [(1, "gamma01"), (0, "gamma10")])
@pytest.mark.parametrize("options", [{}, {"penalty": True}, {"method": "design_based"}])
def test_a_rate_that_nobody_was_checked_for(claim, name, options):
    data = claims_tested(claim=claim)
    with pytest.raises(dtr.Error) as caught:
        dtr.fit(data, STAGE, **ROLES, **options)
    message = str(caught.value)
    assert f"{(data['s'] != claim).sum():,} patients whose 's' is {1 - claim}" in message
    rates = pasted(message, "rates")
    assert vars(rates) == vars(dtr.Rates(**{name: 0}))
    result, said = heard(dtr.fit, data, STAGE, **ROLES, **options, rates=rates)
    assert (said, is_near(result, 0.3)) == ([], True)


def test_the_advised_rates_keep_what_else_was_given():
    data = claims_tested()
    said = str(refusal(dtr.fit, data, STAGE, **ROLES, rates=dtr.Rates(gamma10="a")))
    assert vars(pasted(said, "rates")) == vars(dtr.Rates("a", 0))
    data["second"] = data["y"] * (data["luck"] > 0.03)
    options = {"surrogate": ["s", "second"], "penalty": True}
    said = refusal(dtr.fit, data, STAGE, **options, rates=[dtr.Rates(), dtr.Rates(0.02, 0.05)])
    rates = pasted(str(said), "rates")
    assert [(each.gamma10, each.gamma01) for each in rates] == [(None, 0), (0.02, 0.05)]
    assert is_near(dtr.fit(data, STAGE, **options, rates=rates), 0.3)


def test_relatives_of_a_rate_from_nobody():
    data = claims_tested()
    strays = data["y"].fillna(data["truth"][data["s"] == 0][:2])
    assert str(refusal(dtr.fit, data.assign(y=strays), STAGE, **ROLES)).startswith("Only 2 of the")
    one_arm = data["y"].fillna(data["truth"].where((data["a"] == 1) & (data["luck"] < 0.6)))
    options = ROLES | {"rates": dtr.Rates(gamma01="a"), "penalty": True}
    assert "In some group" in str(refusal(dtr.fit, data.assign(y=one_arm), STAGE, **options))
    assert heard(dtr.fit, data.assign(y=one_arm), STAGE, **ROLES)[1] == []
    assert (
        heard(dtr.fit, data, STAGE, **ROLES, rates=dtr.Rates(external=[[0, 0], [2, 300]]))[1] == []
    )


def test_a_design_based_fit_says_that_it_rests_on_a_rate_of_0(tmp_path):
    result = dtr.fit(
        claims_tested(), STAGE, **ROLES, method="design_based", rates=dtr.Rates(None, 0)
    )
    assert "The blips assume that gamma01 is 0" in str(result)
    assert result.value([1])["rests_on"].str.endswith("gamma01 = 0").all()
    result.report(tmp_path / "r.html")
    assert "taking the false-negative rate to be 0" in (tmp_path / "r.html").read_text("utf-8")


def test_a_report_claims_no_correction_for_a_users_estimator(tmp_path):
    def uncorrected(parameters, patient):
        return dtr.core.patient_log_likelihood(
            parameters["linear"], 0, 0, np.nan, patient["surrogate"]
        )

    options = {"method": dtr.Estimator("mine", uncorrected, rates=True), "rates": dtr.Rates(0.1, 0)}
    dtr.fit(claims_tested(), STAGE, surrogate="s", **options).report(tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert "by our own estimator, mine" in page
    assert "corrected for" not in page


def test_a_subgroup_that_the_blip_lacks():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"sex at birth": rng.choice(["F", "M"], 2000), "a": rng.integers(2, size=2000)}
    )
    data["y"] = rng.random(2000) < 0.2 + 0.25 * data["a"] * (data["sex at birth"] == "F")
    for terms in ("1", "`sex at birth`"):
        result = dtr.fit(data, dtr.Stage("a", terms), outcome="y")
        risks = result.effects(by="sex at birth").query("measure == 'risk'")["estimate"]
        close(risks, data.groupby(["sex at birth", "a"])["y"].mean())


def test_a_column_of_eligibility_does_not_free_the_blip():
    data = claims_tested().assign(band=lambda d: 1 * (d["x"] > -1) + (d["x"] > 0))
    result = dtr.fit(data, dtr.Stage("a", eligible="band > 0"), outcome="truth")
    risks = result.effects(by="band").query("measure == 'risk'")["estimate"]
    close(risks, data.query("band > 0").groupby(["band", "a"])["truth"].mean())


def smart(n=1000, seed=0):
    """Only non-responders are randomised again, with a blip of 0.4. Claims are tested."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"a1": rng.choice([-1, 1], n), "score": rng.integers(20, size=n)})
    data["responded"], data["luck"] = 1 * (data["score"] < 8), rng.random(n)
    data["a2"] = (1 - data["responded"]) * rng.choice([-1, 1], n)
    data["truth"] = 1.0 * (rng.logistic(size=n) < data.eval("-0.5 + 1.2 * responded + 0.4 * a2"))
    data["s"] = data["truth"].mask((rng.random(n) < 0.1) & (data["responded"] == 0), 1)
    return data.assign(y=data["truth"].where((data["s"] == 1) & (data["luck"] < 0.6)))


FIRST, SECOND = dtr.Stage("a1"), dtr.Stage("a2", "a1", eligible="responded == 0")


def test_a_subgroup_from_after_the_decision_is_refused():
    result = dtr.fit(smart(), [FIRST, SECOND], outcome="truth")
    with pytest.raises(dtr.InputError, match="late_subgroup"):
        result.effects(1, "responded")


@pytest.mark.parametrize(
    ("filler", "columns"),
    [
        (lambda d: d["a2"], ["responded"]),
        (lambda d: d["a2"], ["score"]),
        (lambda d: d["a2"].map({-1: "switch", 0: "continue", 1: "wean"}), ["status"]),
        (lambda d: d["a2"].replace(0, -1), ["responded"]),
        (lambda d: d["a2"].replace(0, -1), ["abstinent"]),
        (lambda d: d["a2"], ["scan"]),
        (lambda d: d["a2"].add(5).mask(d["a2"] == 0, d["a1"]).map("arm {}".format), ["responded"]),
    ],
)
def test_a_placeholder_for_those_who_had_no_decision(filler, columns):
    whole = smart().assign(status=lambda d: d["responded"].map({0: "ill", 1: "well"}))
    whole = whole.assign(
        abstinent=whole["responded"], scan=(whole["score"] // 4).map("ABCDE".__getitem__)
    )
    data = whole[["a1", "truth", *columns]].assign(a2=filler(whole))
    stage = dtr.Stage("a2", "a1")
    with pytest.raises(dtr.Error) as caught:
        dtr.fit(data, [FIRST, stage], outcome="truth")
    message = str(caught.value)
    again = [FIRST, replace(stage, eligible=pasted(message, "eligible"))]
    same_fit(
        dtr.fit(data, again, outcome="truth"), dtr.fit(whole, [FIRST, SECOND], outcome="truth")
    )


def test_an_arm_called_0_may_have_a_larger_share():
    data = smart(4000)[["a1", "a2", "truth"]]
    assert heard(dtr.fit, data, [FIRST, dtr.Stage("a2", "a1")], outcome="truth")[1] == []


def test_a_third_arm_that_was_randomised_draws_no_warning():
    data = smart().assign(a2=lambda d: (3 * d["luck"]).astype(int) - 1).drop(columns="luck")
    data = data.assign(trt2n=data["a2"] + 2, sessions=abs(data["a2"]) * (1 + data.index % 9))
    data = data.assign(a2_is_0=data["a2"] == 0, day=pd.Timestamp("2020-01-01"), notes="none")
    assert heard(dtr.fit, data, [FIRST, dtr.Stage("a2", "a1")], outcome="truth")[1] == []


def test_settled_is_neither_advised_nor_accepted_against_the_reports():
    data, rates = smart(), dtr.Rates(gamma01=0)
    assert data.query("responded == 1")["y"].min() == 1
    assert not any(
        "settled" in n for n in heard(dtr.fit, data, [FIRST, SECOND], **ROLES, rates=rates)[1]
    )
    stages = [FIRST, replace(SECOND, settled={"responded": 1})]
    count = len(data.query("responded == 1 and s == 0"))
    with pytest.raises(dtr.InputError, match=rf"a rate of 0 makes certain, has it as 0 \({count} "):
        dtr.fit(data, stages, **ROLES, rates=rates)
    for function, options in (
        (dtr.fit, {"rates": dtr.Rates(0.1, 0.05)}),
        (dtr.fit, {"method": "naive"}),
        (dtr.sensitivity, {"gamma10": [0.05, 0.1]}),
    ):
        for some in (stages, replace(stages[1], treatment_free="1")):
            message = str(refusal(function, data, some, surrogate="s", **options))
            assert f"{count} of them are recorded as 0" in message


def test_settled_is_advised_for_the_cured_and_their_few_misreadings_are_accepted():
    data = smart().rename(columns={"responded": "in-remission"})
    data["truth"] = data["truth"].mask(data["in-remission"] == 1, 1)
    data["s"] = abs(data["truth"] - (data.index % 14 == 0))
    data["y"], stage = (
        data["truth"].where(data["luck"] < 0.5),
        replace(SECOND, eligible="not `in-remission`"),
    )
    error = refusal(dtr.fit, data, [FIRST, stage], **ROLES)
    stage = replace(stage, settled=pasted(str(error), "settled"))
    assert is_near(dtr.fit(data, [FIRST, stage], **ROLES), 0.4, stage=2)


def test_a_profile_is_not_advised_where_it_is_refused():
    data = claims_tested(60).assign(
        w=lambda d: 1 + d["luck"], x=lambda d: d["x"] + 1.5 * d["truth"]
    )
    for options, words in (({}, "profile likelihood's"), ({"weights": "w"}, "fit.bootstrap()")):
        result, _ = heard(dtr.fit, data, STAGE, outcome="truth", penalty=False, **options)
        assert words in " ".join(result.notes)
    assert not result._solved.analysis.settings.has_profile


def test_a_level_that_looks_like_an_alpha(fitted, study):
    scenario = dtr.scenarios.one_stage()
    for ask in (
        fitted.tidy,
        lambda level: fitted.effects(level=level),
        lambda level: fitted.recommend(study, 1, level=level),
        lambda level: dtr.compare({"a": fitted, "b": fitted}, level=level),
        lambda level: dtr.plan(fitted, level=level),
        lambda level: dtr.simulate(scenario, 2, methods="naive", level=level),
    ):
        with pytest.raises(dtr.InputError, match=r"give level=0\.95\.$"):
            ask(0.05)
        assert heard(ask, 0.8)[1] == []


def test_fits_that_point_opposite_ways(tmp_path):
    data = claims_tested().assign(a=lambda d: d["a"].map({-1: "placebo", 1: "drug"}))
    first = dtr.fit(data, STAGE, outcome="truth")
    dtr.fit(data, replace(STAGE, treated="drug"), outcome="truth").save(tmp_path / "r.json")
    saved = dtr.load(tmp_path / "r.json")
    flipped = dtr.fit(data, STAGE, outcome="truth", positive=0)
    for other in (saved, flipped):
        table = dtr.compare({"one": first, "two": other})
        assert table["term"].nunique() == 2 * len(blips(first))
    assert len(first.plot({"two": saved}).axes[0].get_yticklabels()) == 2 * len(blips(first))
    assert len(dtr.compare({"one": first, "two": dtr.fit(data, STAGE, outcome="s")})) == 1
