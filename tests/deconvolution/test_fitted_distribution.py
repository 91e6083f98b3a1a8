"""Quantiles, the CDF and moments of the fitted distribution, and their errors."""

import numpy as np
import pytest
from scipy import integrate, stats

from jaxhq.deconvolution import fit_distribution, given_noise, sample
from jaxhq.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")

LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
DESIGNS = ("stochastic", "deterministic")


def observed(true, rng, noise=0.7):
    errors = noise * np.exp(0.3 * rng.standard_normal(len(true)))
    return true + errors * rng.standard_normal(len(true)), errors


def skewed(units):
    rng = np.random.default_rng(0)
    return observed(rng.gamma(4, size=units) / 2, rng)


def fitted_to(values, errors):
    return fit_distribution(
        np.array(values, dtype=float), given_noise(np.array(errors, dtype=float))
    )


def test_without_noise_the_estimates_are_the_samples_own():
    values = np.random.default_rng(1).standard_normal(200)
    fitted = fitted_to(values, np.zeros(200))
    quantiles, cdf, moments = fitted.quantiles(LEVELS), fitted.cdf(LEVELS), fitted.moments()
    expected = np.quantile(values, LEVELS, method="inverted_cdf")
    np.testing.assert_allclose(quantiles.estimate, expected, atol=1e-4)
    shares = (values[:, None] <= LEVELS).mean(0)
    np.testing.assert_allclose(cdf.estimate, shares, atol=1e-9)
    np.testing.assert_allclose(moments.estimate, [values.mean(), values.var(ddof=1)], atol=1e-6)

    binomial = np.sqrt(shares * (1 - shares) / 200)
    widening = cdf.std_errors["stochastic"] / binomial  # towards Wilson's interval, in the tail
    assert 1 < widening.min() < 1.03 and widening.max() < 1.15
    assert moments.std_errors["stochastic"][0] == pytest.approx(stats.sem(values), rel=0.03)
    assert quantiles.std_errors["deterministic"].max() < 1e-3


def test_intervals_cover_in_both_designs_and_are_not_too_wide():
    rng = np.random.default_rng(2)
    points = stats.norm.ppf(LEVELS)
    ratios = {design: [] for design in DESIGNS}
    for _ in range(60):
        true = rng.standard_normal(150)
        fitted = fitted_to(*observed(true, rng))
        results = fitted.quantiles(LEVELS), fitted.cdf(points), fitted.moments()
        own_quantiles = np.quantile(true, LEVELS, method="inverted_cdf")
        own_shares = (true[:, None] <= points).mean(0)
        targets = {
            "stochastic": [*points, *LEVELS, 0, 1],
            "deterministic": [*own_quantiles, *own_shares, true.mean(), true.var(ddof=1)],
        }
        estimate = np.concatenate([result.estimate for result in results])
        for design in DESIGNS:
            errors = np.concatenate([result.std_errors[design] for result in results])
            ratios[design].append((estimate - targets[design]) / errors)
    for design in DESIGNS:
        assert np.mean(np.abs(ratios[design]) < 1.96) > 0.92
        assert np.std(ratios[design], axis=0).min() > 0.65


def test_intervals_reach_a_point_mass_that_the_noise_hides():
    rng = np.random.default_rng(3)
    true = (rng.random(1000) < 0.3) * rng.standard_normal(1000) / np.sqrt(0.3)
    found = fitted_to(*observed(true, rng)).quantiles(np.array([0.25, 0.5, 0.75]))
    for design in DESIGNS:
        assert (np.abs(found.estimate) < 1.96 * found.std_errors[design]).all()


def test_units_that_do_not_differ_leave_all_but_the_mean_unresolved():
    fitted = fitted_to(*observed(np.zeros(300), np.random.default_rng(4)))
    assert fitted.moments().estimate[1] < 0.05
    for design in DESIGNS:
        assert fitted.quantiles(LEVELS).unresolved[design].all()
        assert fitted.moments().unresolved[design].tolist() == [False, True]


def test_a_prior_on_three_points_is_unresolved():
    rng = np.random.default_rng(5)
    fitted = fitted_to(*observed(rng.integers(3, size=5000).astype(float), rng, noise=0.3))
    assert fitted.quantiles(LEVELS).unresolved["stochastic"].any()


def test_only_levels_beyond_the_last_few_units_are_unresolved():
    found = fitted_to(*skewed(300)).quantiles(np.array([0.001, 0.1, 0.9, 1.0]))
    assert found.unresolved["stochastic"].tolist() == [True, False, False, True]


def test_exact_zeros_are_counted_and_do_not_bend_the_prior():
    values, errors = skewed(300)
    alone = fitted_to(values, errors)
    joined = fitted_to([*values, *np.zeros(100)], [*errors, *np.zeros(100)])
    points = np.array([1.0, 2.0, 3.0])
    assert joined.converged
    expected = 0.25 + 0.75 * alone.cdf(points).estimate
    np.testing.assert_allclose(joined.cdf(points).estimate, expected, atol=0.005)
    assert joined.quantiles(np.array([0.15])).estimate[0] == pytest.approx(0, abs=1e-4)


