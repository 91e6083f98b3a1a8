"""The likelihood and its maximum, against SciPy and against R."""

from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

from jaxhq import tuning
from jaxhq.deconvolution import UnitNoise, fit_distribution, given_noise, prior
from jaxhq.deconvolution.prior import COMPONENT_MEANS, COMPONENT_SDS, SPACINGS

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def fitted():
    """Skewed coefficients whose location and scale follow their noise, which is Student's."""
    rng = np.random.default_rng(0)
    errors, freedom = np.exp(0.5 * rng.standard_normal(150)), rng.uniform(6, 30, 150)
    true = np.sqrt(errors) * rng.gamma(4, size=150)
    return fit_distribution(true + errors * rng.standard_t(freedom), UnitNoise(errors, freedom))


def slow_densities(sample, link):
    """(B, K) Student's t, whose degrees of freedom give it the variance of component plus noise."""
    h, noise = sample.log_se[:, None], sample.variances[:, None]
    scale = np.exp(link[1] * h)
    total = noise + (scale * COMPONENT_SDS) ** 2
    freedom = sample.freedom[:, None] * total / noise
    means = link[0] * h + scale * COMPONENT_MEANS
    return stats.t.pdf(sample.values[:, None], freedom, means, np.sqrt(total))


def slow_objective(parameters, fitted):
    spline, link = parameters[:-2], parameters[-2:]
    weights = SPACINGS * np.exp(prior.spline_basis() @ spline)
    outlier = 1e-5 * stats.cauchy.pdf(
        fitted.sample.values, scale=np.sqrt(COMPONENT_MEANS[-1] ** 2 + fitted.sample.variances)
    )
    each = slow_densities(fitted.sample, link) @ weights / weights.sum() + outlier
    penalty = (
        prior.RIDGE * (spline[0] ** 2 + (spline[1] + 1) ** 2)
        + fitted.prior.smoothing * spline[2:] @ spline[2:]
        + link @ link / tuning.LINK_SD**2
    )
    return np.log(each).sum() - penalty / 2


def test_the_likelihood_is_students(fitted):
    like = prior.likelihood(fitted.sample, fitted.prior.link)
    np.testing.assert_allclose(
        like.densities, slow_densities(fitted.sample, fitted.prior.link), rtol=1e-4
    )
    slow = slow_objective(np.concatenate([fitted.prior.spline, fitted.prior.link]), fitted)
    fast = prior.objective(like, fitted.sample.counts, fitted.prior)
    assert fast == pytest.approx(slow, abs=1e-3)


def test_a_general_optimiser_finds_the_same_maximum(fitted):
    start = np.concatenate([prior.normal_spline(), [0, 0]])
    best = optimize.minimize(lambda point: -slow_objective(point, fitted), start, tol=1e-2)
    reached = slow_objective(np.concatenate([fitted.prior.spline, fitted.prior.link]), fitted)
    assert fitted.converged
    assert reached == pytest.approx(-best.fun, abs=0.03)
    np.testing.assert_allclose(fitted.prior.link, best.x[-2:], atol=0.03)
    slow_weights = prior.component_weights(best.x[:-2])
    np.testing.assert_allclose(fitted.prior.weights.cumsum(), slow_weights.cumsum(), atol=0.01)


def test_the_distribution_is_close_to_that_of_mixsqp():
    # The lattice of from_r/mixsqp_law.R.
    first, second, third = (np.arange(1, 20_001) * np.sqrt(prime) % 1 for prime in (2, 3, 5))
    errors = 0.2 + 0.6 * second
    values = stats.gamma.ppf(first, 4) / 2 + errors * stats.norm.ppf(third)
    stored = Path(__file__).parent / "from_r" / "mixsqp_law.csv"
    points, from_r = np.loadtxt(stored, delimiter=",", skiprows=1, unpack=True)

    found = fit_distribution(values, given_noise(errors)).cdf(points).estimate
    # With no penalty, R's CDF wavers about the true one by about 0.01.
    np.testing.assert_allclose(found, from_r, atol=0.015)
    assert abs(np.mean(found - from_r)) < 0.001
    np.testing.assert_allclose(found, stats.gamma.cdf(2 * points, 4), atol=0.003)
    # The noise matters: the estimates' own distribution is far from both.
    assert np.abs((values[:, None] <= points).mean(0) - from_r).max() > 0.03
