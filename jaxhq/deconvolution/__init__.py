"""The law of the true coefficients, from estimates of them whose noise is measured.

`measured_noise` or `given_noise` describes each estimate's error, and `fit_law` removes it.
In reading order: unit_noise, standard_sample, bumps, penalised_fit, posterior, rivals,
uncertainty, fitted_law, single_units. `forecast` serves the checks of the other corrections.
"""

from jaxhq.deconvolution.deconvolved import Deconvolved
from jaxhq.deconvolution.fitted_law import FittedLaw, fit_law
from jaxhq.deconvolution.unit_noise import UnitNoise, given_noise, measured_noise

__all__ = ["Deconvolved", "FittedLaw", "UnitNoise", "fit_law", "given_noise", "measured_noise"]
