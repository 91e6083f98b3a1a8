"""How widely to spread the planted coefficients, beside the noise in their estimates."""

import numpy as np
from scipy.optimize import brentq

from jaxhq.simulation.shapes import Shape

LEAST_SPREAD = 0.25  # of the median unit's noise; a law needs some spread to have quantiles


def typical_variance(noise_variances: np.ndarray) -> float:
    """The mean of the units' noise variances (N,), with the noisiest hundredth capped."""
    sd = np.sqrt(noise_variances)
    return float(np.mean(np.minimum(sd, np.quantile(sd, 0.99)) ** 2))


def scales_for_share(noise_variances: np.ndarray, share: float, tie: float = 0.0) -> np.ndarray:
    """Scales (N,) that give the coefficients `share` of their estimates' variance.

    A unit's scale follows the standard deviation of its noise to the power `tie`.
    """
    relative = noise_variances ** (tie / 2)
    variance = typical_variance(noise_variances) * share / (1 - share)
    scales: np.ndarray = relative * np.sqrt(variance / np.mean(relative**2))
    return scales


def own_spread(
    estimates: np.ndarray, noise: np.ndarray, shape: Shape, rng: np.random.Generator
) -> float:
    """The scale at which planted estimates have the interquartile range of the real ones (N,).

    `noise` (S, N) holds simulated estimation errors. A variance less the mean squared standard
    error would do in theory, but on real panels a few wild units decide both.
    """
    draws = shape.draw(rng, noise.size).reshape(noise.shape)
    target = _quartile_range(estimates)

    def excess(scale: float) -> float:
        return _quartile_range(scale * draws + noise) - target

    least = LEAST_SPREAD * float(np.median(np.sqrt(np.mean(noise**2, axis=0))))
    if excess(least) >= 0:
        return least
    return float(brentq(excess, least, least + 100 * target, xtol=1e-6 * target))


def _quartile_range(values: np.ndarray) -> float:
    """Along the last axis, averaged over any other."""
    low, high = np.quantile(values, [0.25, 0.75], axis=-1)
    return float(np.mean(high - low))
