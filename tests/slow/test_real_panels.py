"""Every real panel, prepared as its users would, against a loop of least squares.

Each also gets the automatic call, and has the advice of its warnings followed.
"""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import follow_remedies

import jaxhq as hq

pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxhq.DataWarning", "ignore::jaxhq.InferenceWarning"
)
CTA = ["date", "ret", "manager", "program", "id"]

# File: units, periods, outcome, regressors, and how pandas alone reads it.
LONG = {
    "pwt_growth.csv": (
        ["countrycode"],
        "year",
        "dlog_gdp",
        ["dlog_capital", "dlog_employment"],
        {},
    ),
    "pwt1001.dta": (["countrycode"], "year", "log(rgdpna)", ["log(rnna)", "log(emp)"], {}),
    "cotet_tsui_ASPO.dta": (
        ["numcode"],
        "year",
        "logmilexgdpSIPRI",
        ["logvaloilres", "ecgrowth"],
        {},
    ),
    "cta_monthly_returns.psv": (
        ["id"],
        "date",
        "ret",
        [],
        {"sep": "|", "names": CTA, "encoding": "latin-1"},
    ),
    "gapminder-unfiltered.tsv": (["country"], "year", "lifeExp", ["log(gdpPercap)"], {"sep": "\t"}),
    "JSTdatasetR6.xlsx": (["iso"], "year", "ltrate", ["stir"], {"engine": "openpyxl"}),
    "plm_Produc.csv": (["state"], "year", "log(gsp)", ["log(pcap)", "log(emp)", "unemp"], {}),
    "wooldridge_countymurders.csv.gz": (
        ["countyid"],
        "year",
        "murdrate",
        ["rpcunemins"],
        {"na_values": "."},
    ),
    "bayesm_orangeJuice.csv.gz": (
        ["store", "brand"],
        "week",
        "logmove",
        ["log(price1)", "deal"],
        {},
    ),
    "bayesm_cheese.csv": (["RETAILER"], None, "log(VOLUME)", ["log(PRICE)", "DISP"], {}),
    "lahman_Batting.csv.gz": (["playerID"], "yearID", "H", ["AB"], {}),
    "ukbabynames.csv.gz": (
        ["nation", "sex", "name"],
        "year",
        "log(n)",
        ["year"],
        {"keep_default_na": False},
    ),
}


def assert_sound_advice(panel):
    """The automatic call's curves do not fall, and no remedy meets an error or a circle."""
    auto = {"correction": "auto", "resampling": "auto", "draws": 40}
    curves = hq.quantiles(panel, **auto)
    assert (curves.params.diff().dropna() >= 0).all(axis=None)
    shares = hq.distribution(panel, **auto).tidy().groupby(["term", "design"])["estimate"]
    assert (shares.diff().dropna() >= 0).all()
    # Each shape of unit compiles anew for each scheme, which takes minutes in the largest panel.
    starts = ["auto"] if curves.diagnostics["units"] > 20_000 else [None, "analytic", "jackknife"]
    follow_remedies(hq.quantiles, panel, starts, tau=[0.1, 0.9], draws=40)


def assert_agrees(panel, y, x, rows_by_unit):
    assert_sound_advice(panel)
    fit = hq.quantiles(panel, draws=0)
    expected = {}
    for unit, rows in rows_by_unit.items():
        rows = rows[np.isfinite(y[rows] + x[rows].sum(1))]
        if len(rows) > x.shape[1]:
            sizes = np.linalg.norm(x[rows], axis=0).clip(1e-300)
            solution, _, rank, _ = np.linalg.lstsq(x[rows] / sizes, y[rows], rcond=1e-8)
            if rank == x.shape[1]:
                expected[unit] = solution / sizes
    assert set(fit.unit_estimates.index) == set(expected)
    assert len(fit.dropped) == len(rows_by_unit) - len(expected)
    assert_allclose(
        fit.unit_estimates, [expected[unit] for unit in fit.unit_estimates.index], 1e-7, 1e-8
    )


