"""Standard deviations and correlations of unit coefficients, net of noise."""

from dataclasses import replace
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from samples import details

import jaxhq as hq
from jaxhq.data.panel import panel_data
from jaxhq.deconvolution.covariance import PairNoise
from jaxhq.dependence.serial import autoregress
from jaxhq.engine.passes import Passes
from jaxhq.engine.run import Engine
from jaxhq.first_step.linear import LeastSquares
from jaxhq.statistics.correlation import CorrelationChanges

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")
RHO, ALL = 0.3, ["mean", "variance", "sd", "correlation"]
OF_SLOPE = "correlation with Intercept"
BOTH_KINDS = hq.Resampling(block=2, common=True)


@cache
def profiles(units=200, periods=12, persistence=0.0, noise=0.6, growth=1.2, rho=RHO, seed=0):
    """Each unit's level and growth. Their errors have a correlation near -0.85."""
    rng = np.random.default_rng(seed)
    true = rng.multivariate_normal([0, 0], [[1, rho], [rho, 1]], units) * [0.8, growth]
    x = np.arange(periods) / periods
    errors = autoregress(rng.normal(size=(units, periods)), persistence)
    y = true[:, :1] + true[:, 1:] * x + noise * np.sqrt(1 - persistence**2) * errors
    unit, period = np.indices(y.shape).reshape(2, -1)
    return pd.DataFrame({"id": unit, "t": period, "x": x[period], "y": y.ravel()})


def fit_of(data, formula="y ~ x", moments=ALL, **options):
    return hq.moments(formula, data, unit="id", time="t", moments=moments, **options)


def row(fit, moment=OF_SLOPE, term="x", design="stochastic", **options):
    return fit.tidy(**options).set_index(["term", "moment", "design"]).loc[term, moment, design]


def serious(fit):
    return {name for name, check in fit.diagnostics["checks"].items() if check["serious"]}


def by_hand(data):
    """Each unit's estimates (N, 2), and their HC2 covariances (N, 2, 2)."""
    found = []
    for regressor, y in data[["x", "y"]].to_numpy().reshape(data["id"].nunique(), -1, 2).mT:
        x = np.column_stack([np.ones(len(y)), regressor])
        weights = np.linalg.pinv(x)
        residuals = y - x @ weights @ y
        scaled = residuals**2 / (1 - np.diag(x @ weights))
        found.append((weights @ y, weights * scaled @ weights.T))
    return map(np.array, zip(*found, strict=True))


def ratio(covariance):
    return covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])


def test_each_correction_gives_its_formula():
    data = profiles(noise=0.3)
    (whole, noise), halves = by_hand(data), [next(by_hand(h)) for _, h in data.groupby(data.t < 6)]
    raw, net = np.cov(whole.T), np.cov(whole.T) - noise.mean(0)
    jackknifed = 2 * raw - sum(np.cov(half.T) for half in halves) / 2
    expected = {None: raw, "analytic": net, "deconvolution": net, "jackknife": jackknifed}
    for correction, covariance in expected.items():
        fit = fit_of(data, correction=correction, draws=0)
        assert_allclose(row(fit)["estimate"], ratio(covariance), rtol=1e-10)
        assert_array_equal(row(fit), row(fit, "correlation with x", "Intercept"))
        assert_allclose(fit.params.loc["sd"] ** 2, fit.params.loc["variance"], rtol=1e-14)
        assert ("bias_of_correlation" in serious(fit)) == (correction is None)


@pytest.mark.parametrize("correction", [None, "analytic", "jackknife"])
def test_the_influence_and_the_draws_give_one_standard_error(correction):
    options = {"data": profiles(noise=0.25), "correction": correction, "moments": "correlation"}
    drawn, plug_in = (fit_of(draws=draws, **options).tidy() for draws in (400, 0))
    drawn = drawn[drawn["design"].isin(plug_in["design"])]
    assert_allclose(drawn["std_error"], plug_in["std_error"], rtol=0.15)


