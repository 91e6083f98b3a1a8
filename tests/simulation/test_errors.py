"""A planted panel keeps what the real one has, and adds nothing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import fits_of

import jaxhq as hq
from benchmarks.worlds import Redrawn
from jaxhq.data.panel import panel_data, panel_holding
from jaxhq.dependence.residuals import ResidualTests
from jaxhq.dependence.serial import autoregress
from jaxhq.first_step import linear
from jaxhq.first_step.rows import stack_units
from jaxhq.simulation.errors import WildDisturbances, disturbances_like
from jaxhq.simulation.stacks import Stacks
from jaxhq.simulation.world import SHAPES, plant


def errors_like(units, rng):
    tests = ResidualTests(fits_of(panel_holding(units.data)))
    return disturbances_like(Stacks([units]), tests, rng).wild[0]


def trending(errors, rng, gaps=0.0):
    """Units with `errors` (N, T), a regressor that trends, and standard normal coefficients."""
    x = np.ones((*errors.shape, 2))
    x[..., 1] = np.linspace(-1, 1, errors.shape[1]) + rng.normal(0, 0.1, errors.shape)
    y = (x * rng.normal(size=(len(x), 1, 2))).sum(2) + errors
    y[rng.random(y.shape) < gaps] = np.nan
    return stack_units(panel_data(hq.Panel.from_arrays(y, x)))


@pytest.mark.parametrize("shared_x", [False, True])
def test_a_sample_is_its_coefficients_times_the_real_regressors(shared_x):
    rng = np.random.default_rng(0)
    lengths = np.r_[1, 0, 300, 300, rng.integers(5, 12, 60)]
    x = rng.normal(size=(300, 2) if shared_x else (64, 300, 2))
    y = rng.normal(size=(64, 300))
    y[rng.permuted(np.arange(300) >= lengths[:, None], axis=1)] = np.nan
    real = panel_data(hq.Panel.from_arrays(y, x))
    assert len(real.buckets) > 1

    units = stack_units(real)
    world = plant(units, errors_like(units, rng), SHAPES["normal"], 1 - 1e-12, rng)
    panel, coefficients = world.sample(rng)
    for before, after in zip(real.buckets, panel_data(panel).buckets, strict=True):
        assert after.x is before.x and after.periods is before.periods
        assert not after.y[~after.observed].any()
    assert_array_equal(coefficients.index, np.arange(2, 64))
    refitted = stack_units(panel_data(panel)).coefficients
    assert_allclose(refitted, coefficients, atol=1e-4 * coefficients.std().max())


@pytest.mark.parametrize(
    "scheme", [None, {}, {"common": True, "block": 3}, {"block": 2, "persistence": 0.7}]
)
def test_noise_variances_are_those_of_the_draws(scheme):
    rng = np.random.default_rng(0)
    units = trending(rng.normal(size=(6, 14)), rng, gaps=0.2)
    errors = Redrawn(units)
    if scheme is not None:
        errors = WildDisturbances(units, units.fit.residuals, **scheme)
    weights = np.linalg.pinv(units.x)[:, 1]
    assert_allclose(units.weights(1), weights, atol=1e-12)
    noise = [(weights * errors.draw(rng)).sum(1) for _ in range(3000)]
    assert_allclose(errors.noise_variances(weights), np.var(noise, axis=0), rtol=0.1)


@pytest.mark.parametrize("shape", [(60, 80), (3000, 12)])
@pytest.mark.parametrize("kind", ["independent", "uneven", "shock", "factor", "serial"])
def test_errors_are_dependent_only_where_the_panels_are(kind, shape):
    rng = np.random.default_rng(1)
    own, shock = rng.normal(size=shape), rng.normal(size=shape[1])
    errors = {
        "independent": own,
        "uneven": own * np.linspace(1, 5, shape[1]) * rng.lognormal(size=(shape[0], 1)),
        "shock": own + 0.5 * shock,
        "factor": own + shock * np.resize([-1, 1], (shape[0], 1)),
        "serial": autoregress(own, 0.5),
    }[kind]
    found = errors_like(trending(errors, rng), rng)
    assert found.common == (kind in ("shock", "factor"))
    assert found.persistence == (pytest.approx(0.5, abs=0.05) if kind == "serial" else 0)


def test_a_long_unit_pads_no_other_and_shares_the_common_signs(monkeypatch):
    monkeypatch.setattr(linear, "ONE_STACK", 0)
    rng = np.random.default_rng(0)
    y = rng.normal(size=(81, 2000)) + rng.normal(size=2000)
    y[np.arange(81) != 40, 30:] = np.nan
    fits = fits_of(hq.Panel.from_arrays(y))
    stacks = Stacks(fits.linear_record.stacks())
    assert sorted(own.y.shape for own in stacks.parts) == [(1, 2000), (80, 30)]
    assert_allclose(stacks.coefficients[:, 0], np.nanmean(y, axis=1))
    errors = disturbances_like(stacks, ResidualTests(fits), rng)
    drawn = zip(stacks.split(errors.draw(rng)), errors.wild, strict=True)
    signs = np.concatenate([(own / wild.innovations)[:, :30] for (_, own), wild in drawn])
    assert_allclose(signs, np.tile(signs[0], (81, 1)))
    noise = [stacks.estimates(errors.draw(rng))[:, 0] for _ in range(2000)]
    assert_allclose(errors.noise_variances(stacks.weights(0)), np.var(noise, axis=0), rtol=0.15)


@pytest.mark.parametrize("persistence", [0, 0.5])
def test_leverage_does_not_shrink_the_noise(persistence):
    rng = np.random.default_rng(0)
    errors = autoregress(rng.normal(size=(20_000, 8)), persistence)
    units = trending(errors, rng)
    planted = errors_like(units, rng).noise_variances(units.weights(1)).mean()
    assert planted == pytest.approx(np.var((units.weights(1) * errors).sum(1)), rel=0.08)


def test_the_panels_own_spread_ignores_a_few_wild_units():
    rng = np.random.default_rng(0)
    errors = rng.normal(0, 2, (2000, 12))
    errors[:10] *= 1000
    units = trending(errors, rng)
    world = plant(units, errors_like(units, rng), SHAPES["normal"], None, rng)
    assert [law.sd for law in world.distributions.values()] == pytest.approx([1, 1], abs=0.12)
