"""The distribution of the true coefficients, from estimates of them whose noise is measured.

`measured_noise` or `given_noise` describes each estimate's error, and `fit_distribution` removes
it. In reading order: noise, sample, prior, posterior, alternatives, variance, weighted,
distribution, curves. `forecast` serves the checks of the other corrections.

Unit i has the true coefficient theta_i, and an estimate y_i whose error is sigma_i times Student's
t with nu_i degrees of freedom. Shapes count N units, B bins, K mixture components, P spline
coefficients, M averages and T periods.
"""

from jaxhq.deconvolution.curves import Deconvolved
from jaxhq.deconvolution.distribution import FittedDistribution, fit_distribution
from jaxhq.deconvolution.noise import UnitNoise, given_noise, measured_noise

__all__ = [
    "Deconvolved",
    "FittedDistribution",
    "UnitNoise",
    "fit_distribution",
    "given_noise",
    "measured_noise",
]
