"""The smooth law itself, averaged over the units' noisiness."""

import numpy as np

from jaxhq.deconvolution.bumps import CENTRES, WIDTHS

# The law is tabulated at these points, which reach a little beyond the last bumps.
GRID = 3 * np.sinh(np.linspace(-2.4, 2.4, 601))
# Units are represented by this many quantiles of their noisiness.
KINDS = 40
# The deepest valley that is told from a gap, as the ratio of its rim's density to its floor's.
DEEPEST = 30.0


class SmoothCurve:
    """A mixture of bumps with `weights` (K,), moved by the `tie` for each unit's `noisiness`."""

    def __init__(self, weights: np.ndarray, tie: np.ndarray, noisiness: np.ndarray) -> None:
        from scipy.special import ndtr

        self.weights = weights
        kinds = np.quantile(noisiness, (np.arange(KINDS) + 0.5) / KINDS)
        self.shifts, self.stretches = tie[0] * kinds, np.exp(tie[1] * kinds)  # (KINDS,)
        self.points = GRID * self.stretches.max()
        untied = ndtr((GRID[:, None] - CENTRES) / WIDTHS) @ weights
        places = (self.points[:, None] - self.shifts) / self.stretches
        self.counts = len(noisiness) * np.interp(places, GRID, untied).mean(1)

    def inverse(self, target: float, tolerance: float) -> float:
        """The point below which the law expects `target` units. A table needs no `tolerance`."""
        return float(np.interp(target, self.counts, self.points))

    def density(self, points: np.ndarray) -> np.ndarray:
        heights = self.weights / (np.sqrt(2 * np.pi) * WIDTHS)
        total = np.zeros(points.shape)
        for shift, stretch in zip(self.shifts, self.stretches, strict=True):
            gaps = ((points[..., None] - shift) / stretch - CENTRES) / WIDTHS
            total += np.exp(-(gaps**2) / 2) @ heights / stretch
        return total / KINDS

    def depth(self, points: np.ndarray) -> np.ndarray:
        """The lower of the peaks on either side of each point, over the density at it.

        It is 1 except in a valley between two modes.
        """
        heights = (np.diff(self.counts) / np.diff(self.points)).clip(1e-100)
        left, right = np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1]
        depths = (np.minimum(left, right) / heights).clip(1, DEEPEST)
        return np.asarray(np.interp(points, (self.points[1:] + self.points[:-1]) / 2, depths))
