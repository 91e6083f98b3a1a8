"""Bayes' rule, a row that no residual shows, and a unit that says nothing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jaxhq as hq
from jaxhq.deconvolution import fit_distribution, given_noise
from jaxhq.deconvolution.posterior import posterior
from jaxhq.deconvolution.prior import COMPONENT_MEANS, COMPONENT_SDS, likelihood

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")


@pytest.mark.filterwarnings("error")
def test_the_posterior_is_bayes_rule_by_quadrature():
    rng = np.random.default_rng(1)
    errors = rng.uniform(0.2, 1.5, 50)
    fitted = fit_distribution(
        rng.gamma(4, size=50) + errors * rng.standard_normal(50), given_noise(errors)
    )
    sample, weights = fitted.sample, fitted.prior.weights
    found = posterior(sample, likelihood(sample, np.zeros(2)), weights)

    grid = np.linspace(-15, 15, 6001)
    density = stats.norm.pdf(grid[:, None], COMPONENT_MEANS, COMPONENT_SDS) @ weights
    joint = density * stats.norm.pdf(
        sample.values[:, None], grid, np.sqrt(sample.variances)[:, None]
    )
    joint /= integrate.trapezoid(joint, grid)[:, None]
    below = integrate.trapezoid(joint[:, :3101], grid[:3101])
    np.testing.assert_allclose(found.average(found.below(grid[3100])), below, atol=1e-3)
    for order in (1, 2, 3, 4):
        moment = integrate.trapezoid(joint * (grid - 0.3) ** order, grid)
        np.testing.assert_allclose(found.average(found.power(order, 0.3)), moment, 1e-3, 1e-3)


@pytest.mark.parametrize("shared", [True, False])
def test_a_row_of_leverage_one_keeps_its_noise(shared):
    rng = np.random.default_rng(0)
    y, treated = (
        rng.normal(size=(300, 12)),
        np.eye(12)[-1 if shared else rng.integers(12, size=300)],
    )
    panel = hq.Panel.from_arrays(y, np.stack([1 + 0 * treated, treated], -1), names=["a", "D"])
    fit = hq.shrink(panel, terms="D", auto=True)
    # The treated row has the others' variance, and HC1 gives their mean's.
    others = y[np.broadcast_to(treated, y.shape) == 0].reshape(300, 11).var(1, ddof=1)
    assert_allclose(fit.unit_std_errors["D"] ** 2, others * (1 + 12 / 11**2))
    assert (fit.tidy()["q_value"] < 0.1).sum() == 0
    assert np.mean(fit.unit_p_values["D"] < 0.05) == pytest.approx(0.05, abs=0.03)
    for correction in ("analytic", "deconvolution"):
        moments = hq.moments(panel, terms="D", correction=correction, draws=0)
        assert abs(moments.params.loc["variance", "D"]) < 0.25


def estimates(silent, size, placeholder):
    rng = np.random.default_rng(0)
    errors = np.append(rng.uniform(0.3, 1, 300), np.full(silent, size))
    values = np.append(rng.normal(size=300), np.zeros(silent))
    values += errors * rng.normal(size=len(values)) * ((errors < 2) | (not placeholder))
    return hq.Estimates(values, errors)


@pytest.mark.parametrize("placeholder", [False, True])
@pytest.mark.parametrize(("silent", "size"), [(6, 1e2), (30, 1e6), (30, 1e30), (400, 1e6)])
def test_a_unit_that_says_nothing_gets_the_prior_and_moves_nothing(silent, size, placeholder):
    alone, given = estimates(0, size, placeholder), estimates(silent, size, placeholder)
    table = hq.shrink(given).tidy()
    before = hq.shrink(alone).tidy()
    assert ((table["estimate"][:300] - before["estimate"]).abs() < before["std_error"] / 4).all()
    assert_allclose(table["estimate"][300:], table["estimate"][:300].mean(), atol=0.1)
    assert table["std_error"][300:].between(0.8, 1.2).all()
    for estimator in (hq.moments, hq.quantiles):
        before, after = (
            estimator(own, auto=True, design="stochastic").tidy() for own in (alone, given)
        )
        assert_allclose(after["estimate"], before["estimate"], atol=0.06)
        assert_allclose(after["std_error"], before["std_error"], rtol=0.25)


@pytest.mark.parametrize("seed", range(3))
def test_one_wild_unit_leaves_the_median_its_error(seed):
    rng = np.random.default_rng(seed)
    y = rng.normal(0, 0.4, (201, 1)) + rng.normal(size=(201, 30))
    before, after = (
        hq.quantiles(hq.Panel.from_arrays(own), tau=0.5, correction="deconvolution").tidy()
        for own in (y, np.vstack([1000 * y[:1], y[1:]]))
    )
    assert_allclose(after["std_error"], before["std_error"], rtol=0.1)