def test_the_standard_error_is_that_of_leaving_out_each_unit():
    whole, noise = by_hand(profiles())
    others = [np.arange(200) != unit for unit in range(200)]
    each = [ratio(np.cov(whole[kept].T) - noise[kept].mean(0)) for kept in others]
    fit = fit_of(profiles(), correction="analytic", draws=0)
    assert_allclose(row(fit)["std_error"], np.sqrt(199 * np.var(each)), rtol=0.06)


def test_further_moments_change_no_other_number():
    options = {"data": profiles(), "draws": 50, "resampling": BOTH_KINDS}
    usual, more = fit_of(moments=["mean", "variance"], **options), fit_of(**options)
    assert_frame_equal(more.replicates[usual.replicates.columns], usual.replicates)
    assert list(fit_of(moments=["sd", "mean", "sd"], **options).params.index) == ["sd", "mean"]


def test_the_mean_alone_is_not_warned_of_the_variances_bias():
    both, alone = (fit_of(profiles(), moments=m, draws=0) for m in (["mean", "sd"], "mean"))
    assert serious(both) == {"bias"} and not serious(alone)
    assert_frame_equal(alone.params, both.params.loc[["mean"]])


def test_a_derived_term_has_the_correlation_of_the_model_that_fits_it():
    options = {"correction": "analytic", "draws": 0}
    derived = fit_of(profiles(), derived={"end": "Intercept + x"}, **options)
    fitted = fit_of(profiles().assign(x=lambda rows: rows["x"] - 1), **options)
    assert_allclose(row(derived, "correlation with end"), row(fitted), rtol=1e-7)


@pytest.mark.parametrize("draws", [0, 300])
def test_the_error_of_a_pooled_term_reaches_the_interval(draws):
    data, rng = profiles(), np.random.default_rng(1)
    levels = next(by_hand(data))[:, 0]  # a control that the units' own levels nearly absorb
    data = data.assign(z=levels[data["id"]] * data["x"] + rng.normal(0, 0.05, len(data)))
    options = {"correction": "analytic", "moments": "correlation", "draws": draws}
    fit = fit_of(data, pooled="z", **options)
    slope, error = fit.pooled.loc["z"]
    known, low, high = (
        row(fit_of(data.assign(y=data["y"] - own * data["z"]), **options))
        for own in (slope, slope - error / 10, slope + error / 10)
    )
    added = 5 * (high["estimate"] - low["estimate"])
    assert abs(added) > known["std_error"]
    assert_allclose(row(fit)["std_error"], np.hypot(known["std_error"], added), rtol=0.1)


def test_a_pair_is_the_same_whatever_else_is_reported():
    data = profiles().assign(z=np.random.default_rng(1).normal(size=2400))
    data["y"] += data["z"] * (data["id"] % 3)
    options = {"correction": "deconvolution", "resampling": BOTH_KINDS, "draws": 50}
    three, two = (fit_of(data, "y ~ z + x", terms=t, **options) for t in (None, ["Intercept", "x"]))
    assert_allclose(row(three), row(two), rtol=1e-9)
    assert set(three.params["z"].dropna().index[3:]) == {OF_SLOPE, "correlation with x"}


def test_errors_that_last_are_taken_out_by_the_automatic_call():
    data = profiles(2000, 16, persistence=0.6)
    fit, short = fit_of(data, auto=True, draws=0), fit_of(data, correction="analytic", draws=0)
    assert fit.diagnostics["serial"] and not serious(fit)
    assert row(fit)["conf_low"] < RHO < row(fit)["conf_high"] < row(fit)["conf_low"] + 0.5
    assert row(short)["conf_high"] < RHO - 0.15


@pytest.mark.slow
def test_it_agrees_with_a_mixed_model():
    api = pytest.importorskip("statsmodels.formula.api")
    data = profiles(300, 16, noise=0.4)
    data = data[data["t"] < 5 + data["id"] % 12]
    mixed = api.mixedlm("y ~ x", data, groups="id", re_formula="~x").fit().cov_re.to_numpy()
    fit = fit_of(data, auto=True, draws=0)
    assert abs(row(fit)["estimate"] - ratio(mixed)) < row(fit)["std_error"] / 2
    assert_allclose(fit.params.loc["sd"], np.sqrt(np.diag(mixed)), rtol=0.05)


