import numpy as np
import pandas as pd
import pytest
import reference
import samples
from numpy.testing import assert_allclose
from scipy import signal

import jaxhq as hq
from jaxhq.native import library

TAU = [0.02, 0.3, 0.5, 0.9]
quietly = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")
strictly = pytest.mark.filterwarnings("error::jaxhq.InferenceWarning")


def robust_fit(y, x):
    """The coefficients, and their HC1 standard errors."""
    influence = np.linalg.pinv(x)
    residuals = y - x @ (influence @ y)
    return influence @ y, np.sqrt(influence**2 @ residuals**2 * len(y) / (len(y) - x.shape[1]))


def pooled(units, term):
    """The likeliest common coefficient, and each unit's weight in it."""
    own = np.array([robust_fit(y, x)[0][term] for _, y, x in units])
    value = np.median(own)
    for _ in range(10):
        weights = []
        for _, y, x in units:
            variance = np.sum(under_null(y, x, term, value)[1] ** 2) / (len(y) - x.shape[1])
            weights.append(1 / (variance * np.linalg.inv(x.T @ x)[term, term]))
        value = np.average(own, weights=weights)
    return value, np.array(weights) / sum(weights)


def under_null(y, x, term, value):
    others, rest = np.delete(x, term, axis=1), y - value * x[:, term]
    residuals = rest - others @ np.linalg.lstsq(others, rest)[0]
    return y - residuals, residuals


def slow_luck(y, x, null, draws, seed=0, block=1):
    """The quantiles (1 + B, K, Q) of the t statistics: the sample's, and then each draw's."""
    units = reference.own_rows(y, x)
    signs = [np.ones(y.shape[1]), *reference.sign_draws(seed, y.shape[1], draws, block)]
    found = np.empty((1 + draws, x.shape[-1], len(TAU)))
    for term in range(x.shape[-1]):
        value, weights = pooled(units, term) if null == "mean" else (null, None)
        nulls = [(rows, *under_null(own, its, term, value), its) for rows, own, its in units]
        for draw, sign in enumerate(signs):
            fits = [
                robust_fit(fitted + sign[rows] * left, its) for rows, fitted, left, its in nulls
            ]
            estimates, errors = np.array(fits)[..., term].T
            t = (estimates - (value if weights is None else weights @ estimates)) / errors
            found[draw, term] = [reference.quantile(t, level) for level in TAU]
    return found


def ragged(terms=3):
    """Units that start and end apart, with gaps, on a calendar of more than 32 periods."""
    y, x = reference.regression(21, 70, terms)
    rng = np.random.default_rng(1)
    starts = rng.integers(0, 45, (21, 1)) * (np.arange(21) > 0)[:, None]
    y[(np.arange(70) < starts) | (np.arange(70) >= starts + rng.integers(24, 70, (21, 1)))] = np.nan
    y[1:][rng.random((20, 70)) < 0.1] = np.nan
    y[0] = rng.normal(size=70)
    return y, x


def shared_regressors():
    y, x = reference.regression(13, 35, 4)
    return y, x[0]


PANELS = {
    "ragged": ragged,
    "means": lambda: ragged(1),
    "seven terms": lambda: reference.regression(9, 41, 7),
    "shared regressors": shared_regressors,
}


@quietly
@pytest.mark.parametrize("name", PANELS)
@pytest.mark.parametrize(("null", "block"), [(0.4, 1), ("mean", 2)])
def test_the_replicates_are_those_of_a_slow_loop(name, null, block, backend):
    y, x = PANELS[name]()
    options = {"tau": TAU, "null": null, "draws": 19, "seed": 3}
    fit = hq.luck(hq.Panel.from_arrays(y, x), resampling=hq.Resampling(block=block), **options)
    expected = slow_luck(y, x, null, 19, 3, block).reshape(20, -1)
    assert fit.diagnostics["backend"] == backend
    assert_allclose(fit.tidy(0.9)["estimate"], expected[0], atol=1e-9)
    assert_allclose(fit.replicates, expected[1:], atol=1e-9)


def test_signs_are_fair_independent_and_constant_within_a_block():
    single, blocked = reference.sign_draws(0, 70, 4000), reference.sign_draws(0, 70, 50, block=3)
    assert set(single.ravel()) == {-1, 1} and np.abs(single.mean(0)).max() < 0.06
    assert np.abs(np.corrcoef(single.T) - np.eye(70)).max() < 0.07
    assert (blocked == single[:50].repeat(3, axis=1)[:, :70]).all()


