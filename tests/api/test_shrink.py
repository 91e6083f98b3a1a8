from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import reference
import samples
from numpy.testing import assert_allclose
from samples import details
from scipy import stats

import jaxhq as hq
from jaxhq.deconvolution import fit_distribution, given_noise, sample

pytestmark = pytest.mark.filterwarnings("error::jaxhq.InferenceWarning")


def test_q_values_match_rs_qvalue():
    theirs = pd.read_csv(Path(__file__).parent / "from_r" / "q_values.csv")
    fit = hq.shrink(hq.Estimates(theirs["estimate"] + 3, theirs["std_error"]), null=3)
    assert_allclose(fit.tidy()["q_value"], theirs["q_value"], rtol=1e-9)
    assert list(fit.diagnostics["null_share"].values()) == [theirs["null_share"][0]]


def test_a_normal_law_gives_the_textbook_posterior():
    values, errors = samples.noisy_estimates(20_000)
    table = hq.shrink(hq.Estimates(values, errors), null=0.5).tidy(0.9)
    trust = 1 / (1 + errors**2)
    exact = stats.norm(trust * values, np.sqrt(trust) * errors)
    below = exact.cdf(0.5)
    expected = [exact.mean(), exact.std(), *exact.interval(0.9), np.minimum(below, 1 - below)]
    assert list(table)[2:] == [
        *("estimate", "std_error", "conf_low", "conf_high", "false_sign", "q_value")
    ]
    for column, values in zip(list(table)[2:], expected, strict=False):
        assert np.quantile(np.abs(table[column] - values), 0.95) < 0.04, column


def test_intervals_are_the_posteriors_own_quantiles_where_it_is_skewed():
    rng = np.random.default_rng(0)
    values, errors = rng.exponential(size=1500) + 0.7 * rng.normal(size=1500), np.full(1500, 0.7)
    table, law = (
        hq.shrink(hq.Estimates(values, errors)).tidy(0.8),
        fit_distribution(values, given_noise(errors)),
    )
    chances, means, spreads = law.posterior
    spreads = np.sqrt(spreads**2 + law.delta_method.of_posterior_means()[:, None])

    def below(points):
        standard = (np.asarray(points)[:, None] - law.normal.centre) / law.normal.scale
        return (chances * stats.norm.cdf(standard, means, spreads)).sum(1)

    assert_allclose(below(table["conf_low"]), 0.1, atol=0.004)
    assert_allclose(below(table["conf_high"]), 0.9, atol=0.004)
    at_zero = below(np.zeros(1500))
    assert_allclose(table["false_sign"], np.minimum(at_zero, 1 - at_zero), atol=0.01)
    assert ((table["conf_high"] + table["conf_low"]) / 2 - table["estimate"]).max() > 0.04


def test_units_that_share_a_bin_keep_their_own_estimates(monkeypatch):
    given = hq.Estimates(*samples.noisy_estimates(2500))
    apart = hq.shrink(given).tidy()
    monkeypatch.setattr(sample, "MOST_BINS", 400)
    binned = hq.shrink(given).tidy()
    assert binned["estimate"].is_unique
    columns = ["estimate", "conf_low", "conf_high", "false_sign"]
    assert np.quantile(np.abs(binned[columns] - apart[columns]), 0.99) < 0.02


def held(fit, truth):
    table = fit.tidy()
    return np.mean((table["conf_low"] <= truth) & (truth <= table["conf_high"]))


def test_on_a_trending_panel_it_cuts_the_error_and_covers():
    panel, slopes = samples.planted(1500, 20, noise=4, trend=True)
    fit = hq.shrink(panel, terms="x1")
    raw, shrunk = (np.mean((own["x1"] - slopes) ** 2) for own in (fit.unit_estimates, fit.params))
    assert shrunk < 0.6 * raw and 0.93 < held(fit, slopes) < 0.97
    assert fit.params["x1"].equals(hq.shrink(panel).params["x1"])


def test_correlation_over_time_warns_and_its_remedy_covers():
    panel, slopes = samples.planted(1000, 40, noise=3, trend=True, root=0.5)
    with pytest.warns(hq.InferenceWarning, match="dependence"):
        fit = hq.shrink(panel, terms="x1")
    assert held(fit, slopes) < 0.85
    remedy = samples.serious(fit)["dependence"]["remedy"]
    assert held(hq.shrink(panel, terms="x1", **remedy), slopes) > 0.92


