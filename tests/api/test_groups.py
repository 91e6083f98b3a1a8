"""Groups of units and of periods, their differences, and spreads."""

import warnings
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from released.stored.make import stopping_after

import jaxhq as hq
from jaxhq.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")

UNITS, PERIODS, TAU = 60, 44, [0.21, 0.5, 0.79]
KEYS = {"unit": "unit", "time": "year"}


def table(seed=0, shock=0.0, noise=0.3):
    rng = np.random.default_rng(seed)
    unit, year = np.indices((UNITS, PERIODS)).reshape(2, -1)
    x = rng.normal(size=len(unit))
    y = rng.normal(size=UNITS)[unit] * x + rng.normal(0, 0.2, UNITS)[unit]
    y += shock * rng.normal(size=PERIODS)[year] + noise * rng.normal(size=len(unit))
    columns = {"unit": unit, "year": year, "x": x, "y": y, "size": np.sin(unit), "w": 1 + x**2}
    style, era = np.where(unit % 2, "value", "growth"), np.where(year < 22, "early", "late")
    return pd.DataFrame(columns).assign(style=style, era=era)


DATA = table()
CALLS = {
    "plain": (hq.quantiles, "y ~ x + lag(x)", {"tau": TAU, "weights": "w"}),
    "jackknife": (hq.quantiles, "y ~ x | year", {"tau": TAU, "correction": "jackknife"}),
    "analytic": (hq.distribution, "y ~ x", {"at": [0, 0.1], "correction": "analytic"}),
    "deconvolution": (hq.moments, "y ~ x + period_mean(x)", {"correction": "deconvolution"}),
    "conditional": (hq.conditional_quantiles, "y ~ x", {"tau": [0.37, 0.63], "given": "size"}),
    "rank": (hq.rank_coefficients, "y ~ x", {"tau": TAU}),
    "fixed effects": (hq.fe_quantreg, "y ~ x", {"tau": TAU, "correction": "jackknife"}),
}


def fit(name="plain", data=DATA, **changes):
    estimator, formula, options = CALLS[name]
    return estimator(formula, data, **KEYS | {"draws": 40} | options | changes)


def quantiles(data=DATA, formula="y ~ x", **options):
    return hq.quantiles(formula, data, **KEYS | {"tau": TAU, "draws": 199} | options)


@pytest.mark.parametrize("by", ["style", "era"])
@pytest.mark.parametrize("name", CALLS)
def test_each_group_is_a_separate_call_on_its_rows_and_all_can_be_shown_and_saved(
    name, by, tmp_path
):
    together = fit(name, by=by)
    tidy = together.tidy()
    assert list(tidy.columns[:2]) == ["term", "group"]
    for label, rows in DATA.groupby(by):
        alone = fit(name, rows)
        assert_allclose(tidy[tidy["group"] == label]["estimate"], alone.tidy()["estimate"])
        assert_allclose(together.unit_estimates.loc[label], alone.unit_estimates)
    for result in (together, together.differences()):
        result.save(tmp_path / "fit")
        loaded = hq.load(tmp_path / "fit")
        assert type(loaded) is type(result) and str(loaded) == str(result)
        assert_frame_equal(loaded.params, result.params)
    assert_frame_equal(together.differences().tidy(), loaded.tidy())


@pytest.mark.parametrize("name", ["plain", "deconvolution", "rank"])
def test_groups_are_plotted_over_each_other(name):
    together = fit(name, by="era", terms="x")
    kinds = {"plain": "units", "deconvolution": "density", "rank": "rectangles"}
    (legend,) = together.plot().legends
    assert [text.get_text().strip() for text in legend.get_texts()] == ["early", "late"]
    titles = [panel.get_title() for panel in together.plot(kind=kinds[name]).axes]
    assert titles == ["x: early", "x: late"]
    (panel,) = together.differences().plot().axes
    assert_allclose(panel.lines[0].get_ydata(), together.differences().params["x"])
    plt.close("all")


