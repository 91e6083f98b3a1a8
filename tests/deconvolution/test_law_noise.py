"""Each unit's noise, against loops over units with the textbook's matrices."""

import numpy as np
import pytest
from scipy import linalg, special, stats

from jaxhq.deconvolution import fit_law, given_noise, measured_noise, unit_noise
from jaxhq.deconvolution.autocorrelation import correlate, pooled_autocorrelation
from jaxhq.deconvolution.moderation import moderate
from jaxhq.errors import InputError
from jaxhq.kernels.least_squares import factor
from jaxhq.kernels.unit_rows import UnitRows

pytestmark = pytest.mark.filterwarnings("error")


def trending(rng, units, periods):
    """(N, T, 2) an intercept and a random walk."""
    walk = rng.standard_normal((units, periods)).cumsum(1)
    return np.stack([np.ones_like(walk), walk], axis=2)


def autoregressive(rng, units, periods, root):
    correlation = linalg.toeplitz(root ** np.arange(periods))
    return rng.standard_normal((units, periods)) @ np.linalg.cholesky(correlation).T


def fitted(y, x, lengths=None):
    """The last term's estimates, and the rows behind them."""
    units, periods = y.shape
    lengths = np.full(units, periods) if lengths is None else lengths
    if len(x) > 1:
        inside = np.arange(periods) < lengths[:, None]
        y, x = y * inside, x * inside[..., None]
    fit = factor(y, x, lengths)
    pulls = fit.inverse @ fit.basis
    rows = UnitRows(np.arange(units), lengths, None, fit.basis, pulls, fit.residuals)
    return fit.coefficients[:, -1], rows


def noise_of(rows, common=False, serial=False):
    units, periods = rows.residuals.shape
    term = rows.basis.shape[1] - 1
    return measured_noise(lambda: [rows], term, units, periods, common=common, serial=serial)


def matrices(x):
    """One unit's pulls (T,) on its last term, and its residual maker (T, T)."""
    inverse = np.linalg.pinv(x)
    return inverse[-1], np.eye(len(x)) - x @ inverse


def test_the_variances_are_hc2_with_a_pooled_factor_and_moderated():
    rng = np.random.default_rng(0)
    x, lengths = trending(rng, 40, 15), rng.integers(8, 16, 40)
    y = rng.standard_normal((40, 15)) * (1 + np.abs(x[..., 1]))
    found = []
    for unit, length in enumerate(lengths):
        pulls, maker = matrices(x[unit, :length])
        residuals = maker @ y[unit, :length]
        by_row = residuals**2 / np.diag(maker)
        echoed = np.diag(maker @ np.diag(by_row) @ maker) / np.diag(maker)
        freedom = min(length - 2, (pulls @ pulls) ** 2 / (pulls**4).sum())
        typical = pulls @ pulls * (residuals @ residuals) / (length - 2)
        found.append([pulls**2 @ by_row, pulls**2 @ echoed, typical, freedom, pulls @ pulls])
    hc2, echo, typical, freedom, exposure = np.transpose(found)
    pooled = (hc2 / typical).sum() / (echo / typical).sum()
    variances, freedom = moderate(pooled * hc2, freedom, exposure)

    noise = noise_of(fitted(y, x, lengths)[1])
    np.testing.assert_allclose(noise.std_errors**2, variances)
    np.testing.assert_allclose(noise.freedom, freedom.clip(3))


def test_moderation_is_bayes_rule_under_the_law_that_made_the_variances():
    rng = np.random.default_rng(1)
    units, prior, typical = 100_000, 8, 2.5
    freedom, exposure = rng.integers(4, 20, units).astype(float), rng.uniform(0.5, 2, units)
    true = exposure * typical * prior / rng.chisquare(prior, units)
    variances = true * rng.chisquare(freedom) / freedom

    moderated, total = moderate(variances, freedom, exposure)
    expected = (prior * typical * exposure + freedom * variances) / (prior + freedom)
    np.testing.assert_allclose(moderated, expected, rtol=0.03)
    np.testing.assert_allclose(total, prior + freedom, atol=0.3)
    ratios = rng.standard_normal(units) * np.sqrt(true / moderated)
    assert stats.kstest(special.stdtr(total, ratios), "uniform").statistic < 0.006


def test_correlated_variances_match_the_matrices():
    rng = np.random.default_rng(2)
    x, lengths = trending(rng, 6, 12), np.array([12, 12, 9, 7, 11, 5])
    rows = fitted(rng.standard_normal((6, 12)), x, lengths)[1]
    autocorrelation = 0.6 ** np.arange(12)
    true, measured = unit_noise._correlated_variances(rows, 1, autocorrelation)
    for unit, length in enumerate(lengths):
        pulls, maker = matrices(x[unit, :length])
        correlation = linalg.toeplitz(autocorrelation[:length])
        assert true[unit] == pytest.approx(pulls @ correlation @ pulls)
        by_row = np.diag(maker @ correlation @ maker) / np.diag(maker)
        assert measured[unit] == pytest.approx(pulls**2 @ by_row)


@pytest.mark.parametrize("periods", [7, 600])
def test_correlating_is_a_product_with_the_toeplitz_matrix(periods):
    series = np.random.default_rng(3).standard_normal((2, 3, periods))
    column = 0.7 ** np.arange(periods)
    np.testing.assert_allclose(correlate(series, column), series @ linalg.toeplitz(column))


