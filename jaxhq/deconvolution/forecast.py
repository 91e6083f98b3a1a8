"""The distribution that the unit estimates would have under a fitted prior, with any noise.

The other corrections are applied to these curves, to foresee the bias that each leaves.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from jaxhq.deconvolution.noise import UnitNoise
from jaxhq.deconvolution.prior import COMPONENT_MEANS, COMPONENT_SDS, fit_prior
from jaxhq.deconvolution.sample import padded, standardise, sum_by
from jaxhq.engine.passes import Passes
from jaxhq.kernels.arrays import assign, namespace

# Units are pooled into so many strata by h, and those into classes whose noise variances differ by
# this factor at most.
STRATA, CLASS_WIDTH = 6, 2.5
# Beyond this variance a unit is off the grid altogether, and below its inverse as good as exact.
MOST_NOISE = 1e3
LAST_CLASS = round(np.log(MOST_NOISE) / np.log(CLASS_WIDTH))  # on either side of a variance of 1
POINTS = 3 * np.sinh(np.linspace(-2.6, 2.6, 161))  # on the standard scale, out to 20


class TabledCDF(NamedTuple):
    """A distribution function on the data's scale, interpolated in its probit."""

    points: np.ndarray  # (P,) rising
    shares: np.ndarray  # (P,) of units at or below each

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        return np.interp(_probit(levels), _probit(self.shares), self.points)

    def cdf(self, points: np.ndarray) -> np.ndarray:
        return scipy.special.ndtr(np.interp(points, self.points, _probit(self.shares)))


@dataclass(frozen=True, kw_only=True)
class Forecast:
    """One term's estimates: in stratum j, y_i ~ sum_k g_k N(m_jk, v_jk + sigma_i^2).

    The arrays are on the scale of `(coefficient - centre) / scale`.
    """

    centre: float
    scale: float
    noise: np.ndarray  # (N,) sigma^2
    strata: np.ndarray  # (N,) each unit's, of J
    weights: np.ndarray  # (K,) g
    means: np.ndarray  # (J, K) m
    component_variances: np.ndarray  # (J, K) v
    passes: Passes
    unit_weights: np.ndarray | float = 1.0  # (N,) with a mean of one
    serial_error: float = 0.0  # of the log of `noise`, where it rests on a correlation over time

    @classmethod
    def fitted(cls, values: np.ndarray, noise: UnitNoise) -> "Forecast":
        """From the smooth prior behind the estimates `values` (N,), without its alternatives."""
        data, passes = standardise(values, noise), noise.passes
        passes.on_cpu.note("prior")
        prior, _ = fit_prior(data.sample)
        freedom = data.sample.freedom.clip(5)
        by_bin = (data.sample.log_se, data.sample.variances * freedom / (freedom - 2))
        strata, h, h_variance, variances = passes.call(
            "binning", _stratify, data.bins, *(padded(column, passes) for column in by_bin)
        )
        (a, b), used = prior.link, prior.weights > 1e-6
        scale = np.exp(b * h)
        slopes = a + b * scale * COMPONENT_MEANS[used]  # of a component's mean in h
        return cls(
            centre=data.normal.centre,
            scale=data.normal.scale,
            noise=variances,
            strata=strata,
            weights=prior.weights[used] / prior.weights[used].sum(),
            means=a * h + scale * COMPONENT_MEANS[used],
            component_variances=(scale * COMPONENT_SDS[used]) ** 2 + h_variance * slopes**2,
            passes=passes,
        )

    @classmethod
    def normal(
        cls, centre: float, sd: float, share: float, units: int, passes: Passes | None = None
    ) -> "Forecast":
        """Normal estimates, of whose variance a `share` is signal."""
        return cls(
            centre=centre,
            scale=sd,
            noise=np.full(units, 1 - share),
            strata=np.zeros(units, dtype=int),
            weights=np.ones(1),
            means=np.zeros((1, 1)),
            component_variances=np.full((1, 1), max(share, 1e-4)),
            passes=passes or Passes(),
        )

    @property
    def variances(self) -> np.ndarray:
        """(N,) of the units' noise, on the data's scale."""
        return self.noise * self.scale**2

    def distribution(self, factors: np.ndarray | float, stretch: float = 1.0) -> TabledCDF:
        """Of the estimates, with noise variances times `factors` c_i, and coefficients times s:

        F(x)  =  mean_i sum_k g_k Phi((x - s m_jk) / sqrt(s^2 v_jk + c_i sigma_i^2)).
        """
        shares = np.zeros(len(POINTS))
        for stratum, noise, units in self._classes(factors, self.unit_weights):
            variances = stretch**2 * self.component_variances[stratum] + noise
            z = (POINTS[:, None] - stretch * self.means[stratum]) / np.sqrt(variances)
            shares += scipy.special.ndtr(z) @ self.weights * units / len(self.noise)
        return TabledCDF(self.centre + self.scale * POINTS, shares)

    def kernel_term(self, variances: np.ndarray, bandwidth: float, at: np.ndarray) -> np.ndarray:
        """(Q,) the mean of what the analytic correction takes off the CDF `at` some points:

            mean_i variances_i f_i'(x) / 2,

        where f_i is the density of y_i, smoothed by a normal kernel of that `bandwidth`.
        """
        taken = np.zeros(len(POINTS))
        for stratum, noise, summed in self._classes(1.0, variances):
            total = self.component_variances[stratum] + noise + (bandwidth / self.scale) ** 2
            z = (self.means[stratum] - POINTS[:, None]) / np.sqrt(total)
            slopes = z * np.exp(-(z**2) / 2) / (np.sqrt(2 * np.pi) * total)
            taken += slopes @ self.weights * summed / self.scale**2
        return np.interp(at, self.centre + self.scale * POINTS, taken / (2 * len(variances)))

    def _classes(
        self, factors: np.ndarray | float, amounts: np.ndarray | float
    ) -> Iterator[tuple[int, float, float]]:
        """Each class's stratum, its mean of `factors` times the noise, and its sum of `amounts`."""
        units, noise, summed = self.passes.call(
            "binning", _class_sums, self.strata, self.noise, np.asarray(factors, float), amounts
        )
        for cell in zip(*np.nonzero(units), strict=True):
            yield cell[0], noise[cell] / units[cell], summed[cell]


