"""Cases in which an interval misses for a reason that only a measurement shows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from samples import autoregressions, follow_remedies, planted, serious
from scipy import stats

import jaxhq as hq
from jaxhq.checks import shape
from jaxhq.checks.yardstick import Places
from jaxhq.deconvolution.forecast import Forecast

pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxhq.InferenceWarning", "ignore::jaxhq.DataWarning"
)
KEYS = {"unit": "unit", "time": "time"}


def test_the_halves_of_a_trend_are_eight_times_as_noisy_and_spoil_the_jackknife():
    call = {"correction": "jackknife", "terms": "x1", "draws": 0}
    fit = hq.quantiles(planted(2000, 40, noise=4, trend=True)[0], **call)
    assert fit.diagnostics["noise_of_halves"]["x1"] == pytest.approx(8, rel=0.1)
    assert serious(fit)["short_halves"]["remedy"] == {"correction": "deconvolution"}
    assert fit.params.loc[0.9, "x1"] < stats.norm.ppf(0.9) - 0.4
    sound = hq.quantiles(planted(2000, 40, noise=2)[0], **call)
    assert sound.diagnostics["noise_of_halves"]["x1"] == pytest.approx(2.1, rel=0.1)
    assert not serious(sound)


def test_where_coefficients_shift_the_jackknife_gives_the_variance_that_lasts():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(2000, 1)) + rng.normal(0, 2, (2000, 40))
    y += rng.normal(0, np.sqrt(0.2), (2000, 1)) * np.repeat([1, -1], 20)
    fit = hq.moments(hq.Panel.from_arrays(y), correction="jackknife", draws=0)
    assert fit.params.iloc[1, 0] == pytest.approx(1 - 0.2, abs=0.08)
    assert fit.diagnostics["replication"]["Intercept"]["share"] == pytest.approx(1, abs=0.02)
    ignored = hq.moments(hq.Panel.from_arrays(y), correction="analytic", draws=0)
    assert ignored.params.iloc[1, 0] > 0.9 and "replication" in serious(ignored)


def test_the_forecast_for_a_normal_law_is_the_textbook_one():
    forecast, tau = Forecast.normal(3.0, 2.0, 0.75, units=10), np.array([0.02, 0.3, 0.9])
    for factor, variance in ((0, 3), (1, 4), (8, 11)):
        expected = stats.norm.ppf(tau, 3, np.sqrt(variance))
        assert_allclose(forecast.distribution(factor).quantiles(tau), expected, rtol=1e-6)
    estimates = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000, 3, 2)
    gaps = (estimates - 1.0) / 0.7
    slow = np.mean(gaps * stats.norm.pdf(gaps) / (2 * 0.7**2))
    assert forecast.kernel_term(np.ones(10), 0.7, np.array([1.0])) == pytest.approx(slow, rel=0.01)


@pytest.mark.parametrize("correction", [None, "analytic", "deconvolution"])
@pytest.mark.parametrize("formula", ["y ~ lag(y)", "y ~ before", "diff(y) ~ lag(y)"])
def test_a_lagged_outcome_points_to_the_jackknife(correction, formula):
    rows = autoregressions(200, 40)
    fit = hq.quantiles(formula, rows, **KEYS, tau=0.5, correction=correction, draws=0)
    assert serious(fit)["lagged_outcome"]["remedy"]["correction"] == "jackknife"


def test_a_lagged_outcome_in_long_series_is_only_noted():
    fit = hq.quantiles("y ~ lag(y)", autoregressions(12, 3000), **KEYS, tau=0.5, draws=0)
    assert not fit.diagnostics["checks"]["lagged_outcome"]["serious"]


def test_the_analytic_variance_keeps_what_a_common_shock_does_not_spread():
    rng = np.random.default_rng(0)
    means = rng.normal(0, 0.2, (1000, 1))
    y = means + 2 * rng.normal(size=40) + rng.normal(size=(1000, 40))
    call = {"correction": "analytic", "resampling": hq.Resampling(common=True), "draws": 99}
    fit = hq.moments(hq.Panel.from_arrays(y), **call)
    two_way = y - y.mean(0) - y.mean(1, keepdims=True) + y.mean()
    expected = y.mean(1).var(ddof=1) - (two_way**2).sum() / (999 * 39) / 40
    assert fit.params.iloc[1, 0] == pytest.approx(expected)
    assert expected == pytest.approx(0.04, abs=0.006)


def test_conditional_quantiles_judge_their_bias_under_common_draws():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(300, 1)) + 4 * rng.normal(size=40) + rng.normal(size=(300, 40))
    sizes = pd.DataFrame({"size": rng.normal(size=300)})
    call = {"given": "size", "characteristics": sizes, "tau": 0.1, "draws": 40}
    fit = hq.conditional_quantiles(hq.Panel.from_arrays(y), resampling="auto", **call)
    assert fit.diagnostics["chosen"] == {"resampling": {"block": 1, "common": True}}
    assert not serious(fit)


def test_a_variance_below_zero_and_a_falling_curve_are_serious():
    panel, _ = planted(2000, 16, noise=8, trend=True)
    call = {"correction": "jackknife", "terms": "x1", "draws": 0}
    assert "negative_variance" in serious(hq.moments(panel, **call))
    assert "falling_curve" in serious(hq.quantiles(panel, **call))


def test_a_fall_within_the_noise_is_only_noted():
    curve, places = np.array([[0, 1, 0.9]]), Places(["x"], "tau", np.array([[0.1, 0.5, 0.9]]))
    for error, expected in ((0.2, False), (0.05, True)):
        errors, remedy = {"one": np.full((1, 3), error)}, {"correction": "deconvolution"}
        (check,) = shape.falling_curve(None, curve, errors, places, remedy)
        assert check.serious == expected and "tau=0.9" in check.message


PANELS = {
    "trend": lambda: planted(600, 16, noise=3, trend=True)[0],
    "dependent": lambda: planted(600, 16, noise=2, trend=True, shock=1, root=0.6)[0],
    "lagged": lambda: hq.Panel.from_frame("y ~ lag(y)", autoregressions(600, 17), **KEYS),
}


@pytest.mark.parametrize("name", PANELS)
@pytest.mark.slow
def test_every_remedy_leads_to_the_method_that_suits(name):
    starts = [None, "analytic", "jackknife", "deconvolution", "auto"]
    ends = follow_remedies(hq.quantiles, PANELS[name](), starts, tau=[0.1, 0.9], draws=40)
    suits = "jackknife" if name == "lagged" else "deconvolution"
    assert {fit.diagnostics["correction"] for fit in ends} == {suits}
