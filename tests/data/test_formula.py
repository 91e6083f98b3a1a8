"""A formula from R or Stata means what its author meant, or says how it is spelled here."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxhq as hq
from jaxhq.data.long_table import rows_from_frame

DATA = pd.DataFrame(np.random.default_rng(0).lognormal(size=(40, 4)), columns=[*"yxzw"])
DATA = DATA.assign(id=np.arange(40) // 20, t=np.arange(40) % 20, g=np.arange(40) % 3)


def build(right):
    return rows_from_frame(f"y ~ {right}", DATA, "id", "t")


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("x + x:x", "I(x**2)"),
        ("x * z * x", "I(x**2)"),
        ("log(x):log( x )", "I(x**2)"),
        ("I(x^2)", "I(x**2)"),
        ("x / 100", "I(x / 100)"),
        ("log(x, 10)", "log10(x)"),
        ("np.sqrt(x, z)", "takes 1 argument"),
        ("factor(g)", "C(x)"),
        ("as.factor(g)", "C(x)"),
        ("i.g", "C(g)"),
        ("L.x", "lag(x)"),
        ("L2.x", "lag(x, 2)"),
        ("LD.x", "lag(diff(x))"),
        ("D2.x", "diff(diff(x))"),
        ("F.x", "lag(x, -1)"),
        ("c.x#c.z", "a:b"),
        ("lead(x)", "lag(x, -1)"),
        ("ln(x)", "log(x)"),
        ("ifelse(x > 1, x, 0)", "np.where"),
        ("I(x > 1 & z > 1)", ") & ("),
        ("I(x > 1 & z)", ") & ("),
        ("I(x > 1 and z > 1)", ") & ("),
        ("lag(x, fill=0)", "lag(x).fillna(0)"),
        ("lag(x, default=1)", "lag(x).fillna(0)"),
        ("diff(x, n=2)", "diff(diff(x))"),
        ("diff(x, differences=2)", "diff(diff(x))"),
        ("l(x, 0:1)", ": x + lag(x)."),
        ("plm::lag(log(z), k=1:2)", ": lag(log(z)) + lag(log(z), 2)."),
        ("f(x, 1:9)", "lag(x, -3) + lag(x, -4) + ..."),
        ("lag(x, c(1, 4))", ": lag(x) + lag(x, 4)."),
        ("L(0/2).z", ": z + lag(z) + lag(z, 2)."),
        ("L.(x z)", "lag(x) + lag(z)"),
        ("x + (z == 1)", "I(z == 1)"),
        ("x * (log(z) >= -1) + z", "I(log(z) >= -1)"),
        ("x:(g != 'a+b')", "I(g != 'a+b')"),
        ("(x - 2*z > 0)", "I(x - 2*z > 0)"),
        ("(x > 0 & z == 1)", ") & ("),
        ("x if z > 1", "filter the table"),
        ("I(g %in% c(1, 2))", "isin"),
        ("I(!z)", "I(z == 0)"),
        ("I(z = 1)", "write =="),
        ("1.z", "I(g == 1)"),
        ("x#z", "a:b"),
        ("poly(x, 2, raw=TRUE)", "True"),
        ("x + TimeEffects", "| year"),
    ],
)
def test_a_habit_gets_our_spelling(theirs, ours):
    with pytest.raises(hq.InputError, match=re.escape(ours)):
        build(theirs)


def test_a_sign_in_a_columns_name_is_no_habit():
    data = pd.DataFrame({"id": [0, 0, 1, 1], "y": 1.0, "US$m > 5": ["1", "2", "3", "oops"]})
    with pytest.raises(hq.InputError, match="has 'oops'"):
        hq.Panel.from_frame("y ~ `US$m > 5`", data, unit="id")


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        ("lag(x, k=2)", "lag(x, 2)"),
        ("lag(x, n=2)", "lag(x, 2)"),
        ("diff(x, lag=2)", "diff(x, 2)"),
        ("diff(x, differences=1)", "diff(x)"),
        ("x * z + x:w", "x + z + x:z + x:w"),
        ("(x + z)**2", "x + z + x:z"),
        ("I(((x > 1) & (z > 1)) == 1)", "I((x > 1) & (z > 1))"),
    ],
)
def test_what_is_clear_is_read(written, plain):
    assert_array_equal(build(written).x, build(plain).x)


def test_the_advised_default_for_a_lag_works():
    assert_array_equal(
        build("I(lag(x).fillna(0))").x[:, 1], DATA.groupby("id")["x"].shift().fillna(0)
    )


@pytest.mark.parametrize(("right", "cure"), [("x * (x + z)", "x**2"), ("x / z", "I(a / b)")])
def test_algebra_that_may_not_be_meant_warns(right, cure):
    with pytest.warns(hq.DataWarning, match=re.escape(cure)):
        assert build(right).terms[-1] == "x:z"


@pytest.mark.parametrize("number", ["9**9**6", "(-2)**10**6", "(1 << 10**6)"])
def test_an_enormous_integer_is_refused_before_it_is_computed(number):
    with pytest.raises(hq.InputError, match="a number is too large"):
        build(f"I(x * {number})")


def test_a_large_power_with_a_small_value_is_computed():
    panel = hq.Panel.from_frame("y ~ I(x * (-1)**10**9 * 2**-1)", DATA, unit="id", time="t")
    halved = hq.Panel.from_frame("y ~ I(x / 2)", DATA, unit="id", time="t")
    with pytest.warns(hq.InferenceWarning):  # two units are too few
        fits = [hq.quantiles(each, draws=0).unit_estimates for each in (panel, halved)]
    assert_array_equal(*fits)
