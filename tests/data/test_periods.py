"""However one panel's periods are spelled, it gives the same estimates or a message."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxhq as hq
from jaxhq.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")
UNITS, LENGTH = 4, 30
WIDE = {ord(digit): ord(digit) + 0xFEE0 for digit in "0123456789"}  # to full-width digits


def first(periods):
    return periods.to_timestamp()


def last(periods):
    return periods.to_timestamp(how="end").normalize()


def last_business_day(periods):
    return last(periods) + pd.Timedelta(days=1) - pd.offsets.BDay()


def zoned(day, zone):
    return lambda periods: day(periods).tz_localize(zone)


def written(day, form):
    return lambda periods: day(periods).strftime(form)


DATES = {
    "first day": first,
    "last day": last,
    "last business day": last_business_day,
    "first business day": lambda p: first(p) - pd.Timedelta(days=1) + pd.offsets.BDay(),
    "closing time": lambda p: last(p) + pd.Timedelta(hours=16),
    "Berlin": zoned(first, "Europe/Berlin"),
    "Sydney as text": lambda p: zoned(first, "Australia/Sydney")(p).astype(str),
    "Los Angeles as text": lambda p: (
        (last(p) + pd.Timedelta(hours=23)).tz_localize("America/Los_Angeles").astype(str)
    ),
    "yyyymmdd": lambda p: last(p).strftime("%Y%m%d").astype(int),
    "ISO": written(last, "%Y-%m-%d"),
    "Stata": written(last, "%d%b%Y"),
    "German": written(first, "%d.%m.%Y"),
    "US ends": written(last, "%m/%d/%Y"),
    "periods": lambda p: p,
    "text": lambda p: p.astype(str),
    "full-width": lambda p: p.astype(str).str.translate(WIDE),
}
SPELLINGS = {
    "M": DATES
    | {
        "yyyymm": lambda p: p.year * 100 + p.month,
        "Jan 2001": written(first, "%b %Y"),
        "2001m1": lambda p: pd.Index([f"{m.year}m{m.month}" for m in p]),
        "US starts": written(first, "%m/%d/%Y"),
        "British starts": written(first, "%d/%m/%Y"),
    },
    "Q": DATES
    | {
        "yyyyq": lambda p: p.year * 10 + p.quarter,
        "Q1 2001": lambda p: p.strftime("Q%q %Y"),
        "US starts": written(first, "%m/%d/%Y"),
    },
    "Y": DATES | {"years": lambda p: p.year},
}


@cache
def numbers():
    """Returns (T, N), and a factor that starts five periods before them."""
    rng = np.random.default_rng(0)
    market = rng.normal(size=LENGTH + 5)
    return market[5:, None] + 2 * market[4:-1, None] + rng.normal(size=(LENGTH, UNITS)), market


def expected():
    returns, market = numbers()
    x = np.column_stack([np.ones(LENGTH - 1), market[6:], market[5:-1]])
    return np.linalg.lstsq(x, returns[1:])[0].T


def on_the_command_line(folder, *arguments):
    saved = str(folder / "fit")
    arguments = ["quantiles", *map(str, arguments), "--draws", "0", "--save", saved]
    run = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert run.exit_code == 0, run.output
    return hq.load(saved)


def fit_spelled(route, ours, theirs, folder):
    returns, market = numbers()
    wide = pd.DataFrame(returns, pd.Index(ours, name="t"), list("abcd"))
    factors = pd.DataFrame({"m": market}, pd.Index(theirs, name="t"))
    long = wide.melt(var_name="id", ignore_index=False).assign(m=np.tile(market[5:], UNITS))
    if route == "wide":
        return hq.quantiles(hq.Panel.from_wide(wide, factors, formula="m + lag(m)"), draws=0)
    if route == "long":
        return hq.quantiles("value ~ m + lag(m)", long[::-1], unit="id", time="t", draws=0)
    factors.to_csv(folder / "f.csv")
    table, flags = {
        "units file": (wide, ["--wide", "units"]),
        "periods file": (wide.T.rename_axis("id"), ["--wide", "periods", "--unit", "id"]),
        "long file": (long.drop(columns="m"), ["--unit", "id", "--time", "t"]),
    }[route]
    table.to_csv(folder / "r.csv")
    joined = ["--regressors", folder / "f.csv"]
    return on_the_command_line(folder, folder / "r.csv", "value ~ m + lag(m)", *flags, *joined)


@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(st.data())
def test_every_spelling_gives_the_same_estimates(tmp_path_factory, data):
    span = data.draw(st.sampled_from("MMQY"))
    start = pd.Period("1978-01", span) + data.draw(st.integers(0, 14))
    ours, theirs = (data.draw(st.sampled_from(list(SPELLINGS[span]))) for _ in range(2))
    route = data.draw(st.sampled_from(["wide", "long", "units file", "periods file", "long file"]))
    periods = pd.period_range(start, periods=LENGTH + 5)
    ours, theirs = SPELLINGS[span][ours](periods[5:]), SPELLINGS[span][theirs](periods)
    fit = fit_spelled(route, ours, theirs, tmp_path_factory.mktemp("files"))
    assert_allclose(fit.unit_estimates, expected(), atol=1e-9)
    if route != "long":
        assert "30 of 30 are matched" in str(fit)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.data())
def test_units_may_each_spell_a_period_in_their_own_way(data):
    span = data.draw(st.sampled_from("MMQY"))
    names = [name for name in SPELLINGS[span] if "starts" not in name and name != "yyyyq"]
    spellings = [SPELLINGS[span][data.draw(st.sampled_from(names))] for _ in range(UNITS)]
    periods, (returns, market) = pd.period_range("1983-02", periods=LENGTH, freq=span), numbers()
    rows = pd.concat(
        pd.DataFrame({"id": unit, "t": list(spell(periods)), "y": returns[:, unit]}, dtype=object)
        for unit, spell in enumerate(spellings)
    )
    rows = rows.assign(y=rows["y"].astype(float), m=np.tile(market[5:], UNITS))
    fit = hq.quantiles("y ~ m + lag(m)", rows, unit="id", time="t", draws=0)
    assert_allclose(fit.unit_estimates, expected(), atol=1e-9)
    assert fit.diagnostics["periods"] == LENGTH - 1


def long_table(periods, units=12):
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"id": np.arange(units).repeat(len(periods)), "t": list(periods) * units})
    rows["x"] = rng.normal(size=len(rows))
    return rows.assign(y=rows.groupby("id")["x"].shift().fillna(0) + rng.normal(size=len(rows)))


def lagged(rows):
    return hq.quantiles("y ~ lag(x)", rows, unit="id", time="t", draws=0)


STEP = np.arange(40)
CODES = {
    "%Y%q": (100 * (2001 + STEP // 4) + STEP % 4 + 1, "If they are quarters"),
    "%Y%h": (10 * (2001 + STEP // 2) + STEP % 2 + 1, "If they are halves"),
    "%y": ((80 + STEP) % 100, "two-digit years"),
    "%y%m": (100 * ((98 + STEP // 12) % 100) + STEP % 12 + 1, "two-digit years"),
    "%y%q": (10 * (70 + STEP // 4) + STEP % 4 + 1, "No unit has the periods between"),
}


@pytest.mark.parametrize("spelling", CODES)
def test_codes_that_lose_rows_warn_and_the_flag_reads_them(spelling, tmp_path):
    codes, message = CODES[spelling]
    with pytest.warns(hq.DataWarning) as caught:
        lagged(long_table(codes))
    assert any(message in str(warning.message) for warning in caught)
    assert any("rows" in str(warning.message) for warning in caught)
    long_table(codes).to_csv(tmp_path / "a.csv", index=False)
    flags = ["--unit", "id", "--time", "t", "--time-format", spelling]
    fit = on_the_command_line(tmp_path, tmp_path / "a.csv", "y ~ lag(x)", *flags)
    assert_allclose(fit.unit_estimates, lagged(long_table(STEP)).unit_estimates)


def test_dates_that_read_both_ways_name_the_flag_which_settles_them(tmp_path):
    long_table([f"{month}/1/2001" for month in range(1, 13)]).to_csv(tmp_path / "a.csv")
    job = [tmp_path / "a.csv", "y ~ lag(x)", "--unit", "id", "--time", "t"]
    with pytest.raises(AssertionError, match=r"ambiguous.*--time-format"):
        on_the_command_line(tmp_path, *job)
    with pytest.raises(AssertionError, match="does not fit"):
        on_the_command_line(tmp_path, *job, "--time-format", "%Y-%m")
    fit = on_the_command_line(tmp_path, *job, "--time-format", "%m/%d/%Y")
    assert "Periods: 2001-01-01 to 2001-12-01, in steps of 1 month." in str(fit)


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "Europe/London", "America/New_York"])
@pytest.mark.parametrize("step", ["B", "h"])
def test_an_offset_keeps_days_and_hours_across_a_change_of_the_clocks(zone, step):
    times = pd.date_range("2021-10-29", periods=260 if step == "h" else 40, freq=step, tz=zone)
    fit, plain = lagged(long_table(times.astype(str))), lagged(long_table(range(len(times))))
    assert_allclose(fit.unit_estimates, plain.unit_estimates)
    if step == "B":
        assert "Periods: 2021-10-29 to 2021-12-23, in steps of 1 business day." in str(fit)


@pytest.mark.parametrize("open_at_weekends", [1, 12, 40])
def test_weekday_units_keep_their_mondays_beside_units_that_never_close(open_at_weekends):
    stocks = long_table(pd.bdate_range("2021-01-04", periods=40))
    coins = long_table(pd.date_range("2021-01-04", periods=54), open_at_weekends + 1)
    both = lagged(pd.concat([stocks, coins.assign(id=coins["id"] + 100)])).unit_estimates
    assert_allclose(both, pd.concat([lagged(rows).unit_estimates for rows in (stocks, coins)]))


def test_a_unit_on_a_calendar_of_its_own_warns_and_ordinary_gaps_do_not():
    months = pd.period_range("2001-01", periods=48, freq="M")
    rows = long_table(months)
    with pytest.warns(hq.DataWarning) as caught:
        lagged(rows[(rows["id"] > 0) | (rows["t"].dt.month % 3 == 0)])
    assert "loses 16 rows, nearly all those of 1 unit" in str(caught[0].message)
    rows = long_table(np.arange(0, 80, 2))
    odd = long_table(range(20), 1).assign(id=99)
    with pytest.warns(hq.DataWarning) as caught:
        lagged(pd.concat([rows, odd, odd.assign(id=98)]))
    assert "Only 38 of 520 rows" in str(caught[0].message)
    rows = long_table(months.delete([20, 21]))
    assert "with 1 gap" in str(lagged(rows.sample(frac=0.85, random_state=0)))


def test_a_checkpoint_knows_the_data_however_their_dates_are_merged(tmp_path, monkeypatch):
    months = pd.period_range("2001-01", periods=20, freq="M")
    rows = pd.concat([long_table(first(months)), long_table(last(months)).eval("id = id + 12")])

    def fit(common):
        compute = hq.Compute(checkpoint=tmp_path / str(common))
        options = {"draws": 50, "resampling": {"common": common}, "compute": compute}
        return hq.quantiles("y ~ x", rows, unit="id", time="t", **options)

    with monkeypatch.context() as unmerged:
        unmerged.setattr("jaxhq.data.long_table.merge_spellings", lambda *keys: None)
        before, _ = fit(False), fit(True)
    after = fit(False)
    assert (before.diagnostics["periods"], after.diagnostics["periods"]) == (40, 20)
    assert after.diagnostics["resumed_draws"] == 50 and after.tidy().equals(before.tidy())
    assert "within one month are read as one period" in str(after)
    with pytest.raises(hq.InputError, match="another calendar"):
        fit(True)
