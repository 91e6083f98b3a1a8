"""Other priors that fit the estimates about as well. Where they disagree, the data cannot tell.

Noise hides sharp features, and the penalty smooths them away. A standard error does not show that
bias, so each alternative puts one kind of feature back, and the intervals widen by its effect.
All of this is ours, and rests on simulation.
"""

from typing import NamedTuple

import numpy as np
import scipy

from jaxhq import tuning
from jaxhq.deconvolution.posterior import Posterior, component_probabilities
from jaxhq.deconvolution.prior import (
    COMPONENT_MEANS,
    SPACINGS,
    TOLERANCE,
    Likelihood,
    Prior,
    component_weights,
    fit_spline,
    normal_spline,
    objective,
    student_density,
)
from jaxhq.deconvolution.sample import Sample

# Bounds on a beta distribution's mean, its standard deviation, and the reciprocal roots of its two
# shape parameters. A shape of 400 gives no edge to speak of, and one of 1 gives a step.
BETA_BOUNDS = [(-5.0, 5.0), (0.1, 10.0), (0.05, 1.0), (0.05, 1.0)]
# A point mass has this variance, lest one exact estimate give it an infinite likelihood.
ATOM_VARIANCE = 1e-4


class Alternative(NamedTuple):
    weights: np.ndarray  # (K,) of the components
    posterior: Posterior
    gain: float  # in penalised log likelihood, over the fitted prior

    def akaike_weight(self, parameters: float = 0) -> float:
        """1 / (1 + exp(parameters - gain)), if it has so many more than the fitted prior."""
        return float(1 + np.tanh((self.gain - parameters) / 2)) / 2


def with_edges(sample: Sample, like: Likelihood, prior: Prior, smooth: Posterior) -> Alternative:
    """The same fit, with the penalty centred on the likeliest beta distribution, not a normal.

    A beta distribution can end sharply on either side, as where coefficients cannot be negative.
    The uniform is one, and the gamma and the normal are limits.
    """
    beta, start = _likeliest_beta(sample, like, prior.weights), normal_spline()
    offset = np.log(beta.clip(1e-100) / component_weights(start))
    edged, _ = fit_spline(like, sample.counts, prior._replace(spline=start, offset=offset))
    gain = objective(like, sample.counts, edged) - objective(like, sample.counts, prior)
    probabilities = component_probabilities(like, edged.weights)
    return Alternative(edged.weights, smooth._replace(probabilities=probabilities), gain)


def _likeliest_beta(sample: Sample, like: Likelihood, fitted: np.ndarray) -> np.ndarray:
    """(K,) its weights. The search starts from the mean and variance of the `fitted` ones."""
    counts = sample.counts * ~sample.point_mass
    units = counts.sum()

    def loss(parameters: np.ndarray) -> float:
        return float(-counts @ np.log(like.marginal(_beta_weights(*parameters))) / units)

    mean = fitted @ COMPONENT_MEANS
    sd = np.sqrt(fitted @ (COMPONENT_MEANS - mean) ** 2)
    start = np.clip([mean, sd, 0.4, 0.4], *np.transpose(BETA_BOUNDS))
    best = scipy.optimize.minimize(
        loss, start, method="L-BFGS-B", bounds=BETA_BOUNDS, options={"ftol": TOLERANCE / units}
    )
    return _beta_weights(*best.x)


def _beta_weights(mean: float, sd: float, left: float, right: float) -> np.ndarray:
    """(K,) the mass nearest each component, under Beta(1 / left^2, 1 / right^2), rescaled."""
    p, q = left**-2, right**-2
    beta_mean = p / (p + q)
    beta_sd = np.sqrt(beta_mean * (1 - beta_mean) / (p + q + 1))
    borders = (COMPONENT_MEANS[1:] + COMPONENT_MEANS[:-1]) / 2
    below = scipy.special.betainc(p, q, (beta_mean + beta_sd * (borders - mean) / sd).clip(0, 1))
    return np.diff(below, prepend=0, append=1).clip(0)


def with_point_mass(
    sample: Sample, like: Likelihood, prior: Prior, smooth: Posterior
) -> Alternative:
    """Most of the weight on one point x, as where most units have no effect at all:

        theta  ~  POINT_MASS delta(x) + (1 - POINT_MASS) g.

    x starts at the fitted prior's mode, and x and g are then fitted in turn.
    """
    counts, share = sample.counts, tuning.POINT_MASS
    x = float(COMPONENT_MEANS[np.argmax(prior.weights / SPACINGS)])
    rest, odds = prior._replace(spline=normal_spline()), share / (1 - share)
    for _ in range(3):
        # To the rest of the prior, the mass is one more source of outliers.
        mass = odds * _atom_density(sample, x)
        rest = fit_spline(like._replace(outlier=like.outlier + mass), counts, rest)[0]
        others = like.marginal(rest.weights)
        x = _move_atom(sample, x, odds, others)
    mass = odds * _atom_density(sample, x)
    gain = objective(like._replace(outlier=like.outlier + mass), counts, rest)
    gain += counts @ ~sample.point_mass * np.log1p(-share) - objective(like, counts, prior)
    joint = np.column_stack([like.densities * rest.weights, like.outlier, mass])
    w = ATOM_VARIANCE / (ATOM_VARIANCE + sample.variances)
    posterior = Posterior(
        probabilities=joint / (others + mass)[:, None],
        means=np.column_stack([smooth.means, x + w * (sample.values - x)]),
        sds=np.column_stack([smooth.sds, np.sqrt(w * sample.variances)]),
    )
    return Alternative(rest.weights, posterior, float(gain))


def _move_atom(sample: Sample, x: float, odds: float, others: np.ndarray) -> float:
    """Five steps of EM: x is the mean of y_i under the weights P(at x | y_i) / sigma_i^2."""
    for _ in range(5):
        mass = odds * _atom_density(sample, x)
        weights = sample.counts * mass / (mass + others) / (sample.variances + ATOM_VARIANCE)
        if weights.any():
            x = float(weights @ sample.values / weights.sum())
    return x


def _atom_density(sample: Sample, x: float) -> np.ndarray:
    """(B,) the density of each estimate, if its coefficient is at `x`."""
    totals = sample.variances + ATOM_VARIANCE
    return student_density(sample.values - x, totals, sample.variances / sample.freedom / totals)


def all_alike(sample: Sample, smooth: Posterior) -> Posterior:
    """Every unit's coefficient is the mean, but for those that lie far from the rest."""
    low, median, high = sample.quantiles(sample.values, np.array([0.25, 0.5, 0.75]))
    sd = (high - low) / 1.349  # of a normal distribution with these quartiles
    near = (sample.values - median) ** 2 <= tuning.WILD**2 * (sd**2 + sample.variances)
    means = smooth.average(smooth.means)
    means[near] = np.average(means[near], weights=sample.counts[near])
    ones = np.ones((len(means), 1))
    return Posterior(ones, means[:, None], ATOM_VARIANCE**0.5 * ones)