def test_the_automatic_call_corrects_where_only_the_correlation_is_biased():
    data = profiles(40, noise=0.02, rho=0.999)
    assert fit_of(data, moments="sd", auto=True, draws=0).diagnostics["correction"] is None
    fit = fit_of(data, auto=True, draws=0)
    assert fit.diagnostics["chosen"]["correction"] == "deconvolution"
    assert "bias a correlation" in details(fit)


@pytest.mark.parametrize("interval", ["symmetric", "basic", "percentile", "normal"])
def test_the_interval_of_sd_is_the_root_of_the_variances(interval):
    fit = fit_of(profiles(growth=0.2), moments=["variance", "sd"], correction="analytic", draws=200)
    ends = ["estimate", "conf_low", "conf_high"]
    variance = row(fit, "variance", interval=interval, null=0.09)
    sd = row(fit, "sd", interval=interval, null=0.3)
    assert variance["conf_low"] < 0 < variance["estimate"]
    assert_allclose(sd[ends], np.sqrt(variance[ends].clip(0)))
    assert_allclose(sd["p_value"], variance["p_value"])
    assert row(fit, "sd", interval=interval, null=-0.1)["p_value"] == 0


def test_a_variance_that_is_not_there_gives_an_sd_of_zero_and_a_blank(tmp_path):
    with pytest.warns(hq.InferenceWarning, match="left blank.*that of 'x'"):
        fit = fit_of(profiles(growth=0.0, seed=2), correction="analytic", draws=200)
    assert row(fit, "variance")["estimate"] < 0
    sd = row(fit, "sd", uniform=True)
    assert sd["estimate"] == sd["conf_low"] == 0 < sd["std_error"] < sd["conf_high"] < 0.5
    assert row(fit).isna().all()
    fit.save(tmp_path / "fit")
    assert_frame_equal(hq.load(tmp_path / "fit").tidy(), fit.tidy())
    assert "nan" not in (str(fit) + hq.table(fit, stars=True).as_latex()).lower()
    assert f"{OF_SLOPE} that the data cannot tell" in " ".join(str(fit).split())


def test_a_correlation_beyond_one_is_cut_off_and_keeps_its_interval():
    fit = fit_of(profiles(rho=1.0), correction="deconvolution", draws=200)
    assert "correlation_beyond_one" in fit.diagnostics["checks"] and not serious(fit)
    assert 0.6 < row(fit)["conf_low"] < 0.99 and row(fit)["estimate"] == row(fit)["conf_high"] == 1
    assert fit.replicates["x", OF_SLOPE, "stochastic"].max() == 1


def test_weights_count_as_copies_and_clusters_widen_the_interval():
    data = profiles(100).assign(w=lambda rows: 1 + rows["id"] % 2, pair=lambda rows: rows["id"])
    heavy = data[data["w"] == 2]
    copied = pd.concat([data, heavy.assign(id=heavy["id"] + 100)])
    options = {"draws": 0, "moments": "correlation"}
    weighted, plain = row(fit_of(data, unit_weights="w", **options)), row(fit_of(copied, **options))
    clustered = row(fit_of(copied, cluster="pair", **options))
    assert_allclose(weighted["estimate"], plain["estimate"])
    assert_allclose(weighted["std_error"], clustered["std_error"])
    assert clustered["std_error"] > 1.15 * plain["std_error"]


