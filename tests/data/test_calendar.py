"""Periods come in time order, and a lag tells a step from a gap."""

import datetime

import numpy as np
import pandas as pd
import pytest

import jaxhq as hq
from jaxhq.data.long_table import rows_from_frame


def build(formula, periods):
    """Two units whose y and x count the periods, given last to first."""
    one = pd.DataFrame({"t": periods, "y": range(len(periods)), "x": range(len(periods))})
    return rows_from_frame(formula, pd.concat([one.assign(id=i) for i in "ab"])[::-1], "id", "t")


MONTHS = pd.date_range("2000-09-30", periods=9, freq="ME")
QUARTERS = pd.period_range("2000Q3", periods=7, freq="Q")
REGULAR = {
    "years": range(2001, 2007),
    "five years": range(1950, 1985, 5),
    "digits": [str(n) for n in range(7, 14)],
    "waves": [f"wave {n}" for n in range(7, 14)],
    "fiscal": [f"{y}/{(y + 1) % 100:02}" for y in range(1997, 2004)],
    "fractions": np.round(2000.5 + np.arange(9) / 12, 2),
    "yyyymm": MONTHS.year * 100 + MONTHS.month,
    "yyyy.mm": MONTHS.year + MONTHS.month / 100,
    "yyyyq": QUARTERS.year * 10 + QUARTERS.quarter,
    "yyyyww": [200150, 200151, 200152, 200201, 200202, 200203],
    "quarters": QUARTERS,
    "2001Q3": QUARTERS.astype(str),
    "2001q3": QUARTERS.astype(str).str.lower(),
    "Q3 2001": QUARTERS.strftime("Q%q %Y"),
    "2001m1": [f"{d.year}m{d.month}" for d in MONTHS],
    **{
        form: MONTHS.strftime(form)
        for form in ("%b %Y", "%d/%m/%Y", "%m/%d/%Y", "%Y-%m", "%Y-%m-%d", "%Y%m%d", "%d%b%Y")
    },
    "month ends": MONTHS,
    "date objects": [datetime.date(d.year, d.month, 1) for d in MONTHS],
    **{
        freq: pd.date_range("2001-01-01", periods=30, freq=freq)
        for freq in ("BME", "QE", "5YS", "W", "4W", "D", "h")
    },
    "summer time": pd.date_range("2001-03-15", periods=21, freq="D", tz="Europe/London"),
    "ordered": pd.Categorical.from_codes(range(6), list("zyxcba"), ordered=True),
    "ordered by mistake": pd.Categorical(MONTHS.strftime("%b %Y"), ordered=True),
}


@pytest.mark.parametrize("kind", REGULAR)
def test_order_and_gaps(kind):
    periods = pd.Series(REGULAR[kind])
    count = len(periods)
    rows = build("y ~ lag(x)", periods)
    assert list(rows.y) == list(rows.x[:, 1] + 1) == 2 * list(range(1, count))
    rows = build("y ~ lag(x)", periods.drop(2).reset_index(drop=True))
    assert list(rows.y) == 2 * [1, *range(3, count - 1)]


def test_lag_two_reaches_over_a_gap():
    rows = build("y ~ lag(x, 2)", [2001, 2002, 2004])
    assert (list(rows.y), list(rows.x[:, 1])) == ([2, 2], [1, 1])


@pytest.mark.parametrize("form", [None, "%Y%m%d"])
def test_weekends_and_holidays_are_not_gaps(form):
    days = pd.bdate_range("2001-12-17", "2002-03-31").drop(["2001-12-25", "2002-01-01"])
    assert build("y ~ diff(x)", days.strftime(form) if form else days).left_out == 2
    assert build("y ~ diff(x)", days[days.month != 2]).left_out == 4


def test_uneven_steps_are_reported():
    with pytest.warns(hq.DataWarning, match="unevenly spaced"):
        assert build("y ~ lag(x)", [1990, 1995, 2000, 2002]).left_out == 2
    with pytest.warns(hq.DataWarning, match="Only 2 of 16 rows"):
        build("y ~ lag(x)", [*range(1970, 2001, 5), 2001])


@pytest.mark.parametrize(
    ("periods", "message"),
    [
        (["01/02/2001", "01/03/2001", "02/01/2001"], "ambiguous"),
        (["2001.9", "2001.10", "2001.11"], "ambiguous"),
        (["13/01/2001", "01/14/2001"], "not clear"),
        (["Jan-99", "Jan-00"], "not clear"),
        (["before", "after"], "not clear"),
        (["2001", "2002", "total"], "'total' cannot be read"),
        (["2001Q1", "2001q1", "2001Q2"], "repeated"),
    ],
)
def test_refusals(periods, message):
    with pytest.raises(hq.InputError, match=message):
        build("y ~ x", periods)


@pytest.mark.parametrize("first", ["1500-01", "2500-01"])
def test_months_of_any_century_are_read(first):
    months = pd.period_range(first, periods=12, freq="M")
    outcomes = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 30)), months)
    fit = hq.quantiles(hq.Panel.from_wide(outcomes + np.arange(30)), tau=0.5, draws=0)
    assert f"{first} to {first[:4]}-12, in steps of 1 month" in str(fit)