@pytest.mark.filterwarnings("ignore:.*false discoveries")
def test_a_common_shock_widens_the_units_that_it_hits_and_not_the_others(monkeypatch):
    # The exact answer below has one law for all units, whatever their noise.
    monkeypatch.setattr(sample, "_centred_log_se", lambda errors, point_mass: 0 * errors)
    rng = np.random.default_rng(0)
    units, periods = 1200, 200
    sizes, loadings = np.repeat([[0.15, 0.6, 0.6], [0, 0, 1]], units // 3, axis=1)
    shock = rng.normal(size=periods)
    shock = stats.zscore(shock) + 1 / np.sqrt(periods)  # its mean is of the usual size
    errors = sizes[:, None] * rng.normal(size=(units, periods)) + loadings[:, None] * shock
    y = rng.normal(size=(units, 1)) + np.sqrt(periods) * errors
    fit = hq.shrink(hq.Panel.from_arrays(y), resampling={"common": True})

    # With a normal law, shrinking towards the weighted mean is linear, so its error is known.
    noise, identity = np.diag(sizes**2) + np.outer(loadings, loadings), np.eye(units)
    weights = 1 / (1 + np.diag(noise))
    centre = np.tile(weights / weights.sum(), (units, 1))
    trust = 1 / (1 + np.diag((identity - centre) @ noise @ (identity - centre).T))
    smoother = centre + trust[:, None] * (identity - centre)
    missed = smoother - identity
    exact = np.sqrt(np.diag(missed @ missed.T + smoother @ noise @ smoother.T))
    ratios = fit.tidy()["std_error"].to_numpy() / exact
    assert_allclose(ratios.reshape(3, -1).mean(1), 1, atol=0.05)


def test_it_prints_plots_and_saves(tmp_path):
    y, x = reference.regression(60, 30, 2)
    rows = pd.DataFrame({"y": y.ravel(), "x": x[..., 1].ravel(), "store": np.arange(1800) // 300})
    fit = hq.shrink("y ~ x", rows.assign(brand=np.arange(1800) // 30 % 10), unit=["store", "brand"])
    table = fit.tidy()
    assert table["unit"].tolist() == 2 * list(fit.unit_estimates.index)
    fit.save(tmp_path / "fit")
    again = hq.load(tmp_path / "fit")
    assert again.tidy(0.8).equals(fit.tidy(0.8)) and str(again) == str(fit)
    ends = fit.params["x"].idxmax(), fit.params["x"].idxmin()
    assert all(f"({store}, {brand})" in str(fit) for store, brand in ends)
    assert "on average over all units" in details(fit) and len(fit.conf_int()) == 120
    raw, shrunk = fit.plot("x").axes[0].lines[:2]
    assert_allclose(shrunk.get_ydata(), np.sort(fit.params["x"]))
    assert_allclose(np.sort(raw.get_ydata()), np.sort(fit.unit_estimates["x"]))


def test_the_plot_of_many_units_stays_small():
    panel = hq.shrink(hq.Estimates(*samples.noisy_estimates(20_000))).plot().axes[0]
    assert max(len(line.get_xdata()) for line in panel.lines) <= 4000
    assert [len(shape.get_paths()) for shape in panel.collections] == [1, 100]


def test_bad_input_is_refused_or_listed():
    values, errors = samples.noisy_estimates(50)
    with pytest.raises(hq.InputError, match="one finite number"):
        hq.shrink(hq.Estimates(values, errors), null="mean")
    with pytest.raises(hq.InputError, match="uniform does not apply"):
        hq.shrink(hq.Estimates(values, errors)).tidy(uniform=True)
    errors[3] = 0
    with pytest.warns(hq.DataWarning, match="no t statistic"):
        assert hq.shrink(hq.Estimates(values, errors)).dropped["unit"].tolist() == [3]


def test_strong_common_shocks_warn_of_false_discoveries_and_time_effects_mend_them():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(200, 1)) + rng.normal(size=(200, 40)) + 1.5 * rng.normal(size=40)
    rows = pd.DataFrame({"y": y.ravel(), "id": np.arange(8000) // 40, "t": np.arange(8000) % 40})
    with pytest.warns(hq.InferenceWarning, match="false discoveries"):
        hq.shrink("y ~ 1", rows, unit="id", time="t", resampling="auto")
    assert not samples.serious(hq.shrink("y ~ 1 | t", rows, unit="id", resampling="auto"))


def test_the_error_in_the_size_of_the_noise_reaches_each_unit():
    values, errors = samples.noisy_estimates(5000)
    sure, unsure = (replace(given_noise(errors), log_error=error) for error in (0, 0.3))
    assert_allclose(unsure.p_values(values), 2 * stats.t.sf(abs(values / errors), 2 / 0.3**2))
    # Fitting again with a little more noise shows how far each posterior mean moves.
    base, doubted, noisier = (
        fit_distribution(values, noise).unit_posteriors()
        for noise in (sure, unsure, given_noise(errors * np.exp(0.025)))
    )
    moves = (noisier.means - base.means) / 0.05
    added = doubted.sds**2 - base.sds**2
    assert added.mean() == pytest.approx(np.mean((0.3 * moves) ** 2), rel=0.3)
