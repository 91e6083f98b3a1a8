"""Each unit's noise, against loops over units with the textbook's matrices."""

import jax
import numpy as np
import pytest
from samples import fits_of
from scipy import linalg, special, stats

import jaxhq as hq
from jaxhq.deconvolution import fit_distribution, given_noise, measured_noise
from jaxhq.deconvolution.noise import _measure
from jaxhq.dependence.serial import SerialNoise, bartlett, candidates
from jaxhq.engine.passes import Passes
from jaxhq.errors import InputError
from jaxhq.kernels import moderation
from jaxhq.kernels.moderation import moderate, t_variance
from jaxhq.kernels.normal import normal_score, student_p_values

pytestmark = pytest.mark.filterwarnings("error")


def trending(rng, units, periods):
    """(N, T, 2) an intercept and a random walk."""
    walk = rng.standard_normal((units, periods)).cumsum(1)
    return np.stack([np.ones_like(walk), walk], axis=2)


def fitted(y, x, lengths=None, **compute):
    """The last term's estimates, and the rows behind them."""
    if lengths is not None:
        y = np.where(np.arange(y.shape[1]) < lengths[:, None], y, np.nan)
    fits = fits_of(hq.Panel.from_arrays(y, x if len(x) > 1 else x[0]), exact=True, **compute)
    return fits.values[-1], fits.rows


def noise_of(rows, common=False, serial=False):
    """With `serial`, the errors are said to be AR(1), and the mean variance of the noise 0.1."""
    units, shown = rows.units, None
    if serial:
        model = candidates(rows.calendar).parts()[-3]
        shown = SerialNoise(model, np.arange(units), np.full(units, 1 / units), 0.1, 0.05, True)
    return measured_noise(rows, len(rows.terms) - 1, common, shown)


def matrices(x):
    """One unit's influence (T,) on its last term, and its residual maker (T, T)."""
    inverse = np.linalg.pinv(x)
    return inverse[-1], np.eye(len(x)) - x @ inverse


def test_each_units_measures_match_the_matrices():
    rng = np.random.default_rng(0)
    x, lengths = trending(rng, 20, 15), rng.integers(8, 16, 20)
    y = rng.standard_normal((20, 15)) * (1 + np.abs(x[..., 1]))
    found = fitted(y, x, lengths)[1].by_unit("", _measure, np.array([1]), None, window=1)
    for unit, length in enumerate(lengths):
        influence, maker = matrices(x[unit, :length])
        weights = influence**2 / np.diag(maker)

        def ratio(errors, weights=weights, maker=maker, influence=influence):
            squares = (errors @ maker) ** 2
            return squares @ weights / (influence @ influence * squares.sum(-1) / (len(maker) - 2))

        assert found.ratio[unit] == pytest.approx(ratio(y[unit, :length]))
        by_chance = ratio(rng.standard_normal((20_000, length))).var()
        assert found.ratio_variance[unit] == pytest.approx(by_chance, rel=0.06)


@pytest.mark.parametrize("growth", [0, 1])
def test_the_variances_follow_those_of_the_units_errors(growth):
    """With `growth`, the errors grow with the regressor in every other unit."""
    rng = np.random.default_rng(0)
    x, sizes = trending(rng, 2000, 60), rng.lognormal(0, 0.5, (2000, 1))
    centred = stats.zscore(x[..., 1], axis=1)
    sizes = sizes * np.where(np.arange(2000)[:, None] % 2 * growth, np.abs(centred), 1)
    values, rows = fitted(sizes * rng.standard_normal((2000, 60)), x)
    noise, true = noise_of(rows), ((np.linalg.pinv(x)[:, 1] * sizes) ** 2).sum(1)
    ratios = t_variance(noise.std_errors**2, noise.freedom) / true
    np.testing.assert_allclose([ratios[::2].mean(), ratios[1::2].mean()], 1, atol=0.2)
    assert np.mean(noise.p_values(values) < 0.05) == pytest.approx(0.05, abs=0.015)


def test_moderation_is_bayes_rule_under_the_prior_that_made_the_variances():
    rng = np.random.default_rng(1)
    units, prior, typical = 100_000, 8, 2.5
    freedom = rng.integers(4, 20, units).astype(float)
    true = typical * prior / rng.chisquare(prior, units)
    variances = true * rng.chisquare(freedom) / freedom

    moderated, total = moderate(variances, freedom)
    expected = (prior * typical + freedom * variances) / (prior + freedom)
    np.testing.assert_allclose(moderated, expected, rtol=0.03)
    np.testing.assert_allclose(total, prior + freedom, atol=0.3)
    ratios = rng.standard_normal(units) * np.sqrt(true / moderated)
    assert stats.kstest(special.stdtr(total, ratios), "uniform").statistic < 0.006


