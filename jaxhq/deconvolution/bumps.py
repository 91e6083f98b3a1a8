"""The law as a mixture of narrow normal bumps, and the likelihood of an estimate under each.

The bumps' log weights are a spline (Efron, 2016, "Empirical Bayes deconvolution estimates").
For a unit of noisiness h, the law is shifted by `tie[0] h` and stretched by `exp(tie[1] h)`
(Chen, "Empirical Bayes when estimation precision predicts parameters").
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from jaxhq import tuning
from jaxhq.deconvolution.standard_sample import Sample

STEP = 0.22
PLACES = STEP * np.arange(-29, 30)  # (K,) evenly spaced; the spline is a function of these
CENTRES = 3 * np.sinh(PLACES / 3)  # (K,) further apart in the tails, out to 12 standard deviations
SPACINGS = STEP * np.cosh(PLACES / 3)  # (K,)
WIDTHS = 0.6 * SPACINGS  # (K,) standard deviations, wide enough that the sum has no ripple
SEGMENTS = 24  # of the spline: about one for each half of a standard deviation at the centre
KINDS = 40  # quantiles of their noisiness stand for the units, in a density
# A point mass has an infinite density. This one leaves the bumps no share of its units.
PINNED_DENSITY = 1e12


class Likelihood(NamedTuple):
    """Each of B estimates under each of K bumps."""

    densities: np.ndarray  # (B, K)
    stray: np.ndarray  # (B,) the density, times its weight, of coefficients off the grid
    centres: np.ndarray  # (B, K)
    gaps: np.ndarray  # (B, K) the estimate less the bump's centre
    widths: np.ndarray  # (B, K) the bump's variance
    totals: np.ndarray  # (B, K) the bump's variance and the noise's
    tails: np.ndarray  # (B, K) one over the degrees of freedom


@cache
def spline_basis() -> np.ndarray:
    """(K, P) a line and a parabola, then cubic splines whose roughness is a sum of squares.

    Roughness is that of Eilers and Marx (1996): squared third differences of the coefficients.
    """
    from scipy.interpolate import BSpline

    reach = PLACES[-1] + 1e-9
    knots = reach * (2 * np.arange(-3, SEGMENTS + 4) / SEGMENTS - 1)
    splines = BSpline.design_matrix(PLACES, knots, 3).toarray()
    rough = splines @ np.linalg.pinv(np.diff(np.eye(SEGMENTS + 3), 3, axis=0))
    # The rough part leaves the centre's level, slope and curvature to the parabola.
    smooth = np.column_stack([np.ones_like(PLACES), PLACES, PLACES**2 / 2])
    root = np.exp(-(PLACES**2) / 8)[:, None]
    rough -= smooth @ np.linalg.lstsq(root * smooth, root * rough)[0]
    return np.column_stack([smooth[:, 1:], rough])


def bump_weights(shape: np.ndarray, offset: np.ndarray | float = 0.0) -> np.ndarray:
    """(K,) the weights whose logs are the spline with coefficients `shape` (P,), plus `offset`."""
    logs = spline_basis() @ shape + offset
    weights = SPACINGS * np.exp(logs - logs.max())
    return np.asarray(weights / weights.sum())


def student(gaps: np.ndarray, totals: np.ndarray, tails: np.ndarray) -> np.ndarray:
    """Student's density at `gaps`, with squared scale `totals` and `1 / tails` degrees of freedom.

    The log of its constant is Stirling's series, within 0.0002 from three degrees of freedom.
    """
    tails = np.maximum(tails, 1e-7)
    logs = np.log(1 + tails * gaps**2 / totals)
    logs *= -0.5 / tails - 0.5
    logs += tails * (tails**2 / 24 - 0.25)
    return np.asarray(np.exp(logs, out=logs) / np.sqrt(2 * np.pi * totals))


def likelihood(sample: Sample, tie: np.ndarray) -> Likelihood:
    """A normal bump plus Student's noise is taken as Student's t with the variance of their sum."""
    stretch = np.exp(tie[1] * sample.noisiness)[:, None]
    centres = tie[0] * sample.noisiness[:, None] + stretch * CENTRES
    gaps = sample.values[:, None] - centres
    widths = stretch**2 * WIDTHS**2
    totals = widths + sample.variances[:, None]
    tails = (sample.variances / sample.freedom)[:, None] / totals
    densities = student(gaps, totals, tails)
    return Likelihood(densities, _stray(sample), centres, gaps, widths, totals, tails)


def off_the_grid(sample: Sample) -> np.ndarray:
    """(B,) True for an estimate that is too far out for any bump and its noise."""
    return np.asarray(np.abs(sample.values) > CENTRES[-1] + tuning.WILD * np.sqrt(sample.variances))


def _stray(sample: Sample) -> np.ndarray:
    """A wide Cauchy law of little weight. It takes wild values, which then leave the fit alone."""
    weight = 1e-5 + sample.counts @ off_the_grid(sample) / sample.counts.sum()
    squared = CENTRES[-1] ** 2 + sample.variances
    cauchy = np.sqrt(squared) / (np.pi * (squared + sample.values**2))
    return np.where(sample.pinned, PINNED_DENSITY, weight * cauchy)


def mean_density(
    points: np.ndarray, weights: np.ndarray, tie: np.ndarray, noisiness: np.ndarray
) -> np.ndarray:
    """(Q,) of bumps with these `weights` (K,), moved by the `tie` for each unit's `noisiness`."""
    heights, total = weights / (np.sqrt(2 * np.pi) * WIDTHS), np.zeros(points.shape)
    for kind in np.quantile(noisiness, (np.arange(KINDS) + 0.5) / KINDS):
        stretch = np.exp(tie[1] * kind)
        gaps = ((points[..., None] - tie[0] * kind) / stretch - CENTRES) / WIDTHS
        total += np.exp(-(gaps**2) / 2) @ heights / stretch
    return total / KINDS
