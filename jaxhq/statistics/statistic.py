"""What a statistic of the units offers to the corrections and the checks.

Arrays hold M terms, N units, Q points and B draws.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy

from jaxhq import tuning
from jaxhq.deconvolution import Deconvolved, FittedDistribution
from jaxhq.deconvolution.forecast import TabledCDF
from jaxhq.kernels.arrays import AnyArray, among, namespace
from jaxhq.kernels.normal import density, median_and_sd
from jaxhq.kernels.weighting import Weighting

UNITS_A_BIN, MOST_BINS = 30, 20  # among which the pooled terms' error is averaged

# For bins (N,) and weights (N,), how P shared errors move each bin's weighted sum: (G, P).
SharedErrors: TypeAlias = Callable[[np.ndarray, np.ndarray | float], np.ndarray]


class SignalShare(NamedTuple):
    """A quick account of the estimates' variance, for the checks and the automatic choice.

    Each is a column (M, 1), and leaves out a few wild units.
    """

    median: np.ndarray
    sd: np.ndarray  # of the estimates
    mean_squared_error: np.ndarray  # the mean of their squared standard errors
    noise: np.ndarray  # the noise's variance, less that which moves all units together
    share: np.ndarray  # 1 - noise / sd², and 0 at least

    def select_terms(self, terms: np.ndarray) -> "SignalShare":
        return SignalShare(*(column[terms] for column in self))

    @property
    def scale(self) -> np.ndarray:
        """The standard deviation, as a number to divide by."""
        return np.where(self.sd > 0, self.sd, 1)

    def standardised(self, points: np.ndarray) -> np.ndarray:
        return ((points - self.median) / self.scale).clip(-5, 5)

    @property
    def sd_ratio(self) -> np.ndarray:
        """The true coefficients' standard deviation, over the estimates'."""
        return np.sqrt(self.share)


def signal_share(values: np.ndarray, std_errors: np.ndarray, factor: float) -> SignalShare:
    """Of one term's estimates (N,), whose noise is a `factor` times their squared `std_errors`."""
    xp, (median, robust_sd) = namespace(values), median_and_sd(values)
    limit = tuning.WILD * xp.maximum(robust_sd, xp.median(std_errors))
    tame = (limit == 0) | ((abs(values - median) <= limit) & (std_errors <= limit))
    tame = tame | (tame.sum() < 2)
    sd = among("std", values, tame, ddof=1)
    squares = among("mean", xp.where(tame, std_errors, 0) ** 2, tame)
    noise = factor * squares
    share = 1 - noise / xp.where(noise > 0, xp.maximum(sd**2, noise), 1)
    return SignalShare(xp.asarray(median), sd, squares, noise, share)


class Linearised(NamedTuple):
    """One point of a weighted statistic, as a weighted mean of summands. Each is (M, N)."""

    influence: np.ndarray  # the summands
    slope: np.ndarray  # a summand's derivative in the unit's estimate, smoothed over its noise
    noise: np.ndarray  # the standard deviation that the unit's noise gives its summand
    most_freedom: float = np.inf  # of the summands' variance


class Statistic(ABC):
    """Q numbers for each of M terms. It is a registered dataclass, so it can go to a device."""

    @abstractmethod
    def __call__(self, values: AnyArray, variances: AnyArray | None = None) -> AnyArray:
        """The plain statistic (B, M, Q) of unit estimates (B, M, N), which it may reorder.

        With halves the estimates have 3 M rows, and so does the result.
        """

    @abstractmethod
    def influence(self, values: np.ndarray) -> Callable[[int], np.ndarray]:
        """For each of the Q points, summands whose mean varies as the statistic does.

        They have the shape of `values`, which is (M, N), or (3 M, N) with halves.
        """

    @abstractmethod
    def plug_in_errors(
        self, design: str, values: np.ndarray, std_errors: np.ndarray, signal: SignalShare
    ) -> np.ndarray:
        """The plain statistic's standard errors (M, Q)."""

    @abstractmethod
    def bias_from_noise(self, estimate: np.ndarray, signal: SignalShare) -> np.ndarray:
        """That of the plain `estimate` (M, Q), for normal coefficients under normal noise.

        It is cheap and steady, and only used to warn.
        """

    @abstractmethod
    def deconvolved(self, fitted: FittedDistribution, term: int) -> Deconvolved:
        """The statistic (Q,) of the distribution that was fitted to the term at that place."""

    @abstractmethod
    def shift(self, signal: SignalShare) -> np.ndarray:
        """How far the statistic (M, Q) moves when every unit's estimate rises by one."""

    @abstractmethod
    def moves(
        self, term: int, values: np.ndarray, signal: SignalShare, errors: SharedErrors
    ) -> np.ndarray:
        """How far it moves (Q, P) with each of the `errors` in a term's estimates (N,)."""

    @abstractmethod
    def weighted(
        self, values: AnyArray, weights: AnyArray, ranking: AnyArray | None = None
    ) -> AnyArray:
        """The statistic (B, M, Q) of `values` (B, M, N) with positive `weights` (B, N).

        Either may have a first axis of 1, and neither is changed. The `ranking` that sorts the
        values may be known already.
        """

    @abstractmethod
    def linearised(
        self, values: np.ndarray, std_errors: np.ndarray, weighting: Weighting
    ) -> Callable[[int], Linearised]:
        """For each of the Q points. With halves, `values` and `std_errors` have 3 M rows."""


class Curve(Statistic):
    """A statistic that is read off the distribution function, and so can never fall."""

    @abstractmethod
    def of_known(self, cdf: TabledCDF, term: int) -> np.ndarray:
        """The statistic (Q,) of a known distribution, for the term at that place."""


def below_point(values: np.ndarray, std_errors: np.ndarray, point: np.ndarray) -> Linearised:
    """Of the share at or below a `point` (M, 1). With z = (x - θ) / se, the three are

    1{θ ≤ x},        -φ(z) / se,        sqrt(Φ(-|z|)).

    Φ(-|z|) is the chance that noise has put the unit on the wrong side.
    """
    noisy = std_errors > 0
    scale = np.where(noisy, std_errors, 1)
    z = np.where(noisy, ((point - values) / scale).clip(-40, 40), 40)
    wrong = scipy.special.ndtr(-np.abs(z))
    return Linearised((values <= point) * 1.0, -density(z) / scale, np.sqrt(wrong))


def errors_of_means(summands: Callable[[int], np.ndarray], points: int) -> np.ndarray:
    """Standard errors sd / √N (M, Q) of means over units, where `summands(q)` is (M, N)."""
    each_point = (summands(point) for point in range(points))
    return np.stack([own.std(1, ddof=1) / np.sqrt(own.shape[1]) for own in each_point], axis=1)


def moves_near(points: np.ndarray, values: np.ndarray, errors: SharedErrors) -> np.ndarray:
    """(Q, P) the mean moves of the units whose estimates (N,) lie near each of `points` (Q,)."""
    count = int(np.clip(len(values) // UNITS_A_BIN, 1, MOST_BINS))
    bins = np.argsort(np.argsort(values)) * count // len(values)
    means = errors(bins, 1.0) / np.bincount(bins)[:, None]
    middles = np.quantile(values, (np.arange(count) + 0.5) / count)
    return np.column_stack([np.interp(points, middles, column) for column in means.T])