@pytest.mark.parametrize("correction", [None, "deconvolution"])
def test_groups_of_periods_share_the_draw_of_their_units(correction):
    data = profiles(noise=0.05).assign(odd=lambda rows: rows["t"] % 2)
    fit = fit_of(data, by="odd", correction=correction, draws=100, design="stochastic")
    own, gap = (f.tidy().query("term == 'x'").set_index("moment") for f in (fit, fit.differences()))
    for moment in ("sd", OF_SLOPE):
        assert_allclose(gap.loc[moment, "estimate"], np.diff(own.loc[moment, "estimate"]))
        assert gap.loc[moment, "std_error"] < own.loc[moment, "std_error"].min() / 3


def test_a_checkpoint_resumes_and_knows_of_the_correlation(tmp_path):
    options = {"data": profiles(), "draws": 50, "compute": hq.Compute(checkpoint=tmp_path / "run")}
    first, again = fit_of(**options), fit_of(**options)
    assert again.diagnostics["resumed_draws"] and again.tidy().equals(first.tidy())
    with pytest.raises(hq.InputError, match="another `moments`"):
        fit_of(moments="sd", **options)


def test_the_draws_step_traces():
    rng = np.random.default_rng(0)
    values, slope = rng.normal(size=(2, 9, 30)), np.array([[0.2, 0.5], [0.5, -1]])
    step = CorrelationChanges(np.array([[0, 2]]), slope[None], np.array([[1.0], [2], [3]]))
    found = jax.jit(lambda step, values: step(values))(step, values)
    assert_allclose(found[1, 2, 0], np.sum(slope * np.cov(values[1, [6, 8]])), rtol=1e-5)


@pytest.mark.slow
def test_a_device_gives_the_cpus_noise():
    data = profiles(30).drop(index=range(0, 360, 31))
    panel = panel_data(hq.Panel.from_frame("y ~ x", data, unit="id", time="t"))
    rows = LeastSquares().read(panel, Engine(None, 0, str, {})).rows
    weights, slope = np.linspace(1, 2, 30) / 45, np.array([[0.2, 0.5], [0.5, -1]])
    found = []
    for own in (rows, replace(rows, passes=Passes(jax.devices()[:1]))):
        noise = PairNoise(own, [0, 1])
        sums = noise.linear_part(noise.hc2[:, 0], np.arange(30) % 4)
        sums = sums + noise.own_squares(slope, weights)
        found.append(
            (noise.hc2, noise.of_mean(weights), sums, noise.quadratic_part(slope, weights))
        )
    for on_cpu, on_device in zip(*found, strict=True):
        assert_allclose(on_device, on_cpu, rtol=1e-9)


def test_shocks_that_units_share_widen_the_interval():
    data, rng = profiles(1000, noise=0.3), np.random.default_rng(0)
    shocks = rng.normal(0, 0.4, 12)[data["t"]] * rng.normal(size=1000)[data["id"]]
    options = {"correction": "deconvolution", "moments": "correlation", "draws": 0}
    apart, common = (
        row(fit_of(data.assign(y=data["y"] + shocks), resampling={"common": c}, **options))
        for c in (False, True)
    )
    assert common["conf_low"] < RHO < common["conf_high"]
    assert common["std_error"] > 2 * apart["std_error"]


def test_estimates_give_only_their_own_correlation():
    values = np.random.default_rng(0).normal(size=(300, 2))
    given = hq.Estimates(values, np.full((300, 2), 0.5), names=["a", "b"])
    fit = hq.moments(given, moments="correlation", draws=0)
    assert_allclose(fit.params.loc["correlation with b", "a"], np.corrcoef(values.T)[0, 1])
    assert "bias_of_correlation" in serious(fit)
    for correction in ("analytic", "deconvolution", "auto"):
        with pytest.raises(hq.InputError, match=r"Estimates does not give\. Give the raw data"):
            hq.moments(given, moments="correlation", correction=correction)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"moments": []}, "moments is empty"),
        ({"moments": ["mean", "std"]}, "moments takes 'mean'.*not 'std'"),
        ({"moments": None}, "not None"),
        ({"terms": "x"}, "needs two terms, and only 'x'"),
    ],
)
def test_bad_moments_are_refused(options, message):
    with pytest.raises(hq.InputError, match=message):
        fit_of(profiles(), **options)
