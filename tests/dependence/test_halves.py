"""The halves' estimates, their covariance, and the bias that they show."""

import numpy as np
import pandas as pd
import pytest
import samples
from numpy.testing import assert_allclose
from samples import details, serious

import jaxhq as hq
from benchmarks import hard_worlds

pytestmark = pytest.mark.filterwarnings(
    "ignore::jaxhq.InferenceWarning", "ignore::jaxhq.DataWarning"
)


def plotted(fit, term):
    """(2, n) each unit's estimates from its first half and from its second."""
    return np.array(fit.plot(term, kind="halves").axes[0].lines[0].get_data())


def test_the_halves_are_each_units_own_regressions_and_are_saved(tmp_path):
    y, x = samples.unbalanced()
    hq.moments(hq.Panel.from_arrays(y, x), draws=0).save(tmp_path / "fit")
    fit = hq.load(tmp_path / "fit")
    for place, term in enumerate(fit.params):
        assert_allclose(plotted(fit, term).T, samples.own_fits(y, x)[:, 1:, place], atol=1e-9)


def test_the_variance_that_lasts_is_the_covariance_of_the_halves():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(3000, 1)) + rng.normal(0, 2, (3000, 10))
    fit = hq.moments(hq.Panel.from_arrays(y), draws=0)
    shown, covariance = fit.diagnostics["replication"]["Intercept"], np.cov(plotted(fit, None))
    assert shown["variance"] == pytest.approx(covariance[0, 1], rel=0.005)
    assert shown["share"] == pytest.approx(covariance[0, 1] / y.mean(1).var(), rel=0.005)
    # The share's error is that of the mean squared gap, 0.4 √(2 / N), over the whole variance.
    assert shown["high"] - shown["low"] == pytest.approx(3.92 * 0.4 * 0.0258 / 1.4, rel=0.15)


def test_a_dummy_leaves_the_other_terms_their_halves():
    rng = np.random.default_rng(0)
    x = np.stack(np.broadcast_arrays(1, rng.normal(size=(200, 20)), np.arange(20) >= 10), -1)
    y = (x @ rng.normal(size=(200, 3, 1)))[..., 0] + rng.normal(size=(200, 20))
    fit = hq.quantiles(hq.Panel.from_arrays(y, x, names=["a", "b", "after"]), auto=True)
    shown = fit.diagnostics["replication"]
    assert shown["a"] is shown["after"] is None and shown["b"]["low"] < 1 < shown["b"]["high"]
    assert "was not checked for 'a'" in details(fit) and not serious(fit)
    slopes = [np.polyfit(x[0, own, 1], y[0, own], 1)[0] for own in (slice(10), slice(10, 20))]
    assert_allclose(plotted(fit, "b")[:, 0], slopes)
    assert (
        "A half not fitted: 200 units"
        in fit.plot("after", kind="halves").axes[0].texts[0].get_text()
    )


def test_estimates_from_elsewhere_are_not_checked():
    fit = hq.quantiles(hq.Estimates(*samples.noisy_estimates(100)), auto=True)
    assert "not checked" in fit.diagnostics["checks"]["replication"]["message"]
    with pytest.raises(hq.InputError, match="from raw data"):
        fit.plot(kind="halves")


def test_the_interval_counts_common_shocks():
    held = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        shocks = rng.normal(size=(1000, 1)) * rng.normal(size=30)
        y = 0.5 * rng.normal(size=(1000, 1)) + shocks + rng.normal(size=shocks.shape)
        fit = hq.moments(hq.Panel.from_arrays(y), correction="analytic", draws=0)
        shown = fit.diagnostics["replication"]["Intercept"]
        held.append(shown["low"] < 1 < shown["high"])
    assert np.mean(held) >= 0.85  # for independent units it would be a tenth as wide


@pytest.mark.parametrize("first_step", ["sd", "autocorrelation"])
@pytest.mark.slow
def test_any_first_step_is_checked(first_step):
    rows = samples.autoregressions(200, 200)
    fit = hq.moments("y ~ 1", rows, unit="unit", time="time", first_step=first_step, draws=0)
    (shown,), halves = fit.diagnostics["replication"].values(), plotted(fit, None)
    assert shown["variance"] == pytest.approx(np.cov(halves)[0, 1], rel=0.3)


def equal_slopes(seed):
    """Every slope is 0.06, under shocks of which some never fade."""
    rng = np.random.default_rng(seed)
    years = np.arange(8.0) + rng.integers(0, 6, (2000, 1))
    y = 0.06 * years + rng.normal(0, 0.2, years.shape).cumsum(1) + rng.normal(0, 0.2, years.shape)
    return hq.Panel.from_arrays(y, np.stack([1 + 0 * y, years], -1), names=["a", "exper"])


@pytest.mark.parametrize("seed", range(3))
def test_where_nothing_lasts_the_call_says_so_with_a_bound(seed):
    fit = hq.quantiles(equal_slopes(seed), terms="exper", tau=[0.1, 0.9], auto=True)
    table, bound = fit.tidy(), fit.diagnostics["replication"]["exper"]["sd_at_most"]
    assert ((table["conf_low"] < 0.06) & (table["conf_high"] > 0.06)).all()
    assert list(serious(fit)) == ["replication"]
    assert f"{bound:.2g} at most" in serious(fit)["replication"]["message"]
    assert 0 < bound < fit.unit_estimates["exper"].std() * 0.7
    variance = hq.moments(equal_slopes(seed), terms="exper", auto=True).tidy().iloc[-1]
    assert variance["conf_low"] == 0 < variance["conf_high"]


