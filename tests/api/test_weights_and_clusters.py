"""`cluster=` and `unit_weights=` in the second step, against NumPy, SciPy and statsmodels."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from jobs import assert_same
from numpy.testing import assert_allclose
from scipy import stats

import jaxhq as hq
from benchmarks.absent_cards import as_on_a_card

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")
COLUMNS = {"unit": "unit", "time": "time"}
TAU = [0.25, 0.5, 0.8]
BOTH = {"cluster": "school", "unit_weights": "size"}
METHODS = [(None, 999), (None, 0), ("jackknife", 999), ("deconvolution", 0)]


def schools(clusters=40, each=6, periods=16, spread=1.0, common=0.0, seed=0):
    """A school shares half of the variance of its units' means, and of their errors."""
    rng, units = np.random.default_rng(seed), clusters * each
    school = np.arange(units) // each
    theta = spread * (rng.normal(size=clusters)[school] + rng.normal(size=units)) / np.sqrt(2)
    errors = rng.normal(size=(clusters, periods))[school] + rng.normal(size=(units, periods))
    y = theta[:, None] + np.sqrt(2) * errors + common * rng.normal(size=periods)
    unit, time = np.indices(y.shape).reshape(2, -1)
    size = rng.integers(1, 6, units)[unit]
    rows = {"unit": unit, "time": time, "y": y.ravel(), "school": school[unit], "size": size}
    return pd.DataFrame(rows).assign(x=rng.normal(size=y.size), half=unit % 2)


ROWS = schools()
UNITS = ROWS.groupby("unit").mean()


def mean_row(fit, design):
    table = fit.tidy()
    return table[(table["moment"] == "mean") & (table["design"] == design)].iloc[0]


def test_weighted_estimates_are_numpys():
    y, w = UNITS["y"], UNITS["size"]
    options = {**COLUMNS, **BOTH, "draws": 0}
    quantiles = hq.quantiles("y ~ 1", ROWS, tau=TAU, **options).params["Intercept"]
    assert_allclose(quantiles, np.quantile(y, TAU, weights=w, method="inverted_cdf"))
    assert_allclose(quantiles, np.quantile(y.repeat(w.astype(int)), TAU, method="inverted_cdf"))
    shares = hq.distribution("y ~ 1", ROWS, at=[-9, 0, 1], **options).params["Intercept"]
    assert_allclose(shares, [np.average(y <= point, weights=w) for point in (-9, 0, 1)])
    moments = hq.moments("y ~ 1", ROWS, **options).params["Intercept"]
    assert_allclose(moments, [np.average(y, weights=w), np.cov(y, aweights=w)])


