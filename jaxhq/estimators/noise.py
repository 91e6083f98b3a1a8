"""How much of the spread in the unit estimates is noise, and the bias that it leaves.

The biases are those of normal coefficients under normal noise. They are cheap and steady, and
serve only to warn.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxhq.estimators.job import Job
from jaxhq.kernels.smoothing import cross_validated_bandwidth

WILD = 6  # robust standard deviations

_cdf = np.vectorize(NormalDist().cdf, otypes=[float])
_inverse = np.vectorize(NormalDist().inv_cdf, otypes=[float])


def density(z: np.ndarray) -> np.ndarray:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


class Noise(NamedTuple):
    """Columns (M, 1), which leave out a few wild units."""

    median: np.ndarray
    spread: np.ndarray  # the estimates' standard deviation
    variance: np.ndarray  # the mean squared standard error
    share: np.ndarray  # of the estimates' variance, that which is signal
    bandwidth: np.ndarray  # of the analytic correction, or 0
    halving: float  # how many times noisier a fit on half of the periods is
    correction: str | None

    def standardised(self, points: np.ndarray) -> np.ndarray:
        return ((points - self.median) / self._unit).clip(-5, 5)

    @property
    def _unit(self) -> np.ndarray:
        return np.where(self.spread > 0, self.spread, 1)

    @property
    def _half_spread(self) -> np.ndarray:
        return np.sqrt(self.share + self.halving * (1 - self.share))

    def _smoothed_bias(self, z: np.ndarray) -> np.ndarray:
        """What the analytic correction takes off the CDF."""
        spread = np.sqrt(1 + (self.bandwidth / self._unit) ** 2)
        return -(1 - self.share) / 2 * z * density(z / spread) / spread**3

    def quantile_errors(self, levels: np.ndarray, units: int) -> np.ndarray:
        """The standard errors (M, Q) of sample quantiles."""
        return self.spread * np.sqrt(levels * (1 - levels) / units) / density(_inverse(levels))

    def quantile_bias(self, plain: np.ndarray) -> np.ndarray:
        """(M, Q), where the uncorrected quantiles are `plain`."""
        z, stretch = self.standardised(plain), 1 - np.sqrt(self.share)
        if self.correction == "analytic":
            corrected = _inverse((_cdf(z) + self._smoothed_bias(z)).clip(1e-9, 1 - 1e-9))
            return (corrected - np.sqrt(self.share) * z) * self.spread
        if self.correction == "jackknife":
            stretch += 1 - self._half_spread
        return (plain - self.median) * stretch

    def cdf_bias(self, points: np.ndarray) -> np.ndarray:
        z = self.standardised(points)
        bias = _cdf(z) - _cdf(z / np.sqrt(self.share.clip(1e-12)))
        if self.correction == "jackknife":
            return bias + _cdf(z) - _cdf(z / self._half_spread)
        return bias - self._smoothed_bias(z) if self.correction else bias

    def variance_bias(self) -> np.ndarray:
        return (
            self.variance * {None: 1, "jackknife": 2 - self.halving, "analytic": 0}[self.correction]
        )


def measure_noise(job: Job, bandwidth: bool = True, values: np.ndarray | None = None) -> Noise:
    """Of the job's unit estimates, or of `values` (M, N) that have the same noise."""
    rows, smooth = [], bandwidth and job.correction == "analytic"
    estimates = job.fits.values if values is None else values
    for values, errors in zip(estimates, job.fits.std_errors, strict=True):
        low, median, high = np.quantile(values, [0.25, 0.5, 0.75])
        limit = WILD * max((high - low) / 1.349, np.median(errors)) or np.inf
        tame = (np.abs(values - median) <= limit) & (errors <= limit)
        tame |= tame.sum() < 2
        spread, variance = values[tame].std(ddof=1), np.mean(errors[tame] ** 2)
        share = max(1 - variance / spread**2, 0) if spread else float(not variance)
        width = cross_validated_bandwidth(values, errors**2, spread) if smooth else 0
        rows.append((median, spread, variance, share, width))
    medians, spreads, variances, shares, widths = np.array(rows).T[..., None]
    return Noise(medians, spreads, variances, shares, widths, _halving(job), job.correction)


def _halving(job: Job) -> float:
    """Noise in a regression grows like 1 / (T - K - 1), and in a mean like 1 / T."""
    terms = job.fits.regressors
    if job.correction != "jackknife" or terms == 1:
        return 2.0
    spare = job.fits.lengths - terms - 1
    return float(
        np.mean(1 / (spare - job.fits.lengths / 2).clip(0.25)) / np.mean(1 / spare.clip(1))
    )
