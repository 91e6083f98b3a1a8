import numpy as np
import pandas as pd
import pytest

import jaxhq as hq
from jaxhq.data.long_table import rows_from_frame


@pytest.fixture
def data():
    rng = np.random.default_rng(1)
    names = ["y", "x", "z", "is", "Mkt-RF", "RF", "GDP growth", "a.b", "log", "C"]
    frame = pd.DataFrame(rng.uniform(1, 2, (24, len(names))), columns=names)
    return frame.assign(id=np.arange(24) // 8, t=np.arange(24) % 8, g=list("abc") * 8)


def build(formula, data):
    return rows_from_frame(formula, data, "id", "t")


def test_names_and_transforms(data):
    expected = {
        "is": data["is"],
        "log(is)": np.log(data["is"]),
        "`Mkt-RF`": data["Mkt-RF"],
        "np.log(`GDP growth`)": np.log(data["GDP growth"]),
        "log(a.b)": np.log(data["a.b"]),
        "log(log)": np.log(data["log"]),
        "C": data["C"],
        "I(x ** 2)": data.x**2,
        "I((x > 1.5) & ~(g == 'a'))": (data.x > 1.5) & (data.g != "a"),
        "np.where(x > z, x, 0)": np.where(data.x > data.z, data.x, 0),
        "x.clip(upper=1.5)": data.x.clip(upper=1.5),
        "I(x - x.mean())": data.x - data.x.mean(),
        "g.map({'a': 1, 'b': 2, 'c': 4})": [1, 2, 4] * 8,
        "x:`Mkt-RF`": data.x * data["Mkt-RF"],
    }
    rows = build("y ~ 0 + " + " + ".join(expected), data)
    assert rows.terms == tuple(term.replace("`", "") for term in expected)
    np.testing.assert_allclose(rows.x, np.column_stack(list(expected.values())))


@pytest.mark.parametrize(
    "right",
    [
        "g * x",
        "0 + g + x:g",
        "C(g, contr.sum) + C(id)",
        "C(g, contr.treatment('b'))",
        "C(g, levels=['c', 'a', 'b'])",
        "poly(x, 3) + scale(z)",
        "bs(x, df=4):g",
        "cr(x, df=3) - 1",
        "(x + z)**2",
    ],
)
def test_designs_agree_with_formulaic(data, right):
    import formulaic

    expected = formulaic.model_matrix(right, data.drop(columns="C"))
    rows = build(f"y ~ {right}", data)
    assert rows.terms == tuple(expected.columns)
    np.testing.assert_allclose(rows.x, expected, atol=1e-12)


def test_nested_lags_match_pandas(data):
    data.loc[3, "y"] = np.nan  # its x still serves as the next row's lag
    rows = build("diff(y) ~ lag(x, 2) + lag(diff(log(x))) + lag(z, -1)", data[::-1])
    by = data.assign(d=np.log(data.x).groupby(data.id).diff()).groupby("id")
    expected = pd.concat([by.y.diff(), by.x.shift(2), by.d.shift(), by.z.shift(-1)], axis=1)
    np.testing.assert_allclose(np.c_[rows.y, rows.x[:, 1:]], expected.dropna())
    assert build("y ~ lag(g) + C(lag(t > 3))", data).x.shape == (20, 4)


def test_integers_do_not_overflow(data):
    rows = build("y ~ I(x**2)", data.assign(x=np.int16(2001)))
    assert (rows.x[:, 1] == 2001**2).all()


@pytest.mark.parametrize("term", ["log(x)", "I(log(x) > 0.4)", "lag(log(x))", "center(log(x))"])
def test_undefined_values_are_reported(data, term):
    data.loc[[1, 2], "x"], data.loc[5, "x"] = -1, np.nan
    with pytest.warns(hq.DataWarning, match="undefined in 2 rows"):
        assert np.isfinite(build(f"y ~ {term}", data).x).all()


@pytest.mark.parametrize("term", ["log(x)", "scale(log(x))", "log(x):g"])
def test_infinite_values(data, term):
    data.loc[[1, 2], "x"] = 0
    with pytest.raises(hq.InputError, match=r"log\(x\).* is infinite in 2 rows"):
        build(f"y ~ {term}", data)


def test_missing_values_can_be_filled_on_purpose(data):
    data.loc[1, "x"] = np.nan
    assert build("y ~ x.fillna(0)", data).x[1, 1] == 0
    assert build("y ~ np.where(np.isnan(x), 0, x)", data).x[1, 1] == 0
    assert build("y ~ np.where(x > 1.5, log(x - 1.5), 0)", data).left_out == 1
    assert build("y ~ I(z.fillna(0) * (x > 1.5))", data).left_out == 1


def test_text_is_compared_as_text_and_never_evaluated(data):
    data["g"] = ["01", "1", "1/0"] * 8
    data["1/0"] = data.x
    rows = build("y ~ I(g == '01') + g.isin(['1']) + log(`1/0`) + C(g)", data)
    np.testing.assert_array_equal(rows.x[:3, 1:3], [[1, 0], [0, 1], [0, 0]])
    assert rows.terms[-1] == "C(g)[T.1/0]"


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (None, "must be text"),
        ("y + x", "needs an outcome"),
        ("~ x", "needs an outcome"),
        ("y ~ x ~ z", "one ~"),
        ("y + z ~ x", "one outcome"),
        ("y - RF ~ x", "one outcome"),
        ("g ~ x", "one column of numbers"),
        ("y ~ x | id", "own intercept"),
        ("y ~ x +", "cannot be read"),
        ("y ~ log(x", "cannot be read"),
        ("y ~ x z", "cannot be read"),
        ("y ~ 0", "no terms"),
        ("y ~", "no terms"),
        ("y ~ .", "list the regressors"),
        ("y ~ x + x^2", "inside I"),
        ("y ~ log(x)**2", "inside I"),
        ("y ~ x - RF", "To subtract"),
        ("y ~ log(x) - log(z)", "To subtract"),
        ("y ~ Mkt-RF", "backticks"),
        ("y ~ GDP growth", "backticks"),
        ("y ~ `GDP grwth`", "Did you mean 'GDP growth'"),
        ("y ~ lgo(x)", "not a known function"),
        ("y ~ x.shift(1)", "Use lag"),
        ("y ~ lag(x, 0.5)", r"lag\(x, 2\)"),
        ("y ~ log(g)", "used as a number"),
        ("y ~ C(g, levels=['a', 'b'])", "leave out 'c'"),
        ("y ~ C(g, contr.treatment('q'))", "base level"),
    ],
)
def test_refusals(data, formula, message):
    with pytest.raises(hq.InputError, match=message):
        build(formula, data)