@quietly
def test_every_native_library_and_budget_gives_the_same(monkeypatch):
    panel = hq.Panel.from_arrays(*ragged())
    expected = hq.luck(panel, null="mean", draws=70, compute=hq.Compute(backend="jax"))
    for usable in library.usable():
        monkeypatch.setattr(library, "usable", lambda usable=usable: (usable,))
        fit = hq.luck(panel, null="mean", draws=70, compute=hq.Compute(memory="1MB"))
        assert_allclose(fit.replicates, expected.replicates, atol=1e-9)
    single = hq.luck(panel, null="mean", draws=70, compute=hq.Compute(dtype="float32"))
    assert_allclose(single.replicates, expected.replicates, atol=1e-3)


def test_the_p_values_count_the_draws_and_invert_the_bands():
    y = np.random.default_rng(0).normal(size=(300, 40)) + 0.3 * (np.arange(300) < 25)[:, None]
    fit = hq.luck(hq.Panel.from_arrays(y), tau=np.arange(1, 50) / 50, draws=199)
    table, draws = fit.tidy(), fit.replicates.to_numpy()
    assert list(table)[2:] == ["estimate", "luck_mean", "luck_low", "luck_high", "p_value"]
    seen = table["estimate"].to_numpy()
    tail = np.minimum((draws >= seen).sum(0), (draws <= seen).sum(0))
    assert_allclose(table["p_value"], np.minimum((1 + tail) / 100, 1))
    curves = np.vstack([seen, draws])
    largest = np.abs((curves - curves.mean(0)) / curves.std(0)).max(1)
    assert fit.joint_p_value.to_dict() == {"Intercept": np.mean(largest >= largest[0])}
    for uniform in (False, True):
        table = fit.tidy(0.9, uniform=uniform)
        outside = ~table["estimate"].between(table["luck_low"], table["luck_high"])
        assert outside.equals(table["p_value"] <= 0.1) and 0 < outside.sum() < len(table)


@pytest.mark.parametrize(
    ("units", "lower"),
    [
        (5, []),
        (108, [0.02, 0.05, 0.1, 0.25]),
        (5000, [0.0005, 0.001, 0.01, 0.05, 0.1, 0.25]),
    ],
)
def test_the_default_levels_reach_as_far_as_the_units_allow(units, lower):
    levels = hq.luck(reference.panel(units, 20, 1), draws=39).tidy()["tau"]
    assert_allclose(levels, [*lower, 0.5, *(1 - np.array(lower[::-1]))])


def noise(units, periods, root=0.0, seed=0):
    shocks = np.random.default_rng(seed).normal(size=(units + 1, periods + 30))
    return signal.lfilter([1], [1, -root], shocks[1:] + 0.3 * shocks[0])[:, 30:]


@strictly
def test_a_shared_coefficient_is_luck_only_under_the_null_of_the_mean():
    panel = hq.Panel.from_arrays(0.5 + noise(400, 40))
    assert hq.luck(panel).joint_p_value.item() == 0.001
    assert hq.luck(panel, null=0.5).joint_p_value.item() > 0.05
    fit = hq.luck(panel, null="mean")
    assert fit.joint_p_value.item() > 0.05 and "share one intercept" in str(fit)


def test_correlation_over_time_warns_and_its_remedy_holds_the_size():
    panels = [hq.Panel.from_arrays(noise(300, 48, 0.5, seed)) for seed in range(20)]
    with pytest.warns(hq.InferenceWarning, match="correlated over time"):
        fit = hq.luck(panels[0], draws=99)
    assert fit.joint_p_value.item() <= 0.05
    remedy = samples.serious(fit)["correlation_over_time"]["remedy"]
    fits = [hq.luck(panel, draws=99, **remedy) for panel in panels]
    assert sum(fit.joint_p_value.item() <= 0.05 for fit in fits) <= 3
    assert not any(map(samples.serious, fits))


@quietly
def test_the_stretch_of_a_mean_is_what_the_blocks_cut_of_its_variance():
    y, block = signal.lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=(999, 400))), 4
    panel = hq.Panel.from_arrays(y)
    fit = hq.luck(panel, tau=[0.1587, 0.8413], draws=199, resampling={"block": block})
    # The t statistics' variance is (1 + 0.5) / (1 - 0.5), and that of the bare draws 2.06.
    assert np.ptp(fit.tidy()["luck_mean"]) / 2 == pytest.approx(np.sqrt(3), rel=0.03)


def test_skewed_errors_warn_among_many_units_only():
    y = np.random.default_rng(0).exponential(size=(3000, 30)) - 1
    with pytest.warns(hq.InferenceWarning, match="skewed"):
        assert hq.luck(hq.Panel.from_arrays(y), draws=99).joint_p_value.item() <= 0.05
    y = np.random.default_rng(0).gamma(30, size=(40, 200))
    assert not samples.serious(hq.luck(hq.Panel.from_arrays(y), null=30, draws=99))