@pytest.mark.parametrize("name", LONG)
def test_long_panels(shared_data, name):
    unit, time, outcome, regressors, how = LONG[name]
    path, formula = shared_data / name, f"{outcome} ~ {' + '.join(regressors) or 1}"
    data = hq.read(path, names=how.get("names"))
    plain = {".dta": pd.read_stata, ".xlsx": pd.read_excel}.get(path.suffix, pd.read_csv)(
        path, **how
    )
    if name.startswith("lahman"):  # a player who changed teams has a row for each
        with pytest.raises(hq.InputError, match="repeated"):
            hq.Panel.from_frame(formula, data, unit=unit, time=time)
        data, plain = (
            d.groupby([*unit, time], as_index=False)[["H", "AB"]].sum() for d in (data, plain)
        )
    numbers = plain.select_dtypes("number").astype(float)
    y, *x = (numbers.eval(term).to_numpy() for term in (outcome, *regressors))
    rows = plain.groupby(unit if unit[1:] else unit[0]).indices
    panel = hq.Panel.from_frame(formula, data, unit=unit, time=time)
    assert_agrees(panel, y, np.column_stack([np.ones(len(y)), *x]), rows)


def assert_wide_agrees(panel, outcomes, regressors):
    x = np.column_stack([np.ones(len(outcomes)), regressors.reindex(outcomes.index)])
    rows = dict(zip(outcomes.columns, np.arange(outcomes.size).reshape(-1, len(x)), strict=True))
    assert_agrees(panel, outcomes.to_numpy(float).T.ravel(), np.tile(x, (len(rows), 1)), rows)


def first_monthly_table(path):
    lines = pd.read_csv(path, sep="\0", header=None, encoding="latin-1")[0]
    start = lines.str.match(r"\d{6},").idxmax()
    rows = lines[start : (~lines[start:].str.match(r"\d{6},")).idxmax()].str.split(",", expand=True)
    rows.columns = [name.strip() for name in lines[start - 1].split(",")]
    return rows.astype(float).astype({"": int}).set_index("").replace(-99.99, np.nan)


@pytest.mark.parametrize("name", ["100_Portfolios_10x10_CSV.zip", "49_Industry_Portfolios.CSV"])
def test_portfolios_on_factors(shared_data, name):
    paths = [shared_data / name, shared_data / "F-F_Research_Data_Factors.CSV"]
    returns, factors = (hq.read(p, table=1, na_values=-99.99).set_index("column1") for p in paths)
    assert_wide_agrees(hq.Panel.from_wide(returns, factors), *map(first_monthly_table, paths))


def test_years_as_columns(shared_data):
    from jaxhq.cli.inputs import Inputs

    path = shared_data / "worldbank_API_NY.GDP.PCAP.KD.csv"
    given, _ = Inputs(str(path), "log(value) ~ period", ("Country Code",), wide="periods").load()
    panel = hq.Panel.from_frame(given["model"], given["data"], unit=given["unit"], time="period")
    plain = pd.read_csv(path, skiprows=4, index_col="Country Code").filter(regex=r"^\d{4}$").T
    assert_wide_agrees(panel, np.log(plain), pd.Series(plain.index.astype(int), plain.index))


def test_the_study_of_fund_skill(shared_data, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["fund_skill.py", str(shared_data), str(tmp_path / "luck.png")])
    runpy.run_path(Path(__file__).parents[2] / "examples" / "fund_skill.py", run_name="__main__")
    printed = capsys.readouterr().out
    assert "219 units" in printed and "The 146 funds that survive" in printed
    assert "only funds that chose to report" in printed and (tmp_path / "luck.png").exists()


def test_lius_oil_study(shared_data):
    example = runpy.run_path(Path(__file__).parents[2] / "examples" / "oil_and_military.py")
    panel = example["oil_panel"](shared_data / "cotet_tsui_ASPO.dta")
    fit = hq.rank_coefficients(panel, tau=[0.1, 0.3, 0.5, 0.7, 0.9], draws=0)
    assert fit.params["oil"].round(2).tolist() == [0.18, 0.06, -0.18, -0.19, -1.01]
    assert fit.unit_estimates["oil"].agg(["min", "max"]).round(2).tolist() == [-1.11, 0.75]
