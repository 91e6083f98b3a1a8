"""A wide file's periods are found wherever they stand, and its remarks are no series."""

import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import jaxhq as hq
from jaxhq.cli import main

RNG = np.random.default_rng(0)
MONTHS = pd.date_range("2001-01-31", periods=30, freq="ME", name="Date")
MARKET = pd.DataFrame({"m": RNG.normal(size=30)}, MONTHS)
NOISE = RNG.normal(0, 1e-3, (30, 3))
RETURNS = pd.DataFrame(MARKET.to_numpy() * [1, 2, 3] + NOISE, MONTHS, [*"ABC"])
REMARKS = {
    "sparse": ["revised in 2003", None, "2008", None, "see note"] + [None] * 25,
    "everywhere": [f"as of release {chr(97 + row % 26)}{row}" for row in range(30)],
}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(returns, factors, *flags):
    returns.to_csv("r.csv", index=False)
    factors.to_csv("f.csv", index=False)
    call = ["moments", "r.csv", "--regressors", "f.csv", *flags, "--draws", "0", "--save", "fit"]
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        done = CliRunner().invoke(main, call, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    betas = hq.load("fit").unit_estimates["m"]
    assert list(betas.index) == [*"ABC"]
    assert_allclose(betas, [1, 2, 3], atol=0.01)
    return done


@pytest.mark.parametrize("place", [1, 3])
@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%Y%m", "%b %Y"])
def test_the_periods_need_not_come_first(place, spelling):
    returns, factors = RETURNS[4:].reset_index(drop=True), MARKET.reset_index()[["m", "Date"]]
    returns.insert(place, "when", MONTHS[4:].strftime(spelling))
    assert "26 of 26 are matched" in run(returns, factors).stdout


def test_a_count_of_rows_gives_way_to_dates():
    returns, factors = RETURNS[4:].reset_index(), MARKET.reset_index()
    for table in (returns, factors):
        table.insert(0, "No.", range(1, len(table) + 1))
    assert "'No.', holds row numbers" in run(returns, factors).stderr


def test_periods_that_count_are_matched_and_a_year_is_a_regressor():
    returns = RETURNS.reset_index(drop=True).assign(month=range(1, 31))[4:]
    factors = pd.DataFrame({"t": range(1, 31), "year": range(1971, 2001), "m": MARKET["m"].array})
    run(returns, factors)
    assert "year" in hq.load("fit").unit_estimates


@pytest.mark.parametrize("place", [0, 2])
@pytest.mark.parametrize("kind", REMARKS)
def test_remarks_are_left_out_with_a_warning(kind, place):
    returns, factors = RETURNS.reset_index(), MARKET.reset_index()
    for table in (returns, factors):
        table.insert(place, "notes", REMARKS[kind])
    done = run(returns, factors)
    assert done.stderr.count("hold words, and are not used: 'notes'") == 2
    assert hq.load("fit").diagnostics["rows"] == 90


def test_in_python_remarks_are_left_out_and_categories_are_not():
    regimes = MARKET.assign(regime=["boom", "bust"] * 15, notes=REMARKS["sparse"])
    with pytest.warns(hq.DataWarning, match="not used: '(source|notes)'"):
        panel = hq.Panel.from_wide(RETURNS.assign(source="CRSP"), regimes)
    assert repr(panel) == "<Panel: y on Intercept, m, regime[T.bust]; 3 units, 30 periods, 90 rows>"


def test_with_no_periods_every_column_is_a_series_and_the_summary_says_so():
    done = run(RETURNS, MARKET.assign(n=RNG.normal(size=30)))
    assert "No column holds periods" in done.stderr
    assert "the order of the rows is taken as time" in " ".join(done.stdout.split())


def test_a_first_column_of_periods_in_any_spelling_keeps_its_place():
    spelled = MONTHS.strftime("%b-%y").rename("when")
    factors = MARKET.set_axis(spelled).assign(released=MONTHS.shift(1), month=MONTHS.month)
    flags = ["value ~ m", "--time-format", "%b-%y"]
    run(RETURNS.set_axis(spelled).reset_index(), factors.reset_index(), *flags)


def test_other_spellings_of_the_periods_are_no_series():
    parts = {"year": MONTHS.year, "month": MONTHS.month, "t": range(30)}
    returns = RETURNS.assign(ym=MONTHS.strftime("%Y%m"), **parts).reset_index()
    done = run(returns[["year", "month", "Date", *"ABC", "ym", "t"]], MARKET.reset_index())
    assert "describe the periods, and are not used: 'year', 'month', 'ym', 't'" in done.stderr


@pytest.mark.parametrize(
    ("name", "periods"),
    [
        ("t", range(1, 31)),
        ("round", [f"wave {i}" for i in range(30)]),
        ("serial", range(36900, 36930)),
    ],
)
def test_periods_that_are_no_dates_need_not_come_first(name, periods):
    returns, factors = (table.assign(**{name: periods}) for table in (RETURNS, MARKET))
    done = run(returns[4:], factors)
    assert ("is taken for them" in done.stderr) == (name == "serial")


def test_rows_are_not_matched_to_periods():
    with pytest.raises(AssertionError, match="Only one of the two files has periods"):
        run(RETURNS, MARKET.assign(t=range(30)))
