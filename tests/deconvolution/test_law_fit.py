"""The likelihood and its maximum, against SciPy and against R."""

from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from jaxhq import tuning
from jaxhq.deconvolution import UnitNoise, bumps, fit_law, given_noise, penalised_fit
from jaxhq.deconvolution.bumps import CENTRES, SPACINGS, WIDTHS
from jaxhq.deconvolution.posterior import posterior

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def law():
    """Skewed coefficients whose place and spread follow their noise, which is Student's."""
    rng = np.random.default_rng(0)
    errors, freedom = np.exp(0.5 * rng.standard_normal(150)), rng.uniform(6, 30, 150)
    true = np.sqrt(errors) * rng.gamma(4, size=150)
    return fit_law(true + errors * rng.standard_t(freedom), UnitNoise(errors, freedom))


def slow_densities(sample, tie):
    """(B, K) Student's t, whose degrees of freedom give it the variance of bump plus noise."""
    noisiness, noise = sample.noisiness[:, None], sample.variances[:, None]
    stretch = np.exp(tie[1] * noisiness)
    total = noise + (stretch * WIDTHS) ** 2
    freedom = sample.freedom[:, None] * total / noise
    centres = tie[0] * noisiness + stretch * CENTRES
    return stats.t.pdf(sample.values[:, None], freedom, centres, np.sqrt(total))


def slow_objective(parameters, law):
    shape, tie = parameters[:-2], parameters[-2:]
    weights = SPACINGS * np.exp(bumps.spline_basis() @ shape)
    stray = 1e-5 * stats.cauchy.pdf(
        law.sample.values, scale=np.sqrt(CENTRES[-1] ** 2 + law.sample.variances)
    )
    each = slow_densities(law.sample, tie) @ weights / weights.sum() + stray
    penalty = (
        penalised_fit.RIDGE * (shape[0] ** 2 + (shape[1] + 1) ** 2)
        + law.fit.smoothing * shape[2:] @ shape[2:]
        + tie @ tie / tuning.LINK_SD**2
    )
    return np.log(each).sum() - penalty / 2


def test_the_likelihood_is_students(law):
    under = bumps.likelihood(law.sample, law.fit.tie)
    np.testing.assert_allclose(under.densities, slow_densities(law.sample, law.fit.tie), rtol=1e-4)
    slow = slow_objective(np.concatenate([law.fit.shape, law.fit.tie]), law)
    fast = penalised_fit.objective(under, law.sample.counts, law.fit)
    assert fast == pytest.approx(slow, abs=1e-3)


def test_a_general_optimiser_finds_the_same_maximum(law):
    start = np.concatenate([penalised_fit.bell(), [0, 0]])
    best = optimize.minimize(lambda point: -slow_objective(point, law), start, tol=1e-2)
    reached = slow_objective(np.concatenate([law.fit.shape, law.fit.tie]), law)
    assert law.converged
    assert reached == pytest.approx(-best.fun, abs=0.03)
    np.testing.assert_allclose(law.fit.tie, best.x[-2:], atol=0.03)
    slow_weights = bumps.bump_weights(best.x[:-2])
    np.testing.assert_allclose(law.fit.weights.cumsum(), slow_weights.cumsum(), atol=0.01)


def test_the_posterior_is_bayes_rule_by_quadrature():
    rng = np.random.default_rng(1)
    errors = rng.uniform(0.2, 1.5, 50)
    law = fit_law(rng.gamma(4, size=50) + errors * rng.standard_normal(50), given_noise(errors))
    sample, weights = law.sample, law.fit.weights
    found = posterior(sample, bumps.likelihood(sample, np.zeros(2)), weights)

    grid = np.linspace(-15, 15, 6001)
    prior = stats.norm.pdf(grid[:, None], CENTRES, WIDTHS) @ weights
    joint = prior * stats.norm.pdf(sample.values[:, None], grid, np.sqrt(sample.variances)[:, None])
    joint /= integrate.trapezoid(joint, grid)[:, None]
    below = integrate.trapezoid(joint[:, :3101], grid[:3101])
    np.testing.assert_allclose(found.average(found.below(grid[3100])), below, atol=1e-3)
    for order in (1, 2, 3, 4):
        moment = integrate.trapezoid(joint * (grid - 0.3) ** order, grid)
        np.testing.assert_allclose(found.average(found.power(order, 0.3)), moment, 1e-3, 1e-3)


def test_the_law_is_close_to_that_of_mixsqp():
    # The lattice of from_r/mixsqp_law.R.
    first, second, third = (np.arange(1, 20_001) * np.sqrt(prime) % 1 for prime in (2, 3, 5))
    errors = 0.2 + 0.6 * second
    values = stats.gamma.ppf(first, 4) / 2 + errors * stats.norm.ppf(third)
    stored = Path(__file__).parent / "from_r" / "mixsqp_law.csv"
    points, from_r = np.loadtxt(stored, delimiter=",", skiprows=1, unpack=True)

    found = fit_law(values, given_noise(errors)).cdf(points).estimate
    # With no penalty, R's law wavers about the true one by about 0.01.
    np.testing.assert_allclose(found, from_r, atol=0.015)
    assert abs(np.mean(found - from_r)) < 0.001
    np.testing.assert_allclose(found, stats.gamma.cdf(2 * points, 4), atol=0.003)
    # The noise matters: the estimates' own distribution is far from both.
    assert np.abs((values[:, None] <= points).mean(0) - from_r).max() > 0.03
