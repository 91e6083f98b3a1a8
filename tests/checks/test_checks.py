import warnings

import numpy as np
import pytest
import reference
from samples import details
from scipy import signal

import jaxhq as hq
from jaxhq import advice


def means(units, periods, sd=1.0, theta=None, seed=0):
    rng = np.random.default_rng(seed)
    theta = rng.normal(size=units) if theta is None else theta
    return theta[:, None] + sd * rng.normal(size=(units, periods))


def warned(y, x=None, **options):
    """The result, and its serious checks, each of which must have been raised and be shown."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = hq.quantiles(hq.Panel.from_arrays(y, x), **{"draws": 0} | options)
    checks = fit.diagnostics["checks"]
    serious = {name: check["message"] for name, check in checks.items() if check["serious"]}
    assert [str(w.message) for w in caught if w.category is hq.InferenceWarning] == list(
        serious.values()
    )
    assert all(check["message"] in details(fit) for check in checks.values())
    assert all(message in " ".join(str(fit).split()) for message in serious.values())
    return fit, serious


def test_a_sound_panel_raises_nothing_and_shows_every_check():
    fit, serious = warned(means(80, 80))
    assert not serious and len(fit.diagnostics["checks"]) == 7


def test_bias_at_large_n_points_to_deconvolution_despite_wild_units():
    y = means(5000, 40, 2)
    y[:3] *= 1e6
    fit, serious = warned(y)
    assert list(serious) == ["bias"] and 'correction="deconvolution"' in serious["bias"]
    assert fit.diagnostics["signal_share"]["Intercept"] == pytest.approx(1 / 1.1, abs=0.01)
    assert not warned(y, correction="deconvolution")[1]
    assert not warned(y, correction="jackknife")[1]


@pytest.mark.parametrize("correction", ["jackknife", "analytic"])
def test_bias_that_a_correction_leaves(correction):
    assert "correction leaves" in warned(means(50_000, 8, 2), correction=correction)[1]["bias"]


def test_a_low_signal_share():
    assert "signal_share" in warned(means(300, 20, theta=np.zeros(300)))[1]


def test_a_common_shock_points_to_common_draws():
    y = means(80, 80) + np.random.default_rng(1).normal(size=80)
    y[::2, :10] = np.nan
    fit, serious = warned(y)
    assert list(serious) == ["correlation_across_units"]
    assert "common=True" in serious["correlation_across_units"]
    assert fit.diagnostics["correlation_across_units"]["Intercept"] == pytest.approx(0.45, abs=0.1)
    assert not warned(y, draws=60, resampling=hq.Resampling(common=True))[1]


def test_serial_correlation_points_to_blocks_and_sets_their_length():
    y = signal.lfilter([1], [1, -0.5], means(80, 160, theta=np.zeros(80))) + means(80, 1, 0)
    fit, serious = warned(y)
    assert list(serious) == ["correlation_over_time"] and "auto" in serious["correlation_over_time"]
    assert fit.diagnostics["correlation_over_time"]["Intercept"] == pytest.approx(0.5, abs=0.04)
    fit, serious = warned(y, draws=60, resampling=hq.Resampling(block="auto"))
    assert not serious and fit.diagnostics["block"] in (7, 8)


def test_too_few_units_beyond_tau():
    assert "units_beyond" in warned(means(80, 80), tau=0.99)[1]


def test_gaps_and_bunching_are_found_only_where_they_are():
    normal = np.random.default_rng(3).normal(size=400)
    gap = means(400, 80, theta=np.sort(normal) + 5 * (np.arange(400) >= 200))
    bunch = normal[:, None] ** 2 * means(400, 80, theta=np.ones(400)) + means(
        400, 80, 0.3, np.zeros(400)
    )
    assert "have a gap near tau=0.5" in warned(gap, tau=0.5)[1]["gaps_or_bunching"]
    assert "bunch near tau=0.1" in warned(bunch, tau=0.1)[1]["gaps_or_bunching"]
    assert "gaps_or_bunching" not in warned(gap, tau=0.25)[1] | warned(bunch, tau=0.7)[1]


def test_a_jackknife_on_short_halves():
    assert (
        "overcorrects"
        in warned(*reference.regression(80, 14, 5), correction="jackknife")[1]["short_halves"]
    )


def test_resamples_that_stay_singular():
    fit, serious = warned(*reference.regression(30, 9, 8), draws=60)
    assert "singular_resamples" in serious and fit.diagnostics["failed_resamples"] > 0
    assert np.isfinite(fit.replicates).all(axis=None)


def test_a_remedy_is_data_that_a_program_can_follow():
    y = means(80, 80) + np.random.default_rng(1).normal(size=80)
    fit, _ = warned(y)
    remedy = fit.diagnostics["checks"]["correlation_across_units"]["remedy"]
    assert remedy == {"resampling": {"common": True}, "draws": 999}
    mended, serious = warned(y, **remedy)
    assert not serious and mended.diagnostics["common"]


@pytest.mark.parametrize(
    ("remedy", "in_python", "as_flags"),
    [
        ({"correction": "jackknife"}, 'correction="jackknife"', "--correction jackknife"),
        (
            {"resampling": {"block": "auto", "common": True}, "draws": 999},
            'resampling=hq.Resampling(block="auto", common=True) with draws=999',
            "--block auto --common --draws 999",
        ),
    ],
)
def test_a_remedy_is_spelled_for_its_reader(remedy, in_python, as_flags):
    with advice.on_the_command_line():
        assert advice.spell(remedy) == as_flags
    assert advice.spell(remedy) == in_python
