"""The short summary, its details, and advice that suits the panel."""

import re

import numpy as np
import pandas as pd
import pytest
from released import pin
from samples import details, serious

import jaxhq as hq

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")
TAU = [0.1, 0.5, 0.9]


def firms(units=120, periods=40, *, spread=1.0, noise=1.0):
    rng = np.random.default_rng(1)
    firm, year = np.indices((units, periods)).reshape(2, -1)
    x, age, z = rng.normal(size=(3, len(firm)))
    level, slope = rng.normal(0, spread, (2, units))[:, firm]
    y = level + slope * x + age + rng.normal(0, noise, len(firm))
    columns = {"firm": firm, "year": 1980 + year, "x": x, "age": age, "y": y, "z": x + 0.3 * z}
    return pd.DataFrame(columns).assign(region=firm % 30, size=1 + firm % 3, grade=year % 7)


def fit_of(estimator=hq.quantiles, formula="y ~ x", rows=None, **options):
    rows = firms() if rows is None else rows
    return estimator(formula, rows, unit="firm", time="year", **{"draws": 199} | options)


@pytest.mark.parametrize(
    ("estimator", "formula", "options"),
    [
        (hq.quantiles, "y ~ x", {"design": "stochastic"}),
        (hq.quantiles, "y ~ x", {"auto": True}),
        (hq.quantiles, "y ~ x", {"correction": "jackknife"}),
        (hq.quantiles, "y ~ [x ~ z]", {"auto": True}),
        (
            hq.quantiles,
            "y ~ x | year",
            {"auto": True, "pooled": "age + C(z > 0)", "cluster": "region", "unit_weights": "size"},
        ),
        (hq.luck, "y ~ x", {"auto": True}),
        (hq.fe_quantreg, "y ~ x", {}),
    ],
)
def test_three_quantiles_of_one_term_take_twenty_lines_at_most(estimator, formula, options):
    rows = firms()
    rows.loc[3, "y"] = np.nan
    fit = fit_of(estimator, formula, rows, terms="x", tau=TAU, **options)
    lines = str(fit).splitlines()
    assert not serious(fit) and len(lines) <= 20
    assert lines[-2].startswith(("Chosen from the data", "Method"))
    assert lines[-1].startswith("Checks passed") and lines[-1].endswith("summary(details=True).")
    assert "Left out: 1 row with missing values" in str(fit) and "1980 to 2019" in str(fit)


@pytest.mark.parametrize(
    ("options", "line"),
    [
        ({}, "Method: no correction; independent errors."),
        ({"auto": True}, "Chosen from the data: deconvolution; independent errors."),
        (
            {"correction": "auto", "resampling": hq.Resampling(block=2, common=True)},
            "Chosen from the data: deconvolution. Method: errors correlated across units and over "
            "time.",
        ),
    ],
)
def test_one_line_says_what_was_chosen_and_what_was_stated(options, line):
    assert line in str(fit_of(rows=firms(noise=4), **options)).splitlines()


@pytest.mark.parametrize(
    ("correction", "block", "words"),
    [
        ("deconvolution", 1, "% in both halves)"),
        ("deconvolution", 3, "%, noise from the halves)"),
        (None, 3, "% in both halves)"),
    ],
)
def test_replication_says_when_the_fit_itself_used_the_halves(correction, block, words):
    fit = fit_of(terms="x", correction=correction, resampling=hq.Resampling(block=block))
    assert words in str(fit).splitlines()[-1]


@pytest.mark.parametrize("path", sorted(pin.FOLDER.glob("stored/*.result")), ids=lambda p: p.name)
def test_the_details_have_every_note_of_a_stored_result(path):
    fit = hq.load(path)
    assert all(" ".join(note.split()) in details(fit) for note in fit._found.notes)
    assert str(fit).endswith("summary(details=True).")


def test_groups_keep_their_notes_and_a_notebook_folds_the_details_away():
    fit = fit_of(auto=True, by="size", tau=TAU)
    assert all(note in details(fit) for note in fit._found.notes)
    assert "Groups: 1 (40 units), 2 (40 units), 3 (40 units)." in str(fit)
    shown, _, folded = fit._repr_html_().partition("<details>")
    assert "Signal share" in folded and "Signal share" not in shown + str(fit)
    assert fit.summary().as_latex() == fit.summary(details=True).as_latex()


def test_what_did_not_pass_is_not_listed_as_passed():
    fit = fit_of(hq.moments, rows=firms(spread=0), terms="x", auto=True)
    check = fit.diagnostics["checks"]["signal_share"]
    assert not check["serious"] and not check["passed"]
    passed, _, noted = details(fit).partition("Also noted:")
    assert "Signal share" in noted and "Signal share" not in passed
    assert "Replication is inconclusive." in str(fit)
    assert fit_of(hq.moments, terms="x").diagnostics["checks"]["signal_share"]["passed"]
    given = hq.Estimates(np.random.default_rng(0).normal(size=80), np.full(80, 0.1))
    assert "Replication was not checked." in str(hq.quantiles(given, draws=0))