def test_the_moments_of_a_log_variance_are_scipys():
    freedom = np.geomspace(1e-3, 1e6, 50)
    mean, variance = moderation._log_chi_squared(freedom)
    np.testing.assert_allclose(mean, special.digamma(freedom / 2) - np.log(freedom / 2), atol=1e-8)
    np.testing.assert_allclose(variance, special.polygamma(1, freedom / 2), rtol=1e-7)


@pytest.mark.parametrize("freedom", [5, 30, 1000])
def test_the_normal_score_of_students_t_is_near_scipys(freedom):
    for z in (-3, 0.5, 2, 3):
        t = stats.t.ppf(stats.norm.cdf(z), freedom)
        assert normal_score(t, freedom) == pytest.approx(z, rel=0.02)


def test_a_devices_p_values_are_scipys():
    t, freedom = np.meshgrid([0, 0.1, -1, 2, 4, -8], [3, 7.5, 100, 9999, 1e4, 1e6, 1e300])
    found = Passes(jax.devices()[:1]).call("", student_p_values, t, freedom)
    np.testing.assert_allclose(found, 2 * stats.t.sf(np.abs(t), freedom), rtol=1e-6)


def test_bartlett_is_a_quadratic_form():
    series = np.random.default_rng(4).standard_normal(20)
    window = linalg.toeplitz((1 - np.arange(20) / 5).clip(0))
    assert bartlett(series, 5) == pytest.approx(series @ window @ series)


@pytest.mark.parametrize("serial", [False, True])
def test_tiles_and_shared_regressors_change_nothing(serial):
    rng = np.random.default_rng(7)
    x, y = trending(rng, 1, 18), rng.standard_normal((60, 18))
    values, shared = fitted(y, x)
    # A last bit makes the regressors each unit's own, and the budget cuts the units into tiles.
    own = np.repeat(x, 60, axis=0)
    own[0] = np.nextafter(own[0], np.inf)
    tiled = fitted(y, own, memory="100kB")[1]
    assert len(shared.bases[0]) == 1 and len(tiled.bases[0]) == 60
    noises = [noise_of(rows, common=True, serial=serial) for rows in (shared, tiled)]
    np.testing.assert_allclose(noises[0].std_errors, noises[1].std_errors)
    first, second = (fit_distribution(values, noise).moments() for noise in noises)
    np.testing.assert_allclose(*(r.std_errors["stochastic"] for r in (first, second)), rtol=1e-3)


def test_a_shock_that_moves_all_units_widens_the_mean_and_leaves_the_variance():
    rng = np.random.default_rng(8)
    true, shock = 0.2 * rng.standard_normal(1000), 3 * rng.standard_normal(50)
    y = true[:, None] + shock + rng.standard_normal((1000, 50))
    values, rows = fitted(y, np.ones((1, 50, 1)))
    moments = fit_distribution(values, noise_of(rows, common=True)).moments()
    assert moments.estimate[1] == pytest.approx(true.var(), rel=0.15)
    clustered = shock.std(ddof=1) / np.sqrt(50)
    assert moments.std_errors["deterministic"][0] == pytest.approx(clustered, rel=0.1)


def test_rare_events_are_unresolved():
    rng = np.random.default_rng(9)
    y = rng.random((1000, 30)) < rng.beta(2, 18, (1000, 1))
    values, rows = fitted(1.0 * y, np.ones((1, 30, 1)))
    assert (
        fit_distribution(values, noise_of(rows))
        .quantiles(np.array([0.5]))
        .unresolved["deterministic"]
    )


@pytest.mark.parametrize("perfect", [3, 20])
@pytest.mark.parametrize("flags", [False, True])
def test_perfect_fits_have_no_noise(perfect, flags):
    rng = np.random.default_rng(10)
    y = rng.standard_normal((20, 12))
    y[:perfect] = 0
    values, rows = fitted(y, trending(rng, 20, 12))
    noise = noise_of(rows, common=flags, serial=flags)
    assert (noise.std_errors == 0).sum() == perfect
    found = fit_distribution(values, noise).quantiles(np.array([0.25, 0.5]))
    assert np.isfinite([found.estimate, *found.std_errors.values()]).all()


def test_noise_that_cannot_be_measured_is_refused():
    rng = np.random.default_rng(11)
    with pytest.raises(InputError, match="as many terms as periods"):
        noise_of(fitted(rng.standard_normal((5, 2)), trending(rng, 5, 2))[1])
    for wrong in (-1.0, np.nan, np.inf):
        with pytest.raises(InputError, match="one finite standard error"):
            given_noise(np.array([1.0, wrong]))
