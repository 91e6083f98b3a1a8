"""What the fitted law says of each single unit."""

from typing import NamedTuple

import numpy as np

from jaxhq.deconvolution.fitted_law import FittedLaw
from jaxhq.deconvolution.posterior import Posterior
from jaxhq.deconvolution.standard_sample import FARTHEST, Sample
from jaxhq.deconvolution.unit_noise import UnitNoise

# Where a posterior's CDF is found, in standard deviations from its mean: closest in the middle.
GRID = np.sinh(np.arange(-32, 33) / 8) / 2
LEAST_CHANCE = 1e-15
CHUNK = 2000  # units


class UnitPosteriors(NamedTuple):
    """Each unit has its own mean and spread. Like units, which share a bin, share their shape."""

    means: np.ndarray  # (N,)
    spreads: np.ndarray  # (N,) standard deviations
    bins: np.ndarray  # (N,)
    # (B, G) the CDF at each point of GRID, as a normal score. A normal law's is the point itself.
    shapes: np.ndarray

    def chances_below(self, point: float) -> np.ndarray:
        """(N,) that each unit's coefficient is below `point`."""
        from scipy.special import ndtr

        places = np.interp((point - self.means) / self.spreads, GRID, np.arange(len(GRID)))
        left = np.minimum(places.astype(int), len(GRID) - 2)
        low, high = self.shapes[self.bins, left], self.shapes[self.bins, left + 1]
        return np.asarray(ndtr(low + (places - left) * (high - low)))


def unit_posteriors(law: FittedLaw, values: np.ndarray, noise: UnitNoise) -> UnitPosteriors:
    """With the `law` that was fitted to these `values` (N,) and this `noise` as the prior.

    Each posterior is widened by the error in the law itself, and by any error that all share.
    """
    frame, bins, added = law.frame, law.bins, law.added_variances()
    standard = ((values - noise.bias - frame.centre) / frame.scale).clip(-FARTHEST, FARTHEST)
    # A bin's variance leaves out a shock that all units share, and so must each unit's.
    squares = (noise.std_errors / frame.scale).clip(1 / FARTHEST, FARTHEST) ** 2
    kept = law.sample.variances * law.sample.counts / np.bincount(bins, squares)
    apart = squares * kept[bins]
    means, variances = np.empty((2, len(values)))
    for start in range(0, len(values), CHUNK):
        rows = slice(start, start + CHUNK)
        own = Sample(*(column[bins[rows]] for column in law.sample))._replace(
            values=standard[rows],
            variances=apart[rows],
            freedom=noise.freedom[rows],
            blur=np.zeros(len(standard[rows])),
        )
        means[rows], variances[rows] = _moments(law.posterior_of(own, bins[rows]))
    overlap = _overlap_with_shared(variances, squares, apart, law.shared_variance)
    spreads = frame.scale * np.sqrt(variances + added[bins] + overlap)
    means = frame.centre + frame.scale * means
    return UnitPosteriors(means, spreads, bins, _shapes(law.posterior, added))


def _overlap_with_shared(
    posterior: np.ndarray, whole: np.ndarray, apart: np.ndarray, shared: float
) -> np.ndarray:
    """(N,) twice the covariance of the shared shock with the rest of a posterior mean's error.

    The arguments are variances: of each posterior, of each unit's error with and without the
    shock, and of the shock. A unit that the shock hits harder than most gains variance here, and
    a precise unit loses what it never had.
    """
    if not shared:
        return np.zeros(len(posterior))
    # The share of a unit's error that reaches its posterior mean.
    passed_on = posterior / np.maximum(apart, posterior).clip(1e-300)
    return np.asarray(passed_on * (whole - apart - shared))


def _moments(posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
    """Each row's mean and variance."""
    means = posterior.average(posterior.means)
    return means, posterior.average((posterior.means - means[:, None]) ** 2 + posterior.spreads**2)


def _shapes(posterior: Posterior, added: np.ndarray) -> np.ndarray:
    """(B, G), once a normal error of the variance `added` (B,) joins each posterior."""
    from scipy.special import ndtri

    wider = posterior._replace(spreads=np.sqrt(posterior.spreads**2 + added[:, None]))
    means, variances = _moments(wider)
    scale = np.sqrt(variances.clip(1e-300))[:, None]
    standard = Posterior(
        wider.chances, (wider.means - means[:, None]) / scale, wider.spreads / scale
    )
    below = np.column_stack([standard.average(standard.below(point)) for point in GRID])
    scores = ndtri(below.clip(LEAST_CHANCE, 1 - LEAST_CHANCE))
    return np.asarray(np.maximum.accumulate(scores, axis=1))