def test_the_cdf_inverts_the_quantiles_and_the_density_is_its_slope():
    fitted = fitted_to(*skewed(1000))
    points = fitted.quantiles(LEVELS).estimate
    np.testing.assert_allclose(fitted.cdf(points).estimate, LEVELS - 0.5 / 1000, atol=1e-5)
    grid = np.linspace(-10, 20, 1500)
    below = integrate.cumulative_trapezoid(fitted.density(grid), grid, initial=0)
    assert below[-1] == pytest.approx(1, abs=1e-3)
    np.testing.assert_allclose(np.interp(points, grid, below), LEVELS, atol=0.01)


def test_binning_changes_little(monkeypatch):
    values, errors = skewed(5000)
    binned = fitted_to(values, errors)
    monkeypatch.setattr(sample, "MOST_BINS", 5000)
    whole = fitted_to(values, errors)
    assert len(binned.sample.counts) < len(whole.sample.counts) == 5000
    first, second = binned.quantiles(LEVELS), whole.quantiles(LEVELS)
    for design in DESIGNS:
        assert (np.abs(first.estimate - second.estimate) < 0.1 * second.std_errors[design]).all()
        np.testing.assert_allclose(first.std_errors[design], second.std_errors[design], rtol=0.05)


@pytest.mark.parametrize(("shift", "scale"), [(1e6, 3.0), (0, 1e100), (0, 1e-100)])
def test_estimates_follow_a_shift_and_a_scale(shift, scale):
    values, errors = skewed(200)
    plain, moved = fitted_to(values, errors), fitted_to(shift + scale * values, scale * errors)
    first, second = plain.quantiles(LEVELS), moved.quantiles(LEVELS)
    np.testing.assert_allclose((second.estimate - shift) / scale, first.estimate, atol=1e-3)
    for design in DESIGNS:
        np.testing.assert_allclose(
            second.std_errors[design] / scale, first.std_errors[design], 1e-2
        )
    variance = moved.moments().estimate[1] / scale**2
    assert variance == pytest.approx(plain.moments().estimate[1], rel=1e-3)


def test_replicates_have_the_standard_errors_along_a_long_curve():
    found = fitted_to(*skewed(300)).quantiles(np.linspace(0.02, 0.98, 400))
    assert (np.diff(found.estimate) >= 0).all()
    for design in DESIGNS:
        replicates = found.deviations(design, 4000, np.random.default_rng(6))
        np.testing.assert_allclose(replicates.std(0), found.std_errors[design], rtol=0.06)
        correlations = np.corrcoef(replicates[:, [40, 45, 360]].T)[0]
        assert correlations[1] > 0.7 > abs(correlations[2])


NORMALS = np.random.default_rng(7).standard_normal(50)
DEGENERATE = {
    "two units": ([0, 1], [0.5, 0.5]),
    "two exact units": ([0, 1], [0, 0]),
    "all equal": (np.full(30, 2.0), np.ones(30)),
    "all equal and exact": (np.full(30, 2.0), np.zeros(30)),
    "all zero": (np.zeros(30), np.zeros(30)),
    "two exact values": (np.arange(30) % 2, np.zeros(30)),
    "nearly all exact zeros": ([*np.zeros(40), 1, 2], [*np.zeros(40), 1, 1]),
    "half exact": (NORMALS, np.arange(50) % 2),
    "wild values": ([*NORMALS, 1e12, -1e30], np.full(52, 0.5)),
    "wild errors": (NORMALS, np.logspace(-30, 30, 50)),
    "all noise": (NORMALS, np.full(50, 1e8)),
    "two far groups": (NORMALS + 1e6 * (np.arange(50) % 2), np.ones(50)),
    "many equal": (np.zeros(4000), np.ones(4000)),
}


@pytest.mark.parametrize("case", DEGENERATE)
def test_degenerate_input_gives_finite_rising_results(case):
    fitted = fitted_to(*DEGENERATE[case])
    points = np.array([-np.inf, -1, 0, 0.5, 2, np.inf])
    quantiles, cdf = fitted.quantiles(np.array([0, *LEVELS, 1])), fitted.cdf(points)
    for result in (quantiles, cdf, fitted.moments()):
        assert np.isfinite(result.estimate).all()
        for design in DESIGNS:
            assert (result.std_errors[design] >= 0).all()
            assert np.isfinite(result.deviations(design, 3, np.random.default_rng(0))).all()
    assert (np.diff(quantiles.estimate) >= 0).all() and (np.diff(cdf.estimate) >= 0).all()
    np.testing.assert_allclose(cdf.estimate[[0, -1]], [0, 1], atol=1e-4)
    assert np.isfinite(fitted.density(points)).all()


def test_wild_values_leave_the_other_units_alone():
    values, errors = skewed(400)
    wild = fitted_to([*values, 1e9, -1e9], [*errors, 1, 1]).quantiles(LEVELS)
    np.testing.assert_allclose(
        wild.estimate, fitted_to(values, errors).quantiles(LEVELS).estimate, 0.03
    )


def test_bad_input_is_refused():
    with pytest.raises(InputError, match="at least two units"):
        fitted_to([1], [1])
    with pytest.raises(InputError, match="one of each"):
        fitted_to([1, 2, 3], [1, 1])
    with pytest.raises(InputError, match="finite estimates"):
        fitted_to([1, np.nan], [1, 1])
    fitted = fitted_to(*skewed(20))
    with pytest.raises(InputError, match="from 0 to 1"):
        fitted.quantiles(np.array([1.5]))
    with pytest.raises(InputError, match="list of numbers"):
        fitted.cdf(np.array([np.nan]))
