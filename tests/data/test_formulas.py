import builtins

import formulaic
import numpy as np
import pandas as pd
import pytest
from helpers import QUIET, STAGES, close, coin_trial, design, estimates, fit, same_fit
from hypothesis import given
from hypothesis import strategies as st

import jaxdtr as dtr
from jaxdtr._data.formulas.terms import Formula


@pytest.fixture
def data(study):
    return study.assign(
        site=np.resize(["north", "south", "west"], 2000),
        age=50 + 8 * study["x1"],
        k=study.index % 4,
    )


@pytest.mark.parametrize(
    "formula",
    [
        "x1 * site",
        "0 + site + x1",
        "site:x1",
        "site * C(k)",
        "site:C(k)",
        "(x1 + x2 + z1)**2 - x1:z1",
        "site / x1",
        "scale(age) + center(x2)",
        "poly(age, 3) * z1",
        "bs(age, df=5)",
        "np.log(age) + {x1 * x2} + I((x1 + 1) ** 2)",
    ],
)
def test_designs_agree_with_formulaic(data, formula):
    close(design(data, formula), formulaic.model_matrix(formula, data), 1e-12)


def test_term_names(data):
    names = list(design(data, "site * x1 + C(k, reference=2) + poly(age, 2)"))
    assert names[:4] == ["Intercept", "site[T.south]", "site[T.west]", "x1"]
    assert {"C(k, reference=2)[T.0]", "poly(age, 2)[2]", "site[T.west]:x1"} < set(names)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(x1^2 + 1)", lambda d: d["x1"] ** 2 + 1),
        ("I(-1 < x1 <= 0.5)", lambda d: (d["x1"] > -1) & (d["x1"] <= 0.5)),
        ("I(site == 'North')", lambda d: d["site"] == "north"),
        (
            "I(site not in ['north', 'west'] and x1 > 0)",
            lambda d: (d["site"] == "south") & (d["x1"] > 0),
        ),
        ("I((k == 1) | ~(x2 > 0))", lambda d: (d["k"] == 1) | (d["x2"] <= 0)),
        ("maximum(abs(x1), sqrt(k)) ", lambda d: np.maximum(d["x1"].abs(), np.sqrt(d["k"]))),
        ("I(age // 10 % 2 * 1e-1)", lambda d: d["age"] // 10 % 2 / 10),
    ],
)
def test_expressions(data, term, expected):
    close(design(data, f"0 + {term}").iloc[:, 0], expected(data).astype(float), 1e-12)


@pytest.mark.parametrize(
    "name",
    [
        "blood pressure",
        "blood.pressure",
        "week 12",
        "class",
        "log",
        "Größe",
        "`dose (mg/kg)`",
        "`it's 50%`",
        "column_0",
    ],
)
def test_awkward_column_names(study, name):
    def stage(x):
        return dtr.Stage("a2", f"{x} + exp({x}) + z1", f"{x}:z2")

    result = fit(study.rename(columns={"x1": name.strip("`")}), stage(name))
    same_fit(result, fit(study, stage("x1")), 1e-12)
    assert f"exp({name.strip('`')})" in set(result.tidy()["term"])


@pytest.mark.parametrize(
    "formula",
    [
        "__import__('os').getcwd()",
        "open('f')",
        "I(x1.__class__)",
        "I(x1[0])",
        "I((lambda: x1)())",
        "I([v for v in x1])",
        "np.load('f')",
        "I(f'{x1}')",
        "I(x1 if z1 else x2)",
        "log(*x1)",
        "I(log)",
        "{x1 @ x1}",
        "poly(x1, 10**9)",
        "y ~ x1",
        "x1 | z1",
        ".",
        "x1 +",
        "x1**2",
        "x1 > 0",
        "2:x1",
        "I(3)",
        "x1*x1*x1*x1*x1*x1*x1*x1*x1*x1*x1*x1",
        "(x1 + x2)**99",
    ],
)
def test_anything_else_is_refused(study, formula):
    with pytest.raises(dtr.InputError):
        design(study, formula)


def test_no_factor_reaches_eval(data, monkeypatch):
    evaluated, real = [], builtins.eval
    monkeypatch.setattr(builtins, "eval", lambda *a, **k: evaluated.append(a[0]) or real(*a, **k))
    design(data, "site * log(age) + bs(x1, df=4)")
    assert evaluated == []


@given(st.text("xz12 +-*:/()`'\",.^=<I[]{}&|!~%c", max_size=12))
def test_any_text_parses_or_gets_our_error(text):
    try:
        assert isinstance(Formula.parse(text).columns, list)
    except dtr.InputError as error:
        assert str(error)  # noqa: PT017


@pytest.mark.parametrize(
    ("stages", "message"),
    [
        ([dtr.Stage("a1", "x1 + Y")], "'y', which is an outcome"),
        ([dtr.Stage("a1", "bs(y_star, df=4)")], "an outcome"),
        ([dtr.Stage("a1", "x1", "x1:a1")], "its own treatment"),
        ([dtr.Stage("a1", "I(a2 > 0)"), STAGES[1]], "a later stage's treatment"),
        ([dtr.Stage("a1", "log(xx1)")], "Did you mean 'x1'"),
    ],
)
def test_what_a_formula_may_not_use(study, stages, message):
    with pytest.raises(dtr.InputError, match=message):
        fit(study, stages)


@pytest.mark.parametrize(("term", "column", "value"), [("site", "site", "east"), ("C(k)", "k", 9)])
def test_an_unseen_level_is_an_error(data, term, column, value):
    result = fit(data, dtr.Stage("a2", "x1", term))
    with pytest.raises(dtr.InputError, match="did not see"):
        result.recommend(pd.DataFrame({column: [value]}))


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("term", ["scale(age)", "bs(age, df=4)", "cr(age, df=3)", "poly(age, 2)"])
def test_transforms_learn_from_complete_rows_under_a_duplicate_index(data, term):
    data.loc[data["age"] > 62, "x2"] = np.nan
    data.loc[5, "age"] = np.nan
    data.index = data.index % 7
    complete, stage = data.dropna(subset=["x2", "age"]), dtr.Stage("a2", "x2", term)
    result = fit(data, stage, accept="selective_gap")
    assert result.n_obs == len(complete)
    same_fit(result, fit(complete, stage), 1e-12)
    close(result.recommend(complete.iloc[:3]), result.recommend(complete).iloc[:3], 1e-12)


def test_the_log_of_zero_is_an_error(data):
    with pytest.raises(dtr.InputError, match=r"log\(k\) cannot be computed for 500 row"):
        fit(data, dtr.Stage("a2", "log(k)"))
    with pytest.raises(dtr.InputError, match="not finite in 500 row"):
        fit(data, dtr.Stage("a2", "scale(log(k))"))


@pytest.mark.parametrize("dtype", ["string", "category", object])
def test_text_of_any_dtype_is_a_category(data, dtype):
    stage = dtr.Stage("a2", "site")
    close(estimates(fit(data.astype({"site": dtype}), stage)), estimates(fit(data, stage)), 1e-12)


def test_one_knot_needs_no_list():
    data = coin_trial(age=np.arange(20, 80))
    one, listed = (design(data, f"bs(age, degree=1, knots={k})") for k in ("50", "c(50)"))
    np.testing.assert_array_equal(one, listed)
