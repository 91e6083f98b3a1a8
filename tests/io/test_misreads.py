"""Layouts and values that could pass for something else."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import jaxhq as hq
from jaxhq.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")
RNG = np.random.default_rng(0)
DAYS = pd.bdate_range("2021-01-04", periods=30, name="Date")
MARKET = pd.DataFrame({"m": RNG.normal(size=30)}, DAYS)
RETURNS = pd.DataFrame(MARKET.to_numpy() * [1, 2, 3] + RNG.normal(0, 1e-3, (30, 3)), DAYS, [*"ABC"])
LONG = RETURNS.melt(var_name="id", value_name="y", ignore_index=False).join(MARKET).reset_index()


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    MARKET.to_csv("f.csv")


def run(*arguments, status=0):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("warnings.filters", [])
        job = ["moments", *arguments, "--draws", "0", "--save", "fit"]
        done = CliRunner().invoke(main, job, catch_exceptions=False)
    assert done.exit_code == status, done.output
    return done.stderr


def assert_betas(term="m"):
    betas = hq.load("fit").unit_estimates[term]
    assert list(betas.index) == [*"ABC"]
    assert_allclose(betas, [1, 2, 3], atol=0.01)


@pytest.mark.parametrize("flags", [[], ["--time", "date"]])
@pytest.mark.parametrize("start", [0, 1])
def test_a_first_column_of_row_numbers_is_neither_periods_nor_a_unit(flags, start):
    for name, table in (("r.csv", RETURNS[5:]), ("f.csv", MARKET)):
        table.reset_index().set_axis(range(start, start + len(table))).to_csv(name)
    assert "holds row numbers" in run("r.csv", "--regressors", "f.csv", *flags)
    assert_betas()


@pytest.mark.parametrize("sep", [",", " ", "\t"])
def test_rs_header_that_is_one_name_short(sep):
    RETURNS[5:].to_csv("r.csv", sep=sep, index_label=False)
    assert "one name short" in run("r.csv", "--regressors", "f.csv")
    assert_betas()


def test_tables_are_never_matched_by_row_in_silence():
    numbered = [table.reset_index(drop=True) for table in (RETURNS[5:], MARKET)]
    with pytest.warns(hq.DataWarning, match="matched by row number"):
        hq.Panel.from_wide(*numbered)
    for periods in (DAYS, DAYS.strftime("%d.%m.%Y"), DAYS.strftime("%Y%m%d").astype(int)):
        with pytest.raises(hq.InputError, match=r"set_index\('when'\)"):
            hq.Panel.from_wide(RETURNS.reset_index(drop=True).assign(when=periods), MARKET)


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%Y%m%d"])
@pytest.mark.parametrize("names", [["date", "date"], ["date A", "date B"]])
def test_a_date_column_for_each_series_is_named(names, form):
    days, later = DAYS.strftime(form), DAYS.shift(1).strftime(form)
    table = pd.DataFrame(zip(days, RETURNS["A"], later, RETURNS["B"], strict=True))
    table.to_csv("r.csv", header=[names[0], "A", names[1], "B"], index=False)
    assert "date column" in run("r.csv", "--wide", "units", status=2)


def test_several_header_rows():
    levels = pd.MultiIndex.from_product([["Close"], [*"ABC"]], names=["Price", "Ticker"])
    RETURNS.set_axis(levels, axis=1).to_csv("r.csv")
    run("r.csv", "--regressors", "f.csv", "--time", "Date")
    assert_betas()
    head, *rows = RETURNS.to_csv().splitlines()
    with open("r.csv", "w") as file:
        file.write("\n".join([head, "Code,U:A,U:B,U:C", "Currency,USD,USD,USD", *rows]))
    assert "Row 3 was left out as one more header row" in run("r.csv", "--regressors", "f.csv")
    assert_betas()
    pd.concat({"Close": RETURNS, "Open": RETURNS}, axis=1).to_csv("r.csv")
    assert "several header rows" in run("r.csv", "--regressors", "f.csv", status=2)


def test_flags_and_full_width_digits_leave_the_numbers():
    wide = {ord(sign): ord(sign) + 0xFEE0 for sign in "0123456789.-"}
    flags = np.resize(["", " e", " bp"], len(LONG))
    spelled = LONG.assign(y=LONG["y"].astype(str) + flags, m=LONG["m"].astype(str))
    spelled.loc[3, "y"] = ": c"
    spelled = spelled.assign(m=spelled["m"].str.translate(wide), Date=LONG["Date"].astype(str))
    spelled.assign(Date=spelled["Date"].str.translate(wide)).to_csv("r.csv", index=False)
    assert hq.read("r.csv")["m"].equals(LONG["m"])
    assert "without the flags" in run("r.csv", "y ~ m", "--unit", "id", "--time", "Date")
    assert_betas()
    assert hq.load("fit").diagnostics["rows_left_out"] == 1


def test_a_name_in_another_case_finds_its_one_column():
    LONG.rename(columns=str.upper).to_csv("r.csv", index=False)
    run("r.csv", "y ~ m", "--unit", "id", "--time", "date", "--terms", "M")
    assert_betas()
    both = LONG.assign(M=-LONG["m"], Mkt=1.0, MKT=2.0)
    fit = hq.moments("Y ~ M", both, unit="ID", draws=0)
    assert_allclose(fit.unit_estimates["M"], [-1, -2, -3], atol=0.01)
    with pytest.raises(hq.InputError, match="no column 'mkt'"):
        hq.moments("y ~ mkt", both, unit="id")


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_codes_for_missing_numbers_spare_the_labels_that_look_like_them(suffix):
    rows = LONG.assign(y=LONG["y"].astype(str).mask(LONG.index % 30 == 4, "C"), note="seen")
    rows.loc[0, "note"] = "B"
    getattr(rows, f"to_{suffix}")(f"r.{suffix}", index=False)
    with pytest.warns(hq.DataWarning, match="'B', 'C' stayed as labels"):
        table = hq.read(f"r.{suffix}", na_values=["B", "C"])
    assert table.isna().sum().to_dict() == {"Date": 0, "id": 0, "y": 3, "m": 0, "note": 1}
    assert hq.read(f"r.{suffix}", na_values={"y": "C", "id": "B"})["id"].isna().sum() == 30


def test_on_the_command_line_no_code_takes_a_units_label():
    LONG.replace({"id": {"A": 7, "B": 999, "C": 12}}).to_csv("r.csv", index=False)
    assert "stayed as labels" in run("r.csv", "y ~ m", "--unit", "id", "--na-values", "999")
    assert list(hq.load("fit").unit_estimates.index) == [7, 12, 999]


@pytest.mark.parametrize("twin", ["A\u00a01", "A\u202f1", "A 1\u200b", "\uff21 \uff11"])
def test_labels_that_look_the_same_are_one(twin):
    rows = LONG.assign(id=LONG["id"] + " 1")
    with pytest.warns(hq.DataWarning, match="hard space"):
        fit = hq.moments("y ~ m", rows.assign(id=rows["id"].mask(rows.index < 5, twin)), unit="id")
    assert fit.tidy().equals(hq.moments("y ~ m", rows, unit="id").tidy())
    alone = hq.moments("y ~ m", rows.replace({"id": {"A 1": twin}}), unit="id", draws=0)
    assert twin in alone.unit_estimates.index


NOISE = np.random.default_rng(1).normal(size=300)


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (0.05 * NOISE, [-66, -77, -88]),
        (8 * NOISE, [-66.66]),
        (NOISE, [-1e30, 1e20]),
        (50 + NOISE, [0]),
        (np.arange(300) % 5 + 1, [-77, 98]),
        (np.arange(300) % 2, [-9]),
    ],
)
def test_a_round_value_that_recurs_far_away_is_reported(values, codes):
    pd.DataFrame({"t": range(300 + 2 * len(codes)), "y": [*values, *codes, *codes]}).to_csv("r.csv")
    with pytest.warns(hq.DataWarning, match="na_values") as caught:
        hq.read("r.csv")
    suggested = str(caught[0].message).partition("na_values=")[2].strip("[].").split(",")
    assert sorted(map(float, suggested)) == sorted(codes)
    assert hq.read("r.csv", na_values=codes)["y"].isna().sum() == 2 * len(codes)


@pytest.mark.parametrize(
    "values",
    [
        NOISE.clip(-1, 1),
        np.exp(NOISE) * (NOISE > 0),
        np.exp(2 * NOISE).round(),
        [*NOISE, 50],
        [*NOISE, 23, 30],
    ],
)
def test_bounds_zeros_counts_and_lone_outliers_are_not_codes(values):
    pd.DataFrame({"y": values}).to_csv("r.csv")
    assert_allclose(hq.read("r.csv")["y"], values)
