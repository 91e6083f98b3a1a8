import numpy as np
import pandas as pd
import pytest
import reference
from numpy.testing import assert_allclose
from samples import AT, DRAWS, STATISTICS, TAU, noisy_estimates
from scipy import optimize, stats

import jaxhq as hq
from jaxhq.kernels import smoothing

pytestmark = pytest.mark.filterwarnings("ignore::jaxhq.InferenceWarning")


def slow_criterion(theta, v, h):
    n, d = len(theta), np.subtract.outer(theta, theta) / h
    square = np.outer(v, v) * (1 / 2 - d**2 / 4) * stats.norm.pdf(d / 2**0.5) / (4 * 2**0.5 * h**3)
    cross = v[:, None] / h * (d + n / (n - 1)) * stats.norm.pdf(d)
    return square.sum() - (cross.sum() - np.trace(cross))


@pytest.mark.parametrize(("units", "wild"), [(100, 0), (700, 0), (700, 1e9)])
def test_the_bandwidth_minimises_the_criterion_whether_binned_or_not(units, wild):
    theta, errors = noisy_estimates(units)
    theta[0] += wild
    best = optimize.minimize_scalar(
        lambda h: slow_criterion(theta, errors**2, h), bounds=(0.1, 3)
    ).x
    assert smoothing.cross_validated_bandwidth(theta, errors**2, 1.0) == pytest.approx(
        best, rel=0.01
    )


def test_the_analytic_correction_is_the_slow_version(backend):
    theta, errors = noisy_estimates(100)
    model = hq.Estimates(theta, errors)
    options = {"correction": "analytic", "draws": DRAWS}
    fits = {name: getattr(hq, name)(model, **options, **s[0]) for name, s in STATISTICS.items()}
    h = fits["quantiles"].diagnostics["bandwidth"]["x0"]

    def z(t, v, x):
        return (t <= x) - v * (t - x) / h * stats.norm.pdf((t - x) / h) / (2 * h**2)

    def quantile(t, v, level):
        plain = reference.quantile(t, level)
        return reference.quantile(t, level + (t <= plain).mean() - z(t, v, plain).mean())

    slow = {
        "quantiles": lambda t, v: [quantile(t, v, level) for level in TAU],
        "distribution": lambda t, v: [z(t, v, x).mean() for x in AT],
        "moments": lambda t, v: [t.mean(), t.var(ddof=1) - v.mean()],
    }
    for name, fit in fits.items():
        assert_allclose(fit.params["x0"], slow[name](theta, errors**2))
        drawn = [slow[name](theta[c], errors[c] ** 2) for c in reference.unit_draws(0, 100, DRAWS)]
        assert_allclose(fit.replicates, drawn, atol=1e-12)
    assert_allclose(
        fits["distribution"].tidy()["std_error"], [stats.sem(z(theta, errors**2, x)) for x in AT]
    )
    pd.testing.assert_frame_equal(
        fits["quantiles"].tidy(), fits["quantiles"].tidy(interval="percentile")
    )
