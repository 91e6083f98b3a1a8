"""Deconvolution through the public calls. `tests/deconvolution` has its fit."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from samples import noisy_estimates, planted, serious
from scipy import stats

import jaxhq as hq

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")
TAU = [0.1, 0.5, 0.9]
CALL = {"correction": "deconvolution", "terms": "x1"}


def assert_near(table, stochastic, deterministic):
    truth = np.column_stack([stochastic, deterministic]).ravel()
    assert (np.abs(table["estimate"] - truth) < 3 * table["std_error"]).all()


def test_it_finds_the_planted_law_where_the_raw_estimates_are_half_noise():
    panel, slopes = planted(4000, 16, noise=4, trend=True)
    table = hq.quantiles(panel, tau=TAU, **CALL).tidy()
    assert_near(table, stats.norm.ppf(TAU), np.quantile(slopes, TAU))
    assert (
        table["std_error"].max()
        < 0.08
        < 0.4
        < np.quantile(hq.quantiles(panel, draws=0).unit_estimates["x1"], 0.9) - stats.norm.ppf(0.9)
    )
    at = np.array([-1, 0, 1.5])
    below = (slopes[:, None] <= at).mean(0)
    assert_near(hq.distribution(panel, at=at, **CALL).tidy(), stats.norm.cdf(at), below)
    assert_near(hq.moments(panel, **CALL).tidy(), [0, 1], [slopes.mean(), slopes.var(ddof=1)])


@pytest.mark.parametrize("method", ["inverted_cdf", "hazen", "linear"])
def test_without_noise_it_gives_the_quantiles_of_each_rule(method):
    values = np.random.default_rng(0).normal(size=41)
    given, tau = hq.Estimates(values, np.zeros(41)), [0.13, 0.5, 0.77]
    fit = hq.quantiles(given, tau=tau, method=method, correction="deconvolution")
    assert_allclose(fit.params["x0"], np.quantile(values, tau, method=method), atol=1e-6)


def test_estimates_get_both_designs_and_the_draws_change_no_interval():
    given = hq.Estimates(*noisy_estimates(300))
    drawn, plain = (hq.quantiles(given, correction="deconvolution", draws=d) for d in (4000, 0))
    table = drawn.tidy()
    assert_frame_equal(table, plain.tidy())
    assert set(table["design"]) == {"stochastic", "deterministic"}
    assert_allclose(drawn.replicates.std(), table["std_error"], rtol=0.05)
    critical = (drawn.tidy(uniform=True)["conf_high"] - table["estimate"]) / table["std_error"]
    assert critical.between(1.96, stats.norm.ppf(1 - 0.025 / 9) + 0.15).all()  # Bonferroni's


def test_a_design_or_a_term_has_the_same_draws_alone():
    panel, _ = planted(100, 20)
    full = hq.quantiles(panel, tau=TAU, correction="deconvolution", seed=3).replicates
    alone = hq.quantiles(panel, tau=TAU, design="deterministic", seed=3, **CALL).replicates
    assert_frame_equal(alone, full[alone.columns])


def test_correlation_over_time_is_taken_for_signal_unless_it_is_allowed_for():
    panel, slopes = planted(3000, 30, noise=2, trend=True, root=0.6)
    ignored = hq.moments(panel, **CALL)
    assert ignored.params.loc["variance", "x1"] > 1.3
    assert set(serious(ignored)) == {"replication", "correlation_over_time"}
    mended = hq.moments(panel, **CALL | serious(ignored)["replication"]["remedy"])
    assert_near(mended.tidy(), [0, 1], [slopes.mean(), slopes.var(ddof=1)])
    assert not serious(mended)


def test_a_common_shock_widens_the_mean_by_its_own_error():
    panel, _ = planted(400, 100, shock=3)
    call = {"correction": "deconvolution", "terms": "Intercept", "draws": 0}
    table = hq.moments(panel, resampling=hq.Resampling(common=True), **call).tidy()
    assert table["std_error"][1] == pytest.approx(3 / np.sqrt(100), rel=0.2)
    assert table["estimate"][2] == pytest.approx(1, abs=0.2)


def test_units_that_do_not_differ_get_their_mean_and_a_plain_warning():
    y = np.random.default_rng(0).normal(5, 1, (300, 20))
    fit = hq.quantiles(hq.Panel.from_arrays(y), correction="deconvolution")
    message = serious(fit)["unresolved_law"]["message"]
    assert f"the mean is {y.mean():.3g}" in message and "may not differ at all" in message


def test_a_function_is_deconvolved_with_its_bootstrap_errors():
    def mean(y, x, weights):
        return jnp.average(y, weights=weights)

    rng = np.random.default_rng(0)
    panel = hq.Panel.from_arrays(rng.normal(size=(500, 1)) + rng.normal(0, 4, (500, 40)))
    own, ols = (hq.moments(panel, first_step=s, correction="deconvolution") for s in (mean, "ols"))
    assert_allclose(own.params, ols.params, atol=0.05)
    with pytest.raises(hq.InputError, match="jackknife"):
        hq.moments(panel, first_step=mean, correction="deconvolution", resampling={"common": True})
    with pytest.raises(hq.InputError, match="jackknife"):
        hq.moments(panel, first_step="sd", correction="deconvolution")


def test_the_plot_shows_the_density_over_the_histogram_after_saving_too(tmp_path):
    panel, _ = planted(3000, 16, noise=3)
    hq.quantiles(panel, **CALL).save(tmp_path / "fit")
    fit = hq.load(tmp_path / "fit")
    _, beside = fit.plot().axes
    at, density = beside.lines[0].get_data()
    assert_allclose(density, stats.norm.pdf(at), atol=0.05)
    area = sum(bar.get_width() * bar.get_height() for bar in beside.patches)
    assert area == pytest.approx(1, abs=0.02)
    assert len(fit.plot(kind="density").axes) == 1
    plt.close("all")
    with pytest.raises(hq.InputError, match="deconvolution"):
        hq.quantiles(panel, draws=0).plot(kind="density")


@pytest.mark.parametrize("units", [1000, 5000])
def test_equal_errors_in_any_order_are_no_misfit(units):
    values = np.sort(np.random.default_rng(0).normal(0, 2**0.5, units))
    fit = hq.quantiles(hq.Estimates(values, np.ones(units)), correction="deconvolution", draws=9)
    assert not fit.diagnostics["checks"]["unresolved_law"]["serious"]