def test_bartlett_is_a_quadratic_form():
    series = np.random.default_rng(4).standard_normal(20)
    window = linalg.toeplitz((1 - np.arange(20) / 5).clip(0))
    assert unit_noise.bartlett(series, 5) == pytest.approx(series @ window @ series)


@pytest.mark.parametrize("root", [0.0, 0.5])
def test_the_errors_correlation_is_recovered_from_short_trending_panels(root):
    rng = np.random.default_rng(5)
    values, rows = fitted(autoregressive(rng, 4000, 20, root), trending(rng, 4000, 20))
    pooled = pooled_autocorrelation([rows], 1, 4000, 20)
    np.testing.assert_allclose(pooled.of_errors[:3], root ** np.arange(3), atol=0.04)
    noise = noise_of(rows, serial=True)
    assert np.mean((values / noise.std_errors) ** 2) == pytest.approx(1, abs=0.15)
    assert not noise.too_persistent


def test_random_walks_are_too_persistent():
    rng = np.random.default_rng(6)
    y = rng.standard_normal((500, 30)).cumsum(1)
    assert noise_of(fitted(y, trending(rng, 500, 30))[1], serial=True).too_persistent


@pytest.mark.parametrize("serial", [False, True])
def test_chunks_and_shared_regressors_change_nothing(serial):
    rng = np.random.default_rng(7)
    x, y = trending(rng, 1, 18), rng.standard_normal((60, 18))
    values, shared = fitted(y, x)
    rows = fitted(y, np.repeat(x, 60, axis=0))[1]
    chunks = [
        UnitRows(*(None if part is None else part[chosen] for part in rows))
        for chosen in (slice(1, None, 2), slice(0, None, 2))
    ]
    noises = (
        noise_of(shared, common=True, serial=serial),
        measured_noise(lambda: chunks, 1, 60, 18, common=True, serial=serial),
    )
    np.testing.assert_allclose(noises[0].std_errors, noises[1].std_errors)
    first, second = (fit_law(values, noise).moments() for noise in noises)
    np.testing.assert_allclose(*(r.std_errors["stochastic"] for r in (first, second)), rtol=1e-3)


def test_a_shock_that_moves_all_units_widens_the_mean_and_leaves_the_variance():
    rng = np.random.default_rng(8)
    true, shock = 0.2 * rng.standard_normal(1000), 3 * rng.standard_normal(50)
    y = true[:, None] + shock + rng.standard_normal((1000, 50))
    values, rows = fitted(y, np.ones((1, 50, 1)))
    moments = fit_law(values, noise_of(rows, common=True)).moments()
    assert moments.estimate[1] == pytest.approx(true.var(), rel=0.15)
    clustered = shock.std(ddof=1) / np.sqrt(50)
    assert moments.std_errors["deterministic"][0] == pytest.approx(clustered, rel=0.1)


def test_units_whose_errors_come_from_a_rare_row_are_unresolved():
    rng = np.random.default_rng(9)
    means = rng.chisquare(1, (80, 1))
    spread = np.log1p(1 / means**2)
    y = rng.lognormal(np.log(means) - spread / 2, np.sqrt(spread), (80, 80))
    values, rows = fitted(y, np.ones((1, 80, 1)))
    found = fit_law(values, noise_of(rows)).quantiles(np.array([0.1, 0.9]))
    assert found.unresolved["deterministic"].tolist() == [True, False]


@pytest.mark.parametrize("perfect", [3, 20])
@pytest.mark.parametrize("flags", [False, True])
def test_perfect_fits_have_no_noise(perfect, flags):
    rng = np.random.default_rng(10)
    y = rng.standard_normal((20, 12))
    y[:perfect] = 0
    values, rows = fitted(y, trending(rng, 20, 12))
    noise = noise_of(rows, common=flags, serial=flags)
    assert (noise.std_errors == 0).sum() == perfect
    found = fit_law(values, noise).quantiles(np.array([0.25, 0.5]))
    assert np.isfinite([found.estimate, *found.std_errors.values()]).all()


def test_noise_that_cannot_be_measured_is_refused():
    rng = np.random.default_rng(11)
    with pytest.raises(InputError, match="as many terms as periods"):
        noise_of(fitted(rng.standard_normal((5, 2)), trending(rng, 5, 2))[1])
    for wrong in (-1.0, np.nan, np.inf):
        with pytest.raises(InputError, match="one finite standard error"):
            given_noise(np.array([1.0, wrong]))


def test_a_variance_that_is_larger_at_both_ends_stays_within_the_stated_error():
    """Beside a trend, it can pass for a correlation that lasts."""
    rng, periods = np.random.default_rng(0), 25
    time = np.linspace(-1, 1, periods)
    x, sd = np.stack([np.ones(periods), time], axis=1)[None], 1 - 0.4 * np.cos(np.pi * time)
    values, rows = fitted(autoregressive(rng, 4000, periods, 0.5) * sd, x)
    noise = measured_noise(lambda: [rows], 1, 4000, periods, common=False, serial=True)
    assert abs(np.log(np.mean(noise.std_errors**2) / values.var())) < 2 * noise.log_error
