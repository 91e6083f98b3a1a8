"""The expected number of units at or below a point, and its inverse."""

from bisect import bisect_left

import numpy as np

from jaxhq.deconvolution.posterior import NEGLIGIBLE, REACH, Posterior
from jaxhq.kernels.normal_scale import TWO_SIDED
from jaxhq.kernels.order import hall_sheather

# The count is flat at 0 and at N, so it is inverted no nearer than this to either.
MARGIN = 0.025


class CountCurve:
    """The sum of the units' posterior CDFs. It remembers its values, to bracket later roots."""

    def __init__(self, posterior: Posterior, counts: np.ndarray) -> None:
        kept = posterior.chances > NEGLIGIBLE
        self.masses = (posterior.chances * counts[:, None])[kept]
        self.means, self.spreads = posterior.means[kept], posterior.spreads[kept]
        self.starts = self.means - REACH * self.spreads
        self.ends = self.means + REACH * self.spreads
        self.points = [float(np.nextafter(self.starts.min(), -np.inf)), float(self.ends.max())]
        self.counts = [0.0, float(counts.sum())]

    def count(self, point: float) -> float:
        from scipy.special import ndtr

        passed = self.ends <= point
        near = np.flatnonzero((self.starts < point) & ~passed)
        partly = ndtr((point - self.means[near]) / self.spreads[near])
        return float(self.masses @ passed + self.masses[near] @ partly)

    def points_at(self, targets: np.ndarray, tolerance: float) -> np.ndarray:
        """(M,) the inverse at rising `targets` (M,)."""
        points = [self.inverse(target, tolerance) for target in targets]
        return np.asarray(np.maximum.accumulate(points))

    def inverse(self, target: float, tolerance: float) -> float:
        """The least point whose count reaches `target`, to within `tolerance` units."""
        missed = np.inf
        stalled = False  # whether the last guess failed to halve the miss, so the next bisects
        for _ in range(300):
            place = bisect_left(self.counts, target)
            low, high = self.points[place - 1 : place + 1]
            counts = np.array([self.counts[place - 1], target, self.counts[place]])
            point = _between(low, high, 0.5 if stalled else self._share(counts))
            if np.abs(counts[::2] - target).min() <= tolerance and not stalled:
                return point
            if high - low <= 1e-14 * max(abs(low), abs(high), 1):
                break
            count = float(np.clip(self.count(point), counts[0], counts[2]))
            self.points.insert(place, point)
            self.counts.insert(place, count)
            stalled, missed = not stalled and abs(count - target) > missed / 2, abs(count - target)
        return high

    def run_per_unit(self, targets: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        """(M,) one over the slope, around counts `targets` whose standard errors are `spreads`.

        The chord is taken on the probit scale, where a normal law is a straight line.
        """
        from scipy.special import ndtr, ndtri

        # Where only one unit is in doubt, the chord must not reach to its neighbours.
        spans, units = TWO_SIDED * np.minimum(spreads, spreads**2).clip(0.005), self.counts[-1]
        # Nor does it reach past Hall and Sheather's bandwidth, where the last few units decide it.
        spans = np.minimum(spans, units * hall_sheather(targets / units, round(units)))
        middles = ndtri(targets / units)
        slopes = (
            units * np.exp(-(middles**2) / 2) / np.sqrt(2 * np.pi)
        )  # of the count in its probit
        ends = units * ndtr([middles - spans / slopes, middles + spans / slopes])
        lows, highs = ends.clip(MARGIN, units - MARGIN)
        chords = [
            self.inverse(high, (high - low) / 60) - self.inverse(low, (high - low) / 60)
            for low, high in zip(lows, highs, strict=True)
        ]
        return np.asarray(
            np.maximum(chords, 0) / slopes / (ndtri(highs / units) - ndtri(lows / units))
        )

    def _share(self, counts: np.ndarray) -> float:
        """How far the middle one of three `counts` lies between the others, on the probit scale."""
        from scipy.special import ndtri

        under, wanted, over = ndtri((counts + 1e-3) / (self.counts[-1] + 2e-3))
        return float((wanted - under) / (over - under)) if over > under else 0.5


def _between(low: float, high: float, share: float) -> float:
    """The point at that `share` of the way, on a scale that brings wild values near."""
    left, right = 3 * np.arcsinh(np.array([low, high]) / 3)
    return float(np.clip(3 * np.sinh((left + share * (right - left)) / 3), low, high))