def _stratify(bins: np.ndarray, h: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, ...]:
    """Strata (N,) of equal size by `h`, its mean and variance in each (J, 1), and `variances` (N,).

    `h` and `variances` are given by bin.
    """
    xp, h, count = namespace(bins), h[bins], min(STRATA, len(bins))
    sizes = len(bins) // count + (np.arange(count) < len(bins) % count)
    by_rank = xp.searchsorted(sizes.cumsum(), xp.arange(len(bins)), side="right").astype(int)
    strata = assign(xp.zeros_like(by_rank), xp.argsort(h, stable=True), by_rank)
    means = sum_by(strata, h, size=count) / sizes
    within = sum_by(strata, (h - means[strata]) ** 2, size=count) / sizes
    return strata, means[:, None], within[:, None], variances[bins]


def _class_sums(
    strata: np.ndarray, noise: np.ndarray, factors: np.ndarray, amounts: np.ndarray | float
) -> tuple[np.ndarray, ...]:
    """By stratum and class: the units, their `noise` times `factors`, and their `amounts`."""
    xp, noise, classes = namespace(noise), noise * factors, 2 * LAST_CLASS + 1
    levels = xp.rint(xp.log(noise.clip(1 / MOST_NOISE, MOST_NOISE)) / np.log(CLASS_WIDTH))
    cells, ones = strata * classes + levels.astype(int) + LAST_CLASS, xp.ones(len(noise))
    return tuple(
        sum_by(cells, each, size=STRATA * classes).reshape(STRATA, classes)
        for each in (ones, noise, amounts * ones)
    )


def _probit(shares: np.ndarray) -> np.ndarray:
    """The scale on which a normal CDF is straight."""
    return scipy.special.ndtri(np.clip(shares, 1e-12, 1 - 1e-12))
