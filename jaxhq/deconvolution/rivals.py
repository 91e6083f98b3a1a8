"""Other laws that fit the estimates about as well. Where they disagree, the data cannot tell.

Noise hides sharp features, and the penalty smooths them away. A standard error does not show
that bias, so each rival puts one kind of feature back, and the intervals widen by its effect.
"""

from typing import NamedTuple

import numpy as np

from jaxhq import tuning
from jaxhq.deconvolution.bumps import CENTRES, SPACINGS, Likelihood, bump_weights, student
from jaxhq.deconvolution.penalised_fit import SETTLED, LawFit, bell, fit_shape, objective
from jaxhq.deconvolution.posterior import Posterior, bump_chances
from jaxhq.deconvolution.standard_sample import Sample
from jaxhq.kernels.normal_scale import median_and_sd

# Bounds on the beta law's mean, its standard deviation, and the reciprocal roots of its two
# orders. An order of 400 gives no edge to speak of, and one of 1 gives a step.
BETA_BOUNDS = [(-5.0, 5.0), (0.1, 10.0), (0.05, 1.0), (0.05, 1.0)]
# A point mass has this variance, lest one exact estimate give it an infinite likelihood.
ATOM_VARIANCE = 1e-4


class Rival(NamedTuple):
    weights: np.ndarray  # (K,) of the bumps
    posterior: Posterior
    gain: float  # in penalised log likelihood, over the fitted law

    def chance(self, parameters: float = 0) -> float:
        """Its Akaike weight beside the fitted law, if it has so many more `parameters`."""
        return float(1 + np.tanh((self.gain - parameters) / 2)) / 2


def edged_rival(sample: Sample, under: Likelihood, fit: LawFit, smooth: Posterior) -> Rival:
    """The same fit, with a penalty that pulls towards the likeliest beta law, not a bell.

    Beta laws can end sharply on either side, as where coefficients cannot be negative. The
    uniform law is among them, and the gamma and normal laws are their limits.
    """
    offset = np.log(_likeliest_beta(sample, under, fit.weights).clip(1e-100) / bump_weights(bell()))
    edged, _ = fit_shape(under, sample.counts, fit._replace(shape=bell(), offset=offset))
    gain = objective(under, sample.counts, edged) - objective(under, sample.counts, fit)
    return Rival(edged.weights, smooth._replace(chances=bump_chances(under, edged.weights)), gain)


def _likeliest_beta(sample: Sample, under: Likelihood, fitted: np.ndarray) -> np.ndarray:
    """(K,) its weights. The search starts from the mean and spread of the `fitted` ones."""
    from scipy.optimize import minimize

    counts = sample.counts * ~sample.pinned
    units = counts.sum()

    def loss(parameters: np.ndarray) -> float:
        each = under.densities @ _beta_weights(*parameters) + under.stray
        return float(-counts @ np.log(each) / units)

    mean = fitted @ CENTRES
    sd = np.sqrt(fitted @ (CENTRES - mean) ** 2)
    start = np.clip([mean, sd, 0.4, 0.4], *np.transpose(BETA_BOUNDS))
    options = {"ftol": SETTLED / units}
    best = minimize(loss, start, method="L-BFGS-B", bounds=BETA_BOUNDS, options=options)
    return _beta_weights(*best.x)


def _beta_weights(mean: float, sd: float, left: float, right: float) -> np.ndarray:
    """(K,) the mass nearest to each bump, under a beta law of orders 1/left² and 1/right²."""
    from scipy.special import betainc

    first, second = left**-2, right**-2
    middle = first / (first + second)
    spread = np.sqrt(middle * (1 - middle) / (first + second + 1))
    borders = (CENTRES[1:] + CENTRES[:-1]) / 2
    below = betainc(first, second, (middle + spread * (borders - mean) / sd).clip(0, 1))
    return np.asarray(np.diff(below, prepend=0, append=1).clip(0))


def massed_rival(sample: Sample, under: Likelihood, fit: LawFit, smooth: Posterior) -> Rival:
    """A law with most of its weight on one point, as where most units have no effect at all."""
    counts, share = sample.counts, tuning.POINT_MASS
    place = float(CENTRES[np.argmax(fit.weights / SPACINGS)])  # the fitted law's mode
    rest, odds = fit._replace(shape=bell()), share / (1 - share)
    for _ in range(3):
        # To the rest of the law, the mass is one more source of strays.
        mass = odds * _atom_density(sample, place)
        rest = fit_shape(under._replace(stray=under.stray + mass), counts, rest)[0]
        others = under.densities @ rest.weights + under.stray
        place = _better_place(sample, place, odds, others)
    mass = odds * _atom_density(sample, place)
    gain = objective(under._replace(stray=under.stray + mass), counts, rest)
    gain += counts @ ~sample.pinned * np.log1p(-share) - objective(under, counts, fit)
    joint = np.column_stack([under.densities * rest.weights, under.stray, mass])
    trust = ATOM_VARIANCE / (ATOM_VARIANCE + sample.variances)
    posterior = Posterior(
        chances=joint / (others + mass)[:, None],
        means=np.column_stack([smooth.means, place + trust * (sample.values - place)]),
        spreads=np.column_stack([smooth.spreads, np.sqrt(trust * sample.variances)]),
    )
    return Rival(rest.weights, posterior, float(gain))


def all_alike(sample: Sample, bins: np.ndarray, smooth: Posterior) -> Posterior:
    """Every unit's coefficient is the mean, but for those that lie far from the rest."""
    median, sd = median_and_sd(sample.values[bins])
    tame = (sample.values - median) ** 2 <= tuning.WILD**2 * (sd**2 + sample.variances)
    means = smooth.average(smooth.means)
    means[tame] = np.average(means[tame], weights=sample.counts[tame])
    ones = np.ones((len(means), 1))
    return Posterior(ones, means[:, None], ATOM_VARIANCE**0.5 * ones)


def _better_place(sample: Sample, place: float, odds: float, smooth: np.ndarray) -> float:
    """Five steps of the EM algorithm on the mass's place, given the rest's densities (B,)."""
    for _ in range(5):
        mass = odds * _atom_density(sample, place)
        pull = sample.counts * mass / (mass + smooth) / (sample.variances + ATOM_VARIANCE)
        if pull.any():
            place = float(pull @ sample.values / pull.sum())
    return place


def _atom_density(sample: Sample, place: float) -> np.ndarray:
    """(B,) the density of each estimate, if its coefficient is at `place`."""
    totals = sample.variances + ATOM_VARIANCE
    return student(sample.values - place, totals, sample.variances / sample.freedom / totals)
