"""Bins, and the agreement of a device with NumPy in all that is done for each unit."""

from dataclasses import replace
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from jaxhq.deconvolution import UnitNoise, fit_distribution, given_noise
from jaxhq.deconvolution.forecast import Forecast
from jaxhq.deconvolution.sample import MOST_BINS, standardise
from jaxhq.engine.passes import Passes
from jaxhq.statistics.false_discoveries import null_share, q_values

pytestmark = pytest.mark.filterwarnings("error")

LEVELS = np.array([0.1, 0.5, 0.9])
UNITS = MOST_BINS + 1000


def panel(store=np.asarray):
    """Biased estimates under common shocks, with two point masses and an outlier."""
    rng = np.random.default_rng(0)
    errors = 0.6 * np.exp(0.3 * rng.normal(size=UNITS))
    values = rng.gamma(4, size=UNITS) / 2 + errors * rng.normal(size=UNITS)
    values[:200], errors[:200], values[-1] = np.arange(200) % 2, 0, 1e6
    scores = rng.normal(size=(UNITS, 12)) + 0.4 * rng.normal(size=12)
    scores /= np.linalg.norm(scores, axis=1, keepdims=True)

    def summed(bins, sizes):
        return store(np.column_stack([np.bincount(bins, sizes * own) for own in scores.T]))

    return values, UnitNoise(
        errors,
        rng.uniform(8, 30, UNITS),
        period_scores=SimpleNamespace(summed=summed, calendar=12, window=1),
        bias=rng.uniform(0, 0.1, UNITS),
        skewness=rng.normal(0, 0.1, UNITS),
    )


def test_quantiles_from_the_bins_are_those_of_the_units():
    data, levels = standardise(*panel()), np.linspace(0, 1, 41)
    assert len(data.sample.counts) <= MOST_BINS
    for by_bin in (data.sample.values, data.sample.log_se):
        expected = np.quantile(by_bin[data.bins], levels)
        assert_allclose(data.sample.quantiles(by_bin, levels), expected, rtol=1e-12)


def test_a_point_mass_shares_no_bin_with_other_units():
    data = standardise(*panel())
    assert_array_equal(data.sample.point_mass[data.bins], np.arange(UNITS) < 200)


def test_bins_stop_widening_where_they_would_be_too_coarse():
    rng = np.random.default_rng(1)
    errors = 10 ** rng.uniform(-4, 4, 20_000)
    data = standardise(rng.standard_cauchy(20_000) * np.hypot(1, errors), given_noise(errors))
    assert len(data.sample.counts) > MOST_BINS
    assert_array_equal(data.sample.counts, np.bincount(data.bins))


def test_sparse_scores_give_the_same_results():
    dense, other = (
        fit_distribution(*panel(store)).moments() for store in (np.asarray, sparse.csr_array)
    )
    assert_allclose(other.estimate, dense.estimate, rtol=1e-5)
    assert_allclose(other.std_errors["stochastic"], dense.std_errors["stochastic"], rtol=1e-5)


def test_a_device_agrees_with_numpy():
    values, noise = panel()
    p_values = np.random.default_rng(2).beta(0.5, 1, UNITS).round(3)

    def results(passes):
        own = replace(noise, passes=passes)
        fitted, forecast = fit_distribution(values, own), Forecast.fitted(values, own)
        quantiles, units = fitted.quantiles(LEVELS), fitted.unit_posteriors()
        return {
            "bins": fitted.bins,
            "sample": np.array(fitted.sample),
            "quantiles": quantiles.estimate,
            **quantiles.std_errors,
            "means": units.means,
            "sds": units.sds,
            "below": units.probability_below(1.5, passes),
            "q_values": q_values(p_values, null_share(p_values, passes), passes),
            "forecast": forecast.distribution(2).quantiles(LEVELS),
        }

    device = Passes(jax.devices()[:1], budget=2**25)  # so that the units take several tiles
    expected = results(Passes())
    for name, found in results(device).items():
        # The numerical gradient in the fit of the prior with edges magnifies rounding.
        tolerance = 1e-9 if name in ("bins", "sample", "q_values", "forecast") else 5e-5
        assert_allclose(found, expected[name], tolerance, tolerance, err_msg=name)
    assert "JAX" in device.ran["binning"] and "JAX" in device.ran["posteriors"]
    assert "NumPy" in device.ran["prior"]