def correlation(result, design, term):
    """Of the first two groups' replicates, at the middle point."""
    columns = result.replicates[term]
    if design:
        columns = columns.xs(design, axis=1, level="design")
    first, second = (columns[label].to_numpy() for label in columns.columns.unique("group")[:2])
    return np.corrcoef(first[:, first.shape[1] // 2], second[:, second.shape[1] // 2])[0, 1]


@pytest.mark.parametrize("correction", [None, "jackknife", "deconvolution"])
def test_groups_of_periods_share_their_units_and_not_their_noise(correction):
    found = quantiles(table(noise=0.1), by="era", correction=correction, draws=400)
    assert correlation(found, "stochastic", "x") > 0.7
    if correction != "deconvolution":  # whose errors also share its smoothing
        assert abs(correlation(found, "deterministic", "x")) < 0.2


@pytest.mark.parametrize("correction", [None, "jackknife", "deconvolution"])
@pytest.mark.parametrize("common", [True, False])
def test_groups_of_units_share_common_shocks_and_nothing_else(correction, common):
    scheme = hq.Resampling(common=common)
    found = quantiles(table(shock=2), by="style", correction=correction, resampling=scheme)
    shared = correlation(found, "deterministic", "Intercept")
    assert shared > 0.7 if common else abs(shared) < 0.2
    assert abs(correlation(quantiles(by="style", correction=correction), "stochastic", "x")) < 0.2


def test_quantile_regressions_share_units_or_periods_too():
    assert correlation(fit("fixed effects", by="era", draws=99), None, "x") > 0.5
    assert abs(correlation(fit("fixed effects", by="style", draws=99), None, "x")) < 0.3
    data = DATA.assign(x=np.sin(DATA["year"]), y=table(shock=3)["y"] - DATA["y"] + DATA["x"] / 9)
    options = {"correction": None, "bootstrap": "both", "resampling": hq.Resampling(common=True)}
    assert correlation(fit("fixed effects", data, by="style", **options), None, "x") > 0.9


@pytest.mark.parametrize("name", ["plain", "rank", "fixed effects"])
def test_groups_of_periods_keep_the_same_units(name):
    data = DATA[(DATA["unit"] != 5) | (DATA["year"] < 23)]
    with pytest.warns(hq.DataWarning, match="Where era is (early|late): Left out 1 of 60"):
        found = fit(name, data, by="era")
    assert found.dropped["unit"].tolist() == [5, 5]
    assert found.dropped["reason"].str.contains("another group").tolist() == [True, False]
    assert_allclose(
        found.replicates, fit(name, DATA.query("unit != 5"), by="era").replicates, atol=1e-7
    )


@pytest.mark.parametrize(
    ("name", "by", "backend"),
    [
        ("plain", "style", "jax"),
        ("jackknife", "era", "native"),
        ("conditional", "era", "native"),
        ("fixed effects", "style", "native"),
    ],
    indirect=["backend"],
)
@pytest.mark.slow_on_jax
def test_a_checkpoint_resumes_in_the_second_group_on_either_back_end(name, by, backend, tmp_path):
    options = {"by": by, "draws": 20, "terms": "x"}
    compute = hq.Compute(checkpoint=tmp_path / "run")
    with stopping_after(7 if name == "fixed effects" else 3):
        fit(name, **options, compute=compute)
    resumed = fit(name, **options, compute=compute)
    assert resumed.diagnostics["resumed_draws"] > 20
    assert_allclose(resumed.replicates, fit(name, **options).replicates, atol=1e-9)


def test_one_automatic_choice_serves_all_groups_and_repeats_the_call():
    data = DATA.assign(
        y=np.where(DATA["style"] == "value", table(shock=2, noise=6)["y"], DATA["y"])
    )
    found = quantiles(data, by="style", correction="auto", resampling="auto")
    chosen = found.diagnostics["chosen"]
    assert chosen["correction"] == "deconvolution" and chosen["resampling"]["common"]
    assert_frame_equal(quantiles(data, by="style", **chosen).tidy(), found.tidy())


def test_a_series_names_the_groups_of_rows_units_or_periods():
    panel = hq.Panel.from_frame("y ~ x", DATA, **KEYS)
    for by, key in (("style", "unit"), ("era", "year")):
        expected = quantiles(by=by).tidy()
        assert_frame_equal(quantiles(by=DATA[by]).tidy(), expected)
        groups = DATA.groupby(key)[by].first().iloc[::-1]
        assert_frame_equal(hq.quantiles(panel, by=groups, tau=TAU, draws=199).tidy(), expected)
    own = quantiles()
    given = hq.Estimates(own.unit_estimates, own.unit_std_errors)
    styles = DATA.groupby("unit")["style"].first()
    assert_allclose(hq.quantiles(given, by=styles, tau=TAU).params, quantiles(by="style").params)


def test_rows_with_no_group_are_left_out_and_counted():
    with pytest.warns(hq.DataWarning, match="88 rows with a missing 'style'"):
        found = quantiles(DATA.assign(style=DATA["style"].mask(DATA["unit"] < 2)), by="style")
    assert (found.diagnostics["units"], found.diagnostics["rows_left_out"]) == (58, 88)


@pytest.mark.parametrize(
    ("by", "words"),
    [
        (DATA["x"] > 0, "constant within each unit, or within each period"),
        ("unit", "60 groups, and the limit is 20"),
        (DATA["unit"] > 0, "has 1 unit, too few"),
        (DATA["year"] > 1, "Where year is False: None of the 60 units"),
        (DATA["year"] > -1, "no groups to compare"),
        ("stile", "Did you mean 'style'"),
        (["style", "era"], "must name a column"),
        ({0: "a", 1: "b"}, "every unit or every period"),
    ],
)
def test_bad_groups_are_refused(by, words):
    with pytest.raises(hq.InputError, match=words):
        quantiles(by=by)


def test_groups_must_have_the_same_terms():
    with pytest.raises(hq.InputError, match="same terms"):
        quantiles(DATA.assign(season=DATA["year"] // 11), "y ~ C(season)", by="era")


def test_differences_are_taken_draw_by_draw_and_tested_by_the_largest():
    data = DATA.assign(third=DATA["unit"] % 3, y=DATA["y"] + 0.2 * (DATA["unit"] % 3 == 2))
    found = quantiles(data, by="third")
    less = found.differences(base=1)
    assert less.tidy()["group"].unique().tolist() == [0, 2]
    assert found.differences().tidy()["group"].unique().tolist() == [1, 2]
    assert_allclose(less.params.loc[2], found.params.loc[2] - found.params.loc[1])
    for term in ("Intercept", "x"):
        own = found.replicates[term].xs("stochastic", axis=1, level="design")
        draws = np.hstack([own[0] - own[1], own[2] - own[1]])
        estimate = less.params[term].to_numpy()
        scale = np.sqrt(((draws - estimate) ** 2).mean(0))
        expected = np.mean(
            np.abs((draws - estimate) / scale).max(1) >= np.abs(estimate / scale).max()
        )
        assert less.joint_p_value[term, "stochastic"] == pytest.approx(expected)
    assert "equal at every tau (stochastic design): Intercept, p" in str(less)


def test_a_difference_that_noise_makes_is_warned_of_and_its_remedy_helps():
    rng, late = np.random.default_rng(0), pd.Series(np.arange(40) >= 20)
    y = rng.normal(size=(2000, 1)) + np.where(late, 4, 1) * rng.normal(size=(2000, 40))
    call = partial(hq.quantiles, hq.Panel.from_arrays(y), by=late, tau=TAU, draws=199)
    with pytest.warns(hq.InferenceWarning, match="biases these differences"):
        less = call().differences()
    cured = call(**less.diagnostics["checks"]["bias_of_contrast"]["remedy"]).differences()
    assert (
        less.joint_p_value.max() < 0.05
        and less.joint_p_value.min() < 0.01 < cured.joint_p_value.min()
    )


def test_an_uncorrected_spread_is_no_evidence_that_units_differ(tmp_path):
    alike = DATA.assign(y=np.random.default_rng(1).normal(size=len(DATA)))
    quantiles(alike).save(tmp_path / "fit")
    with pytest.warns(hq.InferenceWarning, match="biases these spreads"):
        spread = hq.load(tmp_path / "fit").spread(0.21, 0.79)
    assert spread.tidy()["p_value"].isna().all() and "no evidence" in str(spread)
    assert (
        quantiles(alike, correction="jackknife").spread(0.21, 0.79).tidy()["p_value"].isna().all()
    )
    real = quantiles(correction="deconvolution").spread(0.21, 0.79)
    assert (real.tidy()["p_value"] < 0.001).all()


def test_a_spread_is_taken_draw_by_draw_and_can_be_compared_between_groups():
    found = quantiles(by="style", terms="x")
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # noise is slight here
        spread = found.spread(0.21, 0.79)
    low, high = (found.replicates.xs(tau, axis=1, level="tau") for tau in (0.21, 0.79))
    assert_allclose(spread.replicates, high - low)
    one, other = spread.differences(), found.differences().spread(0.21, 0.79)
    assert_frame_equal(one.tidy(), other.tidy())
    assert one.tidy()["p_value"].notna().all()
    assert fit("fixed effects").spread(0.21, 0.79).tidy()["p_value"].notna().all()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: quantiles().differences(), "compares groups"),
        (lambda: quantiles(by="era").differences("middle"), "'early', 'late'"),
        (lambda: quantiles(by="era", draws=0).differences(), "needs a bootstrap"),
        (lambda: quantiles().spread(0.1, 0.79), "0.1 was not fitted"),
        (lambda: quantiles().spread(0.79, 0.21), "below high"),
        (lambda: fit("analytic").spread(0.21, 0.79), "no tau"),
        (lambda: hq.coverage(hq.quantiles, "y ~ x", DATA, **KEYS, by="era"), "Leave out by"),
    ],
)
def test_a_contrast_that_cannot_be_made_is_refused(call, words):
    with pytest.raises(hq.InputError, match=words):
        call()


def test_the_command_line_gives_the_same(tmp_path):
    DATA.to_csv(file := tmp_path / "data.csv", index=False)
    words = (
        f"--unit unit --weights w --by era --tau 0.21,0.5,0.79 --draws 199 --out {tmp_path}/o.csv"
    )
    more = "--differences --base late --spread 0.21,0.79"
    done = CliRunner().invoke(
        main, ["quantiles", str(file), "y ~ x | year", *f"{words} {more}".split()]
    )
    assert done.exit_code == 0 and "Test that the groups are equal" in done.stdout
    found = quantiles(DATA, "y ~ x | year", weights="w", by="era")
    expected = found.spread(0.21, 0.79).differences("late").tidy()
    assert_allclose(pd.read_csv(tmp_path / "o.csv").iloc[:, -5:], expected.iloc[:, -5:], atol=1e-9)