def test_the_jackknife_weighs_its_halves():
    halves = ROWS.groupby(["unit", ROWS["time"] // 8])["y"].mean().unstack()
    whole, first, second = (
        np.cov(y, aweights=UNITS["size"]) for y in (UNITS["y"], *halves.T.values)
    )
    fit = hq.moments("y ~ 1", ROWS, **COLUMNS, **BOTH, correction="jackknife", draws=0)
    assert fit.params.loc["variance", "Intercept"] == pytest.approx(
        2 * whole - (first + second) / 2
    )


@pytest.mark.parametrize("correction", [None, "deconvolution"])
def test_only_relative_weights_matter(correction):
    def table(**weights):
        options = {"unit_weights": "w"} if weights else {}
        options |= {"tau": TAU, "draws": 99, "correction": correction}
        return hq.quantiles("y ~ 1", ROWS.assign(**weights), **COLUMNS, **options).tidy()

    pd.testing.assert_frame_equal(table(w=7.0), table())
    pd.testing.assert_frame_equal(table(w=1e9 * ROWS["size"]), table(w=ROWS["size"]))


@pytest.mark.parametrize(("correction", "draws"), [*METHODS, ("auto", 999)])
def test_the_means_clustered_error_is_statsmodels(correction, draws):
    sm = pytest.importorskip("statsmodels.api")
    rows = ROWS[(ROWS["school"] % 3 > 0) | (ROWS["half"] > 0)]  # in clusters of two sizes
    units = rows.groupby("unit").mean()
    theirs = sm.OLS(units["y"], np.ones(len(units))).fit(
        cov_type="cluster", cov_kwds={"groups": units["school"].astype(int)}
    )
    options = {"correction": correction, "draws": draws, "auto": correction == "auto"}
    fit = hq.moments("y ~ 1", rows, **COLUMNS, cluster="school", **options)
    assert mean_row(fit, "stochastic")["std_error"] == pytest.approx(theirs.bse.iloc[0], rel=0.07)


def test_few_equal_clusters_give_the_t_interval_of_their_means_and_a_warning():
    means = UNITS.groupby(UNITS["school"] % 8)["y"].mean()
    estimates = hq.Estimates(UNITS[["y"]], UNITS[["y"]] * 0 + 0.5)
    with pytest.warns(hq.InferenceWarning, match="only 8 clusters"):
        fit = hq.moments(estimates, cluster=UNITS["school"] % 8, draws=0)
    row = mean_row(fit, "stochastic")
    assert row["std_error"] == pytest.approx(stats.sem(means))
    expected = stats.ttest_1samp(means, 0).confidence_interval()
    assert_allclose(row[["conf_low", "conf_high"]].astype(float), expected)


@pytest.mark.parametrize(("correction", "draws"), METHODS)
def test_fixed_units_count_the_shocks_that_a_cluster_shares(correction, draws):
    shares = UNITS["size"] / UNITS["size"].sum()
    true = np.sqrt(2 * (np.sum(shares.groupby(UNITS["school"]).sum() ** 2) + shares @ shares) / 16)
    fit = hq.moments("y ~ 1", ROWS, **COLUMNS, **BOTH, correction=correction, draws=draws)
    assert mean_row(fit, "deterministic")["std_error"] == pytest.approx(true, rel=0.12)


@pytest.mark.parametrize("correction", [None, "deconvolution"])
def test_common_shocks_add_to_clusters_as_in_two_way_clustering(correction):
    rows = schools(periods=40, spread=0.5, common=0.7)
    gaps = (rows["y"] - rows["y"].mean()) / len(rows)
    by = [["school"], ["time"], ["school", "time"]]
    one, other, both = (np.sum(gaps.groupby([rows[c] for c in own]).sum() ** 2) for own in by)
    options = {"cluster": "school", "resampling": {"common": True}, "correction": correction}
    found = mean_row(hq.moments("y ~ 1", rows, **COLUMNS, **options), "stochastic")["std_error"]
    assert found == pytest.approx(np.sqrt(one + other - both), rel=0.08)


def test_deconvolution_finds_the_weighted_distribution_where_heavy_units_differ():
    rng = np.random.default_rng(1)
    heavy = rng.random(8000) < 0.15
    theta = np.where(heavy, 2 + 0.7 * rng.normal(size=8000), rng.normal(size=8000))
    estimates = hq.Estimates(theta + 0.7 * rng.normal(size=8000), np.full(8000, 0.7))
    weights = pd.Series(np.where(heavy, 10.0, 1.0))
    fit = hq.quantiles(estimates, tau=TAU, unit_weights=weights, auto=True, design="deterministic")
    true = np.quantile(theta, TAU, weights=weights, method="inverted_cdf")
    table = fit.tidy()
    assert (abs(table["estimate"] - true) < 2.5 * table["std_error"]).all()
    assert table["std_error"].max() < 0.07


@pytest.mark.parametrize("correction", [None, "deconvolution"])
def test_what_two_groups_share_in_a_cluster_cancels_in_their_difference(correction):
    means = UNITS.groupby(["school", "half"])["y"].mean().unstack()
    options = {"cluster": "school", "by": "half", "correction": correction}
    gaps = hq.moments("y ~ 1", ROWS, **COLUMNS, **options).differences()
    paired = stats.sem(means[1] - means[0])
    assert mean_row(gaps, "stochastic")["std_error"] == pytest.approx(paired, rel=0.15)
    own_noise = np.sqrt(2 / 16 * 2 / 120)
    assert mean_row(gaps, "deterministic")["std_error"] == pytest.approx(own_noise, rel=0.25)


def test_clusters_widen_shrunk_intervals_and_move_no_estimate():
    plain, clustered = (
        hq.shrink("y ~ 1", ROWS, **COLUMNS, **options).tidy()
        for options in ({}, {"cluster": "school"})
    )
    assert_allclose(clustered["estimate"], plain["estimate"])
    assert 1 < (clustered["std_error"] / plain["std_error"]).mean() < 1.1


def test_a_dominant_unit_is_warned_of():
    rows = ROWS.assign(size=np.where(ROWS["unit"] == UNITS["y"].idxmax(), 400, 1))
    fit = hq.quantiles("y ~ 1", rows, **COLUMNS, unit_weights="size", draws=0)
    checks = fit.diagnostics["checks"]
    assert checks["effective_units"]["serious"]
    assert checks["units_beyond"]["serious"]
    checks = hq.quantiles("y ~ 1", ROWS, **COLUMNS, **BOTH, draws=0).diagnostics["checks"]
    assert not any(checks[name]["serious"] for name in ("effective_units", "few_clusters"))


@pytest.mark.parametrize(
    ("options", "cure"),
    [
        ({"unit_weights": "size", "method": "linear"}, "inverted_cdf"),
        ({"cluster": "school", "correction": "analytic"}, "deconvolution"),
        ({"cluster": "half", "by": "half"}, "one cluster"),
    ],
)
def test_a_refusal_names_its_cure(options, cure):
    with pytest.raises(hq.InputError, match=cure):
        hq.quantiles("y ~ 1", ROWS, **COLUMNS, draws=0, **options)


def test_a_checkpoint_resumes(tmp_path):
    options = {**COLUMNS, **BOTH, "draws": 60, "compute": hq.Compute(checkpoint=tmp_path / "run")}
    first, again = (hq.quantiles("y ~ x | time", ROWS, **options) for _ in range(2))
    assert again.diagnostics["resumed_draws"] == 60
    assert_same(again, first)


def test_the_default_grid_reaches_a_heavy_unit():
    rows = ROWS.assign(size=np.where(ROWS["unit"] == UNITS["y"].idxmax(), 50, 1))
    table = hq.distribution("y ~ 1", rows, **COLUMNS, unit_weights="size", draws=0).tidy()
    assert table["estimate"].max() == pytest.approx(1)


@pytest.mark.slow
def test_a_cards_path_gives_the_same_draws():
    options = {**COLUMNS, **BOTH, "draws": 40, "compute": hq.Compute(dtype="float64")}
    for call in (
        partial(hq.quantiles, "y ~ 1", ROWS, tau=TAU, **options),
        partial(hq.distribution, "y ~ 1", ROWS, at=[0, 1], design="stochastic", **options),
    ):
        expected = call()
        with as_on_a_card():
            assert_same(call(), expected)


def test_a_series_of_rows_is_never_read_as_one_of_units():
    rng = np.random.default_rng(0)
    unit, year = np.indices((30, 10)).reshape(2, -1)
    data = pd.DataFrame({"unit": unit, "year": year, "y": rng.normal(size=300), "size": 1 + unit})
    later, options = data.query("year > 1"), {"unit": "unit", "time": "year"}
    found, expected = (
        hq.moments("y ~ 1", later, **options, unit_weights=own, draws=0).params
        for own in (data["size"].sample(frac=1, random_state=0), "size")
    )
    assert found.equals(expected)
    with pytest.raises(hq.InputError, match="one for each row"):
        hq.moments(hq.Panel.from_frame("y ~ 1", data, **options), unit_weights=data["size"])


def test_heavy_units_that_are_precise_keep_their_variance():
    rng = np.random.default_rng(0)
    size, own = rng.normal(size=(2, 20_000))
    truth, weights = 0.2 * (size + own), np.exp(0.8 * size)
    y = truth[:, None] + np.exp(-0.3 * size)[:, None] * rng.normal(size=(20_000, 12))
    options = {"unit_weights": pd.Series(weights), "correction": "deconvolution", "draws": 0}
    variance = hq.moments(hq.Panel.from_arrays(y), **options).params.loc["variance"].item()
    assert variance == pytest.approx(np.cov(truth, aweights=weights), rel=0.05)