def test_few_blocks_and_a_lagged_outcome_warn():
    panel = hq.Panel.from_arrays(5 + noise(50, 20))
    with pytest.warns(hq.InferenceWarning, match="only 16 ways"):
        fit = hq.luck(panel, resampling={"block": 5})
    assert fit.tidy()["p_value"].min() > 0.08  # a draw that flips nothing is a tie
    remedy = samples.serious(fit)["few_blocks"]["remedy"]
    assert not samples.serious(hq.luck(panel, **remedy))
    with pytest.warns(hq.InferenceWarning, match="lagged outcome"):
        hq.luck("y ~ lag(y)", samples.autoregressions(50, 30), unit="unit", time="time", draws=39)


@quietly
@pytest.mark.parametrize("estimator", [hq.luck, hq.shrink])
def test_units_with_no_t_statistic_are_left_out_and_listed(estimator):
    y, x = reference.regression(30, 20, 2)
    y[0], y[1], y[2, 2:] = 3, 1 + 2 * x[1, :, 1], np.nan
    with pytest.warns(hq.DataWarning, match="Left out 3 of 30"):
        fit = estimator(hq.Panel.from_arrays(y, x))
    assert fit.dropped["unit"].tolist() == [0, 1, 2]
    assert fit.dropped["reason"].str.contains("perfect fit").tolist() == [True, True, False]
    pd.testing.assert_frame_equal(
        fit.tidy().drop(columns="unit", errors="ignore"),
        estimator(hq.Panel.from_arrays(y[3:], x[3:])).tidy().drop(columns="unit", errors="ignore"),
    )


@quietly
def test_a_draw_that_fits_perfectly_stays_finite(backend):
    y = np.random.default_rng(0).choice([-1.0, 1], (40, 8))
    y[:, :2] = [1, -1]
    draws = hq.luck(hq.Panel.from_arrays(y), tau=0.999, draws=199).replicates.to_numpy()
    assert np.isfinite(draws).all() and draws.max() == pytest.approx(np.sqrt(7) * 1e6)


@quietly
def test_weights_terms_and_time_effects():
    y, x = reference.regression(25, 20, 2)
    unit, time = np.indices(y.shape).reshape(2, -1)
    weights = np.random.default_rng(0).uniform(1, 4, y.shape)
    rows = pd.DataFrame({"y": y.ravel(), "x": x[..., 1].ravel(), "w": weights.ravel()})
    rows = rows.assign(unit=unit, time=time)
    keys = {"unit": "unit", "time": "time", "tau": TAU, "draws": 19}
    fit = hq.luck("y ~ x", rows, weights="w", terms="x", **keys)
    expected = slow_luck(y * weights**0.5, x * weights[..., None] ** 0.5, 0, 19)
    assert_allclose(fit.replicates, expected[1:, 1], atol=1e-9)
    shocked = rows.assign(y=rows["y"] + np.sin(time) - np.sin(time).mean())
    one, other = (hq.luck("y ~ x | time", table, **keys) for table in (rows, shocked))
    assert_allclose(one.replicates, other.replicates, atol=1e-8)


def test_it_prints_plots_and_saves(tmp_path):
    fit = hq.luck(reference.panel(60, 30, 2), draws=99)
    fit.save(tmp_path / "fit")
    again = hq.load(tmp_path / "fit")
    assert again.tidy().equals(fit.tidy()) and again.joint_p_value.equals(fit.joint_p_value)
    assert str(again) == str(fit) and "Joint test" in fit.summary().as_latex()
    assert_allclose(fit.unit_t_statistics, fit.unit_estimates / fit.unit_std_errors)
    curve = fit.plot().axes[1].lines[1].get_ydata()
    assert_allclose(curve, fit.params.iloc[:, 1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda panel: hq.luck(panel, null="median"), 'or "mean"'),
        (lambda panel: hq.luck(panel, null=np.nan), "finite"),
        (lambda panel: hq.luck(panel, draws=0), "from 19"),
        (lambda panel: hq.luck(hq.Estimates([1, 2], [1, 1])), "raw data"),
        (lambda panel: hq.luck(panel).tidy(null=1), "Give it to the estimator"),
        (lambda panel: hq.luck(panel).tidy(interval="basic"), "Leave it out"),
        (lambda panel: hq.luck(panel).conf_int(), "luck's band"),
        (lambda panel: hq.luck(panel).spread(0.25, 0.75), "luck"),
        (lambda panel: hq.luck(panel).differences(), "luck"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(hq.InputError, match=message):
        call(reference.panel())


def test_a_low_signal_share_points_to_the_luck_test():
    with pytest.warns(hq.InferenceWarning) as caught:
        hq.quantiles(hq.Panel.from_arrays(np.random.default_rng(0).normal(size=(99, 30))), draws=99)
    assert any('hq.luck with null="mean"' in str(warning.message) for warning in caught)