@pytest.mark.parametrize("share", [0.02, 0.2])
def test_a_few_units_that_stand_far_out_keep_their_spread(share):
    truth = 5.0 * (np.arange(500) < 500 * share)
    y = truth[:, None] + hard_worlds.ar1(np.random.default_rng(0), 0.4, 500, 20)
    fit = hq.moments(hq.Panel.from_arrays(y), auto=True, design="deterministic", draws=0)
    variance, shown = fit.tidy().iloc[-1], fit.diagnostics["replication"]["Intercept"]
    assert 0.6 * truth.var() < variance["conf_low"] < truth.var() < variance["conf_high"]
    assert shown["variance"] == pytest.approx(truth.var(), rel=0.15)
    assert (
        f"apart from {500 * share:.0f} units" in fit.diagnostics["checks"]["replication"]["message"]
    )


def test_a_bias_that_cannot_be_measured_is_not_called_zero():
    rows = samples.autoregressions(200, 4)
    for terms in (None, "Intercept"):
        fit = hq.moments("y ~ lag(y)", rows, unit="unit", time="time", terms=terms, draws=0)
        assert "too few units" in serious(fit)["lagged_outcome"]["message"]


SIZES = pd.DataFrame({"size": np.arange(2000) % 7})


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (hq.quantiles, {"draws": 0}),
        (hq.distribution, {"correction": "analytic", "draws": 0}),
        (hq.moments, {"correction": "deconvolution"}),
        (hq.shrink, {}),
        (hq.luck, {"null": "mean", "draws": 99}),
        (hq.rank_coefficients, {"draws": 0}),
        (hq.conditional_quantiles, {"given": "size", "characteristics": SIZES, "draws": 0}),
    ],
)
def test_every_call_warns_of_a_spread_that_does_not_replicate(estimator, options):
    fit = estimator(equal_slopes(0), terms="exper", **options)
    assert "no lasting difference" in serious(fit)["replication"]["message"]
    assert plotted(fit, "exper").shape == (2, 2000)


@pytest.mark.parametrize("world", list(hard_worlds.MUST_COVER)[:9])
def test_the_automatic_call_finds_the_law_and_the_units(world):
    drawn = hard_worlds.sample(world, 0)
    fit = hq.quantiles(drawn.panel, terms=drawn.term, tau=hard_worlds.TAU, auto=True)
    table = fit.tidy().query("design == 'deterministic'")
    errors = (table["estimate"] - drawn.quantiles["deterministic"]) / table["std_error"]
    assert errors.abs().max() < 2.5 and table["std_error"].max() < 0.5 * drawn.sd
    shrunk = hq.shrink(drawn.panel, terms=drawn.term, auto=True).params[drawn.term]
    assert np.polyfit(shrunk, drawn.coefficients, 1)[0] == pytest.approx(1, abs=0.3)


def test_feedback_is_measured_and_taken_off_or_warned_of():
    drawn = hard_worlds.sample("feedback-mild-20", 0)
    plain, chosen = (hq.moments(drawn.panel, terms="x1", auto=auto) for auto in (False, True))
    bias = plain.params.loc["mean", "x1"] - drawn.coefficients.mean()
    assert plain.diagnostics["unit_bias"]["x1"] == pytest.approx(bias, rel=0.3) and bias < -0.03
    assert serious(plain)["unit_bias"]["remedy"] == {"correction": "deconvolution"}
    assert chosen.params.loc["mean", "x1"] == pytest.approx(drawn.coefficients.mean(), abs=0.015)
    assert not serious(chosen) and "taken off" in details(chosen)
    with pytest.warns(hq.InferenceWarning, match="leaves that bias out"):
        hq.coverage(hq.moments, drawn.panel, samples=1, draws=0)


def test_under_common_shocks_a_bias_is_warned_of_and_left_in():
    y, x, *_ = hard_worlds.predictive(2000, 20, 0.7, 0.6, 0.2).observe(np.random.default_rng(0))
    panel = hq.Panel.from_arrays(y + 0.4 * np.resize([1, -1], 20), x)
    fit = hq.moments(panel, terms="x1", auto=True)
    assert "leaves out" in serious(fit)["unit_bias"]["message"]
    assert fit.params.loc["mean", "x1"] == pytest.approx(fit.unit_estimates["x1"].mean(), abs=0.02)


def test_a_lag_that_no_value_repeats_gets_the_jackknife():
    rows = samples.autoregressions(2000, 30)
    rows["rate"] = 0.1 * np.sin(rows["time"])
    fit = hq.moments("I(y + rate) ~ lag(y)", rows, unit="unit", time="time", auto=True, draws=0)
    assert fit.diagnostics["correction"] == "jackknife" and "lagged_outcome" not in serious(fit)
    assert fit.params.loc["mean", "lag(y)"] == pytest.approx(0.5, abs=0.02)


def test_an_exogenous_regressor_seldom_shows_a_bias_under_shocks_that_last():
    panels = (samples.planted(300, 20, shock=1, root=0.5, trend=n % 2, seed=n) for n in range(20))
    checks = (hq.moments(panel, draws=0).diagnostics["checks"] for panel, _ in panels)
    assert sum("unit_bias" in own for own in checks) <= 1


def test_planted_errors_last_as_long_as_the_panels_own():
    call = {"terms": "exper", "tau": 0.9, "samples": 5, "correction": "deconvolution", "draws": 0}
    table = hq.coverage(hq.quantiles, equal_slopes(0), **call)
    assert (table["coverage"] == 0).all() and (table["warned"] == 1).all()
    assert table.attrs["planted"]["exper"]["signal_share"] < 0.25