@pytest.mark.parametrize("mean", [0, 1, 5e4])
def test_each_moment_keeps_its_own_digits(mean):
    values = np.random.default_rng(0).normal(size=60)
    values = mean + (values - values.mean()) / values.std(ddof=1) * 0.00137**0.5
    fit = hq.moments(hq.Estimates(values, np.full(60, 1e-3)), design="stochastic")
    for text in (str(fit), str(hq.table(fit))):
        assert re.search(r"variance +0\.00137\b", text) and not re.search(r"\de-\d", text)


def advice(fit):
    return " ".join(check["message"] for check in serious(fit).values())


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (hq.quantiles, {}),
        (hq.rank_coefficients, {}),
        (hq.conditional_quantiles, {"given": "size", "tau": 0.5, "draws": 0}),
        (hq.fe_quantreg, {"correction": "jackknife", "tau": 0.01, "draws": 39}),
    ],
)
def test_min_periods_is_advised_only_where_some_units_are_short(estimator, options):
    rows = firms(200, 20, spread=0.1)
    nearly_balanced = rows.iloc[1:]
    uneven = rows[(rows["firm"] % 2 == 0) | (rows["year"] < 1988)]
    for own, helps in ((rows, False), (nearly_balanced, False), (uneven, True)):
        said = advice(fit_of(estimator, rows=own, **options))
        assert "longer series" in said and ("min_periods" in said) == helps


def test_no_other_cure_is_named_that_the_call_cannot_take():
    noise = hq.Estimates(np.random.default_rng(0).normal(size=200), np.ones(200))
    said = advice(hq.quantiles(noise, draws=0))
    assert "more precise estimates" in said and "series" not in said
    assert "Only more units help" in advice(fit_of(rows=firms(5), tau=0.5))
    assert "nearer to the centre" in advice(fit_of(rows=firms(12), tau=0.1))


@pytest.mark.filterwarnings("ignore::jaxhq.DataWarning")
def test_the_min_periods_that_blocks_ask_for_ends_their_warning():
    call = {"rows": firms().query("firm > 20 or year < 1990"), "resampling": {"block": 6}}
    assert "min_periods=12" in serious(fit_of(**call))["short_for_blocks"]["message"]
    assert "short_for_blocks" not in serious(fit_of(**call, min_periods=12))


@pytest.mark.parametrize("resampling", [None, "auto"])
def test_luck_does_not_send_a_short_persistent_panel_to_and_from_blocks(resampling):
    y = np.random.default_rng(0).normal(size=(400, 10)).cumsum(1)
    fit = hq.luck(hq.Panel.from_arrays(y), resampling=resampling, draws=99)
    assert "With so few periods, use hq.moments" in advice(fit) and "block=" not in advice(fit)


@pytest.mark.filterwarnings("ignore::jaxhq.DataWarning")
def test_intercepts_of_different_base_levels_are_not_compared_in_silence():
    rows = firms().assign(old=lambda own: own["firm"] < 60, kind=lambda own: own["z"] > 0)
    call = {"formula": "y ~ 1", "pooled": "age + C(kind)", "by": "old", "auto": True}
    assert "unlike_intercepts" not in serious(fit_of(rows=rows, **call).differences())
    rows["kind"] |= rows["old"]
    with pytest.warns(hq.InferenceWarning, match="another base level"):
        gap = fit_of(rows=rows, **call).differences()
    assert "different levels of a control" in " ".join(str(hq.table(gap)).split())


def test_the_way_to_test_against_the_average_unit_works():
    rows = firms().assign(y=lambda own: own["y"] + 50)
    with pytest.raises(hq.InputError, match=r"center\(\) of the outcome"):
        fit_of(hq.shrink, "y ~ 1", rows, null="mean")
    with pytest.raises(hq.InputError, match="dummy for each level"):
        fit_of(hq.shrink, "y ~ 1", rows, pooled="center(C(grade))")
    fit = fit_of(hq.shrink, "center(y) ~ 1", rows, pooled="center(I(grade == 1))")
    assert abs(fit.unit_estimates["Intercept"].mean()) < 1e-9
    with pytest.raises(hq.InputError, match=r"a fit of hq\.quantiles"):
        fit.plot(kind="density")


def test_a_wide_panel_tells_of_empty_periods_and_of_a_risk_free_regressor():
    rng, years = np.random.default_rng(0), pd.RangeIndex(1981, 2021)
    returns = pd.DataFrame(rng.normal(size=(40, 30)), years).iloc[:-4].reindex(years)
    factors = pd.DataFrame(rng.normal(size=(40, 2)), years, ["market", "RF"])
    with pytest.warns(hq.DataWarning, match="risk-free rate"):
        hq.Panel.from_wide(returns, factors)
    panel = hq.Panel.from_wide(returns, factors, formula="market")
    assert "no unit has an outcome in 4 of them" in details(hq.moments(panel, draws=0))
