"""--where, and a condition in --by."""

import io

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

import jaxhq as hq
from jaxhq.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")
LONG = ["long.csv", "y ~ 1", "--unit", "firm name", "--time", "year"]
WIDE = ["wide.csv", "value ~ 1", "--unit", "firm name", "--wide", "periods"]


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    firm, year = np.indices((12, 24)).reshape(2, -1)
    rows = pd.DataFrame({"firm name": [f"f {i}" for i in firm], "year": 1980 + year})
    rows["y"] = firm + year / 4 + np.random.default_rng(0).normal(size=len(rows))
    rows["date"] = [f"{13 + t % 12}/{1 + t % 12}/{2000 + t // 12}" for t in year]
    rows["size"] = np.where(firm == 3, np.nan, firm)
    rows.to_csv("long.csv", index=False)
    rows.pivot(index="firm name", columns="year", values="y").to_csv("wide.csv")
    return rows


def run(*arguments, status=0):
    call = ["moments", *arguments, "--draws", "20", "--design", "stochastic", "--out", "-"]
    result = CliRunner().invoke(main, call, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def means(*arguments):
    return pd.read_csv(io.StringIO(run(*arguments).stdout)).query("moment == 'mean'")


@pytest.mark.parametrize(("source", "time"), [(LONG, "year"), (WIDE, "period")])
def test_where_keeps_rows_and_by_makes_two_groups(source, time, data):
    where, by = "`firm name` not in ['f 0', 'f 11']", f"{time} > 1990"
    kept = data[~data["firm name"].isin(["f 0", "f 11"])]
    early, late = kept.groupby(kept["year"] > 1990)["y"].mean()
    found = means(*source, "--where", where, "--by", by)
    assert list(found["group"]) == [f"not ({by})", by]
    assert_allclose(found["estimate"], [early, late])
    change = means(*source, "--where", where, "--by", by, "--differences")
    assert_allclose(change["estimate"], late - early)


def test_dates_in_text_are_compared_as_dates(data):
    found = means(*LONG[:-1], "date", "--where", "date > '2001-03-31'")
    assert_allclose(found["estimate"], data.query("year > 1994")["y"].mean())


def test_estimates_take_conditions(data):
    rows = data.groupby("firm name", as_index=False)["y"].mean().assign(se=0.1)
    rows.to_csv("own.csv", index=False)
    given = ["own.csv", "--estimates", "y", "--std-errors", "se"]
    found = means(*given, "--where", "y > 4", "--by", "y > 9")
    assert_allclose(found["estimate"], rows.query("y > 4").groupby(rows["y"] > 9)["y"].mean())


@pytest.mark.filterwarnings("default::jaxhq.DataWarning")
@pytest.mark.parametrize(
    ("flag", "condition", "words"),
    [
        ("--where", "size != 5", "Left out 24 rows with a missing value"),
        ("--by", "size > 5", "Left out 24 rows with a missing"),
        ("--where", "`firm name` not in ['f 1', 'F 2']", "names 'F 2', which no row has"),
    ],
)
def test_what_a_condition_cannot_judge_is_told(flag, condition, words):
    assert words in run(*LONG, flag, condition).stderr


@pytest.mark.parametrize(
    ("condition", "words"),
    [
        ("yaer > 1990", "cannot be evaluated"),
        ("year >", "cannot be evaluated"),
        ("year = 1990", "write =="),
        ("year + 1", "true or false"),
        ("year > 3000", "No row meets"),
    ],
)
def test_a_bad_condition_is_refused(condition, words):
    assert words in run(*LONG, "--where", condition, status=2).stderr


def test_too_many_groups_lead_to_a_condition_that_works():
    advice = run(*LONG, "--by", "year", status=2).stderr
    assert len(means(*LONG, "--by", advice.split('"')[1])) == 2


@pytest.mark.parametrize("ordered", [True, False])
def test_in_python_ordered_categories_keep_their_order(ordered, data):
    eras = pd.Categorical.from_codes(1 * (data["year"] > 1990), ["Before", "After"], ordered)
    fit = hq.moments("y ~ 1", data.assign(era=eras), unit="firm name", time="year", by="era")
    assert fit.tidy()["group"][0] == ("Before" if ordered else "After")
    assert (fit.differences().tidy()["estimate"][0] > 0) == ordered


def summary(*arguments):
    done = CliRunner().invoke(main, [*arguments, "--draws", "0"], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return " ".join(done.stdout.split())


@pytest.mark.filterwarnings("ignore::jaxhq.DataWarning")
def test_the_summary_counts_the_rows_of_each_join_and_condition(data):
    pd.DataFrame({"year": range(1984, 2010), "f": np.sin(range(26))}).to_csv("f.csv", index=False)
    flags = ["--regressors", "f.csv", "--where", "year < 2000", "--by", "size > 7", "--save", "fit"]
    text = summary("moments", "long.csv", "y ~ f", *LONG[2:], *flags)
    assert "20 of 24 are matched to the regressors, which keeps 240 of 288 rows" in text
    assert "The condition year < 2000 kept 240 of 288 rows." in text
    assert "The condition size > 7 holds in 80 of 240 rows." in text
    assert "kept 240 of 288 rows" in str(hq.load("fit").summary())


@pytest.mark.filterwarnings("ignore::jaxhq.DataWarning")
def test_each_file_has_a_flag_for_its_sheet(data):
    firms = data.groupby("firm name", as_index=False)["size"].first()
    market = pd.DataFrame({"year": range(1980, 2004), "f": np.sin(range(24))})
    with pd.ExcelWriter("all.xlsx") as book:
        market.assign(f=np.cos(range(24))).to_excel(book, sheet_name="Other", index=False)
        for name, sheet in {"Market": market, "Firms": firms}.items():
            sheet.to_excel(book, sheet_name=name, index=False)
    data.assign(y=data["y"] / 1e6 + 2 * np.sin(data["year"] - 1980)).to_csv("own.csv")
    call = ["own.csv", "y ~ f", *LONG[2:], "--regressors", "all.xlsx", "--given", "size"]
    call += ["--regressors-table", "market", "--characteristics", "all.xlsx", "--tau", "0.5"]
    text = summary("conditional-quantiles", *call, "--characteristics-table", "3", "--save", "fit")
    assert "The characteristics are known for 11 of 12 units." in text
    assert_allclose(hq.load("fit").unit_estimates["f"], 2, atol=1e-4)
    assert "Name that file" in run(*LONG, "--regressors-table", "2", status=2).stderr


def test_value_labels_outlast_a_join(data):
    rows = data.assign(listed=data["size"].fillna(0).astype("int8") % 2, firm=data["firm name"])
    labels = {"listed": {0: "private", 1: "public"}}
    rows[["firm", "year", "y", "listed"]].to_stata("p.dta", write_index=False, value_labels=labels)
    pd.DataFrame({"year": range(1980, 2004), "f": 1.0}).to_csv("f.csv", index=False)
    call = ["p.dta", "y ~ 1", "--unit", "firm", "--time", "year", "--regressors", "f.csv"]
    found = means(*call, "--where", "listed != 1")
    assert_allclose(found["estimate"], rows.query("listed == 0")["y"].mean())
