"""A Panel from wide tables and from arrays, and Estimates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import DRAWS, noisy_estimates

import jaxhq as hq
from jaxhq.data.panel import panel_data
from jaxhq.data.wide import years_across

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")
MONTHS = pd.period_range("1983-08", periods=12, freq="M")
YYYYMM = MONTHS.year * 100 + MONTHS.month


@pytest.fixture
def tables():
    rng = np.random.default_rng(2)
    returns = pd.DataFrame(rng.normal(size=(12, 3)), MONTHS, ["10", "b", "9"])
    returns.iloc[:3, 1] = returns.iloc[7, 0] = np.nan
    factors = pd.DataFrame(rng.normal(size=(12, 2)), MONTHS, ["Mkt-RF", "s"])
    factors.iloc[5, 1] = np.nan
    return returns, factors


def rows(panel):
    """Each unit's outcome and regressors, without padding."""
    return {
        int(unit): np.c_[
            group.y[i],
            panel_data(panel).regressors(group)[
                i if group.periods is not None or group.x is not None else 0
            ],
        ][: group.lengths[i]].tolist()
        for group in panel_data(panel).buckets
        for i, unit in enumerate(group.units)
    }


@pytest.mark.parametrize("formula", [None, "1", "lag(s) + diff(`Mkt-RF`)", "scale(s) + C(s > 0)"])
def test_wide_is_the_melted_frame(tables, formula):
    returns, factors = tables
    long = returns.melt(var_name="unit", value_name="y", ignore_index=False).join(factors)
    model = "y ~ " + (formula or "`Mkt-RF` + s")
    expected = hq.Panel.from_frame(model, long.rename_axis("t"), unit="unit", time="t")
    panel = hq.Panel.from_wide(
        returns[::-1], factors.sample(frac=1, random_state=0), formula=formula
    )
    assert (repr(panel), panel_data(panel).rows_left_out) == (
        repr(expected),
        panel_data(expected).rows_left_out,
    )
    assert list(panel_data(panel).units) == ["9", "10", "b"]
    assert rows(panel) == rows(expected)
    assert all(group.x is None for group in panel_data(panel).buckets)


@pytest.mark.parametrize("other", [YYYYMM, YYYYMM.astype(str), MONTHS.astype(str), MONTHS.end_time])
def test_spellings_of_a_month_align(tables, other):
    returns, factors = tables
    panel = hq.Panel.from_wide(returns.set_axis(YYYYMM), factors.set_axis(other))
    assert rows(panel) == rows(hq.Panel.from_wide(returns, factors))


def test_unmatched_periods(tables):
    returns, factors = tables
    with pytest.warns(hq.DataWarning, match="2 of the 12 periods"):
        panel = hq.Panel.from_wide(returns, factors[:10])
    assert rows(panel) == rows(hq.Panel.from_wide(returns[:10], factors))
    with pytest.warns(hq.DataWarning, match="same frequency"):
        hq.Panel.from_wide(returns[::3], factors)


def test_wide_refusals(tables):
    returns, factors = tables
    days = pd.DataFrame({"s": 1.0}, pd.date_range("1983-08-01", periods=99))
    for outcomes, regressors, message in [
        (returns[:6], factors[6:], "no period in common"),
        (returns, factors.reset_index(drop=True), "no period in common"),
        (returns, days, "differ in frequency"),
        (returns.iloc[[0, 0, 1]], factors, "periods of outcomes are repeated"),
        (returns.iloc[:, [0, 0]], factors, "columns of outcomes are repeated"),
        (returns, factors.iloc[:, [1, 1]], "2 columns named 's'"),
        (returns.assign(b=[*range(2), *["closed"] * 10]), factors, "column 'b' has 'closed'"),
        (returns.assign(b=np.inf), None, "infinite in 12 rows"),
        (returns.set_axis(YYYYMM.rename("Date")).reset_index(), None, "set_index"),
        (returns.to_numpy(), None, "pandas DataFrame"),
    ]:
        with pytest.raises(hq.InputError, match=message):
            hq.Panel.from_wide(outcomes, regressors)


def test_years_across():
    table = pd.DataFrame({"code": ["NA", "FR"], "name": ["Namibia", "France"], "pop2000": [2, 60]})
    table[["2001", "2000", "Unnamed: 5"]] = [[1.0, 2.0, np.nan], [3.0, np.nan, np.nan]]
    with pytest.warns(hq.DataWarning, match="'name', 'pop2000', 'Unnamed: 5'"):
        wide = years_across(table, "code")
    assert wide.fillna(0).to_dict() == {"NA": {2001: 1, 2000: 2}, "FR": {2001: 3, 2000: 0}}
    assert rows(hq.Panel.from_wide(wide)) == {0: [[3, 1]], 1: [[2, 1], [1, 1]]}
    with pytest.raises(hq.InputError, match="'NA' are repeated"):
        years_across(table[["code", "2001"]].iloc[[0, 0]], "code")


@pytest.mark.parametrize("shape", [(4, 6, 2), (6, 2)])
def test_arrays(shape):
    rng = np.random.default_rng(3)
    y, x = rng.normal(size=(4, 6)), rng.normal(size=shape)
    y[1, 2] = x[..., 4, 1] = np.nan
    stacked = np.dstack([y, np.broadcast_to(x, (4, 6, 2))])
    panel = hq.Panel.from_arrays(y, x, names=["a", "b"])
    assert rows(panel) == {i: u[~np.isnan(u).any(axis=1)].tolist() for i, u in enumerate(stacked)}
    assert panel_data(panel).rows_left_out == 5
    with pytest.raises(hq.InputError, match="must have shape"):
        hq.Panel.from_arrays(y.T, x)


def test_estimates_are_matched_by_label_and_missing_ones_are_listed():
    theta, errors = (pd.Series(a, name="alpha") for a in noisy_estimates(100))
    theta[7] = np.nan
    with pytest.warns(hq.DataWarning, match="missing"):
        fits = [
            hq.quantiles(hq.Estimates(a, b), draws=DRAWS)
            for a, b in ((theta, errors), (theta[::-1], errors.sample(frac=1, random_state=0)))
        ]
    pd.testing.assert_frame_equal(*(fit.replicates for fit in fits))
    assert_allclose(fits[1].unit_std_errors["alpha"], errors.drop(7))
    assert list(fits[1].dropped["unit"]) == [7]


@pytest.mark.parametrize(
    ("values", "errors", "words"),
    [
        ([1, 2], [1], "same shape"),
        ([1, 2], [1, -1], "negative"),
        ([1, np.inf], [1, 1], "infinite"),
        (pd.Series([1, 2]), pd.Series([1, 2], [5, 6]), "different units"),
    ],
)
def test_bad_estimates_are_named(values, errors, words):
    with pytest.raises(hq.InputError, match=words):
        hq.Estimates(values, errors)
